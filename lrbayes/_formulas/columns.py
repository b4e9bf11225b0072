"""A table's columns as a formula sees them: under which names, and in which dtypes."""

from collections.abc import Collection, Iterable, Mapping
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.types import Label, Mask
from lrbayes._data.containers import require_columns
from lrbayes._data.detect import holds_numbers

Value: TypeAlias = Any
"""What a part of a formula evaluates to: an array, a series, a number, a text or a `Category`."""

Columns: TypeAlias = Mapping[Label, Value]
"""Series or plain arrays of one length, by label."""

Rows: TypeAlias = Mask | slice
"""Some of the rows. They are chosen after a factor is evaluated, since it may look at others."""

ALL_ROWS = slice(None)


def names_of(labels: Collection[Label]) -> dict[str, Label]:
    """The label behind each name that a formula may use. An array's columns are ``x0``, ``x1``, ..."""
    if all(isinstance(label, Integral) for label in labels):
        return {f"x{label}": label for label in labels}
    names = {str(label): label for label in labels}
    # Of the labels 1 and "1", the name means the text.
    names.update({label: label for label in labels if isinstance(label, str)})
    return names


def columns_of(frame: pd.DataFrame, labels: Collection[Label]) -> Columns:
    """Copies of some of a frame's columns, without the index and in dtypes that are safe to compute in."""
    require_columns(labels, frame.columns, "The formula")
    return {label: _widened(frame[label].reset_index(drop=True)).copy() for label in labels}


def count_rows(columns: Columns) -> int:
    """The common length of the columns."""
    return len(next(iter(columns.values())))


def empty_rows(columns: Columns, labels: Iterable[Label]) -> Mask:
    """Whether any of these columns is empty, for each row."""
    empty = np.zeros(count_rows(columns), bool)
    for label in labels:
        empty |= np.asarray(pd.isna(columns[label]))
    return empty


def _widened(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits, since the square of an 8-bit age overflows; text as objects; categories as they are."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return column
    if dtype == np.dtype(object):
        return _inferred(column)
    if dtype.kind == "b" and not column.hasnans:
        return pd.Series(column.to_numpy(bool))
    if isinstance(dtype, np.dtype) and dtype.kind in "iu" and column.max() < 2**63:
        return column.astype(np.int64)
    if dtype.kind in "iufb" or holds_numbers(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if pd.api.types.is_string_dtype(dtype):
        return pd.Series(column.to_numpy(object, na_value=None), dtype=object)
    return column


def _inferred(column: pd.Series) -> pd.Series:
    """A column of objects in the dtype of what it holds."""
    held = pd.api.types.infer_dtype(column.dropna())
    if held == "boolean":
        return column.astype("boolean" if column.hasnans else bool)
    if held == "integer" and not column.hasnans:
        return column.infer_objects()
    if holds_numbers(column):
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    if held == "datetime":
        return column.infer_objects()
    return column.where(column.notna(), None)
