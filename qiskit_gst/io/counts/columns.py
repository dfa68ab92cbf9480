"""What the titles of a file's columns mean."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from qiskit_gst.core.checks import listing
from qiskit_gst.exceptions import GSTError
from qiskit_gst.io.counts.names import from_time_order, titled_outcome
from qiskit_gst.io.counts.times import is_time_title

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
    "count": r"counts?|occurrences",
    "total": r"counts? total|total( counts?| shots)?|(n|num|number of)? ?shots",
    "dataset": r"data ?set",
    "share": r"probabilit(y|ies)|prob|fraction|frequenc(y|ies)|population",
    # Neither kind is read. A note may still name data sets, and an index never does.
    "note": r"|id|unnamed: \d+|column \d+|level \d|notes?|comments?|file|length|power|run",
    "ignored": r"[-#]|index|row|no\.?|qasm|depth|l|germ|(prep|meas)\w* ?fid(ucial)?"
    r"|pass|rep(eat|etition)?|shot (index|number)",
}
_ORDER = re.compile(r"\((qiskit|pygsti) order\)$", re.IGNORECASE)
_NAMED_TOTAL = re.compile(r"(\S+) count total", re.IGNORECASE)
_VALUE = re.compile(
    r"(?:(\S+) )?(\S+)[ _](counts?|frequency|probability|fraction|percent|\(?%\)?)", re.IGNORECASE
)
_DIGITS = r"[0-9]+|[012]+(?: [012]+)+"
_BARE = re.compile(
    rf"(?:counts?|n)?[ _.]?[|(\[']?(0x[0-9a-f]+|{_DIGITS}|plus|minus|(?:p[0-9]+:)+[0-9]+)"
    r"(?:\.0+)?[>⟩)\]']?",
    re.IGNORECASE,
)
_RESULTS = re.compile(r"([012]+(?: [012]+)+)[ _]counts?", re.IGNORECASE)
_SHARE = re.compile(
    r"(?:p|pr|prob|probability|probabilities|pop|population|freq|frequency|frac|fraction)"
    rf"[ _.]?[(\[]?\|?({_DIGITS})[>⟩]?[)\]]?( ?[(\[]?%[)\]]?)?",
    re.IGNORECASE,
)


@dataclass
class Header:
    """The place of each column that matters.

    Attributes:
        titles: Every title, as written.
        name: The data set that its columns belong to, if the titles name any.
        roles: The column of ``circuit`` and, if there, ``total``; the ``outcome``, and ``count``
            or ``share``, of a table with a row for each outcome or shot; or the ``dictionary``.
        counts: The column of each outcome that is given as a count.
        frequencies: The column of each outcome that is given as a fraction of the total.
        percents: The columns of frequencies that are in per cent.
        others: A distinct title for each column that holds no counts.
        unknown: Those among them whose titles mean nothing to us.
        first_qubit_left: The bit order, if the titles state it.
    """

    titles: Sequence[str]
    name: str = ""
    roles: dict[str, int] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)
    frequencies: dict[str, int] = field(default_factory=dict)
    percents: set[int] = field(default_factory=set)
    others: dict[int, str] = field(default_factory=dict)
    unknown: list[int] = field(default_factory=list)
    first_qubit_left: bool | None = None

    @cached_property
    def numeric(self) -> list[int]:
        """The columns that hold counts, frequencies and totals."""
        others = [self.roles[role] for role in ("count", "share", "total") if role in self.roles]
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
    if is_time_title(words):
        return "time"
    return next((name for name, form in _ROLES.items() if re.fullmatch(form, words)), None)


def is_outcome_title(title: str) -> bool:
    """Say whether a title names an outcome, such as ``01`` or ``plus count``."""
    title = " ".join(_ORDER.sub("", title.strip()).split())
    return any(form.fullmatch(title) for form in (_BARE, _VALUE, _RESULTS, _SHARE))


def with_circuit(titles: Sequence[str], place: int = 0) -> list[str]:
    """Add the circuit's column to titles that leave it out."""
    present = any(role(title) == "circuit" for title in titles)
    return list(titles) if present else [*titles[:place], "circuit", *titles[place:]]


