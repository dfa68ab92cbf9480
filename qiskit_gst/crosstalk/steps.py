"""Layers that span a whole device, and the Qiskit circuits that play them in step."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from math import pi
from typing import Any, NamedTuple

from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    ClassicalRegister,
    Delay,
    Measure,
    QuantumCircuit,
    QuantumRegister,
)
from qiskit.circuit.library import RZGate

from qiskit_gst.core import foreign
from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.rounds import entangler_layer
from qiskit_gst.devices.native import standard_instructions

CIRCUIT_KEY = "gst_crosstalk"


@dataclass(frozen=True, eq=False)
class DeviceLayer:
    """What all the qubits do in one step: pulses, or else turns about Z that take no time.

    Attributes:
        gates: Each pulse's name, qubits and length. They start together.
        ticks: The layer's length. Delays fill it on every qubit.
        turns: Qubits, each with its quarter turns.
    """

    gates: tuple[tuple[str, tuple[int, ...], int], ...] = ()
    ticks: int = 0
    turns: tuple[tuple[int, int], ...] = ()


class Play(NamedTuple):
    """One circuit: what its metadata must tell the analysis, and its layers."""

    label: list[Any]
    layers: list[DeviceLayer]


class Layers:
    """Makes a chip's layers. Equal requests get the same object, which is then built only once."""

    def __init__(self, chip: Chip) -> None:
        self.chip = chip
        self._made: dict[Any, DeviceLayer] = {}

    def _one(self, *fields: Any) -> DeviceLayer:
        return self._made.setdefault(fields, DeviceLayer(*fields))

    def sx(self, qubits: Iterable[int]) -> DeviceLayer:
        """Return sx on some qubits."""
        gates = tuple(("sx", (qubit,), self.chip.sx[qubit]) for qubit in sorted(qubits))
        return self._one(gates, self.chip.sx_layer)

    def entanglers(self, regions: Sequence[int]) -> DeviceLayer:
        """Return the entanglers of those regions that have one."""
        own = [self.chip.regions[k] for k in regions]
        gates = tuple((r.gate, r.qubits, r.ticks) for r in own if r.gate)
        return self._one(gates, entangler_layer(self.chip, regions))

    def idle(self, ticks: int) -> DeviceLayer:
        """Return a wait."""
        return self._one((), ticks)

    def rz(self, turns: Mapping[int, int]) -> list[DeviceLayer]:
        """Return quarter turns about Z, by qubit, as one layer or none."""
        kept = tuple((qubit, count % 4) for qubit, count in turns.items() if count % 4)
        return [self._one((), 0, kept)] if kept else []


def qiskit_circuits(
    chip: Chip, plays: Sequence[Play], stamp: str, *, physical: bool
) -> list[QuantumCircuit]:
    """Return fresh circuits, with a barrier across all the qubits after each timed layer.

    Args:
        chip: The device.
        plays: The circuits' layers.
        stamp: What tells this design's circuits from another's.
        physical: Whether to use the physical qubits' numbers, or to count from zero.
    """
    places = {q: q for q in chip.qubits} if physical else chip.clbits
    qreg = QuantumRegister(1 + max(places.values()), "q")
    creg = ClassicalRegister(len(chip.qubits), "c")
    wires = {qubit: qreg[place] for qubit, place in places.items()}
    barrier = CircuitInstruction(Barrier(len(wires)), list(wires.values()))

    @cache
    def instruction(name: str, qubits: tuple[int, ...], size: int = 0) -> CircuitInstruction:
        if name == "delay":
            operation = Delay(size, "dt") if chip.in_dt else Delay(size * chip.tick, "s")
        else:
            operation = RZGate(size * pi / 2) if name == "rz" else standard_instructions()[name]
        return CircuitInstruction(operation, [wires[qubit] for qubit in qubits])

    def packed(instructions: Iterable[CircuitInstruction]) -> Any:
        # One circuit's data extends another's quicker than any public method.
        data = foreign.private(QuantumCircuit(qreg, creg), "_data")
        data.extend(list(instructions))
        return data

    @cache
    def block(layer: DeviceLayer) -> Any:
        if not layer.ticks:
            return [instruction("rz", (qubit,), count) for qubit, count in layer.turns]
        waits = dict.fromkeys(chip.sx, layer.ticks)
        waits |= {q: layer.ticks - ticks for _, qubits, ticks in layer.gates for q in qubits}
        pulses = [instruction(name, qubits) for name, qubits, _ in layer.gates]
        delays = [instruction("delay", (qubit,), ticks) for qubit, ticks in waits.items() if ticks]
        return packed([*pulses, *delays, barrier])

    readout = packed(
        CircuitInstruction(Measure(), [wires[q]], [creg[chip.clbits[q]]]) for q in chip.sx
    )
    circuits = []
    for index, (label, layers) in enumerate(plays):
        circuit = QuantumCircuit(qreg, creg, name=f"crosstalk_{index}")
        circuit.metadata = {CIRCUIT_KEY: [stamp, *label]}
        data = foreign.private(circuit, "_data")
        for part in [*map(block, layers), readout]:
            data.extend(part)
        circuits.append(circuit)
    return circuits
