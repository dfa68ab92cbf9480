"""Colour maps of each gate's error generator and transfer matrix."""

from collections.abc import Iterable, Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import FixedFormatter, FixedLocator

from qiskit_gst.core.basis import Array, basis_labels
from qiskit_gst.core.generators import generator_labels
from qiskit_gst.exceptions import public
from qiskit_gst.report import drawing
from qiskit_gst.report.drawing import PANEL_WIDTH, SMALL, TEXT, TITLE
from qiskit_gst.report.view import EstimateView, unitary_gates

MAX_MAPS = 12
# An entry this many error bars from zero is marked.
_CLEAR = 3
_MOST_TICKS = 16
_MOST_WRITTEN = 4

# The values and the error bars of each gate's map.
_Maps = dict[str, tuple[Array, Array]]


@public
def plot_error_generators(
    estimate: EstimateView, *, gates: Iterable[str] | None = None, **unknown: Any
) -> Figure:
    """Draw the rates of each gate's error generator.

    The strip holds the Hamiltonian rates, which on qubits are half the angles of rotation. The
    square holds the stochastic rates on its diagonal, the correlation rates above it and the
    active rates below. A rate that is three error bars from zero is bold, or has a dot. All gates
    share the colour scales.

    Args:
        estimate: The result of a fit.
        gates: The gates to draw. Default: those that are not fixed, or the worst 12 of them.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_error_generators")
    names = drawing.chosen_gates(estimate, gates, MAX_MAPS)
    paulis = basis_labels(estimate.target.dimension)[1:]
    strips, squares = _rate_maps(estimate)
    written = len(paulis) <= _MOST_WRITTEN
    figure, rows, columns = _panels(len(names), written, 3.1 if written else 4.3)
    grid = figure.add_gridspec(2 * rows, columns, height_ratios=[1, len(paulis)] * rows)
    for place, name in enumerate(names):
        row, column = divmod(place, columns)
        above, below = (figure.add_subplot(grid[2 * row + k, column]) for k in (0, 1))
        hamiltonian = _draw(above, strips, name, "PuOr_r", ["H"], [])
        dissipative = _draw(below, squares, name, "RdBu_r", paulis, paulis)
        above.set_title(drawing.label(name), fontsize=TITLE)
        _outline_diagonal(below, len(paulis))
    panels = list(figure.axes)
    _colour_bar(figure, dissipative, panels, "S on the diagonal, C above it, A below it")
    _colour_bar(figure, hamiltonian, panels, "H: Hamiltonian rates")
    if gates is None:
        drawing.note_omitted(figure, estimate, len(names))
    return figure


@public
def plot_transfer_matrices(
    estimate: EstimateView, *, gates: Iterable[str] | None = None, **unknown: Any
) -> Figure:
    """Draw each gate's transfer matrix less its target's. Columns are inputs, and rows outputs.

    An entry that is three error bars from zero is bold, or has a dot. All gates share the scale.

    Args:
        estimate: The result of a fit.
        gates: The gates to draw. Default: those that are not fixed, or the worst 12 of them.
        **unknown: Refused.
    """
    drawing.check_arguments(estimate, unknown, "plot_transfer_matrices")
    names = drawing.chosen_gates(estimate, gates, MAX_MAPS)
    paulis = basis_labels(estimate.target.dimension)
    unknown_bars = np.full((len(paulis),) * 2, np.nan)
    bars = {} if np.isnan(estimate.spam_error.s) else estimate._std_on_target_levels.gates
    maps = {
        name: (estimate._on_target_levels.gates[name] - ideal, bars.get(name, unknown_bars))
        for name, ideal in estimate.target.gates.items()
        if name in unitary_gates(estimate.target)
    }
    written = len(paulis) <= _MOST_WRITTEN
    figure, rows, columns = _panels(len(names), written, 2.4 if written else 3.7)
    grid = figure.add_gridspec(rows, columns)
    for place, name in enumerate(names):
        axes = figure.add_subplot(grid[place])
        image = _draw(axes, maps, name, "RdBu_r", paulis, paulis)
        axes.set_title(drawing.label(name), fontsize=TITLE)
    _colour_bar(figure, image, list(figure.axes), "Transfer matrix: estimate − target")
    if gates is None:
        drawing.note_omitted(figure, estimate, len(names))
    return figure


def _rate_maps(estimate: EstimateView) -> tuple[_Maps, _Maps]:
    """Arrange each gate's rates as a strip of H and a square of S, C and A."""
    d, table = estimate.target.dimension, estimate.error_generators
    size, labels = d**2 - 1, list(generator_labels(d))
    first, second = np.triu_indices(size, 1)
    strips, squares = {}, {}
    for name in unitary_gates(estimate.target):
        both = table.loc[name].loc[labels, ["rate", "rate_std"]].to_numpy().T
        h, s, c, a = np.split(both, [size, 2 * size, 2 * size + len(first)], axis=1)
        square = np.zeros((2, size, size))
        square[:, range(size), range(size)] = s
        square[:, first, second], square[:, second, first] = c, a
        strips[name], squares[name] = (h[:1], h[1:]), (square[0], square[1])
    return strips, squares


