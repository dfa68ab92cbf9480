"""The part of a backend that crosstalk tomography covers: its qubits, couplers and timing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import ceil, lcm
from typing import Any, NamedTuple, Self

from qiskit.providers import BackendV2

from qiskit_gst.core.checks import checked_qubits, listing
from qiskit_gst.devices.backends import Device
from qiskit_gst.devices.native import ENTANGLERS, standard_instructions
from qiskit_gst.exceptions import GSTError

MAX_QUBITS = 1000
MAX_NEIGHBOURS = 6

# The unit of time, in seconds, for a backend that has no dt.
_PICOSECOND = 1e-12


class Region(NamedTuple):
    """What one fit covers: a coupler, a pair that the user named, or a qubit in no pair.

    Attributes:
        qubits: Physical qubits, in the order in which the entangler takes them.
        gate: The entangler, if there is one.
        ticks: Its length.
    """

    qubits: tuple[int, ...]
    gate: str | None = None
    ticks: int = 0

    @property
    def name(self) -> str:
        """Such as ``"Q2_Q3"``."""
        return qubit_names(self.qubits)


def qubit_names(qubits: Iterable[int]) -> str:
    """Return the name that result rows give to some physical qubits."""
    return "_".join(f"Q{qubit}" for qubit in qubits)


@dataclass(frozen=True)
class Chip:
    """A device, as the experiment and its analysis both see it.

    Attributes:
        name: The backend's.
        qubits: The physical qubit behind each classical bit.
        sx: The length of sx on each qubit that works.
        regions: What is fitted.
        links: The pairs of working qubits that may affect each other, the lower first. Those of
            faulty couplers are among them.
        skipped: The faulty qubits and couplers.
        tick: The seconds in one unit of time.
        in_dt: Whether that unit is the backend's dt.
        grid: Pulses start at multiples of this many ticks.
        places: Where the backend draws each of ``qubits``. Empty if it does not say.
    """

    name: str
    qubits: tuple[int, ...]
    sx: dict[int, int]
    regions: tuple[Region, ...]
    links: tuple[tuple[int, ...], ...]
    skipped: tuple[tuple[int, ...], ...]
    tick: float
    in_dt: bool
    grid: int
    places: tuple[tuple[float, ...], ...] = ()

    @cached_property
    def neighbours(self) -> dict[int, set[int]]:
        """The qubits linked to each working qubit."""
        found: dict[int, set[int]] = {qubit: set() for qubit in self.sx}
        for low, high in self.links:
            found[low].add(high)
            found[high].add(low)
        return found

    @cached_property
    def clbits(self) -> dict[int, int]:
        """The classical bit of each physical qubit."""
        return {qubit: k for k, qubit in enumerate(self.qubits)}

    @cached_property
    def sx_layer(self) -> int:
        """The length of a layer of sx."""
        return self.layer(self.sx.values())

    def around(self, qubits: Iterable[int]) -> set[int]:
        """Return the neighbours of some qubits, without those qubits."""
        own = set(qubits)
        return set().union(*(self.neighbours[qubit] for qubit in own)) - own

    def layer(self, lengths: Iterable[int]) -> int:
        """Return the length of a layer that holds gates of these lengths."""
        return ceil(max(lengths, default=0) / self.grid) * self.grid

    def microseconds(self, ticks: float) -> float:
        """Convert a length to the unit of the pair model."""
        return ticks * self.tick * 1e6

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {
            "name": self.name,
            "qubits": list(self.qubits),
            "sx": [[*item] for item in self.sx.items()],
            "regions": [[list(r.qubits), r.gate, r.ticks] for r in self.regions],
            **{k: [list(x) for x in getattr(self, k)] for k in ("links", "skipped", "places")},
            **{k: getattr(self, k) for k in ("tick", "in_dt", "grid")},
        }

    @classmethod
    def decode(cls, value: dict[str, Any]) -> Self:
        """Invert ``encode``."""
        return cls(
            str(value["name"]),
            tuple(value["qubits"]),
            dict(map(tuple, value["sx"])),
            tuple(Region(tuple(qubits), gate, ticks) for qubits, gate, ticks in value["regions"]),
            tuple(map(tuple, value["links"])),
            tuple(map(tuple, value["skipped"])),
            float(value["tick"]),
            bool(value["in_dt"]),
            int(value["grid"]),
            tuple(map(tuple, value["places"])),
        )


def check_size(count: int) -> None:
    """Refuse too many qubits, before anything is read about them."""
    if count > MAX_QUBITS:
        raise GSTError(
            f"Crosstalk tomography takes at most {MAX_QUBITS:,} qubits, not {count:,}. "
            "Take a part of the device at a time."
        )


def checked_pairs(pairs: Any, qubits: Sequence[int]) -> list[tuple[int, ...]]:
    """Return the further pairs that a user names, each with its lower qubit first."""
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise GSTError(f"pairs must be a list such as [(0, 2)], not {pairs!r:.80}.")
    found, known = [], set(qubits)
    for pair in pairs:
        try:
            low, high = sorted(checked_qubits(pair))
        except ValueError:
            raise GSTError(
                f"Each of pairs must be two distinct qubits, not {pair!r:.80}."
            ) from None
        if not {low, high} <= known:
            raise GSTError(f"The pair {(low, high)} is not within the experiment's working qubits.")
        found.append((low, high))
    return list(dict.fromkeys(found))


def _works(device: Device, name: str, qubits: tuple[int, ...]) -> bool:
    if not device.target.instruction_supported(name, qubits):
        return False
    try:
        device.layers(device.processor(qubits), {name: standard_instructions()[name]})
    except GSTError:
        return False
    return True


def working_qubits(device: Device, qubits: Iterable[int]) -> list[int]:
    """Return those of ``qubits`` that can play sx and rz, wait, and be measured."""
    supported = device.target.instruction_supported
    found = [
        qubit
        for qubit in qubits
        if supported("rz", (qubit,)) and supported("delay", (qubit,))
        if _works(device, "sx", (qubit,))
    ]
    if not found:
        raise GSTError(
            f"None of the qubits of {device.name} that were asked for has a working sx, rz, delay "
            "and measure. Crosstalk tomography needs them."
        )
    return found


def _couplings(backend: BackendV2, device: Device, qubits: set[int]) -> set[tuple[int, ...]]:
    target, found = device.target, set()
    for name in set(ENTANGLERS).intersection(target.operation_names):
        if None in target[name] and len(qubits) > MAX_NEIGHBOURS + 1:
            raise GSTError(
                f"{device.name} has no coupling map. Crosstalk tomography needs one, with at most "
                f"{MAX_NEIGHBOURS} neighbours for each qubit."
            )
        found |= set(combinations(qubits, 2) if None in target[name] else target[name])
    # IBM leaves a faulty coupler out of the Target, but it still joins its qubits.
    found |= set(map(tuple, getattr(_configuration(backend), "coupling_map", None) or ()))
    return {tuple(sorted(pair)) for pair in found if len(pair) == 2 and qubits.issuperset(pair)}


def _configuration(backend: BackendV2) -> Any:
    return backend.configuration() if hasattr(backend, "configuration") else None


def read_chip(backend: BackendV2, qubits: Sequence[int], pairs: Iterable[Any] = ()) -> Chip:
    """Describe ``qubits`` of a backend, with further ``pairs`` to test."""
    check_size(len(qubits))
    device = Device(backend)
    target, size = device.target, device.target.num_qubits
    if size is not None and (beyond := [qubit for qubit in qubits if qubit >= size]):
        raise GSTError(
            f"{device.name} has no qubit {listing(beyond)}: its qubits are 0 to {size - 1}."
        )
    tick, working = target.dt or _PICOSECOND, working_qubits(device, qubits)
    couplings, named = _couplings(backend, device, set(working)), checked_pairs(pairs, working)
    links = sorted(couplings.union(named))
    _check_neighbours(links)

    def ticks(name: str, where: tuple[int, ...]) -> int:
        if not (seconds := getattr(target[name].get(where), "duration", None)):
            raise GSTError(
                f"{device.name} does not say how long {name} takes on {where}. Crosstalk "
                "tomography needs that to keep the qubits in step."
            )
        return max(round(seconds / tick), 1)

    sx, regions = {qubit: ticks("sx", (qubit,)) for qubit in working}, []
    skipped: list[tuple[int, ...]] = [(qubit,) for qubit in qubits if qubit not in sx]
    for pair in links:
        ways = [(name, way) for name in ENTANGLERS for way in (pair, pair[::-1])]
        if usable := [Region(way, k, ticks(k, way)) for k, way in ways if _works(device, k, way)]:
            # Of a gate that is listed both ways, the quicker is the one that the hardware plays.
            regions.append(
                usable[0] if usable[0].gate == "cz" else min(usable, key=lambda r: r.ticks)
            )
        elif pair in named:
            regions.append(Region(pair))
        else:
            skipped.append(pair)
    paired = {qubit for region in regions for qubit in region.qubits}
    regions += [Region((qubit,)) for qubit in working if qubit not in paired]
    grid = lcm(target.granularity, target.pulse_alignment, target.acquire_alignment)
    coordinates = getattr(_configuration(backend), "coords", None) or ()
    places = [tuple(map(float, coordinates[q])) for q in qubits] if len(coordinates) == size else ()
    timing = tick, bool(target.dt), grid if target.dt else 1
    parts = tuple(regions), tuple(links), tuple(skipped)
    return Chip(device.name, tuple(qubits), sx, *parts, *timing, tuple(places))


def _check_neighbours(links: Sequence[tuple[int, ...]]) -> None:
    counts: dict[int, int] = {}
    for qubit in (qubit for link in links for qubit in link):
        counts[qubit] = counts.get(qubit, 0) + 1
        if counts[qubit] > MAX_NEIGHBOURS:
            raise GSTError(
                f"Qubit {qubit} is in more than {MAX_NEIGHBOURS} couplers and named pairs, which "
                "is the limit. Take fewer qubits, or name fewer pairs."
            )
