"""The Jacobian of the probabilities, and the Fisher matrix built from it."""

from collections.abc import Iterator
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.powers import PowerDerivatives, germ_powers
from qiskit_gst.forward.products import Letters

# Numbers held for one batch of circuits. Memory does not grow with the size of the experiment.
_BATCH = 1_500_000
# From this side of a transfer matrix on, the Fisher matrix is built gate by gate.
_WIDE = 9
# Expected count below which the cost of an outcome that never occurred is rounded off.
ZERO_RADIUS = 0.05


def jacobian(table: CircuitTable, elements: Array) -> Array:
    """Return dp/dx, of shape (circuits, outcomes, elements)."""
    return table.by_circuit(path_jacobian(table, elements))


def path_jacobian(table: CircuitTable, elements: Array) -> Array:
    """Return dp/dx, of shape (paths, outcomes, elements): instruments add no padding to it."""
    paths = table.paths
    outcomes = paths.possible.shape[1]
    mixing = np.broadcast_to(np.eye(outcomes), (len(paths), outcomes, outcomes))
    result = np.empty((len(paths), outcomes, table.layout.size))
    for circuits, rows in _jacobian_batches(paths, elements, mixing, np.float64):
        result[circuits] = rows
    return result


def fisher_matrix(
    table: CircuitTable,
    elements: Array,
    weights: Array,
    *,
    trace_preserving: bool = False,
    dtype: Any = np.float64,
) -> Array:
    """Return Σ w (dp/dx)(dp/dx)ᵀ over circuits and outcomes. With w = N/p it is Fisher's matrix.

    Args:
        table: The circuits.
        elements: The gate set x.
        weights: Shape (circuits, outcomes), not negative.
        trace_preserving: Save one outcome's work per circuit. The result then holds only for
            directions that keep each circuit's probabilities summing to one.
        dtype: ``float32`` halves the time, for a matrix that only preconditions.
    """
    layout = table.layout
    total = np.zeros((layout.size,) * 2, dtype)
    batches = weighted_jacobians(
        table, elements, weights, trace_preserving=trace_preserving, dtype=dtype
    )
    if layout.width < _WIDE:
        for _, rows in batches:
            flat = rows.reshape(-1, layout.size)
            total += flat.T @ flat
        return total
    # A circuit says nothing of the gates that it does not play, which saves over half the work.
    blocks = [*map(layout.gate_rows, layout.free_gates), slice(layout.states_start, None)]
    plays = np.pad(table.gate_counts[:, : len(blocks) - 1] > 0, ((0, 0), (0, 1)), constant_values=1)
    pairs = list(combinations_with_replacement(range(len(blocks)), 2))
    for circuits, rows in batches:
        own = plays[circuits]
        for a, b in pairs:
            if len(both := np.flatnonzero(own[:, a] & own[:, b])):
                left = _columns(rows, both, blocks[a])
                total[blocks[a], blocks[b]] += left.T @ (
                    left if a == b else _columns(rows, both, blocks[b])
                )
    for a, b in pairs:
        if a != b:
            total[blocks[b], blocks[a]] = total[blocks[a], blocks[b]].T
    return total


def _columns(rows: Array, circuits: Array, block: slice) -> Array:
    part = rows[:, :, block] if len(circuits) == len(rows) else rows[circuits, :, block]
    return part.reshape(-1, part.shape[2])


def fisher_weights(probabilities: Array, shots: Array) -> Array:
    """Return N/p, which makes ``fisher_matrix`` the Fisher information, capped near p = 0."""
    return shots[:, None] ** 2 / np.maximum(shots[:, None] * probabilities, ZERO_RADIUS)


def leverages(table: CircuitTable, elements: Array, weights: Array, root: Array) -> Array:
    """Return Σ w |rootᵀ dp/dx|² for each circuit. The columns of ``root`` must preserve trace."""
    result = np.zeros(len(table))
    for circuits, rows in weighted_jacobians(table, elements, weights, trace_preserving=True):
        images = (rows.reshape(-1, len(root)) @ root).reshape(len(circuits), -1)
        np.add.at(result, circuits, np.einsum("ck,ck->c", images, images))
    return result


def weighted_jacobians(
    table: CircuitTable,
    elements: Array,
    weights: Array,
    *,
    trace_preserving: bool = False,
    dtype: Any = np.float64,
) -> Iterator[tuple[Array, Array]]:
    """Yield circuit numbers, and for them rows A dp/dx such that |A dp|² = Σ w dp².

    The rows have shape (batch, rows, elements). A circuit comes once for each of its paths.
    """
    groups = [(table, table.owners, weights, trace_preserving)]
    if table.branches is not None:
        # One path of several does not preserve trace.
        whole, by_path = table.branches[table.owners] == 1, table.by_path(weights)
        groups = [
            (table.paths.subset(rows), table.owners[rows], by_path[rows], preserving)
            for rows, preserving in ((whole, trace_preserving), (~whole, False))
            if rows.any()
        ]
    for paths, owners, own_weights, preserving in groups:
        mixing = _whitening(paths, own_weights, preserving)
        for numbers, rows in _jacobian_batches(paths, elements, mixing, dtype):
            yield owners[numbers], rows


def _whitening(table: CircuitTable, weights: Array, trace_preserving: bool) -> Array:
    """Return, for each circuit, a matrix A with |A dp|² = Σ w dp²."""
    roots = np.sqrt(np.maximum(weights, 1e-20)) * table.possible
    mixing = np.eye(roots.shape[1]) * roots[:, None, :]
    if trace_preserving and roots.shape[1] > 1:
        # sqrt(w) dp is orthogonal to 1/sqrt(w), which a reflection sends to the last outcome.
        normal = np.divide(1, roots, out=np.zeros_like(roots), where=table.possible)
        normal /= np.linalg.norm(normal, axis=1, keepdims=True)
        normal[:, -1] += 1
        reflected = (normal * roots / normal[:, -1:])[:, None, :]
        mixing = mixing[:, :-1] - normal[:, :-1, None] * reflected
    return mixing


def _jacobian_batches(
    table: CircuitTable, elements: Array, mixing: Array, dtype: Any
) -> Iterator[tuple[Array, Array]]:
    """Yield circuit numbers and ``mixing @ dp/dx`` for them, of shape (batch, rows, elements).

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
