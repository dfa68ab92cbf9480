"""The bar chart of the errors of mid-circuit measurements and resets."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.report import drawing
from qiskit_gst.report.drawing import BLUE, GREY, PANEL_WIDTH, SMALL, TEXT, TITLE
from qiskit_gst.report.mid_circuit import figure_titles

if TYPE_CHECKING:
    import pandas as pd

_LEFT_OUT = ("flip_probability", "average_gate_infidelity", "state_fidelity")


@public
def plot_instruments(estimate: Any, **unknown: Any) -> Figure:
    """Draw the errors of each mid-circuit measurement and reset, and its effect on a neighbour.

    Error bars are one standard deviation.

    Args:
        estimate: The result of a fit.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_instruments")
    if (table := estimate.instrument_metrics) is None or table.empty:
        raise GSTError("This gate set has no mid-circuit measurement or reset to draw.")
    return instrument_figure(table)


def instrument_figure(table: "pd.DataFrame") -> Figure:
    """Draw, one above another, the chances of each gate in the table and then its angles."""
    panels = []
    for name in table.index:
        titles = figure_titles(table.loc[[name]])
        if "p1_after_0" in titles:
            # After a reset, a repeat is meant to disagree.
            titles.pop("repeat_error", None)
        angles = {k: title for k, title in titles.items() if k.endswith("phase")}
        chances = {
            k: t for k, t in titles.items() if k not in angles and not k.startswith(_LEFT_OUT)
        }
        panels += [(name, chances, False), *([(name, angles, True)] if angles else [])]
    heights = [len(titles) + 0.4 for _, titles, _ in panels]
    figure = drawing.new_figure(1.15 * PANEL_WIDTH, 0.3 + 0.6 * len(panels) + 0.26 * sum(heights))
    grid = figure.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    free = {*table.attrs["gauge_free"], *table.attrs["gauge_free_to_first_order"]}
    for axes, (name, titles, angular) in zip(grid, panels, strict=True):
        row = table.loc[name] * (1e3 if angular else 1)
        _bars(axes, row, titles, [BLUE if k in free else GREY for k in titles])
        axes.set_xlabel("Angle about Z (mrad)" if angular else "Error", fontsize=TEXT)
        if not angular:
            axes.set_title(drawing.label(name), fontsize=TITLE, loc="left")
    keys = [
        Patch(color=BLUE, label="Free of gauge"),
        Patch(color=GREY, label="In the chosen gauge"),
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False, fontsize=SMALL)
    return figure


def _bars(axes: Axes, row: "pd.Series", titles: dict[str, str], colours: list[str]) -> None:
    places = np.arange(len(titles))
    values = row[list(titles)].to_numpy()
    bars = np.nan_to_num(row[[f"{name}_std" for name in titles]].to_numpy(), posinf=0)
    axes.barh(places, values, height=0.62, color=colours)
    axes.errorbar(values, places, xerr=bars, fmt="|", color="black", capsize=3, linewidth=1)
    labels = [drawing.label(title.removesuffix(" (rad)"), 32) for title in titles.values()]
    axes.set_yticks(places, labels)
    axes.set_ylim(len(titles) - 0.5, -0.5)
    low, high = min((values - bars).min(), 0), max((values + bars).max(), 1e-9)
    axes.set_xlim(1.08 * low, high + 0.05 * (high - low))
    axes.grid(axis="x", color="0.9")
    drawing.plain_ticks(axes.xaxis, 4)
    drawing.tidy(axes)
