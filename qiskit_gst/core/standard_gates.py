"""Ideal gates from their names, in pyGSTi's spelling (``Gxpi2:0``) and Qiskit's (``sx_0``)."""

import re
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator, Pauli

from qiskit_gst.core.angles import ANGLES, parse_angle
from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import instance, listing
from qiskit_gst.core.dataset import Dataset, origin
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.operations import MAX_DIMENSION
from qiskit_gst.exceptions import GSTError

MAX_QUBITS = MAX_DIMENSION.bit_length() - 1

_GIVE_TARGET = (
    "Give the ideal gates yourself: fit(dataset, target=GateSet.ideal({...})), "
    "or --target FILE on the command line."
)
_IDLES = {"[]", "Gi", "Gii", "Gidle", "{idle}", "id"}
_QISKIT_NAMES = "id x y z h s sdg t tdg sx sxdg cz swap iswap cx cy ecr"
# A backend offers these in one direction only, and the bare name does not say which.
_DIRECTED = {"cx", "cy", "ecr", "rzx", "crx", "cry", "crz"}
_PYGSTI_ROTATIONS = {"Gxr": "rx", "Gyr": "ry", "Gzr": "rz", "Gczr": "cp", "Gu3": "u"}
QISKIT_ROTATIONS = "rx ry rz r p u u1 u2 u3 rxx ryy rzz rzx cp crx cry crz".split()  # noqa: SIM905
_COLLAPSES = {
    "measure": ("measure",),
    "measure_2": ("measure",),
    "Iz": ("measure",),
    "reset": ("reset",),
    "reset_2": ("reset",),
    "measure_reset": ("measure", "reset"),
    "Izr": ("measure", "reset"),
}
_PYGSTI_GATE = re.compile(r"([GI][a-z0-9_]+)((?:;[^:;G]+)*)((?::[^:G]+)*)")
_INDICES = "((?:_[0-9]{1,9})*)"
_QISKIT_GATE = re.compile(f"(measure_reset|(?:measure|reset)_2(?![0-9])|[a-z]+){_INDICES}")
_QISKIT_ROTATION = re.compile(rf"([A-Za-z]+[0-9]?){_INDICES}\(({ANGLES})\){_INDICES}")


class NamedGate(NamedTuple):
    """One gate of a layer. ``action`` is a matrix, or steps that are "measure" or "reset"."""

    base: str
    action: Array | tuple[str, ...]
    places: list[int]


class _Spelled(NamedTuple):
    """A gate as its name gives it. The qubits are pyGSTi's labels or Qiskit's indices."""

    base: str
    qubits: Sequence[str | int] = ()
    angles: Sequence[str] = ()


def infer_target(dataset: Dataset) -> GateSet:
    """Return the ideal gate set that a dataset's standard gate names stand for.

    It acts on qubits, even if an outcome has the digit 2 of a leaked level.
    """
    instance(dataset, Dataset, "dataset")
    outcomes, names = dataset.outcomes, dataset.gate_names
    finals = {outcome: outcome.partition(" ")[0] for outcome in outcomes}
    width = min(map(len, finals.values()))
    if others := [k for k, final in finals.items() if len(final) != width or final.strip("012")]:
        if any(map(is_instrument_name, names)) and not "".join(outcomes).strip("01"):
            raise GSTError(
                f"{origin(dataset, others)}The outcomes {listing(outcomes)} do not keep their "
                "results apart. Put spaces between them, latest first: '1 0' is a mid-circuit 0 "
                "and then a final 1."
            )
        kind = "more" if len(outcomes) > 2**width else "other"
        raise GSTError(
            f"{origin(dataset, others)}The data have {kind} outcomes than the target: "
            f"{listing(outcomes)}. Standard gates act on qubits, which give 0 or 1, or 2 if they "
            f"leak; for a qudit the target needs every level. {_GIVE_TARGET}"
        )
    _check_width(width)
    labels = dataset.qubit_labels or implied_labels(names, width)
    if len(labels) != width:
        kind = "more" if width > len(labels) else "fewer"
        raise GSTError(
            f"{origin(dataset, outcomes)}The data have {kind} outcomes than the target: the "
            f"circuits act on the qubits {listing(labels)}, but the outcomes are "
            f"{listing(outcomes)}. {_GIVE_TARGET}"
        )
    gates = {}
    # pyGSTi's circuits may spell out the default preparation and measurement.
    for name in (name for name in names if name not in ("rho0", "Mdefault")):
        try:
            gates[name] = standard_operation(name, labels)
        except GSTError as error:
            raise GSTError(f"{origin(dataset, [name])}{error}") from None
    if "rho0" not in names and "Mdefault" not in names:
        return _ideal(gates)
    levels = np.eye(2**width)
    effects = {f"{k:0{width}b}": level for k, level in enumerate(levels)}
    return _ideal(gates, preparations={"rho0": levels[0]}, measurements={"Mdefault": effects})


