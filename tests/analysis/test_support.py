"""A verdict, a finding or a piece of advice appears only where the counts support it."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from qiskit_gst import Dataset, Estimate, GSTError, GSTWarning, fit, simulate, write_dataset
from qiskit_gst.cli import main
from qiskit_gst.core.standard_gates import standard_target
from qiskit_gst.design.design import Design
from qiskit_gst.experiment.results import analyse
from tests.gate_sets import with_errors
from tests.report.estimates import spoiled_counts

TARGET = standard_target(["Gx", "Gy"])


@pytest.fixture(scope="module")
def sequences():
    return Design.create(TARGET, max_depth=16).sequences


def scaled(dataset, total):
    return Dataset(
        (s, {k: total * n / sum(row.values()) for k, n in row.items()})
        for s, row in dataset.items()
    )


def rows_of(dataset):
    group = {"qubits": [0], "target": TARGET.__json_encode__(), "fixed_gates": []}
    outcome = analyse(group, dataset, {"fixed_gates": None}, True)
    return {name: (value, extra) for name, value, extra in outcome.rows}, outcome.faults


def test_probabilities_get_no_verdict_and_no_error_bars_on_any_route(tmp_path, capsys):
    counts = spoiled_counts(TARGET)
    assert fit(counts, TARGET).goodness_of_fit.rejected
    estimate = fit(scaled(counts, 1), TARGET)
    estimate.save(tmp_path / "e.json")
    for each in (estimate, Estimate.load(tmp_path / "e.json")):
        assert np.isnan([each.goodness_of_fit.p_value, each.goodness_of_fit.n_sigma]).all()
        assert each.metrics.filter(like="_std").isna().all(axis=None)
        assert each.metrics.process_infidelity.notna().all()
        assert np.isnan(each.spam_error.s)
        assert each.findings.empty
        assert "cannot be tested without shots" in str(each)
        assert "±" not in str(each)
    with pytest.raises(GSTError, match="probabilities, not counts"):
        estimate.bootstrap(2)
    rows, faults = rows_of(estimate.dataset)
    assert np.isnan([rows["n_sigma"][0], rows["EPG_Gx"][0].s]).all()
    assert "probabilities, not counts" in faults[0]
    write_dataset(estimate.dataset, tmp_path / "p.csv")
    assert main(["fit", f"{tmp_path}/p.csv", "--json", "--report", f"{tmp_path}/r.html"]) == 0
    assert json.loads(capsys.readouterr().out)["goodness_of_fit"]["p_value"] is None
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "cannot be tested without shots" in page
    assert "model fits" not in page


def test_percentages_get_a_caveat(sequences):
    counts = simulate(with_errors(TARGET), sequences, 1000, seed=0)
    assert "percentages" in fit(scaled(counts, 100), TARGET).caveats[0]


@pytest.mark.parametrize("structured", [True, False])
def test_coin_tosses_get_no_findings_and_point_to_the_readout(sequences, structured):
    rng = np.random.default_rng(0)
    chosen = sequences if structured else sequences[100:]
    ones = rng.binomial(1000, 0.5, len(chosen)).tolist()
    with pytest.warns(GSTWarning):
        estimate = fit(
            Dataset((s, {"0": 1000 - n, "1": n}) for s, n in zip(chosen, ones, strict=True))
        )
        summary = " ".join(str(estimate).split())
    assert estimate.findings.empty
    assert "Check the readout first" in summary
    assert "ecalibrate" not in summary
    assert "cannot rule out" not in summary


def test_a_failed_search_gives_no_verdict_and_no_advice():
    good = fit(spoiled_counts(TARGET), TARGET)
    failed = good._changed(fit=replace(good._record.fit, converged=False))
    assert not failed.goodness_of_fit.rejected
    assert np.isnan(failed.goodness_of_fit.p_value)
    assert not failed.violation_by_circuit.violated.any()
    assert failed.findings.empty
    assert "Markovian" not in str(failed)
    assert "need a fit that converged" in str(failed)


def test_nothing_handed_out_changes_the_estimate(sequences):
    estimate = fit(simulate(with_errors(TARGET), sequences, 1000, seed=0), durations={"Gx": 1e-8})
    names = [k for k in dir(Estimate) if isinstance(getattr(Estimate, k), property) and k[0] != "_"]
    before = {name: repr(getattr(estimate, name)) for name in names}, str(estimate)
    for name in names:
        value = getattr(estimate, name)
        if isinstance(value, pd.DataFrame):
            value.loc[:, value.select_dtypes(float).columns] *= 100
            value.attrs.clear()
            value.index.names = [None] * value.index.nlevels
        elif isinstance(value, dict):
            value.clear()
        with pytest.raises(AttributeError):
            setattr(estimate, name, None)
    estimate.wildcard.gates["Gx"] = 1
    for each in (estimate, pickle.loads(pickle.dumps(estimate))):
        assert ({name: repr(getattr(each, name)) for name in names}, str(each)) == before
    assert (estimate.spam_error - estimate.spam_error).s == 0


def test_load_expands_the_home_folder_as_save_does(sequences, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    estimate = fit(simulate(with_errors(TARGET), sequences, 100, seed=0), model="TP")
    estimate.save("~/e.json")
    assert Estimate.load("~/e.json").gate_set == estimate.gate_set
