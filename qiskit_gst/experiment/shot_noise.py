"""Detection of circuits that a simulator gave the same random numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_gst.experiment.manifest import OWN_SEED_KEY
from qiskit_gst.io.counts.job_records import parts_with

_MOST_CIRCUITS = 500
_MOST_SHOTS = 2000
_SIGMAS = 6.5  # Independent shots pass this once in 1e10 pairs.
_FEWEST_PAIRS = 3


def shared_shot_noise(records: Sequence[Mapping[str, Any]], *, seeded: bool) -> str | None:
    """Explain the problem, if simulated circuits share their shot noise.

    Args:
        records: The data of each circuit.
        seeded: Whether the run options or the simulator held a seed.
    """
    if _correlated_shots([record["memory"] for record in records if record.get("memory")]):
        cause = "A seeded sampler gave circuits the same random numbers"
    elif seeded and len(_jobs_without_own_seed(records)) > 1:
        cause = "Every job of the composite experiment started from the same seed"
    else:
        return None
    return (
        f"{cause}. The circuits share their shot noise, so n_sigma and the error bars are not "
        "valid. On a simulator, run with backend_run=True and no max_circuits, or without "
        "seed_simulator."
    )


def _jobs_without_own_seed(records: Sequence[Mapping[str, Any]]) -> set[Any]:
    return {
        record.get("job_id")
        for record in records
        if not (record.get("memory") or any(parts_with(OWN_SEED_KEY, record.get("metadata"))))
    }


def _correlated_shots(memories: Sequence[Sequence[str]]) -> bool:
    """Say whether the k-th shots of different circuits agree more than chance allows."""
    if not memories:
        return False
    shots = min(_MOST_SHOTS, *map(len, memories))
    ones = np.array(
        [[shot.startswith(("1", "0x1")) for shot in m[:shots]] for m in memories[:_MOST_CIRCUITS]]
    )
    # Near 0 or 1, a few coincidences would pass for a correlation.
    ones = ones[np.abs(ones.mean(axis=1) - 0.5) < 0.3]
    if len(ones) < _FEWEST_PAIRS:
        return False
    scores = np.triu(np.corrcoef(ones), 1) * np.sqrt(shots)
    return int(np.count_nonzero(scores > _SIGMAS)) >= _FEWEST_PAIRS
