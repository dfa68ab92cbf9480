"""The gate set that an ``ExtendedFit`` finds, and error bars that hold when the model does not."""

from dataclasses import dataclass

import numpy as np

from qiskit_gst.assessment.error_bars import ErrorBars, Function, HessianErrorBars
from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.extended import UNKNOWN, ExtendedFit
from qiskit_gst.diagnosis.regression import Regression, whitener_of
from qiskit_gst.diagnosis.tracking import Track

_KINSHIP = 3.0


@dataclass(frozen=True, eq=False)
class RobustFit:
    """The mean gate set over circuits, shots and time, with its error rates before any heating.

    Attributes:
        elements: The TP gate set. Leakage is counted as depolarisation of the same infidelity.
        root: A root of its covariance, in some gauge.
        complete: Whether its causes describe the counts, so that it can be taken for the truth.
        trust: For each circuit of the problem, the share of its shots that it is worth.
    """

    elements: Array
    root: Array
    complete: bool
    trust: Array


def robust_fit(fit: ExtendedFit, tracks: dict[int, Track], circuits: int) -> RobustFit:
    """Return the gate set of a fit of some of a problem's ``circuits``."""
    layout, point, cautious = fit.data.layout, fit.point, fit.cautious()
    regression = cautious.regression
    roots = [regression.widened(cautious.residuals)]
    for track in tracks.values():
        if track.leverage is not None:
            values, vectors = np.linalg.eigh(track.covariance)
            roots.append(track.leverage @ vectors * np.sqrt(values.clip(0)))
    own, others = np.split(np.hstack(roots), [regression.slopes.size])
    elements, root = point.elements, regression.slopes.tangent.push(own)
    for key, size in point.sizes.items():
        direction, offset = fit.effects[key].direction, fit.signature(key)[1]
        elements = direction.moved(layout, elements, np.array([offset * size]))[0]
        row = others[point.column(key, effect=True)]
        root += offset * np.outer(direction.tangent(layout, elements), row)
    for key, (variance, _) in point.spreads.items():
        direction = fit.directions[key]
        bend = direction.tangent(layout, direction.tangent(layout, elements)) / 2
        elements = direction.blurred(layout, elements, variance)
        root += np.outer(bend, others[point.column(key)])
    if fit.path is not None:
        elements = fit.path.shares.mean(axis=0) @ fit.path.gate_sets(fit.data, elements)
    trust = np.zeros(circuits)
    ratios = np.diagonal(regression.whitener / (whitener_of(cautious.shot_noise) + 1e-300), 0, 1, 2)
    trust[fit.data.rows] = ratios.min(axis=1, initial=1) ** 2
    complete = kinship(fit) < _KINSHIP and fit.variances.keys().isdisjoint(UNKNOWN)
    return RobustFit(elements, root, complete, trust)


def kinship(fit: ExtendedFit) -> float:
    """Return, in standard deviations, how alike the residuals of one germ and power are.

    Scatter that is independent from circuit to circuit leaves none. An error that follows the
    circuits' structure, or drift in a run that was not shuffled, does.
    """
    bases: dict[tuple[object, int], int] = {}
    groups = [bases.setdefault((s.germ, s.power), len(bases)) for s in fit.data.problem.sequences]
    slopes = [fit.regression.whiten(fit.slope(key)) for key in fit.variances if key >= 0]
    found = [0.0]
    for slope in [np.ones_like(fit.residuals), *slopes]:
        scores = (slope * fit.residuals).sum(axis=1)
        first, second, fourth = (np.bincount(groups, scores**power) for power in (1, 2, 4))
        found.append((first**2 - second).sum() / np.sqrt(2 * (second**2 - fourth).sum() + 1e-300))
    return float(max(found))


def sandwich_root(regression: Regression, residuals: Array) -> Array:
    """Return a root of the elements' covariance that assumes only independent circuits."""
    meat = regression.meat(residuals)
    meat.flat[:: len(meat) + 1] += 1e-12 * meat.diagonal().max() + 1e-300  # The gauge has none.
    root = regression.root[: regression.slopes.size] @ np.linalg.cholesky(meat)
    return regression.slopes.tangent.push(root)


@dataclass(frozen=True, eq=False)
class WidestErrorBars(HessianErrorBars):
    """The correlations of ``root``, with each error bar raised to the widest that a rival gives."""

    rivals: tuple[ErrorBars, ...]

    def deviations(
        self, function: Function, rows: slice = slice(None), jacobian: Array | None = None
    ) -> Array:
        """Scale each column."""
        own = super().deviations(function, rows, jacobian)
        others = [rival.deviations(function, rows, jacobian) for rival in self.rivals]
        bars = np.array([np.linalg.norm(found, axis=0) for found in (own, *others)])
        return own * np.divide(
            bars.max(axis=0), bars[0], out=np.ones(len(bars.T)), where=bars[0] > 0
        )
