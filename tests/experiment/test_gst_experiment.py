"""From a simulator to result rows."""

import numpy as np
import pytest
from qiskit.circuit import Delay
from qiskit.circuit.library import HGate, RXGate
from qiskit.quantum_info import average_gate_fidelity, diamond_norm
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from uncertainties import UFloat

from qiskit_gst import (
    Dataset,
    Estimate,
    GateSet,
    GateSetTomography,
    GateSetTomographyAnalysis,
    GSTError,
    GSTWarning,
)
from qiskit_gst.experiment.demo import fake_backend, noisy_backend, simulated_truth
from tests.experiment.simulators import (
    CZ_ERROR,
    SX_ERROR,
    aer,
    fake,
    finish,
    infidelity,
    layer,
    one_qubit_model,
    quiet,
    row,
    zz_model,
)


@pytest.fixture(scope="module")
def data():
    experiment = GateSetTomography([0], backend=aer(one_qubit_model()), max_depth=32)
    return finish(experiment, seed_simulator=0)


def test_gate_and_readout_errors_are_recovered(data):
    truth = 1 - average_gate_fidelity(SX_ERROR.to_quantumchannel())
    assert row(data, "EPG_sx").value.n == pytest.approx(truth, rel=0.2)
    gate_set = row(data, "gate_set").value
    assert gate_set.probabilities(())["1"] == pytest.approx(0.10, abs=0.01)
    assert gate_set.probabilities(("sx", "sx"))["0"] == pytest.approx(0.15, abs=0.01)
    assert abs(row(data, "n_sigma").value) < 3.5


def test_rows_agree_with_quantum_info(data):
    estimate = data.artifacts("gst_estimate").data
    table = data.analysis_results(dataframe=True).set_index("name")
    assert isinstance(estimate, Estimate)
    assert len(table) == 3 + 3 * len(estimate.target.gates)
    assert set(table.quality) == {"good"}
    assert all(isinstance(v, UFloat) and v.s > 0 for v in table.value.drop(["gate_set", "n_sigma"]))
    found, ideal = estimate.gate_set.channel("sx"), estimate.target.channel("sx")
    error = 1 - average_gate_fidelity(found.dot(ideal.adjoint()))
    assert table.value["EPG_sx"].n == pytest.approx(error)
    assert table.value["process_fidelity_sx"].n == pytest.approx(1 - 1.5 * error)
    distance = diamond_norm(100 * (found - ideal)) / 200
    assert table.value["diamond_distance_sx"].n == pytest.approx(distance, rel=1e-3)
    assert table.value["spam_error"].n == pytest.approx(estimate.gate_set.probabilities(())["1"])
    assert {record["shots"] for record in data.data()} == {1000}
    assert Dataset.from_experiment_data(data) == estimate.dataset


def test_the_forecast_uses_the_backends_errors(data):
    forecast = data.experiment.forecast()
    truth = 1 - average_gate_fidelity(SX_ERROR.to_quantumchannel())
    expected = forecast.error_bars.loc["sx"]
    assert expected.average_gate_infidelity == pytest.approx(truth)
    assert forecast.gate_set.probabilities(())["1"] == pytest.approx(0.1)
    assert forecast.total_shots == 1000 * len(data.data())
    on_device = GateSetTomography([3], backend=fake("manila"), max_depth=4).forecast().error_bars
    assert on_device.average_gate_infidelity["x"] == pytest.approx(
        fake("manila").target["x"][3,].error
    )


def test_auto_depth_follows_the_backends_errors():
    def deepest(rate):
        model = NoiseModel()
        model.add_all_qubit_quantum_error(depolarizing_error(rate, 1), ["sx", "rz", "id"])
        return GateSetTomography([0], backend=aer(model), max_depth="auto").design.depths[-1]

    assert deepest(1 / 256) == 8 * deepest(1 / 32)
    with pytest.raises(GSTError, match="reports gate errors"):
        GateSetTomography([0], backend=aer(), max_depth="auto").circuits()


def test_analysis_options_reach_the_fit(data):
    analysis = GateSetTomographyAnalysis()
    analysis.set_options(model="TP", estimator="chi2", gauge="three-stage", plot=False)
    again = analysis.run(data, fixed_gates=["rz"]).block_for_results()
    estimate = again.artifacts("gst_estimate").data
    assert (estimate.model, estimate.estimator, estimate.gauge) == ("TP", "chi2", "three-stage")
    assert (row(again, "EPG_rz").value.n, row(again, "EPG_rz").fixed) == (0, True)
    assert not again.figure_names


def test_without_error_bars_the_values_are_the_same_floats(data):
    bare = GateSetTomographyAnalysis().run(data, error_bars=False, plot=False)
    for name in ("EPG_sx", "process_fidelity_id", "diamond_distance_sx", "spam_error"):
        assert type(row(bare, name).value) is float
        assert row(bare, name).value == pytest.approx(row(data, name).value.n)


