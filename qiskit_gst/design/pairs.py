"""Fiducial-pair reduction: the pairs that are run around each base circuit."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from math import ceil

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.sequences import GateSequence, Word, sequence_key
from qiskit_gst.design.amplification import AMPLIFIED, Amplifier
from qiskit_gst.design.depths import BaseCircuit
from qiskit_gst.design.greedy import Knowledge, Level, Probe, Selection

REDUCTIONS = ("per_germ", "global", "random")

# Circuits at one depth, in units of the fewest that could see every direction. The deepest give
# the precision. The others only have to keep the fit on the right branch of each phase.
_LAST_SHARE, _EARLY_SHARE = 2.4, 0.5
# Small gate sets can afford more, which keeps them precise when decoherence comes early.
_LAST_MINIMUM, _EARLY_MINIMUM = 100, 32
# The covariance is renewed this often while as many circuits are taken as there are directions.
_REFRESHES = 8
# For a large gate set it is renewed only at the start of a depth, for each gate separately, and at
# these points of a depth with many circuits. To make up for that, this share of the circuits yet to
# come count as average ones, so that two germs do not both take up the directions that they share.
_LARGE_REFRESHES, _FORESIGHT = (0.35, 0.6, 0.8), 0.12


def circuits_of_base(amplifier: Amplifier, base: BaseCircuit, germs: int, sparing: bool) -> float:
    """Return a base circuit's part in the circuits of its depth, among this many germs."""
    outcomes = max(map(len, amplifier.layout.outcomes.values()))
    fewest = amplifier.amplifiable / max(outcomes - 1, 1)
    if base.last:
        return max(_LAST_SHARE * fewest, _LAST_MINIMUM) / (2 if sparing else 1) / germs
    least = max(_EARLY_MINIMUM / 2, germs) if sparing else _EARLY_MINIMUM
    return max(_EARLY_SHARE * fewest, least) / germs


@dataclass
class Reducer:
    """Chooses pairs for ``bases``. Single gates are not among them: those keep every pair.

    Attributes:
        sparing: Take only what completeness and the fit need, as more will be chosen later.
        complete_at: How many of the probes must see all that the germs amplify. Default: all.
        known: The keys of the circuits taken so far, those of linear inversion included.
    """

    probes: Sequence[Probe]
    preps: Sequence[Word]
    meas: Sequence[Word]
    bases: Sequence[BaseCircuit]
    rng: np.random.Generator
    sparing: bool = False
    complete_at: int | None = None
    known: set[int] = field(default_factory=set)

    def reduce(self, method: str, fraction: float) -> Selection:
        """Return the pairs of each base circuit. All that the germs amplify stays amplified."""
        everything = list(range(self.probes[0].pair_count))
        whole = {b: everything for b in self.bases if b.power * len(b.germ) == 1}
        reduced = [base for base in self.bases if base not in whole]
        if method == "per_germ":
            selection = self._per_germ(reduced)
        elif method == "global":
            selection = self._global(reduced)
        else:
            keep = ceil(fraction * len(everything))
            selection = {b: self.rng.permutation(everything)[:keep].tolist() for b in reduced}
        selection |= whole
        for probe in self.probes[: self.complete_at]:
            for base, pair in _fill_gaps(probe, selection, shared=method == "global"):
                self.known.add(self._key(base.germ, base.power, pair))
        return {base: sorted(set(selection[base])) for base in self.bases}

    @cached_property
    def knowledge(self) -> list[Knowledge]:
        """What the circuits so far tell. The target counts as much as the other cases together."""
        target, *others = self.probes
        return [Knowledge(target), *(Knowledge(probe, 1 / len(others)) for probe in others)]

    def take_best(self, level: Level, among: Array | None = None) -> tuple[int, int] | None:
        """Take the best circuit of ``level`` that does not play the same gates as another."""
        while choice := level.best(among):
            base = level.bases[choice[0]]
            if (key := self._key(base.germ, base.power, choice[1])) not in self.known:
                self.known.add(key)
                level.take(*choice)
                return choice
            level.open[choice] = False
        return None

    def _budget(self, bases: Sequence[BaseCircuit]) -> int:
        """Return the number of circuits for these base circuits, which share one depth."""
        amplifier, germs = self.probes[0].amplifier, len(self.probes[0].twirls)
        # A germ takes part from its first power on, so the shallowest depths stay small.
        parts = (circuits_of_base(amplifier, base, germs, self.sparing) for base in bases)
        return ceil(sum(parts) - 1e-9)

    def _key(self, germ: Word, power: int, pair: int) -> int:
        prep, meas = divmod(pair, len(self.meas))
        return sequence_key(GateSequence(self.preps[prep], germ, power, self.meas[meas]))

    def _per_germ(self, bases: Sequence[BaseCircuit]) -> Selection:
        """Go up the depths, each time adding the circuits that lower the total variance most."""
        pairs = range(self.probes[0].pair_count)
        inversion = [(), *((name,) for name in self.probes[0].amplifier.layout.target.gates)]
        self.known |= {self._key(germ, 1, pair) for germ in inversion for pair in pairs}
        selection: Selection = {}
        for _, group in groupby(bases, key=lambda base: base.depth):
            level = Level(list(group), self.knowledge, self.rng)
            budget = self._budget(level.bases)
            refreshes = _refreshes(budget, self.probes[0].amplifier)
            # Each base circuit gets one pair first.
            waiting = np.ones(len(level.bases), dtype=bool)
            for count in range(budget):
                if count in refreshes:
                    level.refresh(*refreshes[count])
                if choice := self.take_best(level, waiting if count < len(waiting) else None):
                    waiting[choice[0]] = False
            level.record()
            selection |= dict(zip(level.bases, level.chosen, strict=True))
        return selection

    def _global(self, bases: Sequence[BaseCircuit]) -> Selection:
        """Choose one set of pairs for all base circuits, judged on each germ's deepest."""
        deepest, shared = [base for base in bases if base.last], []
        if deepest:
            level = Level(deepest, self.knowledge, self.rng)
            for _ in range(min(ceil(self._budget(deepest) / len(deepest)), level.open.shape[1])):
                level.refresh()
                shared.append(int(np.argmax(np.where(level.open[0], level.gains.sum(axis=0), -1))))
                for place in range(len(deepest)):
                    level.take(place, shared[-1])
        return dict.fromkeys(bases, shared)


