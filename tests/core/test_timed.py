import json
import pickle
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from qiskit_gst import Dataset, GSTError, GSTWarning, TimedDataset
from qiskit_gst.core.timed import decode_dataset

A, B = ("x",), ("x", "y")
RECORDS = [(A, 0.0, {"0": 3}), (B, 1.5, {"1": 4}), (A, 2.0, {"0": 1, "1": 5})]


def test_it_is_the_sum_over_time_and_keeps_each_record():
    timed = TimedDataset(iter(RECORDS))
    assert timed == Dataset({A: {"0": 4, "1": 5}, B: {"1": 4}})
    assert timed.records[2] == (A, 2.0, {"0": 1, "1": 5})
    assert timed.times.tolist() == [0, 1.5, 2]
    assert timed == TimedDataset(RECORDS[::-1])
    assert timed != TimedDataset([(s, 2 * time, counts) for s, time, counts in RECORDS])


def test_json_and_pickle_keep_everything():
    timed = TimedDataset(RECORDS, physical_qubits=[3], assumption="Shots are in order.")
    text = json.dumps(timed.__json_encode__(), allow_nan=False)
    for again in (decode_dataset(json.loads(text)), pickle.loads(pickle.dumps(timed))):
        assert again.records == timed.records
        assert (again.assumption, again.physical_qubits) == ("Shots are in order.", (3,))


def test_a_sum_keeps_times_only_if_both_have_them():
    timed = TimedDataset(RECORDS)
    later = TimedDataset([(("y",), 5, {"1": 2}), (B, 6, {"0": 1})])
    assert (timed + later).records == timed.records + later.records
    plain = Dataset({A: {"0": 1}})
    for left, right in ((timed, plain), (plain, timed)):
        with pytest.warns(GSTWarning, match="Only one of the two"):
            total = left + right
        assert type(total) is Dataset
        assert total[A] == {"0": 5, "1": 5}


def test_dates_become_seconds():
    start = datetime(2024, 1, 1, tzinfo=UTC)
    times = [start, (start + timedelta(minutes=1)).isoformat(), "2024-01-01T01:02:00+01:00"]
    timed = TimedDataset((s, t, c) for (s, _, c), t in zip(RECORDS, times, strict=True))
    assert (timed.times - start.timestamp()).tolist() == [0, 60, 120]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([None, None, np.nan], "times are missing"),
        ([0, None, 2], "missing from 1 of 3"),
        ([7, 7, 7], "all equal"),
        ([0, "2024-01-01", 2], "mixed spellings"),
    ],
)
def test_bad_times_warn_and_lose_no_counts(times, message):
    with pytest.warns(GSTWarning, match=message) as caught:
        timed = TimedDataset((s, t, c) for (s, _, c), t in zip(RECORDS, times, strict=True))
    assert len(caught) == 1
    assert timed.counts.sum() == 13
    assert decode_dataset(timed.__json_encode__()) == timed


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ({A: {"0": 1}}, "triples"),
        ([(A, {"0": 1})], "triples"),
        ([], "no counts"),
        ([(A, "noon", {"0": 1})], "number of seconds"),
        ([(A, np.inf, {"0": 1})], "finite"),
        ([(A, 0, {"0": -1})], "not negative"),
    ],
)
def test_bad_records_are_refused(records, message):
    with pytest.raises(GSTError, match=message):
        TimedDataset(records)
