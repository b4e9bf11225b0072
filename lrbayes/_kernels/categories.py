"""Kernels for a chain of multinomial logits, in which each of L categories follows from those before it.

The levels of all the categories are numbered from 0 to T; those of category j are ``bounds[j]:bounds[j + 1]``. A row's
odds of level t are the product of weights[line, t] over the row's `lines` (n, predictors), one for each predictor.
The first L predictors are the categories themselves, whose lines are their levels. A weight is 1 wherever a predictor
does not come before the category.
"""

import math
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Indices, Mask, Matrices, Matrix, Rng, Vector
from lrbayes._kernels.distributions import gamma
from lrbayes._kernels.jit import helper, kernel, loop
from lrbayes._kernels.small import step_on_log
from lrbayes._priors import ASSOCIATION_MU, ASSOCIATION_SIGMA

_LEAST_SHARE = 1e-12
# One logarithm serves the product of this many probabilities without underflow.
_CATEGORIES_PER_LOGARITHM = 6


@loop
def _fill_odds(odds: Vector, lines: Indices, weights: Matrix) -> None:
    """One row's odds (T,), given its `lines` (predictors,). A negative line is a hole, and is left out."""
    for level in range(len(odds)):
        odds[level] = 1.0
    for predictor in range(len(lines)):
        line = lines[predictor]
        if line >= 0:
            for level in range(len(odds)):
                odds[level] *= weights[line, level]


@loop
def _total(values: Vector, start: int, stop: int) -> float:
    total = 0.0
    for at in range(start, stop):
        total += values[at]
    return total


@loop
def _pick(odds: Vector, start: int, stop: int, uniform: float) -> int:
    """A level from start up to stop, drawn by its odds."""
    left = uniform * _total(odds, start, stop)
    for level in range(start, stop - 1):
        left -= odds[level]
        if left < 0:
            return level
    return stop - 1


@kernel
def log_probabilities(lines: Indices, counted: Mask, weights: Matrix, by_cluster: Matrix, bounds: Indices) -> Matrix:
    """The log probability (n, k) of the categories that are `counted` (n, L), each given those before it.

    `lines` leave the cluster out. Its weights are `by_cluster` (T, k).
    """
    n_levels, k = by_cluster.shape
    result = np.zeros((len(lines), k))
    odds = np.empty(n_levels)
    totals = np.empty(k)
    product = np.ones(k)
    for i in range(len(lines)):
        _fill_odds(odds, lines[i], weights)
        for j in range(len(bounds) - 1):
            if counted[i, j]:
                _multiply_by_probability(product, totals, odds, by_cluster, bounds[j], bounds[j + 1], lines[i, j])
            if (j + 1) % _CATEGORIES_PER_LOGARITHM == 0 or j == len(bounds) - 2:
                for cluster in range(k):
                    result[i, cluster] += math.log(product[cluster] + 1e-300)
                    product[cluster] = 1.0
    return result


@loop
def _multiply_by_probability(
    product: Vector, totals: Vector, odds: Vector, by_cluster: Matrix, start: int, stop: int, own: int
) -> None:
    """Multiply `product` (k,) by each cluster's probability of the level `own`. `totals` (k,) is scratch."""
    for cluster in range(len(totals)):
        totals[cluster] = 0.0
    for level in range(start, stop):
        for cluster in range(len(totals)):
            totals[cluster] += odds[level] * by_cluster[level, cluster]
    for cluster in range(len(totals)):
        product[cluster] *= odds[own] * by_cluster[own, cluster] / totals[cluster]


@kernel
def simulate(lines: Indices, weights: Matrix, bounds: Indices, rng: Rng) -> None:
    """Fill the holes of `lines`, which are negative, each given the categories before it. In place."""
    odds = np.empty(weights.shape[1])
    for i in range(len(lines)):
        for j in range(len(bounds) - 1):
            if lines[i, j] < 0:
                _fill_odds(odds, lines[i], weights)
                lines[i, j] = _pick(odds, bounds[j], bounds[j + 1], rng.random())


# Missing categories, given the rest of their row


class _Evidence(NamedTuple):
    """Room for what one row's latent cells say. Only the first entries, one for each seen cell, are in use."""

    seen: Indices  # (p,) their columns
    root: Matrix  # the lower Cholesky factor of their covariance, with 1 / its diagonal; only that, if (1, p)
    residual: Vector  # (p,) whitened
    effects: Matrix  # (T, p) of each level, whitened


@loop
def _factorise(evidence: _Evidence, residuals: Vector, covariance: Matrix) -> int:
    """List the cells that are not NaN, and factorise their covariance. Return their number."""
    seen = evidence.seen
    root = evidence.root
    count = 0
    for j in range(len(residuals)):
        seen[count] = j
        count += not math.isnan(residuals[j])
    for a in range(count):
        if len(covariance) == 1:
            root[0, a] = 1 / math.sqrt(covariance[0, seen[a]])
            continue
        for b in range(a + 1):
            remainder = covariance[seen[a], seen[b]]
            for earlier in range(b):
                remainder -= root[a, earlier] * root[b, earlier]
            root[a, b] = remainder * root[b, b] if b < a else 1 / math.sqrt(max(remainder, 1e-14))
    return count


