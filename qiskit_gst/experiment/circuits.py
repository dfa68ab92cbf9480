"""Circuits that play exactly the designed layers, and what they cost."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import numpy as np
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    ClassicalRegister,
    Measure,
    QuantumCircuit,
    QuantumRegister,
)

from qiskit_gst.core.basis import Array
from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.devices.native import Layer
from qiskit_gst.exceptions import GSTError
from qiskit_gst.experiment.plan import Plan
from qiskit_gst.io.counts.job_records import circuit_metadata

MAX_LAYERS = 100_000_000
# IBM's count of control instructions. It does not list id, which lasts as long as sx.
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "id": 2, "rx": 2}
_WEIGHTS |= {"measure": 10, "reset": 17, "measure_2": 10, "reset_2": 17, "measure_reset": 27}
_OTHER_WEIGHT = 5
_INITIALIZE_AND_MEASURE = 50 + 10


def build_circuits(plans: Sequence[Plan], *, physical: bool) -> list[QuantumCircuit]:
    """Return fresh circuits, the k-th of which plays the k-th sequence of every plan.

    Args:
        plans: Disjoint qubits or pairs.
        physical: Whether to use the physical qubits' numbers, or to count from zero.
    """
    if (total := sum(sum(map(len, plan.sequences)) for plan in plans)) > MAX_LAYERS:
        raise GSTError(
            f"The circuits would hold {total:,} layers, and the limit is {MAX_LAYERS:,}. "
            "Lower max_depth, or take fewer qubits at a time."
        )
    ends = list(accumulate(len(plan.qubits) for plan in plans))
    wires = [range(end - len(plan.qubits), end) for plan, end in zip(plans, ends, strict=True)]
    places = [plan.qubits for plan in plans] if physical else wires
    qreg = QuantumRegister(1 + max(map(max, places)), "q")
    cohorts: dict[object, list[int]] = {}
    for k, plan in enumerate(plans):
        cohorts.setdefault(plan.cohort, []).append(k)
    players = [
        _Player(members, plans, [[qreg[q] for q in places[k]] for k in members], physical)
        for members in cohorts.values()
    ]
    circuits, registers = [], cache(lambda size: ClassicalRegister(size, "c"))
    with collector_paused():
        for index in range(max(len(plan.sequences) for plan in plans)):
            clbits = bit_places(plans, index)
            circuit = QuantumCircuit(qreg, registers(clbits[-1].stop), name=f"gst_{index}")
            for player in players:
                player.play(index, circuit, clbits)
            active = [k for k, bits in enumerate(clbits) if bits]
            parts = [_metadata(plans[k], index) for k in active]
            joint = {
                "composite_metadata": parts,
                "composite_clbits": [[*clbits[k]] for k in active],
            }
            circuit.metadata = parts[0] if len(plans) == 1 else joint
            circuits.append(circuit)
    return circuits


def bit_places(plans: Sequence[Plan], index: int) -> list[range]:
    """Return each plan's classical bits in one circuit. They hold its results in time order."""
    sizes = [sum(plan.result_widths(index)) for plan in plans]
    return [range(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def _metadata(plan: Plan, index: int) -> dict[str, Any]:
    return circuit_metadata(plan.sequences[index], plan.qubits, plan.result_widths(index)[:-1])


class _Player:
    """The instructions of plans that keep in step. Building them once beats ``append`` tenfold."""

    def __init__(
        self, members: list[int], plans: Sequence[Plan], qubits: list[list[Any]], physical: bool
    ) -> None:
        self._members, self._qubits = members, qubits
        self._sequences = plans[members[0]].sequences
        everyone = [qubit for own in qubits for qubit in own]
        self._barrier = CircuitInstruction(Barrier(len(everyone)), everyone)
        self._blocks: dict[str, list[CircuitInstruction]] = {}
        # For each measuring instruction of a block: its place there, its plan, and its bit.
        self._results: dict[str, list[tuple[int, int, int]]] = {}
        self._widths: dict[str, int] = {}
        for k, own in zip(members, qubits, strict=True):
            for name, layer in (plans[k].sent_layers if physical else plans[k].layers).items():
                block, bits = self._blocks.setdefault(name, []), iter(layer.clbits)
                self._widths[name] = layer.result_width
                for operation, wires in layer.steps:
                    if operation.num_clbits:
                        self._results.setdefault(name, []).append((len(block), k, next(bits)))
                    block.append(CircuitInstruction(operation, [own[w] for w in wires]))

    def play(self, index: int, circuit: QuantumCircuit, clbits: Sequence[range]) -> None:
        if index >= len(self._sequences):
            return
        done, bits, append = 0, circuit.clbits, circuit._append
        for name in self._sequences[index]:
            block = self._blocks[name]
            if name in self._results:
                block = list(block)
                for place, k, bit in self._results[name]:
                    block[place] = block[place].replace(clbits=[bits[clbits[k][done + bit]]])
                done += self._widths[name]
            for instruction in block:
                append(instruction)
            append(self._barrier)
        for k, qubits in zip(self._members, self._qubits, strict=True):
            for qubit, bit in zip(qubits, clbits[k][done:], strict=True):
                append(CircuitInstruction(Measure(), [qubit], [bits[bit]]))


def control_instructions(plans: Sequence[Plan]) -> Array:
    """Return IBM's count of control instructions, by circuit and qubit."""
    columns = []
    for plan in plans:
        weights = [_weights(layer, len(plan.qubits)) for layer in plan.layers.values()]
        columns.append(_gate_counts(plan, plans) @ weights + _INITIALIZE_AND_MEASURE)
    return np.hstack(columns)


def instruction_counts(plans: Sequence[Plan]) -> Array:
    """Return, for each circuit, at least the number of its instructions of every kind."""
    sizes = ([len(layer.steps) + 1 for layer in plan.layers.values()] for plan in plans)
    pairs = zip(plans, sizes, strict=True)
    return np.sum([_gate_counts(p, plans) @ size + len(p.qubits) for p, size in pairs], axis=0)


def shot_ends(plans: Sequence[Plan]) -> float | None:
    """Return the seconds of the slowest reset and readout, or None if there is no backend."""
    return max((p.processor.reset_and_readout() for p in plans if p.processor), default=None)


def durations(plans: Sequence[Plan]) -> Array | None:
    """Return each circuit's seconds from reset to readout, or None if the backend does not say."""
    columns = []
    for plan in plans:
        times = [layer.duration for layer in plan.layers.values()]
        if plan.processor is None or None in times:
            return None
        ends = plan.processor.reset_and_readout()
        columns.append(_gate_counts(plan, plans) @ np.array(times) + ends)
    return np.max(columns, axis=0)


def _weights(layer: Layer, width: int) -> Array:
    weights = np.zeros(width)
    for operation, wires in layer.steps:
        weights[list(wires)] += _WEIGHTS.get(operation.name, _OTHER_WEIGHT)
    return weights


def _gate_counts(plan: Plan, plans: Sequence[Plan]) -> Array:
    counts = np.zeros((max(len(other.sequences) for other in plans), len(plan.layers)))
    counts[: len(plan.sequences)] = plan.gate_counts
    return counts
