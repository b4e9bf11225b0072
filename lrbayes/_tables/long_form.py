"""The long form: all the tables stacked, with a column that numbers them and one that labels their rows."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing, warn
from lrbayes._core.types import Label
from lrbayes._data.containers import as_table, require_columns
from lrbayes._tables.foreign import find_original, from_tables
from lrbayes._tables.store import CompletedTables, column_codes, varying


class Dialect(NamedTuple):
    """A tool's names for the long form's own columns."""

    table: Label  # numbers the tables; 0 is the data with its holes
    row: Label = None  # labels the rows, if there is such a column
    flag: Label = None  # 1 in the data's incomplete rows; the tables may then hold only those


_MICE = Dialect(".imp", ".id")
_DIALECTS = (
    _MICE,
    Dialect("_mi_m", "_mi_id", "_mi_miss"),  # Stata's flong and mlong
    Dialect("_mj", "_mi"),  # Stata's ice
    Dialect("Imputation_"),  # SPSS
    Dialect("_Imputation_"),  # SAS
)


def to_long(tables: CompletedTables, include_original: bool) -> pd.DataFrame:
    """The tables in mice's long form."""
    if not len(tables):
        raise DataError("There is no table to stack; these imputations are an empty slice.")
    frames = [tables.frame(at) for at in range(len(tables))]
    clashing = [name for name in (_MICE.table, _MICE.row) if name in list(frames[0].columns)]
    if clashing:
        raise DataError(f"The long form adds the column {listing(clashing)}, which the table has; rename it.")
    numbers = list(range(1, len(frames) + 1))
    if include_original:
        frames.insert(0, tables.with_holes(frames))
        numbers.insert(0, 0)
    index = tables.table.frame.index.to_flat_index()
    labels = index[np.tile(np.arange(len(index)), len(frames))]
    keys = pd.DataFrame({_MICE.table: np.repeat(numbers, len(index)), _MICE.row: labels})
    return pd.concat([keys, pd.concat(frames, ignore_index=True)], axis=1)


def from_long(long: object, table_column: Label = None, row_column: Label = None) -> CompletedTables:
    """Read a long form whose lines are in any order."""
    frame = as_table(long).frame
    keys = [table_column, row_column, *(dialect.table for dialect in _DIALECTS), *(one.row for one in _DIALECTS)]
    levels = [name for name in frame.index.names if name is not None and name in keys and name not in frame.columns]
    if levels:
        frame = frame.reset_index(levels)
    dialect = _dialect_of(frame, table_column, row_column)
    parts = _split(frame, dialect)
    if dialect.row is not None:
        parts = _in_one_order(_with_complete_rows(parts, dialect), dialect)
    _check_sizes(parts, dialect)
    own_columns = [label for label in dialect if label is not None and label in frame.columns]
    frames = {number: part.drop(columns=own_columns) for number, part in parts.items()}
    number = _number_of_original(frames, dialect)
    original = None if number is None else frames.pop(number)
    if not frames:
        raise DataError(
            f"{dialect.table!r} is 0 in every line, so the long form holds only the data and no imputation."
        )
    # Beside the data's holes, a column of booleans or whole numbers may have been held as objects.
    return from_tables([_without_object_numbers(part) for part in frames.values()], original)


def _dialect_of(frame: pd.DataFrame, table_column: Label, row_column: Label) -> Dialect:
    """The names that this frame uses. It may lack a column of row labels."""
    require_columns([label for label in (table_column, row_column) if label is not None], frame.columns, "from_long")
    present = list(frame.columns)
    known = [dialect for dialect in _DIALECTS if dialect.table in present and table_column in (None, dialect.table)]
    if not known and table_column is None:
        raise DataError(
            "The long form needs a column that numbers the table of every line: mice's '.imp', Stata's '_mi_m' "
            f"(after mi convert flong), or the one that imp= names. The columns are {listing(present)}."
        )
    dialect = known[0] if known else _MICE._replace(table=table_column)
    if row_column is not None:
        return dialect._replace(row=row_column)
    return dialect if dialect.row in present else dialect._replace(row=None)


