"""JSON of Qiskit counts, and of the tables that pandas makes from them."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

from qiskit_gst.core.checks import checked_qubits
from qiskit_gst.core.sequences import GateSequence, Word, as_sequence
from qiskit_gst.core.serialization import FORMAT_VERSION
from qiskit_gst.core.timed import TimedDataset, decode_dataset
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.columns import MAX_COLUMNS, role
from qiskit_gst.io.counts.dictionaries import with_shots
from qiskit_gst.io.counts.frames import COUNT_KEYS, INDEX, as_records, is_counts
from qiskit_gst.io.counts.names import spaced_name
from qiskit_gst.io.counts.notation import format_circuit
from qiskit_gst.io.counts.numbers import checked_count, number_text, parse_count
from qiskit_gst.io.counts.parts import Choices, FilePart, Found, ReadOptions, Row, Rows
from qiskit_gst.io.counts.run_columns import other_columns, split_data_sets
from qiskit_gst.io.counts.source import Repeated, at, parse_json
from qiskit_gst.io.counts.table_format import read_cells
from qiskit_gst.io.counts.times import Times, read_times

_MOST_BLANKS = 5_000_000
_CIRCUIT_KEYS = ("circuit", "sequence", "gates")
_NOT_BESIDE = ("qubit_labels", "qubits", "physical_qubits", "outcomes", "data", "results")
_FORMS = (
    'Give {"sx rz": {"0": 480, "1": 520}, ...}, or a list of '
    '{"circuit": "sx rz", "counts": {"0": 480, "1": 520}}.'
)


def looks_like_json(text: str) -> bool:
    """Tell JSON from a first row such as ``{} 6 280`` or ``[] 6 280``."""
    return bool(re.match(r'\s*+(?:\{\s*+"|\[\s*+(?:["\[]|\{\s*+"))', text))


def read_json(text: str, request: ReadOptions) -> Found:
    """Read counts whose bit strings are in Qiskit's order, or a table."""
    value = parse_json(text)
    several = (
        isinstance(value, dict)
        and value
        and _is_mapping_of_counts(value)
        and all(isinstance(v, dict | list) and not is_counts(v) for v in value.values())
        and as_records(value) is None
    )
    if not several:
        return _data_sets(value, request)
    if isinstance(value, Repeated):
        raise GSTError("Two data sets have one name. Give each its own.")
    parts = {k: FilePart(request.source, partial(_data_sets, v, request)) for k, v in value.items()}
    return Choices(parts, "its outer keys")


def _data_sets(value: Any, request: ReadOptions) -> Found:
    if (records := as_records(value)) is not None:
        return _frame(records, request, {})
    grid = isinstance(value, list) and all(isinstance(r, list) and len(r) > 2 for r in value)
    if grid and request.columns is not None:
        # An array with no titles, as to_json(orient="values") writes.
        rows = [(f"entry {k}", list(map(_cell, row))) for k, row in enumerate(value, 1)]
        return read_cells([("columns", ["circuit"]), *rows], replace(request, sparse=True))
    fields = _lowered(value) if isinstance(value, dict) and not _is_mapping_of_counts(value) else {}
    version = fields.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise GSTError("This file was saved by a newer qiskit-gst: upgrade qiskit-gst.")
    if version and {"sequences", "outcomes"} <= fields.keys():
        saved = decode_dataset(value)
        if not isinstance(saved, TimedDataset):
            return _listed(saved.items(), request, fields)
        entries = ({"circuit": s, "time": t, "counts": n} for s, t, n in saved.records)
        return _listed(entries, request, fields)
    held = next((fields[key] for key in ("data", "results") if key in fields), None)
    if (records := as_records(held)) is not None:
        return _frame(records, request, fields)
    return _listed(_entries(value, fields), request, fields)


