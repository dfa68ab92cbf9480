"""The fit of one pair's counts, from short circuits to long, and its test."""

from dataclasses import dataclass, replace
from math import nan, pi

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import chdtrc, xlogy

from qiskit_gst.core.basis import Array
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.pair_design import STAGES, stages, typical_parameters
from qiskit_gst.crosstalk.pair_forward import JITTERS, PairCircuit, PairTable, Prediction
from qiskit_gst.crosstalk.pair_model import PairModel, PairTiming
from qiskit_gst.crosstalk.pulses import pulse_forms

# An outcome is never weighted as if fewer counts than this were expected. Rates may then be
# negative, which keeps them unbiased.
_FEWEST_COUNTS = 3.0
# The phase, in radians, up to which three nodes average the jitter well.
_MOST_JITTER = 1.3
_MOST_STEPS = 25
# Gains in -2 log L: too small to take another step for, and enough to rule a pulse out.
_SETTLED, _CLEAR = 4.0, 50.0
# A χ² of this many times its mean is worth a slower search, and then other starts.
_SUSPECT, LOST = 1.3, 3.0
# Other starts for the two detunings, in turns for each layer of sx.
_OTHER_STARTS = [(a, b) for a in (0, 0.12, -0.12) for b in (0, 0.12, -0.12)][1:]
_OTHER_STARTS += [(0.25, 0), (-0.25, 0), (0, 0.25), (0, -0.25)]
_LARGEST_ANGLE = 0.35
# What the first two stages hold near zero, by this many times the prior's precision.
_OWN_SMALL = np.array([pm.RELAXATION, pm.EXCITATION, pm.DEPHASING, pm.SX_ANGLES[2]])
_SMALL = np.r_[_OWN_SMALL, pm.PER_QUBIT + _OWN_SMALL, pm.DRIVE.ravel(), pm.SHAPE.ravel()]
_EARLY_PRIOR = 40
# The shares of a stage's longest circuit up to which a second attempt goes first.
_CAREFUL = (0.3, 0.45, 0.7)


@dataclass(frozen=True)
class PairFit:
    """The result for one pair by itself.

    Attributes:
        form: The way of playing the entangler that suits the counts best.
        theta: The parameters.
        information: The Fisher information of the counts there, without the prior.
        score: The gradient of their log-likelihood there.
        chi2: Pearson's statistic.
        dof: Its mean under the model.
        variance: Its variance under the model.
    """

    form: str
    theta: Array
    information: Array
    score: Array
    chi2: float
    dof: float
    variance: float

    @property
    def misfit(self) -> float:
        """χ² over its mean."""
        return self.chi2 / self.dof if self.dof > 0 else nan

    @property
    def plausible(self) -> bool:
        """Whether sx does little to its partner. If not, a frequency may be an alias."""
        return bool(np.abs(self.theta[[*pm.DRIVE.flat, *pm.SHAPE.flat]]).max() < _LARGEST_ANGLE)

    def moved(self, theta: Array) -> "PairFit":
        """Return the fit at a point near enough for the model to be linear."""
        step = theta - self.theta
        score = self.score - self.information @ step
        chi2 = self.chi2 - float(step @ (self.score + score))
        return replace(self, theta=theta, score=score, chi2=chi2)


def chance(chi2: float, mean: float, variance: float) -> float:
    """Return the p-value of a statistic, from the scaled χ² distribution with its two moments."""
    if not (mean > 0 and variance > 0):
        return nan
    return float(chdtrc(2 * mean**2 / variance, max(chi2, 0) * 2 * mean / variance))


