"""A design's circuits as OpenQASM 3, one file for each row of the count template."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from itertools import permutations, product
from math import atan2, remainder
from pathlib import Path
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping

from qiskit_gst.core.basis import Array, nearest_unitary
from qiskit_gst.core.gate_set import GateSet, branches, resolve
from qiskit_gst.core.instruments import is_reset
from qiskit_gst.core.sequences import GateSequence, as_sequence
from qiskit_gst.core.standard_gates import (
    NamedGate,
    layer_operation,
    measured_places,
    standard_factors,
)
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.atomic import PathLike, as_path
from qiskit_gst.io.counts.names import spaced_name
from qiskit_gst.io.counts.notation import format_circuit

MAX_LAYERS = 20_000_000

_LIBRARY = ("id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "cx", "cy", "cz", "swap")
_ANGLES = {"pi/2": np.pi / 2, "-pi/2": -np.pi / 2, "pi/4": np.pi / 4, "pi": np.pi}


class _Layer(NamedTuple):
    """A layer's definitions, and its line, in which ``{bits}`` is a register of ``bits`` bits."""

    definitions: str
    line: str
    bits: int


def write_qasm(
    sequences: Iterable[Iterable[str]],
    target: GateSet,
    folder: PathLike,
    *,
    qubit_labels: Sequence[str] | None = None,
) -> list[str]:
    """Write each circuit to a file of its own, and return the files' names in order.

    Repeats are written out, because many controllers have no loops, and a barrier follows each
    layer, so that no compiler merges gates. A gate that ``stdgates.inc`` lacks is defined at the
    top of the file, where a lab can put its native gate instead. Each mid-circuit measurement
    has its own register, declared before the final one, so that Qiskit prints the outcomes as a
    ``Dataset`` holds them.

    Args:
        sequences: The circuits.
        target: The ideal gates, with the ground state and the computational basis for SPAM.
        folder: It is made if need be. It may not hold the circuits of another design.
        qubit_labels: What the gate names call ``q[0]``, ``q[1]`` and so on.
    """
    circuits = [as_sequence(names) for names in sequences]
    width = _check(circuits, target)
    labels = qubit_labels or [str(qubit) for qubit in range(width)]
    layers = {
        name: _layer(name, number, _factors(name, branches(target, name), labels))
        for number, name in enumerate(target.gates)
    }
    digits = max(len(str(len(circuits))), 4)
    files = {f"circuit_{row:0{digits}}.qasm": c for row, c in enumerate(circuits, 1)}
    place = as_path(folder)
    try:
        place.mkdir(exist_ok=True)
        for old in place.glob("circuit_*.qasm"):
            _check_unchanged(old, old.name in files and _program(files[old.name], layers, width))
        for name, circuit in files.items():
            (place / name).write_bytes(_program(circuit, layers, width).encode())
    except OSError as error:
        raise GSTError(f"Cannot write circuits to {place}: {error.strerror or error}.") from error
    return list(files)


def _check(circuits: Sequence[GateSequence], target: GateSet) -> int:
    plain = GateSet({**target.gates, **target.instruments})
    first, other = target.effects(), plain.effects()
    standard_spam = (
        len(target.preparations) == len(target.measurements) == 1
        and target.state() == plain.state()
        and first == other
    )
    if not target.num_qubits or not standard_spam:
        raise GSTError(
            "OpenQASM circuits need qubits that start in the ground state and are measured in "
            "the computational basis."
        )
    for circuit in circuits:
        resolve(plain, circuit)
    if (total := sum(map(len, circuits))) > MAX_LAYERS:
        raise GSTError(
            f"The circuits have {total:,} layers in all, past the limit of {MAX_LAYERS:,} for "
            "OpenQASM files. Lower the maximum depth."
        )
    return target.num_qubits


def _check_unchanged(old: Path, program: str | bool) -> None:
    if not isinstance(program, str) or old.read_bytes() != program.encode():
        raise GSTError(
            f"{old.parent} holds other circuits, such as {old.name}. Counts may belong to them: "
            "choose another folder, or remove them."
        )


def _program(circuit: GateSequence, layers: Mapping[str, _Layer], width: int) -> str:
    registers: list[str] = []
    lines = []
    for layer in (layers[name] for name in circuit if name in layers):
        if layer.bits:
            lines.append(layer.line.format(bits=f"m{len(registers)}"))
            registers.append(f"bit[{layer.bits}] m{len(registers)};\n")
        else:
            lines.append(layer.line)
    return "".join(
        [
            'OPENQASM 3.0;\ninclude "stdgates.inc";\n',
            f"// Circuit: {format_circuit(circuit, spaced_name, ' ')}\n",
            *(layer.definitions for name, layer in layers.items() if name in circuit),
            f"qubit[{width}] q;\n",
            *registers,
            f"bit[{width}] c;\n",
            *lines,
            *(f"c[{qubit}] = measure q[{qubit}];\n" for qubit in range(width)),
        ]
    )


