"""The phase that an entangler puts on its neighbours, from an echo on the neighbour.

The coupler plays N entanglers in one half of the echo and idles in the other, so the neighbour's
detuning and jitter cancel. In both halves the same X pulses walk the coupler's qubits through
their four states, which cancels ZZ however the entangler turns them. Swapping the halves reverses
the signal, and leaves the errors of the neighbour's own pulses as they were.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import nan, pi
from typing import NamedTuple

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.crosstalk.chip import Chip
from qiskit_gst.crosstalk.rounds import entangler_layer
from qiskit_gst.crosstalk.steps import DeviceLayer, Layers, Play

SPECTATOR = "spectator"
_MOST_GATES, _LONGEST = 32, 8.0
# The skewness allowed for in the phases that ZZ leaves under a cross-resonance gate.
_SKEW = 0.3


class Echo(NamedTuple):
    """One circuit of a round.

    Attributes:
        gates: The number of entanglers.
        sign: 1 if they come after the echo pulse, and -1 if before.
        state: The couplers' first state, with wire 0 in the lowest bit.
        turns: The neighbour's quarter turns before it is read.
    """

    gates: int
    sign: int
    state: int
    turns: int


def echoes(chip: Chip, group: Sequence[tuple[int, int]], depth: int) -> Iterator[Echo]:
    """Yield a round's circuits: a few gates, which count the whole turns, and then many."""
    couplers = [k for k, _ in group]
    if all(chip.regions[k].gate == "cz" for k in couplers):
        fitting = int(_LONGEST / chip.microseconds(entangler_layer(chip, couplers)))
        deep = max(4, min(_MOST_GATES, depth, fitting) // 4 * 4)
        states: dict[int, tuple[int, ...]] = {4: (0,), deep: (0, 3)}
    else:
        states = dict.fromkeys((2, 8) if depth >= 8 else (2,), (0, 1, 2, 3))
    for gates, own in states.items():
        for sign, state, turns in product((1, -1), own, (0, 1)):
            yield Echo(gates, sign, state, turns + 2 * (state % 2))


def spectator_plays(
    layers: Layers, number: int, group: Sequence[tuple[int, int]], depth: int
) -> Iterator[Play]:
    """Yield the circuits of one round."""
    couplers, watchers = sorted({k for k, _ in group}), [qubit for _, qubit in group]
    wires = [[layers.chip.regions[k].qubits[wire] for k in couplers] for wire in (0, 1)]
    gate, pulse = layers.entanglers(couplers), layers.sx(watchers)

    def half(gates: int, playing: bool) -> list[DeviceLayer]:
        run = gates // 4 or gates
        block = [gate] * run if playing else [layers.idle(run * gate.ticks)]
        if gates < 4:
            return block
        return [x for wire in (1, 0, 1, 0) for x in (*block, *[layers.sx(wires[wire])] * 2)]

    for echo in echoes(layers.chip, group, depth):
        flipped = [qubit for wire in (0, 1) if echo.state >> wire & 1 for qubit in wires[wire]]
        steps = [layers.sx(flipped)] * 2 if flipped else []
        steps += [pulse, *half(echo.gates, echo.sign < 0), pulse]
        steps += [pulse, *half(echo.gates, echo.sign > 0)]
        steps += [*layers.rz(dict.fromkeys(watchers, echo.turns)), pulse]
        yield Play([SPECTATOR, number, *echo], steps)


def spectator_phase(
    counts: Mapping[Echo, Array], levels: Array, twist: float | None
) -> tuple[float, float]:
    """Return one neighbour's phase for each gate, and its error bar.

    Args:
        counts: How often it read 0 and 1 in each circuit.
        levels: Its chance of reading 1 when at rest, and when flipped.
        twist: None for cz. Otherwise the phase that ZZ could give it during one gate. What the
            X pulses leave of that is averaged over the coupler's states, and is not quite
            symmetric. The error bar allows for it.
    """
    total = weight = 0.0
    for gates in sorted({echo.gates for echo in counts}):
        sides = [
            _coherence({e: c for e, c in counts.items() if e[:2] == (gates, sign)}, levels, twist)
            for sign in (1, -1)
        ]
        if not all(np.isfinite(variance) for _, variance in sides):
            continue
        value = float(np.angle(sides[0][0]) - np.angle(sides[1][0])) / (2 * gates)
        variance = (sides[0][1] + sides[1][1]) / (2 * gates) ** 2
        if weight:
            value += pi / gates * round((total / weight - value) * gates / pi)
        if twist is not None:
            lost = -np.log(min(abs(sides[0][0] * sides[1][0]), 1))
            spread = min(lost, (twist * gates / 2) ** 2)
            variance += (_SKEW * spread**1.5 / 6 / gates) ** 2
        total, weight = total + value / variance, weight + 1 / variance
    return (total / weight, weight**-0.5) if weight else (nan, nan)


def _coherence(
    counts: Mapping[Echo, Array], levels: Array, twist: float | None
) -> tuple[complex, float]:
    """Return the mean of exp(iφ) over the coupler's states, and the variance of its angle."""
    parts, variances, contrast = [], [], levels[1] - levels[0]
    for quadrature in (0, 1):
        own = {echo: c for echo, c in counts.items() if echo.turns % 2 == quadrature and c.sum()}
        if len(own) < (1 if twist is None else 4):
            return 0j, nan
        ones, shots = np.array([[c[1], c.sum()] for c in own.values()]).T
        signs = np.array([1 if echo.turns in (0, 3) else -1 for echo in own])
        parts.append(np.mean(signs * (levels.sum() - 2 * ones / shots)) / contrast)
        p = (ones + 0.5) / (shots + 1)
        variances.append(np.sum(4 * p * (1 - p) / shots) / (len(own) * contrast) ** 2)
    size = parts[0] ** 2 + parts[1] ** 2
    # The angle of a signal that is lost in the noise has no Gaussian error.
    if not size > 16 * max(variances):
        return 0j, nan
    return complex(*parts), (parts[1] ** 2 * variances[0] + parts[0] ** 2 * variances[1]) / size**2
