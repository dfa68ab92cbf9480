"""What the fit minimises, as functions of the predicted probabilities."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.fisher import ZERO_RADIUS
from qiskit_gst.forward.simulation import normalized

_OUTLIER = 5


class Objective(Protocol):
    """A sum over circuits and outcomes, on the scale of minus the log-likelihood."""

    def __call__(self, probabilities: Array) -> tuple[float, Array]:
        """Return the value, and its derivative by each probability."""

    def curvature(self, probabilities: Array) -> Array:
        """Return positive weights that stand in for the second derivatives."""


class Likelihood:
    """The Poisson-picture log(L_max / L) = Σ n ln(n / Np) - n + Np, continued to negative p.

    Below the expected count ``floor``, an observed outcome's term follows its Taylor parabola.
    An unobserved outcome's term Np turns into a parabola whose lowest point is at p = 0. So a
    negative prediction always costs more than a prediction of zero.
    """

    def __init__(self, counts: Array, floor: float = 0.1) -> None:
        self._counts, self._shots = counts, counts.sum(axis=1, keepdims=True)
        self._unseen = np.flatnonzero(counts == 0)
        self._safe = np.where(counts > 0, counts, 1)
        self._floor = floor * np.minimum(self._safe, 1)

    def __call__(self, probabilities: Array) -> tuple[float, Array]:
        """Return the value, and its derivative by each probability."""
        expected = self._shots * probabilities
        clipped = np.maximum(expected, self._floor)
        excess, below = clipped / self._safe - 1, expected / clipped - 1
        gap = clipped - self._counts
        terms = self._counts * (excess - np.log1p(excess) + below**2 / 2) + below * gap
        slopes = (gap + self._counts * below) / clipped
        unseen = expected.take(self._unseen)
        rounded = np.minimum(unseen, ZERO_RADIUS)
        terms.put(self._unseen, unseen - rounded + rounded**2 / (2 * ZERO_RADIUS))
        slopes.put(self._unseen, rounded / ZERO_RADIUS)
        return float(terms.sum()), slopes * self._shots

    def curvature(self, probabilities: Array) -> Array:
        """Return the observed second derivatives, with their sharp corners smoothed."""
        expected = self._shots * probabilities
        weights = self._counts / np.maximum(expected, self._floor) ** 2
        unseen = np.maximum(expected.take(self._unseen), ZERO_RADIUS)
        weights.put(self._unseen, ZERO_RADIUS / unseen**2)
        return weights * self._shots**2

    def is_continued(self, probabilities: Array) -> bool:
        """Whether any observed outcome is predicted so rarely that its term is not exact."""
        return bool(((self._shots * probabilities < self._floor) & (self._counts > 0)).any())


class ChiSquared:
    """Half of Pearson's Σ (Np - n)² / Np, with the denominator kept from reaching zero."""

    def __init__(self, counts: Array) -> None:
        self._counts, self._shots = counts, counts.sum(axis=1, keepdims=True)

    def _variance(self, expected: Array) -> tuple[Array, Array]:
        """Return max(expected, ZERO_RADIUS / 2) with its corner rounded, and its derivative."""
        slope = np.clip(expected / ZERO_RADIUS, 0, 1)
        return np.maximum(expected, ZERO_RADIUS) - ZERO_RADIUS * (1 - slope**2) / 2, slope

    def __call__(self, probabilities: Array) -> tuple[float, Array]:
        """Return the value, and its derivative by each probability."""
        expected = self._shots * probabilities
        variance, slope = self._variance(expected)
        residual = expected - self._counts
        ratio = residual / variance
        return float(np.vdot(ratio, residual)) / 2, self._shots * (ratio - slope * ratio**2 / 2)

    def curvature(self, probabilities: Array) -> Array:
        """Return the inverse variances."""
        return self._shots**2 / self._variance(self._shots * probabilities)[0]


@dataclass(frozen=True, eq=False)
class LeastSquares:
    """Half of Σ weights (p - observed)²."""

    observed: Array
    weights: Array

    def __call__(self, probabilities: Array) -> tuple[float, Array]:
        """Return the value, and its derivative by each probability."""
        residual = probabilities - self.observed
        slopes = self.weights * residual
        return float(np.vdot(slopes, residual)) / 2, slopes

    def curvature(self, probabilities: Array) -> Array:
        """Return the weights."""
        return self.weights


class RobustSquares(LeastSquares):
    """The pseudo-Huber loss: past five standard deviations, a residual's cost grows linearly."""

    def _relief(self, probabilities: Array) -> Array:
        return np.sqrt(1 + self.weights * (probabilities - self.observed) ** 2 / _OUTLIER**2)

    def __call__(self, probabilities: Array) -> tuple[float, Array]:
        """Return the value, and its derivative by each probability."""
        relief = self._relief(probabilities)
        slopes = self.weights * (probabilities - self.observed) / relief
        return _OUTLIER**2 * float((relief - 1).sum()), slopes

    def curvature(self, probabilities: Array) -> Array:
        """Return the weights, lowered for outliers."""
        return self.weights / self._relief(probabilities)


def observed_chi_squared(counts: Array, *, robust: bool = False) -> LeastSquares:
    """Return chi-squared with each variance taken from the counts.

    It is biased, but it is quadratic in p however bad the guess, which suits the early stages.
    """
    shots = counts.sum(axis=1, keepdims=True)
    return (RobustSquares if robust else LeastSquares)(counts / shots, shots**2 / (counts + 0.5))


def circuit_deviances(probabilities: Array, counts: Array, trace_preserving: bool = True) -> Array:
    """Return each circuit's 2ΔlogL, with negative predictions set to zero.

    The others are rescaled to sum to one. If trace is not preserved they are left as they are, and
    the result has the Poisson form.
    """
    shots = counts.sum(axis=1, keepdims=True)
    expected = shots * (normalized(probabilities) if trace_preserving else probabilities.clip(0))
    excess = np.divide(expected, counts, out=np.ones_like(expected), where=counts > 0) - 1
    with np.errstate(divide="ignore"):
        terms = np.where(counts > 0, counts * (excess - np.log1p(excess)), expected)
    return 2 * terms.sum(axis=1)