def _frame(
    records: Sequence[dict[str, Any]], request: ReadOptions, fields: Mapping[str, Any]
) -> Found:
    """Read records that hold their counts in a dictionary, or else as a table's rows do."""
    if any(isinstance(row.get(key), dict) for row in records for key in COUNT_KEYS):
        return _listed(records, request, fields)
    titles = list(dict.fromkeys(title for record in records for title in record))
    blanks = len(titles) * len(records) - sum(map(len, records))
    if len(titles) > MAX_COLUMNS or blanks > _MOST_BLANKS:
        raise GSTError(
            f"The JSON is past the limit of {MAX_COLUMNS} columns, or of {_MOST_BLANKS:,} fields "
            'that some records leave out. Put the counts of each under "counts".'
        )
    circuit = next((title for title in titles if role(title) == "circuit"), None)
    circuit = circuit or ("index" if "index" in titles else INDEX)
    index = [INDEX] * (circuit != INDEX and INDEX in titles and request.columns is None)
    titles = [*index, circuit, *(title for title in titles if title not in (circuit, INDEX))]
    rows = [("its titles", ["circuit" if title == circuit else title for title in titles])]
    for number, record in enumerate(records, 1):
        with at(f"entry {number}"):
            if isinstance(record, Repeated):
                raise GSTError("A field is given twice. Give each once.")
            cells = [(_circuit_text if k == circuit else _cell)(record.get(k)) for k in titles]
        rows.append((f"entry {number}", cells))
    return read_cells(rows, replace(request, sparse=True))


def _cell(value: Any) -> str:
    """Return a value as a table would show it. What is missing is blank."""
    if isinstance(value, float):
        return "" if value != value else number_text(value)
    if isinstance(value, list):
        return ",".join(str(item) for item in value[:100] if not isinstance(item, list | dict))
    return "" if value is None or isinstance(value, dict) else str(value).strip()


def _listed(entries: Iterable[Any], request: ReadOptions, fields: Mapping[str, Any]) -> Found:
    """Read entries that are each a circuit and a dictionary of counts."""
    if request.columns is not None:
        raise GSTError("This JSON has no columns. Leave columns out.")
    rows, others, version = [], [], fields.get("format_version")
    for number, entry in enumerate(entries, 1):
        with at(f"entry {number}"):
            circuit, counts, own = _entry(entry)
            text = _circuit_text(circuit)
        place = f"entry {number} ({text:.40})"
        with at(place):
            # A shared total is no bound, since one circuit's entries may be added up already.
            counts = with_shots(_counts(counts), _shots(own))
            if _shots(own) is None and sum(counts.values()) < 1.02:
                counts = with_shots(counts, _shots(fields))
        rows.append(Row(place, text, counts))
        others.append(own)
    columns = other_columns(map(partial(_other_cells, ours=bool(version)), others), len(rows))
    physical, assumption = fields.get("physical_qubits"), fields.get("assumption")
    declared = fields.get("outcomes") if version else None
    whole = Rows(
        rows,
        False,
        [k for k in declared if k and isinstance(k, str)] if isinstance(declared, list) else (),
        _labels(fields),
        checked_qubits(physical) if version and physical else None,
        raw=not version,
    )

    @cache
    def times() -> Times:
        return read_times(columns if request.times else {}, [row.place for row in rows])

    def read(indices: Sequence[int], _: Sequence[str]) -> Rows:
        seconds, fault, assumed = times()
        own = [rows[k]._replace(time=seconds[k]) for k in indices] if columns else rows
        assumed = assumption if version and isinstance(assumption, str) else assumed
        return replace(whole, rows=own, time_fault=fault, assumption=assumed)

    return split_data_sets([(row.circuit, "") for row in rows], columns, read, request.source)


def _shots(fields: Mapping[str, Any]) -> float | None:
    shots = next((v for k, v in fields.items() if role(k) == "total"), None)
    return checked_count(shots) if type(shots) in (int, float) and shots == shots else None


def _other_cells(fields: Mapping[str, Any], *, ours: bool) -> Iterator[tuple[str, str]]:
    for key, value in fields.items():
        if role(key) not in ("circuit", "count", "total") and not key.startswith("gst_"):
            yield "time (s)" if ours and key == "time" else key or "column 1", _cell(value)


def _is_mapping_of_counts(value: dict[str, Any]) -> bool:
    """Say whether the keys are circuits, and not fields such as "counts" and "qubit_labels"."""
    fields = _lowered(value)
    holders = (fields[key] for key in (*COUNT_KEYS, "data", "results") if key in fields)
    return all(map(is_counts, holders)) and not fields.keys() & set(_CIRCUIT_KEYS)


