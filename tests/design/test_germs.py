import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import library as lib
from qiskit.quantum_info import random_unitary

from qiskit_gst import Design, GateSet, GSTWarning
from qiskit_gst.design.amplification import Amplifier
from qiskit_gst.forward.layout import Layout
from tests.design.reference import (
    fiducial_effects,
    fiducial_state,
    twirled_derivative,
    unamplified,
)
from tests.gate_sets import RX, RY, RZ, target_and_fixed, with_errors


@pytest.mark.parametrize(
    ("name", "germ"),
    [
        ("xyi", ("i",)),
        ("ibm", ("sx", "rz", "sx", "x")),
        ("qutrit", ("x01", "x12")),
        ("ibm-cz", ("cz",)),
        ("ibm-ecr", ("sx_0", "ecr", "rz_1")),
        ("random-2q", ("u0", "u1", "u0")),
    ],
)
def test_the_twirl_is_the_projection_onto_the_commutant(name, germ):
    target, fixed = target_and_fixed(name)
    fast = Amplifier(Layout(target, fixed)).twirl(germ).jacobian
    slow = twirled_derivative(target, fixed, germ)
    np.testing.assert_allclose(fast.T @ fast, slow.T @ slow, atol=1e-9)


@pytest.mark.parametrize("germ", [("rz_0",), ("sx_1", "rz_0"), ("cz", "sx_0", "sx_1", "cz")])
def test_the_short_cuts_equal_products_with_the_whole_jacobian(germ):
    amplifier, rng = Amplifier(Layout(*target_and_fixed("ibm-cz"))), np.random.default_rng(0)
    twirl, mixing = amplifier.twirl(germ), rng.normal(size=(3, 256))
    whole, rows = twirl.jacobian, mixing[:, : len(twirl.left)]
    sketch = amplifier.sketch(germ, np.eye(256))
    np.testing.assert_allclose(sketch.T @ sketch, whole.T @ whole, atol=1e-9)
    information = np.zeros((720, 720))
    twirl.add_information(information, rows)
    np.testing.assert_allclose(information, (rows @ whole).T @ (rows @ whole), atol=1e-9)
    covariance = rng.normal(size=(720, 720)) * np.kron(np.eye(3), np.ones((240, 240)))
    for separate in (False, True):
        images, overlaps = twirl.sandwich(covariance, separate)
        np.testing.assert_allclose(overlaps, whole @ covariance @ whole.T, atol=1e-9)
        assert np.linalg.norm(images) == pytest.approx(np.linalg.norm(whole @ covariance))


@pytest.mark.parametrize("rotation", [0, 1e-3])
def test_the_response_is_the_slope_of_a_deep_circuit(rotation):
    target = with_errors(target_and_fixed("xy")[0], rotation=rotation, depolarization=0)
    germ, power, step = ("x", "x", "y", "y", "x", "x", "y", "y"), 301, 1e-9
    direction = np.random.default_rng(0).normal(size=(2, 3, 4))
    changes = dict(zip("xy", np.pad(direction, [(0, 0), (1, 0), (0, 0)]), strict=True))
    gates = {name: gate + step * changes[name] for name, gate in target.gates.items()}
    moved = GateSet(gates, target.preparations, target.measurements)
    before, after = (np.array([*g.probabilities(germ * power).values()]) for g in (target, moved))

    twirl = Amplifier(Layout(target)).twirl(germ, near=0.1)
    state, effects = fiducial_state(target, ()), fiducial_effects(target, ())
    probabilities, slopes = twirl.response(state[None], effects[None], power, False)
    np.testing.assert_allclose(probabilities[0], before, atol=1e-9)
    predicted = power * slopes[0] @ twirl.jacobian @ direction.ravel()
    np.testing.assert_allclose(predicted, (after - before) / step, rtol=1e-3)


