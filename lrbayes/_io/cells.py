"""The cells of a text file or a sheet.

Every cell is a string, so that one piece of code lays out and types both. Where a file says more of a cell than
its spelling, the cell is one of the subclasses here.
"""

import datetime
from typing import NamedTuple, Self

import numpy as np


class Line(NamedTuple):
    """A line of a text file, or a row of a sheet."""

    number: int  # from 1, as an editor or a spreadsheet shows it
    cells: list[str]


class Verbatim(str):
    """Text that lrbayes wrote as text. It is not trimmed, and is no number or hole however it looks."""


class Stored(str):
    """A spelling together with its value: a number, a date, a truth value, or text that nothing has interpreted."""

    value: object

    def __new__(cls, spelling: str, value: object) -> Self:
        cell = super().__new__(cls, spelling)
        cell.value = value
        return cell


class Covered(str):
    """A cell under a merged range. It looks empty, as in the sheet, but has the content of the range's first cell."""

    content: str
    first_line: int

    def __new__(cls, content: str, first_line: int) -> Self:
        cell = super().__new__(cls)
        cell.content = content
        cell.first_line = first_line
        return cell


def uncovered(cell: str) -> str:
    """The cell, or the content of the merged range that covers it."""
    return cell.content if isinstance(cell, Covered) else cell


def spelling(value: object) -> str:
    """A value as people write it: whole numbers without ".0", and dates without a time of midnight."""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time() and value.tzinfo is None:
        return value.date().isoformat()
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 2**53:
        return str(int(value))
    return str(value)
