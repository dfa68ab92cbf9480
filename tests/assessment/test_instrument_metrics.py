import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.circuit import library as lib
from qiskit.quantum_info import Choi, Kraus, state_fidelity
from qiskit_ibm_runtime.circuit.library import MeasureReset
from scipy.linalg import block_diag

from qiskit_gst import GateSet
from qiskit_gst.report.mid_circuit import instrument_lines, instrument_section, neighbour_findings
from tests import instruments as made
from tests.gate_sets import RX, layer, random_gauge
from tests.instruments import table_of

EXACT = {"depolarization": 0, "rotation": 0, "spam_error": 0}


def row_of(target, channels, name="m"):
    return table_of(made.with_instruments(target, channels, **EXACT), target).loc[name]


def test_closed_forms_on_one_qubit():
    before, after, up, down = 0.03, 0.02, 0.01, 0.04
    row = row_of(made.qubit_target(), {"m": made.noisy_measure(before, after, (up, down))})
    kept, missed = (1 - before) * (1 - after), before * (1 - up) + (1 - before) * down
    # The chances of (first result, state left) for the input 1.
    zero_zero, zero_one = before * (1 - up) + (1 - before) * after * down, kept * down
    one_zero, one_one = before * up + (1 - before) * after * (1 - down), kept * (1 - down)
    differs = zero_zero * up + zero_one * (1 - missed) + one_zero * (1 - up) + one_one * missed
    expected = {
        "p1_given_0": up,
        "p0_given_1": missed,
        "repeat_error": (2 * up * (1 - up) + differs) / 2,
        "flip_given_0": 0,
        "flip_given_1": 1 - kept,
        "flip_probability": (1 - kept) / 2,
        "state_fidelity_0": 1 - zero_one / (1 - up + missed),
        "state_fidelity_1": one_one / (up + 1 - missed),
        "process_infidelity": 1 - (np.sqrt(1 - up) + np.sqrt(one_one)) ** 2 / 4,
        "diamond_distance": 1 - one_one,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)


def test_a_tilted_measurement():
    angle, turn = 0.2, Kraus(lib.RYGate(0.2))
    tilted = {
        str(k): turn.compose(p).compose(turn.adjoint()) for k, p in enumerate(made.PROJECTORS)
    }
    row = row_of(made.qubit_target(), {"m": tilted})
    real, ideal = (
        block_diag(*(Choi(m).data / 2 for m in maps)) for maps in (tilted.values(), made.PROJECTORS)
    )
    assert row["process_infidelity"] == pytest.approx(1 - state_fidelity(real, ideal), abs=1e-6)
    assert row["p1_given_0"] == pytest.approx(np.sin(angle / 2) ** 2)
    assert row["repeat_error"] == pytest.approx(0, abs=1e-12)
    assert row["diamond_distance"] == pytest.approx(np.sqrt(row["process_infidelity"]), abs=1e-6)


def test_a_reset_and_a_measurement_that_resets():
    target = GateSet.ideal({"x": lib.XGate(), "r": made.Reset(), "m": MeasureReset()})
    resetting = made.noisy_measure(0, 0.9, (0, 0))
    table = table_of(
        made.with_instruments(target, {"r": made.damping(0.96), "m": resetting}, **EXACT), target
    )
    reset = table.loc["r"]
    assert reset["average_gate_infidelity"] == pytest.approx(0.02) == 1 - reset["state_fidelity"]
    assert reset[["p1_after_0", "p1_after_1"]].tolist() == pytest.approx([0, 0.04])
    assert reset["diamond_distance"] >= 0.04
    assert np.isnan(reset["p1_given_0"])
    assert table.loc["m", ["p1_after_1", "flip_given_1"]].tolist() == pytest.approx([0.1, 0.1])
    assert all(
        "ends as 1 from 1" in line and "repeat" not in line for line in instrument_lines(table)
    )


@pytest.mark.parametrize("qubit", [0, 1])
def test_what_a_measurement_does_to_its_neighbour(qubit):
    target = made.pair_target(qubit)
    truth = made.with_instruments(
        target, {"m": made.kicked_measure(qubit, 0.1, -0.04, 0.02)}, **EXACT
    )
    table = table_of(truth, target)
    names = ["neighbour_phase", "neighbour_conditional_phase", "neighbour_dephasing", "p1_given_0"]
    assert table.loc["m", names].tolist() == pytest.approx([0.1, -0.04, 0.02, 0.01])
    assert f"m turns qubit {1 - qubit} by 100.0" in neighbour_findings(table)[0]


def test_both_qubits_measured_at_once():
    both = QuantumCircuit(2, 2)
    both.measure([0, 1], [0, 1])
    target = GateSet.ideal({"m": both} | {f"x_{q}": layer(lib.XGate(), q) for q in (0, 1)})
    low, high = (made.noisy_measure(0, 0, rates).items() for rates in ((0.01, 0.04), (0.03, 0.1)))
    row = row_of(target, {"m": {a + b: m.tensor(n) for a, m in high for b, n in low}})
    assert row[["p1_given_0", "p0_given_1"]].tolist() == pytest.approx([0.02, 0.07])
    assert "neighbour_phase" not in row


def test_the_gauge_free_figures_are_so():
    truth, target = made.qubit_truth(reset=True), made.qubit_target(reset=True)
    here, there = (table_of(g, target) for g in (truth, random_gauge(truth, 0.1, seed=0)))
    free = here.attrs["gauge_free"]
    assert len(free) == 5
    np.testing.assert_allclose(there[free], here[free], atol=1e-12)
    assert abs(there - here)["diamond_distance"].min() > 0.01


def test_what_does_not_apply_says_so():
    target = GateSet.ideal({"m": Measure(), "s": lib.SGate()})
    table = table_of(target, target)
    assert table.loc["m", "p1_given_0"] == 0 and np.isnan(table.loc["m", "p0_given_1"])
    assert "cannot prepare both inputs" in instrument_lines(table)[0]
    assert ["Diamond distance", "0"] in instrument_section(table_of(target, target, ["m"])).parts[
        2
    ].rows
    assert table_of(*[GateSet.ideal({"x": RX})] * 2).empty
