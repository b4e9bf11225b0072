"""The k Gaussian components that every model reduces to, in the two forms that the kernels take."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels import conditioning as _kernels
from lrbayes._kernels import small as _small
from lrbayes._kernels.linalg import cholesky, invert, invert_lower
from lrbayes._kernels.normals import standard_normals

_NO_VECTOR, _NO_MATRIX = np.empty(0), np.empty((0, 0))


class Holes(NamedTuple):
    """Which rows to treat, ordered so that neighbours have equally many holes."""

    order: Array
    most: int
    total: int

    @classmethod
    def of(cls, values: Array) -> "Holes":
        counts = np.isnan(values).sum(1)
        return cls(np.argsort(counts, kind="stable"), int(counts.max(initial=0)), int(counts.sum()))


class Statistics(NamedTuple):
    """Sums over each cluster's rows, for a regression of the row y on x = (1, scores). They add across shards."""

    xx: Array  # (k, d, d)
    xy: Array  # (k, d, p)
    yy: Array  # (k, p, p), or only the diagonal (k, p)

    @property
    def counts(self) -> Array:
        return self.xx[:, 0, 0]

    @classmethod
    def of(cls, y: Array, scores: Array, labels: Array, n_clusters: int, full: bool) -> "Statistics":
        k, p, d = n_clusters, y.shape[1], 1 + scores.shape[1]
        if full and k == d == 1:
            # NumPy uses BLAS's symmetric product, which is half the work, and which Numba cannot call.
            return cls(np.full((1, 1, 1), float(len(y))), np.ones((1, 1, len(y))) @ y, (y.T @ y)[None])
        stats = cls(np.zeros((k, d, d)), np.zeros((k, d, p)), np.zeros((k, p, p) if full else (k, p)))
        _small.sum_products(y, scores, labels, *stats.for_kernels())
        return stats

    def for_kernels(self) -> tuple[Array, Array, Array]:
        """With a diagonal yy as (k, 1, p), so that one compiled version serves both forms."""
        return self.xx, self.xy, self.yy.reshape(len(self.yy), -1, self.yy.shape[-1])

    def take(self, clusters: Array) -> "Statistics":
        return Statistics(*(part[clusters] for part in self))


@dataclass
class Gaussians(ABC):
    """Components with means (k, p). `entries` also takes parameters with leading axes of draws."""

    mean: Array

    @abstractmethod
    def entries(self, i: Array, j: Array) -> Array:
        """The covariances of columns i and j, of shape (..., k, len(i))."""

    @abstractmethod
    def as_factors(self) -> tuple[Array, Array]:
        """Loadings (k, p, q) and independent noise variances (k, p) that give the same covariances."""

    @abstractmethod
    def predict(self, values: Array, holes: Holes, k: int) -> tuple[Array, Array]:
        """Each cell's conditional mean and variance under component k, both (n, p)."""

    @abstractmethod
    def expect(self, values: Array, holes: Holes, k: int, weights: Array, logp: Array) -> Statistics:
        """The weighted, expected statistics of component k alone. Writes its column of `logp`."""

    @abstractmethod
    def cell_conditionals(self, filled: Array, labels: Array, columns: Array, rng: Rng) -> tuple[Array, Array, Array]:
        """Full conditionals of some columns' cells, valid until the next call: (offset, slopes, precision).

        Cell (i, columns[c]) has the mean offset[i, c] + slopes[k, c] . row and the precision precision[k, c].
        """

    @abstractmethod
    def _run(self, values: Array, holes: Holes, spans: Array, logp: Array, filled: Array, rng: Rng | None) -> Array:
        """Write the log densities and, given a random stream, draw the holes of `filled`. Return any scores."""

    def log_density(self, values: Array, holes: Holes) -> Array:
        """The log density of each row's observed cells under each component, (n, k)."""
        logp = np.empty((len(values), len(self.mean)))
        self._run(values, holes, np.array([[0, len(values), 0, len(self.mean)]]), logp, _NO_MATRIX, None)
        return logp

    def draw(self, values: Array, holes: Holes, labels: Array, rng: Rng) -> tuple[Array, Array, Array]:
        """Complete each row under its own component.

        Also return what is met on the way: that component's log density, in an array (n, k), and the
        rows' scores (n, q) if the components have any.
        """
        k, spans = len(self.mean), self._only(0, holes)
        if k > 1:
            order, spans = _small.group(holes.order, labels, k)
            holes = holes._replace(order=order)
        logp, filled = np.empty((len(values), k)), values.copy()
        return filled, logp, self._run(values, holes, spans, logp, filled, rng)

    def _only(self, k: int, holes: Holes) -> Array:
        return np.array([[0, len(holes.order), k, k + 1]])


