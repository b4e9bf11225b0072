"""Mixtures of factor analysers (Ghahramani and Hinton 1996) and, at rank 0, of independent columns.

Given the scores, each column of each cluster is a conjugate regression on x = (1, scores), of length d = 1 + q. Its
slopes are the cluster's mean and loadings, and are shrunk towards a centre that all clusters share.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from lrbayes._core.types import Floats, Matrices, Matrix, Rng, Vector
from lrbayes._kernels.linalg import cholesky, invert_lower
from lrbayes._kernels.small import step_on_log, strength_log_prior
from lrbayes._parts.covariance.clusters import USUAL_PULL, ClusterMeans
from lrbayes._parts.covariance.noise import USUAL_STRENGTH
from lrbayes._parts.gaussians import LowRank
from lrbayes._parts.part import Parameters, Penalty, Variables, Work
from lrbayes._parts.rows import CompletedRows
from lrbayes._parts.statistics import CrossProducts, Statistics
from lrbayes._parts.symbolic.records import SymbolicGaussians
from lrbayes._priors import PULL_RATE, PULL_SHAPE, STRENGTH_LEAST


class SharedPrior(NamedTuple):
    """The learned prior of every cluster."""

    mean_centre: Floats  # (p,)
    loading_centre: Floats  # (p, q)
    noise_centre: Floats  # (p,)
    mean_pull: Floats  # () how many rows each centre is worth
    loading_pull: Floats
    strength: Floats

    @property
    def slope_centre(self) -> Matrix:
        """The centre of the slopes, (d, p)."""
        return np.vstack([self.mean_centre, self.loading_centre.T])

    @property
    def slope_pull(self) -> Matrix:
        """The pull towards it, (d, 1)."""
        return np.array([self.mean_pull] + [self.loading_pull] * self.loading_centre.shape[1])[:, None]


class LowRankParameters(NamedTuple):
    mean: Floats  # (k, p)
    loadings: Floats  # (k, p, q)
    noise: Floats  # (k, p) variances
    prior: SharedPrior


class _Regressions(NamedTuple):
    """The conjugate posterior of each cluster's regressions."""

    slopes: Matrices  # (k, d, p) their means
    root: Matrices  # (k, d, d) of their covariance, at a noise variance of 1
    residual: Matrix  # (k, p) sums of squares


