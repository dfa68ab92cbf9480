"""What each of a device's instructions really does, gathered from estimates of qubits and pairs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import SwapGate, SXGate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_gst.analysis.estimate import Estimate, derived
from qiskit_gst.assessment.calibration import sentence
from qiskit_gst.assessment.controls import rotation_angles
from qiskit_gst.assessment.knobs import Knob
from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array, dagger
from qiskit_gst.core.checks import listing
from qiskit_gst.devices.native import standard_instructions
from qiskit_gst.experiment.frame_changes import rz, z_dressing

_SX, _SWAP = SXGate().to_matrix(), SwapGate().to_matrix()
# A knob is worth a mention at this many error bars.
_SIGNIFICANT = 3.5
_COMPOUND = "It is left as it is, since a delay or several instructions were played for that gate."


@dataclass(frozen=True, eq=False)
class MeasuredGate:
    """One instruction on its qubits.

    Attributes:
        name: The estimate's name for it.
        ideal: Its matrix.
        real: The unitary that it really is.
        dressing: For each of its qubits, the nearest rotations about Z before and after it.
        spectators: The rotation about Z of each partner that rests meanwhile.
    """

    name: str
    ideal: Array
    real: Array
    dressing: list[tuple[float, float]]
    spectators: dict[int, float] = field(default_factory=dict)


class MeasuredGates:
    """The measured instructions of some estimates, by the qubits that each estimate is of.

    Attributes:
        uncancelled: A sentence for each significant error that ``rz`` cannot always cancel.
    """

    def __init__(self, estimates: Mapping[tuple[int, ...], Estimate]) -> None:
        self._gates: dict[tuple[int, ...], list[MeasuredGate]] = {}
        self._matches: dict[Any, MeasuredGate | None] = {}
        self.uncancelled: list[str] = []
        # A qubit's own estimate is more precise than a pair's, so it goes first.
        for qubits in sorted(estimates, key=len):
            behind, target = derived(estimates[qubits]), estimates[qubits].target.gates
            lab, compound = behind.lab, behind.record.compound_gates
            reals = {name: real for name, real in lab.unitaries().items() if name not in compound}
            for own, gate in _instructions(qubits, target, reals):
                self._add(own, gate)
            where = f"Qubit{'s' * (len(qubits) > 1)} {', '.join(map(str, qubits))}"
            self.uncancelled += [f"{where}: {text}" for text in _ambiguities(target, list(reals))]
            for knob, value, bar in lab.knobs():
                if (np.isinf(bar) and knob.named) or abs(value) > np.fmax(_SIGNIFICANT * bar, 1e-6):
                    remark = _remark(knob, target[knob.gate], bar)
                    if remark := _COMPOUND if knob.gate in compound else remark:
                        self.uncancelled.append(f"{where}: {sentence(knob, value, bar)}. {remark}")

    def _add(self, qubits: tuple[int, ...], gate: MeasuredGate) -> None:
        known = self._gates.setdefault(qubits, [])
        for other in known:
            if _same(other.ideal, gate.ideal):
                for partner, angle in gate.spectators.items():
                    other.spectators.setdefault(partner, angle)
        known.append(gate)

    def match(self, operation: Any, qubits: tuple[int, ...]) -> MeasuredGate | None:
        """Return the measured gate with an instruction's matrix. Its name decides among several."""
        known = self._gates.get(qubits)
        if not known or not isinstance(operation, Gate) or operation.is_parameterized():
            return None
        standard = operation.base_class.__module__.startswith("qiskit.circuit.library.standard")
        key = (operation.name, *operation.params, qubits) if standard else None
        if key is None or key not in self._matches:
            try:
                matrix = Operator(operation).data
                found = [gate for gate in known if _same(gate.ideal, matrix)]
            except QiskitError:  # An opaque gate has only its name.
                found = [gate for gate in known if gate.name == operation.name]
            self._matches[key] = min(found, key=lambda g: g.name != operation.name, default=None)
        return self._matches[key]


def _ambiguities(target: Mapping[str, Array], names: list[str]) -> Iterator[str]:
    """Name the gates that share a matrix, if no instruction's name chooses among them."""
    for name in names:
        alike = [other for other in names if np.allclose(target[other], target[name])]
        if alike[1:] and alike[0] == name and standard_instructions().keys().isdisjoint(alike):
            yield (
                f"{listing(alike)} have the same ideal matrix, and an instruction with that matrix "
                f"is taken to be {name!r}. To choose another, name it after the instruction."
            )


def _same(first: Array, second: Array) -> bool:
    return bool(abs(np.vdot(first, second)) > len(first) * (1 - 1e-12))


