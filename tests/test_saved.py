"""Files that a release saved. Every later one must open them, so never rewrite them."""

import gzip
import json
import pickle
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest
import qiskit
from packaging.version import Version
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_gst import (
    Dataset,
    Estimate,
    GateSetTomographyAnalysis,
    GaugeStage,
    GoodnessOfFit,
    Model,
    WildcardBudget,
    fit,
)

FOLDER = Path(__file__).parent / "saved"


def decoded(name):
    return json.loads((FOLDER / name).read_text(), cls=ExperimentDecoder)


@pytest.mark.parametrize(
    ("name", "model", "two_delta_logl", "infidelity", "bar"),
    [
        ("default", "CPTP", 203.0563, 1.13969e-3, 2.72e-4),
        ("bootstrap", "TP", 195.9894, 1.14285e-3, 1.92e-4),
        ("custom", "custom", 239.4048, 9.16868e-4, 8.45e-5),
    ],
)
def test_a_saved_estimate_opens(name, model, two_delta_logl, infidelity, bar):
    estimate = Estimate.load(FOLDER / f"format-1-estimate-{name}.json")
    assert (estimate.model, len(estimate.dataset), estimate.fixed_gates) == (model, 223, ("rz",))
    assert estimate.two_delta_logl == pytest.approx(two_delta_logl, abs=1e-3)
    assert estimate.metrics.process_infidelity["sx"] == pytest.approx(infidelity, rel=1e-5)
    assert estimate.metrics.process_infidelity_std["sx"] == pytest.approx(bar, rel=0.02)
    again = fit(estimate.dataset, estimate.target, model="TP", fixed_gates=estimate.fixed_gates)
    assert again.two_delta_logl == pytest.approx(estimate.goodness_of_fit.two_delta_logl, abs=0.01)


def test_saved_experiment_data_open_and_can_be_analysed_again(recwarn):
    data = decoded("format-1-experiment-data.json")
    assert data.analysis_results("EPG_sx", dataframe=True).value.item().n == pytest.approx(
        6.6497e-4, rel=1e-4
    )
    estimate = data.artifacts("gst_estimate").data
    assert estimate.dataset == Dataset.from_experiment_data(data)
    assert set(data.experiment.design.sequences) == set(estimate.dataset)
    again = GateSetTomographyAnalysis().run(data, plot=False).block_for_results()
    assert again.artifacts("gst_estimate").data.goodness_of_fit.two_delta_logl == pytest.approx(
        estimate.goodness_of_fit.two_delta_logl, abs=0.01
    )
    assert [str(warning.message) for warning in recwarn] == []


def test_other_encoded_objects_open():
    analysis, device, dataset, sequence, test, budget = decoded("format-1-objects.json")
    assert analysis.options.model == Model("CPTP", gates={"id": "Lindblad"})
    assert analysis.options.gauge == GaugeStage(spam_weight=0.01)
    assert tuple(device.physical_qubits) == (0, 2)
    assert dataset["sx",] == {"0": 3, "1": 0}
    assert sequence == ("a", "b", "b", "b")
    assert (test, budget) == (GoodnessOfFit(1, 2, 3, 0.4), WildcardBudget(0.1, {"sx": 0.2}))


FROZEN = sorted(FOLDER.glob("format-*/*.gz"))


def opened(path):
    content = gzip.decompress(path.read_bytes())
    if path.suffixes[0] == ".pickle":
        return pickle.loads(content)
    return json.loads(content, cls=ExperimentDecoder)


def check_whole(name, value):
    """Use a frozen object. The figures are those that were printed when it was saved."""
    kind = name.split("-")[0]
    assert getattr(value, "__name__", type(value).__name__) == kind
    if name.startswith("Estimate-with-"):
        feature = name.removeprefix("Estimate-with-")
        expected = {"times": 70.462, "instruments": 141.156, "leakage": 282.770}[feature]
        assert value.two_delta_logl == pytest.approx(expected, abs=1e-3)
        assert (value.drift is not None, value.durations is not None) == (feature == "times",) * 2
        assert (value.leakage is not None) == (feature == "leakage")
        assert len(value.instrument_metrics) == 2 * (feature == "instruments")
    elif name == "Design-with-a-budget":
        assert value.shots == 112
    elif kind == "TimedDataset":
        assert len(set(value.times)) > 3
    elif kind == "CrosstalkEstimate":
        assert value.zz.hz[0, 1] == pytest.approx(33589.7, abs=0.1)
    elif kind == "CrosstalkTomography":
        assert value.physical_qubits == (0, 1)
    elif kind == "Estimate":
        assert value.two_delta_logl == pytest.approx(69.0145, abs=1e-3)
        assert value.metrics.process_infidelity["sx"] == pytest.approx(6.25805e-3, rel=1e-5)
        assert "sx" in str(value)
    elif kind == "GateSet":
        assert sum(value.probabilities(["sx", "rz"]).values()) == pytest.approx(1)
    elif kind == "Dataset":
        assert (value + value).counts.sum() == 178_000
    elif kind == "Design":
        assert value.forecast().circuits == len(value.sequences) == 89
    elif kind == "GateSetTomographyAnalysis":
        assert value.copy().options.model == Model("CPTP", gates={"sx": "H+S"}, spam="TP")
        assert value.options.gauge[0].gate_weights == {"sx": 2}
    elif kind in ("GateSetTomography", "DeviceTomography", "BatchExperiment"):
        assert "without" in name or len(value.circuits()) > 20
        assert type(value.from_config(value.config())) is type(value)
    elif kind == "ExperimentData":
        again = value.experiment.analysis.run(value, plot=False).block_for_results()
        old, new = (
            [v.n for v in data.analysis_results("EPG_sx", dataframe=True).value]
            for data in (value, again)
        )
        assert new == pytest.approx(old, abs=1e-5)


def open_everything():
    warnings.simplefilter("error")
    for path in FROZEN:
        check_whole(path.name.split(".")[0], opened(path))
    print(len(FROZEN))


def test_every_frozen_file_opens_whole_in_a_new_process():
    if Version(qiskit.__version__) < Version("2.6"):
        pytest.skip("the files hold Qiskit 2.6's own pickles and QPY")
    code = "from tests.test_saved import open_everything; open_everything()"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=FOLDER.parents[1], capture_output=True, text=True
    )
    assert done.stdout.split() == [str(len(FROZEN))], done.stderr
    assert len(FROZEN) >= 110


@pytest.mark.skipif(Version(qiskit.__version__) < Version("2.6"), reason="Qiskit 2.6's pickles")
def test_new_files_name_no_private_module():
    for path in FROZEN:
        value = opened(path)
        if path.suffixes[0] == ".pickle":
            content = pickle.dumps(value)
        else:
            content = json.dumps(value, cls=ExperimentEncoder).encode()
        assert set(re.findall(rb"qiskit_gst\.[\w.]+", content)) <= {b"qiskit_gst._compat"}, path
