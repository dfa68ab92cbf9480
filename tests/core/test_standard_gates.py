import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Operator

from qiskit_gst import Dataset, GSTError
from qiskit_gst.core.standard_gates import (
    infer_target,
    standard_labels,
    standard_target,
    standard_unitary,
)


def data(names, outcome="00", labels=None):
    return Dataset({(name,): {outcome: 1} for name in names}, qubit_labels=labels)


def certain(target, sequence):
    return {k for k, p in target.probabilities(sequence).items() if p > 1 - 1e-12}


def test_every_fixed_pygsti_gate_has_pygstis_matrix():
    gates = pytest.importorskip("pygsti.tools.internalgates").standard_gatename_unitaries()
    fixed = {k: u for k, u in gates.items() if isinstance(u, np.ndarray) and "ecr" not in k}
    assert len(fixed) > 50
    for name, matrix in fixed.items():
        labels = ["a", "b"][: len(matrix) // 2]
        ours = standard_unitary(":".join([name, *labels]), labels)
        assert Operator(ours).equiv(Operator(matrix).reverse_qargs()), name


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("sx_0", [("sx", 0)]),
        ("rz_1", [("rz", np.pi / 2, 1)]),
        ("x_1", [("x", 1)]),
        ("cz", [("cz", 0, 1)]),
        ("cx_1_0", [("cx", 1, 0)]),
        ("ecr_0_1", [("ecr", 0, 1)]),
        ("ecr_1_0", [("ecr", 1, 0)]),
        ("Gcnot:0:1", [("cx", 0, 1)]),
        ("Gcnot:1:0", [("cx", 1, 0)]),
        ("Gcnot", [("cx", 0, 1)]),
        ("Gix", [("rx", np.pi / 2, 1)]),
        ("Gyi", [("ry", np.pi / 2, 0)]),
        ("[Gxpi2:1Gypi:0]", [("rx", np.pi / 2, 1), ("y", 0)]),
        ("[]", []),
        ("Gi", []),
        ("id", []),
    ],
)
def test_two_qubit_names_agree_with_qiskit(name, steps):
    circuit = QuantumCircuit(2)
    for method, *arguments in steps:
        getattr(circuit, method)(*arguments)
    gate = infer_target(data([name])).gates[name]
    np.testing.assert_allclose(gate, PTM(Operator(circuit)).data.real, atol=1e-14)


@pytest.mark.parametrize(
    ("labels", "name", "outcome"),
    [
        (("0", "1"), "Gxpi:0", "01"),
        (("1", "0"), "Gxpi:0", "10"),
        (("Q7", "Q3"), "Gxpi:Q3", "10"),
        (None, "Gxpi:1", "10"),
        (("5", "0"), "x_0", "01"),
    ],
)
def test_qubit_zero_is_the_first_label(labels, name, outcome):
    assert certain(infer_target(data([name], labels=labels)), (name,)) == {outcome}


def test_unlisted_qubits_are_taken_in_ascending_order():
    target = infer_target(data(["Gxpi:Q10", "Gxpi:Q9"]))
    assert certain(target, ("Gxpi:Q9",)) == {"01"}


def test_circuits_may_name_pygstis_default_spam():
    sequence = ("rho0", "Gxpi", "Mdefault")
    assert certain(infer_target(Dataset({sequence: {"1": 5}})), sequence) == {"1"}


@pytest.mark.parametrize(
    ("dataset", "cause"),
    [
        (data(["Gfoo"], "0"), r"Unknown gate 'Gfoo'.*target=GateSet.ideal.*--target"),
        (data(["rx"], "0"), "Unknown gate"),
        (data(["cx"]), "which qubit is the control"),
        (data(["ecr"]), "ecr_0_1"),
        (data(["Gecr:0:1"]), "direction"),
        (data(["Gxx"]), "entangling gate in some files"),
        (data(["sx"]), "Name its qubits"),
        (data(["sx_2"]), "acts on qubit 2"),
        (data(["[Gx:0Gy:0]"]), "one qubit twice"),
        (data(["measure"]), "Name its qubits"),
        (data(["Gx:0"], "00", ["0"]), "more outcomes than the target"),
        (data(["Gx:Q0", "Gx:Q1"], "0"), "fewer outcomes"),
        (data(["Gx:0"], "0" * 30), "limit of 4 qubits"),
        (Dataset({("Gx",): {"0": 1, "1": 1, "3": 1}}), "more outcomes than the target"),
        (Dataset({(): {"0": 1}}), "no gates"),
    ],
)
def test_no_target_is_guessed(dataset, cause):
    with pytest.raises(GSTError, match=cause):
        infer_target(dataset)


@pytest.mark.parametrize(
    ("names", "labels"),
    [
        (["sx", "rz"], ("0",)),
        (["sx_1", "id"], ("0", "1")),
        (["cz"], ("0", "1")),
        (["Gxpi2:Q7", "Gcphase:Q3:Q7"], ("Q3", "Q7")),
    ],
)
def test_a_target_from_names_is_as_wide_as_they_need(names, labels):
    target = standard_target(names)
    assert standard_labels(names) == labels
    assert (list(target.gates), target.num_qubits) == (names, len(labels))
