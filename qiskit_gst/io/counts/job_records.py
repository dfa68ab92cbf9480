"""Counts from the records that an ``ExperimentData`` holds, identified by their metadata."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from functools import lru_cache
from itertools import accumulate, pairwise
from math import nan
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from qiskit_gst.core import foreign
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Qubits, checked_qubits, listing
from qiskit_gst.core.dataset import Dataset, note_physical_qubits
from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.core.timed import timed_from_arrays
from qiskit_gst.exceptions import GSTError, warn

# In an ExperimentData's metadata: what the analysis needs.
METADATA_KEY = "gst"
# In the metadata of one qubit's or pair's share of a circuit.
SEQUENCE_KEY = "gst_sequence"
QUBITS_KEY = "gst_qubits"
WIDTHS_KEY = "gst_widths"
# In the metadata of an experiment's whole circuit: its run, its place in it, and when it played.
RUN_KEY = "gst_run"
PLACE_KEY = "gst_place"
TIMES_KEY = "gst_times"

# The stretches of time into which a circuit's shots are cut.
PASSES = 25
_IN_ORDER = (
    "The shots of each circuit are taken to be listed in the order of play, and evenly spread "
)
# What is assumed, by the source of the times.
_ASSUMPTIONS = {
    "chunks": _IN_ORDER + "over the stretch in which the backend says that it ran.",
    "job": _IN_ORDER + "from the start of its job to the end.",
    "middle": "The order of shots is unknown, so each is dated to the middle of its job.",
}

Record: TypeAlias = Mapping[str, Any]


def circuit_metadata(
    sequence: GateSequence, qubits: Qubits, widths: Sequence[int] = ()
) -> dict[str, Any]:
    """Describe a circuit in the lists, strings and ints that survive IBM's request encoder.

    Its classical bits hold its results in the order of play, the final one last. ``widths`` has
    the number of bits in each mid-circuit result.
    """
    metadata = {SEQUENCE_KEY: sequence.__json_encode__(), QUBITS_KEY: list(qubits)}
    return metadata | {WIDTHS_KEY: [int(width) for width in widths]} if widths else metadata


class CircuitPart(NamedTuple):
    """One level of a possibly composite circuit.

    Attributes:
        metadata: That level's own.
        clbits: Its classical bits, or None if it has them all.
        component: Its experiment's index in each composite around it, outermost first.
        times: When it played, if that is known.
    """

    metadata: Any
    clbits: Sequence[int] | None = None
    component: tuple[int, ...] = ()
    times: Any = None


def parts_with(key: str, metadata: Any, outer: CircuitPart | None = None) -> Iterator[CircuitPart]:
    """Yield the outermost levels of a circuit whose metadata hold ``key``."""
    if not isinstance(metadata, dict):
        return
    _, clbits, component, times = outer or CircuitPart(None)
    times = metadata.get(TIMES_KEY, times)
    if key in metadata:
        yield CircuitPart(metadata, clbits, component, times)
        return
    places, indices = metadata.get("composite_clbits"), metadata.get("composite_index")
    for k, inner in enumerate(metadata.get("composite_metadata", ())):
        bits = clbits
        if places is not None:
            bits = [int(bit) if clbits is None else clbits[int(bit)] for bit in places[k]]
        path = component if indices is None else (*component, int(indices[k]))
        yield from parts_with(key, inner, CircuitPart(None, bits, path, times))


def distinct_records(records: Iterable[Record]) -> list[Record]:
    """Drop the repeats that appear when saved data, given a provider, download their jobs again."""
    kept: dict[Any, Record] = {}
    for index, record in enumerate(records):
        part, job = next(parts_with(RUN_KEY, record.get("metadata")), None), record.get("job_id")
        if part and job:
            key = job, part.component, part.metadata[RUN_KEY], part.metadata.get(PLACE_KEY, index)
            kept.setdefault(key, record)
        else:
            kept[index] = record
    return list(kept.values())


def gathered_records(data: Any) -> tuple[list[Record], list[str], list[str]]:
    """Wait for the jobs of an ``ExperimentData``, and fetch again any whose download dropped.

    Returns:
        The records; a sentence for each job whose counts exist but could not be fetched; and one
        for each other job without counts.
    """
    # block_for_results would wait for the analysis too, which may be the caller.
    wait(foreign.job_futures(data).values())
    jobs = {job.job_id(): job for job in data.jobs() if job is not None}
    arrived = {record.get("job_id") for record in data.data()}
    stranded, lost = [], []
    for name in [name for name in data.job_ids if name not in arrived]:
        if name not in jobs:
            lost.append(f"Job {name} has no counts here. If it is done, recover() will fetch them.")
            continue
        try:
            if job_state(jobs[name]) not in ("ERROR", "CANCELLED"):
                foreign.download_job(data, jobs[name])
            if ending := {"ERROR": "failed", "CANCELLED": "was cancelled"}.get(
                job_state(jobs[name])
            ):
                lost.append(f"Job {name} {ending}.")
        except Exception as error:  # Whatever the connection raised, the other counts are good.
            stranded.append(
                f"The counts of job {name} could not be downloaded, and are left out "
                f"({error!r:.200}). Analyse the data again, or pass the jobs to recover()."
            )
    return distinct_records(data.data()), stranded, lost


def job_state(job: Any) -> str:
    """Return the name of a job's status, which IBM gives as text and others as an enum."""
    status = job.status()
    return str(getattr(status, "name", status))


