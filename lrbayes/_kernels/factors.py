"""The Gibbs update of a factor model's parameters, compiled. `_factors` explains the model and the expansion."""

import math
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.jit import kernel
from lrbayes._kernels.small import (
    blend,
    cholesky,
    draw_strength,
    gamma,
    gram,
    inverse_wishart_root,
    invert_lower,
    normal_from_precision,
    normals,
    put,
    root_of,
    times,
    transposed,
    wishart_root,
)
from lrbayes._priors import DIAGONAL_STRENGTH

# An overrelaxed draw (Adler 1981) lands on the far side of its mean, which offsets the pull of the filled cells.
_OVERSHOOT = 0.5


class State(NamedTuple):
    """Updated in place."""

    slopes: Array  # (1 + q, p): the mean, then the loadings
    loading_covariance: Array  # (q, q)
    centres: Array  # (k, q)
    variances: Array  # (p,) of the columns with independent noise
    noise: Array  # (p, p) of the blocks, if there are any
    precision: Array  # the inverse of all the noise; filled in by `update`
    noise_centre: Array  # (p,)
    strength: Array  # (blocks,)


class Shape(NamedTuple):
    columns: Array  # the blocks' columns in turn, then the independent ones
    bounds: Array  # (blocks + 1,) where each block starts, and the last ends
    floor: Array
    isotropic: bool
    mean_scale: float
    loading_variance: float
    loading_df: float
    centre_rate: float
    pull: float


@kernel
def draw_block(
    scatter: Array, n: float, centre: Array, strength: float, rate: float, rng: Rng
) -> tuple[Array, Array, float]:
    """Draw a full noise covariance: return it, its inverse and its prior's strength, and redraw `centre` in place."""
    p = len(scatter)
    middle = np.zeros((p, p))
    for j in range(p):
        middle[j, j] = centre[j]
    strength = draw_strength(strength, np.full(1, n), scatter.reshape((1, p, p)), middle, rng)
    root = inverse_wishart_root(p - 1 + strength + n, blend(scatter, strength, middle, 0.0), rng)
    precision = gram(invert_lower(root))
    for j in range(p):
        centre[j] = gamma(1 + 0.5 * (p - 1 + strength), rng) / (rate + 0.5 * strength * precision[j, j])
    return gram(transposed(root)), precision, strength


@kernel
def _eigen(matrix: Array) -> Array:
    """Diagonalise a small symmetric matrix in place by Jacobi rotations; return the eigenvectors as rows."""
    d = len(matrix)
    vectors, rotated = blend(np.zeros((d, d)), 0.0, matrix, 1.0), True
    while rotated:
        rotated = False
        for i in range(d):
            for j in range(i):
                if matrix[i, j] ** 2 > 1e-22 * (abs(matrix[i, i]) + 1) * (abs(matrix[j, j]) + 1):
                    ratio = (matrix[i, i] - matrix[j, j]) / (2 * matrix[i, j])
                    t = math.copysign(1 / (abs(ratio) + math.sqrt(ratio * ratio + 1)), ratio)
                    c, rotated = 1 / math.sqrt(t * t + 1), True
                    for f in range(d):
                        matrix[j, f], matrix[i, f] = (
                            c * (matrix[j, f] - t * matrix[i, f]),
                            c * (matrix[i, f] + t * matrix[j, f]),
                        )
                        vectors[j, f], vectors[i, f] = (
                            c * (vectors[j, f] - t * vectors[i, f]),
                            c * (vectors[i, f] + t * vectors[j, f]),
                        )
                    for f in range(d):
                        matrix[f, j], matrix[f, i] = (
                            c * (matrix[f, j] - t * matrix[f, i]),
                            c * (matrix[f, i] + t * matrix[f, j]),
                        )
                    matrix[i, j] = matrix[j, i] = 0.0
    return vectors


@kernel
def _rescale(state: State, shape: Shape, xx: Array, sums: Array, rng: Rng) -> tuple[Array, Array]:
    """Draw the scores' covariance and the centres. Return the map that whitens x, and a root of the slopes' prior."""
    k, q = state.centres.shape
    spread = root_of(state.loading_covariance)
    scale = gram(invert_lower(spread))
    for f in range(q):
        for g in range(q):
            scale[f, g] = shape.loading_variance * scale[f, g] + xx[f + 1, g + 1]
            for c in range(k if k > 1 else 0):
                scale[f, g] -= sums[c, f + 1] * sums[c, g + 1] / (sums[c, 0] + shape.pull)
    root = inverse_wishart_root(xx[0, 0] + shape.loading_df, scale, rng)
    inverse, loading_root = invert_lower(root), times(transposed(root), spread)
    change, prior = np.zeros((q + 1, q + 1)), np.zeros((q + 1, q + 1))
    change[0, 0], prior[0, 0] = 1.0, shape.mean_scale
    for f in range(q):
        for g in range(q):
            change[f + 1, g + 1], prior[f + 1, g + 1] = inverse[f, g], loading_root[f, g]
        for c in range(k if k > 1 else 0):
            rows = sums[c, 0] + shape.pull
            state.centres[c, f] = rng.standard_normal() / math.sqrt(rows)
            for g in range(q):
                state.centres[c, f] += inverse[f, g] * sums[c, g + 1] / rows
    return change, prior


