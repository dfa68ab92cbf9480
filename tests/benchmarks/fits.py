"""The time and memory of fits and of what follows them.

python -m tests.benchmarks.fits [files] [models] [error-bars] [scaling] [arithmetic]
"""

import json
import sys
import time
import tracemalloc
import warnings
from collections import Counter
from unittest.mock import patch

import numpy as np

from qiskit_gst import GateSequence, GSTWarning, fit, simulate
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.estimation import interior_point, optimization, quasi_newton
from tests import studies
from tests.benchmarks.common import in_new_process, machine, peak_megabytes, reference_folder
from tests.gate_sets import with_errors
from tests.reference import FILES, NESTED, read_reference


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def one_fit(name, model):
    dataset = read_reference(reference_folder(), name)
    estimate, seconds = timed(lambda: fit(dataset, model=model))
    print(json.dumps([seconds, peak_megabytes(), estimate.two_delta_logl, estimate.converged]))


def show_fit(name, model, note=""):
    seconds, peak, value, converged = in_new_process(__spec__.name, "--one", name, model)
    state = "" if converged else "  not converged"
    print(
        f"{name:16} {model:13} {seconds:6.2f} s {peak:5.0f} MB  2ΔlogL {value:9.2f}{note}{state}",
        flush=True,
    )


def files():
    for name, (_, best, _) in FILES.items():
        show_fit(name, "TP", f"  (best known {best})")


def models():
    for name in ("ion-2015-03-30", "transmon-xz", "bench-2q"):
        for model in NESTED:
            show_fit(name, model)


def error_bars():
    for name in ("bench-1q", "ion-2015-03-30", "bench-2q"):
        estimate = fit(read_reference(reference_folder(), name))
        seconds = timed(lambda: estimate.metrics)[1]  # noqa: B023
        print(f"{name:16} metrics, error bars and the test of the model add {seconds:.2f} s")


def cost(target, fixed, sequences):
    dataset = simulate(with_errors(target, fixed, depolarization=1e-4), sequences, 1000, seed=0)
    seconds = min(timed(lambda: fit(dataset, target, fixed_gates=fixed))[1] for _ in range(3))
    tracemalloc.start()
    fit(dataset, target, fixed_gates=fixed)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([len(dataset), seconds, peak / 1e6])


def scaling():
    def show(title, small, large):
        ratio = large / small
        print(
            f"{title}: {small[0]:.0f} -> {large[0]:.0f} circuits, "
            f"{small[1]:.2f} -> {large[1]:.2f} s ({ratio[1]:.1f}x), "
            f"{small[2]:.1f} -> {large[2]:.1f} MB ({ratio[2]:.1f}x)",
            flush=True,
        )

    for name, depth in (("xyi", 256), ("ibm-cz", 32)):
        target, fixed, design = studies.setting(name, depth)
        deeper = studies.setting(name, 16 * depth)[2]
        base = cost(target, fixed, design.sequences)
        show(f"{name}, 16 times the depth", base, cost(target, fixed, deeper.sequences))
        rng, more = np.random.default_rng(0), set(design.sequences)
        while len(more) < 10 * len(design.sequences):
            like = design.sequences[rng.integers(len(design.sequences))]
            before, after = (rng.choice(list(target.gates), rng.integers(6)).tolist() for _ in "ab")
            more.add(GateSequence(before, like.germ, like.power, after))
        show(f"{name}, 10 times the circuits", base, cost(target, fixed, sorted(more, key=str)))


def arithmetic():
    """Count the large products alone, so the rate is a lower bound."""
    rates, work = {}, Counter()
    with one_blas_thread():
        for dtype in ("float32", "float64"):
            square = np.random.default_rng(0).random((1500, 1500), dtype)
            seconds = min(timed(lambda: square @ square)[1] for _ in range(5))  # noqa: B023
            rates[dtype] = 2 * 1500**3 / seconds
            print(f"Matrix multiplication on one core, {dtype}: {rates[dtype] / 1e9:.0f} GFLOP/s")

    def counting(module, name, operations):
        original = getattr(module, name)

        def counted(*arguments, **options):
            result = original(*arguments, **options)
            dtype, count = operations(result, *arguments)
            work[np.dtype(dtype).name] += count
            return result

        return patch.object(module, name, counted)

    def cholesky(_, matrix, *rest):
        return matrix.dtype, len(matrix) ** 3 / 3

    def rank_update(matrix, table, *rest):
        layout, played = table.layout, (table.gate_counts > 0).sum(axis=1)
        columns = played * layout.width**2 + layout.size - layout.states_start
        return matrix.dtype, (table.possible.shape[1] - 1) * np.sum(columns**2)

    dataset = read_reference(reference_folder(), "bench-2q")
    with (
        counting(optimization, "fisher_matrix", rank_update),
        counting(quasi_newton, "factorize", cholesky),
        counting(interior_point, "factorize", cholesky),
    ):
        for model in ("TP", "CPTP"):
            work.clear()
            seconds = timed(lambda: fit(dataset, model=model))[1]  # noqa: B023
            least = sum(count / rates[dtype] for dtype, count in work.items())
            parts = ", ".join(f"{count / 1e9:.1f} GFLOP {dtype}" for dtype, count in work.items())
            print(
                f"bench-2q {model}: {parts} in {seconds:.2f} s, {least / seconds:.0%} of that rate"
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore", GSTWarning)
    parts = {
        f.__name__.replace("_", "-"): f for f in (files, models, error_bars, scaling, arithmetic)
    }
    if sys.argv[1:2] == ["--one"]:
        one_fit(*sys.argv[2:])
    else:
        print(machine())
        for part in sys.argv[1:] or parts:
            parts[part]()
