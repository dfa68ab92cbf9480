import csv
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from qiskit_gst import Dataset, Estimate, GateSet, GSTError, fit, write_dataset
from qiskit_gst.core.standard_gates import standard_target
from qiskit_gst.estimation.fitter import ESTIMATORS
from qiskit_gst.estimation.gauge_options import GAUGE_NAMES
from qiskit_gst.io.counts.notation import parse_circuit
from qiskit_gst.models.catalog import MODEL_NAMES
from tests.report.estimates import estimate_of

pytestmark = pytest.mark.usefixtures("folder")


def near(row, name, truth):
    return abs(row[name] - truth) < 4 * row[f"{name}_std"] < truth


def test_run_prints_each_error_beside_the_simulated_one(command):
    ran = command("run", "--seed", 5)
    assert (ran.status, ran.err) == (0, "")
    assert "N_sigma = " in ran.out
    value, exponent, simulated = re.search(r"\nsx +\((\S+) ± \S+\)(e-\d) +(\S+)", ran.out).groups()
    assert float(simulated) == pytest.approx(1e-3 / 2 + 0.02**2 / 6, rel=1e-2)
    assert float(value + exponent) == pytest.approx(float(simulated), rel=0.2)


def test_run_on_a_fake_backend_is_repeatable(command):
    words = shlex.split("run --backend manila --qubits 2 --depth 32 --shots 4000 --seed 1 --json")
    results = command(*words, "--save", "run.json").json
    assert command(*words).json == results
    truth = results["simulated"]["metrics"]["x"]["average_gate_infidelity"]
    assert near(results["metrics"]["x"], "average_gate_infidelity", truth)
    assert results["fixed_gates"] == ["rz"]
    assert set(Estimate.load("run.json").dataset.counts.sum(axis=1)) == {4000}


def test_fit_gives_the_numbers_of_the_library_and_writes_nothing(command, dataset, folder):
    results, estimate = command("fit", "counts.txt", "--json").json, fit(dataset)
    assert results["converged"] is True and results["goodness_of_fit"]["rejected"] is False
    assert results["two_delta_logl"] == pytest.approx(estimate.two_delta_logl)
    assert results["goodness_of_fit"]["n_sigma"] == pytest.approx(estimate.goodness_of_fit.n_sigma)
    assert near(results["metrics"]["Gx"], "process_infidelity", 0.0075)
    assert command("fit", "counts.txt").out == f"{estimate}\n"
    assert [path.name for path in folder.iterdir()] == ["counts.txt"]


def test_options_reach_the_fit(command):
    words = "--model TP --estimator chi2 --gauge three-stage --bootstrap 5 --seed 1 --json"
    results = command("fit", "counts.txt", *words.split()).json
    assert [results[k] for k in ("model", "estimator", "gauge")] == ["TP", "chi2", "three-stage"]
    assert "bootstrap of 5" in results["error_bar_method"]
    assert command("fit", "counts.txt", *words.split()).json == results


def test_a_file_with_no_header_is_read_with_columns(command):
    Path("bare.txt").write_text(Path("counts.txt").read_text().partition("\n")[2])
    assert "--columns" in command("fit", "bare.txt").err
    ran = command("fit", "bare.txt", "--columns", "0 count, 1 count")
    assert ran == command("fit", "counts.txt")


def test_swapped_outcomes_warn_in_one_line_and_in_the_report(command, dataset):
    write_dataset(Dataset((s, {"0": n["1"], "1": n["0"]}) for s, n in dataset.items()), "swap.txt")
    ran = command("fit", "swap.txt", "--json", "--report", "swap.html")
    assert all(line.startswith("qiskit-gst: warning: ") for line in ran.err.splitlines())
    for text in (ran.err, ran.json["warnings"][0], Path("swap.html").read_text("utf-8")):
        assert "--swap-outcomes" in text
    table = command("fit", "swap.txt")
    assert (table.out + table.err).count("--swap-outcomes") == 1
    clean = command("fit", "counts.txt")
    for words in (
        "--swap-outcomes swap.txt",
        "swap.txt --swap-outcomes=0",
        "--swap-outcomes 0 swap.txt",
    ):
        assert command("fit", *words.split()) == clean


def test_report_works_from_a_saved_estimate(command):
    fitted = command("fit", "counts.txt", "--save", "estimate.json")
    assert command("fit", "counts.txt", "--save", "estimate.json") == fitted
    assert command("report", "estimate.json").out == fitted.out
    assert "The model fits" in Path("estimate.html").read_text("utf-8")


def test_json_has_null_for_what_is_undefined(command, monkeypatch):
    monkeypatch.setattr("qiskit_gst.report.page.report_page", lambda *_, **__: "")
    estimate_of("far").save("far.json")
    assert command("report", "far.json", "--json").json["metrics"]["i"]["coherent_share"] is None


