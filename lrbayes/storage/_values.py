"""Values as JSON, with their arrays in one run of bytes. Reading builds only the types listed here."""

import dataclasses
import datetime
import decimal
import io
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._errors import DataError

# The first that matches is used, so pandas' types come before the standard ones that they extend.
_SCALARS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "NA": (type(pd.NA), lambda x: None, lambda x: pd.NA),
    "NaT": (type(pd.NaT), lambda x: None, lambda x: pd.NaT),
    "Timestamp": (pd.Timestamp, lambda x: _column(pd.Series([x])), lambda x: pd.Timestamp(x[0])),
    "Timedelta": (pd.Timedelta, lambda x: x.to_numpy(), pd.Timedelta),
    "Period": (pd.Period, lambda x: [x.ordinal, x.freqstr], lambda x: pd.Period(ordinal=x[0], freq=x[1])),
    "Interval": (pd.Interval, lambda x: [x.left, x.right, x.closed], lambda x: pd.Interval(*x)),
    "datetime": (datetime.datetime, lambda x: x.isoformat(), datetime.datetime.fromisoformat),
    "date": (datetime.date, lambda x: x.isoformat(), datetime.date.fromisoformat),
    "time": (datetime.time, lambda x: x.isoformat(), datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, lambda x: [x.days, x.seconds, x.microseconds], lambda x: datetime.timedelta(*x)),
    "Decimal": (decimal.Decimal, str, decimal.Decimal),
    "UUID": (uuid.UUID, str, uuid.UUID),
    "scalar": (np.generic, np.array, lambda x: x[()]),
    "complex": (complex, lambda x: [x.real, x.imag], lambda x: complex(*x)),
    "bytes": (bytes, lambda x: np.frombuffer(x, np.uint8), lambda x: x.tobytes()),
    "tuple": (tuple, list, tuple),
    "dict": (Mapping, lambda x: [list(item) for item in x.items()], dict),
}


def _arrow_bytes(array: Any) -> bytes:
    import pyarrow as pa

    table, sink = pa.table({"x": pa.array(array)}), io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def _from_arrow(data: bytes) -> Any:
    import pyarrow as pa

    return pd.arrays.ArrowExtensionArray(pa.ipc.open_stream(data).read_all()["x"])


def _strings(values: Any, storage: str, nullable: bool) -> Any:
    try:
        return pd.array(values, pd.StringDtype(storage) if nullable else pd.StringDtype(storage, np.nan))
    except (ImportError, TypeError):
        # This installation has no such storage; the values are the same in another.
        return pd.array(values, "string" if nullable else object)


def _extension(array: Any) -> tuple[str, list[Any]]:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "categorical", [array.codes, dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, pd.StringDtype):
        return "strings", [array.to_numpy(object, na_value=None), str(dtype.storage), dtype.na_value is pd.NA]
    if isinstance(dtype, pd.ArrowDtype):
        return "arrow", [_arrow_bytes(array)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", [array.tz_convert(None).to_numpy(), str(dtype.tz)]
    if isinstance(dtype, pd.SparseDtype):
        return "sparse", [array.to_dense(), dtype.fill_value]
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray):
        return "nullable", [array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna(), str(dtype)]
    return "typed", [np.asarray(array, object), str(dtype)]


def _column(values: Any) -> Any:
    """A series' or an index's values, as NumPy's where its dtype is NumPy's."""
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _index(index: pd.Index) -> tuple[str, list[Any]]:
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step, index.name]
    if isinstance(index, pd.MultiIndex):
        return "levels", [list(index.levels), list(index.codes), list(index.names)]
    return "index", [_column(index), index.name, index.freqstr if isinstance(index, pd.DatetimeIndex) else None]


def _as_index(values: Any, name: Any, freq: str | None) -> pd.Index:
    return (
        pd.DatetimeIndex(values, freq, name=name)
        if freq
        else pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    )


def _as_frame(columns: list[Any], index: pd.Index, labels: pd.Index, attrs: dict[Any, Any]) -> pd.DataFrame:
    frame = pd.DataFrame({at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(columns)})
    frame.index, frame.columns, frame.attrs = index, labels, attrs
    return frame


