"""Figures of merit of the preparations and measurements, as linear or bilinear functions."""

import numpy as np

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet


def spam_error(gate_set: GateSet, target: GateSet) -> float:
    """Return one minus the probability of the ideal outcome of the empty sequence.

    If the target has no certain outcome, this is the total variation distance from its prediction.
    """
    ideal, actual = target.probabilities(()), gate_set.probabilities(())
    return empty_error(np.array([actual[k] for k in ideal]), np.array(list(ideal.values())))


def empty_error(actual: Array, ideal: Array) -> float:
    """Return ``spam_error`` from the probabilities of the empty sequence."""
    if ideal.max() > 1 - 1e-9:
        return float(1 - actual[ideal.argmax()])
    return float(np.abs(actual - ideal).sum() / 2)


def state_fidelity(state: Array, ideal: Array) -> float:
    """Return (Tr sqrt(sqrt(σ) ρ sqrt(σ)))², or for a pure σ Tr(ρσ), even if ρ is not positive."""
    values, vectors = np.linalg.eigh(basis.to_operator(ideal))
    root = vectors[:, values > 1e-9] * np.sqrt(values[values > 1e-9])
    overlap = np.linalg.eigvalsh(basis.dagger(root) @ basis.to_operator(state) @ root)
    return float(overlap[0] if len(overlap) == 1 else np.sqrt(overlap.clip(0)).sum() ** 2)


def readout_matrix(effects: Array, ideal: Array) -> Array:
    """Return P(outcome | ideal outcome), where the input is each ideal effect made a state."""
    traces = ideal[:, :1] * ideal.shape[1] ** 0.25
    return effects @ (ideal / np.maximum(traces, 1e-300)).T
