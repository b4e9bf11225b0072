"""Recognising a table that already holds imputations: stacked, or side by side as in Stata's wide style.

Analysed as one table, stacked imputations count each row many times, and give standard errors far too small.
"""

import re
from typing import NamedTuple

import pandas as pd

from lrbayes._core.errors import DataError

# Stata adds these to any table that is `mi set`, also before it has imputations.
STATA_COLUMNS = ("_mi_m", "_mi_id", "_mi_miss")
_SPSS_ORIGINAL = "Original data"  # its label for table 0
_STATA_WIDE_NAME = re.compile(r"_([1-9]\d*)_(.+)")


class _Stacking(NamedTuple):
    """How a program marks stacked tables. Table 0, if there is one, has the holes."""

    program: str
    table: str  # the column that numbers the tables
    others: tuple[str, ...] = ()  # its further columns that are no data


_MICE = _Stacking("mice's long form", ".imp", (".id",))
_STACKINGS = (
    _Stacking("Stata's mi", "_mi_m", STATA_COLUMNS),
    _Stacking("Stata's ice", "_mj", ("_mi",)),
    _Stacking("SPSS", "Imputation_"),
    _Stacking("SAS", "_Imputation_"),
)


class LongForm(NamedTuple):
    """The imputations that a file holds."""

    frame: pd.DataFrame  # for `Imputations.from_long`
    stacking: _Stacking
    evidence: str  # for messages, such as "the column '_mi_m' of Stata's mi"

    def first_table(self) -> tuple[str, pd.DataFrame]:
        """The number of the lowest table, which is 0 for the one with holes, and its rows."""
        column = self.frame[self.stacking.table]
        numbers = _table_numbers(column)
        if numbers.hasnans:
            # The tables have names, and no order but the file's.
            name = repr(str(column.iloc[0]))
            rows = self.frame[column.isin(column.iloc[:1])]
        else:
            name = f"{numbers.min():g}"
            rows = self.frame[numbers == numbers.min()]
        return name, rows.drop(columns=[self.stacking.table, *self.stacking.others], errors="ignore")


def find_imputations(frame: pd.DataFrame) -> LongForm | None:
    """The imputations of mice, Stata, SPSS or SAS that a table holds, or None if it is an ordinary table."""
    if _MICE.table in frame:
        return _stacked(frame, _MICE)
    for stacking in _STACKINGS:
        # Formats for exchange change the case of names.
        spelt = [name for name in frame.columns if name.lower() == stacking.table.lower()]
        if spelt and _table_numbers(frame[spelt[0]]).max() > 0:
            return _stacked(frame.rename(columns={spelt[0]: stacking.table}), stacking)
    copies = _wide_copies(frame)
    if copies:
        example = next(iter(copies[min(copies)].values()))
        return LongForm(_from_wide(frame, copies), _MICE, f"columns such as {example!r} of Stata's mi")
    return None


def _stacked(frame: pd.DataFrame, stacking: _Stacking) -> LongForm:
    """The record of a table that is stacked already."""
    return LongForm(frame, stacking, f"the column {stacking.table!r} of {stacking.program}")


def _table_numbers(column: pd.Series) -> pd.Series:
    """The number of each line's table, or NaN."""
    written = column.astype(object)
    return pd.to_numeric(written.mask(written == _SPSS_ORIGINAL, 0), errors="coerce")


def _wide_copies(frame: pd.DataFrame) -> dict[int, dict[str, str]]:
    """For each imputation in Stata's wide style, the columns that stand in for others: {2: {"x": "_2_x"}}."""
    copies: dict[int, dict[str, str]] = {}
    for name in frame.columns:
        match = _STATA_WIDE_NAME.fullmatch(name)
        if match and match[2] in frame:
            copies.setdefault(int(match[1]), {})[match[2]] = name
    # Without Stata's own mark, only a first and a second copy of the same columns are convincing.
    repeated = 1 in copies and copies[1].keys() == copies.get(2, {}).keys()
    return copies if "_mi_miss" in frame or repeated else {}


def _from_wide(frame: pd.DataFrame, copies: dict[int, dict[str, str]]) -> pd.DataFrame:
    """Stack the tables of Stata's wide style."""
    imputed = copies[min(copies)].keys()
    if any(own.keys() != imputed for own in copies.values()):
        raise DataError(
            "The file is in the wide style of Stata's mi, but its imputations do not all have the same columns. "
            "In Stata, run mi update and save the file again."
        )
    original = frame.drop(columns="_mi_miss", errors="ignore")
    for own in copies.values():
        original = original.drop(columns=list(own.values()))
    tables = {0: original}
    for number, own in sorted(copies.items()):
        tables[number] = original.assign(**{name: frame[copy] for name, copy in own.items()})
    long = pd.concat(tables, names=[".imp", ".id"]).reset_index()
    for name in imputed:
        columns = [table[name] for table in tables.values()]
        if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
            # Each copy has only the levels that occur in it, and stacking unequal categories gives plain text.
            long[name] = pd.api.types.union_categoricals(columns, ignore_order=True)
    return long
