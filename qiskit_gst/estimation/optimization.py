"""One optimisation: an objective over one set of circuits, within one model."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import expm
from scipy.linalg.blas import dsyr2k

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.interior_point import Chart, interior_point
from qiskit_gst.estimation.objectives import Objective
from qiskit_gst.estimation.quasi_newton import Solution, minimize
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_matrix
from qiskit_gst.forward.gauge_group import combinations_without
from qiskit_gst.models.cones import barrier_order
from qiskit_gst.models.space import ParameterSpace

# Holds a pinned direction to about 1e-6. A stiffer spring would slow the solver.
_STIFFNESS = 1e8
_GAUGE_DAMPING = 100


def curvature_matrix(
    space: ParameterSpace, table: CircuitTable, objective: Objective, elements: Array
) -> Array:
    """Return the Gauss-Newton matrix of an objective, over the elements."""
    weights = objective.curvature(table.probabilities(elements))
    # Single precision cannot hold both a deep circuit's information and a shallow one's.
    shallow = max(len(germ) * power for germ, power in table.bases) <= 128
    dtype = solver_settings(space.layout).shallow_dtype if shallow else np.float64
    preserving = space.trace_preserving
    return fisher_matrix(table, elements, weights, trace_preserving=preserving, dtype=dtype)


def orthonormal(directions: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis Q of the columns' span, and the C with Q = directions @ C."""
    squares, vectors = np.linalg.eigh(directions.T @ directions)
    kept = squares > 1e-10 * squares.max(initial=1e-10)
    coefficients = vectors[:, kept] / np.sqrt(squares[kept])
    return directions @ coefficients, coefficients


def frame_directions(space: ParameterSpace) -> Array:
    """Return the rows A for which A (θ - θ_ideal) = 0 holds the gates in the target's frame."""
    layout = space.layout
    directions = layout.gauge_directions(layout.ideal, space.frame_generators)
    directions[:, layout.states_start :] = 0
    tangent = space.tangent(space.parameters(layout.ideal))
    return orthonormal(tangent.pull(directions.T))[0].T


