"""Counts drawn from a gate set's own predictions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Seed, instance, random_generator, whole_number
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence, as_sequence, sequence_key
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.changing import simulate_in_time
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout

# A TP estimate predicts small negative probabilities. Larger ones mean a mistake.
_UNPHYSICAL = 0.05


@public
def simulate(
    gate_set: GateSet | Callable[[float], GateSet],
    design: Any,
    shots: int,
    *,
    seed: Seed = None,
    passes: int | None = None,
    duration: float | None = None,
    shuffle: bool = False,
) -> Dataset:
    """Sample counts for each circuit of a design.

    Args:
        gate_set: The truth, or a function from the time in seconds to the truth at that time.
            Slightly negative predictions count as zero.
        design: A ``Design``, a ``Dataset`` whose circuits are to be reused, or a list of sequences.
        shots: Shots for each distinct circuit.
        seed: Fixes the shot noise.
        passes: Split each circuit's shots over this many passes through the design. Default: one.
        duration: The seconds that the run takes. Default: 1.
        shuffle: Play each pass in a random order.

    Returns:
        A ``TimedDataset`` if the truth is a function, or if any of the last three is given.
    """
    if not callable(gate_set):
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
    if callable(gate_set) or passes is not None or duration is not None or shuffle:
        return simulate_in_time(
            gate_set,
            sequences,
            shots,
            rng,
            _predicted,
            passes=passes,
            duration=duration,
            shuffle=shuffle,
        )
    layout = Layout(gate_set)
    table = CircuitTable.compile(layout, sequences)
    labels, numbers = table.outcome_labels
    counts = rng.multinomial(np.full(len(table), shots), _predicted(table, layout.ideal, sequences))
    rows = (
        dict(zip(map(labels.__getitem__, own[kept].tolist()), row[kept].tolist(), strict=True))
        for own, row, kept in zip(numbers, counts, table.possible, strict=True)
    )
    return Dataset(zip(sequences, rows, strict=True))


def _predicted(table: CircuitTable, elements: Array, sequences: Sequence[GateSequence]) -> Array:
    """Return the probabilities to draw from, or refuse a gate set that is not physical."""
    predicted = table.probabilities(elements)
    excess = np.maximum(-predicted.min(axis=1), np.abs(predicted.sum(axis=1) - 1))
    if not excess.max() <= _UNPHYSICAL:
        worst = int(np.argmax(excess))
        raise GSTError(
            f"The gate set is not physical: it gives the circuit {sequences[worst]!s:.80} the "
            f"probabilities {predicted[worst, table.possible[worst]].round(4).tolist()}."
        )
    return normalized(predicted)


def normalized(probabilities: Array) -> Array:
    """Set negative predictions to zero, and rescale each circuit's others to sum to one."""
    clipped = np.maximum(probabilities, 0)
    return clipped / np.maximum(clipped.sum(axis=-1, keepdims=True), np.finfo(float).tiny)


def draw_counts(probabilities: Array, shots: Array, rng: np.random.Generator) -> Array:
    """Return one multinomial sample for each row of ``probabilities``."""
    return rng.multinomial(np.rint(shots).astype(np.int64), normalized(probabilities))
