"""NumPy's and pandas' containers, taken apart into simpler values and built again. The tags are part of the format."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.types import Label
from lrbayes._storage.other_tables import arrow_bytes, arrow_table
from lrbayes._storage.times import Frequency, frequency_of, with_frequency, zone_from, zone_name

Values: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray


class Parts(NamedTuple):
    """A container as the tag of its builder, and the builder's arguments."""

    tag: str
    arguments: list[object]
    details: dict[str, object] | None = None  # keyword arguments, without which a reader still gets the right values


def values_of(labelled: pd.Series | pd.Index) -> Values:
    """A series' or an index's values, as NumPy's where its dtype is NumPy's."""
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def parts_of(value: object) -> Parts | None:
    """The parts of an array that is more than plain bytes, or of an index. None for anything else."""
    if isinstance(value, np.ma.MaskedArray):
        return Parts("masked", [value.data, np.ma.getmaskarray(value)])
    if isinstance(value, np.ndarray):
        return Parts("objects", [list(np.asarray(value).ravel()), list(value.shape)])
    if isinstance(value, pd.Index):
        return _parts_of_index(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _parts_of_extension(value)
    return None


def _parts_of_index(index: pd.Index) -> Parts:
    """An index's labels, with its names and its frequency."""
    if isinstance(index, pd.RangeIndex):
        return Parts("range", [index.start, index.stop, index.step, index.name])
    if isinstance(index, pd.MultiIndex):
        return Parts("levels", [list(index.levels), list(index.codes), list(index.names)])
    frequency = frequency_of(index)
    if frequency is None or (isinstance(frequency, str) and isinstance(index, pd.DatetimeIndex)):
        return Parts("index", [values_of(index), index.name, frequency])
    return Parts("index", [values_of(index), index.name, None], {"offset": frequency})


def _parts_of_extension(array: pd.api.extensions.ExtensionArray) -> Parts:
    """The values of one of pandas' own dtypes, with what defines that dtype."""
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Parts("categorical", [array.codes, dtype.categories, bool(dtype.ordered)])
    if isinstance(dtype, pd.StringDtype):
        return Parts("strings", [array.to_numpy(object, na_value=None), str(dtype.storage), dtype.na_value is pd.NA])
    if isinstance(dtype, pd.ArrowDtype):
        return Parts("arrow", [_column_as_arrow(array)])
    if isinstance(dtype, pd.DatetimeTZDtype):
        return Parts("zoned", [array.tz_convert(None).to_numpy(), zone_name(dtype.tz)])
    if isinstance(dtype, pd.SparseDtype):
        return Parts("sparse", [array.to_dense(), dtype.fill_value])
    if isinstance(dtype, pd.IntervalDtype) and isinstance(dtype.subtype, pd.DatetimeTZDtype):
        return Parts("intervals", [array.left, array.right, array.closed])
    if isinstance(array, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray):
        return Parts("nullable", [array.to_numpy(dtype.numpy_dtype, na_value=dtype.type(0)), array.isna(), str(dtype)])
    return Parts("typed", [np.asarray(array, object), str(dtype)])


def _column_as_arrow(array: pd.arrays.ArrowExtensionArray) -> bytes:
    """An Arrow stream of one column."""
    import pyarrow as pa

    return arrow_bytes(pa.table({"x": pa.array(array)}))


def _objects(items: list[object], shape: list[int]) -> np.ndarray:
    """An array of objects, in which a list stays one cell."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def _strings(values: np.ndarray, storage: str, nullable: bool) -> Values:
    """Text whose holes are pd.NA if `nullable`, or else NaN."""
    try:
        dtype = pd.StringDtype(storage) if nullable else pd.StringDtype(storage, np.nan)
        return pd.array(values, dtype)
    except (ImportError, TypeError):
        # This installation has no such storage; the values are the same in another.
        return pd.array(values, "string" if nullable else object)


def _arrow(data: bytes) -> Values:
    """The column of an Arrow stream."""
    return pd.arrays.ArrowExtensionArray(arrow_table(data)["x"])


def _zoned(universal_times: np.ndarray, zone: str) -> Values:
    """Times in their zone."""
    return pd.array(universal_times).tz_localize("UTC").tz_convert(zone_from(zone))


def _nullable(values: np.ndarray, missing: np.ndarray, dtype: str) -> Values:
    """Numbers or booleans with a mask."""
    return pd.Series(values, dtype=dtype).mask(missing).array


def _index(values: Values, name: Label, frequency: str | None, offset: Frequency = None) -> pd.Index:
    """An index of one level, in the dtype of its values."""
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    return with_frequency(index, frequency or offset)


def _frame(columns: list[Values], index: pd.Index, labels: pd.Index, attrs: dict[Label, object]) -> pd.DataFrame:
    """A frame whose columns keep their dtypes."""
    frame = pd.DataFrame({at: pd.Series(values, dtype=values.dtype) for at, values in enumerate(columns)})
    frame.index = index
    frame.columns = labels
    frame.attrs = attrs
    return frame


BUILDERS: dict[str, Callable[..., object]] = {
    "objects": _objects,
    "masked": np.ma.masked_array,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "strings": _strings,
    "arrow": _arrow,
    "zoned": _zoned,
    "sparse": lambda values, fill: pd.arrays.SparseArray(values, fill_value=fill),
    "intervals": lambda left, right, closed: pd.arrays.IntervalArray.from_arrays(left, right, closed),
    "nullable": _nullable,
    "typed": lambda values, dtype: pd.array(values, dtype),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    "frame": _frame,
}
