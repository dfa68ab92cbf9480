"""Germ selection: a small set of short circuits that amplifies every direction."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.linalg import get_lapack_funcs

from qiskit_gst.core.basis import Array
from qiskit_gst.core.sequences import Word
from qiskit_gst.design.amplification import AMPLIFIED, Amplifier
from qiskit_gst.design.fiducials import quarter_turn
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout

# Once the set is complete, a germ must repay its share of the shots this many times over.
_WORTH = 2.0
# Or it must help a direction with more than this variance. A gate's own germ leaves 1.
_WEAK = 8.0
# The most directions of a gate set for which the search takes no short cuts.
_SMALL = 100
_SKETCH = 8
_FINALISTS = 3
# Each round's longest candidate, and the information that it assumes on every direction. A round
# settles for weaker amplification than the one before.
_ROUNDS = ((6, 1e-4), (10, 1e-4), (16, 1e-6), (24, 1e-8))


def scenarios(layout: Layout, robust: bool, rng: np.random.Generator) -> list[Amplifier]:
    """Return the gate sets at which a design must work: the target, and if robust some near it."""
    target = Amplifier(layout)
    copies = 0 if not robust else 3 if target.size <= _SMALL else 1
    return [target, *(target.perturbed(rng) for _ in range(copies))]


def select_germs(amplifiers: Sequence[Amplifier], rng: np.random.Generator) -> tuple[Word, ...]:
    """Choose germs that are amplificationally complete for each of ``amplifiers``.

    The score is the paper's: N Tr[(JᵀJ)⁻¹] for N germs, here at equal depth. Starting from the
    free gates, the germ that lowers the trace most is added until the score levels off. The set
    for the first gate set alone comes first, so that a robust set contains the lean one.
    """
    layout = amplifiers[0].layout
    germs: list[Word] = [(name,) for name in layout.free_gates]
    if germs:
        _complete(germs, layout, amplifiers[:1], rng)
    if germs and amplifiers[1:]:
        _complete(germs, layout, amplifiers[1:], rng)
    return tuple(sorted(germs, key=len))


def _complete(
    germs: list[Word], layout: Layout, amplifiers: Sequence[Amplifier], rng: np.random.Generator
) -> None:
    """Extend ``germs``, turning to longer candidates while any direction is left out."""
    for longest, prior in _ROUNDS:
        pool = [w for w in dict.fromkeys(_candidates(layout, longest, rng)) if w not in germs]
        searches = [_Search(amplifier, germs, prior) for amplifier in amplifiers]
        for search in searches:
            search.sketch(pool, rng)
        _grow(germs, pool, searches, _WEAK if amplifiers[0].layout is layout else np.inf, rng)
        # One direction left out would alone have twice this variance.
        doubtful = [s for s in searches if s.variance() > 0.5 / (prior + AMPLIFIED)]
        missing = [search.amplifier.unamplified(germs) for search in doubtful]
        if not any(map(len, missing)):
            return
    raise GSTError(
        f"The search found no germs that amplify the last {max(map(len, missing))} of the "
        f"{amplifiers[0].amplifiable} directions of these gates. Pass germs of your own."
    )


class _Search:
    """The covariance that the germs so far leave at one gate set, and what others would add."""

    def __init__(self, amplifier: Amplifier, germs: Sequence[Word], prior: float) -> None:
        self.amplifier, self.prior = amplifier, prior
        # Single precision halves the time, and resolves variances from 1 to the first prior's.
        dtype = np.float32 if amplifier.size > _SMALL and prior >= _ROUNDS[0][1] else np.float64
        self.covariance = np.multiply(amplifier.gauge_projector, -1 / prior, dtype=dtype)
        self.covariance[np.diag_indices(amplifier.size)] += 1 / prior
        self._twirl = lru_cache(maxsize=16)(amplifier.twirl)
        self._sketches: Array = np.empty(0)
        for germ in germs:
            self.add(self.reduction(germ))

    def variance(self) -> float:
        return float(np.trace(self.covariance))

    def worst_variance(self, start: Array) -> float:
        """Estimate the largest eigenvalue of the covariance, by power iteration."""
        vector = start.astype(self.covariance.dtype)
        for _ in range(12):
            vector = self.covariance @ (vector / np.linalg.norm(vector))
        return float(np.linalg.norm(vector))

    def sketch(self, pool: Sequence[Word], rng: np.random.Generator) -> None:
        """Keep a few random combinations of each candidate's rows, which is enough to rank them."""
        mixing = rng.standard_normal((_SKETCH, self.amplifier.layout.width**2))
        self._sketches = np.empty((len(pool), _SKETCH, self.amplifier.size), dtype=np.float32)
        for sketch, germ in zip(self._sketches, pool, strict=True):
            sketch[:] = self.amplifier.sketch(germ, mixing / len(germ))

    def promise(self, rng: np.random.Generator) -> Array:
        """Estimate |J C²|² for each candidate: how strongly it amplifies the worst directions."""
        size = self.amplifier.size
        probes = rng.standard_normal((size, 16)).astype(self.covariance.dtype)
        probes = self.covariance @ (self.covariance @ probes)
        probes *= self.variance() / np.linalg.norm(probes)
        images = self._sketches.reshape(-1, size) @ probes.astype(np.float32)
        return np.square(images).reshape(len(self._sketches), -1).sum(axis=1)

    def reduction(self, germ: Word) -> Array:
        """Return R such that adding the germ lowers the covariance by RᵀR."""
        images, overlaps = self._twirl(germ).sandwich(self.covariance)
        # Information counts for each gate played.
        overlaps[np.diag_indices(len(overlaps))] += len(germ) ** 2
        factorize, invert = get_lapack_funcs(("potrf", "trtri"), [overlaps])
        return invert(factorize(overlaps, lower=True)[0], lower=True)[0] @ images

    def add(self, reduction: Array) -> None:
        self.covariance -= reduction.T @ reduction


