import json
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure, Reset

from qiskit_gst import Design, GateSet, GSTError, GSTWarning, fit, simulate
from tests.gate_sets import ONE_QUBIT, RX, RY, RZ, layer, on_each_qubit

GATES, FIXED = ONE_QUBIT["ibm"]
XY = {"x": RX, "y": RY}
QUBIT = GateSet.ideal(GATES | {"m": Measure(), "reset": Reset()})


def measuring(*qubits):
    circuit = QuantumCircuit(2, len(qubits))
    circuit.measure(qubits, range(len(qubits)))
    return circuit


def pair(**collapses):
    return GateSet.ideal(on_each_qubit(x=RX, z=RZ) | collapses)


@pytest.fixture(scope="module")
def design():
    return Design.create(QUBIT, max_depth=64, fixed_gates=FIXED)


def test_the_unitary_gates_keep_their_own_design(design):
    plain = Design.create(GateSet.ideal(GATES), max_depth=64, fixed_gates=FIXED)
    assert {s for s in design.sequences if "m" not in s and "reset" not in s} == {*plain.sequences}
    assert design.check() == plain.check()
    assert design.check().complete


def test_each_is_covered_and_repeated_with_few_outcomes(design):
    middles = [("m",), ("reset",), ("m", "m"), ("m",) * 3, ("reset",) * 3]
    parts = product(design.prep_fiducials, middles, design.meas_fiducials)
    assert {a + b + c for a, b, c in parts} <= set(design.sequences)
    assert {("m", "x"), ("reset", "m"), ("reset", "sx")} <= {s.germ for s in design.sequences}
    assert max(len(QUBIT.probabilities(s)) for s in design.sequences) == 16
    assert max(s.count("reset") for s in design.sequences) == 3


def test_on_a_pair_outcomes_stay_bounded_and_a_reset_amplifies_its_neighbour():
    target = pair(both=measuring(0, 1), reset=layer(Reset(), 0))
    design = Design.create(target, max_depth=16, fixed_gates=[*on_each_qubit(x=RX, z=RZ)])
    assert max(s.count("both") for s in design.sequences) == 2
    assert max(s.count("reset") for s in design.sequences) == 16
    twice = [s for s in design.sequences if s.germ == ("both",) and s.power == 2]
    assert {s.prep_fiducial for s in twice} == set(design.prep_fiducials)
    assert {s.meas_fiducial for s in twice} == set(design.meas_fiducials)


def test_saving(design):
    loaded = Design.__json_decode__(
        json.loads(json.dumps(design.__json_encode__(), sort_keys=True))
    )
    assert loaded == design
    assert loaded.sequences == design.sequences


def test_the_forecast_is_the_scatter_of_fits():
    target = GateSet.ideal(XY | {"m": Measure(), "reset": Reset()})
    design = Design.create(target, max_depth=4)
    forecast = design.forecast(20_000, gate_errors={"m": 0.05, "reset": 0.05}, spam_error=0.05)
    bars, found = forecast.error_bars, []
    assert bars.average_gate_infidelity[["m", "reset"]].isna().all()
    # A result is misreported one time in twenty, and independently the state is flipped as often.
    assert bars.process_infidelity["m"] == pytest.approx(1 - 0.95**2)
    for seed in range(20):
        counts = simulate(forecast.gate_set, design, 20_000, seed=seed)
        maps = fit(counts, target, model="TP").gate_set.instruments["m"]
        found.append(1 - sum(np.vdot(maps[k], target.instruments["m"][k]) for k in maps) / 2)
    # The fit's gauge shifts the value by about the square of the errors.
    assert np.mean(found) == pytest.approx(bars.process_infidelity["m"], abs=0.05**2)
    assert np.std(found, ddof=1) == pytest.approx(bars.process_infidelity_std["m"], rel=0.35)


def test_auto_depth_and_a_time_budget_take_them():
    target, errors = GateSet.ideal(XY | {"m": Measure()}), {"x": 4e-3, "y": 4e-3}
    auto = Design.create(target, max_depth="auto", gate_errors=errors)
    times = {"gate_durations": {"m": 1e-4}, "shot_overhead": 1e-4}
    budgeted = Design.create(target, time_budget=20, gate_errors=errors, **times)
    for design in (auto, budgeted):
        assert design.check().complete
        assert max(s.count("m") for s in design.sequences) == 3
    per_shot = 1e-4 * sum(1 + s.count("m") for s in budgeted.sequences)
    assert budgeted.shots == int(20 / per_shot)


def test_an_estimate_passes_on_its_ideal_instrument():
    target = GateSet.ideal(XY | {"m": Measure()})
    first = Design.create(target, max_depth=4)
    counts = simulate(first.forecast().gate_set, first, 1000, seed=0)
    second = Design.create(fit(counts, target, model="TP"), max_depth=8)
    assert second.target == target
    assert second.check().complete


def test_a_design_that_never_repeats_one_says_so():
    target, germs = GateSet.ideal(XY | {"m": Measure()}), [("x",), ("y",), ("x", "y"), tuple("xxy")]
    assert "No circuit repeats 'm'" in str(Design.create(target, max_depth=1).check())
    with pytest.warns(GSTWarning, match="No circuit repeats 'm'"):
        Design.create(target, max_depth=16, germs=germs)
    own = Design.create(target, max_depth=16, germs=[*germs, ("m", "x")])
    assert own.check().complete
    assert max(s.count("m") for s in own.sequences) == 3


@pytest.mark.parametrize(
    ("gates", "options", "message"),
    [
        ({}, {}, "only measure or reset"),
        ({"x": RX}, {}, "Out of reach"),
        (XY, {"prep_fiducials": [(), ("m",)]}, "fiducial cannot measure"),
        (XY, {"germs": [("m",) * 4]}, "16 combinations"),
    ],
)
def test_refusals(gates, options, message):
    with pytest.raises(GSTError, match=message):
        Design.create(GateSet.ideal(gates | {"m": Measure()}), max_depth=8, **options)
