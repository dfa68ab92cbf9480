"""Gauge optimisation: the equivalent gate set, within the model, that is nearest a reference."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from qiskit_gst.core import basis, distances
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import one_of
from qiskit_gst.estimation.gauge_options import Gauge, GaugeStage, reference_gate
from qiskit_gst.estimation.interior_point import Chart, interior_point
from qiskit_gst.estimation.quasi_newton import factorize
from qiskit_gst.forward.gauge_group import combinations_without, project_along
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.cones import barrier_order, margin
from qiskit_gst.models.space import ParameterSpace

# A reference gate outweighs the others by this much, and so sheds every error that it can.
_PRECEDENCE = 1e4


@dataclass(frozen=True, eq=False)
class _Stage:
    """A ``GaugeStage`` bound to a model: an objective along the orbit of some generators."""

    space: ParameterSpace
    reference: Array
    generators: Array
    weights: Array
    objective: str = "frobenius"

    def measure(self, elements: Array) -> tuple[float, Array, Array]:
        """Return the distance, its gradient, and a diagonal stand-in for its Hessian."""
        residual = elements - self.reference
        # Unitary gauge changes keep every norm, so the best overlap is the least distance.
        if self.objective in ("frobenius", "fidelity"):
            return self.weights @ residual**2, 2 * self.weights * residual, 2 * self.weights
        layout, total = self.space.layout, 0.0
        gradient, curvature = np.zeros((2, layout.size))
        for part in layout.split(np.arange(layout.size)):
            for rows in part:
                weight, difference = self.weights[rows.flat[0]], residual[rows]
                if weight == 0:
                    continue
                if rows.ndim == 1:
                    norm, sign = distances.trace_norm(basis.to_operator(difference))
                    value, slope = norm / 2, basis.to_vector(sign) / 2
                elif self.objective == "trace":
                    value, slope = distances.trace_distance(difference)
                else:
                    value, slope = distances.diamond_distance(difference)
                total += weight * value
                gradient[rows] = weight * slope
                curvature[rows] = weight * (value + 1e-12) / (np.sum(difference**2) + 1e-24)
        return total, gradient, curvature

    def value(self, parameters: Array) -> float:
        """Return the distance."""
        return self.measure(self.space.elements(parameters))[0]

    def _model(self, elements: Array, slope: Array, curvature: Array) -> tuple[Array, Array, Array]:
        directions = self.space.layout.gauge_directions(elements, self.generators)
        scaled = directions * np.sqrt(curvature)
        hessian = scaled @ scaled.T
        # A direction that the weighted operations barely feel must not run away.
        hessian.flat[:: len(hessian) + 1] += 1e-10 * curvature.max()
        return directions, directions @ slope, hessian

    def _matrix(self, step: Array) -> Array:
        return expm(np.tensordot(step / max(1, 2 * np.linalg.norm(step)), self.generators, 1))

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        """Return the Gauss-Newton model in the generators' coefficients."""
        space, elements = self.space, self.space.elements(parameters)
        directions, gradient, hessian = self._model(elements, *self.measure(elements)[1:])
        return Chart(
            gradient,
            hessian,
            lambda step: space.transform(parameters, self._matrix(step)),
            space.tangent(parameters).solve(directions.T),
        )

    def descend(self, elements: Array, max_steps: int = 100) -> tuple[Array, float]:
        """Minimise with no constraint. Return the elements and the length of the first step."""
        first = 0.0
        if not (len(self.generators) and self.weights.any()):
            return elements, first
        measured = self.measure(elements)
        for _ in range(max_steps):
            _, gradient, hessian = self._model(elements, *measured[1:])
            step = -factorize(hessian)(gradient)
            first = first or float(np.linalg.norm(step))
            while np.linalg.norm(step) > 1e-11:
                trial = self.space.layout.transform(elements, self._matrix(step))
                if (new := self.measure(trial))[0] <= measured[0] * (1 + 1e-15):
                    elements, measured = trial, new
                    break
                step /= 4
            if np.linalg.norm(step) < 1e-9:
                break
        return elements, first

    def descend_inside(self, elements: Array) -> Array:
        """Minimise within the model's constraints. Unitary moves cannot break them."""
        space = self.space
        rotations = _subgroup(self.generators, "unitary")
        turning = replace(self, generators=rotations)
        others = replace(self, generators=_complement(self.generators, rotations))
        elements = turning.descend(elements)[0]
        parameters = space.parameters(elements)
        size = self.value(parameters)
        if len(others.generators) and size > 0:
            order = barrier_order(space.cones)
            solution = interior_point(
                others,
                space.cones,
                parameters,
                first_mu=size / order / 100,
                last_mu=size / order / 1e5,
                tolerance=size / 1e5,
                max_steps=40,
            )
            if solution.value < size:
                elements = turning.descend(space.elements(solution.parameters))[0]
        return elements


