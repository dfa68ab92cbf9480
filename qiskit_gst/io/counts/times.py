"""Times as people spell them: seconds, Unix times, dates and times of day."""

import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from functools import lru_cache
from math import isfinite
from typing import NamedTuple

from qiskit_gst.exceptions import GSTError

_UNITS = {"ns": 1e-9, "us": 1e-6, "μs": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "sec": 1.0}
_UNITS |= {"secs": 1.0, "seconds": 1.0, "min": 60.0, "minutes": 60.0, "h": 3600.0, "hr": 3600.0}
_UNITS |= {"hours": 3600.0, "d": 86400.0, "days": 86400.0}
# Other words make it a setting and no clock: "wait time", "gate time".
_WHEN = "unix|posix|epoch|start|end|stop|wall|clock|elapsed|acquisition|local|utc|creation|lab"
_TITLE = re.compile(
    rf"(?:(?:{_WHEN}) ?)?(?:t[if]?|(?:date ?)?times?(?: ?stamps?)?|date|epoch|elapsed|utc|clock"
    rf"|(?:created|started|acquired|measured)(?: at)?)"
    rf"(?: (?:in )?(?P<unit>{'|'.join(_UNITS)}|utc))?"
    r"|(?P<bare>seconds|minutes|hours)"
)
_MISSING = {"", "--", "-", "nan", "nat", "na", "n/a", "none", "null"}
_NUMBER = re.compile(r"[+-]?(?:[0-9]+[.,]?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_CLOCK = re.compile(
    r"(?i)T?(?<![0-9])([0-9]{1,2}):([0-5][0-9])(?::([0-6][0-9](?:[.,][0-9]+)?))? ?([ap]m)? ?"
    r"(?:(z|utc|gmt)|([+-][0-9]{2}):?([0-9]{2})?)?(?![0-9a-z:])"
)
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_FORMATS = (
    *("%Y %m %d", "%Y%m%d", *_DAY_FIRST, "%m %d %Y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%d %b %y", "%d %B %Y", "%b %d %Y", "%B %d %Y", "%a %b %d %Y", "%a %d %b %Y"),
)
_LONGEST = 60
_UNIX_SERIAL = 25569
_ISO = "Write them all as seconds, or as 2024-01-15 10:00:00"


class Times(NamedTuple):
    """Seconds, or None where one is missing, with what was assumed or why none could be read."""

    seconds: Sequence[float | None]
    fault: str = ""
    assumption: str = ""


class _Stamp(NamedTuple):
    day: str
    seconds: float
    zoned: bool


@lru_cache(maxsize=1024)
def _title(title: str) -> re.Match[str] | None:
    return _TITLE.fullmatch(" ".join(re.sub(r"[][()_/,]", " ", title[:60].lower()).split()))


def is_time_title(title: str) -> bool:
    """Say whether a column's title means the time at which the counts were taken."""
    return bool(_title(title))


def is_date(cell: str) -> bool:
    """Say whether a cell is a date or a time of day."""
    if _NUMBER.fullmatch(cell[:_LONGEST]) or not (stamp := _stamp(cell)):
        return False
    return not stamp.day or any(_midnight(stamp.day, form) is not None for form in _FORMATS)


def read_times(columns: Mapping[str, Sequence[str]], places: Sequence[str]) -> Times:
    """Return the rows' times, from the columns that could hold them, by title."""
    filled = {title: cells for title, cells in columns.items() if _first(cells)}
    timed = [k for k, cells in filled.items() if is_time_title(k) or is_date(_first(cells))]
    passes = [title for title in filled if title.lower() == "pass"]
    if not timed and not passes:
        return Times([None] * len(places))
    title, cells = _chosen({title: filled[title] for title in timed or passes})
    try:
        times = _converted(title, cells, places)
    except GSTError as error:
        return Times([None] * len(places), f"In the column {title!r:.40}, {error}")
    return times if timed else times._replace(assumption="Pass numbers stand for the times.")


def read_seconds(cells: Sequence[str], place: str) -> Times:
    """Return the times of one of pyGSTi's series, which are numbers."""
    seconds = [None if cell.lower() in _MISSING else _number(cell) for cell in cells]
    for cell, value in zip(cells, seconds, strict=True):
        if value is None and cell.lower() not in _MISSING:
            fault = f"At {place}, the time {cell!r:.40} is not a number. Write times as seconds."
            return Times([None] * len(cells), fault)
    return Times(seconds)


def _first(cells: Sequence[str]) -> str:
    return next((cell for cell in cells if cell.lower() not in _MISSING), "")


def _chosen(columns: Mapping[str, Sequence[str]]) -> tuple[str, Sequence[str]]:
    """Take the finest column, the start if there is an end too, with its date if that is apart."""
    stamps = {title: _stamp(_first(cells)) for title, cells in columns.items()}
    dates = [
        k for k, cells in columns.items() if ":" not in _first(cells) and is_date(_first(cells))
    ]

    def rank(title: str) -> tuple[bool, bool]:
        coarse = title in dates or title.lower() == "date"
        return coarse, bool(re.match("(?i)tf|end|stop", title))

    title = min(columns, key=rank)
    stamp = stamps[title]
    if dates and stamp and not stamp.day:
        pairs = zip(columns[dates[0]], columns[title], strict=True)
        return title, [f"{day} {clock}" if day and clock else "" for day, clock in pairs]
    return title, columns[title]


