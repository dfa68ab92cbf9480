"""The model of two qubits whose neighbours rest in 0: its parameters, priors and layers.

Times are in microseconds and frequencies in radians for each microsecond. A qubit's own
parameters describe it while *all* its neighbours are in 0, so they are the same in every pair.
"""

from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from math import ceil, log2, pi

import numpy as np

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.generators import elementary_generators
from qiskit_gst.crosstalk.pulses import SMOOTH, pauli, segments

# A qubit's parameters. JITTER is the variance of the detuning from shot to shot.
DETUNING, RELAXATION, EXCITATION, DEPHASING, JITTER = range(5)
SX_ANGLES, SX_FLIPS = np.arange(5, 8), np.arange(8, 11)
PREPARATION, P1_GIVEN_0, P0_GIVEN_1 = range(11, 14)
PER_QUBIT = 14
# The pair's own follow those of its two qubits. Rows are by the driven wire.
ZZ = 2 * PER_QUBIT
DRIVE = ZZ + 1 + np.arange(6).reshape(2, 3)
# What sx gains while the partner is in 1, beyond the ZZ of a square pulse.
SHAPE = DRIVE + 6
GATE_TURNS = ZZ + 13 + np.arange(15)
GATE_FLIPS = GATE_TURNS + 15
SIZE = ZZ + 43
# How each qubit's detuning turns a cross-resonance gate, beyond what its assumed pulse gives.
JITTER_TURNS = SIZE + np.arange(30).reshape(2, 15)

# sx on each wire, the entangler, an idle, and a quarter turn about Z on each wire.
TIMED, VIRTUAL = "abew", "AB"

_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24
_EYE = np.eye(16)


@dataclass(frozen=True)
class PairTiming:
    """How long a pair's gates take, and the layers that hold them.

    Attributes:
        gate: The entangler, or None for a pair that idles in its place.
        sx: Its length on each wire.
        sx_layer: The length of a layer of sx, which is that of the slowest.
        entangler: The entangler's length.
        entangler_layer: The length of its layer.
        idle: The length of an idle layer.
    """

    gate: str | None
    sx: tuple[float, float]
    sx_layer: float
    entangler: float
    entangler_layer: float
    idle: float

    def length(self, word: str) -> float:
        """Return how long some layers take."""
        lengths = (self.sx_layer, self.sx_layer, self.entangler_layer, self.idle)
        return sum(word.count(name) * time for name, time in zip(TIMED, lengths, strict=True))

    @property
    def size(self) -> int:
        """The number of parameters."""
        return SIZE + JITTER_TURNS.size * (self.gate in ("ecr", "cx"))


@dataclass(frozen=True)
class Factor:
    """The map exp(``ideal`` + Σ θ[``index``] ``terms``)."""

    ideal: Array
    index: Array
    terms: Array

    def generator(self, theta: Array) -> Array:
        """Return the exponent, for each row of ``theta``."""
        change = theta[..., self.index] @ self.terms.reshape(len(self.index), 256)
        return self.ideal + change.reshape(*theta.shape[:-1], 16, 16)


def exponential(generators: Array) -> Array:
    """Return expm of a stack of small matrices, several times quicker than SciPy."""
    size = float(np.abs(generators).sum(axis=-1).max())
    squarings = min(ceil(log2(max(size, 0.125) * 8)), 40)
    small, eye = generators * 0.5**squarings, np.eye(generators.shape[-1])
    result = eye + small / 6
    for order in range(5, 0, -1):
        result = eye + small @ result / order
    for _ in range(squarings):
        result = result @ result
    return result


def product(factors: list[Factor], theta: Array) -> Array:
    """Return the transfer matrix of some factors in time order, for each row of ``theta``."""
    return reduce(lambda a, b: b @ a, exponential(np.array([f.generator(theta) for f in factors])))


