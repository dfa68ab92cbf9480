import csv
import os

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_gst import Dataset, GateSequence, GSTError, read_dataset, write_dataset
from qiskit_gst.core.standard_gates import standard_target
from qiskit_gst.io.atomic import atomic_write
from qiskit_gst.io.counts.writing import write_template

SUFFIXES = [".txt", ".csv", ".tsv", ".json"]
AWKWARD = ["GxGy", "G_sx", "Iz", "Idle", "M", "Mx", "rho1", "total", "circuit", "nan", "{}", "1"]
HOSTILE = ["=1+1", "+A1", "-2", "@SUM(A1)", "\t=1", "a;=1", 'a",=1', "a\n=1", "#x", "<b>", "π/2"]
NAMES = (
    st.sampled_from(["Gx", "Gy:Q0", "[]", "[Gx:0Gy:1]", "{idle}", "sx_0", "x", "X90"])
    | st.sampled_from(AWKWARD + HOSTILE)
    | st.text(min_size=1, max_size=4)
)
OUTCOMES = st.sampled_from(
    [["0", "1"], ["00", "01", "10", "11"], ["0", "1", "2"], ["plus", "minus"], ["+", "a:b", "Up"]]
)


@st.composite
def datasets(draw):
    words = st.lists(st.sampled_from(draw(st.lists(NAMES, min_size=1, max_size=3))), max_size=3)
    sequences = st.builds(GateSequence, words, words, st.sampled_from([1, 2, 10**9]), words)
    outcomes = draw(OUTCOMES)
    counts = st.sampled_from([2, 1.024, 1e-5 + 2, 10**15]) | st.floats(2, 1e6)
    rows = st.dictionaries(st.sampled_from(outcomes), counts, min_size=1)
    return Dataset(
        draw(st.lists(st.tuples(sequences, rows), min_size=1, max_size=4)),
        outcomes=outcomes,
        qubit_labels=draw(st.sampled_from([None, ["Q7", "Q3"], ["1", "0"]])),
    )


@settings(max_examples=150)
@given(dataset=datasets())
def test_what_is_written_reads_back(tmp_path_factory, dataset):
    for suffix in SUFFIXES:
        path = tmp_path_factory.getbasetemp() / f"written{suffix}"
        write_dataset(dataset, path)
        again = read_dataset(path)
        assert again.sequences == dataset.sequences
        assert [s.power for s in again] == [s.power for s in dataset]
        assert (again.outcomes, again.qubit_labels) == (dataset.outcomes, dataset.qubit_labels)
        assert again.counts.tolist() == dataset.counts.tolist()


def test_the_text_format_is_pygstis_current_one(tmp_path):
    sequence = GateSequence(["Gx:0"], ["Gy:1"], 8)
    write_dataset(Dataset({sequence: {"01": 5, "11": 0.5}}, qubit_labels="01"), tmp_path / "a.txt")
    assert (tmp_path / "a.txt").read_text().splitlines()[-2:] == [
        "## Columns = 00 count, 01 count, 10 count, 11 count",
        "Gx:0(Gy:1)^8@(0,1)  0  0  5  0.5",
    ]


@pytest.mark.parametrize("suffix", [".txt", ".csv", ".tsv"])
def test_no_name_becomes_a_formula(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    write_dataset(Dataset({(name,): {name: 2} for name in HOSTILE}), path)
    for delimiter in ",;\t":
        with open(path, newline="", encoding="utf-8") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_template_is_unfilled_and_never_replaces_counts(tmp_path, suffix):
    path, target = tmp_path / f"a{suffix}", standard_target(["sx_0", "cz"])
    for _ in range(2):
        write_template([(), ("sx_0", "cz")], target, path, qasm_files=["a.qasm", "b.qasm"])
    assert "b.qasm" in path.read_text()
    with pytest.raises(GSTError, match="unfilled template"):
        read_dataset(path)
    write_dataset(Dataset({(): {"00": 5}}), path)
    with pytest.raises(GSTError, match="may hold counts"):
        write_template([()], target, path)
    assert read_dataset(path)[()]["00"] == 5


@pytest.mark.parametrize(
    ("suffix", "empty", "filled"),
    [
        (".txt", "0  0  0  0\n", "1  0  9  0\n"),
        (".csv", ",,,,", ",1,9,0,0"),
        (".json", '"00": 0, "01": 0', '"00": 1, "01": 9'),
    ],
)
def test_a_filled_template_is_read_in_the_order_that_it_states(tmp_path, suffix, empty, filled):
    path = tmp_path / f"a{suffix}"
    write_template([("x_0",)], standard_target(["x_0", "x_1"]), path)
    path.write_text(path.read_text().replace(empty, filled))
    assert read_dataset(path)[("x_0",)] == {"00": 1, "01": 9, "10": 0, "11": 0}


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    atomic_write(tmp_path / "a", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(GSTError, match="No space left"):
        atomic_write(tmp_path / "a", "new")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a": "old"}


def test_a_write_keeps_links_and_permissions(tmp_path):
    (tmp_path / "a").touch(mode=0o600)
    (tmp_path / "link").symlink_to("a")
    atomic_write(tmp_path / "link", "π")
    assert (tmp_path / "a").read_bytes() == "π".encode()
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("name", "cause"), [("no/a.txt", "does not exist"), (".", "folder"), ("a.xls", "Use .txt")]
)
def test_a_bad_path_is_refused(tmp_path, name, cause):
    with pytest.raises(GSTError, match=cause):
        write_dataset(Dataset({(): {"0": 1}}), tmp_path / name)
