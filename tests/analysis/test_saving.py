import json
import os
import pickle

import numpy as np
import pandas as pd
import pytest

from qiskit_gst import CustomModel, Estimate, GaugeStage, GSTError, Model, fit, simulate
from tests.gate_sets import with_errors
from tests.studies import setting


@pytest.fixture(scope="module")
def case():
    target, fixed, design = setting("ibm", 16)
    truth = with_errors(target, fixed, rotation=0, depolarization=5e-3)
    return simulate(truth, design, 1000, seed=0), target, fixed


def custom(target, fixed):
    return CustomModel(
        lambda noise: with_errors(target, fixed, rotation=0, depolarization=noise),
        {"noise": 0.01},
        bounds={"noise": (0, 1)},
    )


KINDS = {
    "default": lambda data, target, fixed: fit(data, target, fixed_gates=fixed),
    "bootstrap": lambda data, target, fixed: fit(data, target, model="TP").bootstrap(5, seed=0),
    "projection": lambda data, target, fixed: fit(data, target).with_projection("minimal"),
    "linear": lambda data, target, fixed: fit(data, target, model="TP", estimator="LGST"),
    "custom": lambda data, target, fixed: fit(
        data, target, model=custom(target, fixed), fixed_gates=fixed
    ),
    "mixed": lambda data, target, fixed: fit(
        data,
        target,
        model=Model("H+S", gates={"id": "depolarizing"}),
        gauge=GaugeStage(gate_weights={"x": 3}),
        reference=with_errors(target),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_an_estimate_comes_back_whole(case, kind, tmp_path):
    estimate = KINDS[kind](*case)
    estimate.save(tmp_path / "estimate.json")
    # Tools that sort a file's keys must not change what it means.
    content = json.loads((tmp_path / "estimate.json").read_text())
    (tmp_path / "sorted.json").write_text(json.dumps(content, sort_keys=True))
    copies = [Estimate.load(tmp_path / name) for name in ("estimate.json", "sorted.json")]
    for other in (*copies, pickle.loads(pickle.dumps(estimate))):
        for name in ("gate_set", "target", "dataset", "fixed_gates", "model", "gauge", "converged"):
            assert getattr(other, name) == getattr(estimate, name)
        assert other.goodness_of_fit == estimate.goodness_of_fit
        assert other.error_bar_method == estimate.error_bar_method
        assert str(other.parameters) == str(estimate.parameters)
        pd.testing.assert_frame_equal(other.metrics, estimate.metrics, rtol=1e-5, atol=1e-12)


def test_bad_files_are_refused(case, tmp_path):
    path = tmp_path / "estimate.json"
    fit(*case[:2]).save(path)
    text = path.read_text()
    content = json.loads(text)
    faults = {
        json.dumps(content | {"format_version": 99}): "newer qiskit-gst",
        json.dumps(content | {"gate_set": {"format_version": 1}}): "damaged",
        json.dumps(content | {"samples": [1, 2]}): "damaged",
        text[:500]: "not a whole saved Estimate",
        "[1]": "not a saved Estimate",
    }
    for damaged, cause in faults.items():
        path.write_text(damaged)
        with pytest.raises(GSTError, match=f"estimate.json.*{cause}"):
            Estimate.load(path)
    with pytest.raises(GSTError, match="No such file"):
        Estimate.load(tmp_path / "absent.json")


def test_a_failed_save_spares_the_old_file(case, tmp_path, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "old.json").write_text("old")
    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(GSTError, match="No space"):
        fit(*case[:2]).save(tmp_path / "old.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_loaded_counts_can_be_fitted_again(case, tmp_path):
    fit(*case[:2]).save(tmp_path / "estimate.json")
    loaded = Estimate.load(tmp_path / "estimate.json")
    again = fit(loaded.dataset, loaded.target, model="TP").gate_set
    assert np.array_equal(again.gates["x"], fit(*case[:2], model="TP").gate_set.gates["x"])


def test_a_redundant_parameter_is_saved_as_valid_json(tmp_path):
    target, _, design = setting("xy", 2)
    counts = simulate(target.with_noise(depolarization=0.02, spam_error=0.02), design, 1000, seed=0)
    model = CustomModel(
        lambda a, b: target.with_noise(depolarization=a + b, spam_error=0.02),
        {"a": 0.01, "b": 0.01},
    )
    fit(counts, target, model=model).save(tmp_path / "e.json")
    json.loads((tmp_path / "e.json").read_text(), parse_constant=pytest.fail)
    assert Estimate.load(tmp_path / "e.json").parameters["a"].s == float("inf")


def test_a_file_that_lacks_any_part_is_refused(tmp_path):
    target, _, design = setting("xy", 1)
    fit(simulate(with_errors(target), design, 100, seed=0), target).save(tmp_path / "e.json")
    whole = json.loads((tmp_path / "e.json").read_text())
    for key in whole:
        for damaged in ({k: v for k, v in whole.items() if k != key}, whole | {key: {"odd": 1}}):
            (tmp_path / "e.json").write_text(json.dumps(damaged))
            with pytest.raises(GSTError, match="Cannot load"):
                Estimate.load(tmp_path / "e.json")
