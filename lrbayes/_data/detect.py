"""Reading a column's kind from its dtype and, on request, from its values."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing, warn
from lrbayes._core.types import Array, Label
from lrbayes._data.containers import as_table
from lrbayes._data.kinds import Binary, Bounded, Continuous, Count, Kind, Nominal, Ordinal, Positive

MOST_LEVELS, _MOST_STEPS = 30, 12
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|uid|uuid|seqn|index|rowid|rownames|unnamed: 0)$|^id[\W_])|[a-z](Id|ID)$")
_PERCENT_NAME = re.compile(r"%|percent|(^|[\W_])pct($|[\W_])", re.IGNORECASE)
_DATE = re.compile(r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3,9})[-/. ]\d{2,4}|\d\d?:\d\d)")


def holds_numbers(column: pd.Series) -> bool:
    dtype = column.dtype
    if dtype == np.dtype(object):
        return pd.api.types.infer_dtype(column.dropna()) in _NUMBERS
    return pd.api.types.is_numeric_dtype(dtype) and dtype.kind not in "bc"


def as_floats(column: pd.Series) -> Array:
    """The column's numbers, with NaN in its holes."""
    if column.dtype == np.float64:
        values = column.to_numpy()
    elif holds_numbers(column) or column.isna().all():
        values = (column.astype(object) if column.dtype.kind == "O" else column).to_numpy(float, na_value=np.nan)
    else:
        raise DataError(
            f"Column {column.name!r} must hold numbers, but its dtype is {column.dtype}. "
            "Convert it with pd.to_numeric, or give it a kind with levels, such as lb.Nominal()."
        )
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"Column {column.name!r} is infinite in row {listing(column.index[infinite])}. "
            "Correct the cell, or set it to NaN to have it imputed."
        )
    return values


def check_stray_words(seen: pd.Series, is_number: Array, where: str, remedy: str) -> None:
    """Refuse a column of numbers that a few words have turned into text."""
    words = seen[~is_number]
    # "0", "1", "2", "3+" are the levels of a category; a word used once among numbers is a slip.
    if len(words) == 1 < len(seen) - 2 or (0 < len(words) <= 0.4 * len(seen) and seen[is_number].nunique() > 9):
        cells = ", ".join(f"{word!r} {where} {listing([row])}" for row, word in list(words.items())[:5])
        raise DataError(
            f"Column {seen.name!r} holds numbers, apart from {cells}{' and more' if len(words) > 5 else ''}. "
            f"Correct those cells, or {remedy}."
        )


def _warn_of_near_twins(label: Label, levels: Any) -> None:
    spellings: dict[str, list[str]] = {}
    for level in (level for level in levels if isinstance(level, str)):
        plain = re.sub(r"\x1b\[[\d;]*m|</?\w+>|\*\*|\s|\.$", "", unicodedata.normalize("NFKC", level)).casefold()
        spellings.setdefault(plain, []).append(level)
    if twins := next((own for own in spellings.values() if len(own) > 1), None):
        warn(f"Column {label!r} has the levels {listing(twins)}, which stay apart. If they are one, spell them alike.")


def _kind_of_labels(column: pd.Series) -> Kind | str:
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if declared and column.dtype.ordered:
        return Ordinal()
    try:
        distinct, observed = column.dropna().unique(), column.count()
        set(distinct)
    except (TypeError, NotImplementedError):
        return "nested values"
    if not declared:
        inferred = pd.api.types.infer_dtype(np.asarray(distinct, object))
        if inferred == "string" and all(_DATE.match(text) for text in distinct[:50]):
            return "dates or times"
        if inferred in ("date", "datetime", "datetime64", "time", "timedelta", "period"):
            return "dates or times"
        if inferred != "boolean":
            is_number = pd.to_numeric((seen := column.dropna()).map(str), errors="coerce").notna().to_numpy()
            check_stray_words(seen, is_number, "in row", "leave the column out with exclude=")
    if len(distinct) > MOST_LEVELS or (len(distinct) > max(5, observed / 2) and not declared):
        return "identifiers or free text"
    if not declared:
        _warn_of_near_twins(column.name, distinct)
    return Binary() if len(distinct) == 2 else Nominal()


def _is_identifier(label: Label, x: Array, n_rows: int) -> bool:
    if len(x) < n_rows or (x != np.rint(x)).any():
        return False
    counts_rows = n_rows >= 20 and x[0] in (0, 1) and (np.diff(x) == 1).all()
    return bool(counts_rows or (_ID_NAME.search(str(label)) and len(np.unique(x)) > _MOST_STEPS))


def _kind_of_numbers(label: Label, x: Array) -> Kind:
    distinct, counts = np.unique(x, return_counts=True)
    whole, low, high = bool((distinct == np.rint(distinct)).all()), float(distinct[0]), float(distinct[-1])
    if len(distinct) == 2 and (len(x) >= 6 or (low, high) == (0, 1)):
        return Binary()
    if 2 < len(distinct) <= _MOST_STEPS and len(x) >= (3 if whole else 8) * len(distinct):
        return Ordinal()
    # A spike is an end that is far more common than any value inside.
    usual = max(3 * counts[1:-1].max(initial=1), 0.05 * len(x), 4)
    lower, upper = low if counts[0] > usual else None, high if counts[-1] > usual else None
    if low >= 0 and upper is None:
        upper = 1.0 if high <= 1 else 100.0 if high <= 100 and _PERCENT_NAME.search(str(label)) else None
    if low >= 0 and upper is None and not lower:
        return Count() if whole and counts.max() > max(0.08 * len(x), 4) and np.median(x) < 50 else Positive()
    if lower is None and upper is None:
        return Continuous(transform=True)
    return Bounded(0.0 if lower is None and low >= 0 else lower, upper)


def detect(column: pd.Series, by_values: bool) -> Kind | str:
    """The column's kind, or a few words on why it is passed through."""
    if holds_numbers(column):
        if not by_values:
            return Continuous()
        x = as_floats(column)
        x = x[~np.isnan(x)]
        if len(x) < 2 or x.min() == x.max():
            return Continuous()
        return "identifiers" if _is_identifier(column.name, x, len(column)) else _kind_of_numbers(column.name, x)
    if column.dtype.kind == "b":
        return Binary()
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return "dates or times"
    return "complex numbers" if column.dtype.kind == "c" else _kind_of_labels(column)


def detect_columns(data: Any) -> dict[Label, Kind]:
    """The kinds that ``columns="auto"`` would choose, as a dict to edit and pass as ``columns=``.

    Parameters
    ----------
    data : table of shape (rows, columns)

    Returns
    -------
    dict
        A kind for each column, except those that would be passed through: identifiers, text and dates.

    Examples
    --------
    >>> kinds = lb.detect_columns(lb.datasets.airquality())
    >>> kinds["Month"], kinds["Ozone"]
    (Ordinal(levels=None), Positive(link='auto'))
    >>> model = lb.PPCA(columns=kinds | {"Month": lb.Nominal()})
    """
    found = {label: detect(column, by_values=True) for label, column in as_table(data).frame.items()}
    return {label: kind for label, kind in found.items() if isinstance(kind, Kind)}
