"""Mid-circuit results, on their way back through IBM's service, composites and whole devices."""

import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import SGate, SXGate
from qiskit.primitives import BackendSamplerV2
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime.circuit.library import MidCircuitMeasure

from qiskit_gst import Dataset, DeviceTomography, GateSetTomography, TimedDataset, recover
from tests.experiment.ibm_service import noisy, stand_in
from tests.experiment.simulators import Recording, aer, finish, quiet

pytestmark = pytest.mark.filterwarnings("ignore:Component .* will be overridden")


def gates(measure=None):
    return {"sx": SXGate(), "s": SGate(), "m": measure or Measure()}


def assert_ideal(dataset, target, shots):
    assert any(" " in outcome for outcome in dataset.outcomes)
    for sequence, counts in dataset.items():
        for outcome, p in target.probabilities(sequence).items():
            room = 5 * (shots * abs(p * (1 - p))) ** 0.5 + 1e-6
            assert counts.get(outcome, 0) == pytest.approx(shots * p, abs=room)


@pytest.mark.parametrize("kind", ["device", "parallel"])
def test_each_qubits_results_come_back_latest_first(kind):
    backend, _ = stand_in(noisy())
    parts = [GateSetTomography([q], gates(), backend, max_depth=2, seed=q) for q in (3, 1)]
    device = DeviceTomography([3, 1], gates(), backend, max_depth=2)
    experiment = device if kind == "device" else ParallelExperiment(parts, backend)
    data = finish(experiment, analysis=None, shots=100)
    for qubit in (3, 1):
        dataset = Dataset.from_experiment_data(data, physical_qubits=[qubit])
        assert isinstance(dataset, TimedDataset) == (kind == "device")
        assert_ideal(dataset, parts[0].target, 100)


def test_every_job_of_a_sampler_on_aer_begins_with_a_plain_circuit():
    backend = aer(kind=Recording)
    experiment = GateSetTomography([0], gates(), max_depth=2)
    experiment.set_experiment_options(max_circuits=12)
    finish(experiment, sampler=BackendSamplerV2(backend=backend), analysis=None, shots=1)
    assert {circuit.num_clbits for circuit in experiment.circuits()[::12]} != {1}
    assert {circuits[0].num_clbits for circuits, _ in backend.calls} == {1}


@pytest.mark.slow
def test_ibms_own_measurement_is_sent_as_itself_and_recovered():
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.1, 0.9]]))
    backend, client = stand_in(noisy(model), device="FakeKingston")
    experiment = quiet(GateSetTomography([0], gates(MidCircuitMeasure()), backend, max_depth=4))
    experiment.run(analysis=None, shots=500).block_for_results()
    assert any("measure_2" in circuit.count_ops() for circuit in client.jobs["job000"].circuits)
    estimate = recover(backend.service.job("job000")).artifacts("gst_estimate").data
    line = estimate.instrument_metrics.loc["m"]
    assert line.p0_given_1 == pytest.approx(0.1, abs=4 * line.p0_given_1_std)
    assert line.p0_given_1_std < 0.02
