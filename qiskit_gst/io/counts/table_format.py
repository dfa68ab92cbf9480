"""CSV and TSV tables: a column for each outcome, or a row for each."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain, islice, pairwise, repeat, takewhile
from math import inf
from typing import NamedTuple

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.archives import MAX_LINES
from qiskit_gst.io.counts.cells import CellRow, counted, under_headers
from qiskit_gst.io.counts.columns import (
    MAX_COLUMNS,
    Header,
    is_outcome_title,
    parse_header,
    role,
    with_circuit,
)
from qiskit_gst.io.counts.dictionaries import is_dictionary
from qiskit_gst.io.counts.notation import MAX_TEXT
from qiskit_gst.io.counts.numbers import is_numeric, plain_digits
from qiskit_gst.io.counts.parts import Found, ReadOptions, Row, Rows
from qiskit_gst.io.counts.rows import MAX_BRANCHED, padded
from qiskit_gst.io.counts.source import PlacedError, at

_DELIMITERS = "\t;,| "
_TITLE_LINES = 100
_QUBITS = re.compile(r"@\([\w\s,-]*+\)")
# What pandas calls an index that has no name.
_UNTITLED = re.compile(r"(?i)|index|unnamed: \d+|level_\d")
# Bare s, h and t are gates, and [] is an idle.
_UNIT = re.compile(
    r"(?i)|:?-+:?|%|[mnuµμ]s|sec|min|counts?|shots|[(\[](-|%|[mnuµμ]?s|min|h|counts?)[)\]]"
)
# A spreadsheet's error is no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")
_NAMING = re.compile(r"(?i)\b(run|qubit|context|device)s?\b")
_LIST = re.compile(r"""\[\s*+['"]""")


class TextTable(NamedTuple):
    """Where a table's header is. If ``sideways``, each circuit has a column and not a row."""

    start: int
    delimiter: str
    sideways: bool = False


def find_table(lines: Sequence[str]) -> TextTable | None:
    """Find the header and the delimiter, if the lines start with a table."""
    filled = ((index, line) for index, line in enumerate(lines) if line.strip())
    top = list(islice(filled, _TITLE_LINES))
    unclear = None
    for position, (index, line) in enumerate(top):
        for delimiter in _DELIMITERS if len(line) < 40 * MAX_COLUMNS else "":
            titles = _titles(split_cells(line, delimiter), delimiter)
            if _is_header(titles, delimiter):
                return TextTable(index, delimiter)
            if delimiter != " " and len(titles) > 1 and not any(map(is_dictionary, titles)):
                below = [text for _, text in top[position + 1 : position + 2] if "{" in text]
                if below and any(map(is_dictionary, split_cells(below[0], delimiter)[1:])):
                    return TextTable(index, delimiter)
            if delimiter != " " and _may_be_header(titles):
                unclear = unclear or TextTable(index, delimiter)
    return _find_sideways(top) or unclear


def _may_be_header(titles: Sequence[str]) -> bool:
    """Say whether a line that names no counts is a header, should no better one follow."""
    roles = [role(title) for title in titles[:MAX_COLUMNS]]
    return {"circuit", "outcome"} <= {*roles} or (len(roles) > 2 and roles[0] == "circuit")


def _find_sideways(top: Sequence[tuple[int, str]]) -> TextTable | None:
    """Find what ``DataFrame(counts_by_circuit)`` writes: a row for each outcome."""
    for position, (index, line) in enumerate(top[:-1]):
        for delimiter in _DELIMITERS[:3]:
            corner, found, _ = line.partition(delimiter)
            corner = corner.strip(' "')
            if found and (_UNTITLED.fullmatch(corner) or role(corner) in ("outcome", "circuit")):
                sides = [
                    text.partition(delimiter)[0].strip(' "') for _, text in top[position + 1 :]
                ]
                known = all(is_outcome_title(side) or role(side) == "total" for side in sides)
                known &= _are_distinct_outcomes([side for side in sides if side.isdigit()])
                below = split_cells(top[position + 1][1], delimiter)[1:] if known else ["?"]
                if all(map(is_numeric, filter(None, below))):
                    return TextTable(index, delimiter, sideways=True)
    return None


def read_table(lines: Sequence[str], table: TextTable, request: ReadOptions) -> Found:
    """Read the table that ``find_table`` found."""
    start, delimiter, sideways = table
    rows = _rows(lines, start, delimiter, MAX_LINES if sideways else MAX_COLUMNS)
    if request.unit == "row" and _is_stacked(_titles(rows[0][1], delimiter)):
        # In a workbook, pandas merges the cells of one circuit.
        for (_, above), (_, cells) in pairwise(rows):
            if above and any(cells) and not cells[0]:
                cells[0] = above[0]
    if sideways:
        return read_cells(_turned(rows), replace(request, unit="column"), delimiter)
    placed = [(f"{request.unit} {number}", cells) for number, cells in rows]
    return read_cells(placed, request, delimiter, lines[:start])


def read_cells(
    rows: Sequence[tuple[str, list[str]]],
    request: ReadOptions,
    delimiter: str = ",",
    above: Sequence[str] = (),
) -> Found:
    """Read a header and the rows under it, each with its place."""
    top = next((line for line in reversed(above) if line.strip(f"{delimiter} ")), "")
    records = _records(rows, request, delimiter, _heading(split_cells(top, delimiter)))
    first = records[0].header
    _check_above(above, first, delimiter, request.unit)
    if len({record.header.first_qubit_left for record in records}) > 1:
        raise GSTError("The file's headers state different bit orders. Read the parts separately.")
    numbers = "outcome" in first.roles or any(title.isdigit() for title in first.titles)
    # Spaces in pyGSTi's outcomes, and in those that we write, always set results apart.
    spelled = [*first.titles]
    if "outcome" in first.roles:
        place = first.roles["outcome"]
        spelled += [cell for record in records for cell in record.cells[place : place + 1]]
    raw = first.first_qubit_left is None and not any(re.search("[0-9]:[p0-9]", k) for k in spelled)

    def finish(found: list[Row]) -> Rows:
        whole = padded(_unlisted(found)) if numbers else _unlisted(found)
        return Rows(
            _without_zeros(whole) if "outcome" in first.roles else whole,
            first.first_qubit_left,
            {outcome for row in whole for outcome in row.counts},
            raw=raw,
            dictionaries="dictionary" in first.roles,
        )

    return counted(records, request, None if delimiter == " " else delimiter, finish)


def _records(
    rows: Sequence[tuple[str, list[str]]], request: ReadOptions, delimiter: str, heading: str
) -> list[CellRow]:
    """Put each row under its header. Tables that were joined end to end each bring their own."""
    records: list[CellRow] = []
    headers: list[Header] = []
    known: dict[tuple[str, ...], list[Header]] = {}
    units = previous = None
    for index, (place, cells) in enumerate(rows):
        if not headers or _is_next_header(cells, delimiter):
            if previous is not None and (heading := _heading(previous)):
                _drop_last(records, previous)
            titles = _titles(cells, delimiter)
            below = [row for _, row in rows[index + 1 : index + 20] if any(row)] or [[]]
            if len(below) > 1 and all(map(_UNIT.fullmatch, below[0])):
                units = below.pop(0)
                titles = [
                    _with_unit(*pair)
                    for pair in zip(titles, chain(units, repeat("")), strict=False)
                ]
            key = tuple(_retitled(titles, below[0], request.columns))
            with at(place):
                headers = known[key] = known.get(key) or parse_header(key)
        elif cells is not units and any(cells) and not _COMMENT.match(cells[0]):
            records += under_headers(place, headers, cells, heading)
        previous = cells if any(cells) else previous
    if records and _is_sum(records[-1]):
        _drop_last(records, records[-1].cells)
    if not records:
        raise GSTError("The file holds a header, but no circuits.")
    return records


def _drop_last(records: list[CellRow], cells: Sequence[str]) -> None:
    while records and records[-1].cells is cells:
        records.pop()


def _heading(cells: Sequence[str]) -> str:
    """Return the name that a line above a header gives its table. Few comments give one."""
    filled = [cell for cell in cells if cell]
    if len(filled) != 1 or (filled[0].startswith("#") and not _NAMING.search(filled[0])):
        return ""
    return filled[0].strip("# :")


def _with_unit(title: str, unit: str) -> str:
    """Move a unit from the row under the header into its title, where it changes the meaning."""
    joined = f"{title} ({unit.strip('()[]')})"
    return joined if role(joined) == "time" or ("%" in unit and is_outcome_title(title)) else title


def _turned(rows: Sequence[tuple[int, list[str]]]) -> list[tuple[str, list[str]]]:
    filled = [(number, cells) for number, cells in rows if any(cells)]
    width = len(filled[0][1])
    if len(filled) > MAX_BRANCHED:
        raise GSTError(f"The table is past the limit of {MAX_BRANCHED:,} outcomes.")
    for number, cells in filled:
        if len(cells) < width or any(cells[width:]):
            raise PlacedError(f"line {number}: The row has not one value for each circuit.")
    columns = [[cells[k] for _, cells in filled] for k in range(width)]
    columns[0][0] = "circuit"
    return [(f"column {k}", cells) for k, cells in enumerate(columns, 1)]


def _without_zeros(rows: Sequence[Row]) -> Sequence[Row]:
    """Drop the row of an outcome that never occurred, which is no circuit without counts."""
    played = {row.circuit for row in rows if any(row.counts.values())}
    return [row for row in rows if any(row.counts.values()) or row.circuit not in played]


def _unlisted(rows: list[Row]) -> list[Row]:
    """Open circuits that are Python's lists of names, among which ``[]`` is no idle."""
    if not any(_LIST.match(row.circuit) for row in rows):
        return rows
    return [
        row._replace(circuit=row.circuit[1:].removesuffix("]") or "{}")
        if _LIST.match(row.circuit) or row.circuit == "[]"
        else row
        for row in rows
    ]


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


def _rows(
    lines: Sequence[str], start: int, delimiter: str, widest: float = inf
) -> list[tuple[int, list[str]]]:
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
                if len(cells) > widest and any(cells[int(widest) :]):
                    raise PlacedError(f"line {number}: It is past the limit of {widest:,} columns.")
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
    titles = [plain_digits(unicodedata.normalize("NFKC", title)) for title in titles]
    while titles and not titles[-1]:
        titles.pop()
    return titles


def _is_header(titles: Sequence[str], delimiter: str) -> bool:
    # A line of one of pyGSTi's series can look like a header: "outcomes: 00 01".
    if not 0 < len(titles) <= MAX_COLUMNS or titles[0].lower().startswith("outcomes:"):
        return False
    roles = [role(title) for title in titles]
    outcomes = Counter(filter(is_outcome_title, titles))
    if "circuit" in roles and delimiter != " ":
        return bool(outcomes) or "count" in roles or {"outcome", "share"} <= {*roles}
    if "circuit" in roles:
        return len(titles) > 2 and all(
            known or title in outcomes for title, known in zip(titles, roles, strict=True)
        )
    if _is_stacked(titles) or (delimiter != " " and roles[-2:] == ["outcome", "count"]):
        return len(titles) > 2
    # The circuits' own title may be anything, if the others cannot be mistaken for counts.
    worded = not any(is_numeric(re.sub("^p[0-9]+:| ", "", title)) for title in outcomes)
    worded |= delimiter != " " and {"00", "01"} <= {*outcomes}
    rest = [known for k, known in zip(titles, roles, strict=True) if k not in outcomes][1:]
    enough = outcomes.total() + ("total" in rest) > 1 and titles[0] not in outcomes
    if enough and _UNTITLED.fullmatch(titles[0]):
        return all(rest) or (
            not any(is_numeric(k) for k in titles if k not in outcomes)
            and _are_distinct_outcomes([*outcomes.elements()])
        )
    return enough and worded and all(rest)


def _are_distinct_outcomes(titles: Sequence[str]) -> bool:
    """Tell bare outcomes from a row of counts."""
    bare = {title for title in titles if title.isdigit()}
    alike = len(set(map(len, bare))) < 2 or bare <= {"0", "1", "10", "11"}
    return alike and len(set(titles)) == len(titles) and not re.search("[3-9.]", "".join(titles))


def _is_stacked(titles: Sequence[str]) -> bool:
    """Say whether these are the titles that pandas gives a row for each circuit and outcome."""
    untitled = len(titles) == 3 and all(map(_UNTITLED.fullmatch, titles[:2]))
    return untitled and (titles[2] == "0" or role(titles[2]) == "count")


def _retitled(titles: list[str], below: Sequence[str], columns: Sequence[str] | None) -> list[str]:
    """Title the circuits' column, and one of dictionaries. ``columns`` replaces the others."""
    held = [k for k, cell in enumerate(below[: len(titles)]) if is_dictionary(cell)]
    if len(held) == 1 and not any(
        is_outcome_title(t) for k, t in enumerate(titles) if k != held[0]
    ):
        titles[held[0]] = "counts"
    elif _is_stacked(titles):
        titles = ["circuit", "outcome", "count"]
    roles = [role(title) for title in titles]
    if "circuit" in roles:
        place = roles.index("circuit")
    else:
        place = max(len(list(takewhile(_UNTITLED.fullmatch, titles))) - 1, 0)
    titles[place : place + 1] = ["circuit"]
    return titles if columns is None else with_circuit(columns, place)


def _is_next_header(cells: Sequence[str], delimiter: str) -> bool:
    """Say whether a row is the header of a second table, joined to the first."""
    titled = any(role(cell) == "circuit" for cell in cells if len(cell) < 30 and cell[:1].isalpha())
    return titled and _is_header(_titles(cells, delimiter), delimiter)


def _check_above(lines: Sequence[str], header: Header, delimiter: str, unit: str) -> None:
    for number, line in enumerate(lines, 1):
        cells = [] if line.lstrip().startswith("#") else split_cells(line, delimiter)
        if len(cells) == len(header.titles):
            held = header.roles.get("dictionary")
            numbers = all(is_numeric(cells[k]) for k in header.numeric)
            if numbers if held is None else is_dictionary(cells[held]):
                raise above_header(f"{unit} {number}")


def above_header(place: str) -> GSTError:
    """Return the refusal of a line that could be either a title or counts."""
    return PlacedError(
        f"{place}: This looks like a row of counts, but it is above the header. "
        "Move the header to the top, or start this line with #."
    )


def _is_sum(record: CellRow) -> bool:
    """Say whether a row is the sum that people put under a spreadsheet's columns."""
    place = record.header.roles["circuit"]
    return any(re.fullmatch("(?i)(totals?|sum):?", cell) for cell in record.cells[: place + 1])
