"""The rotations about Z that a crosstalk model gives each qubit in the course of a circuit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import ControlFlowOp
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.utils import apply_prefix

from qiskit_gst.crosstalk.uses import ZErrors
from qiskit_gst.exceptions import GSTError
from qiskit_gst.experiment.frame_changes import FrameChanges

_WAITS = ("delay", "id")
_PASSIVE = (*_WAITS, "barrier", "rz", "measure")
# What a steady rotation about Z during a gate amounts to, on each side of it.
_SIDE_SHARE = {"sx": 2 / np.pi, "cz": 0.5}
_SIGNIFICANT = 4.0


def undo_scheduled_phases(dag: DAGCircuit, estimate: Any, physical: Sequence[int]) -> DAGCircuit:
    """Cancel detuning, and what neighbours' gates do about Z. Gates start as soon as they can."""
    steps = [
        (node, tuple(dag.find_bit(bit).index for bit in node.qargs))
        for node in dag.topological_op_nodes()
    ]
    driven = {physical[q] for node, qubits in steps if node.name not in _PASSIVE for q in qubits}
    driven &= estimate.z_errors().idle.keys()
    errors = estimate.z_errors(sorted(driven))
    times = list(_timeline(steps, errors, physical))
    pushes: dict[int, list[tuple[float, float]]] = defaultdict(list)
    for (node, qubits), (start, end) in zip(steps, times, strict=True):
        own = tuple(physical[q] for q in qubits)
        for victim, (_, angle) in errors.gates.get((node.name, own), {}).items():
            if victim not in own and end > start:
                pushes[victim] += [(start, angle / (end - start)), (end, -angle / (end - start))]
    phases = {qubit: _accumulated(pushes[qubit]) for qubit in driven}

    def gained(qubit: int, start: float, end: float, idle: bool) -> float:
        pushed = np.diff(np.interp((start, end), *phases[qubit]))[0]
        return float(pushed + idle * errors.idle[qubit] * (end - start))

    changes, clocks = FrameChanges(dag), defaultdict[int, float](float)
    # A qubit has no phase until it is driven, nor after a measurement.
    coherent: set[int] = set()
    for (node, qubits), (start, end) in zip(steps, times, strict=True):
        if node.name == "rz":
            changes.keep_rz(node, qubits[0])
            continue
        if node.name == "measure":
            coherent -= set(qubits)
        elif node.name not in _PASSIVE:
            coherent |= {q for q in qubits if physical[q] in driven}
        known, later = errors.gates.get((node.name, tuple(physical[q] for q in qubits)), {}), {}
        for q in sorted(coherent.intersection(qubits)):
            before, after = known.get(physical[q], (0.0, 0.0))
            before += gained(physical[q], clocks[q], start, True)
            during = gained(physical[q], start, end, node.name in _WAITS)
            if node.name in _WAITS:
                later[q] = before + during
            else:
                side = _SIDE_SHARE.get(node.name, 0) * during
                changes.undo(q, before + side)
                later[q] = after + side
        clocks.update(dict.fromkeys(qubits, end))
        changes.keep(node, qubits)
        for q, angle in later.items():
            changes.undo(q, angle)
    return changes.finished()


def _timeline(
    steps: list[tuple[DAGOpNode, tuple[int, ...]]], errors: ZErrors, physical: Sequence[int]
) -> Iterator[tuple[float, float]]:
    """Yield each instruction's start and end, in seconds."""
    clocks = defaultdict[int, float](float)
    for node, qubits in steps:
        own = tuple(physical[q] for q in qubits)
        start = max((clocks[q] for q in qubits), default=0.0)
        if isinstance(node.op, ControlFlowOp):
            raise GSTError(f"Crosstalk depends on timing, which {node.name!r} leaves unknown.")
        if node.name == "delay":
            length = _seconds(node.op, errors.dt)
        else:
            # These take as long as sx.
            name = "sx" if node.name in ("x", "id", "sxdg") else node.name
            length = errors.durations.get((name, own), 0.0)
        clocks.update(dict.fromkeys(qubits, start + length))
        yield start, start + length


def _seconds(delay: Any, dt: float | None) -> float:
    if not isinstance(delay.duration, int | float) or (delay.unit == "dt" and dt is None):
        raise GSTError(f"The length of a delay of {delay.duration} {delay.unit} is not known.")
    length = delay.duration
    return float(length * (dt or 0) if delay.unit == "dt" else apply_prefix(length, delay.unit))


def _accumulated(steps: list[tuple[float, float]]) -> tuple[Any, Any]:
    """Return the times at which a rate changes by these steps, and its integral up to each."""
    times, changes = np.array(sorted([(0.0, 0.0), *steps])).T
    return times, np.append(0, np.cumsum(np.cumsum(changes)[:-1] * np.diff(times)))


def beyond_frames(estimate: Any) -> list[str]:
    """Return a sentence for each significant crosstalk that is no rotation of one qubit about Z."""
    lines = [
        f"Qubits {a}, {b}: a ZZ of {row.hz / 1e3:.1f} kHz. It is cancelled only while the circuit "
        "leaves one of them alone."
        for (a, b), row in estimate.zz.iterrows()
        if abs(row.hz) > _SIGNIFICANT * row.hz_std
    ]
    return lines + [
        f"Qubit {victim}: sx on qubit {driven} turns it by {1e3 * row[axis]:.1f} mrad about "
        f"{axis.upper()}. No change of rz cancels it."
        for (driven, victim), row in estimate.drive_crosstalk.iterrows()
        for axis in "xy"
        if abs(row[axis]) > _SIGNIFICANT * row[f"{axis}_std"]
    ]
