"""Compiled Gibbs updates for mixtures: full covariances, and stick-breaking weights."""

import math

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.jit import kernel
from lrbayes._kernels.small import (
    blend,
    draw_strength,
    gamma,
    gram,
    inverse_wishart_root,
    invert_lower,
    normal_from_precision,
    normals,
    put,
    root_of,
    step_on_log,
    times,
    transposed,
    wishart_evidence,
    wishart_root,
)
from lrbayes._priors import PULL_RATE, PULL_SHAPE


@kernel
def posterior(xx: Array, xy: Array, yy: Array, centre: Array, pull: float, floor: Array) -> tuple[Array, Array, Array]:
    """Each cluster's count (k,), its mean shrunk towards `centre` (k, p), and the scatter left (k, p, p)."""
    k, p = yy.shape[:2]
    counts, mean, scatter = np.empty(k), np.empty((k, p)), np.zeros((k, p, p))
    for c in range(k):
        counts[c] = xx[c, 0, 0]
        for i in range(p):
            mean[c, i] = (xy[c, 0, i] + pull * centre[i]) / (counts[c] + pull)
        for i in range(p if counts[c] > 0 else 0):
            for j in range(p):
                moved = pull * centre[i] * centre[j] - (counts[c] + pull) * mean[c, i] * mean[c, j]
                scatter[c, i, j] = yy[c, i, j] + moved + counts[c] * floor[i] * (i == j)
    return counts, mean, scatter


@kernel
def full_evidence(counts: Array, scatter: Array, pull: float, strength: float, centre: Array) -> float:
    total = 0.0
    for c in range(len(counts)):
        if counts[c] > 0:
            total += wishart_evidence(counts[c], scatter[c], strength, centre)
            total -= 0.5 * len(centre) * math.log(1 + counts[c] / pull)
    return total


@kernel
def _scatter_mean(mean: Array, middle: Array, root: Array, rows: float, rng: Rng) -> None:
    step = times(root, normals(len(root), 1, rng))
    for j in range(len(root)):
        mean[j] = middle[j] + step[j, 0] / math.sqrt(rows)


@kernel
def draw_means(
    counts: Array, mean: Array, roots: Array, pull: float, mean_scale: float, rng: Rng
) -> tuple[Array, float]:
    """Draw the occupied clusters' means in place, then their centre and pull."""
    k, p = mean.shape
    inverses, total, shift, used = np.empty((k, p, p)), np.zeros((p, p)), np.zeros((1, p)), 0
    for c in range(k):
        if counts[c] > 0:
            _scatter_mean(mean[c], mean[c], roots[c], counts[c] + pull, rng)
            put(inverses[c], gram(invert_lower(roots[c])))
            total, shift = (
                blend(total, 1.0, inverses[c], 0.0),
                blend(shift, pull, times(mean[c : c + 1], inverses[c]), 0.0),
            )
            used += 1
    centre, squares = normal_from_precision(blend(total, pull - 1, total, mean_scale**-2), shift, rng), 0.0
    for c in range(k):
        if counts[c] > 0:
            gap = blend(mean[c : c + 1], -1.0, centre, 0.0)
            squares += times(times(gap, inverses[c]), transposed(gap))[0, 0]
    return centre[0], gamma(PULL_SHAPE + 0.5 * used * p, rng) / (PULL_RATE + 0.5 * squares)


@kernel
def draw_full(
    counts: Array, mean: Array, scatter: Array, pull: float, strength: float, middle: Array,
    mean_scale: float, noise_scale: float, rng: Rng,
) -> tuple[Array, Array, float, float, Array]:  # fmt: skip
    """Draw `mean` in place. Return the covariances, the means' centre and pull, and the prior's strength and centre."""
    k, p = mean.shape
    strength = draw_strength(draw_strength(strength, counts, scatter, middle, rng), counts, scatter, middle, rng)
    df, roots, used, n = p - 1 + strength, np.empty((k, p, p)), 0, 0.0
    for count in counts:
        used, n = used + (count > 0), n + count
    # A strong prior and its clusters hold each other in place, so they then take more turns.
    for _ in range(1 + int(min(3 * strength * used / n, 12 if p < 16 else 3))):
        total = np.zeros((p, p))
        for c in range(k):
            if counts[c] > 0:
                put(roots[c], inverse_wishart_root(df + counts[c], blend(scatter[c], strength, middle, 0.0), rng))
                total = blend(total, strength, gram(invert_lower(roots[c])), 0.0)
        rate = blend(total, 0.0, total, (p + 1) / noise_scale**2)
        middle = gram(times(transposed(wishart_root(p + 1 + used * df, p, rng)), invert_lower(root_of(rate))))
    centre, pull = draw_means(counts, mean, roots, pull, mean_scale, rng)
    for c in range(k):
        if counts[c] == 0:
            put(roots[c], inverse_wishart_root(df, blend(middle, strength - 1, middle, 0.0), rng))
            _scatter_mean(mean[c], centre, roots[c], pull, rng)
        put(roots[c], gram(transposed(roots[c])))
    return roots, centre, pull, strength, middle


@kernel
def stick_log_prior(counts: Array, alpha: float) -> float:
    """The log probability of the labels, with the sticks integrated out."""
    total, later = 0.0, counts[-1]
    for c in range(len(counts) - 2, -1, -1):
        if counts[c] + later > 0:
            total += math.lgamma(1 + counts[c]) + math.lgamma(alpha + later) + math.log(alpha)
            later += counts[c]
            total -= math.lgamma(1 + alpha + later)
    return total


@kernel
def reorder(counts: Array, alpha: float, rng: Rng) -> Array:
    """Metropolis swaps of labels: the prior favours large clusters first, and row moves cannot swap two."""
    k, counts = len(counts), counts.copy()
    order, current = np.arange(k), stick_log_prior(counts, alpha)
    for _ in range(8):
        i = int(rng.random() ** 2 * k)
        j, slack = i + 1 + int(rng.random() ** 2 * 4), -math.log(rng.random())
        if j < k and counts[i] != counts[j]:
            counts[i], counts[j] = counts[j], counts[i]
            proposed = stick_log_prior(counts, alpha)
            if proposed + slack > current:
                order[i], order[j], current = order[j], order[i], proposed
            else:
                counts[i], counts[j] = counts[j], counts[i]
    return order


@kernel
def draw_sticks(counts: Array, alpha: float, prior_mean: float, rng: Rng) -> tuple[Array, float]:
    """Draw the concentration with the sticks integrated out, and then the weights."""
    for _ in range(4):
        proposal = step_on_log(alpha, rng)
        gain = stick_log_prior(counts, proposal) - stick_log_prior(counts, alpha)
        if gain + 2 * math.log(proposal / alpha) - 2 * (proposal - alpha) / prior_mean > math.log(rng.random()):
            alpha = proposal
    weights, later, left = np.empty(len(counts)), 0.0, 1.0
    for count in counts:
        later += count
    for c in range(len(counts) - 1):
        later -= counts[c]
        taken, rest = gamma(1 + counts[c], rng), gamma(alpha + max(later, 0.0), rng)
        weights[c], left = left * taken / (taken + rest) + 1e-300, left * rest / (taken + rest)
    weights[-1] = left + 1e-300
    return weights, alpha
