import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.quantum_info import PTM, Choi
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error, depolarizing_error

from qiskit_gst import (
    CustomModel,
    Dataset,
    Estimate,
    GSTError,
    GSTWarning,
    fit,
    linear_gst,
    read_dataset,
    simulate,
)
from qiskit_gst.assessment.instrument_metrics import GAUGE_FREE
from qiskit_gst.report.mid_circuit import neighbour_findings
from tests import instruments as made

TARGET, TRUTH = made.qubit_target(reset=True), made.qubit_truth(reset=True)
CIRCUITS = made.qubit_circuits(reset=True)
UNPLAYED = [
    ("x", "m", "y", "m", "x", "m"),
    ("y", "y", "m", "r", "x", "m"),
    ("x", "r", "y", "m", "y"),
]


@pytest.fixture(scope="module")
def dataset():
    return simulate(TRUTH, CIRCUITS, 2000, seed=0)


def assert_predicts(gate_set, tolerance):
    for sequence in UNPLAYED:
        expected = TRUTH.probabilities(sequence)
        assert gate_set.probabilities(sequence) == pytest.approx(expected, abs=tolerance)


def test_linear_gst_is_exact_on_probabilities():
    exact = Dataset({s: TRUTH.probabilities(s) for s in CIRCUITS})
    assert_predicts(linear_gst(exact, TARGET).gate_set, 1e-10)
    with pytest.raises(GSTError, match="may not hold a mid-circuit"):
        linear_gst(exact, TARGET, prep_fiducials=[("m",)], meas_fiducials=[()])


@pytest.mark.parametrize("model", ["full", "CP", "TP", "CPTP", "Lindblad", "H+S"])
def test_each_model_predicts_circuits_that_were_not_played(dataset, model):
    estimate = fit(dataset, TARGET, model=model)
    assert estimate.converged and not estimate.goodness_of_fit.rejected
    for sequence in UNPLAYED:
        found = estimate.evaluate(lambda g, s=sequence: list(g.probabilities(s).values()))
        for value, true in zip(found, TRUTH.probabilities(sequence).values(), strict=True):
            assert abs(value.n - true) < 3.5 * value.s < 0.02
    if model not in ("full", "TP"):
        for branch in estimate.gate_set.instruments["m"].values():
            assert np.linalg.eigvalsh(Choi(PTM(branch)).data)[0] > -1e-9
    if model not in ("full", "CP"):
        np.testing.assert_allclose(estimate.gate_set.gates["m"][0], [1, 0, 0, 0], atol=1e-12)


@pytest.mark.parametrize("estimator", ["LGST", "eLGST", "LGST-MLE", "chi2"])
def test_each_estimator_takes_instruments(dataset, estimator):
    assert_predicts(fit(dataset, TARGET, estimator=estimator).gate_set, 0.05)


def test_an_instrument_has_28_parameters_and_is_saved(dataset, tmp_path):
    estimate = fit(dataset, TARGET, model="TP")
    assert estimate.nongauge_parameters == 28 + 3 * 12 + 7 - 12
    estimate.save(tmp_path / "estimate.json")
    loaded = Estimate.load(tmp_path / "estimate.json")
    assert loaded.gate_set == estimate.gate_set and loaded.dataset == dataset
    np.testing.assert_allclose(loaded.instrument_metrics, estimate.instrument_metrics, rtol=1e-6)


def test_a_custom_model_of_an_instrument(dataset):
    def device(before, after):
        return made.qubit_truth(reset=True, before=before, after=after)

    model = CustomModel(device, {"before": 0.05, "after": 0.05})
    found = fit(dataset, TARGET, model=model).parameters
    for name, value in {"before": 0.03, "after": 0.02}.items():
        assert abs(found[name].n - value) < 4 * found[name].s < 0.005


def test_a_measurement_with_a_memory_is_rejected():
    other = made.qubit_truth(reset=True, misreads=(0.01, 0.08))
    repeated = [s for s in CIRCUITS if s.count("m") > 1]
    once = [s for s in CIRCUITS if s.count("m") <= 1]
    counts = simulate(TRUTH, once, 2000, seed=0) + simulate(other, repeated, 2000, seed=1)
    with pytest.warns(GSTWarning, match="No Markovian"):
        assert fit(counts, TARGET).metrics is not None


