"""From the cells of a file's rows to their counts."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from typing import NamedTuple

from qiskit_gst.core.checks import listing
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.io.counts.columns import GIVE_COLUMNS, Header, checked_outcome, no_outcomes, role
from qiskit_gst.io.counts.dictionaries import parse_dictionary, with_shots
from qiskit_gst.io.counts.numbers import (
    decimal_mark,
    is_numeric,
    parse_count,
    plain_digits,
    share_count,
    shows_mark,
)
from qiskit_gst.io.counts.parts import Choices, FilePart, Found, ReadOptions, Row, Rows
from qiskit_gst.io.counts.run_columns import HEADINGS, other_columns, split_data_sets
from qiskit_gst.io.counts.source import PlacedError, at
from qiskit_gst.io.counts.times import Times, read_times

# Frequencies are often rounded to two places.
_ROUNDING = 0.02
_BLANK = "A count is blank. Fill it in, with 0 if it was zero."


class CellRow(NamedTuple):
    """One row of cells, its header, and the heading above that if the file has several."""

    place: str
    header: Header
    cells: Sequence[str]
    heading: str = ""


@dataclass
class _Reading:
    """How a table's numbers are read, and what can be judged only once every row is.

    Attributes:
        mark: The decimal mark.
        fractions: Whether the columns of counts hold fractions of the total.
        totals: The shots of the rows that have neither a blank nor a total.
        blanks: The rows with a blank and no total, and their shots.
        short: The rows with fewer shots than their total, and their shots.
    """

    mark: str | None
    fractions: bool = False
    totals: set[float] = field(default_factory=set)
    blanks: list[tuple[str, float]] = field(default_factory=list)
    short: list[tuple[str, float]] = field(default_factory=list)


def under_headers(
    place: str, headers: Sequence[Header], cells: Sequence[str], heading: str = ""
) -> list[CellRow]:
    """Return a row once for each data set that the titles name."""
    # One with fewer cells than data sets is refused anyway, and must not multiply till then.
    return [CellRow(place, header, cells, heading) for header in headers[-len(cells) :]]


def counted(
    records: Sequence[CellRow],
    request: ReadOptions,
    delimiter: str | None,
    finish: Callable[[list[Row]], Rows],
) -> Found:
    """Return a table's data sets. ``finish`` adds what the format knows to the rows of one."""
    named = defaultdict(list)
    for record in records:
        _check_width(record)
        if "dictionary" in record.header.roles and is_numeric(_cell(record, "dictionary")):
            raise PlacedError(f"{record.place}: {no_outcomes(record.header)}")
        named[record.header.name].append(record)
    if not any(named):
        return _by_columns(records, request, delimiter, finish)
    parts = {
        name: FilePart(request.source, partial(_by_columns, own, request, delimiter, finish))
        for name, own in named.items()
    }
    return Choices(parts, "the titles of its columns")


def _by_columns(
    records: Sequence[CellRow],
    request: ReadOptions,
    delimiter: str | None,
    finish: Callable[[list[Row]], Rows],
) -> Found:
    columns = other_columns(map(_other_cells, records), len(records))

    @cache
    def times() -> Times:
        return read_times(columns if request.times else {}, [record.place for record in records])

    @cache
    def mark() -> str | None:
        return request.decimal or _decimal_mark(records, delimiter)

    def read(indices: Sequence[int], naming: Sequence[str]) -> Rows:
        own, seconds = [records[k] for k in indices], times().seconds
        counts = _all_counts(own, _Reading(mark(), _are_fractions(own, mark())), request)
        if titles := [title for title in _unread_titles(own) if title not in naming]:
            like = "01" if role(titles[0]) == "note" else titles[0][:40]
            warn(
                f"{request.source}: Ignored the numbers in the column "
                f"{listing(title[:40] for title in titles)}. If it counts an outcome, call it "
                f"'{like} count'."
            )
        rows = finish(
            [
                Row(record.place, _cell(record, "circuit"), row, seconds[k])
                for k, record, row in zip(indices, own, counts, strict=True)
            ]
        )
        rows.time_fault = rows.time_fault or times().fault
        rows.assumption = rows.assumption or times().assumption
        return rows

    if not columns:
        return read(range(len(records)), ())
    circuits = [(_cell(record, "circuit"), _cell(record, "outcome")) for record in records]
    return split_data_sets(circuits, columns, read, request.source)


