"""Knobs, the diagnosis, times, leakage, instruments and budgets, from the command line."""

import re
from pathlib import Path

import numpy as np
import pytest
from qiskit.circuit.library import RXGate

from qiskit_gst import Design, GateSet, simulate, with_leakage, write_dataset
from qiskit_gst.core.standard_gates import standard_target
from tests.gate_sets import RY

pytestmark = pytest.mark.usefixtures("folder")
TARGET = standard_target(["Gx", "Gy"])


def turned(angle):
    gates = GateSet.ideal({"Gx": RXGate(np.pi / 2 + angle), "Gy": RY})
    return gates.with_noise(depolarization=1e-3, spam_error=0.02)


def by(rows, *keys):
    return {tuple(row[key] for key in keys): row for row in rows}


def test_json_has_the_knobs_and_the_diagnosis(command, dataset):
    write_dataset(simulate(turned(0.02), dataset, 1000, seed=0), "run.xlsx")
    results = command("fit", "run.xlsx", "--json", "--gate-time", "2e-8").json
    angle = by(results["calibration"], "gate", "knob")["Gx", "angle"]
    assert angle["value"] == pytest.approx(0.02, abs=4 * angle["std"])
    assert len(results["invariant_rates"]) == 19
    assert results["assignment_errors"][0]["p1_given_0"] == pytest.approx(0.02, abs=0.005)
    assert len(results["coherence_times"]) == 2
    assert {"scatter", "leakage"} < {row["cause"] for row in results["diagnosis"]}
    assert not {"drift", "leakage", "instrument_metrics"} & results.keys()


def test_compare_names_the_knob_that_changed(command, dataset):
    for name, angle, seed in (("a.csv", 0, 1), ("b.csv", 0.01, 2), ("c.csv", 0, 3)):
        write_dataset(simulate(turned(angle), dataset, 1000, seed=seed), name)
    change = re.search(r"angle of Gx changed by (\S+)", command("compare", "a.csv", "b.csv").out)
    assert float(change[1]) == pytest.approx(10, abs=2)
    assert command("compare", "a.csv", "c.csv", "--json").json["differ"] is False
    for words in (["a.csv"], ["a.csv", "a.csv"]):
        assert command("compare", *words).status == 1


def test_times_are_followed_on_request(command, dataset):
    def device(time):
        return turned(0.02 * (time / 100 - 0.5))

    write_dataset(simulate(device, dataset, 1000, passes=10, duration=100, seed=0), "timed.csv")
    ran = command("fit", "timed.csv", "--times", "--json", "--report", "r.html")
    moving = [(row["gate"], row["knob"]) for row in ran.json["drift"] if row["detected"]]
    assert moving == [("Gx", "angle")]
    assert "<h3>Drift</h3>" in Path("r.html").read_text("utf-8")


def test_leakage_is_fitted_on_request(command):
    truth = with_leakage(turned(0), leakage=2e-3, seepage=4e-3)
    write_dataset(simulate(truth, Design.create(TARGET, max_depth=512), 1000, seed=0), "leaky.txt")
    results = command("fit", "--leakage", "leaky.txt", "--json").json
    row = by(results["leakage"], "gate")["Gx",]
    assert row["leakage"] == pytest.approx(2e-3, abs=4 * row["leakage_std"])
    assert "read" in results["leakage_assumption"]


def test_a_budget_chooses_the_shots(command):
    words = ["design", "t.csv", "--gates", "sx,rz,measure", "--fixed", "rz", "--time-budget", 30]
    ran = command(*words, "--shot-time", 3e-4, "--gate-time", 3e-8, "--gate-time", "measure=1e-6")
    circuits, shots = map(int, re.search(r"of (\d+) circuits.* at (\d+) shots", ran.out).groups())
    assert 25 < circuits * shots * 3e-4 <= 30
    assert "needs --shot-time" in command(*words).err
