"""Leakage, asked of an experiment or read from its counts."""

import pytest
from qiskit.circuit.library import SGate, SXGate

from qiskit_gst import DeviceTomography, GateSetTomography, GSTError, recover
from tests.experiment.simulators import fake, finish, quiet, row

GATES = {"sx": SXGate(), "s": SGate()}


def test_the_analysis_options_reach_the_fit_and_travel_with_the_jobs():
    experiment = quiet(GateSetTomography([0], GATES, fake("manila"), max_depth=16))
    experiment.analysis.set_options(leakage="incoherent", leaked_readout={"0": 0.1, "1": 0.9})
    data = finish(experiment, seed_simulator=0)
    value = row(data, "leakage_sx").value
    assert value.n == pytest.approx(0, abs=4 * value.s)
    assert row(recover(data.jobs()), "leakage_sx").value.n == pytest.approx(value.n, abs=1e-9)
    other = experiment.analysis.run(data, leaked_readout="0")
    assert row(other, "leakage_sx").value.s != value.s


@pytest.mark.parametrize("kind", [GateSetTomography, DeviceTomography])
def test_an_experiment_for_leakage_is_deeper_and_fits_it(kind):
    plain, leaky = (kind([0], GATES, fake("manila"), leakage=value) for value in (False, True))
    assert leaky.processor_time() > plain.processor_time()
    assert (plain.analysis.options.leakage, leaky.analysis.options.leakage) == (None, True)
    loaded = kind.from_config(leaky.config())
    assert (loaded.processor_time(), loaded.analysis.options.leakage) == (
        leaky.processor_time(),
        True,
    )
    leaky.set_experiment_options(time_budget=30)
    assert 29 < leaky.processor_time() <= 30
    with pytest.raises(GSTError, match="leakage"):
        kind([0], leakage="yes")
