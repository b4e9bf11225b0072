"""Writing imputations into a column of any pandas dtype."""

import numpy as np
import pandas as pd

from lrbayes._core.types import Floats, Indices


def _as_integers(values: Floats, dtype: np.dtype | pd.api.extensions.ExtensionDtype) -> np.ndarray:
    """The nearest whole numbers that a nullable or plain integer dtype can hold."""
    limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
    # The greatest 64-bit integer is no float, and would round up to one that overflows.
    greatest = np.nextafter(limits.max + 1.0, 0)
    return np.rint(values).clip(limits.min, greatest).astype(limits.dtype)


def with_cells(column: pd.Series, rows: Indices, values: np.ndarray) -> pd.Series:
    """A copy of the column, in its own dtype, with `values` at the positions `rows`."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fO":
        cells = column.to_numpy(copy=True)
        cells[rows] = values
        return pd.Series(cells, column.index, dtype, copy=False)
    if pd.api.types.is_integer_dtype(dtype) and pd.api.types.is_float_dtype(values):
        is_empty = np.isnan(values)
        values = _as_integers(np.nan_to_num(values), dtype)
        if is_empty.any():
            values = np.where(is_empty, np.array(None), values.astype(object))
    if isinstance(dtype, pd.SparseDtype):
        return with_cells(column.sparse.to_dense(), rows, values).astype(dtype)
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        # pandas cannot set the cells of an Arrow dictionary.
        cells = np.array(column.tolist(), object)
        cells[rows] = values
        return pd.Series(pd.array(cells, dtype=dtype), column.index, copy=False)
    if pd.api.types.is_float_dtype(values) and np.isnan(values).any():
        # Some dtypes would hold NaN as a value.
        values = np.where(np.isnan(values), np.array(None), values)
    array = column.array.copy()
    array[rows] = pd.array(values, dtype=dtype)
    return pd.Series(array, column.index, copy=False)
