"""Crosstalk drawn on the layout of the device."""

from collections.abc import Callable, Mapping, Sequence
from math import dist
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from qiskit_gst.core.basis import Array
from qiskit_gst.report import drawing
from qiskit_gst.report.crosstalk_summary import CrosstalkView, qubits_of
from qiskit_gst.report.drawing import SMALL, TEXT, TITLE

# Signed values keep their colour near zero, so that a weak finding still shows.
_SIGNED = LinearSegmentedColormap.from_list(
    "signed", [(0, "#023858"), (0.499, "#74b9e0"), (0.501, "#f6b26b"), (1, "#8c1d04")]
)
_SIZES = colormaps["viridis_r"]
_PLAIN = "0.85"
_WIDTH = 5.6


def layout(view: CrosstalkView) -> dict[int, Array]:
    """Return each qubit's place, with neighbours about one unit apart and the long way across."""
    if view.places and len(set(map(tuple, view.places))) == len(view.qubits):
        points = np.array(view.places, float)[:, :2] * (1, -1)
    else:
        points = _spread_out(view)
    places = dict(zip(view.qubits, points, strict=True))
    unit = np.median([dist(places[a], places[b]) for a, b in view.links] or [1.0])
    return {qubit: place / unit for qubit, place in places.items()}


def _spread_out(view: CrosstalkView) -> Array:
    """Match the qubits' distances to those along the couplers, by stress majorization."""
    count, number = len(view.qubits), {qubit: k for k, qubit in enumerate(view.qubits)}
    ends = np.array([[number[a], number[b]] for a, b in view.links], np.int32).reshape(-1, 2).T
    steps = shortest_path(
        coo_array((np.ones(len(view.links)), ends), (count, count)).tocsr(), directed=False
    )
    steps[np.isinf(steps)] = steps[np.isfinite(steps)].max() / 2 + 1.5
    squares = steps**2 - (steps**2).mean(axis=0)
    values, vectors = np.linalg.eigh(-(squares - squares.mean(axis=1, keepdims=True)) / 2)
    points = np.random.default_rng(0).normal(0, 0.01, (count, 2))
    points[:, : min(count, 2)] += (vectors * np.sqrt(values.clip(0)))[:, :-3:-1]
    weights = np.divide(1, steps**2, out=np.zeros_like(steps), where=steps > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(100):
        apart = np.hypot(*(np.subtract.outer(axis, axis) for axis in points.T))
        pulls = weights * steps / apart.clip(1e-9)
        points = inverse @ (pulls.sum(axis=1)[:, None] * points - pulls @ points)
    return points


class _Map:
    """One panel: the device in grey, on which values are then drawn."""

    def __init__(
        self, axes: Axes, view: CrosstalkView, places: Mapping[int, Array], title: str
    ) -> None:
        self.axes, self.places = axes, places
        points = np.array(list(places.values()))
        low, high = points.min(axis=0) - 0.6, points.max(axis=0) + 0.6
        # The points of type in one unit of the layout.
        self.unit = min(60 * _WIDTH / max(high - low), 48)
        faulty = set(map(tuple, view.skipped))
        for skipped, style in ((False, "solid"), (True, "dotted")):
            lines = [
                [places[q] for q in link]
                for link in view.links
                if (tuple(link) in faulty) == skipped
            ]
            axes.add_collection(
                LineCollection(
                    lines,
                    colors="0.6" if skipped else _PLAIN,
                    lw=0.08 * self.unit,
                    linestyles=style,
                )
            )
        self.nodes(list(places), "white")
        for qubit, (x, y) in places.items() if self.unit > 9 else ():
            axes.text(
                x,
                y,
                str(qubit),
                fontsize=min(0.25 * self.unit, TEXT),
                ha="center",
                va="center_baseline",
                zorder=6,
            )
        flagged = [
            self.middle(qubits_of(n)) for n in view.regions.index[view.regions["status"] != "good"]
        ]
        if flagged:
            x, y = np.transpose(flagged)
            axes.scatter(x, y, s=(0.3 * self.unit) ** 2, c="k", marker="x", lw=1.2, zorder=7)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
        axes.set_title(title, fontsize=TITLE)
        axes.set_axis_off()

    def middle(self, qubits: Sequence[int]) -> Array:
        return np.asarray(np.mean([self.places[qubit] for qubit in qubits], axis=0))

    def nodes(
        self, qubits: Sequence[int], fill: Any = "none", rim: Any = "0.6", width: float = 0.03
    ) -> None:
        if len(qubits):
            x, y = np.transpose([self.places[qubit] for qubit in qubits])
            size = (0.5 * self.unit) ** 2
            self.axes.scatter(
                x, y, size, facecolors=fill, edgecolors=rim, lw=width * self.unit, zorder=4
            )

    def scale(self, values: Any, label: str, *, signed: bool) -> Callable[[Any], Any]:
        """Add a colour bar for ``values``, and return what gives a value its colour."""
        if not len(values):
            self.axes.set_title(f"{self.axes.get_title()}: none found", fontsize=TITLE)
            return lambda _: "none"
        top = drawing.largest(values)
        shades = ScalarMappable(Normalize(-top * signed, top), _SIGNED if signed else _SIZES)
        bar = self.axes.figure.colorbar(shades, ax=self.axes, shrink=0.7, aspect=25, pad=0.01)
        bar.set_label(label, fontsize=TEXT)
        bar.ax.tick_params(labelsize=SMALL)
        drawing.plain_ticks(bar.ax.yaxis, 5)
        return shades.to_rgba

    def paint(self, groups: Sequence[Sequence[int]], colours: Sequence[Any]) -> None:
        """Colour the coupler of each pair, and the rim of each single qubit."""
        both = list(zip(groups, colours, strict=True))
        pairs = [([self.places[q] for q in own], colour) for own, colour in both if len(own) == 2]
        lines, shades = [line for line, _ in pairs], [colour for _, colour in pairs]
        self.axes.add_collection(
            LineCollection(lines, colors=shades, lw=0.26 * self.unit, zorder=3)
        )
        singles = [(own[0], colour) for own, colour in both if len(own) == 1]
        self.nodes([q for q, _ in singles], rim=[colour for _, colour in singles], width=0.1)

    def arrows(self, found: Any, label: str) -> None:
        """Draw findings as arrows from their source to their victim."""
        colour = self.scale(found["value"] * 1e3, label, signed=True)
        for row in found[::-1].itertuples():
            source = qubits_of(row.source)
            style = {
                "arrowstyle": "-|>,head_length=0.4,head_width=0.2",
                "connectionstyle": f"arc3,rad={0.45 if len(source) == 1 else 0.6}",
                "color": colour(row.value * 1e3),
                "lw": 0.08 * self.unit,
                "mutation_scale": 0.5 * self.unit,
                "shrinkA": 0.25 * self.unit * (len(source) == 1),
                "shrinkB": 0.25 * self.unit,
            }
            head, tail = tuple(self.places[row.victim]), tuple(self.middle(source))
            self.axes.annotate("", head, tail, arrowprops=style, zorder=5)


def _zz(panel: _Map, view: CrosstalkView) -> None:
    found = view.findings[view.findings["kind"] == "zz"]
    colour = panel.scale(found["value"] / 1e3, "kHz", signed=True)
    panel.paint(
        [qubits_of(name) for name in found["coupler"]], [colour(v / 1e3) for v in found["value"]]
    )


def _drive(panel: _Map, view: CrosstalkView) -> None:
    found = view.findings[view.findings["kind"].str.startswith("drive")]
    panel.arrows(found.drop_duplicates(["source", "victim"]), "mrad for each sx")


def _spectators(panel: _Map, view: CrosstalkView) -> None:
    panel.arrows(view.findings[view.findings["kind"] == "spectator_z"], "mrad for each entangler")


def _gates(panel: _Map, view: CrosstalkView, width: int) -> None:
    values = view.metrics["stochastic_infidelity"].dropna()
    own = {
        qubits_of(name): value
        for (name, _), value in values.items()
        if len(qubits_of(name)) == width
    }
    # One very poor gate must not flatten the rest.
    top = 4 * float(np.median([*own.values()] or [0]))
    shown = [min(max(value, 0), top) for value in own.values()]
    label = "Stochastic infidelity" + ", or more" * any(value > top for value in own.values())
    panel.paint(list(own), list(map(panel.scale(shown, label, signed=False), shown)))


def _dense(panel: _Map, view: CrosstalkView) -> None:
    found = view.dense_layers[view.dense_layers["detected"]]["excess"].sort_values()
    colour = panel.scale(found, "Added to each cycle", signed=False)
    panel.paint([qubits_of(name) for _, name in found.index], list(map(colour, found)))


MAPS: dict[str, Callable[[_Map, CrosstalkView], None]] = {
    "Static ZZ": _zz,
    "Drive crosstalk": _drive,
    "Spectator phase": _spectators,
    "Entanglers": lambda panel, view: _gates(panel, view, 2),
    "sx": lambda panel, view: _gates(panel, view, 1),
    "Excess error in dense layers": _dense,
}


def maps(view: CrosstalkView, titles: Sequence[str], columns: int = 1) -> Figure:
    """Draw some of ``MAPS``. A cross marks a flagged region, and dots a faulty coupler."""
    places, rows = layout(view), -(-len(titles) // columns)
    wide, high = np.ptp(list(places.values()), axis=0) + 1.2
    inches = min(60 * _WIDTH / max(wide, high), 48) / 72
    figure = drawing.new_figure(
        columns * max(wide * inches + 1.0, 3.6), rows * max(high * inches + 0.4, 2.2)
    )
    for title, axes in zip(titles, figure.subplots(rows, columns, squeeze=False).flat, strict=True):
        MAPS[title](_Map(axes, view, places, title), view)
    return figure


def overview(view: CrosstalkView) -> Figure:
    """Draw the three kinds of crosstalk and the entanglers' errors."""
    return maps(view, list(MAPS)[:4], 2)
