"""Matrix and probability helpers for NumPy code. The matrix ones broadcast over leading axes."""

import numpy as np
from scipy.linalg import lapack

from lrbayes._core.types import Array, Rng


def cholesky(matrix: Array) -> Array:
    # On one small matrix, NumPy's checks cost several times the factorisation.
    if matrix.ndim > 2 or not matrix.size:
        return np.linalg.cholesky(matrix)
    root, failed = lapack.dpotrf(matrix, lower=1, clean=1)
    if failed:
        raise np.linalg.LinAlgError("Matrix is not positive definite")
    return root


def invert_lower(root: Array) -> Array:
    if not root.size:
        return root
    if root.ndim == 2:
        return lapack.dtrtri(root, lower=1)[0]
    return np.linalg.inv(root) if root.shape[-1] <= 8 else np.array([invert_lower(one) for one in root])


def log_det_of_root(root: Array) -> Array:
    return 2 * np.log(root.diagonal(0, -2, -1)).sum(-1)


def log_det(matrix: Array) -> Array:
    return log_det_of_root(cholesky(matrix))


def invert(matrix: Array) -> tuple[Array, Array]:
    """Return a positive definite matrix's inverse, and its own log determinant."""
    root = cholesky(matrix)
    inverse = invert_lower(root)
    return inverse.mT @ inverse, log_det_of_root(root)


def log_sum_exp(values: Array) -> tuple[Array, Array]:
    """Normalise each row of log weights (n, k): return the log totals (n,) and the probabilities (n, k)."""
    top = values.max(1)
    shares = np.exp(values - top[:, None])
    total = shares.sum(1)
    return top + np.log(total), shares / total[:, None]


def categorical(probabilities: Array, rng: Rng) -> Array:
    """Draw one index for each row of probabilities (n, k)."""
    return (probabilities[:, :-1].cumsum(1) < rng.random((len(probabilities), 1))).sum(1)
