"""What is sent to IBM's service, what is said about it, and what is refused."""

import io
import re

import pytest
from qiskit import qpy
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime import Batch, RuntimeJobV2, SamplerV2

from qiskit_gst import DeviceTomography, GateSetTomography, GSTError, GSTWarning
from qiskit_gst.devices.native import as_steps
from qiskit_gst.experiment import jobs
from tests.experiment.ibm_service import stand_in
from tests.experiment.simulators import fake, finish, quiet, row


def small(backend, max_circuits=None, max_depth=1, shots=10):
    experiment = quiet(GateSetTomography([0], backend=backend, max_depth=max_depth))
    experiment.set_experiment_options(max_circuits=max_circuits)
    experiment.set_run_options(shots=shots)
    return experiment


def requests(client):
    return [job.request for job in client.jobs.values()]


def test_the_time_is_stated_before_any_job_and_each_id_as_it_is_sent(capsys):
    backend, client = stand_in()
    experiment, said = small(backend, 20, shots=1000), []
    client.on_submit = lambda: said.append(capsys.readouterr().err)
    data = finish(experiment, analysis=None)
    said.append(capsys.readouterr().err)
    assert f"about {experiment.processor_time():.0f} s of processor time" in said[0]
    assert [re.findall(r"job\d+", text) for text in said] == [[], *([i] for i in client.jobs)]
    assert len(client.jobs) == experiment.job_info()["Total number of jobs"] > 1
    assert {type(job) for job in data.jobs()} == {RuntimeJobV2}


def test_a_simulator_says_nothing_and_takes_the_options_of_the_service(capsys):
    finish(small(fake("manila")), analysis=None, job_tags=["a"], max_execution_time=60)
    assert capsys.readouterr().err == ""


def test_more_than_ten_minutes_is_warned_of_before_any_job():
    backend, client = stand_in()
    with pytest.raises(GSTWarning, match=r"1\d minutes.*free plan.*time_budget"):
        small(backend, shots=70_000).run()
    assert not client.jobs


def test_the_samplers_delay_counts_in_the_time(capsys):
    backend, _ = stand_in()
    experiment = small(backend, shots=1000)
    sampler = SamplerV2(backend, options={"execution": {"rep_delay": 5e-4}})
    finish(experiment, sampler=sampler, analysis=None)
    usual = experiment.processor_time()
    experiment.set_run_options(rep_delay=5e-4)
    assert experiment.processor_time() > 1.5 * usual
    assert f"about {experiment.processor_time():.0f} s" in capsys.readouterr().err


@pytest.mark.parametrize("own_sampler", [False, True])
def test_options_and_tags_reach_the_service(own_sampler):
    backend, client = stand_in()
    options = {"job_tags": ["mine"], "max_execution_time": 300, "rep_delay": 1e-4}
    if own_sampler:
        sampler = SamplerV2(Batch(backend), options={"environment": {"job_tags": ["lab"]}})
        options["sampler"] = sampler
    for _ in range(2):
        finish(small(backend, 30), analysis=None, **options)
    for request in requests(client):
        assert request["job_tags"][:-1] == ["lab"] * own_sampler + ["mine", "qiskit-gst"]
        assert request["max_execution_time"] == 300
        assert request["params"]["options"]["rep_delay"] == 1e-4
        assert request["session_id"] == ("session-0" if own_sampler else None)
    first, _ = sorted({request["job_tags"][-1] for request in requests(client)})
    assert len(backend.service.jobs(job_tags=[first])) == len(client.jobs) / 2
    if own_sampler:
        assert sampler.options.environment.job_tags == ["lab"]
        assert sampler.options.max_execution_time is None


def test_a_time_limit_that_would_cancel_a_job_is_warned_of():
    with pytest.raises(GSTWarning, match="max_execution_time is 3 s"):
        small(stand_in()[0], shots=1000).run(max_execution_time=3)