class _Stage:
    """Some of the circuits, and the search for the parameters that explain them best."""

    def __init__(self, table: PairTable, counts: Array, outcomes: Array, jitter: bool) -> None:
        self._table, self._outcomes, self._jitter = table, outcomes, jitter
        self._counts = counts @ outcomes
        self._shots = self._counts.sum(axis=1, keepdims=True)

    def _cost(self, prediction: Prediction) -> float:
        """Return -2 log L, continued as a parabola where few counts are expected."""
        expected, seen = self._shots * (prediction.probabilities @ self._outcomes), self._counts
        kept = np.maximum(expected, _FEWEST_COUNTS)
        below = ((expected - seen) ** 2 - (kept - seen) ** 2) / _FEWEST_COUNTS
        return float((2 * (xlogy(seen, seen / kept) - seen + kept) + below).sum())

    def solve(self, model: PairModel, theta: Array, last: bool) -> PairFit:
        """Run Gauss-Newton. Only the ``last`` stage pays for derivatives averaged over jitter."""
        prior, now = model.prior(theta), Prediction(model, self._table, theta, self._jitter)
        if not self._jitter:
            # Short circuits can hardly tell a detuning from a shift during the pulses.
            prior[_SMALL, _SMALL] *= _EARLY_PRIOR
        cost = self._cost(now) + theta @ prior @ theta
        for _ in range(_MOST_STEPS):
            fit = self._linearised(model, theta, now, prior, averaged=False)
            curvature, pull = fit.information + prior, fit.score - prior @ theta
            if (promised := pull @ solved(curvature, pull)) < _SETTLED * max(1, fit.misfit):
                break
            for damping in (0, 1e-4, 1e-3, 1e-2, 0.1, 1, 10):
                trial = theta + solved(curvature + damping * np.diag(np.diag(curvature)), pull)
                with np.errstate(all="ignore"):
                    after = Prediction(model, self._table, trial, self._jitter)
                    gain = cost - self._cost(after) - trial @ prior @ trial
                if gain > 0:
                    theta, now, cost = trial, after, cost - gain
                    break
            if not gain > _SETTLED * max(1, fit.misfit) / (2 if promised < _CLEAR else 40):
                break
        if not last:
            return replace(fit, theta=theta)
        if now.blurred or fit.theta is not theta:
            fit = self._linearised(model, theta, now, prior, averaged=True)
        # What is left is within the noise, where the model is linear.
        step = solved(fit.information + prior, fit.score - prior @ theta)
        return fit.moved(theta + step) if fit.misfit < LOST else fit

    def _linearised(
        self, model: PairModel, theta: Array, now: Prediction, prior: Array, averaged: bool
    ) -> PairFit:
        probabilities, jacobian = now.probabilities @ self._outcomes, now.jacobian(averaged)
        if self._outcomes.shape[1] < 4:
            jacobian = self._outcomes.T @ jacobian
        expected = self._shots * probabilities
        spread = np.sqrt(np.maximum(expected, _FEWEST_COUNTS))
        rows = (jacobian * (self._shots / spread)[..., None]).reshape(-1, len(theta))
        residuals = ((self._counts - expected) / spread).ravel()
        information = rows.T @ rows
        # The moments of Pearson's statistic for a multinomial, with these weights.
        share, p = expected.clip(0) / spread**2, probabilities.clip(0, 1)
        fitted = np.trace(solved(information + prior, information))
        squares = (share**2 * (1 - 2 * p)).sum() + ((share * p).sum(axis=1) ** 2).sum()
        rare = (share * (1 - p) ** 2 / spread**2).sum()
        moments = (share * (1 - p)).sum() - fitted, 2 * (squares - fitted) + rare
        chi2 = float(residuals @ residuals)
        return PairFit(model.form, theta, information, rows.T @ residuals, chi2, *moments)


