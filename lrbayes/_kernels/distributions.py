"""Draws from the conjugate distributions, and the inverse Wishart's marginal likelihood, for use inside kernels."""

import math

import numpy as np

from lrbayes._core.types import Matrix, Rng, Vector
from lrbayes._kernels.jit import helper
from lrbayes._kernels.matrices import cholesky, invert_lower, log_det_of_root, plus, times


@helper
def normals(n_rows: int, n_columns: int, rng: Rng) -> Matrix:
    """A matrix of independent standard normal draws."""
    result = np.empty((n_rows, n_columns))
    for i in range(n_rows):
        for j in range(n_columns):
            result[i, j] = rng.standard_normal()
    return result


@helper
def normal_from_precision(precision: Matrix, information: Vector, rng: Rng) -> Vector:
    """A draw (p,) from N(P^-1 h, P^-1), for the precision P (p, p) and the information vector h (p,).

    With P = LL' and z standard normal, it is L'^-1 (L^-1 h + z).
    """
    p = len(precision)
    root = cholesky(precision)
    result = np.empty(p)
    for i in range(p):
        remainder = information[i]
        for j in range(i):
            remainder -= root[i, j] * result[j]
        result[i] = remainder / root[i, i]
    for i in range(p):
        result[i] += rng.standard_normal()
    for i in range(p - 1, -1, -1):
        result[i] /= root[i, i]
        for j in range(i):
            result[j] -= root[i, j] * result[i]
    return result


@helper
def gamma(shape: float, rng: Rng) -> float:
    """A draw from Gamma(shape, 1), by the rejection method of Marsaglia and Tsang (2000).

    Proposals are made in pairs, so that a draw all but always takes the same amount of randomness. That keeps runs
    with one seed in step when their shapes differ slightly, as along a sensitivity grid.
    """
    uniform = rng.random()
    d = shape - 1 / 3
    factor = 1.0
    if shape < 1:
        # Gamma(shape) is Gamma(shape + 1) times U^(1 / shape).
        d = shape + 2 / 3
        factor = uniform ** (1 / shape)
    accepted = -1.0
    while accepted < 0:
        for _ in range(2):
            x = rng.standard_normal()
            u = rng.random()
            v = (1 + x / math.sqrt(9 * d)) ** 3
            if accepted < 0 and v > 0 and math.log(u) < 0.5 * x * x + d * (1 - v + math.log(v)):
                accepted = d * v
    return max(accepted * factor, 1e-300)


@helper
def wishart_root(df: float, p: int, rng: Rng) -> Matrix:
    """Bartlett's lower factor A (p, p) of a draw AA' from Wishart(df, I). Columns beyond df are zero.

    A[j, j]^2 is chi-squared on df - j degrees of freedom, and the entries below the diagonal are standard normal.
    """
    root = np.zeros((p, p))
    for j in range(p):
        if df - j > 1e-6:
            root[j, j] = math.sqrt(2 * gamma(0.5 * (df - j), rng))
            for i in range(j + 1, p):
                root[i, j] = rng.standard_normal()
    return root


@helper
def inverse_wishart_root(df: float, scale: Matrix, rng: Rng) -> Matrix:
    """The lower Cholesky factor (p, p) of a draw from InverseWishart(df, scale).

    It is L U'^-1, where LL' = scale and UU' is a draw from Wishart(df, I) with U upper triangular.
    """
    p = len(scale)
    inverse = invert_lower(wishart_root(df, p, rng))
    # U is Bartlett's factor with its rows and its columns in reverse order.
    flipped = np.empty((p, p))
    for i in range(p):
        for j in range(p):
            flipped[i, j] = inverse[p - 1 - j, p - 1 - i]
    return times(cholesky(scale), flipped)


@helper
def wishart_evidence(n_rows: float, scatter: Matrix, strength: float, centre: Matrix) -> float:
    """The log density of n centred normal rows with the scatter S (p, p), their covariance being integrated out.

    Its prior is InverseWishart(df, V), with df = p - 1 + strength and V = strength * centre. Less a term in n alone,
    the result is df/2 log|V| - (df + n)/2 log|V + S| + log Gamma_p((df + n)/2) - log Gamma_p(df/2).
    """
    p = len(scatter)
    df = p - 1 + strength
    prior_log_det = log_det_of_root(cholesky(centre)) + p * math.log(strength)
    posterior_log_det = log_det_of_root(cholesky(plus(scatter, strength, centre)))
    total = 0.5 * (df * prior_log_det - (df + n_rows) * posterior_log_det)
    for j in range(p):
        total += math.lgamma(0.5 * (df + n_rows - j)) - math.lgamma(0.5 * (df - j))
    return total