def _lowered(value: dict[str, Any]) -> dict[str, Any]:
    return {key.strip().lower(): item for key, item in value.items()}


def _entries(value: Any, fields: Mapping[str, Any]) -> Iterable[Any]:
    circuits = fields.get("circuits", fields.get("sequences"))
    if fields.keys() & set(_CIRCUIT_KEYS) and is_counts(fields.get("counts")):
        return [value]
    if fields:
        keys = (*COUNT_KEYS, "data", "results")
        value = next((fields[key] for key in keys if key in fields), None)
    if isinstance(circuits, list) and isinstance(value, list):
        if len(circuits) != len(value):
            raise GSTError(f"There are {len(circuits)} circuits, but {len(value)} sets of counts.")
        beside = {
            key: column
            for key, column in fields.items()
            if isinstance(column, list) and len(column) == len(value) and key not in _NOT_BESIDE
        }
        return (
            {key: column[k] for key, column in beside.items()} | {"circuit": c, "counts": counts}
            for k, (c, counts) in enumerate(zip(circuits, value, strict=True))
        )
    if isinstance(value, dict):
        return value.pairs if isinstance(value, Repeated) else value.items()
    if not isinstance(value, list):
        raise GSTError(f"The JSON holds no counts. {_FORMS}")
    return value


def _entry(entry: Any) -> tuple[Any, Any, Mapping[str, Any]]:
    """Return an entry's circuit, its counts and all its fields."""
    if isinstance(entry, list | tuple) and len(entry) == 2:
        return entry[0], entry[1], {}
    if isinstance(entry, dict):
        fields = _lowered(entry)
        metadata = fields.get("metadata")
        fields = (metadata if isinstance(metadata, dict) else {}) | fields
        if "gst_sequence" in fields:
            fields["circuit"] = _recorded_circuit(fields["gst_sequence"], fields.get("gst_qubits"))
        key = next((key for key in (*_CIRCUIT_KEYS, INDEX) if key in fields), None)
        held = next((key for key in COUNT_KEYS if key in fields), None)
        if key is not None and held:
            return fields.pop(key), fields[held], fields
    raise GSTError(f"Expected a circuit with its counts, but found {entry!r:.60}. {_FORMS}")


def _recorded_circuit(sequence: Any, qubits: Any) -> str:
    """Return the circuit in the metadata of one of our own experiment's records."""
    if not (isinstance(sequence, list) and len(sequence) == 4 and isinstance(qubits, list)):
        raise GSTError("The circuit's metadata are damaged.")
    return f"{_circuit_text(GateSequence(*sequence))}@({','.join(map(str, qubits))})"


def _circuit_text(circuit: Any) -> str:
    if isinstance(circuit, str):
        return circuit.strip() or "{}"
    if isinstance(circuit, list) and all(isinstance(name, str) for name in circuit):
        circuit = as_sequence(circuit)
    if not isinstance(circuit, GateSequence):
        raise GSTError(f"A circuit is text or a list of gate names, not {circuit!r:.60}.")
    return format_circuit(circuit, spaced_name, " ")


def _counts(counts: Any) -> dict[str, float]:
    if not isinstance(counts, dict):
        raise GSTError(f"Expected counts by outcome, but found {counts!r:.60}. {_FORMS}")
    if isinstance(counts, Repeated) or "" in counts:
        raise GSTError("An outcome is blank, or given twice. Give each outcome once.")
    return {
        k: parse_count(v, None) if isinstance(v, str) else checked_count(0 if v is None else v)
        for k, v in counts.items()
    }


def _labels(fields: Mapping[str, Any]) -> Word | None:
    labels = fields.get("qubit_labels")
    if labels is None:
        return None
    if not isinstance(labels, list) or not all(isinstance(label, str | int) for label in labels):
        raise GSTError(f'"qubit_labels" must be a list such as ["Q3", "Q7"], not {labels!r:.60}.')
    return tuple(map(str, labels))