def _as_number(value: object) -> float | str:
    """A table's number, be it 2, 2.0 or "2"; or else its name."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _natural_order(number: float | str) -> list[tuple[str, float]]:
    """A key that puts "imp9" before "imp10", and numbers before names."""
    if not isinstance(number, str):
        return [("", number)]
    return [(text, float(digits or 0)) for text, digits in re.findall(r"(\D*)(\d*)", number)]


def _split(frame: pd.DataFrame, dialect: Dialect) -> dict[float | str, pd.DataFrame]:
    """The tables by number, in order, each with its row labels for an index."""
    codes, values = pd.factorize(frame[dialect.table])
    numbers = [_as_number(value) for value in values]
    if np.any(codes < 0) or any(pd.isna(number) or number in ("", "NA", ".") for number in numbers):
        raise DataError(f"The column {dialect.table!r} has empty cells; it must number the table of every line.")
    distinct = sorted(set(numbers), key=_natural_order)
    rank = {number: at for at, number in enumerate(distinct)}
    ranks = np.array([rank[number] for number in numbers])[codes]
    parts = {}
    for at, part in frame.groupby(ranks):
        index = pd.RangeIndex(len(part)) if dialect.row is None else pd.Index(part[dialect.row].array)
        parts[distinct[at]] = part.set_axis(index)
    return parts


def _with_complete_rows(parts: dict[float | str, pd.DataFrame], dialect: Dialect) -> dict[float | str, pd.DataFrame]:
    """The tables with the rows that Stata's mlong keeps only in the data, since they had nothing to fill."""
    original = parts.get(0)
    if dialect.flag is None or original is None or not original.index.is_unique:
        return parts
    whole = {}
    for number, part in parts.items():
        absent = original[~original.index.isin(part.index)]
        if dialect.flag in absent and absent[dialect.flag].isin([1, "1"]).any():
            raise DataError(f"Table {_shown(number)} lacks rows that {dialect.flag!r} marks as incomplete.")
        whole[number] = pd.concat([part, absent]) if len(absent) else part
    return whole


def _in_one_order(parts: dict[float | str, pd.DataFrame], dialect: Dialect) -> dict[float | str, pd.DataFrame]:
    """The tables with their rows matched by label: as they are if all agree, and sorted otherwise."""
    first_number, first = next(iter(parts.items()))
    if all(part.index.equals(first.index) for part in parts.values()):
        return parts
    labels = first.index.append([part.index for part in list(parts.values())[1:]])
    if labels.is_unique:
        # The labels count the lines of the whole file, and say nothing of which rows are the same.
        return {number: _sorted(part) for number, part in parts.items()}
    for number, part in parts.items():
        unshared = first.index.symmetric_difference(part.index, sort=False)
        if len(unshared):
            raise DataError(
                f"Only one of the tables {_shown(first_number)} and {_shown(number)} has the rows whose "
                f"{dialect.row!r} is {listing(unshared)}. Every table must have every row."
            )
    return {number: _sorted(part) for number, part in parts.items()}


def _sorted(part: pd.DataFrame) -> pd.DataFrame:
    """A table in the order of its row labels, or of their text if they cannot be compared."""
    try:
        return part.sort_index(kind="stable")
    except TypeError:
        return part.sort_index(kind="stable", key=lambda index: index.map(repr))


def _check_sizes(parts: dict[float | str, pd.DataFrame], dialect: Dialect) -> None:
    """Refuse tables of unequal lengths."""
    first_number, first = next(iter(parts.items()))
    for number, part in parts.items():
        if len(part) != len(first):
            raise DataError(
                f"{dialect.table!r} is {_shown(first_number)} in {len(first)} lines but {_shown(number)} in "
                f"{len(part)}. Every table must have every row."
            )


def _shown(number: float | str) -> str:
    """A table's number or name, for a message."""
    return repr(number) if isinstance(number, str) else f"{number:g}"


def _number_of_original(frames: dict[float | str, pd.DataFrame], dialect: Dialect) -> float | str | None:
    """Which table is the data with its holes: number 0 unless it is plainly an imputation, or one that plainly is."""
    if 0 not in frames:
        at = find_original(list(frames.values()))
        return None if at is None else list(frames)[at]
    others = [frame for number, frame in frames.items() if number != 0]
    if not _is_imputation(frames[0], others):
        return 0
    warn(
        f"The lines whose {dialect.table!r} is 0 have no holes, so they are taken as one more imputation. If they are "
        "the original data, leave them out."
    )
    return None


def _is_imputation(frame: pd.DataFrame, others: Sequence[pd.DataFrame]) -> bool:
    """Whether a table has no hole that others fill, and differs from them, as when tables are counted from 0."""
    differs = False
    for label in frame.columns:
        codes = column_codes([frame, *others], label)
        disputed = varying(codes)
        if np.any(codes[0, disputed] < 0):
            return False
        differs |= bool(disputed.any())
    return differs


def _without_object_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its columns of objects in the dtypes of their values, unless those are text."""
    result = frame.copy(deep=False)
    for label, column in frame.items():
        if column.dtype == np.dtype(object) and column.infer_objects().dtype.kind in "biuf":
            result[label] = column.infer_objects()
    return result
