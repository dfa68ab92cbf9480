"""Observed counts, by circuit and outcome."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import product
from math import inf
from numbers import Real
from typing import Any, Self

import numpy as np

from qiskit_gst.core.basis import Array, sealed
from qiskit_gst.core.checks import checked_qubits, listing
from qiskit_gst.core.sequences import GateSequence, as_sequence, sequence_key
from qiskit_gst.core.serialization import Serializable
from qiskit_gst.exceptions import GSTError, public, warn

# The plain types come first, since testing an abstract one is slow.
_NUMBERS, _PAIRS = (int, float, Real), (tuple, list)
_WIDEST_COMPLETED = 4
# Circuits times distinct outcomes: 400 MB of counts.
_MOST_CELLS = 50_000_000


@public
class Dataset(Mapping[Any, dict[str, float]], Serializable):
    """A read-only mapping from a sequence of gate names to its counts.

    An outcome that is left out counts as zero. Counts of a circuit that appears twice are added,
    and circuits with no counts are skipped with a warning. ``a + b`` joins two runs.

    Args:
        counts: A mapping from sequence to ``{outcome: count}``, or an iterable of such pairs.
            Outcomes are strings, with qubit 0 rightmost. Counts may be fractional. With
            mid-circuit measurements they list the results latest first: ``"1 0"`` is a 0 and
            then a final 1.
        outcomes: Outcomes to list even if they never occurred. Bit strings need not be given.
        qubit_labels: What gate names such as ``Gxpi2:Q0`` call qubit 0, qubit 1 and so on.
        physical_qubits: The device's qubits that were run. Runs on others cannot be added.
    """

    _physical_qubits: tuple[int, ...] | None = None

    def __init__(
        self,
        counts: Mapping[Any, Mapping[str, float]] | Iterable[tuple[Any, Mapping[str, float]]],
        *,
        outcomes: Iterable[str] = (),
        qubit_labels: Iterable[str] | None = None,
        physical_qubits: Sequence[int] | None = None,
    ) -> None:
        sequences, rows = _checked_rows(counts)
        self._outcomes = _all_outcomes({*outcomes}.union(*rows))
        self._qubit_labels = None if qubit_labels is None else tuple(map(str, qubit_labels))
        note_physical_qubits(self, physical_qubits)
        self._index: dict[int, int] = {}
        self._origins: dict[str, str] = {}
        kept: list[GateSequence] = []
        columns = {outcome: k for k, outcome in enumerate(self._outcomes)}
        cells: list[int] = []
        values: list[float] = []
        skipped = 0
        for sequence, row in zip(sequences, rows, strict=True):
            if not any(row.values()):
                skipped += 1
                continue
            place = self._index.setdefault(sequence_key(sequence), len(kept))
            if place == len(kept):
                kept.append(sequence)
            elif _split_order(sequence) < _split_order(kept[place]):
                kept[place] = sequence
            cells += [place * len(columns) + columns[outcome] for outcome in row]
            values += row.values()
        if not kept:
            raise GSTError("The dataset holds no counts.")
        if (size := len(kept) * len(columns)) > _MOST_CELLS:
            raise GSTError(
                f"{len(kept):,} circuits with {len(columns):,} distinct outcomes are past the "
                f"limit of {_MOST_CELLS:,} counts. Use fewer qubits or mid-circuit measurements."
            )
        if skipped:
            warn(f"Skipped {skipped} of {len(rows)} circuits with no counts.")
        self._sequences = tuple(kept)
        totals = np.bincount(cells, np.array(values, dtype=float), size)
        self._counts = sealed(totals.reshape(len(kept), -1))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _counts=sealed(state["_counts"]))

    @classmethod
    def from_experiment_data(
        cls,
        data: Any,
        *,
        physical_qubits: Sequence[int] | None = None,
        component: int | Sequence[int] | None = None,
    ) -> "Dataset":
        """Collect the counts of a ``GateSetTomography`` run, once its jobs have ended.

        The result is a ``TimedDataset`` if the jobs said when they ran.

        Args:
            data: Its ``ExperimentData``, or that of a composite or whole-device experiment.
            physical_qubits: Which experiment to take, if the data hold several.
            component: Which to take, if several share their qubits: its index in the composite,
                or a list of indices into nested ones.
        """
        from qiskit_gst.io.counts.job_records import experiment_dataset  # Loads the transpiler.

        return experiment_dataset(data, physical_qubits, component)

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
        return self._counts.view()

    @property
    def physical_qubits(self) -> tuple[int, ...] | None:
        """The device's qubits that were run, if the source said."""
        return self._physical_qubits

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
        row, results = self._counts[place], self._results
        if results is None:
            return dict(zip(self._outcomes, _plain(row), strict=True))
        own = np.flatnonzero(np.isin(results, results[row > 0]))
        return dict(zip([self._outcomes[k] for k in own], _plain(row[own]), strict=True))

    @cached_property
    def _results(self) -> Array | None:
        """A number for each outcome's form, such as that of "1 0". None if all have one form."""
        forms = [_form(outcome) for outcome in self._outcomes]
        if max(map(len, forms)) == 1 or len(set(forms)) == 1:
            return None
        numbers = {form: k for k, form in enumerate(set(forms))}
        return np.array([numbers[form] for form in forms])

    def __iter__(self) -> Iterator[GateSequence]:
        return iter(self._sequences)

    def __len__(self) -> int:
        return len(self._sequences)

    def __add__(self, other: "Dataset") -> "Dataset":
        if not isinstance(other, Dataset):
            return NotImplemented
        return Dataset([*self.items(), *other.items()], **joint_qubits(self, other))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Dataset):
            return super().__eq__(other)
        return self._value() == other._value()

    def _value(self) -> tuple[Any, ...]:
        """Return the counts, and which qubit is which if that is not the order of their labels."""
        rows = {
            sequence_key(sequence): {k: n for k, n in zip(self._outcomes, row, strict=True) if n}
            for sequence, row in zip(self._sequences, self._counts.tolist(), strict=True)
        }
        labels = list(self._qubit_labels or ())
        ordered = labels == sorted(labels, key=lambda label: (len(label), label))
        return rows, [k for k in self._outcomes if " " not in k], None if ordered else labels

    def __repr__(self) -> str:
        return (
            f"<Dataset: {len(self)} circuits of up to {max(map(len, self))} gates, "
            f"{self._counts.sum():.0f} shots, outcomes {listing(self._outcomes)}>"
        )

    def _encode(self) -> dict[str, Any]:
        whole = self._counts.max() < 2**53 and not (self._counts % 1).any()
        return {
            "outcomes": list(self._outcomes),
            "qubit_labels": self._qubit_labels and list(self._qubit_labels),
            "physical_qubits": self._physical_qubits and list(self._physical_qubits),
            "sequences": [sequence.__json_encode__() for sequence in self._sequences],
            "counts": self._counts.astype(np.int64).tolist()
            if whole
            else [_plain(row) for row in self._counts],
        }

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        sequences = map(GateSequence.__json_decode__, value["sequences"])
        rows = (dict(zip(value["outcomes"], row, strict=True)) for row in value["counts"])
        return cls(
            zip(sequences, rows, strict=True),
            qubit_labels=value["qubit_labels"],
            physical_qubits=value.get("physical_qubits"),
        )


