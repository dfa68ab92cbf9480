"""The likelihood of a leakage model times its priors, and the search for its maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_gst.assessment.moments import circuit_means
from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.interior_point import Chart, barrier_hessian, interior_point
from qiskit_gst.estimation.objectives import Likelihood
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.estimation.quasi_newton import Solution, minimize
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.forward.simulation import normalized
from qiskit_gst.models.cones import barrier_order
from qiskit_gst.models.leaky_spaces import LeakySpace

# Parameters are of order one, so no step and no error bar need be far wider than that.
DAMPING = 0.1
# The log-likelihood that the barrier may cost a finished fit.
_BARRIER_COST = 0.02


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
        return slopes @ slopes.T + DAMPING * np.eye(space.size)


class Posterior:
    """Minus the log-likelihood plus a prior's cost, as a surface for ``interior_point``.

    Attributes:
        matrix: The likelihood's latest Gauss-Newton matrix, in the parameters.
    """

    def __init__(
        self, space: LeakySpace, problem: Problem, prior: Prior, matrix: Array | None = None
    ) -> None:
        self.space, self.problem, self.prior, self.matrix = space, problem, prior, matrix
        self._likelihood = Likelihood(problem.counts)
        self._settings = solver_settings(space.layout)
        self._last: tuple[Array, float, Callable[[], Array]] | None = None
        self._hessian: Array | None = None
        self._age = 0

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
        """Return the Gauss-Newton model, whose matrix is kept while it predicts well."""
        self._age += 1
        stale = (not trusted and self._age > 1) or self._age > self._settings.matrix_age
        if stale or self.matrix is None:
            self.matrix, self._hessian = self._curvature(parameters), None
        if self._hessian is None:
            self._hessian = self.matrix + self.prior.curvature(self.space, parameters)
            self._age = 0
        gradient = self._evaluate(parameters)[1]()
        return Chart(gradient, self._hessian, lambda step: parameters + step, reach=0.5)

    def _curvature(self, parameters: Array) -> Array:
        table = self.problem.table
        weights = self._likelihood.curvature(table.probabilities(self.space.elements(parameters)))
        return self.space.curvature(table, parameters, weights)

    @np.errstate(over="ignore", invalid="ignore")  # A trial step may overflow a deep circuit.
    def descend(
        self, start: Array, last_mu: float, tolerance: float, max_steps: int = 200
    ) -> Solution:
        """Minimise the cost plus ``last_mu`` times the constraints' barrier."""
        order = max(barrier_order(self.space.cones), 1)
        excess = self.value(start) - self.problem.independent_outcomes / 2
        return interior_point(
            self,
            self.space.cones,
            start,
            first_mu=max(last_mu, min(excess / order / 10, 10), 0.3),
            last_mu=last_mu,
            tolerance=tolerance,
            max_steps=max_steps,
        )

    @np.errstate(over="ignore", invalid="ignore")
    def roam(self, start: Array, rounds: int) -> Solution:
        """Take a few quasi-Newton steps, with no regard for the constraints."""

        def objective(parameters: Array) -> tuple[float, Array]:
            if not np.abs(parameters - start).max() < 1.5:
                return np.inf, parameters
            value, gradient = self._evaluate(parameters)
            return value, gradient() if np.isfinite(value) else parameters

        def curvature(parameters: Array) -> Array:
            return self._curvature(parameters) + self.prior.curvature(self.space, parameters)

        return minimize(objective, curvature, start, tolerance=0.5, patience=5, rebuilds=rounds)

    def is_poor(self, solution: Solution) -> bool:
        """Whether a fit is clearly worse than shot noise would leave the truth."""
        problem = self.problem
        predicted = problem.table.probabilities(self.space.elements(solution.parameters))
        if not np.isfinite(predicted).all():
            return True
        expected = circuit_means(normalized(predicted), problem.shots).sum()
        return not 2 * solution.value < expected + 3 * np.sqrt(2 * expected)

    def sketch(self, start: Array, max_steps: int = 15) -> Solution:
        """Come near the minimum, and stay well inside the constraints."""
        return self.descend(start, 0.3, self.space.size / 50, max_steps)

    def finish(self, start: Array) -> Solution:
        """Find the minimum."""
        for floor in (1e-1, 1e-3, 1e-5):
            self._likelihood, self._last = Likelihood(self.problem.counts, floor), None
            solution = self.descend(start, last_mu(self.space), _BARRIER_COST / 5)
            start = solution.parameters
            predicted = self.problem.table.probabilities(self.space.elements(start))
            if not self._likelihood.is_continued(predicted):
                break
        return solution


def last_mu(space: LeakySpace) -> float:
    """Return the barrier's weight in a finished fit."""
    return _BARRIER_COST / barrier_order(space.cones)


def barrier_curvature(space: LeakySpace, parameters: Array, mu: float) -> Array:
    """Return the Hessian of ``mu`` times the barrier."""
    matrix = np.zeros((space.size, space.size))
    inverses = [np.linalg.inv(cone.matrices(parameters)) for cone in space.cones]
    barrier_hessian(space.cones, inverses, [mu * inverse for inverse in inverses], matrix)
    return matrix
