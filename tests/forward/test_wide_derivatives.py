"""On a pair the Fisher matrix is built gate by gate, and powers are differentiated in two ways."""

import numpy as np
import pytest

from qiskit_gst import GateSequence
from qiskit_gst.estimation.gauge_slice import transformed_curvature
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_matrix, jacobian
from qiskit_gst.forward.layout import Layout
from tests.instruments import pair_target

GERM = ["x_0", "cz", "y_1", "x_0"]
SEQUENCES = [
    (),
    ("m", "y_0"),
    GateSequence(["x_1"], ["y_1"], 3),
    *(GateSequence(["y_0"], GERM, power, ["m"] * (power == 7)) for power in (1, 2, 7, 1001)),
]


@pytest.fixture(scope="module")
def table():
    noisy = pair_target().with_noise(depolarization=1e-4, rotation=0.1, spam_error=0.1, seed=0)
    return CircuitTable.compile(Layout(noisy, ["y_1"]), SEQUENCES)


def test_the_jacobian_and_fisher_matrix_match_the_adjoint(table):
    point, shape = table.layout.ideal, table.possible.shape
    gradient, weights = table.linearize(point)[1], np.random.default_rng(0).random(shape)
    slow = np.array([gradient(unit.reshape(shape)) for unit in np.eye(weights.size)])
    np.testing.assert_allclose(jacobian(table, point).reshape(slow.shape), slow, atol=1e-9)
    expected = (slow.T * weights.ravel()) @ slow
    assert np.abs(fisher_matrix(table, point, weights) - expected).max() < 1e-7


def test_the_fisher_matrix_follows_a_gauge_transformation(table):
    layout, weights = table.layout, np.ones(table.possible.shape)
    matrix = np.eye(16) + 0.2 * layout.fixed[0]
    moved = fisher_matrix(table, layout.transform(layout.ideal, matrix), weights)
    found = transformed_curvature(layout, fisher_matrix(table, layout.ideal, weights), matrix)
    assert np.abs(found - moved).max() < 1e-9 * moved.max()
