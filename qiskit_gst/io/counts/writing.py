"""Writing count files, and the empty templates that labs fill in."""

import bz2
import csv
import gzip
import json
import lzma
import re
import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from io import StringIO
from itertools import product
from math import isnan
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from qiskit_gst.core.checks import instance, listing
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet, branch_count
from qiskit_gst.core.sequences import GateSequence, as_sequence
from qiskit_gst.core.serialization import FORMAT_VERSION
from qiskit_gst.core.timed import TimedDataset, timed_arrays
from qiskit_gst.exceptions import GSTError, GSTWarning, public
from qiskit_gst.io.atomic import PathLike, atomic_write, check_writable
from qiskit_gst.io.counts.columns import MAX_COLUMNS, QISKIT_ORDER
from qiskit_gst.io.counts.names import (
    dataset_qubits,
    instrument_names,
    on_qubits,
    outcome_title,
    pygsti_names,
    reversed_outcomes,
    spaced_name,
)
from qiskit_gst.io.counts.notation import format_circuit, is_pygsti_name
from qiskit_gst.io.counts.numbers import number_text
from qiskit_gst.io.counts.outcome_labels import has_bit_order, unlisted_qubits
from qiskit_gst.io.counts.reading import read_dataset
from qiskit_gst.io.counts.rows import UnfilledError
from qiskit_gst.io.counts.workbook import workbook_bytes

_COMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": partial(gzip.compress, mtime=0),
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}
_NOT_WRITTEN = (".xls", ".xlsm", ".ods", ".zip", ".zst", ".tar", ".pkl", ".h5", ".npz", ".parquet")


class _Record(NamedTuple):
    """A row: its circuit's index, the outcomes that it can have, and perhaps a time or a file."""

    circuit: int
    counts: Mapping[str, float]
    time: float | None = None
    qasm: str = ""


@dataclass(frozen=True)
class _Sheet:
    """What a file is to hold. The counts of a ``template`` are all zero."""

    sequences: Sequence[GateSequence]
    records: Sequence[_Record]
    outcomes: Sequence[str]
    qubit_labels: Sequence[str] | None
    instruments: Collection[str]
    physical_qubits: Sequence[int] | None = None
    assumption: str = ""
    template: bool = False

    @property
    def timed(self) -> bool:
        return any(record.time is not None for record in self.records[:1])

    @property
    def branched(self) -> bool:
        return any(" " in outcome for outcome in self.outcomes)


@public
def write_dataset(dataset: Dataset, path: PathLike) -> None:
    """Write counts to a file that ``read_dataset`` reads back equal.

    The file is replaced whole or not at all. The times of a ``TimedDataset`` are written too, and
    come back with ``times=True``.

    Args:
        dataset: The counts.
        path: Its extension gives the format: ``.csv``, ``.tsv``, ``.xlsx`` or ``.json``, in
            Qiskit's bit order, or else pyGSTi's text format, in pyGSTi's. There a name that
            pyGSTi's grammar refuses gets a prefix, so that ``sx_0`` is written ``G_sx_0``. A
            further ``.gz``, ``.bz2`` or ``.xz`` compresses it.
    """
    instance(dataset, Dataset, "dataset")
    file = check_writable(path)
    records, assumption = [_Record(k, counts) for k, counts in enumerate(dataset.values())], ""
    if isinstance(dataset, TimedDataset):
        records, assumption = list(_timed_records(dataset, records)), dataset.assumption
    sheet = _Sheet(
        dataset.sequences,
        records,
        dataset.outcomes,
        dataset.qubit_labels,
        instrument_names(dataset),
        dataset.physical_qubits,
        assumption,
    )
    _write(file, sheet)


def _timed_records(dataset: TimedDataset, sums: Sequence[_Record]) -> Iterator[_Record]:
    columns = {outcome: k for k, outcome in enumerate(dataset.outcomes)}
    for circuit, time, row in zip(*(a.tolist() for a in timed_arrays(dataset)), strict=True):
        yield _Record(circuit, {k: _plain(row[columns[k]]) for k in sums[circuit].counts}, time)


def _plain(count: float) -> float:
    return int(count) if count % 1 == 0 else count


