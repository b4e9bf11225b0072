"""How specifications and their parts are saved."""

from lrbayes._models import factor_models, mechanisms, mixtures
from lrbayes._models.bound import Block, BoundModel
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.covariance.full import FullClusters
from lrbayes._parts.covariance.low_rank import LowRankClusters
from lrbayes._parts.covariance.sparse import SparseFactors
from lrbayes._parts.covariance.tied import TiedClusters
from lrbayes._parts.intervals import IntervalColumn, Intervals
from lrbayes._parts.joint import JointModel
from lrbayes._parts.means.categories import Categories
from lrbayes._parts.means.design import Design
from lrbayes._parts.means.regression import Regression
from lrbayes._parts.mechanisms.cluster_masking import ClusterRates, RateGroup
from lrbayes._parts.mechanisms.masked_column import MaskedColumn
from lrbayes._parts.mechanisms.self_masking import SelfMasks
from lrbayes._parts.weights import DirichletWeights, StickBreakingWeights
from lrbayes._priors import Priors
from lrbayes._storage.values import Entry

_MODEL = ("missingness", "priors", "standardize", "columns", "covariates", "outcome", "groups")
_COVARIANCE = ("n_columns", "n_clusters", "rank", "priors", "column_variances")

ENTRIES: dict[str, Entry] = {
    # Specifications
    "PPCA": Entry.of(factor_models.PPCA, *_MODEL, "rank", "n_clusters", "sparsity"),
    "FactorAnalysis": Entry.of(factor_models.FactorAnalysis, *_MODEL, "rank", "n_clusters", "sparsity"),
    "PCCA": Entry.of(factor_models.PCCA, *_MODEL, "blocks", "rank", "n_clusters"),
    "GPCCA": Entry.of(factor_models.GPCCA, *_MODEL, "blocks", "rank", "n_clusters", "noise", "ridge", "sparsity"),
    "MultivariateNormal": Entry.of(factor_models.MultivariateNormal, *_MODEL),
    "GaussianMixture": Entry.of(mixtures.GaussianMixture, *_MODEL, "n_clusters", "covariance", "rank"),
    "DPMixture": Entry.of(mixtures.DPMixture, *_MODEL, "max_clusters", "covariance", "rank"),
    "Priors": Entry.of(
        Priors, "mean_scale", "loading_scale", "noise_scale", "cluster_scale", "concentration", "effect_scale"
    ),
    "Normal": Entry.of(mechanisms.Normal, "mu", "sigma"),
    "SelfMasking": Entry.of(mechanisms.SelfMasking, "columns", "slope", "depends_on", "level"),
    "ClusterMasking": Entry.of(mechanisms.ClusterMasking, "by"),
    # A model and its parts
    "bound_model": Entry.of(BoundModel, "encoding", "joint", "blocks", specification="spec"),
    "block": Entry.of(Block, "name", "columns"),
    "joint_model": Entry.of(JointModel, "parts"),
    "factors": Entry.of(Factors, *_COVARIANCE, "blocks", "isotropic", "ridge"),
    "sparse_factors": Entry.of(
        SparseFactors, *_COVARIANCE, "blocks", "isotropic", "ridge", "block_of", "sparse_features"
    ),
    "full_clusters": Entry.of(FullClusters, *_COVARIANCE),
    "tied_clusters": Entry.of(TiedClusters, *_COVARIANCE),
    "low_rank_clusters": Entry.of(LowRankClusters, *_COVARIANCE),
    "dirichlet_weights": Entry.of(DirichletWeights, "n_clusters", "concentration"),
    "stick_breaking_weights": Entry.of(StickBreakingWeights, "n_clusters", "concentration"),
    "intervals": Entry.of(Intervals, "members"),
    "interval_column": Entry.of(IntervalColumn, "column", "thresholds"),
    "self_masks": Entry.of(SelfMasks, "members", "predictors", "intervals", "shared_columns"),
    "masked_column": Entry.of(
        MaskedColumn,
        "label",
        "column",
        "slope_mean",
        "slope_sd",
        "predictors",
        "scale",
        "level_values",
        "centre",
        "spread",
        "margin",
    ),
    "cluster_rates": Entry.of(ClusterRates, "n_clusters", "groups"),
    "design": Entry.of(Design, "shares", "bin_edges"),
    "regression": Entry.of(Regression, "design", "n_columns", "n_clusters", "effect_scale", "deviates"),
    "categories": Entry.of(Categories, "design", "n_clusters", "has_holes"),
    "rate_group": Entry.of(RateGroup, "name", "labels"),
}
