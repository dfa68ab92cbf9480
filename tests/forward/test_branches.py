import numpy as np
import pytest
from qiskit.circuit import Measure

from qiskit_gst import GateSequence, GateSet, simulate
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_matrix, jacobian, leverages
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.catalog import Model, parameter_space
from tests.gate_sets import two_spam

SEQUENCES = [
    (),
    ("m",),
    GateSequence(["plus", "m"], ["x", "y"], 9, ["three", "trine"]),
    GateSequence(["x"], ["m", "y"], 3, ["m"]),
    GateSequence(["y"], ["x"], 5, ["trine"]),
    ("three", "x", "m"),
]


@pytest.fixture(params=[(), ("m", "y")], ids=["free", "fixed"])
def table(request):
    plain, measure = two_spam(), GateSet.ideal({"m": Measure()}).instruments["m"]
    three = {"a": measure["0"], "b": measure["1"] / 2, "c": plain.gates["x"] @ measure["1"] / 2}
    gates = {"m": measure, **plain.gates, "three": three}
    noisy = GateSet(gates, plain.preparations, plain.measurements).with_noise(
        depolarization=0.05, rotation=0.2, spam_error=0.1, seed=0
    )
    return CircuitTable.compile(Layout(noisy, request.param), SEQUENCES)


def test_each_row_holds_every_branch_of_its_circuit(table):
    layout, (labels, numbers) = table.layout, table.outcome_labels
    predicted = table.probabilities(layout.ideal)
    assert np.array_equal(numbers >= 0, table.possible) and not predicted[numbers < 0].any()
    names = layout.free_gates + layout.fixed_gates
    for sequence, row, own, plays in zip(
        SEQUENCES, predicted, numbers, table.gate_counts, strict=True
    ):
        found = {labels[k]: p for k, p in zip(own, row, strict=True) if k >= 0}
        assert found == pytest.approx(layout.target.probabilities(sequence))
        assert plays.tolist() == [sequence.count(name) for name in names]
    rows = np.array([4, 2, 1])
    np.testing.assert_allclose(table.subset(rows).probabilities(layout.ideal), predicted[rows])
    assert layout.unpack(layout.ideal) == layout.target


def test_derivatives_match_differences(table):
    point, weights = table.layout.ideal, np.random.default_rng(0).random(table.possible.shape)
    steps = 1e-6 * np.eye(len(point))
    slow = [table.probabilities(point + s) - table.probabilities(point - s) for s in steps]
    slow = np.moveaxis(slow, 0, -1) / 2e-6
    np.testing.assert_allclose(jacobian(table, point), slow, atol=1e-7)
    gradient = table.linearize(point)[1](weights)
    np.testing.assert_allclose(gradient, np.tensordot(weights, slow, 2), atol=1e-6)
    space = parameter_space(Model("TP"), table.layout)
    along = space.tangent(space.parameters(point)).push(np.eye(space.size))
    slow = slow @ along
    np.testing.assert_allclose(slow.sum(axis=1), 0, atol=1e-6)
    fisher = along.T @ fisher_matrix(table, point, weights, trace_preserving=True) @ along
    np.testing.assert_allclose(fisher, np.einsum("co,coa,cob->ab", weights, slow, slow), atol=1e-5)
    expected = np.einsum("co,coa,coa->c", weights, slow, slow)
    np.testing.assert_allclose(leverages(table, point, weights, along), expected, rtol=1e-6)


def test_simulated_counts_follow_the_probabilities(table):
    truth = table.layout.target
    for sequence, counts in simulate(truth, SEQUENCES, 10**8, seed=0).items():
        seen = {outcome: n / 1e8 for outcome, n in counts.items() if n}
        assert seen == pytest.approx(truth.probabilities(sequence), abs=3e-4)
