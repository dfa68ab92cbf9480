"""Reading counts out of job records: whose they are, and what is missing from them."""

import json

import pytest
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)

from qiskit_gst import Dataset, GateSequence, GateSetTomography, GSTError, recover
from qiskit_gst.core import foreign
from qiskit_gst.io.counts.job_records import circuit_metadata
from tests.experiment.simulators import aer, fake, finish, layer, quiet, row

pytestmark = pytest.mark.filterwarnings("ignore:Component .* will be overridden")

QUICK = {"backend_run": True, "shots": 1000, "seed_simulator": 0, "method": "density_matrix"}


def test_two_experiments_on_one_qubit_are_not_added_unasked():
    model = NoiseModel(["sx", "sxdg", "rz", "id"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.5, 1), "sxdg")
    gates = [{"g": layer(1, (name, 0)), "s": layer(1, ("s", 0))} for name in ("sx", "sxdg")]
    parts = [GateSetTomography([0], own, max_depth=1) for own in gates]
    nested = ParallelExperiment([GateSetTomography([1], max_depth=1), parts[1]])
    data = finish(BatchExperiment([parts[0], nested], aer(model)), analysis=None, **QUICK)
    with pytest.raises(GSTError, match=r"2 GST experiments on the qubits \(0,\).*component"):
        Dataset.from_experiment_data(data, physical_qubits=[0])
    clean = Dataset.from_experiment_data(data, component=0)
    noisy = Dataset.from_experiment_data(data, component=[1, 1])
    assert noisy == Dataset.from_experiment_data(data, component=1, physical_qubits=[0])
    assert clean["g", "g"] == {"0": 0, "1": 1000}
    assert noisy["g", "g"]["0"] == pytest.approx(375, abs=60)
    for component, cause in [(2, "Choose from"), ("a", "Choose from"), (1, "physical_qubits")]:
        with pytest.raises(GSTError, match=cause):
            Dataset.from_experiment_data(data, component=component)


def test_runs_on_different_qubits_do_not_add():
    def run(qubit):
        experiment = GateSetTomography([qubit], backend=fake("manila"), max_depth=1)
        return Dataset.from_experiment_data(finish(experiment, analysis=None, seed_simulator=0))

    first, second = run(0), run(1)
    assert (first + first).physical_qubits == (0,)
    loaded = json.loads(json.dumps(second, cls=ExperimentEncoder), cls=ExperimentDecoder)
    for other in (second, loaded):
        with pytest.raises(GSTError, match="different qubits"):
            first + first + other


class Forgetful(AerSimulator):
    def run(self, circuits, **options):
        for circuit in circuits:
            circuit.metadata = {}
        return super().run(circuits, **options)


def test_a_provider_that_drops_metadata_is_named_as_the_cause():
    data = finish(quiet(GateSetTomography([0], backend=aer(kind=Forgetful), max_depth=1)), shots=5)
    assert "metadata of" in row(data, "n_sigma").reason
    assert "no counts" not in row(data, "n_sigma").reason
    for read in (Dataset.from_experiment_data, lambda data: recover(data.jobs())):
        with pytest.raises(GSTError, match=r"metadata of \d+ circuits is missing"):
            read(data)


def recorded(counts, *parts):
    bits, metadata = 0, {"composite_metadata": [], "composite_clbits": []}
    for qubits, widths in parts:
        metadata["composite_metadata"].append(circuit_metadata(GateSequence(), qubits, widths))
        start, bits = bits, bits + len(qubits) + sum(widths)
        metadata["composite_clbits"].append([*range(start, bits)])
    data = ExperimentData()
    data.add_data({"counts": counts, "metadata": metadata})
    datasets = (Dataset.from_experiment_data(data, physical_qubits=qubits) for qubits, _ in parts)
    return [{k: n for k, n in dataset[()].items() if n} for dataset in datasets]


def test_mid_circuit_results_are_listed_latest_first():
    assert recorded({"1001110": 3, "0x1": 4}, ((5,), [1]), ((2, 3), [1, 2])) == [
        {"1 0": 3, "0 1": 4},
        {"10 01 1": 3, "00 00 0": 4},
    ]


def test_a_leaked_level_is_kept_on_its_qubit():
    assert recorded({"210": 3, "012": 4, "112": 1}, ((0,), []), ((1, 2), [])) == [
        {"0": 3, "2": 5},
        {"21": 3, "01": 4, "11": 1},
    ]


def test_a_private_name_that_has_gone_says_which_version_has_it():
    data = ExperimentData()
    del data._job_futures
    with pytest.raises(GSTError, match=r"_job_futures.*qiskit-experiments==0\.14"):
        foreign.job_futures(data)
