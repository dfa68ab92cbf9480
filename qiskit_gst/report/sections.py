"""The parts that a report is made of. They hold only text, tables and pictures."""

from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PIXELS_PER_INCH = 104


@dataclass(frozen=True)
class Text:
    """A paragraph. Its ``style`` is ``"plain"``, ``"note"`` (small and grey) or ``"heading"``."""

    text: str
    style: str = "plain"
    kind: ClassVar[str] = "text"


@dataclass(frozen=True)
class Bullets:
    """A list under a title. An empty one is left out."""

    title: str
    texts: Sequence[str]
    kind: ClassVar[str] = "bullets"


@dataclass(frozen=True)
class Grid:
    """A table, whose first row is its header. With a ``folded`` title, it opens on a click."""

    rows: Sequence[Sequence[str]]
    folded: str = ""
    kind: ClassVar[str] = "grid"


@dataclass(frozen=True)
class Picture:
    """A figure for an ``img``, where a browser runs and fetches nothing that is in it."""

    source: str
    width: int
    height: int
    description: str
    kind: ClassVar[str] = "picture"

    @classmethod
    def of(cls, figure: "Figure", description: str) -> Self:
        """Encode a figure."""
        content = BytesIO()
        figure.savefig(content, format="svg", dpi=150, metadata={"Date": None})
        width, height = (round(_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
        source = f"data:image/svg+xml;base64,{b64encode(content.getvalue()).decode()}"
        return cls(source, width, height, f"Figure: {description}")


Part: TypeAlias = Text | Bullets | Grid | Picture


@dataclass(frozen=True)
class Section:
    """A titled part of a page. ``link`` is its one word in the page's menu."""

    link: str
    title: str
    parts: Sequence[Part]