def standard_target(names: Iterable[str], *, qubit_labels: Sequence[str] | None = None) -> GateSet:
    """Return the ideal gate set of some standard names.

    Args:
        names: Names such as ``sx``, ``cx_0_1``, ``rx(pi/2)``, ``measure``, ``Gxpi2:0`` or
            ``[Gxpi2:0Gypi2:1]``.
        qubit_labels: What the names call qubit 0, qubit 1 and so on. Default: the qubits that
            they name, in ascending order.
    """
    names = list(names)
    labels = qubit_labels or standard_labels(names)
    return _ideal({name: standard_operation(name, labels) for name in names})


def standard_labels(names: Sequence[str]) -> tuple[str, ...]:
    """Return the labels of the fewest qubits that some standard names fit on."""
    width = max(len(named_qubits(names)), 1)
    for name in names:
        for base, qubits, _ in _factors(name):
            size = _qubit_count(base)
            width = max(width, size, *(q + 1 for q in qubits if isinstance(q, int)))
    _check_width(width)
    return implied_labels(names, width)


def standard_operation(name: str, qubit_labels: Sequence[str]) -> Array | QuantumCircuit:
    """Return a standard layer on all the qubits: a matrix, or a circuit if it is not unitary."""
    _check_width(len(qubit_labels))
    return layer_operation(standard_factors(name, qubit_labels), len(qubit_labels))


def layer_operation(factors: Sequence[NamedGate], width: int) -> Array | QuantumCircuit:
    """Return the matrix of some gates on ``width`` qubits, or a circuit if one is not unitary."""
    if not any(isinstance(action, tuple) for _, action, _ in factors):
        layer = Operator(np.eye(2**width))
        for _, matrix, places in factors:
            layer = layer.compose(Operator(matrix), qargs=places)
        return layer.data
    circuit = QuantumCircuit(width, len(measured_places(factors)))
    for _, action, places in factors:
        if not isinstance(action, tuple):
            circuit.unitary(action, places)
            continue
        if "measure" in action:
            circuit.measure(places, range(len(places)))
        if "reset" in action:
            circuit.reset(places)
    return circuit


def standard_unitary(name: str, qubit_labels: Sequence[str]) -> Array:
    """Return the matrix of a standard name on all the qubits, in Qiskit's order."""
    operation = standard_operation(name, qubit_labels)
    if isinstance(operation, QuantumCircuit):
        raise GSTError(f"Gate {name!r} measures or resets, so it has no unitary matrix.")
    return operation


def standard_factors(name: str, qubit_labels: Sequence[str]) -> list[NamedGate]:
    """Return each gate that a standard layer plays."""
    everywhere = list(range(len(qubit_labels)))
    if name in _IDLES:
        return [NamedGate("id", np.eye(2), [place]) for place in everywhere]
    factors = []
    for gate in _factors(name):
        action = _action(name, gate)
        places = [_place(name, qubit, qubit_labels) for qubit in gate.qubits] or everywhere
        # pyGSTi's Iz measures as many qubits as it is given.
        if (size := _qubit_count(gate.base)) != len(places) and gate.base != "Iz":
            raise GSTError(
                f"Gate {name!r} acts on {size} qubit(s), not {len(places)}. Name its qubits, as "
                f"in 'Gxpi2:0', 'sx_0' or 'rx(pi/2)_0'. {_GIVE_TARGET}"
            )
        factors.append(NamedGate(gate.base, action, places))
    busy = [place for _, _, places in factors for place in places]
    if len(set(busy)) < len(busy):
        raise GSTError(f"Gate {name!r} uses one qubit twice.")
    if sum(bool(measured_places([factor])) for factor in factors) > 1:
        raise GSTError(f"The layer {name!r} holds two instruments. Write one after the other.")
    return factors


