"""Gates whose name holds their angle."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.quantum_info import Operator

from qiskit_gst import Dataset, GSTError, read_dataset
from qiskit_gst.core.standard_gates import infer_target, standard_target, standard_unitary
from qiskit_gst.io.counts.notation import parse_circuit
from qiskit_gst.io.qasm import write_qasm


@pytest.mark.parametrize(
    ("name", "step"),
    [
        ("rx(pi/2)_0", ("rx", np.pi / 2, 0)),
        ("RY_1(-3π/4)", ("ry", -3 * np.pi / 4, 1)),
        ("rz(1e-1)_1", ("rz", 0.1, 1)),
        ("p(2*pi/3+0.5)_0", ("p", 2 * np.pi / 3 + 0.5, 0)),
        ("u(0.1,0.2,0.3)_1", ("u", 0.1, 0.2, 0.3, 1)),
        ("rzz(0.3)", ("rzz", 0.3, 0, 1)),
        ("rzx(.3)_1_0", ("rzx", 0.3, 1, 0)),
        ("Gxr;-0.25:1", ("rx", -0.25, 1)),
        ("Gyr;pi/2:0", ("ry", np.pi / 2, 0)),
    ],
)
def test_the_angle_defines_the_gate(name, step):
    circuit = QuantumCircuit(2)
    getattr(circuit, step[0])(*step[1:])
    assert tuple(parse_circuit(f"({name})^2").sequence()) == (name, name)
    assert Operator(standard_unitary(name, ["0", "1"])).equiv(circuit)


def test_pygstis_gates_with_angles_have_its_matrices():
    gates = pytest.importorskip("pygsti.tools.internalgates").standard_gatename_unitaries()
    for name, angles, labels in [("Gzr", "1", "a"), ("Gczr", "2", "ab"), ("Gu3", "123", "a")]:
        ours = standard_unitary(":".join([";".join([name, *angles]), *labels]), labels)
        assert Operator(ours).equiv(Operator(gates[name](angles)).reverse_qargs())


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("rx(pi / 2)rz(pi)^2", ("rx(pi/2)", "rz(pi)", "rz(pi)")),
        ("X(90) u(1, 2, 3)", ("X(90)", "u(1,2,3)")),
        ("sx(rz)^2", ("sx", "rz", "rz")),
        ("sx(pi)^2 sx(pi2)", ("sx", "pi", "pi", "sx", "pi2")),
        ("rz(sx)rz()", ("rz", "sx", "rz")),
    ],
)
def test_an_angle_is_told_from_a_germ_in_brackets(text, names):
    assert tuple(parse_circuit(text).sequence()) == names


def test_a_file_of_such_names_needs_no_target(tmp_path):
    (tmp_path / "a.csv").write_text("circuit,0,1\nrx(pi/3) (rz(pi/2))^2 rx(-pi/3),25,75\n")
    dataset = read_dataset(tmp_path / "a.csv")
    assert infer_target(dataset).probabilities(*dataset)["1"] == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("rx(90)_0", "may be in degrees"),
        ("rx(1/0)_0", "Cannot read the angle"),
        ("rx(9**9**9)_0", "Cannot read the angle"),
        ("Gzr;theta:0", "Cannot read the angle"),
        ("u(1,2)_0", "takes 3 angle"),
        ("rzx(1)", "which qubit is the control"),
        ("rx(1)", "Name its qubits"),
        ("Gxpi2;0.5:0", "Unknown gate"),
    ],
)
def test_an_angle_is_never_guessed(name, cause):
    with pytest.raises(GSTError, match=cause):
        infer_target(Dataset({(name,): {"00": 1}}))


def test_openqasm_keeps_a_rotations_name(tmp_path):
    pytest.importorskip("qiskit_qasm3_import")
    names = ["rx(0.3)", "ry(-2.5)", "Gzr;4"]
    (file,) = write_qasm([names], standard_target(names), tmp_path)
    steps = [(step.name, *step.params) for step in qasm3.load(tmp_path / file).data[:-1:2]]
    assert steps == [("rx", 0.3), ("ry", -2.5), ("rz", pytest.approx(4 - 2 * np.pi))]


def test_a_leaked_level_keeps_the_qubit_target():
    dataset = Dataset({("Gcz:0:1",): {"00": 9, "02": 1, "21": 1}})
    assert infer_target(dataset) == standard_target(["Gcz:0:1"])
