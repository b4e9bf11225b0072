"""Comparing and combining m partitions of n rows, given as an array (m, n) of labels from 0.

A partition's connectivity matrix C (n, n) has a 1 for each pair of rows that share a label. It is HH', where H holds
the labels' indicators, so no n x n matrix is ever formed.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Indices, Matrix, Vector

if TYPE_CHECKING:
    from scipy import sparse

_MOST_UPDATES = 100


class _Profiles(NamedTuple):
    """The distinct rows of labels. Rows that every partition treats alike are one profile with a count."""

    labels: Indices  # (profiles, m)
    counts: Indices  # (profiles,)
    of_row: Indices  # (n,) each row's profile
    indicators: "sparse.csr_array"  # (profiles, m * n_labels) each partition's H in turn, times sqrt(count)
    n_labels: int


class _Factorisation(NamedTuple):
    """A connectivity matrix, approximated by QSQ'."""

    memberships: Floats  # Q (profiles, k), not negative and nearly orthonormal
    sizes: Floats  # S (k, k), nearly the diagonal matrix of the clusters' sizes


def shared_pairs(first: Indices, second: Indices) -> float:
    """The ordered pairs of rows that both partitions (n,) put together: the inner product of their connectivities."""
    cells = first.astype(np.int64) * (int(second.max()) + 1) + second
    _, contingency = np.unique(cells, return_counts=True)
    return float(contingency @ contingency)


def disagreement(first: Indices, second: Indices) -> float:
    """The share of pairs of rows that one partition puts together and the other apart: |C1 - C2|^2 / n^2."""
    apart = shared_pairs(first, first) + shared_pairs(second, second) - 2 * shared_pairs(first, second)
    return apart / len(first) ** 2


def products(partitions: Indices) -> Matrix:
    """The inner products (m, m) of the partitions' connectivities."""
    m = len(partitions)
    result = np.empty((m, m))
    for first in range(m):
        for second in range(first + 1):
            result[first, second] = shared_pairs(partitions[first], partitions[second])
            result[second, first] = result[first, second]
    return result


def _profiles(partitions: Indices) -> _Profiles:
    """Collapse the rows."""
    from scipy import sparse

    labels, of_row, counts = np.unique(partitions.T, axis=0, return_inverse=True, return_counts=True)
    n_profiles, m = labels.shape
    n_labels = int(partitions.max()) + 1
    entries = np.sqrt(counts).repeat(m)
    columns = (labels + n_labels * np.arange(m)).ravel()
    row_starts = np.arange(n_profiles + 1) * m
    indicators = sparse.csr_array((entries, columns, row_starts), (n_profiles, m * n_labels))
    return _Profiles(labels, counts, of_row.ravel(), indicators, n_labels)


def _start(profiles: _Profiles, k: int, inner: Matrix) -> _Factorisation:
    """The k largest clusters of the partition that is nearest to all, blurred because an update cannot move a zero."""
    closeness = 2 * inner.mean(axis=1) - inner.diagonal()
    medoid = profiles.labels[:, closeness.argmax()]
    sizes = np.bincount(medoid, profiles.counts, max(k, profiles.n_labels))
    largest = np.argsort(-sizes, kind="stable")[:k]
    memberships = ((medoid[:, None] == largest) + 0.05) * np.sqrt(profiles.counts)[:, None]
    return _Factorisation(memberships / np.linalg.norm(memberships, axis=0), np.eye(k) + 1e-3)


def _factorise(profiles: _Profiles, weights: Floats, start: _Factorisation) -> _Factorisation:
    """Lower |C - QSQ'|^2 for the weighted mean connectivity C, by the updates of Li, Ding and Jordan (2007).

    Entry by entry, S is multiplied by sqrt(Q'CQ / Q'QSQ'Q), and then Q by sqrt(CQS / QQ'CQS).
    """
    q, s = start
    label_weights = weights.repeat(profiles.n_labels)[:, None]
    for _ in range(_MOST_UPDATES):
        cq = profiles.indicators @ (label_weights * (profiles.indicators.T @ q))
        qcq = q.T @ cq
        qq = q.T @ q
        s = s * np.sqrt(qcq / (qq @ s @ qq + 1e-300))
        previous = q
        q = q * np.sqrt(cq @ s / (q @ (qcq @ s) + 1e-300))
        if np.abs(q - previous).max() < 1e-5 * q.max():
            break
    return _Factorisation(q, s)


def _minimum_on_simplex(quadratic: Floats, linear: Floats) -> Floats:
    """The weights w (m,), not negative and of sum one, that minimise w' quadratic w - 2 linear' w."""
    from scipy.optimize import minimize

    m = len(linear)
    scale = quadratic.mean()
    # A trace of ridge shares the weight evenly among equal partitions.
    quadratic = quadratic / scale + 1e-6 * np.eye(m)
    linear = linear / scale

    def value_and_gradient(w: Vector) -> tuple[float, Floats]:
        return float(w @ quadratic @ w - 2 * linear @ w), 2 * (quadratic @ w - linear)

    solution = minimize(
        value_and_gradient,
        np.full(m, 1 / m),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * m,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-12,
    )
    weights = solution.x.clip(0)
    return weights / weights.sum()


def _nearest_weights(profiles: _Profiles, target: _Factorisation, inner: Matrix) -> Floats:
    """The weights (m,) that minimise |sum_t w[t] C_t - QSQ'|^2, as in Li and Ding (2008)."""
    projected = profiles.indicators.T @ target.memberships
    # The inner product of C_t with QSQ' is the trace of H'QSQ'H.
    agreement = (projected @ target.sizes * projected).reshape(len(inner), -1).sum(axis=1)
    return _minimum_on_simplex(inner, agreement)


def consensus(partitions: Indices, k: int, weighted: bool, inner: Matrix) -> tuple[Indices, Floats]:
    """Labels (n,) of k clusters, from the largest down, and the partitions' weights (m,).

    The labels come from factorising the mean connectivity. `inner` is `products(partitions)`.

    If `weighted`, the weights are fitted to the consensus of equal weights, and the factorisation is then repeated
    with them. That is done once. To alternate until convergence would seek the minimum of the distance over both,
    which is zero when all the weight is on any one partition.
    """
    profiles = _profiles(partitions)
    weights: Floats = np.full(len(partitions), 1 / len(partitions))
    found = _factorise(profiles, weights, _start(profiles, k, inner))
    if weighted:
        weights = _nearest_weights(profiles, found, inner)
        found = _factorise(profiles, weights, found)

    labels = (found.memberships * np.sqrt(found.sizes.diagonal())).argmax(axis=1)[profiles.of_row]
    largest_first = np.argsort(-np.bincount(labels), kind="stable")
    return np.argsort(largest_first)[labels], weights
