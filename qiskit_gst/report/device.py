"""The overview of a whole device."""

from itertools import cycle
from math import ceil
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from qiskit_gst.core.checks import no_more_options
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.report import drawing
from qiskit_gst.report.drawing import SMALL, TEXT

_BY_GATE = {"average_gate_infidelity": "Error per gate", "diamond_distance": "Diamond distance"}
_BY_GROUP = {"spam_error": "SPAM error", "n_sigma": "N_sigma"}
_MOST_TICKS = 80
_SHADE = "#fbe3d2"


@public
def plot_device(table: pd.DataFrame, **unknown: Any) -> Figure:
    """Draw the gate errors, SPAM error and model violation of every qubit or pair.

    Those whose quality is bad are shaded. Fixed gates are left out.

    Args:
        table: What ``DeviceTomography.table`` returns, or some of its rows.
        **unknown: Refused.
    """
    no_more_options(unknown, "plot_device")
    rows = _checked(table)
    groups = rows.drop_duplicates("qubits")
    rows = rows.assign(place=pd.factorize(rows["qubits"])[0])
    figure = drawing.new_figure(float(np.clip(1.5 + 0.16 * len(groups), 5.5, 13)), 7.2)
    panels = figure.subplots(4, sharex=True, height_ratios=[3, 3, 2, 2])

    gates = rows[~rows["fixed"].astype(bool) & (rows["gate"] != "")]
    names, keys = list(gates["gate"].unique()), {}
    styles = zip(cycle(drawing.COLOURS), cycle("os^Dv"))
    for k, (name, (colour, marker)) in enumerate(zip(names, styles, strict=False)):
        own, shift = gates[gates["gate"] == name], 0.5 * ((k + 0.5) / len(names) - 0.5)
        for axes, column in zip(panels[:2], _BY_GATE, strict=True):
            _points(axes, own["place"] + shift, own, column, colour, marker)
        keys[name] = Line2D([], [], color=colour, marker=marker, linestyle="none")
    for axes, column in zip(panels[2:], _BY_GROUP, strict=True):
        _points(axes, np.arange(len(groups)), groups, column, "0.25", "o")

    bad = np.flatnonzero(groups["quality"] != "good")
    for axes, (column, title) in zip(panels, (_BY_GATE | _BY_GROUP).items(), strict=True):
        _scale(axes, (gates if column in _BY_GATE else groups)[column].to_numpy(float), column)
        spans = [(place - 0.5, 1.0) for place in bad]
        axes.broken_barh(
            spans, (0, 1), transform=axes.get_xaxis_transform(), color=_SHADE, zorder=0
        )
        axes.set_ylabel(title, fontsize=TEXT)
        axes.grid(axis="y", color="0.9")
        drawing.tidy(axes)
    _label_qubits(panels[-1], [str(name) for name in groups["qubits"]])
    _legend(figure, keys, len(bad))
    figure.align_ylabels()
    return figure


def _checked(table: Any) -> pd.DataFrame:
    needed = {"qubits", "gate", "fixed", "quality", *_BY_GATE, *_BY_GROUP}
    rows = table.reset_index() if isinstance(table, pd.DataFrame) else pd.DataFrame()
    if rows.empty or not needed <= set(rows.columns):
        raise GSTError("plot_device takes the table that DeviceTomography.table(data) returns.")
    return rows


def _points(axes: Axes, x: Any, rows: pd.DataFrame, column: str, colour: str, marker: str) -> None:
    bars = rows[f"{column}_std"].to_numpy(float) if f"{column}_std" in rows else np.nan
    bars = np.where(np.isfinite(bars), bars, 0)
    axes.errorbar(x, rows[column].to_numpy(float), bars, fmt=marker, color=colour, ms=4, lw=0.8)


def _scale(axes: Axes, values: Any, column: str) -> None:
    """Use a logarithmic scale where one poor qubit would flatten the others."""
    values = values[np.isfinite(values)]
    top = drawing.largest(values)
    if column == "n_sigma" and top > 30:
        axes.set_yscale("symlog", linthresh=10)
    elif column != "n_sigma" and len(values) and top > 20 * np.quantile(values, 0.25):
        # Linear near zero, where a perfect gate, or a negative estimate, may lie.
        floor = 10 ** np.floor(np.log10(max(values.min(), top / 1e4)))
        axes.set_yscale("symlog", linthresh=floor, linscale=0.5)
        axes.set_ylim(min(2 * values.min(), 0), 2 * top)
    else:
        # A narrow range would make chance differences look large.
        low, high = (-3, 3) if column == "n_sigma" else (0, 1e-9)
        axes.set_ylim(min(axes.get_ylim()[0], low), max(axes.get_ylim()[1], high))
    drawing.plain_ticks(axes.yaxis)


def _label_qubits(axes: Axes, names: list[str]) -> None:
    step = ceil(len(names) / _MOST_TICKS)
    labels = [drawing.label(name.replace("_", " "), 12) for name in names[::step]]
    axes.set_xticks(range(0, len(names), step), labels, rotation=90 if len(names) > 8 else 0)
    axes.tick_params(axis="x", labelsize=SMALL if len(names) > 8 else TEXT)
    axes.set_xlim(-0.7, len(names) - 0.3)


def _legend(figure: Figure, keys: dict[str, Line2D], bad: int) -> None:
    handles: list[Any] = [*keys.values(), *[Patch(color=_SHADE)] * bool(bad)]
    names = [*map(drawing.label, keys), *[f"Bad quality ({bad})"] * bool(bad)]
    legend = figure.legend(
        handles,
        ["-"] * len(names),
        loc="outside upper center",
        ncols=4,
        frameon=False,
        fontsize=TEXT,
    )
    # Given at the start, a name that begins with an underscore would be dropped.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
