"""``GateSet.from_noise_model`` against Aer's own density matrices and counts."""

import numpy as np
import pytest
from qiskit.circuit import Delay, QuantumCircuit
from qiskit.circuit.library import HGate, RXGate, SXGate, XGate
from qiskit.quantum_info import PTM
from qiskit_aer.noise import (
    LocalNoisePass,
    NoiseModel,
    PauliError,
    ReadoutError,
    amplitude_damping_error,
    pauli_error,
)

from qiskit_gst import GateSet, GSTError
from tests.experiment.simulators import SX_ERROR, aer, asymmetric_model, fake, layer

PAIR = {
    "a": layer(2, ("sx", 0)),
    "b": layer(2, ("sx", 1), ("rz", 0.7, 0)),
    "cx": layer(2, ("cx", 0, 1)),
    "xc": layer(2, ("cx", 1, 0)),
}


def played(gates, sequence, qubits):
    circuit = QuantumCircuit(max(qubits) + 1, len(qubits))
    for name in sequence:
        circuit.compose(gates[name], qubits, inplace=True)
    return circuit


def aer_probabilities(model, gates, sequence, qubits):
    circuit = played(gates, sequence, qubits)
    circuit.save_probabilities(qubits)
    return aer(model, method="density_matrix").run(circuit).result().data()["probabilities"]


@pytest.mark.parametrize("qubits", [(3, 1), (1, 3)])
def test_gates_match_aers_density_matrix(qubits):
    model = asymmetric_model()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.05), "rz")
    model.add_quantum_error(PauliError(["X", "I"], [0.1, 0.9]), "rz", [3], warnings=False)
    truth = GateSet(GateSet.from_noise_model(model, PAIR, qubits).gates)
    for sequence in np.random.default_rng(0).choice(list(PAIR), (6, 9)).tolist():
        expected = aer_probabilities(model, PAIR, sequence, qubits)
        assert list(truth.probabilities(sequence).values()) == pytest.approx(expected, abs=1e-10)


def test_measurement_matches_aers_counts():
    model, shots = asymmetric_model(), 200_000
    model.add_quantum_error(amplitude_damping_error(0.3), "measure", [1])
    model.add_readout_error(ReadoutError(np.eye(4)[[1, 2, 3, 0]]), [3, 1])
    sequence = ["a", "a", "b", "cx"]
    circuit = played(PAIR, sequence, (3, 1))
    circuit.measure([3, 1], [0, 1])
    seen = aer(model).run(circuit, shots=shots, seed_simulator=0).result().get_counts()
    for outcome, p in GateSet.from_noise_model(model, PAIR, (3, 1)).probabilities(sequence).items():
        assert seen[outcome] / shots == pytest.approx(p, abs=4 * np.sqrt(p * (1 - p) / shots))


def test_a_backends_model_relaxes_the_idle_partner():
    backend = fake("manila")
    model = NoiseModel.from_backend(backend)
    gates = {"sx_0": layer(2, ("sx", 0)), "cx": layer(2, ("cx", 0, 1))}
    padded = gates | {"sx_0": layer(2, ("sx", 0), ("delay", 160, 1))}
    sequence = ["sx_0", "cx"] + ["sx_0"] * 40
    truth = GateSet(GateSet.from_noise_model(model, gates, (2, 1)).gates)
    found = list(truth.probabilities(sequence).values())
    assert found == pytest.approx(aer_probabilities(model, padded, sequence, (2, 1)), abs=1e-10)
    assert found != pytest.approx(aer_probabilities(model, gates, sequence, (2, 1)), abs=1e-3)


def test_labels_and_translation_decide_which_errors_apply():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(SX_ERROR, "sx")
    model.add_all_qubit_quantum_error(pauli_error([("Z", 0.25), ("I", 0.75)]), ["mine", "delay"])
    gates = {
        "sx": SXGate(),
        "quiet": SXGate(label="other"),
        "mine": XGate(label="mine"),
        "rx": RXGate(np.pi / 2),
        "wait": Delay(10),
    }
    truth, ideal = GateSet.from_noise_model(model, gates, [40]), GateSet.ideal(gates).gates
    dephasing = np.diag([1, 0.5, 0.5, 1])
    assert np.allclose(truth.gates["sx"], PTM(SX_ERROR.to_quantumchannel()).data @ ideal["sx"])
    assert np.allclose(truth.gates["rx"], truth.gates["sx"])
    assert np.allclose(truth.gates["quiet"], ideal["sx"])
    assert np.allclose(truth.gates["mine"], dephasing @ ideal["mine"])
    assert np.allclose(truth.gates["wait"], dephasing)


def test_refusals():
    custom = NoiseModel()
    custom._custom_noise_passes.append(LocalNoisePass(lambda op, qubits: XGate()))
    for model, qubits, cause in [
        (None, [0], "NoiseModel"),
        (NoiseModel(), [0, 1], "width"),
        (NoiseModel(), 0, "list"),
        (custom, [0], "custom noise pass"),
    ]:
        with pytest.raises(GSTError, match=cause):
            GateSet.from_noise_model(model, {"h": HGate()}, qubits)
