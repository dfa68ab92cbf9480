import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Instruction, Measure, Reset
from qiskit.circuit import library as lib
from qiskit.quantum_info import PTM, DensityMatrix, Operator
from qiskit_ibm_runtime.circuit.library import MeasureReset, MidCircuitMeasure, MidCircuitReset

from qiskit_gst import Dataset, GateSequence, GateSet, GSTError, simulate
from tests.gate_sets import RX, layer
from tests.instruments import damping, measuring, noisy_measure, qubit_target, qubit_truth


def certain(gate_set, *sequence):
    (outcome,) = (k for k, p in gate_set.probabilities(sequence).items() if p > 1e-12)
    return outcome


def test_an_outcome_lists_the_results_latest_first():
    gates = {"m": Measure(), "m2": MidCircuitMeasure(), "mr": MeasureReset(), "x": lib.XGate()}
    gate_set = GateSet.ideal(gates | {"r": Reset(), "r2": MidCircuitReset()})
    assert list(gate_set.instruments) == ["m", "m2", "mr"]
    assert certain(gate_set, "m", "x") == "1 0"
    assert certain(gate_set, "x", "m2", "x", "m", "m") == "0 0 0 1"
    assert certain(gate_set, "x", "mr") == "0 1"
    assert certain(gate_set, "x", "r") == certain(gate_set, "x", "r2") == "0"
    np.testing.assert_array_equal(gate_set.gates["m"], np.diag([1, 0, 0, 1]))


def test_a_gates_result_is_the_bits_that_it_writes():
    crossed, sparse, nested = QuantumCircuit(2, 2), QuantumCircuit(2, 3), QuantumCircuit(2, 1)
    crossed.measure([0, 1], [1, 0])
    sparse.barrier()
    sparse.measure(1, 2)
    nested.append(measuring(0).to_instruction(), [1, 0], [0])
    gates = {"crossed": crossed, "sparse": sparse, "nested": nested, "x": layer(lib.XGate(), 0)}
    gate_set = GateSet.ideal(gates | {"first": measuring(0)})
    assert certain(gate_set, "x", "crossed") == "01 10"
    assert certain(gate_set, "x", "first") == "01 1"
    assert certain(gate_set, "x", "sparse") == certain(gate_set, "x", "nested") == "01 0"


def test_probabilities_follow_the_density_matrix():
    maps = noisy_measure()
    gate_set = GateSet.from_channels({"m": maps, "x": RX})
    for outcome, found in gate_set.probabilities(GateSequence(["x"], ["m", "x"], 2)).items():
        final, second, first = outcome.split()
        state = DensityMatrix.from_label("0").evolve(RX)
        state = state.evolve(maps[first]).evolve(RX).evolve(maps[second]).evolve(RX)
        assert found == pytest.approx(state.data[int(final), int(final)].real)


def test_a_noisy_circuit_may_measure():
    circuit = QuantumCircuit(1, 1)
    circuit.append(damping(0.1).to_instruction(), [0])
    circuit.measure(0, 0)
    gate_set = GateSet.from_channels({"m": circuit, "x": lib.XGate()})
    assert gate_set.probabilities(("x", "m"))["0 0"] == pytest.approx(0.1)
    with pytest.raises(GSTError, match="'m' is not a unitary"):
        GateSet.ideal({"m": circuit})


def test_instruments_survive_copies_noise_and_gauges():
    truth = qubit_truth(reset=True)
    assert pickle.loads(pickle.dumps(truth)) == truth
    assert GateSet.__json_decode__(json.loads(json.dumps(truth.__json_encode__()))) == truth
    assert truth != GateSet(truth.gates, truth.preparations, truth.measurements)
    moved, sequence = truth.transform(np.eye(4) + 0.1 * np.eye(4, k=-1)), ("x", "m", "r", "m")
    assert moved.probabilities(sequence) == pytest.approx(truth.probabilities(sequence))
    noisy = qubit_target().with_noise(depolarization={"m": 0.2})
    assert noisy.probabilities(("m",))["1 0"] == pytest.approx(0.1)
    assert "Gate m, result 1" in str(truth)


def test_an_opaque_gate_takes_the_ideal_that_it_is_given():
    opaque, reader = Gate("slow", 1, []), Instruction("peek", 1, 1, [])
    given = GateSet.ideal({"x": (opaque, lib.XGate()), "m": [reader, Measure()]})
    assert given == GateSet.ideal({"x": lib.XGate(), "m": Measure()})
    with pytest.raises(GSTError, match=r"write \(gate, ideal\)"):
        GateSet.ideal({"x": opaque})
    with pytest.raises(GSTError, match="its ideal has dimension 4"):
        GateSet.ideal({"x": (opaque, lib.CXGate())})
    with pytest.raises(GSTError, match="writes 1 classical bit"):
        GateSet.ideal({"m": (reader, lib.XGate())})


def test_bad_instruments_are_refused():
    acting, twice, wide = QuantumCircuit(1, 1), QuantumCircuit(1, 1), QuantumCircuit(1, 40)
    acting.measure(0, 0)
    with acting.if_test((0, 1)):
        acting.x(0)
    twice.measure([0, 0], [0, 0])
    wide.measure([0] * 40, range(40))
    causes = {
        "control flow": acting,
        "twice into one": twice,
        "too many mid-circuit": wide,
        "do not add up": {"0": Operator(np.diag([1, 0]))},
        "no spaces": {"a b": PTM(np.eye(4))},
    }
    for cause, gate in causes.items():
        with pytest.raises(GSTError, match=cause):
            GateSet.ideal({"m": gate})


@pytest.mark.parametrize("power", [11, 10**12])
def test_too_many_measurements_are_refused_at_once(power):
    sequence = GateSequence((), ["m"], power)
    with pytest.raises(GSTError, match="10 measurements"):
        qubit_target().probabilities(sequence)
    with pytest.raises(GSTError, match="10 measurements"):
        simulate(qubit_target(), [("m",), sequence], 10)


def test_a_circuit_shows_only_its_own_form_of_outcome():
    dataset = Dataset({(): {"0": 5}, ("m",): {"1 0": 2}, ("m",) * 5: {"0 0 0 0 0 1": 3}})
    assert dataset[()] == {"0": 5, "1": 0}
    assert dataset["m",] == {"0 0": 0, "0 1": 0, "1 0": 2, "1 1": 0}
    assert dataset[("m",) * 5] == {"0 0 0 0 0 1": 3}
    assert (dataset + Dataset({(): {"1": 1}}))[()] == {"0": 5, "1": 1}
    assert Dataset.__json_decode__(dataset.__json_encode__()) == dataset
    assert Dataset(dataset, outcomes=["1 1 1 1 1 1"]) == dataset
