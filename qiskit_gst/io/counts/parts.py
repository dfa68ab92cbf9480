"""What a reader is asked and what it finds: rows, or several data sets to choose from."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

from qiskit_gst.core.checks import listing
from qiskit_gst.core.sequences import Word
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.source import in_file

EVERY = "all"


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about a file, and what its container knows.

    Attributes:
        source: Names the file, or the sheet, in messages.
        columns: Titles that replace the file's own.
        decimal: The decimal mark, if the user gave it.
        times: Whether the times are wanted.
        unit: What messages call a line.
        sparse: Whether the format itself says that a blank count is zero.
    """

    source: str
    columns: Sequence[str] | None = None
    decimal: str | None = None
    times: bool = False
    unit: str = "line"
    sparse: bool = False


class Row(NamedTuple):
    """A circuit and its counts as the file gives them, and their time in seconds if wanted."""

    place: str
    circuit: str
    counts: Mapping[str, float]
    time: float | None = None


@dataclass
class Rows:
    """One data set.

    Attributes:
        rows: The rows. Mid-circuit results are latest first, whatever the order of their bits.
        first_qubit_left: The bit order. None means that it goes with the gates' spelling.
        outcomes: Outcomes that the file declares.
        qubit_labels: Qubits that the file declares apart from its circuits.
        physical_qubits: The device's qubits, if the file declares them.
        raw: Whether outcomes are as Qiskit gives them: perhaps hexadecimal, and with spaces that
            may only separate registers.
        dictionaries: Whether a table's cells hold Qiskit's count dictionaries.
        time_fault: Why the times could not be read.
        assumption: What was assumed about the times.
    """

    rows: Sequence[Row]
    first_qubit_left: bool | None
    outcomes: Collection[str] = ()
    qubit_labels: Word | None = None
    physical_qubits: tuple[int, ...] | None = None
    raw: bool = False
    dictionaries: bool = False
    time_fault: str = ""
    assumption: str = ""


class FilePart(NamedTuple):
    """A file, a sheet or a data set that is read only if it is chosen."""

    source: str
    load: Callable[[], "Found"]

    def open(self) -> "Found":
        """Read it, and name it in any error."""
        with in_file(self.source):
            return self.load()


class Choices(NamedTuple):
    """Data sets by name. ``named_by`` says where the names come from, as in ``its sheets``."""

    parts: Mapping[str, FilePart]
    named_by: str


Found: TypeAlias = Rows | Choices


def select(part: FilePart, name: str | None, path: str = "") -> tuple[str, Rows]:
    """Return the data set ``name`` with its source. ``a/b`` is the data set ``b`` within ``a``."""
    found = part.open()
    if isinstance(found, Rows) and name in (None, EVERY):
        return part.source, found
    with in_file(part.source):
        if isinstance(found, Rows):
            raise GSTError(f"It holds one data set with no name, not {name!r}. Leave name out.")
        key, rest = _match(found.parts, name)
        if key is None and name != EVERY and len(found.parts) > 1:
            raise _undecided(found, name, path)
    if key is not None:
        return select(found.parts[key], rest, f"{path}{key}/")
    if name == EVERY:
        leaves = [(source, rows) for _, source, rows in _leaves(part.source, found)]
        with in_file(part.source):
            return part.source, _joined(leaves)
    (only,) = found.parts.values()
    inner = only.open()
    if isinstance(inner, Rows) and name is not None:
        with in_file(part.source):
            raise _undecided(found, name, path)
    return select(FilePart(only.source, lambda: inner), name, path)


def every_data_set(part: FilePart) -> Iterator[tuple[str, str, Rows]]:
    """Yield the name, source and rows of each data set. A sole one may have no name."""
    return _leaves(part.source, part.open())


def _leaves(source: str, found: Found) -> Iterator[tuple[str, str, Rows]]:
    if isinstance(found, Rows):
        yield "", source, found
        return
    for key, part in found.parts.items():
        inner = list(every_data_set(part))
        for name, place, rows in inner:
            # A level with nothing to choose from adds nothing to the name.
            levels = [key] * (len(found.parts) > 1 or not name) + [name] * (len(inner) > 1)
            yield "/".join(levels) if levels else name, place, rows


def _match(names: Collection[str], name: str | None) -> tuple[str | None, str | None]:
    """Return the one of ``names`` that ``name`` starts with, and the rest of it."""
    if name is None:
        return None, None
    for fold in (str, str.lower):
        if len(same := [key for key in names if fold(key) == fold(name)]) == 1:
            return same[0], None
        if len(outer := [key for key in names if fold(name).startswith(f"{fold(key)}/")]) == 1:
            return outer[0], name[len(outer[0]) + 1 :]
    return None, None


def _undecided(found: Choices, name: str | None, path: str) -> GSTError:
    wanted = "several data sets" if name is None else f"no data set {name!r}"
    names = listing(f"{path}{key}"[:80] for key in found.parts)
    return GSTError(
        f"It holds {wanted}, going by {found.named_by}. Choose one of {names} with name= or "
        f"--name. The name {EVERY!r} adds them up."
    )


def _joined(leaves: Sequence[tuple[str, Rows]]) -> Rows:
    sets = [rows for _, rows in leaves]
    if len({(s.first_qubit_left, s.qubit_labels, s.physical_qubits) for s in sets}) > 1:
        raise GSTError(
            "Its data sets differ in their qubits or their bit order, so they are not added up. "
            "Choose one with name= or --name."
        )
    apart = len({source for source, _ in leaves}) > 1
    rows = [
        row._replace(place=f"{row.place} of {source}") if apart else row
        for source, found in leaves
        for row in found.rows
    ]
    return replace(
        sets[0],
        rows=rows,
        outcomes=set().union(*(found.outcomes for found in sets)),
        raw=all(found.raw for found in sets),
        dictionaries=any(found.dictionaries for found in sets),
        time_fault=next((found.time_fault for found in sets if found.time_fault), ""),
        assumption=" ".join(dict.fromkeys(found.assumption for found in sets)).strip(),
    )
