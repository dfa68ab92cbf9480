"""The paper's matrix space: every element of a gate set, as one vector."""

from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import gate_names
from qiskit_gst.core.gate_set import GateSet


class Layout:
    """Packs gate sets shaped like ``target`` into vectors: free gates, then states, then effects.

    Fixed gates are left out of the vector, so nothing that works on it can move them.
    """

    def __init__(self, target: GateSet, fixed_gates: Iterable[str] | None = None) -> None:
        self.target = target
        self.fixed_gates = gate_names(fixed_gates, target.gates, "fixed_gates")
        self.free_gates = tuple(name for name in target.gates if name not in self.fixed_gates)
        self.dimension = target.dimension
        self.width = width = target.dimension**2
        self.fixed = np.array([target.gates[g] for g in self.fixed_gates]).reshape(-1, width, width)
        self.outcomes = {name: tuple(effects) for name, effects in target.measurements.items()}
        ends = pairwise(accumulate(map(len, self.outcomes.values()), initial=0))
        self.effect_rows = {name: range(*e) for name, e in zip(self.outcomes, ends, strict=True)}
        self.states_start = len(self.free_gates) * width**2
        self.effects_start = self.states_start + len(target.preparations) * width
        self.size = self.effects_start + sum(map(len, self.outcomes.values())) * width
        self.ideal = self.pack(target)

    def pack(self, gate_set: GateSet) -> Array:
        """Return the elements of a gate set."""
        gates, states, effects = gate_set.gates, gate_set.preparations, gate_set.measurements
        return np.concatenate(
            [gates[name].ravel() for name in self.free_gates]
            + [states[name] for name in self.target.preparations]
            + [effects[name][k] for name, outcomes in self.outcomes.items() for k in outcomes]
        )

    def split(self, elements: Array) -> tuple[Array, Array, Array]:
        """Return views of the gates (g, d², d²), states (s, d²) and effects (e, d²).

        Leading batch axes are kept.
        """
        batch, width = elements.shape[:-1], self.width
        states, effects = self.states_start, self.effects_start
        return (
            elements[..., :states].reshape(*batch, len(self.free_gates), width, width),
            elements[..., states:effects].reshape(*batch, (effects - states) // width, width),
            elements[..., effects:].reshape(*batch, (self.size - effects) // width, width),
        )

    def unpack(self, elements: Array) -> GateSet:
        """Return the gate set with these elements, and with the target's fixed gates."""
        gates, states, effects = self.split(elements)
        return GateSet(
            {**self.target.gates, **dict(zip(self.free_gates, gates, strict=True))},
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
