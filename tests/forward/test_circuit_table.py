"""The fast probabilities, gradient and Fisher matrix against slow, obvious twins."""

import numpy as np
import pytest
from qiskit.quantum_info import random_density_matrix, random_quantum_channel, random_unitary

from qiskit_gst import GateSequence, GateSet
from qiskit_gst.forward import fisher, jacobians
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.layout import Layout


def random_gate_set(d, rng):
    def seed():
        return int(rng.integers(2**31))

    gates = {
        name: 0.97 * random_quantum_channel(d, rank=1, seed=seed())
        + 0.03 * random_quantum_channel(d, seed=seed())
        for name in "abc"
    }
    kets = random_unitary(d, seed=seed()).data
    first = random_density_matrix(d, seed=seed()).data
    return GateSet.from_channels(
        gates,
        preparations={name: random_density_matrix(d, seed=seed()) for name in ("r0", "r1")},
        measurements={
            "m0": {str(k): ket for k, ket in enumerate(kets)},
            "m1": {"u": first / 2, "v": first / 2, "w": np.eye(d) - first},
        },
    )


def random_sequences(rng):
    def word(longest):
        return tuple(rng.choice(list("abc"), rng.integers(longest + 1)).tolist())

    germs = [("a",), ("b",), ("a", "c"), ("c", "b", "a", "a"), ()]
    sequences = [GateSequence(), GateSequence((), word(40))]
    for _ in range(60):
        before = [(), ("r0",), ("r1",)][rng.integers(3)] + word(3)
        after = word(3) + [(), ("m1",)][rng.integers(2)]
        sequences.append(GateSequence(before, germs[rng.integers(5)], rng.integers(14), after))
    return sequences


def slow_probabilities(layout, elements, sequences):
    """One matrix-vector product per gate. It takes complex elements, for exact derivatives."""
    gates, states, effects = layout.split(elements)
    gates = {**layout.target.gates, **dict(zip(layout.free_gates, gates, strict=True))}
    result = np.zeros((len(sequences), max(map(len, layout.outcomes.values()))), elements.dtype)
    for row, sequence in zip(result, sequences, strict=True):
        state = states[int("r1" in sequence)]
        for name in sequence:
            if name in gates:
                state = gates[name] @ state
        rows = layout.effect_rows["m1" if "m1" in sequence else "m0"]
        row[: len(rows)] = effects[rows] @ state
    return result


@pytest.fixture(params=[(2, ()), (2, ("b",)), (2, ("a", "b", "c")), (3, ("a",)), (4, ("a", "c"))])
def case(request):
    d, fixed = request.param
    rng = np.random.default_rng(d + len(fixed))
    layout, sequences = Layout(random_gate_set(d, rng), fixed), random_sequences(rng)
    steps = layout.ideal + 1e-30j * np.eye(layout.size)
    slow = np.stack([slow_probabilities(layout, x, sequences).imag / 1e-30 for x in steps], axis=2)
    return layout, sequences, CircuitTable.compile(layout, sequences), slow, rng


def test_probabilities_and_gradient(case):
    layout, sequences, table, slow_jacobian, rng = case
    probabilities, gradient = table.linearize(layout.ideal)
    expected = slow_probabilities(layout, layout.ideal, sequences)
    np.testing.assert_allclose(probabilities, expected, atol=1e-13)
    for sequence, row in zip(sequences, expected, strict=True):
        single = list(layout.target.probabilities(tuple(sequence)).values())
        np.testing.assert_allclose(single, row[: len(single)], atol=1e-13)
    weights = rng.normal(size=expected.shape)
    np.testing.assert_allclose(gradient(weights), np.tensordot(weights, slow_jacobian), atol=1e-11)
    np.testing.assert_allclose(
        table.subset(np.arange(5, 20, 3)).probabilities(layout.ideal), expected[5:20:3], atol=1e-13
    )


@pytest.mark.parametrize("batch", [1_500_000, 5_000])
def test_jacobian_and_fisher_matrix(case, batch, monkeypatch):
    monkeypatch.setattr(jacobians, "_BATCH", batch)
    layout, _, table, slow, rng = case
    np.testing.assert_allclose(fisher.jacobian(table, layout.ideal), slow, atol=1e-12)
    weights = rng.uniform(0.1, 10, slow.shape[:2])
    expected = np.einsum("co,coi,coj->ij", weights, slow, slow, optimize=True)
    np.testing.assert_allclose(
        fisher.fisher_matrix(table, layout.ideal, weights), expected, atol=1e-9
    )
    # The difference of two physical gate sets is a trace-preserving direction.
    direction = layout.pack(random_gate_set(layout.dimension, rng)) - layout.ideal
    for dtype, tolerance in ((np.float64, 1e-10), (np.float32, 1e-4)):
        quick = fisher.fisher_matrix(
            table, layout.ideal, weights, trace_preserving=True, dtype=dtype
        )
        assert direction @ quick @ direction == pytest.approx(
            direction @ expected @ direction, rel=tolerance
        )


def test_both_ways_to_a_qubits_jacobian_agree_in_many_batches(monkeypatch):
    rng = np.random.default_rng(0)
    layout = Layout(random_gate_set(2, rng), ["b"])
    table = CircuitTable.compile(layout, random_sequences(rng) * 20)
    monkeypatch.setattr(jacobians, "_BATCH", 16 * table.tree.size * layout.states_start)
    mixing, found = rng.normal(size=(len(table), 2, 3)), []
    for way in (jacobians._by_product, jacobians._by_play):
        numbers, rows = zip(*way(table, layout.ideal, mixing, float), strict=True)
        assert len(numbers) > 1
        found.append(np.concatenate(rows)[np.argsort(np.concatenate(numbers))])
    np.testing.assert_allclose(*found, atol=1e-12)


def test_gauge_directions_change_no_probability(case):
    layout, sequences, *_, rng = case
    layout = Layout(layout.target)
    generators = rng.normal(size=(3, layout.width, layout.width))
    derivative = fisher.jacobian(CircuitTable.compile(layout, sequences), layout.ideal)
    directions = layout.gauge_directions(layout.ideal, generators)
    assert np.abs(directions).max() > 1
    np.testing.assert_allclose(derivative @ directions.T, 0, atol=1e-11)
