"""The circuits that every pair plays, ranked by what they add to the Fisher information."""

from functools import lru_cache
from math import pi

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.threads import one_blas_thread
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.pair_forward import (
    FIDUCIALS,
    JITTERS,
    PairCircuit,
    PairTable,
    Prediction,
)
from qiskit_gst.crosstalk.pair_model import PairModel, PairTiming
from qiskit_gst.crosstalk.pulses import pulse_forms

DEFAULT_DEPTH = 64
FEWEST_CIRCUITS = 120
STAGES = 4

# Those with aa and bb are echoes, which tell decay from jitter.
_SINGLES = (
    *("a", "aA", "aAA", "aaA", "aaaA", "aB", "aBB", "waa", "wwwwaa", "wA", "aAaAA"),
    *("aaaaaabb", "aaaaaabbBB", "aaaaB", "aaaaBBB"),
)
_JOINT = ("w", "ab", "aabb", "aAbB", "aAAbBB", "wwwwaabb", "aaAAbbBB", "aAb", "abB")
_ENTANGLING = (
    *("e", "eA", "eB", "eAB", "eAA", "eBB", "eAABB", "ea", "eb", "eab", "eaA", "ebB", "eaAbB"),
    *("eaa", "ebb", "eaabb", "eeaabb", "eeeeaabb", "eeeeeeeeaabb", "eeAB", "eeAABB", "eaBB"),
    *("ebAA", "eeaAAbBB", "eeaaAAbb", "eeaabbBB"),
)
_GERMS = (*_SINGLES, *(g.translate(str.maketrans("abAB", "baBA")) for g in _SINGLES), *_JOINT)

# In microseconds. Longer circuits would show little but the jitter.
_LONGEST, _LONGEST_ENTANGLING = 8.0, 20.0
_TRIED = 12
# The turns in which the stages are given a circuit, at first and later on.
_FIRST_TURNS, _LATER_TURNS = (0, 3, 1, 2, 3, 1, 0, 3, 2, 3), (3, 3, 2, 3, 3, 3, 1, 3, 3, 3)
# Each qubit at rest and flipped, which shows a dead one before any fit.
BASIS_CIRCUITS = tuple(PairCircuit(prep, "", 1, 0) for prep in (0, 1, 6, 7))


def stages(table: PairTable, timing: PairTiming) -> Array:
    """Return the first stage of the fit that may use each circuit without slipping a turn."""
    entanglers = table.uses[:, pm.TIMED.index("e")]
    others = (table.lengths(timing) - entanglers * timing.entangler_layer) / timing.sx_layer
    by_others = np.searchsorted([6.5, 20.5, 72.5], others)
    return np.maximum(by_others, np.searchsorted([0.5, 1.5, 8.5], entanglers))


def typical_parameters(timing: PairTiming, flips: float = 1e-3, readout: float = 0.01) -> Array:
    """Return the parameters of a good device with no coherent error."""
    theta = np.zeros(timing.size)
    for own in (theta[: pm.PER_QUBIT], theta[pm.PER_QUBIT : pm.ZZ]):
        own[[pm.RELAXATION, pm.DEPHASING]] = 1 / 200, 1 / 800
        own[pm.SX_FLIPS], own[[pm.P1_GIVEN_0, pm.P0_GIVEN_1]] = 5e-5, readout
    theta[pm.GATE_FLIPS] = flips / 15
    return theta


def whitened(model: PairModel, table: PairTable, theta: Array, shots: float) -> Array:
    """Return the rows R, by circuit and outcome, for which the Fisher information is RᵀR."""
    prediction = Prediction(model, table, theta)
    weights = shots / np.maximum(prediction.probabilities, 3 / shots)
    return prediction.jacobian(averaged=False) * np.sqrt(weights)[..., None]


def candidates(timing: PairTiming, depth: int, rng: np.random.Generator) -> list[PairCircuit]:
    """Return the circuits to choose from: each germ at a few powers, with random fiducials."""
    found = []
    for germ in ("", *_GERMS, *(_ENTANGLING if timing.gate else ())):
        layers = sum(map(germ.count, pm.TIMED))
        longest = _LONGEST_ENTANGLING if "e" in germ else _LONGEST
        fitting = [
            2**k
            for k in range(1, depth.bit_length())
            if germ and layers * 2**k <= 1.25 * depth
            if timing.length(germ) * 2**k <= longest * max(1, depth / DEFAULT_DEPTH)
        ]
        powers = {1, *fitting[-2:], *fitting[1::2][:2]} if layers <= depth else ()
        for power in sorted(powers):
            tried = _TRIED * (8 if germ in ("", "e") and power == 1 else 2 if power > 4 else 1)
            preps, others = rng.integers(FIDUCIALS, size=(2, tried))
            # Measuring along the prepared axes often gives a sure outcome, which shows decay best.
            meas = np.where(np.arange(tried) % 2, others, _same_axes(preps))
            found += [
                PairCircuit(p, germ, power, m)
                for p, m in zip(preps.tolist(), meas.tolist(), strict=True)
            ]
    return list(dict.fromkeys(found))


def _same_axes(fiducials: Array) -> Array:
    second, first = np.divmod(fiducials, 6)
    return 6 * second * (second > 1) + first * (first > 1)


