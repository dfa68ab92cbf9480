"""Work that is shared between fits, or done early, must not change any answer."""

import gc
import weakref

import numpy as np
import pandas as pd

from qiskit_gst import Dataset, Estimate, GateSequence, GateSet, fit, simulate
from qiskit_gst.analysis.estimate import derived
from tests.gate_sets import with_errors
from tests.studies import setting


def unshared(target):
    return GateSet.__json_decode__(target.__json_encode__())


def test_a_fit_does_not_depend_on_the_fits_before_it():
    target, fixed, design = setting("ibm", 16)
    first, second = (
        simulate(with_errors(target, fixed, seed=k), design, 1000, seed=k) for k in (0, 1)
    )
    # The same circuits, split in another way, fall into other stages.
    written_out = Dataset([(GateSequence(germ=s), row) for s, row in second.items()])
    tables = []
    for counts in (first, second, written_out):
        shared, alone = (fit(counts, t, fixed_gates=fixed) for t in (target, unshared(target)))
        pd.testing.assert_frame_equal(shared.metrics, alone.metrics, check_exact=True)
        pd.testing.assert_frame_equal(shared.violation_by_circuit, alone.violation_by_circuit)
        tables.append(derived(shared).problem.table)
    assert tables[0] is tables[1] is not tables[2]


def test_what_is_shared_goes_with_its_target():
    target, fixed, design = setting("ibm", 4)
    counts = simulate(with_errors(target, fixed), design, 1000, seed=0)
    estimate = fit(counts, unshared(target), fixed_gates=fixed)
    assert len(estimate.calibration)
    layout = weakref.ref(derived(estimate).record.layout)
    del estimate
    gc.collect()
    assert layout() is None


def test_tests_made_during_a_pairs_fit_are_those_made_after_it():
    target, fixed, design = setting("ibm-cz", 2)
    counts = simulate(with_errors(target, fixed), design, 1000, seed=0)
    early = fit(counts, target, fixed_gates=fixed, _diagnoses=True)
    assert "violation" in vars(derived(early)) and "diagnosis" in vars(derived(early).robustness)
    late = Estimate.__json_decode__(early.__json_encode__())
    np.testing.assert_allclose(early.goodness_of_fit.p_value, late.goodness_of_fit.p_value, 1e-6)
    columns = ["p_value", "size", "upper_bound"]
    pd.testing.assert_frame_equal(early.diagnosis[columns], late.diagnosis[columns], rtol=1e-3)
