"""The errors that a design expects of the gates: as given, or as a backend reports them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from qiskit.circuit import Gate, Parameter
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target

from qiskit_gst.core.basis import Array, unitary_to_transfer
from qiskit_gst.core.checks import fraction, listing, one_of, whole_number
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout

# The overlap, as a process fidelity, at which a gate is taken to be a backend's instruction.
_SAME = 1 - 1e-4
_SWAP = np.eye(4)[[0, 2, 1, 3]]


@dataclass(frozen=True)
class ErrorRates:
    """The average gate infidelity of each free gate where it is known, and the readout error."""

    gates: dict[str, float]
    readout: float | None


def error_rates(
    layout: Layout,
    backend: Any,
    physical_qubits: Iterable[int] | None,
    gate_errors: Mapping[str, float] | None,
) -> ErrorRates:
    """Combine ``gate_errors`` with what the backend reports for the other free gates."""
    if not isinstance(gate_errors, Mapping | None):
        raise GSTError(f"gate_errors must map gate names to infidelities, not {gate_errors!r}.")
    given = {
        one_of(name, layout.target.gates, "gate in gate_errors:"): fraction(
            error, f"The error of {name!r}"
        )
        for name, error in (gate_errors or {}).items()
    }
    readout = None
    if backend is not None:
        device = _Device(backend, physical_qubits, layout.target.num_qubits)
        for name in layout.free_gates:
            if name not in given and (error := device.error(layout.target.gates[name])) is not None:
                given[name] = error
        readout = device.readout_error()
    elif physical_qubits is not None:
        raise GSTError("physical_qubits needs a backend.")
    return ErrorRates({name: given[name] for name in layout.free_gates if name in given}, readout)


def depolarization(infidelity: float, dimension: int) -> float:
    """Return the λ of the depolarising channel that has this average gate infidelity."""
    return min(infidelity * dimension / (dimension - 1), 1.0)


def decay_rates(layout: Layout, rates: ErrorRates) -> dict[str, float]:
    """Return the η by which each gate shrinks the signal, as exp(-η). Fixed gates have none."""
    if unknown := [name for name in layout.free_gates if name not in rates.gates]:
        raise GSTError(
            f'max_depth="auto" needs the error of every free gate, and has none for '
            f"{listing(unknown)}. Pass a backend that reports them, or gate_errors, or give "
            "max_depth as a number."
        )
    kept = {k: 1 - depolarization(error, layout.dimension) for k, error in rates.gates.items()}
    return {k: -np.log(max(kept.get(k, 1.0), 1e-12)) for k in layout.target.gates}


class _Device:
    """Recognises a gate among a backend's instructions by its matrix."""

    def __init__(self, backend: Any, physical_qubits: Any, width: int | None) -> None:
        self._target = getattr(backend, "target", None)
        if not isinstance(self._target, Target):
            raise GSTError(f"backend must be a Qiskit BackendV2, not {type(backend).__name__}.")
        if width is None:
            raise GSTError("A backend reports errors for qubits only. Pass gate_errors instead.")
        if not isinstance(physical_qubits, Iterable):
            raise GSTError(f"With a backend, give physical_qubits as a list of {width} qubit(s).")
        self._qubits = tuple(
            whole_number(q, "A physical qubit", minimum=0) for q in physical_qubits
        )
        size = self._target.num_qubits
        if not len(set(self._qubits)) == len(self._qubits) == width or (
            size and max(self._qubits) >= size
        ):
            raise GSTError(
                f"physical_qubits must be {width} distinct qubit(s) of the backend's {size}, "
                f"not {list(self._qubits)}."
            )

    def readout_error(self) -> float | None:
        """Return the chance that any qubit is misread."""
        errors = [self._reported("measure", (qubit,)) for qubit in self._qubits]
        known = [1 - error for error in errors if error is not None]
        return float(1 - np.prod(known)) if len(known) == len(errors) else None

    def error(self, transfer: Array) -> float | None:
        """Return the average gate infidelity of one instruction, or of one on each qubit."""
        if len(self._qubits) == 1:
            return self._instruction_error(transfer, self._qubits)
        low, high = transfer[:4, :4], transfer[::4, ::4]
        if np.vdot(np.kron(high, low), transfer) < 16 * _SAME:
            swap = unitary_to_transfer(_SWAP)
            error = self._instruction_error(transfer, self._qubits)
            reverse = self._instruction_error(swap @ transfer @ swap, self._qubits[::-1])
            return reverse if error is None else error
        parts = [
            (part, (qubit,))
            for part, qubit in zip((low, high), self._qubits, strict=True)
            if np.trace(part) < 4 * _SAME or np.trace(transfer) > 16 * _SAME
        ]
        errors = [self._instruction_error(*part) for part in parts]
        # Process fidelities multiply. They are 1 - 3r/2 on one qubit and 1 - 5r/4 on two.
        fidelities = [max(1 - 1.5 * error, 0) for error in errors if error is not None]
        return float(0.8 * (1 - np.prod(fidelities))) if len(fidelities) == len(errors) else None

    def _reported(self, name: str, qubits: tuple[int, ...]) -> float | None:
        assert self._target is not None
        properties = self._target[name].get(qubits) if name in self._target else None
        return getattr(properties, "error", None)

    def _instruction_error(self, transfer: Array, qubits: tuple[int, ...]) -> float | None:
        assert self._target is not None
        names = [name for name in self._target if self._reported(name, qubits) is not None]
        # An idle is the backend's identity rather than its rotation by zero.
        for free_angles, name in product((0, 1), sorted(names)):
            gate = self._target.operation_from_name(name)
            if isinstance(gate, Gate) and _free_angles(gate) == free_angles:
                overlaps = (np.vdot(other, transfer) for other in _closest_forms(gate, transfer))
                if any(overlap > len(transfer) * _SAME for overlap in overlaps):
                    return self._reported(name, qubits)
        return None


def _free_angles(gate: Gate) -> int:
    return sum(isinstance(parameter, Parameter) for parameter in gate.params)


def _closest_forms(gate: Gate, transfer: Array) -> Iterator[Array]:
    """Yield the gate's transfer matrix, at the angle closest to ``transfer`` if it takes one."""

    def at(angle: float) -> Array:
        bound = gate.to_mutable()
        bound.params = [angle if isinstance(p, Parameter) else p for p in gate.params]
        return unitary_to_transfer(Operator(bound).data)

    try:
        # A rotation's transfer matrix is A + B cos θ + C sin θ.
        cosine, sine = (np.vdot(at(a) - at(a + np.pi), transfer) for a in (0, np.pi / 2))
        yield at(float(np.arctan2(sine, cosine)))
    except (QiskitError, TypeError):
        return  # An opaque instruction has no matrix to compare.
