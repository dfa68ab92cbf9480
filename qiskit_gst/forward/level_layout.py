"""The matrix space of a gate set whose qubits can leak."""

from functools import cached_property

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.checks import listing
from qiskit_gst.core.gate_set import GateSet
from qiskit_gst.core.instruments import is_reset
from qiskit_gst.core.levels import LEAKED, MAX_LEAKY_QUBITS, Levels, outcome_labels
from qiskit_gst.exceptions import GSTError
from qiskit_gst.forward.layout import Layout


class LevelLayout(Layout):
    """Packs three-level gate sets in the coordinates of ``Levels``.

    Attributes:
        inner: The layout of the qubits' own gate set.
        levels: The coordinates. With coherence no gate is fixed, as its phase on level 2 is not
            known.
        digits: The outcomes of each qubit, 2 or 3.
    """

    def __init__(self, inner: Layout, digits: int, coherent: bool = False) -> None:
        self.inner, self.digits = inner, digits
        self.levels = levels = Levels(leaky_qubits(inner.target), coherent)
        reads = np.eye(digits)[[-1] * levels.qubits]
        super().__init__(
            three_level(inner.target, levels, reads), () if coherent else inner.fixed_gates
        )
        self.width = levels.width
        self.fixed = levels.span @ self.fixed @ levels.span.T
        self.states_start = len(self.free_gates) * self.width**2
        self.effects_start = self.states_start + len(self.target.preparations) * self.width
        self.size = len(self.ideal)

    def pack(self, gate_set: GateSet) -> Array:
        """Return the elements of a three-level gate set."""
        span, effects = self.levels.span, gate_set.measurements
        return np.concatenate(
            [(span @ gate_set.gates[name] @ span.T).ravel() for name in self.free_gates]
            + [span @ gate_set.preparations[name] for name in self.target.preparations]
            + [span @ effects[name][k] for name, known in self.outcomes.items() for k in known]
        )

    def unpack(self, elements: Array) -> GateSet:
        """Return the three-level gate set with these elements."""
        span, (gates, states, effects) = self.levels.span, self.split(elements)
        return GateSet(
            {**self.target.gates, **dict(zip(self.free_gates, span.T @ gates @ span, strict=True))},
            dict(zip(self.target.preparations, states @ span, strict=True)),
            {
                name: dict(zip(self.outcomes[name], effects[rows] @ span, strict=True))
                for name, rows in self.effect_rows.items()
            },
        )

    @cached_property
    def merging(self) -> Array:
        """The matrix that adds up effects, or counts, as if each digit 2 were a 1."""
        own = [(m, k.replace(LEAKED, "1")) for m, known in self.outcomes.items() for k in known]
        inner = [(m, k) for m, known in self.inner.outcomes.items() for k in known]
        return np.array([[first == second for second in own] for first in inner], dtype=float)

    @cached_property
    def estimated(self) -> list[int]:
        """The places, among the free gates, of those that are free on the qubits."""
        return [self.free_gates.index(name) for name in self.inner.free_gates]

    def restrict(self, elements: Array) -> Array:
        """Return the elements on the qubits' levels, where gates lose trace. Batch axes lead."""
        embed, (gates, states, effects) = self.levels.embed, self.split(elements)
        own = embed.T @ gates[..., self.estimated, :, :] @ embed
        return _joined(elements, own, states @ embed, self.merging @ effects @ embed)

    def extend(self, rows: Array) -> Array:
        """Apply the transpose of ``restrict``."""
        embed, (gates, states, effects) = self.levels.embed, self.inner.split(rows)
        own = np.zeros((*rows.shape[:-1], len(self.free_gates), self.width, self.width))
        own[..., self.estimated, :, :] = embed @ gates @ embed.T
        return _joined(rows, own, states @ embed.T, self.merging.T @ effects @ embed.T)

    def with_spam(self, elements: Array) -> Array:
        """Return elements that hold the SPAM of the qubits' own, where no qubit reads as 2."""
        extended = self.extend(elements)
        self.split(extended)[2][[LEAKED in k for own in self.outcomes.values() for k in own]] = 0
        return extended

    def gate_functionals(self, slopes: Array) -> Array:
        """Return a row over the elements for each estimated gate, from slopes by its entries."""
        rows = np.zeros((len(self.estimated), self.size))
        self.split(rows)[0][np.arange(len(rows)), self.estimated] = slopes
        return rows


def _joined(like: Array, *parts: Array) -> Array:
    batch = like.shape[:-1]
    flat = [part.reshape(*batch, int(np.prod(part.shape[len(batch) :]))) for part in parts]
    return np.concatenate(flat, axis=-1)


def leaky_qubits(gate_set: GateSet) -> int:
    """Return the number of qubits of a gate set, if it can be given a leaked level."""
    qubits = gate_set.num_qubits
    if not qubits or qubits > MAX_LEAKY_QUBITS:
        raise GSTError(
            f"Leakage needs the gates of a qubit or a pair, not dimension {gate_set.dimension}."
        )
    resets = [name for name, gate in gate_set.gates.items() if is_reset(gate)]
    if collapsing := dict.fromkeys([*gate_set.instruments, *resets]):
        raise GSTError(
            "Leakage cannot be combined with a mid-circuit measurement or a reset: "
            f"{listing(collapsing)}."
        )
    for name, effects in gate_set.measurements.items():
        if sorted(effects) != list(outcome_labels(qubits, 2)):
            raise GSTError(
                f"Leakage needs measurements that read a bit from each qubit, and {name!r} has the "
                f"outcomes {listing(effects)}."
            )
    return qubits


def three_level(gate_set: GateSet, levels: Levels, readout: Array) -> GateSet:
    """Return a gate set that never leaks, with ``readout`` as in ``Levels.effects``."""
    span, labels = levels.span, outcome_labels(levels.qubits, readout.shape[1])
    never = np.zeros(4**levels.qubits)
    measurements = {}
    for name, effects in gate_set.measurements.items():
        inside = np.array([effects.get(label, never) for label in labels])
        measurements[name] = dict(zip(labels, levels.effects(inside, readout) @ span, strict=True))
    return GateSet(
        {name: span.T @ levels.lift(gate) @ span for name, gate in gate_set.gates.items()},
        {name: levels.embed @ state @ span for name, state in gate_set.preparations.items()},
        measurements,
    )
