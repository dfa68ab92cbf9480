"""Fits of other people's counts, against their published results."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit.quantum_info import Choi

from qiskit_gst import fit, read_dataset
from tests.reference import FILES, NESTED, read_reference

pytestmark = pytest.mark.filterwarnings("ignore:No Markovian gate set")

# Blume-Kohout et al., Nature Communications 8, 14485 (2017), supplemental data: Gi, Gx, Gy.
PUBLISHED = {
    "ion-2015-03-30": ([6.945e-5, 6.132e-5, 7.152e-5], [7.92e-5, 7.00e-5, 8.10e-5]),
    "ion-2015-02-09": ([1.892e-4, 3.856e-5, 7.805e-5], [2.80e-3, 2.08e-3, 2.17e-3]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=[pytest.mark.slow] * (k == "qcmet-2q")) for k in FILES]
)
def test_the_tp_fit_reaches_the_best_known_likelihood(reference_data, name):
    estimate = fit(read_reference(reference_data, name), model="TP")
    _, best, dof = FILES[name]
    test = estimate.goodness_of_fit
    assert estimate.converged
    # That file has many local maxima, over a range of 1%, and rounding decides among them.
    assert estimate.two_delta_logl < (1.005 * best if name == "qcmet-2q" else best + 1)
    assert test.dof == dof
    assert test.n_sigma == pytest.approx((estimate.two_delta_logl - dof) / np.sqrt(2 * dof))


def test_the_two_qubit_cptp_fit(reference_data):
    estimate = fit(read_reference(reference_data, "bench-2q"))
    assert estimate.two_delta_logl < 6023.84 + 0.1
    for gate in estimate.target.gates:
        assert np.linalg.eigvalsh(Choi(estimate.gate_set.channel(gate)).data)[0] > -1e-8
    assert estimate.caveats == ()


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_infidelities_and_diamond_distances(reference_data, name):
    dataset = read_reference(reference_data, name)
    tp, default = (fit(dataset, model=m).metrics.loc[["Gi", "Gx", "Gy"]] for m in ("TP", "CPTP"))
    for column, values in zip(
        ("process_infidelity", "diamond_distance"), PUBLISHED[name], strict=True
    ):
        np.testing.assert_allclose(tp[column], values, rtol=0.005)
        allowed = np.maximum(0.25 * np.array(values), 2 * default[f"{column}_std"])
        assert ((default[column] - values).abs() < allowed).all()


def test_published_angles_and_intervals(reference_data):
    estimate = fit(read_reference(reference_data, "ion-2016-xy"), model="TP")
    # The published intervals assume the model.
    bounds = estimate.with_error_bars("model").interval("rotation_angle").loc[["Gx", "Gy"]]
    np.testing.assert_allclose(bounds.mean(axis=1) - np.pi / 2, [6.40e-5, 2.73e-5], atol=1e-5)
    np.testing.assert_allclose((bounds.upper - bounds.lower) / 2, [4.89e-5, 3.54e-5], rtol=0.05)


def test_published_infidelities_of_a_transmon(reference_data):
    # Ware et al., arXiv:1803.01818: Gi, Gx, Gy.
    found = fit(read_dataset(reference_data / "hardware" / "bbn-1.txt"), model="TP").metrics
    published = [8.637e-3, 7.785e-3, 8.063e-3]
    np.testing.assert_allclose(found.average_gate_infidelity, published, rtol=0.005)


def test_a_fixed_virtual_z(reference_data):
    estimate = fit(
        read_reference(reference_data, "transmon-xz"), model="TP", fixed_gates=["Gzpi2:0"]
    )
    assert round(estimate.two_delta_logl, 2) <= 4145.12
    assert np.array_equal(estimate.gate_set.gates["Gzpi2:0"], estimate.target.gates["Gzpi2:0"])
    assert estimate.state_fidelity().n > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ion-2015-03-30", "transmon-xz", "bench-2q"])
def test_a_smaller_model_never_fits_better(reference_data, name):
    dataset = read_reference(reference_data, name)
    values = [fit(dataset, model=model).two_delta_logl for model in NESTED]
    assert all(small > wide - 0.5 for wide, small in pairwise(values))
