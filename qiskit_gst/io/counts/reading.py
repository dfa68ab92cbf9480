"""Reading a count file, in whichever format it is."""

import os
import re
import zipfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from qiskit_gst.core.checks import instance, no_more_options, one_of, whole_number
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.core.garbage import collector_paused
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.io.atomic import PathLike, as_path
from qiskit_gst.io.counts.archives import Allowance, decompressed, is_zip, member_blocks, open_zip
from qiskit_gst.io.counts.columns import split_titles
from qiskit_gst.io.counts.folders import count_files, folder_files, stem
from qiskit_gst.io.counts.json_format import looks_like_json, read_json
from qiskit_gst.io.counts.outcome_labels import Corrections
from qiskit_gst.io.counts.parts import (
    Choices,
    FilePart,
    Found,
    ReadOptions,
    Rows,
    every_data_set,
    select,
)
from qiskit_gst.io.counts.rows import assemble
from qiskit_gst.io.counts.source import PlacedError, as_text, in_file, read_bytes
from qiskit_gst.io.counts.table_format import find_table, read_table
from qiskit_gst.io.counts.text_format import COLUMNS_LINE, has_counts, read_lines
from qiskit_gst.io.counts.workbook import is_workbook, sheet_lines

# On one line, which may hold a circuit that is written out, or a long series of shots.
_MOST_VALUES = 2_000_000
_MARKS = {".": ".", "point": ".", ",": ",", "comma": ","}


@public
def read_dataset(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    name: str | None = None,
    swap_outcomes: bool | Iterable[int] = False,
    reverse_qubits: bool = False,
    times: bool = False,
    bit_order: str | None = None,
    decimal: str | None = None,
    **unknown: Any,
) -> Dataset:
    """Read counts from pyGSTi's text format or folder, a table, a workbook, or JSON.

    Gate names stay as in the file. A circuit's repeats within one data set are added up.
    Outcomes become bit strings in Qiskit's order, where qubit 0 is rightmost; qubit 0 is the first
    in a circuit's ``@(...)``. In the file, the first qubit is leftmost in pyGSTi's format and
    rightmost in JSON. A table follows its header if that says ``(Qiskit order)`` or
    ``(pyGSTi order)``, and otherwise its gate names: leftmost for ``Gx:0``, rightmost for ``sx_0``.

    Args:
        path: The file, which may be compressed, or a folder. Its content decides the format.
        columns: The titles of the columns after the circuit, as a list or as a header's text such
            as ``"plus count, count total"``. They replace the file's own.
        name: The data set to read, if there are several: a sheet, a folder's file, or a value of
            a column such as ``run``. ``"all"`` adds them up.
        swap_outcomes: True to exchange 0 and 1 on every qubit, or the indices of the qubits on
            which to. It applies after ``reverse_qubits``.
        reverse_qubits: True if the file's bits are in the opposite order from its format's.
        times: True for a ``TimedDataset``. Times that cannot be used give a warning, and the
            counts are read all the same.
        bit_order: ``"pygsti"`` if the first qubit is the file's leftmost bit, or ``"qiskit"`` if
            it is the rightmost, whatever the format or the gate names suggest.
        decimal: A table's decimal mark, ``"."`` or ``","``, if its numbers leave that open.
        **unknown: Refused.

    Raises:
        GSTError: If the file cannot be read with certainty. The message gives the line and a cure.
    """
    no_more_options(unknown, "read_dataset")
    if name is not None:
        instance(name, str, "name")
    whole, build = _opened(path, columns, swap_outcomes, reverse_qubits, times, bit_order, decimal)
    with collector_paused():
        return build(*select(whole, name))


def read_datasets(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    swap_outcomes: bool | Iterable[int] = False,
    reverse_qubits: bool = False,
    times: bool = False,
    bit_order: str | None = None,
    decimal: str | None = None,
) -> dict[str, Dataset]:
    """Read every data set of a file or folder, by name. One with no name takes the file's.

    The options are those of ``read_dataset``.
    """
    whole, build = _opened(path, columns, swap_outcomes, reverse_qubits, times, bit_order, decimal)
    with collector_paused():
        return {
            name or stem(as_path(path).name): build(source, rows)
            for name, source, rows in every_data_set(whole)
        }


