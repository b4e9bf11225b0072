"""From columns of text to typed columns."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._errors import DataError, warn
from lrbayes._types import Label
from lrbayes.data._detect import check_stray_words

MISSING = frozenset(
    ["", ".", "NA", "N/A", "n/a", "#N/A", "#NA", "#NV", "<NA>", "NaN", "nan", "NAN", "NULL", "null", "\\N", "#NULL!"]
)
# Among numbers these can only mean a hole, but among words they may be levels.
_MISSING_NUMBER = frozenset(
    ["na", "n.a.", "n.a", "none", "nil", "missing", "nan", "null", "n/a", "-", "--", "?", "\u2013", "\u2014"]
)
_TRUTHS = {"true": True, "false": False}
_UNIT = re.compile(r"([-+]?)\s*([$€£¥]?)\s*(.*?)\s*([%$€£¥]?)")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} '\u2019\xa0\u202f\u2009]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?|[-+]?(?i:inf|infinity)", re.ASCII
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class _Column:
    """A column's distinct cells, and which of them read as numbers under each decimal mark."""

    def __init__(self, cells: pd.Series, missing: Collection[str]) -> None:
        self.cells, self.unit = cells.mask(cells.isin(missing)), ""
        self.distinct = list(self.cells.dropna().unique())
        self.bare = [cell for cell in self.distinct if cell.lower() not in _MISSING_NUMBER]
        self.forms = dict(zip(self.bare, self.bare, strict=True))
        if self.bare and re.search("[%$€£¥]", self.bare[0]):
            parts: Any = [_UNIT.fullmatch(cell) for cell in self.bare]
            if all(parts) and len(units := {part[2] + part[4] for part in parts}) == 1:
                self.unit, self.forms = units.pop(), {part[0]: part[1] + part[3] for part in parts}
        self.valid = {
            mark: {x for x, form in self.forms.items() if own.fullmatch(form)} for mark, own in _PATTERNS.items()
        }

    def marks(self) -> set[str]:
        """The decimal marks under which every cell is a number."""
        return {mark for mark, valid in self.valid.items() if valid and len(valid) == len(self.forms)}

    def is_code(self) -> bool:
        """Leading zeros, or more digits than an integer holds, would be lost in a number."""
        return any(re.fullmatch(r"0\d+|\d{19,}", cell) for cell in self.bare) and all(map(str.isdigit, self.bare))

    def numbers(self, mark: str) -> pd.Series:
        strip = str.maketrans(
            {"\u2212": "-", mark: "."} | dict.fromkeys(".,".replace(mark, "") + " '\u2019\xa0\u202f\u2009")
        )
        plain = {cell: form.translate(strip) for cell, form in self.forms.items()}
        cells = self.cells.map(plain)
        if all(re.fullmatch(r"[-+]?\d{1,18}", form) for form in plain.values()):
            whole = pd.Series(
                pd.array([None if x != x else int(x) for x in cells], "Int64"), cells.index, name=cells.name
            )
            return (
                whole.astype("int64")
                if not whole.hasnans
                else whole
                if whole.abs().max() > 2**53
                else whole.astype(float)
            )
        return pd.Series(np.array([float(x) for x in cells]), cells.index, name=cells.name)


def _mark(column: _Column, given: str | None, elsewhere: set[str], separator: str) -> str | None:
    marks = column.marks() & ({given} if given else {".", ","})
    unclear = next((cell for cell in column.bare if re.search("[.,]", cell)), None)
    if len(marks) < 2 or unclear is None:
        return max(marks, default=None)
    if len(elsewhere) == 1:
        return max(elsewhere)
    if "." in unclear and separator != ";":
        return "."
    line = column.cells.index[column.cells == unclear][0]
    raise DataError(
        f"In column {column.cells.name!r}, {unclear!r} on line {line} may have a decimal mark or a thousands "
        "separator. Say which mark is decimal, with the option decimal."
    )


def _as_text(column: _Column, given: str | None) -> pd.Series:
    cells, numbers = column.cells, column.valid["."] | column.valid[","]
    if numbers and len(numbers) == len(column.forms):
        odd = next(
            cell
            for cell in column.bare
            if cell not in column.valid[given or max(column.valid, key=lambda x: len(column.valid[x]))]
        )
        raise DataError(
            f"In column {cells.name!r}, {odd!r} on line {cells.index[cells == odd][0]} has another decimal mark than "
            "the rest. Correct it, or the option decimal."
        )
    if column.distinct and {cell.lower() for cell in column.distinct} <= _TRUTHS.keys():
        return cells.str.lower().map(_TRUTHS).astype("boolean" if cells.hasnans else bool)
    if numbers:
        seen = cells[cells.isin(column.bare)]
        check_stray_words(
            seen, seen.isin(numbers).to_numpy(), "on line", "mark them as missing with the option na_values"
        )
    return cells.infer_objects() if column.distinct else cells.astype(float)


def typed(
    cells: pd.DataFrame, separator: str, decimal: str | None, na_values: Collection[str], text: Collection[Label]
) -> pd.DataFrame:
    """Type a frame of text that is indexed by line number. The columns in `text` stay as they are written."""
    columns = {x: _Column(column, MISSING | set(na_values)) for x, column in cells.items() if x not in text}
    elsewhere = {max(marks) for column in columns.values() if len(marks := column.marks()) == 1}
    found = {}
    for label, own in cells.items():
        if (column := columns.get(label)) is None:
            found[label] = own.mask(own == "").infer_objects()
        elif column.is_code():
            found[label] = column.cells.infer_objects()
        elif mark := _mark(column, decimal, elsewhere, separator):
            found[label] = column.numbers(mark)
            if column.unit:
                warn(f"Column {label!r} was read as numbers, without its {column.unit!r}.")
        else:
            found[label] = _as_text(column, decimal)
    return pd.DataFrame(found)
