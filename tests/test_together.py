"""Each pair of capabilities works together, or is refused with a message that says why."""

import warnings
from functools import cache
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Measure
from qiskit.circuit.library import SXGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import PassManager

from qiskit_gst import (
    CompensateErrors,
    Design,
    DeviceTomography,
    Estimate,
    GateSet,
    GSTError,
    GSTWarning,
    fit,
    simulate,
    with_leakage,
)
from tests.experiment.simulators import fake, finish, quiet
from tests.gate_sets import RZ

GATES = {"sx": SXGate(), "rz": RZ}
MEASURING = GATES | {"m": Measure()}
TILT = 0.02


def device(gates, tilt=TILT):
    """A qubit whose sx is followed by a turn about Z."""
    sx = QuantumCircuit(1)
    sx.sx(0)
    sx.rz(tilt, 0)
    return GateSet.ideal(gates | {"sx": sx}).with_noise(
        depolarization={"sx": 1e-3}, spam_error=0.02
    )


@cache
def design(measuring=False):
    target = GateSet.ideal(MEASURING if measuring else GATES)
    return Design.create(target, max_depth=64, fixed_gates=["rz"])


def fitted(truth, *, measuring=False, leakage=None, **timing):
    counts = simulate(truth, design(measuring), 1000, seed=0, **timing)
    return fit(counts, design(measuring).target, fixed_gates=["rz"], leakage=leakage)


def drifting(gates):
    return lambda time: device(gates, TILT * (0.5 + time))


def assert_compensates(estimate):
    circuit = QuantumCircuit(1)
    for _ in range(20):
        circuit.sx(0)
    played = QuantumCircuit(1)
    for step in PassManager([CompensateErrors(estimate)]).run(circuit).data:
        played.append(step.operation, [0])
        played.rz(TILT * (step.name == "sx"), 0)
    assert abs(np.trace(Operator(played).data)) / 2 > 1 - 1e-4


def test_instruments_with_times_and_with_compensation(tmp_path):
    with pytest.warns(GSTWarning, match="drift|No Markovian"):
        estimate = fitted(drifting(MEASURING), measuring=True, passes=10, duration=1)
        assert estimate.drift.table.detected["sx", "tilt"]
        assert_compensates(estimate)
        estimate.save(tmp_path / "e.json")
        assert str(Estimate.load(tmp_path / "e.json")) == str(estimate)
    assert estimate.instrument_metrics.p1_given_0["m"] < 0.03


def test_leakage_with_compensation_but_not_with_times():
    truth = with_leakage(device(GATES), leakage={"sx": 1e-3}, seepage={"sx": 2e-3})
    estimate = fitted(truth, leakage=True, passes=4, duration=1)
    assert_compensates(estimate)
    assert "Leakage:" in str(estimate)
    with pytest.raises(GSTError, match="does not follow drift"):
        _ = estimate.drift


def test_leakage_refuses_instruments():
    with pytest.raises(GSTError, match="mid-circuit"):
        fitted(device(MEASURING), measuring=True, leakage=True)
    with pytest.raises(GSTError, match="mid-circuit"):
        Design.create(design(True).target, max_depth=4, leakage=True)


@pytest.mark.parametrize(
    ("gates", "leakage", "column"), [(MEASURING, None, "p1_given_0"), (GATES, True, "leakage")]
)
def test_a_device_with_instruments_or_leakage_and_compensation(gates, leakage, column):
    experiment = quiet(DeviceTomography([0, 2], gates, fake("manila"), max_depth=256))
    experiment.analysis.set_options(leakage=leakage)
    data = finish(experiment, seed_simulator=0)
    table = DeviceTomography.table(data)
    assert set(table.index[table[column].notna()].get_level_values("qubits")) == {"Q0", "Q2"}
    circuit = QuantumCircuit(3)
    circuit.sx([0, 1, 2])
    assert PassManager([CompensateErrors(data)]).run(circuit).count_ops()["sx"] == 3


@pytest.mark.parametrize("gates", [{"m": Measure()}, MEASURING, GATES])
def test_a_gate_set_with_no_free_unitary_gate_has_a_summary_and_a_report(gates, tmp_path):
    target = GateSet.ideal(gates)
    words = [word for length in range(4) for word in product(gates, repeat=length)]
    counts = simulate(target.with_noise(spam_error=0.02), words, 1000, seed=0)
    with warnings.catch_warnings(action="ignore", category=GSTWarning):
        estimate = fit(counts, target, fixed_gates=gates.keys() - {"m"})
        assert "SPAM error" in str(estimate)
        estimate.report(tmp_path / "r.html")
    assert estimate.calibration.empty
