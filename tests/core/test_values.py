"""Gate sets, datasets and models as values: they cannot be changed, and equal ones act alike."""

import copy
import json
import pickle

import numpy as np
import pytest
from qiskit.circuit import library as lib
from qiskit.quantum_info import PTM, Operator

from qiskit_gst import Dataset, Design, GateSet, GSTError, GSTWarning, Model
from tests.gate_sets import RX, RY
from tests.instruments import qubit_truth


def through_sorted_json(value):
    text = json.dumps(value.__json_encode__(), sort_keys=True)
    return type(value).__json_decode__(json.loads(text))


def test_the_defaults_are_part_of_a_gate_set():
    states = {"up": [1, 0], "down": [0, 1]}
    bases = {"z": {"0": [1, 0], "1": [0, 1]}, "flipped": {"0": [0, 1], "1": [1, 0]}}

    def build(states, bases):
        return GateSet.ideal({"x": RX}, preparations=dict(states), measurements=dict(bases))

    first = build(states, bases)
    assert first != build(reversed(states.items()), bases)
    assert first != build(states, reversed(bases.items()))
    assert through_sorted_json(first) == first
    assert through_sorted_json(first).probabilities(())["0"] == pytest.approx(1)


def test_a_design_with_two_preparations_loads_from_sorted_json():
    target = GateSet.ideal({"y": RY, "x": RX}, preparations={"up": [1, 0], "down": [0, 1]})
    design = Design.create(target, max_depth=2, seed=0)
    assert through_sorted_json(design).sequences == design.sequences


def test_a_bare_matrix_that_could_be_a_transfer_matrix_warns():
    transfer = PTM(lib.XGate()).data.real
    with pytest.warns(GSTWarning, match=r"PTM\(matrix\) or Operator\(matrix\)"):
        assert GateSet.from_channels({"x": transfer}).dimension == 4
    assert GateSet.from_channels({"x": PTM(transfer)}).dimension == 2
    assert GateSet.from_channels({"x": Operator(transfer)}).dimension == 4
    assert GateSet.from_channels({"ms": lib.RXXGate(1).to_matrix()}).dimension == 4


def test_runs_on_different_qubits_are_not_added():
    runs = [Dataset({(): {"0": 1}}, physical_qubits=qubits) for qubits in ([0], [1], None)]
    for copied in (through_sorted_json(runs[0]), runs[0] + runs[2], runs[2] + runs[0]):
        with pytest.raises(GSTError, match="different qubits"):
            copied + runs[1]
    assert (runs[0] + runs[0])[()]["0"] == 2


def test_datasets_that_number_their_qubits_differently_are_unequal():
    counts = {("Gx:Q0",): {"01": 1}}
    assert Dataset(counts, qubit_labels=["Q0", "Q1"]) == Dataset(counts)
    assert Dataset(counts, qubit_labels=["Q1", "Q0"]) != Dataset(counts)


@pytest.mark.parametrize(
    "route", [lambda x: x, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_nothing_handed_out_can_be_changed(route):
    truth, dataset = route(qubit_truth()), route(Dataset({(): {"0": 1}}))
    arrays = [truth.gates["x"], truth.instruments["m"]["0"], truth.preparations["rho"]]
    for array in (*arrays, truth.measurements["M"]["0"], dataset.counts):
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)
    truth.channel("x").data[:] = 0
    dataset[()]["0"] = 7
    assert truth == qubit_truth() and dataset.counts.sum() == 1
    model = route(Model(gates={"x": "TP", "y": "H+S"}))
    with pytest.raises(TypeError):
        model.gates["x"] = "full"
    other = Model(gates={"y": "H+S", "x": "TP"})
    assert (model, hash(model), model.name) == (other, hash(other), other.name)


def test_a_gate_set_does_not_share_the_callers_array():
    matrix = np.eye(4)
    gate_set = GateSet({"i": matrix})
    matrix[1, 1] = 0
    assert gate_set.gates["i"][1, 1] == 1
