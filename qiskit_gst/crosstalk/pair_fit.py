"""The fit of one pair's counts, from short circuits to long, and its test."""

from dataclasses import dataclass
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
# A χ² of this many times its mean says that the search has lost its way.
LOST = 3.0
# Other starts for the two detunings, in turns for each layer of sx.
_OTHER_STARTS = [(a, b) for a in (0, 0.12, -0.12) for b in (0, 0.12, -0.12)][1:]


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

    def solve(self, model: PairModel, theta: Array, tolerance: float) -> PairFit:
        """Run Gauss-Newton until a step would gain less than ``tolerance`` in -2 log L."""
        prior, averaged = model.prior(theta), False
        now = Prediction(model, self._table, theta, self._jitter)
        cost = self._cost(now) + theta @ prior @ theta
        for _ in range(_MOST_STEPS):
            fit = self._linearised(model, theta, now, prior, averaged)
            pull = fit.score - prior @ theta
            step = solved(fit.information + prior, pull)
            if now.blurred and not averaged and step @ pull < 30 and tolerance < 1:
                averaged = True
            elif step @ pull < tolerance * max(1, fit.misfit):
                break
            for damping in (0, 1e-4, 1e-3, 1e-2, 0.1, 1, 10):
                curvature = fit.information + prior
                trial = theta + solved(curvature + damping * np.diag(np.diag(curvature)), pull)
                with np.errstate(all="ignore"):
                    after = Prediction(model, self._table, trial, self._jitter)
                    trial_cost = self._cost(after) + trial @ prior @ trial
                if trial_cost < cost:
                    theta, now, cost = trial, after, trial_cost
                    break
            else:
                if averaged or not now.blurred or tolerance >= 1:
                    return self._linearised(model, theta, now, prior, True) if averaged else fit
                averaged = True
        return fit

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

    def __init__(
        self, timing: PairTiming, circuits: list[PairCircuit], counts: Array, wire: int | None
    ) -> None:
        self._timing, self._circuits, self._counts = timing, circuits, counts
        table = PairTable(circuits)
        self._stage, self._lengths = stages(table, timing), table.lengths(timing)
        self._outcomes = np.eye(4) if wire is None else np.eye(2)[np.arange(4) >> wire & 1]

    def _solve(self, level: int, form: str, theta: Array, tolerance: float = 5.0) -> PairFit:
        spread = np.sqrt(max(theta[JITTERS].max(), 0))
        kept = (self._stage <= level) & (
            (self._lengths * spread < _MOST_JITTER) | (self._stage < 2)
        )
        used = np.flatnonzero(kept if kept.any() else self._stage == self._stage.min())
        table = PairTable([self._circuits[k] for k in used])
        stage = _Stage(table, self._counts[used], self._outcomes, jitter=level >= 2)
        return stage.solve(pm.pair_model(self._timing, form), theta, tolerance)

    def first(self, detunings: tuple[float, float]) -> PairFit:
        """Fit the shortest circuits, which hold no entangler."""
        theta = typical_parameters(self._timing)
        theta[[pm.DETUNING, pm.PER_QUBIT + pm.DETUNING]] = detunings
        return self._solve(0, pulse_forms(self._timing.gate)[0], theta)

    def rest(self, first: PairFit) -> PairFit:
        """Go on through the longer circuits."""
        fits = [self._solve(1, form, first.theta) for form in pulse_forms(self._timing.gate)]
        # The right pulse leaves the least for the gate's free rates to explain.
        fit = min(fits, key=lambda f: f.chi2 + np.sum((f.theta[pm.GATE_TURNS] / 0.01) ** 2))
        for level in range(2, STAGES):
            fit = self._solve(level, fit.form, fit.theta, 5.0 if level < STAGES - 1 else 0.3)
        if np.sqrt(max(fit.theta[JITTERS].max(), 0)) * self._lengths.max() > _MOST_JITTER:
            fit = self._solve(STAGES, fit.form, fit.theta, 0.3)
        return fit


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
    if fit.misfit > LOST:
        scale = 2 * pi / timing.sx_layer
        starts = [search.first((a * scale, b * scale)) for a, b in _OTHER_STARTS]
        fit = min(fit, search.rest(min(starts, key=lambda f: f.chi2)), key=lambda f: f.chi2)
    return fit
