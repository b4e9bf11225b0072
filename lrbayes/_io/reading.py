"""`lb.read_table`: from a file of any format to a frame."""

import gzip
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from lrbayes._core.errors import DataError, ModelError, warn
from lrbayes._data.containers import Table, as_labels, require_columns
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._io import delimited, formats, layout, parsing, workbooks
from lrbayes._io.cells import spelling
from lrbayes._io.decoding import decode
from lrbayes._io.na_values import NaValues
from lrbayes._io.options import ReadOptions
from lrbayes._io.parquet import read_parquet
from lrbayes._io.statistical import read_statistical

_GZIP = b"\x1f\x8b"


class FileContents(NamedTuple):
    """What a file holds."""

    frame: pd.DataFrame
    cells: pd.DataFrame | None  # of a text file or a sheet: the same table, as it was written


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    na_values: object = (),
    text: object = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SPSS, Stata or SAS file, as people save them.

    The encoding, the separator, the decimal mark, a title above the header and the usual spellings of
    "missing" are recognised. What is ambiguous is an error that names the line and the option to set, and so is
    an option that has no meaning for the file's format. Identifiers with leading zeros, and dates in text files
    and workbooks, stay text.

    Parameters
    ----------
    path : str or Path
        "-" is standard input.
    sep : str, optional
        The separator of a text file.
    decimal : {".", ","}, optional
        The decimal mark of a text file, or of the numbers that a workbook holds as text.
    encoding : str, optional
        Of a text, .xls, .sav, Stata or SAS file.
    header : int, optional
        The line of names in a text file or a sheet, counting from 1; or 0 if there is none.
    sheet : str, optional
        The name of a workbook's sheet.
    na_values : list, or dict of lists by column
        Further cells that mean "missing", such as -99. Numbers match by value, so -99 also matches -99.00.
        A labelled value matches by its code or by its label.
    text : list of labels
        Columns to keep as text, as they are written. A list of `na_values` does not apply to them.

    Returns
    -------
    DataFrame of shape (rows, columns)

    Warns
    -----
    DataWarning
        Of lines that were skipped, and of values that look like undeclared codes for "missing".

    Examples
    --------
    >>> lb.datasets.airquality().to_csv("air.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    >>> lb.read_table("air.csv").equals(lb.datasets.airquality())
    True
    >>> int(lb.read_table("air.csv", na_values={"Month": [9]})["Month"].isna().sum())
    30
    """
    as_text = tuple(str(label) for label in as_labels(text))
    options = ReadOptions(sep, decimal, encoding, header, sheet, NaValues.of(na_values), as_text)
    frame = read_file(path, options).frame
    warn_of_missing_codes(frame, exclude=[label for label in frame.columns if str(label) in as_text])
    return frame


def read_file(path: str | os.PathLike[str], options: ReadOptions) -> FileContents:
    """Read a file, or standard input for "-", by the reader of its format."""
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"read_table takes the path of a file, not a {type(path).__name__}.")
    source = Path(path).expanduser()
    ending = Path(source.name.lower().removesuffix(".gz")).suffix
    if ending == ".parquet" and source.is_dir():
        formats.check_options_apply(options, formats.PARQUET)
        with _blaming(path):
            return _typed_contents(read_parquet(source, options), options)
    content = sys.stdin.buffer.read() if path == "-" else source.read_bytes()
    with _blaming(path):
        if content.startswith(_GZIP):
            content = gzip.decompress(content)
        file_format = formats.recognise(content, ending)
    formats.check_options_apply(options, file_format)
    if file_format in (formats.DELIMITED, formats.XLSX, formats.XLS):
        with _blaming(path):
            split = _split(content, file_format, options)
        return _parsed_contents(split, options)
    with _blaming(path):
        if file_format == formats.PARQUET:
            return _typed_contents(read_parquet(content, options), options)
        return _typed_contents(read_statistical(content, file_format, options), options)


@contextmanager
def _blaming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Turn the errors of the libraries that read files, of which each has its own, into one of ours."""
    try:
        yield
    except (DataError, ModelError, MemoryError, Warning):
        raise
    except Exception as error:
        name = os.fspath(path)
        reason = str(error).strip()
        if "encoding" in reason or isinstance(error, UnicodeError):
            raise DataError(
                f"The text in {name!r} cannot be decoded ({reason!r}); name its code page with the option encoding."
            ) from error
        raise DataError(f"{name!r} is damaged, or is not in the format that it seems to be in ({reason!r}).") from error


def _split(content: bytes, file_format: formats.Format, options: ReadOptions) -> delimited.Split:
    """The lines of a text file or of a sheet. A sheet has no separator."""
    if file_format == formats.XLSX:
        return delimited.Split(workbooks.read_xlsx(content, options.sheet), "")
    if file_format == formats.XLS:
        return delimited.Split(workbooks.read_xls(content, options.sheet, options.encoding), "")
    return delimited.split(decode(content, options.encoding), options.sep)


def _check_columns(frame: pd.DataFrame, options: ReadOptions) -> None:
    """Refuse a table that is empty, repeats a name, or lacks a column that an option names."""
    names = [str(label) for label in Table(frame).frame.columns]
    require_columns(options.text, names, "The option text")
    require_columns(options.na_values.by_column, names, "The option na_values")


def _parsed_contents(split: delimited.Split, options: ReadOptions) -> FileContents:
    """Find the table among the lines, and type its columns."""
    cells = layout.columns_of(split.lines, options.header)
    _check_columns(cells, options)
    frame = parsing.typed(cells, split.separator, options)
    if frame.iloc[0].isna().all() and (cells.iloc[0] != "").any():
        warn(f"Line {frame.index[0]} has no value, and is kept as a row of holes. Delete it if it only gives units.")
    return FileContents(frame.reset_index(drop=True), cells.reset_index(drop=True))


def _typed_contents(frame: pd.DataFrame, options: ReadOptions) -> FileContents:
    """Finish a table that came with its own types, by spelling out the columns that are wanted as text."""
    _check_columns(frame, options)
    for position, label in enumerate(frame.columns):
        if str(label) in options.text:
            column = frame.iloc[:, position]
            # The array yields single precision as such, and so 0.1 is not spelt 0.10000000149.
            spelt = pd.Series([spelling(value) for value in column.array], column.index)
            frame.isetitem(position, spelt.mask(column.isna()))
    return FileContents(frame, None)
