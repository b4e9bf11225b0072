"""The user's codes for "missing". A number matches by its value, however it is spelt or stored."""

import decimal
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.types import Mask
from lrbayes._data.containers import as_labels
from lrbayes._io import numerals
from lrbayes._io.cells import spelling

Number: TypeAlias = int | float
_EXACT_IN_A_FLOAT = 2**53


def _as_number(text: str) -> Number:
    """Python's spelling of a number as its value. Whole numbers keep all their digits."""
    return int(text) if text.lstrip("+-").isdigit() and len(text) < 40 else float(text)


@dataclass(frozen=True)
class Codes:
    """The codes of one column."""

    spellings: frozenset[str] = frozenset()
    values: frozenset[Number] = frozenset()  # of the codes that are numbers

    @classmethod
    def of(cls, codes: Iterable[object]) -> "Codes":
        """Codes from numbers, text and dates. Text that could have either decimal mark has a point."""
        spellings = frozenset(spelling(code).strip() for code in codes)
        values = set()
        for text in spellings:
            readings = numerals.readings(text)
            if readings:
                values.add(_as_number(readings.get(".") or readings[","]))
        return cls(spellings, frozenset(values))

    def match_text(self, cell: str) -> bool:
        """Whether the cell is spelt as a code, or can only be read as a code's value. 099 is a name, and not 99."""
        if cell in self.spellings:
            return True
        if not self.values or numerals.has_leading_zero(cell):
            return False
        possible = {_as_number(text) for text in numerals.readings(cell).values()}
        return bool(possible) and possible <= self.values

    def match_number(self, value: Number) -> bool:
        """Whether the number is a code, or a fractional one as single precision stores it: -99.9 is -99.90000153."""
        if value in self.values:
            return True
        fractions = (code for code in self.values if code % 1 > 0)
        return any(value == float(np.float32(code)) for code in fractions)

    def match(self, value: object) -> bool:
        """Whether a value of any type is a code."""
        if isinstance(value, str):
            return self.match_text(value.strip())
        if isinstance(value, bool | np.bool_):
            return str(value) in self.spellings
        if isinstance(value, numbers.Integral):
            return self.match_number(int(value))
        if isinstance(value, numbers.Real | decimal.Decimal):
            return self.match_number(float(value))
        return spelling(value) in self.spellings

    def emptied(self, column: pd.Series) -> pd.Series:
        """A typed column with holes in place of its codes."""
        if not self.spellings:
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_categories([level for level in column.cat.categories if self.match(level)])
        is_code = column.notna().to_numpy(copy=True)
        if column.dtype.kind in "iuf":
            # Only the cells that are close to a code need a look each.
            cells = column.to_numpy(float, na_value=np.nan)
            is_code &= np.isclose(cells[:, None], np.array(list(self.values), float)).any(axis=1)
        is_code[is_code] = [self.match(value) for value in column[is_code].tolist()]
        return with_holes(column, is_code)


def with_holes(column: pd.Series, holes: Mask) -> pd.Series:
    """The column with these cells empty, in a dtype that has room for holes and still holds each other value."""
    if not holes.any():
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return narrowed(column.convert_dtypes().mask(holes))
    return column.mask(holes)


def narrowed(column: pd.Series) -> pd.Series:
    """Nullable integers or truth values in NumPy's dtype, unless that would change a value."""
    if not column.hasnans:
        return column.astype(column.dtype.numpy_dtype)
    values = column.dropna()
    if column.dtype.kind == "b" or (values.astype(float).abs() >= _EXACT_IN_A_FLOAT).any():
        return column
    return column.astype(float)


@dataclass(frozen=True)
class NaValues:
    """The option ``na_values``."""

    everywhere: tuple[object, ...] = ()
    by_column: Mapping[str, tuple[object, ...]] = field(default_factory=dict)

    @classmethod
    def of(cls, given: object) -> "NaValues":
        """From one code, a list of codes, or a dict that gives columns their own."""
        if isinstance(given, Mapping):
            return cls(by_column={str(label): tuple(as_labels(codes)) for label, codes in given.items()})
        return cls(everywhere=tuple(as_labels(given)))

    def for_column(self, name: str, as_text: bool = False) -> Codes:
        """A column's codes. One that is kept as text has only those that were given for it by name."""
        own = self.by_column.get(name, ())
        return Codes.of(own if as_text else (*self.everywhere, *own))
