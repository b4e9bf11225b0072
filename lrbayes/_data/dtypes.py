"""Dtypes that can hold a column's imputations.

A column keeps its dtype wherever it can. But that of a few new rows is often an accident: a category lacks the
levels that did not occur, an empty column is float or object, and 0, 1 and a hole are read as integers.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.types import Label
from lrbayes._data.codecs import Codec, Constant, Levels, Numbers
from lrbayes._data.dependents import Dependent
from lrbayes._data.encoding import Encoding

Dtype: TypeAlias = np.dtype | pd.api.extensions.ExtensionDtype


class FittedColumn(NamedTuple):
    """What the fitted table says of the values that a column's imputations take."""

    codec: Codec
    dtype: Dtype
    whole_range: tuple[float, float] | None  # the least and greatest value, if all are whole numbers


def fitted_columns(encoding: Encoding, frame: pd.DataFrame) -> dict[Label, FittedColumn]:
    """Describe each modelled column of the fitted table."""
    described = {}
    for label, column in frame.items():
        if label in encoding.by_label:
            codec = encoding.by_label[label]
            described[label] = FittedColumn(codec, column.dtype, _whole_range(codec, column))
    return described


def _whole_range(codec: Codec, column: pd.Series) -> tuple[float, float] | None:
    """The ends of a numeric column's observed values, or None unless they are all whole."""
    if not isinstance(codec, Numbers | Dependent):
        return None
    values = codec.codes(column)
    values = values[~np.isnan(values)]
    if not len(values) or (values != np.rint(values)).any():
        return None
    return float(values.min()), float(values.max())


def wider_dtypes(fitted: Mapping[Label, FittedColumn], frame: pd.DataFrame, lazy: bool = False) -> dict[Label, Dtype]:
    """A dtype for each column of `frame` whose own cannot hold every value that may fill it.

    With `lazy` the answer follows from the dtypes alone, so that all partitions of a table agree.
    """
    wider = {}
    for label, column in frame.items():
        if label not in fitted or _cannot_have_holes(column.dtype):
            continue
        if not lazy and not column.hasnans:
            continue
        # pandas gives these two dtypes to a column of which it knows nothing.
        untyped = not lazy and column.dtype in (np.dtype(object), np.dtype(float)) and not column.count()
        untyped |= not lazy and column.dtype.kind in "mM" and not column.count()
        dtype = _dtype_for(fitted[label], column.dtype, untyped)
        if dtype is not column.dtype:
            wider[label] = dtype
    return wider


def dtypes_for_declared_levels(encoding: Encoding, frame: pd.DataFrame) -> dict[Label, Dtype]:
    """The same for the fitted table itself, in which only an unseen level or an empty column can lack room."""
    declared = {}
    for codec in encoding.codecs:
        if getattr(codec.kind, "levels", None) is not None or (not codec.linear and not frame[codec.label].count()):
            declared[codec.label] = FittedColumn(codec, frame[codec.label].dtype, None)
    return wider_dtypes(declared, frame) if declared else {}


def _cannot_have_holes(dtype: Dtype) -> bool:
    """Whether the dtype has no way to mark a missing cell."""
    return isinstance(dtype, np.dtype) and dtype.kind in "iub"


def _dtype_for(fitted: FittedColumn, dtype: Dtype, untyped: bool) -> Dtype:
    """`dtype` itself if it will do, or else the nearest one that will."""
    codec = fitted.codec
    if isinstance(codec, Levels):
        return _dtype_for_levels(fitted, codec.levels, dtype, untyped)
    if isinstance(codec, Constant):
        return _dtype_for_levels(fitted, (codec.value,), dtype, untyped)
    if isinstance(codec, Dependent) and codec.levels is not None:
        return _dtype_for_levels(fitted, codec.levels, dtype, untyped)
    if codec.clock is not None:
        if not untyped:
            return dtype
        return np.dtype(object) if fitted.dtype == np.dtype(float) else fitted.dtype
    if untyped and dtype.kind == "O":
        return np.dtype(float)
    if dtype == fitted.dtype or dtype == np.dtype(object):
        return dtype
    if pd.api.types.is_float_dtype(dtype) and np.dtype(getattr(dtype, "numpy_dtype", dtype.type)).itemsize > 2:
        return dtype
    if pd.api.types.is_integer_dtype(dtype):
        return _dtype_for_integers(fitted.whole_range, dtype)
    return np.dtype(float)


def _dtype_for_integers(whole_range: tuple[float, float] | None, dtype: Dtype) -> Dtype:
    """Integers stay integers only if the fitted values were whole, and lie well within the dtype's limits."""
    from_arrow = isinstance(dtype, pd.ArrowDtype)
    if whole_range is None:
        return pd.api.types.pandas_dtype("double[pyarrow]" if from_arrow else "Float64")
    least, most = whole_range
    margin = 2 * (most - least)
    limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype.type))
    unsigned_will_do = limits.min == 0 <= least
    if (unsigned_will_do or limits.min <= least - margin) and most + margin <= limits.max:
        return dtype
    return pd.api.types.pandas_dtype("int64[pyarrow]" if from_arrow else "Int64")


def _dtype_for_levels(fitted: FittedColumn, levels: tuple[object, ...], dtype: Dtype, untyped: bool) -> Dtype:
    """A dtype that holds all of `levels`."""
    if isinstance(dtype, pd.CategoricalDtype):
        return _with_categories(dtype, levels, fitted.dtype)
    are_numbers = not isinstance(fitted.codec, Numbers) and fitted.codec.numeric
    if _holds(dtype, levels) and not untyped:
        return dtype
    if are_numbers and not isinstance(fitted.dtype, pd.CategoricalDtype):
        return dtype if dtype == np.dtype(float) else np.dtype(float)
    if all(isinstance(level, bool) for level in levels):
        return pd.BooleanDtype()
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        return _with_categories(fitted.dtype, levels, fitted.dtype)
    return fitted.dtype if _holds(fitted.dtype, levels) else np.dtype(object)


def _with_categories(dtype: pd.CategoricalDtype, levels: tuple[object, ...], fitted: Dtype) -> pd.CategoricalDtype:
    """The categorical dtype with the levels that it lacks, in the fitted table's order."""
    own = list(dtype.categories)
    if set(levels) <= set(own):
        return dtype
    order = list(levels)
    if isinstance(fitted, pd.CategoricalDtype) and set(levels) <= set(fitted.categories):
        if set(own) <= set(fitted.categories):
            return pd.CategoricalDtype(fitted.categories, dtype.ordered or fitted.ordered)
        order = list(fitted.categories)
    others = [category for category in own if category not in set(order)]
    return pd.CategoricalDtype(order + others, dtype.ordered)


def _holds(dtype: Dtype, levels: tuple[object, ...]) -> bool:
    """Whether the levels come back unchanged from an array of this dtype."""
    try:
        stored = pd.array(np.fromiter(levels, object), dtype=dtype)
        return list(stored) == list(levels)
    except (TypeError, ValueError, OverflowError, NotImplementedError):
        return False