def joint_qubits(first: Dataset, second: Dataset) -> dict[str, Any]:
    """Return the ``qubit_labels`` and ``physical_qubits`` of a sum, or refuse to add the two."""
    if {_form(o)[0] for o in first.outcomes} != {_form(o)[0] for o in second.outcomes}:
        raise GSTError(
            f"Cannot add datasets with different outcomes: {listing(first.outcomes)} "
            f"and {listing(second.outcomes)}."
        )
    joint = {}
    for name in ("qubit_labels", "physical_qubits"):
        known = sorted({getattr(first, name), getattr(second, name)} - {None})
        if len(known) > 1:
            raise GSTError(
                f"Cannot add datasets of different qubits: {listing(known)}. To pool them all the "
                "same, use Dataset([*a.items(), *b.items()])."
            )
        joint[name] = known[0] if known else None
    return joint


def note_physical_qubits(dataset: Dataset, qubits: Sequence[int] | None) -> None:
    """Remember the device's qubits that a new dataset was run on."""
    dataset._physical_qubits = None if qubits is None else checked_qubits(qubits)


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
        if not (isinstance(item, _PAIRS) and len(item) == 2 and isinstance(item[1], Mapping)):
            raise GSTError(f"{form}, but it was given {item!r:.80}.")
        sequence = as_sequence(item[0])
        for outcome, count in item[1].items():
            if not (isinstance(count, _NUMBERS) and 0 <= float(count) < inf):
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
    forms = {_form(outcome) for outcome in seen}
    if len({form[0] for form in forms}) == 1 and set("".join(seen)) <= {"0", "1", " "}:
        for form in forms:
            if sum(form) <= _WIDEST_COMPLETED:
                results = (map("".join, product("01", repeat=width)) for width in form)
                seen = seen | set(map(" ".join, product(*results)))
    return tuple(sorted(seen))


def _form(outcome: str) -> tuple[int, ...]:
    """Return the width of each result in an outcome, the final one first."""
    return tuple(map(len, outcome.split(" ")))


def _split_order(sequence: GateSequence) -> tuple[Any, ...]:
    """Rank the ways to write one circuit, so that the order of rows does not pick among them."""
    stored = len(sequence) - sequence.depth + len(sequence.germ)
    return stored, sequence.depth, len(sequence.prep_fiducial)


def _plain(row: Array) -> list[float]:
    return [int(count) if count.is_integer() else count for count in row.tolist()]
