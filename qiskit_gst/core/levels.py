"""One or two qubits that each have a third, leaked level."""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product

import numpy as np

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger

LEAKED = "2"
MAX_LEAKY_QUBITS = 2

_KETS = np.eye(3)
# A qubit's trace, and its state 1, in the Pauli basis.
_TRACE, _ONE = np.array([2**0.5, 0, 0, 0]), np.array([0.5**0.5, 0, 0, -(0.5**0.5)])


@dataclass(frozen=True)
class Levels:
    """The real coordinates of states of three-level systems, with qubit 0 least significant.

    Without coherence between a qubit and its level 2, each has five: its four Paulis, and the
    leaked population. A pair has the 25 products. With coherence they are the Gell-Mann matrices.

    Attributes:
        qubits: 1 or 2.
        coherent: Whether coherence with level 2 is kept. Only on one qubit.
    """

    qubits: int
    coherent: bool = False

    @cached_property
    def span(self) -> Array:
        """Each coordinate's operator, as a row in the basis of a three-level ``GateSet``."""
        if self.coherent:
            return np.eye(9)
        own = [*np.pad(basis.operator_basis(2), ((0, 0), (0, 1), (0, 1))), jump(2, 2)]
        products = product(own, repeat=self.qubits)
        return basis.to_vector(np.array([reduce(np.kron, factors) for factors in products]))

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return len(self.span)

    def vector(self, operator: Array) -> Array:
        """Return the coordinates of a Hermitian operator."""
        return basis.to_vector(operator) @ self.span.T

    def sandwich(self, left: Array, right: Array) -> Array:
        """Return the complex matrix of ρ → left ρ right."""
        return self.span @ basis.sandwich(left, right) @ self.span.T

    def commutator(self, hamiltonian: Array) -> Array:
        """Return ρ → -i[H, ρ]."""
        return 2 * self.sandwich(hamiltonian, np.eye(hamiltonian.shape[-1])).imag

    def dissipator(self, jumps: Array, rates: Array) -> Array:
        """Return ρ → Σ rates[j, k] (J_j ρ J_k† - {J_k† J_j, ρ}/2), for Hermitian ``rates``."""
        mixed = np.tensordot(rates, dagger(jumps), 1)
        loss, identity = (mixed @ jumps).sum(axis=0), np.eye(jumps.shape[-1])
        decay = self.sandwich(loss, identity) + self.sandwich(identity, loss)
        return (self.sandwich(jumps, mixed).sum(axis=0) - decay / 2).real

    def on(self, qubit: int, operator: Array, partner: Array = _KETS) -> Array:
        """Return a three-level operator on one qubit, with ``partner`` on the other, if any."""
        if self.qubits == 1:
            return operator
        return np.kron(operator, partner) if qubit else np.kron(partner, operator)

    @cached_property
    def embed(self) -> Array:
        """The isometry from the qubits' Pauli vectors to these coordinates."""
        inside = self.on(0, _KETS[:, :2], _KETS[:, :2])
        return self.vector(inside @ basis.operator_basis(2**self.qubits) @ inside.T).T

    @cached_property
    def kept(self) -> Array:
        """The effect that no qubit has leaked."""
        return self.embed[:, 0] * 2 ** (self.qubits / 2)

    @cached_property
    def lost(self) -> Array:
        """The effect that some qubit has leaked."""
        return self.vector(np.eye(3**self.qubits)) - self.kept

    @cached_property
    def _all_leaked(self) -> Array:
        return self.vector(jump(-1, -1, 3**self.qubits))

    def leaked(self, qubit: int) -> Array:
        """Return the effect that this qubit has leaked."""
        return self.vector(self.on(qubit, jump(2, 2)))

    def leaked_state(self, qubit: int) -> Array:
        """Return the state in which this qubit has leaked, and its partner is mixed and has not."""
        return self.vector(self.on(qubit, jump(2, 2), np.diag([0.5, 0.5, 0])))

    def leakage(self, qubit: int | None = None) -> Array:
        """Return the matrix whose product with a gate's entries is its L1, or one qubit's."""
        effect = self.lost if qubit is None else self.leaked(qubit)
        return np.outer(effect, self.kept) / 2**self.qubits

    def seepage(self, qubit: int | None = None) -> Array:
        """Return the same for L2. That of one qubit starts from its ``leaked_state``."""
        if qubit is None:
            return np.outer(self.kept, self.lost) / (3**self.qubits - 2**self.qubits)
        return np.outer(self.kept + self.lost - self.leaked(qubit), self.leaked_state(qubit))

    def partner_embed(self, qubit: int) -> Array:
        """Return the isometry from the partner's Pauli vectors, while this qubit is leaked."""
        return np.kron(np.eye(5, 1, -4), np.eye(5, 4)) if qubit else np.eye(25)[:, 4:20:5]

    def lift(self, gates: Array, partners: tuple[Array, Array] | None = None) -> Array:
        """Return qubit gates as gates that neither leak nor seep. This is linear in its arguments.

        Args:
            gates: Transfer matrices, with any batch axes.
            partners: On a pair, what the other qubit undergoes while qubit 0, or 1, is leaked.
                Default: what it would if that qubit were in 1, which is exact for local gates.
        """
        every = self._all_leaked
        lifted = self.embed @ gates @ self.embed.T + gates[..., :1, :1] * np.outer(every, every)
        if self.qubits == 2:
            for qubit in (0, 1):
                if partners is None:
                    own = beside(qubit, _TRACE).T @ gates @ beside(qubit, _ONE)
                else:
                    own = partners[qubit]
                lifted += self.partner_embed(qubit) @ own @ self.partner_embed(qubit).T
        return lifted

    def effects(self, inside: Array, readout: Array) -> Array:
        """Return a measurement's effects in the order of ``outcome_labels``, with any batch axes.

        Args:
            inside: The effects on the qubits' own levels, of shape (outcomes, d²).
            readout: Shape (qubits, digits): the chance that each leaked qubit reads as each digit.
                Its partner is read as if it were in 1.
        """
        every = self._all_leaked
        if self.qubits == 1:
            return inside @ self.embed.T + readout[..., 0, :, None] * every
        batch, digits = inside.shape[:-2], readout.shape[-1]
        grid = inside.reshape(*batch, digits, digits, 16)
        reads = readout[..., 0, None, :, None], readout[..., 1, :, None, None]
        effects = grid @ self.embed.T + reads[0] * reads[1] * every
        for qubit in (0, 1):
            partner = grid.sum(axis=-2 - qubit, keepdims=True) @ beside(qubit, _ONE)
            effects += reads[qubit] * (partner @ self.partner_embed(qubit).T)
        return effects.reshape(*batch, digits**2, self.width)


