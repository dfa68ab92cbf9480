"""Leakage through the experiments and the command line."""

import json

import pytest
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentData

from qiskit_gst import DeviceTomography, GateSequence, GateSetTomography, write_dataset
from qiskit_gst.cli import main
from tests.leakage.studies import design
from tests.leakage.transmons import transmon

DEVICE = transmon(2e-3, outcomes=3)


def test_the_analysis_gives_rows_for_counts_with_a_two():
    experiment = GateSetTomography([0], max_depth=16, leakage=True)
    counts = DEVICE.run(experiment.design.sequences)
    data = ExperimentData(experiment)
    for circuit in experiment.circuits():
        own = counts[GateSequence(*circuit.metadata["gst_sequence"])]
        data.add_data({"counts": own, "shots": 1000, "metadata": circuit.metadata})
    rows = experiment.analysis.run(data).block_for_results().analysis_results(dataframe=True)
    values = dict(zip(rows["name"], rows["value"], strict=True))
    for name, truth in (("leakage_sx", 2e-3), ("EPG_sx", DEVICE.infidelity("sx"))):
        assert values[name].n == pytest.approx(truth, abs=3 * values[name].s)
        assert values[name].s < 2e-4
    assert set(rows["quality"]) == {"good"}


def test_a_device_without_a_third_level_shows_no_leakage():
    backend = AerSimulator(seed_simulator=1)
    experiment = DeviceTomography([[0]], backend=backend, max_depth=2, leakage=16)
    rows = experiment.run(shots=200).block_for_results().analysis_results(dataframe=True)
    leakage = rows[rows["name"].str.fullmatch("leakage_(sx|x|id)")]["value"]
    assert len(leakage) and all(value.n < 3 * value.s for value in leakage)


def test_the_command_line_finds_it_unasked(tmp_path, capsys):
    write_dataset(DEVICE.run(design(64).sequences), path := tmp_path / "counts.csv")
    assert not main(["fit", str(path), "--fixed", "rz", "--json"])
    printed = json.loads(capsys.readouterr().out)
    assert "taken to read as 2" in printed["leakage_assumption"]
    rows = {row["gate"]: row for row in printed["leakage"]}
    assert rows["x"]["leakage"] == pytest.approx(2e-3, abs=3 * rows["x"]["leakage_std"])
