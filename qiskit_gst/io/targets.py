"""A user's ideal gates, as a small JSON file."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from qiskit_gst.core.basis import Array, qubit_count
from qiskit_gst.core.checks import listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.operations import MAX_DIMENSION
from qiskit_gst.core.standard_gates import standard_labels, standard_operation
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import PathLike, as_path
from qiskit_gst.io.counts.names import original, plain_result
from qiskit_gst.io.counts.source import Repeated, in_file, parse_json, read_text

_FORM = 'A target looks like {"gates": {"X90": "sx", "Z90": [[1, 0], [0, "1j"]]}}.'


def read_target(path: PathLike, *, qubit_labels: Sequence[str] | None = None) -> GateSet:
    """Read ``{"gates": {name: standard name or unitary}}``, its inner mapping, or a ``GateSet``.

    Args:
        path: The file. A matrix is in Qiskit's order; an entry is a number, ``[re, im]`` or
            ``"0.5-0.5j"``. An instrument is a standard name such as ``"measure"``, or
            ``{result: Kraus operator}``. An optional ``"qubit_labels"`` lists what the standard
            names call qubit 0, qubit 1 and so on.
        qubit_labels: Those of the counts that the target is for, if they have any.
    """
    file = as_path(path)
    with in_file(file):
        return _target(parse_json(read_text(file)), qubit_labels)


def _target(value: Any, data_labels: Sequence[str] | None) -> GateSet:
    if not isinstance(value, dict) or not value:
        raise GSTError(f"This is not a target. {_FORM}")
    if "format_version" in value:
        return GateSet.__json_decode__(value)
    fields = value if isinstance(value.get("gates"), dict) else {"gates": value}
    if others := sorted(fields.keys() - {"gates", "qubit_labels"}):
        raise GSTError(f"Unknown field {listing(others)}. A target has gates and qubit_labels.")
    if isinstance(fields["gates"], Repeated):
        raise GSTError("A gate is defined twice. Keep one definition.")
    gates = {k: v.strip() if isinstance(v, str) else v for k, v in fields["gates"].items()}
    given = {k: _by_matrices(k, gate) for k, gate in gates.items() if not isinstance(gate, str)}
    matrices = {k: next(iter(v.values())) if isinstance(v, dict) else v for k, v in given.items()}
    labels = _labels(fields.get("qubit_labels"), data_labels, gates, matrices)
    return GateSet.ideal(
        {
            original(name): given[name] if name in given else _standard(name, gate, labels)
            for name, gate in gates.items()
        }
    )


def _labels(
    given: Any,
    data_labels: Sequence[str] | None,
    gates: Mapping[str, Any],
    matrices: Mapping[str, Array],
) -> Sequence[str]:
    if given is not None:
        if not isinstance(given, list) or not all(isinstance(k, str | int) for k in given):
            raise GSTError(f'"qubit_labels" must be a list such as ["Q3", "Q7"], not {given!r:.60}')
        labels = tuple(map(str, given))
        if data_labels and set(labels) == set(data_labels) and labels != tuple(data_labels):
            raise GSTError(
                f"The target lists its qubits as {listing(labels)}, but the counts list them as "
                f"{listing(data_labels)}. Write the target in the order of the counts."
            )
        return labels
    implied = standard_labels([gate for gate in gates.values() if isinstance(gate, str)])
    if data_labels and set(implied) <= set(data_labels):
        return data_labels
    width = max((qubit_count(len(matrix)) or 0 for matrix in matrices.values()), default=0)
    return implied if len(implied) >= width else tuple(map(str, range(width)))


def _standard(name: str, gate: str, labels: Sequence[str]) -> Array | QuantumCircuit:
    try:
        return standard_operation(gate, labels)
    except GSTError as error:
        cause = str(error).partition(" Give the ideal gates")[0]
        raise GSTError(f"In the definition of {name!r}: {cause} {_FORM}") from None


def _by_matrices(name: str, gate: Any) -> Array | dict[str, Array]:
    """Return a unitary, or an instrument's Kraus operator for each result."""
    if isinstance(gate, dict) and gate:
        maps = {plain_result(result): _matrix(name, rows) for result, rows in gate.items()}
        if isinstance(gate, Repeated) or len(maps) < len(gate):
            raise GSTError(f"A result of {name!r} is defined twice. Keep one definition.")
        return maps
    matrix = _matrix(name, gate)
    if not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), rtol=0, atol=1e-7):
        raise GSTError(
            f"Gate {name!r} is not unitary. If its entries are rounded, give 8 digits or more."
        )
    return matrix


def _matrix(name: str, rows: Any) -> Array:
    size = len(rows) if isinstance(rows, list) else 0
    square = size and all(isinstance(row, list) and len(row) == size for row in rows)
    if not square or not 2 <= size <= MAX_DIMENSION:
        raise GSTError(
            f"Gate {name!r} must be a standard name, or a square matrix of 2 to {MAX_DIMENSION} "
            f"rows. {_FORM}"
        )
    return np.array([[_entry(name, entry) for entry in row] for row in rows])


def _entry(name: str, entry: Any) -> complex:
    with suppress(TypeError, ValueError, OverflowError):
        if isinstance(entry, str):
            number = complex(entry.replace(" ", "").replace("i", "j"))
        else:
            number = complex(*entry) if isinstance(entry, list) and entry else complex(entry)
        if abs(number) < 1e6:
            return number
    raise GSTError(
        f"Gate {name!r} has the entry {entry!r:.40}. Write a number, [real, imaginary], "
        'or text such as "0.5-0.5j".'
    )