class GaugeFixer:
    """Brings gate sets of one model into one gauge.

    Args:
        space: The model.
        gauge: A name, or the stages.
        reference: The elements to come near to.
        repeats: The most times that any circuit plays each free gate.
    """

    def __init__(
        self, space: ParameterSpace, gauge: Gauge, reference: Array, repeats: Array
    ) -> None:
        first = reference_gate(gauge)
        self._space, self._reference = space, reference
        self._joint = gauge == "default" or first is not None
        self._turns: list[_Stage] = []
        if self._joint:
            # A gate is known `repeats` times better than SPAM, and weighs the square of that.
            weights = dict(zip(space.layout.free_gates, np.maximum(repeats, 1.0) ** 2, strict=True))
            # Instruments and resets prepare and measure, so they count as SPAM.
            plain = dict.fromkeys(space.layout.unitary_gates, 0.0)
            weights = {name: weight for name, weight in weights.items() if name in plain}
            # A measurement weighs as much as a state, so that the two share the SPAM error evenly.
            spam = dict.fromkeys(space.layout.outcomes, 1 / space.layout.dimension)
            gauge = (
                GaugeStage(gate_weights=weights, spam_weight=spam),
                GaugeStage(group="SPAM", gate_weights=plain, spam_weight=spam),
            )
            if first is not None:
                one_of(first, plain, "reference gate")
                weights = weights | {first: _PRECEDENCE * max(weights.values(), default=1.0)}
                turn = GaugeStage(group="unitary", gate_weights=weights, spam_weight=spam)
                self._turns = [self._bind(turn)]
        elif gauge == "three-stage":
            gauge = (
                GaugeStage(),
                GaugeStage(group="unitary", spam_weight=0),
                GaugeStage(group="SPAM", gate_weights=0),
            )[1 if space.cones else 0 :]
        self._stages = [] if isinstance(gauge, str) else [self._bind(stage) for stage in gauge]

    def _bind(self, stage: GaugeStage) -> _Stage:
        layout, target = self._space.layout, self._space.layout.target
        by_name = _by_name(stage.gate_weights, target.gates)
        by_name |= _by_name(stage.spam_weight, [*target.preparations, *target.measurements])
        sizes = {name: layout.width**2 * len(layout.gate_slots[name]) for name in layout.free_gates}
        sizes |= dict.fromkeys(target.preparations, layout.width)
        sizes |= {name: layout.width * len(rows) for name, rows in layout.effect_rows.items()}
        weights = np.repeat([by_name[name] for name in sizes], list(sizes.values()))
        generators = _subgroup(self._space.generators, stage.group)
        return _Stage(self._space, self._reference, generators, weights, stage.objective)

    def _free_stages(self) -> list[_Stage]:
        if not self._joint:
            return self._stages
        # The gates would shrink the Bloch ball to hide their non-unital errors. SPAM sets its size.
        gates, spam = self._stages
        return [replace(gates, generators=_complement(gates.generators, spam.generators)), spam]

    def __call__(self, elements: Array) -> Array:
        """Return the gauge-fixed elements."""
        if not self._stages:
            return elements
        space, elements = self._space, self._approach(elements)
        free = self.unconstrained(elements)
        if not space.cones or margin(space.cones, space.parameters(free)) >= 0:
            return free
        for stage in self._stages:
            elements = stage.descend_inside(elements)
        return self._turned(elements)

    def _turned(self, elements: Array) -> Array:
        for stage in self._turns:
            elements = stage.descend(elements)[0]
        return elements

    def unconstrained(self, elements: Array) -> Array:
        """Return the elements in the nearby gauge that is best if positivity is ignored."""
        stages = self._free_stages()
        for _ in range(100 if self._joint else 1):
            moved = 0.0
            for stage in stages:
                elements, length = stage.descend(elements, 1 if self._joint else 100)
                moved += length
            if moved < 1e-9:
                break
        return self._turned(elements)

    def _approach(self, elements: Array) -> Array:
        """Leave a distant gauge, where descent may stall, by solving M G = G₀ M linearly."""
        layout, reference, stage = self._space.layout, self._reference, self._stages[0]
        distance = np.sum((elements - reference) ** 2)
        if distance < 0.25 * layout.width:
            return elements
        matrix = intertwiner(layout, elements, reference, stage.generators)
        if self._space.cones or len(stage.generators) < len(self._space.generators):
            if len(_subgroup(stage.generators, "unitary")) < layout.width - 1:
                return elements
            matrix = intertwiner(layout, elements, reference, _matrix_units(layout.width))
            matrix = basis.unitary_to_transfer(basis.nearest_unitary(matrix))
        elif len(stage.generators) < layout.width * (layout.width - 1) and not layout.fixed_gates:
            return elements
        if np.linalg.cond(matrix) > 1e8:
            return elements
        nearer = layout.transform(elements, matrix)
        return nearer if np.sum((nearer - reference) ** 2) < distance else elements

    def project(self, elements: Array, changes: Array) -> Array:
        """Return what small changes (columns) of gauge-fixed elements become when fixed again.

        Trace and diamond objectives have no second derivative, so squared distances stand in.
        """
        stages = [stage for stage in self._free_stages() if len(stage.generators)]
        groups = [stages] if self._joint and stages else [[stage] for stage in stages]
        for group in groups + [[stage] for stage in self._turns if len(stage.generators)]:
            layout = self._space.layout
            moves = [layout.gauge_directions(elements, stage.generators) for stage in group]
            tests = [
                move * stage.measure(elements)[2] for move, stage in zip(moves, group, strict=True)
            ]
            changes = project_along(np.concatenate(moves), np.concatenate(tests), changes)
        return changes


