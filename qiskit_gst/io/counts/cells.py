"""From the cells of a file's rows to their counts."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit_gst.core.checks import listing
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.io.counts.columns import GIVE_COLUMNS, Header, checked_outcome, choose
from qiskit_gst.io.counts.numbers import decimal_mark, is_numeric, parse_count
from qiskit_gst.io.counts.rows import Row
from qiskit_gst.io.counts.source import PlacedError, at

# Frequencies are often rounded to two places.
_ROUNDING = 0.02
_BLANK = "A count is blank. Fill it in, with 0 if it was zero."


class CellRow(NamedTuple):
    """One row of cells, and the header that it stands under."""

    place: str
    header: Header
    cells: Sequence[str]


@dataclass
class _Doubts:
    """What can be judged only once every row is read."""

    totals: set[float]
    blanks: list[tuple[str, float]]
    short: list[str]


def counted(
    records: Sequence[CellRow], name: str | None, delimiter: str | None, source: str
) -> list[Row]:
    """Return the rows of the data set ``name``. ``source`` names the file in warnings."""
    for record in records:
        _check_width(record)
    records = _selected(records, name)
    cells = (record.cells[k] for record in records for k in record.header.numeric)
    mark = decimal_mark(cells, delimiter)
    doubts, rows = _Doubts(set(), [], []), []
    for record in records:
        with at(record.place):
            circuit = record.cells[record.header.roles["circuit"]]
            rows.append(Row(record.place, circuit, _counts(record, mark, doubts)))
    for place, total in doubts.blanks:
        # A blank is known to be a zero only if the row has as many shots as a complete one.
        if total not in doubts.totals:
            raise PlacedError(f"{place}: {_BLANK}")
    if doubts.short:
        warn(
            f"{source}, {doubts.short[0]}: In {len(doubts.short)} row(s) the counts add up to less "
            "than the total. The counts are used, and the missing shots are left out."
        )
    if titles := list(dict.fromkeys(_unread_titles(records))):
        warn(
            f"{source}: Ignored the numbers in the column {listing(titles)}. If it counts an "
            f"outcome, call it '{titles[0]} count'."
        )
    return rows


def _check_width(record: CellRow) -> None:
    header, cells = record.header, record.cells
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


def _selected(records: Sequence[CellRow], name: str | None) -> Sequence[CellRow]:
    def dataset(record: CellRow) -> str:
        place = record.header.roles.get("dataset")
        return "" if place is None else record.cells[place]

    names = dict.fromkeys(map(dataset, records))
    if any(names):
        chosen = choose(names, name)
        return [record for record in records if dataset(record) == chosen]
    if name is not None and not any(record.header.named for record in records):
        raise unnamed(name)
    return records


def unnamed(name: str) -> GSTError:
    """Return the refusal of ``name=`` for a file that names no data sets."""
    return GSTError(f"The file holds one data set with no name, not {name!r}. Leave name out.")


def _counts(record: CellRow, mark: str | None, doubts: _Doubts) -> dict[str, float]:
    header, cells = record.header, record.cells
    given = [cells[k] for k in header.numeric]
    if "outcome" in header.roles and not cells[header.roles["count"]]:
        raise GSTError(_BLANK)
    if "BAD" in given or not any(given):
        return {}

    def value(place: int) -> float:
        return 0.0 if cells[place] in ("", "--") else parse_count(cells[place], mark)

    if "outcome" in header.roles:
        outcome = checked_outcome(cells[header.roles["outcome"]].strip("'").replace(" ", ""))
        return {outcome: parse_count(cells[header.roles["count"]], mark)}
    counts = {outcome: value(place) for outcome, place in header.counts.items()}
    places = [*header.counts.values(), *header.frequencies.values()]
    if not any(cells[place] for place in places):
        return {}
    if "total" not in header.roles:
        if all(given):
            doubts.totals.add(sum(counts.values()))
        else:
            doubts.blanks.append((record.place, sum(counts.values())))
        return counts
    total = value(header.roles["total"])
    for outcome, place in header.frequencies.items():
        if value(place) > 1:
            raise GSTError(f"The frequency {cells[place]} is above 1. Is the column a count?")
        counts[outcome] = round(value(place) * total, 9)
    short = _complete(counts, total, _ROUNDING if header.frequencies else 1e-5)
    if (short or len(counts) > len(places)) and not all(given):
        raise GSTError(_BLANK)
    if short:
        doubts.short.append(record.place)
    return counts


def _complete(counts: dict[str, float], total: float, tolerance: float) -> bool:
    """Give the rest of the total to the one outcome with no column. Say if shots are missing."""
    rest, width = total - sum(counts.values()), len(next(iter(counts)))
    if rest < -min(tolerance * total, 0.5 if tolerance < _ROUNDING else total):
        raise GSTError(
            f"The counts add up to {total - rest:.12g}, which is above their total of "
            f"{total:.12g}. Correct the row, or if the columns are mixed up, {GIVE_COLUMNS}."
        )
    if len(counts) == 2**width - 1:
        missing = {f"{k:0{width}b}" for k in range(2**width)} - counts.keys()
        if len(missing) == 1:
            counts[missing.pop()] = max(round(rest, 9), 0.0)
            return False
    if len(counts) == 1:
        raise GSTError("One outcome and a total give the other only if it is 0, 1, plus or minus.")
    return tolerance * total < rest < total


def _unread_titles(records: Sequence[CellRow]) -> Iterator[str]:
    for _, header, cells in records:
        for place in header.unknown[: len(cells)]:
            if place < len(cells) and is_numeric(cells[place]):
                yield header.titles[place][:40]
