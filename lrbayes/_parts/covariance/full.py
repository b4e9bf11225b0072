"""A mixture with a full covariance in each cluster, inverse Wishart about a learned matrix (Kim et al. 2014)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Rng, Vector
from lrbayes._kernels import clusters as kernels
from lrbayes._parts.covariance.clusters import USUAL_PULL, ClusterMeans, normal_posterior
from lrbayes._parts.covariance.noise import USUAL_STRENGTH
from lrbayes._parts.gaussians import Dense, invert_each
from lrbayes._parts.part import Parameters, Penalty, Variables, Work
from lrbayes._parts.statistics import CrossProducts, Statistics
from lrbayes._parts.symbolic.records import PositiveDefinite, SymbolicGaussians
from lrbayes._priors import STRENGTH_LEAST


class FullParameters(NamedTuple):
    mean: Floats  # (k, p)
    covariance: Floats  # (k, p, p)
    centre: Floats  # (p,) of the means
    pull: Floats  # () how many rows that centre is worth
    strength: Floats  # () how many rows the covariances' centre is worth
    covariance_centre: Floats  # (p, p)


@dataclass(frozen=True, kw_only=True)
class FullClusters(ClusterMeans[FullParameters]):
    """covariance_k ~ IW(p - 1 + strength, strength x C), and C ~ Wishart(p + 1) with the mean noise_scale^2 I."""

    def initial(self) -> FullParameters:
        typical = self.typical_variance * np.eye(self.n_columns)
        return FullParameters(
            mean=np.zeros((self.n_clusters, self.n_columns)),
            covariance=typical[None].repeat(self.n_clusters, 0),
            centre=np.zeros(self.n_columns),
            pull=np.array(USUAL_PULL),
            strength=np.array(USUAL_STRENGTH),
            covariance_centre=typical,
        )

    def variable_names(self) -> list[str]:
        return ["mean", "covariance", "centre", "pull", "strength", "covariance_centre"]

    def n_numbers(self) -> int:
        return (self.n_clusters + 1) * self.n_columns * (self.n_columns + 1) + 2

    def work(self) -> Work:
        return Work(sweep_ns=self.n_clusters * (0.1 * self.n_columns**3 + 30 * self.n_columns**2))

    def add_priors(self) -> SymbolicGaussians:
        from lrbayes._parts.symbolic.distributions import inverse_wishart, prior_strength, wishart

        p = self.n_columns
        rate = (p + 1) * self.priors.noise_scale**-2
        rate_matrix = PositiveDefinite(rate * np.eye(p), np.array(p * math.log(rate)))
        centre = wishart("covariance_centre", p + 1.0, rate_matrix, p)
        dims = ("cluster", "variable", "variable_2")
        precision = inverse_wishart("covariance", prior_strength("strength"), centre, p, dims, (self.n_clusters,))
        return self.add_means(precision)

    def graph_point(self, own: FullParameters) -> Variables:
        from lrbayes._parts.symbolic.distributions import log_cholesky

        return {
            "covariance_precision_root": log_cholesky(np.linalg.inv(own.covariance)),
            "covariance_centre_root": log_cholesky(own.covariance_centre),
            "strength_excess": own.strength - STRENGTH_LEAST,
        }

    def location(self, own: FullParameters) -> Vector:
        return own.centre

    def moved(self, own: FullParameters, change: Vector) -> FullParameters:
        return own._replace(mean=own.mean + change, centre=own.centre + change)

    def components(self, own: FullParameters) -> Dense:
        return Dense(own.mean, own.covariance)

    def log_evidence(self, own: FullParameters, products: CrossProducts) -> float:
        counts, _, scatter = normal_posterior(products, own.centre, own.pull, self.variance_floor)
        return kernels.full_evidence(counts, scatter, float(own.pull), float(own.strength), own.covariance_centre)

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> FullParameters:
        own = parameters[self]
        counts, mean, scatter = normal_posterior(statistics.products, own.centre, own.pull, self.variance_floor)
        prior = (float(own.pull), float(own.strength), own.covariance_centre)
        scales = (float(self.priors.mean_scale), float(self.priors.noise_scale))
        covariance, centre, pull, strength, covariance_centre = kernels.draw_full(
            counts, mean, scatter, *prior, *scales, rng
        )
        return FullParameters(mean, covariance, centre, np.array(pull), np.array(strength), covariance_centre)

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> FullParameters:
        p = self.n_columns
        posterior = normal_posterior(statistics.products, np.zeros(p), self.map_pull(penalty), self.variance_floor)
        prior_rows = max(penalty.prior_rows(p), 1e-10)
        scale = posterior.scatter + prior_rows * self.typical_variance * np.eye(p)
        covariance = scale / (posterior.counts[:, None, None] + prior_rows)
        return parameters[self]._replace(mean=posterior.mean, covariance=covariance)

    def log_penalty(self, own: FullParameters, statistics: Statistics, penalty: Penalty) -> float:
        precision, log_dets = invert_each(own.covariance)
        prior_rows = penalty.prior_rows(self.n_columns)
        scale = prior_rows * self.typical_variance + statistics.cluster_sizes[:, None] * self.variance_floor
        total = prior_rows * log_dets.sum() + (precision.diagonal(0, 1, 2) * scale).sum()
        if penalty.active:
            mean = own.mean[..., None]
            total += self.map_pull(penalty) * (mean.mT @ precision @ mean).sum()
        return -0.5 * total