@pytest.mark.parametrize(
    "options",
    [
        {"modle": "TP"},
        {"model": "tp!"},
        {"gauge": "best"},
        {"estimator": 1},
        {"executor": 2},
        {"leakage": "yes"},
        {"leaked_readout": "3"},
    ],
)
def test_bad_analysis_options_are_refused(options):
    with pytest.raises(GSTError):
        GateSetTomographyAnalysis().set_options(**options)


def test_a_failed_fit_keeps_the_counts_and_gives_its_reason(data):
    failed = GateSetTomographyAnalysis().run(data, fixed_gates=["nothing"]).block_for_results()
    result = row(failed, "n_sigma")
    assert result.quality == "bad"
    assert "'nothing'" in result.reason
    assert len(failed.data()) == len(data.data())


def test_a_failed_figure_costs_no_rows(data, monkeypatch):
    monkeypatch.setattr("qiskit_gst.experiment.gst_analysis.standard_figures", None)
    with pytest.warns(GSTWarning, match="could not be drawn"):
        again = GateSetTomographyAnalysis().run(data).block_for_results()
    assert row(again, "EPG_sx").value.n == pytest.approx(row(data, "EPG_sx").value.n)


def test_drift_gives_bad_quality(data):
    experiment = data.experiment
    drifted = finish(experiment, analysis=None, noise_model=NoiseModel(), seed_simulator=1)
    mixed = data.copy(copy_results=False)
    mixed._result_data.clear()
    mixed.add_data(data.data()[::2] + drifted.data()[1::2])
    with pytest.warns(GSTWarning):
        result = row(experiment.analysis.run(mixed, plot=False).block_for_results(), "n_sigma")
    assert result.quality == "bad"
    assert "Markovian" in result.reason


def test_a_noiseless_backend_given_only_to_run():
    experiment = quiet(GateSetTomography([0], max_depth=8))
    data = finish(experiment, backend=aer(), seed_simulator=0)
    assert row(data, "n_sigma").quality == "good"
    assert all(abs(row(data, f"EPG_{gate}").value.n) < 1e-4 for gate in experiment.gates)
    with pytest.raises(GSTError, match="no backend"):
        experiment.run()


def test_a_fake_backends_errors_are_those_of_its_noise_model():
    backend = fake("manila")
    experiment = quiet(GateSetTomography([3], backend=backend, max_depth=64))
    data = finish(experiment, seed_simulator=0)
    truth = GateSet.from_noise_model(NoiseModel.from_backend(backend), experiment.gates, [3])
    assert simulated_truth(experiment) == truth
    for gate in ("sx", "x", "id"):
        value = row(data, f"EPG_{gate}").value
        assert value.n == pytest.approx(infidelity(truth, experiment.target, gate), abs=3 * value.s)
    assert data.backend is backend


def test_a_users_composite_gates_and_delays():
    backend = fake("manila")
    gates = {"h": HGate(), "y90": layer(1, ("ry", np.pi / 2, 0)), "x90": RXGate(np.pi / 2)}
    gates["wait"] = Delay(2, "us")
    experiment = quiet(GateSetTomography([1], gates, backend, max_depth=8))
    assert experiment.played["h"].count_ops() == {"rz": 2, "sx": 1}
    value = row(finish(experiment, seed_simulator=0), "EPG_wait").value
    qubit = backend.qubit_properties(1)
    relaxation = (3 - np.exp(-2e-6 / qubit.t1) - 2 * np.exp(-2e-6 / qubit.t2)) / 6
    assert value.n == pytest.approx(relaxation, abs=3 * value.s)
    assert value.s < 0.1 * relaxation


def test_noise_on_rz_is_measured_or_warned_about():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 1), "rz")
    data = finish(quiet(GateSetTomography([0], backend=aer(model), max_depth=16)), seed_simulator=0)
    assert row(data, "EPG_rz").value.n == pytest.approx(0.005, rel=0.2)
    with pytest.warns(GSTWarning, match="'rz'"):
        experiment = GateSetTomography([0], backend=fake("manila"), max_depth=1)
        finish(experiment, noise_model=model, analysis=None)


@pytest.mark.slow
def test_two_qubits():
    options = {"max_depth": 4, "fixed_gates": ["rz_0", "rz_1"]}
    experiment = quiet(GateSetTomography([0, 1], backend=aer(zz_model()), **options))
    data = finish(experiment, seed_simulator=0)
    truth = 1 - average_gate_fidelity(CZ_ERROR.to_quantumchannel())
    assert row(data, "EPG_cz").value.n == pytest.approx(truth, rel=0.2)
    rates = data.artifacts("gst_estimate").data.error_generators
    assert rates.loc[("cz", "H", "ZZ")].iloc[0] == pytest.approx(0.03, rel=0.2)


def test_the_command_lines_backends():
    for qubits, gate in [([0], "x"), ([0, 1], "cz")]:
        experiment = GateSetTomography(qubits, backend=noisy_backend())
        assert isinstance(experiment.backend, AerSimulator)
        assert 1e-3 < infidelity(simulated_truth(experiment), experiment.target, gate) < 1e-2
    assert fake_backend("FakeManilaV2").name == fake_backend("fake_manila").name == "fake_manila"
    with pytest.raises(GSTError, match="torino"):
        fake_backend("nowhere")
