"""Layers: each gate of a gate set, written once in a processor's own instructions."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import lcm, pi
from typing import Any, TypeAlias

import numpy as np
from qiskit import transpile
from qiskit.circuit import Delay, Gate, Instruction, QuantumCircuit
from qiskit.circuit.library import UnitaryGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_gst.core.checks import listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.instruments import collapse_kind, flat_steps
from qiskit_gst.core.operations import played_and_ideal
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
        clbits: For each step that measures, its bit in the gate's result.
    """

    steps: tuple[Step, ...]
    duration: float | None
    clbits: tuple[int, ...] = ()

    @property
    def result_width(self) -> int:
        """The number of bits in the gate's result."""
        return max(self.clbits, default=-1) + 1

    @property
    def is_compound(self) -> bool:
        """Whether this is other than one instruction on each busy qubit: several, or a delay."""
        wires = [w for op, own in self.steps if op.name not in ("delay", "barrier") for w in own]
        return not wires or len(set(wires)) < len(wires)

    def as_circuit(self, width: int) -> QuantumCircuit:
        """Return the steps as a circuit on the experiment's qubits."""
        return as_circuit(self.steps, width, self.clbits)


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
    gate, ideal = played_and_ideal(gate)
    if isinstance(gate, Gate) and gate is not ideal and matrix_of(gate) is None:
        # It is sent by its name. The definition is for a simulator.
        gate = gate.to_mutable()
        gate.definition = as_circuit(as_steps(ideal), gate.num_qubits)
    if isinstance(gate, Mapping):
        raise GSTError(
            "An instrument given by its maps cannot be played. Give (instruction, maps)."
        )
    if isinstance(gate, QuantumCircuit):
        return [(i.operation, tuple(gate.find_bit(q).index for q in i.qubits)) for i in gate.data]
    if not isinstance(gate, Instruction):
        gate = UnitaryGate(Operator(gate), check_input=False)
    return [(gate, tuple(range(gate.num_qubits)))]


def as_circuit(steps: Sequence[Step], width: int, clbits: Sequence[int] = ()) -> QuantumCircuit:
    """Invert ``as_steps``. Measurements write to ``clbits``, or else each to a bit of its own."""
    bits = list(clbits or range(sum(operation.num_clbits for operation, _ in steps)))
    circuit = QuantumCircuit(width, max(bits, default=-1) + 1)
    for operation, wires in steps:
        circuit.append(operation, wires, [bits.pop(0) for _ in range(operation.num_clbits)])
    return circuit


def measured_bits(gate: Any) -> tuple[int, ...]:
    """Return, for each measurement in a gate, its bit in the gate's result."""
    played = played_and_ideal(gate)[0]
    steps = flat_steps("", played) if getattr(played, "num_clbits", 0) else []
    found = [bit for _, _, bits in steps for bit in bits]
    return tuple(map(sorted(set(found)).index, found))


