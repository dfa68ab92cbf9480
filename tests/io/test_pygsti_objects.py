from importlib import import_module

import numpy as np
import pytest
from qiskit.quantum_info import random_unitary

from qiskit_gst import (
    Dataset,
    GateSequence,
    GateSet,
    GSTError,
    from_pygsti,
    read_dataset,
    simulate,
    to_pygsti,
    write_dataset,
)
from qiskit_gst.core.standard_gates import standard_target

pygsti = pytest.importorskip("pygsti")
Circuit = pygsti.circuits.Circuit


def pack(name):
    return import_module(f"pygsti.modelpacks.{name}").target_model()


def assert_same_predictions(model, circuit, gate_set, sequence):
    theirs = {outcome[::-1]: p for (outcome,), p in model.probabilities(circuit).items()}
    assert theirs == pytest.approx(gate_set.probabilities(sequence), abs=1e-12)


@pytest.mark.parametrize(
    "name", ["smq1Q_ZN", "smq2Q_XYICNOT", "smq2Q_XXYYII", "smq2Q_XYXX", "legacy.std2Q_XYICNOT"]
)
def test_pygstis_targets_are_our_standard_ones(name):
    converted = from_pygsti(pack(name))
    for gate, expected in standard_target(converted.gates).gates.items():
        np.testing.assert_allclose(converted.gates[gate], expected, atol=1e-12, err_msg=gate)


@pytest.mark.parametrize("basis", ["pp", "gm"])
def test_a_noisy_model_keeps_its_predictions(basis):
    noisy = pack("smq2Q_XYICNOT").rotate(max_rotate=0.2, seed=1).depolarize(0.02, 0.05)

    def changed(member):
        return pygsti.tools.change_basis(member.to_dense(), "pp", basis)

    model = pygsti.models.ExplicitOpModel(noisy.state_space, basis)
    model.preps["rho0"] = changed(noisy.preps["rho0"])
    effects = {k: changed(e) for k, e in noisy.povms["Mdefault"].items()}
    model.povms["Mdefault"] = pygsti.modelmembers.povms.UnconstrainedPOVM(effects, model.evotype)
    for label, gate in noisy.operations.items():
        model.operations[label] = changed(gate)
    circuit = Circuit("Gxpi2:0Gcnot:0:1[]Gypi2:1Gxpi2:0@(0,1)")
    assert_same_predictions(noisy, circuit, from_pygsti(model), tuple(map(str, circuit)))


def test_a_layer_comes_back_under_one_name_in_model_and_data():
    target = standard_target(["[Gypi2:1Gxpi2:0]"])
    dataset = simulate(target, [tuple(target.gates)], 10, seed=1)
    assert tuple(from_pygsti(to_pygsti(target)).gates) == from_pygsti(to_pygsti(dataset)).gate_names


@pytest.mark.parametrize(
    "target",
    [
        standard_target(["sx_0", "sx_1", "cx_1_0"]),
        standard_target(["Gxpi2:Q3", "[Gxpi2:Q3Gypi2:Q7]", "Gcnot:Q7:Q3", "[]"]),
        GateSet.ideal({"X 90": random_unitary(2, seed=1), "x": random_unitary(2, seed=2)}),
        GateSet.ideal({"a": random_unitary(3, seed=1), "b": random_unitary(3, seed=2)}),
    ],
)
def test_pygsti_scores_our_model_on_our_data(target):
    truth = target.with_noise(rotation=0.2, depolarization=0.01, spam_error=0.1, seed=3)
    names = list(truth.gates)
    sequences = [(), names[:1], names[::-1], GateSequence(names[:1], names, 3, names[1:])]
    dataset = simulate(truth, sequences, 1000, seed=4)
    model, data = to_pygsti(truth), to_pygsti(dataset)
    for circuit, sequence in zip(data.keys(), dataset, strict=True):
        assert_same_predictions(model, circuit, truth, sequence)
        assert {k[::-1]: n for (k,), n in data[circuit].counts.items()} == dataset[sequence]
    assert from_pygsti(data) == dataset
    again = from_pygsti(model)
    for name, gate in truth.gates.items():
        np.testing.assert_allclose(again.gates[name], gate, atol=1e-12)


def test_several_preparations_and_measurements_convert():
    truth = GateSet.ideal(
        {"u": random_unitary(2, seed=1)},
        preparations={"zero": [1, 0], "one": [0, 1]},
        measurements={"z": {"0": [1, 0], "1": [0, 1]}, "flip": {"0": [0, 1], "1": [1, 0]}},
    )
    dataset = simulate(truth, [("one", "u", "z"), ("u", "flip"), ("u",)], 100, seed=1)
    model, data = to_pygsti(truth), to_pygsti(dataset, target=truth)
    for circuit, sequence in zip(data.keys(), dataset, strict=True):
        assert_same_predictions(model, circuit, truth, sequence)


def test_pygsti_reads_our_files_and_we_read_its(tmp_path):
    names = ["sx_0", "=X 90", "Gx:0", "Mx", "rho1", "Iz"]
    counts = {
        GateSequence([n], ["[]", n], 4): {"01": k + 1, "11": 2.5} for k, n in enumerate(names)
    }
    dataset = Dataset(counts | {(): {"00": 7}}, qubit_labels=["0", "1"])
    write_dataset(dataset, tmp_path / "ours.txt")
    theirs = pygsti.io.read_dataset(str(tmp_path / "ours.txt"), verbosity=0)
    assert theirs[Circuit("G_sx_0([]G_sx_0)^4@(0,1)")]["10"] == 1
    for options in ({"fixed_column_mode": True}, {"fixed_column_mode": False}):
        pygsti.io.write_dataset(str(tmp_path / "theirs.txt"), theirs, **options)
        assert read_dataset(tmp_path / "theirs.txt") == dataset


def test_time_stamped_data_are_summed(tmp_path):
    data = pygsti.data.DataSet(outcome_labels=["00", "01", "10", "11"])
    data.add_raw_series_data(Circuit("Gx:0@(0,1)"), ["10", "00", "10"], [0.0, 1.0, 2.0], [3, 4, 5])
    data.done_adding_data()
    pygsti.io.write_dataset(str(tmp_path / "a.txt"), data)
    for dataset in (from_pygsti(data), read_dataset(tmp_path / "a.txt")):
        assert dataset[("Gx:0",)] == {"00": 4, "01": 8, "10": 0, "11": 0}


def test_what_cannot_be_converted_is_refused():
    with pytest.raises(GSTError, match="not str"):
        from_pygsti("counts.txt")
    with pytest.raises(GSTError, match="one distinct label"):
        to_pygsti(standard_target(["cz"]), qubit_labels=["Q0"])
    with pytest.raises(GSTError, match="limit"):
        to_pygsti(Dataset([(GateSequence((), ["Gx"], 10**10), {"0": 1})]))
