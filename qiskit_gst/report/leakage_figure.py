"""The figure of the leaked population against depth."""

from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.report import drawing
from qiskit_gst.report.drawing import BLUE, GREY, PANEL_WIDTH, SMALL, TEXT

if TYPE_CHECKING:
    import pandas as pd


@public
def plot_leakage(estimate: Any, **unknown: Any) -> Figure:
    """Draw the fitted leaked population against depth, and the share of readings with a 2.

    Args:
        estimate: The result of a fit with leakage.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_leakage")
    if (table := estimate.leakage_by_depth) is None:
        raise GSTError("This estimate has no leakage to draw. Fit it with leakage=True.")
    return leakage_figure(table)


def leakage_figure(table: "pd.DataFrame") -> Figure:
    """Draw ``Estimate.leakage_by_depth``."""
    figure = drawing.new_figure(1.15 * PANEL_WIDTH, 2.8)
    axes, read = figure.subplots(), "observed" in table
    style: Any = {"color": GREY, "linestyle": "--"} if read else {"color": BLUE, "marker": "."}
    axes.plot(table.index, table["leaked"], label="Leaked population, by the fit", **style)
    if read:
        axes.plot(table.index, table["predicted"], color=BLUE, label="Reads as 2, by the fit")
        bars = table["observed_std"].fillna(0)
        label = "Reads as 2, observed"
        axes.errorbar(table.index, table["observed"], bars, fmt=".", color="black", label=label)
    axes.set_xscale("log", base=2)
    axes.set_ylim(bottom=0)
    axes.set_xlabel("Depth", fontsize=TEXT)
    axes.set_ylabel("Share of shots", fontsize=TEXT)
    drawing.plain_ticks(axes.xaxis)
    drawing.plain_ticks(axes.yaxis, 5)
    axes.legend(frameon=False, fontsize=SMALL, loc="upper left")
    drawing.tidy(axes)
    return figure
