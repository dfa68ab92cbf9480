"""Trace and diamond distances between gates, with their gradients."""

from math import isqrt

import numpy as np
from scipy.optimize import minimize

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger

_ROUGH_STEPS = 3


def trace_norm(hermitian: Array) -> tuple[float, Array]:
    """Return the trace norm, and its gradient: the matrix's sign."""
    values, vectors = np.linalg.eigh(hermitian)
    return float(np.abs(values).sum()), (vectors * np.sign(values)[..., None, :]) @ dagger(vectors)


def trace_distance(difference: Array) -> tuple[float, Array]:
    """Return the Jamiolkowski trace distance for a difference of gates, and its gradient."""
    scale = 2 * isqrt(len(difference))
    norm, sign = trace_norm(basis.transfer_to_choi(difference))
    return norm / scale, basis.choi_to_transfer(sign) / scale


def diamond_distance(difference: Array) -> tuple[float, Array]:
    """Return half the diamond norm of a difference of gates, and its gradient.

    The norm is the largest trace norm of (A ⊗ 1) J (A ⊗ 1)† over d × d matrices with Tr A†A = 1,
    where J is the Choi matrix. That is concave in the state A†A, so an ascent from the maximally
    entangled input finds it. J is scaled to unit size, which makes the error relative.

    For a stack of an instrument's branches, the result is part of the output.
    """
    d = isqrt(difference.shape[-1])
    size = np.linalg.norm(difference)
    if size < 1e-14:
        return 0.0, np.zeros_like(difference)
    choi = basis.transfer_to_choi(difference / size).reshape(-1, d * d, d * d)

    def output(vector: Array) -> tuple[Array, Array, float, Array]:
        root = vector.view(complex).reshape(d, d)
        half = (root @ choi.reshape(len(choi), d, -1)).reshape(choi.shape)
        norm, sign = trace_norm((root @ dagger(half).reshape(len(choi), d, -1)).reshape(choi.shape))
        return root, half, norm, sign

    def loss(vector: Array) -> tuple[float, Array]:
        _, half, norm, sign = output(vector)
        weight = vector @ vector
        slope = 2 * np.einsum("kiaja->ij", (sign @ half).reshape(-1, d, d, d, d))
        return -norm / weight, (2 * norm / weight * vector - slope.ravel().view(float)) / weight

    start = np.eye(d, dtype=complex).ravel().view(float) / np.sqrt(d)
    options = {"ftol": 1e-13, "gtol": 1e-9, "maxiter": 1000, "maxcor": 30}
    best = minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x
    root, _, norm, sign = output(best / np.linalg.norm(best))
    lift = np.kron(root, np.eye(d))
    slope = basis.choi_to_transfer(dagger(lift) @ sign @ lift).reshape(difference.shape)
    return float(norm * size / 2), slope / 2


def rough_distances(differences: Array, physical: bool) -> tuple[Array, Array]:
    """Return the trace distances of many differences of gates, and nearly their diamond distances.

    The second come from a few steps of a power iteration. With ``physical``, each is the distance
    of a channel from a unitary. The output then has one negative eigenvalue, which is the distance,
    so a little noise that breaks positivity does not count.
    """
    count, d = len(differences), isqrt(differences.shape[-1])
    choi = basis.transfer_to_choi(differences)
    roots, found = np.tile(np.eye(d, dtype=complex), (count, 1, 1)), []
    for left in reversed(range(_ROUGH_STEPS)):
        roots /= np.linalg.norm(roots, axis=(1, 2), keepdims=True) + 1e-300
        half = (roots @ choi.reshape(count, d, -1)).reshape(choi.shape)
        output = (roots @ dagger(half).reshape(count, d, -1)).reshape(choi.shape)
        values, vectors = np.linalg.eigh(output) if left else (np.linalg.eigvalsh(output), None)
        weights = -np.eye(d * d)[0] if physical else np.sign(values) / 2
        found.append((weights * values).sum(axis=1))
        if vectors is not None:
            sign = (vectors * weights[..., None, :]) @ dagger(vectors)
            roots = np.einsum("kiaja->kij", (sign @ half).reshape(count, d, d, d, d))
    return found[0], np.max(found, axis=0)
