"""Instruments and resets in count files, templates, targets, OpenQASM and pyGSTi's objects."""

import csv
import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm3
from qiskit.circuit import Measure, Reset
from qiskit.circuit.library import HGate, SXGate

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
from qiskit_gst.core.standard_gates import infer_target, standard_target
from qiskit_gst.io.counts.writing import write_template
from qiskit_gst.io.qasm import write_qasm
from qiskit_gst.io.targets import read_target


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "counts.dat").write_text(content)
        return read_dataset(tmp_path / "counts.dat", **options)

    return read


@pytest.fixture(scope="module")
def pygsti():
    return pytest.importorskip("pygsti")


def seen(counts):
    return {outcome: count for outcome, count in counts.items() if count > 1e-12}


def as_ours(label):
    """pyGSTi's outcome, which is in time order and has the first qubit leftmost."""
    return " ".join(part.lstrip("p") for part in label)[::-1]


@pytest.mark.parametrize(
    "content",
    [
        "## Columns = 0 count, 1 count, p0:0 count, p0:1 count\n{} 9 1 -- --\nIzGxpi -- -- 2 8\n",
        "## Outcomes = 0, 1, p0:0, p0:1\n{} 0:9 1:1\n(Iz)Gxpi p0:0:2 p0:1:8\n",
        "Iz Gxpi 0:0:2 0:1:8\n{} 0:9 1:1\n",
        "{} 0:9 1:1\nIzGxpi\ntimes: 1 2\noutcomes: p0:0 p0:1\nrepetitions: 2 8\n",
        "circuit,0,1,0 0,1 0\n{},9,1,,\nIzGxpi,,,2,8\n",
        "circuit,0 count,1 count,0 0 count,1 0 count,shots\n{},9,1,,,10\nIzGxpi,,,2,8,10\n",
        "circuit,0,1,p0:0,p0:1\n{},9,1,0,0\nIzGxpi,0,0,2,8\n",
        "circuit,outcome,count\n{},0,9\n{},1,1\nIzGxpi,0 0,2\nIzGxpi,1 0,8\n",
        "circuit,counts\n{},\"{'0': 9, '1': 1}\"\nIzGxpi,\"{'0 0': 2, '1 0': 8}\"\n",
        '{"{}": {"0": 9, "1": 1}, "IzGxpi": {"0 0": 2, "1 0": 8}}',
    ],
)
def test_every_form_lists_results_latest_first(read, content):
    dataset = read(content)
    assert {s: seen(counts) for s, counts in dataset.items()} == {
        (): {"0": 9, "1": 1},
        ("Iz", "Gxpi"): {"0 0": 2, "1 0": 8},
    }
    assert seen(infer_target(dataset).probabilities(("Iz", "Gxpi"))).keys() == {"1 0"}


@pytest.mark.parametrize(
    ("content", "outcome"),
    [
        ("Gxpi:0Iz:0Iz:1@(0,1) p1:p0:10:9", "01 0 1"),
        ("Gxpi:0Iz@(0,1) 10:10:9", "01 01"),
        ("Gxpi:0Iz:1:0@(0,1) p01:10:9", "01 10"),
        ("Gxpi:0[Izr:0Gxpi:1]@(0,1) p1:01:9", "10 1"),
        ("Gxpi:0Iz:0@(1,0) p1:01:4\nGxpi:0Iz:0@(0,1) p1:10:5", "01 1"),
        ('{"x_1 measure_1 reset_1 x_0": {"01 1": 9}}', "01 1"),
        ('{"x measure_2 reset_2 measure_reset": {"0 0 1": 9}}', "0 0 1"),
        ('{"x_0 measure_reset_0 x_1 measure_2_1": {"10 1 1": 9}}', "10 1 1"),
    ],
)
def test_standard_names_predict_the_outcome_that_was_read(read, content, outcome):
    dataset = read(content)
    ((sequence, counts),) = dataset.items()
    assert seen(counts) == {outcome: 9}
    assert seen(infer_target(dataset).probabilities(sequence)) == {outcome: pytest.approx(1)}