def intertwiner(layout: Layout, elements: Array, reference: Array, generators: Array) -> Array:
    """Return the M = 1 + Σ k K that best solves M G = G₀ M, M ρ = ρ₀ and E = E₀ M."""
    (gates, states, _), (ideal_gates, _, ideal_effects) = map(layout.split, (elements, reference))
    columns = np.empty((len(generators), layout.size))
    d_gates, d_states, d_effects = layout.split(columns)
    d_gates[:] = generators[:, None] @ gates - ideal_gates @ generators[:, None]
    d_states[:] = states @ generators.swapaxes(1, 2)
    d_effects[:] = -ideal_effects @ generators
    coefficients = np.linalg.lstsq(columns.T, reference - elements)[0]
    return np.eye(layout.width) + np.tensordot(coefficients, generators, 1)


def _by_name(weights: float | Mapping[str, float], names: Collection[str]) -> dict[str, float]:
    if not isinstance(weights, Mapping):
        return dict.fromkeys(names, weights)
    given = {one_of(name, names, "name in a gauge's weights:"): w for name, w in weights.items()}
    return dict.fromkeys(names, 1.0) | given


def _matrix_units(width: int) -> Array:
    return np.eye(width**2).reshape(-1, width, width)


def _subgroup(generators: Array, group: str) -> Array:
    """Return the combinations of orthonormal generators that belong to a named group."""
    width = generators.shape[-1]
    if group == "full":
        return generators
    if group == "TP":
        return combinations_without(generators, generators[:, 0])
    if group == "unitary":
        members = basis.hamiltonian_generators(round(width**0.5))
    else:
        members = np.array([np.diag(np.arange(width) == 0), np.diag(np.arange(width) > 0)], float)
    span = np.linalg.qr(members.reshape(len(members), -1).T)[0].T
    flat = generators.reshape(len(generators), width**2)
    return combinations_without(span.reshape(members.shape), span - span @ flat.T @ flat)


def _complement(generators: Array, part: Array) -> Array:
    """Return an orthonormal basis of the generators that are orthogonal to ``part``."""
    if not len(part):
        return generators
    overlaps = np.tensordot(generators, part, ([1, 2], [1, 2]))
    return np.tensordot(np.linalg.qr(overlaps, "complete")[0][:, len(part) :].T, generators, 1)
