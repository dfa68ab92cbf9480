"""The probabilities of a pair's circuits, and their derivatives."""

from collections.abc import Sequence
from itertools import product as combinations
from typing import NamedTuple

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.pair_model import SIZE, PairModel, PairTiming

# A qubit's six fiducials, as so many sx and so many quarter turns about Z.
PULSES, TURNS = np.array([0, 2, 1, 1, 1, 1]), np.array([0, 0, 0, 1, 2, 3])
FIDUCIALS = len(PULSES) ** 2

_SPAM = [
    w * pm.PER_QUBIT + k for w in (0, 1) for k in (pm.PREPARATION, pm.P1_GIVEN_0, pm.P0_GIVEN_1)
]
_DETUNINGS = np.array([pm.DETUNING, pm.PER_QUBIT + pm.DETUNING])
JITTERS = np.array([pm.JITTER, pm.PER_QUBIT + pm.JITTER])
_NODES = np.array(list(combinations((0, 1, -1), repeat=2)))
# Below this phase, in radians, jitter hardly changes the derivatives.
_SLIGHT = 0.25


class PairCircuit(NamedTuple):
    """A germ, repeated a power of two times between fiducials.

    A fiducial is 6 f1 + f0, where f is a wire's place in ``PULSES`` and ``TURNS``.
    """

    prep: int
    germ: str
    power: int
    meas: int

    def words(self) -> tuple[str, str]:
        """Return the layers before the germs, and those after them."""
        (pulses, turns), (last_pulses, last_turns) = _parts(self.prep), _parts(self.meas)
        return pulses + turns, last_turns + last_pulses

    def word(self) -> str:
        """Return all the layers."""
        before, after = self.words()
        return before + self.germ * self.power + after


def _parts(fiducial: int) -> tuple[str, str]:
    second, first = divmod(fiducial, 6)
    return "a" * PULSES[first] + "b" * PULSES[second], "A" * TURNS[first] + "B" * TURNS[second]


class PairTable:
    """Circuits, arranged so that each germ's powers are worked out once."""

    def __init__(self, circuits: Sequence[PairCircuit]) -> None:
        self.circuits = list(circuits)
        top: dict[str, int] = {}
        for circuit in circuits:
            top[circuit.germ] = max(top.get(circuit.germ, 1), circuit.power)
        # Those that are squared most often come first.
        self.germs = sorted(top, key=lambda germ: -top[germ])
        place = {germ: k for k, germ in enumerate(self.germs)}
        self.germ = np.array([place[c.germ] for c in circuits])
        self.level = np.array([c.power.bit_length() - 1 for c in circuits])
        self.reach = [sum(p >> k > 0 for p in top.values()) for k in range(self.level.max() + 1)]
        self.power = np.cumsum([0, *self.reach])[self.level] + self.germ
        self.prep, self.meas = (np.array([c[k] for c in circuits]) for k in (0, 3))
        words = [circuit.word() for circuit in circuits]
        self.uses = np.array([[word.count(name) for name in pm.TIMED] for word in words])

    def lengths(self, timing: PairTiming) -> Array:
        """Return how long each circuit takes."""
        return self.uses @ np.array([timing.length(name) for name in pm.TIMED])


_SECOND, _FIRST = np.divmod(np.arange(FIDUCIALS), 6)
# Each fiducial's place among the nine products of sx, and its turns.
_PULSED = 3 * PULSES[_SECOND] + PULSES[_FIRST]


def _frames() -> Array:
    return pm.quarter_turns()[TURNS[_FIRST], TURNS[_SECOND]]


def _virtual() -> dict[str, Array]:
    return {"A": pm.quarter_turns()[1, 0], "B": pm.quarter_turns()[0, 1]}


_PULSE_WORDS = ["a" * first + "b" * second for second in range(3) for first in range(3)]


