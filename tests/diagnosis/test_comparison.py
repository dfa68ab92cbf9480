import json

import numpy as np
import pytest
from scipy.stats import chi2_contingency

from qiskit_gst import Dataset, GSTError, compare_datasets, read_dataset
from qiskit_gst.io.counts.reading import read_datasets
from tests.diagnosis_studies import X
from tests.planted import Bench


def test_each_circuit_gets_the_g_test_of_the_runs_that_have_it():
    rows = {"a": [520, 480], "b": [440, 560], "c": [250, 250]}
    runs = {name: {("x",): dict(zip("01", row, strict=True))} for name, row in rows.items()}
    runs["a"]["y",] = {"0": 5, "1": 5}
    result = compare_datasets({name: Dataset(counts) for name, counts in runs.items()})
    expected = chi2_contingency(list(rows.values()), lambda_="log-likelihood")
    assert result.p_value == pytest.approx(expected.pvalue)
    assert result.circuits[["circuit", "dof", "differs"]].values.tolist() == [["x", 2, True]]
    assert result.circuits["tvd"][0] == pytest.approx(0.08)
    assert result.differ
    assert result.knobs is None
    assert "No knobs are compared" in str(result)


def test_the_knob_that_changed_is_named():
    bench = Bench()
    turned = bench.dataset(bench.static(bench.turned({"sx": X}, np.array([2e-3]))))
    runs = {"before": bench.clean(), "again": bench.clean(), "after": turned}
    result = compare_datasets(runs, bench.target, fixed_gates=bench.fixed)
    changed = result.knobs[result.knobs["differs"]]
    assert list(changed.index) == [("sx", "angle")]
    assert abs(changed["change"].iloc[0] - 2e-3) < 3 * changed["change_std"].iloc[0] < 1e-3
    assert "The angle of sx changed by" in str(result)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["differ"]
    del runs["after"]
    assert not compare_datasets(runs, bench.target, fixed_gates=bench.fixed).differ


def test_few_shots_raise_no_false_alarm():
    rng = np.random.default_rng(0)
    circuits = [("x",) * k for k in range(1, 1500)]

    def run():
        ones = rng.binomial(5, 0.5, len(circuits)).tolist()
        return Dataset({s: {"0": 5 - n, "1": n} for s, n in zip(circuits, ones, strict=True)})

    result = compare_datasets({"a": run(), "b": run(), "c": run()})
    assert result.two_delta_logl > result.dof + 4 * np.sqrt(2 * result.dof)
    assert result.p_value > 0.01


ONE = Dataset({("x",): {"0": 5, "1": 5}})


@pytest.mark.parametrize(
    ("datasets", "message"),
    [
        ({"a": ONE}, "two or more"),
        ([ONE, ONE], "by name"),
        ({"a": ONE, "b": "file.txt"}, "must be a Dataset"),
        ({"a": ONE, "b": Dataset({("y",): {"0": 5}})}, "nothing to compare"),
        ({"a": ONE, "b": Dataset({("x",): {"01": 5}})}, "outcomes"),
        ({"a": ONE, "b": Dataset({("x",): {"0": 0.5, "1": 0.5}})}, "probabilities"),
    ],
)
def test_bad_input_is_refused(datasets, message):
    with pytest.raises(GSTError, match=message):
        compare_datasets(datasets)


@pytest.mark.parametrize("name", ["before after", "before during after", "xgate", "cz"])
def test_agreement_with_pygsti(reference_data, name):
    pygsti = pytest.importorskip("pygsti")
    folder = reference_data / "hardware"
    if " " in name:
        runs = read_datasets(folder / "ibm-neighbour-cnot.csv")
        runs = {key: runs[key] for key in name.split()}
    else:
        runs = {path.name: read_dataset(path) for path in sorted(folder.glob(f"passes/*{name}*"))}
    sequences = next(iter(runs.values())).sequences
    outcomes = sorted({outcome for run in runs.values() for outcome in run.outcomes})
    circuits = {str(s): pygsti.circuits.Circuit([f"G{k}"]) for k, s in enumerate(sequences)}
    theirs = []
    for run in runs.values():
        theirs.append(pygsti.data.DataSet(outcome_labels=outcomes))
        for s in sequences:
            theirs[-1].add_count_dict(circuits[str(s)], dict.fromkeys(outcomes, 0) | run[s])
        theirs[-1].done_adding_data()
    oracle = pygsti.data.DataComparator(theirs)
    oracle.run(verbosity=0)
    result = compare_datasets(runs)
    assert result.differ == oracle.inconsistent_datasets_detected
    assert result.two_delta_logl == pytest.approx(oracle.aggregate_llr)
    assert result.p_value == pytest.approx(oracle.aggregate_pvalue, abs=1e-12)
    for name, p_value, differs in result.circuits[["circuit", "p_value", "differs"]].values:
        assert p_value == pytest.approx(oracle.pvalue(circuits[name]), abs=1e-9)
        assert differs == oracle.results.hypothesis_rejected[circuits[name]]
