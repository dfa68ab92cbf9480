"""Studies of the diagnosis on planted and real counts, for the benchmarks and the tests."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from qiskit_gst import Dataset, GSTWarning, fit, read_dataset
from qiskit_gst.assessment.knobs import knobs_of
from qiskit_gst.forward.layout import Layout
from tests.planted import Bench, shrinking, turning

X, Z = turning("X"), turning("Z")
AMPLITUDE = {"sx": X, "x": 2 * X}
# |11> gains a phase of θ.
CONDITIONAL = (turning("IZ") + turning("ZI") - turning("ZZ")) / 2
WAVE = np.sin(2 * np.pi * np.arange(20) / 10)
RAMP = np.linspace(-(3**0.5), 3**0.5, 20)


@dataclass
class Case:
    """A planted cause. If it turns gates by angles of a known rms, it has a mean gate set."""

    cause: str | None
    sample: Any
    name: str = "ibm"
    generators: dict = field(default_factory=dict)
    rms: float = 0.0


def turned(cause, how, generators, rms, *more, name="ibm"):
    return Case(cause, lambda b: how(b, generators, rms, *more), name, generators, rms)


def in_passes(bench, generators, rms, shape=RAMP):
    return bench.passes(generators, rms * shape / shape.std())


def in_turn(bench, generators, rms):
    return bench.in_turn(generators, lambda t: rms * 3**0.5 * (2 * t - 1))


def on_pair(cause, how, generators, rms, *more):
    return turned(cause, how, generators, rms, *more, name="ibm-cz")


EVERY = dict.fromkeys(("sx", "x", "id"), shrinking(4))
CASES = {
    "clean": Case(None, Bench.clean),
    "scatter, sx angle, 1.5 mrad": turned("scatter", Bench.scatter, {"sx": X}, 1.5e-3),
    "scatter, id detuning, 3 mrad": turned("scatter", Bench.scatter, {"id": Z}, 3e-3),
    "scatter, amplitude ramp of ±10 mrad": turned(
        "scatter", Bench.scatter, AMPLITUDE, 0.01 / 3**0.5, "ramp"
    ),
    "scatter, readout, 2%": Case("scatter", lambda b: b.readout_scatter(0.02)),
    "slow noise, id detuning, 3 mrad": turned("slow_noise", Bench.slow_noise, {"id": Z}, 3e-3),
    "slow noise, id detuning, 8 mrad": turned("slow_noise", Bench.slow_noise, {"id": Z}, 8e-3),
    "slow noise, amplitude, 4 mrad": turned("slow_noise", Bench.slow_noise, AMPLITUDE, 4e-3),
    "slow noise, telegraph, 6 mrad": turned(
        "slow_noise", Bench.slow_noise, {"id": Z}, 6e-3, "telegraph"
    ),
    "heating, sx angle, 0.1 mrad a gate": Case(
        "heating", lambda b: b.heating({"sx": X}, lambda n: 1e-4 * n)
    ),
    "heating, step of 2e-3 at 50 gates": Case(
        "heating", lambda b: b.heating(EVERY, lambda n: 2e-3 * (n > 50))
    ),
    "leakage, 5e-4": Case("leakage", lambda b: b.leakage(["sx", "x"], 5e-4)),
    "outliers, 3": Case("outliers", lambda b: b.outliers(3)),
    "drift, amplitude, 3 mrad in passes": turned("drift", in_passes, AMPLITUDE, 3e-3),
    "drift, sx angle, 3 mrad in turn": turned("drift", in_turn, {"sx": X}, 3e-3),
    "pair, clean": Case(None, Bench.clean, "ibm-cz"),
    "pair, scatter, cz, 20 mrad": on_pair("scatter", Bench.scatter, {"cz": CONDITIONAL}, 0.02),
    "pair, slow noise, cz, 50 mrad": on_pair(
        "slow_noise", Bench.slow_noise, {"cz": turning("IZ")}, 0.05
    ),
    "pair, heating, sx_0, 2 mrad a gate": Case(
        "heating", lambda b: b.heating({"sx_0": turning("IX")}, lambda n: 2e-3 * n), "ibm-cz"
    ),
    "pair, leakage, cz, 1e-2": Case("leakage", lambda b: b.leakage(["cz"], 1e-2), "ibm-cz"),
    "pair, outliers, 5": Case("outliers", lambda b: b.outliers(5), "ibm-cz"),
    "pair, drift, cz, 30 mrad in passes": on_pair("drift", in_passes, {"cz": CONDITIONAL}, 0.03),
}


def quiet():
    return warnings.catch_warnings(action="ignore", category=GSTWarning)


def trial(case, seed, *, model="CPTP", shots=1000, bars=True):
    """Return the diagnosis of one run, and a row for each figure's error and error bar."""
    bench = Bench(case.name, seed, shots)
    with quiet():
        estimate = fit(case.sample(bench), bench.target, fixed_gates=bench.fixed, model=model)
        test, start = estimate.goodness_of_fit, time.process_time()
        table = estimate.diagnosis
        found = list(table.index[table["detected"]])
        verdict = {
            "n_sigma": test.n_sigma,
            "rejected": test.rejected,
            "alarm": test.rejected or bool(found),
            "first": found[:1] == [case.cause],
            "alone": found == [case.cause],
            "found": found,
            "seconds": time.process_time() - start,
        }
        return verdict, list(errors(case, bench, estimate)) if bars and case.generators else []


