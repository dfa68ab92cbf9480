import json
import re

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2, FakeMarrakesh, FakeTorino

from qiskit_gst import Design, GateSet, GateSetTomography, GSTError
from qiskit_gst.design import allocation
from qiskit_gst.design.budget import Clock, Workload
from qiskit_gst.design.design import designs_within
from tests.benchmarks import time_budget as study
from tests.design.reference import unamplified
from tests.gate_sets import RX, RY, target_and_fixed

TARGET, FIXED = target_and_fixed("ibm")
PULSES = ("sx", "x", "id")
XY = GateSet.ideal({"x": RX, "y": RY})


def within(seconds, error=5e-4, **options):
    times = {"gate_durations": 30e-9, "shot_overhead": 250e-6, "job_overhead": 2}
    options = {"fixed_gates": FIXED, "gate_errors": dict.fromkeys(PULSES, error)} | times | options
    return Design.create(TARGET, time_budget=seconds, **options)


def seconds_of(design, shots, duration=30e-9):
    pulses = sum(len(s) - s.count("rz") for s in design.sequences)
    return 2 + shots * (250e-6 * len(design.sequences) + duration * pulses)


def workload(error, duration=30e-9, target=TARGET):
    free = [name for name in target.gates if name != "rz"]
    fixed = FIXED if target is TARGET else ()
    return Workload(target, fixed, dict.fromkeys(free, error), 0.01, dict.fromkeys(free, duration))


@pytest.fixture(scope="module")
def design():
    return within(30)


@pytest.mark.parametrize("seconds", [5, 8, 30, 1000])
def test_the_budget_is_kept_and_one_more_shot_would_break_it(seconds):
    design = within(seconds)
    assert seconds_of(design, design.shots) <= seconds < seconds_of(design, design.shots + 1)
    assert design.check().complete
    assert unamplified(TARGET, FIXED, design.germs, design.sequences) == 0


def test_a_budget_too_small_is_refused_with_the_least_that_would_do():
    with pytest.raises(GSTError, match="too small") as refusal:
        within(1)
    least = float(re.search(r"would do is (\S+) s", str(refusal.value))[1])
    assert within(least).check().complete
    with pytest.raises(GSTError, match=f"would do is {least} s"):
        within(0.99 * least)


def test_depth_follows_the_errors_the_durations_and_the_ceiling(design):
    assert design.depths[-1] / within(30, 5e-3).depths[-1] in (8, 16)  # For ten times the error.
    assert within(30, max_depth=100).depths[-2:] == (64, 100)
    slow = within(3000, gate_durations=1e-5)
    assert np.mean([*map(len, slow.sequences)]) < 0.8 * np.mean([*map(len, design.sequences)])


def test_every_germ_climbs_every_depth_from_linear_inversion(design):
    assert set(Design.create(TARGET, max_depth=1, fixed_gates=FIXED).sequences) < {
        *design.sequences
    }
    for germ in design.germs:
        powers = sorted({s.power for s in design.sequences if s.germ == germ} | {1})
        assert max(np.diff(np.log2(powers))) <= np.log2(3)


def test_the_shots_are_part_of_the_design(design):
    loaded = Design.__json_decode__(json.loads(json.dumps(design.__json_encode__())))
    assert (loaded, loaded.shots) == (design, design.shots)
    assert design.forecast().total_shots == design.shots * len(design.sequences)
    assert design.forecast(1000).total_shots == 1000 * len(design.sequences)
    assert f"{design.shots} shots" in str(design)


def test_a_backend_gives_the_times_that_the_experiment_counts():
    backend = FakeManilaV2()
    options = {"fixed_gates": FIXED, "backend": backend, "physical_qubits": [1]}
    design = Design.create(TARGET, time_budget=20, **options)
    experiment = GateSetTomography([1], backend=backend, design=design)
    experiment.set_run_options(shots=design.shots)
    assert 19.5 < experiment.processor_time() <= 20


def test_many_qubits_share_one_search_and_the_slowest_ones_time():
    errors = np.geomspace(2e-4, 2e-3, 20)
    loads = [workload(error, 30e-9 * (1 + (k == 7))) for k, error in enumerate(errors)]
    searches = allocation.allocate.cache_info().misses
    first, *others = designs_within(30, loads, Clock(250e-6))
    assert allocation.allocate.cache_info().misses == searches + 1
    assert all(other is first for other in others)
    assert seconds_of(first, first.shots, 60e-9) <= 30 < seconds_of(first, first.shots + 1, 60e-9)


