"""The gauge directions in a constrained fit, along which the counts give no curvature."""

import numpy as np
from scipy.linalg import get_blas_funcs
from scipy.linalg.blas import dsymm, dsyr2k

from qiskit_gst.core import basis
from qiskit_gst.core.basis import Array
from qiskit_gst.forward.gauge_group import combinations_without
from qiskit_gst.forward.layout import Layout
from qiskit_gst.models.space import ParameterSpace

# Rotations of the frame leave the barrier flat too, and a frame that wanders outdates the matrix.
_ROTATION_SPRING = 1e4
# Enough to outweigh the rounding of a matrix in single precision.
_OTHER_SPRING = 1.0
# So many cost little beside the rest of a step.
_FEW_GENERATORS = 64


def orthonormal(directions: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis Q of the columns' span, and the C with Q = directions @ C."""
    squares, vectors = np.linalg.eigh(directions.T @ directions)
    kept = _resolved(squares)
    coefficients = vectors[:, kept] / np.sqrt(squares[kept])
    return directions @ coefficients, coefficients


def span_size(directions: Array) -> int:
    """Return the dimension of the columns' span."""
    return int(_resolved(np.linalg.eigvalsh(directions.T @ directions)).sum())


def _resolved(squares: Array) -> Array:
    return squares > 1e-10 * squares.max(initial=1e-10)


def stiffened(hessian: Array, springs: Array) -> Array:
    """Add S Sᵀ to the upper triangle of a Hessian, which is overwritten."""
    if not springs.size:
        return hessian
    update, columns = get_blas_funcs("syrk", (hessian,)), springs.astype(hessian.dtype, order="F")
    return update(1.0, columns, 1.0, hessian.T, lower=1, overwrite_c=True).T


def flattened(hessian: Array, gauge: Array, damping: float) -> Array:
    """Leave only ``damping`` along orthonormal columns, in the upper triangle of a Hessian."""
    if not gauge.size:
        return hessian
    leak = dsymm(1.0, hessian.T, gauge, lower=1)
    leak -= gauge @ (gauge.T @ leak + damping * np.eye(gauge.shape[1])) / 2
    return dsyr2k(-1.0, gauge.T, leak.T, 1.0, hessian.T, trans=1, lower=1).T


def gauge_springs(space: ParameterSpace, parameters: Array) -> Array:
    """Return an S such that S Sᵀ damps the steps along the gauge."""
    directions = space.gauge_directions(parameters, space.generators)
    turns = orthonormal(directions @ _rotations(space))[0]
    return np.hstack([np.sqrt(_OTHER_SPRING) * directions, np.sqrt(_ROTATION_SPRING) * turns])


def _rotations(space: ParameterSpace) -> Array:
    """Return the combinations of the gauge's generators that are unitary, as columns."""
    rotations = basis.hamiltonian_generators(space.layout.dimension)
    rotations = rotations / np.linalg.norm(rotations, axis=(1, 2), keepdims=True)
    overlaps = np.tensordot(space.generators, rotations, ([1, 2], [1, 2]))
    vectors, cosines, _ = np.linalg.svd(overlaps, full_matrices=False)
    return vectors[:, cosines > 1 - 1e-6]


def loose_generators(space: ParameterSpace) -> Array:
    """Return the gauge generators that a step may go far along, and so has to follow exactly.

    Those of a large group that move a constrained gate are left out, since its barrier holds them.
    """
    rotations = _rotations(space)
    others = np.linalg.qr(rotations, "complete")[0][:, rotations.shape[1] :]
    generators = np.tensordot(others.T, space.generators, 1)
    if len(generators) <= _FEW_GENERATORS:
        return generators
    layout, held = space.layout, np.zeros(space.layout.size, dtype=bool)
    for block in space.blocks:
        held[block.rows] = bool(block.cones(np.arange(block.size)))
    held[layout.states_start :] = False
    directions = layout.gauge_directions(layout.ideal, generators)
    return combinations_without(generators, directions[:, held])


def overall_scale(space: ParameterSpace) -> Array:
    """Return the identity as a stack of one generator, or none if the model's gauge lacks it."""
    width = space.layout.width
    traces = np.trace(space.generators, axis1=1, axis2=2)
    traceless = space.generators - traces[:, None, None] * np.eye(width) / width
    return combinations_without(space.generators, traceless)


def transformed_curvature(layout: Layout, curvature: Array, matrix: Array) -> Array:
    """Return a Gauss-Newton matrix over the elements, after a gauge transformation."""
    dual = np.linalg.inv(matrix).T.astype(curvature.dtype)
    return layout.transform(np.ascontiguousarray(layout.transform(curvature, dual).T), dual)
