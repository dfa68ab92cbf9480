import numpy as np
import pytest
from scipy.linalg import expm

from qiskit_gst import Model
from qiskit_gst.core.basis import transfer_to_choi
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.catalog import MODEL_NAMES, parameter_space
from qiskit_gst.models.cones import margin
from tests.gate_sets import target_and_fixed, with_errors


def inside(model, name):
    target, fixed = target_and_fixed(name)
    layout = Layout(target, fixed)
    space, rng = parameter_space(Model(model), layout), np.random.default_rng(0)
    rough = layout.pack(with_errors(target, fixed)) + 1e-3 * rng.normal(size=layout.size)
    return space, space.interior(rough, 1e-3), rng


@pytest.mark.parametrize("name", ["ibm", "ibm-cz", "qutrit", "two-spam"])
@pytest.mark.parametrize("model", MODEL_NAMES)
def test_every_model_has_an_interior_a_derivative_and_a_gauge(model, name):
    space, parameters, rng = inside(model, name)
    elements = space.elements(parameters)
    assert margin(space.cones, parameters) > 0
    np.testing.assert_allclose(space.parameters(elements), parameters, atol=1e-12)
    if space.cones:
        assert np.linalg.eigvalsh(transfer_to_choi(space.layout.split(elements)[0])).min() > -1e-12

    step = 1e-6 * rng.normal(size=space.size)
    change = (space.elements(parameters + step) - space.elements(parameters - step)) / 2
    np.testing.assert_allclose(space.tangent(parameters).push(step), change, atol=1e-12)

    matrix = expm(np.tensordot(0.01 * rng.normal(size=len(space.generators)), space.generators, 1))
    moved = space.layout.transform(elements, matrix)
    assert np.abs(moved - elements).max() > 1e-5
    np.testing.assert_allclose(space.elements(space.parameters(moved)), moved, atol=1e-10)


@pytest.mark.parametrize(
    ("model", "size", "gauge", "frame"),
    [
        ("full", 60, 16, 0),
        ("TP", 43, 12, 0),
        ("Lindblad", 43, 12, 0),
        # Three rotations, and two stretches that trade S_Y against S_Z of a quarter turn.
        ("H+S", 25, 1, 5),
        ("unitary", 16, 4, 0),
        ("depolarizing", 10, 1, 0),
        ("shared-depolarizing", 8, 1, 0),
    ],
)
def test_parameter_counts_for_idle_x_and_y(model, size, gauge, frame):
    space = inside(model, "xyi")[0]
    assert (space.size, len(space.generators), len(space.frame_generators)) == (size, gauge, frame)
