"""Noisy instruments built from Kraus operators, and circuits that determine them."""

from itertools import product

import numpy as np
import pandas as pd
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit import library as lib
from qiskit.quantum_info import Kraus, Operator, SuperOp

from qiskit_gst import GateSequence, GateSet, fit, simulate
from qiskit_gst.assessment.error_bars import HessianErrorBars
from qiskit_gst.assessment.instrument_metrics import instrument_table
from qiskit_gst.forward.layout import Layout
from tests.gate_sets import RX, RY, layer, on_each_qubit

PROJECTORS = [SuperOp(Kraus(np.diag(row))) for row in np.eye(2)]
FIDUCIALS = [(), ("x",), ("y",), ("x", "x"), ("x", "x", "x"), ("y", "y", "y")]


def damping(rate):
    return SuperOp(Kraus([np.diag([1, np.sqrt(1 - rate)]), np.sqrt(rate) * np.eye(2, k=1)]))


def noisy_measure(before=0.03, after=0.02, misreads=(0.01, 0.04)):
    """Damping, a projection, more damping, and a result that is sometimes misreported."""
    zero, one = (damping(before).compose(p).compose(damping(after)) for p in PROJECTORS)
    up, down = misreads
    return {"0": (1 - up) * zero + down * one, "1": up * zero + (1 - down) * one}


def qubit_target(*, reset=False):
    return GateSet.ideal({"m": Measure(), "x": RX, "y": RY} | ({"r": Reset()} if reset else {}))


def with_instruments(target, channels, **noise):
    """The target with noisy gates and SPAM, and with these channels for some of its gates."""
    noise = {"depolarization": 2e-3, "rotation": 0.01, "spam_error": 0.02, "seed": 1} | noise
    noisy, given = target.with_noise(**noise), GateSet.from_channels(channels)
    gates = {**noisy.gates, **noisy.instruments, **given.gates, **given.instruments}
    return GateSet(gates, noisy.preparations, noisy.measurements)


def qubit_truth(*, reset=False, **options):
    channels = {"m": noisy_measure(**options)} | ({"r": damping(0.96)} if reset else {})
    return with_instruments(qubit_target(reset=reset), channels)


def qubit_circuits(*, reset=False):
    bases = [((), 1), (("m",), 1), (("m",), 2), (("m", "x"), 2), (("x", "y"), 4)]
    bases += [((gate,), power) for gate in "xy" for power in (1, 4, 16)]
    bases += [(("r",), 1), (("r",), 2), (("r", "x", "m"), 1)] * reset
    return [GateSequence(a, *base, b) for base in bases for a in FIDUCIALS for b in FIDUCIALS]


def measuring(qubit):
    circuit = QuantumCircuit(2, 1)
    circuit.measure(qubit, 0)
    return circuit


def pair_target(qubit=0):
    return GateSet.ideal(on_each_qubit(x=RX, y=RY) | {"m": measuring(qubit), "cz": lib.CZGate()})


def kicked_measure(qubit, phase, conditional, dephasing):
    """A noisy measurement of one qubit of a pair, which disturbs the other."""
    kick = Operator(layer(lib.RZGate(phase), 1 - qubit)) & Operator(lib.RZZGate(-conditional / 2))
    flip = SuperOp(layer(lib.ZGate(), 1 - qubit))
    first = SuperOp(kick).compose((1 - dephasing) * SuperOp(np.eye(16)) + dephasing * flip)
    return {result: first.compose(m, [qubit]) for result, m in noisy_measure().items()}


def pair_circuits():
    def fiducials(words):
        each = [[tuple(f"{gate}_{q}" for gate in word) for word in words] for q in (0, 1)]
        return [a + b for a, b in product(*each)]

    preps, meas = fiducials(FIDUCIALS[:4]), fiducials(FIDUCIALS[:3])
    middles = [(), *((name,) for name in pair_target().gates), ("m", "m")]
    return [GateSequence(a, middle, 1, b) for middle in middles for a in preps for b in meas]


def table_of(truth, target, fixed=()):
    """The metrics of a known gate set, with nominal error bars."""
    layout = Layout(target, fixed)
    elements = layout.pack(truth)
    bars = HessianErrorBars(elements, np.full((layout.size, 1), 1e-6))
    return instrument_table(layout, elements, bars)


def scores(truth, target, circuits, seeds, *, shots=1000, **options):
    """Each figure's error over its error bar, with a row for each simulated run."""
    exact, rows = table_of(truth, target).stack().dropna(), []
    names = [(gate, name) for gate, name in exact.index if not name.endswith("_std")]
    for seed in seeds:
        dataset = simulate(truth, circuits, shots, seed=seed)
        found = fit(dataset, target, **options).instrument_metrics
        rows.append(
            {(g, k): (found.at[g, k] - exact[g, k]) / found.at[g, f"{k}_std"] for g, k in names}
        )
    return pd.DataFrame(rows)
