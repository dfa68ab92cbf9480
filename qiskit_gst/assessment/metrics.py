"""Figures of merit of one gate against its ideal, each with its gradient."""

from math import isqrt

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.transform import Rotation

from qiskit_gst.core import distances, generators
from qiskit_gst.core.basis import Array

GAUGE_FREE = ("eigenvalue_infidelity",)
GAUGE_FREE_TO_FIRST_ORDER = (
    "process_infidelity",
    "average_gate_infidelity",
    "stochastic_infidelity",
    "unitarity",
    "rotation_angle",
)


def process_infidelity(gate: Array, ideal: Array) -> tuple[float, Array]:
    """Return 1 - Tr(idealᵀ G) / d²."""
    return float(np.vdot(ideal, ideal - gate)) / len(gate), -ideal / len(gate)


def average_gate_infidelity(gate: Array, ideal: Array) -> tuple[float, Array]:
    """Return the infidelity averaged over pure states: d/(d + 1) of the above if trace is kept."""
    d = isqrt(len(gate))
    value, slope = process_infidelity(gate, ideal)
    slope = d * slope
    slope[0, 0] -= 1
    return (d * value + 1 - gate[0, 0]) / (d + 1), slope / (d + 1)


def unitarity(gate: Array, ideal: Array) -> tuple[float, Array]:
    """Return the mean square of the singular values of the unital block."""
    block = np.pad(gate[1:, 1:], (1, 0))
    return float(np.vdot(block, block)) / (len(gate) - 1), 2 * block / (len(gate) - 1)


def matched_spectrum(gate: Array, reference: Array) -> tuple[Array, Array]:
    """Return the eigenvalues nearest to ``reference``'s, in its order, and their derivatives."""
    values, vectors = np.linalg.eig(gate)
    order = linear_sum_assignment(np.abs(reference[:, None] - values) ** 2)[1]
    duals = np.linalg.pinv(vectors)
    return values[order].astype(complex), duals[order, :, None] * vectors.T[order, None, :]


def eigenvalue_infidelity(gate: Array, ideal: Array) -> tuple[float, Array]:
    """Return the process infidelity that the gate would have with the ideal's eigenvectors."""
    reference = np.linalg.eigvals(ideal)
    values, slopes = matched_spectrum(gate, reference)
    weights = -reference.conj() / len(gate)
    return float((weights @ (values - reference)).real), np.tensordot(weights, slopes, 1).real


def error_rates(gate: Array, ideal: Array) -> Array:
    """Return the rates of ``generator_labels``. They are NaN if the error has no real logarithm."""
    duals, logarithm = (
        generators.dual_generators(isqrt(len(gate))),
        generators.error_generator(gate, ideal),
    )
    return np.full(len(duals), np.nan) if logarithm is None else duals @ logarithm.ravel()


def error_rate_slopes(gate: Array, ideal: Array) -> Array:
    """Return the derivative of each of ``error_rates``, of shape (rates, d², d²)."""
    duals, logarithm = (
        generators.dual_generators(isqrt(len(gate))),
        generators.error_generator(gate, ideal),
    )
    if logarithm is None:
        return np.full((len(duals), *gate.shape), np.nan)
    slopes = np.linalg.solve(generators.exponential_derivative(logarithm).T, duals.T).T
    return slopes.reshape(-1, *gate.shape) @ ideal


def _coherence(gate: Array, ideal: Array) -> dict[str, tuple[float, Array]]:
    """Split the infidelity, to leading order, into Σ h² and Σ s."""
    axes = len(gate) - 1
    rates, slopes = error_rates(gate, ideal), error_rate_slopes(gate, ideal)
    coherent, d_coherent = (
        rates[:axes] @ rates[:axes],
        2 * np.tensordot(rates[:axes], slopes[:axes], 1),
    )
    stochastic, d_stochastic = rates[axes : 2 * axes].sum(), slopes[axes : 2 * axes].sum(axis=0)
    total = coherent + np.maximum(stochastic, 0) + 1e-24
    return {
        "coherent_infidelity": (coherent, d_coherent),
        "stochastic_infidelity": (stochastic, d_stochastic),
        "coherent_share": (
            coherent / total,
            ((total - coherent) * d_coherent - coherent * d_stochastic) / total**2,
        ),
    }


def _rotation_vector(gate: Array) -> Array:
    """Return the rotation in the polar decomposition of each qubit gate's unital block."""
    left, _, right = np.linalg.svd(gate[..., 1:, 1:])
    left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return Rotation.from_matrix(left @ right).as_rotvec()


def oriented(axis: Array) -> Array:
    """Choose between the two axes of a half turn: the first clear component is positive."""
    return axis * np.sign(axis[np.argmax(np.abs(axis) > 1e-6)])


def rotation(gate: Array, ideal: Array) -> Array:
    """Return a qubit gate's angle and axis. The axis points the ideal's way, so π is no fold.

    A stack of gates gives a row for each.
    """
    wanted, *vectors = _rotation_vector(np.concatenate([[ideal], gate.reshape(-1, 4, 4)]))
    if (size := np.linalg.norm(wanted)) > np.pi - 1e-7:
        wanted = oriented(wanted)
    angles = np.linalg.norm(vectors, axis=1, keepdims=True)
    found = np.hstack([angles, vectors / np.maximum(angles, 1e-13)]) * (angles >= 1e-13)
    backwards = (size > 1e-7) & (found[:, 1:] @ wanted < 0)
    found[backwards] *= -1
    found[backwards & (angles[:, 0] + size > np.pi), 0] += 2 * np.pi
    return found.reshape(*gate.shape[:-2], 4)


def _rotation(gate: Array, ideal: Array) -> dict[str, tuple[float, Array]]:
    steps = 1e-8 * np.eye(16).reshape(16, 4, 4)
    found = rotation(np.concatenate([[gate], gate + steps, gate - steps]), ideal)
    slopes = (found[1:17] - found[17:]).T / 2e-8
    names = ("rotation_angle", "axis_x", "axis_y", "axis_z")
    return dict(zip(names, zip(found[0], slopes.reshape(4, 4, 4), strict=True), strict=True))


def gate_metrics(gate: Array, ideal: Array) -> dict[str, tuple[float, Array]]:
    """Return every metric of a gate, with its derivative by the gate's entries."""
    return {
        "process_infidelity": process_infidelity(gate, ideal),
        "average_gate_infidelity": average_gate_infidelity(gate, ideal),
        "diamond_distance": distances.diamond_distance(gate - ideal),
        "trace_distance": distances.trace_distance(gate - ideal),
        "eigenvalue_infidelity": eigenvalue_infidelity(gate, ideal),
        "unitarity": unitarity(gate, ideal),
        **_coherence(gate, ideal),
        **(_rotation(gate, ideal) if len(gate) == 4 else {}),
    }