@pytest.mark.parametrize("name", ["xyi", "ibm"])
def test_robust_germs_survive_unitary_errors_and_lean_ones_do_not(name):
    target, fixed = target_and_fixed(name)
    lean, robust = (
        Design.create(target, max_depth=8, fixed_gates=fixed, germs=kind).germs
        for kind in ("lean", "robust")
    )
    assert set(lean) < set(robust)
    assert unamplified(target, fixed, lean) == 0
    for seed in range(5):
        moved = with_errors(target, fixed, depolarization=0, seed=seed)
        assert unamplified(moved, fixed, robust) == 0 < unamplified(moved, fixed, lean)


def test_fixed_gates_are_used_but_add_no_directions():
    target, fixed = target_and_fixed("ibm")
    design = Design.create(target, max_depth=16, fixed_gates=fixed)
    assert ("rz",) not in design.germs
    assert unamplified(target, fixed, [germ for germ in design.germs if "rz" not in germ]) > 0
    # Three gates of 12 entries. Four gauge directions commute with rz, and one moves only SPAM.
    assert design.check().amplifiable == 3 * 12 - 3
    assert Design.create(target, max_depth=16).check().amplifiable == 4 * 12 - 11


@pytest.mark.parametrize(
    ("gates", "fixed"),
    [
        ({"h": lib.HGate(), "t": lib.TGate()}, ()),
        ({"x": lib.RXGate(0.05), "y": lib.RYGate(0.05)}, ()),
        ({"sx": lib.SXGate(), "rz": lib.RZGate(1.0)}, ("rz",)),
        ({"x": RX, "same": RX, "z": RZ}, ()),
        ({"x": RX, "y": RY, "i": lib.IGate()}, ("x", "y")),
    ],
)
def test_unusual_gate_sets(gates, fixed):
    design = Design.create(GateSet.ideal(gates), max_depth=256, fixed_gates=fixed)
    assert unamplified(design.target, fixed, design.germs, design.sequences) == 0
    assert design.forecast().error_bars.entry_std.max() < 1e-3


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_any_random_gates(seed, dimension):
    target = GateSet.ideal({f"u{k}": random_unitary(dimension, seed=seed + k) for k in range(2)})
    design = Design.create(target, max_depth=64)
    assert unamplified(target, (), design.germs, design.sequences) == 0


def test_with_every_gate_fixed_only_spam_is_measured():
    design = Design.create(target_and_fixed("xy")[0], max_depth=8, fixed_gates=["x", "y"])
    assert (design.germs, design.depths, design.check().complete) == ((), (1,), True)


def test_the_users_germs_are_kept_and_their_gaps_are_named():
    target, germs = target_and_fixed("xy")[0], (("x",), ("y",))
    with pytest.warns(GSTWarning, match="germs do not amplify"):
        design = Design.create(target, max_depth=16, germs=germs)
    check = design.check()
    assert design.germs == germs
    assert check.amplifiable - check.amplified == unamplified(target, (), germs) > 0
    assert not check.complete
    assert "transfer-matrix entries" in str(check)
    enough = [*germs, ("x", "y"), ("x", "x", "y")]
    assert Design.create(target, max_depth=16, germs=enough).check().complete


def test_the_users_fiducials_are_kept_and_their_gaps_are_named():
    target, preps = target_and_fixed("xy")[0], ((), ("x",), ("x", "x"))
    with pytest.warns(GSTWarning, match="preparation fiducials do not reach 'X'"):
        design = Design.create(target, max_depth=8, prep_fiducials=preps)
    check = design.check()
    assert design.prep_fiducials == preps
    assert (check.prep_span, check.meas_span, check.required_span) == (3, 4, 4)


def test_a_measurement_that_no_fiducial_uses_is_named():
    target = target_and_fixed("two-spam")[0]
    with pytest.warns(GSTWarning, match="No fiducial uses the measurement 'trine'"):
        design = Design.create(target, max_depth=4, meas_fiducials=[("Z",), ("x", "Z"), ("y",)])
    assert design.meas_fiducials == ((), ("x",), ("y",))


def test_check_says_when_the_depth_is_too_small_for_the_germs():
    check = Design.create(target_and_fixed("xy")[0], max_depth=1).check()
    assert check.amplified < check.amplifiable
    assert "maximum depth is too small" in check.missing[-1]
