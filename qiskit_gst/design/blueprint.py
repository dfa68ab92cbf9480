"""Putting a design's circuits together: the unitary gates', and those of the other kinds."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from qiskit_gst.core.checks import listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.sequences import GateSequence, Word, sequence_key
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.design.collapses import (
    COLLAPSE_DEPTH,
    collapse_blocks,
    collapse_gaps,
    collapse_germs,
)
from qiskit_gst.design.completeness import fiducial_gaps, germ_gaps
from qiskit_gst.design.depths import Plaquette, checked_depth, depth_ladder, useful_depth
from qiskit_gst.design.fiducials import Side
from qiskit_gst.design.leakage_circuits import with_leakage_blocks
from qiskit_gst.design.request import Search, Words, circuit_blocks, fiducials_and_germs
from qiskit_gst.exceptions import GSTError, warn
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.level_layout import leaky_qubits


class Circuits(NamedTuple):
    """The parts of a ``Design`` that decide what is played.

    The blocks for leakage, if there are any, are those from ``leakage_start`` on.
    """

    preps: Words
    meas: Words
    germs: Words
    depths: tuple[int, ...]
    blocks: tuple[Plaquette, ...]
    leakage_start: int | None = None

    @property
    def sequences(self) -> tuple[GateSequence, ...]:
        """Each distinct circuit."""
        return distinct_sequences(self.preps, self.meas, self.blocks)


@dataclass(frozen=True)
class Blueprint:
    """All that is settled before the depths and the fiducial pairs.

    Attributes:
        ideal: The target.
        layout: The gates to design for, which differ from it if they came from an estimate.
        request: The search for the fiducials, and for the germs of the unitary gates.
        leakage: Whether to add the circuits that measure leakage, or their greatest depth.
    """

    ideal: GateSet
    layout: Layout
    request: Search
    leakage: bool | int = False

    def __post_init__(self) -> None:
        if not isinstance(self.leakage, bool):
            checked_depth(self.leakage, "leakage, unless it is True or False,")
        if self.leakage:
            leaky_qubits(self.ideal)  # Refuses other gate sets before any search.

    def at_depths(
        self,
        depths: tuple[int, ...],
        limits: Mapping[Word, int],
        decay: Mapping[str, float] | None,
        reduction: str | None,
        fraction: float,
    ) -> Circuits:
        """Take each germ up ``depths``, as far as its limit and the gates' ``decay`` allow."""
        germs = fiducials_and_germs(self.request)[2]
        stops = _stops((*germs, *self._collapse_germs), depths, limits, decay)
        depths = tuple(sorted({min(depth, max(stops.values(), default=1)) for depth in depths}))
        own = tuple(stops.pop(germ) for germ in germs)
        blocks = circuit_blocks(self.request, own, depths, reduction, fraction)
        circuits = self._completed(blocks, stops, depths, reduction is not None)
        return self._with_leakage(circuits, blocks)

    def around(
        self, needed: tuple[Plaquette, ...], ceiling: int, blocks: tuple[Plaquette, ...]
    ) -> Circuits:
        """Complete the ``blocks`` that a time budget chose, which hold the ``needed`` ones."""
        depths = depth_ladder(ceiling, 2, None)
        stops = dict.fromkeys(self._collapse_germs, min(COLLAPSE_DEPTH, ceiling))
        circuits = self._completed(blocks, stops, depths, True)
        reached = max(len(germ) * power for germ, power, _ in circuits.blocks)
        depths = depths[: bisect_left(depths, reached) + 1]
        return self._with_leakage(circuits._replace(depths=depths), needed)

    @one_blas_thread()
    def warn_of_gaps(self) -> None:
        """Warn rather than refuse, since the user may want a partial experiment."""
        request, layout = self.request, self.layout
        preps, meas, germs = fiducials_and_germs(request)
        found = fiducial_gaps(Side(layout, True), preps) + fiducial_gaps(Side(layout, False), meas)
        if request.germs is not None:
            found += germ_gaps(request.amplifiers()[0], germs)
            found += collapse_gaps(layout, [(germ, 2, None) for germ in request.collapse_germs])
        if found:
            warn(" ".join(["The design is incomplete.", *found]))

    @property
    def _collapse_germs(self) -> Words:
        given = self.request.germs is not None
        return self.request.collapse_germs if given else collapse_germs(self.layout)

    def _with_leakage(self, circuits: Circuits, known: tuple[Plaquette, ...]) -> Circuits:
        """Add the circuits that best measure leakage, beside the ``known`` ones."""
        if self.leakage is False:
            return circuits
        preps, meas, germs, depths, blocks, _ = circuits
        joined, depths = with_leakage_blocks(self.layout, preps, meas, known, depths, self.leakage)
        return Circuits(preps, meas, germs, depths, blocks + joined[len(known) :], len(blocks))

    def _completed(
        self,
        blocks: tuple[Plaquette, ...],
        stops: Mapping[Word, int],
        depths: tuple[int, ...],
        reduce: bool,
    ) -> Circuits:
        """Add the circuits of the germs in ``stops``, which measure or reset."""
        preps, meas, germs = fiducials_and_germs(self.request)
        blocks += collapse_blocks(self.layout, stops, depths, (len(preps), len(meas)), reduce)
        ordered = sorted(blocks, key=lambda block: bisect_left(depths, len(block[0]) * block[1]))
        return Circuits(preps, meas, (*germs, *stops), depths, tuple(ordered))


@lru_cache(maxsize=16)
def distinct_sequences(
    preps: Words, meas: Words, blocks: tuple[Plaquette, ...]
) -> tuple[GateSequence, ...]:
    """Return the circuits of ``blocks``. Of those that play the same gates, the first is kept."""
    found: dict[int, GateSequence] = {}
    for germ, power, pairs in blocks:
        for pair in range(len(preps) * len(meas)) if pairs is None else pairs:
            sequence = GateSequence(preps[pair // len(meas)], germ, power, meas[pair % len(meas)])
            found.setdefault(sequence_key(sequence), sequence)
    return tuple(found.values())


def _stops(
    germs: Words,
    depths: Sequence[int],
    limits: Mapping[Word, int],
    decay: Mapping[str, float] | None,
) -> dict[Word, int]:
    """Return each germ's maximum depth."""
    if strangers := [germ for germ in limits if germ not in germs]:
        raise GSTError(
            f"germ_depths names {listing(strangers)}, which the design does not have. "
            f"Its germs are {listing(germs)}."
        )
    stops = {}
    for germ in germs:
        if decay is None:
            stops[germ] = depths[-1]
        elif decay.keys() >= set(germ):
            stops[germ] = useful_depth(germ, decay, depths)
        else:
            stops[germ] = min(COLLAPSE_DEPTH, depths[-1])
    return {germ: min(stop, limits.get(germ, stop)) for germ, stop in stops.items()}