class Optimization:
    """Minimises an objective of the predicted probabilities over a model's parameters.

    Args:
        space: The model.
        table: The circuits.
        objective: The function of their probabilities.
        matrix: The objective's Gauss-Newton matrix near the start, if one is at hand.
        pinned: Rows A, to hold A (θ - θ_ideal) at zero.
    """

    def __init__(
        self,
        space: ParameterSpace,
        table: CircuitTable,
        objective: Objective,
        *,
        matrix: Array | None = None,
        pinned: Array | None = None,
    ) -> None:
        self.space, self.table, self.objective, self.matrix = space, table, objective, matrix
        self._settings = solver_settings(space.layout)
        self._last: tuple[Array, float, Callable[[], Array]] | None = None
        self._spring: tuple[Array, Array] | None = None
        self._reduced: Array | None = None
        self._slice: _GaugeSlice | None = None
        self._age = 0
        if pinned is not None and len(pinned):
            self._spring = _STIFFNESS * pinned.T @ pinned, space.parameters(space.layout.ideal)

    def run(self, start: Array, tolerance: float, *, effort: float = 1.0) -> Solution:
        """Minimise, until the gain left is below ``tolerance``. ``effort`` scales the limits."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.space.cones:
                order = barrier_order(self.space.cones)
                return self.follow_barrier(start, max(tolerance, 1e-3) * 10 / order, effort=effort)
            return minimize(
                self._value_and_gradient,
                self._preconditioner,
                start,
                tolerance=tolerance,
                patience=self._settings.patience,
                rebuilds=max(1, round(40 * effort)),
                first_matrix=None if self.matrix is None else self._preconditioner(start, False),
            )

    def follow_barrier(self, start: Array, last_mu: float, *, effort: float = 1.0) -> Solution:
        """Minimise the objective plus ``last_mu`` times the constraints' barrier."""
        order = barrier_order(self.space.cones)
        # A good fit leaves half a unit for each outcome. What exceeds that can be gained.
        excess = self.value(start) - (self.table.possible.sum() - len(self.table)) / 2
        return interior_point(
            self,
            self.space.cones,
            start,
            first_mu=max(last_mu, 1.0, excess / order / 10),
            last_mu=last_mu,
            tolerance=last_mu * order / 10,
            max_steps=round(200 * effort),
        )

    def value(self, parameters: Array) -> float:
        """Return the objective, and keep what its gradient needs."""
        return self._evaluate(parameters)[0]

    def _evaluate(self, parameters: Array) -> tuple[float, Callable[[], Array]]:
        if self._last is None or self._last[0] is not parameters:
            predicted, pull_back = self.table.linearize(self.space.elements(parameters))
            value, slopes = self.objective(predicted)
            force = np.zeros_like(parameters)
            if self._spring is not None:
                stiffness, rest = self._spring
                force = stiffness @ (parameters - rest)
                value += force @ (parameters - rest) / 2

            def gradient() -> Array:
                return self.space.tangent(parameters).pull(pull_back(slopes)) + force

            self._last = parameters, value, gradient
        return self._last[1:]

    def _value_and_gradient(self, parameters: Array) -> tuple[float, Array]:
        value, gradient = self._evaluate(parameters)
        return value, gradient() if np.isfinite(value) else parameters

    def _hessian(self, parameters: Array, rebuild: bool) -> Array:
        if rebuild or self.matrix is None:
            elements = self.space.elements(parameters)
            self.matrix = curvature_matrix(self.space, self.table, self.objective, elements)
        return self.space.tangent(parameters).sandwich(self.matrix)

    def _sprung(self, hessian: Array) -> Array:
        return hessian if self._spring is None else hessian + self._spring[0]

    def _preconditioner(self, parameters: Array, rebuild: bool = True) -> Array:
        """Return the Hessian, made stiff along the gauge so that steps avoid it."""
        hessian = self._hessian(parameters, rebuild)
        gauge = self.space.gauge_directions(parameters, self.space.generators)
        gauge = (gauge * np.sqrt(np.median(hessian.diagonal()) / 10)).astype(hessian.dtype)
        hessian += gauge @ gauge.T
        return self._sprung(hessian)

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        """Return a model in which the gauge part of a step is an exact similarity transform."""
        space = self.space
        self._age += 1
        rebuild = (not trusted and self._age > 1) or self._age > self._settings.matrix_age
        if rebuild or self._reduced is None:
            self._reduced, self._age = self._hessian(parameters, rebuild).astype(float), 0
        local = self._slice
        # The slice costs as much as the rest of a step, and late steps barely move it.
        reach = self._settings.slice_reach if trusted and self._age else 0
        if local is None or np.abs(parameters - local.parameters).max() >= reach:
            local = self._slice = _GaugeSlice(space, parameters, self._reduced)
        gauge, coefficients = local.gauge, local.coefficients

        def move(step: Array) -> Array:
            along = gauge.T @ step
            generator = np.tensordot(coefficients @ along, space.generators, 1)
            moved = parameters + step - gauge @ along
            return space.transform(moved, expm(generator)) if len(along) else moved

        # Where neither the counts nor the barrier bend, a full step would overflow an exponential.
        gradient, longest = self._evaluate(parameters)[1](), np.inf if space.is_custom else 0.5
        return Chart(gradient, self._sprung(local.hessian), move, reach=longest)


class _GaugeSlice:
    """The gauge directions at one point, and a Hessian from an earlier one made flat along them."""

    def __init__(self, space: ParameterSpace, parameters: Array, hessian: Array) -> None:
        directions = space.gauge_directions(parameters, space.generators)
        self.gauge, self.coefficients = orthonormal(directions)
        self.parameters, self.hessian = parameters, hessian
        if self.gauge.size:
            leak = hessian @ self.gauge
            leak -= self.gauge @ (self.gauge.T @ leak) / 2
            self.hessian = dsyr2k(-1.0, self.gauge.T, leak.T, 1.0, hessian.T, trans=1, lower=1).T
        if space.partly_constrained:
            # The barrier would push the gauge without end, into the operations that it ignores.
            self.hessian = self.hessian + _GAUGE_DAMPING * self.gauge @ self.gauge.T
        if not space.trace_preserving:
            # Scaling the states up and the effects down would lower the barrier without end.
            scale = space.gauge_directions(parameters, _overall_scale(space))
            self.hessian = self.hessian + hessian.diagonal().max() * scale @ scale.T


def _overall_scale(space: ParameterSpace) -> Array:
    """Return the identity as a stack of one generator, or none if the model's gauge lacks it."""
    width = space.layout.width
    traces = np.trace(space.generators, axis1=1, axis2=2)
    traceless = space.generators - traces[:, None, None] * np.eye(width) / width
    return combinations_without(space.generators, traceless)