def write_template(
    sequences: Iterable[Iterable[str]],
    target: GateSet,
    path: PathLike,
    *,
    qubit_labels: Sequence[str] | None = None,
    qasm_files: Sequence[str] | None = None,
) -> None:
    """Write a count file with a row for each sequence and no counts. It never replaces counts.

    Args:
        sequences: The circuits.
        target: Gives the outcomes.
        path: As in ``write_dataset``.
        qubit_labels: What the gate names call the qubits, as ``standard_labels`` gives them.
        qasm_files: The file of each circuit, as ``write_qasm`` returns them.
    """
    file = check_template_path(path)
    finals = sorted({outcome for effects in target.measurements.values() for outcome in effects})
    circuits = [as_sequence(names) for names in sequences]
    files: Sequence[str] = qasm_files or [""] * len(circuits)
    records = [
        _Record(k, dict.fromkeys(_outcomes(circuit, finals, target), 0), qasm=qasm)
        for k, (circuit, qasm) in enumerate(zip(circuits, files, strict=True))
    ]
    outcomes = sorted({*finals, *(outcome for record in records for outcome in record.counts)})
    sheet = _Sheet(circuits, records, outcomes, qubit_labels, target.instruments, template=True)
    _write(file, sheet)


def _outcomes(circuit: GateSequence, finals: Sequence[str], target: GateSet) -> list[str]:
    """Return every outcome that a circuit can have."""
    instruments = target.instruments
    if not any(name in circuit for name in instruments):
        return list(finals)
    branch_count(target, circuit)
    results = [instruments[name] for name in circuit if name in instruments]
    return [" ".join(parts) for parts in product(finals, *reversed(results))]


def check_template_path(path: PathLike) -> Path:
    """Refuse a path that cannot be written, or that holds anything but an unfilled template."""
    file = check_writable(path)
    if not file.is_file() or not file.stat().st_size:
        return file
    try:
        with warnings.catch_warnings(action="ignore", category=GSTWarning):
            read_dataset(file)
    except GSTError as error:
        if isinstance(error, UnfilledError):
            return file
    raise GSTError(f"{file} exists and may hold counts. Choose another name, or remove it.")


def _write(file: Path, sheet: _Sheet) -> None:
    compress = _COMPRESSORS.get(file.suffix.lower())
    suffix = (Path(file.stem) if compress else file).suffix.lower()
    if suffix in (*_NOT_WRITTEN, *_COMPRESSORS):
        raise GSTError(f"Cannot write a {suffix} file. Use .txt, .csv, .tsv, .json or .xlsx.")
    if len(sheet.outcomes) > MAX_COLUMNS - 2:
        raise GSTError(f"A count file holds at most {MAX_COLUMNS - 2:,} outcomes.")
    if suffix == ".xlsx":
        content = workbook_bytes(_cells(sheet))
    else:
        content = _as_text(sheet, suffix).encode(errors="backslashreplace")
    atomic_write(file, compress(content) if compress else content)


def _as_text(sheet: _Sheet, suffix: str) -> str:
    if suffix in (".csv", ".tsv"):
        return _table(sheet, "," if suffix == ".csv" else "\t")
    return _json(sheet) if suffix == ".json" else _text(sheet)


def _by_results(outcome: str) -> tuple[int, str]:
    return outcome.count(" "), outcome


def _text(sheet: _Sheet) -> str:
    labels = pygsti_names(sheet.sequences, sheet.instruments)
    titles = {k: outcome_title(v) for k, v in reversed_outcomes(sheet.outcomes).items()}
    titles = dict(sorted(titles.items(), key=lambda item: (item[1].count(":"), item[1])))
    lines = [f"# {v} stands for {spaced_name(k)}" for k, v in labels.items() if v != k]
    if has_bit_order(sheet.outcomes):
        lines.append("# The first qubit is the leftmost bit, which is the reverse of Qiskit.")
    if sheet.branched:
        lines.append("# p0:1 is a mid-circuit 0 and then a final 1.")
    if sheet.physical_qubits:
        lines.append(f"## PhysicalQubits = {', '.join(map(str, sheet.physical_qubits))}")
    ours, theirs = unlisted_qubits(labels.values())
    qubits = sheet.qubit_labels or (ours if ours != theirs else None)
    if any(label.startswith("Imid_") for label in labels.values()):
        qubits = qubits or dataset_qubits(sheet.outcomes, labels.values())
        placed = {name: on_qubits(label, qubits) for name, label in labels.items()}
        labels = placed if all(is_pygsti_name(f"Gi:{qubit}") for qubit in qubits) else labels
    suffix = _qubit_suffix(qubits)
    texts = [format_circuit(s, labels.__getitem__, "") + suffix for s in sheet.sequences]
    if sheet.timed:
        return "\n".join([*lines, *_series(sheet, texts, titles)]) + "\n"
    lines.append(f"## Columns = {', '.join(f'{title} count' for title in titles.values())}")
    for circuit, counts, _, qasm in sheet.records:
        cells = [texts[circuit], *(str(counts.get(outcome, "--")) for outcome in titles)]
        lines.append("  ".join(cells + ([f"# {{'qasm': {qasm!r}}}"] if qasm else [])))
    return "\n".join(lines) + "\n"


