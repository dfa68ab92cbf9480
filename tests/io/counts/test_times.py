"""Times in files, and random datasets through every format."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_gst import (
    Dataset,
    GateSequence,
    GSTError,
    GSTWarning,
    TimedDataset,
    fit,
    from_pygsti,
    read_dataset,
    simulate,
    to_pygsti,
    write_dataset,
)
from qiskit_gst.core.standard_gates import standard_target
from qiskit_gst.io.counts import text_format

TEN = 1705312800  # 2024-01-15 10:00 UTC


def table(title, first, second):
    return f"{title}\tcircuit\t0\t1\n{first}\tsx\t9\t1\n{second}\tsx\t8\t2\n"


@pytest.mark.parametrize(
    ("title", "first", "second", "expected"),
    [
        ("t", "0", "1.5", [0, 1.5]),
        ("Time [ms]", "0", "1500", [0, 1.5]),
        ("elapsed_min", "1", "2,5", [60, 150]),
        ("timestamp", TEN, TEN + 1, [TEN, TEN + 1]),
        ("timestamp", TEN * 1000, TEN * 1000 + 500, [TEN, TEN + 0.5]),
        ("time (s)", TEN * 1000, TEN * 1000 + 500, [TEN * 1000, TEN * 1000 + 500]),
        ("timestamp", "2024-01-15 10:00:00", "2024-01-15T10:00:01.25", [TEN, TEN + 1.25]),
        ("when", "2024-01-15T10:00:00Z", "2024-01-15 06:30:05-03:30", [TEN, TEN + 5]),
        ("date", "2024-01-15", "2024/01/16 10:00", [TEN - 36000, TEN + 86400]),
        ("time", "1/15/2024 10:00 AM", "1/15/2024 12:00:01 PM", [TEN, TEN + 7201]),
        ("time", "15/01/2024 10:00", "01/02/2024 10:00", [TEN, TEN + 17 * 86400]),
        ("time", "01.02.2024 10:00", "02.02.2024 10:00", [TEN + 17 * 86400, TEN + 18 * 86400]),
        ("time", "01/02/2024 10:00", "01/02/2024 10:01", [36000, 36060]),
        ("time", "15-Jan-2024 10:00:00", "15 Jan 2024 10:00:02", [TEN, TEN + 2]),
        ("time", "Mon Jan 15 10:00:00 2024", "Mon Jan 15 10:00:02 2024", [TEN, TEN + 2]),
        ("time", "10:00:00", "10:01", [36000, 36060]),
        ("elapsed", "0 days 00:00:05", "1 days 00:00:00", [5, 86400]),
        ("date\ttime", "2024-01-15\t10:00", "2024-01-16\t10:00", [TEN, TEN + 86400]),
        ("tf\tti", "2\t1", "4\t3", [1, 3]),
        ("date", "45306.5", "45307", [TEN + 7200, TEN + 50400]),
        ("pass", "1", "2", [1, 2]),
    ],
)
def test_a_time_column_in_any_spelling(read, title, first, second, expected):
    dataset = read(table(title, first, second), times=True)
    assert dataset.records == (
        (("sx",), expected[0], {"0": 9, "1": 1}),
        (("sx",), expected[1], {"0": 8, "1": 2}),
    )
    plain = read(table(title, first, second))
    assert type(plain) is Dataset and plain.counts.tolist() == [[17, 3]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("circuit,0,1\nsx,17,3\n", "times are missing"),
        ("sx 0:17 1:3\n", "times are missing"),
        (table("time", "", ""), "times are missing"),
        (table("time", "5", "5.0"), "all equal"),
        (table("time", "5", "NaN"), "all equal"),
        (table("time", "5", "2024-01-15"), "mixed spellings: '5' at line 2, and '2024-01-15' at"),
        (table("time", "2024-01-15 10:00", "15.01.2024 11:00"), "mixed spellings"),
        (table("time", "2024-01-15 10:00", "2024-01-15 11:00Z"), "mixed spellings"),
        (table("time", "2024-01-15 10:00", "11:00"), "mixed spellings"),
        (table("time", TEN, TEN * 1000), "mixed units"),
        (table("time", "5", "after lunch"), "'after lunch' at line 3 is not a time"),
        (table("time", "01/02/2024", "02/02/2024"), "day first or month first"),
        (table("time", "23:59", "00:01"), "may pass midnight"),
        (table("time", "999", "1,000"), "could mark thousands"),
        ("sx\ntimes: 1 noon\noutcomes: 0 1\nrepetitions: 17 3\n", "line 1, .*'noon' is not a"),
        ("## Columns = plus count, count total\nsx 1 10 0 0\nsx 2 10 0 0\n", "all equal"),
    ],
)
def test_times_that_cannot_be_used_are_explained_and_no_count_is_lost(read, content, message):
    with pytest.warns(GSTWarning, match=f"{message}.*plain fit") as caught:
        dataset = read(content, times=True)
    assert len(caught) == 1
    assert dataset.counts.tolist() == read(content).counts.tolist() == [[17, 3]]


def test_a_row_with_no_time_keeps_its_counts(read):
    with pytest.warns(GSTWarning, match="missing from 1 of 3"):
        dataset = read(table("time", 1, 2) + "\tsx\t1\t1\n", times=True)
    np.testing.assert_array_equal(dataset.times, [1, 2, np.nan])
    assert dataset.counts.tolist() == [[18, 4]]


def test_a_row_of_units_gives_the_unit_of_time(read):
    content = "t,circuit,outcome\nms,-,-\n0,sx,1\n500,sx,0\n"
    assert read(content, times=True).times.tolist() == [0, 0.5]


def test_a_row_with_no_counts_is_reported(read):
    with pytest.warns(GSTWarning, match="line 4: Skipped 1 of 3 rows"):
        assert len(read(table("time", 1, 2) + "3\tsx\t\t\n", times=True).records) == 2


def test_the_plain_fit_runs_when_the_times_are_mixed(read):
    words = [(), ("Gx",), ("Gy",), ("Gx", "Gx")]
    circuits = {a + b + c for a in words for b in words for c in words}
    truth = standard_target(["Gx", "Gy"]).with_noise(depolarization=0.01, spam_error=0.02)
    counts = simulate(truth, sorted(circuits), 1000, seed=1)
    rows = [f"{k or '10:00'},{s},{n['0']},{n['1']}" for k, (s, n) in enumerate(counts.items())]
    with pytest.warns(GSTWarning, match="mixed spellings"):
        dataset = read("\n".join(["time,circuit,0,1", *rows]), times=True)
    assert fit(dataset, model="TP").gate_set == fit(counts, model="TP").gate_set


@pytest.mark.parametrize("orient", ["records", "columns", "table"])
@pytest.mark.filterwarnings("ignore:The default .*epoch")
def test_dates_that_pandas_wrote(read, orient):
    times = pd.to_datetime([TEN, TEN + 2], unit="s")
    for counts in ({"0": [9, 8], "1": [1, 2]}, {"counts": [{"0": 9}, {"0": 8}]}):
        frame = pd.DataFrame({"circuit": "sx", "timestamp": times, **counts})
        assert read(frame.to_json(orient=orient), times=True).times.tolist() == [TEN, TEN + 2]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (
            "Gx:0@(0,1)\ntimes: 1 1 2.5\noutcomes: 00 10 10\nrepetitions: 3 4 5\n",
            [(1, {"00": 3, "01": 4}), (2.5, {"01": 5})],
        ),
        ("Gx\ntimes:\t0\t7\noutcomes:\t00\t01\n", [(0, {"00": 1}), (7, {"10": 1})]),
        ("Iz^2\ntimes: 0 7\noutcomes: p0:p1:1 p0:p0:0", [(0, {"1 1 0": 1}), (7, {"0 0 0": 1})]),
        ("Gx\ntimes: 0 7\noutcomes: 1 0\n", [(0, {"1": 1}), (7, {"0": 1})]),
        ("## d = 0\n## b = 1\nGx bdb\n", [(0, {"1": 1}), (1, {"0": 1}), (2, {"1": 1})]),
    ],
)
def test_pygstis_three_forms(read, monkeypatch, content, expected):
    records = read(content, times=True).records
    assert [(t, {k: n for k, n in counts.items() if n}) for _, t, counts in records] == expected
    monkeypatch.setattr(text_format, "MAX_TIMED", 1)
    with pytest.raises(GSTError, match="limit of 1 time-stamped outcomes"):
        read(content, times=True)


@pytest.mark.parametrize("name", ["DatasetWithTimestamps", "DatasetWith2Passes", "TDDataset"])
def test_real_series_agree_with_pygsti_and_go_back_to_it(reference_data, tmp_path, name):
    io, path = pytest.importorskip("pygsti").io, reference_data / f"formats/{name}.txt"
    ours = read_dataset(path, times=True)
    write_dataset(ours, tmp_path / "again.txt")
    first = (io.read_time_dependent_dataset if name == "TDDataset" else io.read_dataset)(str(path))
    for theirs in (first, io.read_dataset(str(tmp_path / "again.txt")), to_pygsti(ours)):
        records = [
            (tuple(map(str, circuit.layertup)), time, {outcome: count})
            for circuit, row in theirs.items()
            for (outcome,), time, count in row
        ]
        assert TimedDataset(records) == ours == from_pygsti(theirs, times=True)


NAMES = ["Gx", "Gy:Q0", "[]", "sx_0", "X 90", "Idle", "rx(pi/2)", "u(1,2,3)_1", "Gzr;0.5:Q0", "=1"]
INSTRUMENTS = ["Iz", "Iz:Q0", "measure", "read out", "Gx", "[Iz:0Gx:1]"]


@st.composite
def datasets(draw):
    instrument = draw(st.sampled_from([None, *INSTRUMENTS]))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3))
    words = st.lists(st.sampled_from(names + [instrument] * bool(instrument)), max_size=2)
    finals = draw(st.sampled_from([["0", "1"], ["00", "01", "10", "11"], ["0", "1", "2"]]))
    results = st.sampled_from(draw(st.sampled_from([["0", "1"], ["00", "01", "10"]])))
    counts = st.sampled_from([2, 1.024, 10**15]) | st.floats(2, 1e6)
    clock = st.floats(0, 2e12) | st.sampled_from([1.024, TEN + 0.123456, TEN * 1000])
    records = []
    for time in draw(st.lists(clock, min_size=2, max_size=5, unique=True)):
        sequence = GateSequence(draw(words), names[:1], draw(st.sampled_from([1, 2])), draw(words))
        outcomes = st.tuples(st.sampled_from(finals), *[results] * sequence.count(instrument))
        rows = st.dictionaries(outcomes.map(" ".join), counts, min_size=1, max_size=3)
        records.append((sequence, time, draw(rows)))
    options = {"outcomes": finals, "qubit_labels": draw(st.sampled_from([None, ["Q7", "Q3"]]))}
    if draw(st.booleans()):
        return TimedDataset(records, **options)
    return Dataset([(sequence, counts) for sequence, _, counts in records], **options)


@settings(max_examples=40)
@given(dataset=datasets())
def test_times_and_instruments_read_back_from_every_format(scratch, dataset):
    for suffix in (".txt", ".csv", ".json", ".xlsx", ".txt.gz", ".tsv.bz2", ".json.gz"):
        write_dataset(dataset, path := scratch.with_suffix(suffix))
        again = read_dataset(path, times=isinstance(dataset, TimedDataset))
        assert (type(again), again) == (type(dataset), dataset), suffix


@pytest.mark.parametrize("suffix", [".txt", ".json"])
def test_the_devices_qubits_and_what_was_assumed_are_kept(tmp_path, suffix):
    path, note = tmp_path / f"a{suffix}", "Shots = in order;\n100% #1."
    write_dataset(TimedDataset([((), 0, {"0": 1}), ((), 1, {"1": 1})], assumption=note), path)
    assert read_dataset(path, times=True).assumption == note
    write_dataset(Dataset({(): {"0": 1}}, physical_qubits=[3]), path)
    with pytest.raises(GSTError, match="different qubits"):
        read_dataset(path) + Dataset({(): {"0": 1}}, physical_qubits=[4])
