"""Counts with the times at which they were taken."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from math import isinf, isnan, nan
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from qiskit_gst.core.basis import Array, frozen
from qiskit_gst.core.dataset import Dataset, _checked_rows, _plain, note_physical_qubits
from qiskit_gst.core.sequences import GateSequence, sequence_key
from qiskit_gst.exceptions import GSTError, public, warn

_STILL = "The counts are kept, and the plain fit uses them all."


@public
class TimedDataset(Dataset):
    """Counts that keep their times. As a ``Dataset`` it holds each circuit's sum over time.

    ``a + b`` joins two runs that were timed by one clock.

    Args:
        records: Triples of a sequence, a time in seconds and ``{outcome: count}``. A circuit may
            occur any number of times, in any order. Times may instead all be dates, as
            ``datetime`` or ISO 8601 text. A record whose time is ``None`` counts only in the sum.
        outcomes: As for ``Dataset``.
        qubit_labels: As for ``Dataset``.
        physical_qubits: As for ``Dataset``.
        assumption: What was assumed about the times or the order of shots, as a sentence. It is
            shown with the analysis of drift.
    """

    def __init__(
        self,
        records: Iterable[tuple[Any, Any, Mapping[str, float]]],
        *,
        outcomes: Iterable[str] = (),
        qubit_labels: Iterable[str] | None = None,
        physical_qubits: Sequence[int] | None = None,
        assumption: str = "",
    ) -> None:
        triples = _checked_triples(records)
        sequences, rows = _checked_rows([(sequence, row) for sequence, _, row in triples])
        times = _seconds([time for _, time, _ in triples])
        names = list({*outcomes}.union(*rows))
        counts = [[row.get(name, 0) for name in names] for row in rows]
        self._fill(sequences, np.arange(len(rows)), times, counts, names, qubit_labels, assumption)
        note_physical_qubits(self, physical_qubits)
        if not np.isnan(times).all() or all(_is_missing(time) for _, time, _ in triples):
            warn_of_times(self)

    @property
    def times(self) -> Array:
        """The time of each of ``records``, in seconds, or NaN where it is missing."""
        return frozen(self._times.view())

    @property
    def assumption(self) -> str:
        """What was assumed about the times or the order of shots, if anything."""
        return self._assumption

    @property
    def records(self) -> tuple[tuple[GateSequence, float, dict[str, float]], ...]:
        """The (sequence, time, counts) triples, in the order given."""
        return tuple(self._triples())

    def _triples(self) -> Iterator[tuple[GateSequence, float, dict[str, float]]]:
        own = list(self.values())
        for circuit, time, row in zip(self._circuits, self._times, self._timed, strict=True):
            pairs = zip(self.outcomes, _plain(row), strict=True)
            counts = {outcome: count for outcome, count in pairs if outcome in own[circuit]}
            yield self.sequences[circuit], float(time), counts

    def _fill(
        self,
        sequences: Sequence[GateSequence],
        circuits: ArrayLike,
        times: ArrayLike,
        counts: ArrayLike,
        outcomes: Sequence[str],
        qubit_labels: Iterable[str] | None,
        assumption: str,
    ) -> None:
        circuits, times = np.asarray(circuits, dtype=np.intp), np.asarray(times, dtype=float)
        counts = np.asarray(counts, dtype=float).reshape(len(times), len(outcomes))
        if circuits.shape != times.shape or (circuits < 0).any() or np.isinf(times).any():
            raise GSTError("Each record of a TimedDataset needs one circuit and one finite time.")
        if not (np.isfinite(counts) & (counts >= 0)).all():
            raise GSTError("Counts must be finite and not negative.")
        # One circuit may be listed often, and split in several ways: Dataset picks among those.
        splits: dict[tuple[Any, ...], int] = {}
        places = [
            splits.setdefault((s.prep_fiducial, s.germ, s.power, s.meas_fiducial), place)
            for place, s in enumerate(sequences)
        ]
        circuits = np.array(places, dtype=np.intp)[circuits]
        sums = np.zeros((len(sequences), len(outcomes)))
        np.add.at(sums, circuits, counts)
        rows = [
            (sequences[place], dict(zip(outcomes, sums[place].tolist(), strict=True)))
            for place in splits.values()
        ]
        super().__init__(rows, qubit_labels=qubit_labels)
        index = {sequence_key(sequence): place for place, sequence in enumerate(self.sequences)}
        kept = counts.any(axis=1)
        moved = np.array([index.get(sequence_key(s), -1) for s in sequences], dtype=np.intp)
        self._circuits, self._times = moved[circuits[kept]], times[kept]
        self._timed = np.zeros((len(self._times), len(self.outcomes)))
        self._timed[:, [self.outcomes.index(outcome) for outcome in outcomes]] = counts[kept]
        self._assumption = str(assumption)

    def __add__(self, other: Dataset) -> Dataset:
        if not isinstance(other, Dataset):
            return NotImplemented
        summed = Dataset.__add__(self, other)
        if not isinstance(other, TimedDataset):
            warn("Only one of the two datasets has times, so their sum has none.")
            return summed
        counts = np.zeros((len(self._times) + len(other._times), len(summed.outcomes)))
        for part, rows in zip((self, other), np.split(counts, [len(self._times)]), strict=True):
            rows[:, [summed.outcomes.index(outcome) for outcome in part.outcomes]] = part._timed
        return timed_from_arrays(
            self.sequences + other.sequences,
            np.concatenate([self._circuits, other._circuits + len(self)]),
            np.concatenate([self._times, other._times]),
            counts,
            summed.outcomes,
            qubit_labels=summed.qubit_labels,
            physical_qubits=summed.physical_qubits,
            assumption=" ".join(dict.fromkeys([self._assumption, other._assumption])).strip(),
        )

    def __radd__(self, other: Dataset) -> Dataset:
        if not isinstance(other, Dataset):
            return NotImplemented
        summed = Dataset.__add__(other, self)
        warn("Only one of the two datasets has times, so their sum has none.")
        return summed

    def __eq__(self, other: object) -> bool:
        same = super().__eq__(other)
        if same is not True or not isinstance(other, TimedDataset):
            return same
        return self._by_time() == other._by_time()

    def _by_time(self) -> Counter[tuple[int, str, str]]:
        totals: Counter[Any] = Counter()
        for sequence, time, counts in self._triples():
            totals.update({(sequence_key(sequence), repr(time), k): n for k, n in counts.items()})
        return totals

    def __repr__(self) -> str:
        known = self._times[~np.isnan(self._times)]
        span = f"over {np.ptp(known):.4g} s" if known.size else "with no times"
        return f"<Timed{super().__repr__()[1:-1]}, in {len(self._times)} records {span}>"

    def _encode(self) -> dict[str, Any]:
        return {
            "outcomes": list(self.outcomes),
            "qubit_labels": self.qubit_labels and list(self.qubit_labels),
            "physical_qubits": self.physical_qubits and list(self.physical_qubits),
            "sequences": [sequence.__json_encode__() for sequence in self.sequences],
            "circuits": self._circuits.tolist(),
            "times": [None if isnan(time) else time for time in self._times.tolist()],
            "timed_counts": [_plain(column) for column in self._timed.T],
            "assumption": self._assumption,
        }

    @classmethod
    def _decode(cls, value: dict[str, Any]) -> Self:
        dataset = cls.__new__(cls)
        dataset._fill(
            [GateSequence.__json_decode__(sequence) for sequence in value["sequences"]],
            value["circuits"],
            value["times"],
            np.transpose(value["timed_counts"]),
            value["outcomes"],
            value["qubit_labels"],
            value["assumption"],
        )
        note_physical_qubits(dataset, value["physical_qubits"])
        return dataset


def timed_from_arrays(
    sequences: Sequence[GateSequence],
    circuits: ArrayLike,
    times: ArrayLike,
    counts: ArrayLike,
    outcomes: Sequence[str],
    *,
    qubit_labels: Iterable[str] | None = None,
    physical_qubits: Sequence[int] | None = None,
    assumption: str = "",
) -> TimedDataset:
    """Build a ``TimedDataset`` with no loop over its records, and no warning about its times.

    Record ``r`` is ``sequences[circuits[r]]``, played at ``times[r]`` (NaN if unknown), and
    ``counts[r]`` has a column for each of ``outcomes``. ``sequences`` may hold repeats.
    """
    dataset = TimedDataset.__new__(TimedDataset)
    dataset._fill(sequences, circuits, times, counts, outcomes, qubit_labels, assumption)
    note_physical_qubits(dataset, physical_qubits)
    return dataset


def timed_arrays(dataset: TimedDataset) -> tuple[Array, Array, Array]:
    """Return each record's place in ``dataset.sequences``, its time, and its counts by outcome."""
    return frozen(dataset._circuits.view()), dataset.times, frozen(dataset._timed.view())


