import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import CXGate, RXGate, SXGate, XGate
from qiskit.quantum_info import PTM, Choi, DensityMatrix, Statevector, random_quantum_channel

from qiskit_gst import GateSequence, GateSet, GSTError
from qiskit_gst.core import basis
from tests.gate_sets import layer, random_gauge, target_and_fixed, with_errors


@pytest.mark.parametrize("d", [2, 3, 4])
def test_channels_agree_with_qiskit(d):
    channel = random_quantum_channel(d, seed=d)
    gate_set = GateSet.from_channels({"g": channel})
    np.testing.assert_allclose(Choi(gate_set.channel("g")).data, Choi(channel).data, atol=1e-12)
    expected = DensityMatrix.from_int(0, d).evolve(channel).evolve(channel).probabilities()
    np.testing.assert_allclose(list(gate_set.probabilities(("g", "g")).values()), expected)
    if d != 3:
        np.testing.assert_allclose(gate_set.gates["g"], PTM(channel).data.real, atol=1e-12)


@pytest.mark.parametrize("operands", [(0, 1), (1, 0)])
def test_time_order_and_qubit_order_are_qiskits(operands):
    gates = {"x": layer(XGate(), 0), "r": layer(RXGate(0.4), 1), "cx": layer(CXGate(), *operands)}
    circuit = QuantumCircuit(2)
    for name in gates:
        circuit.compose(gates[name], inplace=True)
    expected = Statevector(circuit).probabilities_dict()
    for outcome, p in GateSet.ideal(gates).probabilities(tuple(gates)).items():
        assert p == pytest.approx(expected.get(outcome, 0), abs=1e-12)


def test_states_and_effects_are_quantum_info_objects():
    gate_set = GateSet.ideal({"x": XGate()}).with_noise(spam_error=0.1)
    np.testing.assert_allclose(gate_set.state().data, np.diag([0.95, 0.05]), atol=1e-12)
    np.testing.assert_allclose(gate_set.effects()["1"].data, np.diag([0.05, 0.95]), atol=1e-12)
    assert "Gate x" in str(gate_set)
    assert "-1.000000" in str(gate_set)


def test_a_huge_power_is_not_expanded():
    gate_set = GateSet.ideal({"sx": SXGate()})
    assert gate_set.probabilities(GateSequence((), ["sx"], 10**12 - 2))["1"] == pytest.approx(1)


def test_a_gauge_transformation_changes_no_probability():
    noisy = with_errors(target_and_fixed("two-spam")[0])
    moved = random_gauge(noisy, 0.5, seed=1)
    assert np.abs(moved.gates["x"] - noisy.gates["x"]).max() > 0.1
    for sequence in [(), ("x", "y"), ("plus", "y", "trine")]:
        assert moved.probabilities(sequence) == pytest.approx(noisy.probabilities(sequence))


def test_round_trips():
    noisy = with_errors(target_and_fixed("two-spam")[0])
    assert pickle.loads(pickle.dumps(noisy)) == noisy
    assert GateSet.__json_decode__(json.loads(json.dumps(noisy.__json_encode__()))) == noisy
    with pytest.raises(ValueError, match="read-only"):
        noisy.gates["x"][0, 0] = 2


def test_the_nearest_unitary_of_a_depolarised_gate_is_the_gate():
    target = GateSet.ideal({"cx": CXGate()})
    unitary = basis.nearest_unitary(target.with_noise(depolarization=0.2).gates["cx"])
    np.testing.assert_allclose(basis.unitary_to_transfer(unitary), target.gates["cx"], atol=1e-12)


@pytest.mark.parametrize(
    ("gates", "cause"),
    [
        ({"a": np.diag([1, 0.5])}, "'a' is not unitary"),
        ({"a": XGate}, r"write XGate\(...\)"),
        ({"a": RXGate(Parameter("t"))}, "parameters bound"),
        ({"a": "sx"}, "'a' is not a unitary"),
        ({"a": XGate(), "b": CXGate()}, "'b' in gates has the wrong width"),
        ({"a": QuantumCircuit(30)}, "limit is dimension 16"),
        ({}, "non-empty mapping"),
        ([XGate()], "non-empty mapping"),
        ({0: XGate()}, "strings"),
    ],
)
def test_bad_gates_are_refused(gates, cause):
    with pytest.raises(GSTError, match=cause):
        GateSet.ideal(gates)


def test_bad_spam_and_sequences_are_refused():
    with pytest.raises(GSTError, match="not normalised"):
        GateSet.ideal({"x": XGate()}, preparations={"p": [1, 1]})
    with pytest.raises(GSTError, match="do not add up"):
        GateSet.ideal({"x": XGate()}, measurements={"m": {"0": [1, 0]}})
    with pytest.raises(GSTError, match="Unknown gate 'y'"):
        GateSet.ideal({"x": XGate()}).probabilities(("x", "y"))
    with pytest.raises(GSTError, match="tuple of gate names"):
        GateSet.ideal({"x": XGate()}).probabilities("x")
