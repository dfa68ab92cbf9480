"""What heating and leakage do to each circuit. Both are Markovian in a larger space."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.core.lazy import remembered
from qiskit_gst.diagnosis.directions import (
    Direction,
    depolarization,
    directions_of,
    driven_gates,
    movable_gates,
)
from qiskit_gst.diagnosis.regression import Frequencies
from qiskit_gst.forward.layout import Layout


def _derivatives(
    data: Frequencies, direction: Direction, elements: Array, predicted: Array
) -> tuple[Array, Array]:
    tangent = direction.tangent(data.layout, elements)
    if direction.kind != "knob":
        step = 1e-6 / data.longest
        return (data.predict(elements + step * tangent) - predicted) / step, 0 * predicted
    step = 1e-3 / data.longest
    bent = elements + step**2 / 2 * direction.tangent(data.layout, tangent)
    low, high = data.predict(bent - step * tangent), data.predict(bent + step * tangent)
    return (high - low) / (2 * step), (high + low - 2 * predicted) / step**2


class Enlarged:
    """Plays the circuits with gates, states and effects of any width."""

    def __init__(self, data: Frequencies) -> None:
        self.data, self._table = data, data.problem.table
        paths = self._paths = self._table.paths
        self._starts, self._ends = [s for s, _ in paths.preps], [m for m, _ in paths.meas]
        self._known: tuple[Array, Array, dict[Direction, tuple[Array, Array]]] | None = None

    def predict(self, elements: Array) -> Array:
        """Return the plain probabilities. What is known of the last gate set is remembered."""
        return self._at(elements)[1]

    def derivatives(self, direction: Direction, elements: Array) -> tuple[Array, Array]:
        """Return their derivative by a setting and, for a knob, the second one."""
        _, predicted, known = self._at(elements)
        if direction not in known:
            known[direction] = _derivatives(self.data, direction, elements, predicted)
        return known[direction]

    def _at(self, elements: Array) -> tuple[Array, Array, dict[Direction, tuple[Array, Array]]]:
        if self._known is None or self._known[0] is not elements:
            self._known = elements, self.data.predict(elements), {}
        return self._known

    def operations(self, elements: Array) -> tuple[Array, Array, Array]:
        """Return all the gates, fixed ones too, and the states and the effects."""
        gates, states, effects = self.data.layout.split(elements)
        return np.concatenate([gates, self.data.layout.fixed]), states, effects

    def __call__(self, gates: Array, states: Array, effects: Array) -> Array:
        """Return what the effects give on each circuit."""
        nodes, (prep, base, meas) = self._paths.tree.evaluate([gates]), self._paths.index
        before, bases, after = (nodes.take(part, axis=0) for part in self._paths.nodes)
        inputs = np.einsum("pab,pb->pa", before, states[self._starts])
        if len(bases) * len(inputs) < 8 * len(base):
            outputs = (bases @ inputs.T)[base, :, prep]
        else:
            outputs = np.einsum("cab,cb->ca", bases[base], inputs[prep])
        readers = (self._paths.selectors[self._ends] @ effects @ after).take(meas, axis=0)
        return self.data.cut(self._table.by_circuit(np.einsum("coa,ca->co", readers, outputs)))


class Effect(Protocol):
    """A change of the probabilities that is nearly proportional to its size."""

    @property
    def cause(self) -> str:
        """``"heating"`` or ``"leakage"``."""

    @property
    def direction(self) -> Direction:
        """What it changes in the gates."""

    @property
    def weight(self) -> float:
        """As in ``Direction``."""

    def signature(self, play: Enlarged, elements: Array, size: float) -> tuple[Array, float]:
        """Return the change for each unit of a size near ``size``.

        Also return how far along ``direction`` the gate set to report then lies from ``elements``.
        """


@dataclass(frozen=True, eq=False)
class Heating:
    """A setting that moves as 1 - exp(-n / τ) after n gates. Its size is the largest move.

    Attributes:
        clock: The gates that count towards n.
        span: τ, over the largest n. A long one makes a straight ramp.
    """

    direction: Direction
    clock: tuple[str, ...]
    span: float
    weight: float
    cause = "heating"

    def ticks(self, data: Frequencies) -> int:
        """Return the largest n."""
        names = data.layout.free_gates + data.layout.fixed_gates
        return int(
            max((data.problem.table.gate_counts @ [n in self.clock for n in names]).max(), 1)
        )

    def signature(self, play: Enlarged, elements: Array, size: float) -> tuple[Array, float]:
        """Sum each gate's effect, weighted by exp(-n / τ), in a space of twice the width."""
        layout, (gates, states, effects) = play.data.layout, play.operations(elements)
        width, slots = layout.width, list(self.direction.slots)
        ticking = [name in self.clock for name, _ in layout.slots]
        count = self.ticks(play.data)
        doubled = np.zeros((len(gates), 2 * width, 2 * width))
        doubled[:, width:, width:] = gates
        doubled[slots, width:, :width] = self.direction.generators @ gates[slots]
        doubled[:, :width, :width] = gates
        doubled[ticking, :width, :width] *= np.exp(-1 / (self.span * count))
        fading = play(doubled, np.hstack([states, 0 * states]), np.hstack([0 * effects, effects]))
        steady = play.derivatives(self.direction, elements)[0]
        change = (steady - fading) / -np.expm1(-1 / self.span)
        # The gate set keeps the setting's typical value, about which the change is most linear.
        typical = np.vdot(change, steady) / (np.vdot(steady, steady) + 1e-300)
        # That is also the value to calibrate a knob to. A rate is better quoted before it rises.
        return change - typical * steady, -float(typical) * (self.direction.kind == "rate")


