"""Finding, among a processor's instructions, those that play a gate known only by its matrix."""

from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
from qiskit.circuit import Gate, Parameter
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_gst.core.basis import Array, unitary_to_transfer
from qiskit_gst.core.gate_set import GateSet, branches
from qiskit_gst.core.instruments import collapse_kind, is_unitary
from qiskit_gst.devices.native import Processor, Step, as_circuit

# The overlap, as a process fidelity, at which a gate is taken to be an instruction.
_SAME = 1 - 1e-4
_SWAP = unitary_to_transfer(np.eye(4)[[0, 2, 1, 3]])


def recognised(processor: Processor, target: GateSet, name: str) -> list[Step] | None:
    """Return one instruction, or one on each qubit, that plays a gate, or else None."""
    if not is_unitary(transfer := target.gates[name]):
        return _collapse(processor, branches(target, name))
    if len(processor.qubits) == 1:
        parts = [_instruction(processor, transfer, (0,))]
    elif (
        np.vdot(np.kron(high := transfer[::4, ::4], low := transfer[:4, :4]), transfer) < 16 * _SAME
    ):
        swapped = _SWAP @ transfer @ _SWAP
        parts = [
            _instruction(processor, transfer, (0, 1)) or _instruction(processor, swapped, (1, 0))
        ]
    else:
        idle = np.trace(transfer) > 16 * _SAME
        parts = [
            _instruction(processor, part, (wire,))
            for wire, part in enumerate((low, high))
            if idle or np.trace(part) < 4 * _SAME
        ]
    steps = [step for step in parts if step is not None]
    return steps if len(steps) == len(parts) else None


def _collapse(processor: Processor, wanted: Mapping[str, Array]) -> list[Step] | None:
    """Return the measurement or reset of one qubit that has these branches."""
    width, target = len(processor.qubits), processor.target
    for name, wire in product(sorted(target.operation_names), range(width)):
        if collapse_kind(operation := target.operation_from_name(name)) and processor.has(
            name, [wire]
        ):
            steps: list[Step] = [(operation, (wire,))]
            own = branches(GateSet.ideal({name: as_circuit(steps, width)}), name)
            if own.keys() == wanted.keys() and all(np.allclose(own[k], wanted[k]) for k in own):
                return steps
    return None


def _instruction(processor: Processor, transfer: Array, wires: tuple[int, ...]) -> Step | None:
    target = processor.target
    # One that a simulator gives noise is the one meant. An idle is `id`, not a rotation by zero.
    names = sorted(target.operation_names, key=lambda name: (name not in processor.noisy, name))
    for free_angles, name in product((0, 1), names):
        gate = target.operation_from_name(name)
        fits = isinstance(gate, Gate) and gate.num_qubits == len(wires)
        if fits and _free_angles(gate) == free_angles and processor.has(name, wires):
            for bound in _closest_forms(gate, transfer):
                if np.vdot(_transfer(bound), transfer) > len(transfer) * _SAME:
                    return processor.named(name, bound), wires
    return None


def _free_angles(gate: Gate) -> int:
    return sum(isinstance(parameter, Parameter) for parameter in gate.params)


def _transfer(gate: Gate) -> Array:
    return unitary_to_transfer(Operator(gate).data)


def _closest_forms(gate: Gate, transfer: Array) -> Iterator[Gate]:
    """Yield the gate, at the angle closest to ``transfer`` if it takes one."""

    def at(angle: float) -> Gate:
        bound = gate.to_mutable()
        bound.params = [angle if isinstance(p, Parameter) else p for p in gate.params]
        return bound

    try:
        # A rotation's transfer matrix is A + B cos θ + C sin θ.
        cosine, sine = (
            np.vdot(_transfer(at(a)) - _transfer(at(a + np.pi)), transfer) for a in (0, np.pi / 2)
        )
    except (QiskitError, TypeError):
        return  # An opaque instruction has no matrix to compare.
    yield at(float(np.arctan2(sine, cosine)))
