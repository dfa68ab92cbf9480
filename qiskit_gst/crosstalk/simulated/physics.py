"""What a simulated device does, in continuous time. Units are seconds, hertz and radians."""

from dataclasses import dataclass, field
from functools import cache, cached_property
from math import pi
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Pauli
from scipy.linalg import schur

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import Qubits

GateKey: TypeAlias = tuple[str, Qubits]


class Event(NamedTuple):
    """A gate that plays for some picoseconds, or at once if its start is its end."""

    start: int
    end: int
    name: str
    qubits: Qubits
    params: tuple[float, ...] = ()


@dataclass(frozen=True, eq=False)
class Moment:
    """The gates between two barriers across all the used qubits, and the picoseconds they take."""

    events: tuple[Event, ...]
    length: int

    @cached_property
    def by_qubit(self) -> dict[int, list[int]]:
        """The places in ``events`` of each qubit's gates."""
        found: dict[int, list[int]] = {}
        for k, event in enumerate(self.events):
            for qubit in event.qubits:
                found.setdefault(qubit, []).append(k)
        return found

    @cached_property
    def drives(self) -> frozenset[GateKey]:
        """The gates that may move a qubit out of 0."""
        return frozenset((e.name, e.qubits) for e in self.events if e.name != "rz")


@dataclass(frozen=True)
class Physics:
    """A device's errors. Whatever is not listed is perfect.

    Attributes:
        detuning: Each qubit turns about Z at this frequency.
        jitter: The standard deviation of that, from shot to shot.
        zz: E11 - E10 - E01 + E00, as a pure Z⊗Z that never stops.
        fields: For each gate, the angles about X, Y and Z by which it turns other qubits.
        turns: For each gate, the H rates on its own qubits, by Pauli label.
        flips: Likewise the S rates.
        together: Further S rates on the first of two gates, while both play.
        t1: Relaxation times.
        t2: Coherence times.
        preparation: The chance of starting in 1.
        readout: The chances of reading 1 for 0, and 0 for 1.
        shaped: Whether pulses rise and fall smoothly, or are square.
        echoed: Whether ecr and cx are two cross-resonance pulses about a flip of the control, or
            one steady rotation.
    """

    detuning: dict[int, float] = field(default_factory=dict)
    jitter: dict[int, float] = field(default_factory=dict)
    zz: dict[Qubits, float] = field(default_factory=dict)
    fields: dict[GateKey, dict[int, tuple[float, ...]]] = field(default_factory=dict)
    turns: dict[GateKey, dict[str, float]] = field(default_factory=dict)
    flips: dict[GateKey, dict[str, float]] = field(default_factory=dict)
    together: dict[tuple[GateKey, GateKey], dict[str, float]] = field(default_factory=dict)
    t1: dict[int, float] = field(default_factory=dict)
    t2: dict[int, float] = field(default_factory=dict)
    preparation: dict[int, float] = field(default_factory=dict)
    readout: dict[int, tuple[float, ...]] = field(default_factory=dict)
    shaped: bool = True
    echoed: bool = True

    @cached_property
    def sources(self) -> dict[int, set[int]]:
        """For each qubit, those whose gates act on it from outside."""
        found: dict[int, set[int]] = {}
        for (_, qubits), victims in self.fields.items():
            for victim in victims:
                found.setdefault(victim, set()).update(qubits)
        for (_, own), (_, other) in self.together:
            found.setdefault(own[0], set()).update(other)
        return found

    def area(self, share: float) -> float:
        """Return the part of a pulse's area that has been played by this share of its time."""
        return share - self.shaped * np.sin(2 * pi * share) / (2 * pi)


@cache
def pauli_matrix(label: str) -> Array:
    """Return a Pauli's matrix."""
    return np.asarray(Pauli(label).to_matrix())


@cache
def _gates() -> dict[str, type]:
    return {name: gate.base_class for name, gate in get_standard_gate_name_mapping().items()}


def gate_matrix(name: str, params: tuple[float, ...]) -> Array:
    """Return a standard gate's unitary."""
    if name == "rz":
        return np.diag([1, np.exp(1j * params[0])])
    return np.asarray(_gates()[name](*params).to_matrix())


def drive_parts(event: Event, echoed: bool) -> list[tuple[float, float, Array]]:
    """Return a gate's pulses: each one's start, end and H of exp(-iH). Some take no time."""
    start, end = event.start, event.end
    if not (echoed and event.name in ("ecr", "cx")):
        diagonal, vectors = schur(gate_matrix(event.name, event.params), output="complex")
        angles = np.angle(np.diag(diagonal) * np.exp(1e-9j)) - 1e-9
        return [(start, end, -(vectors * angles) @ vectors.conj().T)]
    middle, cross, flip = (
        (start + end) / 2,
        pi / 8 * pauli_matrix("XZ"),
        pi / 2 * pauli_matrix("IX"),
    )
    parts = [(start, middle, cross), (middle, middle, flip), (middle, end, -cross)]
    if event.name == "cx":
        local = -pi / 4 * (pauli_matrix("IZ") + pauli_matrix("XI"))
        parts += [(end, end, flip), (end, end, local)]
    return parts
