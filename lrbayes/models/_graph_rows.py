"""The rows of the PyMC graph: their density and their simulation, written apart from the engines' kernels."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from scipy.special import softmax

from lrbayes._core.types import Array
from lrbayes.models._graph_priors import Components, Tensor

_LOG_2PI, _UNROLL = math.log(2 * math.pi), 10


def _eliminate(a: Tensor, b: Tensor, size: int) -> Tensor:
    """log|a| - b' a^-1 b for matrices (size, size, n, k) and vectors (size, n, k).

    Small matrices are eliminated pivot by pivot across all rows at once, which is many times faster
    than a LAPACK call for each.
    """
    if size > _UNROLL:
        root = pt.linalg.cholesky(a.transpose(2, 3, 0, 1))
        white = pt.linalg.solve_triangular(root, b.transpose(1, 2, 0), lower=True, b_ndim=1)
        return (2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)) - white**2).sum(-1)
    total = 0.0
    for left in range(size - 1, -1, -1):
        pivot = a[0, 0]
        total = total + pt.log(pivot) - b[0] ** 2 / pivot
        if left:
            ratio = a[1:, 0] / pivot
            a, b = a[1:, 1:] - ratio[:, None] * a[0, 1:][None], b[1:] - ratio * b[0]
    return total


def log_density(parts: Components, values: Tensor, seen: Array, rank: int) -> Tensor:
    """The log density (n, k) of each row's `seen` cells under each component."""
    n, p = seen.shape
    gap = (values[None] - parts.mean[:, None, :]) * seen
    if parts.precision is None:
        scaled = gap / parts.noise[:, None, :]
        total = (gap * scaled).sum(2).T + 1.0 * seen @ pt.log(parts.noise).T
        if parts.loadings is not None:
            w = parts.loadings
            outer = (w[..., None] * (w / parts.noise[..., None])[..., None, :]).transpose(2, 3, 0, 1)
            a = (outer.reshape((-1, p)) @ (1.0 * seen.T)).reshape((rank, rank, w.shape[0], n)).transpose(0, 1, 3, 2)
            a = pt.specify_broadcastable(a, 3) if w.broadcastable[0] else a
            total += _eliminate(a + np.eye(rank)[..., None, None], (scaled @ w).transpose(2, 1, 0), rank)
    else:
        precision = parts.precision.value
        pull = gap @ precision
        total = (gap * pull).sum(2).T - parts.precision.log_det
        if most := int((~seen).sum(1).max()):
            # Each row's holes come first; the rest is padded with the identity.
            holes = np.argsort(seen, axis=1, kind="stable")[:, :most].T
            real = ~seen[np.arange(n), holes]
            both = (real[:, None] & real[None])[..., None]
            a = precision.reshape((-1, p * p)).T[(holes[:, None] * p + holes[None]).ravel()]
            a = a.reshape((most, most, n, -1))
            a = pt.specify_broadcastable(a, 3) if precision.broadcastable[0] else a
            b = pull.reshape((-1, n * p)).T[(np.arange(n) * p + holes).ravel()].reshape((most, n, -1))
            b = pt.specify_broadcastable(b, 2) if pull.broadcastable[0] else b
            total += _eliminate(a * both + np.eye(most)[..., None, None] * ~both, b * real[..., None], most)
    return -0.5 * (total + _LOG_2PI * seen.sum(1, keepdims=True))


def simulate(rng: Any, weights: Array, parts: Components, given: Array) -> Array:
    """Draw the NaN cells of `given` (n, p), given its others. `parts` holds numbers rather than tensors."""
    (k, p), table = parts.mean.shape, given.copy()
    if parts.precision is not None:
        covariance = np.linalg.inv(parts.precision.value)
    elif parts.loadings is None and k == 1:
        return np.where(np.isnan(given), rng.normal(parts.mean, np.sqrt(parts.noise), given.shape), given)
    else:
        shared = 0.0 if parts.loadings is None else parts.loadings @ parts.loadings.mT
        covariance = shared + parts.noise[..., None] * np.eye(p)
    covariance = np.broadcast_to(covariance, (k, p, p))
    patterns, which = np.unique(np.isnan(given), axis=0, return_inverse=True)
    for index, unknown in enumerate(patterns):
        rows, count = np.flatnonzero(which == index), int((~unknown).sum())
        # With the known cells first, the Cholesky factor conditions on them.
        order = np.argsort(unknown, kind="stable")
        root, mean = np.linalg.cholesky(covariance[:, order[:, None], order]), parts.mean[:, order, None]
        white = np.linalg.solve(root[:, :count, :count], given[rows][:, ~unknown].T - mean[:, :count])
        with np.errstate(divide="ignore"):
            prior = np.log(weights) - np.log(root.diagonal(0, 1, 2)[:, :count]).sum(1)
        labels = (softmax(prior[:, None] - 0.5 * (white**2).sum(1), 0).cumsum(0)[:-1] < rng.random(len(rows))).sum(0)
        white = np.concatenate([white, rng.standard_normal((k, p - count, len(rows)))], 1)
        table[rows[:, None], order] = (mean + root @ white)[labels, :, np.arange(len(rows))]
    return table


class WithinEnds(Transform):
    """Keeps each cell within its own ends, which may be thresholds that are themselves being sampled.

    The variable's last inputs are its lower ends, its upper ends (finite stand-ins where open), and its start.
    """

    name = "ends"
    ndim_supp = 1

    def __init__(self, lower: Array, upper: Array) -> None:
        self.outside = lower > upper
        low, high = np.isfinite(lower) & ~self.outside, np.isfinite(upper) & ~self.outside
        self.both, self.above, self.below = low & high, low & ~high, high & ~low

    def _choose(self, both: Tensor, above: Tensor, below: Tensor, outside: Tensor, free: Tensor) -> Tensor:
        for mask, value in ((self.both, both), (self.above, above), (self.below, below), (self.outside, outside)):
            free = pt.where(mask, value, free) if mask.any() else free
        return free

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower, upper = inputs[-3:-1]
        between, beyond = lower + (upper - lower) * pt.sigmoid(value), value + pt.where(value < 0, upper, lower)
        return self._choose(between, lower + pt.softplus(value), upper - pt.softplus(value), beyond, value)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower, upper = inputs[-3:-1]
        over, under = pt.maximum(value - lower, 1e-12), pt.maximum(upper - value, 1e-12)
        beyond = value - pt.where(value <= upper, upper, lower)
        return self._choose(pt.log(over / under), pt.log(pt.expm1(over)), pt.log(pt.expm1(under)), beyond, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        lower, upper = inputs[-3:-1]
        rising = -pt.softplus(-value)
        between = pt.log(pt.where(self.both, upper - lower, 1.0)) + rising - pt.softplus(value)
        return self._choose(between, rising, rising, 0.0, pt.zeros_like(value)).sum()