def _cell(record: CellRow, kind: str) -> str:
    place = record.header.roles.get(kind)
    return "" if place is None else record.cells[place]


def _other_cells(record: CellRow) -> Iterator[tuple[str, str]]:
    header, cells = record.header, record.cells
    yield HEADINGS, record.heading
    for place, title in header.others.items():
        if place >= len(cells):
            break
        yield title, cells[place]
    if len(cells) > len(header.titles):
        yield "ti", cells[len(header.titles)]


def _check_width(record: CellRow) -> None:
    header, cells = record.header, record.cells
    if len(cells) == len(header.titles):
        return
    extra = cells[len(header.titles) :]
    # Older files end each row with two times, which their headers leave out.
    old = any(title.lower().startswith(("plus", "minus")) for title in header.titles[:3])
    times = len(extra) == 2 and (old or "total" in header.roles)
    needed = max([*header.numeric, *header.roles.values()]) + 1
    if (any(extra) and not times) or len(cells) < needed:
        raise PlacedError(
            f"{record.place}: The row has {len(cells) - 1} value(s) beside its circuit, but the "
            f"header names {len(header.titles) - 1}. Correct the row, or {GIVE_COLUMNS}."
        )


def _numbers(records: Iterable[CellRow]) -> Iterator[str]:
    return (record.cells[k] for record in records for k in record.header.numeric)


def _decimal_mark(records: Sequence[CellRow], delimiter: str | None) -> str | None:
    """Where no cell shows what ``1,012`` means, see which meaning gives each row its total."""
    mark = decimal_mark(_numbers(records), delimiter)
    totalled = [record for record in records if "total" in record.header.roles]
    if not totalled or shows_mark(_numbers(records)):
        return mark
    scores = {}
    for other in ".,":
        reading = _Reading(other, _are_fractions(totalled, other))
        with suppress(GSTError):
            for record in totalled:
                _counts(record, reading)
            scores[other] = -len(reading.short)
    best = [other for other, score in scores.items() if score == max(scores.values())]
    return best[0] if len(best) == 1 else mark


def _are_fractions(records: Sequence[CellRow], mark: str | None) -> bool:
    """Say whether what stands beside a column of shots is in every row a share of them."""
    split, whole, most = False, True, 0.0
    try:
        for record in records:
            header = record.header
            places = [header.roles["count"]] if "count" in header.roles else header.counts.values()
            values = [_value(record.cells[k], mark, share=True) for k in places]
            if "total" not in header.roles or max(values, default=2) > 1:
                return False
            split |= any(value % 1 for value in values)
            # Without the ground state's column, 0 and 1 may be the counts of rare outcomes.
            ground = any(not outcome.strip("0") for outcome in header.counts)
            whole &= ground and len(values) > 1 and sum(values) <= 1
            most = max(most, _value(_cell(record, "total"), mark))
    except GSTError:
        return False
    return most > 2 and (split or whole)


def _all_counts(
    records: Sequence[CellRow], reading: _Reading, request: ReadOptions
) -> list[dict[str, float]]:
    rows = []
    for record in records:
        with at(record.place):
            rows.append(_counts(record, reading))
    if reading.blanks and not request.sparse:
        _check_blanks(records, reading, request)
    if not reading.short:
        return rows
    place = reading.short[0][0]
    if len(reading.short) == sum(map(bool, rows)) and all(
        abs(shots - 100) <= 0.5 for _, shots in reading.short
    ):
        raise PlacedError(
            f"{place}: Every row adds up to 100, and not to its total, so these may be "
            "percentages. If so, say it with columns= or --columns, as in '0 percent, 1 percent, "
            "shots'. If they are counts, give '-' as the title of the total."
        )
    warn(
        f"{request.source}, {place}: In {len(reading.short)} row(s) the counts add up to less "
        "than the total. The counts are used, and the missing shots are left out."
    )
    return rows


