"""The figure of drift."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qiskit_gst.diagnosis.drift import Drift
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.report import drawing
from qiskit_gst.report.diagnosis import is_angle

_MOST_PANELS = 6
_UNITS = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))


@public
def plot_drift(estimate: Any, **unknown: Any) -> Figure:
    """Draw the knobs that drift against time, with 95% bands, and a few that hold still.

    Args:
        estimate: An ``Estimate`` of a ``TimedDataset``.
        **unknown: Refused, with a ``GSTError``.
    """
    drawing.check_arguments(estimate, unknown, "plot_drift")
    if estimate.drift is None:
        raise GSTError(
            "These counts have no times to follow. Fit a TimedDataset, as from "
            "read_dataset(path, times=True)."
        )
    return drift_figure(estimate.drift)


def drift_figure(drift: Drift) -> Figure:
    """Return a panel for each knob that drifts. Steady knobs fill the row, the least sure first."""
    table = drift.table
    table["other"] = [not is_angle(knob) for _, knob in table.index]
    table = table.sort_values(["detected", "other", "p_value"], ascending=[False, True, True])
    count = min(max(2 * -(-int(table["detected"].sum()) // 2), 2), _MOST_PANELS, len(table))
    columns = min(count, 2)
    rows = -(-count // columns)
    figure = drawing.new_figure(columns * drawing.PANEL_WIDTH, 2.4 * rows)
    for number, ((gate, knob), found) in enumerate(table["detected"].head(count).items()):
        axes, track = figure.add_subplot(rows, columns, number + 1), drift.trajectory(gate, knob)
        times = track["time"].to_numpy() - track["time"].min()
        unit, length = next((pair for pair in _UNITS if times.max() > 3 * pair[1]), _UNITS[-1])
        scale, colour = 1e3 if is_angle(knob) else 1, drawing.VERMILION if found else drawing.BLUE
        values, band = scale * track["value"].to_numpy(), 1.96 * scale * track["std"].to_numpy()
        axes.fill_between(
            times / length, values - band, values + band, color=colour, alpha=0.2, lw=0
        )
        axes.plot(times / length, values, ".-" if len(times) <= 40 else "-", color=colour, lw=1.3)
        axes.axhline(np.mean(values), color=drawing.GREY, lw=0.8, ls=":")
        verdict = "drifts" if found else "no drift seen"
        axes.set_title(f"{drawing.label(gate)} {knob}: {verdict}", fontsize=drawing.TITLE)
        axes.set_xlabel(f"Time ({unit})", fontsize=drawing.TEXT)
        what = "Infidelity" if knob == "infidelity" else "Change"
        axes.set_ylabel("Error (mrad)" if is_angle(knob) else what, fontsize=drawing.TEXT)
        drawing.tidy(axes)
        drawing.plain_ticks(axes.xaxis, 6)
        drawing.plain_ticks(axes.yaxis, 5)
    return figure
