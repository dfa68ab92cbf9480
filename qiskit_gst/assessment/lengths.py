"""Confidence limits for distances, to which the noise in every direction adds.

A gradient cannot see that. So noise like the estimate's is added to the estimate, and to a like
gate whose distance is only its infidelity. Between those two, the lower limit is the least distance
from which noise could have made the one that was found (Neyman's construction).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np
from scipy.special import chdtri

from qiskit_gst.core import basis, distances
from qiskit_gst.core.basis import Array

_95 = 1.959964


@dataclass(frozen=True)
class Length:
    """An estimated distance, and what noise does to it.

    Attributes:
        value: The estimate.
        scatter: Its error bar, to first order.
        inflation: What noise adds to its square, on average.
        floor: A lower bound that is linear in the elements.
        floor_std: The error bar of that.
        floor_mean: The mean estimate, were the distance no more than the floor.
        floor_scatter: The scatter of that estimate.
    """

    value: float
    scatter: float
    inflation: float
    floor: float
    floor_std: float
    floor_mean: float
    floor_scatter: float

    def interval(self, sigmas: float) -> tuple[float, float]:
        """Return limits that each fail no more often than a normal's at so many error bars."""
        least = max(self.floor - sigmas * self.floor_std, 0.0)
        return min(max(self._truth(sigmas), least), self.value), self.value + sigmas * self.scatter

    @property
    def std(self) -> float:
        """The root-mean-square error, widened if need be so that 1.96 of it holds the interval."""
        bias = self.value - max(self._truth(0), self.floor, 0)
        return max(float(np.hypot(self.scatter, bias)), (self.value - self.interval(_95)[0]) / _95)

    def _truth(self, sigmas: float) -> float:
        """Return the distance for which the estimate would be ``sigmas`` above its mean."""
        shares, floor = np.linspace(0, 1, 65), min(abs(self.floor), self.value)
        truths = floor + shares * (self.value - floor)
        added = np.interp(shares, (0, 1), (self.floor_mean**2 - floor**2, self.inflation))
        # Near the floor a length is skewed, and it is its square root that is nearly normal.
        skew = 1 + min(sigmas, 3) * self.floor_scatter / (4 * self.floor_mean + 1e-300)
        scatters = np.interp(shares, (0, 1), (skew * self.floor_scatter, self.scatter))
        reach = np.maximum.accumulate(np.sqrt(truths**2 + added.clip(0)) + sigmas * scatters)
        return float(np.interp(self.value, reach, truths) - max(reach[0] - self.value, 0))


def gate_distances(
    gate: Array,
    ideal: Array,
    deviations: Callable[[Array], Array],
    found: dict[str, tuple[float, float]],
) -> dict[str, Length]:
    """Return a gate's ``trace_distance`` and ``diamond_distance``.

    Args:
        gate: The estimate.
        ideal: Its target.
        deviations: Returns those of linear functions of the gate's elements, given as rows.
        found: The value of each metric, and its error bar to first order.
    """
    width, error = len(gate), gate @ ideal.T - np.eye(len(gate))
    infidelity, _ = floor = found["process_infidelity"]
    physical = np.linalg.eigvalsh(basis.transfer_to_choi(gate))[0] > -1e-8
    # The distance of a Pauli channel is its infidelity, and so is that of depolarisation.
    twirled = physical and basis.qubit_count(isqrt(width))
    even = -infidelity * width / (width - 1) * (np.arange(width) > 0)
    least = np.diag(error.diagonal() if twirled else even)
    frame = _rotations_first(isqrt(width))
    changes = deviations((frame.T.reshape(-1, width) @ ideal).reshape(frame.shape))
    noise = (_draws(changes, 64 if width == 4 else 32, width - 1) @ frame.T).reshape(
        -1, width, width
    )
    # About the estimate, opposite draws cancel the linear part, and so fewer are enough.
    few = noise[: len(noise) // 4]
    errors = np.concatenate([[error], error + few, error - few, least + noise])
    lengths = {}
    names = ("trace_distance", "diamond_distance")
    for name, rough in zip(names, distances.rough_distances(errors, physical), strict=True):
        value, scatter = found[name]
        # What the rough distance misses of the estimate's excess, it misses of the others' too.
        scale = np.clip((value - infidelity + 1e-15) / (abs(rough[0] - infidelity) + 1e-15), 1, 2)
        plain, noisy, lowest = np.split(
            rough + (scale - 1) * (rough - infidelity), [1, -len(noise)]
        )
        inflation = noisy.mean() ** 2 - plain[0] ** 2
        lengths[name] = Length(value, scatter, inflation, *floor, lowest.mean(), lowest.std())
    return lengths


def vector_length(value: float, scatter: float, vector: Array, deviations: Array) -> Length:
    """Return the length of a vector, such as the rotation of an idle."""
    noise = _draws(deviations, 500, len(vector))
    noisy = np.linalg.norm([vector + noise, vector - noise], axis=-1).mean()
    lowest = np.linalg.norm(noise, axis=-1)
    return Length(value, scatter, noisy**2 - vector @ vector, 0.0, 0.0, lowest.mean(), lowest.std())


def _draws(deviations: Array, count: int, exact: int) -> Array:
    """Return fixed noise with a covariance, which its first ``exact`` columns match closely."""
    covariance = deviations.T @ deviations
    covariance.flat[:: len(covariance) + 1] += 1e-10 * covariance.diagonal().max() + 1e-40
    return _normals(count, len(covariance), exact) @ np.linalg.cholesky(covariance).T


@cache
def _normals(count: int, size: int, exact: int) -> Array:
    rng = np.random.default_rng(0)
    normals = rng.normal(size=(count, size))
    left, _, right = np.linalg.svd(normals[:, :exact], full_matrices=False)
    # Their directions are spread evenly, and their lengths are the quantiles of a normal vector's.
    lengths = np.sqrt(chdtri(exact, (rng.permutation(count) + 0.5) / count))
    normals[:, :exact] = (lengths / np.linalg.norm(left, axis=1))[:, None] * left @ right
    return basis.frozen(normals)


@cache
def _rotations_first(d: int) -> Array:
    """Return an orthonormal basis of errors that begins with the rotations, the noisiest part."""
    rotations = basis.hamiltonian_generators(d).reshape(d * d - 1, -1)
    return basis.frozen(np.linalg.qr(rotations.T, "complete")[0])
