"""Resolving a specification against a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, described, require_columns
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Label
from lrbayes._data.choosing import GROUPS
from lrbayes._data.dependents import Dependent
from lrbayes._data.encoding import CodedTable, Encoding, fit_encoding
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.limits import Bracketed
from lrbayes._models import binding_mechanisms
from lrbayes._models.binding_groups import Grouping, Groupings, group_codecs, group_parts, warn_of_group_outcome
from lrbayes._models.binding_outcome import outcome_factor, response_codecs
from lrbayes._models.bound import Block, BoundModel, constraints_of
from lrbayes._models.groups import as_groups
from lrbayes._models.specs import Model, Sizes
from lrbayes._parts.intervals import IntervalColumn, Intervals
from lrbayes._parts.joint import JointModel
from lrbayes._parts.means.categories import Categories
from lrbayes._parts.means.design import Design
from lrbayes._parts.means.regression import Regression
from lrbayes._parts.mechanisms.self_masking import SelfMasks
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._parts.part import Part
from lrbayes._parts.roles import ClusterWeights, Covariance, SharedFactors


def _latent_blocks(blocks: Mapping[Label, Sequence[Label]], encoding: Encoding, data: IncompleteTable) -> list[Block]:
    """Each named block's latent columns. Every modelled column must be in one."""
    listed: list[Label] = []
    found = []
    spans = encoding.spans | {one.members[0]: encoding.variable_spans[one.codec.label] for one in encoding.joined}
    for name, labels in blocks.items():
        listed += labels
        columns: list[int] = []
        for label in labels:
            columns += spans.get(label, ())
        found.append(Block(name, tuple(columns)))
    require_columns(listed, data.frame.columns, "blocks")
    loose = [label for label in spans.keys() - set(listed) if spans[label]]
    if loose:
        raise ModelError(f"{listing(sorted(loose, key=str))} is in no block. Add it to one, or name it in exclude=.")
    return found


def _sizes(spec: Model, encoding: Encoding) -> Sizes:
    """The sizes of the covariance. A rank of "auto" is 1 until it is chosen."""
    n_columns = len(encoding.owners)
    rank = 1 if spec._rank == "auto" else int(spec._rank)
    if rank > max(n_columns, len(encoding.codecs)):
        raise ModelError(f"rank={rank} is more than the {n_columns} modelled columns; lower it, or use rank='auto'.")
    return Sizes(
        n_columns=n_columns,
        n_clusters=int(spec._n_clusters),
        rank=rank,
        priors=spec._priors,
        column_variances=encoding.variances,
    )


def _intervals(encoding: Encoding) -> Intervals | None:
    """The part for the latent columns that have interval cells, if any has."""
    members = []
    for codec in encoding.variables:
        for column, thresholds in zip(encoding.variable_spans[codec.label], codec.cuts, strict=True):
            if thresholds is not None:
                members.append(IntervalColumn(column, thresholds))
    return Intervals(tuple(members)) if members else None


def _design(encoding: Encoding) -> Design:
    shares = tuple(codec.shares for codec in encoding.categories)
    return Design(shares, tuple(codec.bin_edges for codec in encoding.regressors))


def _covariate_parts(
    encoding: Encoding, frame: pd.DataFrame, covariance: Covariance[Any], weights: ClusterWeights[Any] | None
) -> list[Part[Any]]:
    """The regression on the covariates, and the model of those that are categories."""
    if not encoding.covariate_positions:
        return []
    design = _design(encoding)
    deviates = covariance.dense and not isinstance(covariance, SharedFactors)
    k = covariance.n_clusters
    regression = Regression(design, covariance.n_columns, k, covariance.priors.effect_scale, deviates)
    if not design.shares:
        return [regression]
    # A fixed number of clusters is asked for net of the covariates. An open number models their density too.
    predicting_clusters = k if weights is not None and weights.open_ended else 1
    codes = encoding.variable_codes(frame)
    has_holes = any(np.isnan(codes[codec.label]).any() for codec in encoding.categories)
    return [regression, Categories(design, predicting_clusters, has_holes)]


def _check_self_masked(spec: Model, encoding: Encoding, coded: CodedTable | None) -> None:
    """Refuse a mechanism for holes that are not drawn freely."""
    for label in binding_mechanisms.masked_levels(spec):
        codec = encoding.by_label.get(label)
        if isinstance(codec, Dependent):
            inputs = listing(codec.expression.labels)
            raise ModelError(f"Column {label!r} is computed from {inputs}, so it cannot be self-masked; name an input.")
        if isinstance(codec, Bracketed):
            raise ModelError(f"Column {label!r} is an Interval, so it cannot be self-masked; its limits say the same.")
        if coded is not None and label in coded.tied and (coded.held(label) & ~coded.tied[label]).any():
            raise ModelError(
                f"The holes of {label!r} are drawn under a skip rule or a derived column's limits, so it cannot be "
                "self-masked. For a sensitivity analysis, give deltas=."
            )


