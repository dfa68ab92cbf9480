"""Refits of resampled counts."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.progress import progress_bar
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.estimation.fitter import LINEAR_ESTIMATORS, Fit, Fitter
from qiskit_gst.estimation.objectives import Likelihood
from qiskit_gst.estimation.optimization import curvature_matrix
from qiskit_gst.estimation.settings import solver_settings
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.forward.simulation import draw_counts


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Everything that a worker needs. Each sample depends on its own seed and on nothing else."""

    fitter: Fitter
    fit: Fit
    probabilities: Array
    matrix: Array | None

    def __call__(self, seeds: list[int]) -> list[tuple[Array, bool]]:
        shots = np.maximum(self.fitter.used.shots, 1)
        with one_blas_thread():
            return [
                self.fitter.refit(
                    draw_counts(self.probabilities, shots, np.random.default_rng(seed)).astype(
                        float
                    ),
                    self.fit,
                    self.matrix,
                )
                for seed in seeds
            ]


def bootstrap_samples(
    fitter: Fitter,
    fit: Fit,
    samples: int,
    *,
    parametric: bool,
    rng: np.random.Generator,
    executor: Executor | None = None,
    progress: bool | None = False,
) -> Array:
    """Return the gauge-fixed elements of each refit, as rows."""
    problem = fitter.used
    predicted = problem.table.probabilities(fit.elements) if parametric else problem.counts
    matrix = None
    if fitter.estimator not in LINEAR_ESTIMATORS:
        objective = Likelihood(problem.counts)
        matrix = curvature_matrix(fitter.space, problem.table, objective, fit.elements)
    resample = _Resampler(fitter, fit, predicted, matrix)
    seeds = rng.integers(2**63, size=samples).tolist()
    batch = solver_settings(problem.layout).refits_per_task
    batches = [seeds[k : k + batch] for k in range(0, samples, batch)]
    results: Iterator[list[tuple[Array, bool]]] = (executor.map if executor else map)(
        resample, batches
    )
    refits = []
    with progress_bar(samples, "Bootstrap", "fit", show=progress) as bar:
        for result in results:
            refits += result
            bar.update(len(result))
    elements = np.array([refit for refit, _ in refits])
    if not np.isfinite(elements).all():
        raise GSTError("A bootstrap refit failed. The counts may be too few for this model.")
    if failed := sum(not converged for _, converged in refits):
        warn(f"{failed} of {samples} bootstrap refits did not converge.")
    return elements