@kernel
def _regress(state: State, shape: Shape, xx: Array, xy: Array, prior: Array, rng: Rng) -> None:
    """Draw the mean and the loadings. In the design's eigenbasis, each of their rows is independent."""
    d, p = xy.shape
    # Relative to their prior, the slopes are the same before and after `_rescale`.
    before = np.empty((d, p))
    put(before[1:], times(invert_lower(root_of(state.loading_covariance)), state.slopes[1:]))
    for j in range(p):
        before[0, j] = state.slopes[0, j] / shape.mean_scale
    spectrum = times(transposed(prior), times(xx, prior))
    turn = _eigen(spectrum)
    basis = times(turn, transposed(prior))
    signal, white, before = times(basis, xy), times(turn, normals(d, p, rng)), times(turn, before)
    for f in range(d):
        worth = max(spectrum[f, f], 0.0)
        for at in range(shape.bounds[-1], p):
            j = shape.columns[at]
            precision = worth / state.variances[j] + 1
            middle, sd = signal[f, j] / state.variances[j] / precision, math.sqrt((1 - _OVERSHOOT**2) / precision)
            white[f, j] = middle + _OVERSHOOT * (middle - before[f, j]) + sd * white[f, j]
        for b in range(len(shape.bounds) - 1):
            own = shape.columns[shape.bounds[b] : shape.bounds[b + 1]]
            matrix, shift = np.empty((len(own), len(own))), np.zeros((1, len(own)))
            for i in range(len(own)):
                for j in range(len(own)):
                    matrix[i, j] = worth * state.precision[own[i], own[j]] + (i == j)
                    shift[0, i] += state.precision[own[i], own[j]] * signal[f, own[j]]
            drawn = normal_from_precision(matrix, shift, rng)
            for i in range(len(own)):
                white[f, own[i]] = drawn[0, i]
    put(state.slopes, times(transposed(basis), white))


@kernel
def _draw_noise(state: State, shape: Shape, xx: Array, xy: Array, yy: Array, rng: Rng) -> None:
    (d, p), n, first = xy.shape, xx[0, 0], shape.bounds[-1]
    # The residual scatter is yy + slopes' half + half' slopes, with half = xx slopes / 2 - xy.
    twice, slopes = blend(times(xx, state.slopes), -2.0, xy, 0.0), state.slopes
    for b in range(len(shape.bounds) - 1):
        own = shape.columns[shape.bounds[b] : shape.bounds[b + 1]]
        scatter, centre = np.empty((len(own), len(own))), np.empty(len(own))
        for i in range(len(own)):
            centre[i] = state.noise_centre[own[i]]
            for j in range(len(own)):
                scatter[i, j] = yy[own[i], own[j]] + n * shape.floor[own[i]] * (i == j)
                for f in range(d):
                    scatter[i, j] += 0.5 * (slopes[f, own[i]] * twice[f, own[j]] + slopes[f, own[j]] * twice[f, own[i]])
        noise, precision, state.strength[b] = draw_block(scatter, n, centre, state.strength[b], shape.centre_rate, rng)
        for i in range(len(own)):
            state.noise_centre[own[i]] = centre[i]
            for j in range(len(own)):
                state.noise[own[i], own[j]], state.precision[own[i], own[j]] = noise[i, j], precision[i, j]
    size = p if shape.isotropic else 1
    for start in range(first, p, size):
        total = 0.0
        for j in shape.columns[start : start + size]:
            square = yy[j if len(yy) > 1 else 0, j]
            for f in range(d):
                square += slopes[f, j] * twice[f, j]
            total += max(square, 0.0) + n * shape.floor[j]
        total += DIAGONAL_STRENGTH * state.noise_centre[shape.columns[start]]
        variance = 0.5 * total / gamma(0.5 * (DIAGONAL_STRENGTH + n * size), rng)
        middle = gamma(1 + 0.5 * DIAGONAL_STRENGTH, rng) / (shape.centre_rate + 0.5 * DIAGONAL_STRENGTH / variance)
        for j in shape.columns[start : start + size]:
            state.variances[j], state.noise_centre[j] = variance, middle
            if first:
                state.precision[j, j] = 1 / variance


