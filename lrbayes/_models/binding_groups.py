"""Resolving a model's groupings against a table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import DataError, ModelError, listing, warn
from lrbayes._core.memory import check_size
from lrbayes._core.types import Indices, Label
from lrbayes._data.choosing import codec_of
from lrbayes._data.codecs import Codec
from lrbayes._data.covariates import Regressor
from lrbayes._data.encoding import Encoding
from lrbayes._data.groups import GroupIndex, at_group_level, belongs_to_groups, observed_rows
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Censored, Continuous, Derived, Interval, Kind
from lrbayes._models.binding_outcome import bar_labels, formula_of
from lrbayes._models.groups import Groups
from lrbayes._models.outcome import Outcome
from lrbayes._parts.groups.columns import GroupColumns
from lrbayes._parts.groups.effects import GroupEffects
from lrbayes._parts.groups.paths import Paths
from lrbayes._parts.means.design import Design

_MOST_COLUMNS_ON_PATHS = 40


class Grouping(NamedTuple):
    spec: Groups
    fitted: GroupIndex
    groups: Indices  # (n,)


@dataclass(frozen=True, eq=False)
class Groupings:
    """A table's groupings, those of fewest groups first."""

    frame: pd.DataFrame
    each: tuple[Grouping, ...]

    @classmethod
    def of(cls, frame: pd.DataFrame, specs: Sequence[Groups], outcome: Outcome | None) -> "Groupings":
        """Those that were asked for, and those of the analysis's bars."""
        specs = list(specs)
        for labels in [] if outcome is None else bar_labels(formula_of(outcome, frame)):
            if all(set(labels) != set(spec._labels) for spec in specs):
                specs.append(Groups(labels[-1], within=labels[:-1]))
        each = []
        for spec in specs:
            index = GroupIndex.of(frame, spec._labels)
            _check_regressors(frame, spec)
            each.append(Grouping(spec, index, index.groups(frame)))
            _check_sizes(each[-1])
        return cls(frame, tuple(sorted(each, key=lambda one: len(one.fitted))))

    @cached_property
    def labels(self) -> list[Label]:
        """The columns that name groups."""
        return list(dict.fromkeys(label for one in self.each for label in one.spec._labels))

    @cached_property
    def regressors(self) -> list[Label]:
        """The columns that have random slopes, and so are covariates."""
        return list(dict.fromkeys(label for one in self.each for label in one.spec._regressors))

    @property
    def time_kinds(self) -> dict[Label, Kind]:
        """A time is a number, even if it is a date or takes two values."""
        return {one.spec.time: Continuous() for one in self.each if one.spec.time is not None}

    def owners(self, labels: Collection[Label]) -> dict[Label, Grouping]:
        """For those of some columns that belong to groups, the widest grouping in which each is constant."""
        found: dict[Label, Grouping] = {}
        for one in self.each:
            require_columns(as_labels(one.spec.columns), self.frame.columns, "Groups(columns=)")
            found |= {label: one for label in as_labels(one.spec.columns) if label in labels}
        for one in self.each:
            if one.spec.columns is None and len(one.fitted) > 1:
                free = [label for label in labels if label not in {*found, *self.labels, *self.regressors}]
                found |= {label: one for label in free if belongs_to_groups(self.frame[label], one.groups)}
        return found


def _check_regressors(frame: pd.DataFrame, spec: Groups) -> None:
    require_columns(spec._regressors, frame.columns, "Groups")
    for label in spec._regressors:
        rows = frame.index[frame[label].isna().to_numpy()]
        if len(rows) and label == spec.time:
            raise DataError(
                f"The time {label!r} is missing in row {listing(rows)}. Fill it in, or leave those rows out."
            )
        if len(rows):
            raise DataError(
                f"A random slope needs a complete column, and {label!r} has holes. Put the slope into the analysis "
                f"instead, as in analysis='y ~ {label} + (1 + {label} | {spec.column})'."
            )


def _check_sizes(grouping: Grouping) -> None:
    """Warn of groups whose variance cannot be told from the rows'."""
    name = grouping.fitted.name
    if grouping.spec.column is not None and len(grouping.fitted) == len(grouping.groups):
        warn(
            f"Every row is in a group of its own by {name!r}, so the variance between groups cannot be told from that "
            "within them. Check the labels, or leave out groups=."
        )


