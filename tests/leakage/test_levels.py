"""Leaky gate sets and the models' algebra, against Kraus operators and finite differences."""

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, Measure, Reset, SXGate

from qiskit_gst import GateSequence, GateSet, GSTError, simulate, with_leakage
from qiskit_gst.core.levels import entangles
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import jacobian
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.level_layout import LevelLayout
from qiskit_gst.models.catalog import Model, parameter_space
from qiskit_gst.models.leaky_spaces import incoherent_space
from tests.gate_sets import layer, two_spam
from tests.leakage import transmons as t

TARGET = GateSet.ideal({name: t.ONE_QUBIT[name] for name in ("sx", "x", "rz", "id")})
PAIR = GateSet.ideal({"sx_0": layer(SXGate(), 0), "sx_1": layer(SXGate(), 1), "cx": CXGate()})
CIRCUITS = [
    GateSequence(("sx",), germ, power, ("rz", "sx"))
    for germ in (("sx",), ("x", "rz"), ("sx", "id", "x"))
    for power in (1, 7, 50)
]


@pytest.mark.parametrize(("coupling", "phase"), [(0, 0), (0.03 + 0.04j, 0.7), (0.05, 0)])
def test_a_leaky_qubit_follows_its_kraus_operators(coupling, phase):
    up = coupling * t.ket_bra(2, 1)
    mixing = t.channel(t.expm(-1j * (up + up.conj().T)))
    gates = {
        name: t.channel(*t.leak(2e-3, 5e-3)) @ mixing @ t.channel(t.on_three(unitary, phase))
        for name, unitary in t.ONE_QUBIT.items()
    }
    device = t.Device(gates, t.ONE_QUBIT, np.array([[1, 0, 0], [0, 1, 0.1], [0, 0, 0.9]]))
    reads = {"1": 0.1, "2": 0.9}
    built = with_leakage(
        TARGET, 2e-3, seepage=5e-3, coupling=coupling, phase=phase, leaked_readout=reads
    )
    for circuit in CIRCUITS:
        found = list(built.probabilities(circuit).values())
        assert found == pytest.approx(device.probabilities(circuit), abs=1e-10)


def test_a_noisy_gate_keeps_its_noise_and_stays_a_channel():
    noisy = TARGET.with_noise(depolarization=0.01, rotation=0.05, spam_error=0.02, seed=1)
    still = with_leakage(noisy, phase=1.0)
    assert still.probabilities(CIRCUITS[4]) == pytest.approx(noisy.probabilities(CIRCUITS[4]))
    assert with_leakage(noisy, 0.01, coupling=0.1).channel("x").is_cptp()


def test_a_pair_leaks_on_the_qubit_that_is_named():
    built = with_leakage(PAIR, {"sx_1": (0, 0.1)}, leaked_readout="2")
    assert built.probabilities(["sx_1"]) == pytest.approx(
        dict.fromkeys(built.measurements["M"], 0) | {"00": 0.5, "10": 0.4, "20": 0.1}
    )
    # The partner of a leaked qubit still obeys its own gates.
    assert built.probabilities(["sx_1", "sx_0", "sx_0"])["21"] == pytest.approx(0.1)
    assert all(built.channel(name).is_cptp() for name in built.gates)
    counts = simulate(built, [["sx_1"]], 10_000, seed=0)[["sx_1"]]
    assert counts["20"] == pytest.approx(1000, abs=100)


def test_level_two_reads_as_one_by_default():
    built = with_leakage(TARGET, {"x": 0.5})
    assert built.probabilities(["x", "x"]) == pytest.approx({"0": 0, "1": 1})


@pytest.mark.parametrize(
    ("gate_set", "options", "message"),
    [
        (TARGET, {"leakage": 0.6}, "at most 0.5"),
        (TARGET, {"leakage": -1e-3}, "between 0 and 1"),
        (TARGET, {"leakage": {"cz": 1e-3}}, "Unknown gate"),
        (TARGET, {"seepage": (0.1, 0.1)}, "2 rates"),
        (TARGET, {"phase": 1j}, "real number"),
        (TARGET, {"leaked_readout": {"0": 0.5}}, "add up to 1"),
        (TARGET, {"leaked_readout": "unknown"}, "needs to be told"),
        (TARGET, {"leak": 0.1}, "Unknown option"),
        (PAIR, {"coupling": 0.1}, "one qubit"),
        (two_spam(), {}, "read a bit"),
        (with_leakage(TARGET), {}, "dimension 3"),
        (GateSet.ideal({"sx": SXGate(), "m": Measure()}), {}, "mid-circuit"),
        (GateSet.ideal({"sx": SXGate(), "r": Reset()}), {}, "reset"),
    ],
)
def test_bad_requests_are_refused(gate_set, options, message):
    with pytest.raises(GSTError, match=message):
        with_leakage(gate_set, **options)


def test_entangling_gates_are_told_by_their_matrices():
    assert [entangles(gate) for gate in PAIR.gates.values()] == [False, False, True]


@pytest.mark.parametrize(("target", "model"), [(TARGET, "H+S"), (PAIR, "CPTP")])
def test_the_derivatives_are_those_of_the_probabilities(target, model):
    inner, rng = Layout(target), np.random.default_rng(0)
    layout = LevelLayout(inner, 3)
    readout = np.eye(3)[[2] * layout.levels.qubits]
    space = incoherent_space(layout, parameter_space(Model(model), inner), readout)
    point = space.parameters(layout.ideal) + 0.01 * rng.normal(size=space.size)
    names = list(target.gates)
    table = CircuitTable.compile(layout, [GateSequence(names, names[::-1], 3, names[:1]), names])
    step = 1e-6 * rng.normal(size=space.size)
    up, down = (table.probabilities(space.elements(point + s * step)) for s in (1, -1))
    change = (up - down) / 2
    slopes = jacobian(table, space.elements(point))
    assert slopes @ space.tangent(point).push(step) == pytest.approx(change, abs=1e-11)
    assert up.sum(axis=1) == pytest.approx(1)
    matrix = space.curvature(table, point, np.ones_like(up))
    assert step @ matrix @ step == pytest.approx(np.sum(change**2), rel=1e-5)
