"""The user's container, seen as a pandas frame, and the way back."""

import sys
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels as as_labels
from lrbayes._core.arguments import require_columns as require_columns
from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Array, Label

# From pandas 3 on, a shallow copy is safe from later edits to the original.
_DEEP = int(pd.__version__.split(".")[0]) < 3

_TO_A_TABLE = {
    "Series": ".to_frame() makes one column of it, and frame.iloc[[0]] selects a row as a frame",
    "list": "pd.DataFrame(data) makes one of a list of rows",
    "LazyFrame": "call .collect() on it",
    "Imputations": "imputations[0] is the first completed table",
}


def with_cells(column: pd.Series, rows: Array, values: Array) -> Any:
    """A copy of the column's array with the given cells replaced, in the column's own dtype."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fO":
        array = column.to_numpy(copy=True)
        array[rows] = values
        return pd.Series(array, column.index, dtype, copy=False)
    if pd.api.types.is_integer_dtype(dtype) and getattr(values, "dtype", np.dtype(object)).kind == "f":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        values = np.rint(values).clip(limits.min, np.nextafter(limits.max + 1.0, 0)).astype(limits.dtype)
    if isinstance(dtype, pd.SparseDtype):
        return with_cells(column.sparse.to_dense(), rows, values).astype(dtype)
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "index_type"):
        # pandas cannot set the cells of an Arrow dictionary.
        cells = np.array(column.tolist(), object)
        cells[rows] = values
        return pd.Series(pd.array(cells, dtype=dtype), column.index, copy=False)
    array = column.array.copy()
    array[rows] = pd.array(values, dtype=dtype)
    return pd.Series(array, column.index, copy=False)


def converted(column: pd.Series, dtype: object) -> pd.Series:
    """A copy of the column in another dtype, which can hold its observed cells."""
    if not column.count():
        return pd.Series(index=column.index, dtype=dtype, name=column.name)
    if isinstance(column.dtype, pd.CategoricalDtype) and isinstance(dtype, pd.CategoricalDtype):
        return column.cat.set_categories(dtype.categories, dtype.ordered)
    if isinstance(column.dtype, pd.StringDtype) and dtype == "boolean":
        column = column.map({"True": True, "False": False})
    cells = np.where(column.isna(), np.nan, np.fromiter(column.tolist(), object))
    return pd.Series(cells, column.index, dtype, column.name)


class Table:
    """A pandas frame. Subclasses stand for the other containers."""

    def __init__(self, frame: pd.DataFrame) -> None:
        if frame.columns.has_duplicates:
            repeated = frame.columns[frame.columns.duplicated()].unique()
            raise DataError(f"Column names must be unique; rename the repeated ones: {listing(repeated)}.")
        if not frame.shape[0] or not frame.shape[1]:
            raise DataError(f"The table is empty: it has {frame.shape[0]} rows and {frame.shape[1]} columns.")
        self.frame = frame
        self.blocks: dict[Label, list[Label]] | None = None
        # The dtypes that columns take when they are filled, where their own cannot hold the values.
        self.wider: Mapping[Label, object] = {}

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> Any:
        """Put a frame like ours, in which only the columns `changed` are edited or new, into the container."""
        return frame

    def conform(self, other: "Table") -> "Table":
        """Make new rows readable like ours: their columns are found by label, or an array's by position."""
        if type(other) is not ArrayTable:
            return other
        if other.frame.shape[1] != self.frame.shape[1]:
            raise DataError(
                f"The array has {other.frame.shape[1]} columns, and the fitted table {self.frame.shape[1]}. "
                "Give all of them in the fitted order, or pass a frame."
            )
        other.frame = other.frame.set_axis(self.frame.columns, axis=1)
        return other

    @cached_property
    def _positions(self) -> dict[Label, int] | None:
        """Of the columns, if all are plain floats."""
        plain = all(isinstance(dtype, np.dtype) and dtype == np.float64 for dtype in self.frame.dtypes)
        return {label: at for at, label in enumerate(self.frame.columns)} if plain else None

    def filled(self, rows: Mapping[Label, Array], values: Mapping[Label, Array]) -> pd.DataFrame:
        """A frame of its own, with the given cells of each column replaced."""
        frame = self.frame
        if self.wider:
            frame = frame.copy(deep=False)
            for label, dtype in self.wider.items():
                frame[label] = converted(frame[label], dtype)
        elif self._positions:
            # Replacing the columns one by one takes longer than fitting a wide frame.
            array = np.asfortranarray(frame.to_numpy(copy=True))
            for label in values:
                array[:, self._positions[label]][rows[label]] = values[label]
            result = pd.DataFrame(array, frame.index.copy(), frame.columns.copy(), copy=False)
            result.attrs = frame.attrs
            return result
        columns = {
            at: with_cells(column, rows[label], values[label]) if label in values else column.copy(_DEEP)
            for at, (label, column) in enumerate(frame.items())
        }
        result = pd.DataFrame(columns, copy=False)
        result.index, result.columns, result.attrs = frame.index.copy(), frame.columns.copy(), frame.attrs
        return result


