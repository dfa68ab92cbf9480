"""Checking the crosstalk that a user chooses, and filling in the rest from the backend."""

from collections.abc import Iterable, Mapping
from math import inf
from typing import Any

import numpy as np
from qiskit.transpiler import Target

from qiskit_gst.core.basis import basis_labels
from qiskit_gst.core.checks import Qubits, checked_qubits
from qiskit_gst.crosstalk.reported import coherence, reported_error, residual_infidelity
from qiskit_gst.crosstalk.simulated.physics import GateKey, Physics
from qiskit_gst.devices.native import ENTANGLERS
from qiskit_gst.exceptions import GSTError

_NOT_PULSES = {"measure", "reset", "delay", "rz", "id"}


def _numbers(
    value: Any, name: str, counts: Iterable[int], low: float = -inf, high: float = inf
) -> list[float]:
    try:
        found = np.atleast_1d(np.asarray(value))
    except ValueError:
        found = np.array([])
    usable = found.dtype.kind in "iuf" and found.ndim == 1 and len(found) in counts
    if not (usable and np.all((low <= found) & (found <= high) & np.isfinite(found))):
        bounds = "" if low == -inf else f" from {low:g}" + f" to {high:g}" * (high < inf)
        sizes = " or ".join(map(str, counts))
        raise GSTError(
            f"Each value of {name} must be {sizes} finite number(s){bounds}, not {value!r:.80}."
        )
    return found.astype(float).tolist()


class _Reader:
    def __init__(self, target: Target) -> None:
        self.target = target

    def qubits(self, key: Any, name: str, count: int) -> Qubits:
        try:
            qubits = checked_qubits(key)
        except GSTError:
            qubits = ()
        if len(qubits) != count or max(qubits) >= self.target.num_qubits:
            raise GSTError(
                f"{name} needs {count} distinct qubit(s) of the device's {self.target.num_qubits} "
                f"where it has {key!r:.80}."
            )
        return qubits

    def each_qubit(self, given: Any, name: str) -> Iterable[tuple[int, Any]]:
        if isinstance(given, Mapping):
            return [(self.qubits([key], name, 1)[0], value) for key, value in given.items()]
        return [] if given is None else [(qubit, given) for qubit in range(self.target.num_qubits)]

    def entanglers(self, pair: Qubits, name: str) -> list[GateKey]:
        ways = [(gate, way) for gate in ENTANGLERS for way in (pair, pair[::-1])]
        if not (found := [key for key in ways if self.target.instruction_supported(*key)]):
            raise GSTError(f"{name} names {pair}, and the device has no entangler there.")
        return found


def _items(given: Any, name: str) -> Iterable[tuple[Any, Any]]:
    if not isinstance(given, Mapping | None):
        raise GSTError(f"{name} must be a dict, not {type(given).__name__}.")
    return (given or {}).items()


def _fields(
    read: _Reader, drive: Any, spectator: Any
) -> dict[GateKey, dict[int, tuple[float, ...]]]:
    fields: dict[GateKey, dict[int, tuple[float, ...]]] = {}
    for key, value in _items(drive, "drive_crosstalk"):
        driven, victim = read.qubits(key, "drive_crosstalk", 2)
        angles = [0.0, 0.0, *_numbers(value, "drive_crosstalk", (1, 3))][-3:]
        fields.setdefault(("sx", (driven,)), {})[victim] = tuple(angles)
        # Twice the amplitude makes twice the rotation, and four times the Stark shift.
        fields.setdefault(("x", (driven,)), {})[victim] = tuple(np.multiply(angles, (2, 2, 4)))
    for key, value in _items(spectator, "spectator_phase"):
        shaped = isinstance(key, tuple) and len(key) == 2 and isinstance(key[0], tuple)
        *pair, victim = read.qubits((*key[0], key[1]) if shaped else key, "spectator_phase", 3)
        for gate in read.entanglers(tuple(pair), "spectator_phase"):
            fields.setdefault(gate, {})[victim] = (
                0.0,
                0.0,
                *_numbers(value, "spectator_phase", [1]),
            )
    return fields


def _flips(target: Target, gate_errors: Any, reported: bool) -> dict[GateKey, dict[str, float]]:
    gates = [(name, q) for name in target if name not in _NOT_PULSES for q in target[name] if q]
    totals = {key: residual_infidelity(target, *key) for key in gates} if reported else {}
    for key, value in _items(gate_errors, "gate_errors"):
        if not (named := [gate for gate in gates if key in (gate, gate[0])]):
            raise GSTError(f"gate_errors names {key!r:.80}, which is not a pulse of the device.")
        named += [("cz", qubits[::-1]) for name, qubits in named if name == "cz"]
        totals |= dict.fromkeys(named, *_numbers(value, "gate_errors", [1], 0, 1))
    return {
        key: dict.fromkeys(basis_labels(2 ** len(key[1]))[1:], total / (4 ** len(key[1]) - 1))
        for key, total in totals.items()
        if total
    }


def chosen_physics(target: Target, given: Mapping[str, Any], reported: bool) -> Physics:
    """Return the physics for the arguments of ``CrosstalkSimulator``."""
    read, everyone = _Reader(target), range(target.num_qubits) if reported else ()

    def by_qubit(name: str, low: float = -inf) -> dict[int, float]:
        return {q: _numbers(v, name, [1], low)[0] for q, v in read.each_qubit(given[name], name)}

    t1 = {q: coherence(target, q)[0] for q in everyone} | by_qubit("t1", 1e-9)
    t2 = {q: min(coherence(target, q)[1], 2 * t1[q]) for q in everyone} | by_qubit("t2", 1e-9)
    if long := [qubit for qubit, time in t2.items() if time > 2 * t1.get(qubit, inf)]:
        raise GSTError(f"t2 cannot be more than twice t1, as it is on qubit {long[0]}.")
    readout: dict[int, tuple[float, ...]] = {
        q: (reported_error(target, "measure", (q,)),) * 2 for q in everyone
    }
    for qubit, value in read.each_qubit(given["readout_error"], "readout_error"):
        errors = _numbers(value, "readout_error", (1, 2), 0, 1)
        readout[qubit] = errors[0], errors[-1]
    zz = {
        tuple(sorted(read.qubits(key, "zz", 2))): _numbers(value, "zz", [1])[0]
        for key, value in _items(given["zz"], "zz")
    }
    return Physics(
        detuning=by_qubit("detuning"),
        jitter=by_qubit("jitter", 0),
        zz=zz,
        fields=_fields(read, given["drive_crosstalk"], given["spectator_phase"]),
        flips=_flips(target, given["gate_errors"], reported),
        t1={qubit: time for qubit, time in t1.items() if time < inf},
        t2={qubit: time for qubit, time in t2.items() if time < inf},
        readout=readout,
    )
