"""Writing a table so that its values stay what they are."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._errors import DataError
from lrbayes._files import check_destination, replacing
from lrbayes.data._reading import optional

_ENDINGS = ("", ".csv", ".tsv", ".txt", ".xlsx", ".parquet")


def check_output(path: str | None, source: str, table: bool = True) -> None:
    """Refuse, before any work is done, what could not or should not be written."""
    if path is None or path == "-":
        return
    target = check_destination(path)
    if target.is_file() and source != "-" and target.samefile(source):
        raise DataError(f"{path} is the input file; write to another name.")
    if table and (ending := target.suffix.lower()) not in _ENDINGS:
        raise DataError(f"Cannot write {ending} files; use one of {' '.join(_ENDINGS[1:])}.")
    if table and ending in (".xlsx", ".parquet"):
        optional("openpyxl" if ending == ".xlsx" else "pyarrow")


def is_text(path: str) -> bool:
    return Path(path).suffix.lower() not in (".xlsx", ".parquet")


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    if len(frame) >= 2**20 or frame.shape[1] > 2**14:
        raise DataError(
            f"A sheet cannot hold {len(frame):,} rows of {frame.shape[1]:,} columns; write .csv or .parquet."
        )
    frame = frame.astype(object).where(frame.notna(), None)
    for label, column in frame.items():
        if any(isinstance(x, str) and (len(x) > 32767 or ILLEGAL_CHARACTERS_RE.search(x)) for x in (label, *column)):
            raise DataError(f"Column {label!r} has text that a sheet cannot hold; write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("lrbayes")

    def cell(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and np.isfinite(value):
            # The writer would round a float to 16 digits.
            own, kind = repr(value), "n"
        elif (
            isinstance(value, bool | None)
            or (isinstance(value, int) and abs(value) < 1e15)
            or (hasattr(value, "isoformat") and getattr(value, "tzinfo", None) is None)
        ):
            return value
        else:
            # Without its type set, text that starts with "=" would be stored as a formula.
            own, kind = str(value), "s"
        result = WriteOnlyCell(sheet, own)
        result.data_type = kind
        return result

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)


def _write_text(frame: pd.DataFrame, target: Any, separator: str) -> None:
    frame = frame.copy()
    for label, column in frame.items():
        if column.dtype.kind == "f" and (column.dropna().abs() < 2**53).all() and not (column.dropna() % 1).any():
            frame[label] = column.astype("Int64")
    # R reads an empty text cell as a level, and NA as a hole.
    frame.to_csv(target, sep=separator, index=False, na_rep="NA", lineterminator="\n", encoding="utf-8")


def write_table(frame: pd.DataFrame, path: str) -> None:
    if path == "-":
        sys.stdout.flush()
        _write_text(frame, sys.stdout.buffer, ",")
        return
    ending = Path(path).suffix.lower()
    with replacing(path) as draft:
        if ending == ".xlsx":
            _write_workbook(frame, draft)
        elif ending == ".parquet":
            frame.to_parquet(draft, index=False)
        else:
            _write_text(frame, draft, "\t" if ending == ".tsv" else ",")
