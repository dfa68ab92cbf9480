"""Counts as people spell them: ``864.5``, ``864,5``, ``1,024.0``, ``1 024``."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from qiskit_gst.exceptions import GSTError

MAX_COUNT = 1e18

_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_SPACED = re.compile(r"[1-9][0-9]{0,2}(?:[\s'’][0-9]{3})+(?:[.,][0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]*)?"),
    ",": re.compile(r"[1-9][0-9]{0,2}(?:\.[0-9]{3})+(?:,[0-9]*)?"),
}
_EITHER = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")
_NUMERIC = re.compile(r"(?i)[+−-]?(?:[.,]?[0-9][0-9.,e+-]*+(?<!,)|nan|inf)|--|bad")
_LONGEST = 64
_FULL_WIDTH = str.maketrans("０１２３４５６７８９．，", "0123456789.,")


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str | None:
    """Work out a file's decimal mark from all its counts, or return None if it could be either.

    ``1,024`` alone does not say. Any count such as ``0,5`` or ``1,024.0`` in the file does.
    """
    shown, doubtful, whole = set(), set(), False
    for cell in cells:
        if cell.isdigit():
            whole = True
        elif _EITHER.fullmatch(cell):
            doubtful.add(cell[-4])
        elif grouped := {mark for mark, form in _GROUPED.items() if form.fullmatch(cell)}:
            shown |= grouped
        else:
            shown |= {mark for mark in ".," if mark in cell}
    if shown or not doubtful:
        return "," if shown == {","} else "."
    if doubtful == {"."} and (delimiter in (None, ",") or (delimiter != ";" and not whole)):
        return "."
    return "," if doubtful == {","} and delimiter == ";" and not whole else None


def shows_mark(cells: Iterable[str]) -> bool:
    """Say whether a file's counts leave no doubt about ``1,024`` or ``1.024``."""
    doubtful = [bool(_EITHER.fullmatch(cell)) for cell in cells if "." in cell or "," in cell]
    return not (doubtful and all(doubtful))


def number_text(number: float) -> str:
    """Write 1.024 as 1.0240, which no reader can take for a thousand and twenty-four."""
    whole = number % 1 == 0 and abs(number) <= MAX_COUNT
    return str(int(number)) if whole else re.sub(r"\.[0-9]{3}$", r"\g<0>0", repr(number))


def share_count(share: float, shots: float) -> float:
    """Return the count of a frequency: the whole one that it was rounded from, if just one fits."""
    count, digits = share * shots, Decimal(f"{share:.14g}").as_tuple().exponent
    slack = 0.5 * 10.0 ** int(digits) * shots
    return round(count) if abs(count - round(count)) <= slack < 0.5 else round(count, 9)


def plain_digits(cell: str) -> str:
    """Return ``10`` for an outcome that a spreadsheet has made into ``10.0`` or ``1.0E+01``."""
    if match := re.fullmatch("([0-9]+)[.,]0+", cell):
        return match[1]
    if re.fullmatch(r"[012](\.[012]+)?[eE]\+0[0-7]", cell) and float(cell).is_integer():
        return str(int(float(cell)))
    return cell


def parse_count(cell: str, mark: str | None = ".") -> float:
    """Return the count or frequency in a cell, given the file's decimal mark."""
    if len(cell) > _LONGEST:
        raise GSTError(f"Expected a count, but found {cell[:20]!r} and more.")
    if cell.isdecimal():
        return checked_count(float(cell))
    if not cell.isascii():
        cell = cell.translate(_FULL_WIDTH)
    if cell.endswith("%"):
        raise GSTError(f"{cell!r} is a percentage. Give counts, or add a 'shots' column.")
    if cell.startswith("="):
        raise GSTError(
            f"The formula {cell!r} has no value. Open the workbook in a spreadsheet, and save it."
        )
    if mark is None and _EITHER.fullmatch(cell):
        raise GSTError(
            f"{cell!r} could mean {cell[:-4]}{cell[-3:]} or a number near {cell[:-4]}. Give the "
            "decimal mark with decimal='.' or decimal=',' (--decimal point or comma), or add a "
            "'shots' column."
        )
    text = re.sub(r"[\s'’]", "", cell) if _SPACED.fullmatch(cell) else cell
    if mark and _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    text = (text.replace(",", ".") if mark == "," else text).replace("−", "-")
    if _NUMBER.fullmatch(text) or text.lower().lstrip("+-") in ("nan", "inf", "infinity"):
        return checked_count(float(text.lstrip("+-") if text[-1].isalpha() else text))
    raise GSTError(
        f"Expected a count, but {cell!r} is not a number written like the file's others. "
        "Correct it, or remove the row."
    )


def checked_count(count: Any) -> float:
    """Return ``count``, if it is one."""
    if isinstance(count, bool) or not isinstance(count, int | float):
        raise GSTError(f"Expected a count, but {count!r:.40} is not a number.")
    if count != count:
        raise GSTError("A count is NaN. Write 0 if the outcome never occurred, or remove the row.")
    if count < 0:
        raise GSTError(f"The count {count!s:.20} is negative. Correct it, or remove the row.")
    if count > MAX_COUNT:
        raise GSTError(
            f"The count {count!s:.20} is not finite, or past the limit of {MAX_COUNT:.0e}. "
            "Correct it, or remove the row."
        )
    return count


def is_numeric(cell: str) -> bool:
    """Say whether a cell looks like a number, or like one of the marks that stand for one."""
    return cell.isdecimal() or bool(_NUMERIC.fullmatch(cell))
