"""Splitting, seeding, samplers and failures."""

from collections import defaultdict

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2, Options
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer.noise import NoiseModel
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_gst import Dataset, GateSetTomography, GSTError, GSTWarning
from qiskit_gst.experiment.demo import simulated_truth
from tests.experiment.simulators import (
    Recording,
    aer,
    counts,
    fake,
    finish,
    infidelity,
    one_qubit_model,
    quiet,
    row,
)


def small(backend, max_circuits=None, max_depth=2):
    experiment = quiet(GateSetTomography([0], backend=backend, max_depth=max_depth))
    experiment.set_experiment_options(max_circuits=max_circuits)
    return experiment


def residuals_by_job(experiment, data):
    truth, dataset = simulated_truth(experiment), Dataset.from_experiment_data(data)
    found = defaultdict(list)
    for record in data.data():
        before, germ, power, after = record["metadata"]["gst_sequence"]
        sequence = (*before, *germ * power, *after)
        p, shots = truth.probabilities(sequence)["1"], record["shots"]
        found[record["job_id"]].append(
            (dataset[sequence]["1"] - shots * p) / np.sqrt(shots * p * (1 - p))
        )
    return list(found.values())


ROUTES = {
    "run option": lambda backend, seed: {"seed_simulator": seed},
    "simulator": lambda backend, seed: backend.set_options(seed_simulator=seed) or {},
    "backend_run": lambda backend, seed: {"seed_simulator": seed, "backend_run": True},
    "backend sampler": lambda backend, seed: {
        "sampler": BackendSamplerV2(backend=backend, options={"seed_simulator": seed})
    },
    "aer sampler": lambda backend, seed: {"sampler": AerSampler.from_backend(backend, seed=seed)},
}


@pytest.mark.parametrize("route", ROUTES)
def test_shot_noise_is_repeatable_and_independent_across_circuits_and_jobs(route):
    def run(seed):
        backend = aer(one_qubit_model())
        experiment = small(backend, max_circuits=60, max_depth=16)
        options = ROUTES[route](backend, seed)
        return experiment, finish(experiment, analysis=None, shots=100, **options)

    experiment, data = run(5)
    assert counts(data) == counts(run(5)[1]) != counts(run(6)[1])
    residuals = residuals_by_job(experiment, data)
    everything = np.concatenate(residuals)
    assert abs(everything.mean()) < 4 / np.sqrt(len(everything))
    assert everything.var() == pytest.approx(1, abs=4 * np.sqrt(2 / len(everything)))
    first, second = [job for job in residuals if len(job) == 60][:2]
    assert np.corrcoef(first, second)[0, 1] < 4 / np.sqrt(60)


@pytest.mark.parametrize("backend_run", [False, True])
def test_a_fake_backend_is_repeatable(backend_run):
    experiment = small(FakeManilaV2())
    options = {"analysis": None, "backend_run": backend_run}
    first, again = (counts(finish(experiment, seed_simulator=1, **options)) for _ in range(2))
    assert first == again != counts(finish(experiment, **options))


def test_the_quick_path_simulates_delays_as_aer_does():
    backend = FakeManilaV2()
    model = NoiseModel.from_backend(backend)
    experiment = GateSetTomography([2, 1], backend=backend, max_depth=1)
    circuit = experiment._transpiled_circuits()[0].copy_empty_like()
    circuit.x(2)
    circuit.sx(1)
    circuit.delay(200_000, [2, 1])
    circuit.sx(1)
    circuit.measure([2, 1], [0, 1])
    options = {"shots": 100_000, "seed_simulator": 0}
    quick = experiment._simulator(options | {"memory": True}, False)([circuit], options)
    plain = aer(model).run(circuit, **options).result().get_counts()
    assert quick.result().get_counts() == pytest.approx(plain, abs=4 * np.sqrt(100_000 / 2))
    assert min(plain.values()) > 3000


@pytest.mark.slow
def test_a_fake_backends_sampled_counts_are_distributed_as_aers():
    backend = FakeManilaV2()
    backend.set_options(noise_model=NoiseModel.from_backend(backend))
    experiment, options = small(backend, max_depth=4), {"analysis": None, "shots": 20_000}
    runs = [finish(experiment, backend_run=slow, seed_simulator=1, **options) for slow in (0, 1)]
    assert type(runs[0].jobs()[0]) is not type(runs[1].jobs()[0])
    quick, slow = map(Dataset.from_experiment_data, runs)
    ones = np.array([[quick[sequence]["1"], slow[sequence]["1"]] for sequence in quick])
    p = ones.mean(axis=1) / 20_000
    scores = np.diff(ones).ravel() / np.sqrt(2 * 20_000 * p * (1 - p))
    assert np.mean(scores**2) == pytest.approx(1, abs=4 * np.sqrt(2 / len(scores)))


