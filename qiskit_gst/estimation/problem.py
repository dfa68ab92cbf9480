"""Counts matched to a target, in a canonical order and divided into stages."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import listing
from qiskit_gst.core.dataset import Dataset, origin
from qiskit_gst.core.lazy import remembered
from qiskit_gst.core.sequences import GateSequence, sequence_key
from qiskit_gst.estimation.objectives import circuit_deviances
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout

# More gates than this around the germ are taken for depth, not for fiducials.
_LONGEST_FIDUCIALS = 12


@dataclass(frozen=True, eq=False)
class Problem:
    """What a fit works on. Circuits are sorted by depth, whatever order they came in.

    Attributes:
        sequences: The circuits.
        table: Their compiled form.
        counts: The counts, with the rows and columns of ``table``'s probabilities.
        depths: For each circuit, the least power of two that its germ's repeats fit into.
    """

    sequences: tuple[GateSequence, ...]
    table: CircuitTable
    counts: Array
    depths: Array

    @classmethod
    def build(cls, dataset: Dataset, layout: Layout) -> "Problem":
        """Check that the dataset belongs to the layout's target, and compile it."""
        given = dataset.sequences
        splits = tuple((sequence_key(s), len(s.prep_fiducial), len(s.germ), s.power) for s in given)
        order, sequences, table, depths = _compiled(layout, _Circuits(splits, given))
        labels, numbers = table.outcome_labels
        # The last column stands for padding, and for the outcomes that the dataset lacks.
        observed = np.pad(dataset.counts[order], ((0, 0), (0, 1)))
        known = {outcome: k for k, outcome in enumerate(dataset.outcomes)}
        columns = np.array([*(known.get(label, -1) for label in labels), -1])[numbers]
        counts = np.take_along_axis(observed, columns, axis=1)
        np.put_along_axis(observed, columns, 0, axis=1)
        if observed.any():
            row, column = np.argwhere(observed)[0]
            outcome, own = dataset.outcomes[column], [labels[k] for k in numbers[row] if k >= 0]
            raise _stray_outcome(origin(dataset, [outcome]), outcome, sequences[row], own)
        return cls(sequences, table, counts, depths)

    @property
    def layout(self) -> Layout:
        """The order of the gate set's elements."""
        return self.table.layout

    @cached_property
    def shots(self) -> Array:
        """The total count of each circuit."""
        return self.counts.sum(axis=1)

    @property
    def holds_probabilities(self) -> bool:
        """Whether the counts are exact probabilities, and so have no shot noise."""
        return bool(self.shots.max() < 1.5 and (self.counts % 1).any())

    @cached_property
    def independent_outcomes(self) -> int:
        """The paper's N_o."""
        return int(self.table.possible.sum()) - len(self.table)

    def stage_ends(self, growth: int) -> list[int]:
        """Return how many circuits each stage uses, if depth grows by at most ``growth``."""
        depths = np.unique(self.depths).tolist()
        chosen = [depths.pop()]
        for depth, shallower in zip(depths[::-1], [*depths[-2::-1], 1], strict=False):
            if chosen[-1] > growth * shallower or (depth == depths[0] and chosen[-1] > 2):
                chosen.append(depth)
        return np.searchsorted(self.depths, chosen[::-1], side="right").tolist()

    @cached_property
    def shallow(self) -> "Problem":
        """The circuits of the least depth."""
        return self.select(slice(np.searchsorted(self.depths, self.depths[0], side="right")))

    def select(self, rows: Array | slice) -> "Problem":
        """Return the problem of some circuits, in rising order."""
        chosen = (
            self.sequences[rows] if isinstance(rows, slice) else [self.sequences[k] for k in rows]
        )
        if len(chosen) == len(self.sequences):
            return self
        return Problem(tuple(chosen), self.table.subset(rows), self.counts[rows], self.depths[rows])

    def with_counts(self, counts: Array) -> "Problem":
        """Return the same circuits with other counts."""
        return replace(self, counts=counts)

    def two_delta_logl(self, elements: Array, trace_preserving: bool = True) -> float:
        """Return 2ΔlogL of a gate set."""
        predicted = self.table.probabilities(elements)
        return float(circuit_deviances(predicted, self.counts, trace_preserving).sum())


@dataclass(frozen=True)
class _Circuits:
    """Sequences as a key. Unlike their own equality, it tells apart the ways to split one."""

    splits: tuple[tuple[int, ...], ...]
    sequences: tuple[GateSequence, ...] = field(compare=False)


@remembered()
def _compiled(
    layout: Layout, circuits: _Circuits
) -> tuple[list[int], tuple[GateSequence, ...], CircuitTable, Array]:
    """Return the canonical order, and in that order the circuits, their table and their depths."""
    given, depths = circuits.sequences, _depths(circuits.sequences)
    keys = list(zip(depths.tolist(), map(sequence_key, given), strict=True))
    order = sorted(range(len(given)), key=keys.__getitem__)
    sequences = tuple(given[k] for k in order)
    return order, sequences, CircuitTable.compile(layout, sequences), depths[order]


def _stray_outcome(place: str, outcome: str, sequence: GateSequence, own: list[str]) -> GSTError:
    if " " not in outcome + own[0]:
        return GSTError(
            f"{place}The counts have the outcome {outcome!r}, but the target has only "
            f"{listing(own)}. Give a target of the same width."
        )
    return GSTError(
        f"{place}The circuit {sequence!s:.80} has the outcome {outcome!r}, but by the target it "
        f"has only {listing(own, 8)}. An outcome lists the final result, and then that of each "
        "gate that measures, latest first, with spaces between."
    )


def _depths(sequences: tuple[GateSequence, ...]) -> Array:
    lengths = np.array([len(s) for s in sequences])
    powers = np.array([s.power for s in sequences])
    bases = np.array([s.depth for s in sequences])
    # A circuit with nothing around its one germ was written out: its fiducials are inside it.
    marked = (powers > 1) | (bases < lengths)
    around = (lengths - bases)[marked]
    fiducials = min(int(around.max(initial=6)), _LONGEST_FIDUCIALS)
    least = np.maximum(lengths - fiducials, 1)
    depths = 2 ** np.ceil(np.log2(np.maximum(np.where(marked, bases, 0), least))).astype(np.int64)
    # A germ that stops well short of its depth has only swallowed gates of its fiducials.
    swallowed = (powers > 1) & (bases + bases // powers <= depths) & (2 * least <= depths)
    return np.where(swallowed, depths // 2, depths)
