"""Writing names, numbers and tables as plain text."""

import re
import unicodedata
from collections.abc import Sequence
from math import inf, isnan

from qiskit_gst.assessment.findings import with_error

_ASCII = str.maketrans({"±": "+/-", "Δ": "Delta", "…": "...", "χ": "chi", "σ": "sigma", "µ": "u"})


def plain(text: str, encoding: str = "utf-8") -> str:
    """Spell out control characters, and those that ``encoding`` lacks, so that text stays text."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else escaped(c) for c in text)
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return text.translate(_ASCII).encode(encoding, "backslashreplace").decode(encoding)
    return text


def escaped(character: str) -> str:
    """Return Python's escape for a character."""
    return character.encode("unicode_escape").decode()


def shortened(text: str, most: int) -> str:
    """Cut the middle out of a long text, since names often differ at their ends."""
    if len(text) <= most:
        return text
    return f"{text[: most // 2]}…{text[most // 2 + 1 - most :]}"


def brief(text: str) -> str:
    """Shorten each word of a text that would fill a line by itself."""
    return re.sub(r"\S{81,}", lambda word: shortened(word[0], 80), text)


def small(value: float, bar: float = 0.0) -> str:
    """Write an error rate, with its error bar or else to three digits."""
    if bar == inf:
        return "undetermined"
    bar = 0.0 if isnan(bar) else bar
    return with_error(value if bar else float(f"{value:.2e}"), bar, scientific=True)


def p_value(value: float) -> str:
    """Write a p-value, which may have underflowed."""
    if isnan(value):
        return "-"
    return f"{value:.2g}".replace("e-0", "e-") if value > 1e-300 else "< 1e-300"


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table whose columns line up at a terminal."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell + " " * (width - _width(cell)) for cell, width in pairs).rstrip()
        for pairs in (zip(row, widths, strict=True) for row in rows)
    ]


def _width(text: str) -> int:
    visible = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in visible)
