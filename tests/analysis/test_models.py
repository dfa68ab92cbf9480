from itertools import pairwise

import numpy as np
import pytest
from qiskit.circuit.library import RXGate, RYGate
from scipy.linalg import expm

from qiskit_gst import (
    CustomModel,
    GateSet,
    GSTError,
    GSTWarning,
    Model,
    compare_models,
    fit,
    simulate,
)
from qiskit_gst.core.generators import elementary_generators
from tests import studies
from tests.gate_sets import exact_counts, with_errors
from tests.reference import NESTED

PROBES = [(), ("x",), ("y", "x", "i") * 30, ("i",) * 50 + ("y",)]


def truth_of(model, target):
    """Return a gate set that lies in a model, and in no smaller one."""
    rng, gates = np.random.default_rng(1), {}
    for name, ideal in target.gates.items():
        h, s, c = (
            rng.uniform(-5e-3, 5e-3, 3),
            rng.uniform(5e-4, 3e-3, 3),
            rng.uniform(-1e-4, 1e-4, 6),
        )
        rates = {
            "unitary": [*h, 0, 0, 0, *0 * c],
            "depolarizing": [0, 0, 0, *[s[0]] * 3, *0 * c],
            "shared-depolarizing": [0, 0, 0, *[1e-3] * 3, *0 * c],
            "H+S": [*h, *s, *0 * c],
        }.get(model, [*h, *s, *c])
        gates[name] = expm(np.tensordot(rates, elementary_generators(2), 1)) @ ideal
    return GateSet(gates).with_noise(spam_error=0.03)


@pytest.fixture(scope="module")
def setting():
    return studies.setting("xyi", 64)[::2]


@pytest.mark.parametrize(
    ("model", "parameters"),
    [
        ("full", 44),
        ("CP", 44),
        ("TP", 31),
        ("CPTP", 31),
        ("Lindblad", 31),
        ("H+S", 19),
        ("unitary", 12),
        ("depolarizing", 9),
        ("shared-depolarizing", 7),
    ],
)
def test_each_model_recovers_its_own_data(setting, model, parameters):
    target, design = setting
    truth = truth_of(model, target)
    exact = fit(exact_counts(truth, design.sequences, 1e9), target, model=model)
    for probe in PROBES:
        assert exact.gate_set.probabilities(probe) == pytest.approx(
            truth.probabilities(probe), abs=1e-6
        )

    estimate = fit(simulate(truth, design, 2000, seed=3), target, model=model)
    assert estimate.converged
    assert estimate.nongauge_parameters == parameters
    found = estimate.evaluate(lambda g: [g.probabilities(probe)["0"] for probe in PROBES])
    for value, probe in zip(found, PROBES, strict=True):
        assert abs(value.n - truth.probabilities(probe)["0"]) < 4 * value.s < 0.05
    rates = estimate.error_generators.rate.abs().groupby("kind").max()
    absent = {"H+S": "CA", "unitary": "SCA"}.get(model, "HCA" if "depolarizing" in model else "")
    assert all(rates[kind] < 1e-10 for kind in absent)


def test_pauli_noise_with_no_preferred_frame_keeps_the_targets(setting):
    target, design = setting
    dataset = simulate(with_errors(target, rotation=0), design, 1000, seed=0)
    assert fit(dataset, target, model="H+S").metrics.coherent_infidelity.max() < 1e-6


def test_a_model_that_does_not_keep_trace_reports_the_poisson_form(setting):
    target, design = setting
    dataset = simulate(with_errors(target), design, 1000, seed=0)
    estimate = fit(dataset, target, model="full")
    predicted = 1000 * np.array(
        [list(estimate.gate_set.probabilities(s).values()) for s in dataset]
    )
    seen = dataset.counts > 0
    logs = dataset.counts[seen] * np.log(dataset.counts[seen] / predicted[seen])
    assert np.abs(predicted.sum(axis=1) - 1000).max() > 0.1
    assert estimate.two_delta_logl == pytest.approx(
        2 * (logs.sum() + np.sum(predicted - dataset.counts))
    )


def test_a_model_can_be_chosen_for_each_gate_and_for_spam(setting):
    target, design = setting
    truth = target.with_noise(depolarization={"i": 3e-3, "y": 2e-3}, rotation={"x": 0.02}, seed=0)
    model = Model("CPTP", gates={"x": "unitary", "i": "depolarizing"}, spam="ideal")
    estimate = fit(simulate(truth, design, 1000, seed=0), target, model=model)
    # A turn about Z is gauge, and a stretch along X is gauge to first order.
    assert estimate.nongauge_parameters == 3 + 1 + 12 - 2
    assert estimate.metrics.unitarity["x"] == pytest.approx(1, abs=1e-12)
    assert estimate.metrics.process_infidelity["i"] == pytest.approx(0.75 * 3e-3, rel=0.15)
    assert estimate.spam_error.n == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("spam", ["TP", "CPTP"])