def _grow(
    germs: list[Word],
    pool: list[Word],
    searches: list[_Search],
    weak: float,
    rng: np.random.Generator,
) -> None:
    """Move germs from the pool while they fill a gap, pay their way or help a weak direction."""
    unused = np.ones(len(pool), dtype=bool)
    while unused.any():
        promise = np.sum([search.promise(rng) for search in searches], axis=0)
        ranking = np.flatnonzero(unused)[np.argsort(-promise[unused], kind="stable")]
        trials = {k: [s.reduction(pool[k]) for s in searches] for k in ranking[:_FINALISTS]}
        gains = {k: sum(np.vdot(r, r) for r in reductions) for k, reductions in trials.items()}
        best = next(k for k in gains if gains[k] >= max(gains.values()) * (1 - 1e-5))
        gain, start = gains[best], rng.standard_normal(searches[0].amplifier.size)
        fills_gap = gain > 0.1 / searches[0].prior
        pays = gain * len(germs) > _WORTH * sum(search.variance() for search in searches)
        if not (fills_gap or pays or weak < searches[0].worst_variance(start) < 2 * gain):
            return
        for search, reduction in zip(searches, trials[best], strict=True):
            search.add(reduction)
        germs.append(pool[best])
        unused[best] = False


def _candidates(layout: Layout, longest: int, rng: np.random.Generator) -> Iterator[Word]:
    """Yield all the short germs, and a random sample of each greater length.

    Rotations and powers of a germ amplify the same directions, so one stands for them all.
    """
    gates = layout.target.gates
    # The longer searches also take a run of small rotations, a quarter turn, as one letter.
    runs = [(name,) * count for name in gates if (count := quarter_turn(gates[name]))]
    letters = [*((name,) for name in gates), *(runs if longest > _ROUNDS[1][0] else [])]
    quota = max(30, len(layout.free_gates) * layout.width * 3 // 2)
    for length in range(2, longest + 1):
        if len(letters) ** length <= 2 * quota * length:
            drawn = list(product(range(len(letters)), repeat=length))
        else:
            drawn = list(map(tuple, rng.integers(len(letters), size=(quota, length)).tolist()))
        turns = ({word[k:] + word[:k] for k in range(length)} for word in drawn)
        for word in sorted({min(turn) for turn in turns if len(turn) == length}):
            germ = tuple(name for k in word for name in letters[k])
            if len(set(germ)) > 1 and set(germ) - set(layout.fixed_gates):
                yield germ
