"""Choosing the terms of an ``ExtendedFit``: the best supported first, until none is left."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, stdtr

from qiskit_gst.core.basis import Array
from qiskit_gst.diagnosis.directions import Direction
from qiskit_gst.diagnosis.extended import SCATTER_DOUBT, UNKNOWN, ExtendedFit

# The chance that each cause is detected on a Markovian device. Slow noise and leakage get the most,
# since they bias the infidelity long before the overall test notices them.
LEVELS = {
    "scatter": 0.002,
    "slow_noise": 0.015,
    "heating": 0.003,
    "leakage": 0.005,
    "outliers": 0.002,
    "drift": 0.01,
}
OTHER = "other"
# Once the model has failed, these join the fit on less evidence than it takes to name them.
_PRECAUTIONS = {"scatter": 0.05, "slow_noise": 0.05, OTHER: 0.01}
# A cause is a few wrong circuits only up to this share of them.
_MOST_OUTLIERS = 0.05
# Once there are outliers, another joins them at this level.
_SUSPECT = 0.02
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
        share: Its share of its cause's false alarms. For outliers, their p-value.
        dof: How many circuits' worth of evidence there is on the noise that it is tested against.
    """

    cause: str
    key: int
    value: float
    bar: float
    gain: float
    share: float
    dof: float = 1e9

    @property
    def p_value(self) -> float:
        """The p-value, which allows for the other terms of the same cause."""
        if self.cause == "outliers":
            return min(self.share, 1.0)
        sides = 2 if self.cause == "heating" else 1
        tail = sides * stdtr(self.dof, -(self.gain**0.5)) if self.gain > 0 else 1
        return float(min(tail / self.share, 1.0))

    @property
    def support(self) -> float:
        """The gain, less what the search for the term would gain by chance."""
        if self.cause == "outliers":
            return self.gain
        # Noise of no known cause explains nothing, and so needs a clear lead.
        gain = 0.8 * self.gain - 6 if self.cause == OTHER else self.gain
        return float(gain + 2 * np.log(self.share))


def select(
    fit: ExtendedFit, tests: list[Term], *, rejected: bool
) -> tuple[ExtendedFit, list[Term]]:
    """Add and drop terms. Return the fit and its ``candidates``, given those of ``fit``."""
    tried: Counter[tuple[str, int]] = Counter()
    settled = True
    for _ in range(4 * _MOST_TERMS):
        held = terms_of(fit)
        levels = LEVELS | {OTHER: 0.0} | (_PRECAUTIONS if rejected or held or fit.path else {})
        if fit.outliers.any():
            levels["outliers"] = _SUSPECT
        worthy = [
            term
            for term in sorted(tests, key=lambda term: -term.support)
            if term.p_value < levels[term.cause]
            and tried[term.cause, term.key] < (8 if term.cause == "outliers" else 2)
        ]
        if worthy and len(held) < _MOST_TERMS:
            tried[worthy[0].cause, worthy[0].key] += 1
            rivals = [] if fit.variances or fit.outliers.any() else _rivals(worthy)
            # A rough fit is enough to choose the next term, unless this one changes everything.
            fits = [_with(fit, term, 2 if held else 6) for term in [worthy[0], *rivals]]
            fit, settled = min(fits, key=lambda found: _score(found[0])) if rivals else fits[0]
        elif settled:
            break
        else:
            fit.settle(8)
            prune(fit)
            settled = True
        tests = candidates(fit)
    return fit, tests


def _rivals(worthy: list[Term]) -> list[Term]:
    """Return the term to try beside the best, if that is scatter or outliers.

    Few circuits feel each knob at full depth, so only whole fits can tell these two apart.
    """
    other = {"scatter": "outliers", "outliers": "scatter"}.get(worthy[0].cause)
    return [t for t in worthy if t.cause == other and t.support > worthy[0].support / 4][:1]


def _score(fit: ExtendedFit) -> float:
    return fit.surprise() + sum(
        4 - 2 * np.log(term.share) for term in terms_of(fit) if term.cause != "outliers"
    )


def _with(fit: ExtendedFit, term: Term, rounds: int) -> tuple[ExtendedFit, bool]:
    """Return the fit with one more term, and whether it has settled."""
    fit = fit.copy()
    _add(fit, term)
    settled = fit.settle(rounds)
    if term.cause == "outliers":
        for _ in range(3):
            if not _suspects(fit).any():
                break
            _add(fit, term)
            settled = fit.settle(2)
    elif term.cause == "scatter" and len(fit.spreads) == 1 and (better := _kin(fit, term.key)):
        del fit.variances[term.key]
        _add(fit, replace(term, key=better[0], value=better[1]))
        settled = fit.settle(rounds)
    prune(fit)
    return fit, settled


