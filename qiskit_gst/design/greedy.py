"""The greedy choice of circuits: each time, the one that lowers a weighted variance most.

Pair number k is preparation fiducial k // M with measurement fiducial k % M. Information is
counted in the limit of many repeats, where a circuit sees only its germ's commutant.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import groupby, pairwise
from math import exp
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from qiskit_gst.core.basis import Array
from qiskit_gst.core.second_core import shared_map
from qiskit_gst.core.sequences import Word
from qiskit_gst.design.amplification import Amplifier, exceeds, gaps
from qiskit_gst.design.depths import BaseCircuit
from qiskit_gst.design.fiducials import Side

# Shot noise is judged as if this share of the signal survived, so no outcome looks noiseless.
# Large gate sets are noisier.
_VISIBILITY, _LARGE_VISIBILITY = 0.9, 0.8
_RIDGE = 1e-4
_WELL_SEEN = 1e-3
# Near eigenvalues act as one until the repeats have drawn their phases this far apart.
_NEAR, _UNRESOLVED = 0.1, 2.0

Selection = dict[BaseCircuit, list[int]]


class Probe:
    """How the circuits of a design respond to the amplified directions, at one gate set.

    Args:
        amplifier: The gate set's unitaries.
        preps: The preparation fiducials.
        meas: The measurement fiducials.
        bases: The base circuits.
        decay: The η by which each gate shrinks the signal, as exp(-η). Default: none.
        visibility: The share of the signal that survives preparation and measurement.
    """

    def __init__(
        self,
        amplifier: Amplifier,
        preps: Sequence[Word],
        meas: Sequence[Word],
        bases: Sequence[BaseCircuit],
        decay: Mapping[str, float] | None = None,
        visibility: float | None = None,
    ) -> None:
        self.amplifier, self._decay = amplifier, decay or {}
        self._visibility = visibility or (_LARGE_VISIBILITY if amplifier.large else _VISIBILITY)
        self.twirls = {
            base.germ: amplifier.twirl(base.germ, min(_UNRESOLVED / base.power, _NEAR))
            for base in bases
            if base.last
        }
        self.pair_count = len(preps) * len(meas)
        self._states = Side(amplifier.layout, True).vectors(preps)[:, 0]
        self._effects = Side(amplifier.layout, False).vectors(meas)
        mixed = self._effects[:, :, 0] / np.sqrt(amplifier.layout.dimension)
        self._background = np.tile(np.maximum(mixed, 1e-9), (len(preps), 1))

    def rows(
        self, base: BaseCircuit, depth: int, *, limit: bool = False, dtype: Any = np.float32
    ) -> Array:
        """Return dp/sqrt(p) over ``depth``, of shape (pairs, outcomes, commutant).

        With ``limit``, count only what goes on being amplified however deep the circuit.
        """
        twirl = self.twirls[base.germ]
        ideal, slopes = twirl.response(self._states, self._effects, base.power, limit, dtype)
        left = exp(-min(base.power * sum(self._decay.get(name, 0) for name in base.germ), 10))
        contrast = left * self._visibility
        noisy = contrast * np.maximum(ideal, 0) + (1 - contrast) * self._background
        slopes *= (left * base.power / depth / np.sqrt(noisy)).astype(dtype)[:, :, None]
        if not self.amplifier.large:
            return slopes
        # The slopes cancel along sqrt(p), which a reflection sends to the last outcome.
        normal = np.sqrt(noisy).astype(dtype)[:, :, None]
        return slopes[:, :-1] - normal[:, :-1] / (1 + normal[:, -1:]) * slopes[:, -1:]

    def unseen(self, selection: Selection) -> Array:
        """Return orthonormal rows that span what the germs' deepest circuits do not amplify."""
        # Single precision is quicker, and can show that nothing is even nearly missing.
        if exceeds(self._deepest(selection, np.float32), _WELL_SEEN):
            return np.empty((0, self.amplifier.size))
        return gaps(self._deepest(selection, np.float64))

    def _deepest(self, selection: Selection, dtype: Any) -> Array:
        information = self.amplifier.gauge_projector.astype(dtype)
        for base, pairs in selection.items():
            if base.last and pairs:
                rows = self.rows(base, base.depth, limit=True, dtype=dtype)[pairs]
                self.twirls[base.germ].add_information(information, rows)
        return information


