"""The derivatives of the probabilities by the elements, a batch of circuits at a time."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.powers import PowerDerivatives, germ_powers
from qiskit_gst.forward.products import Letters

# Numbers held for one batch of circuits. Memory does not grow with the size of the experiment.
_BATCH = 1_000_000


def jacobian_batches(
    table: CircuitTable, elements: Array, mixing: Array, dtype: Any
) -> Iterator[tuple[Array, Array]]:
    """Yield path numbers and ``mixing @ dp/dx`` for them, of shape (batch, rows, elements)."""
    layout = table.layout
    if layout.width == 4 and table.tree.size * 16 * layout.states_start <= _BATCH:
        return _by_product(table, elements, mixing, dtype)
    return _by_play(table, elements, mixing, dtype)


def _by_product(
    table: CircuitTable, elements: Array, mixing: Array, dtype: Any
) -> Iterator[tuple[Array, Array]]:
    """Differentiate every shared product at once. On a qubit, fewer steps beat less arithmetic."""
    layout, depth = table.layout, mixing.shape[1]
    gates, states, effects = layout.split(elements)
    nodes, area = table.tree.evaluate([gates, layout.fixed]), layout.width**2
    slopes = table.tree.push_forward(nodes, len(gates))
    slopes = slopes.reshape(len(nodes) * area, layout.states_start)
    step = max(_BATCH // (depth * layout.size + 3 * area), 1)
    for start in range(0, len(table), step):
        circuits = np.arange(start, min(start + step, len(table)))
        own, count = slice(start, start + step), len(circuits)
        parts = np.array(
            [n[used] for n, used in zip(table.nodes, table.index[:, own], strict=True)]
        )
        factors = nodes.take(parts, axis=0)
        picks = mixing[own] @ table.selectors[table.measurement_index[own]]
        # The state that enters each of a circuit's three parts, and the effect that follows it.
        rights, lefts = [states[table.state_index[own]]], [picks @ effects]
        for early, late in zip(factors, factors[::-1], strict=True):
            rights.append(np.einsum("cab,cb->ca", early, rights[-1]))
            lefts.insert(0, lefts[0] @ late)
        outers = np.einsum("kcra,kcb->crkab", lefts[1:], rights[:-1], order="C")
        places = (area * parts.T[:, None, :, None] + np.arange(area)).repeat(depth, axis=1)
        starts = np.arange(0, outers.size + 1, 3 * area)
        picker = csr_array((outers.ravel(), places.ravel(), starts), (count * depth, len(slopes)))
        rows = np.zeros((count, depth, layout.size), dtype=dtype)
        rows.reshape(count * depth, -1)[:, : layout.states_start] = picker @ slopes
        _, d_states, d_effects = layout.split(rows)
        d_states[np.arange(count), :, table.state_index[own]] = lefts[0]
        d_effects[:] = picks[..., None] * rights[-1][:, None, None, :]
        yield circuits, rows


def _by_play(
    table: CircuitTable, elements: Array, mixing: Array, dtype: Any
) -> Iterator[tuple[Array, Array]]:
    """Differentiate each play of a gate.

    A gate played once adds the outer product of the effect and the state on its two sides.
    Repeated germs add the derivative of their power, which is found by doubling.
    """
    layout = table.layout
    width, free = layout.width, layout.free_slots
    free_gates, states, effects = layout.split(elements.astype(dtype))
    gates = np.concatenate([free_gates, layout.fixed, np.eye(width)[None]], dtype=dtype)
    powers = PowerDerivatives(gates, free)
    repeated = np.array([power > 1 and bool(germ) for germ, power in table.bases])
    words = (
        [word for _, word in table.preps],
        [germ if power == 1 else () for germ, power in table.bases],
        [word for _, word in table.meas],
    )
    bases = germ_powers(np.concatenate([layout.split(elements)[0], layout.fixed]), table.bases)
    bases = bases.astype(dtype)
    bases[~repeated] = gates[-1]
    depth = mixing.shape[1]

    for circuits in _batches(table, words, depth):
        count = len(circuits)
        prep, base, meas = table.index[:, circuits]
        parts = zip(words, (prep, base, meas), strict=True)
        early, once, late = (_padded(known, used, len(gates) - 1) for known, used in parts)
        played = np.concatenate([early, once, late])
        middle = len(played) - len(late)
        picks = (mixing[circuits] @ table.selectors[table.measurement_index[circuits]]).astype(
            dtype
        )
        own_bases = bases[base]

        right = np.empty((count, len(played), width), dtype=dtype)
        state = states[table.state_index[circuits]]
        for step in range(len(played) + 1):
            if step == middle:
                entering = state
                state = np.einsum("cab,cb->ca", own_bases, state)
            if step < len(played):
                right[:, step] = state
                state = _apply(gates, played[step], state)

        left = np.zeros((count, depth, len(played), free + 1, width), dtype=dtype)
        effect = (picks.reshape(-1, len(effects)) @ effects).reshape(count, depth, width)
        everyone, owners = np.arange(count), np.minimum(played, free)
        for step in range(len(played), -1, -1):
            if step < len(played):
                left[everyone, :, step, owners[step]] = effect
                effect = _apply(gates.swapaxes(1, 2), played[step], effect)
            if step == middle:
                leaving = effect
                effect = effect @ own_bases

        rows = np.empty((count, depth, layout.size), dtype=dtype)
        d_gates, d_states, d_effects = layout.split(rows)
        left = left.reshape(count, depth, len(played), (free + 1) * width)[..., : free * width]
        stacked = d_gates.reshape(count, depth, free * width, width)
        np.matmul(left.swapaxes(2, 3), right[:, None], out=stacked)
        d_states[:] = 0
        d_states[everyone, :, table.state_index[circuits]] = effect
        d_effects[:] = picks[..., None] * state[:, None, None, :]

        edges = [0, *(np.flatnonzero(np.diff(base)) + 1).tolist(), count]
        for start, stop in pairwise(edges):
            if repeated[base[start]]:
                own = slice(start, stop)
                germ, power = table.bases[base[start]]
                powers.add(germ, power, leaving[own], entering[own], d_gates[own])
        yield circuits, rows


def _batches(table: CircuitTable, words: tuple[list[Letters], ...], depth: int) -> Iterator[Array]:
    """Group circuits by germ and power, and the unrepeated ones by length."""
    bases = table.bases
    ranking = sorted(range(len(bases)), key=lambda k: (bases[k][1] > 1, len(bases[k][0]), bases[k]))
    order = np.argsort(np.argsort(ranking)[table.index[1]], kind="stable")
    parts = zip(words, table.index[:, order], strict=True)
    lengths = np.sum([np.array([len(word) for word in known])[used] for known, used in parts], 0)
    layout = table.layout
    costs = depth * (layout.size + lengths * layout.width * (layout.free_slots + 2))
    start = 0
    while start < len(order):
        widest = np.maximum.accumulate(costs[start : start + _BATCH // layout.size + 1])
        count = max(1, int(np.searchsorted(widest * np.arange(1, len(widest) + 1), _BATCH)))
        yield order[start : start + count]
        start += count


def _padded(words: list[Letters], used: Array, identity: int) -> Array:
    """Return the gates of ``words[used]``, of shape (longest, circuits), padded with no-ops."""
    distinct, inverse = np.unique(used, return_inverse=True)
    chosen = [words[k] for k in distinct]
    longest = max(map(len, chosen))
    padded = [word + (identity,) * (longest - len(word)) for word in chosen]
    return np.array(padded, dtype=np.intp).T[:, inverse]


def _apply(gates: Array, chosen: Array, vectors: Array) -> Array:
    """Apply to each circuit's vectors its own gate."""
    width = gates.shape[-1]
    # One large product by all the gates is quicker than many small ones.
    images = vectors.reshape(-1, width) @ gates.reshape(-1, width).T
    per_circuit = len(images) // len(chosen)
    places = np.arange(len(images)) * len(gates) + np.repeat(chosen, per_circuit)
    return images.reshape(-1, width).take(places, axis=0).reshape(vectors.shape)
