"""The real Hilbert-Schmidt basis, and conversions between it and operators.

The basis is orthonormal, Hermitian and starts with the identity: Paulis over sqrt(d) in Qiskit's
order when d is a power of two, and generalised Gell-Mann matrices otherwise. Every conversion
accepts leading batch axes.
"""

from functools import cache, reduce
from itertools import combinations, product
from math import isqrt
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

_PAULIS = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def qubit_count(dimension: int) -> int | None:
    """Return the number of qubits with this dimension, or None if it is not a power of two."""
    return dimension.bit_length() - 1 if dimension & (dimension - 1) == 0 else None


@cache
def _elements(dimension: int) -> dict[str, Array]:
    if qubits := qubit_count(dimension):
        return {
            "".join(letters): reduce(np.kron, [_PAULIS[letter] for letter in letters])
            for letters in product(_PAULIS, repeat=qubits)
        }
    levels = np.eye(dimension)
    elements: dict[str, Array] = {"I": levels}
    for j, k in combinations(range(dimension), 2):
        jump = np.outer(levels[j], levels[k])
        elements[f"X{j}{k}"] = jump + jump.T
        elements[f"Y{j}{k}"] = 1j * (jump.T - jump)
    for k in range(1, dimension):
        elements[f"Z{k}"] = np.diag(levels[:k].sum(axis=0) - k * levels[k])
    return elements


def basis_labels(dimension: int) -> tuple[str, ...]:
    """Return the names of the basis elements, such as ``"IX"`` for X on qubit 0."""
    return tuple(_elements(dimension))


@cache
def operator_basis(dimension: int) -> Array:
    """Return the basis B, of shape (d², d, d), with Tr(B_i B_j) = δ_ij."""
    elements = _elements(dimension).values()
    return frozen(np.array([b / np.linalg.norm(b) for b in elements], dtype=complex))


def frozen(array: Array) -> Array:
    """Make ``array`` read-only, and return it."""
    array.setflags(write=False)
    return array


def sealed(array: Array) -> Array:
    """Return a copy to hand to users. Not even ``setflags`` can make it writable."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


def dagger(matrix: Array) -> Array:
    """Return the conjugate transpose of the last two axes."""
    return matrix.conj().swapaxes(-1, -2)


def _rows(dimension: int) -> Array:
    return operator_basis(dimension).reshape(dimension**2, -1)


def to_vector(operator: Array) -> Array:
    """Return Tr(B_i A) for a Hermitian A."""
    flat = operator.reshape(*operator.shape[:-2], operator.shape[-1] ** 2)
    return (flat @ _rows(operator.shape[-1]).conj().T).real


def to_operator(vector: Array) -> Array:
    """Return Σ v_i B_i."""
    d = isqrt(vector.shape[-1])
    return (vector @ _rows(d)).reshape(*vector.shape[:-1], d, d)


def sandwich(left: Array, right: Array) -> Array:
    """Return the complex matrix of the map ρ → left ρ right."""
    d = left.shape[-1]
    product_ = np.einsum("...ab,...dc->...acbd", left, right)
    return _rows(d).conj() @ product_.reshape(*product_.shape[:-4], d * d, d * d) @ _rows(d).T


def unitary_to_transfer(unitary: Array) -> Array:
    """Return the transfer matrix of ρ → U ρ U†."""
    return sandwich(unitary, dagger(unitary)).real


def transfer_to_choi(transfer: Array) -> Array:
    """Return Qiskit's Choi matrix, Σ G_ij B_jᵀ ⊗ B_i. Its trace is d if G preserves trace."""
    d, batch = isqrt(transfer.shape[-1]), transfer.shape[:-2]
    tensor = (_rows(d).T @ transfer @ _rows(d).conj()).reshape(-1, d, d, d, d)
    return tensor.transpose(0, 3, 1, 4, 2).reshape(*batch, d * d, d * d)


def choi_to_transfer(choi: Array) -> Array:
    """Invert ``transfer_to_choi``."""
    d, batch = isqrt(choi.shape[-1]), choi.shape[:-2]
    tensor = choi.reshape(-1, d, d, d, d).transpose(0, 2, 4, 1, 3).reshape(*batch, d * d, d * d)
    return (_rows(d).conj() @ tensor @ _rows(d).T).real


def nearest_unitary(transfer: Array) -> Array:
    """Return the d × d unitary part of one gate's leading Kraus operator, up to a phase."""
    d = isqrt(transfer.shape[-1])
    kraus = np.linalg.eigh(transfer_to_choi(transfer))[1][:, -1].reshape(d, d).T
    left, _, right = np.linalg.svd(kraus)
    return left @ right


@cache
def hamiltonian_generators(dimension: int) -> Array:
    """Return ρ → -i[P, ρ] for each P = sqrt(d) B but the identity, shape (d² - 1, d², d²)."""
    paulis = np.sqrt(dimension) * operator_basis(dimension)[1:]
    return frozen(2 * sandwich(paulis, np.eye(dimension)).imag)
