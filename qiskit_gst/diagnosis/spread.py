"""The mean and the covariance of the probabilities while a knob varies at random."""

from functools import cache, cached_property

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import eval_hermitenorm

from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.directions import Direction
from qiskit_gst.diagnosis.regression import Frequencies

# Up to this rms phase in any circuit, three points give the mean to about 1e-4.
_SMALL_PHASE = 0.6
_MOST_NODES = 31


class Spread:
    """One knob's distribution, as weighted points.

    Its ``shape`` runs from 0 for a normal distribution to 1 for a telegraph, which deep circuits
    can tell apart. A ramp and an oscillation lie in between.

    Args:
        data: The circuits.
        direction: The knob.
        elements: The gate set at the knob's mean.
        variance: The knob's variance.
        shape: The weight of the telegraph.
        reach: The most phase that a circuit gains for each radian of the knob.

    Attributes:
        shift: The mean probabilities, less those at the knob's mean.
        modes: The probabilities' coefficient of each orthonormal polynomial in the knob, from the
            linear one on.
        by_shape: The derivative of ``shift`` by the shape.
    """

    def __init__(
        self,
        data: Frequencies,
        direction: Direction,
        elements: Array,
        variance: float,
        shape: float,
        reach: float,
    ) -> None:
        self._data, self._direction, self._elements = data, direction, elements
        self._variance = max(variance, (1e-2 / data.longest) ** 2)
        self.phase = reach * self._variance**0.5
        self._nodes, normal, polynomials, telegraph = _quadrature(_node_count(self.phase))
        self._weights = normal + shape * telegraph
        changes = self._changes(1.0)
        self._mean = np.tensordot(self._weights, changes, 1)
        self.shift = self._mean * variance / self._variance
        self.modes = np.tensordot(polynomials * normal, changes, 1)
        self.by_shape = np.tensordot(telegraph, changes, 1)

    def _points(self, scale: float) -> Array:
        values = (scale * self._variance) ** 0.5 * self._nodes
        return self._direction.moved(self._data.layout, self._elements, values)

    def _changes(self, scale: float) -> Array:
        predicted = self._data.predict(self._points(scale))
        return predicted - predicted[len(predicted) // 2]

    @property
    def slope(self) -> Array:
        """The mean derivative of the probabilities by the knob."""
        return self.modes[0] / self._variance**0.5

    @cached_property
    def by_variance(self) -> Array:
        """The derivative of ``shift`` by the variance."""
        if len(self._nodes) == 3:
            return self._mean / self._variance
        wider = np.tensordot(self._weights, self._changes(1.02), 1)
        return (wider - self._mean) / (0.02 * self._variance)

    def scatter(self, variance: float) -> Array:
        """Return the circuits' covariance, over this part of the variance that they do not average.

        This is Mehler's formula.
        """
        share = min(variance / self._variance, 1.0)
        scaled = self.modes * share ** (np.arange(len(self.modes)) / 2)[:, None, None]
        return np.einsum("nca,ncb->cab", scaled, scaled) / self._variance

    @property
    def unsaturated(self) -> Array:
        """For each circuit, 1 while its phase is small, and 0 once that is all but random."""
        powers = (self.modes**2).sum(axis=2) + 1e-30
        return powers[:2].sum(axis=0) / powers.sum(axis=0)

    def points(self) -> list[tuple[Array, float]]:
        """Return a few gate sets and their weights, over which derivatives may be averaged."""
        if self.phase < 2:
            ends = self._variance**0.5 * np.array([-1, 1])
            return [
                (x, 0.5) for x in self._direction.moved(self._data.layout, self._elements, ends)
            ]
        kept = np.abs(self._weights) > 0.08 * self._weights.max()
        weights = self._weights[kept] / self._weights[kept].sum()
        return list(zip(self._points(1.0)[kept], weights.tolist(), strict=True))


def _node_count(phase: float) -> int:
    if phase < _SMALL_PHASE:
        return 3
    return int(min(2 * np.ceil(4 * (phase + 5) / (2 * np.pi)) + 1, _MOST_NODES))


@cache
def _quadrature(count: int) -> tuple[Array, Array, Array, Array]:
    """Return points and weights for a unit normal, and its polynomials of degree one and up.

    Last comes the change of the weights that gives the first ten moments of a telegraph.
    """
    nodes, weights = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
    if count > 3:
        # Equal steps follow an oscillation with fewer points than Gauss's rule does.
        nodes = np.linspace(-4, 4, count)
        weights = np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()
        nodes /= np.sqrt(weights @ nodes**2)
    hermite = eval_hermitenorm(np.arange(count), nodes[:, None]) * np.sqrt(weights)[:, None]
    basis, triangle = np.linalg.qr(hermite)
    even = slice(4, 11, 2)
    at_one = solve_triangular(triangle, eval_hermitenorm(np.arange(count), 1.0), trans="T")
    telegraph = basis[:, even] @ at_one[even] * np.sqrt(weights)
    return (
        nodes,
        weights,
        (basis * np.sign(triangle.diagonal())).T[1:] / np.sqrt(weights),
        telegraph,
    )
