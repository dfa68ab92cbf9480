"""The text of a circuit: pyGSTi's ``Gx(GxGy)^8Gy@(0)``, or names with spaces, ``sx (sx rz)^8``."""

import json
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeAlias

from qiskit_gst.core.angles import ANGLES
from qiskit_gst.core.sequences import MAX_LENGTH, GateSequence, Word, as_sequence
from qiskit_gst.core.standard_gates import QISKIT_ROTATIONS
from qiskit_gst.exceptions import GSTError

MAX_NESTING = 32
MAX_TEXT = 10_000_000
MAX_WRITTEN_OUT = 1_000_000
_LONGEST_FIDUCIAL = 16
_SHORT = 6
_LONG = 1000

# A capital letter starts the next name, so a qubit's label can only begin with one, such as Q.
_LABEL = (
    r"(?:[GIM][a-z0-9_]++|rho[a-z0-9_]*+)(?:;[a-z0-9_Q./-]++)*+"
    r"(?::(?:[QTLAD][a-z0-9_]*+|[a-z0-9_]++))*+"
)
_LABELS = re.compile(_LABEL)
_RUN = re.compile(f"(?:{_LABEL})++")
_WORD = r"[^\W\d][\w:;./+-]*+"
# Only after a rotation's name is (pi) an angle, and not a gate called pi in brackets.
_ROTATION = (
    rf"(?:(?i:{'|'.join(QISKIT_ROTATIONS)})(?:_[0-9]++)*+\(|(?!G)[^\W\d]\w*+\((?![pP][iI]\w*+\)))"
    rf"(?=[-+ ]*+[0-9.pPπ]){ANGLES}\)(?:_[0-9]++)*+"
)
_TOKEN = re.compile(
    rf"""(?P<gap>[\s*,|~]++|![0-9.]++)|(?P<rotation>{_ROTATION})|(?P<word>{_WORD})
    |(?P<open>\()|(?P<close>\))|\^\s*+(?P<power>[0-9]++)
    |(?P<empty>\{{\s*+\}})|\[(?P<layer>[^][]*+)\]|(?P<implicit>\{{\w++\}})
    |(?P<quoted>"(?:[^"\\]|\\.)++")|'(?P<literal>[^'\\]++)'|(?P<other>.)""",
    re.VERBOSE,
)
_SUFFIX = re.compile(r"@([^@]*+)(?:@\w++)?\s*+$")
_QUBITS = re.compile(r"\s*+(?:\(([\w\s,*-]*+)\)|([\w*]*+))\s*+")


@dataclass(frozen=True, slots=True)
class _Repeat:
    body: tuple["_Part", ...]
    power: int
    length: int
    bracketed: bool


_Part: TypeAlias = Word | _Repeat


@dataclass(frozen=True, slots=True)
class Circuit:
    """A circuit as it was written, with no repeat expanded yet.

    Attributes:
        parts: Words and repeats, in time order.
        germ: The index of the part that stays a power, if there is a repeat.
        qubits: The labels in ``@(...)``, if any.
        written_out: How many gates ``sequence`` will store.
    """

    parts: tuple[_Part, ...]
    germ: int | None = None
    qubits: Word | None = None
    written_out: int = 0

    def names(self) -> set[str]:
        """Return the names that are used."""
        return _names(self.parts)

    def sequence(self, renamed: Mapping[str, str] | None = None) -> GateSequence:
        """Return the sequence, with the gates in ``renamed`` under their other names."""

        def word(parts: Iterable[_Part]) -> Word:
            names = _expand(parts)
            return tuple(map(renamed.get, names, names)) if renamed else names

        germ = None if self.germ is None else self.parts[self.germ]
        if self.germ is None or not isinstance(germ, _Repeat):
            return as_sequence(word(self.parts))
        before, after = self.parts[: self.germ], self.parts[self.germ + 1 :]
        return GateSequence(word(before), word(germ.body), germ.power, word(after))


