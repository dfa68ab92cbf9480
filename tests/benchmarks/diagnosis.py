"""The diagnosis on planted causes and on real runs.

python -m tests.benchmarks.diagnosis qubit|pair|clean|files|halves|oscillation [RUNS] [NAME ...]
"""

import sys
import time

import numpy as np

from qiskit_gst import fit
from tests import diagnosis_studies as studies
from tests.benchmarks.common import machine, reference_folder
from tests.planted import Bench

FILES = (
    "transmon-xz",
    "ion-2016-xy",
    "bbn-randomized-1",
    "ion-2015-02-09",
    "bbn-1",
    "ion-2015-03-30",
    "bbn-2",
    "bbn-3",
    "ion-2014-12-02",
)


def planted(runs, names, **options):
    for name in names:
        verdicts, figures = studies.study(studies.CASES[name], range(100, 100 + runs), **options)
        shares = ", ".join(f"{k} {verdicts[k].mean():.2f}" for k in ("rejected", "alarm", "first"))
        bars = "".join(f"; {k} covered {c:.2f}, bar/rms {w:.2f}" for k, (c, w) in figures.items())
        seconds = f"{verdicts['seconds'].median():.2f} s (most {verdicts['seconds'].max():.2f})"
        print(f"{name}: N_sigma {verdicts['n_sigma'].median():.0f}, {shares}{bars}; {seconds}")


def qubit(runs=20, names=()):
    planted(runs, names or [n for n in studies.CASES if "pair" not in n and "clean" not in n])


def pair(runs=5, names=()):
    planted(runs, names or [name for name in studies.CASES if "pair" in name], model="TP")


def clean(runs=200, names=()):
    for shots in map(int, names or (1000, 50)):
        print(f"{shots} shots", end=", ")
        planted(runs, ["clean"], model="TP", shots=shots)


def files(runs=1, names=()):
    for name in names or FILES:
        with studies.quiet():
            estimate = fit(studies.read_real(reference_folder(), name), model="TP")
        test, start = estimate.goodness_of_fit, time.process_time()
        table = estimate.diagnosis
        print(f"{name}: N_sigma {test.n_sigma:.1f}, {time.process_time() - start:.2f} s", end=", ")
        print(f"unexplained {table.attrs['unexplained']:.0%}")
        for cause, row in table[table["detected"]].iterrows():
            print(f"  {cause}, {row['explained']:.0%}: {row['text'].split('. ')[0][:200]}")


def halves(runs=20, names=()):
    for name in names or FILES:
        dataset = studies.read_real(reference_folder(), name)
        splits = [studies.halves(dataset, seed, model="TP") for seed in range(runs)]
        rms = {k: np.sqrt(np.mean(np.square([s[k] for s in splits]))) for k in splits[0]}
        print(f"{name}, {runs} splits:", ", ".join(f"{k} {v:.2f}" for k, v in rms.items()))


def oscillation(runs=10, names=()):
    """How often each amplitude, in mrad, is found in 20 passes of 50 shots. "p" asks pyGSTi."""
    for name in names or ("0.2", "0.3", "0.4", "0.6", "2", "p1", "p1.5", "p2", "p3"):
        amplitude, rows = 1e-3 * float(name.lstrip("p")), []
        for seed in range(runs):
            bench = Bench(seed=seed)
            timed = bench.passes({"sx": studies.X}, amplitude * studies.WAVE)
            follow = found_by_pygsti if name.startswith("p") else studies.followed
            rows.append(follow(bench, timed, amplitude * studies.WAVE))
        found, alone, error = np.transpose(rows)
        print(f"{name}: found {found.mean():.2f}, alone {alone.mean():.2f}, most {error.max():.2e}")


def found_by_pygsti(bench, timed, values):
    from pygsti.circuits import Circuit
    from pygsti.data import DataSet
    from pygsti.extras.drift import StabilityAnalyzer

    series = {}
    for sequence, moment, counts in timed.records:
        series.setdefault(sequence, []).append((moment, counts))
    data = DataSet(outcome_labels=["0", "1"])
    for sequence, rows in series.items():
        circuit = Circuit([f"G{name}" for name in sequence])
        data.add_series_data(circuit, [counts for _, counts in rows], [t for t, _ in rows])
    data.done_adding_data()
    analyzer = StabilityAnalyzer(data)
    analyzer.compute_spectra()
    analyzer.run_instability_detection(0.05, verbosity=0)
    return analyzer.instability_detected(), np.nan, np.nan


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    print(machine())
    task = {f.__name__: f for f in (qubit, pair, clean, files, halves, oscillation)}[sys.argv[1]]
    task(*[int(runs) for runs in sys.argv[2:3]], names=sys.argv[3:])
