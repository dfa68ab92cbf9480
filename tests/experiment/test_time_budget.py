"""The experiment option ``time_budget``."""

import json
import pickle
import re

import pytest
from qiskit_experiments.framework import BatchExperiment, ExperimentDecoder, ExperimentEncoder
from qiskit_ibm_runtime import SamplerV2

from qiskit_gst import DeviceTomography, GateSetTomography, GSTError
from tests.experiment.ibm_service import stand_in
from tests.experiment.simulators import aer, fake, finish

pytestmark = pytest.mark.filterwarnings("ignore:Component .* will be overridden")

# Left alone, a budget picks circuits so deep that the stand-in is slow to read them.
DEPTH = 32


def budgeted(seconds=20, **options):
    options = {"backend": fake("manila"), "time_budget": seconds, "max_depth": DEPTH, **options}
    return GateSetTomography([0], **options)


def charged(backend, client):
    """IBM's formula, from the requests that reached the service."""
    reset = backend.target["reset"][(0,)].duration
    total = 0
    for job in client.jobs.values():
        delay = job.request["params"]["options"]["rep_delay"] or backend.default_rep_delay
        each = sum(delay + reset + c.estimate_duration(backend.target) for c in job.circuits)
        total += 2 + job.counts[0] * each
    return total


@pytest.mark.parametrize("route", ["plain", "many jobs", "slow sampler"])
def test_what_is_sent_fills_the_budget_and_stays_within_it(route):
    backend, client = stand_in()
    experiment = GateSetTomography([0], backend=backend, max_depth=DEPTH)
    experiment.set_run_options(shots=5000)
    experiment.set_experiment_options(time_budget=20, max_circuits=50 if "jobs" in route else None)
    slow = {"sampler": SamplerV2(backend, options={"execution": {"rep_delay": 5e-4}})}
    sent = finish(experiment, analysis=None, **(slow if "sampler" in route else {})).experiment
    assert 19 < charged(backend, client) <= 20
    assert sent.processor_time() == pytest.approx(charged(backend, client))
    counts = [shots for job in client.jobs.values() for shots in job.counts]
    assert counts == [sent.run_options.shots] * len(sent.design.sequences)
    assert sent.forecast().total_shots == sum(counts)


def test_a_budget_that_cannot_be_met_names_the_least_and_changes_nothing():
    experiment = budgeted()
    before = experiment.design, experiment.run_options.shots
    with pytest.raises(GSTError, match="least that would do") as refusal:
        experiment.set_experiment_options(time_budget=1)
    assert (experiment.design, experiment.run_options.shots) == before
    assert experiment.experiment_options.time_budget == 20
    least = float(re.search(r"would do is ([\d.]+)", str(refusal.value))[1])
    assert budgeted(least).processor_time() <= least


@pytest.mark.parametrize("seconds", [0, -1, float("nan"), float("inf"), "60", True])
def test_a_budget_is_a_positive_number(seconds):
    with pytest.raises(GSTError, match="time_budget"):
        budgeted(seconds)


def test_a_budget_waits_for_a_backend_that_reports_durations():
    experiment = GateSetTomography([0], time_budget=20, max_depth=DEPTH)
    with pytest.raises(GSTError, match="depends on the backend"):
        experiment.circuits()
    with pytest.raises(GSTError, match="how long"):
        experiment.backend = aer()
    experiment.backend = fake("manila")
    assert experiment.design == budgeted().design


def test_other_choices_are_kept_under_a_budget():
    assert max(s.depth for s in budgeted(max_depth=16).design.sequences) <= 16
    design = GateSetTomography([0], backend=fake("manila"), max_depth=4).design
    own = budgeted(design=design, max_depth=None)
    assert own.design is design
    assert 19.9 < own.processor_time() <= 20
    own.set_run_options(shots=7)
    with pytest.raises(GSTError, match=r"time_budget is 20 s\. It allows"):
        own.run(shots=100_000)
    assert own.run_options.shots == 7
    free = budgeted()
    free.set_run_options(shots=60)
    assert (free.run_options.shots, free.processor_time() <= 20) == (60, True)
    free = budgeted(max_depth=None)
    assert free.design.depths[-1] > 256
    free.set_experiment_options(time_budget=None)
    assert (free.run_options.shots, max(s.depth for s in free.design.sequences)) == (1000, 256)


def test_a_composite_cannot_overrun_a_parts_budget():
    backend, client = stand_in()
    shots = GateSetTomography(
        [0], backend=backend, time_budget=20, max_depth=DEPTH
    ).run_options.shots

    def batch():
        return BatchExperiment([GateSetTomography([0], time_budget=20, max_depth=DEPTH)], backend)

    for options in ({}, {"shots": 100_000}):
        with pytest.raises(GSTError, match=r"time.budget"):
            batch().run(**options)
    assert not client.jobs
    finish(batch(), analysis=None, shots=shots)
    assert 19 < charged(backend, client) <= 20


def through_json(experiment):
    return json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)


@pytest.mark.parametrize("trip", [through_json, lambda value: pickle.loads(pickle.dumps(value))])
@pytest.mark.parametrize(("kind", "qubits"), [(GateSetTomography, [0]), (DeviceTomography, [0, 3])])
def test_the_choice_survives_saving(kind, qubits, trip):
    experiment = kind(qubits, backend=fake("manila"), max_depth=DEPTH)
    experiment.set_experiment_options(time_budget=20)
    loaded = trip(experiment)
    for _ in range(2):
        assert loaded.run_options.shots == experiment.run_options.shots
        assert [c.metadata for c in loaded.circuits()] == [
            c.metadata for c in experiment.circuits()
        ]
        loaded.backend = fake("manila")
    assert 19 < loaded.processor_time() <= 20