def _check_blanks(records: Sequence[CellRow], reading: _Reading, request: ReadOptions) -> None:
    """Refuse a blank, unless the table shows that it stands for an outcome that never occurred."""
    long_form = "outcome" in records[0].header.roles
    totals = reading.totals | {shots for _, shots in reading.blanks}
    if long_form:
        doubtful = [place for place, _ in reading.blanks]
    elif len(totals) == 1 and len(reading.blanks) > 1:
        return
    else:
        doubtful = [place for place, shots in reading.blanks if shots not in reading.totals]
    if not doubtful:
        return
    columns = defaultdict(list)
    for line, header, cells, _ in records:
        for place in [header.roles["count"]] if "count" in header.roles else header.counts.values():
            columns[line if request.unit == "column" else (id(header), place)].append(cells[place])
    # A count dictionary holds no zeros, and pandas writes a column with a gap as 500.0.
    if not any(re.fullmatch("0([.,]0)?", cell) for cells in columns.values() for cell in cells):
        gapped = [[*filter(None, cells)] for cells in columns.values() if not all(cells)]
        if all(cells and all(c.endswith((".0", ",0")) for c in cells) for cells in gapped):
            return
        if len(totals) > 2 and all(gapped):
            warn(
                f"{request.source}, {doubtful[0]}: In {len(doubtful)} row(s) a blank count is read "
                "as 0. The rows differ in their shots, so that cannot be checked: add a 'shots' "
                "column."
            )
            return
    raise PlacedError(f"{doubtful[0]}: {_BLANK}")


def _value(cell: str, mark: str | None, *, share: bool = False) -> float:
    if share and cell.endswith("%"):
        return parse_count(cell[:-1].strip(), mark) / 100
    return 0.0 if cell in ("", "--") else parse_count(cell, mark)


def _share(record: CellRow, place: int, mark: str | None) -> float:
    """Return the count that a frequency stands for."""
    cell, total = record.cells[place], _cell(record, "total")
    if cell and not total:
        raise GSTError("The total is blank, and a frequency needs one. Fill it in.")
    percent = place in record.header.percents and cell.rstrip("-") and not cell.endswith("%")
    share = _value(f"{cell}%" if percent else cell, mark, share=True)
    if share > 1:
        raise GSTError(f"The frequency {cell} is above 1. Is the column a count?")
    return share_count(share, _value(total, mark))


def _counts(record: CellRow, reading: _Reading) -> dict[str, float]:
    header, cells, mark = record.header, record.cells, reading.mark
    if "dictionary" in header.roles:
        counts = parse_dictionary(_cell(record, "dictionary"))
        return with_shots(counts, _value(_cell(record, "total"), mark) or None)
    if "outcome" in header.roles:
        return _one_outcome(record, reading)
    places = [*header.counts.values(), *header.frequencies.values()]
    if not any(cells[k] for k in places) or any(cells[k] == "BAD" for k in header.numeric):
        return {}
    if reading.fractions:
        counts = {outcome: _share(record, k, mark) for outcome, k in header.counts.items()}
    else:
        counts = {outcome: _value(cells[k], mark) for outcome, k in header.counts.items()}
    counts |= {outcome: _share(record, k, mark) for outcome, k in header.frequencies.items()}
    shots, blank = sum(counts.values()), _has_blank(record)
    if "total" not in header.roles:
        if blank:
            reading.blanks.append((record.place, shots))
        else:
            reading.totals.add(shots)
        return counts
    total = _value(_cell(record, "total"), mark)
    tolerance = _ROUNDING if header.frequencies or reading.fractions else 1e-5
    if len(counts) > 1 and total > 2 and abs(shots - 1) < _ROUNDING and max(counts.values()) % 1:
        raise GSTError(
            "This row holds fractions of its total, but others hold counts. Write all alike."
        )
    short = _complete(counts, total, tolerance)
    if blank and (short or total - shots > tolerance * total):
        raise GSTError(_BLANK)
    if short and tolerance == _ROUNDING and shots < total / 2:
        raise GSTError(
            f"The frequencies add up to {shots / total:.3g}. Give one for each outcome of all the "
            "qubits together: those of single qubits are not enough."
        )
    if short:
        reading.short.append((record.place, shots))
    return counts


