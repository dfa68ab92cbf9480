"""Mid-circuit measurement and reset: their instructions, their branches and their outcomes.

An instrument is one map for each result, its branches. A gate's result is a bit string of the
classical bits that it writes, the lowest rightmost. A circuit's outcome lists its results latest
first, with spaces between.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import Barrier, ControlFlowOp, Gate, Instruction, QuantumCircuit
from qiskit.quantum_info import Kraus

from qiskit_gst.core.basis import Array
from qiskit_gst.exceptions import GSTError

# Ten measurements of one qubit. Every branch of a circuit costs as much as a circuit.
MAX_BRANCHES = 1024

WiredOperation: TypeAlias = tuple[Any, list[int], list[int]]

_JUMPS = np.eye(4).reshape(2, 2, 2, 2)
# The ideal map for each result.
COLLAPSES = {
    "measure": {"0": Kraus(_JUMPS[0, 0]), "1": Kraus(_JUMPS[1, 1])},
    "measure_reset": {"0": Kraus(_JUMPS[0, 0]), "1": Kraus(_JUMPS[0, 1])},
    "reset": {"": Kraus(list(_JUMPS[0]))},
}


def collapse_kind(operation: Any) -> str | None:
    """Return ``"measure"``, ``"reset"``, ``"measure_reset"``, or None for any other operation.

    IBM's instructions are known by their names, since QPY does not keep their classes.
    """
    if not isinstance(operation, Instruction) or isinstance(operation, Gate):
        return None
    name, shape = operation.name, (operation.num_qubits, operation.num_clbits)
    if shape == (1, 1) and f"{name}_".startswith("measure_"):
        kind = "measure_reset" if name.startswith("measure_reset") else "measure"
    elif shape == (1, 0) and f"{name}_".startswith("reset_"):
        kind = "reset"
    else:
        return None
    return kind if operation.definition is None else None


def flat_steps(name: str, gate: Instruction | QuantumCircuit) -> list[WiredOperation]:
    """Return a gate's instructions with their qubits and bits, with every collapse in the open."""
    steps = list(_steps(name, gate, range(gate.num_qubits), range(gate.num_clbits)))
    written = [bit for _, _, bits in steps for bit in bits]
    if len(set(written)) < len(written):
        raise GSTError(
            f"Gate {name!r} measures twice into one classical bit, which loses a result. "
            "Give each measurement its own bit."
        )
    if 2 ** len(written) > MAX_BRANCHES:
        raise too_many_branches(f"Gate {name!r}")
    return steps


def _steps(
    name: str, gate: Any, qubits: Sequence[int], bits: Sequence[int]
) -> Iterator[WiredOperation]:
    if isinstance(gate, ControlFlowOp):
        raise GSTError(
            f"Gate {name!r} holds control flow ({gate.name}), which GST does not model. "
            "A gate may measure and reset, but not act on a result."
        )
    if isinstance(gate, QuantumCircuit):
        for item in gate.data:
            wires = [qubits[gate.find_bit(qubit).index] for qubit in item.qubits]
            own = [bits[gate.find_bit(bit).index] for bit in item.clbits]
            yield from _steps(name, item.operation, wires, own)
    elif type(gate) is Instruction and gate.definition is not None:
        yield from _steps(name, gate.definition, qubits, bits)
    elif not isinstance(gate, Barrier):
        yield gate, list(qubits), list(bits)


def too_many_branches(what: str) -> GSTError:
    """Return the error for a circuit or gate that measures too often."""
    return GSTError(
        f"{what} holds too many mid-circuit measurements. The limit is {MAX_BRANCHES} "
        f"combinations of results, or {MAX_BRANCHES.bit_length() - 1} measurements of one qubit."
    )


def is_unitary(transfer: Array) -> bool:
    """Whether a transfer matrix is orthogonal, as a unitary's is."""
    return bool(np.abs(transfer @ transfer.T - np.eye(len(transfer))).max() <= 1e-7)


def is_reset(transfer: Array) -> bool:
    """Whether a gate purifies the fully mixed state about as much as resetting a qubit does."""
    return bool(transfer[:, 0] @ transfer[:, 0] > 1.5 and abs(transfer[0, 0] - 1) < 0.1)
