import numpy as np
import pytest
from scipy.optimize import minimize

from qiskit_gst import Dataset, GSTWarning, fit, simulate
from qiskit_gst.assessment.moments import circuit_means, circuit_variances
from qiskit_gst.assessment.wildcard import RelaxedDeviance
from qiskit_gst.estimation.objectives import circuit_deviances
from tests import studies
from tests.gate_sets import with_errors


@pytest.mark.parametrize("shots", [10, 100, 10**6])
@pytest.mark.parametrize("p", [[0.5, 0.5], [0.995, 0.005], [0.25] * 4, [0.9, 0.08, 0.02, 0]])
def test_moments_agree_with_sampling(p, shots):
    counts = np.random.default_rng(0).multinomial(shots, p, 100_000).astype(float)
    sampled = circuit_deviances(np.broadcast_to(p, counts.shape), counts)
    arguments = np.array([p]), np.array([shots])
    assert circuit_means(*arguments)[0] == pytest.approx(sampled.mean(), rel=0.02)
    assert circuit_variances(*arguments)[0] == pytest.approx(sampled.var(), rel=0.1)


@pytest.mark.slow
def test_p_values_are_uniform_on_markovian_data():
    cases = [(10, 0.01), (100, 0.01), (1000, 0.01), (1000, 0)]
    found = np.array([studies.p_values("xy", 32, n, 100, spam_error=spam) for n, spam in cases])
    assert 8 <= np.sum(found < 0.05) <= 33
    assert found.mean(axis=1) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("sample", [studies.with_drift(0.01), studies.with_context(0.02)])
def test_drift_and_context_dependence_are_rejected(sample):
    assert studies.p_values("xyi", 128, 1000, 3, sample).max() < 1e-3


def drifting(size):
    target, _, design = studies.setting("xyi", 128)
    return fit(studies.with_drift(size)(with_errors(target), design, 1000, seed=0), target)


def test_the_tables_show_where_the_model_fails():
    estimate = drifting(0.004)
    by_depth, circuits = estimate.violation_by_depth, estimate.violation_by_circuit
    test = estimate.goodness_of_fit
    assert by_depth.two_delta_logl.sum() == pytest.approx(test.two_delta_logl)
    assert by_depth.dof.sum() == pytest.approx(test.dof, abs=2)
    assert by_depth.n_sigma[1] < 4 < 10 < by_depth.n_sigma[128]
    assert np.mean(["x" in germ for germ in circuits.germ[circuits.violated]]) > 0.9
    assert (circuits.violated == (circuits.p_value < 1 - 0.95 ** (1 / len(circuits)))).all()
    with pytest.warns(GSTWarning, match="error bars are widened"):
        assert len(estimate.metrics) == 3


def test_the_wildcard_budget_is_zero_then_grows_with_the_violation():
    budgets = [drifting(size).wildcard for size in (0, 0.003, 0.01)]
    assert 0 == budgets[0].total < budgets[1].total < budgets[2].total < 0.01
    assert max(budgets[2].gates, key=budgets[2].gates.get) == "x"


def test_the_budget_passes_the_tests_and_no_smaller_one_does():
    estimate = drifting(0.01)
    violation, budget = estimate._derived.violation, estimate.wildcard
    sequences = violation.problem.sequences
    usage = np.array([[1, *(s.count(gate) for gate in budget.gates)] for s in sequences])
    deviance = RelaxedDeviance(violation.predicted, violation.problem.counts)

    def passes(allowances):
        values = deviance(usage @ allowances)[0]
        each = (values <= violation.circuit_thresholds * (1 + 1e-6)).all()
        return each and values.sum() <= violation.threshold

    best = np.array([budget.spam, *budget.gates.values()])
    assert passes(best)
    shares = np.random.default_rng(0).dirichlet(1 + 100 * best / best.sum(), 200)
    assert not any(passes(0.99 * budget.total * share) for share in [best / best.sum(), *shares])


@pytest.mark.parametrize("allowance", [0, 0.01, 0.08, 0.2, 1])
def test_the_relaxed_deviance_agrees_with_a_general_solver(allowance):
    p, counts = np.array([0.4, 0.3, 0.25, 0.05]), np.array([20.0, 45, 35, 0])

    def deviance(moves):
        return circuit_deviances((p + moves[:4] - moves[4:])[None], counts[None])[0]

    limits = [
        {"type": "eq", "fun": lambda moves: moves[:4].sum() - moves[4:].sum()},
        {"type": "ineq", "fun": lambda moves: allowance - moves[:4].sum()},
    ]
    bounds = [(0, 1)] * 4 + [(0, q - 1e-9) for q in p]
    expected = minimize(deviance, np.zeros(8), bounds=bounds, constraints=limits, tol=1e-10).fun
    found = RelaxedDeviance(p[None], counts[None])(np.array([allowance]))[0][0]
    assert found == pytest.approx(expected, abs=1e-4)


def test_one_bad_circuit_is_singled_out():
    target, _, design = studies.setting("xy", 32)
    rows = dict(simulate(with_errors(target), design, 1000, seed=0))
    bad = next(s for s in reversed(rows) if 400 < rows[s]["0"] < 600)
    rows[bad] = {"0": rows[bad]["0"] + 150, "1": rows[bad]["1"] - 150}
    worst = fit(Dataset(rows), target).violation_by_circuit.iloc[0]
    assert (worst.circuit, worst.violated) == (str(bad), True)