def decode_dataset(value: dict[str, Any]) -> Dataset:
    """Rebuild a saved ``Dataset`` or ``TimedDataset``, whichever it is."""
    timed = isinstance(value, dict) and "times" in value
    return (TimedDataset if timed else Dataset).__json_decode__(value)


def fault_of_times(dataset: TimedDataset) -> str:
    """Say why the times cannot show drift, or return nothing if they can."""
    known = dataset.times[~np.isnan(dataset.times)]
    if not known.size:
        return "The times are missing, so drift cannot be followed."
    if known.min() == known.max():
        return f"The times are all equal ({known[0]:.12g} s), so drift cannot be followed."
    return ""


def warn_of_times(dataset: TimedDataset) -> None:
    """Warn if the times are all equal, or if any is missing."""
    missing = int(np.isnan(dataset.times).sum())
    if fault := fault_of_times(dataset):
        warn(f"{fault} {_STILL}")
    elif missing:
        warn(
            f"The time is missing from {missing} of {len(dataset.times)} records, "
            f"which the analysis of drift leaves out. {_STILL}"
        )


def _checked_triples(records: Any) -> list[Sequence[Any]]:
    form = "A TimedDataset takes (sequence, time, {outcome: count}) triples"
    if isinstance(records, str | Mapping) or not isinstance(records, Iterable):
        raise GSTError(
            f"{form}, not {type(records).__name__}. To read a file, use "
            "read_dataset(path, times=True)."
        )
    triples = list(records)
    for item in triples:
        if not (isinstance(item, tuple | list) and len(item) == 3 and isinstance(item[2], Mapping)):
            raise GSTError(f"{form}, but it was given {item!r:.80}.")
    return triples