def test_a_failure_to_draw_loses_nothing(command, monkeypatch, dataset):
    def fail(*_, **__):
        raise GSTError("No room.")

    monkeypatch.setattr("qiskit_gst.report.page.report_page", fail)
    ran = command("fit", "counts.txt", "--save", "estimate.json", "--report", "report.html")
    assert (ran.status, ran.err) == (1, "qiskit-gst: error: No room.\n")
    assert "N_sigma" in ran.out and Estimate.load("estimate.json").dataset == dataset


def fill(template, probabilities):
    with open(template, newline="") as file:
        header, *rows = csv.reader(file)
    rng = np.random.default_rng(2)
    for row in rows:
        row[1:3] = rng.multinomial(2000, probabilities(row))
    with open(template, "w", newline="") as file:
        csv.writer(file).writerows([header, *rows])


def test_design_then_playing_the_qasm_then_fit_recovers_the_errors(command):
    ran = command(
        "design", "lab.csv", "--gates", "sx,rz", "--fixed", "rz", "--depth", 64, "--qasm", "q"
    )
    target = standard_target(["sx", "rz"])
    turn = np.eye(4)
    turn[2:, 2:] = [[np.cos(0.01), -np.sin(0.01)], [np.sin(0.01), np.cos(0.01)]]
    truth = GateSet({**target.gates, "sx": turn @ target.gates["sx"]})
    truth = truth.with_noise(depolarization={"sx": 2e-3}, spam_error=0.02)

    def play(row):
        gates = re.findall(r"^(sx|rz)\b", Path("q", row[3]).read_text(), re.M)
        return list(truth.probabilities(gates).values())

    fill("lab.csv", play)
    results = command(*shlex.split(ran.out.splitlines()[-1])[1:], "--json").json
    assert results["fixed_gates"] == ["rz"] and not results["goodness_of_fit"]["rejected"]
    assert near(results["metrics"]["sx"], "stochastic_infidelity", 1.5e-3)
    assert results["metrics"]["sx"]["rotation_angle"] == pytest.approx(np.pi / 2 + 0.01, abs=5e-4)

    filled = Path("lab.csv").read_bytes()
    assert "may hold counts" in command("design", "lab.csv", "--gates", "sx,rz").err
    assert Path("lab.csv").read_bytes() == filled


def test_a_target_file_serves_design_and_fit(command):
    Path("my gates.json").write_text(
        json.dumps({"gates": {"X90": "sx", "Z90": [[1, 0], [0, "1j"]]}})
    )
    ran = command("design", "lab.csv", "--target", "my gates.json", "--fixed", "Z90", "--depth", 32)
    standard = standard_target(["sx", "rz"]).with_noise(
        depolarization={"sx": 0.01}, spam_error=0.02
    )
    truth = GateSet(
        {"X90": standard.gates["sx"], "Z90": standard.gates["rz"]}, standard.preparations
    )
    fill(
        "lab.csv", lambda row: list(truth.probabilities(parse_circuit(row[0]).sequence()).values())
    )
    assert "--target" in command("fit", "lab.csv").err
    results = command(*shlex.split(ran.out.splitlines()[-1])[1:-2], "--json").json
    assert near(results["metrics"]["X90"], "process_infidelity", 0.0075)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("", "COMMAND"),
        ("fit", "FILE"),
        ("fit missing.txt", "missing.txt"),
        ("fit counts.txt --model cptp", "'CPTP'"),
        ("fit counts.txt --fixed Gz", "'Gz'"),
        ("fit counts.txt --bootstrap 1", "at least 2"),
        ("fit counts.txt --swap-outcomes=x", "qubit numbers"),
        ("fit counts.txt --name other", "other"),
        ("fit counts.txt --target counts.txt", "JSON"),
        ("fit counts.txt --save ./counts.txt", "an input"),
        ("fit counts.txt --report link.txt", "an input"),
        ("fit counts.txt --save out --report out", "--save"),
        ("fit counts.txt --report nowhere/report.html", "does not exist"),
        ("fit counts.txt --save .", "folder"),
        ("run --save counts.txt", "may hold counts"),
        ("run --backend nowhere", "torino"),
        ("run --qubits 0,1,2", "two qubits"),
        ("run --depth 5000", "limit of 4096"),
        ("run --shots -5", "--shots"),
        ("report counts.txt", "saved Estimate"),
        ("design new.txt", "--gates"),
        ("design new.txt --gates sx,nope", "'nope'"),
        ("design new.txt --gates sx,rz --qasm counts.txt", "folder"),
        ("design counts.txt --gates sx,rz", "may hold counts"),
    ],
)
def test_a_mistake_gives_one_message_and_touches_nothing(command, folder, words, cause):
    (folder / "link.txt").symlink_to("counts.txt")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    ran = command(*words.split())
    assert ran.status in (1, 2) and ran.out == ""
    assert re.fullmatch(r"qiskit-gst: error: .*\n", ran.err) and cause in ran.err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_help_names_every_choice(command):
    text = "".join(command("fit", "--help").out.split())
    assert [name for name in (*MODEL_NAMES, *ESTIMATORS, *GAUGE_NAMES) if name not in text] == []
