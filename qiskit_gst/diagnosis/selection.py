"""Choosing the terms of an ``ExtendedFit``: the best supported first, until none is left."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, chdtri

from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.extended import SCATTER_DOUBT, UNKNOWN, ExtendedFit

# The chance that each cause is detected on a Markovian device. Slow noise and leakage get the most,
# since they bias the infidelity long before the overall test notices them.
LEVELS = {
    "scatter": 0.002,
    "slow_noise": 0.015,
    "heating": 0.003,
    "leakage": 0.005,
    "outliers": 0.002,
    "drift": 0.003,
}
OTHER = "other"
# Once the model has failed, these join the fit on less evidence than it takes to name them.
_PRECAUTIONS = {"scatter": 0.05, "slow_noise": 0.05, OTHER: 0.01}
# A cause is a few wrong circuits only up to this share of them.
_MOST_OUTLIERS = 0.05
_MOST_TERMS = 16


@dataclass(frozen=True)
class Term:
    """One way in which the model may fail, tested beside the other terms of a fit.

    Attributes:
        cause: Its cause, or ``OTHER``.
        key: Its number among the fit's directions, variances or effects.
        value: Its size, or for scatter and slow noise the variance.
        bar: The error bar on that.
        gain: What it adds to 2 logL.
        share: Its share of its cause's false alarms.
    """

    cause: str
    key: int
    value: float
    bar: float
    gain: float
    share: float

    @property
    def p_value(self) -> float:
        """The p-value, which allows for the other terms of the same cause."""
        if self.cause == "outliers":
            return min(self.share, 1.0)
        tail = chdtrc(1, self.gain) / (1 if self.cause == "heating" else 2) if self.gain > 0 else 1
        return float(min(tail / self.share, 1.0))

    @property
    def support(self) -> float:
        """The gain, less what the search for the term would gain by chance."""
        if self.cause == "outliers":
            return self.gain
        # Noise of no known cause explains nothing, and so needs a clear lead.
        gain = 0.8 * self.gain - 6 if self.cause == OTHER else self.gain
        return float(gain + 2 * np.log(self.share))


def select(fit: ExtendedFit, tests: list[Term], *, rejected: bool) -> list[Term]:
    """Add and drop terms, and fit. ``tests`` and the result are its ``candidates``."""
    tried: Counter[tuple[str, int]] = Counter()
    settled = True
    for _ in range(4 * _MOST_TERMS):
        held = terms_of(fit)
        levels = LEVELS | {OTHER: 0.0} | (_PRECAUTIONS if rejected or held or fit.path else {})
        if fit.outliers.any():
            levels["outliers"] = 0.02
        worthy = [
            term
            for term in tests
            if term.p_value < levels[term.cause]
            and tried[term.cause, term.key] < (8 if term.cause == "outliers" else 2)
        ]
        if not worthy or len(held) >= _MOST_TERMS:
            if settled:
                break
            fit.settle(8)
            settled = True
            prune(fit)
            tests = candidates(fit)
            continue
        best = max(worthy, key=lambda term: term.support)
        tried[best.cause, best.key] += 1
        _add(fit, best)
        # A rough fit is enough to choose the next term, unless the last changed everything.
        settled = fit.settle(2 if held else 6)
        prune(fit)
        tests = candidates(fit)
    return tests


def prune(fit: ExtendedFit) -> None:
    """Drop the terms that the others have made needless, the weakest first."""
    for _ in range(_MOST_TERMS):
        cleared = fit.outliers & (fit.misfit.surprises(fit.data.dof) > 0.05)
        weak = [term for term in terms_of(fit) if term.gain < 4 and term.cause != "outliers"]
        if not (weak or cleared.any()):
            return
        fit.outliers = fit.outliers & ~cleared
        for term in sorted(weak, key=lambda term: term.gain)[:1]:
            if term.cause == "slow_noise":
                fit.slow.remove(term.key)
            elif term.cause in ("scatter", OTHER):
                del fit.variances[term.key]
            else:
                sizes = {key: size for key, size in fit.point.sizes.items() if key != term.key}
                fit.point = replace(fit.point, sizes=sizes)
        fit.settle(2)


def _add(fit: ExtendedFit, term: Term) -> None:
    point = fit.point
    if term.cause == "outliers":
        # A gross outlier pulls the fit away from sound circuits, so the worst go first.
        squares = fit.misfit.squares * _suspects(fit)
        fit.outliers = fit.outliers | (squares > squares.max() / 4)
    elif term.cause in ("heating", "leakage"):
        fit.point = replace(point, sizes={**point.sizes, term.key: 0.0})
    elif term.cause == "slow_noise":
        fit.slow.add(term.key)
    else:
        fit.variances[term.key] = term.value
        if term.key >= 0 and term.key not in point.spreads:
            start = np.array([term.value, 0.0])
            fit.point = replace(point, spreads={**point.spreads, term.key: start})


def _suspects(fit: ExtendedFit) -> Array:
    """Return the circuits that would next be left out."""
    surprises = np.where(fit.outliers, np.inf, fit.misfit.surprises(fit.data.dof))
    room = max(3, int(_MOST_OUTLIERS * len(surprises))) - int(fit.outliers.sum())
    worst = np.argsort(np.where(fit.outliers, np.inf, -fit.misfit.squares))[: max(room, 0)]
    return np.isin(np.arange(len(surprises)), worst) & (surprises < 0.02)


def _outliers(fit: ExtendedFit, chosen: Array, among: Array) -> Term:
    dof, squares = np.maximum(fit.data.dof, 1), fit.misfit.squares
    gain = (squares[chosen] - chdtri(dof[chosen], 0.1 / len(dof))).sum()
    p_value = fit.misfit.surprises(dof)[among].min(initial=1.0)
    return Term("outliers", 0, float(chosen.sum()), 0.0, float(gain), float(p_value))


def _shares(fit: ExtendedFit) -> dict[str, Array]:
    """Return each term's share of its cause's false alarms, by cause and key."""
    weights = np.array([direction.weight for direction in fit.directions])
    kinds = np.array([direction.kind for direction in fit.directions])
    found = {
        "scatter": weights * np.where(kinds == "rate", 0.25, 1),
        "slow_noise": weights * (kinds == "knob"),
        OTHER: np.ones(2),
    }
    for cause in ("heating", "leakage"):
        found[cause] = np.array([effect.weight * (effect.cause == cause) for effect in fit.effects])
    return {cause: own / max(own.sum(), 1e-300) for cause, own in found.items()}


def candidates(fit: ExtendedFit) -> list[Term]:
    """Test each term that the fit lacks."""
    shares, regression = _shares(fit), fit.regression
    terms = [_outliers(fit, _suspects(fit), ~fit.outliers), *_shifts(fit, shares)]
    if keys := [key for key in range(len(fit.directions)) if key not in fit.variances]:
        slopes = regression.whiten(np.stack([fit.slope(key) for key in keys], axis=2))
        for key, gain, value, bar in zip(keys, *fit.misfit.scatter_gains(slopes), strict=True):
            terms.append(
                Term("scatter", key, value * (gain > 0), bar, gain, shares["scatter"][key])
            )
    profiles = np.column_stack([np.ones_like(fit.lengths), fit.lengths])
    for key, gain, value in zip(
        UNKNOWN, *fit.misfit.inflation_gains(profiles, fit.data.dof), strict=True
    ):
        if key not in fit.variances:
            terms.append(Term(OTHER, key, value, 0.0, gain, 0.5))
    return terms


def _shifts(fit: ExtendedFit, shares: dict[str, Array]) -> Iterator[Term]:
    """Regress the residuals on each signature, less the part of it that the fit can mimic."""
    names = [("slow_noise", int(k)) for k in np.flatnonzero(shares["slow_noise"])]
    names = [name for name in names if name[1] not in fit.slow]
    columns = [fit.curvature(key) for _, key in names]
    for key, effect in enumerate(fit.effects):
        if key not in fit.point.sizes:
            names.append((effect.cause, key))
            columns.append(fit.signature(key)[0])
    if not names:
        return
    signatures = fit.regression.whiten(np.stack(columns, axis=2))
    wholes = (signatures**2).sum(axis=(0, 1))
    informations = wholes - (fit.regression.pull(signatures) ** 2).sum(axis=0)
    scores = np.tensordot(fit.residuals, signatures, 2)
    for (cause, key), score, information, whole in zip(
        names, scores, informations, wholes, strict=True
    ):
        share = shares[cause][key]
        if information < 1e-6 * whole + 1e-6:
            yield Term(cause, key, 0.0, np.inf, 0.0, share)
        else:
            gain = score**2 / information * (score > 0 or cause == "heating")
            yield Term(cause, key, score / information, information**-0.5, gain, share)


def terms_of(fit: ExtendedFit) -> list[Term]:
    """Test each term that the fit has."""
    shares, point = _shares(fit), fit.point
    terms = [_outliers(fit, fit.outliers, fit.outliers)] if fit.outliers.any() else []
    whole = fit.misfit.deviance(fit.covariances(list(fit.variances))) if fit.variances else 0.0
    for key, value in fit.variances.items():
        gain = fit.misfit.deviance(fit.covariances([k for k in fit.variances if k != key])) - whole
        cause = OTHER if key in UNKNOWN else "scatter"
        terms.append(Term(cause, key, value, fit.variance_bars[key], gain, shares[cause][key]))
    for key in sorted(fit.slow):
        scatter = fit.variances.get(key, 0.0)
        value = point.spreads[key][0] - scatter
        bar = np.sqrt(fit.variance_of(point.column(key)) + (SCATTER_DOUBT * scatter) ** 2)
        gain = max(value / bar, 0) ** 2
        terms.append(Term("slow_noise", key, value, bar, gain, shares["slow_noise"][key]))
    for key, value in point.sizes.items():
        cause, bar = fit.effects[key].cause, fit.variance_of(point.column(key, effect=True)) ** 0.5
        gain = (value / bar) ** 2 * (value > 0 or cause == "heating")
        terms.append(Term(cause, key, value, bar, gain, shares[cause][key]))
    return terms