@loop
def _whiten(white: Vector, vector: Vector, evidence: _Evidence, count: int) -> None:
    """L^-1 times the seen entries of `vector` (p,)."""
    root = evidence.root
    for a in range(count):
        remainder = vector[evidence.seen[a]]
        if len(root) == 1:
            white[a] = remainder * root[0, a]
            continue
        for b in range(a):
            remainder -= root[a, b] * white[b]
        white[a] = remainder * root[a, a]


@loop
def _prior_odds(chances: Vector, odds: Vector, lines: Indices, weights: Matrix, bounds: Indices, j: int) -> None:
    """Write the odds of category j's levels given all the others to `chances` (T,). `odds` leave j's own line out."""
    for level in range(bounds[j], bounds[j + 1]):
        chance = odds[level]
        for later in range(j + 1, len(bounds) - 1):
            total = 0.0
            for other in range(bounds[later], bounds[later + 1]):
                total += odds[other] * weights[level, other]
            # Dividing by the current level's probability keeps a long product within range.
            current = odds[lines[later]] * weights[lines[j], lines[later]]
            chance *= odds[lines[later]] * weights[level, lines[later]] / total
            chance *= _weighted_total(odds, weights[lines[j]], bounds[later], bounds[later + 1]) / current
        chances[level] = chance


@loop
def _weighted_total(odds: Vector, weights: Vector, start: int, stop: int) -> float:
    total = 0.0
    for at in range(start, stop):
        total += odds[at] * weights[at]
    return total


@loop
def _weigh_by_cells(
    chances: Vector, deviances: Vector, evidence: _Evidence, count: int, start: int, stop: int, current: int
) -> None:
    """Multiply each level's chance by the normal likelihood of the row's cells, relative to the best level's."""
    least = np.inf
    for level in range(start, stop):
        deviance = 0.0
        for a in range(count):
            deviance += (evidence.residual[a] + evidence.effects[current, a] - evidence.effects[level, a]) ** 2
        deviances[level] = deviance
        least = min(least, deviance)
    for level in range(start, stop):
        chances[level] *= math.exp(0.5 * (least - deviances[level]))


@loop
def _change_level(evidence: _Evidence, count: int, old: int, new: int) -> None:
    for a in range(count):
        evidence.residual[a] += evidence.effects[old, a] - evidence.effects[new, a]


@loop
def _rescale(odds: Vector, weights: Vector, multiply: bool) -> None:
    for level in range(len(odds)):
        odds[level] = odds[level] * weights[level] if multiply else odds[level] / weights[level]


@kernel
def redraw(
    lines: Indices,
    missing: Mask,
    weights: Matrix,
    bounds: Indices,
    labels: Indices,
    residuals: Matrix,
    effects: Matrices,
    covariances: Matrices,
    rng: Rng,
) -> None:
    """Draw each `missing` (n, L) category given the other categories and the row's cells. `lines` change in place.

    `residuals` (n, p) are the cells less their mean under the current levels; NaN cells are integrated out.
    `effects` (k or 1, T, p) are what each level adds to that mean. `covariances` are (k, p, p), or diagonals (k, 1, p).
    """
    _, n_levels, p = effects.shape
    evidence = _Evidence(
        np.empty(p + 1, np.int64), np.empty(covariances.shape[1:]), np.empty(p), np.empty((n_levels, p))
    )
    odds = np.empty(n_levels)
    chances = np.empty(n_levels)
    deviances = np.empty(n_levels)
    for i in range(len(lines)):
        count = -1
        for j in range(len(bounds) - 1):
            if not missing[i, j]:
                continue
            if count < 0:
                count = _factorise(evidence, residuals[i], covariances[labels[i]])
                _whiten(evidence.residual, residuals[i], evidence, count)
                _fill_odds(odds, lines[i], weights)
            for level in range(bounds[j], bounds[j + 1]):
                _whiten(evidence.effects[level], effects[min(labels[i], len(effects) - 1), level], evidence, count)
            old = lines[i, j]
            _rescale(odds, weights[old], False)
            _prior_odds(chances, odds, lines[i], weights, bounds, j)
            _weigh_by_cells(chances, deviances, evidence, count, bounds[j], bounds[j + 1], old)
            lines[i, j] = _pick(chances, bounds[j], bounds[j + 1], rng.random())
            _change_level(evidence, count, old, lines[i, j])
            _rescale(odds, weights[lines[i, j]], True)


# The weights


