"""The clusters' weights: Dirichlet, or a truncated stick-breaking process with a learned concentration."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from lrbayes._core.types import Floats, Indices, Matrix, Rng, Tensor, Vector
from lrbayes._kernels import clusters
from lrbayes._parts.part import Parameters, Penalty, Quantity, Reported, Variables
from lrbayes._parts.roles import ClusterWeights
from lrbayes._parts.rows import Rows
from lrbayes._parts.statistics import Statistics


class WeightParameters(NamedTuple):
    weights: Floats  # (k,)
    concentration: Floats | None = None  # () of a Dirichlet process


@dataclass(frozen=True)
class DirichletWeights(ClusterWeights[WeightParameters]):
    """weights ~ Dirichlet(concentration, ..., concentration)."""

    n_clusters: int
    concentration: float = 1.0

    def initial(self) -> WeightParameters:
        return WeightParameters(np.full(self.n_clusters, 1 / self.n_clusters))

    def variable_names(self) -> list[str]:
        return ["weights"]

    def add_priors(self) -> Tensor:
        import pymc as pm

        return pm.Dirichlet("weights", np.full(self.n_clusters, self.concentration), dims="cluster")

    def graph_cluster_weights(self, priors: Tensor, rows: Rows) -> Tensor:
        import pytensor.tensor as pt

        return pt.log(priors)

    def weights(self, own: WeightParameters) -> Floats:
        return own.weights

    def with_weights(self, own: WeightParameters, weights: Vector) -> WeightParameters:
        return own._replace(weights=weights)

    def with_clusters(self, n_clusters: int) -> Self | None:
        return replace(self, n_clusters=n_clusters) if n_clusters > 1 else None

    def log_cluster_weights(self, own: WeightParameters, rows: Rows) -> Matrix:
        return np.log(own.weights)[None]

    def log_evidence(self, own: WeightParameters, statistics: Statistics) -> float:
        """The sum of log Gamma(size + concentration) over the clusters."""
        return gammaln(statistics.cluster_sizes + self.concentration).sum()

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> WeightParameters:
        gammas = rng.standard_gamma(statistics.cluster_sizes + self.concentration) + 1e-300
        return WeightParameters(gammas / gammas.sum())

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> WeightParameters:
        """The clusters' shares of the rows. MAP adds a row to each."""
        sizes = statistics.cluster_sizes + (1.0 if penalty.active else 1e-10)
        return parameters[self]._replace(weights=sizes / sizes.sum())

    def log_penalty(self, own: WeightParameters, statistics: Statistics, penalty: Penalty) -> float:
        return np.log(own.weights).sum() if penalty.active else 0.0

    def monitored(self, draws: WeightParameters) -> list[Quantity]:
        return [Quantity("evenness of the clusters", [()], (draws.weights**2).sum(-1, keepdims=True))]


@dataclass(frozen=True)
class StickBreakingWeights(DirichletWeights):
    """Each cluster takes a Beta(1, alpha) share of what the earlier ones left (Ishwaran and James 2001).

    alpha is Gamma with shape 2 and the mean `concentration`.
    """

    open_ended = True

    def initial(self) -> WeightParameters:
        return super().initial()._replace(concentration=np.array(float(self.concentration)))

    def variable_names(self) -> list[str]:
        return ["weights", "concentration"]

    def add_priors(self) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        alpha = pm.Gamma("concentration", 2, 2 / self.concentration)
        sticks = pm.Beta("sticks", 1, alpha, shape=self.n_clusters - 1)
        left = pt.concatenate([[1.0], pt.exp(pt.cumsum(pt.log1p(-sticks)))])
        return pm.Deterministic("weights", pt.concatenate([sticks, [1.0]]) * left, dims="cluster")

    def graph_point(self, own: WeightParameters) -> Variables:
        left = own.weights[::-1].cumsum()[::-1]
        return {"sticks": (own.weights / left)[:-1].clip(1e-9, 1 - 1e-9)}

    def finite(self) -> DirichletWeights:
        return DirichletWeights(self.n_clusters, self.concentration)

    def log_evidence(self, own: WeightParameters, statistics: Statistics) -> float:
        return clusters.stick_log_prior(statistics.cluster_sizes.copy(), _alpha(own))

    def draw_order(self, own: WeightParameters, cluster_sizes: Vector, rng: Rng) -> Indices:
        return clusters.reorder(cluster_sizes.copy(), _alpha(own), rng)

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> WeightParameters:
        sizes = statistics.cluster_sizes.copy()
        weights, alpha = clusters.draw_sticks(sizes, _alpha(parameters[self]), float(self.concentration), rng)
        return WeightParameters(weights, np.array(alpha))

    def reported(self, draws: WeightParameters) -> list[Reported]:
        assert draws.concentration is not None
        return [Reported("concentration", draws.concentration, {})]


def _alpha(own: WeightParameters) -> float:
    assert own.concentration is not None
    return float(own.concentration)
