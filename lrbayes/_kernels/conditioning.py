"""Condition Gaussian rows on their observed cells.

Each row needs one small Cholesky factorisation. A tile of rows is factorised together, with the row
("lane") as the innermost axis, so that the loops run across SIMD lanes.

For each line (start, stop, first, last) of `spans`, both kernels treat ``rows[start:stop]`` under each component
k from first up to last, and write the observed cells' log density to ``logp[:, k]``.
Outputs that the task does not need may be empty.
"""

import math

import numpy as np

from lrbayes._core.types import Array
from lrbayes._kernels.jit import kernel
from lrbayes._kernels.lanes import VECTOR, back_substitute, eliminate, invert, workspace

DENSITY, DRAW, MOMENTS, SCATTER = 0, 1, 2, 3
_LANES = 64
_LOG_2PI = math.log(2 * math.pi)


@kernel
def _load(values: Array, rows: Array, cells: Array, seen: Array, holes: Array, count: Array) -> int:
    """Transpose rows into a tile, and list each one's holes, padded with p. Return the most holes in a row."""
    p, most = values.shape[1], 0
    for r in range(len(rows)):
        row, c = values[rows[r]], 0
        for j in range(p):
            cells[j, r] = row[j]
            holes[c, r] = j
            c += row[j] != row[j]
        count[r], most = c, max(most, c)
    for j in range(p):
        for r in range(len(rows)):
            seen[j, r] = 1.0 if cells[j, r] == cells[j, r] else 0.0
            cells[j, r] = cells[j, r] if cells[j, r] == cells[j, r] else 0.0
    for i in range(most):
        for r in range(len(rows)):
            holes[i, r] = holes[i, r] if i < count[r] else p
    return most


@kernel
def condition_dense(
    values: Array, rows: Array, spans: Array, most: int, mean: Array, precision: Array, log_det: Array,
    task: int, normals: Array, weights: Array, logp: Array, filled: Array, spread: Array,
) -> None:  # fmt: skip
    """Condition through the precision matrix, factorising only each row's missing block.

    `most` bounds the holes in a row. Holes of `filled` get a draw (DRAW) or the conditional mean.
    `spread` gets the cells' variances (n, p) under MOMENTS, and under SCATTER the lower triangle of
    the weighted sum of conditional covariances (p, p).
    """
    p, width = values.shape[1], _LANES if most <= 32 else VECTOR
    cells, seen, residual = np.empty((p, width)), np.empty((p, width)), np.zeros((p, width))
    pull, total, product = np.zeros((p + 1, width)), np.empty(width), np.empty(width)
    work, a, b = workspace(most, width)
    holes, count = np.empty((most + 1, width), np.uint32), np.empty(width, np.int64)
    # A row and a column of zeros let padded holes be gathered like real ones.
    padded = np.zeros((len(mean), p + 1, p + 1))
    for k in range(len(mean)):
        for i in range(p):
            for j in range(p):
                padded[k, i, j] = precision[k, i, j]
    used = 0
    for span in range(len(spans)):
        for start in range(spans[span, 0], spans[span, 1], width):
            lanes = min(width, spans[span, 1] - start)
            tile = rows[start : start + lanes]
            m = _load(values, tile, cells, seen, holes, count)
            for k in range(spans[span, 2], spans[span, 3]):
                matrix = padded[k]
                for j in range(p):
                    centre = mean[k, j]
                    for r in range(lanes):
                        residual[j, r] = (cells[j, r] - centre) * seen[j, r]
                np.dot(precision[k], residual, pull[:p])
                for r in range(lanes):
                    total[r] = log_det[k] + (p - count[r]) * _LOG_2PI
                for j in range(p):
                    for r in range(lanes):
                        total[r] += residual[j, r] * pull[j, r]
                for i in range(m):
                    for j in range(i):
                        for r in range(lanes):
                            a[i, j, r] = matrix[holes[i, r], holes[j, r]]
                    for r in range(lanes):
                        a[i, i, r] = matrix[holes[i, r], holes[i, r]] + (holes[i, r] == p)
                        b[i, r] = -pull[holes[i, r], r]
                eliminate(work, most, m, lanes, total, product)
                for r in range(lanes):
                    logp[tile[r], k] = -0.5 * total[r]
                if task == DENSITY:
                    continue
                for r in range(lanes if task == DRAW else 0):
                    for i in range(count[r]):
                        b[i, r] += normals[used]
                        used += 1
                back_substitute(work, most, m, lanes)
                if task != DRAW:
                    invert(work, most, m, lanes)
                for r in range(lanes):
                    for i in range(count[r]):
                        filled[tile[r], holes[i, r]] = mean[k, holes[i, r]] + b[i, r]
                        if task == MOMENTS:
                            spread[tile[r], holes[i, r]] = a[i, i, r]
                        elif task == SCATTER:
                            line, weight = spread[holes[i, r]], weights[tile[r]]
                            for j in range(i + 1):
                                line[holes[j, r]] += weight * a[i, j, r]