def _kin(fit: ExtendedFit, key: int) -> tuple[int, float] | None:
    """Return a like knob and its variance, if it explains strong scatter better.

    The first choice was made about a gate set that the scatter had led astray.
    """
    if key not in fit.spreads or fit.spreads[key].phase < 1 or not fit.variances[key]:
        return None
    layout, variance, shares = fit.data.layout, fit.variances[key], _shares(fit)["scatter"]
    tangents = np.array([direction.tangent(layout, layout.ideal) for direction in fit.directions])
    norms = np.linalg.norm(tangents, axis=1)
    alike = np.abs(tangents @ tangents[key]) > 0.4 * norms * norms[key]
    base, scores = fit.covariances([k for k in fit.variances if k != key]), {}
    for other in np.flatnonzero(alike).tolist():
        value = variance * (norms[key] / norms[other]) ** 2
        added = fit.spread_of(other, value).scatter(value) * value
        if other == key or other not in fit.variances:
            scores[other, value] = fit.misfit.deviance(base + added) - 2 * np.log(shares[other])
    best = min(scores, key=scores.__getitem__)
    return None if best[0] == key else best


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
        knob = term.key >= 0 and fit.directions[term.key].kind == "knob"
        # Past a phase of a few radians the first guess, which is linear, means little.
        value = min(term.value, (3 / fit.reach[term.key]) ** 2) if knob else term.value
        fit.variances[term.key] = value
        if knob and term.key not in point.spreads:
            start = np.array([value, 0.0])
            fit.point = replace(point, spreads={**point.spreads, term.key: start})


def _suspects(fit: ExtendedFit) -> Array:
    """Return the circuits that would next be left out."""
    surprises = np.where(fit.outliers, np.inf, fit.misfit.surprises(fit.data.dof))
    room = max(3, int(_MOST_OUTLIERS * len(surprises))) - int(fit.outliers.sum())
    worst = np.argsort(np.where(fit.outliers, np.inf, -fit.misfit.squares))[: max(room, 0)]
    return np.isin(np.arange(len(surprises)), worst) & (surprises < _SUSPECT)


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


def _noise_dof(fit: ExtendedFit) -> float:
    """Return the degrees of freedom of the best known of the variances. Shot noise is exact."""
    ratios = [value / fit.variance_bars[key] for key, value in fit.variances.items()]
    return max(2 * max(ratios, default=1e5) ** 2, 12.0)


def candidates(fit: ExtendedFit, *, thorough: bool = True) -> list[Term]:
    """Test each term that the fit lacks. Unless ``thorough``, rare leaks need a hint."""
    shares, regression = _shares(fit), fit.regression
    terms = [_outliers(fit, _suspects(fit), ~fit.outliers), *_shifts(fit, shares, thorough)]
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


def _shifts(fit: ExtendedFit, shares: dict[str, Array], thorough: bool) -> list[Term]:
    """Test the terms that shift the mean. An effect's other forms wait for a hint in its first."""
    slow = [int(key) for key in np.flatnonzero(shares["slow_noise"]) if key not in fit.slow]
    first: dict[tuple[str, Direction], int] = {}
    for key, effect in enumerate(fit.effects):
        if key not in fit.point.sizes:
            first.setdefault((effect.cause, effect.direction), key)
    terms = list(_regressed(fit, shares, slow, list(first.values())))
    hinted = {
        (term.cause, fit.effects[term.key].direction)
        for term in terms[len(slow) :]
        if abs(term.value) > 1.5 * term.bar or (thorough and term.cause == "leakage")
    }
    rest = [
        key
        for key, effect in enumerate(fit.effects)
        if (effect.cause, effect.direction) in hinted
        and key not in (*first.values(), *fit.point.sizes)
    ]
    return [*terms, *_regressed(fit, shares, [], rest)]


def _regressed(
    fit: ExtendedFit, shares: dict[str, Array], slow: list[int], effects: list[int]
) -> Iterator[Term]:
    """Regress the residuals on each signature, less the part of it that the fit can mimic."""
    names = [("slow_noise", key) for key in slow] + [(fit.effects[k].cause, k) for k in effects]
    if not names:
        return
    columns = [*map(fit.curvature, slow), *(fit.signature(key)[0] for key in effects)]
    signatures = fit.regression.whiten(np.stack(columns, axis=2))
    wholes = (signatures**2).sum(axis=(0, 1))
    informations = wholes - (fit.regression.pull(signatures) ** 2).sum(axis=0)
    scores, dof = np.tensordot(fit.residuals, signatures, 2), _noise_dof(fit)
    for (cause, key), score, information, whole in zip(
        names, scores, informations, wholes, strict=True
    ):
        share = shares[cause][key]
        if information < 1e-6 * whole + 1e-6:
            yield Term(cause, key, 0.0, np.inf, 0.0, share)
        else:
            gain = score**2 / information * (score > 0 or cause == "heating")
            yield Term(cause, key, score / information, information**-0.5, gain, share, dof)


def terms_of(fit: ExtendedFit) -> list[Term]:
    """Test each term that the fit has."""
    shares, point, dof = _shares(fit), fit.point, _noise_dof(fit)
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
        terms.append(Term("slow_noise", key, value, bar, gain, shares["slow_noise"][key], dof))
    for key, value in point.sizes.items():
        cause, bar = fit.effects[key].cause, fit.variance_of(point.column(key, effect=True)) ** 0.5
        gain = (value / bar) ** 2 * (value > 0 or cause == "heating")
        terms.append(Term(cause, key, value, bar, gain, shares[cause][key], dof))
    return terms
