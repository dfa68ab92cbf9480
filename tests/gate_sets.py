"""Gate sets shared by the tests and the benchmarks."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import library as lib
from qiskit.quantum_info import random_unitary
from scipy.linalg import expm

from qiskit_gst import Dataset, GateSet
from qiskit_gst.forward.layout import Layout

RX, RY, RZ = lib.RXGate(np.pi / 2), lib.RYGate(np.pi / 2), lib.RZGate(np.pi / 2)


def layer(gate, *qubits):
    """One gate on some of two qubits."""
    circuit = QuantumCircuit(2)
    circuit.append(gate, qubits)
    return circuit


def on_each_qubit(**gates):
    return {f"{name}_{q}": layer(gate, q) for name, gate in gates.items() for q in (0, 1)}


def ibm_pair(entangler):
    return on_each_qubit(sx=lib.SXGate(), rz=RZ) | {entangler.name: entangler}


def random_gates(dimension, count):
    return {f"u{k}": random_unitary(dimension, seed=10 * dimension + k) for k in range(count)}


def qutrit_rotation(low, high, phase):
    """A quarter turn between two levels, about an axis in their X-Y plane."""
    generator = np.zeros((3, 3), dtype=complex)
    generator[high, low] = np.exp(1j * phase)
    return expm(-1j * np.pi / 4 * (generator + generator.conj().T))


# name: (gates, fixed gates)
ONE_QUBIT = {
    "ibm": ({"sx": lib.SXGate(), "x": lib.XGate(), "rz": RZ, "id": lib.IGate()}, ("rz",)),
    "xy": ({"x": RX, "y": RY}, ()),
    "xyi": ({"i": lib.IGate(), "x": RX, "y": RY}, ()),
    "random-1q": (random_gates(2, 3), ()),
}
TWO_QUBITS = {
    "ibm-cz": (ibm_pair(lib.CZGate()), ("rz_0", "rz_1")),
    "ibm-ecr": (ibm_pair(lib.ECRGate()), ("rz_0", "rz_1")),
    "ibm-cx": (ibm_pair(lib.CXGate()), ("rz_0", "rz_1")),
    "xy-cz": (on_each_qubit(x=RX, y=RY) | {"cz": lib.CZGate()}, ()),
    "xyi-cz": (on_each_qubit(x=RX, y=RY) | {"cz": lib.CZGate(), "i": QuantumCircuit(2)}, ()),
    "molmer-sorensen": (on_each_qubit(x=RX, y=RY) | {"ms": lib.RXXGate(np.pi / 2)}, ()),
    "random-2q": (random_gates(4, 3), ()),
}
QUTRIT = {
    "x01": qutrit_rotation(0, 1, 0),
    "y01": qutrit_rotation(0, 1, np.pi / 2),
    "x12": qutrit_rotation(1, 2, 0),
}
NAMES = (*ONE_QUBIT, *TWO_QUBITS, "qutrit", "two-spam")


def target_and_fixed(name):
    """Return the ideal gate set of one of `NAMES`, and the names of its fixed gates."""
    if name == "qutrit":
        return GateSet.ideal(QUTRIT), ()
    if name == "two-spam":
        return two_spam(), ()
    gates, fixed = (ONE_QUBIT | TWO_QUBITS)[name]
    return GateSet.ideal(gates), fixed


def two_spam():
    """A qubit with two preparations, and two measurements of which one has three outcomes."""
    trine = [np.sqrt(2 / 3) * np.array([np.cos(a), np.sin(a)]) for a in np.pi / 3 * np.arange(3)]
    return GateSet.ideal(
        {"x": RX, "y": RY},
        preparations={"zero": [1, 0], "plus": np.sqrt([0.5, 0.5])},
        measurements={
            "Z": {"0": [1, 0], "1": [0, 1]},
            "trine": dict(zip("abc", trine, strict=True)),
        },
    )


def with_errors(target, fixed=(), *, depolarization=1e-3, rotation=1e-2, spam_error=1e-2, seed=0):
    """Return the target with errors on its free gates."""
    free = [name for name in target.gates if name not in fixed]
    return target.with_noise(
        depolarization=dict.fromkeys(free, depolarization),
        rotation=dict.fromkeys(free, rotation),
        spam_error=spam_error,
        seed=seed,
    )


def default_depth(target):
    return 256 if target.dimension == 2 else 32


def exact_counts(gate_set, sequences, shots=1000):
    """Return the expected counts, free of shot noise."""
    return Dataset(
        {s: {k: shots * max(p, 0) for k, p in gate_set.probabilities(s).items()} for s in sequences}
    )


def distance(first, second):
    """Return the largest difference between two gate sets' elements."""
    layout = Layout(first)
    return np.abs(layout.ideal - layout.pack(second)).max()


def random_gauge(gate_set, size, seed):
    """Return the same physics after a random trace-preserving gauge transformation."""
    width = gate_set.dimension**2
    generator = size * np.random.default_rng(seed).normal(size=(width, width))
    generator[0] = 0
    return gate_set.transform(expm(generator))
