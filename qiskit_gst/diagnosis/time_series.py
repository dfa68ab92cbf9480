"""Testing and smoothing one setting's history, from its score and its Fisher matrix over time.

For a history θ, the score is normal with mean F θ and covariance F. No one form suits every drift,
so a ramp, an oscillation of any period and noise of several colours are all tried.
"""

import numpy as np
from scipy.special import chdtrc, logsumexp

from qiskit_gst.core.basis import Array

# Mean squares of the history that are tried, in units of the variance of its mean.
_POWERS = np.geomspace(0.3, 1e8, 18)
_DOUBT = 0.75


class Histories:
    """The forms that a history may take, at given times. Each has a mean of zero.

    Args:
        times: Two or more, rising.
        weights: The share of the shots at each.
    """

    def __init__(self, times: Array, weights: Array) -> None:
        count, self.weights = len(times), weights
        phase = (times - times @ weights) / np.ptp(times) * (count - 1) / count
        orders = np.arange(1, count)
        angles = np.pi * np.outer(orders, phase)
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=2)
        # The second pair lets a frequency lie between those that are tried.
        waves = np.concatenate([waves, waves * phase[:, None]], axis=2)
        cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, orders) / count)
        self._ramp, self._waves = self._centred(phase[None, :, None]), self._centred(waves)
        self._cosines = self._centred(cosines[None])
        # White noise, a random walk, and the integral of one.
        steps = np.sin(np.pi * orders / (2 * count))
        colours = self._centred(np.array([cosines / steps**power for power in (0, 1, 2)]))
        self._families = (self._ramp, self._waves, colours)

    def _centred(self, features: Array) -> Array:
        features = features - (self.weights @ features)[:, None]
        squares = (self.weights @ features**2).sum(axis=1)
        return features / np.sqrt(np.maximum(squares, 1e-12))[:, None, None]

    def test(self, score: Array, fisher: Array) -> tuple[float, float]:
        """Return the p-value of "no change", and a measure of evidence that cannot underflow."""
        count = len(score) - 1
        widths = sorted({min(width, count) for width in (3, 8, 24, count)})
        groups = [[self._ramp], [self._waves[:, :, :2]], [self._cosines[:, :, :w] for w in widths]]
        groups = groups if count > 1 else groups[:1]
        p_value, evidence = 1.0, 0.0
        for group in groups:
            for features in group:
                values, scores, _ = _diagonal(features, score, fisher)
                seen = values > 1e-6 * fisher.trace() / features.shape[2] + 1e-30
                squares = np.divide(scores**2, values, out=np.zeros_like(values), where=seen)
                total, dof = squares.sum(axis=1), np.maximum(seen.sum(axis=1), 1)
                trials = len(groups) * len(group) * len(features)
                p_value = min(p_value, trials * float(chdtrc(dof, total).min()))
                evidence = max(evidence, float((total - 3 * dof).max() - 2 * np.log(trials)))
        return p_value, evidence

    def smooth(self, score: Array, fisher: Array) -> tuple[Array, Array, float]:
        """Return the history's mean and covariance, over all forms and sizes by their evidence.

        Last comes the cost of its freedom: what the mean gains in 2 logL, less 2 log of the odds.
        """
        powers = _POWERS[:, None, None] / max(fisher.trace(), 1e-30)
        powers = np.minimum(powers, 1.0)
        logs, parts = [], []
        for features in self._families:
            values, scores, modes = _diagonal(features, score, fisher)
            variances = powers / (1 + powers * values)
            fits = (variances * scores**2 - np.log1p(powers * values)).sum(axis=2) / 2
            logs.append(fits - np.log(len(features)))
            parts.append((variances, variances * scores, modes))
        total = logsumexp(np.concatenate(logs, axis=1))
        moments = [
            _moments(np.exp(log - total), *part) for log, part in zip(logs, parts, strict=True)
        ]
        mean, second = (np.sum(own, axis=0) for own in zip(*moments, strict=True))
        # A smooth form may fit well by chance, so the error bars lean on those of a random walk.
        walk, (variances, means, modes) = logs[-1][:, 1:2], parts[-1]
        chances = np.exp(walk - logsumexp(walk))
        free, free_second = _moments(chances, variances[:, 1:2], means[:, 1:2], modes[1:2])
        about = free_second - np.outer(free, free) + np.outer(free - mean, free - mean)
        covariance = (1 - _DOUBT) * (second - np.outer(mean, mean)) + _DOUBT * about
        odds = float(total) - np.log(len(_POWERS) * len(self._families))
        return mean, covariance, (2 * score - fisher @ mean) @ mean - 2 * odds


def _moments(chances: Array, variances: Array, means: Array, modes: Array) -> tuple[Array, Array]:
    """Return the first two moments of a history, summed over sizes and over sets of modes."""
    weighted = chances[:, :, None] * means
    inner = weighted.transpose(1, 2, 0) @ means.swapaxes(0, 1)
    inner += np.eye(inner.shape[1]) * (chances[:, :, None] * variances).sum(axis=0)[:, None]
    mean = np.einsum("ftn,fn->t", modes, weighted.sum(axis=0))
    return mean, np.tensordot(modes @ inner, modes, ([0, 2], [0, 2]))


def _diagonal(features: Array, score: Array, fisher: Array) -> tuple[Array, Array, Array]:
    """Return the information, scores and shapes of each set of features' independent modes."""
    values, vectors = np.linalg.eigh(features.swapaxes(1, 2) @ fisher @ features)
    modes = features @ vectors
    return values.clip(0), score @ modes, modes
