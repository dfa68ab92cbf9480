"""Counts drawn from a gate set's own predictions."""

from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Seed, instance, random_generator, whole_number
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import as_sequence, sequence_key
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout

# A TP estimate predicts small negative probabilities. Larger ones mean a mistake.
_UNPHYSICAL = 0.05


@public
def simulate(gate_set: GateSet, design: Any, shots: int, *, seed: Seed = None) -> Dataset:
    """Sample counts for each circuit of a design.

    Args:
        gate_set: The truth. Slightly negative predictions count as zero.
        design: A ``Design``, a ``Dataset`` whose circuits are to be reused, or a list of sequences.
        shots: Shots for each distinct circuit.
        seed: Fixes the shot noise.
    """
    instance(gate_set, GateSet, "gate_set")
    shots, rng = whole_number(shots, "shots"), random_generator(seed)
    try:
        given = [as_sequence(names) for names in getattr(design, "sequences", design)]
    except TypeError as error:
        raise GSTError(
            f"design must be a Design or a list of sequences, not {design!r}."
        ) from error
    if not given:
        raise GSTError("There are no sequences to simulate.")
    sequences = list({sequence_key(sequence): sequence for sequence in given}.values())
    layout = Layout(gate_set)
    table = CircuitTable.compile(layout, sequences)
    predicted = table.probabilities(layout.ideal)
    excess = np.maximum(-predicted.min(axis=1), np.abs(predicted.sum(axis=1) - 1))
    if not excess.max() <= _UNPHYSICAL:
        worst = int(np.argmax(excess))
        raise GSTError(
            f"The gate set is not physical: it gives the circuit {sequences[worst]!s:.80} the "
            f"probabilities {predicted[worst, table.possible[worst]].round(4).tolist()}."
        )
    labels, numbers = table.outcome_labels
    counts = draw_counts(predicted, np.full(len(table), shots), rng)
    rows = (
        dict(zip(map(labels.__getitem__, own[kept].tolist()), row[kept].tolist(), strict=True))
        for own, row, kept in zip(numbers, counts, table.possible, strict=True)
    )
    return Dataset(zip(sequences, rows, strict=True))


def normalized(probabilities: Array) -> Array:
    """Set negative predictions to zero, and rescale each circuit's others to sum to one."""
    clipped = np.maximum(probabilities, 0)
    return clipped / np.maximum(clipped.sum(axis=-1, keepdims=True), np.finfo(float).tiny)


def draw_counts(probabilities: Array, shots: Array, rng: np.random.Generator) -> Array:
    """Return one multinomial sample for each row of ``probabilities``."""
    return rng.multinomial(np.rint(shots).astype(np.int64), normalized(probabilities))
