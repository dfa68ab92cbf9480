"""The pair model against the simulator, which shares no numerics with it."""

from math import pi

import numpy as np
import pytest

from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.joining import joined
from qiskit_gst.crosstalk.pair_design import candidates, typical_parameters
from qiskit_gst.crosstalk.pair_fit import PairFit
from qiskit_gst.crosstalk.pair_forward import JITTERS, PairTable, Prediction
from qiskit_gst.crosstalk.pulses import ideal_unitary, motion, pulse_forms
from qiskit_gst.crosstalk.simulated.outcomes import Simulation
from qiskit_gst.crosstalk.simulated.physics import Event, Moment, Physics

FORMS = [(gate, form) for gate in ("cz", "ecr", "cx") for form in pulse_forms(gate)]


def timing_of(gate):
    return pm.PairTiming(gate, (0.024, 0.032), 0.032, 0.2, 0.24, 0.128)


def some_circuits(timing):
    return candidates(timing, 16, np.random.default_rng(0))[::97]


@pytest.mark.parametrize(("gate", "form"), FORMS)
def test_pulses_make_their_gates(gate, form):
    assert abs(np.vdot(motion(gate, form, np.ones(1))[0], ideal_unitary(gate))) == pytest.approx(4)


@pytest.mark.parametrize(("gate", "form"), [("cz", "smooth"), ("ecr", "echoed"), ("cx", "smooth")])
def test_probabilities_are_the_simulators(gate, form):
    physics = Physics(
        detuning={0: 40e3, 1: -70e3},
        jitter={0: 30e3} if gate == "cz" else {},
        zz={(0, 1): 150e3},
        fields={("sx", (0,)): {1: (0.004, -0.006, 0.009)}},
        t1={1: 300e-6},
        shaped=False,
        echoed=form == "echoed",
    )
    timing = timing_of(gate)
    theta = np.zeros(timing.size)
    # With the partner in 0, a pure Z⊗Z adds half its frequency to the detuning.
    theta[[pm.DETUNING, pm.PER_QUBIT + pm.DETUNING, pm.ZZ]] = (
        2 * pi * np.array([0.115, 0.005, 0.15])
    )
    theta[pm.DRIVE[0]], theta[pm.PER_QUBIT + pm.RELAXATION] = (0.004, -0.006, 0.009), 1 / 300
    theta[pm.JITTER] = (2 * pi * 0.03) ** 2 * (gate == "cz")
    moments = {
        "a": Moment((Event(0, 24_000, "sx", (0,)),), 32_000),
        "b": Moment((Event(0, 32_000, "sx", (1,)),), 32_000),
        "e": Moment((Event(0, 200_000, gate, (0, 1)),), 240_000),
        "w": Moment((), 128_000),
        **{k: Moment((Event(0, 0, "rz", (q,), (pi / 2,)),), 0) for q, k in enumerate("AB")},
    }
    circuits = [c for c in some_circuits(timing) if {"a", "b"} <= set(c.word())]
    exact = Simulation(physics, [[moments[k] for k in c.word()] for c in circuits], 2)
    ours = Prediction(pm.pair_model(timing, form), PairTable(circuits), theta).probabilities
    assert ours == pytest.approx(np.array([d[0][1] for d in exact.distributions]), abs=2e-4)


@pytest.mark.parametrize("variance", [0.0, 0.05])
def test_derivatives_are_finite_differences(variance):
    timing, rng = timing_of("cz"), np.random.default_rng(1)
    model, table = pm.pair_model(timing, "smooth"), PairTable(some_circuits(timing))
    theta = typical_parameters(timing) + 1e-3 * rng.random(timing.size)
    theta[[pm.DETUNING, pm.ZZ]], theta[JITTERS] = (0.9, -1.2), variance
    jacobian = Prediction(model, table, theta).jacobian()
    for step in 1e-7 * rng.normal(size=(3, timing.size)):
        ends = [Prediction(model, table, theta + sign * step).probabilities for sign in (1, -1)]
        assert jacobian @ step == pytest.approx((ends[0] - ends[1]) / 2, abs=2e-9)


def test_joining_is_one_fit_of_all_the_pairs():
    rng, prior = np.random.default_rng(2), pm.pair_model(timing_of("cz"), "").prior(np.zeros(71))
    qubits, fits, own = {0: (0, 1), 1: (2, 1), 2: (1, 3), 3: (3, 4)}, {}, pm.SIZE - pm.ZZ
    size = 5 * pm.PER_QUBIT + 4 * own
    matrix, vector, places = np.zeros((size, size)), np.zeros(size), {}
    matrix[:70, :70] = np.kron(np.eye(5), pm.qubit_prior())
    for k, pair in qubits.items():
        rows, theta = 100 * rng.normal(size=(90, pm.SIZE)), 0.01 * rng.normal(size=pm.SIZE)
        fits[k] = PairFit("", theta, rows.T @ rows, np.zeros(pm.SIZE), 0.0, 1.0, 1.0)
        shared = [q * pm.PER_QUBIT + np.arange(pm.PER_QUBIT) for q in pair]
        places[k] = place = np.concatenate([*shared, 70 + k * own + np.arange(own)])
        matrix[np.ix_(place, place)] += rows.T @ rows
        matrix[np.ix_(place[pm.ZZ :], place[pm.ZZ :])] += prior[pm.ZZ :, pm.ZZ :]
        vector[place] += rows.T @ rows @ theta
    covariance = np.linalg.inv(matrix)
    for k, (fit, found) in joined(qubits, fits, dict.fromkeys(fits, prior)).items():
        assert fit.theta == pytest.approx((covariance @ vector)[places[k]], abs=1e-7)
        assert found == pytest.approx(covariance[np.ix_(places[k], places[k])], abs=1e-11)