def without_metadata(count: int) -> str:
    """Explain records that hold counts, but nothing to say which circuit gave them."""
    return (
        f"The metadata of {count} circuits is missing from their results, so their counts cannot "
        "be matched to gate sequences. The provider must return each circuit's metadata. "
        "Otherwise, pair the counts with experiment.circuits() yourself, in a Dataset."
    )


class _Row(NamedTuple):
    sequence: GateSequence
    widths: tuple[int, ...]
    levels: int  # Three, if the readout tells a leaked qubit from the others.
    times: Array
    counts: Array  # By time, and by the value of the circuit's digits.


class RecordedCounts:
    """The counts of every GST circuit among some records, by experiment and physical qubits."""

    @collector_paused()
    def __init__(self, records: Iterable[Record]) -> None:
        self._rows: dict[tuple[Qubits, tuple[int, ...]], list[_Row]] = defaultdict(list)
        self._assumptions: dict[str, None] = {}
        self.unlabelled = 0
        for record in records:
            parts = list(parts_with(SEQUENCE_KEY, record.get("metadata")))
            if parts and record.get("counts"):
                self._add(record, parts)
            elif record.get("counts"):
                self.unlabelled += 1

    @property
    def sources(self) -> list[tuple[Qubits, tuple[int, ...]]]:
        """The qubits, and the index in any composites, of each GST experiment that has counts."""
        return list(self._rows)

    def sequences(self, qubits: Qubits) -> list[GateSequence]:
        """Return each circuit that has counts on ``qubits``, outside any composite."""
        return [row.sequence for row in self._rows.get((qubits, ()), ())]

    def dataset(self, qubits: Qubits, component: tuple[int, ...] = ()) -> Dataset | None:
        """Return the counts on ``qubits``, with their times if there are two or more."""
        if not (rows := self._rows.get((qubits, component))):
            return None
        times = np.concatenate([row.times for row in rows])
        known = times[~np.isnan(times)]
        if known.size and np.ptp(known) > 0:
            outcomes, counts = _side_by_side(rows)
            dataset: Dataset = timed_from_arrays(
                [row.sequence for row in rows],
                np.repeat(np.arange(len(rows)), [len(row.times) for row in rows]),
                times,
                counts,
                outcomes,
                assumption=" ".join(self._assumptions),
            )
        else:
            dataset = Dataset([(row.sequence, _summed(row)) for row in rows])
        note_physical_qubits(dataset, qubits)
        return dataset

    def _add(self, record: Record, parts: list[CircuitPart]) -> None:
        alike: dict[tuple[int, ...], list[CircuitPart]] = defaultdict(list)
        for part in parts:
            widths = part.metadata.get(WIDTHS_KEY, ())
            alike[(*map(int, widths), len(part.metadata[QUBITS_KEY]))].append(part)
        clbits = {
            shape: np.array([(part.clbits or range(sum(shape)))[: sum(shape)] for part in own])
            for shape, own in alike.items()
        }
        words, weights, passes, times = self._shots(record, parts[0].times)
        width = 1 + max(int(own.max()) for own in clbits.values())
        digits = bit_table(words, width, highest=2).T
        levels = max(2, 1 + int(digits.max()))
        spelt: Any = None
        for shape, own in alike.items():
            counts = _tally(digits[clbits[shape]], levels, weights, passes, len(times))
            for part, row in zip(own, counts, strict=True):
                if part.metadata[SEQUENCE_KEY] != spelt:
                    spelt = part.metadata[SEQUENCE_KEY]
                    sequence = GateSequence.__json_decode__(spelt)
                source = tuple(map(int, part.metadata[QUBITS_KEY])), part.component
                self._rows[source].append(_Row(sequence, shape, levels, times, row))

    def _shots(self, record: Record, played: Any) -> tuple[Sequence[str], Array, Array, Array]:
        """Return outcomes, how often and in which pass each occurred, and the passes' times."""
        counts, memory = record["counts"], record.get("memory", ())
        weights = np.fromiter(counts.values(), dtype=float)
        time = nan
        if played:
            spans = np.array(played["spans"], dtype=float)
            # Counts that were changed since, as by readout mitigation, take precedence.
            listed = isinstance(memory, list) and len(memory) == weights.sum()
            if played["source"] != "middle" and listed:
                self._assumptions[_ASSUMPTIONS[played["source"]]] = None
                return memory, np.ones(len(memory)), *_passes(spans, len(memory))
            self._assumptions[_ASSUMPTIONS["middle"]] = None
            time = float(spans.mean())
        return list(counts), weights, np.zeros(len(weights), dtype=np.intp), np.array([time])


