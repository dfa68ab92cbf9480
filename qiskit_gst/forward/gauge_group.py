"""The directions in matrix space that change only the gauge."""

import numpy as np

from qiskit_gst.core.basis import Array
from qiskit_gst.forward.layout import Layout


def gauge_generators(layout: Layout, trace_preserving: bool = True) -> Array:
    """Return an orthonormal basis (k, d², d²) of the K that commute with the fixed gates."""
    width = layout.width
    generators = np.eye(width**2).reshape(-1, width, width)[width if trace_preserving else 0 :]
    if not layout.fixed_gates:
        return generators
    commutators = generators[:, None] @ layout.fixed - layout.fixed @ generators[:, None]
    return combinations_without(generators, commutators)


def combinations_without(generators: Array, effects: Array) -> Array:
    """Return the orthonormal combinations of ``generators`` whose ``effects`` cancel."""
    flat = effects.reshape(len(effects), int(np.prod(effects.shape[1:])))
    squares, vectors = np.linalg.eigh(flat @ flat.T)
    return np.tensordot(vectors[:, squares < 1e-11].T, generators, 1)


def project_along(directions: Array, tests: Array, changes: Array) -> Array:
    """Move each column of ``changes`` along the rows ``directions`` until ``tests`` give zero."""
    if not len(directions):
        return changes
    sizes = np.linalg.norm(tests, axis=1, keepdims=True)
    tests = tests / np.maximum(sizes, 1e-9 * sizes.max() + 1e-300)
    return changes - directions.T @ (
        np.linalg.pinv(tests @ directions.T, 1e-10) @ (tests @ changes)
    )