@dataclass(frozen=True, kw_only=True)
class LowRankClusters(ClusterMeans[LowRankParameters]):
    """noise ~ IG(strength / 2, strength x centre / 2), and slopes ~ N(centre, noise / pull)."""

    @property
    def dense(self) -> bool:
        return False

    @property
    def loading_variance(self) -> float:
        """The prior variance of one entry of the loadings' centre."""
        return self.priors.loading_scale**2 / max(self.rank, 1)

    def initial(self) -> LowRankParameters:
        k = self.n_clusters
        p = self.n_columns
        prior = SharedPrior(
            mean_centre=np.zeros(p),
            loading_centre=np.zeros((p, self.rank)),
            noise_centre=np.full(p, self.typical_variance),
            mean_pull=np.array(USUAL_PULL),
            loading_pull=np.array(USUAL_PULL),
            strength=np.array(USUAL_STRENGTH),
        )
        noise = np.full((k, p), self.typical_variance)
        return LowRankParameters(np.zeros((k, p)), np.zeros((k, p, self.rank)), noise, prior)

    def variable_names(self) -> list[str]:
        shared = ["centre", "loading_centre", "noise_centre", "pull", "loading_pull", "strength"]
        return ["mean", "loadings", "noise", *shared]

    def work(self) -> Work:
        return Work(interpreter_us=300 if self.n_clusters > 1 else 0)

    def rows_needed(self) -> int:
        return self.rank + 2

    def parameters_per_cluster(self) -> float:
        return self.n_columns * (self.rank + 2) - self.rank * (self.rank - 1) / 2

    def add_priors(self) -> SymbolicGaussians:
        import pymc as pm
        import pytensor.tensor as pt

        from lrbayes._parts.symbolic.distributions import prior_strength, pull

        dims = ("cluster", "variable")
        half_strength = prior_strength("strength") / 2
        noise_centre = pm.Exponential("noise_centre", self.priors.noise_scale**-2, dims="variable")
        noise = pm.InverseGamma("noise", half_strength, half_strength * noise_centre, dims=dims)
        centre = pm.Normal("centre", 0, self.priors.mean_scale, dims="variable")
        mean = pm.Normal("mean", centre, pt.sqrt(noise / pull("pull")), dims=dims)
        if not self.rank:
            return SymbolicGaussians(mean, noise=noise)
        shared = pm.Normal("loading_centre", 0, math.sqrt(self.loading_variance), dims=("variable", "factor"))
        sd = pt.sqrt(noise / pull("loading_pull"))[..., None]
        return SymbolicGaussians(mean, loadings=pm.Normal("loadings", shared, sd, dims=(*dims, "factor")), noise=noise)

    def graph_point(self, own: LowRankParameters) -> Variables:
        return {"strength_excess": own.prior.strength - STRENGTH_LEAST}

    def location(self, own: LowRankParameters) -> Vector:
        return own.prior.mean_centre

    def moved(self, own: LowRankParameters, change: Vector) -> LowRankParameters:
        prior = own.prior._replace(mean_centre=own.prior.mean_centre + change)
        return own._replace(mean=own.mean + change, prior=prior)

    def components(self, own: LowRankParameters) -> LowRank:
        return LowRank(own.mean, own.loadings, own.noise)

    def draw_scores(self, own: LowRankParameters, completed: CompletedRows, rng: Rng) -> Matrix:
        if completed.scores is not None:
            return completed.scores
        return self.components(own).draw_scores(completed, rng)

    def _regress(self, products: CrossProducts, centre: Matrix, pull: Matrix) -> _Regressions:
        """Update the prior N(centre, noise / pull) of the slopes by each cluster's rows."""
        inverse_root = invert_lower(cholesky(products.xx + np.diag(pull[:, 0])))
        white = inverse_root @ (products.xy + pull * centre)
        residual = np.maximum(products.yy + (pull * centre**2).sum(0) - (white**2).sum(1), 0.0)
        floor = products.counts[:, None] * self.variance_floor
        return _Regressions(inverse_root.mT @ white, inverse_root.mT, residual + floor)

    def log_evidence(self, own: LowRankParameters, products: CrossProducts) -> float:
        occupied = products.take(products.counts > 0)
        pull = own.prior.slope_pull
        posterior = self._regress(occupied, own.prior.slope_centre, pull)
        volume = self.n_columns * np.log(posterior.root.diagonal(0, 1, 2) * np.sqrt(pull.T)).sum()
        strength = float(own.prior.strength)
        return volume + _noise_evidence(occupied.counts, posterior.residual, own.prior.noise_centre, strength)

    def _draw_prior(self, old: SharedPrior, slopes: Matrices, noise: Matrix, strength: float, rng: Rng) -> SharedPrior:
        """Draw the centres and the pulls, given the occupied clusters' slopes (k, d, p) and noise (k, p)."""
        precisions = 1 / noise[:, None]
        prior_variance = np.array([self.priors.mean_scale**2] + [self.loading_variance] * self.rank)
        precision = old.slope_pull * precisions.sum(0) + 1 / prior_variance[:, None]
        total = old.slope_pull * (precisions * slopes).sum(0)
        centre = (total + np.sqrt(precision) * rng.standard_normal(total.shape)) / precision

        squares = precisions * (slopes - centre) ** 2
        mean_pull = _draw_pull(squares[:, 0], rng)
        loading_pull = _draw_pull(squares[:, 1:], rng)

        rate = self.priors.noise_scale**-2 + 0.5 * strength * precisions.sum(0)[0]
        noise_centre = rng.standard_gamma(1 + 0.5 * strength * len(noise), rate.shape) / rate
        return SharedPrior(centre[0], centre[1:].T, noise_centre, mean_pull, loading_pull, np.array(strength))

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> LowRankParameters:
        old = parameters[self].prior
        used = statistics.cluster_sizes > 0
        occupied = statistics.products.take(used)
        slopes = rng.standard_normal(statistics.products.xy.shape)
        noise = np.empty((self.n_clusters, self.n_columns))

        posterior = self._regress(occupied, old.slope_centre, old.slope_pull)
        strength = _draw_strength(old, occupied.counts, posterior.residual, rng)
        chi_squared = rng.chisquare(strength + occupied.counts[:, None], posterior.residual.shape)
        noise[used] = (strength * old.noise_centre + posterior.residual) / chi_squared
        slopes[used] = posterior.slopes + posterior.root @ slopes[used] * np.sqrt(noise[used])[:, None]

        prior = self._draw_prior(old, slopes[used], noise[used], strength, rng)

        noise[~used] = strength * prior.noise_centre / rng.chisquare(strength, noise[~used].shape)
        slopes[~used] = prior.slope_centre + slopes[~used] * np.sqrt(noise[~used][:, None] / prior.slope_pull)
        return LowRankParameters(slopes[:, 0].copy(), slopes[:, 1:].mT.copy(), noise, prior)

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> LowRankParameters:
        shape = (self.rank + 1, 1)
        posterior = self._regress(statistics.products, np.zeros(shape), np.full(shape, self.map_pull(penalty)))
        prior_rows = max(penalty.prior_rows(1), 1e-10)
        rows = statistics.cluster_sizes[:, None] + prior_rows
        noise = (posterior.residual + prior_rows * self.typical_variance) / rows
        mean = posterior.slopes[:, 0].copy()
        return parameters[self]._replace(mean=mean, loadings=posterior.slopes[:, 1:].mT.copy(), noise=noise)

    def log_penalty(self, own: LowRankParameters, statistics: Statistics, penalty: Penalty) -> float:
        prior_rows = penalty.prior_rows(1)
        scale = prior_rows * self.typical_variance + statistics.cluster_sizes[:, None] * self.variance_floor
        if penalty.active:
            scale = scale + self.map_pull(penalty) * (own.mean**2 + (own.loadings**2).sum(2))
        return -0.5 * (prior_rows * np.log(own.noise) + scale / own.noise).sum()


