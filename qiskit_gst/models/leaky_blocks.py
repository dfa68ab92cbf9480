"""Blocks that extend a model of the qubits by what happens on their leaked levels."""

from abc import abstractmethod
from functools import cache

import numpy as np
from scipy.linalg import expm

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.generators import exponential_derivative
from qiskit_gst.core.levels import Levels, jump
from qiskit_gst.models.blocks import Block, LinearBlock
from qiskit_gst.models.cones import Cone, make_cone

_PAULIS = np.sqrt(2) * basis.operator_basis(2)


class PhasedGate(Block):
    """A gate ``expm(Σ θ L) @ expm(φ turn) @ base``, with no constraint. φ comes first."""

    def __init__(self, rows: Array, generators: Array, turn: Array, base: Array) -> None:
        self.rows, self.size = rows, 1 + len(generators)
        self._generators, self._turn, self._base = generators, turn, base

    def _turned(self, phase: float) -> Array:
        turn = self._turn  # Its eigenvalues are 0 and ±i.
        return self._base + (np.sin(phase) * turn + (1 - np.cos(phase)) * turn @ turn) @ self._base

    def _half(self, rates: Array) -> Array:
        width = len(self._base)
        return expm((rates @ self._generators.reshape(len(rates), width**2)).reshape(width, -1) / 2)

    def elements(self, parameters: Array) -> Array:
        """Exponentiate the generator."""
        half = self._half(parameters[1:])
        return (half @ half @ self._turned(parameters[0])).ravel()

    def derivative(self, parameters: Array) -> Array:
        """Return the derivative. That by θ is right to first order in θ, which suits a search."""
        half, turned = self._half(parameters[1:]), self._turned(parameters[0])
        slopes = [half @ half @ self._turn @ turned], half @ self._generators @ (half @ turned)
        return np.concatenate(slopes).reshape(self.size, -1).T

    def parameters(self, elements: Array) -> Array:
        """Return the parameters, to first order."""
        slopes = self.derivative(np.zeros(self.size))
        return np.linalg.lstsq(slopes, elements - self._base.ravel())[0]


class ExtendedBlock(Block):
    """A block whose first parameters are those of ``inner``, which acts on the qubits' levels.

    Attributes:
        inner: The qubits' block.
        levels: The coordinates.
    """

    def __init__(self, rows: Array, inner: Block, levels: Levels, extras: int) -> None:
        self.rows, self.inner, self.levels, self.size = rows, inner, levels, inner.size + extras

    @abstractmethod
    def inside(self, elements: Array) -> Array:
        """Return the elements of ``inner`` that these come nearest to."""

    def inwards(self, extras: Array, floor: float) -> Array:
        """Move the last parameters a little away from their constraints."""
        return extras

    def parameters(self, elements: Array) -> Array:
        """Return the parameters of the qubits' part, with zeros for the rest."""
        own = self.inner.parameters(self.inside(elements))
        return np.pad(own, (0, self.size - len(own)))

    def cones(self, columns: Array) -> list[Cone]:
        """Return the constraints of the qubits' part."""
        return self.inner.cones(columns[: self.inner.size])


class LeakyState(ExtendedBlock):
    """A preparation, which is taken not to leak."""

    def __init__(self, rows: Array, inner: Block, levels: Levels) -> None:
        super().__init__(rows, inner, levels, 0)

    def inside(self, elements: Array) -> Array:
        """Drop the leaked levels."""
        return elements @ self.levels.embed

    def elements(self, parameters: Array) -> Array:
        """Embed the qubits' state."""
        return self.levels.embed @ self.inner.elements(parameters)

    def derivative(self, parameters: Array) -> Array:
        """Embed the qubits' derivative."""
        return self.levels.embed @ _dense(self.inner, parameters)