def _is_missing(time: Any) -> bool:
    return time is None or (isinstance(time, Real | datetime | np.datetime64) and time != time)


def _seconds(times: Sequence[Any]) -> list[float]:
    """Return times as numbers. If their spellings are mixed, warn, and count all as missing."""
    read = [("", nan) if _is_missing(time) else _read_time(time) for time in times]
    examples = {kind: time for (kind, _), time in zip(read, times, strict=True) if kind}
    if len(examples) > 1:
        shown = " and ".join(f"{time!r:.60} ({kind})" for kind, time in examples.items())
        warn(f"The times are in mixed spellings, {shown}, so drift cannot be followed. {_STILL}")
        return [nan] * len(times)
    if "unreadable" in examples:
        raise GSTError(
            f"A time is a number of seconds or a date, not {examples['unreadable']!r:.60}. "
            "For counts without times, use Dataset."
        )
    return [seconds for _, seconds in read]


def _read_time(time: Any) -> tuple[str, float]:
    """Return how a time is spelled, and its seconds."""
    if isinstance(time, np.datetime64):
        time = time.astype("datetime64[us]").item()
    if isinstance(time, str):
        with suppress(ValueError):
            time = float(time)
    if isinstance(time, str):
        with suppress(ValueError):
            time = datetime.fromisoformat(time)
    if isinstance(time, datetime):
        if time.tzinfo is None:
            return "a date with no time zone", time.replace(tzinfo=UTC).timestamp()
        return "a date", time.timestamp()
    if not isinstance(time, Real) or isinstance(time, bool | np.timedelta64):
        return "unreadable", nan
    if isinf(time):
        raise GSTError(f"A time must be finite, not {time!r}.")
    return "seconds", float(time)