def _factors(name: str, maps: Mapping[str, Array], labels: Sequence[str]) -> list[NamedGate]:
    """Return gates, measurements and resets that act as a layer of the target does."""
    for factors in _candidates(name, maps, labels):
        played = branches(GateSet.ideal({"it": layer_operation(factors, len(labels))}), "it")
        # A standard name helps only if the target gives it its standard meaning.
        close = 1e-10 if factors[0].base else 1e-7
        if played.keys() == maps.keys() and all(
            np.allclose(played[k], maps[k], rtol=0, atol=close) for k in maps
        ):
            return factors
    raise GSTError(
        f"Gate {name!r} is not unitary, nor a plain measurement or reset of some qubits, so "
        "OpenQASM cannot express it."
    )


def _candidates(
    name: str, maps: Mapping[str, Array], labels: Sequence[str]
) -> Iterator[list[NamedGate]]:
    with suppress(GSTError):
        yield standard_factors(name, labels)
    qubits = list(range(len(labels)))
    if "" in maps and not is_reset(maps[""]):
        yield [NamedGate("", nearest_unitary(maps[""]), qubits)]
        return
    kinds = [("reset",)] if "" in maps else [("measure",), ("measure", "reset")]
    for size, steps in product(qubits, kinds):
        for places in permutations(qubits, size + 1):
            yield [NamedGate("", steps, list(places))]


def _layer(name: str, number: int, factors: Sequence[NamedGate]) -> _Layer:
    definitions, calls = "", []
    for part, (base, action, places) in enumerate(factors):
        if isinstance(action, tuple):
            if "measure" in action:
                calls += [f"{{bits}}[{k}] = measure q[{q}]; " for k, q in enumerate(places)]
            if "reset" in action:
                calls += [f"reset q[{place}]; " for place in places]
            continue
        call = _library_call(base, action)
        if call is None:
            call = f"gate{number}_{re.sub(r'[^A-Za-z0-9]+', '_', base or name)[:30]}"
            call += f"_{part}" if part else ""
            definitions += _definition(call, action)
        calls.append(f"{call} {', '.join(f'q[{place}]' for place in places)}; ")
    return _Layer(definitions, "".join(calls) + "barrier q;\n", len(measured_places(factors)))


def _equivalent(first: Array, second: Array) -> bool:
    if first.shape != second.shape:
        return False
    return np.allclose(first * np.vdot(first, second) / len(first), second, rtol=0, atol=1e-10)


def _library_call(base: str, matrix: Array) -> str | None:
    """Return the gate of ``stdgates.inc`` that has this matrix, if there is one."""
    if base in _LIBRARY:
        return base
    known = (call for call, gate in _library().items() if _equivalent(gate, matrix))
    return next(known, None) or _rotation_call(matrix)


def _rotation_call(matrix: Array) -> str | None:
    """Return ``rx``, ``ry`` or ``rz`` with its angle, if the matrix is such a rotation."""
    if len(matrix) != 2:
        return None
    special = matrix / np.sqrt(complex(np.linalg.det(matrix)))
    for name, sine in (
        ("rx", -special[1, 0].imag),
        ("ry", special[1, 0].real),
        ("rz", special[1, 1].imag),
    ):
        angle = round(remainder(2 * atan2(sine, special[0, 0].real), 2 * np.pi), 14)
        if _equivalent(
            get_standard_gate_name_mapping()[name].base_class(angle).to_matrix(), matrix
        ):
            return f"{name}({angle!r})"
    return None


@cache
def _library() -> dict[str, Array]:
    gates = get_standard_gate_name_mapping()
    rotations = {
        f"{name}({text})": gates[name].base_class(angle).to_matrix()
        for name in ("rx", "ry", "rz")
        for text, angle in _ANGLES.items()
    }
    return rotations | {name: gates[name].to_matrix() for name in _LIBRARY}


def _definition(call: str, matrix: Array) -> str:
    circuit = QuantumCircuit(len(matrix).bit_length() - 1)
    circuit.unitary(matrix, circuit.qubits)
    body = ""
    for step in transpile(circuit, basis_gates=["u", "cx"], optimization_level=1).data:
        angles = ", ".join(repr(float(angle)) for angle in step.params)
        operands = ", ".join(f"a{circuit.find_bit(qubit).index}" for qubit in step.qubits)
        body += f"  {f'U({angles})' if step.name == 'u' else step.name} {operands};\n"
    arguments = ", ".join(f"a{qubit}" for qubit in range(circuit.num_qubits))
    return f"gate {call} {arguments} {{\n{body}}}\n"
