"""Outcome probabilities of many circuits at once, and their gradient by the adjoint."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import resolve
from qiskit_gst.core.sequences import GateSequence, Word, as_sequence
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.products import Letters, ProductTree, summing_matrix


@dataclass(frozen=True, eq=False)
class CircuitTable:
    """Circuits as indices into their distinct parts: p = ⟨⟨effect| germ^power |state⟩⟩.

    Gates are numbered with the free ones first. Probabilities have a row for each circuit and a
    column for each outcome of its measurement, padded with zeros to the widest measurement.

    Attributes:
        layout: The order of the elements that the methods take.
        preps: The distinct (preparation, fiducial) pairs.
        bases: The distinct (germ, power) pairs.
        meas: The distinct (measurement, fiducial) pairs.
        index: Shape (3, circuits): each circuit's place in ``preps``, ``bases`` and ``meas``.
    """

    layout: Layout
    preps: list[tuple[int, Letters]]
    bases: list[tuple[Letters, int]]
    meas: list[tuple[int, Letters]]
    index: Array

    @classmethod
    def compile(cls, layout: Layout, sequences: Iterable[Iterable[str]]) -> "CircuitTable":
        """Index ``sequences``, which may use only the names of the layout's target."""
        target = layout.target
        gates = {name: k for k, name in enumerate(layout.free_gates + layout.fixed_gates)}
        states, measurements = list(target.preparations), list(target.measurements)
        preps: dict[tuple[str, Word], int] = {}
        bases: dict[tuple[Word, int], int] = {}
        meas: dict[tuple[str, Word], int] = {}
        plain: set[Word] = set()
        rows = []
        for names in sequences:
            s = names if type(names) is GateSequence else as_sequence(names)
            state, measurement = states[0], measurements[0]
            before, germ, power, after = s.prep_fiducial, s.germ, s.power, s.meas_fiducial
            if not (before in plain and germ in plain and after in plain):
                state, before, germ, power, after, measurement = resolve(target, s)
                plain.update((before, germ, after))
            rows += [
                preps.setdefault((state, before), len(preps)),
                bases.setdefault((germ, power), len(bases)),
                meas.setdefault((measurement, after), len(meas)),
            ]

        def letters(word: Word) -> Letters:
            return tuple(map(gates.__getitem__, word))

        return cls(
            layout,
            [(states.index(name), letters(word)) for name, word in preps],
            [(letters(word), power) for word, power in bases],
            [(measurements.index(name), letters(word)) for name, word in meas],
            np.array(rows, dtype=np.intp).reshape(-1, 3).T.copy(),
        )

    def __len__(self) -> int:
        return self.index.shape[1]

    def subset(self, rows: Array | slice) -> "CircuitTable":
        """Return the table of some circuits, without the parts that they do not use."""
        index = self.index[:, rows].copy()
        parts: list[Any] = []
        lists: tuple[list[Any], ...] = (self.preps, self.bases, self.meas)
        for row, known in zip(index, lists, strict=True):
            used = np.bincount(row, minlength=len(known)) > 0
            row[:] = (np.cumsum(used) - 1)[row]
            parts.append([known[k] for k in np.flatnonzero(used)])
        return CircuitTable(self.layout, parts[0], parts[1], parts[2], index)

    @cached_property
    def state_index(self) -> Array:
        """The preparation that each circuit starts from."""
        return np.array([state for state, _ in self.preps])[self.index[0]]

    @cached_property
    def measurement_index(self) -> Array:
        """The measurement that each circuit ends with."""
        return np.array([measurement for measurement, _ in self.meas])[self.index[2]]

    @cached_property
    def selectors(self) -> Array:
        """Shape (measurements, outcomes, effects): picks each measurement's effects."""
        spans = self.layout.effect_rows.values()
        selectors = np.zeros((len(spans), max(map(len, spans)), sum(map(len, spans))))
        for selector, rows in zip(selectors, spans, strict=True):
            selector[np.arange(len(rows)), rows] = 1
        return selectors

    @cached_property
    def possible(self) -> Array:
        """Shape (circuits, outcomes): False where a column is padding."""
        return self.selectors.sum(axis=2)[self.measurement_index] > 0

    @cached_property
    def gate_counts(self) -> Array:
        """Shape (circuits, gates): how often each circuit plays each gate, free gates first."""
        size = len(self.layout.target.gates)
        counts = np.array(
            [power * np.bincount(np.array(w, int), minlength=size) for w, power in self._requests]
        )
        return counts[self.index + self._offsets[:3, None]].sum(axis=0)

    @cached_property
    def _requests(self) -> list[tuple[Letters, int]]:
        return [*((w, 1) for _, w in self.preps), *self.bases, *((w, 1) for _, w in self.meas)]

    @cached_property
    def _offsets(self) -> Array:
        return np.cumsum([0, len(self.preps), len(self.bases), len(self.meas)])

    @cached_property
    def _plan(self) -> "_Plan":
        return _Plan(self)

    def base_matrices(self, elements: Array) -> Array:
        """Return the transfer matrix of each of ``bases``."""
        tree = self._plan.tree
        nodes = tree.evaluate([self.layout.split(elements)[0], self.layout.fixed])
        return nodes[tree.outputs[self._offsets[1] : self._offsets[2]]]

    def probabilities(self, elements: Array) -> Array:
        """Return the probabilities, of shape (circuits, outcomes)."""
        return self.linearize(elements)[0]

    def linearize(self, elements: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Return the probabilities p, and the map from weights w to the gradient of Σ w p."""
        plan, width = self._plan, self.layout.width
        gates, states, effects = self.layout.split(elements)
        nodes = plan.tree.evaluate([gates, self.layout.fixed])
        before, bases, after = (nodes.take(part, axis=0) for part in plan.nodes)
        native_states, native_effects = plan.pick_state @ states, plan.pick_effects @ effects
        fiducial_states = (before @ native_states[:, :, None])[:, :, 0]
        inputs = fiducial_states.take(plan.slot_prep, axis=0)
        outputs = (inputs @ bases.swapaxes(1, 2)).reshape(-1, width).take(plan.regroup, axis=0)
        fiducial_effects = (native_effects @ after).take(plan.block_meas, axis=0)
        blocks = outputs @ fiducial_effects.swapaxes(1, 2)

        def gradient(weights: Array) -> Array:
            d_blocks = np.zeros_like(blocks)
            d_blocks.reshape(-1, weights.shape[1])[plan.meas_slots] = weights
            d_outputs = np.zeros_like(inputs)
            flat = (d_blocks @ fiducial_effects).reshape(-1, width)
            d_outputs.reshape(-1, width)[plan.base_slots] = flat.take(plan.meas_slots, axis=0)
            d_effects = (d_blocks.swapaxes(1, 2) @ outputs).reshape(len(blocks), -1)
            d_effects = (plan.add_meas @ d_effects).reshape(native_effects.shape)
            d_states = plan.add_prep @ (d_outputs @ bases).reshape(-1, width)
            flows = np.concatenate(
                [
                    d_states[:, :, None] * native_states[:, None, :],
                    d_outputs.swapaxes(1, 2) @ inputs,
                    native_effects.swapaxes(1, 2) @ d_effects,
                ]
            )
            adjoints = (plan.add_nodes @ flows.reshape(len(flows), -1)).reshape(nodes.shape)
            plan.tree.pull_back(nodes, adjoints)
            d_native = (d_effects @ after.swapaxes(1, 2)).reshape(-1, width)
            parts = (
                adjoints[: len(gates)],
                plan.pick_state.T @ (d_states[:, None, :] @ before)[:, 0],
                plan.pick_effects.reshape(len(d_native), -1).T @ d_native,
            )
            return np.concatenate([part.ravel() for part in parts])

        return blocks.reshape(-1, blocks.shape[2]).take(plan.meas_slots, axis=0), gradient


class _Plan:
    """The index arrays of ``CircuitTable.linearize``.

    Circuits sit in equal blocks that share a base circuit, and again in blocks that share a
    measurement fiducial, so that each step is one batched matrix product.
    """

    def __init__(self, table: CircuitTable) -> None:
        prep, base, meas = table.index
        self.tree = ProductTree(len(table.layout.target.gates), table._requests)
        before, bases, after = np.split(self.tree.outputs, table._offsets[1:3])
        block_base, self.base_slots, base_shape = _blocks(base)
        self.block_meas, self.meas_slots, meas_shape = _blocks(meas)
        self.slot_prep = np.zeros(base_shape, dtype=np.intp)
        self.slot_prep.flat[self.base_slots] = prep
        self.regroup = np.zeros(meas_shape, dtype=np.intp)
        self.regroup.flat[self.meas_slots] = self.base_slots
        self.nodes = (before, bases[block_base], after)
        self.pick_state = np.eye(len(table.layout.target.preparations))[[s for s, _ in table.preps]]
        self.pick_effects = table.selectors[[m for m, _ in table.meas]]
        self.add_prep = summing_matrix(self.slot_prep.ravel(), len(before))
        self.add_meas = summing_matrix(self.block_meas, len(after))
        self.add_nodes = summing_matrix(np.concatenate(self.nodes), self.tree.size)


def _blocks(groups: Array) -> tuple[Array, Array, tuple[int, int]]:
    """Pack each group into equal blocks. Return the blocks' groups, the slots and their shape."""
    counts = np.bincount(groups)
    sizes = np.array([1, 2, 4, 6, 9, 12, 18, 24, 36, 64, 128])
    needed = -(-counts // sizes[:, None])
    # A block costs about as much as eight more items in it.
    best = np.argmin(needed.sum(axis=1) * (sizes + 8))
    size, blocks = int(sizes[best]), needed[best]
    shifts = size * (np.cumsum(blocks) - blocks) - (np.cumsum(counts) - counts)
    slots = np.empty_like(groups)
    slots[np.argsort(groups, kind="stable")] = np.arange(len(groups)) + np.repeat(shifts, counts)
    return np.repeat(np.arange(len(counts)), blocks), slots, (int(blocks.sum()), size)
