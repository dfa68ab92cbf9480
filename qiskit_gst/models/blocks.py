"""The parts that models are made of. Each maps a few parameters to some operations' elements."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache
from math import isqrt, prod

import numpy as np
from scipy.linalg import block_diag, expm

from qiskit_gst.core import basis, generators
from qiskit_gst.core.basis import Array
from qiskit_gst.core.instruments import is_reset
from qiskit_gst.models.cones import Cone, make_cone

# This total stochastic rate erases almost everything. Unbounded, a dead qubit's would diverge.
_LARGEST_RATE = 3.0


class Block(ABC):
    """A map from ``size`` parameters to the elements ``rows`` of a layout.

    Attributes:
        trace_preserving: Whether every point preserves trace.
        closed: Whether gauge transformations, TP ones if the block is TP, stay in its range.
        custom: Whether a user defined it.
    """

    rows: Array
    size: int
    trace_preserving = True
    closed = True
    custom = False

    @abstractmethod
    def elements(self, parameters: Array) -> Array:
        """Return the elements."""

    @abstractmethod
    def derivative(self, parameters: Array) -> Array | slice:
        """Return d(elements)/d(parameters), or the adjacent elements that are the parameters."""

    @abstractmethod
    def parameters(self, elements: Array) -> Array:
        """Return the parameters that come nearest to ``elements``, ignoring constraints."""

    def interior(self, elements: Array, floor: float) -> Array:
        """Return parameters near ``elements`` that keep an error of at least ``floor``."""
        return self.parameters(elements)

    def sample(self, ideal: Array, rng: np.random.Generator) -> Array:
        """Return random parameters, whose errors are large enough to break every coincidence."""
        return self.parameters(ideal) + 0.2 * rng.normal(size=self.size) / np.sqrt(self.size + 1)

    def cones(self, columns: Array) -> list[Cone]:
        """Return the constraints, given the places of this block's parameters."""
        return []


class LinearBlock(Block):
    """A gate, instrument, state or measurement whose parameters are its own elements.

    Args:
        kind: ``"gate"``, ``"instrument"``, ``"state"`` or ``"measurement"``.
        rows: The places of the elements.
        ideal: Their ideal values: one matrix or vector, or one for each outcome.
        trace_preserving: Hold the elements that trace preservation decides.
        positive: Keep the Choi matrix, the state or the effects positive.
    """

    def __init__(
        self, kind: str, rows: Array, ideal: Array, *, trace_preserving: bool, positive: bool
    ) -> None:
        self.rows, self.trace_preserving = rows, trace_preserving
        self._kind, self._shape, self.positive = kind, ideal.shape, positive
        width = ideal.shape[-1]
        self._offset = np.zeros(ideal.size)
        self._free: Array | slice = slice(0, ideal.size)
        self._sums = trace_preserving and kind in ("measurement", "instrument")
        if self._sums:
            # The first row of the last outcome makes up the sum of the first rows.
            start = ideal.size - ideal[0].size
            self._free = np.delete(np.arange(ideal.size), slice(start, start + width))
            self._offset[start] = 1 if kind == "instrument" else width**0.25
        elif trace_preserving and kind == "gate":
            self._free, self._offset[0] = slice(width, ideal.size), 1
        elif trace_preserving:
            self._free, self._offset[0] = slice(1, ideal.size), width**-0.25
        self._tangent = _tangent(kind, self._shape, trace_preserving)
        self.size = self._tangent.shape[1]

    def elements(self, parameters: Array) -> Array:
        """Fill in the elements that are not parameters."""
        if self._sums:
            return self._offset + self._tangent @ parameters
        elements = self._offset.copy()
        elements[self._free] = parameters
        return elements

    def derivative(self, parameters: Array) -> Array | slice:
        """Return the constant derivative."""
        return self._free if isinstance(self._free, slice) else self._tangent

    def parameters(self, elements: Array) -> Array:
        """Read the parameters off the elements."""
        if self._sums:
            elements = elements - self._offset
            tops = elements.reshape(self._shape[0], -1)[:, : self._shape[-1]]
            tops -= tops.mean(axis=0)
        return elements[self._free]

    def interior(self, elements: Array, floor: float) -> Array:
        """Move inside the positive operators."""
        if self.positive:
            elements = _INSIDE[self._kind](elements.reshape(self._shape), floor).ravel()
        return self.parameters(elements)

    def cones(self, columns: Array) -> list[Cone]:
        """Return the positivity constraints, if there are any."""
        if not (self.positive and self.size):
            return []
        offsets = _operators(self._kind, self._offset.reshape(self._shape))
        spans = _cone_bases(self._kind, self._shape, self.trace_preserving)
        pairs = zip(offsets, spans, strict=True)
        return [make_cone(columns[used], offset, span) for offset, (used, span) in pairs]


