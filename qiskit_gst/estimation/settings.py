"""How hard the solvers work, which depends on what a Fisher matrix costs beside a gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_gst.forward.layout import Layout


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    """Every choice of the solvers that depends on the size of the gate set.

    Attributes:
        tolerance: The gain in log-likelihood at which a fit has converged.
        patience: Quasi-Newton steps before the Fisher matrix is rebuilt.
        renews: Whether the final fit first tries rebuilding only the last stage's part of it.
        matrix_age: Interior-point steps before it is rebuilt.
        whole_slice: Whether interior-point steps follow every gauge direction exactly, or only
            those that no constraint holds.
        shallow_dtype: The precision of a matrix that only preconditions shallow circuits.
        rough_tries: Whether counts that fit poorly get many rough tries in place of exact ones.
        agreeing: How many tries must agree for the search to stop.
        tries: The allowance for a search. An exact try spends two, and a rough one spends one.
        refits_per_task: Bootstrap refits that one worker makes at a time.
        two_cores: Whether independent work is worth a second thread.
    """

    tolerance: float
    patience: int
    renews: bool
    matrix_age: int
    whole_slice: bool
    shallow_dtype: Any
    rough_tries: bool
    agreeing: int
    tries: int
    refits_per_task: int
    two_cores: bool


_THOROUGH = SolverSettings(
    tolerance=1e-7,
    patience=15,
    renews=False,
    matrix_age=5,
    whole_slice=True,
    shallow_dtype=np.float64,
    rough_tries=False,
    agreeing=4,
    tries=18,
    refits_per_task=10,
    two_cores=False,
)
_THRIFTY = SolverSettings(
    tolerance=1e-3,
    patience=60,
    renews=True,
    matrix_age=12,
    whole_slice=False,
    shallow_dtype=np.float32,
    rough_tries=True,
    agreeing=2,
    tries=6,
    refits_per_task=1,
    two_cores=True,
)


def solver_settings(layout: Layout) -> SolverSettings:
    """Return the settings. From 200 elements on, the Fisher matrix costs many gradients."""
    return _THRIFTY if layout.size >= 200 else _THOROUGH
