"""The summary's lines, and the page's section, on what to recalibrate.

Every error in them is sized on one scale, the average gate infidelity.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qiskit_gst.assessment.findings import with_error, with_unit
from qiskit_gst.report.sections import Grid, Part, Section, Text
from qiskit_gst.report.text import small

GAUGE_COLUMN = "In other gauges"
GAUGE_NOTE = (
    "Some errors are relative: only the gauge decides which gate's infidelity they count in. "
    f'"{GAUGE_COLUMN}" gives the range.'
)
# The diamond distance of a rotation by 30°, which is more likely a wrong target than a wrong knob.
_FAR = 0.26
_MOST_KNOBS = 12
_MOST_OTHERS = 6
_MOST_RATES = 40


def advice(findings: pd.DataFrame) -> str:
    """Say where to begin."""
    kinds = set(findings["kind"])
    if not kinds:
        return findings.attrs.get("missing") or "No gate error stands clear of its error bar."
    if "other" in kinds or (findings["size"][findings["kind"] == "coherent"] > _FAR).any():
        return "A gate is far from its target. Check the target first."
    if "coherent" not in kinds:
        return "No knob is measurably wrong, so calibration is unlikely to help."
    share = findings.attrs["coherent_share"]
    amount = "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
    return f"Wrong knobs, which calibration can mend, cause {amount} of the gates' infidelity."


def wrong_knobs(findings: pd.DataFrame) -> list[str]:
    """Return a line for each coherent error."""
    return _first(findings["text"][findings["kind"] == "coherent"].tolist(), _MOST_KNOBS)


def other_errors(findings: pd.DataFrame) -> list[str]:
    """Return a line for each error that calibration leaves."""
    return _first(findings["text"][findings["kind"] != "coherent"].tolist(), _MOST_OTHERS)


def _first(lines: list[str], most: int) -> list[str]:
    if len(lines) <= most + 1:
        return lines
    return [*lines[:most], f"{len(lines) - most} smaller ones are among the findings"]


def readout_lines(errors: pd.DataFrame) -> list[str]:
    """Return a line with both assignment errors for each qubit."""
    lines = []
    for qubit, row in errors.iterrows():
        parts = [
            f"P({read} given {given}) = {_percent(row[name], row[f'{name}_std'])}"
            for read, given in ((1, 0), (0, 1))
            if np.isfinite(row[name := f"p{read}_given_{given}"])
        ]
        where = f" of qubit {qubit}" if len(errors) > 1 else ""
        lines += [f"Assignment errors{where}: {', '.join(parts)}"] if parts else []
    return lines


def _percent(value: float, bar: float) -> str:
    if np.isinf(bar):
        return "undetermined"
    return f"{100 * value:z.3g}%" if np.isnan(bar) else f"({with_error(100 * value, 100 * bar)})%"


def gauge_cells(ranges: pd.DataFrame, gates: Sequence[str]) -> list[str]:
    """Return the cells of ``GAUGE_COLUMN``, or none if the gauge decides little of any gate."""
    notable = ranges[ranges["notable"].astype(bool)]
    cells = {
        gate: f"{max(row['least'], 0):.1e} to {row['most']:.1e}".replace("e-0", "e-")
        for gate, row in notable.iterrows()
    }
    return [cells.get(gate, "") for gate in gates] if cells else []


def knobs_section(
    calibration: pd.DataFrame, times: pd.DataFrame, errors: pd.DataFrame, rates: pd.DataFrame
) -> Section:
    """Return the page's tables of knobs, coherence times, assignment errors and invariant rates."""
    parts: list[Part] = []
    if len(calibration):
        note = (
            "Every knob, significant or not. None depends on the gauge. A relative error could as "
            "well be cured at the gate that it is measured against."
        )
        parts += [Text(note, "note"), Grid(_knob_rows(calibration))]
    if len(times):
        rows = [
            [gate, str(qubit), _time(row, "t1"), _time(row, "t2")]
            for (gate, qubit), (_, row) in zip(times.index, times.iterrows(), strict=True)
        ]
        parts += [
            Text("T1 and T2, as seen during each gate", "heading"),
            Text("Any noise that shrinks a qubit's own Bloch vector counts in these.", "note"),
            Grid([["Gate", "Qubit", "T1", "T2"], *rows]),
        ]
    if lines := readout_lines(errors):
        note = "These include the errors of the preparation, and of the gates that make a 1."
        parts += [Text("Readout", "heading"), *map(Text, lines), Text(note, "note")]
    shown = rates.loc[
        (rates["value"] / (rates["std"] + 1e-12)).abs().fillna(0).nlargest(_MOST_RATES).index
    ]
    cells = [
        [str(name), row["kind"], _rate(row["value"], row["std"])] for name, row in shown.iterrows()
    ]
    which = (
        f"the {len(shown)} most significant of {len(rates)}" if len(shown) < len(rates) else "all"
    )
    parts.append(Grid([["Rate", "Kind", "Value"], *cells], f"Gauge-invariant error rates: {which}"))
    return Section("Knobs", "What to recalibrate", parts)


def _knob_rows(calibration: pd.DataFrame) -> list[list[str]]:
    timed = "hz" in calibration and calibration["hz"].notna().any()
    rows = [["Gate", "Knob", "Error (mrad)", *["As a frequency"] * int(timed), "Relative to"]]
    for (gate, knob), (_, row) in zip(calibration.index, calibration.iterrows(), strict=True):
        value, bar = 1e3 * row["value"], 1e3 * row["std"]
        if np.isnan(value) or np.isinf(bar):
            angle, hertz = "undetermined", ""
        else:
            angle = f"{value:z.2f}" if np.isnan(bar) else with_error(value, bar)
            known = timed and np.isfinite(row["hz"])
            hertz = with_unit(row["hz"], row["hz_std"], "Hz") if known else ""
        rows.append([gate, knob, angle, *[hertz] * int(timed), row["relative_to"]])
    return rows


def _time(row: "pd.Series[float]", name: str) -> str:
    value, bar, lower = row[name], row[f"{name}_std"], row[f"{name}_lower"]
    if bar < value / 3 or (np.isfinite(value) and np.isnan(bar)):
        return with_unit(value, bar, "s")
    return f"over {with_unit(lower, np.nan, 's')}" if 0 < lower < np.inf else "undetermined"


def _rate(value: float, bar: float) -> str:
    return "undetermined" if np.isnan(value) or np.isinf(bar) else small(value, np.nan_to_num(bar))
