"""A fitted device: each region's parameters with their covariance, and its gates' errors."""

from base64 import b64decode, b64encode
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import nan
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.generators import dual_generators, error_generator
from qiskit_gst.crosstalk import pair_model as pm
from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.pair_fit import chance
from qiskit_gst.crosstalk.pair_model import Factor, PairModel, PairTiming
from qiskit_gst.crosstalk.pulses import SMOOTH, ideal_unitary
from qiskit_gst.crosstalk.rounds import Rounds

GOOD, REJECTED, UNFITTED, DEAD = "good", "rejected", "unfitted", "dead"


@dataclass(frozen=True)
class RegionFit:
    """What came of one region.

    Attributes:
        status: ``GOOD``; ``REJECTED``, with values whose error bars are widened; or ``UNFITTED``
            or ``DEAD``, with no values for the pair.
        reason: Why it is not good.
        test: χ², with its mean and variance under the model.
        form: How the entangler is taken to be played.
        wires: The wires whose own parameters are known.
        theta: The parameters, if any are.
        root: The lower Cholesky factor of their covariance, in single precision as it is saved.
    """

    status: str
    reason: str = ""
    test: tuple[float, ...] = (nan, nan, nan)
    form: str = SMOOTH
    wires: tuple[int, ...] = ()
    theta: Array = field(default_factory=lambda: np.zeros(0))
    root: Array = field(default_factory=lambda: np.zeros((0, 0), np.float32))

    @property
    def whole(self) -> bool:
        """Whether the parameters that join the two qubits are known."""
        return len(self.wires) == 2

    @property
    def p_value(self) -> float:
        """The chance of so large a χ² under the model."""
        return chance(*self.test)

    def value(self, index: int) -> tuple[float, float]:
        """Return one parameter and its error bar."""
        return float(self.theta[index]), float(np.linalg.norm(self.root[index].astype(float)))

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values."""
        root = self.root[np.tril_indices(len(self.root))].astype("<f4")
        return {
            **{name: getattr(self, name) for name in ("status", "reason", "form")},
            "test": to_json(self.test),
            "wires": list(self.wires),
            "theta": self.theta.tolist(),
            "root": b64encode(root.tobytes()).decode(),
        }

    @classmethod
    def decode(cls, value: dict[str, Any]) -> Self:
        """Invert ``encode``."""
        theta, lower = (
            np.array(value["theta"], float),
            np.frombuffer(b64decode(value["root"]), "<f4"),
        )
        sizes = (pm.SIZE, pm.SIZE + pm.JITTER_TURNS.size) if value["wires"] else (0,)
        if theta.ndim != 1 or len(theta) not in sizes:
            raise ValueError(f"a region has {theta.size} parameters")
        root = np.zeros((len(theta), len(theta)), np.float32)
        root[np.tril_indices(len(theta))] = lower
        test, wires = from_json(value["test"]), tuple(value["wires"])
        return cls(value["status"], value["reason"], test, value["form"], wires, theta, root)


def to_json(values: Any) -> list[float | None]:
    """Return numbers as valid JSON has them, with null for NaN."""
    return [float(value) if np.isfinite(value) else None for value in values]


def from_json(values: Any) -> tuple[float, ...]:
    """Invert ``to_json``."""
    return tuple(nan if value is None else float(value) for value in values)


class GateError(NamedTuple):
    """The error that follows an ideal gate.

    Attributes:
        transfer: Its transfer matrix.
        rates: The H rates of its generator, and then the S rates. NaN if it has no generator.
        slopes: Their derivatives with respect to the pair's parameters.
    """

    transfer: Array
    rates: Array
    slopes: Array


@cache
def ideal_transfer(gate: str | None) -> Array:
    """Return the transfer matrix of a gate, or of an idle qubit."""
    return basis.unitary_to_transfer(ideal_unitary(gate or "id")).round()


def gate_error(
    factors: list[Factor], theta: Array, gate: str | None, wire: int | None
) -> GateError:
    """Return the error of a pair's gate, or of one wire's gate or idle while the other is in 0."""
    actual, slopes = pm.product_with_slopes(factors, theta)
    slopes = slopes.swapaxes(0, 1)
    if wire is not None:
        parts = [np.eye(4), np.array([[1.0], [0], [0], [1]])], [np.eye(4), np.eye(4)[:1]]
        into, out_of = (np.kron(*(own if wire else own[::-1])) for own in parts)
        actual, slopes = out_of @ actual @ into, out_of @ slopes @ into
    ideal, count = ideal_transfer(gate), 2 * (len(actual) - 1)
    if (generator := error_generator(actual, ideal)) is None:
        return GateError(actual @ ideal.T, np.full(count, nan), np.zeros((count, pm.SIZE)))
    # The midpoint rule for the derivative of a logarithm. It is exact for the sum of the S rates.
    half, dual = pm.exponential(-generator / 2), dual_generators(round(len(actual) ** 0.5))[:count]
    changes = (half @ slopes @ (ideal.T @ half)).reshape(pm.SIZE, -1)
    return GateError(actual @ ideal.T, dual @ generator.ravel(), dual @ changes.T)


@dataclass(frozen=True)
class DeviceModel:
    """Everything that was fitted.

    Attributes:
        chip: The device.
        rounds: What played together.
        fits: One for each of the chip's regions.
        spectators: The phase and its error bar, by region and neighbour.
    """

    chip: Chip
    rounds: Rounds
    fits: tuple[RegionFit, ...]
    spectators: dict[tuple[int, int], tuple[float, ...]]

    @cached_property
    def timings(self) -> dict[int, PairTiming]:
        """Each region's timing."""
        return self.rounds.timings(self.chip)

    @cached_property
    def homes(self) -> dict[int, tuple[int, int]]:
        """The region and wire from which each known qubit's own parameters are read."""

        def doubt(k: int) -> tuple[bool, bool, float]:
            fit = self.fits[k]
            return fit.status != GOOD, not fit.whole, fit.test[0] / fit.test[1]

        ranked = sorted((k for k, fit in enumerate(self.fits) if fit.wires), key=doubt)[::-1]
        found = {self.chip.regions[k].qubits[w]: (k, w) for k in ranked for w in self.fits[k].wires}
        return dict(sorted(found.items()))

    @cached_property
    def zz(self) -> dict[int, dict[int, tuple[float, float]]]:
        """Each qubit's known ZZ with each neighbour, and its error bar."""
        found: dict[int, dict[int, tuple[float, float]]] = {qubit: {} for qubit in self.chip.sx}
        for region, fit in zip(self.chip.regions, self.fits, strict=True):
            if fit.whole:
                first, second = region.qubits
                found[first][second] = found[second][first] = fit.value(pm.ZZ)
        return found

    def pair(self, k: int) -> PairModel:
        """Return one region's model."""
        return pm.pair_model(self.timings[k], self.fits[k].form)

    def levels(self, qubit: int) -> Array:
        """Return a qubit's chance of reading 1 at rest, and after a perfect flip."""
        k, wire = self.homes[qubit]
        own = self.fits[k].theta[wire * pm.PER_QUBIT :]
        up, down = own[pm.P1_GIVEN_0], own[pm.P0_GIVEN_1]
        lost = (1 - up - down) * own[pm.PREPARATION]
        return np.array([up + lost, 1 - down - lost])

    @cached_property
    def places(self) -> dict[frozenset[int], int]:
        """The region of each pair or single qubit that has one."""
        return {frozenset(region.qubits): k for k, region in enumerate(self.chip.regions)}

    def unknown_zz(self, qubits: set[int], active: set[int]) -> list[tuple[int, int]]:
        """Return the links from ``qubits`` to ``active`` ones whose ZZ could not be fitted."""
        return [
            (qubit, other)
            for qubit in sorted(qubits)
            for other in sorted(self.chip.neighbours[qubit] & active)
            if other not in self.zz[qubit]
        ]

    def among(self, k: int, active: set[int], wire: int | None = None) -> Array:
        """Return a region's parameters when the ``active`` qubits are as often in 1 as in 0.

        What is then left of their ZZ is a pure Z⊗Z. With ``wire``, that holds for its partner too.
        """
        theta, qubits = self.fits[k].theta.copy(), self.chip.regions[k].qubits
        for own in (0, 1) if wire is None else (wire,):
            for other, (zz, _) in self.zz[qubits[own]].items():
                if other in active and (wire is not None or other not in qubits):
                    theta[own * pm.PER_QUBIT + pm.DETUNING] -= zz / 2
        return theta

    def encode(self) -> dict[str, Any]:
        """Return plain JSON values."""
        return {
            "chip": self.chip.encode(),
            "rounds": self.rounds.encode(),
            "fits": [fit.encode() for fit in self.fits],
            "spectators": [[*key, to_json(pair)] for key, pair in self.spectators.items()],
        }

    @classmethod
    def decode(cls, value: dict[str, Any]) -> Self:
        """Invert ``encode``."""
        chip, rounds = Chip.decode(value["chip"]), Rounds.decode(value["rounds"])
        fits = tuple(map(RegionFit.decode, value["fits"]))
        if not len(fits) == len(chip.regions) == len(rounds.timings(chip)):
            raise ValueError(f"there are {len(fits)} fits for {len(chip.regions)} regions")
        spectators = {(k, qubit): from_json(pair) for k, qubit, pair in value["spectators"]}
        return cls(chip, rounds, fits, spectators)