def _factors(unitary: Array) -> list[Array]:
    """Return the unitary nearest to what each qubit undergoes, while any other is fully mixed."""
    transfer = basis.unitary_to_transfer(unitary)
    parts = [transfer] if len(unitary) == 2 else [transfer[:4, :4], transfer[::4, ::4]]
    return [basis.nearest_unitary(part) for part in parts]


def _instructions(
    qubits: tuple[int, ...], target: Mapping[str, Array], reals: dict[str, Array]
) -> Iterator[tuple[tuple[int, ...], MeasuredGate]]:
    """Split an estimate's layers into instructions. Layers of one instruction come first."""
    ideals = {name: basis.nearest_unitary(target[name]) for name in reals}
    local = {name: _factors(ideal) for name, ideal in ideals.items()}
    local = {k: v for k, v in local.items() if _same(reduce(np.kron, v[::-1]), ideals[k])}
    driven = {
        name: [q for q, part in enumerate(parts) if not _same(part, np.eye(2))]
        for name, parts in local.items()
    }
    order = sorted(local, key=lambda name: len(driven[name]))
    # Drive phases are relative. Estimates that share a qubit agree if each takes that of sx as 0.
    turns = [0.0] * len(qubits)
    for name in order[::-1]:
        for q in driven[name]:
            if _same(local[name][q], _SX):
                before, after = z_dressing(_factors(reals[name])[q], _SX)
                turns[q] = (before - after) / 2
    frame = reduce(np.kron, [rz(turn) for turn in turns[::-1]])
    reals = {name: frame @ real @ dagger(frame) for name, real in reals.items()}
    for name in order:
        parts, own = _factors(reals[name]), driven[name] or range(len(qubits))
        resting = {
            qubits[q]: sum(z_dressing(part, np.eye(2)))
            for q, part in enumerate(parts)
            if q not in own
        }
        for q in own:
            ideal = local[name][q]
            dressing = [z_dressing(parts[q], ideal)]
            yield (qubits[q],), MeasuredGate(name, ideal, parts[q], dressing, dict(resting))
    for name in [name for name in reals if name not in local]:
        ideal, real = ideals[name], reals[name]
        dressing = _joint_dressing(real, ideal)
        yield qubits, MeasuredGate(name, ideal, real, dressing)
        yield (
            qubits[::-1],
            MeasuredGate(name, _SWAP @ ideal @ _SWAP, _SWAP @ real @ _SWAP, dressing[::-1]),
        )


def _z_effects(transfer: Array) -> Array:
    """Return the rotations after a gate that ``rz`` makes on each qubit: before it, then after."""
    places = [3] if len(transfer) == 4 else [3, 12]
    return np.hstack([transfer[:, places], np.eye(len(transfer))[:, places]])[1:]


def _joint_dressing(real: Array, ideal: Array) -> list[tuple[float, float]]:
    """Return ``z_dressing`` for each qubit of a two-qubit gate."""
    solver, angles = np.linalg.pinv(_z_effects(basis.unitary_to_transfer(ideal)), 1e-6), np.zeros(4)
    for _ in range(8):
        before, after = (np.kron(rz(-pair[1]), rz(-pair[0])) for pair in angles.reshape(2, 2))
        error = after @ real @ before @ dagger(ideal)
        error *= np.exp(-1j * np.angle(np.trace(error)))
        angles += solver @ rotation_angles(0.5j * np.subtract(error, dagger(error)))
    return [(float(angles[q]), float(angles[2 + q])) for q in (0, 1)]


def _remark(knob: Knob, ideal: Array, bar: float) -> str:
    """Say how far ``rz`` falls short of cancelling a knob. It is empty if it does not."""
    if np.isinf(bar):
        return "It is left as it is."
    kind, effects = knob.control.kind, _z_effects(ideal)
    if kind == "spectator_phase":
        return (
            "It is cancelled only where that qubit rests between two steps that both qubits share."
        )
    if kind == "detuning" and not np.allclose(ideal, np.eye(len(ideal))):
        return "It is cancelled unless the gate is rz itself, which is taken to be exact."
    left = knob.effect - effects @ np.linalg.lstsq(effects, knob.effect, rcond=1e-6)[0]
    if np.linalg.norm(left) < 1e-6:
        return ""
    local = len(ideal) == 4 or knob.control.qubit is not None
    z = 3 << 2 * (knob.control.qubit or 0)
    if kind == "angle" and local and abs(ideal[z, z]) < 1 - 1e-6:
        return "It is cancelled only within runs of two or more pulses."
    return "No change of rz cancels it."