@helper
def _exposures(lines: Indices, weights: Matrix, bounds: Indices, times: Matrix) -> Matrix:
    """Each level's probability in each row, times the row's `times` (n, L) for its category; (n, T)."""
    exposures = np.empty((len(lines), weights.shape[1]))
    for i in range(len(lines)):
        _fill_odds(exposures[i], lines[i], weights)
        for j in range(len(bounds) - 1):
            scale = times[i, j] / _total(exposures[i], bounds[j], bounds[j + 1])
            for level in range(bounds[j], bounds[j + 1]):
                exposures[i, level] *= scale
    return exposures


@loop
def _tally(
    counts: Matrix, totals: Matrix, lines: Indices, rows: Vector, exposures: Matrix, predictor: int, n: int
) -> None:
    """Add each row's levels of the n categories, and its exposures, to its line of one predictor."""
    for i in range(len(lines)):
        line = lines[i, predictor]
        for j in range(n):
            counts[line, lines[i, j]] += rows[i]
        for level in range(exposures.shape[1]):
            totals[line, level] += exposures[i, level]


@loop
def _expose(exposures: Matrix, lines: Indices, ratios: Matrix, predictor: int) -> None:
    """Follow a change of one predictor's weights by the `ratios`."""
    for i in range(len(lines)):
        line = lines[i, predictor]
        for level in range(exposures.shape[1]):
            exposures[i, level] *= ratios[line, level]


@loop
def _log_posterior_of_shape(shape: float, n_lines: int, n_levels: int, log_shares: float) -> float:
    """Of log(shape), given n_lines Dirichlet(shape) draws whose log shares have this sum."""
    log_constant = math.lgamma(n_levels * shape) - n_levels * math.lgamma(shape)
    return (
        n_lines * log_constant
        + shape * log_shares
        - 0.5 * ((math.log(shape) - ASSOCIATION_MU) / ASSOCIATION_SIGMA) ** 2
    )


@helper
def _draw_shape(shape: float, weights: Matrix, counts: Matrix, start: int, stop: int, rng: Rng) -> float:
    """A Metropolis step, given those of a predictor's lines (lines, T) that any row has."""
    n_levels = stop - start
    n_lines = 0
    log_shares = 0.0
    for line in range(len(weights)):
        if _total(counts[line], start, stop) > 0:
            n_lines += 1
            for level in range(start, stop):
                log_shares += math.log(weights[line, level] / n_levels)
    proposal = step_on_log(shape, rng)
    gain = _log_posterior_of_shape(proposal, n_lines, n_levels, log_shares)
    gain -= _log_posterior_of_shape(shape, n_lines, n_levels, log_shares)
    return proposal if gain > math.log(rng.random()) else shape


@helper
def _update_line(
    weights: Vector, ratios: Vector, counts: Vector, totals: Vector, shape: float, draw: bool, rng: Rng
) -> None:
    """Update one line's weights of one category's levels in place, and write by what `ratios` the exposures change."""
    n_levels = len(weights)
    scale = gamma(n_levels * shape, rng) / n_levels if draw else shape
    for level in range(n_levels):
        events = gamma(shape + counts[level], rng) if draw else shape + counts[level]
        ratios[level] = events / (scale * weights[level] + totals[level])
    total = _weighted_total(ratios, weights, 0, n_levels)
    for level in range(n_levels):
        weights[level] = n_levels * max(weights[level] * ratios[level] / total, _LEAST_SHARE)


@kernel
def update_weights(
    lines: Indices,
    rows: Vector,
    times: Matrix,
    first_lines: Indices,
    bounds: Indices,
    weights: Matrix,
    shapes: Matrix,
    draw: bool,
    rng: Rng,
) -> None:
    """Update the `weights`, and if `draw` their Dirichlet `shapes` (predictors, L), one predictor at a time. In place.

    Within a line, a category's weights are its number of levels times a Dirichlet draw: gamma variates, rescaled.
    Given a standard exponential for each row and category in `times` (n, L), the variates are conjugate (Caron and
    Doucet 2012). With `times` equal to the rows' weights `rows` (n,), and without `draw`, this is a step of EM.
    Predictor s has the lines ``first_lines[s]:first_lines[s + 1]``.
    """
    n_categories = len(bounds) - 1
    exposures = _exposures(lines, weights, bounds, times)
    counts = np.zeros(weights.shape)
    totals = np.zeros(weights.shape)
    ratios = np.ones(weights.shape)
    for predictor in range(lines.shape[1]):
        first = first_lines[predictor]
        last = first_lines[predictor + 1]
        _tally(counts, totals, lines, rows, exposures, predictor, n_categories)
        for j in range(predictor + 1 if predictor < n_categories else 0, n_categories):
            start = bounds[j]
            stop = bounds[j + 1]
            if draw:
                shapes[predictor, j] = _draw_shape(
                    shapes[predictor, j], weights[first:last], counts[first:last], start, stop, rng
                )
            for line in range(first, last):
                tallies = (counts[line, start:stop], totals[line, start:stop])
                _update_line(
                    weights[line, start:stop], ratios[line, start:stop], *tallies, shapes[predictor, j], draw, rng
                )
        _expose(exposures, lines, ratios, predictor)
