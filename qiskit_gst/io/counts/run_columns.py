"""Which of a table's other columns name data sets, such as runs, qubits or contexts."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise

from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.io.counts.columns import role
from qiskit_gst.io.counts.numbers import is_numeric
from qiskit_gst.io.counts.parts import Choices, FilePart, Found, Rows
from qiskit_gst.io.counts.times import is_date

# Stands for the headings of tables that are one below another.
HEADINGS = "its headings"

# Each costs a pass over the rows.
_MOST_COLUMNS = 64
_CONTEXT = re.compile(
    r"(?i)(run|context|(physical[ _]?)?qubit|device|backend|experiment|condition|setting|session"
    r"|config(uration)?|day|sample)s?([ _]?(id|name|no\.?|number))?"
)


def other_columns(rows: Iterable[Iterable[tuple[str, str]]], length: int) -> dict[str, list[str]]:
    """Turn each row's (title, cell) pairs into columns, of which only the fullest are kept."""
    filled: dict[str, dict[int, str]] = defaultdict(dict)
    for index, cells in enumerate(rows):
        for title, cell in cells:
            if cell:
                filled[title][index] = cell

    def rank(title: str) -> tuple[bool, bool, int]:
        known = role(title) in ("dataset", "time") or _CONTEXT.fullmatch(title)
        return not known, len(set(filled[title].values())) == 1, -len(filled[title])

    kept = set(sorted(filled, key=rank)[:_MOST_COLUMNS])
    return {k: [v.get(i, "") for i in range(length)] for k, v in filled.items() if k in kept}


def split_data_sets(
    circuits: Sequence[tuple[str, str]],
    columns: Mapping[str, Sequence[str]],
    read: Callable[[Sequence[int], Sequence[str]], Rows],
    source: str,
) -> Found:
    """Divide rows by every column under whose values the same circuits recur.

    Args:
        circuits: Each row's circuit, and its outcome if the row has only one.
        columns: The cells that are neither circuits nor counts, by title.
        read: Reads the rows at some indices, and is told the titles that name data sets.
        source: Names the file in messages.
    """
    names: list[tuple[str, ...]] = [()] * len(circuits)
    titles: list[str] = []
    doubtful = []
    recur = bool(columns) and len(set(circuits)) < len(circuits)
    candidates = [title for title in columns if recur or role(title) == "dataset"]
    for title in sorted(candidates, key=lambda title: _rank(title, columns[title])):
        keys = list(zip(names, circuits, strict=True))
        cells = _one_case(_filled_down(columns[title], keys), keys)
        verdict = role(title) == "dataset" or _recurrence(title, cells, keys)
        garbled = sum("\ufffd" in cell for cell in cells)
        # Two names whose letters were lost may have become one.
        if garbled and (verdict or (garbled > len(cells) / 2 and len(set(keys)) < len(keys))):
            raise GSTError(
                f"The column {title!r:.40} may name data sets, and has letters in an unknown "
                "encoding. Save the file as UTF-8."
            )
        if verdict:
            names = [(*name, cell) for name, cell in zip(names, cells, strict=True)]
            titles.append(title)
        elif verdict is None and not role(title) and not all(map(is_numeric, filter(None, cells))):
            doubtful.append(title)
    for title in doubtful:
        keys = list(zip(names, circuits, strict=True))
        if _recurrence(title, columns[title], keys) is None:
            warn(
                f"{source}: A few circuits occur under several values of the column "
                f"{title!r:.40}, and their counts are added. If it names data sets, call it "
                "'dataset'."
            )
            break
    if not titles:
        return read(range(len(circuits)), titles)
    members = defaultdict(list)
    order = [titles.index(title) for title in columns if title in titles]
    for index, name in enumerate(names):
        members["/".join(name[k] for k in order)].append(index)
    parts = {name: FilePart(source, partial(read, rows, titles)) for name, rows in members.items()}
    named_by = (k if k == HEADINGS else f"its column {k!r:.40}" for k in columns if k in titles)
    return Choices(parts, " and ".join(named_by))


def _rank(title: str, cells: Sequence[str]) -> tuple[bool, bool, int, bool]:
    """Of two columns that divide the rows alike, the first in this order gives the names."""
    numeric = all(map(is_numeric, values := set(cells) - {""}))
    return role(title) != "dataset", not _CONTEXT.fullmatch(title), len(values), numeric


def _filled_down(cells: Sequence[str], keys: Sequence[Hashable]) -> Sequence[str]:
    """Repeat a name that stands only at the top of its rows, as a merged cell's does."""
    given = [cell for cell in cells if cell]
    if not cells[0] or len(given) == len(cells) or len(set(given)) < len(given):
        return cells
    filled, last = [], ""
    for cell in cells:
        filled.append(last := cell or last)
    # Blank may be a name too, and then filling it in would repeat most circuits.
    repeats = len(cells) - len(set(zip(filled, keys, strict=True)))
    return filled if repeats < len(cells) / 4 else cells


def _one_case(cells: Sequence[str], keys: Sequence[Hashable]) -> Sequence[str]:
    """Take "Before" for "before", unless circuits recur under the two."""
    spellings = {cell.casefold(): cell for cell, _ in reversed(Counter(cells).most_common())}
    if len(spellings) == len(set(cells)):
        return cells
    alike = [spellings[cell.casefold()] for cell in cells]
    apart = len(set(zip(alike, keys, strict=True))) < len(set(zip(cells, keys, strict=True)))
    return cells if apart else alike


def _recurrence(
    title: str, cells: Sequence[str], keys: Sequence[tuple[tuple[str, ...], tuple[str, str]]]
) -> bool | None:
    """Say whether circuits recur under a column's values. None means that only a few do."""
    if role(title) in ("time", "ignored") or _is_count_up(title, cells):
        return False
    pairs = set(zip(cells, keys, strict=True))
    uses = Counter(key for _, key in pairs)
    values = set(cells) - {""}
    if len(uses) == len(pairs) or all(map(is_date, values)):
        return False
    under, again = defaultdict(set), defaultdict(set)
    for cell, key in pairs:
        under[cell].add(key[1][0])
        if uses[key] > 1:
            again[cell].add(key[1][0])
    total, largest = len(set().union(*under.values())), max(map(len, under.values()))
    known = _CONTEXT.fullmatch(title)
    if largest == 1 < total and (not known or all(map(is_numeric, values))):
        return False  # An index: each value belongs to one circuit.
    mostly = any(len(again[k]) >= max(len(under[k]) / 2, min(total, 2)) for k in under)
    return True if known or (mostly and largest >= total / 4) else None


def _is_count_up(title: str, cells: Sequence[str]) -> bool:
    """Say whether a column is the index that pandas writes, which starts again in each part."""
    if not re.fullmatch(r"(?i)unnamed: \d+|column \d+", title):
        return False
    if not all(cell.isdecimal() and len(cell) < 12 for cell in cells):
        return False
    steps = sum(after == before + 1 for before, after in pairwise(map(int, cells)))
    return steps > len(cells) / 2 or steps == len(cells) - 1
