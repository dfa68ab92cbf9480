"""Outcome probabilities of many circuits at once, and their gradient by the adjoint."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.gate_set import branch_count, resolve
from qiskit_gst.core.lazy import remembered
from qiskit_gst.core.sequences import GateSequence, Word, as_sequence
from qiskit_gst.forward.layout import Layout
from qiskit_gst.forward.products import Letters, ProductTree, summing_matrix


@dataclass(frozen=True, eq=False)
class CircuitTable:
    """Circuits as indices into their distinct parts: p = ⟨⟨effect| germ^power |state⟩⟩.

    Gates are numbered by the layout's slots. Probabilities have a row for each circuit and a
    column for each outcome of its measurement, padded with zeros to the widest measurement.

    A circuit that measures on the way has a path for each combination of results. Each path is one
    product, and fills the next group of columns in its circuit's row.

    Attributes:
        layout: The order of the elements that the methods take.
        preps: The distinct (preparation, fiducial) pairs.
        bases: The distinct (germ, power) pairs.
        meas: The distinct (measurement, fiducial) pairs.
        index: Shape (3, paths): each path's place in ``preps``, ``bases`` and ``meas``.
        branches: How many paths each circuit has. None if the target has no instrument.
        groups: The groups of columns in a row. A subset keeps them all.
    """

    layout: Layout
    preps: list[tuple[int, Letters]]
    bases: list[tuple[Letters, int]]
    meas: list[tuple[int, Letters]]
    index: Array
    branches: Array | None = None
    groups: int = 1

    @classmethod
    def compile(cls, layout: Layout, sequences: Iterable[Iterable[str]]) -> "CircuitTable":
        """Index ``sequences``, which may use only the names of the layout's target."""
        target = layout.target
        instruments = set(target.instruments)
        states, measurements = list(target.preparations), list(target.measurements)
        preps: dict[tuple[str, Word], int] = {}
        bases: dict[tuple[Word, int], int] = {}
        meas: dict[tuple[str, Word], int] = {}
        plain: set[Word] = set()
        rows, branches = [], []
        for names in sequences:
            s = names if type(names) is GateSequence else as_sequence(names)
            state, measurement = states[0], measurements[0]
            before, germ, power, after = s.prep_fiducial, s.germ, s.power, s.meas_fiducial
            if not (before in plain and germ in plain and after in plain):
                state, before, germ, power, after, measurement = resolve(target, s)
                plain.update(filter(instruments.isdisjoint, (before, germ, after)))
            rows += [
                preps.setdefault((state, before), len(preps)),
                bases.setdefault((germ, power), len(bases)),
                meas.setdefault((measurement, after), len(meas)),
            ]
            if instruments:
                branches.append(branch_count(target, s))

        def paths(word: Word, power: int = 1) -> list[tuple[Letters, int]]:
            if not instruments.isdisjoint(word):
                word, power = word * power, 1
            return [(path, power) for path in product(*map(layout.gate_slots.__getitem__, word))]

        parts: list[Any] = [
            [[(states.index(name), path) for path, _ in paths(word)] for name, word in preps],
            [paths(*base) for base in bases],
            [[(measurements.index(name), path) for path, _ in paths(word)] for name, word in meas],
        ]
        index = np.array(rows, dtype=np.intp).reshape(-1, 3).T.copy()
        flat = ([path for part in known for path in part] for known in parts)
        if not instruments:
            return cls(layout, next(flat), next(flat), next(flat), index)
        index = _path_index(index, [np.array([len(part) for part in known]) for known in parts])
        return cls(
            layout, next(flat), next(flat), next(flat), index, np.array(branches), max(branches)
        )

    def __len__(self) -> int:
        return self.index.shape[1] if self.branches is None else len(self.branches)

    def subset(self, rows: Array | slice) -> "CircuitTable":
        """Return the table of some circuits, without the parts that they do not use."""
        if isinstance(rows, slice):
            return self._span(*rows.indices(len(self)))
        branches = None
        if self.branches is not None:
            branches = self.branches[rows]
            rows = np.repeat(self._first_paths[rows], branches) + _ranks(branches)
        index = self.index[:, rows].copy()
        parts: list[Any] = []
        lists: tuple[list[Any], ...] = (self.preps, self.bases, self.meas)
        for row, known in zip(index, lists, strict=True):
            used = np.bincount(row, minlength=len(known)) > 0
            row[:] = (np.cumsum(used) - 1)[row]
            parts.append([known[k] for k in np.flatnonzero(used)])
        return CircuitTable(self.layout, parts[0], parts[1], parts[2], index, branches, self.groups)

    @remembered(32)
    def _span(self, *limits: int) -> "CircuitTable":
        return self.subset(np.arange(*limits))

    @cached_property
    def _unbranched(self) -> "CircuitTable":
        return replace(self, branches=None, groups=1)

    @property
    def paths(self) -> "CircuitTable":
        """The table with a row for each path."""
        return self if self.branches is None else self._unbranched

    @cached_property
    def owners(self) -> Array:
        """The circuit of each path."""
        return np.repeat(np.arange(len(self)), 1 if self.branches is None else self.branches)

    @cached_property
    def _first_paths(self) -> Array:
        return np.searchsorted(self.owners, np.arange(len(self)))

    @cached_property
    def _places(self) -> Array:
        """Each path's group of columns, counted through all the rows."""
        return self.owners * self.groups + _ranks(np.bincount(self.owners))

    def by_circuit(self, values: Array) -> Array:
        """Arrange values of shape (paths, outcomes, ...) like the probabilities, with zeros."""
        if self.branches is None:
            return values
        result = np.zeros((len(self) * self.groups, *values.shape[1:]), values.dtype)
        result[self._places] = values
        return result.reshape(len(self), self.groups * values.shape[1], *values.shape[2:])

    def by_path(self, values: Array) -> Array:
        """Invert ``by_circuit``."""
        if self.branches is None:
            return values
        grouped = values.reshape(len(self) * self.groups, -1, *values.shape[2:])
        return grouped.take(self._places, axis=0)

    @cached_property
    def outcome_labels(self) -> tuple[tuple[str, ...], Array]:
        """The distinct outcomes, and which of them each probability is for, or -1 for padding."""
        layout, paths = self.layout, self.paths
        results = [result and f" {result}" for _, result in layout.slots]
        parts = ["".join(results[k] for k in reversed(word)) for word, _ in self._requests]
        earlier = [""]
        if self.branches is not None:
            places = (self.index + self._offsets[:3, None]).T.tolist()
            earlier = [parts[meas] + parts[base] + parts[prep] for prep, base, meas in places]
        tails, tail = np.unique(earlier, return_inverse=True)
        finals = list(layout.outcomes.values())
        kinds, kind = np.unique(tail * len(finals) + paths.measurement_index, return_inverse=True)
        labels: dict[str, int] = {}
        numbers = np.zeros((len(kinds), self.selectors.shape[1]), dtype=np.intp)
        for row, code in zip(numbers, kinds.tolist(), strict=True):
            own = [final + str(tails[code // len(finals)]) for final in finals[code % len(finals)]]
            row[: len(own)] = [1 + labels.setdefault(label, len(labels)) for label in own]
        return tuple(labels), self.by_circuit(numbers[kind]) - 1

    @cached_property
    def state_index(self) -> Array:
        """The preparation that each circuit starts from."""
        return np.array([state for state, _ in self.preps])[self.index[0, self._first_paths]]

    @cached_property
    def measurement_index(self) -> Array:
        """The measurement that each circuit ends with."""
        return np.array([number for number, _ in self.meas])[self.index[2, self._first_paths]]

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
        return self.by_circuit(self.selectors.sum(axis=2)[self.paths.measurement_index] > 0)

    @cached_property
    def gate_counts(self) -> Array:
        """Shape (circuits, gates): how often each circuit plays each gate, free gates first."""
        spans = self.layout.gate_slots.values()
        gates = np.repeat(np.arange(len(spans)), list(map(len, spans)))
        counts = np.array(
            [
                power * np.bincount(gates[list(word)], minlength=len(spans))
                for word, power in self._requests
            ]
        )
        return counts[self.index[:, self._first_paths] + self._offsets[:3, None]].sum(axis=0)

    @cached_property
    def _requests(self) -> list[tuple[Letters, int]]:
        return [*((w, 1) for _, w in self.preps), *self.bases, *((w, 1) for _, w in self.meas)]

    @cached_property
    def _offsets(self) -> Array:
        return np.cumsum([0, len(self.preps), len(self.bases), len(self.meas)])

    @cached_property
    def tree(self) -> ProductTree:
        """The products of ``preps``, ``bases`` and ``meas``, in that order."""
        return ProductTree(len(self.layout.slots), self._requests)

    @cached_property
    def nodes(self) -> list[Array]:
        """The node in ``tree`` of each of ``preps``, of ``bases`` and of ``meas``."""
        return np.split(self.tree.outputs, self._offsets[1:3])

    @cached_property
    def _plan(self) -> "_Plan":
        return _Plan(self) if self.branches is None else self.paths._plan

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
            d_blocks.reshape(-1, blocks.shape[2])[plan.meas_slots] = self.by_path(weights)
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

        by_path = blocks.reshape(-1, blocks.shape[2]).take(plan.meas_slots, axis=0)
        return self.by_circuit(by_path), gradient


class _Plan:
    """The index arrays of ``CircuitTable.linearize``.

    Circuits sit in equal blocks that share a base circuit, and again in blocks that share a
    measurement fiducial, so that each step is one batched matrix product.
    """

    def __init__(self, table: CircuitTable) -> None:
        prep, base, meas = table.index
        self.tree, (before, bases, after) = table.tree, table.nodes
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


def _ranks(sizes: Array) -> Array:
    """Return 0, 1, ..., n - 1 for each n of ``sizes``, end to end."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def _path_index(index: Array, sizes: list[Array]) -> Array:
    """Turn each circuit's three parts into every choice of their paths, which number ``sizes``."""
    branches = np.prod([size[row] for size, row in zip(sizes, index, strict=True)], axis=0)
    rest, rows = _ranks(branches), []
    for size, row in zip(sizes, np.repeat(index, branches, axis=1), strict=True):
        rest, choice = np.divmod(rest, size[row])
        rows.append((np.cumsum(size) - size)[row] + choice)
    return np.array(rows)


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
