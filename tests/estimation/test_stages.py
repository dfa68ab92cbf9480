import numpy as np
import pytest
from qiskit.quantum_info import Choi

from qiskit_gst import Design, Model, fit, simulate
from qiskit_gst.estimation.problem import Problem
from qiskit_gst.forward.layout import Layout
from tests.gate_sets import target_and_fixed
from tests.reference import read_reference


def test_circuits_that_are_written_out_keep_their_depth():
    target = target_and_fixed("xy")[0]
    written = [tuple(s) for s in Design.create(target, max_depth=256, seed=0).sequences]
    assert Problem.build(simulate(target, written, 10, seed=0), Layout(target)).depths.max() == 256


# The first release, which took the whole gauge slice at every step, reached these values.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "released"), [(Model("Lindblad"), 6023.795), (Model("CPTP", spam="TP"), 6016.880)]
)
def test_a_pair_with_a_loose_gauge_converges(reference_data, model, released):
    estimate = fit(read_reference(reference_data, "bench-2q"), model=model)
    assert estimate.converged and estimate.two_delta_logl < released
    for gate in estimate.target.gates:
        assert np.linalg.eigvalsh(Choi(estimate.gate_set.channel(gate)).data)[0] > -1e-8
