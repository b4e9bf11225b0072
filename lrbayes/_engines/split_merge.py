"""Metropolis moves that split, merge or re-deal whole clusters, on completed rows.

As in Jain and Neal (2004), a split is proposed from a quick two-cluster fit that starts at random rows. That fit
sees only the union of the two clusters, so the same one prices the reverse of a merge.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lrbayes._core.types import Indices, Mask, Matrix, Rng, Vector
from lrbayes._kernels.two_clusters import two_clusters

# Leading principal axes make the best first cut of many columns; one column's own axis finds the rest.
_SHARE_OF_CUTS_ALONG_A_COLUMN = 0.3


class Proposal(NamedTuple):
    labels: Indices  # (n,)
    log_hastings: float  # the log probability of the reverse proposal, less that of this one


def _log_odds(points: Matrix, rng: Rng) -> Vector:
    """Each point's log odds of the first of two clusters that are fitted from a random cut, (n,)."""
    n, d = points.shape
    first, second, choice = rng.random(3).tolist()
    along_a_column = choice < _SHARE_OF_CUTS_ALONG_A_COLUMN
    axis = int(choice / _SHARE_OF_CUTS_ALONG_A_COLUMN * d) if along_a_column else -1
    return two_clusters(points, int(first * n), int(second * n), axis)


def _log_probability_of_split(log_odds: Vector, first: Mask) -> float:
    """That of dealing the points into `first` and the rest, either side being as likely to be called the first."""
    either_way = np.logaddexp(log_odds[first].sum(), log_odds[~first].sum())
    return either_way - np.logaddexp(0, log_odds).sum() - math.log(2)


def _split(points: Matrix, labels: Indices, source: int, target: int, rng: Rng) -> float | None:
    """Move part of `source` to `target` in place. Return the move's log probability, or None if a side is empty."""
    rows = np.flatnonzero(labels == source)
    log_odds = _log_odds(points[rows], rng)
    moved = (rng.random(len(rows)) < expit(log_odds)) ^ (rng.random() < 0.5)
    if not 0 < moved.sum() < len(rows):
        return None
    labels[rows[moved]] = target
    return _log_probability_of_split(log_odds, moved)


def _merge(points: Matrix, labels: Indices, source: int, target: int, rng: Rng) -> float:
    """Move all of `source` to `target` in place. Return the log probability of the split that undoes it."""
    rows = np.flatnonzero((labels == source) | (labels == target))
    reverse = _log_probability_of_split(_log_odds(points[rows], rng), labels[rows] == source)
    labels[rows] = target
    return reverse


def propose(points: Matrix, labels: Indices, n_clusters: int, rng: Rng) -> Proposal | None:
    """Propose one of the three moves, or None if it does not apply."""
    sizes = np.bincount(labels, minlength=n_clusters)
    occupied = rng.permutation(np.flatnonzero(sizes)).tolist()
    k = len(occupied)
    first_empty = int(sizes.argmin()) if k < n_clusters else n_clusters
    new = labels.copy()
    move = ("split", "merge", "re-deal")[rng.integers(3)]
    if move == "split" and k < n_clusters:
        # A split picks one of k clusters; the merge that undoes it, one of (k + 1) k ordered pairs.
        forward = _split(points, new, occupied[0], first_empty, rng)
        return None if forward is None else Proposal(new, -forward - math.log(k + 1))
    if move == "merge" and k > 1 and occupied[0] < first_empty:
        reverse = _merge(points, new, occupied[0], occupied[1], rng)
        return Proposal(new, reverse + math.log(k))
    if move == "re-deal" and k > 1:
        # With no label to spare, a poor mode is left by merging two clusters and at once splitting a third, if any.
        reverse = _merge(points, new, occupied[0], occupied[1], rng)
        forward = _split(points, new, occupied[min(2, k - 1)], occupied[0], rng)
        return None if forward is None else Proposal(new, reverse - forward)
    return None


def split_or_merge(
    points: Matrix, labels: Indices, n_clusters: int, log_target: Callable[[Indices], float], rng: Rng
) -> Indices:
    """Make one move on the labels (n,) of points (n, any), and return the labels after it."""
    proposal = propose(points, labels, n_clusters, rng)
    if proposal is None:
        return labels
    gain = proposal.log_hastings + log_target(proposal.labels) - log_target(labels)
    return proposal.labels if gain > -rng.standard_exponential() else labels
