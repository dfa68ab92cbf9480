"""pyGSTi's text format: columns of counts, ``outcome:count`` pairs, and time-stamped outcomes."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import repeat
from urllib.parse import unquote

from qiskit_gst.core.checks import checked_qubits, listing
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.cells import CellRow, counted, under_headers
from qiskit_gst.io.counts.columns import (
    GIVE_COLUMNS,
    MAX_COLUMNS,
    Header,
    checked_outcome,
    parse_header,
    split_titles,
    with_circuit,
)
from qiskit_gst.io.counts.numbers import is_numeric, parse_count
from qiskit_gst.io.counts.parts import Choices, Found, ReadOptions, Row, Rows
from qiskit_gst.io.counts.rows import MAX_BRANCHED
from qiskit_gst.io.counts.source import PlacedError, at
from qiskit_gst.io.counts.table_format import above_header, split_cells
from qiskit_gst.io.counts.times import read_seconds

COLUMNS_LINE = re.compile(r'\s*+"?#++\s*+columns\s*+[=:](.*)', re.IGNORECASE)

MAX_TIMED = 5_000_000

_DIRECTIVE = re.compile(r"\s*+##\s*+(\w++)\s*+=([^=]*+)$")
_SERIES = re.compile(r"\s*+(times|outcomes|repetitions|aux):(.*)", re.IGNORECASE)
# Without a header, a longer word that happens to start with G is a title: "Gate set ...".
_PYGSTI_START = re.compile(r"[({\[]|rho|Izr?(?![a-z])|G(?![a-z]{3,}(?:\s|$))[a-z0-9_]")
_VALUE_START = re.compile(r"(?i)[+−.,#-]?[0-9]|--|(?:[+-]?(?:nan|inf)|bad)$")
_PAIR = re.compile(r"(.+):([^:]+)")


@dataclass
class _Reader:
    """The state of one pass over the lines."""

    request: ReadOptions
    headers: list[Header] = field(default_factory=list)
    delimiter: str | None = None
    abbreviations: dict[str, str] = field(default_factory=dict)
    outcomes: list[str] = field(default_factory=list)
    records: list[CellRow] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    # The time-stamped lines that follow the last row, or None if none may.
    series: dict[str, list[str]] | None = None
    physical_qubits: tuple[int, ...] | None = None
    time_fault: str = ""
    assumption: str = ""

    @property
    def header(self) -> Header | None:
        return self.headers[0] if self.headers else None

    def directive(self, key: str, value: str) -> None:
        if key.lower() == "outcomes":
            self.outcomes = [checked_outcome(k.strip()) for k in value.split(",") if k.strip()]
            if len(self.outcomes) > MAX_BRANCHED:
                raise GSTError(f"The file is past the limit of {MAX_BRANCHED} outcomes.")
        elif key.lower() == "stdoutcomequbits" and value in list("12345678"):
            self.outcomes = [f"{k:0{value}b}" for k in range(2 ** int(value))]
        elif key == "PhysicalQubits" and re.fullmatch(r"[0-9]{1,9}(, [0-9]{1,9})*", value):
            qubits = checked_qubits([int(qubit) for qubit in value.split(",")])
            if self.physical_qubits not in (None, qubits):
                raise GSTError("The file joins runs on different qubits. Read them separately.")
            self.physical_qubits = qubits
        elif key == "TimeAssumption":
            self.assumption = unquote(value)
        elif len(key) == 1 and value and not self.header:
            self.abbreviations[key] = checked_outcome(value)

    def series_line(self, key: str, values: str) -> None:
        if self.series is None or key in self.series:
            raise GSTError(f"'{key}:' must come once, after a line that holds only a circuit.")
        self.series[key] = values.partition("#")[0].split()

    def end_series(self) -> None:
        if self.series:
            place, circuit, _, _ = self.rows.pop()
            with at(place):
                self._add_series(place, circuit, self.series)
        self.series = None

    def _add_series(self, place: str, circuit: str, series: dict[str, list[str]]) -> None:
        shots = _shots(series)
        if not (self.request.times and series.get("times")):
            counts: Counter[str] = Counter()
            for outcome, weight in shots:
                counts[outcome] += weight  # type: ignore[assignment]
            self.rows.append(Row(place, circuit, self._declared(dict(counts))))
            return
        self._make_room(len(series["times"]))
        seconds, fault, _ = read_seconds(series["times"], place)
        self.time_fault = self.time_fault or fault
        record: dict[str, float] = {}
        for time, (outcome, weight) in zip(seconds, shots, strict=True):
            # Neighbours with one time are one record.
            if not record or time != self.rows[-1].time or outcome in record:
                record = {}
                self.rows.append(Row(place, circuit, record, time))
            record |= self._declared({outcome: weight})

    def _make_room(self, count: int) -> None:
        if len(self.rows) + count > MAX_TIMED:
            raise GSTError(
                f"The file is past the limit of {MAX_TIMED:,} time-stamped outcomes. Add up "
                "those that are close in time, or read it without its times."
            )

    def data_line(self, place: str, line: str) -> None:
        circuit, *cells = self._cells(line)
        if len(cells) > MAX_COLUMNS and any(cells[MAX_COLUMNS:]):
            raise GSTError(f"It is past the limit of {MAX_COLUMNS:,} columns.")
        if not cells:
            self.rows.append(Row(place, circuit, {}))
            self.series = {}
        elif self.header and not all(map(_PAIR.fullmatch, cells)):
            self.records += under_headers(place, self.headers, [circuit, *cells])
        else:
            counts = self._declared(self._unheaded(cells))
            if self.request.times and counts and not _PAIR.fullmatch(cells[0]):
                self._add_letters(place, circuit, cells[0])
            else:
                self.rows.append(Row(place, circuit, counts))

    def _add_letters(self, place: str, circuit: str, letters: str) -> None:
        self._make_room(len(letters))
        shots = {letter: {outcome: 1.0} for letter, outcome in self.abbreviations.items()}
        self.rows += [Row(place, circuit, shots[k], time) for time, k in enumerate(letters)]
        self.assumption = (
            "The file has no clock: each shot's number in its row stands for its time."
        )

    def _cells(self, line: str) -> list[str]:
        cells = _split_row(line)
        if self.abbreviations and not self.header and len(cells) == 1:
            return cells[0].rsplit(None, 1)
        if self.header and (self.delimiter or not all(map(is_numeric, cells[1:] or [""]))):
            for delimiter in self.delimiter or ";,":
                others = split_cells(line, delimiter)
                if len(others) > 2 and (self.delimiter or all(map(is_numeric, others[1:3]))):
                    self.delimiter = delimiter
                    return others
        return cells

    def _unheaded(self, cells: Sequence[str]) -> dict[str, float]:
        if cells == ["BAD"]:
            return {}
        pairs = [pair for cell in cells if (pair := _PAIR.fullmatch(cell))]
        if len(pairs) == len(cells):
            counts = {checked_outcome(pair[1]): parse_count(pair[2].rstrip(",")) for pair in pairs}
            if len(counts) < len(pairs):
                raise GSTError("The row gives one outcome twice. Add the two counts.")
            return counts
        if not self.abbreviations or len(cells) > 1:
            raise missing_header()
        counts = {}
        for letter, count in Counter(cells[0]).items():
            if letter not in self.abbreviations:
                raise GSTError(f"Unknown outcome {letter!r}. Declare it: '## {letter} = ...'.")
            outcome = self.abbreviations[letter]
            counts[outcome] = counts.get(outcome, 0) + count
        return counts

    def _declared(self, counts: dict[str, float]) -> dict[str, float]:
        if self.outcomes and (others := sorted(counts.keys() - self.outcomes)):
            raise GSTError(
                f"The outcome {listing(others):.80} is not among those that the file declares, "
                f"{listing(self.outcomes)}. Correct the row or the '## Outcomes' line."
            )
        return counts


def read_lines(lines: Sequence[str], request: ReadOptions) -> Found:
    """Read pyGSTi's text format."""
    reader, columns = _Reader(request), request.columns
    start = next((k for k, line in enumerate(lines) if COLUMNS_LINE.match(line)), None)
    if columns is not None:
        reader.headers = parse_header(with_circuit(columns))
    elif start is not None:
        with at(f"{request.unit} {start + 1}"):
            reader.headers = _headers(lines[start])
    for index, line in _without_titles(lines, start, reader.header, request.unit):
        place = f"{request.unit} {index + 1}"
        with at(place):
            if columns is None and COLUMNS_LINE.match(line):
                # Files that were joined end to end each bring their own header.
                reader.headers = _headers(line)
            elif match := _DIRECTIVE.match(line):
                reader.directive(match[1], match[2].strip())
            elif match := _SERIES.match(line):
                reader.series_line(match[1].lower(), match[2])
            elif not line.startswith(("#", '"#')):
                reader.end_series()
                reader.data_line(place, line)
    reader.end_series()
    stated = reader.header.first_qubit_left if reader.header else None
    # Bare rows of Qiskit's gate names, with columns=, are a table and not pyGSTi's format.
    is_table = start is None and not reader.rows

    def finish(rows: list[Row]) -> Rows:
        return Rows(
            [*rows, *reader.rows],
            stated if stated is not None or is_table else True,
            [*reader.outcomes, *reader.abbreviations.values()],
            physical_qubits=reader.physical_qubits,
            time_fault=reader.time_fault,
            assumption=reader.assumption,
        )

    found = counted(reader.records, request, reader.delimiter, finish)
    loose = next((row for row in reader.rows if row.counts), None)
    if loose and isinstance(found, Choices) and len(found.parts) > 1:
        raise PlacedError(
            f"{loose.place}: The file has several data sets, and this row does not say which it "
            "belongs to. Write it in columns, like the others."
        )
    return found