def test_the_jobs_that_depth_fills_are_paid_for():
    (free, *_), (paid, *_) = (
        designs_within(60, [workload(2e-4)] * 100, Clock(250e-6, 2, layers))
        for layers in (np.inf, 450_000)
    )
    jobs = np.ceil(100 * sum(map(len, paid.sequences)) / 450_000)
    assert 59 < seconds_of(paid, paid.shots) + 2 * (jobs - 1) <= 60
    assert paid.depths[-1] < free.depths[-1]
    assert 100 * sum(map(len, free.sequences)) < 21e6


def test_different_gates_get_their_own_designs_and_the_same_shots():
    loads = [workload(2e-3), workload(2e-3, target=XY), workload(2e-3)]
    first, second, third = designs_within(20, loads, Clock(250e-6))
    assert (first, second.target, second.shots) == (third, XY, first.shots)
    assert max(seconds_of(design, first.shots) for design in (first, second)) <= 20


@pytest.mark.parametrize("shots", [None, 200])
def test_an_exact_time_has_the_last_word(shots):
    def exact(designs, shots):
        return seconds_of(designs[0], shots) + 3 * (shots // 90)

    (design,) = designs_within(30, [workload(5e-4)], Clock(250e-6), shots=shots, exact_time=exact)
    assert exact([design], design.shots) <= 30
    assert design.shots == shots if shots else exact([design], design.shots + 1) > 30


def test_the_circuits_for_leakage_are_paid_for_too():
    design, plain = within(30, leakage=True), within(30)
    assert (design.leakage, design.depths[-1]) == (True, 2 * plain.depths[-1])
    assert seconds_of(design, design.shots) <= 30 < seconds_of(design, design.shots + 1)


def test_with_every_gate_fixed_all_goes_to_spam():
    design = Design.create(XY, fixed_gates=["x", "y"], time_budget=1, shot_overhead=1e-4)
    assert (design.depths, design.shots) == ((1,), 10_000 // len(design.sequences))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"time_budget": bad}, "time_budget must") for bad in (0, -1, np.inf, np.nan, "9", True)),
        ({"shot_overhead": None}, "needs shot_overhead"),
        ({"shot_overhead": 0}, "shot_overhead must"),
        ({"job_overhead": -1}, "job_overhead must"),
        ({"gate_durations": {"z": 1e-8}}, "'z'"),
        ({"gate_durations": "short"}, "duration of 'x'"),
        ({"spam_error": 2}, "spam_error"),
        ({"depths": [1, 4]}, "chooses the depths"),
        ({"pair_reduction": None}, "chooses the depths"),
        ({"time_budget": None, "max_depth": 4}, "only with time_budget"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(GSTError, match=message):
        Design.create(XY, **{"time_budget": 10, "shot_overhead": 1e-4} | options)


@pytest.mark.parametrize(
    ("backend", "case"),
    [
        (FakeFez, study.CASES[0]),
        *(
            pytest.param(b, study.CASES[0], marks=pytest.mark.slow)
            for b in (FakeTorino, FakeMarrakesh)
        ),
        pytest.param(FakeFez, study.CASES[1], marks=pytest.mark.slow),
    ],
)
def test_a_share_of_the_default_time_forecasts_no_larger_an_error_bar(backend, case):
    qubits, name, share = case
    default, design = study.designs(backend(), qubits, share)
    for factor in (1, 3):
        truth = study.device(default, factor)
        ours = study.forecast_bars(design, design.shots, truth)
        usual = study.forecast_bars(default.design, 1000, truth)
        assert ours[name][0] < usual[name][0]
        assert factor > 1 or ours[name][1] < usual[name][1]


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 3])
def test_fits_scatter_less_in_a_third_of_the_time(factor):
    default, design = study.designs(FakeMarrakesh(), (0,), 1 / 3)
    truth = study.device(default, factor)
    ours = study.scatter(design, design.shots, truth, "sx", 20)
    assert ours < study.scatter(default.design, 1000, truth, "sx", 20)
