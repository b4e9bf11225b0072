"""Taking over the completed tables of another tool."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing, warn
from lrbayes._core.types import Label
from lrbayes._data.containers import Table, as_table
from lrbayes._tables.store import CompletedTables, column_codes, varying


def from_tables(tables: object, data: object = None) -> CompletedTables:
    """Store m tables. A cell counts as filled where they disagree, or where `data` is empty and they are not."""
    wrapped = _wrapped(tables)
    first = wrapped[0].frame
    frames = [_conformed(table.frame, first, f"Table {at}") for at, table in enumerate(wrapped)]
    original = None if data is None else _conformed(as_table(data).frame, first, "data")
    unfilled = find_original(frames)
    if unfilled is not None:
        raise DataError(
            f"Table {unfilled} is empty wherever the others are filled, so it is the data and no imputation. "
            "Pass it as data=."
        )
    base = first.copy()
    rows = {}
    values = {}
    shuffled = []
    for label in first.columns:
        codes = column_codes(frames, label)
        filled = varying(codes)
        if _is_shuffled(codes):
            shuffled.append(label)
        if original is not None:
            filled |= original[label].isna().to_numpy() & (codes[0] >= 0)
        if filled.any():
            stacked = _stacked_column(frames, label)
            base[label] = pd.Series(stacked.array[: len(first)], first.index, stacked.dtype)
            rows[label] = np.flatnonzero(filled)
            plain = stacked.to_numpy(None if isinstance(stacked.dtype, np.dtype) else object)
            values[label] = plain.reshape(len(frames), -1)[:, filled]
    if shuffled:
        warn(
            f"The tables hold the same values of {listing(shuffled)} in other orders, so their rows do not match. "
            "Pooling is unaffected, but plots and clusters would be wrong. Label the rows by an index, or by '.id'."
        )
    wrapped[0].frame = base
    cells = []
    for at in range(len(frames)):
        cells.append({label: own[at] for label, own in values.items()})
    return CompletedTables(wrapped[0], rows, cells)


def _wrapped(tables: object) -> list[Table]:
    """The argument as a list of tables."""
    is_one_table = hasattr(tables, "columns") or getattr(tables, "ndim", 3) != 3
    if isinstance(tables, Iterable) and not is_one_table and not isinstance(tables, str | Mapping):
        wrapped = [as_table(table) for table in tables]
        if wrapped:
            return wrapped
    raise DataError("Pass a list of completed tables; for a long form, use Imputations.from_long.")


def _conformed(frame: pd.DataFrame, first: pd.DataFrame, name: str) -> pd.DataFrame:
    """The frame with the first table's rows. They are matched by label if it has the same ones, else by position."""
    unshared = set(frame.columns) ^ set(first.columns)
    if unshared:
        raise DataError(
            f"{name} differs from table 0 in the columns {listing(sorted(unshared, key=str))}; all must have the same."
        )
    if len(frame) != len(first):
        raise DataError(f"{name} has {len(frame)} rows and table 0 has {len(first)}; all must have the same.")
    if frame.index.equals(first.index) or not (frame.index.is_unique and first.index.is_unique):
        return frame
    positions = frame.index.to_flat_index().get_indexer(first.index.to_flat_index())
    return frame.iloc[positions] if np.all(positions >= 0) else frame


def _stacked_column(frames: Sequence[pd.DataFrame], label: Label) -> pd.Series:
    """One column of all the tables. If some lack a rare level, the order that another declares is kept."""
    columns = [frame[label] for frame in frames]
    if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        fullest = max((column.dtype for column in columns), key=lambda dtype: len(dtype.categories))
        if all(column.cat.categories.isin(fullest.categories).all() for column in columns):
            columns = [column.cat.set_categories(fullest.categories, fullest.ordered) for column in columns]
    return pd.concat(columns, ignore_index=True)


def _is_shuffled(codes: np.ndarray) -> bool:
    """Whether most cells of a column differ between the tables, though all hold the same many values."""
    if codes.max() < 10 or varying(codes).mean() < 0.5:
        return False
    return not varying(np.sort(codes, axis=1)).any()


def find_original(frames: Sequence[pd.DataFrame]) -> int | None:
    """The position of the one frame that is empty in every cell in which the frames disagree, if there is one."""
    candidates = np.ones(len(frames), bool)
    for label in frames[0].columns:
        codes = column_codes(frames, label)
        candidates &= np.all(codes[:, varying(codes)] < 0, axis=1)
        if not candidates.any():
            return None
    return int(candidates.argmax()) if candidates.sum() == 1 < len(frames) else None
