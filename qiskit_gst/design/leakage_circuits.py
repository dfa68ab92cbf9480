"""The circuits that measure leakage, and the forecast of its error bars.

A leaked population grows with depth whether or not the qubit is still coherent, and it reads the
same after every fiducial. So a few deep circuits measure it far better than a whole deep design.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from qiskit_gst.core import checks
from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.readings import checked_readings
from qiskit_gst.core.sequences import GateSequence, Word
from qiskit_gst.design.depths import Plaquette, checked_depth
from qiskit_gst.design.forecast import Forecast
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.fisher import fisher_weights, weighted_jacobians
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.level_layout import LevelLayout, leaky_qubits
from qiskit_gst.models.catalog import Model, parameter_space
from qiskit_gst.models.leaky_blocks import LeakyGate
from qiskit_gst.models.leaky_priors import assumptions, gate_errors
from qiskit_gst.models.leaky_spaces import LeakySpace, incoherent_space

DEFAULT_LEAKAGE, DEFAULT_SEEPAGE = 2e-4, 5e-4
# By the number of qubits: the default deepest circuit, and the circuits for each gate and depth.
_DEEPEST, _QUOTA = {1: 4096, 2: 1024}, {1: 8, 2: 32}
_REACH, _LEAST_DEPTHS, _CANDIDATES = 16, 3, 96
_SHOTS = 1000


@dataclass(frozen=True, eq=False)
class _Device:
    """An assumed leaky device, with what a fit of it would know beforehand."""

    space: LeakySpace
    parameters: Array
    prior: Array

    @classmethod
    def assumed(
        cls, inner: Layout, gate_set: GateSet, leakage: Array, seepage: Array, digits: int
    ) -> "_Device":
        layout, elements = LevelLayout(inner, digits), inner.pack(gate_set)
        qubits, errors = layout.levels.qubits, gate_errors(inner, elements) + leakage
        wrong = 1 - max(gate_set.probabilities(()).values())
        readings = checked_readings(None, qubits, digits)
        assumed = assumptions(readings, digits, np.full((qubits, 2), wrong / qubits), errors)
        space = incoherent_space(layout, parameter_space(Model("TP"), inner), assumed.readout)
        parts, widths = [], []
        gates = zip(space.blocks, inner.split(elements)[0], leakage, seepage, strict=False)
        for block, gate, up, down in gates:
            assert isinstance(block, LeakyGate)
            parts += [block.inner.parameters(gate.ravel())]
            parts += [block.extras(np.full(qubits, up / qubits), down)]
            widths += [np.ones(block.inner.size), block.ranges(up + 1e-6, down + 1e-6)]
        spam = space.spam_start(layout.with_spam(elements), assumed.readout, 2e-3)
        parameters = np.concatenate(parts + spam)
        rows = np.vstack([assumed.readout_rows(layout)[0], assumed.seepage_rows(layout)])
        slopes = space.tangent(parameters).pull(rows.T)
        ranges = np.concatenate(widths + [np.ones(len(part)) for part in spam])
        return cls(space, parameters, slopes @ slopes.T + np.diag(ranges**-2.0))

    def _weights(self, table: CircuitTable, shots: int) -> Array:
        predicted = table.probabilities(self.space.elements(self.parameters))
        return fisher_weights(predicted, np.full(len(table), shots))

    def whitener(self, sequences: Sequence[GateSequence], shots: int) -> Array:
        """Return the Cholesky factor of what these circuits and the priors tell."""
        table = CircuitTable.compile(self.space.layout, sequences)
        total = self.space.curvature(table, self.parameters, self._weights(table, shots))
        total += self.prior
        total.flat[:: len(total) + 1] *= 1 + 1e-13
        return cholesky(total, lower=True)

    def whitened(self, factor: Array, rows: Array) -> Array:
        """Return columns whose inner products are the covariances of ``rows @ elements``."""
        return solve_triangular(
            factor, self.space.tangent(self.parameters).pull(rows.T), lower=True
        )

    def signals(self, factor: Array, sequences: Sequence[GateSequence]) -> Array:
        """Return the same for each circuit's independent outcomes, in units of their noise."""
        table = CircuitTable.compile(self.space.layout, sequences)
        elements, weights = self.space.elements(self.parameters), self._weights(table, _SHOTS)
        result = np.empty((len(table), weights.shape[1] - 1, self.space.size))
        for circuits, rows in weighted_jacobians(table, elements, weights, trace_preserving=True):
            columns = self.whitened(factor, rows.reshape(-1, len(elements)))
            result[circuits] = columns.T.reshape(len(circuits), -1, self.space.size)
        return result