class LeakyMeasurement(ExtendedBlock):
    """A measurement. Its last parameters are the chances of each leaked qubit's lesser digits.

    Args:
        rows: The places of the effects.
        inner: All the effects, on the qubits' levels.
        levels: The coordinates.
        assumed: How each leaked qubit is expected to read, as in ``Levels.effects``.
    """

    def __init__(self, rows: Array, inner: Block, levels: Levels, assumed: Array) -> None:
        qubits, digits = assumed.shape
        super().__init__(rows, inner, levels, qubits * (digits - 1))
        self._likeliest = np.eye(digits)[assumed.argmax(axis=1)]
        self._lesser = self._likeliest == 0

    def inside(self, elements: Array) -> Array:
        """Drop the leaked levels."""
        return (elements.reshape(-1, self.levels.width) @ self.levels.embed).ravel()

    def extras(self, readout: Array) -> Array:
        """Return the last parameters, for a readout in which no chance is zero."""
        return readout[self._lesser]

    def inwards(self, extras: Array, floor: float) -> Array:
        """Mix in a little of a random reading."""
        return extras * (1 - 1e-3) + 1e-3 / self._lesser.shape[1]

    def _readout(self, extras: Array) -> Array:
        chances = np.zeros((*extras.shape[:-1], *self._lesser.shape))
        chances[..., self._lesser] = extras
        return chances + self._likeliest * (1 - chances.sum(axis=-1, keepdims=True))

    def _effects(self, inside: Array, extras: Array) -> Array:
        batch = inside.shape[:-1]
        own = inside.reshape(*batch, -1, 4**self.levels.qubits)
        return self.levels.effects(own, self._readout(extras)).reshape(*batch, -1)

    def elements(self, parameters: Array) -> Array:
        """Add the leaked levels to the qubits' effects."""
        own, extras = np.split(parameters, [self.inner.size])
        return self._effects(self.inner.elements(own), extras)

    def derivative(self, parameters: Array) -> Array:
        """Return the derivative. The effects are quadratic, so a central difference is exact."""
        own, extras = np.split(parameters, [self.inner.size])
        steps = np.eye(self.size)
        moves = steps[:, : len(own)] @ _dense(self.inner, own).T, steps[:, len(own) :]
        inside = self.inner.elements(own)
        up, down = (self._effects(inside + s * moves[0], extras + s * moves[1]) for s in (1, -1))
        return (up - down).T / 2

    def cones(self, columns: Array) -> list[Cone]:
        """Keep each leaked qubit's chances positive, too."""
        lesser = self._lesser.shape[1] - 1
        span = np.array([np.diag([*row, -1]) for row in np.eye(lesser)])
        places = columns[self.inner.size :].reshape(-1, lesser)
        own = [make_cone(row, jump(-1, -1, lesser + 1), span) for row in places]
        return super().cones(columns) + own


