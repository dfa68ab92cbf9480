"""From the terms of a fit to one verdict on each cause."""

from dataclasses import dataclass, replace
from math import nan

import numpy as np

from qiskit_gst.assessment.goodness import Violation
from qiskit_gst.diagnosis.directions import Direction
from qiskit_gst.diagnosis.drift import rms_of
from qiskit_gst.diagnosis.extended import ExtendedFit
from qiskit_gst.diagnosis.selection import LEVELS, OTHER, Term, terms_of
from qiskit_gst.diagnosis.signatures import Leak
from qiskit_gst.diagnosis.tracking import Timeline, Track
from qiskit_gst.estimation.objectives import circuit_deviances

# Standard deviations in a one-sided bound of 95%.
_BOUND = 1.645


@dataclass(frozen=True)
class Verdict:
    """What the counts say of one cause. By default, that it was not tested.

    Attributes:
        support: The likelihood gained for its parameters, which ranks the causes.
        excess: The part of the excess 2ΔlogL that it would account for.
        directions: Where it was found, the chief place first. Otherwise where most could hide.
        bound: The most that its size can be, at 95%.
    """

    cause: str
    p_value: float = nan
    size: float = nan
    size_std: float = nan
    bound: float = nan
    support: float = -np.inf
    excess: float = 0.0
    explained: float = 0.0
    directions: tuple[Direction, ...] = ()

    @property
    def detected(self) -> bool:
        """Whether the p-value is below this cause's share of the false alarms."""
        return self.p_value < LEVELS[self.cause]


def static_verdicts(fit: ExtendedFit, first: list[Term], last: list[Term]) -> list[Verdict]:
    """Judge every cause but drift, from the tests of left-out terms before and after selection."""
    held, verdicts = terms_of(fit), []
    for cause in [cause for cause in LEVELS if cause != "drift"]:
        own, others, alone = ([t for t in ts if t.cause == cause] for ts in (held, last, first))
        if own:
            verdicts.append(_found(fit, own, alone))
        else:
            verdicts.append(_hidden(fit, others) if others else Verdict(cause))
    return verdicts


def drift_verdict(fit: ExtendedFit, timeline: Timeline, tracks: dict[int, Track]) -> Verdict:
    """Judge drift. Its share of the excess is what the other causes leave."""
    sizes = {key: rms_of(track, timeline.weights) for key, track in tracks.items()}
    moving = [key for key, track in tracks.items() if track.leverage is not None]
    keys = sorted(moving, key=lambda key: -tracks[key].evidence)
    usual = [key for key in tracks if _is_usual(fit.directions[key], "knob")] or list(tracks)
    keys = keys or [max(usual, key=lambda key: sum(sizes[key]))]
    (size, bar), p_value = sizes[keys[0]], min(tracks[key].p_value for key in moving or tracks)
    support = sum(tracks[key].evidence for key in keys) if moving else -2 * np.log(p_value + 1e-300)
    directions = tuple(fit.directions[key] for key in keys)
    if not moving:
        # A search that stopped short leaves no history to report.
        p_value = max(p_value, LEVELS["drift"])
    return Verdict("drift", p_value, size, bar, size + _BOUND * bar, support, directions=directions)


def ranked(
    fit: ExtendedFit, violation: Violation, verdicts: list[Verdict]
) -> tuple[list[Verdict], float]:
    """Share out the excess 2ΔlogL. Return the verdicts in order, and the share left over."""
    found = [verdict for verdict in verdicts if verdict.detected]
    total, rest = violation.excess, min(_remaining(fit, violation), violation.excess)
    static = sum(min(verdict.excess, max(total, 0)) for verdict in found)
    parts = {
        v.cause: max(total - rest - static, 0) if v.cause == "drift" else min(v.excess, total)
        for v in found
    }
    explained = 0.0
    if total > 0 and sum(parts.values()) > 0:
        held = {term.cause for term in terms_of(fit)}
        doubtful = sum(v.excess for v in verdicts if v.cause in held and not v.detected)
        explained = (1 - rest / total) / (1 + doubtful / sum(parts.values()))
    # Where the model passes, the excess is mostly chance, and a share of it would mean nothing.
    scale = max(total, violation.threshold - violation.deviances.sum() + total, 1.0)
    shares, left = [], 1 - explained
    for verdict in sorted(verdicts, key=lambda v: (not v.detected, -_rank(v))):
        if verdict.detected:
            share = explained * parts[verdict.cause] / sum(parts.values()) if explained else 0.0
        else:
            share = min(verdict.excess / scale, left)
            left -= share
        shares.append(replace(verdict, explained=float(share)))
    return shares, float(1 - explained) * violation.overall.rejected


def _rank(verdict: Verdict) -> float:
    if verdict.detected or np.isnan(verdict.p_value):
        return verdict.support
    return -np.log(verdict.p_value) + 1e-6 * np.clip(verdict.support, -100, 100)


