"""Measurement and reset among the gates: what is played, and what Aer makes of it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import SXGate, XGate
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime.circuit.library import MeasureReset, MidCircuitMeasure, MidCircuitReset
from qiskit_ibm_runtime.circuit.library.xslow import XSlowGate
from scipy.stats import chisquare

from qiskit_gst import Dataset, GateSequence, GateSet, GateSetTomography, GSTError
from qiskit_gst.devices.backends import Device
from qiskit_gst.experiment.circuits import build_circuits
from qiskit_gst.experiment.plan import Plan, Request
from tests.devices.test_own_gates import names, with_instruction
from tests.experiment.simulators import aer, fake, finish, quiet, row
from tests.gate_sets import RZ, layer


def model():
    noise = NoiseModel(basis_gates=["id", "rz", "sx", "cz"])
    for name, rate in (("measure", 0.2), ("measure_2", 0.3), ("measure_reset", 0.1)):
        noise.add_all_qubit_quantum_error(amplitude_damping_error(rate), name)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.3, 1), ["reset", "reset_2"])
    noise.add_readout_error(ReadoutError([[0.9, 0.1], [0.2, 0.8]]), [1])
    return noise


def crossed():
    circuit = QuantumCircuit(2, 3)
    circuit.measure([0, 1], [2, 0])
    return circuit


def on_qubit_0(instruction):
    circuit = QuantumCircuit(2, instruction.num_clbits)
    circuit.append(instruction, [0], circuit.clbits)
    return circuit


@pytest.mark.parametrize(
    "gate",
    [
        *map(
            on_qubit_0, (Measure(), Reset(), MidCircuitMeasure(), MidCircuitReset(), MeasureReset())
        ),
        crossed(),
    ],
)
def test_the_truth_predicts_aers_counts_and_bits_come_in_time_order(gate):
    gates = {"a": layer(SXGate(), 0), "b": layer(XGate(), 1), "m": gate}
    backend = aer(model(), method="density_matrix")
    plan = Plan(Request(gates), (1, 0), Device(backend))
    plan.sequences = [GateSequence(["a", "a", "b"], ["m", "a"], 2)]
    (circuit,) = build_circuits([plan], physical=True)
    seen = backend.run(circuit, shots=4000, seed_simulator=0).result().get_counts()
    truth = GateSet.from_noise_model(model(), gates, [1, 0]).probabilities(plan.sequences[0])
    expected = {k.replace(" ", ""): 4000 * p for k, p in truth.items() if p > 1e-12}
    assert seen.keys() <= expected.keys()
    assert chisquare([seen.get(k, 0) for k in expected], list(expected.values())).pvalue > 1e-3


def test_ibms_instructions_are_sent_as_themselves_and_the_partner_waits():
    plan = Plan(Request({"m": on_qubit_0(MidCircuitMeasure())}), (0, 1), Device(fake("boston")))
    measure, delay = plan.played["m"].data
    assert (measure.name, delay.name) == ("measure_2", "delay")
    target = fake("boston").target
    assert delay.params[0] * target.dt == pytest.approx(target["measure_2"][0,].duration)


@pytest.mark.parametrize(("name", "gate"), [("fez", MidCircuitMeasure()), ("miami", Reset())])
def test_a_backend_without_the_instruction_refuses_it(name, gate):
    with pytest.raises(GSTError, match=f"the backend has no {gate.name} on"):
        GateSetTomography([0], {"sx": SXGate(), "rz": RZ, "m": gate}, fake(name))


def test_an_opaque_gate_is_played_with_the_ideal_that_the_user_gives():
    backend, gates = with_instruction(XSlowGate()), {"sx": SXGate(), "rz": RZ}
    with pytest.raises(GSTError, match="ideal"):
        GateSetTomography([0], gates | {"slow": XSlowGate()}, backend)
    experiment = GateSetTomography(
        [0], gates | {"slow": (XSlowGate(), XGate())}, backend, max_depth=16
    )
    assert "xslow" in names(experiment)
    assert np.allclose(experiment.target.gates["slow"], np.diag([1, 1, -1, -1]))
    error = row(finish(quiet(experiment), seed_simulator=0), "EPG_slow").value
    assert error.n == pytest.approx(1e-2, abs=4 * error.s)


def test_aers_automatic_method_gives_right_counts_in_a_composite():
    gates = {"sx": SXGate(), "rz": RZ, "m": Measure()}
    noise = model()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), "sx")
    truth = GateSet.from_noise_model(noise, gates, [0])
    for seed in range(4):
        experiment = GateSetTomography([0], gates, aer(noise), max_depth=1, seed=seed)
        batch = BatchExperiment([experiment], backend=experiment.backend)
        batch.set_run_options(shots=1000)
        data = finish(batch, analysis=None, backend_run=True, seed_simulator=seed)
        ones = Dataset.from_experiment_data(data)["sx", "sx"]["1"]
        assert ones == pytest.approx(1000 * truth.probabilities(["sx", "sx"])["1"], abs=60)