def _opened(
    path: PathLike, columns: Any, swap: Any, reverse: Any, times: Any, order: Any, decimal: Any
) -> tuple[FilePart, Callable[[str, Rows], Dataset]]:
    """Check the options. Return the file, and the function that builds a dataset from its rows."""
    file = as_path(path)
    instance(reverse, bool, "reverse_qubits")
    instance(times, bool, "times")
    request = ReadOptions(
        str(file),
        None if columns is None else split_titles(columns),
        None if decimal is None else _MARKS[one_of(decimal, _MARKS, "decimal")],
        times,
    )
    order = order.lower() if isinstance(order, str) else order
    left = None if order is None else one_of(order, ("qiskit", "pygsti"), "bit_order") == "pygsti"
    corrections = Corrections(_swapped_qubits(swap), reverse, left)

    def build(source: str, rows: Rows) -> Dataset:
        with in_file(source):
            return assemble(rows, source, corrections, times=times)

    read = _folder if os.path.isdir(file) else _file
    return FilePart(str(file), partial(read, file, request)), build


def _folder(folder: Path, request: ReadOptions) -> Found:
    files = {name: folder / path for name, path in count_files(folder_files(folder)).items()}
    return _choices({str(file): (k, partial(_file, file)) for k, file in files.items()}, request)


def _choices(
    readers: Mapping[str, tuple[str, Callable[[ReadOptions], Found]]],
    request: ReadOptions,
    named_by: str = "its files",
) -> Choices:
    """Offer each (name, reader), which is listed under what messages call it."""
    parts = {
        name: FilePart(source, partial(read, replace(request, source=source)))
        for source, (name, read) in readers.items()
    }
    return Choices(parts, named_by)


def _file(file: Path, request: ReadOptions) -> Found:
    return _content(read_bytes(file), file.name, Allowance(), request)


def _content(
    content: bytes, name: str, allowance: Allowance, request: ReadOptions, *, packed: bool = False
) -> Found:
    content = decompressed(content, allowance)
    if not is_zip(content):
        text = as_text(content)
        del content
        if re.match(r"\s*+\[?\s*+\{\s*+'", text):
            raise GSTError("This is a Python dictionary as print shows it. Save it with json.dump.")
        if looks_like_json(text) or (name.lower().endswith(".json") and text.lstrip()[0] != "#"):
            return read_json(text, request)
        return _lines(text.split("\n"), request)
    archive = open_zip(content, allowance)
    if is_workbook(archive):
        return _workbook(archive, replace(request, unit="row"))
    if packed:
        raise GSTError("This is an archive within an archive. Unpack it first.")
    readers = {
        f"{request.source}, {path}": (key, partial(_member, archive, path, allowance))
        for key, path in count_files(archive.namelist()).items()
    }
    return _choices(readers, request)


def _member(
    archive: zipfile.ZipFile, path: str, allowance: Allowance, request: ReadOptions
) -> Found:
    return _content(b"".join(member_blocks(archive, path)), path, allowance, request, packed=True)


def _workbook(archive: zipfile.ZipFile, request: ReadOptions) -> Found:
    sheets = sheet_lines(archive)
    if not sheets:
        raise GSTError("The workbook is empty.")
    # Sheets of notes and settings are no data sets.
    sheets = {k: v for k, v in sheets.items() if find_table(v) or has_counts(v)} or sheets
    readers = {
        f"{request.source}, sheet {name!r}": (name, partial(_lines, lines))
        for name, lines in sheets.items()
    }
    return _choices(readers, request, "its sheets")


def _lines(lines: Sequence[str], request: ReadOptions) -> Found:
    for number, line in enumerate(lines, 1):
        if len(line) > _MOST_VALUES and max(map(line.count, "\t;,| ")) > _MOST_VALUES:
            raise PlacedError(
                f"{request.unit} {number}: It is past the limit of {_MOST_VALUES:,} values."
            )
    if not any(map(COLUMNS_LINE.match, lines)) and (table := find_table(lines)):
        return read_table(lines, table, request)
    return read_lines(lines, request)


def _swapped_qubits(value: Any) -> bool | list[int]:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise GSTError(f"swap_outcomes must be True or a list of qubit indices, not {value!r}.")
    return sorted({whole_number(qubit, "A qubit in swap_outcomes", minimum=0) for qubit in value})
