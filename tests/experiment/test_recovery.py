"""No paid count is lost, or silently left out, whatever befalls the jobs."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest
from qiskit.circuit import QuantumCircuit
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import SamplerV2

from qiskit_gst import (
    CrosstalkTomography,
    Dataset,
    DeviceTomography,
    GateSetTomography,
    GateSetTomographyAnalysis,
    GSTError,
    GSTWarning,
    recover,
)
from qiskit_gst.experiment import downloads
from tests.experiment.ibm_service import noisy, stand_in
from tests.experiment.simulators import aer, fake, finish, one_qubit_model, row

pytestmark = pytest.mark.filterwarnings("ignore:Component .* will be overridden")

SHOTS = 100
PLAY = noisy(one_qubit_model())


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(downloads, "PAUSES", (0, 0))


def quick(experiment):
    experiment.analysis.set_options(plot=False, error_bars=False, model="TP")
    experiment.set_run_options(shots=SHOTS)
    return experiment


def five_jobs(fates=()):
    backend, client = stand_in(PLAY, fates)
    experiment = quick(GateSetTomography([0], backend=backend, max_depth=4))
    experiment.set_experiment_options(max_circuits=len(experiment.design.sequences) // 5 + 1)
    return experiment, client


def paid(client):
    return sum(sum(job.counts) for job in client.jobs.values() if job.status == "Completed")


def fitted(data):
    return data.block_for_results().artifacts("gst_estimate").data.dataset.counts.sum()


def fetched(backend, client):
    return [backend.service.job(name) for name in reversed(client.jobs)]


def test_a_download_that_drops_is_fetched_again_unasked():
    experiment, client = five_jobs({1: {"drops": 2}})
    data = finish(experiment)
    assert fitted(data) == paid(client) == SHOTS * len(experiment.design.sequences)
    assert [job.downloads for job in client.jobs.values()] == [1, 3, 1, 1, 1]


def test_a_download_that_stays_down_is_never_good_and_is_fetched_when_it_can_be():
    experiment, client = five_jobs({1: {"drops": 1000}})
    data = experiment.run().block_for_results()
    assert "Connection reset" in data.errors()
    with pytest.warns(GSTWarning, match="job001 could not be downloaded|have no counts"):
        result = row(experiment.analysis.run(data), "n_sigma")
    assert result.quality == "bad"
    assert "job001 could not be downloaded" in result.reason
    with pytest.warns(GSTWarning, match="job001 could not be downloaded"):
        Dataset.from_experiment_data(data)
    client.jobs["job001"].drops = 0
    again = experiment.analysis.run(data)
    assert fitted(again) == paid(client) == Dataset.from_experiment_data(data).counts.sum()
    assert again.status().name == "DONE"
    assert "job001" not in row(again, "n_sigma").reason


@pytest.mark.parametrize(("fate", "said"), [("Failed", "failed"), ("Cancelled", "was cancelled")])
@pytest.mark.parametrize("route", ["analysis", "recover"])
def test_a_job_that_ends_badly_is_named_and_the_rest_are_fitted(fate, said, route):
    experiment, client = five_jobs({0: fate})
    data = experiment.run().block_for_results()
    assert data.status().name == {"Failed": "ERROR", "Cancelled": "CANCELLED"}[fate]
    expected = rf"\d+ of \d+ circuits have no counts.* Job job000 {said}"
    with pytest.warns(GSTWarning, match=expected):
        data = recover(data.jobs()) if route == "recover" else experiment.analysis.run(data)
        assert fitted(data) == paid(client)
    assert re.search(expected, row(data, "n_sigma").reason)


def test_a_job_with_fewer_shots_is_named_and_weighed_as_it_is():
    experiment, client = five_jobs({2: {"shots": 40}})
    with pytest.warns(GSTWarning, match="job002 returned fewer shots than the 100 .* 40"):
        data = finish(experiment)
    assert fitted(data) == paid(client) < SHOTS * len(experiment.design.sequences)
    assert "fewer shots" in row(data, "n_sigma").reason


def test_ctrl_c_shows_the_queued_jobs_and_they_can_be_recovered(capsys):
    experiment, client = five_jobs({4: KeyboardInterrupt()})
    with pytest.raises(KeyboardInterrupt):
        experiment.run()
    last = capsys.readouterr().err.splitlines()[-1]
    assert re.findall(r"job\d+", last) == list(client.jobs)
    tags = re.findall(r"gst-\w+", last)
    with pytest.warns(GSTWarning, match="planned as 5 jobs, and the data have 4"):
        data = recover(experiment.backend.service.jobs(job_tags=tags, limit=None))
    assert fitted(data) == paid(client)


def test_a_refused_job_keeps_those_before_it():
    experiment, client = five_jobs({4: ConnectionError("The queue is full.")})
    with pytest.warns(GSTWarning, match="Only 4 of 5 jobs|have no counts"):
        assert fitted(experiment.run()) == paid(client)


SCRIPT = """
import pickle, sys
from qiskit_gst import recover
from tests.experiment.ibm_service import service_over
service = service_over(pickle.load(open(sys.argv[1], "rb")))
estimate = recover([service.job(name) for name in sys.argv[2:]]).artifacts("gst_estimate").data
print(estimate.model, *estimate.fixed_gates, f"{estimate.two_delta_logl:.3f}")
"""


@pytest.mark.slow
def test_a_new_process_needs_only_the_ids(tmp_path):
    experiment, client = five_jobs()
    estimate = finish(experiment).artifacts("gst_estimate").data
    (tmp_path / "service").write_bytes(pickle.dumps(client))
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "service"), *client.jobs]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.stdout.strip() == f"TP rz {estimate.two_delta_logl:.3f}", done.stderr


@pytest.mark.parametrize("where", ["ibm", "aer", "fake"])
@pytest.mark.parametrize(("kind", "qubits"), [(GateSetTomography, [1]), (DeviceTomography, [3, 0])])
def test_recover_gives_the_runs_own_results(where, kind, qubits):
    backend, client = stand_in(PLAY)
    backend = {"ibm": backend, "aer": aer(one_qubit_model()), "fake": fake("manila")}[where]
    experiment = quick(kind(qubits, backend=backend, max_depth=2))
    experiment.set_experiment_options(max_circuits=40)
    data = finish(experiment, **({} if where == "ibm" else {"seed_simulator": 0}))
    jobs = fetched(backend, client) if where == "ibm" else data.jobs()
    again = recover([*jobs, jobs[0]])
    assert again.status().name == "DONE"
    assert (again.experiment_type, again.backend_name) == (kind.__name__, backend.name)
    ours, theirs = (DeviceTomography.table(d).process_infidelity for d in (again, data))
    assert ours.to_dict() == pytest.approx(theirs.to_dict(), abs=1e-6)
    loaded = json.loads(json.dumps(again, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert Dataset.from_experiment_data(loaded, physical_qubits=qubits[:1]) == (
        Dataset.from_experiment_data(data, physical_qubits=qubits[:1])
    )


@pytest.mark.slow
def test_crosstalk_is_recovered_after_a_dropped_download():
    backend, client = stand_in(noisy(), {1: {"drops": 1}})
    experiment = CrosstalkTomography([0, 1], backend, max_depth=4, time_budget=12)
    experiment.set_experiment_options(max_circuits=len(experiment.circuits()) // 2 + 1)
    experiment.analysis.set_options(plot=False)
    data = finish(experiment)
    assert sum(record["shots"] for record in data.data()) == paid(client)
    again = recover(fetched(backend, client))
    ours, theirs = (d.artifacts("crosstalk_estimate").data.zz.loc[0, 1] for d in (again, data))
    assert ours.hz == pytest.approx(theirs.hz, abs=0.01 * theirs.hz_std)
    assert ours.hz == pytest.approx(0, abs=4 * ours.hz_std)


def test_a_job_may_be_passed_before_it_ends():
    experiment, client = five_jobs({0: "Queued", 3: "Running"})
    experiment.run(analysis=None)
    with pytest.warns(GSTWarning, match="job003 was cancelled"):
        try:
            data = recover(fetched(experiment.backend, client))
            assert data.status().name == "RUNNING"
        finally:
            client.jobs["job000"].status, client.jobs["job003"].status = "Completed", "Cancelled"
        assert fitted(data) == paid(client)


def test_gst_is_recovered_from_inside_composites():
    backend, client = stand_in(PLAY)
    first, second, third = (quick(GateSetTomography([q], max_depth=2)) for q in (0, 1, 0))
    inner = ParallelExperiment([first, T1([2], [1e-6, 1e-5]), second])
    batch = BatchExperiment([T1([0], [1e-6]), inner, third], backend)
    batch.set_experiment_options(max_circuits=50)
    data = finish(batch, shots=SHOTS, analysis=None)
    again = recover(fetched(backend, client))
    assert again.experiment_type == "BatchExperiment"
    estimates = [artifact.data for artifact in again.artifacts("gst_estimate")]
    assert [estimate.dataset for estimate in estimates] == [
        Dataset.from_experiment_data(data, component=place) for place in [(1, 0), (1, 2), 2]
    ]


def test_what_is_not_one_run_is_refused():
    experiment, client = five_jobs({5: "Failed"})
    first, second = (experiment.run(analysis=None).block_for_results().jobs() for _ in range(2))
    simulated = [finish(experiment, backend=aer(), analysis=None).jobs() for _ in range(2)]
    (other := QuantumCircuit(1, metadata={"mine": 1})).measure_all()
    for jobs, cause in [
        ([first[0], second[1]], "more than one run"),
        (simulated[0] + simulated[1], "more than one run"),
        (second[:1], "no counts.*job005 failed"),
        (SamplerV2(experiment.backend).run([other], shots=1), "not sent by"),
        (list(client.jobs), r"service\.job"),
        ("job000", r"service\.job"),
        ([], "no jobs"),
        (None, "job objects"),
    ]:
        with pytest.raises(GSTError, match=cause):
            recover(jobs)


def test_saved_data_that_are_given_their_provider_count_nothing_twice():
    experiment, client = five_jobs()
    text = json.dumps(finish(experiment, analysis=None), cls=ExperimentEncoder)
    loaded = json.loads(text, cls=ExperimentDecoder)
    loaded.provider = experiment.backend.service
    assert len(loaded.data()) == 2 * len(experiment.design.sequences)
    assert fitted(GateSetTomographyAnalysis().run(loaded, plot=False)) == paid(client)
