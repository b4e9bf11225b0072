"""From an Excel workbook, .xlsx or .xls, to lines of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from lrbayes._core.errors import DataError, listing, warn
from lrbayes._io.cells import Covered, Line, Stored, Verbatim, spelling
from lrbayes._io.formats import optional_package
from lrbayes._io.layout import trimmed
from lrbayes._io.numerals import is_number

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
    from xlrd import Book
    from xlrd.sheet import Cell

# In a sheet of this name, which is the one that the command writes, a cell with the format Text is verbatim.
OWN_SHEET = "lrbayes"
TEXT_FORMAT = "@"
# How Excel stores a character that XML cannot, such as _x000D_ for a carriage return.
ESCAPED_CHARACTER = re.compile(r"_x(00[01][0-9A-Fa-f]|005[Ff])_")

_MERGED_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]+\d+:[A-Z]+\d+)["']""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")


class _Merged(NamedTuple):
    """A merged range, by positions from 0."""

    rows: range
    columns: range


def _cell(value: object, number_format: str | None) -> str:
    """A sheet's value as a cell."""
    if value is None:
        return ""
    if isinstance(value, str):
        return trimmed(value)
    text = spelling(value)
    # A format of zeros is how a sheet shows an identifier's leading ones.
    if is_number(value) and text.isdigit() and number_format and re.fullmatch("00+", number_format):
        text = text.zfill(len(number_format))
    return Stored(text, value)


def _choose_sheet(names: list[str], hidden: list[str], wanted: str | None) -> str:
    """The wanted sheet, or else the first that the user can see. `names` are the sheets that have cells."""
    if not names:
        raise DataError("The workbook is empty.")
    if wanted is not None:
        if str(wanted) not in names:
            raise DataError(f"The workbook has no sheet named {wanted!r} with cells in it; it has {listing(names)}.")
        return str(wanted)
    visible = [name for name in names if name not in hidden] or names
    if len(visible) > 1:
        warn(f"The workbook has the sheets {listing(visible)}, and the first was read. Choose with the option sheet.")
    return visible[0]


def _lines(rows: list[list[str]], merged: Iterable[_Merged]) -> list[Line]:
    """A sheet's rows at one width, with its merged ranges. A row with nothing in it is like a blank line."""
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    for area in merged:
        _cover(rows, area)
    return [Line(position + 1, row if any(row) else []) for position, row in enumerate(rows)]


def _cover(rows: list[list[str]], area: _Merged) -> None:
    """Give the content of a merged range's first cell to its others."""
    top = area.rows.start
    left = area.columns.start
    if top >= len(rows) or left >= len(rows[top]):
        return
    first = rows[top][left]
    covered = Covered(first, first_line=top + 1)
    for row in rows[top : area.rows.stop]:
        for column in range(left, min(area.columns.stop, len(row))):
            row[column] = covered
    rows[top][left] = first


# .xlsx


def read_xlsx(content: bytes, wanted: str | None) -> list[Line]:
    """The lines of one sheet of an .xlsx workbook."""
    _check_is_workbook(content)
    with warnings.catch_warnings():
        # These are of styles and extensions that would be lost if the workbook were saved again.
        warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
        sheets = _xlsx_sheets(content, formulas=False)
        names = [name for name, sheet in sheets.items() if _has_cells(sheet)]
        hidden = [name for name, sheet in sheets.items() if sheet.sheet_state != "visible"]
        sheet = sheets[_choose_sheet(names, hidden, wanted)]
        # openpyxl's streaming reader, which spares memory, does not report merged ranges.
        with sheet._get_source() as source:
            markup = source.read()
        if _FORMULA.search(markup):
            _check_formulas(sheet, _xlsx_sheets(content, formulas=True)[sheet.title])
        rows = [_xlsx_row(row, is_own=sheet.title == OWN_SHEET) for row in sheet.rows]
    return _lines(rows, map(_xlsx_range, _MERGED_RANGE.findall(markup)))


def _check_is_workbook(content: bytes) -> None:
    """Other things are zip archives too."""
    names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if "[Content_Types].xml" not in names or "xl/workbook.bin" in names:
        raise DataError(
            f"The file is a zip archive of {listing(names, 3)}, and no .xlsx workbook. Unpack it or, if it is a "
            "spreadsheet of another kind, save it as .xlsx or .csv."
        )


def _xlsx_sheets(content: bytes, formulas: bool) -> dict[str, "ReadOnlyWorksheet"]:
    """A workbook's sheets by name, whose cells hold either their formulas or those formulas' stored results."""
    book = optional_package("openpyxl").load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
    for sheet in book.worksheets:
        # Some programs declare the wrong size.
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in book.worksheets}


def _has_cells(sheet: "ReadOnlyWorksheet") -> bool:
    """Whether anything is written in the sheet."""
    return any(set(row) - {None, ""} for row in sheet.values)


def _check_formulas(results: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet") -> None:
    """Refuse a formula that no spreadsheet has computed, since it would be read as a hole."""
    for result_row, formula_row in zip(results.rows, formulas.rows, strict=True):
        for result, formula in zip(result_row, formula_row, strict=True):
            if formula.data_type == "f" and result.value is None and result.data_type != "str":
                raise DataError(
                    f"The formula in {formula.coordinate} has no stored result; open the workbook and save it."
                )


def _xlsx_row(row: Iterable["ReadOnlyCell"], is_own: bool) -> list[str]:
    """The cells of one row."""
    cells: list[str] = []
    for cell in row:
        value = cell.value
        if isinstance(value, str):
            value = ESCAPED_CHARACTER.sub(lambda escape: chr(int(escape[1], 16)), value)
        if is_own and cell.number_format == TEXT_FORMAT and cell.data_type in ("s", "inlineStr"):
            cells.append(Verbatim(value or ""))
        else:
            cells.append(_cell(value, cell.number_format))
    return cells


def _xlsx_range(reference: bytes) -> _Merged:
    """A range such as A2:A4."""
    left, top, right, bottom = optional_package("openpyxl.utils").range_boundaries(reference.decode())
    return _Merged(range(top - 1, bottom), range(left - 1, right))


# .xls


def read_xls(content: bytes, wanted: str | None, encoding: str | None) -> list[Line]:
    """The lines of one sheet of an .xls workbook. Only those from before Excel 97 have an encoding to override."""
    book = optional_package("xlrd").open_workbook(
        file_contents=content, formatting_info=True, encoding_override=encoding, logfile=io.StringIO()
    )
    sheets = {}
    for sheet in book.sheets():
        rows = [_xls_row(row, book) for row in sheet.get_rows()]
        if any(map(any, rows)):
            sheets[sheet.name] = rows
    hidden = [sheet.name for sheet in book.sheets() if sheet.visibility]
    name = _choose_sheet(list(sheets), hidden, wanted)
    ranges = book.sheet_by_name(name).merged_cells
    return _lines(sheets[name], [_Merged(range(*limits[:2]), range(*limits[2:])) for limits in ranges])


def _xls_row(row: Iterable["Cell"], book: "Book") -> list[str]:
    """The cells of one row."""
    cells = []
    for cell in row:
        number_format = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        cells.append(_cell(_xls_value(cell, book), number_format and number_format.format_str))
    return cells


def _xls_value(cell: "Cell", book: "Book") -> object:
    """A cell's value. The format stores dates, truth values and errors as numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_DATE:
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment.time() if 0 <= cell.value < 1 else moment
    return cell.value
