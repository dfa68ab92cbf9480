import copy
import dataclasses
import json
import pickle
from itertools import product

import numpy as np
import pytest
from qiskit.circuit import library as lib
from qiskit.quantum_info import Kraus

from qiskit_gst import Design, GateSet, GSTError, GSTWarning, fit, simulate
from qiskit_gst.design import request
from tests import gate_sets
from tests.design import reference
from tests.gate_sets import RX, RY, RZ, default_depth, target_and_fixed, with_errors

XY = GateSet.ideal({"x": RX, "y": RY})
SMALL = (*gate_sets.ONE_QUBIT, "qutrit", "two-spam")


def default_design(name, **options):
    target, fixed = target_and_fixed(name)
    options = {"max_depth": default_depth(target), "fixed_gates": fixed} | options
    return Design.create(target, **options)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "name", [*SMALL, "ibm-cz", *(slow(name) for name in gate_sets.TWO_QUBITS if name != "ibm-cz")]
)
def test_default_designs_pass_an_independent_rank_check(name):
    design = default_design(name)
    target, fixed = design.target, design.fixed_gates
    states = [reference.fiducial_state(target, word) for word in design.prep_fiducials]
    effects = np.vstack([reference.fiducial_effects(target, w) for w in design.meas_fiducials])
    for vectors in (states, effects):
        assert np.linalg.matrix_rank(vectors, tol=0.25) == target.dimension**2
    assert reference.unamplified(target, fixed, design.germs, design.sequences) == 0
    assert {(gate,) for gate in target.gates if gate not in fixed} <= set(design.germs)
    assert len(set(map(tuple, design.sequences))) == len(design.sequences)
    assert max(s.depth for s in design.sequences) == default_depth(target)


@pytest.mark.parametrize(
    ("name", "rotation", "depolarization"),
    [
        *product(SMALL, [1e-4, 4e-2], [1e-4]),
        *product(SMALL, [3e-2], [1e-2]),
        slow("ibm-ecr", 3e-2, 1e-2),
    ],
)
def test_fits_recover_the_errors_as_precisely_as_forecast(name, rotation, depolarization):
    design = default_design(name)
    target, fixed, ratios = design.target, design.fixed_gates, []
    for seed in range(1 if target.dimension > 2 else 3):
        truth = with_errors(
            target, fixed, rotation=rotation, depolarization=depolarization, seed=seed
        )
        counts = simulate(truth, design, 1000, seed=seed)
        estimate = fit(counts, target, model="TP", fixed_gates=fixed)
        expected = np.mean(design.forecast(gate_set=truth).error_bars.entry_std ** 2)
        ratios.append(reference.squared_error(estimate.gate_set, truth, fixed) / expected)
    assert 0.5 < np.sqrt(np.mean(ratios)) < 1.5


@pytest.mark.parametrize("name", SMALL)
def test_the_least_information_grows_as_depth_squared(name):
    target, fixed = target_and_fixed(name)
    noisy = target.with_noise(spam_error=0.01)
    shallow, deep = (
        reference.gate_variances(noisy, fixed, default_design(name, max_depth=n).sequences, 1).max()
        for n in (256, 4096)
    )
    assert np.log(shallow / deep) / np.log(16) == pytest.approx(2, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["xyi", "xy-cz"])
def test_half_of_pygstis_variance_for_the_same_shots(name):
    pytest.importorskip("pygsti")
    design = default_design(name)
    truth = with_errors(design.target)
    theirs = reference.pygsti_circuits(name, design.depths[-1], reduced=True)
    ours, peer = (reference.mean_variance(truth, (), s, 1e6) for s in (design.sequences, theirs))
    assert ours < peer / 2
    assert name == "xyi" or len(design.sequences) <= len(theirs)


@pytest.mark.parametrize("name", ["ibm", "two-spam"])
def test_depth_one_holds_linear_inversion_and_measures_every_parameter(name):
    design = default_design(name, max_depth=1)
    middles = [(), *((gate,) for gate in design.target.gates)]
    wanted = {
        a + b + c for a, b, c in product(design.prep_fiducials, middles, design.meas_fiducials)
    }
    assert wanted == set(design.sequences) <= set(default_design(name).sequences)
    assert () in wanted
    assert np.isfinite(design.forecast().error_bars.entry_std).all()


def test_names_decide_nothing():
    renamed = GateSet.ideal({"cz": RX, "rz": RY})
    swap = {"x": "cz", "y": "rz"}
    first, second = (Design.create(target, max_depth=16).sequences for target in (XY, renamed))
    assert [tuple(swap[gate] for gate in s) for s in first] == list(second)


