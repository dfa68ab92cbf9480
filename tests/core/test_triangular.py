"""LAPACK through SciPy's table for compiled callers, against NumPy."""

import numpy as np
import pytest

from qiskit_gst.core import triangular


def positive(size):
    columns = np.random.default_rng(size).normal(size=(size, 2 * size))
    return columns @ columns.T


@pytest.mark.parametrize("name", ["spotrf", "dpotrf", "dtrtri", "dlauum"])
def test_scipy_declares_the_routines_as_they_are_called(name):
    assert triangular._unlocked(name) is not None


@pytest.mark.parametrize("declared", [True, False])
@pytest.mark.parametrize("size", [1, 70, 300])
def test_the_root_and_its_square_give_the_inverse(size, declared, monkeypatch):
    if not declared:
        monkeypatch.setattr(triangular, "_unlocked", lambda name: None)
    matrix = positive(size)
    root = triangular.inverse_root(np.asfortranarray(matrix.copy()))
    assert not np.tril(root, -1).any()
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(matrix), atol=1e-13)
    np.testing.assert_allclose(triangular.squared(root), np.linalg.inv(matrix), atol=1e-13)


@pytest.mark.parametrize("size", [5, 300])
def test_a_factor_reads_only_the_upper_triangle_in_either_precision(size):
    expected = np.linalg.cholesky(positive(size)).T
    for dtype, tolerance in ((np.float64, 1e-11), (np.float32, 1e-3)):
        upper = np.triu(positive(size)).astype(dtype)
        assert triangular.factor_in_place(upper)
        np.testing.assert_allclose(upper, expected, atol=tolerance)


@pytest.mark.parametrize("size", [5, 300])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_matrix_that_is_not_positive_is_refused(size, value):
    matrix = positive(size)
    matrix[3, 3] = value
    with pytest.raises(np.linalg.LinAlgError):
        triangular.inverse_root(matrix)