def measured_places(factors: Iterable[NamedGate]) -> list[int]:
    """Return the qubits that a layer measures, in the order of its result's bits."""
    measuring = (f for f in factors if isinstance(f.action, tuple) and "measure" in f.action)
    return [place for factor in measuring for place in factor.places]


def is_instrument_name(name: str) -> bool:
    """Say whether a name is a standard one for a mid-circuit measurement."""
    return any("measure" in _COLLAPSES.get(gate.base, ()) for gate in _factors(name))


def _ideal(gates: dict[str, Array | QuantumCircuit], **spam: dict[str, Any]) -> GateSet:
    if not gates:
        raise GSTError("There are no gates to characterise.")
    return GateSet.ideal(gates, **spam)


def _check_width(width: int) -> None:
    if width > MAX_QUBITS:
        raise GSTError(f"A gate set on {width} qubits is past the limit of {MAX_QUBITS} qubits.")


def _factors(name: str) -> list[_Spelled]:
    """Split a layer into its gates."""
    if match := _QISKIT_GATE.fullmatch(name):
        return [_Spelled(match[1], [int(index) for index in match[2].split("_")[1:]])]
    if (match := _QISKIT_ROTATION.fullmatch(name)) and not (match[2] and match[4]):
        indices = [int(index) for index in (match[2] or match[4]).split("_")[1:]]
        return [_Spelled(match[1].lower(), indices, match[3].split(","))]
    inside = name[1:-1] if name.startswith(("[G", "[I")) and name.endswith("]") else None
    parts = re.split("(?=[GI])", inside)[1:] if inside else [name]
    matches = [match for part in parts if (match := _PYGSTI_GATE.fullmatch(part))]
    if len(matches) < len(parts):
        return [_Spelled(name)]
    return [_Spelled(m[1], m[3].split(":")[1:], m[2].split(";")[1:]) for m in matches]


def named_qubits(names: Iterable[str]) -> set[str]:
    """Return the labels of the qubits in names such as ``Gxpi2:Q3``."""
    qubits = (qubit for name in names for gate in _factors(name) for qubit in gate.qubits)
    return {qubit for qubit in qubits if isinstance(qubit, str)}


def implied_labels(names: Iterable[str], width: int) -> tuple[str, ...]:
    """Order the qubits of circuits that do not list them."""
    named, indices = named_qubits(names), tuple(map(str, range(width)))
    if named <= set(indices):
        return indices
    return tuple(sorted(named, key=lambda label: (len(label), label)))


def _place(name: str, qubit: str | int, labels: Sequence[str]) -> int:
    known: Sequence[str | int] = range(len(labels)) if isinstance(qubit, int) else labels
    if qubit not in known:
        raise GSTError(f"Gate {name!r} acts on qubit {qubit}, but the qubits are {listing(known)}.")
    return known.index(qubit)


def _qubit_count(base: str) -> int:
    if base in _PYGSTI_ROTATIONS or base in QISKIT_ROTATIONS:
        return _library()[_PYGSTI_ROTATIONS.get(base, base)].num_qubits
    return len(_unitaries()[base]).bit_length() - 1 if base in _unitaries() else 1


