"""Newton's method under positivity constraints, by a primal-dual interior point."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qiskit_gst.core.basis import Array, dagger
from qiskit_gst.estimation.quasi_newton import Solution, factorize
from qiskit_gst.models.cones import Cone, barrier_order

_SHORT_OF_BOUNDARY = 0.95


@dataclass(frozen=True, eq=False)
class Chart:
    """A quadratic model of the objective around a point.

    Attributes:
        gradient: In the chart's coordinates.
        hessian: Positive semidefinite. Only its upper triangle is read.
        move: Returns the parameters that a step in these coordinates leads to.
        directions: The derivative of ``move``, or None for the identity.
        reach: The longest step, in any coordinate, for which ``move`` is safe.
    """

    gradient: Array
    hessian: Array
    move: Callable[[Array], Array]
    directions: Array | None = None
    reach: float = np.inf


class Surface(Protocol):
    """An objective that can describe its own neighbourhood."""

    def value(self, parameters: Array) -> float:
        """Return the objective."""

    def chart(self, parameters: Array, trusted: bool) -> Chart:
        """Return a quadratic model. ``trusted`` says that the last one predicted its step well."""


def barrier_hessian(
    cones: Sequence[Cone], left: list[Array], right: list[Array], out: Array
) -> None:
    """Add the barrier's block-diagonal Hessian to ``out``, from inverse slacks and duals."""
    for place, block in _barrier_blocks(cones, left, right):
        out[place] += block


def _barrier_blocks(
    cones: Sequence[Cone], left: list[Array], right: list[Array]
) -> Iterator[tuple[Any, Array]]:
    """Yield each block of the barrier's Hessian, after its index into the whole."""
    for cone, inverses, duals in zip(cones, left, right, strict=True):
        for columns, block in zip(cone.columns, cone.curvature(inverses, duals), strict=True):
            span = slice(columns[0], columns[-1] + 1)
            whole = len(columns) == span.stop - span.start
            yield (span, span) if whole else np.ix_(columns, columns), block


def interior_point(
    surface: Surface,
    cones: Sequence[Cone],
    start: Array,
    *,
    first_mu: float,
    last_mu: float,
    tolerance: float,
    max_steps: int = 200,
) -> Solution:
    """Minimise ``value - mu Σ log det`` from a strictly feasible start, as mu falls.

    The result exceeds the constrained minimum by about ``last_mu`` for each active eigenvalue.
    With no cones this is Newton's method with a line search.
    """
    point, value, mu = start, surface.value(start), first_mu if cones else last_mu
    inside = _roots(cones, point)
    if inside is None or not np.isfinite(value):
        return Solution(point, value, False)
    roots, log_det = inside
    inverses = [dagger(root) @ root for root in roots]
    duals = [mu * inverse for inverse in inverses]
    order = barrier_order(cones)
    trusted, failures = True, 0
    for _ in range(max_steps):
        chart = surface.chart(point, trusted)
        solve, outward = _newton_system(chart, cones, inverses, duals, len(point))
        downhill, centring = solve(-chart.gradient), solve(outward)
        gain = float((mu * outward - chart.gradient) @ (downhill + mu * centring)) / 2
        if mu <= last_mu and gain < tolerance:
            return Solution(point, value, True)
        if mu > last_mu and gain < mu * order / 2:
            mu = max(last_mu, min(mu / 2, max(mu / 10, gain / order)))
        step = downhill + mu * centring
        slope = float((chart.gradient - mu * outward) @ step)
        change = step if chart.directions is None else chart.directions @ step
        changes = [cone.change(change) for cone in cones]

        length = allowed = min(
            _longest_step(roots, changes), chart.reach / (np.abs(step).max() + 1e-300)
        )
        for attempt in range(15):
            trial, shrink = chart.move(length * step), 0.5
            if (inside := _roots(cones, trial)) is not None:
                new_value = surface.value(trial)
                actual = new_value - value - mu * (inside[1] - log_det)
                # A first step that gains little has overshot, and a parabola says by how much.
                if actual < (1e-4 if attempt else 0.25) * length * slope:
                    break
                overshoot = 1 - actual / (length * slope - 1e-300)
                shrink = 0.5 / overshoot if 0.75 <= overshoot < 1.5 else 1 / 3
            length *= shrink
        else:
            failures, trusted = failures + 1, False
            duals = [mu * inverse for inverse in inverses]
            if failures > 1:
                # Rounding hides any further gain.
                if mu <= last_mu:
                    return Solution(point, value, gain < 100 * tolerance + 1e-9 * abs(value))
                mu = max(last_mu, mu / 10)
            continue
        assert inside is not None
        failures, trusted = 0, length > allowed / 2.5 and actual < 0.1 * length * slope
        duals = _next_duals(duals, inverses, changes, mu)
        point, value, (roots, log_det) = trial, new_value, inside
        inverses = [dagger(root) @ root for root in roots]
    return Solution(point, value, False)


def _newton_system(
    chart: Chart, cones: Sequence[Cone], inverses: list[Array], duals: list[Array], size: int
) -> tuple[Callable[[Array], Array], Array]:
    """Return the solver of the Newton matrix, and the gradient of Σ log det."""
    outward = np.zeros(size)
    for cone, inverse in zip(cones, inverses, strict=True):
        outward[cone.columns] += cone.pull(inverse)
    blocks = list(_barrier_blocks(cones, inverses, duals))
    if chart.directions is None:
        return factorize(chart.hessian, 1e-15, blocks), outward
    pushed = np.zeros_like(chart.directions)
    for (_, columns), block in blocks:
        rows = columns if isinstance(columns, slice) else columns.ravel()
        pushed[rows] += block @ chart.directions[rows]
    matrix = chart.hessian + chart.directions.T @ pushed
    return factorize(matrix, 1e-15), chart.directions.T @ outward


def _roots(cones: Sequence[Cone], parameters: Array) -> tuple[list[Array], float] | None:
    """Return the inverse Cholesky factors of the slacks and Σ log det, or None outside."""
    try:
        factors = [np.linalg.cholesky(cone.matrices(parameters)) for cone in cones]
    except np.linalg.LinAlgError:
        return None
    log_det = 2 * sum(np.log(factor.diagonal(0, 1, 2).real).sum() for factor in factors)
    return ([np.linalg.inv(f) for f in factors], float(log_det)) if np.isfinite(log_det) else None


def _longest_step(roots: list[Array], changes: list[Array]) -> float:
    """Return the share of a step, at most all, that stops short of the boundary."""
    pairs = zip(roots, changes, strict=True)
    worst = min((np.linalg.eigvalsh(r @ c @ dagger(r)).min() for r, c in pairs), default=0.0)
    return float(_SHORT_OF_BOUNDARY / max(-worst, _SHORT_OF_BOUNDARY))


def _next_duals(
    duals: list[Array], inverses: list[Array], changes: list[Array], mu: float
) -> list[Array]:
    """Take a Newton step towards slack @ dual = mu, as far as each dual stays positive."""
    updated = []
    for dual, inverse, change in zip(duals, inverses, changes, strict=True):
        product = inverse @ change @ dual
        step = mu * inverse - dual - (product + dagger(product)) / 2
        # The whole step is usually allowed, which is quicker to test than to measure.
        if _factor(_SHORT_OF_BOUNDARY * dual + step) is not None:
            updated.append(dual + step)
        elif (factor := _factor(dual)) is not None:
            updated.append(dual + _longest_step([np.linalg.inv(factor)], [step]) * step)
        else:
            updated.append(mu * inverse)
    return updated


def _factor(matrices: Array) -> Array | None:
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
