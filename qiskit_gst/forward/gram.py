"""The Gram matrix of the circuits' derivatives, without the products that are known to be zero."""

from collections.abc import Iterable, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.core.second_core import together
from qiskit_gst.forward.circuit_table import CircuitTable

# From this side of a transfer matrix on, the matrix is built gate by gate.
_WIDE = 9


def gram_matrix(
    table: CircuitTable,
    batches: Iterable[tuple[Array | slice, Array]],
    blocks: Sequence[slice],
    dtype: Any = np.float64,
) -> Array:
    """Return Σ r rᵀ over rows of derivatives.

    Args:
        table: The circuits.
        batches: Circuit numbers, and their rows, of shape (batch, rows, columns).
        blocks: The columns of each free gate, and then the last ones. Any others may be skipped.
        dtype: That of the rows.
    """
    total = np.zeros((blocks[-1].stop,) * 2, dtype)
    if table.layout.width < _WIDE:
        for _, rows in batches:
            flat = rows.reshape(-1, len(total))
            total += flat.T @ flat
        return total
    # A circuit says nothing of the gates that it does not play, which saves over half the work.
    plays = np.pad(table.gate_counts[:, : len(blocks) - 1] > 0, ((0, 0), (0, 1)), constant_values=1)
    pairs = list(combinations_with_replacement(range(len(blocks)), 2))

    def add(rows: Array, own: Array, a: int, b: int) -> None:
        if len(both := np.flatnonzero(own[:, a] & own[:, b])):
            left = _columns(rows, both, blocks[a])
            right = left if a == b else _columns(rows, both, blocks[b])
            total[blocks[a], blocks[b]] += left.T @ right

    following = partial(next, iter(batches), None)
    batch = following()
    while batch is not None:
        products = (partial(add, batch[1], plays[batch[0]], *pair) for pair in pairs)
        batch = together(following, *products, worthwhile=batch[1].size > 200_000)[0]
    for a, b in pairs:
        if a != b:
            total[blocks[b], blocks[a]] = total[blocks[a], blocks[b]].T
    return total


def _columns(rows: Array, circuits: Array, block: slice) -> Array:
    part = rows[:, :, block] if len(circuits) == len(rows) else rows[circuits, :, block]
    return part.reshape(-1, part.shape[2])
