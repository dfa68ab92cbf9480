"""Aer, running an exported noise model, against the gate set's own probabilities."""

import numpy as np
import pytest
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import CXGate, RXGate, RYGate, XGate
from qiskit.quantum_info import PTM, random_quantum_channel

from qiskit_gst import Design, GateSet, GSTError, GSTWarning, fit, simulate
from qiskit_gst.devices.backends import default_gates
from qiskit_gst.io.aer_export import noise_layers, to_noise_model
from tests.experiment.simulators import aer, layer

SHOTS = 50_000


def noisy(target, strength, seed):
    """Mix a random channel, which is neither unital nor symmetric, into every operation."""
    d, rng = target.dimension, np.random.default_rng(seed)

    def error(weight):
        channel = PTM(random_quantum_channel(d, rank=2, seed=rng)).data.real
        return (1 - weight) * np.eye(d * d) + weight * channel

    readout = error(0.15)
    return GateSet(
        {name: error(strength) @ gate for name, gate in target.gates.items()},
        {"rho": error(0.05) @ target.preparations["rho"]},
        {"M": {outcome: e @ readout for outcome, e in target.measurements["M"].items()}},
    )


def assert_reproduced(model, gate_set, instructions, qubits, spam=False):
    sequences = [
        np.random.default_rng(length).choice(list(gate_set.gates), length).tolist()
        for length in (0, 1, 3, 10, 20, 40)
    ]
    circuits = []
    for sequence in sequences:
        circuits.append(circuit := QuantumCircuit(max(qubits) + 1, len(qubits)))
        for name in ["rho", *sequence, "M"] if spam else sequence:
            circuit.append(instructions[name], qubits)
        circuit.measure(qubits, range(len(qubits)))
    results = aer(model).run(circuits, shots=SHOTS, seed_simulator=0).result().get_counts()
    for sequence, seen in zip(sequences, results, strict=True):
        for outcome, p in gate_set.probabilities(sequence).items():
            bar = np.sqrt(p * (1 - p) / SHOTS)
            assert seen.get(outcome, 0) / SHOTS == pytest.approx(p, abs=4 * bar)


def test_an_estimate_of_one_qubit_applies_to_ordinary_circuits():
    gates = default_gates(1)
    target = GateSet.ideal(gates)
    truth = target.with_noise(depolarization=4e-3, rotation=0.02, spam_error=0.05, seed=0)
    estimate = fit(simulate(truth, Design.create(target, max_depth=16), 1000, seed=0), target)
    assert_reproduced(estimate.to_noise_model(), estimate.gate_set, gates, [4])
    model, layers = estimate.to_noise_model(physical_qubits=[2]), estimate.noise_layers()
    assert_reproduced(model, estimate.gate_set, layers, [2], spam=True)


def test_a_preparation_that_cannot_be_absorbed_gets_a_layer():
    target = GateSet.ideal({"Gx": RXGate(np.pi / 2), "Gy": RYGate(np.pi / 2), "measure": XGate()})
    truth = noisy(target, 0.02, seed=1)
    with pytest.warns(GSTWarning, match='preparation="layer"'):
        to_noise_model(truth, target)
    model = to_noise_model(truth, target, preparation="layer")
    assert_reproduced(model, truth, noise_layers(target), [0], spam=True)
    assert {"sx", "x"} <= set(model.noise_instructions)


@pytest.mark.parametrize("qubits", [None, [3, 1]])
def test_two_qubit_layers(qubits):
    gates = default_gates(2, "ecr", (1, 0)) | {"cx": CXGate(), "x": layer(2, ("x", 1))}
    target = GateSet.ideal(gates)
    truth = noisy(target, 0.02, seed=2)
    model = to_noise_model(truth, target, qubits)
    assert_reproduced(model, truth, noise_layers(target), qubits or [0, 1], spam=True)


def test_tiny_errors_survive_the_export():
    gates = default_gates(1)
    target = GateSet.ideal(gates)
    truth = GateSet(noisy(target, 1e-5, seed=3).gates)
    circuit = QuantumCircuit(1)
    for _ in range(1000):
        circuit.sx(0)
    circuit.save_probabilities()
    result = aer(to_noise_model(truth, target), method="density_matrix").run(circuit).result()
    expected = truth.probabilities(("sx",) * 1000)["1"]
    assert result.data()["probabilities"][1] == pytest.approx(expected, rel=1e-6)


def test_what_aer_cannot_express_is_named():
    target = GateSet.ideal(default_gates(1))
    stretched = GateSet({k: np.diag([1, 1.01, 1, 1]) @ gate for k, gate in target.gates.items()})
    with pytest.warns(GSTWarning, match="physical"):
        to_noise_model(stretched, target)
    qutrit = GateSet.ideal({"shift": np.roll(np.eye(3), 1, axis=0)})
    with pytest.raises(GSTError, match="dimension 3"):
        to_noise_model(qutrit, qutrit)
    with pytest.raises(GSTError, match="physical_qubits"):
        to_noise_model(target, target, [0, 1])