def _refreshes(budget: int, amplifier: Amplifier) -> dict[int, tuple[float, bool]]:
    """Return the counts at which to call ``Level.refresh``, and its arguments."""
    if not amplifier.large:
        return dict.fromkeys(range(0, budget, max(8, amplifier.size // _REFRESHES)), (0.0, False))
    if budget < amplifier.size / 4:
        return {0: (0.0, True)}
    points = (0, *_LARGE_REFRESHES)
    return {int(done * budget): (_FORESIGHT * (1 - done) * budget, not done) for done in points}


def _fill_gaps(
    probe: Probe, selection: Selection, shared: bool
) -> Iterator[tuple[BaseCircuit, int]]:
    """Add pairs to the deepest base circuits, and yield each, while any shows a new direction."""
    missing = probe.unseen(selection)
    deepest = [base for base in selection if base.last]
    if not len(missing) or not deepest:
        return
    rows = [probe.rows(base, base.depth, limit=True, dtype=float) for base in deepest]
    reach = [probe.twirls[base.germ].jacobian @ missing.T for base in deepest]
    # How much each circuit sees of the directions that are still missing.
    sizes = np.array([_sizes(*parts) for parts in zip(rows, reach, strict=True)])
    found = np.empty((0, len(missing)))
    while len(found) < len(missing):
        if sizes.max() < 10 * AMPLIFIED:
            return
        place, pair = divmod(int(np.argmax(sizes >= sizes.max() * (1 - 1e-6))), sizes.shape[1])
        seen = rows[place][pair] @ reach[place]
        _, values, new = np.linalg.svd(seen - seen @ found.T @ found, full_matrices=False)
        # What this pair barely sees is left for another to see well.
        new = new[values > 0.1 * values[0]]
        found = np.concatenate([found, new])
        sizes -= [_sizes(own, part @ new.T) for own, part in zip(rows, reach, strict=True)]
        for base in list(selection) if shared else [deepest[place]]:
            selection[base] = [*selection[base], pair]
            yield base, pair


def _sizes(rows: Array, directions: Array) -> Array:
    images = (rows.reshape(-1, len(directions)) @ directions).reshape(len(rows), -1)
    return np.vecdot(images, images)
