"""Writing a workbook in which text stays text and numbers keep all their digits."""

import datetime
import decimal
import io
import math
import re
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._io.cells import Stored, spelling
from lrbayes._io.workbooks import ESCAPED_CHARACTER, OWN_SHEET, TEXT_FORMAT

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet._write_only import WriteOnlyWorksheet

_MOST_ROWS = 2**20 - 1  # under the header
_MOST_COLUMNS = 2**14
_LONGEST_TEXT = 32_767
_LARGEST_EXACT = 10**15  # a spreadsheet keeps 15 digits
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LOOKS_ESCAPED = re.compile(f"(?={ESCAPED_CHARACTER.pattern})_")


def check_fits_a_sheet(frame: pd.DataFrame, copies: int) -> None:
    """Refuse a table, repeated so many times, that is too large for a sheet or has text that a cell cannot hold."""
    rows = copies * len(frame)
    if rows > _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise DataError(f"A sheet cannot hold {rows:,} rows of {frame.shape[1]:,} columns; write .csv or .parquet.")
    for label, column in frame.items():
        values = [label] if column.dtype.kind in "iufb" else [label, *column.tolist()]
        texts = [value for value in values if isinstance(value, str)]
        if any(len(text) > _LONGEST_TEXT or _NOT_IN_XML.search(text) for text in texts):
            raise DataError(f"Column {label!r} has text that a sheet cannot hold; write .csv or .parquet.")


def write_xlsx(frame: pd.DataFrame, path: Path) -> None:
    """Write the names and the rows to a workbook of one sheet."""
    from openpyxl import Workbook

    # Lists have become text since the first check, and may be too long.
    check_fits_a_sheet(frame, copies=1)
    book = Workbook(write_only=True)
    sheet = book.create_sheet(OWN_SHEET)
    sheet.append([_cell(sheet, str(label)) for label in frame.columns])
    values = frame.astype(object).where(frame.notna(), None)
    for row in values.itertuples(index=False, name=None):
        sheet.append([_cell(sheet, value) for value in row])
    saved = io.BytesIO()
    book.save(saved)
    _copy_keeping_returns(saved, path)


def _cell(sheet: "WriteOnlyWorksheet", value: object) -> object:
    """A value that openpyxl stores rightly as it is, or else a cell whose type is set."""
    if isinstance(value, Stored):
        value = value.value
        if isinstance(value, str):
            return _string_cell(sheet, value)
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool) or _is_storable_time(value):
        return value
    if isinstance(value, int | float | decimal.Decimal):
        is_storable = abs(value) < _LARGEST_EXACT if isinstance(value, int) else math.isfinite(value)
        # Left to itself, openpyxl would round a float to 16 digits.
        return _typed_cell(sheet, str(value), "n" if is_storable else "s")
    cell = _string_cell(sheet, spelling(value))
    cell.number_format = TEXT_FORMAT
    return cell


def _string_cell(sheet: "WriteOnlyWorksheet", text: str) -> "Cell":
    """A cell of text. Without its type set, text that starts with "=" would be stored as a formula."""
    return _typed_cell(sheet, _LOOKS_ESCAPED.sub("_x005F_", text), "s")


def _typed_cell(sheet: "WriteOnlyWorksheet", content: str, data_type: str) -> "Cell":
    """A cell with this content, as a number ("n") or a string ("s")."""
    from openpyxl.cell import WriteOnlyCell

    cell = WriteOnlyCell(sheet, content)
    cell.data_type = data_type
    return cell


def _is_storable_time(value: object) -> bool:
    """Whether a value is a date or time that a sheet holds: from March 1900, to the millisecond, and without a zone."""
    if not isinstance(value, datetime.date | datetime.time):
        return False
    if isinstance(value, datetime.date) and (value.year, value.month) < (1900, 3):
        return False
    is_finer = getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0)
    return not is_finer and getattr(value, "tzinfo", None) is None


def _copy_keeping_returns(saved: io.BytesIO, path: Path) -> None:
    """Copy a workbook with its carriage returns as XML's entity. Bare ones would be read as line feeds."""
    with zipfile.ZipFile(saved) as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            content = source.read(name)
            if name.startswith("xl/worksheets/"):
                content = content.replace(b"\r", b"&#13;")
            target.writestr(name, content)