def product_with_slopes(factors: list[Factor], theta: Array) -> tuple[Array, Array]:
    """Return a transfer matrix and its derivatives, of shape (16, SIZE, 16).

    Each exponential is differentiated by Simpson's rule, which is good to 1e-4 for a half turn.
    """
    step = exponential(np.array([factor.generator(theta) / 8 for factor in factors]))
    steps = [np.broadcast_to(_EYE, step.shape)]
    for _ in range(8):
        steps.append(step @ steps[-1])
    partial = np.stack(steps, axis=1)
    before = [_EYE]
    for whole in partial[:, -1]:
        before.append(whole @ before[-1])
    slopes, after = np.zeros((16, SIZE, 16)), _EYE
    for k, factor in reversed(list(enumerate(factors))):
        if count := len(factor.index):
            late = (after @ partial[k, ::-1]) * _SIMPSON[:, None, None]
            early = factor.terms.swapaxes(0, 1).reshape(-1, 16) @ (partial[k] @ before[k])
            change = late.swapaxes(0, 1).reshape(16, -1) @ early.reshape(-1, 16 * count)
            slopes[:, factor.index] += change.reshape(16, count, 16)
        after = after @ partial[k, -1]
    return before[-1], slopes


def turning(hamiltonian: Array) -> Array:
    """Return the generator ρ → -i[H, ρ]."""
    return 2 * basis.sandwich(hamiltonian, np.eye(len(hamiltonian))).imag


def _jump(operator: Array) -> Array:
    loss, eye = basis.dagger(operator) @ operator, np.eye(4)
    return (basis.sandwich(operator, basis.dagger(operator)) - basis.sandwich(loss, eye)).real


def _on(wire: int, operator: Array) -> Array:
    return np.kron(operator, np.eye(2)) if wire else np.kron(np.eye(2), operator)


@cache
def _static() -> tuple[Array, Array]:
    """Return the parameters that act at all times, and their generators."""
    lower, z = np.array([[0.0, 1.0], [0.0, 0.0]]), pauli("Z")
    terms = {ZZ: turning(np.diag([0.0, 0, 0, 1]))}
    for wire in (0, 1):
        own = {
            DETUNING: turning(_on(wire, z) / 2),
            RELAXATION: _jump(_on(wire, lower)),
            EXCITATION: _jump(_on(wire, lower.T)),
            DEPHASING: _jump(_on(wire, z)),
        }
        terms |= {wire * PER_QUBIT + k: term for k, term in own.items()}
    return np.array(list(terms)), np.array(list(terms.values()))


@cache
def _sx_terms(wire: int) -> tuple[Array, Array]:
    axes, excited = [pauli(axis) for axis in "XYZ"], _on(1 - wire, np.diag([0.0, 1.0]))
    terms = [turning(_on(wire, axis) / 2) for axis in axes]
    terms += [_jump(_on(wire, axis)) for axis in axes]
    terms += [turning(_on(1 - wire, axis) / 2) for axis in axes]
    terms += [turning(excited @ _on(wire, axis) / 2) for axis in axes]
    own = wire * PER_QUBIT + np.concatenate([SX_ANGLES, SX_FLIPS])
    return np.concatenate([own, DRIVE[wire], SHAPE[wire]]), np.array(terms)


def idling(time: float, ideal: Array | None = None) -> Factor:
    """Return what acts for ``time``, beside an ideal rotation if there is one."""
    index, terms = _static()
    if not time:
        index, terms = index[:0], terms[:0]
    return Factor(np.zeros((16, 16)) if ideal is None else turning(ideal), index, time * terms)