@dataclass(frozen=True)
class Processor:
    """An instruction set, as some of its qubits see it.

    Attributes:
        target: The instructions, with their durations and errors.
        qubits: The physical qubit behind each of the experiment's qubits.
        noisy: Names and labels that a simulator attaches noise to. They are played as written.
        bare: Whether this is Aer with no device behind it, which lacks no kind of measurement.
    """

    target: Target
    qubits: tuple[int, ...]
    noisy: Collection[str] = ()
    bare: bool = False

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

    def reset_and_readout(self) -> float:
        """Return the seconds that the slowest qubit takes to be reset and read."""
        return max(
            sum(self.reported(name, [wire], "duration") or 0.0 for name in ("reset", "measure"))
            for wire in range(len(self.qubits))
        )

    def layer(self, name: str, gate: Any) -> Layer:
        """Translate a gate, and fill the time that either qubit waits with a delay."""
        if isinstance(gate, Instruction) and self._lists_as(name, gate):
            gate = self.named(name, gate)
        given = as_steps(gate)
        if isinstance(gate, Instruction) and gate.num_qubits > 1 and is_standard(gate):
            self._refuse_missing_entangler(name, gate)
        steps = [step for op, wires in given for step in self._play(name, op, wires)]
        return replace(self.timed(steps), clbits=measured_bits(gate))

    def timed(self, steps: Sequence[Step], duration: float = 0.0) -> Layer:
        """Return steps as a layer of at least this many seconds, in which no qubit just waits."""
        if any(self.seconds(*step) is None for step in steps):
            layer = Layer(tuple(steps), None)
        else:
            layer = self._padded(steps, duration)
        return replace(layer, clbits=tuple(range(sum(op.num_clbits for op, _ in steps))))

    def named(self, name: str, operation: Instruction) -> Instruction:
        """Return an operation under the name by which the processor lists it."""
        if operation.name == name:
            return operation
        renamed = Gate(name, operation.num_qubits, [])
        renamed.definition = as_circuit(as_steps(operation), operation.num_qubits)
        return renamed

    def _lists_as(self, name: str, operation: Instruction) -> bool:
        """Say whether ``name`` is a calibration of its own for this very operation."""
        return name in self.target and self.target.operation_from_name(name) == operation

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
        own = not (is_standard(operation) or isinstance(operation, UnitaryGate))
        if own and operation.name in standard_instructions() and not self._lists_own(operation):
            return False  # A user's gate that merely has the name of one of Qiskit's.
        if (operation.label or operation.name) in self.noisy and operation.name not in self.target:
            return True
        if self.bare and collapse_kind(operation):
            return True
        if not self.has(operation.name, wires):
            return False
        if not operation.params or not all(np.ndim(value) == 0 for value in operation.params):
            return True
        angles = [float(angle) for angle in operation.params]
        # IBM calibrates rzz on [0, pi/2] alone, and not every one of its targets says so.
        timed = self.reported(operation.name, wires, "duration") is not None
        if operation.name == "rzz" and timed and not 0 <= angles[0] <= pi / 2 + 1e-10:
            return False
        qargs = self.physical(wires)
        return bool(self.target.instruction_supported(operation.name, qargs, parameters=angles))

    def _lists_own(self, operation: Instruction) -> bool:
        """Say whether the processor's instruction of this name is not Qiskit's either."""
        name = operation.name
        return name in self.target and not is_standard(self.target.operation_from_name(name))

    def _check_same(self, name: str, operation: Instruction) -> None:
        """Refuse a gate that the processor would take, by its name, for another."""
        if operation.name not in self.target or operation.params or is_standard(operation):
            return
        mine, listed = map(matrix_of, (operation, self.target.operation_from_name(operation.name)))
        if not (mine is None or listed is None or mine.equiv(listed, atol=1e-7)):
            raise GSTError(
                f"Gate {name!r} holds {operation.name!r}, but the backend's instruction of that "
                "name is another unitary. Take it from backend.target, or give yours another name."
            )

    def _play(self, name: str, operation: Any, wires: tuple[int, ...]) -> Iterator[Step]:
        if not isinstance(operation, Instruction):
            operation = UnitaryGate(Operator(operation))
        if operation.name == "barrier":
            yield operation, wires
        elif isinstance(operation, Delay):
            yield self._users_delay(name, operation, wires), wires
        elif self._plays(operation, wires):
            self._check_same(name, operation)
            yield operation, wires
        elif self._plays(operation, wires[::-1]):
            self._check_same(name, operation)
            if (matrix := matrix_of(operation)) is None or not matrix.reverse_qargs().equiv(matrix):
                raise GSTError(
                    f"Gate {name!r} needs {operation.name} on qubits {self.physical(wires)}, but "
                    f"the backend has it only in the other direction, {self.physical(wires[::-1])}."
                )
            yield operation, wires[::-1]
        elif _is_stock_gate(operation):
            yield from self._translated(name, operation, wires)
        elif self._lists_own(operation) or (
            matrix_of(operation) is None and not operation.definition
        ):
            raise GSTError(
                f"Gate {name!r}: the backend has no {operation.name}{operation.params or ''} on "
                f"qubits {self.physical(wires)}."
            )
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
                    f"{lacks}, and it cannot be built from Qiskit's gates there, "
                    f"[{listing(local.operation_names)}]. Name the backend's own gates in gates=."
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
                listed = standard_instructions()[name]
                fits = isinstance(listed, Gate) and listed.num_qubits == len(place)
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

    def _padded(self, steps: Sequence[Step], duration: float) -> Layer:
        clock = [0.0] * len(self.qubits)
        padded: list[Step] = []

        def wait(wires: Sequence[int], until: float = 0.0) -> None:
            end = max(until, *(clock[wire] for wire in wires))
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
        wait(range(len(clock)), duration)
        return Layer(tuple(padded), clock[0])


def matrix_of(operation: Instruction) -> Operator | None:
    """Return an operation's unitary, or None if it is opaque or has none."""
    try:
        return Operator(operation)
    except (QiskitError, TypeError):
        return None


def _is_stock_gate(operation: Instruction) -> bool:
    return isinstance(operation, Gate) and (
        is_standard(operation) or isinstance(operation, UnitaryGate)
    )


def is_standard(operation: Instruction) -> bool:
    """Tell Qiskit's own gates from a user's gate that merely has the same name."""
    standard = standard_instructions().get(operation.name)
    return standard is not None and operation.base_class is standard.base_class