def parse_circuit(text: str) -> Circuit:
    """Parse a circuit, in time and memory that follow the text's length and not the circuit's."""
    if len(text) > MAX_TEXT:
        raise GSTError(
            f"A circuit's text is past the limit of {MAX_TEXT:,} characters. "
            "Write its repeats as powers, such as (GxGy)^512."
        )
    if max(map(text.count, "G[ ")) > MAX_WRITTEN_OUT:
        raise _too_many_gates()
    # A second @ numbers the repeats of one circuit, which are added like any others.
    suffix = _SUFFIX.search(text, text.rfind('"') + 1)
    parts = _parts(text[: suffix.start()] if suffix else text)
    repeats = {k: part for k, part in enumerate(parts) if isinstance(part, _Repeat)}
    germ = max(repeats, key=lambda k: _germ_rank(repeats[k]), default=None)
    length = sum(map(_length, parts))
    _check_length(length)
    stored = length - (0 if germ is None else _saving(repeats[germ]))
    if stored > MAX_WRITTEN_OUT:
        raise _too_many_gates()
    return Circuit(tuple(parts), germ, _qubits(suffix[1]) if suffix else None, stored)


def is_pygsti_name(name: str) -> bool:
    """Say whether pyGSTi's grammar takes ``name`` as one layer, and gives it back unchanged."""
    if name.startswith("[") and name.endswith("]"):
        gates = _split(name[1:-1])
        parallel = len(gates) > 1 and all(g[0] in "GI" and ":" in g for g in gates)
        return name == "[]" or parallel
    return name == "{idle}" or (bool(_LABELS.fullmatch(name)) and not name.startswith("I"))


def is_pygsti_instrument(name: str) -> bool:
    """Say whether pyGSTi's grammar takes ``name`` for an instrument, alone or in a layer."""
    return any(gate[0] == "I" and _LABELS.fullmatch(gate) for gate in layer_gates(name))


def is_plain_name(name: str) -> bool:
    """Say whether ``name`` reads back as itself between spaces, without quotes."""
    plain = re.fullmatch(r"[A-Za-z_][\w:]*", name, re.ASCII) and _split(name) == (name,)
    rotation = re.fullmatch(_ROTATION, name) and not re.search("[ ,+]", name)
    return is_pygsti_name(name) or bool(plain or rotation)


def layer_gates(name: str) -> Word:
    """Return the gates of a parallel layer such as ``[Gx:0Gy:1]``, or else the name itself."""
    return _split(name[1:-1]) if name.startswith("[") and is_pygsti_name(name) else (name,)


def format_circuit(sequence: GateSequence, spell: Callable[[str], str], separator: str) -> str:
    """Return text that ``parse_circuit`` splits into the same fiducials, germ and power."""
    before, germ, after = (
        separator.join(map(spell, word))
        for word in (sequence.prep_fiducial, sequence.germ, sequence.meas_fiducial)
    )
    if not (before or after) and sequence.power == 1 and len(sequence) <= _SHORT:
        return germ or "{}"
    base = f"({germ or '{}'})" + (f"^{sequence.power}" if sequence.power > 1 else "")
    return separator.join(filter(None, [before, base, after]))


def _parts(text: str) -> list[_Part]:
    stack: list[list[_Part]] = [[]]
    previous = None
    for count, token in enumerate(_TOKEN.finditer(text)):
        kind = token.lastgroup or "other"
        if count > 2 * MAX_WRITTEN_OUT:
            raise _too_many_gates()
        if kind == "gap":
            continue
        if kind == "open":
            if len(stack) > MAX_NESTING:
                raise GSTError(f"Brackets are nested deeper than the limit of {MAX_NESTING}.")
            stack.append([])
        elif kind == "close" and len(stack) > 1:
            body = stack.pop()
            stack[-1].append(_repeat(body, 1, bracketed=True))
        elif kind == "power" and previous not in (None, "open"):
            _raise_last(stack[-1], token[kind])
        elif token[0] == "\ufffd":
            raise GSTError(
                "The circuit has letters in an unknown encoding. Save the file as UTF-8."
            )
        elif kind in ("close", "power", "other"):
            raise _unreadable(text, f"{token[0].strip()!r:.20} is not expected there")
        else:
            stack[-1].append(_word(kind, token[kind]))
        previous = kind
    if len(stack) > 1:
        raise _unreadable(text, "a bracket is not closed")
    return _tidied(stack[0])


def _too_many_gates() -> GSTError:
    return GSTError(
        f"Apart from its longest repeat, a circuit is past the limit of {MAX_WRITTEN_OUT:,} "
        "gates. Write it as one power, such as (GxGy)^512, between two short sequences."
    )


