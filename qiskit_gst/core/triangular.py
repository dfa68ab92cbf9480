"""The inverse of a positive matrix, as a triangular root and whole."""

import numpy as np
from scipy.linalg import cholesky
from scipy.linalg.lapack import dlauum, dtrtri

from qiskit_gst.core.basis import Array


def inverse_root(matrix: Array) -> Array:
    """Return the upper triangular R whose R Rᵀ is the inverse. The matrix is overwritten."""
    factor = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    if not np.isfinite(factor.diagonal()).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    return dtrtri(factor, lower=True, overwrite_c=True)[0].T


def squared(root: Array) -> Array:
    """Return R Rᵀ for an upper triangular R."""
    upper = dlauum(root.T, lower=True)[0].T
    whole = upper + upper.T
    whole.flat[:: len(whole) + 1] = upper.diagonal()
    return whole
