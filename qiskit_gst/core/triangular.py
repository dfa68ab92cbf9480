"""Cholesky factors and inverses of large matrices, found while other threads go on.

SciPy's Python wrappers of LAPACK hold the interpreter's lock, and NumPy's copy each matrix twice.
So large matrices go to the same routines through SciPy's table for compiled callers.
"""

import ctypes
import re
from functools import cache
from typing import Any

import numpy as np
from scipy import LowLevelCallable
from scipy.linalg import cython_lapack, lapack

from qiskit_gst.core.basis import Array

_LARGE, _STRIP = 256, 64


def factor_in_place(matrix: Array) -> bool:
    """Turn the upper triangle into U, where UᵀU is the matrix. Say whether that was positive."""
    return _in_place("potrf", matrix)


def inverse_root(matrix: Array) -> Array:
    """Return the upper triangular R whose R Rᵀ is the inverse. The matrix is overwritten."""
    matrix = np.ascontiguousarray(matrix)
    if not (factor_in_place(matrix) and np.isfinite(matrix.diagonal()).all()):
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    _in_place("trtri", matrix)
    np.copyto(matrix, 0, where=np.tri(len(matrix), k=-1, dtype=bool))
    return matrix


def squared(root: Array) -> Array:
    """Return R Rᵀ for an upper triangular R."""
    whole = root.copy()
    _in_place("lauum", whole)
    # One strip at a time stays in the cache.
    for start in range(0, len(whole), _STRIP):
        own = slice(start, start + _STRIP)
        whole[own, :start] = whole[:start, own].T
        whole[own, own] += np.triu(whole[own, own], 1).T
    return whole


def _in_place(routine: str, matrix: Array) -> bool:
    """Run a routine on the upper triangle, which to Fortran is the lower. Say if it succeeded."""
    assert matrix.flags.c_contiguous and matrix.flags.writeable and matrix.shape[1] == len(matrix)
    name = {"d": "d", "f": "s"}[matrix.dtype.char] + routine
    if len(matrix) < _LARGE or (unlocked := _unlocked(name)) is None:
        options = {"clean": 0, "overwrite_a": 1} if routine == "potrf" else {"overwrite_c": 1}
        return not getattr(lapack, name)(matrix.T, lower=True, **options)[1]
    size, failed = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    flags = (b"L", b"N") if routine == "trtri" else (b"L",)
    unlocked(*flags, size, matrix.ctypes.data, size, ctypes.byref(failed))
    return not failed.value


@cache
def _unlocked(name: str) -> Any:
    """Return a routine as a C function, or None if this SciPy does not declare it as expected."""
    entry = LowLevelCallable.from_cython(cython_lapack, name)
    if not re.fullmatch(r"void \((char \*, )+int \*, \w+ \*, int \*, int \*\)", entry.signature):
        return None
    unwrap = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = unwrap(("PyCapsule_GetPointer", ctypes.pythonapi))(
        entry.function, entry.signature.encode()
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * entry.signature.count("*"))(address)