def _unreadable(text: str, cause: str) -> GSTError:
    return GSTError(
        f"Cannot read the circuit {text[:80]!r}: {cause}. A circuit looks like Gx(GxGy)^4Gy "
        "or sx (sx rz)^4, and the empty one is {}."
    )


def _word(kind: str, text: str) -> Word:
    if kind == "word":
        return (_short_split if len(text) < 200 else _split)(text)
    if kind == "rotation":
        return (sys.intern(text.replace(" ", "")),)
    if kind == "layer":
        inside = "".join(text.split())
        if inside and not _RUN.fullmatch(inside):
            raise _unreadable(f"[{text}]", "a layer holds gates such as Gxpi2:0Gypi2:1")
        return (sys.intern(inside if len(_split(inside)) == 1 else f"[{inside}]"),)
    if kind == "quoted":
        try:
            return (sys.intern(json.loads(text)),)
        except ValueError as error:
            raise _unreadable(text, "the quoted name is damaged") from error
    return () if kind == "empty" else (text,)


def _split(text: str) -> Word:
    """Split a run of pyGSTi's names. Any other word is one name."""
    if not _RUN.fullmatch(text):
        return (text,) if text else ()
    return tuple(sys.intern(match[0]) for match in _LABELS.finditer(text))


_short_split = lru_cache(maxsize=4096)(_split)


def _raise_last(parts: list[_Part], digits: str) -> None:
    """Apply a power to the bracket or the single gate before it."""
    digits = digits.lstrip("0") or "0"
    _check_length(10 ** min(len(digits) - 1, 20))
    last = parts.pop()
    if isinstance(last, _Repeat):
        parts.append(_repeat([last], int(digits), bracketed=last.bracketed))
    else:
        parts += [last[:-1], _repeat([last[-1:]], int(digits), bracketed=False)]


def _repeat(body: list[_Part], power: int, *, bracketed: bool) -> _Repeat:
    parts = [part for part in body if _length(part)] if power else []
    length = sum(map(_length, parts)) * power
    _check_length(length)
    if len(parts) == 1 and isinstance(parts[0], _Repeat):
        return _Repeat(parts[0].body, parts[0].power * power, length, bracketed)
    return _Repeat(tuple(parts), power if parts else 1, length, bracketed)


def _tidied(parts: Iterable[_Part]) -> list[_Part]:
    """Open brackets that only hide a long repeat, and join neighbouring powers of one germ."""
    tidy: list[_Part] = []
    for part in parts:
        last = tidy[-1] if tidy else None
        if not isinstance(part, _Repeat):
            tidy += [part] if part else []
        elif part.power == 1 and part.length > _LONG:
            tidy += _tidied(part.body)
        elif isinstance(last, _Repeat) and last.body == part.body and part.length > _LONG:
            tidy[-1] = _Repeat(part.body, last.power + part.power, last.length + part.length, True)
        else:
            tidy.append(part)
    return tidy


def _germ_rank(repeat: _Repeat) -> tuple[int, bool, int]:
    """Prefer the longest repeat, but not a fiducial's Gx^3 to a germ in brackets."""
    saving = _saving(repeat)
    return saving if saving > _LONGEST_FIDUCIAL else 0, repeat.bracketed, repeat.length


def _saving(repeat: _Repeat) -> int:
    return repeat.length - repeat.length // repeat.power


def _length(part: _Part) -> int:
    return part.length if isinstance(part, _Repeat) else len(part)


def _check_length(length: int) -> None:
    if length > MAX_LENGTH:
        raise GSTError(f"A circuit is longer than the limit of {MAX_LENGTH:.0e} gates.")


def _expand(parts: Iterable[_Part]) -> Word:
    names: list[str] = []
    for part in parts:
        names += _expand(part.body) * part.power if isinstance(part, _Repeat) else part
    return tuple(names)


def _names(parts: Iterable[_Part]) -> set[str]:
    return set().union(*(_names(p.body) if isinstance(p, _Repeat) else p for p in parts))


@lru_cache(maxsize=16)
def _qubits(text: str) -> Word | None:
    match = _QUBITS.fullmatch(text) if len(text) < 1000 else None
    labels = tuple((match[1] or match[2] or "").replace(",", " ").split()) if match else ()
    if not match or len(set(labels)) < len(labels):
        raise _unreadable(f"@{text}", "it must end with distinct qubits, such as @(0,1)")
    return None if labels in ((), ("*",)) else labels
