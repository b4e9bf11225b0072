"""A table's columns as numbers in the user's units. Their holes, one column after another, are one vector."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.types import Indices, Label, Mask, Tensor, Vector
from lrbayes._data.codecs import Codec, Constant, Levels, Numbers
from lrbayes._data.dependents import Dependent
from lrbayes._data.encoding import CodedTable
from lrbayes._graph.labelled import LatentTable, column_codes, dependent_columns
from lrbayes._models.bound import BoundModel


class Column(NamedTuple):
    """What is observed of one column."""

    codec: Codec
    values: Vector  # (n,) NaN in the holes
    holes: Indices  # their rows
    levels: dict[object, float]  # of a category, in the user's order, with the number that stands for each

    @property
    def is_coded(self) -> bool:
        """Whether its numbers are only positions among its levels."""
        return bool(self.levels) and not self.codec.numeric


class _LinearHoles(NamedTuple):
    """The holes whose values are centre + spread * latent cell, and so can be decoded all at once."""

    among_all: Mask  # (holes,)
    cells: Indices  # in the flattened latent table
    centre: Vector
    spread: Vector
    other_columns: list[Column]  # those with holes of another kind


def _levels(codec: Codec, column: pd.Series) -> dict[object, float]:
    """The model orders unordered levels by their counts. Users expect the order of pandas."""
    if isinstance(codec, Levels) and codec.numeric:
        return dict(sorted(zip(codec.levels, codec.steps, strict=True), key=lambda pair: pair[1]))
    levels: list[object] = []
    if isinstance(codec, Dependent) and codec.levels is not None:
        levels = list(codec.levels)
    elif isinstance(codec, Constant) and not codec.numeric:
        levels = [codec.value]
    elif isinstance(codec, Levels) and codec.ordered:
        levels = list(codec.levels)
    elif isinstance(codec, Levels):
        levels = list(pd.Categorical(column.dropna()).categories)
    return {level: float(at) for at, level in enumerate(levels)}


def _numbers_by_code(codec: Levels, levels: dict[object, float]) -> Vector:
    return np.array([levels[level] for level in codec.levels])


@dataclass(frozen=True, eq=False)
class Columns:
    """The modelled columns of one table."""

    bound: BoundModel
    coded: CodedTable

    @cached_property
    def by_label(self) -> dict[Label, Column]:
        columns = {}
        for codec in self.bound.encoding.codecs:
            values = np.array(self.coded.codes[codec.label])
            seen = ~np.isnan(values)
            levels = _levels(codec, self.coded.frame[codec.label])
            if isinstance(codec, Levels):
                values[seen] = _numbers_by_code(codec, levels)[values[seen].astype(int)]
            elif isinstance(codec, Constant):
                values[:] = codec.code
            columns[codec.label] = Column(codec, values, np.flatnonzero(np.isnan(values)), levels)
        return columns

    @cached_property
    def hole_rows(self) -> Indices:
        """The row of each hole."""
        return np.concatenate([column.holes for column in self.by_label.values()])

    def hole_names(self) -> list[str]:
        """Such as "bmi[7]", for the row at position 7."""
        return [f"{label}[{row}]" for label, column in self.by_label.items() for row in column.holes]

    def typical_holes(self) -> Vector:
        """For each hole, an observed value from the middle of its column."""
        each = []
        for column in self.by_label.values():
            seen = np.sort(column.values[~np.isnan(column.values)])
            each.append(np.full(len(column.holes), seen[len(seen) // 2] if len(seen) else 1.0))
        return np.concatenate(each)

    def _whole_column(self, table: LatentTable, codec: Codec) -> Tensor:
        """A column's codes (n,). An observed one is not decoded, since its latent value may move."""
        seen = self.coded.codes[codec.label]
        return table.xp.where(np.isnan(seen), column_codes(self.bound, table, codec), np.nan_to_num(seen))

    @cached_property
    def _linear(self) -> _LinearHoles:
        encoding = self.bound.encoding
        each = []
        others = []
        for label, column in self.by_label.items():
            codec = column.codec
            if isinstance(codec, Numbers) and codec.scale.linear and label not in encoding.positions:
                each.append([encoding.variable_spans[label].start, codec.scale.centre, codec.scale.spread])
                continue
            each.append([-1, 0.0, 0.0])
            if len(column.holes):
                others.append(column)
        position, centre, spread = np.repeat(each, [len(column.holes) for column in self.by_label.values()], 0).T
        linear = position >= 0
        cells = self.hole_rows * self.coded.latent.shape[1] + position.astype(np.int64)
        return _LinearHoles(linear, cells[linear], centre[linear], spread[linear], others)

    def hole_values(self, table: LatentTable) -> Vector:
        """As `holes`, for arrays. The sampler needs it for every proposal."""
        linear = self._linear
        decoded = linear.centre + linear.spread * table.latent.take(linear.cells)
        if not linear.other_columns:
            return decoded
        values = np.empty(len(self.hole_rows))
        values[linear.among_all] = decoded
        values[~linear.among_all] = self._holes_of(table, linear.other_columns)
        return values

    def holes(self, table: LatentTable) -> Tensor:
        """The values of all the holes under one completion."""
        return self._holes_of(table, self.by_label.values())

    def _holes_of(self, table: LatentTable, columns: Iterable[Column]) -> Tensor:
        ties = self.coded.ties
        dependent = {} if ties is None else dependent_columns(ties, partial(self._whole_column, table), table.xp)
        each = []
        for codec, _, rows, levels in columns:
            if not len(rows):
                continue
            if isinstance(codec, Dependent):
                each.append(dependent[codec.label][rows])
            elif isinstance(codec, Levels):
                codes = column_codes(self.bound, table, codec, rows)
                each.append(table.xp.take(_numbers_by_code(codec, levels), codes.astype("int64")))
            else:
                each.append(column_codes(self.bound, table, codec, rows))
        return table.xp.concatenate(each) if each else table.xp.zeros(0)
