"""Whether a table came back from a file as it went in."""

from collections.abc import Mapping

import numpy as np
import pandas as pd


def first_difference(saved: pd.DataFrame, loaded: pd.DataFrame) -> str | None:
    """The first part of the table that changed, in words, or None."""
    if not _same_labels(saved.columns, loaded.columns):
        return "the column names"
    if not _same_labels(saved.index, loaded.index):
        return f"the table's index, of dtype {saved.index.dtype},"
    for (label, before), (_, after) in zip(saved.items(), loaded.items(), strict=True):
        if not _same_cells(before, after):
            return f"column {label!r}, of dtype {before.dtype},"
    return None if _same(saved.attrs, loaded.attrs) else "the table's attrs"


def _same_labels(saved: pd.Index, loaded: pd.Index) -> bool:
    """Whether two indexes have the same names, and the same labels at each level."""
    if not _same(list(saved.names), list(loaded.names)):
        return False
    levels = range(saved.nlevels)
    return all(_same_cells(saved.get_level_values(at), loaded.get_level_values(at)) for at in levels)


def _same_cells(saved: pd.Series | pd.Index, loaded: pd.Series | pd.Index) -> bool:
    """Whether two columns have the same dtype and the same values, whatever their indexes."""
    both_zoned = isinstance(saved.dtype, pd.DatetimeTZDtype) and isinstance(loaded.dtype, pd.DatetimeTZDtype)
    if both_zoned:
        # Libraries name a zone differently, so compare the instants and what the clocks show.
        pairs = [(times.array.tz_convert(None), times.array.tz_localize(None)) for times in (saved, loaded)]
        return all(before.equals(after) for before, after in zip(*pairs, strict=True))
    if saved.dtype == np.dtype(object) or loaded.dtype == np.dtype(object):
        return _same(saved.tolist(), loaded.tolist())
    if saved.dtype != loaded.dtype:
        return False
    return saved.array.equals(loaded.array) or _same(saved.tolist(), loaded.tolist())


def _same(saved: object, loaded: object) -> bool:
    """Equality through nested containers, in which a missing value equals itself."""
    if type(saved) in (str, int, bool):
        return saved == loaded
    if isinstance(saved, pd.DataFrame):
        return isinstance(loaded, pd.DataFrame) and first_difference(saved, loaded) is None
    if isinstance(saved, Mapping) and isinstance(loaded, Mapping):
        return _same(list(saved.items()), list(loaded.items()))
    if isinstance(saved, list | tuple) and isinstance(loaded, list | tuple):
        return len(saved) == len(loaded) and all(map(_same, saved, loaded))
    if hasattr(saved, "tolist") and hasattr(loaded, "tolist"):
        return _same(saved.tolist(), loaded.tolist())
    if pd.api.types.is_scalar(saved) and pd.isna(saved):
        return type(saved) is type(loaded) and pd.isna(loaded)
    return bool(saved == loaded)
