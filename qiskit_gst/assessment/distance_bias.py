"""How much of a gate's distance from its ideal is only the noise of the estimate."""

from math import isqrt

import numpy as np

from qiskit_gst.core import basis, distances, generators
from qiskit_gst.core.basis import Array

_DISTANCES = {
    "diamond_distance": distances.diamond_distance,
    "trace_distance": distances.trace_distance,
}
_PAIRS = 8


def distance_biases(gate: Array, ideal: Array, root: Array) -> dict[str, float]:
    """Return the upward bias of each distance, where the entries have covariance ``root @ root.T``.

    Noise in every direction adds to a distance, which a gradient cannot see. The squared distance
    grows about linearly with the noise's variance, so double that, and extrapolate back to none.
    """
    error, noise = gate - ideal, _noise(gate, ideal, root)
    biases = {}
    for name, distance in _DISTANCES.items():
        found = distance(error)[0]
        # Opposite draws cancel the linear part.
        doubled = np.mean([distance(error + draw)[0] for draw in (*noise, *-noise)])
        biases[name] = found - np.sqrt(max(2 * found**2 - doubled**2, 0))
    return biases


def _noise(gate: Array, ideal: Array, root: Array) -> Array:
    """Draw changes of the gate. The symmetric root makes them depend on the covariance alone."""
    variances, vectors = np.linalg.eigh(root @ root.T)
    sizes = np.sqrt(variances.clip(0))
    normals = np.random.default_rng(0).normal(size=(_PAIRS, gate.size))
    noise = ((normals @ vectors * sizes) @ vectors.T).reshape(_PAIRS, *gate.shape)
    if np.linalg.eigvalsh(basis.transfer_to_choi(gate))[0] < -1e-8:
        return noise
    # While a gate stays completely positive, its distances are nearly linear in all but rotations.
    d, axes = isqrt(len(gate)), len(gate) - 1
    rates = (noise @ ideal.T).reshape(_PAIRS, -1) @ generators.dual_generators(d)[:axes].T
    return np.tensordot(rates, basis.hamiltonian_generators(d), 1) @ ideal
