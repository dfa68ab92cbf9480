"""What the figures share. Nothing here uses pyplot or global settings, so any thread may draw."""

from collections.abc import Collection, Iterable
from functools import cache
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import Formatter, MaxNLocator, NullFormatter

from qiskit_gst.core.checks import gate_names, no_more_options
from qiskit_gst.exceptions import GSTError
from qiskit_gst.report.text import escaped, plain, shortened
from qiskit_gst.report.view import EstimateView, free_unitary_gates, unitary_gates

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#d55e00",
    "#cc79a7",
    "#56b4e9",
)
GREY = "#999999"
TITLE, TEXT, SMALL = 10, 9, 7.5
# In inches. One panel is still legible at the width of a phone.
PANEL_WIDTH = 4.0


class NotebookFigure(Figure):
    """A figure that Jupyter shows even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this many inches."""
    layout = ConstrainedLayoutEngine(h_pad=0.06, w_pad=0.06)
    return NotebookFigure(figsize=(width, height), layout=layout)


def check_arguments(estimate: Any, unknown: Collection[str], function: str) -> None:
    """Refuse what is not an estimate, and unknown options."""
    no_more_options(unknown, function)
    if not hasattr(type(estimate), "violation_by_circuit"):
        raise GSTError(
            f"{function} takes an Estimate, from fit or from the artifact gst_estimate, "
            f"not {type(estimate).__name__}."
        )


def chosen_gates(estimate: EstimateView, gates: Iterable[str] | None, most: int) -> list[str]:
    """Return the gates asked for, or else the free gates, and only the worst if they are many."""
    known = unitary_gates(estimate.target)
    if gates is not None:
        if not (chosen := gate_names(gates, known, "gates")):
            raise GSTError("gates is empty.")
        return list(chosen)
    free = free_unitary_gates(estimate) or known
    worst = estimate.metrics["diamond_distance"][free].fillna(1).nlargest(most).index
    return [name for name in free if name in worst]


def note_omitted(figure: Figure, estimate: EstimateView, shown: int) -> None:
    """Say so if a default choice of gates left some out."""
    if shown < (free := len(free_unitary_gates(estimate))):
        figure.suptitle(f"The worst {shown} of {free} gates", fontsize=TEXT)


def label(name: str, most: int = 24) -> str:
    """Return a user's name as matplotlib must be given it, to draw it as short plain text."""
    glyphs = _glyphs(tuple(rcParams["font.family"]))
    text = "".join(c if ord(c) in glyphs else escaped(c) for c in plain(shortened(name, most)))
    return shortened(text, most).replace("$", r"\$")


@cache
def _glyphs(families: tuple[str, ...]) -> frozenset[int]:
    files = [font_manager.findfont(font_manager.FontProperties(family=[name])) for name in families]
    return frozenset().union(*(font_manager.get_font(file).get_charmap() for file in files))


def number(value: float, least: float = 0.01) -> str:
    """Write a value, with an exponent below ``least``.

    This avoids mathtext, whose parser is slow and is not thread-safe.
    """
    if not value or least <= abs(value) < 1e5:
        return f"{value:z.6g}".replace("-", "−")
    digits, exponent = f"{value:.2e}".split("e")
    return f"{float(digits):g}e{int(exponent)}".replace("-", "−")


class _Numbers(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return number(x)

    def format_ticks(self, values: list[float]) -> list[str]:
        # One notation for the whole axis, unless it spans decades.
        top = largest(values, 0)
        least = 1e-3 if top > 0.012 else 1
        return [number(value if abs(value) > 1e-12 * top else 0, least) for value in values]


def plain_ticks(axis: Axis, most: int | None = None) -> None:
    """Label an axis with ``number``, at no more than ``most`` round values if that is given."""
    if most:
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(_Numbers())
    axis.set_minor_formatter(NullFormatter())


def tidy(axes: Axes) -> None:
    """Give a chart light axes."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=TEXT)
    axes.set_axisbelow(True)


def largest(values: Any, least: float = 1e-9) -> float:
    """Return the largest finite size. The floor keeps rounding errors from filling a scale."""
    sizes = np.abs(np.asarray(values, dtype=float))
    return float(sizes[np.isfinite(sizes)].max(initial=least))
