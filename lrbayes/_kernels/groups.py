"""Kernels for effects that the rows of a group share."""

import math

import numpy as np

from lrbayes._core.types import Indices, Matrices, Matrix, Rng, Vector
from lrbayes._kernels.distributions import inverse_wishart_root, normal_from_precision
from lrbayes._kernels.effects import solve_and_perturb
from lrbayes._kernels.jit import kernel, loop
from lrbayes._kernels.matrices import cholesky, put


@kernel
def draw_inverse_wishart_root(df: float, scale: Matrix, rng: Rng) -> Matrix:
    """`inverse_wishart_root`, for Python to call."""
    return inverse_wishart_root(df, scale, rng)


@kernel
def draw_normal(precision: Matrix, information: Vector, rng: Rng) -> Vector:
    """`normal_from_precision`, for Python to call."""
    return normal_from_precision(precision, information, rng)


@kernel
def sum_by_group(values: Matrix, groups: Indices, n_groups: int) -> Matrix:
    """The sums (groups, m) of the rows of `values` (n, m)."""
    sums = np.zeros((n_groups, values.shape[1]))
    for i in range(len(values)):
        for j in range(values.shape[1]):
            sums[groups[i], j] += values[i, j]
    return sums


@kernel
def shifts_of_rows(effects: Matrix, groups: Indices, terms: Matrix, first: int, p: int) -> Matrix:
    """Each row's terms (n, d) times its group's effects, which are d runs of p from the entry `first` on; (n, p)."""
    shifts = np.zeros((len(groups), p))
    for i in range(len(groups)):
        for term in range(terms.shape[1]):
            for j in range(p):
                shifts[i, j] += terms[i, term] * effects[groups[i], first + term * p + j]
    return shifts


@loop
def _integrate_out(precision: Matrix, hole: int, line: Vector) -> None:
    """Overwrite a precision matrix with the Schur complement of one entry, whose row and column become zero."""
    p = len(precision)
    for j in range(p):
        line[j] = precision[hole, j]
    for i in range(p):
        ratio = line[i] / line[hole]
        for j in range(p):
            precision[i, j] -= ratio * line[j]
    for j in range(p):
        precision[hole, j] = 0.0
        precision[j, hole] = 0.0


@kernel
def add_information(
    residuals: Matrix,
    labels: Indices,
    precisions: Matrices,
    groups: Indices,
    terms: Matrix,
    information: Matrices,
    scores: Matrix,
) -> None:
    """Add what rows (n, p) tell of their groups' effects, with their NaN cells integrated out.

    Let P be the precision of a row's other cells in its cluster, r its residuals and z its terms (d,). The row adds
    the Kronecker products zz' x P to `information` (groups, d p, d p), and z x Pr to `scores` (groups, d p).
    """
    n, p = residuals.shape
    d = terms.shape[1]
    precision = np.empty((p, p))
    line = np.empty(p)
    seen = np.empty(p)
    for row in range(n):
        put(precision, precisions[labels[row]])
        for j in range(p):
            seen[j] = residuals[row, j]
            if math.isnan(seen[j]):
                seen[j] = 0.0
                _integrate_out(precision, j, line)
        group = groups[row]
        for i in range(p):
            gradient = 0.0
            for j in range(p):
                gradient += precision[i, j] * seen[j]
            for term in range(d):
                scores[group, term * p + i] += terms[row, term] * gradient
                for other in range(d):
                    weight = terms[row, term] * terms[row, other]
                    for j in range(p):
                        information[group, term * p + i, other * p + j] += weight * precision[i, j]


@loop
def _hold(precision: Matrix, score: Matrix, entry: int, value: float) -> None:
    """Condition a normal, given by its precision and score[0], on one entry. That entry becomes N(value, 1)."""
    for j in range(len(precision)):
        score[0, j] -= precision[j, entry] * value
        precision[j, entry] = 0.0
        precision[entry, j] = 0.0
    precision[entry, entry] = 1.0
    score[0, entry] = value


@kernel
def draw_effects(
    information: Matrices, scores: Matrix, prior_precision: Matrix, known: Matrix, normals: Matrix
) -> Matrix:
    """Draw the NaN entries of `known` (groups, D), given the others.

    Each line is normal about zero a priori. The `information` and the `scores` are about its last entries.
    `normals` (groups, D) are standard normal draws, and are overwritten.
    """
    n_groups, size = known.shape
    first = size - scores.shape[1]
    effects = np.empty((n_groups, size))
    precision = np.empty((size, size))
    score = np.empty((1, size))
    for group in range(n_groups):
        put(precision, prior_precision)
        for i in range(first):
            score[0, i] = 0.0
        for i in range(first, size):
            score[0, i] = scores[group, i - first]
            for j in range(first, size):
                precision[i, j] += information[group, i - first, j - first]
        for i in range(size):
            if not math.isnan(known[group, i]):
                _hold(precision, score, i, known[group, i])
                normals[group, i] = 0.0
        solve_and_perturb(cholesky(precision), score, normals, group)
        for i in range(size):
            effects[group, i] = score[0, i]
    return effects
