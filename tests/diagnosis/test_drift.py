import numpy as np
import pytest

from qiskit_gst import GSTError, GSTWarning, TimedDataset, fit, plot_drift
from qiskit_gst.diagnosis.time_series import Histories
from qiskit_gst.report.diagnosis import diagnosis_section
from tests.diagnosis_studies import AMPLITUDE, WAVE, X, followed
from tests.planted import Bench


def fitted(bench, dataset):
    return fit(dataset, bench.target, fixed_gates=bench.fixed, model="TP")


def moving(drift):
    return set(drift.table.index[drift.table["detected"]])


def test_an_oscillation_is_put_on_its_knob_and_followed():
    bench = Bench()
    found, alone, error = followed(bench, bench.passes({"sx": X}, 2e-3 * WAVE), 2e-3 * WAVE)
    assert found
    assert alone
    assert error < 0.5e-3


def test_a_shared_drift_of_many_radians_at_depth_is_followed_in_both_gates():
    bench, ramp = Bench(rotation=0), np.linspace(-0.01, 0.01, 20)
    estimate = fitted(bench, bench.passes(AMPLITUDE, ramp))
    assert "x angle" in repr(estimate.drift)
    assert moving(estimate.drift) == {("sx", "angle"), ("x", "angle")}
    assert list(estimate.diagnosis.index[estimate.diagnosis["detected"]]) == ["drift"]
    track = estimate.drift.trajectory("x", "angle")
    assert track["time"].tolist() == pytest.approx(60 * np.arange(20))
    assert (abs(track["value"] - 2 * ramp) < 4 * track["std"]).all()
    assert estimate.drift.table.loc[("x", "angle"), "rms"] == pytest.approx(2 * ramp.std(), 0.05)
    section = diagnosis_section(estimate.diagnosis, estimate.drift, rejected=True)
    assert any(part.kind == "picture" for part in section.parts)
    assert {axes.get_title() for axes in plot_drift(estimate).axes} == {
        "sx angle: drifts",
        "x angle: drifts",
    }


def test_circuits_played_one_after_another_tell_drift_from_scatter():
    bench = Bench()
    timed = bench.in_turn({"sx": X}, lambda t: 0.01 * (2 * t - 1))
    assert moving(fitted(bench, timed).drift) == {("sx", "angle")}
    times = bench.rng.permutation(timed.times)
    mixed = TimedDataset((s, t, c) for (s, _, c), t in zip(timed.records, times, strict=True))
    estimate = fitted(bench, mixed)
    assert not estimate.drift.detected
    assert estimate.diagnosis.index[0] == "scatter"


def test_a_steady_device_shows_no_drift_even_with_some_times_missing():
    bench = Bench()
    records = bench.passes({"sx": X}, 0 * WAVE).records
    with pytest.warns(GSTWarning, match="missing from"):
        timed = TimedDataset(
            (s, None if k % 7 == 0 else t, c) for k, (s, t, c) in enumerate(records)
        )
    drift = fitted(bench, timed).drift
    assert not drift.detected
    assert drift.table.loc[("sx", "angle"), "rms"] < 3e-4
    assert (drift.table["rms"] < 2 * drift.table["rms_std"]).all()
    with pytest.raises(GSTError, match="Choose from 'angle'"):
        drift.trajectory("sx", "colour")


def test_equal_times_leave_the_plain_fit():
    bench = Bench()
    with pytest.warns(GSTWarning, match="all equal"):
        timed = TimedDataset((sequence, 5, counts) for sequence, counts in bench.clean().items())
    estimate = fitted(bench, timed)
    assert estimate.drift is None
    assert "drift" not in estimate.diagnosis.index
    with pytest.raises(GSTError, match="no times"):
        plot_drift(estimate)


def test_the_test_of_a_history_keeps_its_level_and_its_band_covers():
    rng, times = np.random.default_rng(0), np.arange(20.0)
    histories, fisher = Histories(times, np.full(20, 0.05)), 1e6 * (np.eye(20) - 0.05)
    noise = rng.normal(size=(300, 20)) @ fisher / 1e3
    assert 0.005 < np.mean([histories.test(score, fisher)[0] < 0.05 for score in noise]) < 0.07
    misses = []
    for score in noise[:60]:
        truth = np.cumsum(rng.normal(0, 1e-3, 20))
        truth -= truth.mean()
        mean, covariance, _ = histories.smooth(score + fisher @ truth, fisher)
        misses.append((mean - truth) / np.sqrt(covariance.diagonal()))
    assert 0.85 < np.std(misses) < 1.2
