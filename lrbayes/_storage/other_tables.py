"""The tables of xarray, polars and Arrow, as simpler values and back. None is imported until it is needed."""

import io
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._core.types import Label

if TYPE_CHECKING:
    import polars as pl
    import pyarrow as pa
    import xarray as xr


class OtherTable(NamedTuple):
    """How another library's table is stored."""

    library: str
    class_name: str
    take_apart: Callable[..., list[object]]
    build: Callable[..., object]  # takes the parts as its arguments

    def matches(self, value: object) -> bool:
        """Whether the value is such a table."""
        names = [(kind.__module__.partition(".")[0], kind.__name__) for kind in type(value).__mro__]
        return (self.library, self.class_name) in names


def arrow_bytes(table: "pa.Table") -> bytes:
    """The table in Arrow's stream format."""
    import pyarrow as pa

    sink = io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def arrow_table(data: bytes) -> "pa.Table":
    """The inverse of `arrow_bytes`."""
    import pyarrow as pa

    return pa.ipc.open_stream(data).read_all()


def _polars_parts(frame: "pl.DataFrame") -> list[object]:
    """The frame in Arrow's file format."""
    for name, dtype in frame.schema.items():
        if dtype.is_object():
            raise DataError(f"Column {name!r} cannot be saved without pickle. Convert it to text, and fit again.")
    return [frame.write_ipc(None).getvalue()]


def _polars_frame(data: bytes) -> "pl.DataFrame":
    """The inverse of `_polars_parts`."""
    import polars as pl

    return pl.read_ipc(io.BytesIO(data))


def _data_array_parts(array: "xr.DataArray") -> list[object]:
    """Values, dimensions, coordinates, name and attributes. A stacked dimension's coordinate is its MultiIndex."""
    indexes = {dim: array.get_index(dim) for dim in array.dims}
    stacked = {dim: index for dim, index in indexes.items() if isinstance(index, pd.MultiIndex)}
    covered = set(stacked).union(*(index.names for index in stacked.values()))
    coords: dict[Label, object] = {}
    for name, coord in array.coords.items():
        if name not in covered:
            # NumPy has no time zones, periods or categories.
            typed = name in indexes and not isinstance(indexes[name].dtype, np.dtype | pd.StringDtype)
            coords[name] = (coord.dims, indexes[name] if typed else coord.to_numpy(), coord.attrs)
    return [array.to_numpy(), array.dims, coords | stacked, array.name, array.attrs]


def _data_array(
    values: np.ndarray, dims: tuple[Label, ...], coords: dict[Label, object], name: Label, attrs: dict[Label, object]
) -> "xr.DataArray":
    """The inverse of `_data_array_parts`."""
    import xarray as xr

    plain = {key: coord for key, coord in coords.items() if not isinstance(coord, pd.MultiIndex)}
    array = xr.DataArray(values, plain, dims, name, attrs)
    for dim, index in coords.items():
        if dim not in plain:
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return array


# The tags are part of the format.
OTHER_TABLES = {
    "DataArray": OtherTable("xarray", "DataArray", _data_array_parts, _data_array),
    "polars": OtherTable("polars", "DataFrame", _polars_parts, _polars_frame),
    "arrow_table": OtherTable("pyarrow", "Table", lambda table: [arrow_bytes(table)], arrow_table),
}
