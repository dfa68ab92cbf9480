"""A circuit under construction, in which rotations about Z can still be added to earlier places."""

from cmath import exp, phase
from dataclasses import dataclass
from math import acos, pi, remainder
from typing import Any

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.circuit.library import RZGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode

from qiskit_gst.core.basis import Array

# A frame between two pulses moves no further than this to mend their angles. Beyond it, the run
# would be another sequence, and lose whatever robustness its author gave it.
_FURTHEST = 0.5


def rz(angle: float) -> Array:
    """Return the matrix of ``rz``."""
    return np.array([[exp(-0.5j * angle), 0], [0, exp(0.5j * angle)]])


def z_dressing(real: Array, ideal: Array) -> tuple[float, float]:
    """Return the (before, after) for which rz(after) ideal rz(before) is nearest a 2 × 2 gate."""
    (a, b), (c, d) = (real * ideal.conj()).tolist()
    total = phase(d * a.conjugate()) if abs(a) > 1e-12 else 0.0
    difference = phase(c * b.conjugate()) if abs(b) > 1e-12 else 0.0
    before, after = (total - difference) / 2, (total + difference) / 2
    # Each half angle is known only up to π.
    diagonal, off = d * exp(-0.5j * total), c * exp(-0.5j * difference)
    if abs(diagonal - off) > abs(diagonal + off) + 1e-12:
        return remainder(before + pi, 2 * pi), remainder(after - pi, 2 * pi)
    return before, after


@dataclass
class Frame:
    """A place for an ``rz``: the circuit's own, if it has one there, and what is added to it."""

    qubit: int
    node: DAGOpNode | None = None
    added: float = 0.0


@dataclass
class _Run:
    """Pulses on one qubit with only ``rz`` between them: as meant, and as they will be played."""

    start: Frame
    ideal: Array
    real: Array


class FrameChanges:
    """Copies a circuit, one instruction after another, and changes nothing in it but ``rz``."""

    def __init__(self, dag: DAGCircuit) -> None:
        self._dag = dag
        self._items: list[Frame | tuple[Any, DAGOpNode]] = []
        self._open: dict[int, Frame] = {}
        self._runs: dict[int, _Run] = {}

    def _frame(self, qubit: int) -> Frame:
        if qubit not in self._open:
            self._items.append(self._open.setdefault(qubit, Frame(qubit)))
        return self._open[qubit]

    def undo(self, qubit: int, angle: float) -> None:
        """Cancel a rotation about Z that a qubit suffers at this point."""
        self._frame(qubit).added -= angle

    def keep_rz(self, node: DAGOpNode, qubit: int) -> None:
        """Copy an ``rz``, which takes in the corrections on both sides of it."""
        if self._frame(qubit).node is not None:
            del self._open[qubit]
        self._frame(qubit).node = node
        if isinstance(angle := node.op.params[0], ParameterExpression):
            self._runs.pop(qubit, None)
        elif run := self._runs.get(qubit):
            run.ideal, run.real = rz(angle) @ run.ideal, rz(angle) @ run.real

    def keep(self, node: DAGOpNode, qubits: tuple[int, ...], operation: Any = None) -> None:
        """Copy any other instruction, or put ``operation`` in its place. It ends a run."""
        self._items.append((node.op if operation is None else operation, node))
        for qubit in qubits:
            self._open.pop(qubit, None)
            self._runs.pop(qubit, None)

    def keep_pulse(self, node: DAGOpNode, qubit: int, ideal: Array, real: Array) -> None:
        """Copy a one-qubit gate that really does ``real``, and set the frames around it to suit.

        Frames on its two sides mend all but the angle by which it tips the Z axis. The frame
        between it and the run's earlier pulses then sets the angle by which they tip it together.
        """
        before, after = z_dressing(real, ideal)
        real, frame = rz(-after) @ real @ rz(-before), self._frame(qubit)
        frame.added -= before
        run = self._runs.get(qubit) or _Run(frame, np.eye(2), np.eye(2))
        run.ideal = ideal @ run.ideal
        turn = _tipping_turn(real[0, 0] * run.real[0, 0], real[0, 1] * run.real[1, 0], run.ideal)
        frame.added += turn
        run.real = real @ rz(turn) @ run.real
        first, last = z_dressing(run.real, run.ideal)
        run.real = rz(-last) @ run.real @ rz(-first)
        run.start.added -= first
        self.keep(node, (qubit,))
        self._runs[qubit] = run
        self.undo(qubit, after + last)

    def finished(self) -> DAGCircuit:
        """Return the new circuit."""
        dag = self._dag.copy_empty_like()
        qubits = dag.qubits
        for item in self._items:
            if not isinstance(item, Frame):
                dag.apply_operation_back(item[0], item[1].qargs, item[1].cargs, check=False)
            elif abs(item.added) > 1e-12:
                own, label = (item.node.op.params[0], item.node.label) if item.node else (0.0, None)
                gate = RZGate(own + float(item.added), label=label)
                dag.apply_operation_back(gate, (qubits[item.qubit],), check=False)
            elif item.node is not None:
                dag.apply_operation_back(item.node.op, item.node.qargs, check=False)
        return dag


def _tipping_turn(first: complex, second: complex, ideal: Array) -> float:
    """Return the least Δ that brings |first + second exp(iΔ)| nearest the ideal's first entry."""
    cross = 2 * abs(first * second)
    if cross < 1e-12:
        return 0.0
    cosine = (abs(ideal[0, 0]) ** 2 - abs(first) ** 2 - abs(second) ** 2) / cross
    wanted, now = acos(min(max(cosine, -1), 1)), phase(second / first)
    turn = min((remainder(way * wanted - now, 2 * pi) for way in (1, -1)), key=abs)
    return turn if abs(turn) < _FURTHEST else 0.0
