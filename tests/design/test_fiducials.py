import numpy as np
import pytest
from qiskit.circuit import library as lib

from qiskit_gst import GateSet
from qiskit_gst.core.gate_set import nearest_ideal
from qiskit_gst.design.fiducials import Side, select_fiducials
from qiskit_gst.forward.layout import Layout
from tests.design.reference import fiducial_effects, fiducial_state
from tests.gate_sets import RX, RY, ibm_pair, layer, target_and_fixed, two_spam, with_errors

# The least singular value of the states 0, 1, + and +i, which process tomography commonly uses.
TEXTBOOK = np.linalg.svdvals([[1, 0, 0, 1], [1, 0, 0, -1], [1, 1, 0, 0], [1, 0, 1, 0]])[-1] / 2**0.5


def chosen(target, fixed=()):
    layout = Layout(target, fixed)
    return select_fiducials(Side(layout, True)), select_fiducials(Side(layout, False))


def least_singular_value(target, preps, meas):
    states = [fiducial_state(target, word) for word in preps]
    effects = np.vstack([fiducial_effects(target, word) for word in meas])
    return min(np.linalg.svdvals(v)[target.dimension**2 - 1] for v in (states, effects))


@pytest.mark.parametrize("name", ["ibm", "xy"])
def test_a_qubit_gets_the_six_poles_and_the_three_axes(name):
    target, fixed = target_and_fixed(name)
    preps, meas = chosen(target, fixed)
    assert (len(preps), len(meas), preps[0], meas[0]) == (6, 3, (), ())
    assert least_singular_value(target, preps, meas) == pytest.approx(1)


def test_fixed_gates_are_preferred():
    preps, meas = chosen(*target_and_fixed("ibm"))
    assert max(len(word) - word.count("rz") for word in preps + meas) == 1


@pytest.mark.parametrize("rotation", [0, 1e-3])
def test_an_entangler_is_avoided_whatever_its_name(rotation):
    gates = dict(zip("abcde", ibm_pair(lib.ECRGate()).values(), strict=True))
    target = nearest_ideal(with_errors(GateSet.ideal(gates), rotation=rotation))
    preps, meas = chosen(target)
    assert not any("e" in word for word in preps + meas)
    assert least_singular_value(target, preps, meas) > TEXTBOOK**2


def test_an_entangler_is_used_where_nothing_else_spans():
    target = GateSet.ideal({"x": layer(RX, 0), "y": layer(RY, 0), "swap": lib.SwapGate()})
    assert least_singular_value(target, *chosen(target)) > TEXTBOOK**2


@pytest.mark.parametrize("angle", [0.05, 0.4, 3.1])
def test_rotations_near_nothing_or_near_a_half_turn_span_well(angle):
    target = GateSet.ideal({"x": lib.RXGate(angle), "y": lib.RYGate(angle)})
    assert least_singular_value(target, *chosen(target)) > TEXTBOOK


def test_every_preparation_and_measurement_is_used_bare():
    preps, meas = chosen(two_spam())
    assert (preps[:2], meas[:2]) == (((), ("plus",)), ((), ("trine",)))
