"""Figures of model violation."""

from itertools import groupby, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from qiskit_gst.assessment.goodness import REJECTION_LEVEL
from qiskit_gst.core.sequences import Word
from qiskit_gst.exceptions import public
from qiskit_gst.report import drawing
from qiskit_gst.report.boxes import Boxes, arrange
from qiskit_gst.report.drawing import SMALL, TEXT, TITLE
from qiskit_gst.report.view import EstimateView

# The lower half runs linearly up to the threshold, and the upper half logarithmically beyond it.
_BOX_COLOURS = LinearSegmentedColormap.from_list(
    "violation", [(0, "#ececec"), (0.5, "#555555"), (0.5, "#ff7a33"), (1, "#99000d")]
)


@public
def plot_violation_by_depth(estimate: EstimateView, **unknown: Any) -> Figure:
    """Draw N_sigma of each depth's own circuits. Those that reject the model are hatched.

    Args:
        estimate: The result of a fit.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_violation_by_depth")
    table = estimate.violation_by_depth
    rejected, places = table["p_value"].to_numpy() < REJECTION_LEVEL, np.arange(len(table))
    highest = drawing.largest(table["n_sigma"], 4)
    values = table["n_sigma"].clip(upper=highest).to_numpy()
    figure = drawing.new_figure(max(drawing.PANEL_WIDTH, 0.18 * len(table)), 2.9)
    axes = figure.subplots()
    axes.axhspan(-2, 2, color="0.92", linewidth=0, label="± 2")
    for chosen, colour, hatch, name in (
        (~rejected, drawing.BLUE, None, "Passes"),
        (rejected, drawing.VERMILION, "////", f"Fails (p < {REJECTION_LEVEL})"),
    ):
        if chosen.any():
            x, y = places[chosen], values[chosen]
            axes.bar(x, y, 0.7, label=name, color=colour, hatch=hatch, edgecolor="white", lw=0)
    axes.axhline(0, color="0.3", linewidth=0.7)
    axes.set_ylim(min(values.min(), -2) - 0.05 * highest, 1.05 * highest)
    axes.set_xticks(places, list(map(str, table.index)), rotation=90 if len(table) > 9 else 0)
    axes.set_xlabel("Depth", fontsize=TEXT)
    axes.set_ylabel("N_sigma", fontsize=TEXT)
    axes.set_title("Model violation by depth", fontsize=TITLE, loc="left")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=SMALL + 0.5)
    drawing.plain_ticks(axes.yaxis, 6)
    drawing.tidy(axes)
    return figure


@public
def plot_violation_by_circuit(estimate: EstimateView, **unknown: Any) -> Figure:
    """Draw the colour box plot: 2ΔlogL of each circuit, by germ and depth.

    Grey boxes pass the family-wise test at the 5% level. Red ones, which carry a dot, fail it.
    With up to eight fiducials a side and most of their pairs, a box's column in its plaquette is
    its preparation and its row is its measurement, shortest first. Otherwise the circuits are
    packed. The 40 germs that fit worst get a row each, and the rest share one.

    Args:
        estimate: The result of a fit.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_violation_by_circuit")
    tests = estimate.violation_by_circuit
    boxes = arrange(tests)
    height, width = boxes.ratios.shape
    names = [_germ_label(germ) for germ in boxes.germs]
    # In inches. The lowest row must have room for its label.
    across = min(0.1, 7 / width)
    down = max(min(across, 9 / height), 0.15 / min(np.diff(boxes.edges)))
    margin = 0.9 + 0.066 * max(map(len, names))
    figure = drawing.new_figure(max(across * width + margin, 4.6), down * height + 1.7)
    axes = figure.subplots()

    top = max(drawing.largest(boxes.ratios), 10)
    beyond = 1 + np.log(np.maximum(boxes.ratios, 1)) / np.log(top)
    shades = np.where(boxes.ratios > 1, beyond, np.minimum(boxes.ratios, 0.99))
    image = axes.imshow(
        shades, cmap=_BOX_COLOURS, vmin=0, vmax=2, aspect="auto", interpolation="none"
    )
    y, x = np.nonzero(boxes.ratios > 1)
    dot = 30 * min(across, down)
    axes.plot(x, y, ".", color="white", ms=dot, mew=0, rasterized=len(x) > 2000)
    _label_boxes(axes, boxes, names, across)
    failed = int(tests["violated"].sum())
    figure.suptitle(f"{failed:,} of {len(tests):,} circuits fail their own test", fontsize=TITLE)
    _box_scale(figure, image, top, tests["threshold"].unique(), boxes)
    return figure


def _germ_label(germ: Word | str) -> str:
    if isinstance(germ, str):
        return germ
    runs = [(name, len(list(run))) for name, run in groupby(germ)]
    text = " ".join(name if count == 1 else f"{name}^{count}" for name, count in runs)
    return drawing.label(text, 48) or "no germ"


def _label_boxes(axes: Axes, boxes: Boxes, names: list[str], across: float) -> None:
    pitch = boxes.ratios.shape[1] // len(boxes.depths)
    middles = [(start + stop) / 2 - 1 for start, stop in pairwise(boxes.edges)]
    depths = list(map(str, boxes.depths))
    crowded = 0.07 * len(depths[-1]) > pitch * across
    axes.set_xticks(pitch * (np.arange(len(depths)) + 0.5) - 1, depths, rotation=90 * crowded)
    axes.set_yticks(middles, names)
    axes.tick_params(length=0, labelsize=SMALL + 0.5, labeltop=True, labelbottom=False)
    axes.set_xlabel("Depth", fontsize=TEXT)
    axes.xaxis.set_label_position("top")
    axes.spines[:].set_visible(False)
    axes.hlines(np.array(boxes.edges[1:]) - 1, *axes.get_xlim(), color="0.85", linewidth=0.4)
    for middle, count in zip(middles, boxes.failures, strict=True):
        if count:
            place = axes.get_yaxis_transform()
            axes.text(1, middle, f" {count:,} fail", transform=place, va="center", fontsize=SMALL)


def _box_scale(figure: Figure, image: AxesImage, top: float, limits: Any, boxes: Boxes) -> None:
    width, height = figure.get_size_inches()
    bar = figure.colorbar(
        image, location="bottom", shrink=min(4 / width, 0.9), aspect=30, pad=0.05 / height
    )
    # Measurements with more outcomes have higher thresholds.
    unit, title = (limits[0], "2ΔlogL") if len(limits) == 1 else (1, "2ΔlogL / threshold")
    values = unit * np.array([0, 0.5, 1, top**0.5, top])
    bar.set_ticks([0, 0.5, 1, 1.5, 2], labels=[drawing.number(float(f"{v:.3g}")) for v in values])
    bar.ax.tick_params(labelsize=SMALL)
    lines = [f"{title} of a circuit" + (", or of the worst in a box" if boxes.merged else "")]
    lines += ["In a plaquette: preparations across, measurements down"] * boxes.by_fiducial
    bar.set_label("\n".join(lines), fontsize=SMALL + 0.5)
