"""A model bound to a table's columns: the link between names, and the arrays that engines and graphs see."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import described
from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Array, Label, Params
from lrbayes._data.codecs import Constant, Levels, Numbers, fit_codec
from lrbayes._data.containers import Table, as_labels, require_columns
from lrbayes._data.detect import detect
from lrbayes._data.encoding import Encoding, fit_encoding
from lrbayes._data.kinds import Censored, Kind
from lrbayes._data.links import moments
from lrbayes._models.mechanisms import ClusterMasking, Normal, SelfMasking
from lrbayes._models.specs import Model
from lrbayes._priors import MASK_SLOPE_SD, Priors
from lrbayes.inference._rows import Rows
from lrbayes.models._layout import Bounded, Layout, SelfMask


class RateGroup(NamedTuple):
    """Columns that share a cluster's rate of missingness."""

    name: Label
    labels: tuple[Label, ...]


class Encoded(NamedTuple):
    rows: Rows
    codes: dict[Label, Array]
    void: Mapping[Label, Array]

    def holes(self, label: Label) -> Array:
        """Which of a column's cells are to be filled."""
        missing = np.isnan(self.codes[label])
        return missing & ~self.void[label] if label in self.void else missing


@dataclass(frozen=True)
class Design:
    model: Model
    encoding: Encoding
    layout: Layout
    blocks: tuple[tuple[Label, tuple[int, ...]], ...] = ()  # each named block's latent columns
    covariates: tuple[Numbers | Levels, ...] = ()
    rate_groups: tuple[RateGroup, ...] = ()

    @property
    def masked_labels(self) -> list[Label]:
        return [self.encoding.owners[mask.column].label for mask in self.layout.self_masks]

    @property
    def coefficient_labels(self) -> list[str]:
        names = [name for codec in self.covariates for name in _covariate_names(codec)]
        masks = zip(self.masked_labels, self.layout.self_masks, strict=True)
        return [f"{label}: {names[at]}" for label, mask in masks for at in mask.covariates]

    def encode(
        self, frame: pd.DataFrame, void: Mapping[Label, Array], subgroups: Mapping[Label, Array] = {}
    ) -> Encoded:
        """Encode a table. A column in `subgroups` is self-masked in those rows, and missing at random elsewhere."""
        codes = self.encoding.codes(frame)
        encoded = Encoded(self.encoding.rows(codes, void), codes, void)
        extra: dict[str, Array] = {}
        if self.layout.self_masks:
            signs, values = [], []
            for label, mask in zip(self.masked_labels, self.layout.self_masks, strict=True):
                signs.append((1.0 * encoded.holes(label) - ~np.isnan(codes[label])) * subgroups.get(label, 1))
                value = (mask_values(self.encoding.by_label[label], codes[label]) - mask.centre) / mask.spread
                values.append(np.nan_to_num(value))
            extra |= {"mask_signs": np.column_stack(signs), "mask_values": np.column_stack(values)}
        if self.covariates:
            require_columns([codec.label for codec in self.covariates], frame.columns, "depends_on")
            extra["covariates"] = np.hstack([_covariate(codec, frame[codec.label]) for codec in self.covariates])
        if self.layout.n_mask_rates:
            missing = [sum(1.0 * encoded.holes(label) for label in group.labels) for group in self.rate_groups]
            seen = [sum(1.0 * ~np.isnan(codes[label]) for label in group.labels) for group in self.rate_groups]
            extra["mask_counts"] = np.column_stack(missing + seen)
        return encoded._replace(rows=replace(encoded.rows, **extra))

    def decode(self, label: Label, latent: Array, params: Params, xp: Any = np) -> Array:
        """A column's codes, from its own latent columns (..., width)."""
        codec, span = self.encoding.by_label[label], self.encoding.spans[label]
        return codec.decode(latent, [self.layout.cuts(params, span[0])] if isinstance(codec, Levels) else [], xp)


