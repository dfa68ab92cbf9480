"""The gate set that an ``ExtendedFit`` finds, and error bars that hold when the model does not."""

from dataclasses import dataclass

import numpy as np

from qiskit_gst.assessment.error_bars import ErrorBars, Function, HessianErrorBars
from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.extended import ExtendedFit
from qiskit_gst.diagnosis.regression import Regression, whitener_of
from qiskit_gst.diagnosis.tracking import Track


@dataclass(frozen=True, eq=False)
class RobustFit:
    """The mean gate set over circuits, shots and time, as it is before any heating.

    Attributes:
        elements: The TP gate set. Leakage is counted as depolarisation of the same infidelity.
        root: A root of its covariance, in some gauge.
        trust: For each circuit of the problem, the share of its shots that it is worth.
    """

    elements: Array
    root: Array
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
    return RobustFit(elements, root, trust)


def sandwich_root(regression: Regression, residuals: Array) -> Array:
    """Return a root of the elements' covariance that assumes only independent circuits."""
    values, vectors = regression.meat(residuals)
    root = regression.root[: regression.slopes.size] @ vectors * np.sqrt(values.clip(0))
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
