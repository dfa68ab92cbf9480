"""The likelihood of a leakage model times its priors, and the search for its maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_gst.assessment.moments import circuit_means
from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.interior_point import Chart, barrier_hessian, interior_point
from qiskit_gst.estimation.objectives import Likelihood
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution
from qiskit_gst.forward.fisher import fisher_weights
from qiskit_gst.forward.simulation import normalized
from qiskit_gst.models.cones import barrier_order
from qiskit_gst.models.leaky_spaces import LeakySpace

# Parameters are of order one, so no step and no error bar need be far wider than that.
_DAMPING = 0.1
# The least expected count that is treated exactly. Readings of 2 can be very rare.
_FLOOR = 1e-3


@dataclass(frozen=True, eq=False)
class Prior:
    """The cost |rows @ elements - centres|² / 2."""

    rows: Array
    centres: Array

    def __add__(self, other: "Prior") -> "Prior":
        return Prior(np.vstack([self.rows, other.rows]), np.append(self.centres, other.centres))

    def residuals(self, elements: Array) -> Array:
        """Return how many of its widths each quantity lies from its centre."""
        return self.rows @ elements - self.centres

    def curvature(self, space: LeakySpace, parameters: Array) -> Array:
        """Return the Gauss-Newton matrix, damped."""
        slopes = space.tangent(parameters).pull(self.rows.T)
        return slopes @ slopes.T + _DAMPING * np.eye(space.size)


class Posterior:
    """Minus the log-likelihood plus a prior's cost, as a surface for ``interior_point``.

    Attributes:
        matrix: The likelihood's latest Gauss-Newton matrix, in the parameters.
    """

    def __init__(
        self, space: LeakySpace, problem: Problem, prior: Prior, matrix: Array | None = None
    ) -> None:
        self.space, self.problem, self.prior, self.matrix = space, problem, prior, matrix
        self._likelihood = Likelihood(problem.counts, _FLOOR)
        self._last: tuple[Array, float, Callable[[], Array]] | None = None
        self._hessian: Array | None = None
        self._previous: tuple[Array, Array] | None = None
        self._age = self._builds = 0

    def _evaluate(self, parameters: Array) -> tuple[float, Callable[[], Array]]:
        if self._last is None or self._last[0] is not parameters:
            elements = self.space.elements(parameters)
            predicted, pull_back = self.problem.table.linearize(elements)
            value, slopes = self._likelihood(predicted)
            residuals = self.prior.residuals(elements)

            def gradient() -> Array:
                total = pull_back(slopes) + residuals @ self.prior.rows
                return self.space.tangent(parameters).pull(total)

            self._last = parameters, value + residuals @ residuals / 2, gradient
        return self._last[1:]

    def value(self, parameters: Array) -> float:
        """Return the cost."""
        return self._evaluate(parameters)[0]

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        """Return the Gauss-Newton model, corrected by the steps since its matrix was built."""
        self._age += 1
        least, most = self._ages
        if self.matrix is None or self._age > (most if trusted else least):
            self.matrix, self._hessian = self._curvature(parameters), None
            self._builds += 1
        gradient = self._evaluate(parameters)[1]()
        if self._hessian is None:
            self._hessian = self.matrix + self.prior.curvature(self.space, parameters)
            self._age = 0
        elif self._previous is not None:
            _secant(self._hessian, parameters - self._previous[0], gradient - self._previous[1])
        self._previous = parameters, gradient
        return Chart(gradient, self._hessian, lambda step: parameters + step, reach=0.5)

    @property
    def _ages(self) -> tuple[int, int]:
        """The steps for which a matrix is kept at least and at most. A pair's costs thirty."""
        return (2, 6) if self.space.layout.levels.qubits == 1 else (6 + 3 * self._builds, 30)

    def _curvature(self, parameters: Array) -> Array:
        table, shots = self.problem.table, self.problem.shots
        predicted = table.probabilities(self.space.elements(parameters))
        # The observed curvature alone is too erratic where an outcome is rare.
        weights = self._likelihood.curvature(predicted) + fisher_weights(predicted, shots)
        shallow = self.problem.depths[-1] <= 128 and self.space.layout.levels.qubits > 1
        dtype = np.float32 if shallow else np.float64
        matrix = self.space.curvature(table, parameters, weights / 2, dtype)
        matrix.flat[:: len(matrix) + 1] *= 1 + 10 * np.finfo(dtype).eps
        return matrix

    @np.errstate(over="ignore", invalid="ignore")  # A trial step may overflow a deep circuit.
    def descend(self, start: Array, last_mu: float, max_steps: int | None = None) -> Solution:
        """Minimise the cost plus ``last_mu`` times the constraints' barrier.

        The weight falls in tenths, and each is followed closely. Near a curved boundary steps are
        short, so the poorly measured directions must have settled before they come near one.
        """
        self._previous, cones = None, self.space.cones
        order = max(barrier_order(cones), 1)
        excess = self.value(start) - self.problem.independent_outcomes / 2
        mu = max(last_mu, 1.0, excess / order / 10)
        while True:
            goal = max(mu / 10, last_mu)
            tolerance = max(goal, _precision(self.space) / 10)
            solution = interior_point(
                self,
                cones,
                start,
                first_mu=mu,
                last_mu=goal,
                tolerance=tolerance,
                max_steps=max_steps or (60 if self.space.layout.levels.qubits > 1 else 250),
            )
            start, mu = solution.parameters, goal
            if goal == last_mu or not np.isfinite(solution.value):
                return solution

    def is_poor(self, solution: Solution, slack: float = 0.0) -> bool:
        """Whether a fit is worse, by more than ``slack``, than shot noise would leave the truth."""
        problem = self.problem
        predicted = problem.table.probabilities(self.space.elements(solution.parameters))
        if not np.isfinite(predicted).all():
            return True
        expected = circuit_means(normalized(predicted), problem.shots).sum()
        return not 2 * (solution.value - slack) < expected + 3 * np.sqrt(2 * expected)

    def sketch(self, start: Array) -> Solution:
        """Come near the minimum, and stay well inside the constraints."""
        return self.descend(start, 1.0, 15)

    def finish(self, start: Array) -> Solution:
        """Find the minimum."""
        for floor in (_FLOOR, _FLOOR**2):
            self._likelihood, self._last = Likelihood(self.problem.counts, floor), None
            solution = self.descend(start, last_mu(self.space))
            if not solution.converged and self.space.layout.levels.qubits == 1:
                # It was creeping along the boundary. From further inside, steps are longer.
                again = self.descend(solution.parameters, last_mu(self.space))
                solution = again if again.value < solution.value + 0.5 else solution
            start = solution.parameters
            predicted = self.problem.table.probabilities(self.space.elements(start))
            if not self._likelihood.is_continued(predicted):
                break
        return solution


def _secant(matrix: Array, step: Array, change: Array) -> None:
    """Update a matrix in place by BFGS, with Powell's damping, which keeps it positive."""
    image = matrix @ step
    expected, found = step @ image, step @ change
    if not (expected > 1e-9 and np.isfinite(found)):
        return
    if found < 0.2 * expected:
        share = 0.8 * expected / (expected - found)
        change = share * change + (1 - share) * image
    both = np.array([change, image])
    matrix += both.T / [step @ change, -expected] @ both


def _precision(space: LeakySpace) -> float:
    """Return the log-likelihood that a finished fit may fall short by: far below an error bar."""
    return space.size / 2000


def last_mu(space: LeakySpace) -> float:
    """Return the barrier's weight in a finished fit."""
    return _precision(space) / barrier_order(space.cones)


def barrier_curvature(space: LeakySpace, parameters: Array, mu: float) -> Array:
    """Return the Hessian of ``mu`` times the barrier."""
    matrix = np.zeros((space.size, space.size))
    inverses = [np.linalg.inv(cone.matrices(parameters)) for cone in space.cones]
    barrier_hessian(space.cones, inverses, [mu * inverse for inverse in inverses], matrix)
    return matrix
