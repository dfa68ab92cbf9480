"""The bar chart of each gate's error."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_gst.core.basis import Array
from qiskit_gst.exceptions import public
from qiskit_gst.report import drawing
from qiskit_gst.report.drawing import BLUE, GREY, ORANGE, PANEL_WIDTH, SMALL, TEXT, TITLE
from qiskit_gst.report.view import EstimateView

MAX_BARS = 32
PANELS = ("process_infidelity", "diamond_distance")
_THICKNESS = 0.62


@public
def plot_gate_errors(
    estimate: EstimateView, *, gates: Iterable[str] | None = None, **unknown: Any
) -> Figure:
    """Draw each gate's infidelity, split into coherent and stochastic, and diamond distance.

    Error bars are one standard deviation. If the model is rejected, a marker beside each diamond
    distance shows the gate's wildcard allowance.

    Args:
        estimate: The result of a fit.
        gates: The gates to draw. Default: those that are not fixed, or the worst 32 of them.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_gate_errors")
    return gate_error_figure(estimate, gates, PANELS)


def gate_error_figure(
    estimate: EstimateView, gates: Iterable[str] | None, panels: Sequence[str]
) -> Figure:
    """Draw some of ``PANELS`` side by side."""
    names = drawing.chosen_gates(estimate, gates, MAX_BARS)
    metrics, rows = estimate.metrics.loc[names], np.arange(len(names))
    figure = drawing.new_figure(PANEL_WIDTH * len(panels), 1.25 + 0.3 * len(names))
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, column in zip(grid, panels, strict=True):
        values, bars = metrics[column].to_numpy(), metrics[f"{column}_std"].to_numpy()
        if column == "process_infidelity":
            _split_bars(axes, values, metrics["coherent_share"].to_numpy())
        else:
            _distance_bars(axes, values, estimate, names)
        bars = np.where(np.isfinite(bars), bars, 0)
        axes.errorbar(values, rows, xerr=bars, fmt="|", color="black", capsize=3, linewidth=1)
        axes.set_title(
            column.replace("_", " ").capitalize(), fontsize=TITLE, loc="left", pad=20, y=1
        )
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=3,
            frameon=False,
            fontsize=SMALL + 0.5,
            borderaxespad=0,
            borderpad=0.3,
            columnspacing=1,
            handlelength=1.4,
        ).set_in_layout(False)
        low, high = np.nan_to_num(axes.dataLim.intervalx, posinf=0, neginf=0)
        low = 0 if column == "diamond_distance" else low
        axes.set_xlim(1.1 * min(low, 0), 1.05 * max(high, 1e-9))
        axes.grid(axis="x", color="0.9")
        drawing.plain_ticks(axes.xaxis, 4)
        drawing.tidy(axes)
    grid[0].set_yticks(rows, [drawing.label(name, 18) for name in names], fontsize=TEXT)
    grid[0].set_ylim(max(len(names), 1) - 0.5, -0.5)
    if gates is None:
        drawing.note_omitted(figure, estimate, len(names))
    return figure


def _split_bars(axes: Axes, total: Array, share: Array) -> None:
    rows = np.arange(len(total))
    # A TP fit can give a negative infidelity, and a gate far from its target has no generator.
    split = (total >= 0) & np.isfinite(share)
    coherent = np.where(split, total * share, 0)
    stochastic = np.where(split, total - coherent, 0)
    style: dict[str, Any] = {"height": _THICKNESS, "edgecolor": "white", "linewidth": 0}
    axes.barh(rows, coherent, color=ORANGE, hatch="////", label="Coherent", **style)
    axes.barh(rows, stochastic, left=coherent, color=BLUE, label="Stochastic", **style)
    if not split.all():
        axes.barh(rows[~split], total[~split], color=GREY, label="Not split", **style)


def _distance_bars(axes: Axes, values: Array, estimate: EstimateView, names: list[str]) -> None:
    rows = np.arange(len(values))
    axes.barh(rows, values, height=_THICKNESS, color="0.78", label="Estimate")
    if estimate.goodness_of_fit.rejected:
        allowances = [estimate.wildcard.gates[name] for name in names]
        axes.plot(
            allowances, rows, "D", color=drawing.VERMILION, label="Wildcard", ms=5, clip_on=False
        )