@kernel
def _recentre(state: State, shape: Shape, xx: Array, rng: Rng) -> None:
    """Draw the loadings' covariance; then move the scores' location, and the mean to make up for it."""
    (k, q), p, weight = state.centres.shape, state.slopes.shape[1], shape.mean_scale**-2
    loadings = state.slopes[1:]
    square = gram(transposed(loadings))
    root = inverse_wishart_root(shape.loading_df + p, blend(square, 0.0, square, shape.loading_variance), rng)
    put(state.loading_covariance, gram(transposed(root)))
    shift = np.zeros((1, q))
    for f in range(q):
        for j in range(p):
            shift[0, f] += weight * loadings[f, j] * state.slopes[0, j]
        for c in range(k):
            shift[0, f] -= shape.pull * state.centres[c, f] if k > 1 else xx[0, f + 1]
    shift = normal_from_precision(blend(square, weight - 1, square, shape.pull * k if k > 1 else xx[0, 0]), shift, rng)
    for f in range(q):
        for j in range(p):
            state.slopes[0, j] -= shift[0, f] * loadings[f, j]
        for c in range(k if k > 1 else 0):
            state.centres[c, f] += shift[0, f]


@kernel
def _redraw_scores(state: State, rows: Array, spare: float, xx: Array, xy: Array, sums: Array, rng: Rng) -> None:
    """Draw the scores' statistics without visiting the table.

    `rows` (k + p, k + p) has the sums of products of (cluster indicators, row). Rotating the table's rows
    leaves the scores' noise white, so it can stand for them, with `spare` more rows that are all zero.
    """
    (k, q), p = state.centres.shape, state.slopes.shape[1]
    loadings = state.slopes[1:]
    scaled = times(loadings, state.precision)
    information = times(scaled, transposed(loadings))
    root = invert_lower(root_of(blend(information, 0.0, information, 1.0)))
    covariance = gram(root)
    slopes, kept, regression = times(covariance, scaled), times(state.centres, covariance), np.zeros((k + p, q + 1))
    for c in range(k):
        regression[c, 0] = 1.0
        for f in range(q):
            regression[c, f + 1] = kept[c, f]
            for j in range(p):
                regression[c, f + 1] -= slopes[f, j] * state.slopes[0, j]
                regression[k + j, f + 1] = slopes[f, j]
    x, noise = times(rows, regression), times(normals(k + p, q, rng), root)
    for i in range(k + p):
        for f in range(q if rows[i, i] > 0 else 0):
            x[i, f + 1] += noise[i, f]
    put(xx, gram(x))
    products, rest = times(transposed(rows), x), gram(times(transposed(wishart_root(spare, q, rng)), root))
    put(sums, products[:k])
    put(xy, transposed(products[k:]))
    for f in range(q):
        for g in range(q):
            xx[f + 1, g + 1] += rest[f, g]


@kernel
def update(state: State, shape: Shape, stats: tuple[Array, Array, Array], rounds: int, rng: Rng) -> None:
    """Update the parameters `rounds` times given completed rows, redrawing the scores between rounds.

    `stats` are the clusters' statistics, with yy as (k, p, p) or (k, 1, p). If they lack the scores,
    those are drawn before the first round too.
    """
    (k, q), p, given = state.centres.shape, state.slopes.shape[1], stats[0].shape[1]
    xx, xy, yy, sums = (
        np.zeros((q + 1, q + 1)),
        np.zeros((q + 1, p)),
        np.zeros(stats[2].shape[1:]),
        np.zeros((k, q + 1)),
    )
    for c in range(k):
        put(xx, blend(stats[0][c], 1.0, xx, 0.0))
        put(xy, blend(stats[1][c], 1.0, xy, 0.0))
        put(sums[c:], stats[0][c][:1])
        yy = blend(yy, 1.0, stats[2][c], 0.0)
    if len(state.noise):
        for j in shape.columns[shape.bounds[-1] :]:
            state.noise[j, j] = state.variances[j]
        put(state.precision, gram(invert_lower(root_of(state.noise))))
    spare, size = xx[0, 0], k + p if rounds > 1 or given <= q else 0
    rows = np.zeros((size, size))
    if size:
        for j in range(p):
            for c in range(k):
                rows[c, c], rows[k + j, c] = stats[0][c, 0, 0], stats[1][c, 0, j]
            for i in range(p):
                rows[k + j, k + i] = yy[j, i]
        rows = transposed(cholesky(rows, size > 0))
        for i in range(size):
            spare -= rows[i, i] > 0
    for turn in range(rounds):
        if turn or given <= q:
            _redraw_scores(state, rows, spare, xx, xy, sums, rng)
        change, prior = _rescale(state, shape, xx, sums, rng)
        xx, xy = times(change, times(xx, transposed(change))), times(change, xy)
        _regress(state, shape, xx, xy, prior, rng)
        _draw_noise(state, shape, xx, xy, yy, rng)
        _recentre(state, shape, xx, rng)
