"""Whatever pandas writes from Qiskit's count dictionaries reads back equal."""

from io import BytesIO

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from qiskit.result import Counts

from qiskit_gst import Dataset


def wide(counts):
    return pd.DataFrame([{"circuit": text, **row} for text, row in counts.items()])


def indexed(counts):
    return pd.DataFrame(list(counts.values()), index=list(counts))


def with_shots(counts):
    return indexed(counts).assign(shots=[sum(row.values()) for row in counts.values()])


def fractions(counts):
    frame = with_shots(counts)
    return frame.div(frame.shots, axis=0).assign(shots=frame.shots)


def in_one_cell(counts):
    return pd.DataFrame({"circuit": list(counts), "counts": list(counts.values())})


def long(counts):
    return wide(counts).melt("circuit", var_name="outcome", value_name="count")


def listed(counts):
    return wide(counts).assign(circuit=[text.strip("{}").split() for text in counts])


FRAMES = {
    "wide": wide,
    "indexed": indexed,
    "reset index": lambda counts: indexed(counts).reset_index(),
    "with shots": with_shots,
    "fractions": fractions,
    "filled": lambda counts: wide(counts).fillna(0),
    "sideways": pd.DataFrame,
    "in one cell": in_one_cell,
    "indexed cell": lambda counts: in_one_cell(counts).set_index("circuit").assign(job="a"),
    "series": pd.Series,
    "long": long,
    "stacked": lambda counts: indexed(counts).stack().dropna(),
    "normalized": lambda counts: pd.json_normalize(in_one_cell(counts).to_dict("records")),
    "listed": listed,
}
# These keep the circuits in the index, which some ways of writing drop.
BY_INDEX = {"indexed", "with shots", "fractions", "sideways", "indexed cell", "series", "stacked"}


def written(frame, name):
    yield "csv", frame.to_csv()
    yield "semicolons", frame.to_csv(sep=";", decimal=",")
    if name not in BY_INDEX:
        yield "no index", frame.to_csv(index=False, sep="\t")
        yield "records", frame.to_json(orient="records")
        yield "lines", frame.to_json(orient="records", lines=True)
    orients = (
        ["index", "split"] + ["columns"] * (frame.ndim > 1) + ["table"] * (name != "reset index")
    )
    for orient in orients if name != "stacked" else ():
        yield orient, frame.to_json(orient=orient)


@st.composite
def count_dictionaries(draw):
    outcomes = draw(st.sampled_from([["0", "1"], ["00", "01", "10", "11"]]))
    row = st.dictionaries(st.sampled_from(outcomes), st.integers(3, 5000), min_size=1)
    circuits = st.sampled_from(["{}", "sx_0", "sx_0 rz_0", "x_0 x_0 x_0", "rx(pi/2)_0"])
    tables = st.dictionaries(circuits, row, min_size=2)
    return draw(tables.filter(lambda rows: len(set().union(*rows.values())) > 1))


def as_dataset(counts):
    return Dataset({tuple(text.strip("{}").split()): row for text, row in counts.items()})


@pytest.mark.parametrize("name", FRAMES)
@settings(max_examples=8)
@example(counts={"{}": {"00": 990, "01": 10}, "sx_0": {"01": 9}, "x_1": {"10": 70, "00": 3}})
@given(counts=count_dictionaries())
def test_every_frame_in_every_orientation(read, name, counts):
    for form, content in written(FRAMES[name](counts), name):
        assert read(content) == as_dataset(counts), form


SPARSE = {"{}": {"00": 90, "01": 10}, "sx_0": {"00": 50, "01": 50}, "x_1": {"10": 100}}


@pytest.mark.parametrize("name", [name for name in FRAMES if name != "long"])
def test_every_frame_as_a_workbook(read, name):
    content = BytesIO()
    FRAMES[name](SPARSE).to_excel(content, engine="openpyxl")
    assert read(content.getvalue()) == as_dataset(SPARSE)


@pytest.mark.parametrize(
    "spell",
    [
        Counts,
        lambda row: {k: np.int64(n) for k, n in row.items()},
        lambda row: {hex(int(k, 2)): n for k, n in row.items()},
        lambda row: {" ".join(k): n for k, n in row.items()},
    ],
    ids=["Counts", "NumPy", "hexadecimal", "two registers"],
)
@pytest.mark.parametrize("frame", [wide, in_one_cell, long])
def test_counts_as_qiskit_spells_them(read, spell, frame):
    counts = {text: spell(row) for text, row in SPARSE.items()}
    assert read(frame(counts).to_csv()) == as_dataset(SPARSE)


def test_bare_values_need_their_titles(read):
    content = wide(SPARSE).to_json(orient="values")
    assert read(content, columns=list(wide(SPARSE))) == as_dataset(SPARSE)


def test_concatenated_runs_keep_their_keys(read):
    other = {text: {"11": 100} for text in SPARSE}
    for build in (wide, indexed):
        frame = pd.concat({"a": build(SPARSE), "b": build(other)})
        workbook = BytesIO()
        frame.to_excel(workbook, engine="openpyxl")
        for content in (frame.to_csv(), workbook.getvalue()):
            assert read(content, name="a") == as_dataset(SPARSE)
            assert read(content, name="b") == as_dataset(other)