def test_corrections_keep_the_order_of_results(read):
    content = "Iz:0Iz:1@(0,1) p1:p0:10:9"
    assert seen(*read(content, reverse_qubits=True).values()) == {"10 0 1": 9}
    assert seen(*read(content, swap_outcomes=True).values()) == {"10 1 0": 9}
    with pytest.raises(GSTError, match="every qubit of these counts or none"):
        read(content, swap_outcomes=[0])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"{}": {"0": 5}, "measure": {"00": 5}}', "Put spaces between them"),
        ('{"{}": {"0x0": 5}, "measure": {"0x3": 5}}', "a register for each measurement"),
        ("[Iz:0Iz:1]@(0,1) p0:p0:00:5", "two instruments"),
        ("Iz p0::5", "Cannot read the outcome"),
    ],
)
def test_results_that_cannot_be_told_apart_are_refused(read, content, cause):
    with pytest.raises(GSTError, match=cause):
        infer_target(read(content))


@pytest.mark.parametrize(
    "file", ["simulated/mid-circuit-1q.txt", "formats/intermediate_meas_dataset.txt"]
)
def test_real_files_agree_with_pygsti_and_go_back_to_it(reference_data, pygsti, tmp_path, file):
    dataset = read_dataset(reference_data / file)
    write_dataset(dataset, tmp_path / "again.txt")
    for path in (reference_data / file, tmp_path / "again.txt"):
        theirs = pygsti.io.read_dataset(str(path), verbosity=0)
        assert dict(dataset) == {
            tuple(map(str, circuit.layertup)): {as_ours(k): n for k, n in row.counts.items()}
            for circuit, row in theirs.items()
        }
    assert list(infer_target(dataset).instruments) == ["Iz:0"]


def test_a_real_file_of_two_data_sets(reference_data):
    dataset = read_dataset(reference_data / "lab-files/mid-circuit-columns.txt", name="long")
    assert dataset[("Iz", "Gx", "Gx")] == {"0 0": 40, "1 0": 935, "0 1": 16, "1 1": 9}


def measuring(*qubits):
    circuit = QuantumCircuit(2, len(qubits))
    circuit.measure(qubits, range(len(qubits)))
    return circuit


PAIR = standard_target(["sx_0", "x_1", "measure_1", "reset_0"])
TARGETS = [
    standard_target(["Gxpi2:0", "Iz:0", "Izr:0"]),
    standard_target(["Gx", "Iz"]),
    GateSet.ideal({"Iz": SXGate(), "read out": Measure(), "clear": Reset()}),
    GateSet.ideal(
        {**{k: PAIR.channel(k).to_operator() for k in ("sx_0", "x_1")}, "m": measuring(1, 0)}
    ),
    standard_target(["Gxpi2:0", "Gxpi:1", "[Iz:0Gxpi:1]"]),
    PAIR,
]


def circuits(target):
    names = list(target.gates)
    return [(), *((k,) for k in names), names, GateSequence(names[:1], names[::-1], 2, names[1:2])]


@pytest.mark.parametrize("target", TARGETS)
def test_pygsti_predicts_our_counts_from_our_instruments(pygsti, target):
    truth = target.with_noise(rotation=0.2, depolarization=0.02, spam_error=0.05, seed=1)
    dataset = simulate(truth, circuits(truth), 500, seed=2)
    model, data = to_pygsti(truth), to_pygsti(dataset)
    for circuit, sequence in zip(data.keys(), dataset, strict=True):
        theirs = {as_ours(k): p for k, p in model.probabilities(circuit).items()}
        assert theirs == pytest.approx(truth.probabilities(sequence), abs=1e-12)
        assert {as_ours(k): n for k, n in data[circuit].counts.items()} == dataset[sequence]
    assert from_pygsti(data) == dataset
    again = from_pygsti(model)
    for sequence in dataset:
        assert again.probabilities(sequence) == pytest.approx(truth.probabilities(sequence))