def jump(to: int, start: int, dimension: int = 3) -> Array:
    """Return the operator that takes one level to another."""
    kets = np.eye(dimension)
    return np.outer(kets[to], kets[start])


def beside(qubit: int, vector: Array) -> Array:
    """Return the map from a partner's Pauli vector to the pair's, with ``vector`` on ``qubit``."""
    column = vector[:, None]
    return np.kron(column, np.eye(4)) if qubit else np.kron(np.eye(4), column)


def outcome_labels(qubits: int, digits: int) -> tuple[str, ...]:
    """Return every outcome of qubits that are each read as one of two or three digits."""
    return tuple(map("".join, product("012"[:digits], repeat=qubits)))


def entangles(gate: Array) -> bool:
    """Whether the unitary nearest to a gate is anything but a product of one-qubit gates."""
    if len(gate) == 4:
        return False
    factors = basis.nearest_unitary(gate).reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
    return bool(np.linalg.svd(factors, compute_uv=False)[1] > 0.1)


def with_phase(gate: Array, phase: float) -> Array:
    """Return a qubit's channel on three levels, where it turns level 2 by ``phase``.

    The phase is relative to the leading Kraus operator, scaled to a positive determinant and a
    trace that is not negative. For a rotation by θ that is exp(-iθσ/2).
    """
    weights, vectors = np.linalg.eigh(basis.transfer_to_choi(gate))
    kraus = np.zeros((4, 3, 3), dtype=complex)
    kraus[:, :2, :2] = vectors.T.reshape(4, 2, 2).swapaxes(1, 2)
    kraus[-1] *= np.exp(-0.5j * np.angle(np.linalg.det(kraus[-1, :2, :2])))
    # A half turn has no trace, and then its axis decides.
    parts = np.tensordot(basis.operator_basis(2).conj(), kraus[-1, :2, :2], 2)
    signs = np.array([parts[0].real, *-parts[1:].imag])
    kraus[-1] *= np.sign(signs[np.argmax(np.abs(signs) > 0.1)])
    kraus[-1, 2, 2] = np.exp(1j * phase) / np.sqrt(weights[-1])
    return np.tensordot(weights, basis.unitary_to_transfer(kraus), 1)
