"""Which group each row is in, and the columns that have one value in each group."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Indices, Label
from lrbayes._data.codecs import Codec, Levels, Numbers, WithoutLatent
from lrbayes._data.detect import holds_numbers
from lrbayes._data.ranks import Ranks

_CHANCE_OF_CONSTANCY = 1e-3


def positions_among(known: pd.DataFrame, lines: pd.DataFrame) -> Indices:
    """The position of each of `lines` among the distinct `known` ones. Others are numbered on from there."""
    both = pd.concat([known.astype(object), lines.astype(object)], ignore_index=True)
    positions = np.zeros(len(both), np.int64)
    for _, column in both.items():
        positions = pd.factorize(positions * len(both) + pd.factorize(column)[0])[0]
    return positions[len(known) :]


def _group_labels(frame: pd.DataFrame, labels: Sequence[Label]) -> pd.DataFrame:
    """The columns that name the groups, which must be complete."""
    require_columns(labels, frame.columns, "groups")
    for label in labels:
        is_empty = frame[label].isna().to_numpy()
        if is_empty.any():
            raise DataError(
                f"The group label {label!r} is missing in row {listing(frame.index[is_empty])}. Fill it in, give each "
                "such row a label of its own, or leave those rows out."
            )
    return pd.DataFrame({at: frame[label].to_numpy(object) for at, label in enumerate(labels)}, range(len(frame)))


@dataclass(frozen=True, eq=False)
class GroupIndex:
    """The fitted table's groups, in their order of appearance."""

    labels: tuple[Label, ...]  # of the columns that together name a group; none if all rows are one series
    known: pd.DataFrame  # (groups, labels)

    @classmethod
    def of(cls, frame: pd.DataFrame, labels: Sequence[Label]) -> "GroupIndex":
        lines = _group_labels(frame, labels)
        first_rows = np.unique(positions_among(lines[:0], lines), return_index=True)[1]
        return cls(tuple(labels), lines.iloc[first_rows].reset_index(drop=True).infer_objects())

    def __len__(self) -> int:
        return len(self.known)

    @property
    def name(self) -> str:
        return ":".join(map(str, self.labels)) or "series"

    def groups(self, frame: pd.DataFrame) -> Indices:
        """Each row's group (n,). Those that the fitted table lacks come after its own."""
        lines = _group_labels(frame, self.labels)
        for at, label in enumerate(self.labels):
            if len(lines) and holds_numbers(lines[at].infer_objects()) != holds_numbers(self.known[at]):
                raise DataError(
                    f"The group labels {label!r} are numbers in one table and not in the other, so none would match. "
                    f"Give them as the fitted table has them: {listing(self.known[at], 3)}."
                )
        return positions_among(self.known, lines)


def observed_rows(column: pd.Series, groups: Indices) -> Indices:
    """The first row in which each group has a value, for those that have any."""
    seen = np.flatnonzero(column.notna())
    return seen[np.unique(groups[seen], return_index=True)[1]]


def disagreeing_rows(column: pd.Series, groups: Indices) -> Indices:
    """The rows whose value is not the first of their group."""
    codes = pd.factorize(column)[0]
    first_rows = observed_rows(column, groups)
    of_group = np.full(groups.max(initial=0) + 1, -1)
    of_group[groups[first_rows]] = codes[first_rows]
    return np.flatnonzero((codes >= 0) & (codes != of_group[groups]))


def belongs_to_groups(column: pd.Series, groups: Indices) -> bool:
    """Whether a column is constant within each group, and would hardly be so if its rows were independent."""
    try:
        if len(disagreeing_rows(column, groups)):
            return False
    except (TypeError, NotImplementedError):
        return False
    counts = np.bincount(pd.factorize(column.iloc[observed_rows(column, groups)])[0])
    shares, n_values = np.unique(counts / max(1, counts.sum()), return_counts=True)
    sizes, n_groups = np.unique(np.bincount(groups[column.notna().to_numpy()]), return_counts=True)
    chance_by_size = n_values @ shares[:, None] ** sizes[sizes > 1]
    return bool(n_groups[sizes > 1] @ np.log(chance_by_size + 1e-300) < math.log(_CHANCE_OF_CONSTANCY))


class GroupColumn(WithoutLatent):
    """For the codec of a column that belongs to the group. Its codes are kept beside the covariates.

    It has latent columns only in the table of groups. Its thresholds there stay at the observed shares.
    """

    plain_class: ClassVar[Any]
    label: Label

    @cached_property
    def plain(self) -> Numbers | Levels:
        """Its codec in the table of groups."""
        return self.plain_class(**{field.name: getattr(self, field.name) for field in fields(self.plain_class)})

    @property
    def linear(self) -> bool:
        return False

    @property
    def treatment(self) -> str:
        """The map in words."""
        return f"one value in each group; {self.plain.treatment}"


@dataclass(frozen=True)
class GroupNumbers(GroupColumn, Numbers):
    plain_class: ClassVar[Any] = Numbers


@dataclass(frozen=True)
class GroupRanks(GroupColumn, Ranks):
    plain_class: ClassVar[Any] = Ranks


@dataclass(frozen=True)
class GroupLevels(GroupColumn, Levels):  # type: ignore[override]
    plain_class: ClassVar[Any] = Levels


def at_group_level(codec: Codec) -> Codec:
    """The codec of a column that belongs to the group, from that of its values in the table of groups."""
    for kind in (GroupNumbers, GroupRanks, GroupLevels):
        if type(codec) is kind.plain_class:
            return kind(**{field.name: getattr(codec, field.name) for field in fields(codec)})
    return codec
