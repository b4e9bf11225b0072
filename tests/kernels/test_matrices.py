"""The kernels' matrix algebra, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from lrbayes._kernels.matrices import diagonalise, semidefinite_cholesky
from lrbayes._kernels.small import invert_all


def scatter(n_rows, p):
    rows = np.random.default_rng([n_rows, p]).normal(size=(n_rows, p))
    return rows.T @ rows


@given(n_rows=st.integers(1, 9), p=st.integers(1, 6))
def test_jacobi_rotations_find_the_eigenvectors(n_rows, p):
    matrix = scatter(n_rows, p)
    spectrum = matrix.copy()
    vectors = diagonalise(spectrum)
    np.testing.assert_allclose(np.sort(spectrum.diagonal()), np.linalg.eigvalsh(matrix), atol=1e-9)
    np.testing.assert_allclose(vectors.T * spectrum.diagonal() @ vectors, matrix, atol=1e-9)


@given(n_rows=st.integers(1, 9), p=st.integers(1, 6))
def test_a_singular_matrix_has_as_many_pivots_as_its_rank(n_rows, p):
    matrix = scatter(n_rows, p)
    root = semidefinite_cholesky(matrix, 1e-9)
    np.testing.assert_allclose(root @ root.T, matrix, atol=1e-8)
    assert np.count_nonzero(root.diagonal()) == min(n_rows, p)


def test_inverses_mark_a_matrix_that_is_not_positive_definite():
    matrix = scatter(9, 2)
    inverses, log_dets = invert_all(np.array([matrix, [[1.0, 2], [2, 1]]]))
    np.testing.assert_allclose(inverses[0], np.linalg.inv(matrix))
    np.testing.assert_allclose(log_dets, [np.linalg.slogdet(matrix).logabsdet, np.nan])
