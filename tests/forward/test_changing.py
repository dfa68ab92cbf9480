import numpy as np
import pytest
from qiskit.circuit import Measure
from qiskit.circuit.library import RXGate

from qiskit_gst import GateSet, GSTError, TimedDataset, simulate

CIRCUITS = [("x",), ("x", "x"), ("x", "x", "x")]


def device(time):
    return GateSet.ideal({"x": RXGate(time / 100)})


@pytest.mark.parametrize("shuffle", [False, True])
def test_each_record_follows_the_device_at_its_time(shuffle):
    options = {"passes": 7, "duration": 200, "shuffle": shuffle, "seed": 0}
    timed = simulate(device, CIRCUITS, 700_003, **options)
    assert isinstance(timed, TimedDataset)
    assert timed.counts.sum(axis=1).tolist() == [700_003] * 3
    assert np.diff(timed.times) == pytest.approx(200 / 21)
    assert ([s for s, _, _ in timed.records] == CIRCUITS * 7) != shuffle
    for sequence, time, counts in timed.records:
        expected = np.sin(len(sequence) * time / 200) ** 2
        assert counts["1"] / sum(counts.values()) == pytest.approx(expected, abs=0.007)
    assert timed == simulate(device, CIRCUITS, 700_003, **options)


def test_a_steady_device_can_be_timed_with_its_instruments():
    truth = GateSet.ideal({"x": RXGate(np.pi), "m": Measure()})
    timed = simulate(truth, [("x",), ("m", "x")], 10, passes=2)
    assert timed["x",] == {"0": 0, "1": 10}
    assert timed.records[1][2] == {"0 0": 0, "0 1": 0, "1 0": 5, "1 1": 0}


@pytest.mark.parametrize(
    ("truth", "options", "message"),
    [
        (device, {"passes": 11}, "more passes"),
        (device, {"duration": 0}, "duration"),
        (lambda time: "x", {}, "device returns"),
        (lambda t: device(t) if t < 0.5 else GateSet.ideal({"y": RXGate(1)}), {}, "other oper"),
    ],
)
def test_bad_arguments_are_refused(truth, options, message):
    with pytest.raises(GSTError, match=message):
        simulate(truth, CIRCUITS, 10, **options)
