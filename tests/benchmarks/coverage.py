"""Coverage of the 95% intervals, and Hessian error bars against the bootstrap's.

python -m tests.benchmarks.coverage [one-qubit] [two-qubits] [others] [bootstrap]
"""

import sys

from qiskit_gst import fit, simulate
from tests import studies
from tests.gate_sets import with_errors

METRICS = ["process_infidelity", "diamond_distance"]
DEVICES = {
    "rotations and depolarisation": {},
    "depolarisation alone": {"rotation": 0},
    "noiseless gates": {"depolarization": 0, "rotation": 0},
    "noiseless": {"depolarization": 0, "rotation": 0, "spam_error": 0},
}


def study(name, depth, experiments, devices=DEVICES, **options):
    for place, device in enumerate(devices):
        noise, first = DEVICES[device], 1000 * (place + 1)
        rows = studies.errors_and_bars(name, depth, experiments, first=first, **noise, **options)
        table, each = studies.coverage(rows), studies.coverage(rows, ["metric", "gate"])
        for column in ("coverage", "bar/rms"):
            ranges = each[column].groupby("metric").agg(["min", "max"])
            table[f"each {column}"] = [f"{low:.3g} to {high:.3g}" for low, high in ranges.values]
        title = f"{name} {options or ''}, depth {depth}, {device}, {experiments} experiments"
        print(f"\n{title}\n{table.to_string(float_format='{:.3g}'.format)}", flush=True)


def one_qubit():
    study("ibm", 256, 200)


def two_qubits():
    study("ibm-cz", 32, 120)


def others():
    some = list(DEVICES)[:2]
    study("xyi", 256, 100, some)
    study("ibm-cz", 32, 20, some, model="TP")
    study("xy-cz", 32, 12, some)


def bootstrap():
    for name, depth, model, samples in (
        ("ibm", 256, "CPTP", 400),
        ("xyi", 256, "CPTP", 400),
        ("ibm-cz", 32, "TP", 200),
        ("ibm-cz", 32, "CPTP", 200),
    ):
        target, fixed, design = studies.setting(name, depth)
        counts = simulate(with_errors(target, fixed), design, 1000, seed=1)
        estimate = fit(counts, target, model=model, fixed_gates=fixed)
        columns = [f"{m}_std" for m in (*METRICS, "rotation_angle") if m in estimate.metrics]
        for parametric in (True, False):
            resampled = estimate.bootstrap(samples, parametric=parametric, seed=2)
            ratios = (estimate.metrics / resampled.metrics)[columns].drop(index=list(fixed))
            print(
                f"\n{name}, {model}: Hessian over {resampled.error_bar_method}\n{ratios.round(2)}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"one-qubit": one_qubit, "two-qubits": two_qubits, "others": others}
    parts["bootstrap"] = bootstrap
    for part in sys.argv[1:] or parts:
        parts[part]()