def _wanted(timing: PairTiming) -> Array:
    """Return the combinations of parameters to measure, each over the error bar wished for."""
    scales = np.zeros(timing.size)
    for own in (scales[: pm.PER_QUBIT], scales[pm.PER_QUBIT : pm.ZZ]):
        own[[pm.DETUNING, pm.RELAXATION, pm.DEPHASING]] = 1 / 0.006, 1 / 2e-3, 1 / 2e-3
        own[pm.SX_ANGLES], own[pm.SX_FLIPS] = 1 / 1e-3, 1 / 3e-4
    scales[pm.ZZ], scales[pm.DRIVE] = 1 / 0.005, 1 / 2e-4
    sums = np.zeros((3, timing.size))
    sums[0, pm.SX_FLIPS] = sums[1, pm.PER_QUBIT + pm.SX_FLIPS] = 1 / 1e-4
    if timing.gate:
        scales[pm.GATE_TURNS], scales[pm.GATE_FLIPS] = 1 / 1e-3, 1 / 4e-4
        sums[2, pm.GATE_FLIPS] = 1 / 4e-5
        for start in (0, pm.PER_QUBIT):
            decay = start + np.array([pm.RELAXATION, pm.EXCITATION, pm.DEPHASING])
            sums[2, decay] = np.array([0.5, 0.5, 1]) * timing.entangler / 4e-5
    return np.vstack([np.diag(scales)[scales > 0], sums])[:, : pm.SIZE]


class _Gains:
    """What each candidate would take off the wanted variances, at one guess of the device."""

    def __init__(self, rows: Array, prior: Array, wanted: Array) -> None:
        # Coordinates in which the posterior is white keep single precision enough.
        self._rows, self._wanted, self._precision = rows, wanted, prior.copy()
        scale = np.sqrt(np.einsum("cok,cok->k", rows, rows) + np.diag(prior))
        self._scale, self._single = scale, (rows / scale).astype(np.float32)

    def add(self, chosen: list[int]) -> None:
        rows = self._rows[chosen].reshape(-1, pm.SIZE)
        self._precision += rows.T @ rows

    def of(self, among: Array) -> Array:
        root = np.linalg.inv(np.linalg.cholesky(self._precision)).T
        both = np.hstack([root, root @ (self._wanted @ root).T]) * self._scale[:, None]
        seen = (self._single[among].reshape(-1, pm.SIZE) @ both.astype(np.float32)) ** 2
        # Each outcome is taken by itself, which is close enough to rank by.
        gains = seen[:, pm.SIZE :].sum(axis=1) / (1 + seen[:, : pm.SIZE].sum(axis=1))
        return gains.reshape(-1, 4).sum(axis=1)


def _guesses(timing: PairTiming) -> list[Array]:
    """Return a device with no coherent error, and one whose phases scramble deep circuits."""
    plain = typical_parameters(timing)
    rough = plain.copy()
    rough[[pm.DETUNING, pm.PER_QUBIT + pm.DETUNING, pm.ZZ]] = (
        2 * pi * np.array([-0.11, -0.07, 0.13])
    )
    rough[pm.DRIVE[:, 2]], rough[JITTERS] = (0.006, -0.004), 0
    return [plain, rough]


@lru_cache(maxsize=8)
@one_blas_thread()
def ranked_circuits(timing: PairTiming, depth: int, count: int) -> tuple[PairCircuit, ...]:
    """Return circuits in an order such that those at the start make a good design by themselves.

    They are chosen greedily, a few at a time, to lower the sum of the wanted variances. Each
    stage of the fit gets its share, judged by what it and the earlier stages measure.
    """
    pool = list(
        dict.fromkeys([*BASIS_CIRCUITS, *candidates(timing, depth, np.random.default_rng(0))])
    )
    table, model = PairTable(pool), pm.pair_model(timing, pulse_forms(timing.gate)[0])
    stage, wanted, guesses = stages(table, timing), _wanted(timing), _guesses(timing)
    rows = [whitened(model, table, theta, 1000)[..., : pm.SIZE] for theta in guesses]
    prior = model.prior(guesses[0])[: pm.SIZE, : pm.SIZE]
    gains = [[_Gains(own, prior, wanted) for own in rows] for _ in range(STAGES)]
    chosen: list[int] = []

    def add(picked: list[int]) -> None:
        chosen.extend(picked)
        for level, judges in enumerate(gains):
            for judge in judges:
                judge.add([k for k in picked if stage[k] <= level])

    add(list(range(len(BASIS_CIRCUITS))))
    turn = 0
    while len(chosen) < count:
        turns = _FIRST_TURNS if len(chosen) < FEWEST_CIRCUITS else _LATER_TURNS
        level, turn = turns[turn % len(turns)], turn + 1
        among = np.setdiff1d(np.flatnonzero(stage <= level), chosen)
        if not len(among):
            among = np.flatnonzero(stage <= level)
        order = among[np.argsort(-sum(judge.of(among) for judge in gains[level]), kind="stable")]
        # Circuits of one germ say much the same, so a batch takes one of each.
        firsts = np.sort(np.unique(table.germ[order], return_index=True)[1])
        add(order[firsts[: 2 + len(chosen) // 60]].tolist())
    return tuple(pool[k] for k in chosen[:count])
