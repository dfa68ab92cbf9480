"""What is played is what the user named, whoever defines the gate."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.library import HGate, RXGate, SXGate
from qiskit.providers import QubitProperties
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_gst import Dataset, DeviceTomography, GateSet, GateSetTomography, GSTError
from qiskit_gst.devices.backends import Device
from qiskit_gst.experiment.circuits import build_circuits
from qiskit_gst.experiment.plan import Request, plans_for
from tests.experiment.simulators import aer, fake, finish, infidelity, quiet, row
from tests.gate_sets import RZ


def defined(name, gate):
    own = Gate(name, 1, [])
    own.definition = QuantumCircuit(1).compose(gate)
    return own


def with_instruction(operation, name=None):
    backend = GenericBackendV2(2, basis_gates=["id", "rz", "sx", "x", "cz"], seed=1)
    backend.target["sx"][0,].error = 5e-4
    properties = {(0,): InstructionProperties(duration=1e-7, error=1e-2)}
    backend.target.add_instruction(operation, properties, name=name)
    return backend


def names(experiment):
    return {step.name for circuit in experiment.circuits() for step in circuit.data}


@pytest.mark.parametrize("route", ["alone", "backend_run", "batch"])
def test_a_backends_own_gate_is_measured_and_not_its_definition(route):
    gate = defined("slow_sx", SXGate())
    backend = with_instruction(gate)
    experiment = quiet(GateSetTomography([0], {"g": gate, "rz": RZ}, backend, max_depth=16))
    assert names(experiment) == {"slow_sx", "rz", "barrier", "measure"}
    if route == "batch":
        experiment = BatchExperiment([experiment], backend=backend)
    error = row(finish(experiment, seed_simulator=0, backend_run=route != "alone"), "EPG_g").value
    assert error.n == pytest.approx(1e-2, abs=4 * error.s)
    assert error.s < 1e-3


def test_a_second_calibration_of_a_standard_gate_is_chosen_by_its_name():
    backend = with_instruction(RXGate(np.pi / 2), "rx90")
    experiment = GateSetTomography([0], {"rx90": RXGate(np.pi / 2), "rz": RZ}, backend, max_depth=1)
    assert "rx90" in names(experiment)
    assert experiment.forecast().error_bars.average_gate_infidelity["rx90"] == pytest.approx(1e-2)


def test_a_namesake_or_a_missing_qubit_is_refused():
    backend = with_instruction(defined("mine", SXGate()))
    with pytest.raises(GSTError, match="another unitary"):
        GateSetTomography([0], {"g": defined("mine", HGate()), "rz": RZ}, backend)
    with pytest.raises(GSTError, match=r"has no mine on qubits \(1,\)"):
        GateSetTomography([1], {"g": defined("mine", SXGate()), "rz": RZ}, backend)


class GPI2(Gate):
    def __init__(self, turns):
        super().__init__("gpi2", 1, [turns])

    def __array__(self, dtype=None, copy=None):
        phase = np.exp(2j * np.pi * float(self.params[0]))
        return np.array([[1, -1j / phase], [-1j * phase, 1]]) / np.sqrt(2)


def test_a_device_whose_only_rotation_is_its_own():
    backend = GenericBackendV2(2, seed=0)
    backend._target = target = Target(num_qubits=1, qubit_properties=[QubitProperties()])
    target.add_instruction(GPI2(Parameter("φ")), {(0,): InstructionProperties(1e-5, 4e-3)})
    target.add_instruction(Measure(), {(0,): InstructionProperties(1e-4, 1e-2)})
    experiment = GateSetTomography([0], {"x": GPI2(0), "y": GPI2(0.25)}, backend, max_depth=16)
    assert names(experiment) == {"gpi2", "barrier", "measure"}
    error = row(finish(quiet(experiment), seed_simulator=0), "EPG_y").value
    assert error.n == pytest.approx(4e-3, abs=4 * error.s)
    with pytest.raises(GSTError, match="made of 'gpi2', 'measure'"):
        GateSetTomography([0], backend=backend)


def test_aer_gives_a_users_gate_the_noise_of_its_name():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.02, 1), "mine")
    gates = {"g": defined("mine", SXGate()), "rz": RZ}
    truth = GateSet.from_noise_model(model, gates, [0])
    assert infidelity(truth, GateSet.ideal(gates), "g") == pytest.approx(0.01)
    experiment = quiet(GateSetTomography([0], gates, aer(model), max_depth=8))
    error = row(finish(experiment, seed_simulator=0), "EPG_g").value
    assert error.n == pytest.approx(0.01, abs=4 * error.s)


@pytest.mark.parametrize("make", [FakeManilaV2, lambda: GenericBackendV2(2, seed=0)])
def test_a_fake_backend_that_has_run_changes_only_with_its_noise_model(make):
    def counts():
        experiment = GateSetTomography([0], backend=backend, max_depth=1)
        return Dataset.from_experiment_data(finish(experiment, analysis=None, seed_simulator=0))

    backend, model = make(), NoiseModel()
    before = counts()
    backend.run(QuantumCircuit(1).measure_all(inplace=False), shots=1).result()
    assert counts() == before
    backend.options.noise_model.add_quantum_error(
        depolarizing_error(1, 1), "x", [0], warnings=False
    )
    assert counts()["x",]["1"] == pytest.approx(500, abs=80)
    model.add_all_qubit_readout_error(ReadoutError([[0.7, 0.3], [0.3, 0.7]]))
    backend.set_options(noise_model=model)
    assert counts()[()]["1"] == pytest.approx(300, abs=60)


def test_an_experiment_and_its_design_read_the_same_errors():
    backend = fake("manila")
    experiment = GateSetTomography([0, 1], backend=backend, max_depth=1)
    ours = experiment.forecast().error_bars
    theirs = experiment.design.forecast(backend=backend, physical_qubits=[0, 1]).error_bars
    assert theirs.to_numpy() == pytest.approx(ours.to_numpy())


def test_pairs_keep_in_step():
    backend = fake("fez")
    pairs = DeviceTomography("pairs", backend=backend).groups
    durations = {pair: backend.target["cz"][pair].duration for pair in pairs}
    chosen = [min(durations, key=durations.get), max(durations, key=durations.get)]
    assert durations[chosen[0]] < durations[chosen[1]]
    plans = plans_for(Request(max_depth=2), chosen, Device(backend))
    for circuit in build_circuits(plans, physical=True)[:200]:
        clock = dict.fromkeys(chosen[0] + chosen[1], 0.0)
        for step in circuit.data:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            if step.name == "barrier":
                assert set(qubits) == set(clock)
                assert np.ptp(list(clock.values())) < 1e-12
            elif step.name == "delay":
                clock[qubits[0]] += step.params[0] * backend.dt
            else:
                for qubit in qubits:
                    clock[qubit] += backend.target[step.name][qubits].duration