@pytest.mark.parametrize("seed", [None, 5])
def test_a_seed_decides_the_design(seed):
    first = default_design("xyi", seed=seed)
    for cache in (request.circuit_blocks, request.fiducials_and_germs, request._amplifiers):
        cache.cache_clear()
    assert default_design("xyi", seed=seed) == first != default_design("xyi", seed=6)


def test_equal_targets_are_designed_once():
    default_design("ibm")
    searches = request.circuit_blocks.cache_info().misses
    default_design("ibm")
    assert request.circuit_blocks.cache_info().misses == searches


@pytest.mark.parametrize("name", ["ibm", "two-spam"])
def test_round_trips(name):
    design = default_design(name)
    saved = json.dumps(design.__json_encode__())
    loaded = Design.__json_decode__(json.loads(saved))
    for other in (loaded, pickle.loads(pickle.dumps(design)), copy.deepcopy(design)):
        assert other == design
        assert hash(other) == hash(design)
        assert list(map(repr, other.sequences)) == list(map(repr, design.sequences))
    assert len(saved) < 20_000
    with pytest.raises(dataclasses.FrozenInstanceError):
        design.germs = ()


@pytest.mark.parametrize("version", [1, 2])
def test_sorted_keys_keep_the_default_preparation_and_measurement(version):
    spam = gate_sets.two_spam()
    measurements = dict(reversed(spam.measurements.items()))
    design = Design.create(GateSet(spam.gates, spam.preparations, measurements), max_depth=4)
    saved = design.__json_encode__() | {"format_version": version}
    if version == 1:
        saved["target"] = {k: saved["target"][k] for k in ("gates", "preparations", "measurements")}
    loaded = Design.__json_decode__(json.loads(json.dumps(saved, sort_keys=True)))
    assert loaded == design
    assert loaded.target.probabilities(()) == design.target.probabilities(())


def saved_design(**changes):
    return {
        "format_version": 1,
        "target": XY._encode(),
        "unitaries": None,
        "fixed_gates": [],
        "prep_fiducials": [[], ["x"]],
        "meas_fiducials": [[], ["y"], ["x"]],
        "germs": [["x", "y"]],
        "depths": [1, 8],
        "bases": [{"germ": ["x", "y"], "power": 4, "pairs": [0, 4]}],
    } | changes


def test_a_saved_design_keeps_its_circuits_without_a_search():
    sequences = Design.__json_decode__(saved_design()).sequences
    assert sequences == (("x", "y") * 4, ("x", *("x", "y") * 4, "y"))


@pytest.mark.parametrize(
    "changes",
    [
        {"bases": [{"germ": ["x"], "power": 2, "pairs": [6]}]},
        {"bases": [{"germ": ["x"], "power": 2, "pairs": [-1]}]},
        {"bases": [{"germ": ["x"], "power": 9, "pairs": None}]},
        {"bases": [{"germ": ["z"], "power": 2, "pairs": None}]},
        {"bases": [{}]},
        {"prep_fiducials": [[], [], ["x"]]},
        {"depths": []},
    ],
)
def test_a_damaged_design_is_refused(changes):
    with pytest.raises(GSTError):
        Design.__json_decode__(saved_design(**changes))


def test_a_design_for_leakage_adds_deep_circuits_and_remembers_them():
    design, plain = default_design("ibm", max_depth=None, leakage=True), default_design("ibm")
    assert (design.leakage, plain.leakage, design.depths[-1]) == (True, False, 4096)
    assert set(plain.sequences) < set(design.sequences)
    assert design.check() == plain.check()
    assert Design.__json_decode__(json.loads(json.dumps(design.__json_encode__()))) == design
    bars = [d.error_bars.leakage_std for d in (design.forecast(), plain.forecast(leakage=True))]
    assert (bars[0] < bars[1] / 2).all()
    assert "leakage" not in design.forecast(leakage=False).error_bars


def test_summary():
    design = default_design("ibm")
    text = str(design)
    assert f"{len(design.sequences)} circuits" in text
    assert "rz (fixed)" in text
    by_depth = text.splitlines()[-1].removeprefix("Circuits by depth: ").split(", ")
    assert sum(int(item.split(": ")[1]) for item in by_depth) == len(design.sequences)


def test_an_estimate_is_designed_for_through_its_nearest_unitaries():
    first = default_design("ibm", max_depth=16)
    truth = with_errors(first.target, ["rz"], rotation=0.1)
    estimate = fit(simulate(truth, first, 10_000, seed=1), first.target, fixed_gates=["rz"])
    design = Design.create(estimate, max_depth=64, germs="lean")
    assert (design.target, design.fixed_gates) == (first.target, ("rz",))
    assert design.check().complete
    unitary = with_errors(first.target, ["rz"], rotation=0.1, depolarization=0)
    assert reference.unamplified(unitary, ["rz"], design.germs) == 0
    assert reference.unamplified(unitary, ["rz"], default_design("ibm", germs="lean").germs) > 0
    assert Design.__json_decode__(design.__json_encode__()) == design