def _tally(digits: Array, levels: int, weights: Array, passes: Array, times: int) -> Array:
    """Count digits of shape (parts, bits, outcomes) by part, by pass and by their value."""
    parts, bits, _ = digits.shape
    cells = np.arange(parts)[:, None] * times + passes
    for bit in reversed(range(bits)):
        cells *= levels
        cells += digits[:, bit]
    counts = np.bincount(cells.ravel(), np.tile(weights, parts), parts * times * levels**bits)
    return counts.reshape(parts, times, -1)


def _passes(spans: Array, shots: int) -> tuple[Array, Array]:
    """Return the pass of each shot, and the time of each pass, if the spans share the shots."""
    each = max(1, min(PASSES, shots) // len(spans))
    middles = (np.arange(each) + 0.5) / each
    times = (spans[:, :1] + (spans[:, 1:] - spans[:, :1]) * middles).ravel()
    return np.arange(shots) * len(times) // shots, times


@lru_cache(maxsize=4096)
def _outcome(value: int, widths: tuple[int, ...], levels: int) -> str:
    """Spell a value of a circuit's digits as its results, latest first."""
    text = np.base_repr(value, levels).zfill(sum(widths))
    return " ".join(text[a:b] for a, b in pairwise(accumulate(reversed(widths), initial=0)))


def _summed(row: _Row) -> dict[str, float]:
    counts = row.counts.sum(axis=0).tolist()
    return {
        _outcome(value, row.widths, row.levels): count
        for value, count in enumerate(counts)
        if count
    }


def _side_by_side(rows: Sequence[_Row]) -> tuple[list[str], Array]:
    """Return the outcomes that occurred, and a column of counts for each."""
    columns: dict[str, int] = {}
    seen = [np.flatnonzero(row.counts.any(axis=0)).tolist() for row in rows]
    places = [
        [
            columns.setdefault(_outcome(value, row.widths, row.levels), len(columns))
            for value in values
        ]
        for row, values in zip(rows, seen, strict=True)
    ]
    ends = list(accumulate((len(row.times) for row in rows), initial=0))
    counts = np.zeros((ends[-1], len(columns)))
    for row, values, place, (start, stop) in zip(rows, seen, places, pairwise(ends), strict=True):
        counts[start:stop, place] = row.counts[:, values]
    return list(columns), counts


def experiment_dataset(
    data: Any, physical_qubits: Sequence[int] | None, component: int | Sequence[int] | None = None
) -> Dataset:
    """Return the counts of the one GST experiment in ``data``, or of the one that is chosen."""
    if not hasattr(data, "job_ids"):
        raise GSTError(f"data must be an ExperimentData, not {type(data).__name__}.")
    records, stranded, lost = gathered_records(data)
    recorded = RecordedCounts(records)
    ours = METADATA_KEY in data.metadata
    bare = sum(bool(r.get("counts")) and not r.get("metadata") for r in records)
    unmatched = [without_metadata(n)] if (n := recorded.unlabelled if ours else bare) else []
    if not recorded.sources:
        nothing = ["The data hold no counts from a GateSetTomography experiment."]
        raise GSTError(" ".join([*(unmatched or nothing), *stranded, *lost]))
    dataset = recorded.dataset(*_chosen(recorded.sources, physical_qubits, component))
    if gaps := [*stranded, *lost, *unmatched]:
        warn(" ".join(["The dataset lacks some of the run's circuits.", *gaps]))
    assert dataset is not None
    return dataset


def _chosen(
    sources: list[tuple[Qubits, tuple[int, ...]]], physical_qubits: Any, component: Any
) -> tuple[Qubits, tuple[int, ...]]:
    def choices(among: list[Any]) -> str:
        return listing(sorted({path[0] if len(path) == 1 else path for _, path in among}, key=str))

    left = sources
    if component is not None:
        path = tuple(component) if isinstance(component, list | tuple) else (component,)
        whole = all(isinstance(index, Integral) for index in path)
        if not (left := [s for s in left if whole and s[1][: len(path)] == path]):
            if not any(path for _, path in sources):
                raise GSTError("The data are not from a composite: leave out component.")
            raise GSTError(
                f"Component {component!r:.40} has no GST counts. Choose from {choices(sources)}."
            )
    groups = list(dict.fromkeys(qubits for qubits, _ in left))
    wanted = groups if physical_qubits is None else [checked_qubits(physical_qubits)]
    if len(wanted) > 1 or wanted[0] not in groups:
        raise GSTError(f"The data hold GST on {listing(groups)}. Choose one as physical_qubits.")
    if len(left := [source for source in left if source[0] == wanted[0]]) > 1:
        raise GSTError(
            f"The data hold {len(left)} GST experiments on the qubits {wanted[0]}. Which is meant? "
            f"Choose component from {choices(left)}, its index in the composite. To pool them, "
            "add their datasets."
        )
    return left[0]


def bit_table(outcomes: Iterable[str], width: int, highest: int = 1) -> Array:
    """Return the lowest ``width`` bits of binary or hexadecimal outcomes, bit k in column k."""
    words = list(outcomes)
    text = "".join(words)
    if "x" in text or " " in text or set(map(len, words)) != {width}:
        plain = (f"{int(o, 16):b}" if o.startswith("0x") else o.replace(" ", "") for o in words)
        text = "".join(word.zfill(width)[-width:] for word in plain)
    bits = np.frombuffer(text.encode(), dtype=np.uint8) - np.uint8(ord("0"))
    if bits.max(initial=0) > highest:
        raise GSTError("GST needs classified outcomes, written as bit strings.")
    return bits.reshape(-1, width)[:, ::-1]
