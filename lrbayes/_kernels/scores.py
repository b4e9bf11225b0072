"""Draw the cross products of a factor model's scores without visiting the table.

Given the rows, the scores are linear in Z = (cluster indicators, row), plus independent normal noise. A rotation of
the table's rows keeps all cross products, and leaves that noise white. So the k + p rows of a triangular R with
R'R = Z'Z can stand for the table, together with as many rows of zeros as make up its length.
"""

from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Matrices, Matrix, Rng, Vector
from lrbayes._kernels.distributions import normals, wishart_root
from lrbayes._kernels.jit import helper, inlined, loop
from lrbayes._kernels.matrices import (
    cholesky,
    gram,
    invert_lower,
    put,
    ridged,
    semidefinite_cholesky,
    times,
    transposed,
)


class Products(NamedTuple):
    """Sums over all rows y and their regressors x = (1, scores)."""

    xx: Matrix  # (1 + q, 1 + q)
    xy: Matrix  # (1 + q, p)
    yy: Matrix  # (p, p), or the diagonal alone (1, p)
    cluster_sums: Matrix  # (k, 1 + q) of x within each cluster: its count, and then its scores' sum


@inlined
def compress(xx: Matrices, xy: Matrices, yy: Matrix) -> Matrix:
    """The upper triangular R (k + p, k + p). Where Z'Z is singular, it has rows of zeros.

    The clusters' counts are xx[:, 0, 0], the sums of their rows are xy[:, 0], and `yy` (p, p) is the table's Y'Y.
    """
    k, _, p = xy.shape
    zz = np.zeros((k + p, k + p))
    for cluster in range(k):
        zz[cluster, cluster] = xx[cluster, 0, 0]
    for i in range(p):
        for cluster in range(k):
            zz[k + i, cluster] = xy[cluster, 0, i]
        for j in range(p):
            zz[k + i, k + j] = yy[i, j]
    return transposed(semidefinite_cholesky(zz, 1e-12))


@helper
def _regression_on_z(slopes: Matrix, shrunken_centres: Matrix, mean: Vector) -> Matrix:
    """The matrix (k + p, 1 + q) that takes a row of Z to the expectation of x = (1, scores).

    The scores of a row y have the mean shrunken_centres[cluster] + slopes (y - mean), with slopes (q, p).
    """
    k, q = shrunken_centres.shape
    p = len(mean)
    regression = np.zeros((k + p, 1 + q))
    for cluster in range(k):
        regression[cluster, 0] = 1.0
    for f in range(q):
        at_mean = 0.0
        for j in range(p):
            regression[k + j, 1 + f] = slopes[f, j]
            at_mean += slopes[f, j] * mean[j]
        for cluster in range(k):
            regression[cluster, 1 + f] = shrunken_centres[cluster, f] - at_mean
    return regression


@loop
def _add_noise(x: Matrix, noise: Matrix, compressed: Matrix) -> int:
    """Add `noise` (k + p, q) to the scores in x (k + p, 1 + q) where R has a row. Return the number of such rows."""
    rank = 0
    for i in range(len(x)):
        if compressed[i, i] > 0:
            rank += 1
            for f in range(noise.shape[1]):
                x[i, 1 + f] += noise[i, f]
    return rank


@inlined
def redraw_scores(
    products: Products,
    compressed: Matrix,
    n_rows: float,
    coefficients: Matrix,
    centres: Matrix,
    precision: Matrix,
    rng: Rng,
) -> None:
    """Overwrite the products that involve the scores with a draw given the rows, which R = `compressed` stands for.

    `coefficients` (1 + q, p) holds the mean and then W', `centres` is (k, q), and P (p, p) is the noise's precision:

        scores | y ~ N(V centre + VW'P (y - mean), V), where V = (I + W'PW)^-1
    """
    k, q = centres.shape
    loadings = coefficients[1:]
    scaled = times(loadings, precision)
    root = invert_lower(cholesky(ridged(1.0, times(scaled, transposed(loadings)), 1.0)))
    covariance = gram(root)
    regression = _regression_on_z(times(covariance, scaled), times(centres, covariance), coefficients[0])

    x = times(compressed, regression)
    rank = _add_noise(x, times(normals(len(x), q, rng), root), compressed)
    zx = times(transposed(compressed), x)
    put(products.xx, gram(x))
    put(products.cluster_sums, zx[:k])
    put(products.xy, transposed(zx[k:]))

    # The rows of zeros have scores of pure noise, whose scatter is Wishart(n - rank, V).
    scatter = gram(times(transposed(wishart_root(n_rows - rank, q, rng)), root))
    for f in range(q):
        for g in range(q):
            products.xx[1 + f, 1 + g] += scatter[f, g]
