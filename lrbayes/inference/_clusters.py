"""Mixtures in which each cluster has its own mean, and its own or a shared covariance.

Clusters share strength: the centre and the strength of their conjugate prior are learned. Those are
updated from the occupied clusters alone, and the empty ones are then drawn from the new prior;
conditioning on the empty ones would hold the prior where it is.
"""

import math

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels import clusters as _cluster_kernels
from lrbayes._kernels.factors import draw_block
from lrbayes._kernels.linalg import cholesky, invert, log_det
from lrbayes._priors import PULL_RATE, PULL_SHAPE
from lrbayes.inference._gaussians import Dense, Gaussians, Statistics
from lrbayes.inference._noise import USUAL_STRENGTH, FullNoise
from lrbayes.inference._structure import Penalty, Structure
from lrbayes.models._layout import Layout

USUAL_PULL = PULL_SHAPE / PULL_RATE


class Clusters(Structure):
    def _map_pull(self, penalty: Penalty) -> float:
        # Without the prior, a trace of it still keeps an emptied cluster finite.
        return self.priors.mean_scale**-2 if penalty.active else 1e-10


class _DenseClusters(Clusters):
    @property
    def dense(self) -> bool:
        return True

    def _blank_means(self) -> Params:
        k, p = self.layout.n_clusters, self.layout.n_columns
        return {"mean": np.zeros((k, p)), "centre": np.zeros(p), "pull": np.array(USUAL_PULL)}

    def _posterior(self, params: Params, stats: Statistics) -> tuple[Array, Array, Array]:
        return _cluster_kernels.posterior(*stats, params["centre"], float(params["pull"]), self.floor)

    def _about_zero(self, stats: Statistics, penalty: Penalty, floor: Array) -> tuple[Array, Array, Array]:
        return _cluster_kernels.posterior(*stats, np.zeros(len(floor)), self._map_pull(penalty), floor)


class FullClusters(_DenseClusters):
    """A full covariance per cluster, inverse Wishart about a learned full matrix."""

    def rows_needed(self) -> int:
        return self.layout.n_columns + 2

    def blank(self) -> Params:
        scale = self.layout.typical_noise * np.eye(self.layout.n_columns)
        covariance = scale[None].repeat(self.layout.n_clusters, 0)
        shared = {"covariance_centre": scale, "strength": np.array(USUAL_STRENGTH)}
        return self._blank_means() | shared | {"covariance": covariance}

    def components(self, params: Params) -> Gaussians:
        return Dense(params["mean"], params["covariance"])

    def log_evidence(self, params: Params, stats: Statistics) -> float:
        counts, _, scatter = self._posterior(params, stats)
        prior = float(params["pull"]), float(params["strength"]), params["covariance_centre"]
        return _cluster_kernels.full_evidence(counts, scatter, *prior)

    def draw(self, params: Params, stats: Statistics, rng: Rng) -> Params:
        counts, mean, scatter = self._posterior(params, stats)
        drawn = _cluster_kernels.draw_full(
            counts, mean, scatter, float(params["pull"]), float(params["strength"]), params["covariance_centre"],
            float(self.priors.mean_scale), float(self.priors.noise_scale), rng,
        )  # fmt: skip
        names = ("covariance", "centre", "pull", "strength", "covariance_centre")
        return {"mean": mean} | dict(zip(names, drawn, strict=True))

    def maximize(self, params: Params, stats: Statistics, penalty: Penalty) -> Params:
        p = self.layout.n_columns
        _, mean, scatter = self._about_zero(stats, penalty, self.floor)
        rows = max(penalty.rows(p), 1e-10)
        return {
            "mean": mean,
            "covariance": (scatter + rows * self.layout.typical_noise * np.eye(p)) / (stats.xx + rows),
        }

    def log_penalty(self, params: Params, counts: Array, penalty: Penalty) -> float:
        (precision, log_dets), rows = invert(params["covariance"]), penalty.rows(self.layout.n_columns)
        scale, mean = rows * self.layout.typical_noise + counts[:, None] * self.floor, params["mean"][..., None]
        pulled = self._map_pull(penalty) * penalty.active * (mean.mT @ precision @ mean).sum()
        return -0.5 * (rows * log_dets.sum() + (precision.diagonal(0, 1, 2) * scale).sum() + pulled)


class TiedClusters(_DenseClusters):
    """One full covariance for all clusters."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.noise = FullNoise(layout, range(layout.n_columns), "covariance")

    def rows_needed(self) -> int:
        return math.ceil((self.layout.n_columns + 1) / self.layout.n_clusters) + 1

    def blank(self) -> Params:
        return self._blank_means() | self.noise.blank()

    def components(self, params: Params) -> Gaussians:
        return Dense(params["mean"], params["covariance"][..., None, :, :])

    def log_evidence(self, params: Params, stats: Statistics) -> float:
        counts, _, scatter = self._posterior(params, stats)
        p, strength = self.layout.n_columns, params[self.noise.strength]
        volume = log_det(scatter.sum(0) + np.diag(strength * params[self.noise.centre]))
        return -0.5 * ((p - 1 + strength + counts.sum()) * volume + p * np.log1p(counts / params["pull"]).sum())

    def draw(self, params: Params, stats: Statistics, rng: Rng) -> Params:
        (counts, mean, scatter), middle = self._posterior(params, stats), params[self.noise.centre].copy()
        rate, strength = float(self.priors.noise_scale) ** -2, float(params[self.noise.strength])
        covariance, _, strength = draw_block(scatter.sum(0), counts.sum(), middle, strength, rate, rng)
        roots = cholesky(covariance)[None].repeat(len(mean), 0)
        centre, pull = _cluster_kernels.draw_means(
            counts, mean, roots, float(params["pull"]), float(self.priors.mean_scale), rng
        )
        mean[counts == 0] = centre + rng.standard_normal(mean[counts == 0].shape) @ roots[0].T / math.sqrt(pull)
        shared = {"covariance": covariance, self.noise.centre: middle, self.noise.strength: strength}
        return shared | {"mean": mean, "centre": centre, "pull": pull}

    def maximize(self, params: Params, stats: Statistics, penalty: Penalty) -> Params:
        _, mean, scatter = self._about_zero(stats, penalty, 0 * self.floor)
        return {"mean": mean} | self.noise.maximize(scatter.sum(0), stats.counts.sum(), penalty)

    def log_penalty(self, params: Params, counts: Array, penalty: Penalty) -> float:
        squares = (params["mean"] @ invert(params["covariance"])[0] * params["mean"]).sum()
        pulled = self._map_pull(penalty) * penalty.active * squares
        return self.noise.log_penalty(params, counts.sum(), penalty) - 0.5 * pulled