def with_leakage_blocks(
    layout: Layout,
    preps: Sequence[Word],
    meas: Sequence[Word],
    blocks: tuple[Plaquette, ...],
    depths: tuple[int, ...],
    leakage: Any,
) -> tuple[tuple[Plaquette, ...], tuple[int, ...]]:
    """Add deep circuits to a design's, and return all the blocks and depths.

    ``leakage`` is the greatest depth, or True for the default.
    """
    qubits = leaky_qubits(layout.target)
    if not layout.free_gates:
        raise GSTError("A design for leakage needs a gate that is not fixed.")
    if leakage is True:
        deepest = max(min(_REACH * depths[-1], _DEEPEST[qubits]), depths[-1])
    else:
        deepest = checked_depth(leakage, "leakage, unless it is True or False,")
    halved = [deepest >> k for k in range(deepest.bit_length())]
    own = tuple(d for k, d in enumerate(halved) if d > depths[-1] or k < _LEAST_DEPTHS)
    key = _Key(layout, (layout.ideal.tobytes(), layout.fixed.tobytes(), layout.slots))
    added = _chosen(key, tuple(preps), tuple(meas), blocks, own)
    return blocks + added, tuple(sorted({*depths, *own}))


class _Key(tuple[Any, ...]):
    """A layout that compares by its content."""

    layout: Layout

    def __new__(cls, layout: Layout, content: tuple[Any, ...]) -> "_Key":
        key = super().__new__(cls, content)
        key.layout = layout
        return key


