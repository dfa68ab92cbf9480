from collections import defaultdict
from itertools import product

import numpy as np
import pytest

from qiskit_gst import Design
from qiskit_gst.design.amplification import Amplifier
from qiskit_gst.design.depths import BaseCircuit
from qiskit_gst.design.greedy import Knowledge, Level, Probe
from qiskit_gst.forward.layout import Layout
from tests.design.reference import mean_variance, unamplified
from tests.gate_sets import target_and_fixed, with_errors


def design_for(name, **options):
    target, fixed = target_and_fixed(name)
    return Design.create(target, max_depth=32, fixed_gates=fixed, **options)


def test_without_reduction_every_base_circuit_has_every_pair():
    design = design_for("xyi", pair_reduction=None)
    bases = [germ * (depth // len(germ)) for germ, depth in product(design.germs, design.depths)]
    parts = product(design.prep_fiducials, bases, design.meas_fiducials)
    assert set(design.sequences) == {prep + base + meas for prep, base, meas in parts}


@pytest.mark.parametrize("name", ["ibm", "qutrit", "two-spam"])
@pytest.mark.parametrize(
    "options",
    [
        {"pair_reduction": "per_germ"},
        {"pair_reduction": "global"},
        {"pair_reduction": "random"},
        {"pair_reduction": "random", "pair_fraction": 0.001},
    ],
)
def test_every_reduction_keeps_every_amplified_direction(name, options):
    design, whole = design_for(name, **options), design_for(name, pair_reduction=None)
    assert set(design.sequences) < set(whole.sequences)
    assert unamplified(design.target, design.fixed_gates, design.germs, design.sequences) == 0
    assert design.check().complete


def test_gains_that_are_updated_in_place_equal_those_computed_afresh():
    design, base = design_for("qutrit"), BaseCircuit(("x01", "x12"), 8, 16, True)
    fiducials = design.prep_fiducials, design.meas_fiducials
    probe = Probe(Amplifier(Layout(design.target)), *fiducials, [base])
    level = Level([base], [Knowledge(probe)], np.random.default_rng(0))
    level.refresh()
    for _ in range(3):
        level.take(*level.best())
    updated = level.gains / level.gains.max()
    level.refresh()
    np.testing.assert_allclose(updated, level.gains / level.gains.max(), atol=0.01)


def test_check_sees_lost_pairs():
    saved = design_for("xyi").__json_encode__()
    for base in saved["bases"]:
        base["pairs"] = [0]
    design = Design.__json_decode__(saved)
    check = design.check()
    lost = unamplified(design.target, (), design.germs, design.sequences)
    assert check.amplifiable - check.amplified == lost > 0
    assert "The circuits do not amplify" in check.missing[0]


def test_global_reduction_uses_the_same_pairs_everywhere():
    pairs = defaultdict(set)
    for s in design_for("random-1q", pair_reduction="global").sequences:
        if s.depth > 16:
            pairs[s.germ].add((s.prep_fiducial, s.meas_fiducial))
    assert len({frozenset(used) for germ, used in pairs.items() if len(germ) > 2}) == 1


def test_random_reduction_keeps_the_fraction():
    half, whole = (
        sum(s.depth > 4 for s in design_for("qutrit", **options).sequences)
        for options in (
            {"pair_reduction": "random", "pair_fraction": 0.5},
            {"pair_reduction": None},
        )
    )
    assert half / whole == pytest.approx(0.5, abs=0.05)


def test_chosen_pairs_are_more_precise_per_shot_than_random_ones_or_all():
    designs = [design_for("qutrit", pair_reduction=kind) for kind in ("per_germ", "random", None)]
    truth = with_errors(designs[0].target)
    chosen, *others = (mean_variance(truth, (), design.sequences, 1e6) for design in designs)
    assert chosen < min(others)
