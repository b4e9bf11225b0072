"""Resolving the specifications of why cells are missing into parts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Label, Mask
from lrbayes._data.codecs import Constant, Levels, Numbers, fit_codec
from lrbayes._data.dependents import Dependent
from lrbayes._data.detect import detect
from lrbayes._data.encoding import Encoding
from lrbayes._data.groups import GroupColumn
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Censored, Kind
from lrbayes._data.links import moments
from lrbayes._data.ranks import Ranks
from lrbayes._models.bound import BoundModel
from lrbayes._models.mechanisms import ClusterMasking, Normal, SelfMasking
from lrbayes._models.specs import Model
from lrbayes._parts.intervals import Intervals
from lrbayes._parts.mechanisms.cluster_masking import ClusterRates, RateGroup
from lrbayes._parts.mechanisms.masked_column import MaskedColumn, masked_values, predictor_names
from lrbayes._parts.mechanisms.self_masking import SelfMasks
from lrbayes._parts.part import Parameters
from lrbayes._priors import MASK_SLOPE_SD


def _self_maskings(spec: Model) -> list[SelfMasking]:
    return [mechanism for mechanism in spec._mechanisms if isinstance(mechanism, SelfMasking)]


def masked_levels(spec: Model) -> dict[Label, object]:
    """For each self-masked column, the level that the mechanism is about, or None."""
    levels: dict[Label, object] = {}
    for mechanism in _self_maskings(spec):
        levels |= dict.fromkeys(mechanism._columns, mechanism.level)
    return levels


def ordered_codec(encoding: Encoding, label: Label, level: object, role: str) -> Numbers | Levels:
    """The codec of a column whose values are to be made higher or lower."""
    codec = encoding.by_label.get(label)
    if codec is None or isinstance(codec, Constant):
        raise ModelError(f"{role} names {label!r}, which is excluded, constant or passed through; choose another.")
    if isinstance(codec, Dependent):
        inputs = listing(codec.expression.labels)
        raise ModelError(f"{role} names {label!r}, which is computed from {inputs}; name an input.")
    if label in encoding.covariate_positions:
        raise ModelError(f"{role} names {label!r}, which is a covariate; leave it out of covariates=.")
    if isinstance(codec, GroupColumn):
        raise ModelError(f"{role} names {label!r}, which has one value in each group; name a column of the rows.")
    if label in encoding.positions:
        raise ModelError(f"{role} names {label!r}, which is the outcome; name a predictor, or fit without outcome=.")
    if isinstance(codec.kind, Censored):
        raise ModelError(f"{role} names {label!r}, which is Censored: why its cells are missing is already known.")
    if isinstance(codec, Levels) and not codec.ordered and level is None:
        raise ModelError(f"The levels of {label!r} have no order. Say which one {role} is about, with level=.")
    if isinstance(codec, Numbers) and level is not None:
        raise ModelError(f"level= is for columns with unordered levels, and {label!r} is numeric.")
    return codec


def _predictor_codec(column: pd.Series) -> Numbers | Levels:
    """The codec of a column in depends_on, which need not be modelled."""
    kind = detect(column, by_values=False)
    codec = fit_codec(column, kind) if isinstance(kind, Kind) else None
    if not isinstance(codec, Numbers | Levels):
        raise ModelError(f"depends_on names {column.name!r}, which is constant, an identifier, text or a date.")
    return codec


def _slope_prior(mechanism: SelfMasking) -> tuple[float, float]:
    """The mean and the standard deviation of the slope; the latter is 0 if it is fixed."""
    if mechanism.slope is None:
        return 0.0, MASK_SLOPE_SD
    if isinstance(mechanism.slope, Normal):
        return float(mechanism.slope.mu), float(mechanism.slope.sigma)
    return float(mechanism.slope), 0.0


def _masked_column(mechanism: SelfMasking, column: pd.Series, encoding: Encoding, predictors: range) -> MaskedColumn:
    label = column.name
    codec = ordered_codec(encoding, label, mechanism.level, "SelfMasking")
    values = masked_values(codec, codec.codes(column))
    if not np.isnan(values).any():
        raise ModelError(f"Column {label!r} has no missing cell, so it cannot be self-masked; leave it out.")
    centre, spread = moments(values[~np.isnan(values)])
    position = encoding.spans[label].start
    masked = MaskedColumn(label, position, *_slope_prior(mechanism), tuple(predictors), centre=centre, spread=spread)
    if isinstance(codec, Ranks):
        return replace(masked, margin=codec)
    if isinstance(codec, Numbers):
        return replace(masked, scale=codec.scale)
    return replace(masked, level_values=codec.steps if codec.ordered else (0.0, 1.0))


def self_masks(spec: Model, encoding: Encoding, frame: pd.DataFrame, intervals: Intervals | None) -> SelfMasks | None:
    """One part for all of a model's `SelfMasking`, if it has any."""
    members = []
    predictors = []
    width = 0
    for mechanism in _self_maskings(spec):
        require_columns(mechanism._columns + mechanism._depends_on, frame.columns, "SelfMasking")
        codecs = [_predictor_codec(frame[label]) for label in mechanism._depends_on]
        positions = range(width, width + sum(len(predictor_names(codec)) for codec in codecs))
        members += [_masked_column(mechanism, frame[label], encoding, positions) for label in mechanism._columns]
        predictors += codecs
        width = positions.stop
    return SelfMasks(tuple(members), tuple(predictors), intervals) if members else None


