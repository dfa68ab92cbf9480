"""The paper's matrix space: every element of a gate set, as one vector."""

from collections.abc import Iterable, Mapping, Sized
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import gate_names
from qiskit_gst.core.gate_set import GateSet, branches
from qiskit_gst.core.instruments import is_unitary
from qiskit_gst.core.lazy import remembered


class Layout:
    """Packs gate sets shaped like ``target`` into vectors: free gates, then states, then effects.

    Fixed gates are left out of the vector, so nothing that works on it can move them. An instrument
    has one matrix for each result, and instruments come after the other free gates.

    Attributes:
        free_gates: The names of the gates that are estimated, instruments last.
        slots: The (gate, result) of every matrix: those of ``split`` and then those of ``fixed``.
            The result is ``""`` for a gate that does not measure.
        gate_slots: For each gate, its places in ``slots``.
        free_slots: How many of the matrices are in the vector.
    """

    def __init__(self, target: GateSet, fixed_gates: Iterable[str] | None = None) -> None:
        self.target = target
        self.fixed_gates = gate_names(fixed_gates, target.gates, "fixed_gates")
        free = (name for name in target.gates if name not in self.fixed_gates)
        self.free_gates = tuple(sorted(free, key=target.instruments.__contains__))
        self.dimension = target.dimension
        self.width = width = target.dimension**2
        maps = {name: branches(target, name) for name in self.free_gates + self.fixed_gates}
        self.slots = tuple((name, result) for name in maps for result in maps[name])
        self.gate_slots = _spans(maps)
        self.free_slots = sum(len(maps[name]) for name in self.free_gates)
        fixed = [maps[name][result] for name, result in self.slots[self.free_slots :]]
        self.fixed = np.array(fixed).reshape(-1, width, width)
        self.outcomes = {name: tuple(effects) for name, effects in target.measurements.items()}
        self.effect_rows = _spans(self.outcomes)
        self.states_start = self.free_slots * width**2
        self.effects_start = self.states_start + len(target.preparations) * width
        self.size = self.effects_start + sum(map(len, self.outcomes.values())) * width
        self.ideal = self.pack(target)

    @cached_property
    def unitary_gates(self) -> tuple[str, ...]:
        """The gates, fixed ones too, that are neither instruments nor resets."""
        gates, instruments = self.target.gates, self.target.instruments
        return tuple(name for name in gates if name not in instruments and is_unitary(gates[name]))

    def gate_rows(self, name: str) -> slice:
        """Return the places of a free gate's elements."""
        slots = self.gate_slots[name]
        return slice(slots.start * self.width**2, slots.stop * self.width**2)

    def pack(self, gate_set: GateSet) -> Array:
        """Return the elements of a gate set."""
        states, effects = gate_set.preparations, gate_set.measurements
        gates = [branches(gate_set, name)[result] for name, result in self.slots[: self.free_slots]]
        return np.concatenate(
            [gate.ravel() for gate in gates]
            + [states[name] for name in self.target.preparations]
            + [effects[name][k] for name, outcomes in self.outcomes.items() for k in outcomes]
        )

    def split(self, elements: Array) -> tuple[Array, Array, Array]:
        """Return views of the free slots (g, d², d²), states (s, d²) and effects (e, d²).

        Leading batch axes are kept.
        """
        batch, width = elements.shape[:-1], self.width
        states, effects = self.states_start, self.effects_start
        return (
            elements[..., :states].reshape(*batch, self.free_slots, width, width),
            elements[..., states:effects].reshape(*batch, (effects - states) // width, width),
            elements[..., effects:].reshape(*batch, (self.size - effects) // width, width),
        )

    def unpack(self, elements: Array) -> GateSet:
        """Return the gate set with these elements, and with the target's fixed gates."""
        gates, states, effects = self.split(elements)
        every: dict[str, Any] = {**self.target.gates, **self.target.instruments}
        for name in self.free_gates:
            maps = {self.slots[k][1]: gates[k] for k in self.gate_slots[name]}
            every[name] = maps.get("", maps)
        return GateSet(
            every,
            dict(zip(self.target.preparations, states, strict=True)),
            {
                name: dict(zip(self.outcomes[name], effects[rows], strict=True))
                for name, rows in self.effect_rows.items()
            },
        )

    def transform(self, elements: Array, matrix: Array) -> Array:
        """Apply a gauge transformation M, which should commute with the fixed gates."""
        gates, states, effects = self.split(elements)
        inverse = np.linalg.inv(matrix)
        parts = (matrix @ gates @ inverse, states @ matrix.T, effects @ inverse)
        return np.concatenate([part.reshape(*elements.shape[:-1], -1) for part in parts], axis=-1)

    def gauge_directions(self, elements: Array, generators: Array) -> Array:
        """Return d/dt of the elements under exp(tK), a row for each generator K."""
        gates, states, effects = self.split(elements)
        directions = np.empty((len(generators), self.size))
        d_gates, d_states, d_effects = self.split(directions)
        d_gates[:] = generators[:, None] @ gates - gates @ generators[:, None]
        d_states[:] = states @ generators.swapaxes(1, 2)
        d_effects[:] = -effects @ generators
        return directions


@remembered(4)
def layout_of(target: GateSet, fixed_gates: tuple[str, ...]) -> Layout:
    """Return the layout that the fits of one target share."""
    return Layout(target, fixed_gates)


def _spans(groups: Mapping[str, Sized]) -> dict[str, range]:
    """Return the places of each group, when they are laid end to end."""
    ends = pairwise(accumulate(map(len, groups.values()), initial=0))
    return {name: range(*pair) for name, pair in zip(groups, ends, strict=True)}
