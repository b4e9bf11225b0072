"""A category's 0/1 columns, modelled as that one category. Each of them then depends on it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Label, Vector
from lrbayes._data import expressions
from lrbayes._data.codecs import Levels, fit_codec
from lrbayes._data.covariates import fit_covariate
from lrbayes._data.dependents import Dependent
from lrbayes._data.detect import as_floats, as_numbers
from lrbayes._data.dummies import find_dummy_sets
from lrbayes._data.kinds import Binary, Nominal
from lrbayes._data.relating import truth_levels

_REFERENCE = "(none of them)"


def _level_of(label: Label) -> str:
    return label if isinstance(label, str) else repr(label)


def _positions(members: Mapping[Label, Vector]) -> Vector:
    """Which column has each row's 1, counting from 1; 0 if all are 0, and NaN if the row does not show."""
    values = np.column_stack(list(members.values()))
    for label, own in members.items():
        if (own * (1 - own) != 0)[~np.isnan(own)].any():
            raise DataError(f"Column {label!r} is one of a category's 0/1 columns, and can hold nothing else.")
    without_one = np.where(np.isnan(values).any(1), np.nan, 0.0)
    return np.where((values == 1).any(1), (values == 1).argmax(1) + 1, without_one)


@dataclass(frozen=True)
class JoinedDummies:
    """The category, whose label is no column of the table, and the columns that stand for it."""

    codec: Levels
    members: tuple[Label, ...]

    def codes(self, codes: Mapping[Label, Vector]) -> Vector:
        """The category's codes (n,), from those of its columns."""
        levels = [_REFERENCE, *map(_level_of, self.members)]
        own = [self.codec.levels.index(level) if level in self.codec.levels else np.nan for level in levels]
        positions = _positions({label: codes[label] for label in self.members})
        return np.array([*own, np.nan])[np.nan_to_num(positions, nan=-1).astype(int)]

    def dependent(self, column: pd.Series) -> Dependent:
        """The codec of one of the columns."""
        position = expressions.constant(self.codec.levels.index(_level_of(column.name)))
        expression = expressions.apply("equal", expressions.column(self.codec.label), position)
        treatment = f"a level of the one category that {listing(self.members)} stand for"
        return Dependent(column.name, Binary(), expression, treatment, levels=truth_levels(column))


def join_dummies(frame: pd.DataFrame, labels: Collection[Label], covariates: Collection[Label]) -> list[JoinedDummies]:
    """Join each set among `labels`. It is a covariate if any of its columns is."""
    joined = []
    for dummies in find_dummy_sets(frame, labels):
        every = {label: as_floats(as_numbers(frame[label])) for label in dummies.labels}
        members = {label: own for label, own in every.items() if (own == 1).any()}
        if len(members) < 2:
            continue
        levels = [_REFERENCE, *map(_level_of, members)]
        name = f"{levels[1]}..{levels[-1]}"
        while name in frame.columns:
            name += "."
        positions = np.nan_to_num(_positions(members), nan=-1).astype(int)
        column = pd.Series(pd.Categorical.from_codes(positions, levels), name=name)
        is_covariate = any(label in covariates for label in members)
        codec = fit_covariate(column, Nominal()) if is_covariate else fit_codec(column, Nominal())
        assert isinstance(codec, Levels)
        joined.append(JoinedDummies(codec, tuple(members)))
    return joined
