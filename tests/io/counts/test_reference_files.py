"""Other people's count files, against pyGSTi's reader where it reads them."""

import numpy as np
import pytest

from qiskit_gst import GSTError, read_dataset
from qiskit_gst.core.standard_gates import infer_target

OLD = ["ion-2014-12-02", "ion-2015-02-09", "ion-2015-03-30", "ion-2016-xy"]
CURRENT = [
    "hardware/transmon-xz",
    "simulated/bench-1q",
    "simulated/bench-2q",
    "simulated/qcmet-2q",
    "formats/Example_Short_Dataset",
    "formats/Fake_Dataset_none",
    "formats/DatasetWithTimestamps",
    "formats/DatasetWith2Passes",
    "formats/leakage-1q-rpe",
]


@pytest.fixture(scope="module")
def reader():
    return pytest.importorskip("pygsti").io


def assert_agrees(ours, theirs):
    assert len(ours) == len(theirs)
    for (sequence, counts), (circuit, row) in zip(ours.items(), theirs.items(), strict=True):
        assert tuple(sequence) == tuple(map(str, circuit.layertup))
        expected = dict.fromkeys(ours.outcomes, 0) | {k[::-1]: n for (k,), n in row.counts.items()}
        # pyGSTi keeps counts in single precision.
        assert counts == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", CURRENT)
def test_counts_agree_with_pygsti(reference_data, reader, name):
    path = reference_data / f"{name}.txt"
    assert_agrees(read_dataset(path), reader.read_dataset(str(path), verbosity=0))


def test_a_time_series_agrees_with_pygsti(reference_data, reader):
    path = reference_data / "formats/TDDataset.txt"
    assert_agrees(read_dataset(path), reader.read_time_dependent_dataset(str(path)))


def test_two_data_sets_hold_the_same_counts_in_two_forms(reference_data, reader):
    path = reference_data / "formats/TinyMultiDataset.txt"
    assert_agrees(read_dataset(path, name="DS0"), reader.read_multidataset(str(path))["DS0"])
    assert read_dataset(path, name="DS1") == read_dataset(path, name="DS0")


@pytest.mark.parametrize("name", OLD)
def test_older_files_agree_with_a_plain_reading(reference_data, name):
    path = reference_data / f"hardware/{name}.txt"
    columns = "plus count, count total, ti, tf" if "2014" in name else None
    dataset = read_dataset(path, columns=columns)
    plus, total = np.loadtxt(path, usecols=(1, 2), unpack=True)
    np.testing.assert_array_equal(dataset.counts, np.column_stack([total - plus, plus]))
    assert set(infer_target(dataset).gates) <= {"Gi", "Gx", "Gy"}


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("hardware/ion-2014-12-02", "no header"),
        ("formats/TinyMultiDataset", "several data sets"),
        ("formats/all-zero-2q-template", "unfilled template"),
    ],
)
def test_the_rest_are_refused_with_their_cause(reference_data, name, cause):
    with pytest.raises(GSTError, match=f"{name}.txt.*{cause}"):
        infer_target(read_dataset(reference_data / f"{name}.txt"))
