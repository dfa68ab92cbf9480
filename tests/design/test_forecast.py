import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import library as lib
from qiskit.quantum_info import Operator, average_gate_fidelity
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_gst import Design, GateSet, GSTError, GSTWarning, fit, simulate
from qiskit_gst.design.error_rates import error_rates
from qiskit_gst.forward.layout import Layout
from tests.design.reference import mean_variance
from tests.gate_sets import RY, layer, target_and_fixed, with_errors

TARGET, FIXED = target_and_fixed("ibm")


@pytest.fixture(scope="module")
def design():
    return Design.create(TARGET, max_depth=256, fixed_gates=FIXED)


@pytest.fixture(scope="module")
def backend():
    return FakeManilaV2()


def test_the_cost(design):
    forecast = design.forecast(200)
    assert (forecast.circuits, forecast.total_shots) == (n := len(design.sequences), 200 * n)
    assert forecast.gate_count == sum(gate != "rz" for s in design.sequences for gate in s)
    assert f"{200 * n:,} shots" in str(forecast)


def test_nothing_handed_out_changes_a_forecast_or_a_design(design):
    forecast = design.forecast()
    before, bars = str(forecast), forecast.error_bars
    bars.loc["sx", "entry_std"] = 1
    bars *= 100
    assert str(forecast) == str(pickle.loads(pickle.dumps(forecast))) == before
    for gate_set in (forecast.gate_set, design.target):
        with pytest.raises(ValueError, match="read-only"):
            gate_set.gates["sx"][0, 0] = 2
    for name in ("sequences", "germs", "depths", "prep_fiducials", "meas_fiducials", "fixed_gates"):
        hash(getattr(design, name))  # Only what cannot change has a hash.
        with pytest.raises(AttributeError):
            setattr(design, name, ())


def test_the_default_noise_is_as_stated(design):
    forecast = design.forecast()
    assumed = forecast.gate_set
    assert 1 - average_gate_fidelity(assumed.channel("x"), lib.XGate()) == pytest.approx(1e-3)
    assert assumed.probabilities(())["1"] == pytest.approx(0.01)
    np.testing.assert_array_equal(assumed.gates["rz"], TARGET.gates["rz"])
    assert forecast.error_bars.average_gate_infidelity.to_dict() == pytest.approx(
        {"sx": 1e-3, "x": 1e-3, "id": 1e-3}
    )


@pytest.mark.parametrize("name", ["ibm", "two-spam", "qutrit"])
def test_entry_error_bars_match_a_plain_pseudo_inverse(name):
    target, fixed = target_and_fixed(name)
    design, truth = (
        Design.create(target, max_depth=32, fixed_gates=fixed),
        with_errors(target, fixed),
    )
    forecast = design.forecast(gate_set=truth)
    expected = mean_variance(truth, fixed, design.sequences, forecast.total_shots)
    assert np.mean(forecast.error_bars.entry_std**2) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_infidelitys_error_bar_is_the_scatter_of_fits(design):
    forecast, found = design.forecast(gate_errors={"x": 4e-3}, spam_error=0.05), []
    for seed in range(30):
        counts = simulate(forecast.gate_set, design, 1000, seed=seed)
        gates = fit(counts, TARGET, model="TP", fixed_gates=FIXED).gate_set.gates
        found.append([(4 - np.vdot(gates[g], TARGET.gates[g])) / 6 for g in ("sx", "x", "id")])
    bars = forecast.error_bars
    pulls = (found - bars.average_gate_infidelity.values) / bars.average_gate_infidelity_std.values
    assert np.sqrt(np.mean(pulls**2)) == pytest.approx(1, abs=0.25)


def test_no_noise_gives_finite_error_bars(design):
    assert np.isfinite(design.forecast(gate_set=TARGET).error_bars).all(axis=None)


def test_a_backends_errors_are_assumed_unless_overridden(design, backend):
    forecast = design.forecast(backend=backend, physical_qubits=[3], gate_errors={"x": 0.01})
    assumed = forecast.error_bars.average_gate_infidelity
    assert assumed["sx"] == pytest.approx(backend.target["sx"][3,].error)
    assert assumed["x"] == pytest.approx(0.01)
    readout = backend.target["measure"][3,].error
    assert forecast.gate_set.probabilities(())["1"] == pytest.approx(readout)


def test_instructions_are_recognised_by_their_matrices(backend):
    both = layer(lib.SXGate(), 0).compose(layer(lib.XGate(), 1))
    gates = {
        "a": layer(lib.RXGate(np.pi / 2), 1),
        "b": layer(lib.CXGate(), 1, 0),
        "c": layer(lib.RZGate(0.3), 0),
        "d": both,
        "e": QuantumCircuit(2),
        "sx": layer(RY, 0),
        "cx": lib.CZGate(),
    }
    backend.target["cx"][1, 2].error = 0.123

    def noise(gate, qubit):
        if gate in backend.target:
            return depolarizing_error(2 * backend.target[gate][qubit,].error, 1)
        coherence = backend.target.qubit_properties[qubit]
        return thermal_relaxation_error(coherence.t1, coherence.t2, gate)

    def pair(low, high):
        first, second = noise(low, 2).to_quantumchannel(), noise(high, 1).to_quantumchannel()
        return 1 - average_gate_fidelity(first.expand(second), Operator(np.eye(4)))

    expected = {
        "a": pair(backend.target["sx"][1,].duration, "sx"),
        "b": 0.123,
        "c": 0,
        "d": pair("sx", "x"),
        "e": pair("id", "id"),
    }
    rates = error_rates(Layout(GateSet.ideal(gates)), backend, [2, 1], None)
    assert rates.gates == pytest.approx(expected)


def test_a_gate_that_the_backend_lacks_is_named(backend):
    design = Design.create(target_and_fixed("xy")[0], max_depth=4)
    with pytest.warns(GSTWarning, match="reports no error for 'y'"):
        forecast = design.forecast(backend=backend, physical_qubits=[0])
    assert forecast.error_bars.average_gate_infidelity["y"] == pytest.approx(1e-3)


@pytest.mark.parametrize("qubits", [None, [0, 1], [5], [-1], 0])
def test_bad_physical_qubits(design, backend, qubits):
    with pytest.raises(GSTError, match=r"physical[ _]qubit"):
        design.forecast(backend=backend, physical_qubits=qubits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shots": 0}, "shots"),
        ({"spam_error": 2}, "spam_error"),
        ({"noise": 0.1}, "noise"),
        ({"seepage": 1e-3}, "only with leakage"),
        ({"gate_set": TARGET, "spam_error": 0.1}, "already holds"),
        ({"gate_set": target_and_fixed("xy")[0]}, "design's target"),
        ({"gate_set": "noisy"}, "GateSet"),
    ],
)
def test_bad_options_are_named(design, options, message):
    with pytest.raises(GSTError, match=message):
        design.forecast(**options)


def test_unmeasured_directions_get_no_error_bar():
    with pytest.warns(GSTWarning):
        design = Design.create(TARGET, max_depth=1, prep_fiducials=[()], meas_fiducials=[()])
    with pytest.raises(GSTError, match="unmeasured"):
        design.forecast()