def _covariate_names(codec: Numbers | Levels) -> list[str]:
    return [str(codec.label)] if isinstance(codec, Numbers) else [f"{codec.label}[{x}]" for x in codec.levels[1:]]


def _covariate(codec: Numbers | Levels, column: pd.Series) -> Array:
    codes = codec.codes(column)
    if np.isnan(codes).any():
        raise DataError(f"Column {codec.label!r} is in depends_on but has holes; choose a column without any.")
    if isinstance(codec, Numbers):
        return codec.scale.latent(codes)[:, None]
    return 1.0 * (codes[:, None] == np.arange(1, len(codec.levels)))


def _steps(codec: Levels) -> tuple[float, ...]:
    """The values below, between and above the thresholds of the column's first latent column."""
    return codec.steps if codec.ordered else (0.0, 1.0)


def mask_values(codec: Any, codes: Array) -> Array:
    if isinstance(codec, Numbers):
        return codes
    steps = np.array(codec.steps) if codec.ordered else np.eye(1, len(codec.levels))[0]
    return np.append(steps, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def _modelled(encoding: Encoding, label: Label, role: str) -> Numbers | Levels:
    codec = encoding.by_label.get(label)
    if codec is None or isinstance(codec, Constant):
        raise ModelError(f"{role} names {label!r}, which is excluded, constant or passed through; choose another.")
    return codec


def ordered_codec(encoding: Encoding, label: Label, level: Any, role: str) -> Numbers | Levels:
    """The codec of a column whose values are to be made higher or lower."""
    codec = _modelled(encoding, label, role)
    if isinstance(codec.kind, Censored):
        raise ModelError(f"{role} names {label!r}, which is Censored: why its cells are missing is already known.")
    if isinstance(codec, Levels) and not codec.ordered and level is None:
        raise ModelError(f"The levels of {label!r} have no order. Say which one {role} is about, with level=.")
    if isinstance(codec, Numbers) and level is not None:
        raise ModelError(f"level= is for columns with unordered levels, and {label!r} is numeric.")
    return codec


def _self_masks(model: Model, encoding: Encoding, frame: pd.DataFrame) -> tuple[list[SelfMask], list[Any]]:
    masks: list[SelfMask] = []
    covariates: list[Any] = []
    for mechanism in (one for one in model._mechanisms if isinstance(one, SelfMasking)):
        require_columns(mechanism.columns + mechanism.depends_on, frame.columns, "SelfMasking")
        start = sum(len(_covariate_names(codec)) for codec in covariates)
        for label in mechanism.depends_on:
            kind = detect(frame[label], by_values=False)
            if not isinstance(kind, Kind) or isinstance(codec := fit_codec(frame[label], kind), Constant):
                raise ModelError(f"depends_on names {label!r}, which is constant, an identifier, text or a date.")
            covariates.append(codec)
        own = tuple(range(start, sum(len(_covariate_names(codec)) for codec in covariates)))
        slope = Normal(0.0, MASK_SLOPE_SD) if mechanism.slope is None else mechanism.slope
        mu, sigma = (slope.mu, slope.sigma) if isinstance(slope, Normal) else (slope, 0.0)
        for label in mechanism.columns:
            codec = ordered_codec(encoding, label, mechanism.level, "SelfMasking")
            values = mask_values(codec, codec.codes(frame[label]))
            if not np.isnan(values).any():
                raise ModelError(f"Column {label!r} has no missing cell, so it cannot be self-masked; leave it out.")
            centre, spread = moments(values[~np.isnan(values)])
            mask = SelfMask(encoding.spans[label][0], float(mu), float(sigma), own, centre=centre, spread=spread)
            masks.append(
                replace(mask, scale=codec.scale) if isinstance(codec, Numbers) else replace(mask, steps=_steps(codec))
            )
    return masks, covariates


def _rate_groups(
    model: Model, encoding: Encoding, frame: pd.DataFrame, blocks: Any, void: Mapping[Label, Array]
) -> list[RateGroup]:
    by = next((one.by for one in model._mechanisms if isinstance(one, ClusterMasking)), None)
    if by is None:
        return []
    masked = {label for one in model._mechanisms for label in getattr(one, "columns", ())}
    holes = {
        codec.label: np.isnan(codec.codes(frame[codec.label])) & ~void.get(codec.label, np.False_)
        for codec in encoding.codecs
        if codec.label not in masked and not isinstance(codec.kind, Censored)
    }
    labels = [label for label, missing in holes.items() if missing.any()]
    if not labels:
        raise ModelError("ClusterMasking has no holes to explain, other than self-masked or censored ones; remove it.")
    if by == "column":
        return [RateGroup(label, (label,)) for label in labels]
    if by == "block" and blocks is None:
        raise ModelError("ClusterMasking(by='block') needs blocks: use PCCA or GPCCA, or pass a dict of tables.")
    groups = []
    for name, block in (blocks or {"all": labels}).items():
        own = tuple(label for label in labels if label in block)
        # Cells that only ever vanish together are one event, not several pieces of evidence.
        if own:
            groups.append(RateGroup(name, own[:1] if all((holes[x] == holes[own[0]]).all() for x in own) else own))
    return groups if by == "block" else [RateGroup("all", tuple(x for group in groups for x in group.labels))]


def _latent_blocks(blocks: Mapping[Label, Any], encoding: Encoding, frame: pd.DataFrame) -> dict[Label, list[int]]:
    listed = [label for block in blocks.values() for label in block]
    require_columns(listed, frame.columns, "blocks")
    if loose := [label for label in encoding.spans.keys() - set(listed) if encoding.spans[label]]:
        raise ModelError(f"{listing(sorted(loose, key=str))} is in no block. Add it to one, or name it in exclude=.")
    return {name: [j for label in block for j in encoding.spans.get(label, ())] for name, block in blocks.items()}


def bind(
    model: Model,
    table: Table,
    exclude: Any,
    void: Mapping[Label, Array],
    first_levels: Mapping[Label, Any] | None = None,
) -> Design:
    """Resolve all but a rank of "auto", for which the layout has rank 1."""
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a model such as lb.PPCA(rank=2), not {described(model)}.")
    frame = table.frame
    first = {label: one.level for one in model._mechanisms for label in getattr(one, "columns", ())}
    first |= first_levels or {}
    encoding = fit_encoding(frame, model.columns, as_labels(exclude, frame.columns), model.standardize, first)
    named: Any = getattr(model, "blocks", None) or table.blocks
    blocks, p = named and _latent_blocks(named, encoding, frame), len(encoding.owners)
    rank = getattr(model, "rank", None) or 0
    if rank != "auto" and rank > max(p, len(encoding.codecs)):
        raise ModelError(f"rank={rank} is more than the {p} modelled columns; lower it, or use rank='auto'.")
    options = model._layout(p, blocks)
    if model._n_clusters > len(frame) and not options.get("stick_breaking"):
        raise ModelError(f"n_clusters={model._n_clusters} is more than the table's {len(frame)} rows; lower it.")
    masks, covariates = _self_masks(model, encoding, frame)
    groups = _rate_groups(model, encoding, frame, named, void)
    cuts = [own for codec in encoding.codecs for own in codec.cuts]
    layout = Layout(
        n_columns=p, rank=1 if rank == "auto" else int(rank), n_clusters=int(model._n_clusters),
        priors=model.priors or Priors(), variances=encoding.variances, self_masks=tuple(masks),
        bounded=tuple(Bounded(j, own) for j, own in enumerate(cuts) if own is not None), n_mask_rates=len(groups),
        **options,
    )  # fmt: skip
    named_blocks = tuple((name, tuple(block)) for name, block in (blocks or {}).items())
    return Design(model, encoding, layout, named_blocks, tuple(covariates), tuple(groups))
