"""The Jacobian of the probabilities, and the Fisher matrix built from it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.circuit_table import CircuitTable
from qiskit_gst.forward.gram import gram_matrix
from qiskit_gst.forward.jacobians import jacobian_batches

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
    return _gathered(paths, elements, mixing)


def leading_jacobian(table: CircuitTable, elements: Array, weights: Array) -> Array:
    """Return dp/dx of the first outcomes, times ``weights`` of shape (circuits, columns)."""
    if table.branches is not None:
        return jacobian(table, elements)[:, : weights.shape[1]] * weights[:, :, None]
    mixing = np.eye(weights.shape[1], table.possible.shape[1]) * weights[:, :, None]
    return _gathered(table, elements, mixing)


def _gathered(paths: CircuitTable, elements: Array, mixing: Array) -> Array:
    result = np.empty((*mixing.shape[:2], paths.layout.size))
    for circuits, rows in jacobian_batches(paths, elements, mixing, np.float64):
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
        trace_preserving: Save one outcome's work per circuit, and that of each gate's first row.
            The result then holds only for directions in which every operation preserves trace.
        dtype: ``float32`` halves the time, for a matrix that only preconditions.
    """
    layout = table.layout
    batches = weighted_jacobians(
        table, elements, weights, trace_preserving=trace_preserving, dtype=dtype
    )
    blocks = []
    for name in layout.free_gates:
        rows, held = layout.gate_rows(name), trace_preserving and len(layout.gate_slots[name]) == 1
        blocks.append(slice(rows.start + held * layout.width, rows.stop))
    return gram_matrix(table, batches, [*blocks, slice(layout.states_start, layout.size)], dtype)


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
        for numbers, rows in jacobian_batches(paths, elements, mixing, dtype):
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
