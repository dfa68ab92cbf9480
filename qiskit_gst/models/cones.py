"""Positivity constraints: matrices, linear in the parameters, that stay positive semidefinite."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.second_core import shared_map

# Entries of a cone's basis, from which on its matrices are worth taking apart.
_LARGE = 30_000


@dataclass(frozen=True, eq=False)
class Cone:
    """The n constraints ``offset[j] + Σ θ[columns[j, k]] basis[k] ⪰ 0``.

    Attributes:
        columns: Shape (n, k). No parameter appears twice.
        offset: Shape (n, m, m), Hermitian.
        basis: Shape (k, m, m), Hermitian.
    """

    columns: Array
    offset: Array
    basis: Array

    def change(self, step: Array) -> Array:
        """Return how the matrices change when the parameters change by ``step``."""
        return (step[self.columns] @ self._flat).view(complex).reshape(self.offset.shape)

    def matrices(self, parameters: Array) -> Array:
        """Return the matrices that must be positive."""
        return self.offset + self.change(parameters)

    def pull(self, matrices: Array) -> Array:
        """Return Re Tr(basis[k] A[j]), of shape (n, k)."""
        return matrices.reshape(len(matrices), -1).view(float) @ self._flat.T

    def curvature(self, left: Array, right: Array) -> Array:
        """Return Re Tr(basis[k] A[j] basis[l] B[j]) for positive A and B, of shape (n, k, k)."""
        roots = _root(np.concatenate([left, right]))
        pairs = roots.reshape(2, len(left), *roots.shape[1:])
        if self.basis.size < _LARGE:
            return self._gram(*pairs)
        # One matrix at a time stays in the cache.
        each = shared_map(lambda j: self._gram(*pairs[:, j : j + 1]), range(len(left)), True)
        return np.concatenate(each)

    def _gram(self, left: Array, right: Array) -> Array:
        """With A = L L† and B = R R†, the curvature is the Gram matrix of the L† basis[k] R."""
        count, side = self.basis.shape[:2]
        half = (self.basis.reshape(-1, side) @ right).reshape(-1, count, side, side)
        images = half.swapaxes(2, 3).reshape(len(left), -1, side) @ left.conj()
        flat = images.reshape(len(left), count, -1).view(float)
        return flat @ flat.swapaxes(1, 2)

    @property
    def _flat(self) -> Array:
        return self.basis.reshape(len(self.basis), -1).view(float)


def _root(matrices: Array) -> Array:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return vectors * np.sqrt(values.clip(0))[:, None]


def make_cone(columns: Array, offset: Array, basis: Array) -> Cone:
    """Return one constraint on the parameters ``columns``."""
    offset, basis = (np.ascontiguousarray(part, dtype=complex) for part in (offset, basis))
    return Cone(columns[None], offset[None], basis)


def merged(cones: Iterable[Cone]) -> list[Cone]:
    """Stack the cones that share a basis, so that they are handled in one batch."""
    groups: list[list[Cone]] = []
    for cone in cones:
        group = next((g for g in groups if np.array_equal(g[0].basis, cone.basis)), None)
        if group is None:
            groups.append([cone])
        else:
            group.append(cone)
    return [
        Cone(
            np.concatenate([cone.columns for cone in group]),
            np.concatenate([cone.offset for cone in group]),
            group[0].basis,
        )
        for group in groups
    ]


def margin(cones: Iterable[Cone], parameters: Array) -> float:
    """Return the least eigenvalue of any constraint. It is negative outside the model."""
    least = (np.linalg.eigvalsh(cone.matrices(parameters)).min() for cone in cones)
    return float(min(least, default=np.inf))


def barrier_order(cones: Iterable[Cone]) -> int:
    """Return the number of eigenvalues that must stay positive."""
    return sum(cone.offset[..., 0].size for cone in cones)
