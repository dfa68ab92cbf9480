from math import pi

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy.integrate import solve_ivp

from qiskit_gst import CrosstalkSimulator, GSTError, GSTWarning
from qiskit_gst.crosstalk.simulated.outcomes import Simulation
from qiskit_gst.crosstalk.simulated.schedule import Schedule
from qiskit_gst.crosstalk.steps import qiskit_circuits
from tests.crosstalk.planted import Described, chain, moments_of


def on(letters, *qubits):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], 3).to_matrix()


def test_it_follows_the_master_equation():
    backend = CrosstalkSimulator(
        Described(chain(3)),
        zz={(0, 1): 400e3, (2, 1): -300e3},
        detuning={2: 250e3},
        drive_crosstalk={(1, 2): (0.05, -0.03, 0.08)},
        spectator_phase={((0, 1), 2): 0.1},
        t1={1: 20e-6},
        t2={1: 15e-6},
        gate_errors={"cz": 0.02},
        reported_noise=False,
    )
    circuit = QuantumCircuit(3)
    circuit.sx([0, 1, 2])
    circuit.cz(0, 1)
    circuit.delay(10, 2)
    circuit.sx(2)  # It plays during the cz.
    circuit.delay(100, 1)
    circuit.sx([0, 1])
    [(_, found)] = Simulation(
        backend._physics, [Schedule(backend.target).read(circuit)[0]], 3
    ).distributions[0]

    # In nanoseconds: each pulse's start, length and whole rotation.
    sx = [pi / 4 * on("X", q) for q in range(3)]
    sx[1] = sx[1] + (0.05 * on("X", 2) - 0.03 * on("Y", 2) + 0.08 * on("Z", 2)) / 2
    cz = -pi / 4 * (on("ZZ", 0, 1) - on("Z", 0) - on("Z", 1)) + 0.05 * on("Z", 2)
    pulses = [(0, 24, sum(sx)), (24, 84, cz), (64, 24, sx[2]), (108, 24, sx[0]), (508, 24, sx[1])]
    static = pi * (200e-6 * on("ZZ", 0, 1) - 150e-6 * on("ZZ", 1, 2) + 250e-6 * on("Z", 2))
    decays = [
        (1 / 20e3, (on("X", 1) + 1j * on("Y", 1)) / 2),
        ((1 / 15e3 - 1 / 40e3) / 2, on("Z", 1)),
    ]
    flips = [(0.02 / 15 / 84, on(a + b, 0, 1)) for a in "IXYZ" for b in "IXYZ"][1:]

    def slope(time, state):
        rho, hamiltonian = state.reshape(8, 8), static
        for start, length, turn in pulses:
            if start < time < start + length:
                hamiltonian = (
                    hamiltonian + turn * (1 - np.cos(2 * pi * (time - start) / length)) / length
                )
        change = -1j * (hamiltonian @ rho - rho @ hamiltonian)
        for rate, jump in decays + (flips if 24 < time < 108 else []):
            loss = jump.conj().T @ jump
            change += rate * (jump @ rho @ jump.conj().T - (loss @ rho + rho @ loss) / 2)
        return change.ravel()

    end = solve_ivp(slope, (0, 532), np.eye(64, dtype=complex)[0], max_step=4, rtol=1e-6, atol=1e-8)
    assert found == pytest.approx(np.diag(end.y[:, -1].reshape(8, 8)).real, abs=3e-4)


def test_a_ramsey_fringe_on_a_wide_device():
    backend = CrosstalkSimulator(
        Described(chain(70)),
        zz={(68, 69): 100e3},
        detuning={69: 30e3},
        jitter={69: 40e3},
        readout_error={69: (0.02, 0.1), 0: 1.0},
        reported_noise=False,
    )
    circuit = QuantumCircuit(70, 66)
    circuit.sx(69)
    circuit.delay(3, 69, "us")
    circuit.sx(69)
    circuit.measure([0, 69], [0, 65])
    counts = backend.run(circuit, shots=40_000, seed_simulator=0).result().get_counts()
    assert set(counts) == {first + "0" * 64 + "1" for first in "01"}
    time = 2 * pi * 3.02e-6
    excited = (1 + np.cos(80e3 * time) * np.exp(-((40e3 * time) ** 2) / 2)) / 2
    assert counts["1" + "0" * 64 + "1"] / 40_000 == pytest.approx(0.02 + 0.88 * excited, abs=0.01)


def test_it_reads_from_the_circuits_what_the_studies_give_it(short):
    timeline, plays = Schedule(Described(chain(4)).target), short.plays[:40]
    circuits = qiskit_circuits(short.chip, plays, "", physical=True)

    def content(moments):
        turns, found = [], []
        for moment in moments:
            turns += moment.events
            if moment.length:
                found, turns = [*found, (turns, moment.length)], []
        return found

    for circuit, moments in zip(circuits, moments_of(short), strict=False):
        assert content(timeline.read(circuit)[0]) == content(moments)


def test_it_says_what_it_leaves_out():
    zz = {(0, 1): 5e4, (1, 2): 1e3}
    backend, circuit = (
        CrosstalkSimulator(Described(chain(3)), zz=zz, max_cluster=2),
        QuantumCircuit(3),
    )
    circuit.sx([0, 1, 2])
    with pytest.warns(GSTWarning, match=r"ZZ of \(1, 2\) is left out"):
        backend.run(circuit)
    circuit.cz([0, 1], [1, 2])
    with pytest.raises(GSTError, match="join more than 2 qubits"):
        backend.run(circuit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"zz": {(0, 7): 1e3}}, "2 distinct qubit"),
        ({"zz": {(0, 1): float("nan")}}, "finite number"),
        ({"zz": 5e3}, "must be a dict"),
        ({"drive_crosstalk": {(0, 1): (1, 2)}}, "1 or 3 finite"),
        ({"spectator_phase": {((0, 2), 1): 0.1}}, "no entangler there"),
        ({"t1": 1e-5, "t2": 1e-4}, "twice t1"),
        ({"gate_errors": {"ecr": 0.1}}, "not a pulse"),
        ({"readout_error": 2}, "from 0 to 1"),
        ({"max_cluster": 30}, "at most 10"),
        ({"crosstalk": 1}, "Unknown option"),
    ],
)
def test_bad_choices_are_refused(options, message):
    with pytest.raises(GSTError, match=message):
        CrosstalkSimulator(Described(chain(3)), **options)


def test_circuits_that_it_cannot_play_are_refused():
    backend, foreign, late = (
        CrosstalkSimulator(Described(chain(2))),
        QuantumCircuit(1),
        QuantumCircuit(1, 1),
    )
    foreign.h(0)
    late.measure(0, 0)
    late.sx(0)
    for circuit, message in ((foreign, "has no h"), (late, "cannot play sx")):
        with pytest.raises(GSTError, match=message):
            backend.run(circuit)
