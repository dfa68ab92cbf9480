"""GST inside the library's composite experiments."""

import json
import warnings

import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_experiments.library import T1, StandardRB
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_gst import (
    CrosstalkSimulator,
    Dataset,
    DeviceTomography,
    GateSetTomography,
    GateSetTomographyAnalysis,
    GSTError,
    GSTWarning,
)
from tests.experiment.simulators import (
    aer,
    asymmetric_model,
    finish,
    one_qubit_model,
    quiet,
    row,
)

pytestmark = pytest.mark.filterwarnings("ignore:Component .* will be overridden")

QUICK = {"backend_run": True, "shots": 1000, "seed_simulator": 0, "method": "density_matrix"}


def gst(*qubits, max_depth=4, **options):
    return quiet(GateSetTomography(qubits, max_depth=max_depth, **options))


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_asymmetric_noise_comes_back_on_the_right_qubit_and_direction(parallel):
    backend = aer(asymmetric_model())
    pair = gst(3, 1, fixed_gates=["rz_0", "rz_1"], backend=backend)
    data = finish(ParallelExperiment([gst(2), pair], backend) if parallel else pair, **QUICK)
    # Depolarising one qubit of two by λ is an average gate infidelity of 0.6 λ.
    for name, truth in [("EPG_sx_0", 1.2e-2), ("EPG_sx_1", 1.2e-3), ("EPG_cx", 9.5e-3)]:
        value = row(data, name, 3, 1).value
        assert value.n == pytest.approx(truth, abs=3e-3)
    estimate = next(a.data for a in data.artifacts() if len(a.device_components) == 2)
    rates = estimate.error_generators.loc["cx", "H"].iloc[:, 0]
    assert rates["XZ"] > 10 * abs(rates["ZX"])
    empty = estimate.gate_set.probabilities(())
    assert (empty["10"], empty["01"]) == pytest.approx((0.099, 0.009), abs=0.005)
    assert Dataset.from_experiment_data(data, physical_qubits=[3, 1]) == estimate.dataset


@pytest.mark.parametrize("flatten", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_nested_composites_beside_rb_and_t1(flatten):
    backend = FakeManilaV2()
    t1 = T1([2], [1e-6, 5e-5, 1e-4, 2e-4, 4e-4])
    rb = StandardRB([0], [1, 100, 300, 600], num_samples=2, seed=0)
    broken = gst(4)
    broken.analysis.set_options(fixed_gates=["nothing"])
    inner = ParallelExperiment([gst(0), t1, broken, gst(1)], flatten_results=flatten)
    batch = BatchExperiment([rb, inner], backend, flatten_results=flatten)
    batch.analysis.set_options(plot=False, broadcast=True)
    assert len(batch.circuits()) == 8 + len(inner.circuits())
    data = finish(batch, **QUICK)
    table = DeviceTomography.table(data)
    assert table.groupby("qubits").quality.first().to_dict() == {
        "Q0": "good",
        "Q1": "good",
        "Q4": "bad",
    }
    assert "'nothing'" in table.loc["Q4"].reason.item()
    for qubit in (0, 1):
        readout = backend.properties().qubit_property(qubit, "prob_meas1_prep0")[0]
        line = table.loc[f"Q{qubit}", "sx"]
        assert line.spam_error == pytest.approx(readout, abs=4 * line.spam_error_std)
    results = data if flatten else data.child_data(1).child_data(1)
    assert row(results, "T1").value.n == pytest.approx(backend.qubit_properties(2).t1, rel=0.3)
    with pytest.raises(GSTError, match="Choose one"):
        Dataset.from_experiment_data(data)


def test_a_batch_can_be_run_twice_and_in_separate_jobs():
    batch = BatchExperiment([gst(0, max_depth=2), gst(1, max_depth=2)], aer(one_qubit_model()))
    batch.set_experiment_options(separate_jobs=True)
    batch.component_experiment(0).set_experiment_options(max_circuits=20)
    batch.set_run_options(seed_simulator=0)
    first, again = finish(batch), finish(batch)
    assert row(first, "n_sigma", 0).value == pytest.approx(row(again, "n_sigma", 0).value)
    assert row(first, "n_sigma", 0).value != row(first, "n_sigma", 1).value
    assert set(first.analysis_results(dataframe=True).quality) == {"good"}


@pytest.mark.parametrize(
    ("kind", "options", "max_circuits", "cause"),
    [
        (BatchExperiment, {}, None, "seeded sampler"),
        (ParallelExperiment, {}, None, "seeded sampler"),
        (ParallelExperiment, {"backend_run": True}, 20, "same seed"),
    ],
)
def test_shared_shot_noise_is_detected(kind, options, max_circuits, cause):
    composite = kind([gst(0, max_depth=1), gst(1, max_depth=1)], aer(one_qubit_model()))
    composite.set_experiment_options(max_circuits=max_circuits)
    with pytest.warns(GSTWarning, match=f"{cause}.*backend_run=True"):
        data = finish(composite, seed_simulator=3, shots=500, **options)
    for qubit in (0, 1):
        assert row(data, "n_sigma", qubit).quality == "bad"
        assert cause in row(data, "n_sigma", qubit).reason


def test_a_sampler_with_independent_shots_raises_no_alarm():
    backend = aer(one_qubit_model())
    sampler = BackendSamplerV2(backend=backend, options={"seed_simulator": 3})
    with warnings.catch_warnings(record=True) as caught:
        data = finish(ParallelExperiment([gst(0), gst(1)], backend), sampler=sampler, shots=500)
    assert not [warning for warning in caught if warning.category is GSTWarning]
    assert set(data.analysis_results(dataframe=True).quality) == {"good"}


def test_a_composite_is_tabled_after_json_and_refitted_only_by_its_own_analysis():
    backend = CrosstalkSimulator(FakeManilaV2())
    batch = BatchExperiment(
        [gst(0, max_depth=2), gst(1, max_depth=2)], backend, flatten_results=False
    )
    data = batch.run(backend_run=True, shots=1000, seed_simulator=0).block_for_results()
    loaded = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert DeviceTomography.table(loaded).index.equals(DeviceTomography.table(data).index)
    with pytest.raises(GSTError, match="composite experiment, so use its own analysis"):
        GateSetTomographyAnalysis().run(data, model="TP")
    batch.analysis.set_options(model="TP", broadcast=True)
    parts = batch.analysis.run(data).block_for_results().child_data()
    assert [part.artifacts("gst_estimate").data.model for part in parts] == ["TP", "TP"]