class LeakyGate(ExtendedBlock):
    """A gate of the qubits, followed by incoherent leakage and seepage.

    Each qubit leaks from any state and seeps back into any, at the rates of two positive 2 × 2
    matrices. An entangling gate may also leak a qubit's 1 in a way that depends on the partner or
    flips it, and may do anything to the partner of a leaked qubit.

    After the qubits' parameters come those of an entangling gate's two partners, then the rates.
    """

    def __init__(self, rows: Array, inner: Block, levels: Levels, *, entangling: bool) -> None:
        self._generators, self._groups = _transitions(levels, entangling)
        self._partner = LinearBlock(
            "gate", np.arange(16), np.eye(4), trace_preserving=True, positive=True
        )
        self._partners = 2 * entangling
        others = self._partners * self._partner.size
        super().__init__(rows, inner, levels, others + len(self._generators))
        self._ends = [inner.size, inner.size + others]

    def inside(self, elements: Array) -> Array:
        """Return the block on the qubits' levels."""
        embed = self.levels.embed
        return (embed.T @ elements.reshape(len(embed), -1) @ embed).ravel()

    def extras(self, leakage: Array, seepage: float) -> Array:
        """Return the last parameters for these rates of each qubit, and partners that forget."""
        rates = np.zeros((self.levels.qubits, len(self._generators) // self.levels.qubits))
        rates[:, 0], rates[:, 4] = leakage, seepage
        if self._partners:
            rates[:, 0] /= 2
            rates[:, 8:12], rates[:, 12] = leakage[:, None] / 2, seepage / 2
        return np.concatenate([np.zeros(self._ends[1] - self._ends[0]), rates.ravel()])

    def ranges(self, leakage: float, seepage: float) -> Array:
        """Return about how far positivity lets each last parameter move, at these total rates."""
        own = [1, *[leakage] * 3, 1, *[seepage] * 3]
        own += [*[2 * leakage] * 4, seepage] * bool(self._partners)
        return np.array([0.5] * (self._ends[1] - self._ends[0]) + own * self.levels.qubits)

    def inwards(self, extras: Array, floor: float) -> Array:
        """Add a little leakage and seepage."""
        return 0.95 * extras + self.extras(np.full(self.levels.qubits, floor / 50), floor)

    def _lifted(self, parameters: Array) -> Array:
        own, others, _ = np.split(parameters, self._ends)
        width = 4**self.levels.qubits
        gate = self.inner.elements(own).reshape(width, width)
        if not self._partners:
            return self.levels.lift(gate)
        first, second = (self._partner.elements(p).reshape(4, 4) for p in np.split(others, 2))
        return self.levels.lift(gate, (first, second))

    def _leak(self, rates: Array) -> Array:
        return expm(np.tensordot(rates, self._generators, 1))

    def elements(self, parameters: Array) -> Array:
        """Compose the two."""
        return (self._leak(parameters[self._ends[1] :]) @ self._lifted(parameters)).ravel()

    def derivative(self, parameters: Array) -> Array:
        """Apply the product rule."""
        own, others, rates = np.split(parameters, self._ends)
        width = 4**self.levels.qubits
        gates = np.pad(_dense(self.inner, own).T, ((0, len(others)), (0, 0)))
        partners = None
        if self._partners:
            units = np.eye(len(gates))[:, len(own) :].reshape(-1, 2, 3, 4)
            units = np.pad(units, ((0, 0), (0, 0), (1, 0), (0, 0)))
            partners = units[:, 0], units[:, 1]
        moved = self._leak(rates) @ self.levels.lift(gates.reshape(-1, width, width), partners)
        leaked = _slopes(self._generators, rates) @ self._lifted(parameters)
        return np.concatenate([moved, leaked]).reshape(self.size, -1).T

    def cones(self, columns: Array) -> list[Cone]:
        """Keep the rates positive, and the partners' maps, too."""
        _, others, rates = np.split(columns, self._ends)
        cones = super().cones(columns)
        for places in others.reshape(self._partners, self._partner.size):
            cones += self._partner.cones(places)
        for places in np.split(rates, np.cumsum(self._groups)[:-1]):
            span = _PAULIS if len(places) > 1 else np.ones((1, 1, 1))
            cones.append(make_cone(places, 0 * span[0], span))
        return cones


def local_transitions(levels: Levels, qubit: int) -> Array:
    """Return four generators of a qubit's leakage and four of its seepage, one for each Pauli.

    The first of each four has unit L1, or unit L2.
    """
    up = np.array([levels.on(qubit, jump(2, level)) for level in (0, 1)])
    pairs = ((up, _PAULIS), (up.swapaxes(1, 2), _PAULIS / 2))
    return np.array([levels.dissipator(jumps, rate) for jumps, rates in pairs for rate in rates])


@cache
def _transitions(levels: Levels, entangling: bool) -> tuple[Array, list[int]]:
    """Return the generators, qubit by qubit, and the sizes of the groups that share a cone."""
    generators, groups = [], []
    for qubit in range(levels.qubits):
        generators += list(local_transitions(levels, qubit))
        groups += [4, 4]
        if entangling:
            jumps = [levels.on(qubit, jump(2, 1), jump(to, k)) for to in (0, 1) for k in (0, 1)]
            jumps.append(levels.on(qubit, jump(1, 2), jump(1, 0)))
            generators += [levels.dissipator(one[None], np.eye(1)) for one in jumps]
            groups += [1] * len(jumps)
    return basis.frozen(np.array(generators)), groups


def _slopes(generators: Array, rates: Array) -> Array:
    """Return the derivative of expm(Σ rates × generators) by each rate."""
    derivative = exponential_derivative(np.tensordot(rates, generators, 1))
    return (generators.reshape(len(rates), -1) @ derivative.T).reshape(generators.shape)


def _dense(block: Block, parameters: Array) -> Array:
    derivative = block.derivative(parameters)
    return np.eye(len(block.rows))[:, derivative] if isinstance(derivative, slice) else derivative
