"""Round trips through config, JSON and pickle, here and in a new process."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest
from qiskit.circuit.library import RXGate
from qiskit_experiments.framework import (
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)

from qiskit_gst import (
    Dataset,
    Design,
    DeviceTomography,
    GateSet,
    GateSetTomography,
    GateSetTomographyAnalysis,
    GSTError,
)
from tests.experiment.simulators import (
    aer,
    asymmetric_model,
    fake,
    finish,
    layer,
    one_qubit_model,
    row,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

XY = {"Gx": RXGate(np.pi / 2), "Gy": layer(1, ("ry", np.pi / 2, 0))}
TRIPS = {
    "json": lambda value: json.loads(dumps(value), cls=ExperimentDecoder),
    "pickle": lambda value: pickle.loads(pickle.dumps(value)),
}
WITH_CONFIG = TRIPS | {"config": lambda value: type(value).from_config(value.config())}


def dumps(value):
    return json.dumps(value, cls=ExperimentEncoder)


@pytest.fixture(autouse=True)
def strict(monkeypatch):
    monkeypatch.setattr("qiskit_experiments.framework.json._strict_serialization", True)


@pytest.fixture(scope="module")
def data():
    experiment = GateSetTomography([0], backend=fake("manila"), max_depth=8)
    return finish(experiment, seed_simulator=0)


EXPERIMENTS = {
    "backend's choices": lambda: GateSetTomography([0, 1], backend=fake("sherbrooke"), max_depth=1),
    "own gates": lambda: GateSetTomography([2], XY, max_depth=4, seed=np.random.default_rng(1)),
    "own design": lambda: GateSetTomography(
        [2], XY, design=Design.create(GateSet.ideal(XY), max_depth=2)
    ),
    "iterators": lambda: GateSetTomography(range(1), max_depth=2, fixed_gates=iter(["rz"])),
    "auto": lambda: GateSetTomography([0], backend=aer(one_qubit_model()), max_depth="auto"),
    "device": lambda: DeviceTomography(iter([4, 2]), XY, fake("manila"), max_depth=2),
    "device's choices": lambda: DeviceTomography([4, 2], backend=fake("manila"), max_depth=4),
    "device's depths": lambda: DeviceTomography(
        [3, 1], backend=aer(asymmetric_model()), max_depth="auto"
    ),
    "mixed device": lambda: DeviceTomography(
        [(0, 1), (3, 2), (20,)], backend=fake("sherbrooke"), max_depth=1
    ),
}


@pytest.mark.parametrize("trip", WITH_CONFIG)
@pytest.mark.parametrize("kind", EXPERIMENTS)
def test_an_experiment_comes_back_with_the_same_circuits(kind, trip):
    experiment = EXPERIMENTS[kind]()
    experiment.set_run_options(shots=77)
    experiment.set_experiment_options(max_circuits=9)
    loaded = WITH_CONFIG[trip](experiment)
    assert (loaded.run_options.shots, loaded.experiment_options.max_circuits) == (77, 9)
    assert loaded._metadata()["gst"]["groups"] == experiment._metadata()["gst"]["groups"]
    for ours, theirs in zip(loaded._plans, experiment._plans, strict=True):
        assert ours.sequences == theirs.sequences


@pytest.mark.parametrize("trip", WITH_CONFIG)
def test_an_analysis_keeps_its_options(trip):
    analysis = GateSetTomographyAnalysis()
    analysis.set_options(model={"sx": "H+S"}, estimator="chi2", gauge=None, error_bars=False)
    assert WITH_CONFIG[trip](analysis).options == analysis.options


@pytest.mark.parametrize("trip", TRIPS)
def test_experiment_data_come_back_whole(data, trip):
    loaded = TRIPS[trip](data)
    assert row(loaded, "gate_set").value == row(data, "gate_set").value
    before, after = row(data, "EPG_sx").value, row(loaded, "EPG_sx").value
    assert (after.n, after.s) == (before.n, before.s)
    exact = row(loaded, "process_fidelity_rz").value
    assert (exact.n, exact.s) == (1, 0)
    estimate = loaded.artifacts("gst_estimate").data
    assert estimate.metrics.average_gate_infidelity_std["sx"] == pytest.approx(before.s, rel=1e-3)
    assert estimate.dataset == Dataset.from_experiment_data(loaded)
    assert DeviceTomography.table(loaded).equals(DeviceTomography.table(data))
    assert loaded.figure_names == data.figure_names


SCRIPT = """
import json, pickle, sys
from qiskit_experiments.framework import ExperimentDecoder
loaded = json.load(open("data.json"), cls=ExperimentDecoder), pickle.load(open("data.pickle", "rb"))
for data in loaded:
    old = data.artifacts("gst_estimate").data
    again = data.experiment.analysis.run(data, model="TP", plot=False).block_for_results()
    new = again.artifacts("gst_estimate").data
    print(old.model, new.model, f"{new.two_delta_logl:.2f}")
"""


@pytest.mark.slow
def test_a_new_process_loads_the_data_and_analyses_them_again(data, tmp_path):
    (tmp_path / "data.json").write_text(dumps(data))
    (tmp_path / "data.pickle").write_bytes(pickle.dumps(data))
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True
    )
    expected = f"CPTP TP {row(data, 'n_sigma').two_delta_logl:.2f}"
    assert done.stdout.splitlines() == [expected] * 2, done.stderr


def test_a_composite_with_a_failed_fit_survives_json():
    parts = [GateSetTomography([qubit], max_depth=2) for qubit in (1, 0)]
    parts[0].analysis.set_options(fixed_gates=["nothing"])
    composite = ParallelExperiment(parts, aer(one_qubit_model()))
    composite.analysis.set_options(plot=False, broadcast=True)
    loaded = TRIPS["json"](finish(composite, backend_run=True, shots=1000, seed_simulator=0))
    assert row(loaded, "n_sigma", 1).quality == "bad"
    again = loaded.experiment.analysis.run(loaded, plot=False, broadcast=True).block_for_results()
    assert row(again, "n_sigma", 0).value == pytest.approx(row(loaded, "n_sigma", 0).value)


def test_two_runs_add(data):
    more = data.experiment.run(analysis=None, shots=50, seed_simulator=1)
    both = Dataset.from_experiment_data(data) + Dataset.from_experiment_data(more)
    assert set(both.counts.sum(axis=1)) == {1050}
    more.add_data(data.data())
    again = data.experiment.analysis.run(more, plot=False).block_for_results()
    assert again.artifacts("gst_estimate").data.dataset == both


def test_data_without_gst_counts_are_refused():
    other = ExperimentData()
    other.add_data({"counts": {"0": 5}, "metadata": {"xval": 1}})
    for value, cause in [({}, "ExperimentData"), (other, "no counts from")]:
        with pytest.raises(GSTError, match=cause):
            Dataset.from_experiment_data(value)
    assert "not from" in row(GateSetTomographyAnalysis().run(other), "n_sigma").reason
