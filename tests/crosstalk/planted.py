"""Devices with known crosstalk, their counts, and what the estimate should say of them."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from math import pi

import numpy as np
from qiskit.circuit import Delay, Measure, Parameter, QuantumCircuit
from qiskit.circuit.library import RZGate, SXGate, get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator, Pauli
from qiskit.transpiler import InstructionProperties, Target

from qiskit_gst.crosstalk.chip import read_chip
from qiskit_gst.crosstalk.device_estimate import estimate_from
from qiskit_gst.crosstalk.programme import Programme
from qiskit_gst.crosstalk.rounds import Rounds
from qiskit_gst.crosstalk.simulated.cluster import Cluster
from qiskit_gst.crosstalk.simulated.outcomes import Simulation, sampled
from qiskit_gst.crosstalk.simulated.physics import Event, Moment, Physics
from qiskit_gst.crosstalk.steps import CIRCUIT_KEY

TEE = ((0, 1), (1, 2), (1, 3), (3, 4))
LABELS = ["".join(letters) for letters in product("IXYZ", repeat=2)][1:]
# In units of 4 ns: sx, and the entanglers of successive couplers.
LENGTHS = {"cz": (6, (21, 21, 26)), "ecr": (14, (132, 120)), "cx": (9, (76, 92))}


class Described(BackendV2):
    """A device that only describes itself."""

    def __init__(self, edges, gate="cz", size=None, broken=(), dt=4e-9):
        super().__init__(name="described")
        size = size or 1 + max(map(max, edges))
        sx, entanglers = LENGTHS[gate]
        self._target = target = Target(num_qubits=size, dt=dt)

        def entry(where, ticks, error):
            return InstructionProperties(ticks * 4e-9, 1.0 if where in broken else error)

        for operation, ticks, error in (
            (SXGate(), sx, 2e-4),
            (RZGate(Parameter("angle")), 0, 0.0),
            (Measure(), 300, 0.01),
        ):
            target.add_instruction(
                operation, {(q,): entry((q,), ticks, error) for q in range(size)}
            )
        target.add_instruction(Delay(Parameter("time")), {(q,): None for q in range(size)})
        entries = {e: entry(e, entanglers[k % len(entanglers)], 8e-4) for k, e in enumerate(edges)}
        target.add_instruction(get_standard_gate_name_mapping()[gate], entries)

    target = property(lambda self: self._target)
    max_circuits = None

    @classmethod
    def _default_options(cls):
        return Options(shots=1000)

    def run(self, run_input, **options):
        raise NotImplementedError


def chain(size):
    return tuple((q, q + 1) for q in range(size - 1))


def programme_for(backend, depth=64, share=1.0, pairs=(), qubits=None):
    chip = read_chip(backend, qubits or range(backend.num_qubits), pairs)
    return Programme(chip, Rounds.of(chip), depth, 0, share)


def random_physics(chip, rng, *, crosstalk=1.0, rough=False, jitter=0.0, **fields):
    """ZZ up to 200 kHz and shifts up to 10 mrad. `rough` adds T1, T2 and 10% readout error."""
    qubits, pairs = list(chip.sx), [r for r in chip.regions if len(r.qubits) == 2]
    zz = crosstalk * rng.uniform(-200e3, 200e3, len(pairs))
    zz[:1] = crosstalk * 200e3
    turns = {("sx", (q,)): dict(zip("XZ", rng.normal(0, 1e-3, 2), strict=True)) for q in qubits}
    flips = {
        ("sx", (q,)): dict(zip("XYZ", 3e-4 * rng.dirichlet([2] * 3), strict=True)) for q in qubits
    }
    victims = {("sx", (q,)): {} for q in qubits}
    for own, gate, _ in pairs:
        for driven, victim in (own, own[::-1]):
            angles = crosstalk * rng.uniform(-1, 1, 3) * (2e-3, 2e-3, 10e-3)
            victims["sx", (driven,)][victim] = tuple(angles)
        if gate:
            turns[gate, own] = dict(zip(("IZ", "ZI", "ZZ"), rng.normal(0, 3e-3, 3), strict=True))
            flips[gate, own] = dict(zip(LABELS, 1e-3 * rng.dirichlet([1] * 15), strict=True))
            shifts = {q: crosstalk * rng.uniform(-10e-3, 10e-3) for q in sorted(chip.around(own))}
            victims[gate, own] = {q: (0, 0, shift) for q, shift in shifts.items()}
    made = {
        "detuning": {q: rng.normal(0, 20e3) for q in qubits},
        "jitter": dict.fromkeys(qubits, jitter),
        "zz": {r.qubits: hz for r, hz in zip(pairs, zz, strict=True)},
        "fields": victims,
        "turns": turns,
        "flips": flips,
        "readout": dict.fromkeys(qubits, (0.005, 0.01)),
    }
    if rough:
        made["t1"] = {q: rng.uniform(80e-6, 200e-6) for q in qubits}
        made["t2"] = {q: t1 * rng.uniform(0.7, 1.5) for q, t1 in made["t1"].items()}
        made["readout"] = {q: (rng.uniform(0.06, 0.1), rng.uniform(0.1, 0.14)) for q in qubits}
        made["preparation"] = dict.fromkeys(qubits, 0.005)
    return Physics(**made | fields)


def moments_of(programme):
    """Return what the simulator would read from the circuits, without building them."""
    scale = programme.chip.tick * 1e12

    @cache
    def moment(layer):
        events = [Event(0, round(ticks * scale), name, own) for name, own, ticks in layer.gates]
        events += [Event(0, 0, "rz", (q,), (turns * pi / 2,)) for q, turns in layer.turns]
        return Moment(tuple(events), round(layer.ticks * scale))

    return [[moment(layer) for layer in play.layers] for play in programme.plays]


@dataclass
class Planted:
    programme: Programme
    physics: Physics
    most: int = 6

    def __post_init__(self):
        self.chip = self.programme.chip
        self.simulation = Simulation(self.physics, moments_of(self.programme), self.most)

    def records(self, seed, shots=1000):
        rng, stamp = np.random.default_rng(seed), self.programme.stamp
        measured = {self.chip.clbits[qubit]: qubit for qubit in self.chip.sx}
        return [
            {
                "counts": sampled(self.physics, distribution, measured, shots, rng),
                "metadata": {CIRCUIT_KEY: [stamp, *play.label]},
            }
            for play, distribution in zip(
                self.programme.plays, self.simulation.distributions, strict=True
            )
        ]

    def estimate(self, seed, shots=1000):
        return estimate_from(self.programme.description(), self.records(seed, shots))

    def stochastic_infidelity(self, gate, qubits, ticks):
        physics, total = self.physics, sum(self.physics.flips.get((gate, qubits), {}).values())
        for qubit in qubits:
            t1 = physics.t1.get(qubit, np.inf)
            total += (
                ticks * self.chip.tick * (1 / (4 * t1) + 1 / (2 * physics.t2.get(qubit, 2 * t1)))
            )
        return total

    def errors(self, estimate):
        """Return each quantity's rows of (estimate less truth, error bar)."""
        physics, chip, found = self.physics, self.chip, {}

        def add(kind, row, column, truth):
            found.setdefault(kind, []).append((row[column] - truth, row[f"{column}_std"]))

        for pair, row in estimate.zz.iterrows():
            add("zz", row, "hz", physics.zz.get(pair, 0) + physics.zz.get(pair[::-1], 0))
        for (driven, victim), row in estimate.drive_crosstalk.iterrows():
            angles = physics.fields.get(("sx", (driven,)), {}).get(victim, (0, 0, 0))
            for axis, angle in zip("xyz", angles, strict=True):
                add("drive z" if axis == "z" else "drive x, y", row, axis, angle)
        regions = {region.name: region for region in chip.regions}
        for (name, victim), row in estimate.spectator_phase.iterrows():
            own = physics.fields.get((regions[name].gate, regions[name].qubits), {})
            add("spectator", row, "z", own.get(victim, (0, 0, 0))[2])
        for (name, gate), row in estimate.metrics.iterrows():
            qubits = tuple(int(part[1:]) for part in name.split("_"))
            ticks = chip.sx[qubits[0]] if gate == "sx" else regions[name].ticks
            truth = self.stochastic_infidelity(gate, qubits, ticks)
            add(
                "sx noise" if gate == "sx" else "entangler noise",
                row,
                "stochastic_infidelity",
                truth,
            )
        return {kind: np.array(rows, float) for kind, rows in found.items()}


def twirled_fidelities(physics, chip, gates, labels):
    """Return the exact Pauli fidelities of the noise after one layer, on all of a small chip."""
    qubits, ideal = tuple(chip.sx), QuantumCircuit(len(chip.sx))
    lengths = {r.qubits: r.ticks for r in chip.regions} | {(q,): t for q, t in chip.sx.items()}
    events = tuple(Event(0, round(lengths[q] * chip.tick * 1e12), name, q) for name, q in gates)
    for name, own in gates:
        getattr(ideal, name)(*own)
    unitary, after = Operator(ideal).data, np.array([Pauli(label).to_matrix() for label in labels])
    states = (unitary.conj().T @ after @ unitary).transpose(1, 2, 0).astype(np.complex64, order="C")
    for action in Cluster(physics, qubits, {})._actions(events, max(e.end for e in events)):
        states = action(states)
    return np.einsum("kab,bak->k", after, states).real / len(unitary)