class GeneratorBlock(Block):
    """Gates ``expm(Σ θ L) @ ideal`` that share their rates θ.

    Args:
        kind: ``"Lindblad"``, ``"H+S"``, ``"unitary"`` or ``"depolarizing"``.
        rows: The places of the gates' elements.
        ideal: Their ideal transfer matrices, stacked.
    """

    def __init__(self, kind: str, rows: Array, ideal: Array) -> None:
        self.rows, self._ideal, self.closed = rows, ideal, kind == "Lindblad"
        self._width = width = ideal.shape[-1]
        d, axes = isqrt(width), width - 1
        rates = np.eye(width * axes)
        self._coherent = 0 if kind == "depolarizing" else axes
        mixing = {
            "Lindblad": rates,
            "H+S": rates[: 2 * axes],
            "unitary": rates[:axes],
            "depolarizing": rates[axes : 2 * axes].sum(axis=0, keepdims=True),
        }[kind]
        self.size = len(mixing)
        self._generators = mixing @ generators.elementary_generators(d).reshape(len(rates), -1)
        self._duals = np.linalg.solve(mixing @ mixing.T, mixing @ generators.dual_generators(d))
        self._beta = np.tensordot(
            mixing[self._coherent :, axes:], generators.dissipator_coefficients(d), 1
        )

    def _generator(self, parameters: Array) -> Array:
        return (parameters @ self._generators).reshape(self._width, self._width)

    def elements(self, parameters: Array) -> Array:
        """Exponentiate the generator."""
        return (expm(self._generator(parameters)) @ self._ideal).ravel()

    def derivative(self, parameters: Array) -> Array:
        """Differentiate the exponential."""
        changes = (
            self._generators @ generators.exponential_derivative(self._generator(parameters)).T
        )
        gates = changes.reshape(self.size, 1, self._width, self._width) @ self._ideal
        return gates.reshape(self.size, -1).T

    def parameters(self, elements: Array) -> Array:
        """Project the gates' mean error generator on the model's."""
        logarithms = []
        for gate, ideal in zip(elements.reshape(self._ideal.shape), self._ideal, strict=True):
            logarithm = generators.error_generator(gate, ideal)
            logarithms.append(
                gate @ ideal.T - np.eye(len(gate)) if logarithm is None else logarithm
            )
        return self._duals @ np.mean(logarithms, axis=0).ravel()

    def interior(self, elements: Array, floor: float) -> Array:
        """Make the dissipator positive, and keep its total rate."""
        parameters = self.parameters(elements)
        if len(self._beta):
            values, vectors = np.linalg.eigh(
                np.tensordot(parameters[self._coherent :], self._beta, 1)
            )
            beta = _assemble(
                _spread(values, np.clip(values.sum(), floor, _LARGEST_RATE / 2)), vectors
            )
            overlaps = np.tensordot(self._beta.conj(), beta, 2).real
            parameters[self._coherent :] = overlaps / np.sum(np.abs(self._beta) ** 2, axis=(1, 2))
        return parameters

    def cones(self, columns: Array) -> list[Cone]:
        """Return the constraint that the dissipator's matrix is positive, with a bounded trace."""
        if not len(self._beta):
            return []
        span = np.pad(self._beta, ((0, 0), (0, 1), (0, 1)))
        offset = np.zeros(span.shape[1:])
        span[:, -1, -1], offset[-1, -1] = -self._beta.trace(0, 1, 2), _LARGEST_RATE
        return [make_cone(columns[self._coherent :], offset, span)]