@dataclass(frozen=True, eq=False)
class Leak:
    """Population that some gates move to levels of their own. Its size is L1 for each gate.

    Attributes:
        gates: The gates that leak.
        source: The projector on the states that leak.
        into: The map from those states to the leaked ones.
        reads: The states that the leaked ones pass for.
        evolution: What every gate does to the leaked states.
        seepage: The share that comes back during the longest circuit, as a rate.
        usual: Whether this is the plainest kind, for which an upper bound is given.
    """

    direction: Direction
    gates: tuple[str, ...]
    source: Array
    into: Array
    reads: Array
    evolution: Array
    seepage: float
    weight: float
    usual: bool
    cause = "leakage"

    def signature(self, play: Enlarged, elements: Array, size: float) -> tuple[Array, float]:
        """Play the circuits with the leaked states added."""
        data, (gates, states, effects) = play.data, play.operations(elements)
        width, extra, slots = data.layout.width, len(self.into), list(self.direction.slots)
        share = np.trace(self.source).real / len(self.source)
        size = float(np.clip(size, 1e-4 / data.longest, 0.9 * share))
        staying = np.eye(len(self.source)) - (1 - np.sqrt(1 - size / share)) * self.source
        leaving = size / share * self.into @ basis.unitary_to_transfer(self.source)
        back = -np.expm1(-self.seepage / data.longest)
        step = np.block(
            [
                [basis.unitary_to_transfer(staying), back * self.reads],
                [leaving, (1 - back) * np.eye(extra)],
            ]
        )
        larger = np.zeros((len(gates), width + extra, width + extra))
        larger[:, :width, :width], larger[:, width:, width:] = gates, self.evolution
        larger[slots] = step @ larger[slots]
        starts, readers = np.pad(states, ((0, 0), (0, extra))), effects @ self.reads
        leaky = play(larger, starts, np.hstack([effects, readers]))
        # A leak of L1 adds L1 to the average infidelity.
        return (leaky - play.predict(elements)) / size, 1.0


@remembered()
def effects_of(layout: Layout) -> list[Effect]:
    """Return the forms of heating and of leakage that are tried."""
    return [*_heatings(layout, directions_of(layout)), *_leaks(layout)]


def _heatings(layout: Layout, directions: list[Direction]) -> Iterator[Heating]:
    every, free, driven = tuple(layout.target.gates), layout.free_gates, tuple(driven_gates(layout))
    for direction in directions:
        if direction.kind == "readout" or (direction.weight < 0.5 and not direction.label):
            continue
        own = tuple(layout.slots[slot][0] for slot in direction.slots)
        pulses = driven if set(own) <= set(driven) else free
        forms = [(pulses, 20.0), (free, 20.0), (every, 20.0), (pulses, 0.25), (free, 0.05)]
        # A pair's circuits are too short to tell so many forms apart.
        forms = forms if layout.dimension == 2 else [(pulses, 20.0), (free, 0.25)]
        for clock, span in dict.fromkeys(forms if direction.weight >= 0.5 else forms[:1]):
            yield Heating(direction, clock, span, direction.weight)


def _leaks(layout: Layout) -> Iterator[Leak]:
    gates, driven = movable_gates(layout), driven_gates(layout)
    # What a leaked qubit does under a measurement or a reset is anyone's guess.
    if len(layout.unitary_gates) < len(layout.target.gates):
        return
    groups = [(name,) for name in gates] + [tuple(driven), tuple(gates)]
    for group in dict.fromkeys(filter(None, groups)):
        direction = depolarization(layout, group, " and ".join(group))
        weight = 1.0 if set(group) <= set(driven) else 0.25
        for number, form in enumerate(_ways_out(layout, group)):
            for seepage in (0.0, 2.0) if layout.dimension == 2 or not number else (0.0,):
                usual = not (number or seepage)
                yield Leak(direction, group, *form, seepage, weight / (1 + (not usual)), usual)


def _ways_out(
    layout: Layout, gates: tuple[str, ...]
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Yield ``source``, ``into``, ``reads`` and ``evolution`` of each leak, likeliest first."""
    d = layout.dimension
    levels = np.array([np.diag(row) for row in np.eye(d)])
    vectors, trace = basis.to_vector(levels), basis.to_vector(np.eye(d))[None]
    still = np.ones((len(layout.slots), 1, 1))
    if d != 4:
        for level in (-1, 0):
            yield levels[-1], trace, vectors[level][:, None], still
        return
    # On a pair, the partner of a leaked qubit goes on answering to its own gates.
    ideals = np.array([layout.target.gates[name] for name, _ in layout.slots])
    zero, one = basis.to_vector(np.array([np.diag([1, 0]), np.diag([0, 1])]))[:, :, None]
    for qubit in (0, 1):
        order = slice(None, None, 1 if qubit else -1)
        reads, rests = (np.kron(*[state, np.eye(4)][order]) for state in (one, zero))
        partner = (reads + rests).T
        evolution = partner @ ideals @ reads
        joint = np.abs(evolution - partner @ ideals @ rests).max(axis=(1, 2)) > 1e-6
        joint |= np.abs(evolution @ evolution.swapaxes(1, 2) - np.eye(4)).max(axis=(1, 2)) > 1e-6
        evolution[joint] = np.eye(4)
        slots = [layout.gate_slots[name].start for name in gates]
        if joint[slots].all():
            yield levels[3], zero @ trace, reads, evolution
        if joint[slots].any() or np.abs(evolution[slots] - np.eye(4)).max() < 1e-6:
            yield levels[3] + levels[1 + qubit], partner, reads, evolution
    for level in (3, 2, 1):
        yield levels[3], trace, vectors[level][:, None], still
