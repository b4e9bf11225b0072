"""From columns of cells to typed columns."""

import re

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, warn
from lrbayes._data.detect import check_stray_words
from lrbayes._io import numerals
from lrbayes._io.cells import Stored, Verbatim
from lrbayes._io.na_values import Codes, narrowed
from lrbayes._io.options import ReadOptions

HOLES = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N", "#NULL!"]
)
# Among numbers these can only mean a hole, but among words they may be levels.
_HOLES_AMONG_NUMBERS = frozenset(
    ["na", "n.a.", "n.a", "none", "nil", "missing", "nan", "null", "n/a", "-", "--", "?", "\u2013", "\u2014"]
)
_TRUTHS = {"true": True, "false": False}
_AMOUNT = re.compile(r"(?P<sign>[-+]?)\s*(?P<before>[$€£¥]?)\s*(?P<digits>.*?)\s*(?P<after>[%$€£¥]?)")
_WHOLE = re.compile(r"[-+]?\d{1,18}")
_TOO_LONG = re.compile(r"[-+]?\d{19,}")
# At most 15 digits, and no zero at either end: a float gives such a number back as it was spelt.
_PLAIN_NUMBER = re.compile(r"(?=.{1,16}$)-?(0|[1-9]\d{0,14})(\.\d*[1-9])?", re.ASCII)

_MAY_BE_A_NAME = re.compile(r"\d+\.\d+0|\d+[eE]\d+|\+[\d ]+|0\d+\.\d+")  # 1.10, 12E3, +49 170, 01.5


class _Column:
    """A column's cells, and how they read as numbers under each decimal mark.

    Attributes
    ----------
    cells : Series
        Indexed by line number, with NaN in the holes.
    values : list of str
        The distinct cells, less the words that would be holes among numbers.
    unit : str
        A currency or percent sign that all the values have.
    readings : dict
        For each value that is a number, its `numerals.readings`.
    """

    def __init__(self, cells: pd.Series, codes: Codes) -> None:
        distinct = dict.fromkeys(cells.tolist())
        holes = {cell for cell in distinct if cell in HOLES or codes.match_text(cell)}
        self.cells = cells.mask(cells.isin(holes))
        self.codes = codes
        self.values = [cell for cell in distinct if cell not in holes and cell.lower() not in _HOLES_AMONG_NUMBERS]
        self.unit, amounts = _split_off_unit(self.values)
        readings = zip(self.values, map(numerals.readings, amounts), strict=True)
        self.readings = {value: found for value, found in readings if found}

    @property
    def is_numeric(self) -> bool:
        """Whether each value is a number under some decimal mark."""
        return 0 < len(self.readings) == len(self.values)

    def count_under(self, mark: str) -> int:
        """How many values are numbers under this decimal mark."""
        return sum(mark in found for found in self.readings.values())

    def marks(self) -> list[str]:
        """The decimal marks under which all the values are numbers."""
        return [mark for mark in numerals.DECIMAL_MARKS if 0 < self.count_under(mark) == len(self.values)]

    def place_of(self, value: str) -> str:
        """The start of a message about the first cell with this value."""
        line = self.cells.index[self.cells == value][0]
        return f"In column {self.cells.name!r}, {value!r} on line {line}"


def _split_off_unit(values: list[str]) -> tuple[str, list[str]]:
    """The currency or percent sign that all the values share, if any, and the values without it."""
    if not values or not re.search("[%$€£¥]", values[0]):
        return "", values
    amounts = list(filter(None, map(_AMOUNT.fullmatch, values)))
    units = {amount["before"] + amount["after"] for amount in amounts}
    if len(amounts) < len(values) or len(units) > 1:
        return "", values
    return units.pop(), [amount["sign"] + amount["digits"] for amount in amounts]


def typed(cells: pd.DataFrame, separator: str, options: ReadOptions) -> pd.DataFrame:
    """Give each column of a frame of cells, indexed by line number, its type. A workbook's separator is ""."""
    found = {}
    open_columns = {}
    for name, column in cells.items():
        as_text = name in options.text or name in options.untouched
        codes = options.na_values.for_column(name, as_text)
        if _is_verbatim(column):
            found[name] = codes.emptied(_verbatim_text(column))
        elif name in options.text:
            found[name] = codes.emptied(_text(column.mask(column == "")))
        elif name in options.untouched:
            found[name] = codes.emptied(_untouched(column, separator))
        else:
            open_columns[name] = _Column(column, codes)
    marks = [column.marks() for column in open_columns.values()]
    # One column of 1,5 settles what 1,234 means in another.
    evident = {possible[0] for possible in marks if len(possible) == 1}
    for name, column in open_columns.items():
        found[name] = _parsed(column, options.decimal, evident, separator)
        if not separator and found[name].dtype.kind in "if":
            _warn_of_lost_spelling(column)
    return pd.DataFrame({name: found[name] for name in cells.columns})


# Text


def _text(cells: pd.Series) -> pd.Series:
    """Cells and NaN, as plain strings in pandas' usual dtype for them."""
    return cells.map(str, na_action="ignore").infer_objects()