def _converted(title: str, cells: Sequence[str], places: Sequence[str]) -> Times:
    where: dict[str, str] = {}
    for cell, place in zip(cells, places, strict=True):
        if cell.lower() not in _MISSING:
            where.setdefault(cell, place)
    numbers = {cell: value for cell in where if (value := _number(cell)) is not None}
    if len(numbers) == len(where) and _are_serial_dates(title, numbers.values()):
        values = {cell: round((day - _UNIX_SERIAL) * 86400, 3) for cell, day in numbers.items()}
        assumption = "The times were taken for a spreadsheet's dates, which count days."
    elif len(numbers) == len(where):
        unit, assumption = _unit(title, numbers)
        values = {cell: value * unit for cell, value in numbers.items()}
    else:
        values, assumption = _dates({k: place for k, place in where.items() if k not in numbers})
        if numbers:
            raise _mixed(where, next(iter(numbers)), next(iter(values)))
    return Times([values.get(cell) for cell in cells], assumption=assumption)


def _number(cell: str) -> float | None:
    if len(cell) > _LONGEST or not _NUMBER.fullmatch(cell):
        return None
    value = float(cell.replace(",", "."))
    return value if isfinite(value * 1e6) else None


def _stated_unit(title: str) -> float | None:
    match = _title(title)
    return _UNITS.get(match["unit"] or match["bare"]) if match else None


def _are_serial_dates(title: str, numbers: Collection[float]) -> bool:
    """Say whether these are days since 1900. As seconds they would be too short a run."""
    first, last = min(numbers), max(numbers)
    recent = 40_000 < first < last < min(first + 20, 60_000)
    return recent and bool(first % 1 or last % 1) and not _stated_unit(title)


def _unit(title: str, numbers: Mapping[str, float]) -> tuple[float, str]:
    commas = [cell for cell in numbers if "," in cell]
    if commas and all(re.fullmatch("[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in commas):
        raise GSTError(f"the comma of the time {commas[0]!r} could mark thousands. {_ISO}.")
    if unit := _stated_unit(title):
        return unit, ""
    # pandas writes dates to JSON as Unix times in a unit that it does not state.
    powers = {1e-3: "milliseconds", 1e-6: "microseconds", 1e-9: "nanoseconds", 1.0: ""}
    spans = {k for v in numbers.values() for k in powers if 1e9 < v * k < 5e9}
    if len(spans) > 1:
        raise GSTError(f"the Unix times are in mixed units. {_ISO}.")
    unit = min(spans, default=1.0)
    if unit == 1 or min(numbers.values()) * unit < 1e9:
        return 1.0, ""
    return unit, f"The times were taken for Unix times in {powers[unit]}."


def _dates(where: Mapping[str, str]) -> tuple[dict[str, float], str]:
    """Return the seconds of each date. One spelling must fit them all."""
    stamps: dict[str, _Stamp] = {}
    days: dict[str, dict[str, float]] = {}
    first = next(iter(where))
    dotted = re.match(r"[0-9]{1,2}\.[0-9]{1,2}\.", first)
    forms = {"", "days", *(_DAY_FIRST if dotted else _FORMATS)}
    for cell, place in where.items():
        stamp = _stamp(cell)
        if stamp and stamp.day not in days:
            found = ((form, _midnight(stamp.day, form)) for form in forms)
            days[stamp.day] = {form: start for form, start in found if start is not None}
            forms &= days[stamp.day].keys()
        if not stamp or not (forms or is_date(cell)):
            raise GSTError(f"{cell!r:.40} at {place} is not a time. {_ISO}.")
        stamps[cell] = stamp
        if not forms or stamp.zoned != stamps[first].zoned:
            raise _mixed(where, first, cell)
    readings = {tuple(starts[form] for starts in days.values()) for form in forms}
    seconds = {cell: stamp.seconds for cell, stamp in stamps.items()}
    if len(readings) > 1 and len(days) == 1:
        return seconds, "The date could be day first or month first, so times count from midnight."
    if len(readings) > 1:
        raise GSTError(f"the dates, such as {first!r}, could be day first or month first. {_ISO}.")
    if forms == {""} and max(seconds.values()) - min(seconds.values()) > 12 * 3600:
        raise GSTError(f"the times of day have no dates, and may pass midnight. {_ISO}.")
    form = forms.pop()
    return {cell: days[stamp.day][form] + stamp.seconds for cell, stamp in stamps.items()}, ""


def _mixed(where: Mapping[str, str], first: str, second: str) -> GSTError:
    return GSTError(
        f"the times are in mixed spellings: {first!r:.40} at {where[first]}, and {second!r:.40} "
        f"at {where[second]}. {_ISO}."
    )


def _stamp(cell: str) -> _Stamp | None:
    """Split a time into its day, as words with single spaces, and the seconds since its start."""
    if len(cell) > _LONGEST:
        return None
    seconds, zoned = 0.0, False
    if clock := _CLOCK.search(cell):
        hour, minute, second, half, utc, ahead, more = clock.groups()
        if int(hour) > (12 if half else 24):
            return None
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
        if ahead:
            seconds -= 3600 * int(ahead) + 60 * int(ahead[0] + (more or "0"))
        zoned, cell = bool(utc or ahead), f"{cell[: clock.start()]} {cell[clock.end() :]}"
    day = " ".join(re.sub("[-/.,_]", " ", cell).split())
    return _Stamp(day, seconds, zoned) if day or clock else None


@lru_cache(maxsize=4096)
def _midnight(day: str, form: str) -> float | None:
    """Return the Unix time at which a day starts. A time with no zone is taken as UTC."""
    if form == "days":
        match = re.fullmatch("([0-9]{1,6}) days?", day)
        return 86400.0 * int(match[1]) if match else None
    if not (day and form):
        return 0.0 if day == form else None
    with suppress(ValueError, OverflowError):
        return datetime.strptime(day, form).replace(tzinfo=UTC).timestamp()
    return None
