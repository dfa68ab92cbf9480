"""Why the model fails, or what could still hide, as lines of text and as a part of the page."""

import numpy as np
import pandas as pd

from qiskit_gst.assessment.findings import with_error
from qiskit_gst.diagnosis.drift import Drift
from qiskit_gst.report.sections import Bullets, Grid, Part, Picture, Section, Text
from qiskit_gst.report.text import p_value

_ANGLELESS = ("infidelity", "error")
_BIASED = (
    "These causes do not describe the counts fully, so the gates' error bars cover their scatter "
    'but not their bias. fit(..., estimator="robust") shows how large that may be.'
)
_HEATED = (
    "The gates' figures are means over the length of the circuits, and their error bars cover "
    'their scatter but not their bias. fit(..., estimator="robust") gives a first gate\'s rates.'
)


def cause_names(table: pd.DataFrame) -> str:
    """Return the detected causes for a headline, such as ``"scatter and slow noise"``."""
    names = [cause.replace("_", " ") for cause in table.index[table["detected"]]]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def diagnosis_lines(
    table: pd.DataFrame, drift: Drift | None, *, rejected: bool
) -> tuple[str, list[str]]:
    """Return a title and its lines: the causes if there are any, or else what could hide."""
    found, notes = table[table["detected"]], []
    if drift is not None and drift.assumption:
        notes.append(drift.assumption)
    if not table.attrs["error_bars_cover_bias"]:
        notes.append(_HEATED if "heating" in found.index else _BIASED)
    if not (rejected or len(found)):
        hidden = [text[0].upper() + text[1:] + "." for text in table.attrs["could_hide"]]
        return "The run cannot rule out (at 95%):", hidden and hidden + notes
    lines = [
        f"{_name(str(cause))}{f' ({_percent(share)} of the excess)' if rejected else ''}: {text}"
        for cause, share, text in zip(found.index, found["explained"], found["text"], strict=True)
    ]
    if rejected and table["p_value"].isna().all():
        lines.append(table["text"].iloc[0])
    elif rejected:
        share = _percent(table.attrs["unexplained"])
        lines.append(f"Unexplained: {share} of the excess 2ΔlogL.")
        if table.attrs["unexplained"] > 0.5:
            lines[-1] += (
                " Check the target and the fixed gates. A gate may depend on the one before it."
            )
    return "Why the model fails:" if rejected else "Found by the targeted tests:", lines + notes


def diagnosis_section(table: pd.DataFrame, drift: Drift | None, *, rejected: bool) -> Section:
    """Return the page's part on the causes and on drift."""
    rows = [["Cause", "Found", "p-value", "Share of the excess"]]
    for cause, row in table.iterrows():
        tested = not np.isnan(row["p_value"])
        found = "yes" if row["detected"] else "no" if tested else "not tested"
        share = _percent(row["explained"]) if rejected and row["detected"] else "-"
        rows.append([_name(str(cause)), found, p_value(row["p_value"]) if tested else "-", share])
    parts: list[Part] = [Grid(rows)]  # The sentences stand just above, in the verdict.
    if rejected or table["detected"].any():
        hidden = [text[0].upper() + text[1:] + "." for text in table.attrs["could_hide"]]
        parts.append(Bullets("The run also cannot rule out (at 95%)", hidden))
    parts.append(
        Text(
            "Each cause is tested beside the others that were found. A Markovian device shows any "
            "of them in at most 4% of runs.",
            "note",
        )
    )
    if drift is not None:
        from qiskit_gst.report.trajectories import drift_figure  # matplotlib is slow to import.

        picture = Picture.of(drift_figure(drift), "the knobs' values in the course of the run")
        parts += [Text("Drift", "heading"), picture, Grid(_drift_rows(drift), "Every knob's drift")]
    return Section("Diagnosis", "The tests for each cause", parts)


def is_angle(knob: str) -> bool:
    """Return whether a row of the table of drift is in radians."""
    return knob not in _ANGLELESS and "_given_" not in knob


def _drift_rows(drift: Drift) -> list[list[str]]:
    rows = [["Gate", "Knob", "rms", "p-value", "Found"]]
    for (gate, knob), rms, bar, chance, found in drift.table.itertuples():
        size = with_error(rms, bar, scientific=True)
        size = f"{with_error(1e3 * rms, 1e3 * bar)} mrad" if is_angle(knob) else size
        rows.append([gate, knob, size, p_value(chance), "yes" if found else "no"])
    return rows


def _name(cause: str) -> str:
    return cause.replace("_", " ").capitalize()


def _percent(share: float) -> str:
    return "under 1%" if share < 0.005 else f"{share:.0%}"