def _has_blank(record: CellRow) -> bool:
    """Say whether a count is blank, apart from those with another number of mid-circuit results."""
    header, cells = record.header, record.cells
    if all(cells[k] for k in header.numeric):
        return False
    places = (header.counts | header.frequencies).items()
    own = {outcome.count(" ") for outcome, k in places if cells[k].strip("-0")}
    return any(not cells[k] for outcome, k in places if outcome.count(" ") in own or not own)


def _one_outcome(record: CellRow, reading: _Reading) -> dict[str, float]:
    roles = record.header.roles
    place = roles.get("count", roles.get("share"))
    if place is not None and record.cells[place] == "BAD":
        return {}
    outcome = _outcome(_cell(record, "outcome"))
    if place is None:
        if not re.fullmatch("[012 ]+|0x[0-9a-f]+", outcome):
            raise GSTError(
                f"With no 'count' column a row is one shot, but {outcome!r:.40} is no bit string. "
                f"Correct the header, or {GIVE_COLUMNS}."
            )
        return {outcome: 1}
    if not record.cells[place]:
        reading.blanks.append((record.place, 0))
    if "share" in roles or reading.fractions:
        return {outcome: _share(record, place, reading.mark)}
    return {outcome: _value(record.cells[place], reading.mark)}


@lru_cache(maxsize=1024)
def _outcome(cell: str) -> str:
    """Return the outcome in a cell, which a spreadsheet may have taken for a number."""
    text = " ".join(unicodedata.normalize("NFKC", cell[:1000]).strip("'").split())
    if re.fullmatch(r"(?i)nan|inf|n/a|#.+", text):
        raise GSTError(
            f"Expected an outcome, but found {cell!r:.40}. Correct it, or remove the row."
        )
    return checked_outcome(plain_digits(text))


def _complete(counts: dict[str, float], total: float, tolerance: float) -> bool:
    """Give the rest of the total to the one outcome with no column. Say if shots are missing."""
    rest, width = total - sum(counts.values()), len(next(iter(counts)))
    if rest < -min(tolerance * total, 0.5 if tolerance < _ROUNDING else total):
        raise GSTError(
            f"The counts add up to {total - rest:.12g}, which is above their total of "
            f"{total:.12g}. Correct the row, or if the columns are mixed up, {GIVE_COLUMNS}."
        )
    if counts.keys() == {"1", "2"}:
        counts["0"] = max(round(rest, 9), 0.0)
        return False
    if len(counts) == 2**width - 1:
        missing = {f"{k:0{width}b}" for k in range(2**width)} - counts.keys()
        if len(missing) == 1:
            counts[missing.pop()] = max(round(rest, 9), 0.0)
            return False
    if len(counts) == 1 and (rest or not next(iter(counts)).isdigit()):
        raise GSTError("One outcome and a total give the other only if it is 0, 1, plus or minus.")
    return tolerance * total < rest < total


def _unread_titles(records: Sequence[CellRow]) -> list[str]:
    titles = (
        header.others[place]
        for _, header, cells, _ in records
        for place in header.unknown[: len(cells)]
        if place < len(cells) and is_numeric(cells[place])
    )
    return list(dict.fromkeys(titles))
