"""Recognising a table that already holds imputations, and bringing it to mice's long form.

Analysed as one table, stacked imputations count each row many times, and give standard errors far too small.
"""

import re
from typing import NamedTuple

import pandas as pd

from lrbayes._errors import DataError, listing

# Stata adds these to any table that is `mi set`, also before it has imputations.
STATA_COLUMNS = ("_mi_m", "_mi_id", "_mi_miss")
_SPSS_ORIGINAL = "Original data"  # its label for table 0
_STATA_WIDE_NAME = re.compile(r"_([1-9]\d*)_(.+)")


class _Stacking(NamedTuple):
    """How a program marks stacked tables. Table 0, if there is one, has the holes."""

    program: str
    table: str  # the column that numbers the tables
    row: str | None  # the column that names the rows; without one they come in the same order in each table


_STACKINGS = (
    _Stacking("Stata's mi", "_mi_m", "_mi_id"),
    _Stacking("Stata's ice", "_mj", "_mi"),
    _Stacking("SPSS", "Imputation_", None),
    _Stacking("SAS", "_Imputation_", None),
)


class LongForm(NamedTuple):
    """The imputations that a file holds."""

    frame: pd.DataFrame  # in mice's long form
    evidence: str  # for messages, such as "the column '_mi_m' of Stata's mi"

    def first_table(self) -> tuple[str, pd.DataFrame]:
        """The number of the lowest table, which is 0 for the one with holes, and its rows."""
        numbers = _table_numbers(self.frame[".imp"])
        rows = self.frame[numbers == numbers.min()]
        return f"{numbers.min():g}", rows.drop(columns=[".imp", ".id"], errors="ignore")


def find_imputations(frame: pd.DataFrame) -> LongForm | None:
    """The imputations of mice, Stata, SPSS or SAS that a table holds, or None if it is an ordinary table."""
    if ".imp" in frame:
        return LongForm(frame, "the column '.imp' of mice's long form")
    # Formats for exchange change the case of names.
    names = {name.lower(): name for name in frame.columns}
    for stacking in _STACKINGS:
        name = names.get(stacking.table.lower())
        if name is not None and _table_numbers(frame[name]).max() > 0:
            long = _from_stacked(frame, stacking._replace(table=name))
            return LongForm(long, f"the column {name!r} of {stacking.program}")
    copies = _wide_copies(frame)
    if copies:
        example = next(iter(copies[min(copies)].values()))
        return LongForm(_from_wide(frame, copies), f"columns such as {example!r} of Stata's mi")
    return None


def _table_numbers(column: pd.Series) -> pd.Series:
    """The number of each line's table."""
    written = column.astype(object)
    numbers = pd.to_numeric(written.mask(written == _SPSS_ORIGINAL, 0), errors="coerce")
    if numbers.hasnans:
        raise DataError(
            f"Column {column.name!r} should number the imputations, but has no number in row "
            f"{listing(column.index[numbers.isna()])}. Correct it, or rename it if the file holds no imputations."
        )
    return numbers


def _from_stacked(frame: pd.DataFrame, stacking: _Stacking) -> pd.DataFrame:
    """Rename another program's columns to mice's."""
    numbers = _table_numbers(frame[stacking.table])
    rows = frame[stacking.row] if stacking.row in frame else frame.groupby(numbers).cumcount() + 1
    long = frame.drop(columns=[stacking.table, stacking.row], errors="ignore").assign(**{".imp": numbers, ".id": rows})
    if stacking.row == "_mi_id" and "_mi_id" in frame:
        long = _with_complete_rows(long)
    return long.drop(columns="_mi_miss", errors="ignore")


def _with_complete_rows(long: pd.DataFrame) -> pd.DataFrame:
    """Turn Stata's mlong style, whose imputations have only the rows that had holes, into flong, which has all."""
    original = long[long[".imp"] == 0]
    imputed = long[long[".imp"] != 0]
    left_out = original[~original[".id"].isin(imputed[".id"])]
    if left_out.empty:
        return long
    if "_mi_miss" in long:
        had_holes = left_out["_mi_miss"] == 1
    else:
        was_filled = original[original[".id"].isin(imputed[".id"])].isna().mean() > imputed.isna().mean()
        had_holes = left_out.loc[:, was_filled].isna().any(axis=1)
    if had_holes.any():
        raise DataError(
            f"The rows with _mi_id {listing(left_out.loc[had_holes, '.id'])} have holes, but no imputations. "
            "In Stata, run mi update and save the file again."
        )
    copies = [left_out.assign(**{".imp": number}) for number in imputed[".imp"].unique()]
    return pd.concat([long, *copies]).sort_values([".imp", ".id"], ignore_index=True)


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