class PairModel:
    """The layers of one pair, as functions of the parameters.

    Attributes:
        timing: The lengths.
        form: How the entangler is played.
        gates: The factors of ``"a"``, ``"b"`` and ``"e"``, for their own lengths.
        layers: The factors of each timed layer, with the wait for slower gates elsewhere.
    """

    def __init__(self, timing: PairTiming, form: str = SMOOTH) -> None:
        self.timing, self.form = timing, form
        self.gates = {name: [self._sx(wire)] for wire, name in enumerate("ab")}
        self.gates["e"] = self._entangler() if timing.gate else [idling(timing.entangler)]
        self.layers = {"w": [idling(timing.idle)]}
        for name, own in zip("abe", (*timing.sx, timing.entangler), strict=True):
            wait = timing.length(name) - own
            self.layers[name] = self.gates[name] + ([idling(wait)] if wait > 1e-9 else [])

    def _sx(self, wire: int) -> Factor:
        static = idling(self.timing.sx[wire], _on(wire, segments("sx", SMOOTH)[0][1]))
        index, terms = _sx_terms(wire)
        return Factor(
            static.ideal, np.append(static.index, index), np.concatenate([static.terms, terms])
        )

    def _entangler(self) -> list[Factor]:
        assert self.timing.gate
        parts = segments(self.timing.gate, self.form)
        errors = np.concatenate([GATE_TURNS, GATE_FLIPS]), elementary_generators(4)[:30]
        pulse = [idling(share * self.timing.entangler, turn) for share, turn in parts]
        return [*pulse, Factor(np.zeros((16, 16)), *errors)]

    def prior(self, theta: Array) -> Array:
        """Return the precision of a Gaussian prior about zero.

        It fixes the gauge and tames what a short run leaves open. On all that is reported as
        determined, it is many times wider than the error bars.
        """
        widths = np.empty(self.timing.size)
        widths[:ZZ] = np.tile(_QUBIT_WIDTHS, 2)
        widths[ZZ], widths[DRIVE], widths[SHAPE] = 10.0, 0.1, (0.01, 0.001, 0.03)
        widths[GATE_TURNS] = 0.3 if self.timing.gate in ("ecr", "cx") else 0.1
        widths[SIZE:] = 0.15 * self.timing.entangler + 1e-9
        widths[GATE_FLIPS] = 1.0
        precision = np.diag(widths**-2.0)
        precision[np.ix_(GATE_FLIPS, GATE_FLIPS)] = _alike(15, max(theta[GATE_FLIPS].sum(), 4e-3))
        for start in (0, PER_QUBIT):
            precision[start : start + PER_QUBIT, start : start + PER_QUBIT] = qubit_prior()
        return precision


# The Y angle of sx is held at zero, which fixes where the qubit's X axis lies.
_QUBIT_WIDTHS = np.array([20, 0.3, 0.03, 0.3, 0.1, 0.3, 1e-6, 0.1, 1, 1, 1, 0.03, 0.3, 0.3])


def _alike(count: int, total: float) -> Array:
    """Return a prior that leaves a sum of rates free, and keeps them within ``total`` or so."""
    mean = np.full((count, count), 1 / count)
    return (np.eye(count) - mean) / (total / 2) ** 2 + mean * count / 0.3**2


@cache
def qubit_prior() -> Array:
    """Return the precision of the prior on one qubit's parameters."""
    precision = np.diag(_QUBIT_WIDTHS**-2.0)
    precision[np.ix_(SX_FLIPS, SX_FLIPS)] = _alike(3, 4e-3)
    return basis.frozen(precision)


@lru_cache(maxsize=64)
def pair_model(timing: PairTiming, form: str) -> PairModel:
    """Return the model for these lengths, which most pairs of a device share."""
    return PairModel(timing, form)


@cache
def quarter_turns() -> Array:
    """Return, at [k, m], the map of k quarter turns about Z on wire 0 and m on wire 1."""
    turns = [np.diag([1, np.exp(0.5j * pi * k)]) for k in range(4)]
    unitaries = np.array([[np.kron(second, first) for second in turns] for first in turns])
    return basis.frozen(basis.unitary_to_transfer(unitaries).round())


def spam(theta: Array) -> tuple[Array, Array]:
    """Return the prepared state and the four effects. Both are linear in each parameter."""
    states, effects = [], []
    for own in (theta[:PER_QUBIT], theta[PER_QUBIT:ZZ]):
        up, down = own[P1_GIVEN_0], own[P0_GIVEN_1]
        states.append(np.array([1, 0, 0, 1 - 2 * own[PREPARATION]]))
        contrast = 1 - up - down
        effects.append(
            np.array([[1 - up + down, 0, 0, contrast], [1 + up - down, 0, 0, -contrast]])
        )
    joint = effects[1][:, None, :, None] * effects[0][None, :, None, :]
    return np.outer(states[1], states[0]).ravel() / 2, joint.reshape(4, 16) / 2