def errors(case, bench, estimate):
    """Yield the errors of the planted gates' figures, against the mean gate set."""
    layout = Layout(bench.target, bench.fixed)
    knobs = knobs_of(layout)
    for knob, true in zip(knobs.knobs, knobs.at(layout.pack(bench.truth)).values, strict=True):
        generator = case.generators.get(knob.gate)
        if generator is not None and knob.name in ("angle", "detuning", "conditional_phase"):
            value, bar = estimate.calibration.loc[(knob.gate, knob.name), ["value", "std"]]
            yield "knob", value - true, bar
    d, metrics = bench.target.dimension, estimate.metrics
    means = bench.turned(case.generators, case.rms * np.array([-1, 1])).mean(axis=0)
    for name in case.generators:
        overlap = np.vdot(bench.target.gates[name], means[bench.names.index(name)]) / d**2
        value, bar = metrics.loc[name, ["average_gate_infidelity", "average_gate_infidelity_std"]]
        yield "infidelity", value - (1 - overlap) * d / (d + 1), bar


def study(case, seeds, **options):
    """Return a row for each run, and for each kind of figure its coverage and its bars' width."""
    verdicts, rows = zip(*(trial(case, seed, **options) for seed in seeds), strict=True)
    figures = pd.DataFrame([r for own in rows for r in own], columns=["kind", "error", "bar"])
    summary = {
        kind: (
            float(np.mean(part["error"].abs() <= 1.96 * part["bar"])),
            float(np.sqrt(np.mean(part["bar"] ** 2) / np.mean(part["error"] ** 2))),
        )
        for kind, part in figures.groupby("kind")
    }
    return pd.DataFrame(verdicts), summary


def followed(bench, timed, values):
    """Return whether drift is found, whether in the angle of sx alone, and its largest error."""
    with quiet():
        drift = fit(timed, bench.target, fixed_gates=bench.fixed, model="TP").drift
    layout = Layout(bench.target, bench.fixed)
    mean = knobs_of(layout).at(layout.pack(bench.truth)).values[0]
    alone = list(drift.table.index[drift.table["detected"]]) == [("sx", "angle")]
    error = drift.trajectory("sx", "angle")["value"] - mean - values
    return drift.detected, alone, error.abs().max()


def read_real(folder, name):
    columns = {"columns": "plus count, count total, ti, tf"} if name == "ion-2014-12-02" else {}
    with quiet():
        return read_dataset(folder / "hardware" / f"{name}.txt", **columns)


def halves(dataset, seed, **options):
    """Fit two random halves of the circuits. Return differences over their error bars, by kind."""
    items = list(dataset.items())
    order = np.random.default_rng(seed).permutation(len(items))
    found = []
    with quiet():
        for half in np.array_split(order, 2):
            estimate = fit(Dataset([items[k] for k in half]), **options)
            free = [name for name in estimate.metrics.index if name not in estimate.fixed_gates]
            plain = estimate.with_error_bars("model").metrics.loc[free]
            found.append((estimate.metrics.loc[free], plain, estimate.calibration))

    def ratios(place, value, bar):
        first, second = (tables[place] for tables in found)
        return ((first[value] - second[value]) / np.hypot(first[bar], second[bar])).to_numpy()

    columns = {"angle": "rotation_angle", "infidelity": "average_gate_infidelity"}
    return {
        **{kind: ratios(0, name, f"{name}_std") for kind, name in columns.items()},
        "knob": ratios(2, "value", "std"),
        **{f"model's {kind}": ratios(1, name, f"{name}_std") for kind, name in columns.items()},
    }