class ArrayTable(Table):
    def __init__(self, array: Array) -> None:
        if array.ndim != 2:
            raise DataError(f"An array must have rows and columns, not {array.ndim} dimensions; reshape it.")
        self.dtype, self.masked = array.dtype, np.ma.isMaskedArray(array)
        frame = pd.DataFrame(np.array(array))
        if self.masked:
            # Nullable dtypes keep masked integers and booleans as they are.
            frame = (frame.convert_dtypes() if array.dtype.kind in "iub" else frame).mask(np.ma.getmaskarray(array))
        super().__init__(frame)

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> Any:
        dtype = self.dtype if frame.dtypes.equals(self.frame.dtypes) else None
        if self.dtype.kind == "U" and dtype is not None:
            # A level may be longer than any text that the array holds.
            dtype = np.dtype(str)
        if not self.masked:
            return frame.to_numpy(dtype, copy=True)
        mask = frame.isna().to_numpy(copy=True)
        return np.ma.masked_array(frame.astype(object).mask(mask, 0).infer_objects().to_numpy(dtype, copy=True), mask)


class XarrayTable(ArrayTable):
    def __init__(self, array: Any) -> None:
        super().__init__(array.to_numpy())
        # Only the labels are needed, so the template's values take no memory.
        self.template = array.copy(deep=False, data=np.broadcast_to(np.int8(0), array.shape))
        index, columns = (array.get_index(dim) for dim in array.dims)
        Table.__init__(self, self.frame.set_axis(index).set_axis(columns, axis=1))

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> Any:
        template = self.template
        if frame.shape[1] > template.shape[1]:
            dim = template.dims[1]
            template = template.assign_coords({dim: self.frame.columns}).reindex({dim: frame.columns})
        return template.copy(data=super().restore(frame, changed))


class NarwhalsTable(Table):
    """A polars frame, or any other that narwhals knows. Unchanged columns never leave it."""

    def __init__(self, native: Any) -> None:
        import narwhals as nw

        self.native = nw.from_native(native, eager_only=True).clone()
        super().__init__(pd.DataFrame({column.name: self._to_pandas(column) for column in self.native.iter_columns()}))

    @staticmethod
    def _to_pandas(column: Any) -> Any:
        import narwhals as nw

        dtype = column.dtype
        if dtype.is_float() or dtype.is_decimal():
            return column.cast(nw.Float64).to_numpy().copy()
        if dtype.is_integer() or dtype == nw.Boolean:
            blank = column.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
            return pd.Series(pd.array(blank)).mask(column.is_null().to_numpy())
        if dtype == nw.Enum:
            # An enumeration fixes its levels' order for sorting, which need not be a ranking.
            return pd.Categorical(column.to_list(), list(dtype.categories))
        return pd.Categorical(column.to_list()) if dtype == nw.Categorical else pd.Series(column.to_list())

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> Any:
        import narwhals as nw

        columns, schema = [], self.native.schema
        for name in map(str, changed):
            column = frame[name]
            plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub" and not column.hasnans
            values = column.to_numpy() if plain else column.astype(object).where(column.notna(), None).tolist()
            series = nw.new_series(name, values, backend=self.native.implementation)
            dtype = self._native_dtype(name, column.dtype) if name in schema else None
            columns.append(series if dtype is None else series.cast(dtype))
        return self.native.with_columns(*columns).to_native()

    def _native_dtype(self, name: str, dtype: object) -> Any:
        """The container's dtype for one of its columns that has `dtype` in pandas; None leaves it to the values."""
        import narwhals as nw

        native = self.native.schema[name]
        if native == nw.Unknown:
            return None
        if dtype == self.frame[name].dtype:
            return native
        if not isinstance(dtype, pd.CategoricalDtype) or not all(isinstance(one, str) for one in dtype.categories):
            return None
        if native == nw.Enum:
            return nw.Enum(dtype.categories)
        return native if native == nw.Categorical else None


