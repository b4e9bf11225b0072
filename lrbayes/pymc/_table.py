"""The completed table that the user writes a likelihood on."""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Label, Tensor
from lrbayes.pymc._columns import Column, Columns


def _filled(column: Column, holes: Tensor) -> Tensor:
    """The column (n,), with its own holes put in."""
    tensor = pt.constant(np.nan_to_num(column.values))
    if len(column.holes):
        tensor = pt.set_subtensor(tensor[column.holes], holes)
    return tensor.astype("int64") if column.is_coded else tensor


def _number_of_level(label: Label, levels: Mapping[object, float], level: object) -> np.float64:
    if level not in levels:
        raise DataError(f"Column {label!r} has no level {level!r}; it has {listing(levels)}.")
    return np.float64(levels[level])


class _ColumnTensor(pt.TensorVariable):
    """A column that ``==`` compares with a value row by row, as in pandas. Of other tensors, it gives plain False."""

    label: Label
    levels: Mapping[object, float]

    @classmethod
    def of(cls, tensor: Tensor, label: Label, levels: Mapping[object, float]) -> "_ColumnTensor":
        column = cls(tensor.type, None)
        column.label = label
        column.levels = levels
        Apply(tensor.copy().owner.op, [tensor], [column])
        return column

    def _compared(self, comparison: Any, other: object) -> Tensor:
        # PyTensor itself compares tensors with each other and with None, and means identity.
        if other is None or not pd.api.types.is_scalar(other):
            return NotImplemented
        if self.levels:
            return comparison(self, _number_of_level(self.label, self.levels, other))
        if not isinstance(other, Real | np.bool_):
            raise DataError(
                f"Column {self.label!r} holds numbers (dates are days); compare it with one, not {other!r}."
            )
        return comparison(self, np.float64(other))

    def __eq__(self, other: object) -> Tensor:
        return self._compared(pt.eq, other)

    def __ne__(self, other: object) -> Tensor:
        return self._compared(pt.neq, other)

    def __hash__(self) -> int:
        return id(self)

    def clone(self, **changes: Any) -> Tensor:
        """The copies that PyTensor rewrites are ordinary tensors."""
        copy = pt.TensorVariable(self.type, None, name=self.name)
        copy.tag = self.tag
        return copy.clone(**changes)


class CompletedTable(Mapping[Label, Tensor]):
    """A table without holes in a PyMC graph, as `completed` returns it. ``table[name]`` is a tensor of shape (rows,).

    Numbers are in the column's own units, and dates are days. A category whose levels are not numbers is an integer
    tensor of positions in ``table.levels[name]``, which can index a vector of effects. ``table["town"] == "York"``
    and ``!=`` give a boolean tensor; they compare only a column itself with one value.

    Attributes
    ----------
    levels : dict
        Each category's levels: in their order if they have one, else as ``pandas.Categorical`` has them.

    Examples
    --------
    >>> import pymc as pm
    >>> with pm.Model():
    ...     table = lb.pymc.completed(lb.FactorAnalysis(1), lb.datasets.penguins())
    >>> table.levels["species"]
    ('Adelie', 'Chinstrap', 'Gentoo')
    """

    def __init__(self, columns: Columns, holes: Tensor) -> None:
        self._columns = columns.by_label
        self._passed = dict(columns.bound.encoding.passed)
        self.levels = {label: tuple(column.levels) for label, column in self._columns.items() if column.levels}
        self._tensors = {}
        start = 0
        for label, column in self._columns.items():
            filled = _filled(column, holes[start : start + len(column.holes)])
            self._tensors[label] = _ColumnTensor.of(filled, label, column.levels)
            start += len(column.holes)

    def __getitem__(self, label: Label) -> Tensor:
        if label in self._passed:
            raise KeyError(f"Column {label!r} is not modelled ({self._passed[label]}); take it from your own table.")
        if label not in self._tensors:
            raise KeyError(f"The table has no column {label!r}; it has {listing(self._tensors)}.")
        return self._tensors[label]

    def __iter__(self) -> Iterator[Label]:
        return iter(self._tensors)

    def __len__(self) -> int:
        return len(self._tensors)

    def __repr__(self) -> str:
        return f"CompletedTable({listing(self._tensors)})"

    def _numbers_of_levels(self, label: Label) -> dict[object, float]:
        if label in self._columns and label not in self.levels:
            raise DataError(f"Column {label!r} is not a category; declare it Nominal or Ordinal with columns=.")
        return self._columns[label].levels

    def equals(self, column: Label, level: object) -> Tensor:
        """1.0 in the rows where a category has this level and 0.0 elsewhere, of shape (rows,)."""
        tensor = self[column]
        return pt.eq(tensor, _number_of_level(column, self._numbers_of_levels(column), level)).astype("float64")

    def dummies(self, column: Label, drop_first: bool = False) -> Tensor:
        """A category's 0/1 columns in the order of `levels`, of shape (rows, levels), or without the first level's."""
        tensor = self[column]
        numbers = np.array(list(self._numbers_of_levels(column).values()))
        return pt.eq(tensor[:, None], numbers[int(drop_first) :]).astype("float64")
