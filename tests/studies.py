"""Statistical studies against simulated truth. Benchmarks run them large, and tests small."""

import warnings
from contextlib import contextmanager

import numpy as np
import pandas as pd

from qiskit_gst import Dataset, Design, GateSet, GSTWarning, compare_models, fit, simulate
from qiskit_gst.assessment.knobs import knobs_of
from qiskit_gst.assessment.metrics import gate_metrics
from qiskit_gst.assessment.spam import spam_error
from qiskit_gst.core.distances import diamond_distance
from tests.gate_sets import target_and_fixed, with_errors


@contextmanager
def chance_rejections():
    """Among many honest experiments, a few are rejected and warn of it."""
    with warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "No Markovian|The model .* fits significantly", GSTWarning
        )
        yield


def setting(name, depth, **options):
    target, fixed = target_and_fixed(name)
    return target, fixed, Design.create(target, max_depth=depth, fixed_gates=fixed, **options)


def in_reported_gauge(estimate, truth):
    """Return the truth in the gauge that `estimate` is reported in."""
    fitter = estimate._derived.fitter
    layout = fitter.problem.layout
    return layout.unpack(fitter.fix_gauge(layout.pack(truth)))


def errors_and_bars(name, depth, experiments, *, model="CPTP", first=0, **noise):
    """Return a row for each experiment and figure: its error, error bar and 95% interval.

    The error bars are the model's own. The tests of the model, which widen a few, are skipped.
    """
    target, fixed, design = setting(name, depth)
    rows = []
    for seed in range(first, first + experiments):
        truth = with_errors(target, fixed, seed=seed, **noise)
        counts = simulate(truth, design, 1000, seed=10_000 + seed)
        estimate = fit(counts, target, model=model, fixed_gates=fixed).with_error_bars("model")
        vars(estimate)["_cache"] = {"_misfits": ()}
        rows += _compared(estimate, in_reported_gauge(estimate, truth))
    return pd.DataFrame(rows, columns=["metric", "gate", "error", "bar", "below", "above"])


def _compared(estimate, truth):
    target, table, layout = estimate.target, estimate.metrics, estimate._record.layout
    true = {g: gate_metrics(truth.gates[g], target.gates[g]) for g in layout.free_gates}
    for metric in {"process_infidelity", "diamond_distance", "rotation_angle"} & set(table):
        limits = estimate.interval(metric)
        for gate in layout.free_gates:
            value, bar = table.loc[gate, [metric, f"{metric}_std"]]
            lower, upper = limits.loc[gate]
            yield metric, gate, value - true[gate][metric][0], bar, value - lower, upper - value
    knobs = knobs_of(layout)
    found = estimate.calibration
    for knob, value in zip(knobs.knobs, knobs.at(layout.pack(truth)).values, strict=True):
        if knob.named:
            row = found.loc[knob.gate, knob.name]
            bar = row["std"]
            yield "knob", f"{knob.gate} {knob.name}", row["value"] - value, bar, *[1.96 * bar] * 2
    spam = estimate.spam_error
    yield "spam_error", "", spam.n - spam_error(truth, target), spam.s, *[1.96 * spam.s] * 2


def coverage(rows, by="metric", scale=1.0):
    """Summarise `errors_and_bars`, with every error bar and interval multiplied by `scale`.

    `coverage` is that of the intervals, and `symmetric` that of 1.96 error bars on each side. Each
    figure is first put in units of its own mean error bar, so that unlike ones can be pooled.
    """

    def summary(part):
        inside = part.error.between(-scale * part.above - 1e-12, scale * part.below + 1e-12)
        scores = part.error / (scale * part.unit)
        return pd.Series(
            {
                "count": len(part),
                "coverage": inside.mean(),
                "symmetric": np.mean(part.error.abs() <= 1.96 * scale * part.bar),
                "bias/bar": scores.mean(),
                "bar/rms": np.mean(scores**2) ** -0.5,
            }
        )

    rows = rows.assign(unit=rows.groupby(["metric", "gate"]).bar.transform("mean"))
    return rows.groupby(by)[["error", "bar", "below", "above", "unit"]].apply(summary)


def p_values(name, depth, shots, experiments, sample=simulate, **noise):
    """Return the p-value of each of many experiments, whose counts come from `sample`."""
    target, fixed, design = setting(name, depth)
    found = []
    for seed in range(experiments):
        truth = with_errors(target, fixed, seed=seed, **noise)
        counts = sample(truth, design, shots, seed=20_000 + seed)
        found.append(fit(counts, target, model="TP", fixed_gates=fixed).goodness_of_fit.p_value)
    return np.array(found)


def rotated(gate_set, gate, angle):
    """Add a rotation about X to one gate of a qubit."""
    turn = np.eye(4)
    turn[2:, 2:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    gates = {**gate_set.gates, gate: turn @ gate_set.gates[gate]}
    return GateSet(gates, gate_set.preparations, gate_set.measurements)


def with_drift(size, gate="x"):
    """Sample circuits in a random order, while a gate's angle drifts from -size to +size."""

    def sample(truth, design, shots, seed):
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(design.sequences))
        pairs = []
        for angle, block in zip(np.linspace(-size, size, 8), np.array_split(order, 8), strict=True):
            sequences = [design.sequences[k] for k in block]
            pairs += simulate(rotated(truth, gate, angle), sequences, shots, seed=rng).items()
        return Dataset(pairs)

    return sample


def with_context(size, gate="x", after="y"):
    """Sample from a device whose gate over-rotates only when it follows another gate."""

    def sample(truth, design, shots, seed):
        gates = {**truth.gates, "hot": rotated(truth, gate, size).gates[gate]}
        wider = GateSet(gates, truth.preparations, truth.measurements)
        played = [
            tuple(
                "hot" if pair == (after, gate) else pair[1]
                for pair in zip((None, *s), s, strict=False)
            )
            for s in design.sequences
        ]
        counts = simulate(wider, played, shots, seed=seed)
        return Dataset({s: counts[p] for s, p in zip(design.sequences, played, strict=True)})

    return sample


def rejections(name, depth, experiments, wide, small, **noise):
    """Return how often `compare_models` rejects `small` against `wide`, at the 5% level."""
    target, fixed, design = setting(name, depth)
    count = 0
    for seed in range(experiments):
        truth = with_errors(target, fixed, seed=seed, **noise)
        counts = simulate(truth, design, 1000, seed=30_000 + seed)
        fits = [fit(counts, target, model=model, fixed_gates=fixed) for model in (wide, small)]
        count += bool(compare_models(fits).loc[small, "rejected"])
    return count


def mean_diamond_error(estimate, truth):
    """Return the mean diamond distance between the gates of two gate sets in one gauge."""
    return np.mean(
        [diamond_distance(estimate.gates[k] - gate)[0] for k, gate in truth.gates.items()]
    )
