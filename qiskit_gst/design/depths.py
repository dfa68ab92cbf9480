"""The depths of an experiment, and the base circuits that each germ has at them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import ceil, log
from numbers import Real
from typing import Any

from qiskit_gst.core.checks import whole_number
from qiskit_gst.core.sequences import Word
from qiskit_gst.exceptions import GSTError

MAX_DEPTH = 10**9
MAX_DEPTHS = 64
# Where "auto" stops for gates that report little or no error.
AUTO_CEILING = 8192
# By the number of qubits.
DEFAULT_DEPTHS = {1: 256, 2: 32}

# A germ, its power, and the fiducial pairs around it. None stands for all of them.
Plaquette = tuple[Word, int, tuple[int, ...] | None]


@dataclass(frozen=True)
class BaseCircuit:
    """A germ's power at one of the experiment's depths. ``last`` marks the germ's deepest."""

    germ: Word
    power: int
    depth: int
    last: bool


def checked_depth(value: Any, name: str) -> int:
    """Return ``value`` as a depth."""
    depth = whole_number(value, name)
    if depth > MAX_DEPTH:
        raise GSTError(f"{name} is {depth:,}, and the limit is {MAX_DEPTH:,}.")
    return depth


def depth_ladder(deepest: int | None, base: Any, explicit: Iterable[int] | None) -> tuple[int, ...]:
    """Return 1, base, base², ... and ``deepest``, or else the ``explicit`` depths up to it."""
    if not isinstance(base, Real) or not 1 < float(base) <= MAX_DEPTH:
        raise GSTError(f"depth_base must be a number above 1, not {base!r}.")
    if explicit is not None:
        if not isinstance(explicit, Iterable) or not (given := list(explicit)):
            raise GSTError(f"depths must be a non-empty list of whole numbers, not {explicit!r}.")
        depths = {checked_depth(depth, "each of depths") for depth in given}
        depths = {1} | {depth for depth in depths if depth <= (deepest or MAX_DEPTH)}
    elif deepest is None:
        raise GSTError('Give max_depth, as a whole number or "auto", or a list of depths.')
    else:
        depths, depth = {deepest}, 1
        while depth < deepest and len(depths) <= MAX_DEPTHS:
            depths.add(depth)
            # The first power of the base that rounds to a greater depth.
            depth = max(round(float(base) ** ceil(log(depth + 0.5, float(base)))), depth + 1)
    if len(depths) > MAX_DEPTHS:
        raise GSTError(f"There would be more than {MAX_DEPTHS} depths. Space them further apart.")
    return tuple(sorted(depths))


def useful_depth(germ: Word, decay: Mapping[str, float], depths: Sequence[int]) -> int:
    """Return the last of ``depths`` before decoherence ends the germ's gain.

    If one repeat shrinks the signal by exp(-η), then p repeats have the sensitivity p exp(-p η),
    which peaks at p = 1/η. The germ is kept at least until it has been played once.
    """
    rate = sum(decay[name] for name in germ)
    first = next((depth for depth in depths if depth >= len(germ)), depths[-1])
    return max([first, *(depth for depth in depths if depth // len(germ) * rate <= 1)])


def base_circuits(limits: Mapping[Word, int], depths: Sequence[int]) -> list[BaseCircuit]:
    """Return each germ's distinct powers, up to its own limit, in order of depth."""
    bases = []
    for germ, limit in limits.items():
        first_depth = {min(depth, limit) // len(germ): depth for depth in reversed(depths)}
        top = max(first_depth)
        bases += [BaseCircuit(germ, p, d, p == top) for p, d in first_depth.items() if p]
    return sorted(bases, key=lambda base: base.depth)