class BlocksTable(Table):
    """A dict of tables, joined on their index. A row that a table lacks is a missing block."""

    def __init__(self, tables: Mapping[Any, Any]) -> None:
        if not tables:
            raise DataError("The dict of tables is empty.")
        parts = {}
        for name, part in tables.items():
            if isinstance(part, Mapping) or getattr(part, "ndim", 2) != 2 or not hasattr(part, "shape"):
                raise DataError(f"Block {name!r} is not a table. For a dict of columns, pass pd.DataFrame(data).")
            parts[name] = as_table(part)
        self.parts, index = parts, self._join(parts)
        # Labels are qualified by their block only where they would clash.
        counts = Counter(label for part in parts.values() for label in part.frame.columns)
        blocks = {
            name: [f"{name}.{label}" if counts[label] > 1 else label for label in part.frame.columns]
            for name, part in parts.items()
        }
        frames = []
        for part in parts.values():
            frame = part.frame
            if not frame.index.equals(index):
                whole = [label for label, dtype in frame.dtypes.items() if getattr(dtype, "char", "O") in "?bhilqBHILQ"]
                frame = frame.astype(frame[whole].convert_dtypes().dtypes.to_dict()).reindex(index)
            frames.append(frame.reset_index(drop=True))
        labels = pd.Index([label for block in blocks.values() for label in block], tupleize_cols=False)
        super().__init__(pd.concat(frames, axis=1, ignore_index=True).set_axis(labels, axis=1).set_axis(index))
        self.blocks = blocks

    @staticmethod
    def _join(parts: dict[Any, Table]) -> pd.Index:
        index, *others = (part.frame.index for part in parts.values())
        if all(index.equals(other) for other in others):
            return index
        for name, part in parts.items():
            if type(part) is not Table:
                raise DataError(f"The blocks' rows differ, and {name!r} is no pandas frame; give each one an index.")
            if part.frame.index.has_duplicates:
                repeated = listing(part.frame.index[part.frame.index.duplicated()].unique())
                raise DataError(f"Block {name!r} repeats the row labels {repeated}; make them unique to join on them.")
        return index.append(others).unique()

    def restore(self, frame: pd.DataFrame, changed: Collection[Label]) -> Any:
        assert self.blocks
        tables, start = {}, 0
        for name, part in self.parts.items():
            own = frame.iloc[:, start : (start := start + part.frame.shape[1])].set_axis(part.frame.columns, axis=1)
            widened = (own.dtypes != part.frame.dtypes) & (
                own.dtypes == self.frame.dtypes.to_numpy()[start - own.shape[1] : start]
            )
            own = own.astype(part.frame.dtypes[widened & own.notna().all()].to_dict())
            edited = [old for old, new in zip(own.columns, self.blocks[name], strict=True) if new in changed]
            tables[name] = part.restore(own, edited)
        return tables | ({"derived": frame.iloc[:, start:]} if start < frame.shape[1] else {})


def is_dask(data: Any) -> bool:
    return hasattr(data, "map_partitions")


def as_table(data: Any) -> Table:
    """Wrap the user's data. Later edits to it do not reach the wrapper, and the wrapper never edits it."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return Table(data.copy(_DEEP))
    if isinstance(data, np.ndarray):
        return ArrayTable(data)
    if isinstance(data, Mapping):
        return BlocksTable(data)
    if "xarray" in sys.modules and isinstance(data, sys.modules["xarray"].DataArray):
        return XarrayTable(data)
    if is_dask(data):
        raise DataError("Only lb.fit, Fit.impute and Fit.imputations take a Dask DataFrame; call .compute() first.")
    from narwhals.dependencies import is_into_dataframe

    if is_into_dataframe(data):
        return NarwhalsTable(data)
    raise DataError(
        f"The data is a {type(data).__name__}. Pass a pandas or polars frame, a 2-D array or DataArray, "
        f"or a dict of frames; {_TO_A_TABLE.get(type(data).__name__, 'lb.read_table reads files')}."
    )
