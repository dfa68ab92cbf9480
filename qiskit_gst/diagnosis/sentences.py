"""Each cause's verdict, in words that say what to do."""

from collections.abc import Sequence

import numpy as np

from qiskit_gst.assessment.findings import with_error
from qiskit_gst.diagnosis.causes import Verdict

_MOST_NAMED = 10
_FOUND = {
    "scatter": (
        "{Where} differs from one circuit to the next, by {size} rms{also}. It probably drifts "
        "during the run: interleave the circuits in many short passes, and keep their times to "
        "follow it."
    ),
    "slow_noise": (
        "{Where} differs from shot to shot, by {size} rms{also}, as under 1/f noise or a "
        "neighbour's ZZ. Recalibrating will not help: look for the source, hold the neighbours in "
        "0, or echo it away."
    ),
    "heating": (
        "{Where} changes by {size} in the course of the longest circuit{also}. Check for heating "
        "or droop in the drive line, and space the pulses out."
    ),
    "leakage": (
        "Population leaks out during {where}, at {size} for each gate{also}. Refit these counts "
        "with fit(dataset, target, leakage=True), or --leakage. To measure it well, run "
        "GateSetTomography(..., leakage=True), which adds deep circuits."
    ),
    "drift": (
        "{Where} changes with time, by {size} rms{also}. Stabilise it or recalibrate more often: "
        "drift.trajectory shows how fast it moves."
    ),
}
_HIDDEN = {
    "scatter": "scatter of up to {bound} rms in {where}",
    "slow_noise": "slow noise of up to {bound} rms in {where}",
    "heating": "a change of up to {bound} in {where} during the longest circuit",
    "leakage": "leakage of up to {bound} for each {where}",
    "drift": "drift of up to {bound} rms in {where}",
}
_CLOSER = {"leakage": " Deeper circuits, or reading the leaked level, would bound it more closely."}


def sentence(verdict: Verdict, outliers: Sequence[object], untested: str) -> str:
    """Return the text of a row. ``untested`` is the reason, if the cause was not tested."""
    if np.isnan(verdict.p_value):
        return f"Not tested: {untested}."
    if verdict.cause == "outliers":
        return _outliers(outliers if verdict.detected else ())
    if not verdict.detected:
        return (
            f"Not seen. The run cannot rule out {hidden(verdict)}.{_CLOSER.get(verdict.cause, '')}"
        )
    lead, *others = verdict.directions
    scale, unit = _unit(verdict)
    size = with_error(scale * verdict.size, scale * verdict.size_std, scientific=not unit) + unit
    also = (
        f" (as {'do' if others[1:] else 'does'} {_and([d.words for d in others])})"
        if others
        else ""
    )
    if others and verdict.cause == "leakage":
        also = f" (and during {_and([d.words for d in others])})"
    where = lead.words
    return _FOUND[verdict.cause].format(
        where=where, Where=where[0].upper() + where[1:], size=size, also=also
    )


def hidden(verdict: Verdict) -> str:
    """Return what could still hide, as a phrase. It is empty if the cause has no such bound."""
    if verdict.detected or verdict.cause not in _HIDDEN or not verdict.directions:
        return ""
    (scale, unit), where = _unit(verdict), verdict.directions[0].words
    if not verdict.bound < 1:
        return f"{verdict.cause.replace('_', ' ')} of any size in {where}"
    bound = f"{float(f'{scale * verdict.bound:.2g}'):g}" if unit else f"{verdict.bound:.1e}"
    where = where.replace(" and ", " or ") if verdict.cause == "leakage" else where
    return _HIDDEN[verdict.cause].format(bound=bound.replace("e-0", "e-") + unit, where=where)


def _unit(verdict: Verdict) -> tuple[float, str]:
    return (1e3, " mrad") if verdict.directions[0].kind == "knob" else (1.0, "")


def _and(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _outliers(circuits: Sequence[object]) -> str:
    if not circuits:
        return "Not seen. No circuit stands apart from the rest."
    more = f"; and {len(circuits) - _MOST_NAMED} more" if len(circuits) > _MOST_NAMED else ""
    names = "; ".join(f"{circuit!s:.120}" for circuit in circuits[:_MOST_NAMED]) + more
    if len(circuits) == 1:
        return f"One circuit stands apart from the rest: {names}. Check its row, or run it again."
    return (
        f"{len(circuits)} circuits stand apart from the rest: {names}. Check their rows, or run "
        "them again."
    )