def parse_header(titles: Sequence[str]) -> list[Header]:
    """Interpret titles. There is a header for each data set that they name, or else just one."""
    if len(titles) > MAX_COLUMNS:
        raise GSTError(f"The header is past the limit of {MAX_COLUMNS} columns.")
    orders = {match[1].lower() for title in titles if (match := _ORDER.search(title))}
    if len(orders) > 1:
        raise GSTError("The header states both Qiskit's bit order and pyGSTi's. Keep one.")
    plain = [" ".join(_ORDER.sub("", title).split()) for title in titles]
    meanings = [_meaning(title) for title in plain]
    if any(kind == "counts" and not name for name, kind, _ in meanings):
        # Beside "0 count", "1 0 count" is a mid-circuit result and not the data set "1".
        for place, title in enumerate(plain):
            if match := _RESULTS.fullmatch(title):
                meanings[place] = ("", "counts", checked_outcome(match[1]))
    places = defaultdict(list)
    for place, (name, _, _) in enumerate(meanings):
        places[name].append(place)
    shared = places.pop("", [])
    if len(places) * len(shared) > 20 * MAX_COLUMNS:
        raise GSTError("The header names too many data sets. Put each in its own file.")
    left = orders == {"pygsti"} if orders else None
    return [
        _filled(Header(titles, name, first_qubit_left=left), meanings, sorted([*shared, *own]))
        for name, own in (places or {"": []}).items()
    ]


def _filled(
    header: Header, meanings: Sequence[tuple[str, str, str]], places: Sequence[int]
) -> Header:
    titles = header.titles
    counted = {meanings[k][2] for k in places if meanings[k][1] == "counts"}
    wide = any(meanings[k][1] in ("counts", "frequencies", "shares") for k in places)
    others = {}
    for place in places:
        _, kind, key = meanings[place]
        if kind in ("frequencies", "shares") and key in counted:
            continue  # A frequency beside the same outcome's count only repeats it.
        if kind == "unknown" or (kind == "shares" and counted):
            others[place] = True
        elif kind == "roles" and wide and key in ("count", "share", "outcome"):
            others[place] = key != "outcome"
        elif kind == "roles" and key in ("time", "note", "ignored", "dataset"):
            # Left of the circuits, a column with no title is an index.
            others[place] = not titles[place] and "circuit" in header.roles
        else:
            columns = getattr(header, "frequencies" if kind == "shares" else kind)
            if columns.setdefault(key, place) != place:
                raise GSTError(
                    f"The header has the column {titles[place]!r:.40} twice. Beside one column of "
                    "circuits, two data sets are titled as in 'a 0 count, a 1 count, b 0 count, "
                    "b 1 count', which columns= or --columns can give."
                )
            if re.search("(?i)%|percent", titles[place]):
                header.percents.add(place)
    uses = Counter(titles)
    for place, is_unknown in others.items():
        distinct = titles[place] and (uses[titles[place]] == 1 or titles[place] == "-")
        header.others[place] = titles[place] if distinct else f"column {place + 1}"
        header.unknown += [place] * is_unknown
    _check(header)
    return header


def checked_outcome(label: str) -> str:
    """Return the outcome that a label in a file stands for."""
    if len(label) > _LONGEST_OUTCOME:
        raise GSTError(f"An outcome is past the limit of {_LONGEST_OUTCOME} characters.")
    if not all(label.split(":")) or "\ufffd" in label:
        raise GSTError(f"Cannot read the outcome {label!r:.40}. Correct it, and save as UTF-8.")
    return from_time_order([titled_outcome(part) for part in label.split(":")])


def _meaning(title: str) -> tuple[str, str, str]:
    """Return a title's data set, its kind, and its role or outcome."""
    if known := role(title):
        return "", "roles", known
    if match := _NAMED_TOTAL.fullmatch(title):
        return match[1], "roles", "total"
    if match := _BARE.fullmatch(title):
        return "", "counts", checked_outcome(match[1])
    if match := _SHARE.fullmatch(title):
        return "", "shares", checked_outcome(match[1])
    if match := _VALUE.fullmatch(title):
        if match[3].lower().startswith("count"):
            return match[1] or "", "counts", checked_outcome(match[2])
        # "Error probability" is no outcome's, and beside counts nor is "drive frequency".
        if _BARE.fullmatch(match[2]) or match[3].lower() == "frequency":
            kind = "frequencies" if _BARE.fullmatch(match[2]) else "shares"
            return match[1] or "", kind, checked_outcome(match[2])
    return "", "unknown", title


def no_outcomes(header: Header) -> GSTError:
    """Return the refusal of a header that does not say what is counted."""
    return GSTError(
        f"No column names an outcome: {listing(title[:40] for title in header.titles)}. "
        f"Correct the header, or {GIVE_COLUMNS}."
    )


def _check(header: Header) -> None:
    outcomes, roles = {*header.counts, *header.frequencies}, header.roles
    if "count" in roles:
        roles.pop("share", None)
        if "outcome" not in roles:
            roles["dictionary"] = roles.pop("count")
        return
    if roles.keys() == {"circuit", "outcome"} and not header.unknown:
        return  # A row for each shot.
    if not outcomes and not {"outcome", "share"} <= roles.keys():
        raise no_outcomes(header)
    shares = header.frequencies or "share" in roles
    if "total" not in roles and (shares or len(outcomes) == 1):
        what = "Frequencies" if shares else "The counts of a single outcome"
        raise GSTError(f"{what} need a 'count total' column. Add it, or {GIVE_COLUMNS}.")