def has_counts(lines: Sequence[str]) -> bool:
    """Say whether some line is pyGSTi's header, or starts with a circuit and holds counts."""

    def is_row(line: str) -> bool:
        cells = (
            _split_row(line)[1:] if _PYGSTI_START.match(line) or line[:3] in ("sx\t", "sx ") else []
        )
        return len(cells) > 1 and all(is_numeric(cell.rpartition(":")[2]) for cell in cells)

    return any(COLUMNS_LINE.match(line) or _SERIES.match(line) or is_row(line) for line in lines)


def missing_header() -> GSTError:
    """Return the refusal of numbers whose columns have no titles."""
    return GSTError(
        "The file has no header that says what its numbers are. Add a line such as "
        f"'## Columns = 0 count, 1 count', or {GIVE_COLUMNS}."
    )


def _headers(line: str) -> list[Header]:
    return parse_header(with_circuit(split_titles(line.strip().lstrip('"'))))


def _without_titles(
    lines: Sequence[str], start: int | None, header: Header | None, unit: str
) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank, leaving out a title at the top."""
    top = True
    for index, raw in enumerate(lines):
        line = raw.strip()
        if not line.strip(",; \t"):
            continue
        if top and not line.startswith(("#", '"#')):
            below_header = start is not None and index > start
            top = not (below_header or _is_data(lines, index, header))
            if top:
                continue
            if start is not None and index < start and not _PYGSTI_START.match(line):
                raise above_header(f"{unit} {index + 1}")
            if header is None and not _SERIES.match(line) and _is_delimited(line):
                raise PlacedError(f"{unit} {index + 1}: {missing_header()}")
        yield index, line
    if top and start is None:
        raise GSTError(f"No row holds a circuit and its counts. {missing_header()}")


def _is_data(lines: Sequence[str], index: int, header: Header | None) -> bool:
    line = lines[index].strip()
    if _PYGSTI_START.match(line.lstrip('"')) or _is_delimited(line):
        return True
    cells = _split_row(line)[1:]
    if not cells:
        return any(map(_SERIES.match, lines[index + 1 : index + 2]))
    wanted = len(header.titles) - 1 if header else 2
    return len(cells) >= wanted and all(is_numeric(cell.rpartition(":")[2]) for cell in cells)


def _is_delimited(line: str) -> bool:
    """Say whether a line is a circuit and two or more numbers, between commas or semicolons."""
    tables = (split_cells(line, delimiter) for delimiter in ";,")
    return len(_split_row(line)) == 1 and any(
        len(cells) > 2 and all(map(is_numeric, cells[1:])) for cells in tables
    )


def _split_row(line: str) -> list[str]:
    """Split a line into its circuit, which may hold spaces, and its values."""
    if "#" in line:
        # Gx#1 once marked a circuit's second occurrence.
        line = re.sub(r"^([^\s#]++)#[0-9]++(?=\s)", r"\1", line).partition("#")[0]
    words, end, depth = line.split(), 1, 0
    for end, word in enumerate(words, 1):
        depth += word.count("(") - word.count(")")
        if end == len(words) or (depth <= 0 and _starts_values(words[end])):
            break
    return [" ".join(words[:end]), *words[end:]]


def _starts_values(word: str) -> bool:
    pair = (
        _PAIR.fullmatch(word) and not _PYGSTI_START.match(word) and word.rstrip(",")[-1:].isdigit()
    )
    return bool(_VALUE_START.match(word) or (pair and ")" not in word))


def _shots(series: dict[str, list[str]]) -> Iterator[tuple[str, float]]:
    """Return the outcomes of a series, each with its repetitions."""
    lengths = {key: len(values) for key, values in series.items() if key != "aux"}
    if len(set(lengths.values())) > 1 or (lengths and "outcomes" not in lengths):
        found = ", ".join(f"{length} {key}" for key, length in lengths.items())
        raise GSTError(f"This circuit has {found}. Give one outcome for each time and repetition.")
    weights = map(parse_count, series["repetitions"]) if "repetitions" in series else repeat(1)
    return zip(map(cache(checked_outcome), series.get("outcomes", ())), weights, strict=False)