def _sharing_columns(outcome: OutcomeFactor, masks: SelfMasks | None) -> tuple[OutcomeFactor, SelfMasks | None]:
    """Tell both factors of the columns that each reads. A move of such a column must be accepted by both."""
    if masks is None:
        return outcome, None
    read = {one.label for one in outcome.terms.inputs}
    shared = tuple(member.column for member in masks.members if member.label in read)
    return replace(outcome, shared_columns=shared), replace(masks, shared_columns=shared)


def _fit_encoding(
    spec: Model,
    data: IncompleteTable,
    excluded: list[Label],
    first_levels: Mapping[Label, object],
    groupings: Groupings,
) -> tuple[Encoding, dict[Label, Grouping]]:
    """Each column's map, and the grouping of each column that belongs to one."""
    frame = data.frame
    covariates = list(dict.fromkeys([*as_labels(spec._covariates, frame.columns), *groupings.regressors]))
    both = [label for label in groupings.labels if label in covariates]
    if both:
        raise ModelError(f"{listing(both)} names the groups, so it cannot be a covariate too; choose one of the two.")
    kinds: Any = spec.columns if isinstance(spec.columns, Mapping) else dict.fromkeys(frame.columns, spec.columns)
    kinds = {**kinds, **groupings.time_kinds}
    responses = response_codecs(spec.outcome, frame, kinds, [*excluded, *covariates])
    warn_of_group_outcome(groupings, list(responses))
    # A covariate with holes would be filled row by row.
    complete = [label for label in covariates if label in frame and not frame[label].hasnans]
    aside = {*excluded, *responses, *complete}
    owners = groupings.owners([label for label in frame.columns if label not in aside])
    given = {**responses, **group_codecs(owners, frame, kinds), **dict.fromkeys(groupings.labels, GROUPS)}
    return fit_encoding(frame, kinds, excluded, spec.standardize, first_levels, covariates, data.rules, given), owners


def bind(
    spec: Model, data: IncompleteTable, exclude: object = (), first_levels: Mapping[Label, object] | None = None
) -> BoundModel:
    """Fit each column's map, and make the model's parts. `first_levels` get the first latent column of a category."""
    if not isinstance(spec, Model):
        raise ModelError(f"The first argument must be a model such as lb.PPCA(rank=2), not {described(spec)}.")
    frame = data.frame
    first_levels = binding_mechanisms.masked_levels(spec) | dict(first_levels or {})
    excluded = as_labels(exclude, frame.columns)
    groupings = Groupings.of(frame, as_groups(spec.groups), spec.outcome)
    encoding, owners = _fit_encoding(spec, data, excluded, first_levels, groupings)
    coded = encoding.encode(data) if encoding.relations.labels else None
    if coded is not None:
        coded.warn_of_conflicts()
    _check_self_masked(spec, encoding, coded)
    named_blocks = spec._blocks or data.table.blocks
    blocks = _latent_blocks(named_blocks, encoding, data) if named_blocks else []

    sizes = _sizes(spec, encoding)
    covariance = spec._covariance(sizes, dict(blocks))
    weights = spec._cluster_weights(sizes)
    if weights is not None and not weights.open_ended and covariance.n_clusters > len(frame):
        raise ModelError(f"n_clusters={covariance.n_clusters} is more than the table's {len(frame)} rows; lower it.")
    intervals = _intervals(encoding)
    self_masks = binding_mechanisms.self_masks(spec, encoding, frame, intervals)
    outcome = None
    if spec.outcome is not None:
        indices = [one.fitted for one in groupings.each if one.fitted.labels]
        outcome = outcome_factor(
            spec.outcome, encoding, encoding.encode(data), intervals, indices, spec._priors.effect_scale
        )
        outcome, self_masks = _sharing_columns(outcome, self_masks)
    cluster_rates = binding_mechanisms.cluster_rates(spec, encoding, data, named_blocks)
    joint = JointModel.of(
        [
            self_masks,
            intervals,
            constraints_of(encoding, intervals) if coded is not None and coded.is_constrained else None,
            outcome,
            None if outcome is None else outcome.consequences,
            weights,
            cluster_rates,
            covariance,
            *_covariate_parts(encoding, frame, covariance, weights),
            *group_parts(groupings, owners, encoding, _design(encoding), data),
        ]
    )
    return BoundModel(spec, encoding, joint, tuple(blocks))