def test_counts_and_models_that_do_not_suit_an_instrument_are_refused(dataset):
    with pytest.raises(GSTError, match=r"circuit m has the outcome '1', but by the target"):
        fit(dataset + Dataset({("m",): {"1": 1}}), TARGET)
    with pytest.raises(GSTError, match="'r' measures or resets"):
        fit(dataset, TARGET, model={"r": "Lindblad"})
    with pytest.raises(GSTError, match="is not unitary, nor a measurement"):
        fit(dataset, TRUTH)


def test_the_reference_counts_fit_as_well_as_by_pygsti(reference_data):
    dataset = read_dataset(reference_data / "simulated" / "mid-circuit-1q.txt")
    tp, cptp = (fit(dataset, model=model) for model in ("TP", "CPTP"))
    # pyGSTi's TP fit, and the gate set that the counts were drawn from.
    assert tp.two_delta_logl < 1747.25 and tp.two_delta_logl < cptp.two_delta_logl < 1815.03
    assert cptp.converged and cptp.caveats == ()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["TP", "CPTP"])
def test_intervals_cover_the_gauge_free_figures(model):
    scores = made.scores(TRUTH, TARGET, CIRCUITS, range(40), model=model)
    free = scores[[key for key in scores if key[1] in GAUGE_FREE]].to_numpy()
    assert np.mean(np.abs(free) < 1.96) >= 0.9
    assert 0.75 < np.sqrt(np.mean(free**2)) < 1.2


@pytest.mark.slow
def test_a_phase_kick_on_the_neighbour_is_found():
    target = made.pair_target()
    truth = made.with_instruments(target, {"m": made.kicked_measure(0, 0.05, 0, 0)})
    table = fit(simulate(truth, made.pair_circuits(), 1000, seed=0), target).instrument_metrics
    row = table.loc["m"]
    assert abs(row["neighbour_phase"] - 0.05) < 3 * row["neighbour_phase_std"] < 0.02
    (finding,) = neighbour_findings(table)
    assert finding.startswith("m turns qubit 1 by")


def on_aer(sequences, shots, seed):
    """Play sequences on Aer, with a register for each result, so that Qiskit spells outcomes."""
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(amplitude_damping_error(0.05), ["measure"])
    noise.add_all_qubit_quantum_error(depolarizing_error(4e-3, 1), ["rx", "ry", "reset"])
    noise.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.04, 0.96]]))
    circuits = []
    for sequence in sequences:
        circuits.append(circuit := QuantumCircuit(1))
        for name in (*sequence, "m"):
            if name == "m":
                circuit.add_register(register := ClassicalRegister(1))
                circuit.measure(0, register)
            else:
                circuit.append({"x": made.RX, "y": made.RY, "r": made.Reset()}[name], [0])
    # Left to choose a method for each circuit, Aer gets some of a mixed batch wrong.
    simulator = AerSimulator(noise_model=noise, method="density_matrix")
    result = simulator.run(circuits, shots=shots, seed_simulator=seed).result()
    return Dataset(zip(sequences, result.get_counts(), strict=True))


@pytest.mark.slow
def test_circuits_that_were_not_played_on_aer_are_predicted_within_shot_noise():
    played = [s for s in dict.fromkeys(CIRCUITS) if s.power <= 4]
    estimate = fit(on_aer(played, 1000, seed=1), TARGET)
    assert not estimate.goodness_of_fit.rejected
    rng = np.random.default_rng(0)
    fresh = {tuple(rng.choice(list("xyxymr"), 6).tolist()) for _ in range(60)} - set(played)
    chi_squared = dof = 0
    for sequence, counts in on_aer(sorted(fresh), 300, seed=10**6).items():
        expected = {k: 300 * p for k, p in estimate.gate_set.probabilities(sequence).items()}
        common = [k for k, n in expected.items() if n > 5]
        chi_squared += sum((counts.get(k, 0) - expected[k]) ** 2 / expected[k] for k in common)
        dof += min(len(common), len(expected) - 1)
    print(f"Unplayed circuits: chi-squared {chi_squared:.1f} for {dof} degrees of freedom")
    assert chi_squared < dof + 3 * np.sqrt(2 * dof)
