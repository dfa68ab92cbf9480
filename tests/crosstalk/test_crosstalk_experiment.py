import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder

from qiskit_gst import (
    CrosstalkSimulator,
    CrosstalkTomography,
    GateSetTomography,
    GSTError,
    recover,
)
from qiskit_gst.experiment.jobs import Load
from tests.crosstalk.planted import Described, chain


@pytest.fixture(scope="module")
def run():
    backend = CrosstalkSimulator(Described(chain(4)), zz={(1, 2): 90e3})
    with ThreadPoolExecutor(1) as executor:
        experiment = CrosstalkTomography([2, 1], backend, max_depth=16, executor=executor)
        experiment.set_run_options(rep_delay=250e-6)
        experiment.set_experiment_options(time_budget=20, max_circuits=100)
        return experiment, experiment.run(seed_simulator=0).block_for_results()


def test_rows_and_the_forecast(run):
    experiment, data = run
    rows = data.analysis_results(dataframe=True)
    assert set(rows["name"]) == {"zz", "drive_crosstalk_z", "EPG_sx", "EPG_cz", "n_sigma"}
    assert set(rows["quality"]) == {"good"} and len(data.figure_names) == 1
    zz, forecast = rows.query("name == 'zz'")["value"].item(), experiment.forecast()["median_std"]
    assert abs(zz.n - 90e3) < 4 * zz.s
    metrics = data.artifacts("crosstalk_estimate").data.metrics["stochastic_infidelity_std"]
    found = zz.s, metrics["Q1_Q2", "cz"]
    assert found == pytest.approx(list(forecast[["zz_hz", "stochastic_infidelity_cz"]]), rel=0.4)


def test_the_budget_is_kept(run):
    experiment = run[0]
    assert 19 < experiment.processor_time() <= 20 and experiment.circuits()[0].num_qubits == 2
    ours, read = (
        experiment._load(),
        Load.of(experiment._physical_circuits(), experiment.backend.target),
    )
    assert ours.seconds == pytest.approx(read.seconds) and np.all(
        ours.operations == read.operations
    )
    with pytest.raises(GSTError, match="too small"):
        experiment.set_experiment_options(time_budget=1)


def test_the_jobs_alone_give_the_same_estimate(run):
    again = recover(run[1].jobs()[::-1]).block_for_results()
    tables = (data.artifacts("crosstalk_estimate").data.zz for data in (run[1], again))
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_round_trips(run):
    data = run[1]
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert str(loaded.artifacts("crosstalk_estimate").data) == str(
        data.artifacts("crosstalk_estimate").data
    )
    assert loaded.experiment.physical_qubits == (2, 1)
    named = CrosstalkTomography("all", Described(chain(3)), pairs=[(2, 0)], seed=3)
    for copy in (
        pickle.loads(pickle.dumps(named)),
        CrosstalkTomography.from_config(named.config()),
    ):
        copy.backend = named.backend
        assert copy._programme == named._programme


def test_a_failure_is_one_row_that_says_why(run):
    data = ExperimentData(experiment=run[0])
    data.add_data([{"counts": {"00": 5}, "metadata": {"other": 1}}])
    row = run[0].analysis.run(data).block_for_results().analysis_results(dataframe=True)
    assert row["quality"].item() == "bad" and "no counts" in row["reason"].item()


@pytest.mark.slow
def test_one_pair_agrees_with_the_dense_fit():
    backend = CrosstalkSimulator(
        Described(chain(2)), zz={(0, 1): 60e3}, t1=100e-6, t2=80e-6, gate_errors={"cz": 3e-3}
    )
    experiments = (
        CrosstalkTomography([0, 1], backend),
        GateSetTomography([0, 1], backend=backend, max_depth=16),
    )
    for experiment in experiments:
        experiment.analysis.set_options(plot=False)
    ours, dense = (
        experiment.run(seed_simulator=0).block_for_results() for experiment in experiments
    )
    first, second = (
        d.analysis_results("EPG_cz", dataframe=True)["value"].item() for d in (ours, dense)
    )
    assert abs(first.n - second.n) < 3 * np.hypot(first.s, second.s) < 0.3 * first.n
    rate = ours.artifacts("crosstalk_estimate").data.rates.loc["Q0_Q1", "cz", "H_ZZ"]
    knob = dense.artifacts("gst_estimate").data.calibration.loc["cz", "conditional_phase"]
    bar = np.hypot(4 * rate["std"], knob["std"])
    assert abs(4 * rate["value"] + knob["value"]) < 3 * bar < abs(knob["value"]) / 3