def _noise_evidence(counts: Vector, residual: Matrix, centre: Vector, strength: float) -> float:
    """The log density of residuals (k, p), with their inverse-gamma variances integrated out; less a term in n."""
    scale = strength * centre
    shape = 0.5 * (strength + counts)
    log_gammas = len(centre) * (gammaln(shape) - gammaln(0.5 * strength)).sum()
    return log_gammas + 0.5 * strength * len(counts) * np.log(scale).sum() - shape @ np.log(scale + residual).sum(1)


def _draw_strength(prior: SharedPrior, counts: Vector, residual: Matrix, rng: Rng) -> float:
    """A Metropolis step on the strength of the noise's prior, with the variances integrated out."""

    def log_target(strength: float) -> float:
        return strength_log_prior(strength) + _noise_evidence(counts, residual, prior.noise_centre, strength)

    current = float(prior.strength)
    proposal = STRENGTH_LEAST + step_on_log(current - STRENGTH_LEAST, rng)
    return proposal if log_target(proposal) - log_target(current) > -rng.standard_exponential() else current


def _draw_pull(squares: Floats, rng: Rng) -> Floats:
    """The conjugate draw of a pull, given the slopes' squared distances from their centre over their noise."""
    return np.array(rng.standard_gamma(PULL_SHAPE + 0.5 * squares.size) / (PULL_RATE + 0.5 * squares.sum()))
