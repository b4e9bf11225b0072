"""Metropolis moves that split, merge or re-deal whole clusters, on completed rows.

As in Jain and Neal (2004), a split is proposed from a quick two-cluster fit that starts at random rows.
That fit sees only the union of the two clusters, so the same one prices the reverse of a merge.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from lrbayes._types import Array, Rng
from lrbayes.inference._jit import kernel
from lrbayes.inference._small import blend, gram, invert_lower, root_of, times, transposed


@kernel
def _two_clusters(points: Array, first: int, second: int, axis: int) -> Array:
    """Fit two clusters with a common covariance to points (n, d); return each point's log odds of the first.

    The first cut is across `axis` or, if that is negative, across the line between two points.
    """
    (n, d), z = points.shape, transposed(points)
    gap = np.zeros((1, d))
    for j in range(d):
        mean, square = 0.0, 0.0
        for i in range(n):
            mean += z[j, i] / n
        for i in range(n):
            square += (z[j, i] - mean) ** 2 / n
        for i in range(n):
            z[j, i] = (z[j, i] - mean) / (math.sqrt(square) + 1e-12)
        gap[0, j] = z[j, first] - z[j, second] if axis < 0 else j == axis
    odds, share, whitened = times(gap, z), np.empty((n, 1)), d <= 100 and n > 3 * d
    if whitened:
        scatter = gram(transposed(z))
        z = times(invert_lower(root_of(blend(scatter, 1 / n - 1, scatter, 1e-6))), z)
    for turn in range(6):
        weight, between, offset = 0.5 / (n + 1), 0.0, 0.0
        for i in range(n):
            share[i, 0] = 1 / (1 + math.exp(-odds[0, i])) if turn else odds[0, i] > 0
            weight += share[i, 0] / (n + 1)
        sums, variance = times(z, share), weight * (1 - weight)
        for j in range(d):
            between += (sums[j, 0] / n) ** 2 / variance
        for j in range(d):
            own = sums[j, 0] / (n * variance)
            gap[0, j] = own / max(1 - (between if whitened else variance * own**2), 1 / (n + 1))
            offset += (weight - 0.5) * own * gap[0, j]
        odds, offset = times(gap, z), offset + math.log(weight / (1 - weight))
        for i in range(n):
            odds[0, i] = min(max(odds[0, i] + offset, -10.0), 10.0)
    return odds[0]


def _log_odds(points: Array, rng: Rng) -> Array:
    (n, d), (first, second, axis) = points.shape, rng.random(3).tolist()
    # Leading principal axes make the best first cut of many columns; one column's own axis finds the rest.
    return _two_clusters(points, int(first * n), int(second * n), int(axis / 0.3 * d) if axis < 0.3 else -1)


def _log_proposal(odds: Array, first: Array) -> float:
    """The log probability of a split, either side being as likely to be called the first."""
    return np.logaddexp(odds[first].sum(), odds[~first].sum()) - np.logaddexp(0, odds).sum() - math.log(2)


def _split(points: Array, labels: Array, source: int, target: int, rng: Rng) -> float | None:
    """Move part of `source` to `target` in place. Return the move's log probability, or None if a side is empty."""
    rows = np.flatnonzero(labels == source)
    odds = _log_odds(points[rows], rng)
    moved = (rng.random(len(rows)) < expit(odds)) ^ (rng.random() < 0.5)
    labels[rows[moved]] = target
    return _log_proposal(odds, moved) if 0 < moved.sum() < len(rows) else None


def _merge(points: Array, labels: Array, source: int, target: int, rng: Rng) -> float:
    """Move all of `source` to `target` in place. Return the log probability of the split that undoes it."""
    rows = np.flatnonzero((labels == source) | (labels == target))
    back = _log_proposal(_log_odds(points[rows], rng), labels[rows] == source)
    labels[rows] = target
    return back


def propose(points: Array, labels: Array, n_clusters: int, rng: Rng) -> tuple[Array, float] | None:
    """Propose new labels, with the log ratio of the reverse proposal to this one; None if no move applies."""
    counts = np.bincount(labels, minlength=n_clusters)
    used, new = rng.permutation(np.flatnonzero(counts)), labels.copy()
    first_empty, k = int(counts.argmin()) if len(used) < n_clusters else n_clusters, len(used)
    move = rng.integers(3)
    if move == 0 and k < n_clusters:
        # A split picks one of k clusters; the merge that undoes it, one of (k + 1) k ordered pairs.
        forth = _split(points, new, used[0], first_empty, rng)
        return None if forth is None else (new, -forth - math.log(k + 1))
    if move == 1 and k > 1 and used[0] < first_empty:
        return new, _merge(points, new, used[0], used[1], rng) + math.log(k)
    if move == 2 and k > 2:
        # With no label to spare, a poor mode is left by merging two clusters and splitting a third at once.
        back = _merge(points, new, used[0], used[1], rng)
        forth = _split(points, new, used[2], used[0], rng)
        return None if forth is None else (new, back - forth)
    if move == 2 and k == 2:
        back = _merge(points, new, used[0], used[1], rng)
        forth = _split(points, new, used[1], used[0], rng)
        return None if forth is None else (new, back - forth)
    return None


def split_or_merge(
    points: Array, labels: Array, n_clusters: int, log_target: Callable[[Array], float], rng: Rng
) -> Array:
    """Make one move, and return the labels after it."""
    proposal = propose(points, labels, n_clusters, rng)
    if proposal is None:
        return labels
    new, log_ratio = proposal
    return new if log_ratio + log_target(new) - log_target(labels) > -rng.standard_exponential() else labels
