import numpy as np
import pytest
from qiskit.circuit import Measure, Reset

from qiskit_gst import GateSet, fit, simulate
from qiskit_gst.assessment.invariants import invariant_basis
from qiskit_gst.core.generators import elementary_generators, generator_labels
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.catalog import Model, parameter_space
from tests.assessment.planted import setting, tables
from tests.gate_sets import RX, RY, random_gauge, target_and_fixed, with_errors


def named(name):
    if name == "measuring":
        return GateSet.ideal({"x": RX, "y": RY, "m": Measure(), "r": Reset()}), ()
    return target_and_fixed(name)


@pytest.mark.parametrize(("name", "counts"), [("xy", (19, 8, 13)), ("xyi", (31, 20, 25))])
def test_the_numbers_of_rates(name, counts):
    table = invariant_basis(Layout(target_and_fixed(name)[0])).table
    of_gates = sum({"rho", "M"}.isdisjoint(gates) for gates in table.gates)
    assert (len(table), sum(table.kind == "intrinsic"), of_gates) == counts
    assert table.loc["H_X(x)"].tolist() == ["intrinsic", ("x",)]


@pytest.mark.parametrize("name", ["ibm", "random-1q", "two-spam", "qutrit", "measuring", "ibm-cz"])
def test_there_is_one_for_each_parameter_and_the_gauge_moves_it_at_second_order(name):
    target, fixed = named(name)
    layout = Layout(target, fixed)
    space = parameter_space(Model("TP"), layout)
    step = np.tensordot(
        np.random.default_rng(0).normal(size=len(space.generators)), space.generators, 1
    )
    step /= np.linalg.norm(step)
    large, small = (
        tables(
            target.transform(np.eye(layout.width) + size * step), target, fixed
        ).invariant_rates()
        for size in (1e-2, 1e-3)
    )
    assert len(small) == space.size - len(space.generators) and small.index.is_unique
    assert small.value.abs().max() < 1e-5
    assert large.value.abs().max() == pytest.approx(100 * small.value.abs().max(), rel=0.05)


def test_the_rates_span_the_same_space_as_pygstis():
    from pygsti.baseobjs import Basis, CompleteElementaryErrorgenBasis
    from pygsti.modelpacks import smq1Q_XYI

    model = smq1Q_XYI.target_model("GLND")
    gauge = CompleteElementaryErrorgenBasis(Basis.cast("PP", 4), model.state_space)
    model.setup_fogi(gauge, None, None, reparameterize=False, include_spam=True)
    store, target = model.fogi_store, target_and_fixed("xyi")[0]
    generators = dict(zip(generator_labels(2), elementary_generators(2), strict=True))
    names = {"[]": "i", "Gxpi2:0": "x", "Gypi2:0": "y"}
    ours = []
    for operation, label in store.errorgen_space_op_elem_labels:
        key = label.errorgen_type, ",".join(label.basis_element_labels)
        error = np.eye(4) + 1e-7 * generators[key]
        gates, states = dict(target.gates), dict(target.preparations)
        effects = dict(target.measurements["M"])
        if str(operation) == "rho0":
            states["rho"] = error @ states["rho"]
        elif str(operation) == "Mdefault":
            effects = {outcome: effect @ error for outcome, effect in effects.items()}
        else:
            gates[names[str(operation)]] = error @ gates[names[str(operation)]]
        found = tables(GateSet(gates, states, {"M": effects}), target).invariant_rates()
        ours.append(found.value / 1e-7)
    theirs = store.fogi_directions.toarray().real
    ranks = [np.linalg.matrix_rank(m, 1e-4) for m in (ours, theirs, np.hstack([ours, theirs]))]
    assert ranks == [31, 31, 31]


def test_a_fit_finds_the_truths_rates_from_any_gauge():
    target, _, design = setting("xyi", 64)
    truth = with_errors(target, depolarization=5e-3, rotation=2e-3)
    estimate = fit(simulate(truth, design, 1000, seed=0), target, model="TP")
    found, true = estimate.invariant_rates, tables(truth, target).invariant_rates()
    assert np.sqrt(np.mean(((found.value - true.value) / found["std"]) ** 2)) == pytest.approx(
        1, abs=0.35
    )
    moved = estimate.with_gauge(reference=random_gauge(target, 1e-3, 0)).invariant_rates
    assert ((moved.value - found.value).abs() < found["std"] / 2).all()
    np.testing.assert_allclose(moved["std"], found["std"], rtol=0.05)
