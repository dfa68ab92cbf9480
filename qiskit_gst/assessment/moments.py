"""The mean and variance of a circuit's 2ΔlogL at its real number of shots.

Wilks' values, the outcomes less one and twice that, need every outcome to be common.
"""

import numpy as np
from scipy.special import gammaln, xlog1py, xlogy

from qiskit_gst.core.basis import Array

_WINDOW = np.arange(-30, 31)
# Past this many shots the limit holds, and the log-gamma function runs out of digits.
_MOST_SHOTS = 1e9
# From this expected count on, Bartlett's correction gives the mean to 2e-4.
_COMMON = 30


def _binomial(shots: Array, probability: Array) -> tuple[Array, Array]:
    """Return counts that cover each binomial distribution, and their weights, along a new axis."""
    n, p = shots[..., None], probability[..., None]
    stride = np.maximum(np.floor(np.sqrt(n * p * (1 - p)) / 3), 1)
    grid = np.round(n * p) + stride * _WINDOW
    k = np.clip(grid, 0, n)
    logs = xlogy(k, p) + xlog1py(n - k, -p) - gammaln(k + 1) - gammaln(n - k + 1)
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True)) * (k == grid)
    return k, weights / weights.sum(axis=-1, keepdims=True)


def _term(counts: Array, expected: Array) -> Array:
    return 2 * (xlogy(counts, counts / np.maximum(expected, 1e-300)) - counts + expected)


def _whole(shots: Array) -> Array:
    return np.clip(np.round(shots), 1, _MOST_SHOTS)


def _rare(probabilities: Array, shots: Array) -> tuple[Array, Array, Array]:
    """Return which outcomes need their exact distribution, and their shots and probabilities."""
    n = np.broadcast_to(_whole(shots)[:, None], probabilities.shape)
    rare = (probabilities > 0) & (n * probabilities < _COMMON)
    return rare, n[rare], probabilities[rare]


def circuit_means(probabilities: Array, shots: Array) -> Array:
    """Return the mean of each circuit's 2ΔlogL, from each outcome's binomial distribution."""
    expected = np.maximum(_whole(shots)[:, None] * probabilities, _COMMON)
    means = (probabilities > 0) * (1 - probabilities + (1 - probabilities**2) / (6 * expected))
    rare, n, p = _rare(probabilities, shots)
    counts, weights = _binomial(n, p)
    means[rare] = (weights * np.where(weights > 0, _term(counts, (n * p)[:, None]), 0)).sum(axis=1)
    return means.sum(axis=1)


def absorption(probabilities: Array, shots: Array) -> Array:
    """Return the 2ΔlogL that a parameter absorbs if one outcome decides it: 1, unless it is rare.

    This is 1 + p μ''(p) / 2N for the mean μ, which also undoes the bias of taking μ at the fit.
    """
    result = (probabilities > 0).astype(float)
    rare, n, p = _rare(probabilities, shots)
    counts, weights = _binomial(np.maximum(n - 2, 0), p)
    # The second difference of k ln k, in a form that keeps its digits.
    bend = xlog1py(counts + 2, 1 / (counts + 1)) + xlog1py(counts, -1 / (counts + 1))
    result[rare] = (n - 1) * p * (weights * bend).sum(axis=-1)
    return result


def circuit_variances(probabilities: Array, shots: Array) -> Array:
    """Return the variance of each circuit's 2ΔlogL.

    The statistic is a sum of binomial ones: the rarest outcome against the rest, then the next
    among what is left. These are taken as independent, which is exact for two outcomes.
    """
    rising = np.sort(probabilities, axis=1)
    left = np.cumsum(rising[:, ::-1], axis=1)[:, :0:-1]
    n, p = _whole(shots[:, None] * left), rising[:, :-1] / np.maximum(left, 1e-300)
    bartlett = 1 + (1 - p * (1 - p)) / (6 * np.maximum(n * p * (1 - p), _COMMON / 2))
    variances = 2 * bartlett**2 * (p > 0)
    rare = (p > 0) & (n * p < _COMMON)
    counts, weights = _binomial(n[rare], p[rare])
    n, p = n[rare, None], p[rare, None]
    terms = np.where(weights > 0, _term(counts, n * p) + _term(n - counts, n * (1 - p)), 0)
    centred = terms - (weights * terms).sum(axis=-1, keepdims=True)
    variances[rare] = (weights * centred**2).sum(axis=1)
    return variances.sum(axis=1)
