"""What the titles of a file's columns mean."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from qiskit_gst.core.checks import listing
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.names import from_time_order, titled_outcome

MAX_COLUMNS = 4096
QISKIT_ORDER = "Qiskit order"
GIVE_COLUMNS = (
    "name the columns with columns= or --columns, as in '0 count, 1 count' or "
    "'plus count, count total'"
)

_LONGEST_OUTCOME = 200
_ROLES = {
    "circuit": r"(gate ?)?(circuit|sequence|seq)s?( ?str(ing)?)?|gates?|gate ?strings?",
    "outcome": r"outcomes?|bit ?strings?|bits|result",
    "count": r"counts?",
    "total": r"counts? total|total( counts?| shots)?|(n|num)? ?shots",
    "dataset": r"data ?set",
    "ignored": r"|[-#]|t[if]|time( ?stamp)?s?|date|index|id|row|no\.?|unnamed: \d+|notes?"
    r"|comments?|qasm|file|depth|length|power|run|pass",
}
_ORDER = re.compile(r"\((qiskit|pygsti) order\)$", re.IGNORECASE)
_NAMED_TOTAL = re.compile(r"(\S+) count total", re.IGNORECASE)
_VALUE = re.compile(r"(?:(\S+) )?(\S+)[ _](counts?|frequency)", re.IGNORECASE)
_BARE = re.compile(
    r"(?:counts?|n)?[ _]?[|(\[']?([0-9]+|plus|minus)(?:\.0+)?[>⟩)\]']?", re.IGNORECASE
)


@dataclass
class Header:
    """The place of each column that matters.

    Attributes:
        titles: Every title, as written.
        roles: The column of ``circuit`` and, if there, ``total``, ``dataset``, and the
            ``outcome`` and ``count`` of a table with a row for each outcome.
        counts: The column of each outcome that is given as a count.
        frequencies: The column of each outcome that is given as a fraction of the total.
        unknown: The columns whose titles mean nothing to us.
        first_qubit_left: The bit order, if the titles state it.
        named: Whether the titles name data sets.
    """

    titles: Sequence[str]
    roles: dict[str, int] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    frequencies: dict[str, int] = field(default_factory=dict)
    unknown: list[int] = field(default_factory=list)
    first_qubit_left: bool | None = None
    named: bool = False

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold counts, frequencies and totals."""
        others = [self.roles[role] for role in ("count", "total") if role in self.roles]
        return [*self.counts.values(), *self.frequencies.values(), *others]


def split_titles(columns: str | Sequence[str]) -> list[str]:
    """Return the titles in a header's text, with or without its ``## Columns =``, or in a list."""
    if isinstance(columns, str):
        text = re.sub(r"(?i)^\s*#*\s*columns\s*[=:]", "", columns).strip(' \t,;"')
        columns = re.split(
            "[,;]" if "," in text or ";" in text else "\t", text, maxsplit=MAX_COLUMNS
        )
    if not isinstance(columns, Sequence) or not all(isinstance(c, str) for c in columns):
        raise GSTError(f"columns must be a header's text or a list of titles, not {columns!r:.80}.")
    return [title.strip(' \t"') for title in columns]


@lru_cache(maxsize=1024)
def role(title: str) -> str | None:
    """Return what a title stands for, unless it is an outcome's."""
    words = " ".join(_ORDER.sub("", title.strip()).replace("_", " ").lower().split())
    return next((name for name, form in _ROLES.items() if re.fullmatch(form, words)), None)


def is_outcome_title(title: str) -> bool:
    """Say whether a title names an outcome, such as ``01`` or ``plus count``."""
    title = " ".join(_ORDER.sub("", title.strip()).split())
    return bool(_BARE.fullmatch(title) or _VALUE.fullmatch(title))


def with_circuit(titles: Sequence[str], place: int = 0) -> list[str]:
    """Add the circuit's column to titles that leave it out."""
    present = any(role(title) == "circuit" for title in titles)
    return list(titles) if present else [*titles[:place], "circuit", *titles[place:]]


def parse_header(titles: Sequence[str], name: str | None) -> Header:
    """Interpret titles, keeping those of the data set ``name`` if there are several."""
    if len(titles) > MAX_COLUMNS:
        raise GSTError(f"The header is past the limit of {MAX_COLUMNS} columns.")
    header = Header(titles)
    orders = {match[1].lower() for title in titles if (match := _ORDER.search(title))}
    if len(orders) > 1:
        raise GSTError("The header states both Qiskit's bit order and pyGSTi's. Keep one.")
    header.first_qubit_left = orders == {"pygsti"} if orders else None
    meanings = [_meaning(" ".join(_ORDER.sub("", title).split())) for title in titles]
    datasets = list(dict.fromkeys(dataset for dataset, _, _ in meanings if dataset))
    chosen = choose(datasets, name) if datasets else None
    header.named = bool(datasets)
    for place, (dataset, kind, key) in enumerate(meanings):
        if kind == "unknown":
            header.unknown.append(place)
        elif dataset in (None, chosen) and (kind, key) != ("roles", "ignored"):
            places = getattr(header, kind)
            if places.setdefault(key, place) != place:
                raise GSTError(f"The header has the column {titles[place]!r:.40} twice.")
    _check(header)
    return header


def choose(names: Collection[str], name: str | None) -> str:
    """Return the data set that ``name`` selects."""
    if name in names:
        return str(name)
    matches = [other for other in names if name is None or other.lower() == name.lower()]
    if len(matches) != 1:
        wanted = "several data sets" if name is None else f"no data set {name!r}"
        raise GSTError(
            f"The file holds {wanted}. Choose one of {listing(names)} with name= or --name."
        )
    return matches[0]


def checked_outcome(label: str) -> str:
    """Return the outcome that a label in a file stands for."""
    if len(label) > _LONGEST_OUTCOME:
        raise GSTError(f"An outcome is past the limit of {_LONGEST_OUTCOME} characters.")
    if not all(label.split(":")) or "\ufffd" in label:
        raise GSTError(f"Cannot read the outcome {label!r:.40}. Correct it, and save as UTF-8.")
    return from_time_order([titled_outcome(part) for part in label.split(":")])


def _meaning(title: str) -> tuple[str | None, str, str]:
    """Return a title's data set, the ``Header`` field that it belongs in, and its key there."""
    if known := role(title):
        return None, "roles", known
    if match := _NAMED_TOTAL.fullmatch(title):
        return match[1], "roles", "total"
    if match := _BARE.fullmatch(title):
        return None, "counts", checked_outcome(match[1])
    if match := _VALUE.fullmatch(title):
        kind = "frequencies" if match[3].lower() == "frequency" else "counts"
        return match[1], kind, checked_outcome(match[2])
    return None, "unknown", title


def _check(header: Header) -> None:
    outcomes, roles = {*header.counts, *header.frequencies}, header.roles
    if "outcome" in roles and "count" in roles and not outcomes:
        return
    roles.pop("outcome", None)
    if not outcomes:
        raise GSTError(
            f"No column names an outcome: {listing(t[:40] for t in header.titles)}. "
            f"Correct the header, or {GIVE_COLUMNS}."
        )
    if "count" in roles:
        header.unknown = sorted([*header.unknown, roles.pop("count")])
    # A frequency beside the same outcome's count only repeats it.
    header.frequencies = {k: v for k, v in header.frequencies.items() if k not in header.counts}
    if "total" not in roles and (header.frequencies or len(outcomes) == 1):
        what = "Frequencies" if header.frequencies else "The counts of a single outcome"
        raise GSTError(f"{what} need a 'count total' column. Add it, or {GIVE_COLUMNS}.")
