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

# Times are pooled into bins of about equal shots: one for each pass, within these limits.
_BINS = (48, 128)
_MOST_DRIFTING = 6
# A further setting needs more evidence, since what is left of the first one's drift can mimic it.
_FURTHER = 1e-3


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
        repeats = len(np.unique(circuits * len(distinct) + bins)) / len(rows)
        if len(distinct) > (most := int(np.clip(np.ceil(repeats), *_BINS))):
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
    """Finds the settings that drift, and gives their histories to a fit.

    Attributes:
        fit: The fit, which ``search`` changes or replaces.
        drifting: The history of each setting that drifts, by its number among the directions.
    """

    def __init__(self, fit: ExtendedFit, timeline: Timeline) -> None:
        self.fit, self._timeline = fit, timeline
        self._histories = Histories(timeline.times, timeline.weights)
        weights = {key: d.weight for key, d in enumerate(fit.directions) if d.label}
        self._shares = {key: weight / sum(weights.values()) for key, weight in weights.items()}
        self.drifting: dict[int, Array] = {}
        self._in_passes = np.abs(timeline.shares - timeline.weights).max() < 1e-9
        self._compare()

    def search(self) -> bool:
        """Add the settings that have clearly changed, and fit again. Say if the fit has moved."""
        tried: set[int] = set()
        while len(self.drifting) < _MOST_DRIFTING and (start := self._guess(tried)):
            tried |= start.keys()
            self._follow(start)
        return bool(tried) or self._contest()

    def _guess(self, tried: set[int]) -> dict[int, Array]:
        """Return first histories of the settings that drift, from the mean derivatives alone.

        Those hold however far a deep circuit's phase has wandered.
        """
        found: dict[int, Array] = {}
        lead = 0.0
        while len(found) + len(self.drifting) < _MOST_DRIFTING:
            keys = sorted(self._shares.keys() - tried - found.keys())
            tests = {key: self._test(key, found) for key in keys}
            level = _FURTHER if found or self.drifting else LEVELS["drift"]
            clear = [key for key, (p_value, _) in tests.items() if p_value < level]
            if not clear:
                break
            best = max(clear, key=lambda key: tests[key][1])
            # A setting that is far less clear may only be following the first ones' curvature.
            if not found:
                lead = tests[best][1]
            elif tests[best][1] < lead / 5:
                break
            for key in [best, *found, *[best] * bool(found)]:
                others = {other: values for other, values in found.items() if other != key}
                found[key] = self._histories.smooth(*self._evidence(key, others)[:2])[0]
        return found

    def _contest(self) -> bool:
        """See whether drift is a likelier story than scatter, which hides it from the test.

        That happens only when circuits are not repeated.
        """
        before = self.fit
        repeats = (self._timeline.shots > 0).sum(axis=1).mean()
        if repeats > 1.5 or not before.variances:
            return False
        self.fit = before.copy()
        self.fit.variances = {}
        self.fit.settle(2)
        self._compare()
        key = max(self._shares, key=lambda key: self._test(key, {})[1])
        self._follow({key: self._histories.smooth(*self._evidence(key, {})[:2])[0]})
        if key in self.drifting:
            cost = self._histories.smooth(*self._evidence(key, {})[:2])[2]
            gain = before.surprise() - self.fit.surprise() - cost
            if gain > -2 * np.log(LEVELS["drift"] * self._shares[key]):
                return True
        self.fit, self.drifting = before, {}
        self._compare()
        return False

    def tracks(self) -> dict[int, Track]:
        """Return every setting's history, given those of the others that drift."""
        self._compare()
        found = {}
        for key in self._shares:
            score, fisher, pulled = self._evidence(key, {})
            p_value, evidence = self._adjusted(key, score, fisher)
            values, covariance, _ = self._histories.smooth(score, fisher)
            leverage = self.fit.regression.root @ pulled if key in self.drifting else None
            found[key] = Track(min(p_value, 1.0), evidence, values, covariance, leverage)
        return found

    def _follow(self, start: dict[int, Array]) -> None:
        """Add histories, and refine them and the fit in turn. Drop those that prove needless."""
        self.drifting |= start
        for _ in range(10):
            self._compare()
            self.fit.settle(1)
            prune(self.fit)
            moved = 0.0
            for key, before in self.drifting.items():
                self._compare()
                score, fisher, _ = self._evidence(key, {})
                values = self.drifting[key] = self._histories.smooth(score, fisher)[0]
                moved += (values - before) @ fisher @ (values - before)
            if moved < len(self.drifting):
                break
        self._compare()
        self.drifting = {
            key: values
            for key, values in self.drifting.items()
            if self._test(key, {})[0] < (_FURTHER if len(self.drifting) > 1 else LEVELS["drift"])
        }
        self._compare()
        self.fit.settle(4)
        prune(self.fit)
        self._compare()

    def _compare(self) -> None:
        """Give the fit the present histories, and find the residuals within each circuit."""
        fit, line, data = self.fit, self._timeline, self.fit.data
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
        self._excess = self._within(times(self._whitener, excess.swapaxes(1, 2)))

    def _slopes(self, key: int) -> Array:
        """Return the derivatives of the probabilities, of shape (circuits, columns, 1 or times)."""
        fit = self.fit
        if key not in self.drifting:
            return fit.slope(key)[:, :, None]
        steps = np.full(len(self._gate_sets), 1e-5 / fit.data.longest)
        moved = fit.data.predict(fit.directions[key].moved(fit.data.layout, self._gate_sets, steps))
        return (moved.swapaxes(0, 1) - self._predicted).swapaxes(1, 2) / steps[0]

    def _evidence(self, key: int, guesses: dict[int, Array]) -> tuple[Array, Array, Array]:
        """Return the score and Fisher matrix of a setting's history, and the fit's share in it.

        ``guesses`` are histories of other settings, whose effect is taken out to first order.
        """
        fit, line, slopes = self.fit, self._timeline, self._slopes(key)
        regression, excess, residuals = fit.regression, self._excess, fit.residuals
        if guesses:
            change = np.stack(list(map(fit.slope, guesses)), axis=2) @ list(guesses.values())
            excess = excess - self._within(times(self._whitener, change) * line.shots[:, None])
            shift = regression.whiten((change * line.shares[:, None]).sum(axis=2))
            residuals = residuals - shift + regression.push(regression.pull(shift))
        # A circuit that varies more than its shots do, for whatever reason, says that much less.
        squares = (excess**2 / np.maximum(line.shots, 1e-300)[:, None]).sum(axis=(1, 2))
        dof = np.maximum(((line.shots > 0).sum(axis=1) - 1) * fit.data.dof, 1)
        trust = np.maximum(squares / (dof + 4 * np.sqrt(2 * dof)), 1)[:, None, None] ** -0.5
        unit = trust * times(self._whitener, slopes)
        cells = (unit * trust * excess).sum(axis=1)
        means = (unit * line.shots[:, None] / np.sqrt(self._totals)).reshape(-1, len(line.times))
        worth = (unit**2).sum(axis=1) * line.shots
        whole = worth.sum(axis=0)
        fisher = np.diag(whole) - means.T @ means
        spread = _dispersion(cells, worth * (1 - line.shares))
        score, fisher = cells.sum(axis=0) / spread, fisher / spread
        pulled = np.zeros((regression.size, len(score)))
        if key in self.drifting or not self._in_passes:
            columns = regression.whiten(slopes * line.shares[:, None])
            pulled, flat = regression.pull(columns), columns.reshape(-1, len(score))
            score += residuals.ravel() @ flat
            fisher += flat.T @ flat - pulled.T @ pulled
        return score + fisher @ self.drifting.get(key, 0 * score), fisher, pulled

    def _within(self, counts: Array) -> Array:
        """Take each circuit's own mean out of counts of shape (circuits, columns, times)."""
        means = counts.sum(axis=2, keepdims=True) / self._totals
        return counts - self._timeline.shots[:, None] * means

    def _test(self, key: int, guesses: dict[int, Array]) -> tuple[float, float]:
        return self._adjusted(key, *self._evidence(key, guesses)[:2])

    def _adjusted(self, key: int, score: Array, fisher: Array) -> tuple[float, float]:
        """Allow for the search over settings. The p-value may pass 1, so that it still ranks."""
        p_value, evidence = self._histories.test(score, fisher)
        return p_value / self._shares[key], evidence + 2 * np.log(self._shares[key])


def _dispersion(scores: Array, variances: Array) -> float:
    """Return how much more than by shot noise the circuits' scores disagree at each time."""
    shares = variances / (variances.sum(axis=0) + 1e-300)
    rest, expected = scores - shares * scores.sum(axis=0), variances * (1 - shares)
    usual = expected.sum() + 2 * np.sqrt(2 * np.vdot(expected, expected))
    return max(float(np.vdot(rest, rest)) / (usual + 1e-6), 1.0)