def _is_verbatim(cells: pd.Series) -> bool:
    """Whether lrbayes wrote this column as text."""
    others = [cell for cell in cells.tolist() if not isinstance(cell, Verbatim)]
    return len(others) < len(cells) and set(others) <= {"", "NA"}


def _verbatim_text(cells: pd.Series) -> pd.Series:
    """The text of a column that lrbayes wrote. Its other cells are the holes."""
    return _text(cells.where([isinstance(cell, Verbatim) for cell in cells.tolist()]))


def _untouched(cells: pd.Series, separator: str) -> pd.Series:
    """A column as numbers if that loses nothing of its spelling, and otherwise as text. "NA" may be Namibia."""
    column = _Column(cells, Codes())
    written = {cell for cell in cells.tolist() if cell not in ("", "NA")}
    may_group_thousands = separator == ";" and any("." in cell for cell in written)
    if written and all(map(_is_plain_number, written)) and not may_group_thousands:
        return _numbers(column, ".")
    return _text(cells.mask(cells == ""))


def _is_plain_number(cell: str) -> bool:
    """Whether the cell would be written again as it is, were it read as a number."""
    if isinstance(cell, Stored):
        return numerals.is_number(cell.value) and not numerals.has_leading_zero(cell)
    return bool(_PLAIN_NUMBER.fullmatch(cell))


# Numbers


def _parsed(column: _Column, decimal: str | None, evident: set[str], separator: str) -> pd.Series:
    """A column as identifiers, numbers, truth values or words, whichever its cells are."""
    if _holds_identifiers(column):
        return _text(column.cells)
    if not column.is_numeric:
        return _words(column)
    numbers = _numbers(column, _decimal_mark(column, decimal, evident, separator))
    if column.unit:
        warn(f"Column {column.cells.name!r} was read as numbers, without its {column.unit!r}.")
    # Only now is the value known of a cell such as -9,999.
    return column.codes.emptied(numbers)


def _warn_of_lost_spelling(column: _Column) -> None:
    """Point out a sheet's column of text, such as the versions 1.10 and 1.1, that is something else as numbers."""
    if any(isinstance(value, Stored) for value in column.values):
        return
    changed = [value for value in column.values if _MAY_BE_A_NAME.fullmatch(value)]
    if changed:
        warn(
            f"Column {column.cells.name!r} is text in the workbook, such as {changed[0]!r}, but was read as numbers. "
            "To keep it as it is written, name it with the option text."
        )


def _holds_identifiers(column: _Column) -> bool:
    """Leading zeros, or more digits than an integer holds, would be lost in a number."""
    if all(map(str.isdigit, column.values)) and any(map(numerals.has_leading_zero, column.values)):
        return True
    all_whole = all(value.lstrip("+-").isdigit() for value in column.values)
    return all_whole and any(map(_TOO_LONG.fullmatch, column.values))


def _decimal_mark(column: _Column, given: str | None, evident: set[str], separator: str) -> str:
    """The decimal mark of a numeric column: the given one, the only possible one, or that of the other columns."""
    marks = [mark for mark in column.marks() if given in (None, mark)]
    if not marks:
        usual = given or max(numerals.DECIMAL_MARKS, key=column.count_under)
        odd = next(value for value, found in column.readings.items() if usual not in found)
        raise DataError(
            f"{column.place_of(odd)} has another decimal mark than the rest. Correct it, or the option decimal."
        )
    if len(marks) == 1:
        return marks[0]
    unclear = next((value for value, found in column.readings.items() if found["."] != found[","]), None)
    if unclear is None:
        return "."
    if len(evident) == 1:
        return min(evident)
    if "." in unclear and separator != ";":
        return "."
    raise DataError(
        f"{column.place_of(unclear)} may have a decimal mark or a thousands separator. Say which mark is decimal, "
        "with the option decimal."
    )


def _numbers(column: _Column, mark: str) -> pd.Series:
    """A numeric column's values: integers if all are whole and none is missing, and otherwise floats."""
    spelt = {value: found[mark] for value, found in column.readings.items()}
    cells = column.cells
    if all(map(_WHOLE.fullmatch, spelt.values())):
        whole = {value: int(text) for value, text in spelt.items()}
        integers = pd.array(list(map(whole.get, cells.tolist())), "Int64")
        return narrowed(pd.Series(integers, cells.index, name=cells.name))
    real = {value: float(text) for value, text in spelt.items()}
    return pd.Series([real.get(cell, np.nan) for cell in cells.tolist()], cells.index, float, cells.name)


def _words(column: _Column) -> pd.Series:
    """A column that is not all numbers, as truth values or text. A few words among numbers are an error."""
    cells = column.cells
    words = {cell.lower() for cell in cells.dropna().unique()}
    if not words:
        return cells.astype(float)
    if words <= _TRUTHS.keys():
        return narrowed(cells.str.lower().map(_TRUTHS).astype("boolean"))
    if column.readings:
        seen = cells[cells.isin(column.values)]
        is_number = seen.isin(list(column.readings)).to_numpy()
        check_stray_words(seen, is_number, "on line", "mark them as missing with the option na_values")
    return _text(cells)
