"""Comparing and combining partitions, (m, n) arrays of labels from 0. No n x n matrix is ever formed."""

import numpy as np

from lrbayes._core.types import Array


def shared_pairs(first: Array, second: Array) -> float:
    """The ordered pairs of rows that both partitions put together: the inner product of their connectivities."""
    counts = np.unique(first.astype(np.int64) * (int(second.max()) + 1) + second, return_counts=True)[1]
    return float(counts @ counts)


def disagreement(first: Array, second: Array) -> float:
    """The share of pairs of rows that one partition puts together and the other apart."""
    apart = shared_pairs(first, first) + shared_pairs(second, second) - 2 * shared_pairs(first, second)
    return apart / len(first) ** 2


def products(partitions: Array) -> Array:
    result = np.empty((len(partitions),) * 2)
    for s, t in zip(*np.tril_indices(len(partitions)), strict=True):
        result[s, t] = result[t, s] = shared_pairs(partitions[s], partitions[t])
    return result


def _on_simplex(quadratic: Array, linear: Array) -> Array:
    """Minimise w' quadratic w - 2 linear' w over weights that sum to one."""
    from scipy.optimize import minimize

    m, scale = len(linear), quadratic.mean()
    # A trace of ridge shares the weight evenly among equal partitions.
    quadratic, linear = quadratic / scale + 1e-6 * np.eye(m), linear / scale
    found = minimize(
        lambda w: (w @ quadratic @ w - 2 * linear @ w, 2 * (quadratic @ w - linear)), np.full(m, 1 / m), jac=True,
        method="SLSQP", bounds=[(0, 1)] * m, constraints={"type": "eq", "fun": lambda w: w.sum() - 1}, tol=1e-12,
    ).x.clip(0)  # fmt: skip
    return found / found.sum()


def consensus(partitions: Array, k: int, weighted: bool, inner: Array) -> tuple[Array, Array]:
    """Labels (n,) and the partitions' weights (m,), by factorising the mean connectivity as Q S Q'.

    The multiplicative updates are those of Li, Ding and Jordan (2007), and the weights those of Li and
    Ding (2008). `inner` is `products(partitions)`.
    """
    from scipy import sparse

    # Rows that every partition treats alike are one row with a count.
    profiles, rows, counts = np.unique(partitions.T, axis=0, return_inverse=True, return_counts=True)
    (size, m), width, root = profiles.shape, int(partitions.max()) + 1, np.sqrt(counts)
    members = sparse.csr_array(
        (root.repeat(m), (profiles + width * np.arange(m)).ravel(), np.arange(size + 1) * m), (size, m * width)
    )
    medoid, weights = profiles[:, (2 * inner.mean(1) - inner.diagonal()).argmax()], np.full(m, 1 / m)
    largest = np.argsort(-np.bincount(medoid, counts, max(k, width)), kind="stable")[:k]
    q = ((medoid[:, None] == largest) + 0.05) * root[:, None]
    q /= np.linalg.norm(q, axis=0)
    s = np.eye(k) + 1e-3
    for _ in range(10 if weighted else 1):
        for _ in range(100):
            pulled = members @ (weights.repeat(width)[:, None] * (members.T @ q))
            within, overlap = q.T @ pulled, q.T @ q
            s *= np.sqrt(within / (overlap @ s @ overlap + 1e-300))
            old, q = q, q * np.sqrt(pulled @ s / (q @ (within @ s) + 1e-300))
            if np.abs(q - old).max() < 1e-5 * q.max():
                break
        if weighted:
            thin = members.T @ q
            old, weights = weights, _on_simplex(inner, (thin @ s * thin).reshape(m, -1).sum(1))
            if np.abs(weights - old).max() < 1e-3:
                break
    labels = (q * np.sqrt(s.diagonal())).argmax(1)[rows.ravel()]
    return np.argsort(np.argsort(-np.bincount(labels), kind="stable"))[labels], weights
