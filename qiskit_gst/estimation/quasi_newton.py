"""L-BFGS, preconditioned by a damped Fisher matrix that is rebuilt only when progress stalls."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs

from qiskit_gst.core.basis import Array
from qiskit_gst.core.triangular import factor_in_place

FIRST_DAMPING = 1e-12


@dataclass(frozen=True, eq=False)
class Solution:
    """Where a solver stopped, the objective there, and whether it met its tolerance."""

    parameters: Array
    value: float
    converged: bool


def factorize(
    matrix: Array, damping: float = 0.0, blocks: Sequence[tuple[Any, Array]] = ()
) -> Callable[[Array], Array]:
    """Return a solver for a symmetric matrix, whose diagonal is raised until it is positive.

    The diagonal is multiplied by at least 1 + ``damping``. Only the upper triangle is read. Each of
    ``blocks`` is an index into the matrix and what to add there, which saves the caller a copy.
    """
    trsv = get_blas_funcs("trsv", (matrix,))
    rounding = float(np.finfo(matrix.dtype).eps)
    for _ in range(20):
        damped = matrix.copy()
        for place, block in blocks:
            damped[place] += block
        diagonal = damped.diagonal()
        scale = np.maximum(diagonal, rounding * diagonal.max(initial=0) + 1e-30)
        damped.flat[:: len(matrix) + 1] += max(damping, 2 * rounding) * scale
        if factor_in_place(damped):
            break
        damping = 30 * max(damping, rounding)
    else:
        return lambda vector: vector / scale
    factor = damped.T
    return lambda b: trsv(factor, trsv(factor, b, lower=True), lower=True, trans=1).astype(float)


def minimize(
    objective: Callable[[Array], tuple[float, Array]],
    curvature: Callable[[Array], Array],
    start: Array,
    *,
    tolerance: float,
    patience: int,
    rebuilds: int,
    first_solve: Callable[[Array], Array] | None = None,
    first_patience: int | None = None,
) -> Solution:
    """Minimise a smooth function.

    Each round begins with a Levenberg-Marquardt step, and goes on with L-BFGS steps.

    Args:
        objective: Returns the value and the gradient.
        curvature: Returns a positive approximation to the Hessian.
        start: Where to begin.
        tolerance: Stop when the predicted gain is below this, scaled down if the value is below 1.
        patience: The most steps in a round. A matrix should cost about as much as this many.
        rebuilds: The most rounds.
        first_solve: The solver of a matrix that is used in place of ``curvature(start)``.
        first_patience: The most steps in the first round, if that differs.
    """
    point, damping = start, FIRST_DAMPING
    value, gradient = objective(point)
    if not np.isfinite(value):
        return Solution(point, np.inf, False)
    history: list[tuple[Array, Array, Array, float]] = []
    for round_ in range(rebuilds):
        fresh = round_ > 0 or first_solve is None
        solve = factorize(curvature(point), damping) if fresh or not first_solve else first_solve
        # Where residuals are large, the steps so far know curvature that the matrix lacks.
        history = [(step, change, solve(change), bend) for step, change, _, bend in history]
        scaled, before = solve(gradient), value
        for step_number in range(patience if round_ else first_patience or patience):
            direction, gain = _direction(gradient, scaled, history)
            slope = float(gradient @ direction)
            if 0 <= gain < tolerance * min(value, 1) + 1e-20 and damping < 1e-6:
                return Solution(point, value, True)
            length, new_value, new_gradient = _line_search(
                objective, point, value, direction, slope
            )
            if step_number == 0:
                damping = max(damping * 30, 1e-7) if length < 0.05 else damping / 30
            if length == 0:
                history = []
                break
            new_scaled = solve(new_gradient)
            step, change = length * direction, new_gradient - gradient
            if (bend := float(step @ change)) > 0:
                history = [*history[-29:], (step, change, new_scaled - scaled, bend)]
            point, value, gradient, scaled = point + step, new_value, new_gradient, new_scaled
        if value == before and fresh and damping > 1:
            # Rounding hides any further gain.
            return Solution(point, value, gain < 1e-3 + 1e-9 * value)
    return Solution(point, value, False)


def _direction(
    gradient: Array, scaled: Array, history: list[tuple[Array, Array, Array, float]]
) -> tuple[Array, float]:
    """Return the step of the two-loop recursion, and an estimate of the gain that is left.

    ``history`` carries preconditioned copies of the gradient's changes, which saves a solve.
    """
    gradient, scaled, weights, gain = gradient.copy(), scaled.copy(), [], 0.0
    for step, change, scaled_change, bend in reversed(history):
        weights.append(step @ gradient / bend)
        gradient -= weights[-1] * change
        scaled -= weights[-1] * scaled_change
        gain += bend * weights[-1] ** 2
    # Taken before the step is shortened, which would make convergence look nearer than it is.
    gain += gradient @ scaled
    if history:
        _, change, scaled_change, bend = history[-1]
        scaled *= min(bend / max(float(change @ scaled_change), 1e-300), 1)
    for step, change, _, bend in history:
        scaled += (weights.pop() - change @ scaled / bend) * step
    return -scaled, float(gain) / 2


def _line_search(
    objective: Callable[[Array], tuple[float, Array]],
    point: Array,
    value: float,
    direction: Array,
    slope: float,
) -> tuple[float, float, Array]:
    """Backtrack to a sufficient decrease. Return the length, 0 on failure, value and gradient."""
    length = 1.0
    for _ in range(12 if slope < 0 else 0):
        trial, gradient = objective(point + length * direction)
        if trial < value + 1e-4 * length * slope:
            return length, trial, gradient
        parabola = -slope * length / (2 * (trial - value - length * slope) + 1e-300)
        length *= min(max(parabola, 0.1), 0.5) if np.isfinite(trial) else 0.1
    return 0.0, value, direction