@cache
def _tangent(kind: str, shape: tuple[int, ...], trace_preserving: bool) -> Array:
    tangent, width = np.eye(prod(shape)), shape[-1]
    if not trace_preserving:
        return basis.frozen(tangent)
    if kind in ("gate", "state"):
        return basis.frozen(tangent[:, width if kind == "gate" else 1 :])
    tops = np.arange(len(tangent)).reshape(shape[0], -1)[:, :width]
    tangent[tops[-1]] = -tangent[tops[:-1]].sum(axis=0)
    return basis.frozen(np.delete(tangent, tops[-1], axis=1))


def _operators(kind: str, elements: Array) -> Array:
    """Return the matrices whose positivity makes an operation physical."""
    if kind in ("gate", "instrument"):
        return basis.transfer_to_choi(elements.reshape(-1, *elements.shape[-2:]))
    return np.array([block_diag(*basis.to_operator(np.atleast_2d(elements)))])


@cache
def _cone_bases(
    kind: str, shape: tuple[int, ...], trace_preserving: bool
) -> list[tuple[Array, Array]]:
    """Return, for each of ``_operators``, the parameters that it depends on and its derivatives."""
    directions = _tangent(kind, shape, trace_preserving).T
    spans = np.stack([_operators(kind, row.reshape(shape)) for row in directions], axis=1)
    used = [np.flatnonzero(span.any(axis=(1, 2))) for span in spans]
    return [(own, basis.frozen(span[own])) for own, span in zip(used, spans, strict=True)]


def _assemble(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ basis.dagger(vectors)


def _spread(values: Array, total: float) -> Array:
    """Return positive numbers that add up to ``total`` and resemble ``values``."""
    descending = np.sort(values)[::-1]
    shift = np.max((np.cumsum(descending) - total) / np.arange(1, len(values) + 1))
    # The more negative the values were, the less their shape is to be trusted.
    even = np.clip(-values.min() / total, 0.05, 0.9)
    return (1 - even) * np.maximum(values - shift, 0) + even * total / len(values)


def _inside_unit_trace(matrix: Array, floor: float) -> Array:
    """Keep the leading eigenvector and its weight, since long circuits are sensitive to them."""
    values, vectors = np.linalg.eigh(matrix)
    rest = np.clip(1 - values[-1], floor, 1 - floor)
    return _assemble(np.append(_spread(values[:-1], rest), 1 - rest), vectors)


def _inverse_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return _assemble(values**-0.5, vectors)


def _preserving(chois: Array) -> Array:
    """Return the transfer matrices of positive maps, rescaled so that their sum preserves trace."""
    d = isqrt(chois.shape[-1])
    total = np.einsum("kiaja->ij", chois.reshape(-1, d, d, d, d))
    scale = np.kron(_inverse_root(total), np.eye(d))
    return basis.choi_to_transfer(scale @ chois @ scale)


def _inside_gate(gate: Array, floor: float) -> Array:
    if is_reset(gate):
        return _inside_instrument(gate, floor)
    d = isqrt(len(gate))
    return _preserving(d * _inside_unit_trace(basis.transfer_to_choi(gate) / d, floor))


def _inside_instrument(maps: Array, floor: float) -> Array:
    """Lift the least eigenvalues. Unlike a unitary gate, these maps may have several large ones."""
    values, vectors = np.linalg.eigh(basis.transfer_to_choi(maps))
    least = max(floor * values.sum() / values.size, -values.min() / 4, 1e-9)
    return _preserving(_assemble(np.maximum(values, least), vectors))


def _inside_state(state: Array, floor: float) -> Array:
    return basis.to_vector(_inside_unit_trace(basis.to_operator(state), floor))


def _inside_measurement(effects: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(basis.to_operator(effects))
    positive = _assemble(np.maximum(values, floor / len(effects)), vectors)
    scale = _inverse_root(positive.sum(axis=0))
    return basis.to_vector(scale @ positive @ scale)


_INSIDE: dict[str, Callable[[Array, float], Array]] = {
    "gate": _inside_gate,
    "instrument": _inside_instrument,
    "state": _inside_state,
    "measurement": _inside_measurement,
}