@kernel
def condition_low_rank(
    values: Array, rows: Array, spans: Array, mean: Array, loadings: Array, noise: Array,
    task: int, normals: Array, logp: Array, filled: Array, scores: Array, spread: Array,
) -> None:  # fmt: skip
    """Condition through the scores, factorising only a q x q matrix per row.

    Holes of `filled`, and `scores` (n, q), get a draw (DRAW) or the conditional mean. Under MOMENTS,
    `spread` (n, q * q) gets the scores' conditional covariance.
    """
    # A narrower tile keeps a wide table in the cache.
    (n_clusters, p, q), width = loadings.shape, _LANES if loadings.shape[1] <= 400 else VECTOR
    cells, seen, residual = np.empty((p, width)), np.zeros((p, width)), np.zeros((p, width))
    work, a, b = workspace(q, width)
    flat, total, product = work[: q * q + 1], np.empty(width), np.empty(width)
    holes, count = np.empty((p + 1, width), np.uint32), np.empty(width, np.int64)
    # What each observed cell adds to its row's matrix and, last, to its log determinant.
    scaled, outer, sd = np.empty((n_clusters, q, p)), np.empty((n_clusters, q * q + 1, p)), np.empty((n_clusters, p))
    for k in range(n_clusters):
        for j in range(p):
            outer[k, q * q, j], sd[k, j] = math.log(noise[k, j]) + _LOG_2PI, math.sqrt(noise[k, j])
            for f in range(q):
                scaled[k, f, j] = loadings[k, j, f] / noise[k, j]
                for g in range(q):
                    outer[k, f * q + g, j] = scaled[k, f, j] * loadings[k, j, g]
    used = 0
    for span in range(len(spans)):
        for start in range(spans[span, 0], spans[span, 1], width):
            lanes = min(width, spans[span, 1] - start)
            tile = rows[start : start + lanes]
            _load(values, tile, cells, seen, holes, count)
            for k in range(spans[span, 2], spans[span, 3]):
                np.dot(outer[k], seen, flat)
                for r in range(lanes):
                    total[r] = flat[q * q, r]
                for j in range(p):
                    centre, inverse = mean[k, j], 1 / noise[k, j]
                    for r in range(lanes):
                        gap = (cells[j, r] - centre) * seen[j, r]
                        residual[j, r] = gap
                        total[r] += gap * gap * inverse
                np.dot(scaled[k], residual, b)
                for f in range(q):
                    for r in range(lanes):
                        a[f, f, r] += 1.0
                eliminate(work, q, q, lanes, total, product)
                for r in range(lanes):
                    logp[tile[r], k] = -0.5 * total[r]
                if task == DENSITY:
                    continue
                for f in range(q if task == DRAW else 0):
                    line = normals[used : (used := used + lanes)]
                    for r in range(lanes):
                        b[f, r] += line[r]
                back_substitute(work, q, q, lanes)
                np.dot(loadings[k], b, residual)
                if task != DRAW:
                    invert(work, q, q, lanes)
                for r in range(lanes):
                    for i in range(count[r]):
                        hole = holes[i, r]
                        cell = mean[k, hole] + residual[hole, r]
                        if task == DRAW:
                            cell += sd[k, hole] * normals[used]
                            used += 1
                        filled[tile[r], hole] = cell
                    for f in range(q):
                        scores[tile[r], f] = b[f, r]
                        for g in range(f + 1 if task != DRAW else 0):
                            spread[tile[r], f * q + g] = spread[tile[r], g * q + f] = a[f, g, r]
