"""Layers: each gate of a gate set, written once in a processor's own instructions."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from math import lcm, pi
from typing import Any, TypeAlias

from qiskit import transpile
from qiskit.circuit import Delay, Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_gst.core.checks import listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.exceptions import GSTError

ENTANGLERS = ("cz", "ecr", "cx")

Step: TypeAlias = tuple[Instruction, tuple[int, ...]]

standard_instructions = cache(get_standard_gate_name_mapping)


@dataclass(frozen=True)
class Layer:
    """What is played for one gate.

    Attributes:
        steps: Instructions in time order, each with its qubits, counted within the experiment.
        duration: Seconds, or None if the processor does not say.
    """

    steps: tuple[Step, ...]
    duration: float | None


def ideal_gate_set(gates: Mapping[str, Any], qubits: Sequence[int]) -> GateSet:
    """Return ``GateSet.ideal(gates)``, if the gates are as wide as ``qubits``."""
    target = GateSet.ideal(gates)
    if target.num_qubits != len(qubits):
        raise GSTError(
            f"The gates have the wrong width: their dimension is {target.dimension}, where the "
            f"qubits {list(qubits)} need {2 ** len(qubits)}. Every gate acts on all the qubits."
        )
    return target


def as_steps(gate: Any) -> list[Step]:
    """Return the instructions of a circuit, gate or unitary matrix, untranslated."""
    if isinstance(gate, QuantumCircuit):
        return [(i.operation, tuple(gate.find_bit(q).index for q in i.qubits)) for i in gate.data]
    if not isinstance(gate, Instruction):
        gate = UnitaryGate(Operator(gate), check_input=False)
    return [(gate, tuple(range(gate.num_qubits)))]


def as_circuit(steps: Sequence[Step], width: int) -> QuantumCircuit:
    """Invert ``as_steps``."""
    circuit = QuantumCircuit(width)
    for operation, wires in steps:
        circuit.append(operation, wires)
    return circuit


@dataclass(frozen=True)
class Processor:
    """An instruction set, as some of its qubits see it.

    Attributes:
        target: The instructions, with their durations and errors.
        qubits: The physical qubit behind each of the experiment's qubits.
        noisy: Names and labels that a simulator attaches noise to. They are played as written.
    """

    target: Target
    qubits: tuple[int, ...]
    noisy: Collection[str] = ()

    def physical(self, wires: Sequence[int]) -> tuple[int, ...]:
        """Return the physical qubits behind some of the experiment's qubits."""
        return tuple(self.qubits[wire] for wire in wires)

    def has(self, name: str, wires: Sequence[int]) -> bool:
        """Say whether an instruction exists on these qubits, in this order."""
        return bool(self.target.instruction_supported(name, self.physical(wires)))

    def reported(self, name: str, wires: Sequence[int], what: str) -> float | None:
        """Return an instruction's ``"duration"`` or ``"error"``, if the processor gives it."""
        if name not in self.target.operation_names:
            return None
        return getattr(self.target[name].get(self.physical(wires)), what, None)

    def layer(self, name: str, gate: Any) -> Layer:
        """Translate a gate, and fill the time that either qubit waits with a delay."""
        given = as_steps(gate)
        if isinstance(gate, Instruction) and gate.num_qubits > 1 and _is_standard(gate):
            self._refuse_missing_entangler(name, gate)
        steps = [step for operation, wires in given for step in self._play(name, operation, wires)]
        if any(self.seconds(*step) is None for step in steps):
            return Layer(tuple(steps), None)
        return self._padded(steps)

    def seconds(self, operation: Instruction, wires: Sequence[int]) -> float | None:
        """Return how long an instruction takes, or None if that is not known."""
        if operation.name == "barrier":
            return 0.0
        if operation.name != "delay":
            return self.reported(operation.name, wires, "duration")
        if operation.unit == "dt":
            return self.target.dt and operation.duration * self.target.dt
        return float(apply_prefix(operation.duration, operation.unit))

    def _refuse_missing_entangler(self, name: str, gate: Instruction) -> None:
        """On a device, naming an entangler that it lacks is more likely a slip than a wish."""
        wires, device = range(gate.num_qubits), self.reported("measure", [0], "duration")
        if device and not (self._plays(gate, wires) or self._plays(gate, wires[::-1])):
            raise GSTError(
                f"Gate {name!r}: the backend has no {gate.name}{gate.params or ''} on qubits "
                f"{self.qubits}. To characterise its translation, pass it as a QuantumCircuit."
            )

    def _plays(self, operation: Instruction, wires: Sequence[int]) -> bool:
        standard = _is_standard(operation)
        if not (standard or isinstance(operation, UnitaryGate)):
            return False
        if (operation.label or operation.name) in self.noisy and operation.name not in self.target:
            return True
        if not self.has(operation.name, wires):
            return False
        if not (standard and operation.params):
            return True
        angles = [float(angle) for angle in operation.params]
        # IBM calibrates rzz on [0, pi/2] alone, and not every one of its targets says so.
        timed = self.reported(operation.name, wires, "duration") is not None
        if operation.name == "rzz" and timed and not 0 <= angles[0] <= pi / 2 + 1e-10:
            return False
        qargs = self.physical(wires)
        return bool(self.target.instruction_supported(operation.name, qargs, parameters=angles))

    def _play(self, name: str, operation: Any, wires: tuple[int, ...]) -> Iterator[Step]:
        if not isinstance(operation, Instruction):
            operation = UnitaryGate(Operator(operation))
        if operation.name == "barrier":
            yield operation, wires
        elif isinstance(operation, Delay):
            yield self._users_delay(name, operation, wires), wires
        elif self._plays(operation, wires):
            yield operation, wires
        elif self._plays(operation, wires[::-1]):
            if not Operator(operation).reverse_qargs().equiv(operation):
                raise GSTError(
                    f"Gate {name!r} needs {operation.name} on qubits {self.physical(wires)}, but "
                    f"the backend has it only in the other direction, {self.physical(wires[::-1])}."
                )
            yield operation, wires[::-1]
        elif _is_standard(operation) or isinstance(operation, UnitaryGate):
            yield from self._translated(name, operation, wires)
        elif operation.definition is not None:
            # Part by part, so that nothing inside a composite gate is merged or cancelled.
            for part, inner in as_steps(operation.definition):
                yield from self._play(name, part, tuple(wires[i] for i in inner))
        else:
            yield from self._translated(name, UnitaryGate(Operator(operation)), wires)

    def _translated(self, name: str, operation: Instruction, wires: tuple[int, ...]) -> list[Step]:
        lacks = f"Gate {name!r}: the backend has no {operation.name} on {self.physical(wires)}"
        if operation.name == "id":
            raise GSTError(f"{lacks}. For an idle, use a Delay.")
        if not wires:
            return []
        local = self._local_target(wires)
        circuit = as_circuit(as_steps(operation), len(wires))
        # Level 1 finds the fewest pulses, but it may also drop a very small rotation.
        for level in (1, 0):
            try:
                native = transpile(
                    circuit,
                    target=local,
                    initial_layout=list(range(len(wires))),
                    routing_method="none",
                    optimization_level=level,
                    seed_transpiler=0,
                )
            except QiskitError as error:
                raise GSTError(
                    f"{lacks}, and it cannot be built from {listing(local.operation_names)}."
                ) from error
            if Operator(native).equiv(operation, atol=1e-9):
                return [(op, tuple(wires[i] for i in inner)) for op, inner in as_steps(native)]
        raise GSTError(f"{lacks}, and Qiskit's translation of it is not exact.")

    def _local_target(self, wires: tuple[int, ...]) -> Target:
        """Return the gates available on ``wires``, renumbered from zero."""
        places = [(i,) for i in range(len(wires))] + [(0, 1), (1, 0)] * (len(wires) == 2)
        found: dict[str, dict[tuple[int, ...], None]] = {}
        for name in sorted(self.target.operation_names & standard_instructions().keys()):
            for place in places:
                fits = standard_instructions()[name].num_qubits == len(place)
                if fits and self.has(name, [wires[i] for i in place]):
                    found.setdefault(name, {})[place] = None
        entangler = next((name for name in ENTANGLERS if name in found), None)
        local = Target(num_qubits=len(wires))
        for name, where in found.items():
            operation = self.target.operation_from_name(name)
            if operation.num_qubits == 1 or entangler in (None, name):
                local.add_instruction(operation, where)
        return local

    def _users_delay(self, name: str, delay: Delay, wires: tuple[int, ...]) -> Delay:
        if not self.has("delay", wires):
            raise GSTError(f"Gate {name!r}: the backend has no delay on {self.physical(wires)}.")
        seconds = self.seconds(delay, wires)
        if not seconds or self.target.dt is None:
            return delay
        rounded = self._delay(seconds)
        if not rounded.duration:
            raise GSTError(f"Gate {name!r}: a delay of {seconds:.3g} s rounds to zero here.")
        return rounded

    def _delay(self, seconds: float) -> Delay:
        """Return the nearest delay after which a pulse or a measurement may start."""
        target = self.target
        if target.dt is None:
            return Delay(seconds, "s")
        grid = lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
        return Delay(round(seconds / target.dt / grid) * grid, "dt")

    def _padded(self, steps: Sequence[Step]) -> Layer:
        clock = [0.0] * len(self.qubits)
        padded: list[Step] = []

        def wait(wires: Sequence[int]) -> None:
            end = max(clock[wire] for wire in wires)
            for wire in wires:
                delay = self._delay(end - clock[wire])
                if delay.duration > 1e-15 and self.has("delay", [wire]):
                    padded.append((delay, (wire,)))
                clock[wire] = end

        for operation, wires in steps:
            wait(wires)
            padded.append((operation, wires))
            for wire in wires:
                clock[wire] += self.seconds(operation, wires) or 0.0
        wait(range(len(clock)))
        return Layer(tuple(padded), clock[0])


def _is_standard(operation: Instruction) -> bool:
    """Tell Qiskit's own gates from a user's gate that merely has the same name."""
    standard = standard_instructions().get(operation.name)
    return standard is not None and operation.base_class is standard.base_class