def _panels(count: int, small: bool, height: float) -> tuple[Figure, int, int]:
    rows = ceil(count / (4 if small else 3))
    columns = ceil(count / rows)
    width = max(columns * (2.8 if small else PANEL_WIDTH), 3.4)
    return drawing.new_figure(width, rows * (height - 0.2) + 0.9), rows, columns


def _draw(
    axes: Axes, maps: _Maps, name: str, colours: str, rows: Sequence[str], columns: Sequence[str]
) -> AxesImage:
    values, bars = maps[name]
    everything, noise = np.array(list(maps.values())).swapaxes(0, 1)
    # On a perfect device, values far inside their error bars must not get the strongest colours.
    noise = noise[np.isfinite(noise) & (noise > 0)]
    limit = drawing.largest(everything, 1e-9 + (_CLEAR * np.median(noise) if len(noise) else 0))
    image = axes.imshow(
        values, cmap=colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="none"
    )
    written = values.shape[1] <= _MOST_WRITTEN
    for axis, labels in ((axes.yaxis, rows), (axes.xaxis, columns)):
        step = max(ceil(len(labels) / _MOST_TICKS), 1)
        # Unlike set_ticks, this builds no tick until the figure is shown.
        axis.set_major_locator(FixedLocator(range(0, len(labels), step)))
        axis.set_major_formatter(FixedFormatter(labels[::step]))
    axes.tick_params(length=0, labelsize=TEXT if written else SMALL)
    if len(columns) and len(columns[-1]) > 2:
        axes.tick_params(axis="x", labelrotation=90)
    for spine in axes.spines.values():
        spine.set_color("0.7")

    clear, dark = np.abs(values) > _CLEAR * bars + 1e-9, np.abs(values) > 0.6 * limit
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "undefined", transform=axes.transAxes, ha="center", va="center")
    elif written:
        for (y, x), value in np.ndenumerate(values):
            axes.text(
                x,
                y,
                drawing.number(float(f"{value:.1e}") if abs(value) > 1e-4 * limit else 0),
                ha="center",
                va="center",
                fontsize=SMALL + 0.5,
                color="white" if dark[y, x] else "black",
                weight="bold" if clear[y, x] else "normal",
                in_layout=False,
            )
    else:
        for marked, colour in ((clear & dark, "white"), (clear & ~dark, "black")):
            axes.plot(
                *np.nonzero(marked)[::-1], ".", color=colour, ms=3, scalex=False, scaley=False
            )
    return image


def _outline_diagonal(axes: Axes, size: int) -> None:
    steps = np.repeat(np.arange(size + 1) - 0.5, 2)
    for x, y in ((steps[1:], steps[:-1]), (steps[:-1], steps[1:])):
        axes.plot(x, y, color="0.3", linewidth=0.7, scalex=False, scaley=False)


def _colour_bar(figure: Figure, image: AxesImage, panels: list[Axes], title: str) -> None:
    width, height = figure.get_size_inches()
    bar = figure.colorbar(
        image,
        ax=panels,
        location="bottom",
        shrink=min(2.9 / width, 0.9),
        aspect=30,
        pad=0.2 / height,
    )
    drawing.plain_ticks(bar.ax.xaxis, 4)
    bar.ax.tick_params(labelsize=SMALL, length=2, pad=1)
    bar.set_label(title, fontsize=SMALL + 0.5, labelpad=1)