@lru_cache(maxsize=16)
def _chosen(
    key: _Key,
    preps: tuple[Word, ...],
    meas: tuple[Word, ...],
    blocks: tuple[Plaquette, ...],
    depths: tuple[int, ...],
) -> tuple[Plaquette, ...]:
    """Choose, greedily and with a quota for each depth, the circuits that best fix each L1."""
    layout, pairs = key.layout, range(len(preps) * len(meas))

    def circuit(germ: Word, power: int, pair: int) -> GateSequence:
        return GateSequence(preps[pair // len(meas)], germ, power, meas[pair % len(meas)])

    # The device is one that these depths suit: the deepest circuits see its rates level off.
    rate, free = min(1 / depths[0], 1e-2), layout.free_gates
    noisy = layout.target.with_noise(depolarization=dict.fromkeys(free, rate), spam_error=0.02)
    rates = np.full(len(free), rate)
    device = _Device.assumed(layout, noisy, rates / 2, rates, 2)
    levels, rng = device.space.layout.levels, np.random.default_rng(0)
    known = {(germ, power, pair) for germ, power, own in blocks for pair in own or pairs}
    factor = device.whitener([circuit(*one) for one in sorted(known)], _SHOTS)

    germs: list[Word] = [(name,) for name in free]
    if levels.qubits == 1:
        germs += sorted({g for g, _, _ in blocks if len(g) == 2 and {*g} & {*free}})
    candidates, owners = list[tuple[Word, int, int]](), list[int]()
    for depth in depths:
        own = [(g, depth // len(g), pair) for g, pair in product(germs, pairs) if len(g) <= depth]
        own = [one for one in own if one not in known]
        kept = [own[k] for k in sorted(rng.permutation(len(own))[: _CANDIDATES * len(germs)])]
        candidates, owners = candidates + kept, owners + [depth] * len(kept)
    if not candidates:
        return ()
    wanted = np.vstack(
        [
            weight * device.space.layout.gate_functionals(slope(qubit))
            for qubit in range(levels.qubits)
            for weight, slope in ((1, levels.leakage), (0.1, levels.seepage))
        ]
    )
    signals = device.signals(factor, [circuit(*one) for one in candidates])
    quota = _QUOTA[levels.qubits] * len(free)
    picked: dict[tuple[Word, int], list[int]] = {}
    for k in sorted(_greedy(signals, device.whitened(factor, wanted), np.array(owners), quota)):
        picked.setdefault(candidates[k][:2], []).append(candidates[k][2])
    ordered = sorted(picked, key=lambda base: (len(base[0]) * base[1], base))
    return tuple((*base, tuple(picked[base])) for base in ordered)


def _greedy(signals: Array, wanted: Array, groups: Array, quota: int) -> list[int]:
    """Pick, one by one, the circuit that most lowers the total variance of what is wanted.

    ``signals`` and ``wanted`` are whitened, so the covariance is 1 less the columns ``learnt``.
    """
    count, outcomes, size = signals.shape
    flat, learnt = signals.reshape(-1, size), np.zeros((size, 0))
    variances, overlaps = signals @ signals.mT + np.eye(outcomes), signals @ wanted
    picked, available = list[int](), np.ones(count, dtype=bool)
    while available.any():
        gains = np.sum(overlaps * np.linalg.solve(variances, overlaps), axis=(1, 2))
        # Rounded, so that ties fall the same way on every machine.
        best = int(np.argmax(np.where(available, np.round(gains / gains.max(), 4), -1)))
        new = signals[best].T - learnt @ (signals[best] @ learnt).T
        new = np.linalg.solve(np.linalg.cholesky(variances[best]), new.T).T
        told = (flat @ new).reshape(count, outcomes, outcomes)
        variances, overlaps = variances - told @ told.mT, overlaps - told @ (new.T @ wanted)
        learnt, same = np.hstack([learnt, new]), groups == groups[best]
        picked.append(best)
        available[best] = False
        available[same] &= same[picked].sum() < quota
    return picked


def leakage_forecast(
    forecast: Forecast,
    layout: Layout,
    sequences: Sequence[GateSequence],
    shots: int,
    leakage: Any,
    seepage: Any,
    outcomes: int,
) -> Forecast:
    """Return a forecast for the same device with leakage, as ``fit(..., leakage=True)`` sees it."""
    if checks.whole_number(outcomes, "outcomes") not in (2, 3):
        raise GSTError(f"outcomes must be 2 or 3, for each qubit, not {outcomes!r}.")
    rates = (
        _rates(leakage, "leakage", layout, DEFAULT_LEAKAGE),
        _rates(seepage, "seepage", layout, DEFAULT_SEEPAGE),
    )
    device = _Device.assumed(layout, forecast.gate_set, *rates, int(outcomes))
    leaky, elements = device.space.layout, device.space.elements(device.parameters)
    levels, factor, d = leaky.levels, device.whitener(sequences, shots), layout.dimension
    ideal = levels.embed @ layout.split(layout.ideal)[0] @ levels.embed.T
    # The average gate infidelity is 1 - (d F + 1 - L1) / (d + 1).
    infidelity = (levels.leakage() - ideal / d) / (d + 1)
    table = forecast.error_bars
    for name, slope, offset in (
        ("average_gate_infidelity", infidelity, d / (d + 1)),
        ("leakage", levels.leakage(), 0),
        ("seepage", levels.seepage(), 0),
    ):
        rows = leaky.gate_functionals(slope)
        table[name] = rows @ elements + offset
        table[f"{name}_std"] = np.linalg.norm(device.whitened(factor, rows), axis=0)
    return replace(forecast, gate_set=leaky.unpack(elements), error_bars=table)


def _rates(given: Any, what: str, layout: Layout, default: float) -> Array:
    if not isinstance(given, Mapping):
        given = dict.fromkeys(layout.free_gates, default if given in (None, True) else given)
    named = {
        checks.one_of(k, layout.free_gates, f"free gate in {what}:"): v for k, v in given.items()
    }
    return np.array([checks.fraction(named.get(name, 0), what) for name in layout.free_gates])
