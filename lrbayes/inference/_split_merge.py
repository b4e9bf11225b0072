"""Metropolis moves that split, merge or re-deal whole clusters, on completed rows.

As in Jain and Neal (2004), a split is proposed from a quick two-cluster fit that starts at random rows.
That fit sees only the union of the two clusters, so the same one prices the reverse of a merge.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.two_clusters import two_clusters


def _log_odds(points: Array, rng: Rng) -> Array:
    (n, d), (first, second, axis) = points.shape, rng.random(3).tolist()
    # Leading principal axes make the best first cut of many columns; one column's own axis finds the rest.
    return two_clusters(points, int(first * n), int(second * n), int(axis / 0.3 * d) if axis < 0.3 else -1)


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
