"""The schema of saved files: the tag of each class that they hold, and the key of each of its attributes.

Tags and keys are the format; the names in the code are not. So:

- a new part, kind or model takes one entry;
- a renamed attribute keeps its key, as in ``Entry.of(Part, "unchanged", old_key="new_attribute")``;
- a new attribute needs a key here and a default in its class, which files that lack the key then take.
"""

from dataclasses import dataclass, field

from lrbayes._core.types import Label, Mask
from lrbayes._data import codecs, kinds
from lrbayes._data.encoding import Encoding
from lrbayes._data.scale import Scale
from lrbayes._models import factor_models, mechanisms, mixtures
from lrbayes._models.bound import Block, BoundModel
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.covariance.full import FullClusters
from lrbayes._parts.covariance.low_rank import LowRankClusters
from lrbayes._parts.covariance.tied import TiedClusters
from lrbayes._parts.intervals import IntervalColumn, Intervals
from lrbayes._parts.joint import JointModel
from lrbayes._parts.mechanisms.cluster_masking import ClusterRates, RateGroup
from lrbayes._parts.mechanisms.masked_column import MaskedColumn
from lrbayes._parts.mechanisms.self_masking import SelfMasks
from lrbayes._parts.weights import DirichletWeights, StickBreakingWeights
from lrbayes._posterior.diagnostics import Diagnostics
from lrbayes._priors import Priors
from lrbayes._storage.values import Entry

FORMAT = 2

TRACE = {"log_likelihood": "log_likelihood", "cluster_sizes": "cluster_sizes", "cells": "cells"}
"""For each variable of a trace's group, its field of `Trace`. The parameters have the names of the PyMC graph."""


@dataclass(frozen=True)
class SavedFit:
    """A fit in a manifest. It points to its table, which several fits may share, and to its draws."""

    model: BoundModel
    seed: int
    method: str
    diagnostics: Diagnostics
    n_rows: int
    tune: int = 0
    thin: int = 1
    n_partitions: int | None = None
    table: int = 0  # its position among the manifest's tables
    not_applicable: dict[Label, Mask] = field(default_factory=dict)
    subgroups: dict[Label, Mask] = field(default_factory=dict)
    draws: str = "draws"  # the file's group that holds the parameters
    trace: str = "trace"  # and the one that holds the trace


@dataclass(frozen=True)
class Manifest:
    """All that a file holds but its draws."""

    tables: list[object]  # each in the container that it came in
    fits: list[SavedFit]


_MODEL = ("missingness", "priors", "standardize", "columns")
_COVARIANCE = ("n_columns", "n_clusters", "rank", "priors", "column_variances")
_RUN = ("seed", "method", "diagnostics", "n_rows", "tune", "thin", "n_partitions")

SCHEMA: dict[str, Entry] = {
    # What a file holds
    "manifest": Entry.of(Manifest, "tables", "fits"),
    "fit": Entry.of(SavedFit, "model", *_RUN, "table", "not_applicable", "subgroups", "draws", "trace"),
    "diagnostics": Entry.of(Diagnostics, "converged", "max_rhat", "min_ess", "messages", "objective"),
    # Specifications
    "PPCA": Entry.of(factor_models.PPCA, *_MODEL, "rank", "n_clusters"),
    "FactorAnalysis": Entry.of(factor_models.FactorAnalysis, *_MODEL, "rank", "n_clusters"),
    "PCCA": Entry.of(factor_models.PCCA, *_MODEL, "blocks", "rank", "n_clusters"),
    "GPCCA": Entry.of(factor_models.GPCCA, *_MODEL, "blocks", "rank", "n_clusters", "noise", "ridge"),
    "MultivariateNormal": Entry.of(factor_models.MultivariateNormal, *_MODEL),
    "GaussianMixture": Entry.of(mixtures.GaussianMixture, *_MODEL, "n_clusters", "covariance", "rank"),
    "DPMixture": Entry.of(mixtures.DPMixture, *_MODEL, "max_clusters", "covariance", "rank"),
    "Priors": Entry.of(Priors, "mean_scale", "loading_scale", "noise_scale", "cluster_scale", "concentration"),
    "Normal": Entry.of(mechanisms.Normal, "mu", "sigma"),
    "SelfMasking": Entry.of(mechanisms.SelfMasking, "columns", "slope", "depends_on", "level"),
    "ClusterMasking": Entry.of(mechanisms.ClusterMasking, "by"),
    # Column kinds
    "Continuous": Entry.of(kinds.Continuous, "transform"),
    "Positive": Entry.of(kinds.Positive, "link"),
    "Bounded": Entry.of(kinds.Bounded, "lower", "upper", "link"),
    "Count": Entry.of(kinds.Count),
    "Binary": Entry.of(kinds.Binary),
    "Ordinal": Entry.of(kinds.Ordinal, "levels"),
    "Nominal": Entry.of(kinds.Nominal),
    "Censored": Entry.of(kinds.Censored, "lower", "upper", "positive"),
    # The columns' maps
    "encoding": Entry.of(Encoding, "codecs", "passed", "variances"),
    "numbers": Entry.of(codecs.Numbers, "label", "kind", "scale"),
    "levels": Entry.of(codecs.Levels, "label", "kind", "levels", "thresholds", "ordered", "numeric"),
    "constant": Entry.of(codecs.Constant, "label", "kind", "value", "numeric"),
    "scale": Entry.of(Scale, "link", "lower", "upper", "knee", "centre", "spread", "least", "most", "step", "coarse"),
    # A model and its parts
    "bound_model": Entry.of(BoundModel, "encoding", "joint", "blocks", specification="spec"),
    "block": Entry.of(Block, "name", "columns"),
    "joint_model": Entry.of(JointModel, "parts"),
    "factors": Entry.of(Factors, *_COVARIANCE, "blocks", "isotropic", "ridge"),
    "full_clusters": Entry.of(FullClusters, *_COVARIANCE),
    "tied_clusters": Entry.of(TiedClusters, *_COVARIANCE),
    "low_rank_clusters": Entry.of(LowRankClusters, *_COVARIANCE),
    "dirichlet_weights": Entry.of(DirichletWeights, "n_clusters", "concentration"),
    "stick_breaking_weights": Entry.of(StickBreakingWeights, "n_clusters", "concentration"),
    "intervals": Entry.of(Intervals, "members"),
    "interval_column": Entry.of(IntervalColumn, "column", "thresholds"),
    "self_masks": Entry.of(SelfMasks, "members", "predictors", "intervals"),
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
    ),
    "cluster_rates": Entry.of(ClusterRates, "n_clusters", "groups"),
    "rate_group": Entry.of(RateGroup, "name", "labels"),
}