class Knowledge:
    """The information gathered so far at one gate set, divided by the current depth squared.

    What is lowered is the trace of its inverse, relative to its present value, times ``share``.
    """

    def __init__(self, probe: Probe, share: float = 1.0) -> None:
        self.probe, self.share, self.depth = probe, share, 1
        amplifier = probe.amplifier
        # Linear inversion measures every direction about equally well.
        inversion = probe.pair_count / amplifier.layout.width / 2
        self.information = np.eye(amplifier.size, dtype=np.float32) * np.float32(inversion)

    @cached_property
    def _floor(self) -> Array:
        floor = self.probe.amplifier.gauge_projector.astype(np.float32)
        floor[np.diag_indices(len(floor))] += _RIDGE
        return floor

    def deepen(self, depth: int) -> None:
        """Change the unit of the information."""
        self.information *= np.float32((self.depth / depth) ** 2)
        self.depth = depth

    def covariance(self, expected: Array | None = None, separate: bool = False) -> Array:
        """Return the inverse of the information, with some more that is ``expected``.

        With ``separate``, each gate's part is inverted as if the other gates were known.
        """
        total = self.information + self._floor
        if expected is not None:
            total += expected
        # Rounding in single precision must not make the matrix indefinite.
        total[np.diag_indices(len(total))] += 1e-5 * total.diagonal().max()
        if not separate:
            return _inverse(total)
        covariance, gates = np.zeros_like(total), len(self.probe.amplifier.layout.free_gates)
        for start, stop in pairwise(range(0, len(total) + 1, len(total) // gates)):
            covariance[start:stop, start:stop] = _inverse(total[start:stop, start:stop])
        return covariance

    def weights(self, covariance: Array) -> tuple[float, Array | None]:
        """Return w and K, where Tr[(w + K Kᵀ) C] is the variance to lower."""
        return self.share / float(np.trace(covariance)), None


def _inverse(matrix: Array) -> Array:
    factor, _ = lapack.spotrf(matrix.T, overwrite_a=True)
    upper, _ = lapack.spotri(factor, overwrite_c=True)
    full = upper + upper.T
    np.fill_diagonal(full, upper.diagonal())
    return full


class _Germ:
    """One germ's candidate circuits at one gate set, and what each would gain.

    With covariance C and weights W, a circuit with rows r over the germ's Jacobian A lowers Tr W C
    by about Σ r S rᵀ / (1 + r F rᵀ), where F = A C Aᵀ and S = A C W C Aᵀ.
    """

    def __init__(self, known: Knowledge, bases: Sequence[BaseCircuit]) -> None:
        self._known, self._twirl = known, known.probe.twirls[bases[0].germ]
        parts = [known.probe.rows(base, known.depth) for base in bases]
        self._rows = np.concatenate(parts) if parts[1:] else parts[0]
        self._flat = self._rows.reshape(-1, self._rows.shape[2])
        self._eye = np.eye(self._rows.shape[1], dtype=np.float32)
        self._ones = np.ones(len(self._eye), dtype=np.float32)

    def refresh(
        self, covariance: Array, separate: bool, weight: float, further: Array | None
    ) -> None:
        images, self._first = self._twirl.sandwich(covariance, separate)
        self._second = images @ images.T * np.float32(weight)
        if further is not None:
            self._second += (weighted := images @ further) @ weighted.T
        self._leverages = np.vecdot(self._flat @ self._first, self._flat)
        self._drops = np.vecdot(self._flat @ self._second, self._flat)

    def gains(self) -> Array:
        return (self._drops / (1 + np.abs(self._leverages))).reshape(
            -1, len(self._eye)
        ) @ self._ones

    def take(self, index: int) -> None:
        """Lower F by uᵀu and S by uᵀv + vᵀu, as adding this circuit does."""
        row = self._rows[index]
        image = row @ self._first
        factor, _ = lapack.spotrf(image @ row.T + self._eye, lower=True)
        whitening, _ = lapack.strtri(factor, lower=True)
        row, u = whitening @ row, whitening @ image
        v = row @ self._second
        v -= (0.5 * (v @ row.T)) @ u
        both = np.concatenate([u, v])
        _subtract(self._first, u, u)
        _subtract(self._second, both, np.concatenate([v, u]))
        products = (both @ self._flat.T).reshape(2, len(u), -1)
        leverages, drops = self._ones @ (products * products[0])
        self._leverages -= leverages
        self._drops -= 2 * drops

    def add_average(self, information: Array) -> None:
        """Add about the mean information of the candidates."""
        sizes = np.einsum("rk,rk->k", self._flat, self._flat) / len(self._rows)
        self._twirl.add_information(information, np.diag(np.sqrt(sizes)))

    def record(self, indices: list[int]) -> None:
        self._twirl.add_information(self._known.information, self._rows[indices])


def _subtract(symmetric: Array, left: Array, right: Array) -> None:
    """Subtract leftᵀ right in place."""
    blas.sgemm(-1.0, left.T, right.T, 1.0, symmetric.T, trans_b=True, overwrite_c=True)


class Level:
    """The greedy choice among the circuits around ``bases``, in which each germ's are adjacent.

    Taking a circuit updates the gains of its own germ alone. What it tells about other germs'
    directions arrives at the next ``refresh``.

    Attributes:
        open: Shape (bases, pairs): the circuits that may still be taken.
        gains: The same shape: the relative fall in the variance, times ``worth``.
        chosen: The pairs taken for each base circuit.
    """

    def __init__(
        self,
        bases: Sequence[BaseCircuit],
        knowledge: Sequence[Knowledge],
        rng: np.random.Generator,
        worth: Array | float = 1.0,
    ) -> None:
        self.bases, self._knowledge = bases, knowledge
        for known in knowledge:
            known.deepen(max(base.depth for base in bases))
        groups = [list(places) for _, places in groupby(range(len(bases)), lambda k: bases[k].germ)]
        self._spans = [slice(places[0], places[-1] + 1) for places in groups]
        self._owners = [number for number, places in enumerate(groups) for _ in places]
        self._large = knowledge[0].probe.amplifier.large
        self._germs = shared_map(
            lambda span: [_Germ(known, bases[span]) for known in knowledge],
            self._spans,
            self._large,
        )
        self._pending: list[list[int]] = [[] for _ in groups]
        self.chosen: list[list[int]] = [[] for _ in bases]
        self.open = np.ones((len(bases), knowledge[0].probe.pair_count), dtype=bool)
        self.gains = np.zeros(self.open.shape)
        # Symmetric gates give exact ties, which rounding errors should not be left to break.
        self._worth = worth * (1 + 1e-2 * rng.random(self.open.shape))

    def best(self, among: Array | None = None) -> tuple[int, int] | None:
        """Return the place of a base circuit and a pair, if possible ``among`` certain bases."""
        allowed = self.open if among is None else self.open & among[:, None]
        index = int(np.argmax(np.where(allowed, self.gains, -np.inf)))
        if allowed.flat[index]:
            return divmod(index, allowed.shape[1])
        return None if among is None else self.best()

    def take(self, place: int, pair: int) -> None:
        """Add a circuit to the design."""
        self.open[place, pair] = False
        self.chosen[place].append(pair)
        owner = self._owners[place]
        index = (place - self._spans[owner].start) * self.open.shape[1] + pair
        self._pending[owner].append(index)
        for germ in self._germs[owner]:
            germ.take(index)
        self._score(owner)

    def record(self) -> None:
        """Add the circuits taken since the last call to what is known."""
        for germs, indices in zip(self._germs, self._pending, strict=True):
            for germ in germs if indices else ():
                germ.record(indices)
            indices.clear()

    @cached_property
    def _averages(self) -> list[Array]:
        """The mean information of a candidate, at each gate set."""
        totals = [np.zeros_like(known.information) for known in self._knowledge]
        for germs in self._germs:
            for germ, total in zip(germs, totals, strict=True):
                germ.add_average(total)
        return [total / len(self._germs) for total in totals]

    def refresh(self, expected: float = 0, separate: bool = False) -> None:
        """Bring all the gains up to date, as if ``expected`` average circuits were taken too.

        ``separate`` is as in ``Knowledge.covariance``, and halves the time.
        """
        self.record()
        states = []
        for number, known in enumerate(self._knowledge):
            more = expected * self._averages[number] if expected else None
            covariance = known.covariance(more, separate)
            states.append((covariance, separate, *known.weights(covariance)))

        def renew(owner: int) -> None:
            for germ, state in zip(self._germs[owner], states, strict=True):
                germ.refresh(*state)
            self._score(owner)

        shared_map(renew, range(len(self._germs)), self._large)

    def _score(self, owner: int) -> None:
        span, (first, *others) = self._spans[owner], self._germs[owner]
        total = sum((germ.gains() for germ in others), first.gains())
        self.gains[span] = total.reshape(-1, self.open.shape[1]) * self._worth[span]
