"""The times that a backend gives are kept, and used unasked."""

import json
from datetime import timedelta

import numpy as np
import pytest
from qiskit.circuit.library import RXGate, RZGate, SXGate
from qiskit.providers import BackendV2, Options
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder, ParallelExperiment
from qiskit_ibm_runtime import server_side

from qiskit_gst import (
    Dataset,
    DeviceTomography,
    GateSet,
    GateSetTomography,
    GateSetTomographyAnalysis,
    GSTWarning,
    TimedDataset,
    recover,
)
from tests.experiment.ibm_service import START, noisy, stand_in
from tests.experiment.simulators import aer, fake, finish, one_qubit_model, quiet

pytestmark = pytest.mark.filterwarnings("ignore:Component .* will be overridden")


def small(backend, qubit=0, max_circuits=None):
    experiment = GateSetTomography([qubit], backend=backend, max_depth=1)
    experiment.set_experiment_options(max_circuits=max_circuits)
    experiment.analysis.set_options(plot=False, error_bars=False, model="TP")
    return experiment


def sticks_at_one(circuits, shots, _):
    """Bit k of every circuit reads 1 from 40 + 20 k per cent of the way through its job."""
    progress = (np.arange(shots)[:, None] + 0.5) / shots
    return [progress >= 0.4 + 0.2 * np.arange(circuit.num_clbits) for circuit in circuits]


def seconds_of(dataset, outcome):
    return [time - START.timestamp() for _, time, counts in dataset.records if counts[outcome]]


@pytest.mark.parametrize(("timing", "said"), [("chunks", "stretch"), ("job", "start of its job")])
def test_each_shot_is_dated_by_its_job_and_its_place_in_memory(timing, said):
    backend, _ = stand_in(sticks_at_one, timing=timing)
    experiment = DeviceTomography([3, 1], backend=backend, max_depth=1)
    experiment.set_experiment_options(max_circuits=40)
    data = finish(experiment, analysis=None, shots=50)
    for qubit, turn in [(3, 40), (1, 60)]:
        dataset = Dataset.from_experiment_data(data, physical_qubits=[qubit])
        early, late = (np.array(seconds_of(dataset, outcome)) for outcome in "01")
        # The stand-in's jobs take 100 s each, and start 200 s apart.
        assert set(early // 200) == {0, 1}
        assert ((early % 200).max(), (late % 200).min()) == pytest.approx((turn - 2, turn + 2))
        assert (dataset.counts.sum(axis=1) == 50).all()
        assert "order of play" in dataset.assumption
        assert said in dataset.assumption


def test_the_analysis_uses_the_times_and_they_survive_saving_and_recovery():
    backend, client = stand_in(noisy(one_qubit_model()))
    data = finish(small(backend), shots=100)
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    again = GateSetTomographyAnalysis().run(loaded, plot=False, error_bars=False, model="TP")
    assert [job.downloads for job in client.jobs.values()] == [1]
    expected = Dataset.from_experiment_data(data).records
    for own in (data, loaded, again, recover(backend.service.job("job000"))):
        dataset = own.block_for_results().artifacts("gst_estimate").data.dataset
        assert (dataset.records, dataset.physical_qubits) == (expected, (0,))


def test_the_parts_of_a_composite_get_their_times_for_one_more_download():
    backend, client = stand_in(noisy(one_qubit_model()))
    data = finish(ParallelExperiment([small(None, 0), small(None, 1)], backend), shots=100)
    for artifact in data.artifacts("gst_estimate"):
        assert np.ptp(artifact.data.dataset.times) == pytest.approx(96)
    assert client.jobs["job000"].downloads == 2
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert isinstance(Dataset.from_experiment_data(loaded, component=1), TimedDataset)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_ibms_earlier_sampler_gives_times_and_takes_tags():
    backend, client = stand_in(sticks_at_one)
    sampler = server_side.Sampler(backend)
    data = finish(small(None), sampler=sampler, analysis=None, shots=50, max_execution_time=60)
    assert min(seconds_of(Dataset.from_experiment_data(data), "1")) == pytest.approx(42)
    request = client.jobs["job000"].request
    assert (request["job_tags"][0], request["max_execution_time"]) == ("qiskit-gst", 60)
    assert not sampler.options.environment.job_tags


def test_without_times_the_dataset_is_plain():
    for backend in (stand_in(timing=None)[0], fake("manila"), aer()):
        data = finish(small(backend), analysis=None, shots=10)
        assert type(Dataset.from_experiment_data(data)) is Dataset


@pytest.mark.parametrize("max_circuits", [None, 30])
def test_another_providers_circuits_are_dated_by_their_jobs(max_circuits):
    inner, hours = aer(), iter(range(10))

    class Other(BackendV2):
        target, max_circuits = fake("manila").target, None

        @classmethod
        def _default_options(cls):
            return Options()

        def run(self, circuits, **options):
            job, start = (
                inner.run(circuits, memory=True, **options),
                START + timedelta(hours=next(hours)),
            )
            job.time_per_step = lambda: {
                "RUNNING": start,
                "COMPLETED": start + timedelta(seconds=2),
            }
            return job

    data = finish(small(Other(name=inner.name), 0, max_circuits), analysis=None, shots=10)
    dataset = Dataset.from_experiment_data(data)
    if max_circuits is None:
        assert type(dataset) is Dataset
    else:
        assert isinstance(dataset, TimedDataset)
        assert set(dataset.times - START.timestamp()) == {1, 3601, 7201}
        assert "order of shots is unknown" in dataset.assumption


def overturning(circuits, shots, number):
    """The angle of sx swings by ±10 mrad in the course of the job, and nothing else changes."""
    rng, passes = np.random.default_rng(number), 10
    ideal = GateSet.ideal({"sx": SXGate(), "rz": RZGate(np.pi / 2)})
    sequences = [[s.name for s in c.data if s.name in ("sx", "rz")] for c in circuits]
    ones = []
    for phase in 2 * np.pi * (np.arange(passes) + 0.5) / passes:
        turned = GateSet.ideal({"sx": RXGate(np.pi / 2 + 0.01 * np.sin(phase))})
        truth = GateSet({**ideal.gates, **turned.gates}, ideal.preparations, ideal.measurements)
        truth = truth.with_noise(depolarization=1e-3, spam_error=0.02)
        ones.append([truth.probabilities(sequence)["1"] for sequence in sequences])
    chances = np.repeat(np.transpose(ones), shots // passes, axis=1)
    return (rng.random(chances.shape) < chances)[..., None]


@pytest.mark.slow
def test_drift_within_a_job_is_found_unasked():
    backend, _ = stand_in(overturning)
    gates = {"sx": SXGate(), "rz": RZGate(np.pi / 2)}
    with pytest.warns(GSTWarning, match="drift"):
        data = finish(quiet(GateSetTomography([0], gates, backend, max_depth=64)), shots=500)
    estimate = data.artifacts("gst_estimate").data
    table = estimate.drift.table
    assert list(table.index[table.detected]) == [("sx", "angle")]
    assert table.rms["sx", "angle"] == pytest.approx(0.01 / np.sqrt(2), rel=0.2)
    assert "order of play" in " ".join(str(estimate).split())
