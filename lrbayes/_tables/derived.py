"""Columns that are computed on each completed table."""

import copy
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Indices, Label

_FAULTS = (ArithmeticError, AttributeError, LookupError, NameError, RuntimeError, SyntaxError, TypeError, ValueError)
_SPELLING = "In an expression, a power is **, a name with dots or spaces goes in backticks, and text in quotes."


class Derived(NamedTuple):
    """A column's name, and its rule: an expression for `DataFrame.eval`, a function of the frame, or values."""

    name: str
    rule: object

    @classmethod
    def of(cls, name: str, rule: object) -> "Derived":
        """Values are copied, so that later edits to them change no table."""
        return cls(name, rule if callable(rule) else copy.copy(rule))

    def added_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A new frame that has the column."""
        result = frame.copy(deep=False)
        try:
            result[self.name] = _one_column(self._values(frame), frame.index)
        except _FAULTS as error:
            reason = f"there is no column {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            remedy = _SPELLING if isinstance(self.rule, str) else "Give one value for each row."
            raise DataError(
                f"The column {self.name!r} cannot be computed: {reason}. {remedy} The columns are "
                f"{listing(frame.columns)}."
            ) from error
        return result

    def _values(self, frame: pd.DataFrame) -> object:
        """What the rule gives."""
        if isinstance(self.rule, str):
            return _with_wide_integers(frame).eval(self.rule, local_dict={}, global_dict={})
        if callable(self.rule):
            # The function may edit what it is given.
            return self.rule(frame.copy())
        return copy.copy(self.rule)

    def inputs(self, frame: pd.DataFrame, candidates: Sequence[Label]) -> list[Label]:
        """Those of some columns that the rule uses: without them it fails, or gives other values."""
        return self._inputs(frame, self.added_to(frame)[self.name], list(candidates))

    def _inputs(self, frame: pd.DataFrame, expected: pd.Series, candidates: list[Label]) -> list[Label]:
        """`inputs` by bisection, since a rule uses few columns of a wide table."""
        if not candidates or self._gives(frame.drop(columns=candidates), expected):
            return []
        if len(candidates) == 1:
            return candidates
        half = len(candidates) // 2
        return self._inputs(frame, expected, candidates[:half]) + self._inputs(frame, expected, candidates[half:])

    def _gives(self, frame: pd.DataFrame, expected: pd.Series) -> bool:
        """Whether the rule gives these values on a frame."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self.added_to(frame)[self.name].equals(expected)
        except Exception:
            return False


class Computed(NamedTuple):
    """What the rules for a column gave. Unlike a rule, it can be saved and loaded without running any code."""

    name: str
    values: list[np.ndarray | pd.api.extensions.ExtensionArray]  # (rows,) for each table
    rows: Indices | None  # those that rest on a filled cell, if any does

    def added_to(self, frame: pd.DataFrame, at: int) -> pd.DataFrame:
        """A new frame that has table `at`'s column."""
        values = self.values[at]
        result = frame.copy(deep=False)
        result[self.name] = pd.Series(values, frame.index, values.dtype, copy=True)
        return result


def _with_wide_integers(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with whole numbers in 64 bits. Stata stores an age in 8, in which its square wraps around."""
    wider = {}
    for label, dtype in frame.dtypes.items():
        if dtype.kind in "iu" and getattr(dtype, "itemsize", 8) < 8:
            wider[label] = np.int64 if isinstance(dtype, np.dtype) else "Int64"
    return frame.astype(wider) if wider else frame


def _one_column(values: object, index: pd.Index) -> object:
    """A rule's result, unless pandas would make holes of it or only a part of it would be used."""
    if values is None:
        raise ValueError("its rule gives None")
    if isinstance(values, pd.DataFrame):
        if values.shape[1] != 1:
            raise ValueError(f"its rule gives {values.shape[1]} columns")
        values = values.iloc[:, 0]
    if isinstance(values, dict):
        values = pd.Series(values)
    if isinstance(values, pd.Series) and not values.index.equals(index) and not index.isin(values.index).all():
        raise ValueError("its values lack some of the table's row labels, and a series is matched by them")
    return values
