"""The mixtures in which each cluster has a mean of its own."""

from dataclasses import dataclass
from typing import Any

from lrbayes._core.errors import ModelError, check_choice, check_integer
from lrbayes._models.specs import LatentBlocks, Model, Sizes, check_rank
from lrbayes._parts.covariance.full import FullClusters
from lrbayes._parts.covariance.low_rank import LowRankClusters
from lrbayes._parts.covariance.tied import TiedClusters
from lrbayes._parts.roles import Covariance
from lrbayes._parts.weights import StickBreakingWeights

_FAMILIES: dict[str, type[Covariance[Any]]] = {"full": FullClusters, "tied": TiedClusters, "diag": LowRankClusters}


def _family(covariance: str, rank: int | str | None) -> type[Covariance[Any]]:
    """Check a mixture's two arguments, and return the covariance family that they name."""
    check_choice("covariance", covariance, _FAMILIES)
    if rank is None:
        return _FAMILIES[covariance]
    check_rank(rank)
    if covariance != "full":
        raise ModelError(
            f"rank= gives each cluster its own low-rank covariance, so leave out covariance={covariance!r}. "
            "For clusters that share one, use lb.FactorAnalysis(rank, n_clusters=...)."
        )
    return LowRankClusters


@dataclass(frozen=True, repr=False)
class GaussianMixture(Model):
    """A fixed number of Gaussian clusters, which share a learned prior.

    Parameters
    ----------
    n_clusters : int
    covariance : {"full", "tied", "diag"}
        A full covariance per cluster, one for all, or independent columns within each cluster.
    rank : int or "auto", optional
        If given, each cluster is a factor analysis of this rank.
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> lb.GaussianMixture(3, covariance="tied")
    GaussianMixture(n_clusters=3, covariance='tied')
    """

    n_clusters: int
    covariance: str = "full"
    rank: int | str | None = None

    def __post_init__(self) -> None:
        check_integer("n_clusters", self.n_clusters)
        _family(self.covariance, self.rank)
        super().__post_init__()

    @property
    def _rank(self) -> int | str:
        return self.rank or 0

    @property
    def _n_clusters(self) -> int:
        return self.n_clusters

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Covariance[Any]:
        return _family(self.covariance, self.rank)(**sizes)


@dataclass(frozen=True, repr=False)
class DPMixture(Model):
    """Gaussian clusters whose number is learned, under a truncated Dirichlet process (JM-DP).

    Parameters
    ----------
    max_clusters : int
        The truncation. A fit warns if it binds.
    covariance, rank
        See `GaussianMixture`.
    missingness, priors, standardize, columns, covariates, outcome, groups
        See `Model`.

    Examples
    --------
    >>> lb.DPMixture(max_clusters=10)
    DPMixture(max_clusters=10)
    """

    max_clusters: int = 20
    covariance: str = "full"
    rank: int | str | None = None

    def __post_init__(self) -> None:
        check_integer("max_clusters", self.max_clusters, least=2)
        _family(self.covariance, self.rank)
        super().__post_init__()

    @property
    def _rank(self) -> int | str:
        return self.rank or 0

    @property
    def _n_clusters(self) -> int:
        return self.max_clusters

    def _covariance(self, sizes: Sizes, blocks: LatentBlocks) -> Covariance[Any]:
        return _family(self.covariance, self.rank)(**sizes)

    def _cluster_weights(self, sizes: Sizes) -> StickBreakingWeights:
        return StickBreakingWeights(sizes["n_clusters"], sizes["priors"].concentration)
