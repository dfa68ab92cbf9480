from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from qiskit_gst import GaugeStage, GSTError, fit, simulate
from tests import studies
from tests.gate_sets import with_errors

COLUMNS = ["process_infidelity_std", "diamond_distance_std", "rotation_angle_std"]


@pytest.fixture(scope="module")
def estimate():
    target, _, design = studies.setting("xyi", 128)
    return fit(simulate(with_errors(target), design, 1000, seed=0), target)


@pytest.mark.parametrize("parametric", [True, False])
def test_hessian_and_bootstrap_agree(estimate, parametric):
    resampled = estimate.bootstrap(120, parametric=parametric, seed=1)
    assert resampled.gate_set == estimate.gate_set
    np.testing.assert_allclose(estimate.metrics[COLUMNS], resampled.metrics[COLUMNS], rtol=0.3)
    assert resampled.spam_error.s == pytest.approx(estimate.spam_error.s, rel=0.3)


@pytest.mark.parametrize("gauge", ["default", "three-stage", GaugeStage(spam_weight=0.1)])
def test_error_bars_on_elements_follow_the_reported_gauge(estimate, gauge):
    hessian = fit(estimate.dataset, estimate.target, model="TP", gauge=gauge)
    first, second = hessian.element_std, hessian.bootstrap(150, seed=2).element_std
    np.testing.assert_allclose(first.gates["x"], second.gates["x"], rtol=0.3, atol=1e-12)
    np.testing.assert_allclose(
        first.preparations["rho"], second.preparations["rho"], rtol=0.3, atol=1e-12
    )


def test_an_executor_gives_the_same_numbers(estimate, capsys):
    alone = estimate.bootstrap(12, seed=3, progress=True).metrics
    assert "Bootstrap" in capsys.readouterr().err
    for pool in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, mp_context=get_context("spawn"))):
        with pool:
            assert estimate.bootstrap(12, seed=3, executor=pool).metrics.equals(alone)
    assert not estimate.bootstrap(12, seed=4).metrics.equals(alone)


def test_projections_differ_only_where_the_gauge_matters(estimate):
    tp = fit(estimate.dataset, estimate.target, model="TP")
    others = {name: tp.with_projection(name) for name in ("orthogonal", "minimal", "intrinsic")}

    def total(found):
        bars = found.element_std
        parts = [*bars.gates.values(), bars.preparations["rho"], *bars.measurements["M"].values()]
        return sum(part.sum() for part in parts)

    for other in others.values():
        assert other.spam_error.s == pytest.approx(tp.spam_error.s, rel=1e-6)
        np.testing.assert_allclose(
            other.eigenvalues.phase_std, tp.eigenvalues.phase_std, atol=1e-10
        )
        assert total(others["minimal"]) <= total(other)
    assert others["orthogonal"].element_std.gates["x"].max() > 2 * tp.element_std.gates["x"].max()


def test_a_users_function_gets_correlated_error_bars(estimate):
    ideal = estimate.target.gates["x"]
    infidelity = estimate.evaluate(lambda g: 1 - np.vdot(ideal, g.gates["x"]) / 4)
    assert infidelity.s == pytest.approx(estimate.metrics.process_infidelity_std["x"], rel=1e-4)
    zero, one = estimate.evaluate(lambda g: list(g.probabilities(("x",)).values()))
    assert (zero + one).s < 1e-4 * zero.s
    with pytest.raises(GSTError, match="real numbers"):
        estimate.evaluate(lambda g: "text")


def test_intervals_and_regions_at_any_level(estimate):
    def pair(gate_set):
        return gate_set.gates["x"][1, 1], gate_set.gates["y"][2, 2]

    value = estimate.evaluate(pair)[0]
    low, high = estimate.interval(lambda g: pair(g)[0], level=0.6827)
    assert (low, high) == pytest.approx((value.n - value.s, value.n + value.s), abs=1e-3 * value.s)
    joint = estimate.interval("process_infidelity", joint=True).loc["x"]
    # The 95% point of chi-squared with 31 degrees of freedom is 44.985.
    bar = estimate.metrics.process_infidelity_std["x"]
    assert joint.upper - joint.lower == pytest.approx(2 * np.sqrt(44.985) * bar, rel=1e-4)
    region = estimate.region(pair, level=0.9)
    draws = np.random.default_rng(0).multivariate_normal(region.center, region.covariance, 1000)
    assert np.mean([draw in region for draw in draws]) == pytest.approx(0.9, abs=0.03)
    with pytest.raises(GSTError, match="level"):
        estimate.interval("diamond_distance", level=95)