@dataclass
class Dense(Gaussians):
    """Components with covariances (k, p, p), or one that they share (1, p, p)."""

    covariance: Array
    _inverse: tuple[Array, Array] | None = None

    def inverse(self) -> tuple[Array, Array]:
        """The precision matrices (k, p, p), and the covariances' log determinants (k,)."""
        if self._inverse is None:
            if self.mean.shape[1] <= 64:
                precision, log_det = _small.invert_all(self.covariance)
            else:
                precision, log_det = invert(self.covariance)
            copies = len(self.mean) // len(precision)
            self._inverse = (
                (precision.repeat(copies, 0), log_det.repeat(copies)) if copies > 1 else (precision, log_det)
            )
        return self._inverse

    def entries(self, i: Array, j: Array) -> Array:
        return np.broadcast_to(self.covariance[..., i, j], (*self.mean.shape[:-1], len(i)))

    def as_factors(self) -> tuple[Array, Array]:
        root = cholesky(self.covariance)
        return root.repeat(len(self.mean) // len(root), 0), np.zeros_like(self.mean)

    def predict(self, values: Array, holes: Holes, k: int) -> tuple[Array, Array]:
        filled, variance, logp = values.copy(), np.zeros_like(values), np.empty((len(values), len(self.mean)))
        _kernels.condition_dense(
            values, holes.order, self._only(k, holes), holes.most, self.mean, *self.inverse(),
            _kernels.MOMENTS, _NO_VECTOR, _NO_VECTOR, logp, filled, variance,
        )  # fmt: skip
        return filled, variance

    def expect(self, values: Array, holes: Holes, k: int, weights: Array, logp: Array) -> Statistics:
        filled, spread = values.copy(), np.zeros((values.shape[1],) * 2)
        _kernels.condition_dense(
            values, holes.order, self._only(k, holes), holes.most, self.mean, *self.inverse(),
            _kernels.SCATTER, _NO_VECTOR, weights, logp, filled, spread,
        )  # fmt: skip
        total = weights @ filled
        filled *= np.sqrt(weights)[:, None]
        square = filled.T @ filled + spread + spread.T - np.diag(spread.diagonal())
        return Statistics(np.full((1, 1), weights.sum()), total[None], square)

    def cell_conditionals(self, filled: Array, labels: Array, columns: Array, rng: Rng) -> tuple[Array, Array, Array]:
        lines, own = self.inverse()[0].take(columns, 1), (slice(None), np.arange(len(columns)), columns)
        precision = np.ascontiguousarray(lines[own])
        slopes = -lines / precision[:, :, None]
        offset = -(slopes @ self.mean[:, :, None])[..., 0]
        slopes[own] = 0.0
        return offset[labels], slopes, precision

    def _run(self, values: Array, holes: Holes, spans: Array, logp: Array, filled: Array, rng: Rng | None) -> Array:
        task, normals = (_kernels.DRAW, standard_normals(holes.total, rng)) if rng else (_kernels.DENSITY, _NO_VECTOR)
        _kernels.condition_dense(
            values, holes.order, spans, holes.most, self.mean, *self.inverse(),
            task, normals, _NO_VECTOR, logp, filled, _NO_MATRIX,
        )  # fmt: skip


@dataclass
class LowRank(Gaussians):
    """Components with loadings (k, p, q) and noise variances (k, p). No p x p matrix is formed."""

    loadings: Array
    noise: Array

    def entries(self, i: Array, j: Array) -> Array:
        shared = np.einsum("...f,...f->...", self.loadings[..., i, :], self.loadings[..., j, :])
        return shared + self.noise[..., i] * (i == j)

    def as_factors(self) -> tuple[Array, Array]:
        # BLAS refuses empty matrices, so a model without factors gets one that loads on nothing.
        loadings = self.loadings if self.loadings.shape[-1] else np.zeros((*self.mean.shape, 1))
        return np.ascontiguousarray(loadings), np.ascontiguousarray(self.noise)

    def draw_scores(self, filled: Array, labels: Array, rng: Rng) -> Array:
        """Draw the scores (n, q) of complete rows."""
        if not self.loadings.shape[-1]:
            return np.empty((len(filled), 0))
        return self.draw(filled, Holes(np.arange(len(filled)), 0, 0), labels, rng)[2]

    def cell_conditionals(self, filled: Array, labels: Array, columns: Array, rng: Rng) -> tuple[Array, Array, Array]:
        # Given fresh scores the cells are independent, so they need no slopes on the rest of the row.
        scores, offset = self.draw_scores(filled, labels, rng), self.mean.take(columns, 1)[labels]
        loadings = self.loadings.take(columns, 1)
        offset += scores @ loadings[0].T if len(loadings) == 1 else np.einsum("if,icf->ic", scores, loadings[labels])
        return offset, np.empty((len(self.mean), len(columns), 0)), 1 / self.noise.take(columns, 1)

    def _moments(self, values: Array, holes: Holes, k: int, logp: Array) -> tuple[Array, Array, Array]:
        loadings, noise = self.as_factors()
        n, q = len(values), loadings.shape[-1]
        filled, scores, spread = values.copy(), np.empty((n, q)), np.empty((n, q * q))
        _kernels.condition_low_rank(
            values, holes.order, self._only(k, holes), self.mean, loadings, noise,
            _kernels.MOMENTS, _NO_VECTOR, logp, filled, scores, spread,
        )  # fmt: skip
        q = self.loadings.shape[-1]
        return filled, scores[:, :q], spread[:, : q * q]

    def predict(self, values: Array, holes: Holes, k: int) -> tuple[Array, Array]:
        filled, _, spread = self._moments(values, holes, k, np.empty((len(values), len(self.mean))))
        w = self.loadings[k]
        outer = (w[:, :, None] * w[:, None, :]).reshape(len(w), spread.shape[1])
        return filled, (spread @ outer.T + self.noise[k]) * np.isnan(values)

    def expect(self, values: Array, holes: Holes, k: int, weights: Array, logp: Array) -> Statistics:
        filled, scores, spread = self._moments(values, holes, k, logp)
        w = self.loadings[k]
        p, q = w.shape
        x = np.column_stack([np.ones(len(values)), scores])
        weighted, missing = x.T * weights, np.isnan(values).T * weights
        xx, xy = weighted @ x, weighted @ filled
        # A missing cell covaries with the scores through its loadings.
        carried = np.einsum("jfg,jg->fj", (missing @ spread).reshape(p, q, q), w)
        xx[1:, 1:] += (weights @ spread).reshape(q, q)
        xy[1:] += carried
        return Statistics(xx, xy, weights @ filled**2 + (carried * w.T).sum(0) + missing.sum(1) * self.noise[k])

    def _run(self, values: Array, holes: Holes, spans: Array, logp: Array, filled: Array, rng: Rng | None) -> Array:
        loadings, noise = self.as_factors()
        size = holes.total + len(values) * loadings.shape[-1]
        task, normals = (_kernels.DRAW, standard_normals(size, rng)) if rng else (_kernels.DENSITY, _NO_VECTOR)
        scores = np.empty((len(filled), loadings.shape[-1]))
        _kernels.condition_low_rank(
            values, holes.order, spans, self.mean, loadings, noise, task, normals, logp, filled, scores, _NO_MATRIX
        )
        return scores if self.loadings.shape[-1] else np.empty((len(filled), 0))


def score_regression(loadings: Array, scaled: Array) -> tuple[Array, Array]:
    """Given W and noise^-1 W, return (B, R): the scores of a complete row are N((y - mean) B, R'R)."""
    root = invert_lower(cholesky(np.eye(loadings.shape[1]) + loadings.T @ scaled))
    return scaled @ (root.T @ root), root


def scores_given_rows(filled: Array, mean: Array, loadings: Array, scaled: Array, normals: Array) -> Array:
    """Turn standard normals (n, q) into the scores of complete rows (n, p)."""
    slopes, root = score_regression(loadings, scaled)
    return filled @ slopes + (normals @ root - mean @ slopes)
