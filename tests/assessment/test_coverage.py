"""Error bars against simulated truth. Each study must also fail with its error bars rescaled."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binom, chi2

from qiskit_gst import fit, read_dataset
from qiskit_gst.assessment.error_bars import HessianErrorBars
from qiskit_gst.assessment.gate_views import GateView
from qiskit_gst.core.basis import hamiltonian_generators
from qiskit_gst.core.distances import diamond_distance, rough_distances, trace_distance
from tests import studies
from tests.assessment.planted import thermal
from tests.gate_sets import target_and_fixed, with_errors

NOISELESS = {"depolarization": 0, "rotation": 0}


def faults(rows, two_sided, scale=1.0):
    """Name the figures that cover under 92%, or are over 30% off, beyond a 1 in 500 chance."""
    found = []
    for metric, row in studies.coverage(rows, scale=scale).iterrows():
        count = int(row["count"])
        if round(row.coverage * count) < binom.ppf(2e-3, count, 0.92):
            found.append(f"{metric} covers {row.coverage:.0%}")
        low, high = np.sqrt(count / chi2.ppf([1 - 2e-3, 2e-3], count))
        if metric in two_sided and not min(low, 0.7) < row["bar/rms"] < max(high, 1.3):
            found.append(f"{metric} has error bars of {row['bar/rms']:.2f} times the scatter")
    return found


def check(rows, two_sided):
    assert faults(rows, two_sided) == []
    for scale in (0.6, 2):
        wrong = " ".join(faults(rows, two_sided, scale))
        assert all(metric in wrong for metric in two_sided), (scale, wrong)


def test_error_bars_hold_on_one_qubit():
    check(
        studies.errors_and_bars("ibm", 64, 16), {"knob", "process_infidelity", "diamond_distance"}
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "two_sided"),
    [
        ({"rotation": 0}, {"knob", "process_infidelity", "spam_error"}),
        (NOISELESS, {"knob", "spam_error"}),
    ],
)
def test_error_bars_hold_on_a_qubit_with_no_rotation(noise, two_sided):
    check(studies.errors_and_bars("ibm", 256, 60, **noise), two_sided)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"rotation": 0}, NOISELESS])
def test_error_bars_hold_on_two_qubits(noise):
    check(studies.errors_and_bars("ibm-cz", 32, 6, **noise), {"knob"})


@pytest.mark.parametrize("angle", [0, 2, 30])
def test_the_interval_of_a_distance_covers_whether_or_not_it_is_resolved(angle):
    turns, rng = hamiltonian_generators(2) / 2, np.random.default_rng(0)
    lengths = []
    for noise in rng.normal(size=(100, 3)):
        gate = expm(1e-4 * np.tensordot(noise + np.array([angle, 0, 0]), turns, 1))
        bars = HessianErrorBars(gate.ravel(), 1e-4 * (turns @ gate).reshape(3, 16).T)
        lengths.append(GateView("g", gate, np.eye(4), slice(None), bars).lengths)
    for name, unit in (("diamond_distance", 0.5e-4), ("rotation_angle", 1e-4)):
        lower, upper = np.array([each[name].interval(1.96) for each in lengths]).T / unit
        assert np.mean((lower - 1e-3 <= angle) & (angle <= upper)) >= 0.92
        if angle == 30:
            np.testing.assert_allclose(upper - lower, 2 * 1.96, rtol=0.03)
        else:
            assert np.mean(lower < 1e-3) > 0.5


def test_rough_distances_come_near_the_exact_ones():
    target = target_and_fixed("ibm-cz")[0]
    noisy, decay = with_errors(target, rotation=1e-3), np.kron(thermal(1e-3), thermal(2e-4))
    errors = np.array([decay @ noisy.gates[name] - ideal for name, ideal in target.gates.items()])
    for physical in (True, False):
        trace, diamond = rough_distances(errors, physical)
        np.testing.assert_allclose(trace, [trace_distance(error)[0] for error in errors])
        np.testing.assert_allclose(diamond, [diamond_distance(e)[0] for e in errors], rtol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qiskit_gst.GSTWarning")
def test_positivity_leaves_the_error_bars_of_real_runs_steady(reference_data):
    bars = []
    for run in (1, 2, 3):
        counts = read_dataset(reference_data / f"hardware/bbn-{run}.txt")
        estimate, free = (fit(counts, model=m).with_error_bars("model") for m in ("CPTP", "TP"))
        assert estimate.spam_error.s == pytest.approx(free.spam_error.s, rel=0.1)
        bars.append(estimate.metrics.diamond_distance_std)
    assert (np.max(bars, axis=0) < 2 * np.min(bars, axis=0)).all()
