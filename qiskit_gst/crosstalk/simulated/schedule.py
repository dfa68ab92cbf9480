"""Reading a circuit as gates in time. Each starts as soon as its qubits are free."""

from collections.abc import Mapping
from functools import cache
from typing import Any

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_gst.core.checks import Qubits
from qiskit_gst.crosstalk.simulated.physics import Event, Moment
from qiskit_gst.exceptions import GSTError


class Schedule:
    """Reads circuits for one device. Equal moments become the same object."""

    def __init__(self, target: Target) -> None:
        self._target, self._moment = target, cache(Moment)
        self._length = cache(self._picoseconds)

    def read(self, circuit: QuantumCircuit) -> tuple[list[Moment], Mapping[int, int]]:
        """Return a circuit's moments, and the qubit that each classical bit reads at the end."""
        if circuit.num_qubits > self._target.num_qubits or circuit.num_parameters:
            raise GSTError(
                f"The circuit {circuit.name!r} is wider than the device, or has unbound parameters."
            )
        places = {bit: k for k, bit in enumerate(circuit.qubits)}
        moments: list[Moment] = []
        turns: list[Event] = []
        events: list[Event] = []
        clocks: dict[int, int] = {}
        measured: dict[int, int] = {}
        read: set[int] = set()

        @cache
        def used() -> int:
            return len({bit for instruction in circuit.data for bit in instruction.qubits})

        def close() -> None:
            # Turns about Z at the start are kept apart, so that the pulses after them recur.
            parts = (turns, 0), (events, max(clocks.values(), default=0))
            moments.extend(self._moment(tuple(own), end) for own, end in parts if own or end)
            for own in (turns, events, clocks):
                own.clear()

        for instruction in circuit.data:
            name, bits = instruction.name, instruction.qubits
            if name == "delay":
                qubit, delay = places[bits[0]], instruction.operation
                if qubit not in read:
                    clocks[qubit] = clocks.get(qubit, 0) + self._length(delay.unit, delay.duration)
                continue
            if name == "barrier" and (len(bits) == len(places) or len(bits) == used()):
                close()
                continue
            qubits = tuple(places[bit] for bit in bits)
            start = max(clocks.get(qubit, 0) for qubit in qubits)
            if name == "barrier":
                clocks |= dict.fromkeys(qubits, start)
            elif name == "measure":
                measured[circuit.find_bit(instruction.clbits[0]).index] = qubits[0]
                read.add(qubits[0])
            elif not (instruction.is_standard_gate() and read.isdisjoint(qubits)):
                raise GSTError(
                    f"The simulator plays standard gates and delays, and then measures. It cannot "
                    f"play {name} on {qubits} there."
                )
            else:
                end = start + self._length(name, qubits)
                event = Event(start, end, name, qubits, tuple(map(float, instruction.params)))
                if name == "rz" and not end and qubits[0] not in clocks:
                    turns.append(event)
                    continue
                events += [event] * (name != "id")
                clocks |= dict.fromkeys(qubits, end)
        close()
        return moments, measured

    def _picoseconds(self, name: str, what: Qubits | Any) -> int:
        """Return the length of a gate on some qubits, or of a delay of so many units."""
        if not isinstance(what, tuple):
            if name == "dt" and not self._target.dt:
                raise GSTError("A delay is given in dt, and the device has none.")
            return round(
                1e12 * (what * self._target.dt if name == "dt" else apply_prefix(what, name))
            )
        if not self._target.instruction_supported(name, what):
            raise GSTError(f"The device has no {name} on {what}. Transpile the circuit for it.")
        return round(1e12 * (getattr(self._target[name].get(what), "duration", None) or 0))
