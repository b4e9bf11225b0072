"""The clusters' weights: Dirichlet, or a truncated stick-breaking process with a learned concentration."""

import numpy as np
from scipy.special import gammaln

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels import clusters as _cluster_kernels
from lrbayes.models._layout import Layout


class Dirichlet:
    def __init__(self, layout: Layout) -> None:
        self.k, self.concentration = layout.n_clusters, layout.priors.concentration

    def blank(self) -> Params:
        return {"weights": np.full(self.k, 1 / self.k)}

    def log_partition_prior(self, params: Params, counts: Array) -> float:
        """The log probability of the labels with the weights integrated out, up to a constant."""
        return gammaln(counts + self.concentration).sum()

    def reorder(self, params: Params, counts: Array, rng: Rng) -> Array:
        """A Metropolis move on the order of the labels. Exchangeable weights need none."""
        return np.arange(self.k)

    def draw(self, params: Params, counts: Array, rng: Rng) -> Params:
        weights = rng.standard_gamma(counts + self.concentration) + 1e-300
        return {"weights": weights / weights.sum()}


class StickBreaking(Dirichlet):
    def blank(self) -> Params:
        return super().blank() | {"concentration": np.array(self.concentration)}

    def log_partition_prior(self, params: Params, counts: Array) -> float:
        return _cluster_kernels.stick_log_prior(counts.copy(), float(params["concentration"]))

    def reorder(self, params: Params, counts: Array, rng: Rng) -> Array:
        return _cluster_kernels.reorder(counts.copy(), float(params["concentration"]), rng)

    def draw(self, params: Params, counts: Array, rng: Rng) -> Params:
        alpha, prior_mean = float(params["concentration"]), float(self.concentration)
        weights, alpha = _cluster_kernels.draw_sticks(counts.copy(), alpha, prior_mean, rng)
        return {"weights": weights, "concentration": np.array(alpha)}