def _is_usual(direction: Direction, kind: str) -> bool:
    return direction.kind == kind and direction.weight >= 1 and direction.label is not None


def _direction(fit: ExtendedFit, term: Term) -> Direction:
    if term.cause in ("heating", "leakage"):
        return fit.effects[term.key].direction
    return fit.directions[term.key]


def _sizes(term: Term) -> tuple[float, float, float]:
    """Return a term's size, its error bar and its upper bound."""
    if term.cause == "heating":
        return term.value, term.bar, abs(term.value) + _BOUND * term.bar
    value = max(term.value, 0.0)
    if term.cause == "leakage":
        return value, term.bar, value + _BOUND * term.bar
    rms = value**0.5
    return rms, (value + term.bar) ** 0.5 - rms, (value + _BOUND * term.bar) ** 0.5


def _found(fit: ExtendedFit, terms: list[Term], alone: list[Term]) -> Verdict:
    terms = sorted(terms, key=lambda term: -term.gain)
    lead, p_value = terms[0], min(term.p_value for term in terms)
    if lead.cause == "outliers":
        excess = float((_deviances(fit) - fit.data.dof)[fit.outliers].sum())
        return Verdict(lead.cause, p_value, lead.value, 0.0, nan, lead.gain, excess)
    keys, cost = [term.key for term in terms], sum(term.gain - term.support for term in terms)
    if lead.cause == "scatter":
        others = [key for key in fit.variances if key not in keys]
        gain = fit.misfit.deviance(fit.covariances(others))
        gain -= fit.misfit.deviance(fit.covariances(list(fit.variances)))
        excess = _expected_excess(fit, keys)
        # Terms that stand in for one another each look needless beside the rest.
        p_value = min(p_value, replace(lead, gain=gain - cost + lead.gain - lead.support).p_value)
    else:
        # Scatter that was fitted later must not take the credit for what a term explains alone.
        singly = max((term.gain for term in alone if term.key in keys), default=0.0)
        gain = excess = max(singly, sum(term.gain for term in terms))
    directions = tuple({_direction(fit, t).words: _direction(fit, t) for t in terms}.values())
    if lead.cause == "heating":
        alike = [term for term in terms if _direction(fit, term) is directions[0]]
        columns = np.array([fit.point.column(term.key, effect=True) for term in alike])
        bar = np.linalg.norm(fit.regression.root[fit.regression.slopes.size + columns].sum(axis=0))
        lead = replace(lead, value=sum(term.value for term in alike), bar=float(bar))
    return Verdict(lead.cause, p_value, *_sizes(lead), gain - cost, excess, directions=directions)


def _hidden(fit: ExtendedFit, terms: list[Term]) -> Verdict:
    best = min(terms, key=lambda term: (term.p_value, -term.gain))
    if best.cause == "outliers":
        # Suspects that did not stay apart from the rest, once left out, are no finding.
        p_value = max(best.p_value, LEVELS["outliers"])
        return Verdict(best.cause, p_value, 0.0, 0.0, nan, best.gain)
    if best.cause == "leakage":
        leaks = [(term, fit.effects[term.key]) for term in terms]
        usual = [t for t, e in leaks if isinstance(e, Leak) and e.usual and e.weight >= 1]
    elif best.cause == "heating":
        rates = [term for term in terms if _is_usual(_direction(fit, term), "rate")]
        usual = list({_direction(fit, term): term for term in reversed(rates)}.values())
    else:
        usual = [term for term in terms if _is_usual(_direction(fit, term), "knob")]
    widest = max(usual or [best], key=lambda term: _sizes(term)[2])
    if best.p_value < LEVELS[best.cause]:
        widest = best
    return Verdict(
        best.cause,
        best.p_value,
        *_sizes(widest),
        best.support,
        best.gain,
        directions=(_direction(fit, widest),),
    )


def _deviances(fit: ExtendedFit) -> np.ndarray:
    return circuit_deviances(fit.data.completed(fit.mean).clip(1e-9), fit.data.problem.counts)


def _expected_excess(fit: ExtendedFit, keys: list[int]) -> float:
    ratios = np.linalg.solve(fit.shot_noise, fit.covariances(keys) - fit.shot_noise)
    return float(fit.misfit.weights @ np.trace(ratios, axis1=1, axis2=2))


def _remaining(fit: ExtendedFit, violation: Violation) -> float:
    """Return the excess 2ΔlogL that the fit puts down to no cause."""
    left_out = violation.deviances.sum() - violation.deviances[fit.data.rows].sum()
    expected = violation.deviances.sum() - violation.excess - fit.data.dof[fit.outliers].sum()
    if not fit.variances:
        return max(float(_deviances(fit)[~fit.outliers].sum() + left_out - expected), 0.0)
    unknown = [term.key for term in terms_of(fit) if term.cause == OTHER]
    beyond = np.vdot(fit.residuals, fit.residuals) + left_out - expected
    return _expected_excess(fit, unknown) + max(float(beyond), 0.0)
