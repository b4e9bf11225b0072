"""Mixtures of factor analysers, and of independent columns."""

import numpy as np
from scipy.special import gammaln

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels.linalg import cholesky, invert_lower
from lrbayes._kernels.small import step_on_log, strength_log_prior
from lrbayes._priors import PULL_RATE, PULL_SHAPE, STRENGTH_LEAST
from lrbayes.inference._clusters import USUAL_PULL, Clusters
from lrbayes.inference._gaussians import LowRank, Statistics
from lrbayes.inference._noise import USUAL_STRENGTH
from lrbayes.inference._structure import Penalty


class LowRankClusters(Clusters):
    """A factor analysis per cluster, shrunk towards a shared one. Rank 0 gives diagonal covariances."""

    @property
    def dense(self) -> bool:
        return False

    def rows_needed(self) -> int:
        return self.layout.rank + 2

    def blank(self) -> Params:
        k, p, q, noise = self.layout.n_clusters, self.layout.n_columns, self.layout.rank, self.layout.typical_noise
        own = {"mean": np.zeros((k, p)), "loadings": np.zeros((k, p, q)), "noise": np.full((k, p), noise)}
        shared = {"centre": np.zeros(p), "loading_centre": np.zeros((p, q)), "noise_centre": np.full(p, noise)}
        pulls = {"pull": np.array(USUAL_PULL), "loading_pull": np.array(USUAL_PULL)}
        return own | shared | pulls | {"strength": np.array(USUAL_STRENGTH)}

    def components(self, params: Params) -> LowRank:
        return LowRank(params["mean"], params["loadings"], params["noise"])

    def draw_scores(self, params: Params, filled: Array, labels: Array, rng: Rng) -> Array:
        return self.components(params).draw_scores(filled, labels, rng)

    def _prior(self, params: Params) -> tuple[Array, Array]:
        """The centre (1 + q, p) of each cluster's (mean, loadings)', and the pull towards it (1 + q, 1)."""
        pull = np.array([params["pull"]] + [params["loading_pull"]] * self.layout.rank)[:, None]
        return np.vstack([params["centre"], params["loading_centre"].T]), pull

    def _posterior(self, stats: Statistics, centre: Array, pull: Array) -> tuple[Array, Array, Array]:
        """Each cluster's coefficients (k, d, p), the root of their covariance (k, d, d), and the residual (k, p)."""
        inverse = invert_lower(cholesky(stats.xx + np.diag(pull[:, 0])))
        white = inverse @ (stats.xy + pull * centre)
        residual = np.maximum(stats.yy + (pull * centre**2).sum(0) - (white**2).sum(1), 0.0)
        return inverse.mT @ white, inverse.mT, residual + stats.counts[:, None] * self.floor

    def _evidence(self, counts: Array, residual: Array, centre: Array, strength: float) -> float:
        scale, half = strength * centre, 0.5 * (strength + counts)
        gammas = len(centre) * (gammaln(half) - gammaln(0.5 * strength)).sum()
        return gammas + 0.5 * strength * len(counts) * np.log(scale).sum() - half @ np.log(scale + residual).sum(1)

    def log_evidence(self, params: Params, stats: Statistics) -> float:
        stats, (centre, pull) = stats.take(stats.counts > 0), self._prior(params)
        _, root, residual = self._posterior(stats, centre, pull)
        volume = self.layout.n_columns * np.log(root.diagonal(0, 1, 2) * np.sqrt(pull.T)).sum()
        return volume + self._evidence(stats.counts, residual, params["noise_centre"], params["strength"])

    def draw(self, params: Params, stats: Statistics, rng: Rng) -> Params:
        used, (centre, pull), noise_centre = stats.counts > 0, self._prior(params), params["noise_centre"]
        slopes, noise = rng.standard_normal(stats.xy.shape), np.empty_like(params["noise"])
        stats = stats.take(used)
        middle, root, residual = self._posterior(stats, centre, pull)
        options = float(params["strength"]), STRENGTH_LEAST + step_on_log(params["strength"] - STRENGTH_LEAST, rng)
        old, proposed = (
            strength_log_prior(c) + self._evidence(stats.counts, residual, noise_centre, c) for c in options
        )
        strength = options[int(proposed - old > -rng.standard_exponential())]
        df = strength + stats.counts[:, None]
        noise[used] = (strength * noise_centre + residual) / rng.chisquare(df, residual.shape)
        slopes[used] = middle + root @ slopes[used] * np.sqrt(noise[used])[:, None]

        inverse = 1 / noise[used][:, None]
        prior = np.array([self.priors.mean_scale**2] + [self.layout.loading_variance] * self.layout.rank)
        precision = pull * inverse.sum(0) + 1 / prior[:, None]
        total = pull * (inverse * slopes[used]).sum(0)
        centre = (total + np.sqrt(precision) * rng.standard_normal(total.shape)) / precision
        squares = inverse * (slopes[used] - centre) ** 2
        mean_pull, loading_pull = (
            rng.standard_gamma(PULL_SHAPE + 0.5 * part.size) / (PULL_RATE + 0.5 * part.sum())
            for part in (squares[:, 0], squares[:, 1:])
        )
        rate = self.priors.noise_scale**-2 + 0.5 * strength * inverse.sum(0)[0]
        noise_centre = rng.standard_gamma(1 + 0.5 * strength * len(inverse), rate.shape) / rate
        new = {"centre": centre[0], "loading_centre": centre[1:].T, "noise_centre": noise_centre, "strength": strength}
        new |= {"pull": mean_pull, "loading_pull": loading_pull}

        noise[~used] = strength * noise_centre / rng.chisquare(strength, noise[~used].shape)
        slopes[~used] = centre + slopes[~used] * np.sqrt(noise[~used][:, None] / self._prior(new)[1])
        return new | {"mean": slopes[:, 0].copy(), "loadings": slopes[:, 1:].mT.copy(), "noise": noise}

    def maximize(self, params: Params, stats: Statistics, penalty: Penalty) -> Params:
        d, rows = self.layout.rank + 1, max(penalty.rows(1), 1e-10)
        slopes, _, residual = self._posterior(stats, np.zeros((d, 1)), np.full((d, 1), self._map_pull(penalty)))
        noise = (residual + rows * self.layout.typical_noise) / (stats.counts[:, None] + rows)
        return {"mean": slopes[:, 0].copy(), "loadings": slopes[:, 1:].mT.copy(), "noise": noise}

    def log_penalty(self, params: Params, counts: Array, penalty: Penalty) -> float:
        rows, noise = penalty.rows(1), params["noise"]
        pulled = self._map_pull(penalty) * penalty.active * (params["mean"] ** 2 + (params["loadings"] ** 2).sum(2))
        scale = rows * self.layout.typical_noise + counts[:, None] * self.floor + pulled
        return -0.5 * (rows * np.log(noise) + scale / noise).sum()