def test_processor_time_agrees_with_qiskits_durations():
    backend = fake("sherbrooke")
    experiment = GateSetTomography([0, 1], backend=backend, max_depth=1)
    experiment.set_run_options(shots=500)
    reset = max(backend.target["reset"][(qubit,)].duration for qubit in (0, 1))
    lengths = [c.estimate_duration(backend.target) for c in experiment._transpiled_circuits()]
    expected = 2 + 500 * sum(250e-6 + reset + length for length in lengths)
    assert experiment.processor_time() == pytest.approx(expected, rel=1e-6)
    with pytest.raises(GSTError, match="how long"):
        small(aer()).processor_time()


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("backend", [BasicSimulator(), GenericBackendV2(2, noise_info=False)])
def test_qiskits_own_noiseless_backends(backend):
    data = finish(small(backend, max_depth=1), analysis=None, shots=10, seed_simulator=0)
    assert Dataset.from_experiment_data(data)[()] == {"0": 10, "1": 0}


def test_another_providers_backend_is_run_and_not_simulated():
    inner = aer(kind=Recording)

    class Other(BackendV2):
        target, max_circuits = fake("manila").target, 20

        @classmethod
        def _default_options(cls):
            return Options()

        def run(self, circuits, **options):
            return inner.run(circuits, **options)

    experiment = small(Other(name=inner.name))
    finish(experiment, analysis=None)
    assert sum(len(circuits) for circuits, _ in inner.calls) == len(experiment.design.sequences)
    assert len(inner.calls[0][0]) == 20


@pytest.mark.parametrize(
    "options",
    [
        {"twirling": {"enable_gates": True}},
        {"twirling": {"enable_measure": True}},
        {"dynamical_decoupling": {"enable": True}},
    ],
)
def test_error_suppression_is_refused(options):
    with pytest.raises(GSTError, match=next(iter(options))):
        small(None).run(sampler=SamplerV2(aer(), options=options))


def test_ibms_sampler_works_and_is_not_seeded_silently():
    experiment = small(None, max_depth=1)
    sampler = SamplerV2(aer(one_qubit_model()), options={"simulator": {"seed_simulator": 1}})
    with pytest.warns(GSTWarning, match="same shot noise"):
        data = finish(experiment, sampler=sampler, analysis=None, shots=100)
    assert Dataset.from_experiment_data(data).counts.sum(axis=1).tolist() == [100] * len(
        data.data()
    )


def test_bad_run_options_are_refused_before_any_job():
    backend = aer(kind=Recording)
    for options, cause in [
        ({"shot": 10}, "'shot'"),
        ({"shots": 0}, "shots"),
        ({"meas_level": 1}, "classified"),
        ({"sampler": StatevectorSampler()}, "tied to a backend"),
        ({"sampler": BackendSamplerV2(backend=backend), "noise_model": NoiseModel()}, "no effect"),
    ]:
        with pytest.raises(GSTError, match=cause):
            small(backend).run(**options)
    assert not backend.calls


@pytest.mark.parametrize("how", ["raise", "unsuccessful"])
def test_the_counts_that_survive_a_failed_job_are_analysed(how):
    experiment = small(aer(one_qubit_model(), Recording, fail=[1], how=how), 50, max_depth=8)
    data = experiment.run(seed_simulator=0).block_for_results()
    assert data.status().name == "ERROR"
    assert data.errors().partition("]: ")[2]
    with pytest.warns(GSTWarning, match=r"50 of \d+ circuits have no counts.* at depth 8"):
        data = experiment.analysis.run(data).block_for_results()
    assert len(data.artifacts("gst_estimate").data.dataset) == len(experiment.circuits()) - 50
    value = row(data, "EPG_sx").value
    truth = infidelity(simulated_truth(experiment), experiment.target, "sx")
    assert value.n == pytest.approx(truth, abs=3 * value.s)
    assert "50 of" in row(data, "n_sigma").reason


def test_jobs_that_were_sent_are_kept_when_a_later_one_is_refused():
    experiment = small(aer(None, Recording, fail=[2], how="refuse"), 20)
    with pytest.warns(GSTWarning, match="Only 2 of .* queue is full"):
        assert len(finish(experiment, analysis=None).data()) == 40
