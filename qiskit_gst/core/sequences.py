"""Gate sequences that keep their (fiducial, germ, power, fiducial) structure."""

from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from hashlib import blake2b
from itertools import chain, repeat
from typing import Any, TypeAlias

import numpy as np

from qiskit_gst.core.checks import whole_number
from qiskit_gst.exceptions import GSTError, public

Word: TypeAlias = tuple[str, ...]

MAX_LENGTH = 10**12
_SHORT = 32
_LONGEST_GERM = 32
_LONGEST_TUPLE = 100_000

# Two sequences are compared through a polynomial fingerprint, which needs no power expanded.
_PRIME = 2**127 - 1
_RADIX = 0x5851F42D4C957F2D14057B7EF767814F


@public
class GateSequence(Sequence[str]):
    """The circuit ``prep_fiducial + germ * power + meas_fiducial``, in time order.

    It reads, compares and hashes like the tuple of its gate names, however that is split, but it
    never stores the repeats. For a gate set with several preparations or measurements, the first
    name may be a preparation's and the last a measurement's.
    """

    __slots__ = ("_germ", "_hash", "_key", "_length", "_meas", "_power", "_prep")

    def __init__(
        self,
        prep_fiducial: Iterable[str] = (),
        germ: Iterable[str] = (),
        power: int = 1,
        meas_fiducial: Iterable[str] = (),
    ) -> None:
        self._prep, self._germ, self._meas = map(as_word, (prep_fiducial, germ, meas_fiducial))
        self._power = whole_number(power, "power", minimum=0)
        if not (self._germ and self._power):
            self._germ, self._power = (), 1
        self._length = len(self._prep) + len(self._germ) * self._power + len(self._meas)
        if self._length > MAX_LENGTH:
            raise GSTError(f"A circuit is longer than the limit of {MAX_LENGTH:.0e} gates.")
        value = 0
        for word, repeats in ((self._prep, 1), (self._germ, self._power), (self._meas, 1)):
            part, shift = (_cached if len(word) <= _SHORT else _fingerprint)(word, repeats)
            value = (value * shift + part) % _PRIME
        self._key = value
        self._hash: int | None = None

    @property
    def prep_fiducial(self) -> Word:
        """The gates before the germ."""
        return self._prep

    @property
    def germ(self) -> Word:
        """The gates that are repeated."""
        return self._germ

    @property
    def power(self) -> int:
        """How often the germ is played."""
        return self._power

    @property
    def meas_fiducial(self) -> Word:
        """The gates after the germ."""
        return self._meas

    @property
    def depth(self) -> int:
        """The number of gates between the fiducials."""
        return len(self._germ) * self._power

    def count(self, value: Any) -> int:
        """Return how often a gate is played."""
        return (self._prep + self._meas).count(value) + self._germ.count(value) * self._power

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return chain(self._prep, chain.from_iterable(repeat(self._germ, self._power)), self._meas)

    def __contains__(self, value: object) -> bool:
        return value in self._prep or value in self._germ or value in self._meas

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[i] for i in range(self._length)[index])
        offset = range(self._length)[index] - len(self._prep)
        if offset < 0:
            return self._prep[offset]
        if offset < self.depth:
            return self._germ[offset % len(self._germ)]
        return self._meas[offset - self.depth]

    def __eq__(self, other: object) -> bool:
        if isinstance(other, GateSequence):
            return self._key == other._key
        if isinstance(other, tuple):
            return len(other) == self._length and other == tuple(self)
        return NotImplemented

    def __hash__(self) -> int:
        if self._hash is None:
            self._hash = hash(tuple(self) if self._length <= _LONGEST_TUPLE else self._key)
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return GateSequence.__json_decode__, ((self._prep, self._germ, self._power, self._meas),)

    def __repr__(self) -> str:
        return f"GateSequence({self._prep}, {self._germ}, {self._power}, {self._meas})"

    def __str__(self) -> str:
        base = [f"({' '.join(self._germ)})^{self._power}"] if self._power > 1 else self._germ
        return " ".join([*self._prep, *base, *self._meas]) or "{}"

    def __json_encode__(self) -> list[Any]:
        return [list(self._prep), list(self._germ), self._power, list(self._meas)]

    @classmethod
    def __json_decode__(cls, value: Sequence[Any]) -> "GateSequence":
        prep, germ, power, meas = value
        if cls is not GateSequence or not all(
            isinstance(w, list | tuple) for w in (prep, germ, meas)
        ):
            return cls(*value)
        make = _shared if len(prep) + len(germ) + len(meas) <= _SHORT else cls
        return make(tuple(prep), tuple(germ), power, tuple(meas))


def sequence_key(sequence: GateSequence) -> int:
    """Return a number that identifies the gates played. As a key it is cheaper than ``hash``."""
    return sequence._key


def as_word(names: Iterable[str]) -> Word:
    """Return ``names`` as a tuple, if it is a sequence of gate names."""
    if isinstance(names, str):
        raise GSTError(f"A sequence is a tuple of gate names: write ({names!r},), not {names!r}.")
    word = tuple(names) if isinstance(names, Iterable) else None
    if word is None or not all(isinstance(name, str) for name in word):
        raise GSTError(f"A sequence is a tuple of gate names, not {names!r:.80}.")
    return word


def as_sequence(names: Iterable[str]) -> GateSequence:
    """Return a ``GateSequence``, finding the repeated germ of a circuit that is written out."""
    if isinstance(names, GateSequence):
        return names
    word = as_word(names)
    start, period, power = _central_run(word)
    return GateSequence(
        word[:start], word[start : start + period], power, word[start + period * power :]
    )


def _central_run(word: Word) -> tuple[int, int, int]:
    """Return the start, period and power of the longest repetition through a word's middle."""
    best, saved, size = (0, len(word), 1), 5, len(word)
    if size <= 10:
        return best
    codes = {name: code for code, name in enumerate(set(word))}
    letters = np.fromiter(map(codes.__getitem__, word), dtype=np.int32, count=size)
    for period in range(1, min(_LONGEST_GERM, size // 2) + 1):
        middle = (size - period) // 2
        if size - period <= saved:
            break
        if word[middle] != word[middle + period]:
            continue
        breaks = np.flatnonzero(letters[period:] != letters[:-period])
        after = int(np.searchsorted(breaks, middle))
        start = int(breaks[after - 1]) + 1 if after else 0
        stop = int(breaks[after]) + period if after < len(breaks) else size
        if stop - start - period > saved:
            saved = stop - start - period
            # One rotation stands for all, so that circuits with the same germ share its powers.
            start = min(range(start, start + period), key=lambda i: word[i : i + period])
            if (stop - start) // period > 1:
                best = (start, period, (stop - start) // period)
    return best


@lru_cache(maxsize=1024)
def _name_code(name: str) -> int:
    return int.from_bytes(blake2b(name.encode(errors="surrogatepass"), digest_size=15).digest())


def _fingerprint(word: Word, power: int) -> tuple[int, int]:
    """Return the fingerprint of ``word * power``, and the radix to the power of its length."""
    value = 0
    for name in word:
        value = (value * _RADIX + _name_code(name)) % _PRIME
    shift = pow(_RADIX, len(word), _PRIME)
    if power == 1:
        return value, shift
    total = pow(shift, power, _PRIME)
    return value * (total - 1) * pow(shift - 1, -1, _PRIME) % _PRIME, total


_cached = lru_cache(maxsize=4096)(_fingerprint)
# The qubits of a device play the same sequences, and can share the objects.
_shared = lru_cache(maxsize=4096, typed=True)(GateSequence)
