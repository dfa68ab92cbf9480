"""Circuits that play exactly the designed layers, and what they cost."""

from collections.abc import Sequence
from itertools import accumulate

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
from qiskit_gst.core.sequences import GateSequence
from qiskit_gst.devices.native import Layer
from qiskit_gst.exceptions import GSTError
from qiskit_gst.experiment.plan import Plan
from qiskit_gst.io.counts.job_records import circuit_metadata

MAX_LAYERS = 100_000_000

# IBM's count of control instructions. It does not list id, which lasts as long as sx.
_WEIGHTS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "id": 2, "rx": 2}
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
    clbits = [range(end - len(plan.qubits), end) for plan, end in zip(plans, ends, strict=True)]
    places = [plan.qubits for plan in plans] if physical else clbits
    qreg, creg = QuantumRegister(1 + max(map(max, places)), "q"), ClassicalRegister(ends[-1], "c")
    players = [
        _Player(plan, [qreg[q] for q in qubits], [creg[c] for c in bits])
        for plan, qubits, bits in zip(plans, places, clbits, strict=True)
    ]
    circuits = []
    for index in range(max(len(plan.sequences) for plan in plans)):
        circuit = QuantumCircuit(qreg, creg, name=f"gst_{index}")
        active = [k for k, plan in enumerate(plans) if index < len(plan.sequences)]
        for k in active:
            players[k].play(plans[k].sequences[index], circuit)
        parts = [circuit_metadata(plans[k].sequences[index], plans[k].qubits) for k in active]
        joint = {"composite_metadata": parts, "composite_clbits": [[*clbits[k]] for k in active]}
        circuit.metadata = parts[0] if len(plans) == 1 else joint
        circuits.append(circuit)
    return circuits


class _Player:
    """One plan's instructions, built once, which is ten times as quick as ``append``."""

    def __init__(self, plan: Plan, qubits: list[object], clbits: list[object]) -> None:
        barrier = CircuitInstruction(Barrier(len(qubits)), qubits)
        self._blocks = {
            name: [CircuitInstruction(op, [qubits[w] for w in wires]) for op, wires in layer.steps]
            + [barrier]
            for name, layer in plan.layers.items()
        }
        self._readout = [
            CircuitInstruction(Measure(), [q], [c]) for q, c in zip(qubits, clbits, strict=True)
        ]

    def play(self, sequence: GateSequence, circuit: QuantumCircuit) -> None:
        for name in sequence:
            for instruction in self._blocks[name]:
                circuit._append(instruction)
        for instruction in self._readout:
            circuit._append(instruction)


def control_instructions(plans: Sequence[Plan]) -> Array:
    """Return IBM's count of control instructions, by circuit and qubit."""
    columns = []
    for plan in plans:
        weights = [_weights(layer, len(plan.qubits)) for layer in plan.layers.values()]
        columns.append(_gate_counts(plan, plans) @ weights + _INITIALIZE_AND_MEASURE)
    return np.hstack(columns)


def durations(plans: Sequence[Plan]) -> Array | None:
    """Return each circuit's seconds from reset to readout, or None if the backend does not say."""
    columns = []
    for plan in plans:
        times, processor = [layer.duration for layer in plan.layers.values()], plan.processor
        if processor is None or None in times:
            return None
        ends = max(
            sum(processor.reported(name, [wire], "duration") or 0 for name in ("reset", "measure"))
            for wire in range(len(plan.qubits))
        )
        columns.append(_gate_counts(plan, plans) @ np.array(times) + ends)
    return np.max(columns, axis=0)


def _weights(layer: Layer, width: int) -> Array:
    weights = np.zeros(width)
    for operation, wires in layer.steps:
        weights[list(wires)] += _WEIGHTS.get(operation.name, _OTHER_WEIGHT)
    return weights


def _gate_counts(plan: Plan, plans: Sequence[Plan]) -> Array:
    counts = np.zeros((max(len(other.sequences) for other in plans), len(plan.layers)))
    counts[: len(plan.sequences)] = [[s.count(k) for k in plan.layers] for s in plan.sequences]
    return counts
