"""pyGSTi's text format: columns of counts, ``outcome:count`` pairs, and time-stamped outcomes."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import repeat

from qiskit_gst.core.checks import listing
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.cells import CellRow, counted, unnamed
from qiskit_gst.io.counts.columns import (
    GIVE_COLUMNS,
    Header,
    checked_outcome,
    parse_header,
    split_titles,
    with_circuit,
)
from qiskit_gst.io.counts.numbers import is_numeric, parse_count
from qiskit_gst.io.counts.rows import MAX_BRANCHED, Row, Rows
from qiskit_gst.io.counts.source import PlacedError, at
from qiskit_gst.io.counts.table_format import above_header, split_cells

COLUMNS_LINE = re.compile(r'\s*+"?#++\s*+columns\s*+[=:](.*)', re.IGNORECASE)

_DIRECTIVE = re.compile(r"\s*+##\s*+(\w++)\s*+=([^=]*+)$")
_SERIES = re.compile(r"\s*+(times|outcomes|repetitions|aux):(.*)", re.IGNORECASE)
# Without a header, a longer word that happens to start with G is a title: "Gate set ...".
_PYGSTI_START = re.compile(r"[({\[]|rho|Izr?(?![a-z])|G(?![a-z]{3,}(?:\s|$))[a-z0-9_]")
_VALUE_START = re.compile(r"(?i)[+−.,#-]?[0-9]|--|(?:[+-]?(?:nan|inf)|bad)$")
_PAIR = re.compile(r"(.+):([^:]+)")


@dataclass
class _Reader:
    """The state of one pass over the lines."""

    name: str | None
    header: Header | None = None
    delimiter: str | None = None
    abbreviations: dict[str, str] = field(default_factory=dict)
    outcomes: list[str] = field(default_factory=list)
    records: list[CellRow] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    # The time-stamped lines that follow the last row, or None if none may.
    series: dict[str, list[str]] | None = None

    def directive(self, key: str, value: str) -> None:
        if key.lower() == "outcomes":
            self.outcomes = [checked_outcome(k.strip()) for k in value.split(",") if k.strip()]
            if len(self.outcomes) > MAX_BRANCHED:
                raise GSTError(f"The file is past the limit of {MAX_BRANCHED} outcomes.")
        elif key.lower() == "stdoutcomequbits" and value in list("12345678"):
            self.outcomes = [f"{k:0{value}b}" for k in range(2 ** int(value))]
        elif len(key) == 1 and value and not self.header:
            self.abbreviations[key] = checked_outcome(value)

    def series_line(self, key: str, values: str) -> None:
        if self.series is None or key in self.series:
            raise GSTError(f"'{key}:' must come once, after a line that holds only a circuit.")
        self.series[key] = values.partition("#")[0].split()

    def end_series(self) -> None:
        if self.series:
            with at(self.rows[-1].place):
                self.rows[-1] = self.rows[-1]._replace(counts=self._declared(_summed(self.series)))
        self.series = None

    def data_line(self, place: str, line: str) -> None:
        circuit, *cells = self._cells(line)
        if not cells:
            self.rows.append(Row(place, circuit, {}))
            self.series = {}
        elif self.header and not all(map(_PAIR.fullmatch, cells)):
            self.records.append(CellRow(place, self.header, [circuit, *cells]))
        else:
            self.rows.append(Row(place, circuit, self._declared(self._unheaded(cells))))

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
            counts = {checked_outcome(pair[1]): parse_count(pair[2]) for pair in pairs}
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


def read_lines(
    lines: Sequence[str], columns: Sequence[str] | None, name: str | None, source: str
) -> Rows:
    """Read pyGSTi's text format. ``columns`` replaces the file's own header."""
    reader = _Reader(name)
    start = next((k for k, line in enumerate(lines) if COLUMNS_LINE.match(line)), None)
    if columns is not None:
        reader.header = parse_header(with_circuit(columns), name)
    elif start is not None:
        reader.header = _header(lines, start, name)
    for index, line in _without_titles(lines, start, reader.header):
        place = f"line {index + 1}"
        with at(place):
            if columns is None and COLUMNS_LINE.match(line):
                # Files that were joined end to end each bring their own header.
                reader.header = _header(lines, index, name)
            elif match := _DIRECTIVE.match(line):
                reader.directive(match[1], match[2].strip())
            elif match := _SERIES.match(line):
                reader.series_line(match[1].lower(), match[2])
            elif not line.startswith(("#", '"#')):
                reader.end_series()
                reader.data_line(place, line)
    reader.end_series()
    if name is not None and not reader.records:
        raise unnamed(name)
    rows = counted(reader.records, name, reader.delimiter, source)
    stated = reader.header.first_qubit_left if reader.header else None
    # Bare rows of Qiskit's gate names, with columns=, are a table and not pyGSTi's format.
    is_table = start is None and not reader.rows
    order = stated if stated is not None or is_table else True
    return Rows([*rows, *reader.rows], order, [*reader.outcomes, *reader.abbreviations.values()])


def missing_header() -> GSTError:
    """Return the refusal of numbers whose columns have no titles."""
    return GSTError(
        "The file has no header that says what its numbers are. Add a line such as "
        f"'## Columns = 0 count, 1 count', or {GIVE_COLUMNS}."
    )


def _header(lines: Sequence[str], index: int, name: str | None) -> Header:
    with at(f"line {index + 1}"):
        return parse_header(with_circuit(split_titles(lines[index].strip().lstrip('"'))), name)


def _without_titles(
    lines: Sequence[str], start: int | None, header: Header | None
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
                raise above_header(index + 1)
            if header is None and not _SERIES.match(line) and _is_delimited(line):
                raise PlacedError(f"line {index + 1}: {missing_header()}")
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
    pair = _PAIR.fullmatch(word) and not _PYGSTI_START.match(word) and word[-1].isdigit()
    return bool(_VALUE_START.match(word) or (pair and ")" not in word))


def _summed(series: dict[str, list[str]]) -> dict[str, float]:
    lengths = {key: len(values) for key, values in series.items() if key != "aux"}
    if len(set(lengths.values())) > 1 or (lengths and "outcomes" not in lengths):
        found = ", ".join(f"{length} {key}" for key, length in lengths.items())
        raise GSTError(f"This circuit has {found}. Give one outcome for each time and repetition.")
    counts: Counter[str] = Counter()
    weights = map(parse_count, series["repetitions"]) if "repetitions" in series else repeat(1)
    for label, weight in zip(series.get("outcomes", ()), weights, strict=False):
        counts[checked_outcome(label)] += weight  # type: ignore[assignment]
    return dict(counts)
