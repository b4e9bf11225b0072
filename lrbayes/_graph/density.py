"""The density and the simulation of Gaussian rows with holes, written apart from the engines' kernels."""

import math

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp, softmax

from lrbayes._core.types import Mask, Matrices, Matrix, Rng, Tensor, Vector
from lrbayes._parts.symbolic.records import PositiveDefinite, SymbolicGaussians

_LOG_2PI = math.log(2 * math.pi)
_MOST_PIVOTS_TO_UNROLL = 10


def _eliminate(a: Tensor, b: Tensor, size: int) -> Tensor:
    """log|a| - b' a^-1 b for matrices (size, size, n, k) and vectors (size, n, k).

    Small matrices are eliminated pivot by pivot across all rows at once, which is many times faster than a LAPACK
    call for each.
    """
    if size > _MOST_PIVOTS_TO_UNROLL:
        root = pt.linalg.cholesky(a.transpose(2, 3, 0, 1))
        white = pt.linalg.solve_triangular(root, b.transpose(1, 2, 0), lower=True, b_ndim=1)
        return (2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)) - white**2).sum(-1)
    total = 0.0
    for left in reversed(range(size)):
        pivot = a[0, 0]
        total = total + pt.log(pivot) - b[0] ** 2 / pivot
        if left:
            ratio = a[1:, 0] / pivot
            a = a[1:, 1:] - ratio[:, None] * a[0, 1:][None]
            b = b[1:] - ratio * b[0]
    return total


def _low_rank_deviance(gaussians: SymbolicGaussians, gap: Tensor, seen: Mask, rank: int) -> Tensor:
    """log|S| + gap' S^-1 gap over each row's seen cells, (n, k), by Woodbury's identity. `gap` is (k, n, p)."""
    n, p = seen.shape
    scaled = gap / gaussians.noise[:, None, :]
    deviance = (gap * scaled).sum(2).T + 1.0 * seen @ pt.log(gaussians.noise).T
    loadings = gaussians.loadings
    if loadings is None:
        return deviance
    outer = loadings[..., None] * (loadings / gaussians.noise[..., None])[..., None, :]
    information = outer.transpose(2, 3, 0, 1).reshape((-1, p)) @ (1.0 * seen.T)
    information = information.reshape((rank, rank, loadings.shape[0], n)).transpose(0, 1, 3, 2)
    if loadings.broadcastable[0]:
        information = pt.specify_broadcastable(information, 3)
    projected = (scaled @ loadings).transpose(2, 1, 0)
    return deviance + _eliminate(information + np.eye(rank)[..., None, None], projected, rank)


def _dense_deviance(precision: PositiveDefinite, gap: Tensor, seen: Mask) -> Tensor:
    """The same for dense components, by the Schur complement of the precision's block of holes."""
    n, p = seen.shape
    gradient = gap @ precision.value
    deviance = (gap * gradient).sum(2).T - precision.log_det
    most = int((~seen).sum(1).max())
    if not most:
        return deviance
    # Each row's holes come first; the rest is padded with the identity.
    holes = np.argsort(seen, axis=1, kind="stable")[:, :most].T
    real = ~seen[np.arange(n), holes]
    both_real = (real[:, None] & real[None])[..., None]
    block = precision.value.reshape((-1, p * p)).T[(holes[:, None] * p + holes[None]).ravel()]
    block = block.reshape((most, most, n, -1))
    if precision.value.broadcastable[0]:
        block = pt.specify_broadcastable(block, 3)
    at_holes = gradient.reshape((-1, n * p)).T[(np.arange(n) * p + holes).ravel()].reshape((most, n, -1))
    if gradient.broadcastable[0]:
        at_holes = pt.specify_broadcastable(at_holes, 2)
    padded = block * both_real + np.eye(most)[..., None, None] * ~both_real
    return deviance + _eliminate(padded, at_holes * real[..., None], most)


def log_density(gaussians: SymbolicGaussians, values: Tensor, seen: Mask, rank: int) -> Tensor:
    """The log density (n, k) of the `seen` cells of each row of `values` (k or 1, n, p) under each component."""
    gap = (values - gaussians.mean[:, None, :]) * seen
    if gaussians.precision is None:
        deviance = _low_rank_deviance(gaussians, gap, seen, rank)
    else:
        deviance = _dense_deviance(gaussians.precision, gap, seen)
    return -0.5 * (deviance + _LOG_2PI * seen.sum(1, keepdims=True))


def _covariances(gaussians: SymbolicGaussians) -> Matrices:
    """The covariances (k, p, p) of components that hold numbers."""
    k, p = gaussians.mean.shape
    if gaussians.precision is not None:
        covariance = np.linalg.inv(gaussians.precision.value)
    else:
        covariance = gaussians.noise[..., None] * np.eye(p)
        if gaussians.loadings is not None:
            covariance = covariance + gaussians.loadings @ gaussians.loadings.mT
    return np.broadcast_to(covariance, (k, p, p))


def simulate(
    rng: Rng, log_weights: Matrix, shift: Matrices, gaussians: SymbolicGaussians, given: Matrix
) -> tuple[Matrix, Vector]:
    """Draw the NaN cells of `given` (n, p), given its others. Also return their log density (n,), less a constant.

    The clusters have `log_weights` (n or 1, k), and `shift` (k or 1, n or 1, p or 1) is added to their means. All hold
    numbers rather than tensors.
    """
    k, p = gaussians.mean.shape
    means = np.broadcast_to(gaussians.mean[:, None] + shift, (k, *given.shape))
    log_weights = np.broadcast_to(log_weights, (len(given), k))
    if gaussians.precision is None and gaussians.loadings is None and k == 1:
        table = np.where(np.isnan(given), rng.normal(means[0], np.sqrt(gaussians.noise)), given)
        return table, log_weights[:, 0] - 0.5 * np.nansum((given - means[0]) ** 2 / gaussians.noise, 1)
    covariance = _covariances(gaussians)
    table = given.copy()
    log_densities = np.empty(len(given))
    patterns, pattern_of_row = np.unique(np.isnan(given), axis=0, return_inverse=True)
    for pattern, unknown in enumerate(patterns):
        rows = np.flatnonzero(pattern_of_row == pattern)
        known = int((~unknown).sum())
        # With the known cells first, the Cholesky factor conditions on them.
        order = np.argsort(unknown, kind="stable")
        root = np.linalg.cholesky(covariance[:, order[:, None], order])
        mean = means[:, rows][:, :, order].mT
        white = np.linalg.solve(root[:, :known, :known], given[rows][:, ~unknown].T - mean[:, :known])
        log_volume = np.log(root.diagonal(0, 1, 2)[:, :known]).sum(1)
        log_joint = log_weights[rows].T - log_volume[:, None] - 0.5 * (white**2).sum(1)
        log_densities[rows] = logsumexp(log_joint, 0)
        responsibilities = softmax(log_joint, 0)
        labels = (responsibilities.cumsum(0)[:-1] < rng.random(len(rows))).sum(0)
        white = np.concatenate([white, rng.standard_normal((k, p - known, len(rows)))], 1)
        table[rows[:, None], order] = (mean + root @ white)[labels, :, np.arange(len(rows))]
    return table, log_densities
