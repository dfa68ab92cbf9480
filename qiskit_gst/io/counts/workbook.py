"""Excel workbooks. Each sheet becomes the lines of a tab-separated table."""

import csv
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import date, time
from io import BytesIO, StringIO
from itertools import zip_longest
from typing import Any

from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.archives import MAX_LINES, Allowance, member_blocks, too_many_lines
from qiskit_gst.io.counts.numbers import number_text

# A cell takes two or three. Parsing costs time and memory by the element, not by the byte.
MAX_ELEMENTS = 5_000_000
# The rectangles that the sheets fill, blanks included. An empty row counts for a fifth.
MAX_CELLS = 5_000_000
_LONGEST_CELL = 32_767
_LAST_ROW = 2**20
_FAR_ROW = re.compile(rb'<row r="[0-9]{8}')


def is_workbook(archive: zipfile.ZipFile) -> bool:
    """Tell an Excel workbook from any other archive, and refuse other spreadsheets."""
    names = set(archive.namelist())
    if {"mimetype", "content.xml"} <= names or names & {"xl/workbook.bin", "Index/Document.iwa"}:
        raise GSTError("This kind of workbook is not read. Save it as .xlsx, or the sheet as CSV.")
    return "[Content_Types].xml" in names


def sheet_lines(archive: zipfile.ZipFile) -> dict[str, list[str]]:
    """Return a line for each row of every sheet that is not empty."""
    _check_elements(archive)
    content = _repacked(archive)
    try:
        # openpyxl warns of styles and extensions, which mean nothing here.
        with warnings.catch_warnings(action="ignore"):
            sheets, formulas = _read(content, computed=False)
            if formulas:
                _put_values(sheets, formulas, _read(content, computed=True)[0])
    except (GSTError, MemoryError):
        raise
    except Exception as error:  # It has no error of its own for a damaged file.
        raise GSTError(
            f"This workbook is damaged, or is no workbook: {error!s:.100}. Save it again, or save "
            "the sheet as CSV."
        ) from None
    # Each is as long as its last row's number.
    if sum(max(rows, default=0) for rows in sheets.values()) > MAX_LINES:
        raise too_many_lines()
    return {name: _lines(rows) for name, rows in sheets.items() if rows}


def workbook_bytes(rows: Iterable[Sequence[str | float | None]]) -> bytes:
    """Return a workbook with one sheet."""
    from openpyxl import Workbook  # Slow to import.

    book, content = Workbook(), BytesIO()
    sheet = book.worksheets[0]
    sheet.title, sheet.freeze_panes = "counts", "A2"
    sheet.column_dimensions["A"].width = 40
    for row in rows:
        sheet.append([_stored(value) for value in row])
    book.save(content)
    return content.getvalue()


def _stored(value: str | float | None) -> str | float | None:
    if isinstance(value, str) and len(value) > _LONGEST_CELL:
        raise GSTError(
            f"A circuit's text is past the {_LONGEST_CELL:,} characters that a workbook's cell "
            "holds. Write a .csv file."
        )
    # A number is stored with 16 digits, and one that needs more is exact only as text.
    if isinstance(value, int | float) and float(f"{value:.16g}") != value:
        return number_text(value)
    return value


def _check_elements(archive: zipfile.ZipFile) -> None:
    elements = 0
    for name in filter(_is_xml, set(archive.namelist())):
        rows, tail = 0, b""
        for block in member_blocks(archive, name):
            elements += block.count(b"<") - block.count(b"</")
            rows, tail = rows + (tail + block).count(b"<row"), block[-3:]
            if rows > MAX_LINES or _FAR_ROW.search(block):
                raise too_many_lines()
            if elements > MAX_ELEMENTS:
                raise _too_many_cells()


def _is_xml(name: str) -> bool:
    return name.lower().endswith((".xml", ".rels"))


def _too_many_cells() -> GSTError:
    return GSTError(
        f"The workbook is past the size limit of {MAX_ELEMENTS:,} XML elements, or of "
        f"{MAX_CELLS:,} cells with the blank ones. Save the sheet as CSV."
    )


def _repacked(archive: zipfile.ZipFile) -> BytesIO:
    """Copy the parts, since openpyxl would unpack one whole even if it lies about its size."""
    content = BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in filter(None, set(archive.namelist())):
            with copy.open(name, "w") as file:
                file.writelines(member_blocks(archive, name) if _is_xml(name) else ())
    return content


# The rows that are not empty, by their index.
_Sheets = dict[str, dict[int, list[str]]]


def _read(content: BytesIO, *, computed: bool) -> tuple[_Sheets, list[tuple[str, int, int]]]:
    """Return the text of each cell, and the places of the formulas."""
    from openpyxl import load_workbook  # Slow to import.

    sheets: _Sheets = {}
    formulas, cells, allowance = [], 0.0, Allowance()
    book = load_workbook(content, read_only=True, data_only=computed, keep_links=False)
    with closing(book):
        for sheet in book.worksheets:
            # Its declared size may be anything.
            sheet.reset_dimensions()
            name, width = str(sheet.title), 0
            rows = sheets[name] = {}
            for index, row in enumerate(sheet.iter_rows()):
                # LibreOffice may end a sheet with an empty row at the very bottom.
                cells += max(len(row), width) if row else 0.2
                if cells > MAX_CELLS:
                    raise _too_many_cells()
                if row and any(texts := list(_texts(row, computed, allowance))):
                    formulas += [(name, index, k) for k, c in enumerate(row) if c.data_type == "f"]
                    cells += len(rows) * max(len(row) - width, 0)
                    rows[index], width = texts, max(width, len(row))
                if index >= (MAX_LINES if index in rows else _LAST_ROW):
                    raise too_many_lines()
            if cells > MAX_CELLS:
                raise _too_many_cells()
    return sheets, formulas


def _texts(row: Sequence[Any], computed: bool, allowance: Allowance) -> Iterator[str]:
    for cell in row:
        value = cell.value
        if value is None:
            # A formula's empty result is text, and a formula with no result is not.
            yield " " if computed and cell.data_type in ("s", "str") else ""
        elif isinstance(value, str):
            # Many cells can share one long text.
            allowance.spend(len(value))
            yield unicodedata.normalize("NFC", value)
        elif isinstance(value, date | time):
            yield value.isoformat()
        elif isinstance(value, float):
            yield number_text(value)
        else:
            yield "={}" if cell.data_type == "f" else str(value)


def _put_values(sheets: _Sheets, formulas: Iterable[tuple[str, int, int]], values: _Sheets) -> None:
    """Replace formulas by their stored results. One with none stays, and is refused as a count."""
    for name, row, column in formulas:
        if row in values[name] and values[name][row][column]:
            sheets[name][row][column] = values[name][row][column]


def _lines(rows: Mapping[int, Sequence[str]]) -> list[str]:
    width = max(k + 1 for row in rows.values() for k, cell in enumerate(row) if cell)
    text, written = StringIO(), 0
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for index, row in rows.items():
        text.write("\n" * (index - written))
        written = index + 1
        cells = [re.sub(r"[\t\r\n]", " ", cell) if cell else "" for cell in row[:width]]
        if any(cells[1:]) or cells[0].startswith('"'):
            writer.writerow(cell for cell, _ in zip_longest(cells, range(width), fillvalue=""))
        else:
            # A whole line of a text file may have been pasted into the first column.
            text.write("".join(cells) + "\t" * (width - 1) + "\n")
    return text.getvalue().split("\n")
