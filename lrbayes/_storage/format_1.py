"""Reading files of format 1, as if they were of format 2.

Format 1 has the same specifications, kinds and maps of columns. In place of parts it has one *layout* of settings,
and it keeps the trace among the parameters.
"""

from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any

from lrbayes._models.bound import Block, BoundModel
from lrbayes._models.specs import Sizes
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.covariance.full import FullClusters
from lrbayes._parts.covariance.low_rank import LowRankClusters
from lrbayes._parts.covariance.tied import TiedClusters
from lrbayes._parts.intervals import IntervalColumn, Intervals
from lrbayes._parts.joint import JointModel
from lrbayes._parts.mechanisms.cluster_masking import ClusterRates
from lrbayes._parts.mechanisms.masked_column import MaskedColumn
from lrbayes._parts.mechanisms.self_masking import SelfMasks
from lrbayes._parts.roles import Covariance
from lrbayes._parts.weights import DirichletWeights, StickBreakingWeights
from lrbayes._storage.contents import Groups
from lrbayes._storage.schema import SCHEMA, Manifest, SavedFit
from lrbayes._storage.values import Entry, Json, Packer

_SIZES = ("n_columns", "n_clusters", "rank", "priors", "variances")
_PARTS = ("family", "blocks", "isotropic", "ridge", "stick_breaking", "bounded", "self_masks", "n_mask_rates")
_SCHEMA = SCHEMA | {
    "design": Entry.of(SimpleNamespace, "model", "encoding", "layout", "blocks", "covariates", "rate_groups"),
    "layout": Entry.of(SimpleNamespace, *_SIZES, *_PARTS),
    "bounded": Entry.of(IntervalColumn, "column", cuts="thresholds"),
    "self_mask": Entry.of(
        SimpleNamespace, "column", "slope_mu", "slope_sigma", "covariates", "scale", "steps", "centre", "spread"
    ),
}
_MIXTURES: dict[str, type[Covariance[Any]]] = {"full": FullClusters, "tied": TiedClusters, "low_rank": LowRankClusters}
_TRACE = {"log_likelihood": "log_likelihood", "sizes": "cluster_sizes", "cells": "cells"}
# NUTS kept no draws of the hyperparameters whose names end so, and no result needs them.
_NOT_KEPT_BY_NUTS = ("loading_covariance", "loading_pull", "strength")


def _covariance(layout: SimpleNamespace) -> Covariance[Any]:
    """The part for a layout's family."""
    sizes = Sizes(
        n_columns=layout.n_columns,
        n_clusters=layout.n_clusters,
        rank=layout.rank,
        priors=layout.priors,
        column_variances=layout.variances,
    )
    if layout.family == "factors":
        return Factors(blocks=layout.blocks, isotropic=layout.isotropic, ridge=layout.ridge, **sizes)
    return _MIXTURES[layout.family](**sizes)


def _weights(layout: SimpleNamespace) -> DirichletWeights | None:
    """The part for the clusters' weights, if there are clusters."""
    if layout.n_clusters == 1:
        return None
    kind = StickBreakingWeights if layout.stick_breaking else DirichletWeights
    return kind(layout.n_clusters, layout.priors.concentration)


def _self_masks(design: SimpleNamespace, intervals: Intervals | None) -> SelfMasks | None:
    """The part for the self-masked columns, if there are any."""
    members = tuple(
        MaskedColumn(
            label=design.encoding.owners[mask.column].label,
            column=mask.column,
            slope_mean=mask.slope_mu,
            slope_sd=mask.slope_sigma,
            predictors=mask.covariates,
            scale=mask.scale,
            level_values=mask.steps,
            centre=mask.centre,
            spread=mask.spread,
        )
        for mask in design.layout.self_masks
    )
    return SelfMasks(members, design.covariates, intervals) if members else None


def _bound_model(design: SimpleNamespace) -> BoundModel:
    """The model with its parts, in the order that `bind` gives them."""
    layout = design.layout
    intervals = Intervals(layout.bounded) if layout.bounded else None
    rates = ClusterRates(layout.n_clusters, design.rate_groups) if layout.n_mask_rates else None
    joint = JointModel.of([_self_masks(design, intervals), intervals, _weights(layout), rates, _covariance(layout)])
    return BoundModel(design.model, design.encoding, joint, tuple(Block(*block) for block in design.blocks))


def _require_parameters(fit: SavedFit, names: Collection[str]) -> None:
    """A file without a seal can lose a variable unnoticed, and it must not then take a default."""
    joint = fit.model.joint
    for name, usual in joint.to_variables(joint.initial()).items():
        was_written = usual.size and not (fit.method == "nuts" and name.endswith(_NOT_KEPT_BY_NUTS))
        if was_written and name not in names:
            raise ValueError(f"the draws of {name} are missing")


def migrate(packed: Mapping[str, Json], blob: bytes, groups: Groups) -> tuple[Manifest, Groups]:
    """The manifest and the variables that format 2 has for the same fit."""
    packer = Packer(_SCHEMA, blob)
    contents: dict[str, Any] = {name: packer.unpack(value) for name, value in packed.items()}
    schedule = contents["schedule"]
    fit = SavedFit(
        model=_bound_model(contents["design"]),
        seed=contents["seed"],
        method=contents["method"],
        diagnostics=contents["diagnostics"],
        n_rows=schedule["n_rows"],
        tune=schedule["tune"],
        thin=schedule["thin"],
        n_partitions=schedule.get("partitions"),
        not_applicable=contents["void"],
    )
    variables = groups["draws"]
    _require_parameters(fit, variables)
    trace = {new: variables[old] for old, new in _TRACE.items() if old in variables}
    return Manifest([contents["data"]], [fit]), {fit.draws: variables, fit.trace: trace}
