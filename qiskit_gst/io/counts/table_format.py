"""CSV and TSV tables: a column for each outcome, or a row for each."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.cells import CellRow, counted
from qiskit_gst.io.counts.columns import (
    MAX_COLUMNS,
    Header,
    is_outcome_title,
    parse_header,
    role,
    with_circuit,
)
from qiskit_gst.io.counts.notation import MAX_TEXT
from qiskit_gst.io.counts.numbers import is_numeric
from qiskit_gst.io.counts.rows import Rows, padded
from qiskit_gst.io.counts.source import PlacedError, at

_DELIMITERS = "\t;,| "
_TITLE_LINES = 100
_QUBITS = re.compile(r"@\([\w\s,-]*+\)")


def find_header(lines: Sequence[str]) -> tuple[int, str] | None:
    """Return the index of a table's header and its delimiter, if the lines start with a table."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip())
    unclear = None
    for index, line in islice(filled, _TITLE_LINES):
        for delimiter in _DELIMITERS if len(line) < 40 * MAX_COLUMNS else "":
            titles = _titles(split_cells(line, delimiter), delimiter)
            if _is_header(titles, delimiter):
                return index, delimiter
            if delimiter != " " and len(titles) > 2 and role(titles[0]) == "circuit":
                # No outcome is recognised, so this is a title or it needs columns=.
                unclear = unclear or (index, delimiter)
    return unclear


def read_table(
    lines: Sequence[str],
    found: tuple[int, str],
    columns: Sequence[str] | None,
    name: str | None,
    source: str,
) -> Rows:
    """Read the table whose header ``find_header`` found. ``columns`` replaces its titles."""
    start, delimiter = found
    records: list[CellRow] = []
    header = first = None
    for number, cells in _rows(lines, start, delimiter):
        place = f"line {number}"
        if header is None or _is_next_header(cells, delimiter):
            with at(place):
                header = _header(_titles(cells, delimiter), columns, name)
            first = first or header
        elif any(cells) and not cells[0].startswith("#"):
            records.append(CellRow(place, header, cells))
    if first is None or not records:
        raise GSTError("The file holds a header, but no circuits.")
    _check_above(lines[:start], first, delimiter)
    if _is_sum(records[-1]):
        records.pop()
    if len({record.header.first_qubit_left for record in records}) > 1:
        raise GSTError("The file's headers state different bit orders. Read the parts separately.")
    rows = counted(records, name, None if delimiter == " " else delimiter, source)
    numbers = "outcome" in first.roles or any(title.isdigit() for title in first.titles)
    return Rows(padded(rows) if numbers else rows, first.first_qubit_left)


def split_cells(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, or none if its quotes do not match."""
    try:
        return _rows([line], 0, delimiter)[0][1]
    except PlacedError:
        return []


@contextmanager
def _long_cells() -> Iterator[None]:
    before = csv.field_size_limit(MAX_TEXT + 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _rows(lines: Sequence[str], start: int, delimiter: str) -> list[tuple[int, list[str]]]:
    """Return each row's first line number and its cells."""
    reader = csv.reader(
        _prepared(islice(lines, start, None), delimiter),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    rows, number = [], start + 1
    try:
        with _long_cells():
            for cells in reader:
                rows.append((number, [cell.strip() for cell in cells]))
                number = start + reader.line_num + 1
    except csv.Error as error:
        raise PlacedError(
            f"line {number}: Cannot split the row into cells: {error}. Check its quotes."
        ) from None
    return rows


def _prepared(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    for line in lines:
        if delimiter in ", " and "@" in line:
            # Few writers quote the comma in @(0,1).
            other = " " if delimiter == "," else ","
            line = _QUBITS.sub(lambda match: match[0].replace(delimiter, other), line)  # noqa: B023
        # Spaces after a closing quote are padding, but the strict reader refuses them.
        line = re.sub(f'(?<=[^"]") ++(?={re.escape(delimiter)}|$)', "", line)
        yield (line.strip() if delimiter == " " else line) + "\n"


def _titles(cells: Sequence[str], delimiter: str) -> list[str]:
    """Drop the comment mark that NumPy puts before a header, and empty cells after it."""
    if delimiter == " " and cells and not cells[0].strip("#"):
        cells = cells[1:]
    titles = [re.sub(r"^#+\s*(?=\w)", "", cell) for cell in cells[:1]] + list(cells[1:])
    titles = [unicodedata.normalize("NFKC", title) for title in titles]
    while titles and not titles[-1]:
        titles.pop()
    return titles


def _is_header(titles: Sequence[str], delimiter: str) -> bool:
    if len(titles) > MAX_COLUMNS:
        return False
    roles = [role(title) for title in titles]
    outcomes = [title for title in titles if is_outcome_title(title)]
    if "circuit" in roles and delimiter != " ":
        return bool(outcomes) or "count" in roles
    if "circuit" in roles:
        return len(titles) > 2 and all(
            known or title in outcomes for title, known in zip(titles, roles, strict=True)
        )
    # The circuits' own title may be anything, if the others cannot be mistaken for counts.
    worded = not any(map(is_numeric, outcomes))
    return len(outcomes) == len(titles) - 1 > 1 and (worded or not titles[0])


def _header(titles: list[str], columns: Sequence[str] | None, name: str | None) -> Header:
    roles = [role(title) for title in titles]
    place = roles.index("circuit") if "circuit" in roles else 0
    titles[place] = "circuit"
    return parse_header(titles if columns is None else with_circuit(columns, place), name)


def _is_next_header(cells: Sequence[str], delimiter: str) -> bool:
    """Say whether a row is the header of a second table, joined to the first."""
    titled = any(role(cell) == "circuit" for cell in cells if len(cell) < 30 and cell[:1].isalpha())
    return titled and _is_header(_titles(cells, delimiter), delimiter)


def _check_above(lines: Sequence[str], header: Header, delimiter: str) -> None:
    for number, line in enumerate(lines, 1):
        cells = [] if line.lstrip().startswith("#") else split_cells(line, delimiter)
        if len(cells) == len(header.titles) and all(is_numeric(cells[k]) for k in header.numeric):
            raise above_header(number)


def above_header(line: int) -> GSTError:
    """Return the refusal of a line that could be either a title or counts."""
    return PlacedError(
        f"line {line}: This looks like a row of counts, but it is above the header. "
        "Move the header to the top, or start this line with #."
    )


def _is_sum(record: CellRow) -> bool:
    """Say whether a row is the sum that people put under a spreadsheet's columns."""
    place = record.header.roles["circuit"]
    return any(re.fullmatch("(?i)(totals?|sum):?", cell) for cell in record.cells[: place + 1])
