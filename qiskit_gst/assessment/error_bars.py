"""Error bars on any function of the gate set, from the Hessian or from bootstrap samples."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse import eye_array
from scipy.special import chdtri

from qiskit_gst.core.basis import Array
from qiskit_gst.estimation.gauge import GaugeFixer
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.forward.gauge_group import project_along
from qiskit_gst.models.space import ParameterSpace

PROJECTIONS = ("gauge", "orthogonal", "minimal", "intrinsic")

Function = Callable[[Array], Array]


class ErrorBars(Protocol):
    """The scatter of an estimate's elements."""

    def deviations(
        self, function: Function, rows: slice = ..., jacobian: Array | None = None
    ) -> Array:
        """Return a D, with a column for each value of ``function``, whose DᵀD is their covariance.

        ``function`` takes the elements ``rows``. ``jacobian`` is its derivative, if known.
        """


@dataclass(frozen=True, eq=False)
class HessianErrorBars:
    """Linear propagation of the covariance ``root @ root.T``."""

    elements: Array
    root: Array

    def deviations(
        self, function: Function, rows: slice = slice(None), jacobian: Array | None = None
    ) -> Array:
        """Differentiate the function, by central differences if need be."""
        centre, root = self.elements[rows], self.root[rows]
        if jacobian is not None:
            return (jacobian @ root).T
        if root.shape[1] > len(root):
            root = np.linalg.qr(root.T)[1].T
        # Steps follow the covariance, and so stay inside the model to first order.
        sizes = np.linalg.norm(root, axis=0)
        steps = np.clip(1e-3 * sizes, 1e-9, 1e-6) / np.maximum(sizes, 1e-300)
        return np.array(
            [
                (function(centre + step * column) - function(centre - step * column)) / (2 * step)
                for step, column in zip(steps, root.T, strict=True)
            ]
        )


@dataclass(frozen=True, eq=False)
class BootstrapErrorBars:
    """The scatter of gauge-fixed refits, which are the rows of ``samples``.

    It is taken about the estimate and not about their mean, so it includes the estimator's bias.
    """

    elements: Array
    samples: Array

    def deviations(
        self, function: Function, rows: slice = slice(None), jacobian: Array | None = None
    ) -> Array:
        """Evaluate the function on every sample."""
        values = np.array([function(sample[rows]) for sample in self.samples])
        return (values - function(self.elements[rows])) / np.sqrt(len(values))


def element_deviations(error_bars: ErrorBars, size: int) -> Array:
    """Return the deviations of the elements themselves."""
    return error_bars.deviations(lambda x: x, jacobian=eye_array(size, format="csr"))


def project_gauge(
    space: ParameterSpace, fixer: GaugeFixer, elements: Array, root: Array, projection: str
) -> Array:
    """Remove the gauge directions from a covariance's root, in one of the ``PROJECTIONS``."""
    layout = space.layout
    directions = layout.gauge_directions(elements, space.generators)

    def orthogonal(weights: Array | float) -> Array:
        return project_along(directions, directions * weights, root)

    root = orthogonal(1.0)
    if projection == "gauge":
        return fixer.project(elements, root)
    if projection == "minimal":
        # Reweighting turns the least sum of variances into the least sum of error bars.
        for _ in range(10):
            bars = np.linalg.norm(root, axis=1)
            root = orthogonal(1 / (bars + 1e-3 * bars.mean()))
    elif projection == "intrinsic" and layout.free_gates:
        weights, is_gate = np.empty(layout.size), np.arange(layout.size) < layout.states_start
        for group in (is_gate, ~is_gate):
            least = orthogonal(group + 1e-8)[group]
            weights[group] = (np.linalg.norm(least, axis=1).mean() + 1e-12) ** -2
        root = orthogonal(weights)
    return root


def sigmas(level: float, dimensions: int = 1) -> float:
    """Return the radius, in standard deviations, that holds ``level`` of a normal distribution."""
    return float(np.sqrt(chdtri(dimensions, 1 - level)))


@public
@dataclass(frozen=True, eq=False)
class ConfidenceRegion:
    """An ellipsoid that holds the true values of several quantities together.

    Use ``values in region`` to test a point.

    Attributes:
        center: The estimated values.
        covariance: Their covariance matrix.
        level: The probability with which such a region holds the truth.
    """

    center: Array
    covariance: Array
    level: float

    def _whitener(self) -> Array:
        """Return rows that give independent unit normals. Fixed combinations are left out."""
        bars = np.sqrt(self.covariance.diagonal())
        scale = np.divide(1, bars, out=np.zeros_like(bars), where=bars > 1e-9 * bars.max())
        values, vectors = np.linalg.eigh(self.covariance * np.outer(scale, scale))
        kept = values > 1e-9
        return (vectors[:, kept] / np.sqrt(values[kept])).T * scale

    @property
    def radius(self) -> float:
        """The Mahalanobis distance from the centre to the surface."""
        return sigmas(self.level, max(len(self._whitener()), 1))

    def __contains__(self, values: Any) -> bool:
        point = np.asarray(values, dtype=float).ravel()
        if point.shape != self.center.shape:
            raise GSTError(f"The region has {self.center.size} quantities, not {point.size}.")
        return bool(np.linalg.norm(self._whitener() @ (point - self.center)) <= self.radius)
