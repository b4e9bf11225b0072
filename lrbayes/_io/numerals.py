"""Numbers as people write them: with either decimal mark, and perhaps with their thousands set apart."""

import numbers
import re

from lrbayes._io.cells import Stored

DECIMAL_MARKS = (".", ",")
_SPACES = " '\u2019\xa0\u202f\u2009"  # between thousands, under either decimal mark
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    """All the numbers that can be written with this decimal mark."""
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[decimal]}{_SPACES}]\d{{3}})+"
    digits = rf"(\d+|{grouped})([{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+\u2212]?({digits})([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)", re.ASCII)


def _translation(decimal: str) -> dict[int, int | None]:
    """A table for `str.translate` that gives Python's spelling."""
    return str.maketrans("\u2212" + decimal, "-.", _OTHER_MARK[decimal] + _SPACES)


_PATTERNS = {mark: _pattern(mark) for mark in DECIMAL_MARKS}
_TRANSLATIONS = {mark: _translation(mark) for mark in DECIMAL_MARKS}


def is_number(value: object) -> bool:
    """Whether a value is a real number. Python counts True and False as such, and we do not."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def readings(cell: str) -> dict[str, str]:
    """The cell in Python's spelling, for each decimal mark under which it is a number.

    "1,5" has one reading and "1,234" two that differ. A number that a workbook stores reads alike under both.
    """
    if isinstance(cell, Stored):
        return dict.fromkeys(DECIMAL_MARKS, str(cell)) if is_number(cell.value) else {}
    return {mark: cell.translate(_TRANSLATIONS[mark]) for mark in DECIMAL_MARKS if _PATTERNS[mark].fullmatch(cell)}


def has_leading_zero(cell: str) -> bool:
    """Whether the cell is a run of digits such as 007."""
    return bool(re.fullmatch(r"0\d+", cell))
