"""Matrix and probability helpers for NumPy code. Those for matrices take one (p, p), or a stack (..., p, p)."""

import numpy as np
from scipy.linalg import lapack

from lrbayes._core.types import Floats, Indices, Matrix, Rng, Vector

# Up to this size, a general inverse of the whole stack is quicker than a triangular one of each matrix.
_LARGEST_STACKED_INVERSE = 8


def cholesky(matrix: Floats) -> Floats:
    """The lower factor L with LL' = matrix. Raise LinAlgError unless the matrix is positive definite."""
    if matrix.ndim > 2 or not matrix.size:
        return np.asarray(np.linalg.cholesky(matrix))
    # On one small matrix, NumPy's checks cost several times the factorisation.
    root, failed = lapack.dpotrf(matrix, lower=1, clean=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return root


def invert_lower(root: Floats) -> Floats:
    """L^-1 for a lower triangular L."""
    if not root.size:
        return root
    if root.ndim == 2:
        inverse, _ = lapack.dtrtri(root, lower=1)
        return inverse
    if root.shape[-1] <= _LARGEST_STACKED_INVERSE:
        return np.asarray(np.linalg.inv(root))
    return np.array([invert_lower(one) for one in root])


def log_det_of_root(root: Floats) -> Floats:
    """log|LL'| = 2 sum log L[j, j] for a triangular L, of shape (...)."""
    return 2 * np.log(root.diagonal(axis1=-2, axis2=-1)).sum(axis=-1)


def log_det(matrix: Floats) -> Floats:
    """The log determinant of a positive definite matrix, of shape (...)."""
    return log_det_of_root(cholesky(matrix))


def invert(matrix: Floats) -> tuple[Floats, Floats]:
    """The inverse of a positive definite matrix, and the matrix's own log determinant."""
    root = cholesky(matrix)
    inverse_root = invert_lower(root)
    return inverse_root.mT @ inverse_root, log_det_of_root(root)


def log_sum_exp(values: Matrix) -> tuple[Vector, Matrix]:
    """Normalise each row of log weights (n, k). Return the logs of their totals (n,), and the probabilities (n, k)."""
    largest = values.max(axis=1)
    weights = np.exp(values - largest[:, None])
    totals = weights.sum(axis=1)
    return largest + np.log(totals), weights / totals[:, None]


def categorical(probabilities: Matrix, rng: Rng) -> Indices:
    """Draw one index (n,) for each row of probabilities (n, k), by inverting its distribution function."""
    cumulative = probabilities[:, :-1].cumsum(axis=1)
    uniforms = rng.random((len(probabilities), 1))
    return (cumulative < uniforms).sum(axis=1)
