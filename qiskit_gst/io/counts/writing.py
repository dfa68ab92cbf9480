"""Writing count files, and the empty templates that labs fill in."""

import csv
import json
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from io import StringIO
from pathlib import Path
from typing import Any

from qiskit_gst.core.checks import instance, listing
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence, as_sequence
from qiskit_gst.core.serialization import FORMAT_VERSION
from qiskit_gst.exceptions import GSTError, GSTWarning, public
from qiskit_gst.io.atomic import PathLike, atomic_write, check_writable
from qiskit_gst.io.counts.columns import QISKIT_ORDER
from qiskit_gst.io.counts.names import (
    has_digit_order,
    outcome_title,
    pygsti_names,
    reversed_outcomes,
    spaced_name,
)
from qiskit_gst.io.counts.notation import format_circuit
from qiskit_gst.io.counts.reading import read_dataset
from qiskit_gst.io.counts.rows import UnfilledError


@dataclass(frozen=True)
class _Sheet:
    """What a file is to hold. A template has no ``counts``, and may name each row's QASM file."""

    sequences: Sequence[GateSequence]
    outcomes: Sequence[str]
    qubit_labels: Sequence[str] | None
    counts: Sequence[Sequence[float]] | None = None
    qasm_files: Sequence[str] | None = None

    def numbers(self, row: int) -> list[float]:
        counts = [0.0] * len(self.outcomes) if self.counts is None else self.counts[row]
        return [int(count) if count % 1 == 0 else count for count in counts]

    @property
    def has_order(self) -> bool:
        return has_digit_order(self.outcomes) and max(map(len, self.outcomes)) > 1


@public
def write_dataset(dataset: Dataset, path: PathLike) -> None:
    """Write counts to a file that ``read_dataset`` reads back equal.

    The file is replaced whole or not at all.

    Args:
        dataset: The counts.
        path: Its extension gives the format: ``.csv``, ``.tsv`` or ``.json``, in Qiskit's bit
            order, or else pyGSTi's text format, in pyGSTi's. There a name that pyGSTi's grammar
            refuses gets a prefix, so that ``sx_0`` is written ``G_sx_0``.
    """
    instance(dataset, Dataset, "dataset")
    file = check_writable(path)
    counts = dataset.counts.tolist()
    _write(file, _Sheet(dataset.sequences, dataset.outcomes, dataset.qubit_labels, counts))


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
    outcomes = sorted({outcome for effects in target.measurements.values() for outcome in effects})
    circuits = [as_sequence(names) for names in sequences]
    _write(file, _Sheet(circuits, outcomes, qubit_labels, qasm_files=qasm_files))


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
    suffix = file.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".gz", ".zip", ".pkl", ".h5", ".npz"):
        raise GSTError(f"Cannot write a {suffix} file. Use .txt, .csv, .tsv or .json.")
    if suffix == ".json":
        atomic_write(file, _json(sheet))
    elif suffix in (".csv", ".tsv"):
        atomic_write(file, _table(sheet, "," if suffix == ".csv" else "\t"))
    else:
        atomic_write(file, _text(sheet))


def _text(sheet: _Sheet) -> str:
    labels, flipped = pygsti_names(sheet.sequences), reversed_outcomes(sheet.outcomes)
    order = sorted(range(len(flipped)), key=lambda k: flipped[sheet.outcomes[k]])
    titles = [f"{outcome_title(flipped[sheet.outcomes[k]])} count" for k in order]
    lines = [f"# {v} stands for {spaced_name(k)}" for k, v in labels.items() if v != k]
    if sheet.has_order:
        lines.append("# The first qubit is the leftmost bit, which is the reverse of Qiskit.")
    lines.append(f"## Columns = {', '.join(titles)}")
    suffix = _qubit_suffix(sheet.qubit_labels)
    for row, sequence in enumerate(sheet.sequences):
        numbers = sheet.numbers(row)
        cells = [format_circuit(sequence, labels.__getitem__, "") + suffix]
        cells += [repr(numbers[k]) for k in order]
        if sheet.qasm_files:
            cells.append(f"# {{'qasm': {sheet.qasm_files[row]!r}}}")
        lines.append("  ".join(cells))
    return "\n".join(lines) + "\n"


def _table(sheet: _Sheet, delimiter: str) -> str:
    # The word "count" keeps a spreadsheet from turning the title 01 into the number 1.
    note = f" ({QISKIT_ORDER})" if sheet.has_order else ""
    titles = [f"{outcome_title(outcome)} count{note}" for outcome in sheet.outcomes]
    text = StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    writer.writerow(["circuit", *titles, *(["qasm"] if sheet.qasm_files else [])])
    spelled, suffix = _speller(sheet.sequences), _qubit_suffix(sheet.qubit_labels)
    for row, sequence in enumerate(sheet.sequences):
        numbers = [""] * len(titles) if sheet.counts is None else map(_cell, sheet.numbers(row))
        files = [sheet.qasm_files[row]] if sheet.qasm_files else []
        writer.writerow([spelled(sequence) + suffix, *numbers, *files])
    return text.getvalue()


def _json(sheet: _Sheet) -> str:
    spelled, entries = _speller(sheet.sequences), []
    for row, sequence in enumerate(sheet.sequences):
        counts = dict(zip(sheet.outcomes, sheet.numbers(row), strict=True))
        entry: dict[str, Any] = {"circuit": spelled(sequence), "counts": counts}
        entries.append(entry | ({"qasm": sheet.qasm_files[row]} if sheet.qasm_files else {}))
    head = {"format_version": FORMAT_VERSION, "qubit_labels": sheet.qubit_labels}
    body = ",\n".join(map(json.dumps, entries))
    return f'{json.dumps(head)[:-1]}, "data": [\n{body}\n]}}\n'


def _speller(sequences: Sequence[GateSequence]) -> Callable[[GateSequence], str]:
    """Keep pyGSTi's notation if every name is in it, and otherwise put spaces between names."""
    labels: Mapping[str, str] = pygsti_names(sequences)
    if all(label == name for name, label in labels.items()):
        return lambda sequence: format_circuit(sequence, str, "")
    spell = cache(spaced_name)
    return lambda sequence: format_circuit(sequence, spell, " ")


def _cell(count: float) -> str:
    """Write 1.024 as 1.0240, which no reader can take for a thousand and twenty-four."""
    return re.sub(r"\.[0-9]{3}$", r"\g<0>0", repr(count))


def _qubit_suffix(labels: Sequence[str] | None) -> str:
    if not labels:
        return ""
    if len(set(labels)) < len(labels) or not all(re.fullmatch(r"[\w-]+", k) for k in labels):
        raise GSTError(
            f"The qubit labels {listing(labels)} cannot be written in a circuit. Use distinct "
            "labels of letters and digits, or write a .json file."
        )
    return f"@({','.join(labels)})"