@pytest.mark.parametrize("rotation", [1e-10, 1e-7, 1e-6, 1e-4, 1e-2])
def test_a_slightly_wrong_target_is_served_as_well_as_the_ideal_one(rotation):
    target, _ = target_and_fixed("xyi")
    noisy = with_errors(target, rotation=rotation)
    designs = [Design.create(t, max_depth=256, germs="lean") for t in (noisy, target)]
    near, ideal = (reference.mean_variance(noisy, (), d.sequences, 1e6) for d in designs)
    assert designs[0].check().complete
    assert near < 3 * ideal


@pytest.mark.parametrize(
    ("gates", "message"),
    [
        ({"z": RZ, "t": lib.TGate()}, "1 of 4 directions. Out of reach: 'I - Z', 'X', 'Y'"),
        ({"x": RX}, "3 of 4 directions. Out of reach: 'X'"),
        ({"x": lib.XGate(), "y": lib.YGate()}, "Out of reach: 'X', 'Y'"),
        ({"x": gate_sets.layer(RX, 0), "y": gate_sets.layer(RY, 0)}, "4 of 16 .* 'XI'"),
        ({"ccx": lib.CCXGate(), "c": lib.CSwapGate()}, "3 qubits has 8,064 gate parameters"),
        (gate_sets.random_gates(4, 30), "7,200 gate parameters"),
        (gate_sets.random_gates(2, 65), "at most 64"),
    ],
)
def test_gate_sets_that_cannot_be_served_are_refused(gates, message):
    with pytest.raises(GSTError, match=message):
        Design.create(GateSet.ideal(gates), max_depth=8)


def test_a_gate_far_from_any_unitary_is_refused():
    dephasing = Kraus([np.diag([1, 0]), np.diag([0, 1])])
    with pytest.raises(GSTError, match="'wait' is not unitary"):
        Design.create(GateSet.from_channels({"x": RX, "y": RY, "wait": dephasing}), max_depth=8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": {"x": RX}}, "GateSet.ideal"),
        ({"max_depth": None}, "Give max_depth"),
        ({"max_depth": 0}, "max_depth"),
        ({"max_depth": 2.5}, "max_depth"),
        ({"max_depth": "deep"}, "max_depth"),
        ({"max_depth": 10**10}, "limit"),
        ({"max_depth": "auto"}, "error of every free gate"),
        ({"max_length": 4}, "max_length"),
        ({"fixed_gates": ["z"]}, "'z'"),
        ({"seed": -1}, "seed"),
        ({"leakage": "yes"}, "leakage"),
        ({"depth_base": 1}, "depth_base"),
        ({"depth_base": float("nan")}, "depth_base"),
        ({"depth_base": 1.0001, "max_depth": 10**6}, "more than 64 depths"),
        ({"depths": []}, "depths"),
        ({"depths": [1, 0]}, "depths"),
        ({"germs": "short"}, "'lean', 'robust'"),
        ({"germs": []}, "non-empty"),
        ({"germs": [()]}, "at least one gate"),
        ({"germs": ["x", "y"]}, "tuple of gate names"),
        ({"germs": [("z",)]}, "'z' in germs"),
        ({"germs": [("x",) * 1001]}, "at most 1000"),
        ({"germ_depths": {("x", "x"): 4}}, "does not have"),
        ({"germ_depths": {("x",): 0}}, "depth of the germ"),
        ({"germ_depths": [4]}, "germ_depths"),
        ({"prep_fiducials": [("M",)]}, "'M' in prep_fiducials"),
        ({"meas_fiducials": [("M", "x")]}, "'M' in meas_fiducials"),
        ({"pair_reduction": "all"}, "pair_reduction"),
        ({"pair_fraction": 0.5}, "only to"),
        ({"pair_reduction": "random", "pair_fraction": 0}, "pair_fraction"),
        ({"gate_errors": {"z": 0.1}}, "'z'"),
        ({"gate_errors": {"x": -0.1}}, "error of 'x'"),
        ({"backend": "aer", "physical_qubits": [0]}, "BackendV2"),
        ({"physical_qubits": [0]}, "needs a backend"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(GSTError, match=message):
        Design.create(**{"target": XY, "max_depth": 8} | options)


def test_too_many_circuits_are_refused():
    words = [word for length in range(10) for word in product("xy", repeat=length)]
    with pytest.raises(GSTError, match="limit is 1,000,000"):
        Design.create(XY, max_depth=8, prep_fiducials=words, meas_fiducials=words)


def test_gates_that_barely_span_give_a_warning():
    with pytest.warns(GSTWarning, match="barely reach 'Y'"):
        Design.create(GateSet.ideal({"x": lib.RXGate(1e-3), "y": RY}), max_depth=4)