class _Products:
    """Products of layers, with derivatives if the layers have them. Beginnings are shared."""

    def __init__(self, layers: dict[str, Array], slopes: dict[str, Array] | None = None) -> None:
        shape = layers["a"].shape
        self._layers, self._layer_slopes = layers | _virtual(), slopes
        self._known = {"": np.broadcast_to(np.eye(16), shape), **layers}
        self._slopes = {"": np.zeros((16, SIZE, 16)), **(slopes or {})}

    def value(self, word: str) -> Array:
        if word not in self._known:
            self._known[word] = self._layers[word[-1]] @ self.value(word[:-1])
        return self._known[word]

    def slopes(self, word: str) -> Array:
        if word not in self._slopes:
            assert self._layer_slopes is not None
            last, start = word[-1], word[:-1]
            found = (self._layers[last] @ self.slopes(start).reshape(16, -1)).reshape(-1, 16)
            if last in self._layer_slopes:
                found += self._layer_slopes[last].reshape(-1, 16) @ self.value(start)
            self._slopes[word] = found.reshape(16, SIZE, 16)
        return self._slopes[word]


def _powers(table: PairTable, products: _Products) -> list[Array]:
    powers = [np.array([products.value(germ) for germ in table.germs])]
    for count in table.reach[1:]:
        powers.append(powers[-1][:count] @ powers[-1][:count])
    return powers


def _probabilities(model: PairModel, table: PairTable, thetas: Array) -> Array:
    """Return probabilities by row of ``thetas``, circuit and outcome. The rows share their SPAM."""
    products = _Products({k: pm.product(factors, thetas) for k, factors in model.layers.items()})
    state, effects = pm.spam(thetas[0])
    pulses, frames = np.array([products.value(w) for w in _PULSE_WORDS]), _frames()[:, None]
    states = frames @ (pulses @ state)[_PULSED, ..., None]
    readouts = (effects @ pulses)[_PULSED] @ frames
    final = np.concatenate(_powers(table, products))[table.power] @ states[table.prep]
    return (readouts[table.meas] @ final)[..., 0].swapaxes(0, 1)


def _jacobian(model: PairModel, table: PairTable, theta: Array) -> Array:
    """Return derivatives by circuit, outcome and parameter, with no jitter."""
    pairs = {k: pm.product_with_slopes(factors, theta) for k, factors in model.layers.items()}
    products = _Products(*({k: pair[part] for k, pair in pairs.items()} for part in (0, 1)))
    state, effects = pm.spam(theta)
    pulses = np.array([products.value(word) for word in _PULSE_WORDS])
    pulse_slopes = np.array([products.slopes(word) for word in _PULSE_WORDS])
    state_slopes = pulse_slopes @ state
    # The last outcome's derivative follows from the others'.
    effect_slopes = (effects[:3] @ pulse_slopes.reshape(9, 16, -1)).reshape(9, 3, SIZE, 16)
    for k in _SPAM:
        moved = pm.spam(theta + (np.arange(len(theta)) == k))
        state_slopes[:, :, k] = pulses @ (moved[0] - state)
        effect_slopes[:, :, k] = (moved[1] - effects)[:3] @ pulses
    frames, powers = _frames(), _powers(table, products)
    states = (frames @ (pulses @ state)[_PULSED, :, None])[table.prep]
    readouts = ((effects[:3] @ pulses)[_PULSED] @ frames)[table.meas]
    whole = np.concatenate(powers)[table.power]

    jacobian = np.empty((len(states), 4, SIZE))
    found = jacobian[:, :3]
    found[:] = readouts @ whole @ frames[table.prep] @ state_slopes[_PULSED[table.prep]]
    final, pulsed = (frames[table.meas] @ (whole @ states))[..., 0], _PULSED[table.meas]
    for k, slopes in enumerate(effect_slopes):
        found[pulsed == k] += (final[pulsed == k] @ slopes.reshape(-1, 16).T).reshape(-1, 3, SIZE)
    by_germ = _germ_gradients(table, powers, states, readouts)
    for k, germ in enumerate(table.germs):
        if germ:
            slopes, own = products.slopes(germ).swapaxes(1, 2).reshape(256, SIZE), table.germ == k
            found[own] += (by_germ[own].reshape(-1, 256) @ slopes).reshape(-1, 3, SIZE)
    jacobian[:, 3] = -found.sum(axis=1)
    return jacobian


