import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import RZGate, SXGate

from qiskit_gst import Dataset, Design, Estimate, GateSet, fit, simulate
from tests import diagnosis_studies as studies
from tests.diagnosis_studies import CASES, X, Z, quiet
from tests.gate_sets import target_and_fixed, with_errors
from tests.planted import Bench

STATIC = {"scatter", "slow_noise", "heating", "leakage", "outliers"}


def fitted(bench, dataset, **options):
    return fit(dataset, bench.target, fixed_gates=bench.fixed, **options)


@pytest.mark.parametrize(
    ("cause", "sample", "size", "words"),
    [
        ("scatter", lambda b: b.scatter({"sx": X}, 3e-3), 3e-3, "angle of sx"),
        ("scatter", lambda b: b.readout_scatter(0.02), 0.02, "readout"),
        ("slow_noise", lambda b: b.slow_noise({"id": Z}, 8e-3), 8e-3, "detuning of id"),
        ("slow_noise", lambda b: b.slow_noise({"id": Z}, 8e-3, "telegraph"), 8e-3, "of id"),
        ("heating", lambda b: b.heating({"sx": X}, lambda n: 4e-5 * n), 4e-5 * 261, "angle of sx"),
        ("leakage", lambda b: b.leakage(["sx", "x"], 6e-4, seepage=0), 6e-4, "leakage=True"),
    ],
)
def test_a_planted_cause_comes_first_with_its_size(cause, sample, size, words):
    bench = Bench()
    table = fitted(bench, sample(bench), model="TP").diagnosis
    first = table.iloc[0]
    assert (first.name, first["detected"]) == (cause, True)
    assert abs(first["size"] - size) < 3 * first["size_std"] < size
    assert words in first["text"]
    assert first["explained"] > 0.6
    assert table["explained"].sum() <= 1 + 1e-9


def test_outlying_circuits_are_named():
    bench = Bench()
    table = fitted(bench, bench.outliers(3), model="TP").diagnosis
    wrong = {str(bench.sequences[k]) for k in bench.wrong}
    assert table.index[0] == "outliers"
    assert set(table.attrs["outliers"]) == wrong
    assert all(name in table.loc["outliers", "text"] for name in wrong)


def test_two_causes_are_found_together():
    bench = Bench()
    counts = dict(bench.slow_noise({"id": Z}, 6e-3))
    counts["sx",] = {"0": 900, "1": 100}
    table = fitted(bench, Dataset(counts), model="TP").diagnosis
    assert set(table.index[table["detected"]]) == {"slow_noise", "outliers"}


def test_noise_of_no_known_form_stays_unexplained():
    bench = Bench(shots=250)
    counts = {s: {k: 4 * n for k, n in row.items()} for s, row in bench.clean().items()}
    table = fitted(bench, Dataset(counts), model="TP").diagnosis
    assert table.attrs["unexplained"] > 0.7
    assert not table.attrs["error_bars_cover_bias"]


def test_a_clean_device_keeps_its_error_bars_and_says_what_could_hide():
    bench = Bench()
    estimate = fitted(bench, bench.clean())
    table = estimate.diagnosis
    assert set(table.index) == STATIC
    assert not table["detected"].any()
    assert estimate.drift is None
    assert estimate.metrics.equals(estimate.with_error_bars("model").metrics)
    assert 2e-5 < table.loc["leakage", "upper_bound"] < 3e-4
    assert "cannot rule out" in str(estimate)


def test_error_bars_and_knobs_hold_where_the_plain_fit_is_far_off(tmp_path):
    bench = Bench()
    counts = CASES["scatter, amplitude ramp of ±10 mrad"].sample(bench)
    column, true = "average_gate_infidelity", 2e-4
    with quiet():
        estimate, robust = fitted(bench, counts), fitted(bench, counts, estimator="robust")
        plain = estimate.with_error_bars("model").metrics
        assert plain[column].equals(estimate.metrics[column])
        assert abs(plain.loc["sx", column] - true) > 5 * plain.loc["sx", f"{column}_std"]
        for found in (estimate, robust):
            value, bar = found.metrics.loc["sx", [column, f"{column}_std"]]
            assert abs(value - true) < 3 * bar
            value, bar = found.calibration.loc[("sx", "angle"), ["value", "std"]]
            assert abs(value) < 3 * bar < 0.01
        assert robust.metrics.loc["sx", f"{column}_std"] < true
        estimate.save(tmp_path / "saved.json")
        again = Estimate.load(tmp_path / "saved.json")
        assert np.allclose(
            again.metrics[f"{column}_std"], estimate.metrics[f"{column}_std"], 1e-2, 0
        )
        assert "Scatter" in str(again)


@pytest.mark.parametrize("name", ["qutrit", "two-spam", "instrument"])
def test_other_gate_sets_are_diagnosed(name):
    if name == "instrument":
        gates = {"sx": SXGate(), "rz": RZGate(np.pi / 2), "m": Measure()}
        design = Design.create(GateSet.ideal(gates), max_depth=4)
        truth = design.forecast(gate_errors={"m": 0.02}).gate_set
    else:
        design = Design.create(target_and_fixed(name)[0], max_depth=2)
        truth = with_errors(design.target)
    counts = dict(simulate(truth, design, 1000, seed=0))
    wrong = max((s for s in counts if "m" not in s), key=lambda s: max(counts[s].values()))
    counts[wrong] = dict.fromkeys(truth.probabilities(wrong), 400)
    with quiet():
        estimate = fit(Dataset(counts), design.target, model="TP")
        assert estimate.diagnosis.attrs["outliers"] == [str(wrong)]
        assert np.isfinite(estimate.metrics["process_infidelity_std"]).all()
    assert np.isnan(estimate.diagnosis.loc["leakage", "p_value"]) == (name == "instrument")


@pytest.mark.slow
def test_clean_devices_seldom_raise_an_alarm():
    verdicts, _ = studies.study(CASES["clean"], range(60), model="TP")
    assert verdicts["alarm"].sum() <= 5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scatter, sx angle, 1.5 mrad", "slow noise, amplitude, 4 mrad"])
def test_intervals_cover_the_mean_gate(name):
    verdicts, figures = studies.study(CASES[name], range(20), model="TP")
    assert verdicts["first"].mean() >= 0.9
    for coverage, width in figures.values():
        assert coverage >= 0.8
        assert 0.7 < width < 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pair, scatter, cz, 20 mrad", "pair, leakage, cz, 1e-2"])
def test_causes_on_a_pair(name):
    assert studies.trial(CASES[name], 0, model="TP", bars=False)[0]["first"]


@pytest.mark.slow
def test_halves_of_a_real_run_agree_within_their_error_bars(reference_data):
    dataset = studies.read_real(reference_data, "transmon-xz")
    splits = [studies.halves(dataset, seed, model="TP") for seed in range(20)]
    for kind in ("angle", "infidelity"):
        rms, plain = (
            np.sqrt(np.mean(np.square([s[key] for s in splits])))
            for key in (kind, f"model's {kind}")
        )
        assert 0.6 < rms < 1.4 < 2 < plain