def _action(name: str, gate: _Spelled) -> Array | tuple[str, ...]:
    """Look a gate up, and refuse a name that has two meanings."""
    base, has_qubits = gate.base, bool(gate.qubits)
    if base in _DIRECTED and not has_qubits:
        raise GSTError(
            f"The gate name {name!r} does not say which qubit is the control. Call it "
            f"'{name}_0_1' or '{name}_1_0', control first. {_GIVE_TARGET}"
        )
    if base in ("Gecr", "Gecres"):
        raise GSTError(
            f"The direction of {name!r} is not certain: pyGSTi's matrix for it is Qiskit's ecr "
            f"with the qubits exchanged. {_GIVE_TARGET}"
        )
    if base in ("Gxx", "Gzz") and not has_qubits:
        raise GSTError(
            f"The gate name {name!r} stands for an entangling gate in some files, and for two "
            f"one-qubit rotations in others. {_GIVE_TARGET}"
        )
    if base == "Mdefault":
        raise GSTError(f"{name!r} is the final measurement. A mid-circuit one is 'Iz'.")
    if base in _COLLAPSES and not gate.angles:
        return _COLLAPSES[base]
    if base in _unitaries() and not gate.angles:
        return _unitaries()[base]
    if gate.angles and (base in _PYGSTI_ROTATIONS or base in QISKIT_ROTATIONS):
        return _with_angles(name, _library()[_PYGSTI_ROTATIONS.get(base, base)], gate.angles)
    raise GSTError(f"Unknown gate {name!r:.80}: it is not a standard name. {_GIVE_TARGET}")


def _with_angles(name: str, stock: Any, angles: Sequence[str]) -> Array:
    if len(angles) != len(stock.params):
        raise GSTError(f"Gate {name!r:.80} takes {len(stock.params)} angle(s), not {len(angles)}.")
    try:
        return stock.base_class(*(parse_angle(angle, name) for angle in angles)).to_matrix()
    except GSTError as error:
        raise GSTError(f"{error} {_GIVE_TARGET}") from None


_library = cache(get_standard_gate_name_mapping)


def _rotation(axis: Array, angle: float) -> Array:
    return np.cos(angle / 2) * np.eye(len(axis)) - 1j * np.sin(angle / 2) * axis


@cache
def _unitaries() -> dict[str, Array]:
    """Return each standard gate's matrix, with its first operand as Qiskit's qubit 0."""
    gates = {name: _library()[name].to_matrix() for name in _QISKIT_NAMES.split()}
    angles = {"": 1 / 2, "pi2": 1 / 2, "mpi2": -1 / 2, "pi": 1, "pi4": 1 / 4}
    for axis in "xyz":
        for suffix, turns in angles.items():
            gates[f"G{axis}{suffix}"] = _rotation(gates[axis], turns * np.pi)
        gates[f"G{axis}i"] = np.kron(gates["id"], gates[f"G{axis}"])
        gates[f"Gi{axis}"] = np.kron(gates[f"G{axis}"], gates["id"])
    same = {"Gi": "id", "Gh": "h", "Gp": "s", "Gpdag": "sdg", "Gt": "t", "Gtdag": "tdg"}
    same |= {"Gcphase": "cz", "Gcnot": "cx", "Gswap": "swap", "Giswap": "iswap", "rz": "Gz"}
    same |= {"Gcz": "cz", "Gs": "s", "Gsdg": "sdg"}
    gates |= {name: gates[other] for name, other in same.items()}
    gates |= {f"G{p.lower()}": _rotation(Pauli(p).to_matrix(), np.pi / 2) for p in ("XX", "ZZ")}
    gates["Gn"] = _rotation((np.sqrt(3) * gates["x"] - gates["z"]) / 2, np.pi / 2)
    gates["Gcres"] = _rotation(Pauli("ZX").to_matrix(), np.pi / 2)
    gates["Gsqrtiswap"] = _rotation(Pauli("XX").to_matrix(), -np.pi / 4) @ _rotation(
        Pauli("YY").to_matrix(), -np.pi / 4
    )
    # The numbered Cliffords are a Pauli, then perhaps H, then a cycle of the three axes.
    for k in range(24):
        cycle = np.linalg.matrix_power(gates["h"] @ gates["sdg"], k % 3)
        pauli = gates[("id", "x", "y", "z")[k // 3 % 4]]
        gates[f"Gc{k}"] = cycle @ gates["h" if k >= 12 else "id"] @ pauli
    return gates