def _germ_gradients(table: PairTable, powers: list[Array], states: Array, readouts: Array) -> Array:
    """Return Σ_k (E G^(p-1-k))ᵀ (G^k ρ)ᵀ, the gradient of E G^p ρ with respect to G."""
    gradients = np.empty((len(states), 48, 16))
    for level in range(len(powers)):
        if not len(own := np.flatnonzero(table.level == level)):
            continue
        count = 2**level
        forward, backward = np.empty((len(own), count, 16)), np.empty((len(own), 3 * count, 16))
        forward[:, 0], backward[:, -3:] = states[own, :, 0], readouts[own]
        for k in range(level):
            power, done = powers[k][table.germ[own]], 2**k
            forward[:, done : 2 * done] = forward[:, :done] @ power.swapaxes(1, 2)
            backward[:, -6 * done : -3 * done] = backward[:, -3 * done :] @ power
        gradients[own] = backward.reshape(len(own), count, 48).swapaxes(1, 2) @ forward
    return gradients


class Prediction:
    """A pair's probabilities, averaged over the jitter of both detunings.

    The average is Gauss and Hermite's with three nodes for each qubit. For a slight jitter the
    nodes stay put and the weights change, so that its variance may pass through zero.

    ``JITTER_TURNS`` are taken as zero, and have only derivatives. Were their squares kept, their
    noise would pass for decay.

    Attributes:
        probabilities: By circuit and outcome.
    """

    def __init__(
        self, model: PairModel, table: PairTable, theta: Array, jitter: bool = True
    ) -> None:
        self._model, self._table, self._theta = model, table, theta
        self._jitter = jitter
        if not jitter:
            self.probabilities = _probabilities(model, table, theta[None])[0]
            return
        longest = max(float(table.lengths(model.timing).max()), 1e-3)
        variances = theta[JITTERS]
        self._free = variances * longest**2 > _SLIGHT**2
        self._variances = np.maximum(np.abs(variances), (0.03 / longest) ** 2)
        self._offsets = _NODES * np.sqrt(3 * self._variances)
        self._thetas = np.tile(theta, (len(_NODES), 1))
        self._thetas[:, _DETUNINGS] += self._offsets
        self._slopes = np.where(_NODES, 1 / 6, -1 / 3) / self._variances
        self._weights = (_NODES == 0) + self._slopes * variances
        self._at_nodes = _probabilities(model, table, self._thetas)
        self.probabilities = np.tensordot(self._weights.prod(axis=1), self._at_nodes, 1)

    @property
    def blurred(self) -> bool:
        """Whether the jitter is strong enough to change the derivatives."""
        return self._jitter and bool(self._free.any())

    def jacobian(self, averaged: bool = True) -> Array:
        """Return derivatives by circuit, outcome and parameter. Averaging costs nine times more."""
        jacobian = np.zeros((*self.probabilities.shape, len(self._theta)))
        if self._jitter:
            slopes = self._slopes * self._weights[:, ::-1]
            jacobian[..., JITTERS] = np.tensordot(self._at_nodes, slopes, (0, 0))
        if not (averaged and self.blurred):
            jacobian[..., :SIZE] += _jacobian(self._model, self._table, self._theta)
            return jacobian
        jacobian[..., JITTERS[self._free]] = 0
        weights = self._weights.prod(axis=1)
        for weight, theta, offsets in zip(weights, self._thetas, self._offsets, strict=True):
            own = weight * _jacobian(self._model, self._table, theta)
            jacobian[..., :SIZE] += own
            for wire in np.flatnonzero(self._free & (offsets != 0)):
                along = own[..., _DETUNINGS[wire]]
                jacobian[..., JITTERS[wire]] += along * offsets[wire] / (2 * self._variances[wire])
                if len(theta) > SIZE:
                    jacobian[..., pm.JITTER_TURNS[wire]] += offsets[wire] * own[..., pm.GATE_TURNS]
        return jacobian