@pytest.mark.parametrize(
    ("options", "execution", "cause"),
    [
        ({}, {"meas_type": "kerneled"}, "IQ points"),
        ({}, {"meas_type": "avg_kerneled"}, "IQ points"),
        ({"init_qubits": False}, None, "init_qubits=False"),
        ({"init_qubits": False, "rep_delay": 0}, None, "init_qubits=False"),
        ({}, {"init_qubits": False, "rep_delay": 0.0}, "init_qubits=False"),
        ({"rep_delay": 250}, None, "in seconds.*0.0005"),
        ({}, {"rep_delay": 0.01}, "in seconds.*0.0005"),
        ({"rep_delay": -1e-4}, None, "rep_delay"),
        ({"job_tags": "mine"}, None, "list of strings"),
        ({"max_execution_time": 0}, None, "max_execution_time"),
        ({"seed_simulator": 1}, None, "no effect on IBM"),
        ({"backend_run": True}, None, "leave out backend_run"),
        ({"shots": 10_000_001}, None, "limits of a job"),
    ],
)
def test_what_would_waste_the_run_is_refused_before_any_job(options, execution, cause):
    backend, client = stand_in()
    if execution:
        options = options | {"sampler": SamplerV2(backend, options={"execution": execution})}
    with pytest.raises(GSTError, match=cause):
        small(backend).run(**options)
    assert not client.jobs


def test_a_passive_reset_is_allowed_with_a_word_on_what_it_leaves():
    backend, client = stand_in()
    with pytest.warns(GSTWarning, match="2% of each shot's excitation"):
        finish(small(backend), analysis=None, init_qubits=False, rep_delay=5e-4)
    assert requests(client)[0]["params"]["options"]["init_qubits"] is False


def test_a_dry_run_goes_to_the_mock_and_is_never_good(capsys):
    backend, client = stand_in()
    experiment = small(backend)
    data = finish(experiment, dry_run=True)
    assert {request["backend_name"] for request in requests(client)} == {"mock_standin"}
    assert "dry run" in capsys.readouterr().err
    assert data.analysis_results(dataframe=True).empty
    with pytest.warns(GSTWarning):
        result = row(experiment.analysis.run(data), "n_sigma")
    assert (result.quality, "dry run" in result.reason) == ("bad", True)


def test_jobs_keep_within_the_limit_on_executions(monkeypatch):
    monkeypatch.setattr(jobs, "MAX_EXECUTIONS", 150)
    backend, client = stand_in()
    experiment = small(backend)
    finish(experiment, analysis=None)
    sizes = [len(job.counts) for job in client.jobs.values()]
    assert (max(sizes), sum(sizes)) == (15, len(experiment.design.sequences))


def test_jobs_keep_within_the_limit_on_instructions(monkeypatch):
    monkeypatch.setattr(jobs, "MAX_INSTRUCTIONS", 2000)
    backend, client = stand_in()
    finish(small(backend, max_depth=8), analysis=None)
    weights = {"rz": 1, "sx": 2, "x": 2, "id": 2, "measure": 10, "barrier": 0}
    loads = [
        sum(50 + sum(weights[op.name] for op, _ in as_steps(c)) for c in job.circuits)
        for job in client.jobs.values()
    ]
    assert len(loads) > 2
    assert all(1850 < load <= 2000 for load in loads[:-1])


def test_jobs_keep_within_a_size(monkeypatch):
    monkeypatch.setattr(jobs, "MAX_OPERATIONS", 8000)
    backend, client = stand_in()
    finish(DeviceTomography(range(5), backend=backend, max_depth=64), analysis=None, shots=1)
    sizes = []
    for job in client.jobs.values():
        qpy.dump(job.circuits, stream := io.BytesIO())
        sizes.append(stream.tell())
    assert len(sizes) > 2
    assert 30 * 8000 < max(sizes) < 55 * 8000


@pytest.mark.filterwarnings("ignore:Component .* will be overridden")
def test_a_part_of_a_composite_states_its_time_at_the_composites_shots(capsys):
    backend, _ = stand_in()
    part = small(backend, shots=500)
    seconds = part.processor_time()
    part.set_run_options(shots=10)
    finish(BatchExperiment([part], backend), analysis=None, shots=500)
    assert f"500 shots, about {seconds:.0f} s" in capsys.readouterr().err
