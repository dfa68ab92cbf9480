"""Observed counts, by circuit and outcome."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from math import inf
from numbers import Real
from typing import Any, Self

import numpy as np

from qiskit_gst.core.basis import Array, frozen
from qiskit_gst.core.checks import listing
from qiskit_gst.core.sequences import GateSequence, as_sequence, sequence_key
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.exceptions import GSTError, public, warn

_WIDEST_COMPLETED = 4


@public
class Dataset(Mapping[Any, dict[str, float]], Serializable):
    """A read-only mapping from a sequence of gate names to its counts.

    An outcome that is left out counts as zero. Counts of a circuit that appears twice are added,
    and circuits with no counts are skipped with a warning. ``a + b`` joins two runs.

    Args:
        counts: A mapping from sequence to ``{outcome: count}``, or an iterable of such pairs.
            Outcomes are strings, with qubit 0 rightmost. Counts may be fractional.
        outcomes: Outcomes to list even if they never occurred. Bit strings need not be given.
        qubit_labels: What gate names such as ``Gxpi2:Q0`` call qubit 0, qubit 1 and so on.
    """

    def __init__(
        self,
        counts: Mapping[Any, Mapping[str, float]] | Iterable[tuple[Any, Mapping[str, float]]],
        *,
        outcomes: Iterable[str] = (),
        qubit_labels: Iterable[str] | None = None,
    ) -> None:
        sequences, rows = _checked_rows(counts)
        self._outcomes = _all_outcomes({*outcomes}.union(*rows))
        self._qubit_labels = None if qubit_labels is None else tuple(map(str, qubit_labels))
        self._index: dict[int, int] = {}
        self._origins: dict[str, str] = {}
        kept: list[GateSequence] = []
        table = [[row.get(outcome, 0) for outcome in self._outcomes] for row in rows]
        places, used = [], []
        for sequence, row in zip(sequences, table, strict=True):
            if not any(row):
                continue
            place = self._index.setdefault(sequence_key(sequence), len(kept))
            if place == len(kept):
                kept.append(sequence)
            elif _split_order(sequence) < _split_order(kept[place]):
                kept[place] = sequence
            places.append(place)
            used.append(row)
        if not kept:
            raise GSTError("The dataset holds no counts.")
        if len(used) < len(table):
            warn(f"Skipped {len(table) - len(used)} of {len(table)} circuits with no counts.")
        self._sequences = tuple(kept)
        self._counts = np.zeros((len(kept), len(self._outcomes)))
        np.add.at(self._counts, places, np.array(used, dtype=float))

    @classmethod
    def from_experiment_data(
        cls, data: Any, *, physical_qubits: Sequence[int] | None = None
    ) -> Self:
        """Collect the counts of a ``GateSetTomography`` run, once its jobs have ended.

        Args:
            data: Its ``ExperimentData``, or that of a composite or whole-device experiment.
            physical_qubits: Which experiment to take, if the data hold several.
        """
        from qiskit_gst.io.counts.job_records import experiment_rows  # Loads the transpiler.

        return cls(experiment_rows(data, physical_qubits))

    @property
    def sequences(self) -> tuple[GateSequence, ...]:
        """The distinct circuits."""
        return self._sequences

    @property
    def outcomes(self) -> tuple[str, ...]:
        """Every outcome, sorted."""
        return self._outcomes

    @property
    def counts(self) -> Array:
        """The counts, with a row for each of ``sequences`` and a column for each outcome."""
        return frozen(self._counts.view())

    @property
    def qubit_labels(self) -> tuple[str, ...] | None:
        """What the gate names call qubit 0, qubit 1 and so on, if the source said."""
        return self._qubit_labels

    @cached_property
    def gate_names(self) -> tuple[str, ...]:
        """Every name that the circuits use, sorted."""
        words = {w for s in self._sequences for w in (s.prep_fiducial, s.germ, s.meas_fiducial)}
        return tuple(sorted(set().union(*words)))

    def __getitem__(self, sequence: Iterable[str]) -> dict[str, float]:
        place = self._index.get(sequence_key(as_sequence(sequence)))
        if place is None:
            raise KeyError(sequence)
        return dict(zip(self._outcomes, _plain(self._counts[place]), strict=True))

    def __iter__(self) -> Iterator[GateSequence]:
        return iter(self._sequences)

    def __len__(self) -> int:
        return len(self._sequences)

    def __add__(self, other: "Dataset") -> "Dataset":
        if not isinstance(other, Dataset):
            return NotImplemented
        if {len(outcome) for outcome in self.outcomes} != {len(o) for o in other.outcomes}:
            raise GSTError(
                f"Cannot add datasets with different outcomes: {listing(self.outcomes)} "
                f"and {listing(other.outcomes)}."
            )
        labels = {self.qubit_labels, other.qubit_labels} - {None}
        if len(labels) > 1:
            raise GSTError(f"Cannot add datasets of different qubits: {listing(labels)}.")
        return Dataset([*self.items(), *other.items()], qubit_labels=next(iter(labels), None))

    def __repr__(self) -> str:
        return (
            f"<Dataset: {len(self)} circuits of up to {max(map(len, self))} gates, "
            f"{self._counts.sum():.0f} shots, outcomes {listing(self._outcomes)}>"
        )

    def _encode(self) -> dict[str, Any]:
        return {
            "outcomes": list(self._outcomes),
            "qubit_labels": self._qubit_labels and list(self._qubit_labels),
            "sequences": [sequence.__json_encode__() for sequence in self._sequences],
            "counts": [_plain(row) for row in self._counts],
        }

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        sequences = map(GateSequence.__json_decode__, value["sequences"])
        rows = (dict(zip(value["outcomes"], row, strict=True)) for row in value["counts"])
        return cls(zip(sequences, rows, strict=True), qubit_labels=value["qubit_labels"])


def note_origins(dataset: Dataset, origins: Mapping[str, str]) -> None:
    """Remember the file and line where each gate name and outcome first occurred."""
    dataset._origins = dict(origins)


def origin(dataset: Dataset, names: Iterable[str]) -> str:
    """Return ``"FILE, line N: "`` to start a message about gates or outcomes, or else nothing."""
    return next((f"{dataset._origins[name]}: " for name in names if name in dataset._origins), "")


def _checked_rows(counts: Any) -> tuple[list[GateSequence], list[Mapping[str, float]]]:
    form = "A Dataset takes a mapping from sequence to {outcome: count}"
    if isinstance(counts, str) or not isinstance(counts, Iterable):
        raise GSTError(f"{form}, not {type(counts).__name__}. To read a file, use read_dataset.")
    sequences, rows = [], []
    for item in counts.items() if isinstance(counts, Mapping) else counts:
        if not (isinstance(item, tuple | list) and len(item) == 2 and isinstance(item[1], Mapping)):
            raise GSTError(f"{form}, but it was given {item!r:.80}.")
        sequence = as_sequence(item[0])
        for outcome, count in item[1].items():
            if not (isinstance(count, int | float | Real) and 0 <= float(count) < inf):
                raise GSTError(
                    f"Circuit {sequence!s:.80} has the count {count!r} for outcome {outcome!r}. "
                    "Counts must be finite and not negative."
                )
        sequences.append(sequence)
        rows.append(item[1])
    return sequences, rows


def _all_outcomes(seen: set[str]) -> tuple[str, ...]:
    for outcome in seen:
        if not isinstance(outcome, str) or not outcome:
            raise GSTError(f"An outcome is a string such as '0' or '01', not {outcome!r}.")
    widths = {len(outcome) for outcome in seen}
    if len(widths) == 1 and set("".join(seen)) <= {"0", "1"} and max(widths) <= _WIDEST_COMPLETED:
        seen = {f"{value:0{width}b}" for width in widths for value in range(2**width)}
    return tuple(sorted(seen))


def _split_order(sequence: GateSequence) -> tuple[Any, ...]:
    """Rank the ways to write one circuit, so that the order of rows does not pick among them."""
    stored = len(sequence) - sequence.depth + len(sequence.germ)
    return stored, sequence.depth, len(sequence.prep_fiducial)


def _plain(row: Array) -> list[float]:
    return [int(count) if count.is_integer() else count for count in row.tolist()]
