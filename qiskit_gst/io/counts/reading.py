"""Reading a count file, in whichever format it is."""

import gc
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from qiskit_gst.core.checks import instance, no_more_options, whole_number
from qiskit_gst.core.dataset import Dataset
from qiskit_gst.exceptions import GSTError, public
from qiskit_gst.io.atomic import PathLike, as_path
from qiskit_gst.io.counts.columns import split_titles
from qiskit_gst.io.counts.json_format import looks_like_json, read_json
from qiskit_gst.io.counts.rows import Rows, assemble
from qiskit_gst.io.counts.source import in_file, read_text
from qiskit_gst.io.counts.table_format import find_header, read_table
from qiskit_gst.io.counts.text_format import COLUMNS_LINE, read_lines


@public
def read_dataset(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    name: str | None = None,
    swap_outcomes: bool | Iterable[int] = False,
    reverse_qubits: bool = False,
    **unknown: Any,
) -> Dataset:
    """Read counts from pyGSTi's text format, a CSV or TSV table, or JSON.

    Gate names stay as in the file. Repeated circuits and time-stamped outcomes are added up.
    Outcomes become bit strings in Qiskit's order, where qubit 0 is rightmost; qubit 0 is the first
    in a circuit's ``@(...)``. In the file, the first qubit is leftmost in pyGSTi's format and
    rightmost in JSON. A table follows its header if that says ``(Qiskit order)`` or
    ``(pyGSTi order)``, and otherwise its gate names: leftmost for ``Gx:0``, rightmost for ``sx_0``.

    Args:
        path: The file. Its content decides the format.
        columns: The titles of the columns after the circuit, as a list or as a header's text such
            as ``"plus count, count total"``. They replace the file's own.
        name: The data set to read, if the file holds several.
        swap_outcomes: True to exchange 0 and 1 on every qubit, or the indices of the qubits on
            which to. It applies after ``reverse_qubits``.
        reverse_qubits: True if the file's bits are in the opposite order from its format's.
        **unknown: Refused.

    Raises:
        GSTError: If the file cannot be read with certainty. The message gives the line and a cure.
    """
    no_more_options(unknown, "read_dataset")
    file = as_path(path)
    titles = None if columns is None else split_titles(columns)
    if name is not None:
        instance(name, str, "name")
    instance(reverse_qubits, bool, "reverse_qubits")
    swap = _swapped_qubits(swap_outcomes)
    with in_file(file), _collector_paused():
        return assemble(_rows(file, titles, name), str(file), swap=swap, reverse=reverse_qubits)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows form no cycles, and searching them for some makes time grow faster than the file."""
    running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if running:
            gc.enable()


def _rows(file: Path, titles: Sequence[str] | None, name: str | None) -> Rows:
    text = read_text(file)
    if looks_like_json(text) or (file.suffix.lower() == ".json" and text.lstrip()[0] != "#"):
        if titles is not None:
            raise GSTError("JSON has no columns. Leave columns out.")
        return read_json(text, name)
    lines = text.split("\n")
    if not any(map(COLUMNS_LINE.match, lines)) and (header := find_header(lines)):
        return read_table(lines, header, titles, name, str(file))
    return read_lines(lines, titles, name, str(file))


def _swapped_qubits(value: Any) -> bool | list[int]:
    if isinstance(value, bool):
        return value
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise GSTError(f"swap_outcomes must be True or a list of qubit indices, not {value!r}.")
    return sorted({whole_number(qubit, "A qubit in swap_outcomes", minimum=0) for qubit in value})
