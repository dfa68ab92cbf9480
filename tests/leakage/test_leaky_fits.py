"""Fits of leakage to counts from an independent simulator."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from qiskit.circuit.library import Measure, SXGate

from qiskit_gst import (
    Dataset,
    Design,
    Estimate,
    GateSet,
    GSTError,
    GSTWarning,
    TimedDataset,
    compare_models,
    fit,
    plot_leakage,
    read_dataset,
    simulate,
    with_leakage,
)
from tests.leakage import studies
from tests.leakage.studies import design, fitted
from tests.leakage.transmons import coherent_transmon, on_three, transmon, transmon_pair

TWO, THREE = transmon(2e-3), transmon(2e-3, 2e-3, 3)
PULSES = ["sx", "x"]


@pytest.fixture(scope="module")
def two():
    return fitted(TWO, design(256))


@pytest.fixture(scope="module")
def three():
    return fitted(THREE, design(256), leakage=None)


def near(table, column, gate, truth, sigmas=3):
    return abs(table.at[gate, column] - truth) < sigmas * table.at[gate, f"{column}_std"]


@pytest.mark.parametrize(
    ("name", "device", "seepage"), [("two", TWO, 5e-4), ("three", THREE, 2e-3)]
)
def test_leakage_seepage_and_infidelity_are_found(name, device, seepage, request):
    estimate = request.getfixturevalue(name)
    table = estimate.leakage
    assert estimate.caveats == () and estimate.model == "CPTP + leakage"
    assert estimate.two_delta_logl < device.two_delta_logl(estimate.dataset)
    for gate in (*PULSES, "id"):
        assert near(table, "leakage", gate, device.leakage(gate))
        assert near(table, "seepage", gate, seepage)
        assert near(estimate.metrics, "average_gate_infidelity", gate, device.infidelity(gate))
    assert (table.loc[PULSES, "leakage_std"] < 2e-4).all()
    assert table.loc[PULSES, ["leakage_determined", "seepage_determined"]].all(axis=None)
    assert table.loc["rz", ["leakage", "leakage_std"]].tolist() == [0, 0]


def test_the_metrics_are_those_of_the_three_level_gate_set(three):
    def leakage(gate_set):
        output = gate_set.channel("sx").data @ np.diag([0.5, 0.5, 0]).ravel()
        return output[-1].real

    row, own = three.metrics.loc["sx"], three.leakage.loc["sx"]
    found = three.evaluate(leakage)
    assert (found.n, found.s) == pytest.approx((own["leakage"], own["leakage_std"]), rel=1e-4)
    formula = 1 - (2 * (1 - row["process_infidelity"]) + 1 - own["leakage"]) / 3
    assert row["average_gate_infidelity"] == pytest.approx(formula)
    shares = row["coherent_infidelity"] + row["stochastic_infidelity"]
    assert shares == pytest.approx(row["process_infidelity"], rel=0.01)
    assert row["diamond_distance"] > 2 * own["leakage"] * 0.9
    assert studies.infidelity(three, "sx") == pytest.approx(
        row[["average_gate_infidelity", "average_gate_infidelity_std"]].tolist()
    )
    assert all(three.gate_set.channel(name).is_cptp() for name in three.target.gates)
    assert three.element_std.gates["sx"].shape == (9, 9)
    assert "2" in simulate(three.gate_set, design(256), 10, seed=0).outcomes


def test_the_knobs_are_those_of_the_qubit(two):
    angle = two.calibration.loc["x", "angle"]
    assert abs(angle["value"] - 4e-3) < 3 * angle["std"] < 1e-3
    assert two.spam_error.n == pytest.approx(0.01, abs=3 * two.spam_error.s)


def test_the_readings_of_two_are_reproduced_at_every_depth(three, two):
    table = three.leakage_by_depth
    assert ((table["observed"] - table["predicted"]).abs() < 3.5 * table["observed_std"]).all()
    deepest = [s for s in three.dataset if s.depth > 128]
    assert table.at[256, "observed"] == pytest.approx(
        np.mean([three.dataset[s]["2"] / 1000 for s in deepest])
    )
    assert list(two.leakage_by_depth) == ["circuits", "leaked"]


def test_a_device_that_does_not_leak_shows_none():
    estimate = fitted(transmon(0), design(256), model="TP")
    table = estimate.leakage.drop("rz")
    assert (table["leakage"] < 3 * table["leakage_std"]).all()
    assert not table["seepage_determined"].any()
    assert "sx shows no clear leakage" in str(estimate)


def test_the_assumed_readout_scales_the_leakage(two):
    # Under CPTP, that much more leakage would exceed the whole error of the gates.
    options = {"fixed_gates": ["rz"], "model": "TP"}
    sure, blurred = (
        fit(two.dataset, two.target, leaked_readout={"0": p, "1": 1 - p}, **options).leakage
        for p in (0, 0.15)
    )
    # Only the excess of 1 over a mixed qubit's is seen.
    ratio = blurred.at["sx", "leakage"] / sure.at["sx", "leakage"]
    assert ratio == pytest.approx(0.5 / 0.35, rel=0.08)
    assert "as 0 with chance 0.15" in blurred.attrs["assumption"]


def test_an_unknown_readout_leaves_the_leakage_undetermined(two):
    estimate = fit(two.dataset, two.target, fixed_gates=["rz"], leaked_readout="unknown")
    assert not estimate.leakage.loc[PULSES, "leakage_determined"].any()
    assert "do not determine how much sx leaks" in str(estimate)


def test_a_level_that_reads_as_zero():
    device = transmon(2e-3, leaked=[1, 0])
    assert near(fitted(device, design(256), leaked_readout="0").leakage, "leakage", "sx", 2e-3)


def test_priors_yield_to_counts_that_contradict_them():
    device = transmon(3e-3, 5e-4, 3, leaked=[0, 0.3, 0.7])
    table = fitted(device, design(256)).leakage
    assert near(table, "leakage", "sx", 3e-3) and "the counts put" in table.attrs["assumption"]
    table = fitted(transmon(1e-3, 0.05, 3), design(256)).leakage
    assert near(table, "leakage", "sx", 1e-3) and near(table, "seepage", "sx", 0.05)


def test_exact_probabilities_give_the_truth_and_no_error_bars():
    device = transmon(1e-3, 2e-3, 3)
    rows = {s: dict(zip("012", device.probabilities(s), strict=True)) for s in design(16).sequences}
    with warnings.catch_warnings(action="ignore", category=GSTWarning):
        table = fit(Dataset(rows), device.ideal, fixed_gates=["rz"]).leakage
    assert table.at["sx", "leakage"] == pytest.approx(device.leakage("sx"), rel=0.03)
    assert np.isnan(table.at["sx", "leakage_std"])


def test_a_rejected_model_has_wider_error_bars():
    rng, rows = np.random.default_rng(0), {}
    for sequence in design(64).sequences:
        chances = THREE.probabilities(sequence) * np.exp(0.15 * rng.normal(size=3))
        rows[sequence] = dict(
            zip("012", rng.multinomial(1000, chances / chances.sum()), strict=True)
        )
    estimate = fit(Dataset(rows), THREE.ideal, fixed_gates=["rz"], leakage="incoherent")
    with pytest.warns(GSTWarning, match="No Markovian"):
        wide, narrow = estimate.leakage, estimate.with_error_bars("model").leakage
    assert wide.at["sx", "leakage_std"] > 1.2 * narrow.at["sx", "leakage_std"]


def test_it_is_saved_and_pickled(three, tmp_path):
    three.save(path := tmp_path / "leaky.json")
    for copy in (Estimate.load(path), pickle.loads(pickle.dumps(three))):
        pd.testing.assert_frame_equal(copy.leakage, three.leakage, rtol=1e-3)
        assert copy.gate_set == three.gate_set
    text = path.read_text()
    parameters = json.dumps(three._record.leakage.parameters[0])
    path.write_text(text.replace(parameters, "7.0"))
    with pytest.raises(GSTError, match="damaged"):
        Estimate.load(path)


def test_the_summary_and_the_report_state_it(three, tmp_path):
    text = " ".join(str(three).split())
    assert "sx leaks (" in text and "Level 2 is taken to read as 2" in text
    assert "Readings with a 2 grow" in text
    assert len(plot_leakage(three).axes[0].lines) >= 3


def test_the_aer_export_says_what_it_leaves_out(three):
    with pytest.warns(GSTWarning, match="leaves out leakage"):
        assert three.to_noise_model().noise_instructions


def test_times_and_an_earlier_estimate_are_taken(three):
    records = [(s, float(k), counts) for k, (s, counts) in enumerate(three.dataset.items())]
    again = fit(TimedDataset(records), three.target, fixed_gates=["rz"], start=three.gate_set)
    assert again.two_delta_logl == pytest.approx(three.two_delta_logl, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"leakage": False}, "outcome '2'"),
        ({"leakage": "yes"}, "must be True, False"),
        ({"leakage": False, "leaked_readout": "1"}, "no effect"),
        ({"leaked_readout": "1"}, "no chance of reading 2"),
        ({"leaked_readout": ["2", "2"]}, "2 readings"),
        ({"estimator": "LGST"}, "a leaked level.*needs the estimator"),
        ({"estimator": "robust"}, "needs the estimator"),
        ({"gauge": "none"}, "own gauge"),
        ({"model": "full"}, "takes the models"),
        ({"model": "H+S", "leakage": "coherent"}, "takes the models"),
        ({"fixed_gates": list(studies.IBM)}, "not fixed"),
    ],
)
def test_what_cannot_be_combined_is_refused(three, options, message):
    with pytest.raises(GSTError, match=message):
        fit(three.dataset, three.target, **options)


def test_what_a_fit_of_leakage_lacks_is_refused(two):
    for call in (two.bootstrap, two.with_gauge, lambda: two.with_projection("minimal")):
        with pytest.raises(GSTError, match="fit of leakage"):
            call()
    with pytest.raises(GSTError, match="fit of leakage"):
        compare_models([two, two])
    counts = Dataset({("sx", "m"): {"0 0": 5, "1 1": 5}})
    with pytest.raises(GSTError, match="mid-circuit"):
        fit(counts, {"sx": SXGate(), "m": Measure()}, leakage=True)


def test_a_plain_fit_has_no_leakage():
    estimate = fitted(transmon(0), design(1), leakage=None, model="TP")
    assert estimate.leakage is None and estimate.leakage_by_depth is None
    with pytest.raises(GSTError, match="no leakage to draw"):
        plot_leakage(estimate)


@pytest.fixture(scope="module")
def coherent():
    device = coherent_transmon(0, 3, ("sx", "y"), phases=0.0)
    return device, fitted(device, design(16, ("sx", "y")))


def test_coherent_leakage_is_taken_when_the_counts_need_it(coherent):
    device, estimate = coherent
    assert estimate.leakage.attrs["model"] == "coherent" and estimate.caveats == ()
    assert estimate.two_delta_logl < device.two_delta_logl(estimate.dataset)
    for column in ("leakage", "coherent_leakage"):
        assert near(estimate.leakage, column, "sx", device.leakage("sx"))
    assert near(estimate.metrics, "average_gate_infidelity", "sx", device.infidelity("sx"))
    copy = Estimate.__json_decode__(estimate.__json_encode__())
    assert copy.gate_set == estimate.gate_set


def test_the_metrics_agree_with_pygsti(coherent):
    leakage = pytest.importorskip("pygsti.leakage")
    from pygsti.baseobjs import Basis
    from pygsti.tools import change_basis

    (device, estimate), basis = coherent, Basis.cast("l2p1", 9)

    def theirs(rows):
        return change_basis(rows, "std", basis).real

    for name, row in estimate.metrics.iterrows():
        # Qiskit stacks a matrix's columns, and pyGSTi its rows.
        gate = theirs(estimate.gate_set.channel(name).data.conj())
        unitary = on_three(device.ideal[name], 1.0)
        pair = gate, theirs(np.kron(unitary, unitary.conj())), basis
        fidelity = leakage.subspace_entanglement_fidelity(*pair)
        assert row["process_infidelity"] == pytest.approx(1 - fidelity, rel=1e-4)
        assert row["trace_distance"] == pytest.approx(leakage.subspace_jtracedist(*pair), rel=1e-5)
        distance = leakage.subspace_diamonddist(*pair)
        assert row["diamond_distance"] == pytest.approx(distance, rel=2e-3)
        rates = leakage.gate_leakage_profile(gate, basis)[0]
        assert estimate.leakage.at[name, "leakage"] == pytest.approx(np.mean(rates))


@pytest.mark.slow
def test_a_three_level_target_is_fitted_and_a_phase_on_level_two_is_no_error():
    ideal = {
        name: TWO.ideal["sx"] if name == "sx" else studies.ONE_QUBIT["y"] for name in ("sx", "y")
    }
    noisy = GateSet.ideal(ideal).with_noise(depolarization=1e-3, spam_error=0.01)
    counts = simulate(with_leakage(noisy, phase=2.0), design(8, ("sx", "y")), 10_000, seed=0)
    effects = {"0": np.diag([1, 0, 0]), "1": np.diag([0, 1, 1])}
    target = GateSet.ideal({k: on_three(u) for k, u in ideal.items()}, measurements={"M": effects})
    estimate = fit(counts, target)
    assert estimate.converged and estimate.leakage.attrs["model"] == "coherent"
    assert near(estimate.metrics, "average_gate_infidelity", "sx", 5e-4)
    assert estimate.metrics["average_gate_infidelity"].max() < 2e-3
    assert not estimate.leakage["leakage_determined"].any()


def test_the_design_measures_leakage_as_its_forecast_says():
    plain, deep = design(256), design(256, leakage=True)
    assert deep.depths[-1] == 4096 and len(deep.sequences) < 1.3 * len(plain.sequences)
    assert Design.__json_decode__(deep.__json_encode__()) == deep
    options = {"leakage": dict.fromkeys(PULSES, 2e-4), "gate_errors": dict.fromkeys(PULSES, 2e-4)}
    before, after = (one.forecast(**options).error_bars.loc["sx"] for one in (plain, deep))
    assert after["leakage"] == pytest.approx(2e-4, rel=0.01)
    assert after["leakage_std"] < before["leakage_std"] / 3
    table = fitted(transmon(2e-4), deep).leakage
    assert near(table, "leakage", "sx", 2e-4)
    assert 1 / 1.6 < table.at["sx", "leakage_std"] / after["leakage_std"] < 1.6
    with pytest.raises(GSTError, match="2 or 3"):
        deep.forecast(outcomes=4)


@pytest.mark.slow
def test_real_readings_of_two_are_reproduced(reference_data):
    path = min((reference_data / "hardware" / "passes").glob("Q0_xgate_*"))
    with pytest.warns(GSTWarning, match="undetermined"):
        estimate = fit(read_dataset(path))
    table = estimate.leakage_by_depth
    assert ((table["observed"] - table["predicted"]).abs() < 3 * table["observed_std"]).all()
    assert estimate.converged and not estimate.leakage["seepage_determined"].any()
    assert np.isinf(estimate.metrics["diamond_distance_std"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("outcomes", [2, 3])
def test_intervals_cover_the_truth_and_are_no_wider_than_they_need_be(outcomes):
    devices = [transmon(leakage, 1e-3, outcomes) for leakage in (1e-4, 5e-4, 3e-3)]
    runs = [
        studies.repeated(d, design(256), range(15 * k, 15 * k + 15)) for k, d in enumerate(devices)
    ]
    pulses = pd.concat(runs).query("gate != 'id'")
    for error, bar in (("error", "std"), ("infidelity_error", "infidelity_std")):
        scores = pulses[error] / pulses[bar]
        assert (scores.abs() < 1.96).mean() >= 0.9
        assert 0.55 < (scores**2).mean() ** 0.5 < 1.15
    bound = studies.cramer_rao(devices[1], design(256).sequences, "sx")
    assert runs[1].query("gate == 'sx'")["std"].median() < 2 * bound


@pytest.mark.slow
def test_the_leakage_of_cz_is_found_on_the_right_qubit():
    device = transmon_pair(1e-3, 0, 3)
    circuits = Design.create(
        GateSet.ideal(device.ideal), max_depth=16, fixed_gates=["rz_0", "rz_1"]
    )
    estimate = fitted(device, circuits)
    table = estimate.leakage
    assert estimate.caveats == () and "qubit 0 by" in str(estimate)
    assert near(table, "leakage_0", "cz", 1e-3) and table.at["cz", "leakage_0_std"] < 2e-4
    assert near(table, "leakage_1", "cz", 0) and near(table, "leakage", "sx_0", 0)
    assert near(estimate.metrics, "average_gate_infidelity", "cz", device.infidelity("cz"))