def with_fixed_slopes(
    bound: BoundModel, starts: Sequence[Parameters], slopes: Mapping[Label, float]
) -> tuple[BoundModel, list[Parameters]]:
    """The model and some of its parameters, with the slopes of some self-masked columns fixed at new values."""
    (part,) = bound.joint.parts_of(SelfMasks)
    members = list(part.members)
    values = np.array([start[part].slope for start in starts])
    for at, member in enumerate(members):
        if member.label in slopes:
            members[at] = replace(member, slope_mean=slopes[member.label], slope_sd=0.0)
            values[:, at] = slopes[member.label]
    joint = bound.joint.replacing(part, replace(part, members=tuple(members)))
    moved = [start.updated(part, start[part]._replace(slope=own)) for start, own in zip(starts, values, strict=True)]
    return replace(bound, joint=joint), moved


def _unexplained_holes(spec: Model, encoding: Encoding, data: IncompleteTable) -> dict[Label, Mask]:
    """The holes of each column that has any, and is neither self-masked, nor censored, nor the group's own."""
    masked = masked_levels(spec)
    found = {}
    for codec in encoding.codecs:
        # A group's hole is one event, and says nothing of the cluster of each of its rows.
        if codec.label in masked or isinstance(codec.kind, Censored) or isinstance(codec, GroupColumn):
            continue
        holes = np.isnan(codec.codes(data.frame[codec.label])) & data.applies(codec.label)
        if holes.any():
            found[codec.label] = holes
    return found


def _block_groups(holes: Mapping[Label, Mask], blocks: Mapping[Label, Sequence[Label]]) -> list[RateGroup]:
    """A group for each block with holes. Cells that only ever vanish together are one event, and count once."""
    groups = []
    for name, block in blocks.items():
        labels = tuple(label for label in holes if label in block)
        if labels:
            together = all((holes[label] == holes[labels[0]]).all() for label in labels)
            groups.append(RateGroup(name, labels[:1] if together else labels))
    return groups


def cluster_rates(
    spec: Model, encoding: Encoding, data: IncompleteTable, blocks: Mapping[Label, Sequence[Label]] | None
) -> ClusterRates | None:
    """The part for a model's `ClusterMasking`, if it has one."""
    by = next((mechanism.by for mechanism in spec._mechanisms if isinstance(mechanism, ClusterMasking)), None)
    if by is None:
        return None
    holes = _unexplained_holes(spec, encoding, data)
    if not holes:
        raise ModelError(
            "ClusterMasking has no holes to explain, other than self-masked or censored ones, or those of the groups' "
            "own columns; remove it."
        )
    if by == "block" and blocks is None:
        raise ModelError("ClusterMasking(by='block') needs blocks: use PCCA or GPCCA, or pass a dict of tables.")
    if by == "column":
        groups = [RateGroup(label, (label,)) for label in holes]
    else:
        groups = _block_groups(holes, blocks or {"all": list(holes)})
    if by == "cluster":
        groups = [RateGroup("all", sum((group.labels for group in groups), ()))]
    return ClusterRates(int(spec._n_clusters), tuple(groups))
