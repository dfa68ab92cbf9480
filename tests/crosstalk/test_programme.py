from itertools import combinations

import numpy as np
import pytest
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator

from qiskit_gst import CrosstalkTomography, GSTError
from qiskit_gst.crosstalk.chip import Region, read_chip
from qiskit_gst.crosstalk.dense_design import dense_plays
from qiskit_gst.crosstalk.rounds import Rounds
from qiskit_gst.crosstalk.spectators import echoes
from qiskit_gst.crosstalk.steps import Layers, qiskit_circuits
from tests.crosstalk.planted import TEE, Described, chain, programme_for


def heavy_hex(distance):
    return CouplingMap.from_heavy_hex(distance, bidirectional=False).get_edges()


def test_rounds_cover_everything_and_keep_their_distance():
    chip = read_chip(Described(heavy_hex(5)), range(57), [(0, 1)])
    rounds, couplers = Rounds.of(chip), {k for k, r in enumerate(chip.regions) if r.gate}
    assert sorted(k for group in rounds.pairs for k in group) == list(range(len(chip.regions)))
    assert {k for group in rounds.dense for k in group} == couplers
    watched = sorted(item for group in rounds.spectators for item in group)
    assert watched == sorted((k, q) for k in couplers for q in chip.around(chip.regions[k].qubits))
    for group in rounds.pairs:
        for first, second in combinations([chip.regions[k].qubits for k in group], 2):
            assert chip.around(first).union(first).isdisjoint(second)
    for group in rounds.spectators:
        busy = {q for k, watcher in group for q in (*chip.regions[k].qubits, watcher)}
        for k, watcher in group:
            assert chip.neighbours[watcher] & busy <= set(chip.regions[k].qubits)


def test_the_number_of_circuits_does_not_grow():
    for edges in (TEE, heavy_hex(3), heavy_hex(7)):
        programme = programme_for(Described(edges))
        rounds = programme.rounds
        others = sum(len([*echoes(programme.chip, group, 64)]) for group in rounds.spectators)
        assert sum(programme._pair_counts) + others + 40 * (1 + len(rounds.dense)) == 2000


def test_circuits_are_native_and_in_step(short):
    target = Described(chain(4)).target
    for circuit in qiskit_circuits(short.chip, short.plays[::9], "", physical=True):
        clocks = [0] * 4
        for instruction in circuit.data:
            name, qubits = (
                instruction.name,
                tuple(circuit.find_bit(q).index for q in instruction.qubits),
            )
            if name == "barrier":
                assert len(qubits) == 4 and len(set(clocks)) == 1
                continue
            assert target.instruction_supported(name, qubits)
            ticks = (
                instruction.params[0] if name == "delay" else target[name][qubits].duration / 4e-9
            )
            for qubit in qubits:
                clocks[qubit] += round(ticks)
        assert len(set(clocks)) == 1 and circuit.count_ops()["measure"] == 4


@pytest.mark.parametrize("gate", ["cz", "ecr", "cx"])
def test_dense_circuits_have_the_outcome_in_their_label(gate):
    chip = read_chip(Described([(1, 0), (1, 2), (2, 3)], gate), [3, 1, 0, 2])
    plays = list(dense_plays(Layers(chip), 1, (0, 2), 4, 4, np.random.default_rng(0)))
    for play, circuit in zip(plays, qiskit_circuits(chip, plays, "", physical=False), strict=True):
        state = Statevector(circuit.remove_final_measurements(inplace=False))
        assert state.probabilities()[int(play.label[-1][::-1], 2)] == pytest.approx(1)


def test_faulty_qubits_and_couplers_are_skipped():
    backend = Described(chain(6), broken=[(1,), (3, 4)])
    assert CrosstalkTomography("all", backend).physical_qubits == (0, 2, 3, 4, 5)
    chip = read_chip(backend, range(6))
    assert [region.qubits for region in chip.regions] == [(2, 3), (4, 5), (0,)]
    assert chip.skipped == ((1,), (3, 4))
    # A faulty coupler still joins its qubits, and its ZZ is measured on request.
    assert not any({0, 1} <= set(group) for group in Rounds.of(chip).pairs)
    assert Region((3, 4)) in read_chip(backend, range(6), [(4, 3)]).regions


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["every", Described(chain(2))], {}, "choice of qubits"),
        (["all"], {}, "must be a BackendV2"),
        ([range(1001)], {}, "at most 1,000 qubits"),
        ([[0, 9], Described(chain(2))], {}, "has no qubit 9"),
        (["all", Described(list(combinations(range(8), 2)))], {}, "more than 6 couplers"),
        ([[0, 1], AerSimulator()], {}, "how long sx takes"),
        (["all", Described(chain(3))], {"pairs": [(0, 5)]}, "not within"),
        (["all", Described(chain(3))], {"pairs": [(0, 1, 2)]}, "two distinct"),
        (["all", Described(chain(3))], {"max_depth": 1000}, "at most 256"),
        (["all", Described(chain(3))], {"depth": 8}, "Unknown option"),
    ],
)
def test_bad_requests_are_refused(arguments, options, message):
    with pytest.raises(GSTError, match=message):
        CrosstalkTomography(*arguments, **options)
