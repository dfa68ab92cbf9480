"""Following the settings through time, with all the circuits pooled by their sensitivity.

Evidence comes from how a circuit's counts change between its own repeats, which needs no model of
its mean, and from how the circuits' residuals go with the time at which each was played. The first
does the work when a run is in passes, and the second when circuits are played one after another.
"""

from dataclasses import dataclass

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.sequences import sequence_key
from qiskit_gst.core.timed import TimedDataset, timed_arrays
from qiskit_gst.diagnosis.extended import ExtendedFit, Path
from qiskit_gst.diagnosis.regression import Frequencies, times, whitener_of
from qiskit_gst.diagnosis.selection import LEVELS, prune
from qiskit_gst.diagnosis.time_series import Histories

# More distinct times than this are pooled into as many bins, of about equal shots.
MOST_TIMES = 128
_MOST_DRIFTING = 6


class Timeline:
    """Counts by circuit and by bin of time.

    Attributes:
        times: The mean time of each bin's shots. Fewer than two cannot show drift.
        shots: Shape (circuits, times).
        counts: Shape (circuits, times, columns), with the columns of ``Frequencies``.
        shares: The part of each circuit's shots in each bin.
    """

    def __init__(self, dataset: TimedDataset, data: Frequencies) -> None:
        circuits, moments, counts = timed_arrays(dataset)
        rows = {sequence_key(sequence): k for k, sequence in enumerate(data.problem.sequences)}
        circuits = np.array([rows.get(sequence_key(s), -1) for s in dataset.sequences])[circuits]
        used = (circuits >= 0) & ~np.isnan(moments)
        circuits, moments, counts = circuits[used], moments[used], counts[used]
        shots = counts.sum(axis=1)
        distinct, bins = np.unique(moments, return_inverse=True)
        if len(distinct) > (most := MOST_TIMES // (1 if data.layout.size < 200 else 2)):
            totals = np.bincount(bins, shots)
            places = ((totals.cumsum() - totals / 2) * most / totals.sum()).astype(int)
            bins = np.unique(places, return_inverse=True)[1][bins]
        start, totals = distinct.min(initial=np.inf), np.bincount(bins, shots)
        self.times = start + np.bincount(bins, shots * (moments - start)) / totals
        self.weights = totals / totals.sum()
        labels, numbers = data.problem.table.outcome_labels
        known = {outcome: k for k, outcome in enumerate(dataset.outcomes)}
        columns = np.array([*(known.get(label, -1) for label in labels), -1])[numbers[:, :-1]]
        own = np.take_along_axis(np.pad(counts, ((0, 0), (0, 1))), columns[circuits], axis=1)
        self.shots = np.zeros((len(rows), len(totals)))
        self.counts = np.zeros((*self.shots.shape, own.shape[1]))
        np.add.at(self.shots, (circuits, bins), shots)
        np.add.at(self.counts, (circuits, bins), own * data.kept[circuits])
        # Shots with no time are taken to be spread like the rest.
        whole = data.problem.shots[:, None]
        untimed = whole - self.shots.sum(axis=1, keepdims=True)
        self.shares = (self.shots + untimed * self.weights) / whole


@dataclass(frozen=True, eq=False)
class Track:
    """What the counts say of one setting's history.

    Attributes:
        p_value: Of "no change", allowing for the other settings that were tried.
        evidence: The gain in 2 logL, less what chance would give.
        values: The history, about its mean.
        covariance: Its covariance.
        leverage: For a setting that drifts, how the fit's parameters answer to its history.
    """

    p_value: float
    evidence: float
    values: Array
    covariance: Array
    leverage: Array | None


class Tracker:
    """Finds the settings that drift, and gives their histories to a fit."""

    def __init__(self, fit: ExtendedFit, timeline: Timeline) -> None:
        self._fit, self._timeline = fit, timeline
        self._histories = Histories(timeline.times, timeline.weights)
        weights = {key: d.weight for key, d in enumerate(fit.directions) if d.label}
        self._shares = {key: weight / sum(weights.values()) for key, weight in weights.items()}
        self.drifting: dict[int, Array] = {}
        self._in_passes = np.abs(timeline.shares - timeline.weights).max() < 1e-9
        self._compare()

    def search(self) -> bool:
        """Add the setting that has most clearly changed, and repeat. Say if the fit has moved."""
        tried: set[int] = set()
        while len(self.drifting) < _MOST_DRIFTING:
            tests = {key: self._test(key) for key in self._shares.keys() - tried}
            found = [key for key, (p_value, _) in tests.items() if p_value < LEVELS["drift"]]
            if not found:
                break
            tried.add(best := max(found, key=lambda key: tests[key][1]))
            self._follow([best, *self.drifting])
            needless = [key for key in self.drifting if self._test(key)[0] > LEVELS["drift"]]
            for key in needless:
                del self.drifting[key]
            if needless:
                self._compare()
                self._follow(list(self.drifting))
        return bool(tried)

    def tracks(self) -> dict[int, Track]:
        """Return every setting's history, given those of the others that drift."""
        self._compare()
        found = {}
        for key in self._shares:
            score, fisher, pulled = self._evidence(key)
            smoothed = self._histories.smooth(score, fisher)
            leverage = self._fit.regression.root @ pulled if key in self.drifting else None
            found[key] = Track(*self._adjusted(key, score, fisher), *smoothed, leverage)
        return found

    def _follow(self, keys: list[int]) -> None:
        for _ in range(10):
            moved = 0.0
            for key in keys:
                score, fisher, _ = self._evidence(key)
                values = self._histories.smooth(score, fisher)[0]
                change = values - self.drifting.get(key, 0.0)
                self.drifting[key], moved = values, moved + change @ fisher @ change
                self._compare()
                self._fit.settle(1)
            prune(self._fit)
            self._compare()
            if moved < 2 * len(keys):
                break
        self._fit.settle(4)

    def _compare(self) -> None:
        """Give the fit the present histories, and find the residuals within each circuit."""
        fit, line, data = self._fit, self._timeline, self._fit.data
        predicted: Array | float = 0.0
        fit.path = None
        if self.drifting:
            directions = tuple(fit.directions[key] for key in self.drifting)
            fit.path = Path(directions, np.array(list(self.drifting.values())), line.shares)
            self._gate_sets = fit.path.gate_sets(data, fit.point.elements)
            self._predicted = predicted = data.predict(self._gate_sets).swapaxes(0, 1)
        self._whitener = whitener_of(data.shot_covariance(fit.mean))
        self._totals = np.maximum(line.shots.sum(axis=1), 1e-300)[:, None, None]
        excess = line.counts - line.shots[:, :, None] * predicted
        excess -= line.shots[:, :, None] * excess.sum(axis=1, keepdims=True) / self._totals
        self._excess = times(self._whitener, excess.swapaxes(1, 2))

    def _slopes(self, key: int) -> Array:
        """Return the derivatives of the probabilities, of shape (circuits, columns, 1 or times)."""
        fit = self._fit
        if key not in self.drifting:
            return fit.slope(key)[:, :, None]
        steps = np.full(len(self._gate_sets), 1e-5 / fit.data.longest)
        moved = fit.data.predict(fit.directions[key].moved(fit.data.layout, self._gate_sets, steps))
        return (moved.swapaxes(0, 1) - self._predicted).swapaxes(1, 2) / steps[0]

    def _evidence(self, key: int) -> tuple[Array, Array, Array]:
        """Return the score and Fisher matrix of a setting's history, and the fit's share in it."""
        line, regression, slopes = self._timeline, self._fit.regression, self._slopes(key)
        unit = times(self._whitener, slopes)
        cells = (unit * self._excess).sum(axis=1)
        means = (unit * line.shots[:, None] / np.sqrt(self._totals)).reshape(-1, len(line.times))
        whole = ((unit**2).sum(axis=1) * line.shots).sum(axis=0)
        fisher = np.diag(whole) - means.T @ means
        # Counts that vary more than shots do, for whatever reason, say that much less.
        spread = max(np.vdot(cells, cells) / (fisher.trace() + 1e-9 * whole.sum() + 1e-300), 1.0)
        score, fisher = cells.sum(axis=0) / spread, fisher / spread
        pulled = np.zeros((regression.size, len(score)))
        if key in self.drifting or not self._in_passes:
            columns = regression.whiten(slopes * line.shares[:, None])
            pulled, flat = regression.pull(columns), columns.reshape(-1, len(score))
            score += self._fit.residuals.ravel() @ flat
            fisher += flat.T @ flat - pulled.T @ pulled
        return score + fisher @ self.drifting.get(key, 0 * score), fisher, pulled

    def _test(self, key: int) -> tuple[float, float]:
        return self._adjusted(key, *self._evidence(key)[:2])

    def _adjusted(self, key: int, score: Array, fisher: Array) -> tuple[float, float]:
        p_value, evidence = self._histories.test(score, fisher)
        return min(p_value / self._shares[key], 1.0), evidence + 2 * np.log(self._shares[key])
