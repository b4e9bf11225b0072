"""Writing a table so that it reads back with the same values."""

import decimal
import io
import json
import re
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from lrbayes._core.display import printable
from lrbayes._core.errors import DataError
from lrbayes._core.files import replacing
from lrbayes._io.cells import Stored, spelling
from lrbayes._io.formats import optional_package
from lrbayes._io.xlsx_writing import check_fits_a_sheet, write_xlsx

_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".parquet")
_BARE_NAME = re.compile(r"[\w.]([\w. -]*[\w.])?")
_NEEDS_QUOTES = re.compile(r'[",\t\r\n]')
_ROWS_AT_ONCE = 20_000


def ending_of(path: str) -> str:
    """The ending that chooses a file's format. Without one, as for standard output, that is CSV."""
    return Path(path).suffix.lower() or ".csv"


def check_format(path: str) -> None:
    """Refuse a format that cannot be written."""
    ending = ending_of(path)
    if ending not in _ENDINGS:
        raise DataError(f"Cannot write {ending} files; use one of {' '.join(_ENDINGS)}.")
    if ending == ".xlsx":
        optional_package("openpyxl")
    if ending == ".parquet":
        optional_package("pyarrow")


def check_contents(frame: pd.DataFrame, path: str, copies: int = 1) -> None:
    """Refuse a table of which the format cannot hold so many copies. This is quick, so it can precede the work."""
    ending = ending_of(path)
    if ending == ".xlsx":
        check_fits_a_sheet(frame, copies)
    elif ending != ".parquet":
        for label, column in frame.items():
            texts = [label] if column.dtype.kind in "iufb" else [label, *column.tolist()]
            if any(isinstance(text, str) and "\0" in text for text in texts):
                raise DataError(f"Column {label!r} has a NUL character, which a text file cannot hold; write .parquet.")


def write_table(frame: pd.DataFrame, path: str) -> None:
    """Write the columns, whole or not at all, in the format that the ending names. "-" is standard output."""
    check_contents(frame, path)
    ending = ending_of(path)
    prepare = _of_one_type if ending == ".parquet" else _in_cells
    frame = pd.DataFrame({label: prepare(column) for label, column in frame.items()})
    if path == "-":
        _print(frame)
        return
    with replacing(path) as draft:
        if ending == ".xlsx":
            write_xlsx(frame, draft)
        elif ending == ".parquet":
            frame.to_parquet(draft, index=False)
        else:
            with draft.open("w", encoding="utf-8", newline="") as file:
                file.writelines(_text_lines(frame, "\t" if ending == ".tsv" else ","))


def _print(frame: pd.DataFrame) -> None:
    """Write CSV to standard output: exactly to a pipe or a file, and with control characters spelt out to a person."""
    lines = _text_lines(frame, ",")
    if sys.stdout.isatty():
        sys.stdout.writelines(printable(line.removesuffix("\n")) + "\n" for line in lines)
    elif isinstance(sys.stdout, io.TextIOWrapper):
        # Its own encoding and line ends may be those of a Windows console.
        sys.stdout.flush()
        sys.stdout.buffer.writelines(line.encode() for line in lines)
    else:
        sys.stdout.writelines(lines)


def _of_one_type(column: pd.Series) -> pd.Series:
    """The column for Parquet, which needs one type where pandas allows any objects."""
    import pyarrow

    if column.dtype != object:
        return column
    # Decimals whose holes were filled with floats.
    if set(map(type, column.dropna())) > {decimal.Decimal}:
        return column.astype(float)
    try:
        pyarrow.array(column, from_pandas=True)
    except pyarrow.ArrowException:
        return _in_cells(column).map(spelling, na_action="ignore")
    return column


def _in_cells(column: pd.Series) -> pd.Series:
    """The column for a format that has only numbers and text.

    Levels such as 1, 2, 3 become text, or a later regression would fit one slope to them. Lists and records become
    JSON, since NumPy would print them rounded and cut short.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.astype(object).map(spelling, na_action="ignore").astype(object)
    if column.dtype.kind != "O" or not any(isinstance(value, list | dict | np.ndarray) for value in column.tolist()):
        return column
    cells = [json.dumps(value, default=_for_json, ensure_ascii=False) for value in column.tolist()]
    return pd.Series(cells, column.index, name=column.name).mask(column.isna())


def _for_json(value: object) -> object:
    """A stand-in for a value that JSON lacks."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


# Text files


def _text_lines(frame: pd.DataFrame, separator: str) -> Iterator[str]:
    """The header and the rows, with their line ends."""
    yield separator.join(_name(column) for _, column in frame.items()) + "\n"
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        rows = frame.iloc[start : start + _ROWS_AT_ONCE]
        columns = [_text_cells(column) for _, column in rows.items()]
        for cells in zip(*columns, strict=True):
            yield separator.join(cells) + "\n"


def _quoted(text: str) -> str:
    """Text in quotes, with its own quotes doubled."""
    return '"' + text.replace('"', '""') + '"'


def _is_text(value: object) -> bool:
    """Whether a value that is no hole must be read back as text."""
    return not isinstance(value, Stored | int | float | np.number | np.bool_ | decimal.Decimal)


def _name(column: pd.Series) -> str:
    """A column's name. That of a column of text is in quotes, like its cells."""
    name = str(column.name)
    holds_text = column.dtype.kind not in "iufb" and any(map(_is_text, column.dropna().tolist()))
    return _quoted(name) if holds_text or not _BARE_NAME.fullmatch(name) else name


def _text_cells(column: pd.Series) -> list[str]:
    """A column's cells. All text is in quotes, which tell "007" from 7 and "NA" from a hole."""
    is_single = getattr(column.dtype, "numpy_dtype", column.dtype) == np.float32
    values = list(column.to_numpy(np.float32, na_value=np.nan)) if is_single else column.tolist()
    cells = []
    for value, is_hole in zip(values, column.isna().tolist(), strict=True):
        if is_hole:
            # R reads an empty cell among text as a level, and NA as a hole.
            cells.append("NA")
        elif _is_text(value) or (isinstance(value, Stored) and _NEEDS_QUOTES.search(value)):
            cells.append(_quoted(spelling(value)))
        else:
            cells.append(spelling(value))
    return cells
