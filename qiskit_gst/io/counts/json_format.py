"""JSON of Qiskit counts."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.sequences import GateSequence, Word, as_sequence
from qiskit_gst.core.serialization import FORMAT_VERSION
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.cells import unnamed
from qiskit_gst.io.counts.columns import choose
from qiskit_gst.io.counts.names import spaced_name
from qiskit_gst.io.counts.notation import format_circuit
from qiskit_gst.io.counts.numbers import checked_count, parse_count
from qiskit_gst.io.counts.rows import Row, Rows
from qiskit_gst.io.counts.source import Repeated, at, parse_json

_CIRCUIT_KEYS = ("circuit", "sequence", "gates")
_FORMS = (
    'Give {"sx rz": {"0": 480, "1": 520}, ...}, or a list of '
    '{"circuit": "sx rz", "counts": {"0": 480, "1": 520}}.'
)


def looks_like_json(text: str) -> bool:
    """Tell JSON from a first row such as ``{} 6 280`` or ``[] 6 280``."""
    return bool(re.match(r'\s*+(?:\{\s*+"|\[\s*+(?:["\[]|\{\s*+"))', text))


def read_json(text: str, name: str | None) -> Rows:
    """Read counts whose bit strings are in Qiskit's order."""
    value = _selected(parse_json(text), name)
    fields = _lowered(value) if isinstance(value, dict) and not _is_mapping_of_counts(value) else {}
    version = fields.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise GSTError("This file was saved by a newer qiskit-gst: upgrade qiskit-gst.")
    if version and {"sequences", "outcomes"} <= fields.keys():
        saved = Dataset.__json_decode__(value)
        entries: Iterable[Any] = saved.items()
    else:
        entries = _entries(value, fields)
    rows = []
    for number, entry in enumerate(entries, 1):
        with at(f"entry {number}"):
            circuit, counts = _pair(entry)
            text = _circuit_text(circuit)
        place = f"entry {number} ({text:.40})"
        with at(place):
            rows.append(Row(place, text, _counts(counts)))
    return Rows(rows if version else _as_bits(rows), False, qubit_labels=_labels(fields))


def _is_counts(value: Any) -> bool:
    return isinstance(value, dict) and not any(isinstance(v, dict | list) for v in value.values())


def _is_mapping_of_counts(value: dict[str, Any]) -> bool:
    """Say whether the keys are circuits, and not fields such as "counts" and "qubit_labels"."""
    fields = _lowered(value)
    holders = (fields[key] for key in ("counts", "data", "results") if key in fields)
    return all(map(_is_counts, holders)) and not fields.keys() & set(_CIRCUIT_KEYS)


def _lowered(value: dict[str, Any]) -> dict[str, Any]:
    return {key.strip().lower(): item for key, item in value.items()}


def _selected(value: Any, name: str | None) -> Any:
    """Choose among ``{"monday": {...}, "tuesday": {...}}``."""
    several = (
        isinstance(value, dict)
        and value
        and _is_mapping_of_counts(value)
        and all(isinstance(v, dict | list) and not _is_counts(v) for v in value.values())
    )
    if several:
        return value[choose(value, name)]
    if name is not None:
        raise unnamed(name)
    return value


def _entries(value: Any, fields: Mapping[str, Any]) -> Iterable[Any]:
    circuits = fields.get("circuits", fields.get("sequences"))
    if fields.keys() & set(_CIRCUIT_KEYS) and _is_counts(fields.get("counts")):
        return [value]
    if fields:
        value = next((fields[key] for key in ("counts", "data", "results") if key in fields), None)
    if isinstance(circuits, list) and isinstance(value, list):
        if len(circuits) != len(value):
            raise GSTError(f"There are {len(circuits)} circuits, but {len(value)} sets of counts.")
        return zip(circuits, value, strict=True)
    if isinstance(value, dict):
        return value.pairs if isinstance(value, Repeated) else value.items()
    if not isinstance(value, list):
        raise GSTError(f"The JSON holds no counts. {_FORMS}")
    return value


def _pair(entry: Any) -> tuple[Any, Any]:
    if isinstance(entry, list | tuple) and len(entry) == 2:
        return entry[0], entry[1]
    if isinstance(entry, dict):
        fields = _lowered(entry)
        metadata = fields.get("metadata")
        fields = (metadata if isinstance(metadata, dict) else {}) | fields
        if "gst_sequence" in fields:
            fields["circuit"] = _recorded_circuit(fields["gst_sequence"], fields.get("gst_qubits"))
        key = next((key for key in _CIRCUIT_KEYS if key in fields), None)
        if key and "counts" in fields:
            shots = fields.get("shots")
            if isinstance(shots, int) and sum(_counts(fields["counts"]).values()) > shots + 0.5:
                raise GSTError(f"The counts add up to more than their total of {shots} shots.")
            return fields[key], fields["counts"]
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
        k: parse_count(v, None) if isinstance(v, str) else checked_count(v)
        for k, v in counts.items()
    }


def _as_bits(rows: list[Row]) -> list[Row]:
    """Convert Qiskit's raw ``0x3``, and its ``0 1`` for two registers, to bit strings."""
    outcomes: set[str] = set().union(*(row.counts for row in rows))
    if all(re.fullmatch("0x[0-9a-fA-F]{1,16}", outcome) for outcome in outcomes):
        width = max((int(outcome, 16).bit_length() for outcome in outcomes), default=1)
        bits = {outcome: f"{int(outcome, 16):0{width}b}" for outcome in outcomes}
    else:
        bits = {k: k if k.strip("01 ") or k.isspace() else k.replace(" ", "") for k in outcomes}
    if len(set(bits.values())) < len(bits):
        raise GSTError("The file spells one outcome in two ways. Use plain bit strings.")
    return [row._replace(counts={bits[k]: v for k, v in row.counts.items()}) for row in rows]


def _labels(fields: Mapping[str, Any]) -> Word | None:
    labels = fields.get("qubit_labels")
    if labels is None:
        return None
    if not isinstance(labels, list) or not all(isinstance(label, str | int) for label in labels):
        raise GSTError(f'"qubit_labels" must be a list such as ["Q3", "Q7"], not {labels!r:.60}.')
    return tuple(map(str, labels))
