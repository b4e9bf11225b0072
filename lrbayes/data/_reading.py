"""`lb.read_table`: one reader for each format."""

import datetime
import importlib
import io
import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from lrbayes._errors import DataError, check_choice, listing, warn
from lrbayes.data import _grid, _parsing, _text_files
from lrbayes.data._containers import Table, as_labels
from lrbayes.data._text_files import Lines

_STATISTICAL = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(f"This format needs the package {name}: install it, or lrbayes's extra 'readers'.") from None


def _cell_text(value: Any, style: str = "") -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0 and abs(value) < 1e15:
        # A format of zeros is how a sheet shows an identifier's leading ones.
        return str(int(value)).zfill(len(style) if re.fullmatch("00+", style) else 0)
    # The exponent keeps 1.234 from looking like a number with a thousands separator.
    return (
        ""
        if value is None
        else re.sub(r"^(-?\d{1,3}\.\d{3})$", r"\1e0", repr(value))
        if isinstance(value, float)
        else str(value)
    )


def _choose_sheet(names: list[str], sheet: str | None) -> str:
    if sheet is not None and sheet not in names:
        raise DataError(f"The workbook has no sheet {sheet!r} with cells in it; it has {listing(names)}.")
    if not names:
        raise DataError("The workbook is empty.")
    if sheet is None and len(names) > 1:
        warn(f"The workbook has the sheets {listing(names)}, and the first was read. Choose with the option sheet.")
    return sheet or names[0]


def _workbook(raw: bytes, sheet: str | None) -> Lines:
    values, formulas = (
        optional("openpyxl").load_workbook(io.BytesIO(raw), True, data_only=only) for only in (True, False)
    )
    for own in (*values.worksheets, *formulas.worksheets):
        own.reset_dimensions()
    name = _choose_sheet([own.title for own in values.worksheets if any(any(row) for row in own.values)], sheet)
    rows = []
    for row, written in zip(values[name].rows, formulas[name].rows, strict=True):
        for cell, formula in zip(row, written, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type != "str":
                raise DataError(
                    f"The formula in {formula.coordinate} has no stored result; open the workbook and save it."
                )
        rows.append([_cell_text(cell.value, cell.number_format or "") for cell in row])
    return _padded(rows)


def _old_workbook(raw: bytes, sheet: str | None) -> Lines:
    optional("xlrd")
    sheets = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, keep_default_na=False)
    frame = sheets[_choose_sheet([name for name, own in sheets.items() if own.size], sheet)]
    return _padded([_cell_text(value) for value in row] for row in frame.itertuples(index=False))


def _padded(rows: Iterable[list[str]]) -> Lines:
    """A sheet's rows at one width. An empty one is like a blank line."""
    width = max(map(len, rows := list(rows)))
    return [(at + 1, row + [""] * (width - len(row)) if any(row) else []) for at, row in enumerate(rows)]


def _statistical(path: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    """Columns whose values all have labels become categories, ordered if the file says that they are ordinal."""
    options = {"encoding": encoding} if encoding else {}
    frame, meta = getattr(optional("pyreadstat"), f"read_{kind}")(str(path), **options)
    for name, column in frame.items():
        labels = dict(sorted(meta.variable_value_labels.get(name, {}).items(), key=lambda item: str(type(item[0]))))
        if labels and set(column.dropna()) <= labels.keys() and len(set(labels.values())) == len(labels):
            ordered = meta.variable_measure.get(name) == "ordinal"
            frame[name] = pd.Categorical(
                column.map(labels), [labels[code] for code in sorted(set(column.dropna()))], ordered
            )
        elif pd.api.types.infer_dtype(column) == "string":
            frame[name] = column.mask(column == "")
    return frame


def read_with_text(
    path: Any, sep: Any, decimal: Any, encoding: Any, header: Any, sheet: Any, na_values: Any, text: Any
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The table and, for a delimited file, its cells as they were written."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    raw = sys.stdin.buffer.read() if path == "-" else (path := Path(path).expanduser()).read_bytes()
    ending, separator = Path(path).suffix.lower(), ""
    try:
        if ending in _STATISTICAL:
            return _statistical(path, _STATISTICAL[ending], encoding), None
        if raw.startswith(b"PAR1") or ending == ".parquet":
            return pd.read_parquet(io.BytesIO(raw), engine=optional("pyarrow").__name__), None
        if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            lines = (_workbook if raw.startswith(b"PK") else _old_workbook)(raw, sheet)
        else:
            raw = optional("gzip").decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
            lines, separator = _text_files.split(_text_files.decode(raw, encoding), sep)
    except DataError:
        raise
    except Exception as error:  # each reader has errors of its own
        raise DataError(f"{path} is damaged, or is not in the format that it seems to be in ({error}).") from error
    cells = Table(_grid.columns_of(lines, header)).frame
    frame = _parsing.typed(cells, separator, decimal, [str(x) for x in as_labels(na_values)], as_labels(text))
    if frame.iloc[0].isna().all() and (cells.iloc[0] != "").any():
        warn(f"Line {frame.index[0]} has no value, and is kept as a row of holes. Delete it if it only gives units.")
    return frame.reset_index(drop=True), cells.reset_index(drop=True) if separator else None


def read_table(
    path: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    na_values: Any = (),
    text: Any = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SPSS, Stata or SAS file, as people save them.

    The encoding, the separator, the decimal mark, a title above the header and the usual spellings of
    "missing" are recognised. What is ambiguous is an error that names the line and the option to set.
    Identifiers with leading zeros, and dates in text files and workbooks, stay text.

    Parameters
    ----------
    path : str or Path
    sep, decimal, encoding : str, optional
    header : int, optional
        The line of names, counting from 1; or 0 if there is none.
    sheet : str, optional
    na_values : list
        Further cells that mean "missing", such as -99.
    text : list of labels
        Columns to keep as they are written.

    Returns
    -------
    DataFrame of shape (rows, columns)

    Examples
    --------
    >>> lb.datasets.airquality().to_csv("air.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    >>> lb.read_table("air.csv").equals(lb.datasets.airquality())
    True
    """
    return read_with_text(path, sep, decimal, encoding, header, sheet, na_values, text)[0]
