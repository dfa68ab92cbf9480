"""Qiskit's count dictionaries, as text in one cell of a table or as values in JSON."""

import re

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.columns import GIVE_COLUMNS, checked_outcome
from qiskit_gst.io.counts.numbers import parse_count, share_count

# Python shows a Counter, or a NumPy scalar, inside the name of its class.
_WHOLE = re.compile(r"(?:\w++\((?:<[^>]*+>, )?)?\{(.*)\}\)?", re.DOTALL)
_ITEM = re.compile(
    r"""\s*+(?:np\.\w++\()?(?:'([^']*+)'|"([^"]*+)"|([0-9]++))\)?\s*+:"""
    r"""\s*+(?:np\.\w++\()?([^\s,()]++)\)?\s*+(?:,|$)"""
)
_START = re.compile(r"""(?:\w++\()?\{\s*+(?:np\.\w++\()?['"]?[0-9][0-9a-fx ]*+['"]?\)?\s*+:""")


def is_dictionary(cell: str) -> bool:
    """Say whether a cell starts like counts by bit string."""
    return bool(_START.match(cell))


def parse_dictionary(cell: str) -> dict[str, float]:
    """Return the counts in text such as ``{'0': 990, '1': 10}``."""
    whole = _WHOLE.fullmatch(cell or "{}")
    text, end, counts = whole[1].strip() if whole else "?", 0, {}
    while end < len(text):
        if not (item := _ITEM.match(text, end)):
            raise GSTError(
                f"Expected counts by outcome, such as {{'0': 480, '1': 520}}, but found "
                f"{cell!r:.60}. Correct the cell, or {GIVE_COLUMNS}."
            )
        outcome = checked_outcome(item[1] or item[2] or item[3] or "")
        if outcome in counts:
            raise GSTError("The row gives one outcome twice. Add the two counts.")
        count, end = parse_count(item[4]), item.end()
        counts[outcome] = int(count) if item[4].isdigit() else count
    return counts


def with_shots(counts: dict[str, float], shots: float | None) -> dict[str, float]:
    """Check counts against their shots, and turn fractions of the shots into counts."""
    total = sum(counts.values())
    if shots is None:
        return counts
    if shots > 2 and abs(total - 1) < 0.02 and isinstance(total, float):
        return {outcome: share_count(share, shots) for outcome, share in counts.items()}
    if total > shots + 0.5:
        raise GSTError(f"The counts add up to more than their total of {shots:.12g} shots.")
    return counts
