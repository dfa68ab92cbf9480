"""The whole answer's time, beside the first release's, in one run.

python -m tests.benchmarks.versus_release [--repeats N] [CASE ...]

The release is taken from git. Each measurement has a new process, and is timed after its imports.
The cases use only the public interface, so this one file runs under both versions.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from time import perf_counter

RELEASE = "65bdae6"
SEED = "BENCHMARK_SEED"
ROOT = Path(__file__).resolve().parents[2]


def bench_2q():
    from qiskit_gst import read_dataset

    return read_dataset(Path(os.environ["QISKIT_GST_REFERENCE_DATA"], "simulated/bench-2q.txt"))


def fitting(model, spam=None):
    def case():
        from qiskit_gst import Model, fit

        counts = bench_2q()
        return lambda: fit(counts, model=Model(model, spam=spam)).two_delta_logl

    return case


def analysis():
    import pandas  # noqa: F401

    from qiskit_gst import fit

    counts = bench_2q()

    def work():
        estimate = fit(counts)
        assert len(estimate.metrics) and str(estimate)
        return estimate.two_delta_logl

    return work


def design():
    from qiskit_ibm_runtime.fake_provider import FakeFez

    from qiskit_gst import GateSetTomography

    experiment = GateSetTomography([0, 1], backend=FakeFez())
    return lambda: len(experiment.design.sequences)


def pair():
    from qiskit_ibm_runtime.fake_provider import FakeFez

    from qiskit_gst import GateSetTomography

    backend = FakeFez()
    assert backend.target

    def work():
        experiment = GateSetTomography([0, 1], backend=backend)
        data = experiment.run(seed_simulator=int(os.environ.get(SEED, 0))).block_for_results()
        return 1e3 * data.analysis_results("EPG_cz", dataframe=True).value.item().n

    return work


def device(workers):
    def case():
        import numpy as np
        from qiskit_experiments.framework import ExperimentData
        from qiskit_ibm_runtime.fake_provider import FakeFez

        from qiskit_gst import DeviceTomography, GateSequence, GateSetTomography

        backend, rng = FakeFez(), np.random.default_rng(0)
        pool = ProcessPoolExecutor(workers, mp_context=get_context("spawn")) if workers else None
        experiment = DeviceTomography(range(156), backend=backend, executor=pool)
        target, free = GateSetTomography([0], backend=backend).target, ("sx", "x", "id")
        truths = [
            target.with_noise(
                depolarization=dict.fromkeys(free, rng.uniform(2e-4, 1e-3)),
                rotation=dict.fromkeys(free, 0.002),
                spam_error=0.02,
                seed=rng,
            )
            for _ in range(156)
        ]
        data = ExperimentData(experiment)
        for circuit in experiment.circuits():
            sequence = GateSequence(*circuit.metadata["composite_metadata"][0]["gst_sequence"])
            ones = rng.random((1000, 156)) < [t.probabilities(sequence)["1"] for t in truths]
            text = (ones[:, ::-1] + np.uint8(ord("0"))).astype(np.uint8)
            counts = dict(Counter(shot.tobytes().decode() for shot in text))
            data.add_data({"counts": counts, "metadata": circuit.metadata, "shots": 1000})

        def work():
            table = DeviceTomography.table(experiment.analysis.run(data))
            if pool:
                pool.shutdown(wait=False)
            return 1e4 * table[~table.fixed].average_gate_infidelity.mean()

        return work

    return case


CASES = {
    "analysis": analysis,
    "design": design,
    "pair": pair,
    "device": device(0),
    "device-two-workers": device(2),
    "TP": fitting("TP"),
    "Lindblad": fitting("Lindblad"),
    "CPTP-with-TP-SPAM": fitting("CPTP", "TP"),
}


def measured(case, package, seed):
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    command = [sys.executable, __file__, "--measure", case]
    output = subprocess.check_output(
        command, env=environment | {"PYTHONPATH": str(package), SEED: str(seed)}
    )
    return [float(word) for word in output.split()[-2:]]


def compare(cases, repeats):
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "qiskit_gst"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        print(f"{'':20} {'release, s':>10} {'now, s':>7} {'ratio':>6} {'range':>12}  results")
        for case in cases:
            runs = [(measured(case, release, k), measured(case, ROOT, k)) for k in range(repeats)]
            old, new = (median(run[side][0] for run in runs) for side in (0, 1))
            ratios = [before[0] / after[0] for before, after in runs]
            print(
                f"{case:20} {old:10.2f} {new:7.2f} {old / new:6.1f} {min(ratios):5.1f} to "
                f"{max(ratios):4.1f}  {runs[0][0][1]:.2f}, {runs[0][1][1]:.2f}",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--measure", action="store_true")
    arguments = parser.parse_args()
    if arguments.measure:
        warnings.simplefilter("ignore")
        sys.path.remove(str(Path(__file__).parent))  # Its files have the names of other modules.
        work, start = CASES[arguments.cases[0]](), perf_counter()
        result = work()
        print(perf_counter() - start, result)
    else:
        compare(arguments.cases, arguments.repeats)