def solved(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system."""
    return cho_solve(cho_factor(matrix, check_finite=False), right, check_finite=False)


class _Search:
    """The stages of one pair's fit."""

    careful = False

    def __init__(
        self, timing: PairTiming, circuits: list[PairCircuit], counts: Array, wire: int | None
    ) -> None:
        self._timing, self._circuits, self._counts = timing, circuits, counts
        table = PairTable(circuits)
        self._stage, self._lengths = stages(table, timing), table.lengths(timing)
        self._outcomes = np.eye(4) if wire is None else np.eye(2)[np.arange(4) >> wire & 1]

    def _solve(self, level: int, form: str, theta: Array, share: float = 1.0) -> PairFit:
        """Fit one stage. An extra one at the end drops what the jitter, now known, blurs."""
        last = level == STAGES
        phases = self._lengths * np.sqrt(max(theta[JITTERS].max(), 0))
        sharp = (phases < _MOST_JITTER * (1 if last else 1.5)) | (self._stage < 2)
        own = self._stage == level
        short = self._lengths <= share * self._lengths[own].max(initial=0)
        kept = ((self._stage < level) | (own & short)) & sharp
        used = np.flatnonzero(kept if kept.any() else self._stage == self._stage.min())
        table = PairTable([self._circuits[k] for k in used])
        stage = _Stage(table, self._counts[used], self._outcomes, jitter=level >= 2)
        return stage.solve(pm.pair_model(self._timing, form), theta, last)

    def first(self, detunings: tuple[float, float]) -> PairFit:
        """Fit the shortest circuits, which hold no entangler."""
        theta = typical_parameters(self._timing)
        theta[[pm.DETUNING, pm.PER_QUBIT + pm.DETUNING]] = detunings
        return self._solve(0, pulse_forms(self._timing.gate)[0], theta)

    def rest(self, first: PairFit) -> PairFit:
        """Go on through the longer circuits."""
        fits = [self._solve(1, form, first.theta) for form in pulse_forms(self._timing.gate)]
        likeliest, *others = sorted(fits, key=_doubt)
        best = self._deepened(likeliest)
        # Short circuits may not tell the pulses apart, but only jitter then makes them differ.
        if best.theta[pm.SIZE :].any():
            close = [fit for fit in others if _doubt(fit) < _doubt(likeliest) + _CLEAR]
            best = min([best, *map(self._deepened, close)], key=_doubt)
        return best

    def _deepened(self, fit: PairFit) -> PairFit:
        for level in range(2, STAGES):
            for share in (*_CAREFUL, 1) if self.careful else (0.55, 1) if level == 2 else (1,):
                fit = self._solve(level, fit.form, self._sure_of_jitter(fit), share)
        return self._solve(STAGES, fit.form, fit.theta)

    def _sure_of_jitter(self, fit: PairFit) -> Array:
        """Keep only the jitter that short circuits prove. Their noise would swamp long ones."""
        prior = pm.pair_model(self._timing, fit.form).prior(fit.theta)
        columns = solved(fit.information + prior, np.eye(len(prior))[:, JITTERS])
        own, found = columns[JITTERS], fit.theta[JITTERS]
        sure = (found - 2 * np.sqrt(np.diag(own))).clip(0)
        return np.asarray(fit.theta + columns @ solved(own, sure - found))


def _doubt(fit: PairFit) -> float:
    """Rank a pulse. The right one fits, and leaves the least for the gate's free rates to do."""
    free = np.append(fit.theta[pm.GATE_TURNS] / 0.01, fit.theta[pm.SIZE :] / 0.03)
    return fit.chi2 - fit.dof + float(free @ free)


@one_blas_thread()
def fit_pair(
    timing: PairTiming, circuits: list[PairCircuit], counts: Array, wire: int | None = None
) -> PairFit:
    """Fit the model to one pair.

    Args:
        timing: The lengths of its gates.
        circuits: What it played. Each has some counts.
        counts: By circuit and outcome, with wire 0 in the lowest bit.
        wire: The only wire whose readout is to be used, if the other is dead or absent.
    """
    search = _Search(timing, circuits, counts, wire)
    fit = search.rest(search.first((0, 0)))
    if fit.misfit > _SUSPECT or not fit.plausible:

        def rank(fit: PairFit) -> tuple[bool, float]:
            return not fit.plausible, fit.chi2

        scale = 2 * pi / timing.sx_layer
        search.careful = True
        fit = min(fit, search.rest(search.first((0, 0))), key=rank)
        if fit.misfit > LOST or not fit.plausible:
            starts = [search.first((a * scale, b * scale)) for a, b in _OTHER_STARTS]
            fit = min(fit, search.rest(min(starts, key=rank)), key=rank)
    return fit