@pytest.mark.parametrize(("default", "other"), [("CPTP", "H+S"), ("H+S", "TP"), ("TP", "H+S")])
def test_a_partly_constrained_model_converges_between_its_neighbours(setting, default, other, spam):
    target, design = setting
    dataset = simulate(truth_of("H+S", target), design, 1000, seed=0)
    wide, mixed, small = (
        fit(dataset, target, model=model)
        for model in ("TP", Model(default, gates={"y": other}, spam=spam), "H+S")
    )
    assert mixed.converged
    assert wide.two_delta_logl - 0.01 < mixed.two_delta_logl < small.two_delta_logl + 0.01


def test_the_comparison_table(setting):
    target, design = setting
    dataset = simulate(truth_of("H+S", target), design, 1000, seed=0)
    fits = [fit(dataset, target, model=model) for model in reversed(NESTED)]
    table = compare_models(fits, level=0.001)
    assert tuple(table.index) == NESTED
    assert tuple(table.against[1:]) == NESTED[:-1]
    assert all(wide < small + 0.01 for wide, small in pairwise(table.two_delta_logl))
    assert list(table.index[table.rejected]) == ["depolarizing"]
    assert table.aic.idxmin() == "H+S"
    with pytest.warns(GSTWarning, match="depolarizing fits significantly worse"):
        assert len(fits[0].metrics) == 3
    with pytest.raises(GSTError, match="share their counts"):
        compare_models([fits[0], fit(dataset + dataset, target)])


@pytest.mark.slow
def test_a_true_small_model_is_rejected_one_time_in_twenty():
    # At 5%, 200 experiments give 10 ± 3.
    assert 2 <= studies.rejections("xy", 32, 200, "CPTP", "depolarizing", rotation=0) <= 18


def test_a_wrong_small_model_is_rejected():
    assert studies.rejections("xy", 32, 5, "CPTP", "depolarizing", rotation=0.01) == 5


def test_tp_against_cptp_allows_for_active_constraints():
    target, fixed, design = studies.setting("ibm-cz", 8)
    dataset = simulate(with_errors(target, fixed), design, 1000, seed=0)
    fits = [fit(dataset, target, model=model, fixed_gates=fixed) for model in ("TP", "CPTP")]
    row = compare_models(fits, level=0.001).loc["CPTP"]
    assert row.likelihood_ratio > 100
    assert not row.rejected


def test_tp_against_cptp_rejects_an_unphysical_gate(setting):
    target, design = setting
    # This keeps every Bloch vector inside the ball, and is still not completely positive.
    truth = GateSet({**target.gates, "i": np.diag([1, 1, 1, 0.99])}).with_noise(spam_error=0.02)
    dataset = simulate(truth, design, 1000, seed=0)
    assert compare_models(fit(dataset, target, model=m) for m in ("TP", "CPTP")).rejected["CPTP"]


def shared_rotation(angle, noise):
    gates = {"x": RXGate(np.pi / 2 + angle), "y": RYGate(np.pi / 2 + angle)}
    return GateSet.ideal(gates).with_noise(depolarization=noise, spam_error=0.02)


def test_a_custom_model_gives_its_parameters_with_error_bars():
    target, _, design = studies.setting("xy", 64)
    dataset = simulate(shared_rotation(0.013, 2e-3), design, 1000, seed=0)
    model = CustomModel(shared_rotation, {"angle": 0, "noise": 0}, bounds={"noise": (0, 1)})
    estimate = fit(dataset, target, model=model)
    assert estimate.converged
    assert estimate.nongauge_parameters == 2
    resampled = estimate.bootstrap(40, seed=0).parameters
    for name, true in (("angle", 0.013), ("noise", 2e-3)):
        value = estimate.parameters[name]
        assert abs(value.n - true) < 3 * value.s < 0.2 * true
        assert value.s == pytest.approx(resampled[name].s, rel=0.35)
    assert compare_models([estimate, fit(dataset, target, model="TP")]).against["custom"] == "TP"


def test_a_custom_model_may_give_derivatives_and_have_a_gauge():
    target, _, design = studies.setting("xy", 16)
    ground, effects = target.preparations["rho"], target.measurements["M"]
    z, zero = np.diag([0.0, 0, 0, 1]), {name: np.zeros((4, 4)) for name in target.gates}

    def spam(state, readout):
        blurred = {k: e - readout * z @ e for k, e in effects.items()}
        return GateSet(target.gates, {"rho": ground - state * z @ ground}, {"M": blurred})

    def derivatives(state, readout):
        still, moving = ({k: -size * z @ e for k, e in effects.items()} for size in (0, 1))
        return [
            GateSet(zero, {"rho": -z @ ground}, {"M": still}),
            GateSet(zero, {"rho": 0 * ground}, {"M": moving}),
        ]

    dataset, initial = (
        exact_counts(spam(0.19, 0), design.sequences),
        {"state": 0.05, "readout": 0.01},
    )
    estimate = fit(dataset, target, model=CustomModel(spam, initial, derivatives=derivatives))
    assert estimate.nongauge_parameters == 1
    assert [p.n for p in estimate.parameters.values()] == pytest.approx([0.1, 0.1], abs=1e-6)
    wrong = CustomModel(spam, initial, derivatives=lambda **k: derivatives(**k)[::-1])
    with pytest.raises(GSTError, match="do not match"):
        fit(dataset, target, model=wrong)
    with pytest.raises(GSTError, match="must return a GateSet"):
        fit(dataset, target, model=CustomModel(lambda a: a, {"a": 0}))
