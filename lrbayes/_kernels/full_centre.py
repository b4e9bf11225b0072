"""The Gibbs update of a covariance S (p, p) whose inverse-Wishart prior lies about a full matrix M.

    S ~ InverseWishart(p - 1 + strength, strength M),  where the strength is FULL_CENTRE_STRENGTH
    M ~ Wishart(p + 1, diag(centre) / (p + 1))
    centre[j] ~ Exponential(rate)

M is drawn afresh in each update, and is not kept.
"""

import math

import numpy as np

from lrbayes._core.types import Matrix, Rng, Vector
from lrbayes._kernels.distributions import inverse_wishart_root, wishart_root
from lrbayes._kernels.jit import helper, inlined
from lrbayes._kernels.matrices import (
    cholesky,
    gram,
    inverse_from_root,
    invert_lower,
    outer,
    plus,
    ridged,
    times,
    transposed,
)
from lrbayes._priors import FULL_CENTRE_STRENGTH

_MOST_ALTERNATIONS = 4


@inlined
def _draw_matrix(precision: Matrix, centre: Vector, rng: Rng) -> Matrix:
    """Draw M from Wishart(2p + strength, R^-1), where R = strength S^-1 + (p + 1) diag(centre)^-1."""
    p = len(centre)
    rate = ridged(FULL_CENTRE_STRENGTH, precision, 0.0)
    for j in range(p):
        rate[j, j] += (p + 1) / centre[j]
    bartlett = wishart_root(2 * p + FULL_CENTRE_STRENGTH, p, rng)
    return gram(times(transposed(bartlett), invert_lower(cholesky(rate))))


@inlined
def _move_centre(centre: Vector, matrix: Matrix, rate: float, rng: Rng) -> None:
    """A Metropolis step on each log(centre[j]), given M. In place."""
    half_df = 0.5 * (len(centre) + 1)
    for j in range(len(centre)):
        step = 2 * rng.standard_normal() / math.sqrt(half_df)
        proposal = centre[j] * math.exp(step)
        of_prior = step - rate * (proposal - centre[j])
        of_matrix = -half_df * (step + matrix[j, j] * (1 / proposal - 1 / centre[j]))
        if of_prior + of_matrix > np.log(rng.random()):
            centre[j] = proposal


@helper
def draw_about_full_centre(
    scatter: Matrix, n: float, precision: Matrix, centre: Vector, rate: float, rng: Rng
) -> tuple[Matrix, Matrix]:
    """Draw S given the scatter (p, p) of n residuals, from its current inverse `precision`.

    Return S and its inverse. Overwrite `centre` (p,). Where rows are few, S and M hold each other in place, and so
    they are drawn in turn several times.
    """
    df = len(scatter) - 1 + FULL_CENTRE_STRENGTH
    root = precision
    for _ in range(min(1 + int(3 * df / n), _MOST_ALTERNATIONS)):
        matrix = _draw_matrix(precision, centre, rng)
        _move_centre(centre, matrix, rate, rng)
        root = inverse_wishart_root(df + n, plus(scatter, FULL_CENTRE_STRENGTH, matrix), rng)
        precision = inverse_from_root(root)
    return outer(root), precision