def test_pygstis_own_instrument_converts(pygsti):
    spec = pygsti.processors.QubitProcessorSpec(
        2, ["Gxpi2", "Gypi2"], geometry="line", instrument_names=("Iz",)
    )
    model = pygsti.models.create_explicit_model(spec)
    # pyGSTi cannot play its own bare Iz among named qubits.
    model.instruments["Iz", 0, 1] = model.instruments.pop("Iz")
    circuit = pygsti.circuits.Circuit("Gxpi2:0Gxpi2:0Gypi2:1Iz:0:1Gxpi2:0@(0,1)")
    theirs = {as_ours(k): p for k, p in model.probabilities(circuit).items()}
    sequence = tuple(map(str, circuit.layertup))
    for ours in (from_pygsti(model), standard_target(set(sequence))):
        assert ours.probabilities(sequence) == pytest.approx(theirs, abs=1e-12)


@pytest.mark.parametrize("target", TARGETS)
def test_aer_plays_the_openqasm_with_the_predicted_outcomes(tmp_path, target):
    pytest.importorskip("qiskit_qasm3_import")
    from qiskit_aer import AerSimulator

    sequences = circuits(target)[-2:]
    for sequence, file in zip(sequences, write_qasm(sequences, target, tmp_path), strict=True):
        job = AerSimulator().run(qasm3.load(tmp_path / file), shots=2000, seed_simulator=1)
        shares = {k: n / 2000 for k, n in job.result().get_counts().items()}
        assert shares == pytest.approx(seen(target.probabilities(sequence)), abs=0.04)


def test_openqasm_refuses_an_instrument_that_it_cannot_spell(tmp_path):
    circuit = QuantumCircuit(1, 1)
    circuit.append(HGate(), [0])
    circuit.measure(0, 0)
    with pytest.raises(GSTError, match="nor a plain measurement"):
        write_qasm([("measure",)], GateSet.ideal({"measure": circuit}), tmp_path / "circuits")


def test_a_template_leaves_blank_what_each_circuit_can_give(tmp_path):
    path, target = tmp_path / "a.csv", standard_target(["x", "measure"])
    write_template([("x",), ("measure", "x")], target, path)
    with pytest.raises(GSTError, match="unfilled template"):
        read_dataset(path)
    header, *rows = csv.reader(path.read_text().splitlines())
    filled = [[cell or str(k) for k, cell in enumerate(row)] for row in rows]
    path.write_text("\n".join(map(",".join, [header, *filled])))
    assert header[5] == "count 1 0 (Qiskit order)"
    assert read_dataset(path) == Dataset(
        {("x",): {"0": 1, "1": 2}, ("measure", "x"): {"0 0": 3, "0 1": 4, "1 0": 5, "1 1": 6}}
    )


def test_a_template_in_pygstis_format_names_the_instrument_as_one(tmp_path):
    write_template([(), ("measure",)], standard_target(["measure"]), tmp_path / "a.txt")
    assert (tmp_path / "a.txt").read_text().splitlines()[-3:] == [
        "## Columns = 0 count, 1 count, p0:0 count, p0:1 count, p1:0 count, p1:1 count",
        "{}@(0)  0  0  --  --  --  --",
        "Imid_measure:0@(0)  --  --  0  0  0  0",
    ]


def test_a_target_file_holds_instruments_and_resets(tmp_path):
    kraus = {"p0": [[1, 0], [0, 0]], "p1": [[0, 1], [0, 0]]}
    gates = {"a": "rx(pi/3)", "m": "measure", "r": "reset", "mr": kraus}
    (tmp_path / "t.json").write_text(json.dumps(gates))
    target = read_target(tmp_path / "t.json")
    for sequence, expected in {
        ("a", "m"): {"0 0": 0.75, "1 1": 0.25},
        ("a", "mr"): {"0 0": 0.75, "0 1": 0.25},
        ("a", "r"): {"0": 1},
    }.items():
        assert seen(target.probabilities(sequence)) == pytest.approx(expected)
    (tmp_path / "t.json").write_text(json.dumps({"m": {"0": np.eye(2).tolist(), "1": kraus["p0"]}}))
    with pytest.raises(GSTError, match="do not add up"):
        read_target(tmp_path / "t.json")