def warn_of_group_outcome(groupings: Groupings, responses: Collection[Label]) -> None:
    """Warn of an outcome that belongs to the groups. Its regression has a residual for each row."""
    for one in groupings.each:
        if responses and all(belongs_to_groups(groupings.frame[label], one.groups) for label in responses):
            warn(
                f"The outcome {listing(responses)} has one value in each group of {one.fitted.name!r}, but is modelled "
                "row by row, so its imputations will differ within a group. Impute without that analysis, or from a "
                "table with one row for each group."
            )


def group_codecs(
    owners: Mapping[Label, Grouping], frame: pd.DataFrame, kinds: Mapping[Label, Kind | str | None]
) -> dict[Label, Codec | str]:
    """The codecs of the columns that belong to groups. Each is fitted to one value from each group."""
    codecs: dict[Label, Codec | str] = {}
    for label, grouping in owners.items():
        kind = kinds.get(label)
        if isinstance(kind, Censored | Interval) and frame[label].hasnans:
            raise ModelError(
                f"Column {label!r} has one value in each group, and such a column cannot be {type(kind).__name__}. "
                "Give it a plain kind, or name the groups' own columns without it in lb.Groups(columns=)."
            )
        if not isinstance(kind, Derived | Censored | Interval):
            codec = codec_of(frame[label].iloc[observed_rows(frame[label], grouping.groups)], kind)
            codecs[label] = codec if isinstance(codec, str) else at_group_level(codec)
    return codecs


def _terms(encoding: Encoding, design: Design, labels: Collection[Label]) -> tuple[int, ...]:
    """The design's terms of some covariates."""
    positions = [encoding.covariate_positions[label] for label in labels if label in encoding.covariate_positions]
    return tuple(term for position in positions for term in design.terms_of(position))


def _paths(grouping: Grouping, encoding: Encoding, data: IncompleteTable) -> Paths | None:
    time = grouping.spec.time
    if time is None:
        return None
    if not isinstance(encoding.by_label.get(time), Regressor):
        raise DataError(f"The time {time!r} must hold numbers or dates that differ between rows.")
    if len(encoding.owners) > _MOST_COLUMNS_ON_PATHS:
        raise ModelError(
            f"Paths over time take at most {_MOST_COLUMNS_ON_PATHS} latent columns, and the table has "
            f"{len(encoding.owners)}. Exclude some, or give lb.Groups(slopes={time!r}) in place of time=."
        )
    covariates = encoding.encode(data).covariates
    assert covariates is not None
    return Paths.of(grouping.groups, covariates, encoding.covariate_positions[time], len(encoding.owners))


def _own_columns(
    grouping: Grouping, owners: Mapping[Label, Grouping], encoding: Encoding, frame: pd.DataFrame
) -> GroupColumns:
    codecs = [codec for codec in encoding.group_columns if owners[codec.label] is grouping]
    tied = [codec.label for codec in codecs if codec.label in encoding.relations.labels and frame[codec.label].hasnans]
    if tied:
        raise ModelError(
            f"{listing(tied)} has one value in each group, so its holes cannot enter a derived column or a skip rule. "
            "Compute that column afterwards, with Imputations.assign."
        )
    return GroupColumns(tuple(codecs), tuple(encoding.positions[codec.label] for codec in codecs))


def group_parts(
    groupings: Groupings, owners: Mapping[Label, Grouping], encoding: Encoding, design: Design, data: IncompleteTable
) -> list[GroupEffects]:
    """A part for each grouping."""
    frame = groupings.frame
    complete = [label for label in encoding.covariate_positions if label in frame and not frame[label].hasnans]
    parts = []
    for number, grouping in enumerate(groupings.each):
        constant = [label for label in complete if belongs_to_groups(frame[label], grouping.groups)]
        part = GroupEffects(
            number=number,
            index=grouping.fitted,
            n_columns=len(encoding.owners),
            design=design,
            slope_terms=_terms(encoding, design, grouping.spec._regressors),
            constant_terms=_terms(encoding, design, constant),
            columns=_own_columns(grouping, owners, encoding, frame),
            paths=_paths(grouping, encoding, data),
        )
        n_units = len(part.index) if part.paths is None else 4 * len(part.paths.times)
        remedy = "Exclude some columns, or ask for fewer slopes"
        check_size(16.0 * n_units * part.spread.size**2, f"The effects of {part.index.name!r}", remedy)
        parts.append(part)
    return parts