def _series(sheet: _Sheet, texts: Sequence[str], titles: Mapping[str, str]) -> Iterator[str]:
    """Yield pyGSTi's time-stamped form, which has one block for each circuit."""
    if sheet.assumption:
        yield f"## TimeAssumption = {quote(sheet.assumption, safe=' ,.:;()')}"
    yield f"## Outcomes = {', '.join(titles.values())}"
    blocks: dict[int, list[tuple[str, str, str]]] = defaultdict(list)
    for circuit, counts, time, _ in sheet.records:
        blocks[circuit] += [(repr(time), titles[k], str(count)) for k, count in counts.items()]
    for circuit, entries in blocks.items():
        yield texts[circuit]
        for k, key in enumerate(("times", "outcomes", "repetitions")):
            yield f"{key}: {' '.join(entry[k] for entry in entries)}"
        yield ""


def _cells(sheet: _Sheet) -> Iterator[list[str | float | None]]:
    """Yield a table's header and its rows."""
    outcomes = sorted(sheet.outcomes, key=_by_results)
    note = f" ({QISKIT_ORDER})" if has_bit_order(outcomes) or sheet.branched else ""
    # The word "count" keeps a spreadsheet from turning the title 01 into the number 1.
    if sheet.branched and not "".join(outcomes).strip("012 ") and all(map(_is_tidy, outcomes)):
        titles = [f"count {outcome}{note}" for outcome in outcomes]
    else:
        titles = [f"{outcome_title(outcome)} count{note}" for outcome in outcomes]
    files = any(record.qasm for record in sheet.records)
    yield ["circuit", *["time (s)"] * sheet.timed, *titles, *["qasm"] * files]
    spelled, suffix = _speller(sheet), _qubit_suffix(sheet.qubit_labels)
    texts = [spelled(sequence) + suffix for sequence in sheet.sequences]
    for circuit, counts, time, qasm in sheet.records:
        times = [] if time is None else [None if isnan(time) else time]
        # A template leaves blank just what is to be filled in.
        numbers = [None if sheet.template and k in counts else counts.get(k, 0) for k in outcomes]
        yield [texts[circuit], *times, *numbers, *[qasm] * files]


def _is_tidy(outcome: str) -> bool:
    return all(outcome.split(" "))


def _table(sheet: _Sheet, delimiter: str) -> str:
    text = StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [number_text(cell) if isinstance(cell, float) else cell for cell in row]
        for row in _cells(sheet)
    )
    return text.getvalue()


def _json(sheet: _Sheet) -> str:
    spelled, entries = _speller(sheet), []
    texts = [spelled(sequence) for sequence in sheet.sequences]
    for circuit, counts, time, qasm in sheet.records:
        entry: dict[str, Any] = {"circuit": texts[circuit]}
        if time is not None:
            entry["time"] = None if isnan(time) else time
        entries.append(entry | {"counts": counts} | ({"qasm": qasm} if qasm else {}))
    head: dict[str, Any] = {"format_version": FORMAT_VERSION, "qubit_labels": sheet.qubit_labels}
    optional = {
        "physical_qubits": sheet.physical_qubits,
        "outcomes": sheet.branched and sheet.outcomes,
        "assumption": sheet.assumption,
    }
    head |= {key: value for key, value in optional.items() if value}
    body = ",\n".join(map(json.dumps, entries))
    return f'{json.dumps(head)[:-1]}, "data": [\n{body}\n]}}\n'


def _speller(sheet: _Sheet) -> Callable[[GateSequence], str]:
    """Keep pyGSTi's notation if every name is in it, and otherwise put spaces between names."""
    labels = pygsti_names(sheet.sequences, sheet.instruments)
    if all(label == name for name, label in labels.items()):
        return lambda sequence: format_circuit(sequence, str, "")
    spell = cache(spaced_name)
    return lambda sequence: format_circuit(sequence, spell, " ")


def _qubit_suffix(labels: Sequence[str] | None) -> str:
    if not labels:
        return ""
    if len(set(labels)) < len(labels) or not all(re.fullmatch(r"[\w-]+", k) for k in labels):
        raise GSTError(
            f"The qubit labels {listing(labels)} cannot be written in a circuit. Use distinct "
            "labels of letters and digits, or write a .json file."
        )
    return f"@({','.join(labels)})"
