"""One optimisation: an objective over one set of circuits, within one model."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.gauge_slice import (
    flattened,
    gauge_springs,
    loose_generators,
    orthonormal,
    overall_scale,
    stiffened,
    transformed_curvature,
)
from qiskit_gst.estimation.interior_point import Chart, interior_point
from qiskit_gst.estimation.objectives import LeastSquares, Objective
from qiskit_gst.estimation.quasi_newton import FIRST_DAMPING, Solution, factorize, minimize
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_matrix
from qiskit_gst.models.cones import barrier_order
from qiskit_gst.models.space import ParameterSpace

# Holds a pinned direction to about 1e-6. A stiffer spring would slow the solver.
_STIFFNESS = 1e8
_GAUGE_DAMPING = 100.0
# How far the gauge may move from that of the Gauss-Newton matrix.
_GAUGE_REACH = 0.01


def curvature_matrix(
    space: ParameterSpace, table: CircuitTable, objective: Objective, elements: Array
) -> Array:
    """Return the Gauss-Newton matrix of an objective, over the elements."""
    constant = type(objective) is LeastSquares
    weights = objective.curvature(table.possible if constant else table.probabilities(elements))
    dtype, preserving = solver_settings(space.layout).shallow_dtype, space.trace_preserving
    # Single precision cannot hold both a deep circuit's information and a shallow one's.
    deep = np.ones(len(table), dtype=bool)
    if dtype is not np.float64:
        lengths = np.array([len(germ) * power for germ, power in table.bases])
        deep = np.bincount(table.owners, lengths[table.index[1]] > 128) > 0
    if deep.all() or not deep.any():
        dtype = np.float64 if deep.any() else dtype
        return fisher_matrix(table, elements, weights, trace_preserving=preserving, dtype=dtype)
    first, second = (
        fisher_matrix(
            table.subset(rows), elements, weights[rows], trace_preserving=preserving, dtype=own
        )
        for rows, own in ((deep, np.float64), (~deep, dtype))
    )
    return first + second


def frame_directions(space: ParameterSpace) -> Array:
    """Return the rows A for which A (θ - θ_ideal) = 0 holds the gates in the target's frame."""
    layout = space.layout
    directions = layout.gauge_directions(layout.ideal, space.frame_generators)
    directions[:, layout.states_start :] = 0
    # Like SPAM, a measurement or reset has errors that no frame explains.
    for name in set(layout.free_gates) - set(layout.unitary_gates):
        directions[:, layout.gate_rows(name)] = 0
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
        inertia: The least curvature that a step assumes in any direction.
        renew: Gives a better matrix at some elements, for less than a rebuild. It is used once.

    Attributes:
        solve: The solver of the first round of an unconstrained run. Set it to reuse another's.
    """

    def __init__(
        self,
        space: ParameterSpace,
        table: CircuitTable,
        objective: Objective,
        *,
        matrix: Array | None = None,
        pinned: Array | None = None,
        inertia: float = 0.0,
        renew: Callable[[Array], Array] | None = None,
    ) -> None:
        self._inertia = inertia
        self.space, self.table, self.objective, self.matrix = space, table, objective, matrix
        self._settings, self._renew = solver_settings(space.layout), renew
        self._last: tuple[Array, float, Callable[[], Array]] | None = None
        self._spring: tuple[Array, Array] | None = None
        self._reduced: Array | None = None
        self.solve: Callable[[Array], Array] | None = None
        self._turned, self._damping = np.eye(space.layout.width), _GAUGE_DAMPING
        self._latest_turn = self._turned
        self._age = 0
        if pinned is not None and len(pinned):
            self._spring = _STIFFNESS * pinned.T @ pinned, space.parameters(space.layout.ideal)

    def run(self, start: Array, tolerance: float, *, effort: float = 1.0) -> Solution:
        """Minimise, until the gain left is below ``tolerance``. ``effort`` scales the limits."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.space.cones:
                order = barrier_order(self.space.cones)
                return self.follow_barrier(start, max(tolerance, 1e-3) * 10 / order, effort=effort)
            if self.solve is None and self.matrix is not None:
                self.solve = factorize(self._preconditioner(start, False), FIRST_DAMPING)
            return minimize(
                self._value_and_gradient,
                self._preconditioner,
                start,
                tolerance=tolerance,
                patience=self._settings.patience,
                first_patience=self._settings.patience // 4 if self._renew else None,
                rebuilds=max(1, round(40 * effort)) + bool(self._renew),
                first_solve=self.solve,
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
        if rebuild and self._renew:
            self.matrix, self._renew = self._renew(self.space.elements(parameters)), None
        elif rebuild or self.matrix is None:
            elements = self.space.elements(parameters)
            self.matrix = curvature_matrix(self.space, self.table, self.objective, elements)
        tangent = self.space.tangent(parameters)
        hessian = tangent.sandwich(self.matrix)
        return tangent.with_metric(hessian, self._inertia) if self._inertia else hessian

    def _sprung(self, hessian: Array) -> Array:
        return hessian if self._spring is None else hessian + self._spring[0]

    def _preconditioner(self, parameters: Array, rebuild: bool = True) -> Array:
        """Return the Hessian's upper triangle, stiffened so that steps avoid the gauge."""
        hessian = self._hessian(parameters, rebuild)
        gauge = self.space.gauge_directions(parameters, self.space.generators)
        return self._sprung(stiffened(hessian, gauge * np.sqrt(np.median(hessian.diagonal()) / 10)))

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        """Return a model in which the gauge part of a step is an exact similarity transform."""
        space, whole = self.space, self._settings.whole_slice
        self._age += 1
        rebuild = (not trusted and self._age > 1) or self._age > self._settings.matrix_age
        if rebuild or self._reduced is None:
            self._reduced, self._age = self._reduce(parameters, rebuild), 0
        elif not whole and self.matrix is not None:
            self._turned = self._latest_turn @ self._turned
            if np.abs(self._turned - np.eye(len(self._turned))).max() > _GAUGE_REACH:
                self.matrix = transformed_curvature(space.layout, self.matrix, self._turned)
                self._reduced = self._reduce(parameters, False)
        if not whole:
            self._damping = (
                max(self._damping / 3, 0.1) if trusted else min(10 * self._damping, _GAUGE_DAMPING)
            )
        generators = space.generators if whole else self._loose
        gauge, coefficients = orthonormal(space.gauge_directions(parameters, generators))
        # Left alone, the barrier would push the gauge into the operations that it ignores.
        hessian = flattened(self._reduced, gauge, self._damping * space.partly_constrained)
        if not space.trace_preserving:
            # Scaling the states up and the effects down would lower the barrier without end.
            scale = space.gauge_directions(parameters, overall_scale(space))
            hessian = hessian + hessian.diagonal().max() * scale @ scale.T

        def move(step: Array) -> Array:
            if not gauge.size:
                return parameters + step
            along = gauge.T @ step
            self._latest_turn = expm(np.tensordot(coefficients @ along, generators, 1))
            return space.transform(parameters + step - gauge @ along, self._latest_turn)

        # Where neither the counts nor the barrier bend, a full step would overflow an exponential.
        gradient, longest = self._evaluate(parameters)[1](), np.inf if space.is_custom else 0.5
        return Chart(gradient, self._sprung(hessian), move, reach=longest)

    def _reduce(self, parameters: Array, rebuild: bool) -> Array:
        """Return the matrix over the parameters, with springs on the gauge."""
        hessian = self._hessian(parameters, rebuild)
        self._turned = np.eye(self.space.layout.width)
        if not self._settings.whole_slice:
            hessian = stiffened(hessian, gauge_springs(self.space, parameters))
        return hessian.astype(float)

    @cached_property
    def _loose(self) -> Array:
        return loose_generators(self.space)
