"""Finding numbers such as -99 and 999 that stand for "missing" but were not declared.

A value is suspected when it is spelt like a code, is at an end of its column, and lies far from the other values.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import listing, warn
from lrbayes._core.types import Floats, Indices, Label
from lrbayes._data.detect import holds_numbers

# Nines are seldom chance, even once: 99, -999, 99.9, -9999.99.
_NINES = re.compile(r"-?99+(\.9+)?")
# These can be chance, and must recur: 98, 997, -88, 777, 9.99, 9, and -1 to -9.
_OTHER_CODES = re.compile(r"-?(9[5-8]|99+[0-8]|88+|77+|66+|9\.9+|[789])|-[1-6]|-10+|-11+")
_MOST_CODES = 6  # at one end of a column
_MOST_COLUMNS_NAMED = 8


def _spelling(value: float) -> str:
    """Seven digits of a fraction are enough for a code, and hide the rounding of single precision."""
    if value.is_integer():
        return f"{value:.0f}"
    return f"{value:.7g}"


def _is_nines(value: float) -> bool:
    """Whether the value is spelt with two or more nines, and no other digit."""
    return bool(_NINES.fullmatch(_spelling(value)))


def _looks_like_code(value: float) -> bool:
    """Whether the value is spelt like any of the usual codes."""
    return _is_nines(value) or bool(_OTHER_CODES.fullmatch(_spelling(value)))


class _Tally(NamedTuple):
    """Distinct values, sorted from one end of a column inwards, and how many cells hold each."""

    values: Floats
    counts: Indices

    def part(self, start: int, stop: int) -> "_Tally":
        """The values from one position up to another."""
        return _Tally(self.values[start:stop], self.counts[start:stop])


def _is_negative_amount(codes: _Tally, others: _Tally) -> bool:
    """Whether the codes are the only negative values, and no tail that just crosses zero. The range is no matter."""
    if not codes.values.max() < 0 <= others.values.min():
        return False
    if any(map(_is_nines, codes.values)):
        return True
    least = others.values[0]
    lower_quartile = others.values[np.searchsorted(others.counts.cumsum(), others.counts.sum() / 4)]
    is_beyond_tail = least - codes.values[-1] >= max(lower_quartile - least, 2 * _usual_step(others))
    piles_up = codes.counts.max() > 2 * others.counts[:5].max()
    return bool(least > 0 and (is_beyond_tail or piles_up))


def _is_far(codes: _Tally, others: _Tally) -> bool:
    """Whether the gap between the codes and the others is too wide for a tail.

    A single cell must be as far from the others as their whole range. Each repeat is further evidence, so the
    gap that is needed falls as 1 / sqrt(cells), down to a quarter of the range.
    """
    gap = abs(codes.values[-1] - others.values[0])
    share = max(codes.counts.sum() ** -0.5, 0.25)
    return bool(gap >= share * np.ptp(others.values) and gap >= 3 * _usual_step(others))


def _usual_step(tally: _Tally) -> float:
    """The median distance between neighbouring values."""
    if len(tally.values) < 2:
        return 1.0
    return float(np.median(np.abs(np.diff(tally.values))))


def _is_one_of_a_series(codes: _Tally, others: _Tally) -> bool:
    """Whether the supposed codes go with the others: as prices, doses, or the numbers that name sites."""
    if codes.values.min() < 0:
        return False
    prices = (others.values % 10 == 9).all()  # 199, 299, 999
    doses = codes.values.max() < 10 and _usual_step(others) > 1  # 1, 3, 9
    # Measurements that recur so often would fill their range, and these leave most of it empty.
    scattered = len(others.values) >= 8 and np.ptp(others.values) > 3 * _usual_step(others) * len(others.values)
    equally_long = len(_spelling(others.values.max())) == len(_spelling(codes.values.max()))
    names = scattered and equally_long and others.counts.min() >= 3
    return bool(prices or doses or names)


def _stand_apart(codes: _Tally, others: _Tally) -> bool:
    """Whether values that are spelt like codes are too unlike the rest of their column to be data."""
    recur = codes.counts.max() >= 3 and len(others.values) > 1
    if not (recur or any(map(_is_nines, codes.values))):
        return False
    if _is_one_of_a_series(codes, others):
        return False
    return _is_negative_amount(codes, others) or _is_far(codes, others)


def _codes_at_one_end(tally: _Tally) -> list[float]:
    """The codes among the first few values of the tally."""
    values = tally.values
    found: list[float] = []
    for size in range(1, min(_MOST_CODES + 1, len(values))):
        if not _looks_like_code(values[size - 1]):
            break
        # A code at the far end would make the others' range seem wide.
        stop = len(values)
        while stop > size + 1 and abs(values[stop - 1]) > 10 and _looks_like_code(values[stop - 1]):
            stop -= 1
        if _stand_apart(tally.part(0, size), tally.part(size, stop)):
            found = values[:size].tolist()
    return found


def _codes_among_numbers(cells: Floats) -> list[str]:
    """The suspected codes among a column's cells, of shape (rows,), which may hold NaN."""
    cells = cells[np.isfinite(cells)]
    if not len(cells) or not (_looks_like_code(cells.min()) or _looks_like_code(cells.max())):
        return []
    values, counts = np.unique(cells, return_counts=True)
    low = _codes_at_one_end(_Tally(values, counts))
    high = _codes_at_one_end(_Tally(values[::-1], counts[::-1]))
    if len(low) + len(high) >= len(values):
        return []
    return [_spelling(code) for code in sorted(low + high)]


def _codes_among_words(column: pd.Series) -> list[str]:
    """Levels such as "-99" in a column whose other levels hold no digit."""
    if pd.api.types.infer_dtype(column) not in ("string", "categorical"):
        return []
    levels = [str(level) for level in column.dropna().unique()]
    codes = []
    for level in levels:
        if _NINES.fullmatch(level):
            codes.append(level)
        elif re.search(r"\d", level):
            return []
    return codes if len(codes) < len(levels) else []


def suspected_codes(column: pd.Series) -> list[str]:
    """The values of a column that seem to mean "missing", as they would be typed."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "iuf":
        column = column.astype(float)
    if holds_numbers(column):
        return _codes_among_numbers(column.to_numpy(float, na_value=np.nan))
    return _codes_among_words(column)


def warn_of_missing_codes(frame: pd.DataFrame, exclude: Collection[Label] = ()) -> None:
    """Give one warning that names the suspected codes of all the columns that are not excluded."""
    excluded = set(exclude)
    findings = []
    for label, column in frame.items():
        if label in excluded:
            continue
        codes = suspected_codes(column)
        if codes:
            findings.append(f"{' and '.join(codes)} in column {listing([label])}")
    if not findings:
        return
    named = "; ".join(findings[:_MOST_COLUMNS_NAMED])
    if len(findings) > _MOST_COLUMNS_NAMED:
        named += f"; and more in {len(findings) - _MOST_COLUMNS_NAMED} other columns"
    warn(
        f"These values look like codes for missing data, being far from all others, but count as observed: {named}. "
        "If they are codes, read the file with the option na_values, or empty those cells."
    )