def _as_data_array(values: Any, dims: Any, coords: dict[Any, Any], name: Any, attrs: dict[Any, Any]) -> Any:
    import xarray as xr

    stacked = {dim: index for dim, index in coords.items() if isinstance(index, pd.MultiIndex)}
    array = xr.DataArray(values, {key: one for key, one in coords.items() if key not in stacked}, dims, name, attrs)
    for dim, index in stacked.items():
        array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
    return array


def _data_array(array: Any) -> list[Any]:
    stacked = {dim: index for dim in array.dims if isinstance(index := array.get_index(dim), pd.MultiIndex)}
    own = {name for dim, index in stacked.items() for name in (dim, *index.names)}
    coords = {name: (x.dims, x.to_numpy(), x.attrs) for name, x in array.coords.items() if name not in own}
    return [array.to_numpy(), array.dims, coords | stacked, array.name, array.attrs]


def _from_polars(data: bytes) -> Any:
    import polars as pl

    return pl.read_ipc(io.BytesIO(data))


_BUILDERS: dict[str, Callable[..., Any]] = {
    "objects": lambda items, shape: np.fromiter(items, object, len(items)).reshape(shape),
    "masked": np.ma.masked_array,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "strings": _strings,
    "arrow": _from_arrow,
    "zoned": lambda values, zone: pd.array(values).tz_localize("UTC").tz_convert(zone),
    "sparse": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "nullable": lambda values, missing, dtype: pd.Series(values, dtype=dtype).mask(missing).array,
    "typed": lambda values, dtype: pd.array(values, dtype),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _as_index,
    "frame": _as_frame,
    "DataArray": _as_data_array,
    "polars": _from_polars,
}


class Packer:
    """`records` names the dataclasses and named tuples that may be stored, which go field by field."""

    def __init__(self, records: Mapping[str, type], blob: Any = b"") -> None:
        self.records, self.names = records, {kind: name for name, kind in records.items()}
        self.blob = bytearray(blob)

    def pack(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if name := self.names.get(type(value)):
            names = getattr(value, "_fields", None) or [field.name for field in dataclasses.fields(value)]
            return {"record": name, "fields": {field: self.pack(getattr(value, field)) for field in names}}
        if type(value) is np.ndarray and not value.dtype.hasobject:
            start = len(self.blob)
            self.blob += value.tobytes()
            return {"array": value.dtype.str, "shape": value.shape, "start": start}
        for tag, (kind, to_plain, _) in _SCALARS.items():
            if isinstance(value, kind):
                return {"scalar": tag, "value": self.pack(to_plain(value))}
        if isinstance(value, pd.DataFrame):
            columns = [self._pack_column(label, column) for label, column in value.items()]
            return {"built": "frame", "parts": [columns, *self.pack([value.index, value.columns, value.attrs])]}
        tag, parts = self._parts(value)
        return {"built": tag, "parts": self.pack(parts)}

    def _pack_column(self, label: Any, column: pd.Series) -> Any:
        try:
            return self.pack(_column(column))
        except DataError as error:
            raise DataError(f"Column {label!r}: {error}") from None

    def _parts(self, value: Any) -> tuple[str, list[Any]]:
        home = type(value).__module__.partition(".")[0]
        if np.ma.isMaskedArray(value):
            return "masked", [value.data, np.ma.getmaskarray(value)]
        if isinstance(value, np.ndarray):
            return "objects", [list(value.ravel()), list(value.shape)]
        if isinstance(value, pd.Index):
            return _index(value)
        if isinstance(value, pd.api.extensions.ExtensionArray):
            return _extension(value)
        if home == "xarray":
            return "DataArray", _data_array(value)
        if home == "polars":
            return "polars", [value.write_ipc(None).getvalue()]
        raise DataError(f"A {type(value).__name__} cannot be saved without pickle. Convert it to text, and fit again.")

    def unpack(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.unpack(item) for item in value]
        if not isinstance(value, dict):
            return value
        if "record" in value:
            return self.records[value["record"]](**{name: self.unpack(item) for name, item in value["fields"].items()})
        if "array" in value:
            count = int(np.prod(value["shape"]))
            return np.frombuffer(self.blob, value["array"], count, value["start"]).reshape(value["shape"]).copy()
        if "scalar" in value:
            return _SCALARS[value["scalar"]][2](self.unpack(value["value"]))
        return _BUILDERS[value["built"]](*self.unpack(value["parts"]))
