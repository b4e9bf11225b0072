"""From the text of a CSV or TSV file to lines of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import NamedTuple

from lrbayes._core.errors import DataError
from lrbayes._io.cells import Line, Verbatim

# How the command's files start: a long form, or a table of results. In them, quotes mean "this is text".
_OWN_HEADER = re.compile(r'\.imp([,\t])"?\.id"?\1|"term"([,\t])(?:estimate|slope|delta)\b')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[^\w\r\n]*(?=\r|\n)')
_FEW_LINES = re.compile(r"(?:[^\r\n]*[\r\n]*){5}")
_SEPARATORS = ("\t", ";", "|", ",")  # commas come last, since they may be decimal
_SPELT_SEPARATORS = {"\\t": "\t", "tab": "\t"}
_WAS_QUOTED = "\0"  # the csv module does not say which cells had quotes, and decoded text has no NUL


class Split(NamedTuple):
    """A text file's lines of cells, and the separator that gave them."""

    lines: list[Line]
    separator: str


def split(text: str, separator: str | None) -> Split:
    """Split at the given separator, or else at the one that the text declares or shows."""
    hint = _EXCEL_HINT.match(text)
    if hint:
        text = text[hint.end() :]
        separator = separator or hint[1]
    own = _OWN_HEADER.match(text)
    if own:
        separator = separator or own[1] or own[2]
    separator = _SPELT_SEPARATORS.get(separator or "", separator) or _guess_separator(text)
    if len(separator) != 1 or separator in '"\r\n':
        raise DataError(f"The separator must be one character, and no quote or line break; not {separator!r}.")
    lines = _lines(_tidied(text, separator, mark_quoted=bool(own)), separator)
    if own:
        lines = [Line(line.number, list(map(_verbatim_if_quoted, line.cells))) for line in lines]
    return Split(lines, separator)


def _tidied(text: str, separator: str, mark_quoted: bool = False) -> str:
    """The text without the padding that a strict reader would refuse, or would take for further cells."""
    if separator == " ":
        return re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    if '"' not in text:
        return text
    border = re.escape(separator) + r"\r\n"
    quoted_cell = rf'(?<![^{border}]) *"([^"]*+(?:""[^"]*+)*+)" *(?![^{border}])'
    opening = '"' + _WAS_QUOTED if mark_quoted else '"'
    return re.sub(quoted_cell, lambda cell: f'{opening}{cell[1]}"', text)


def _verbatim_if_quoted(cell: str) -> str:
    """Turn the mark that `_tidied` left into the cell's type."""
    return Verbatim(cell[1:]) if cell.startswith(_WAS_QUOTED) else cell


@contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the csv module's limit, which is global."""
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _lines(text: str, separator: str) -> list[Line]:
    """Each record, with the number of the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True)
    lines = []
    start = 1
    try:
        with _cells_of_any_length():
            for cells in reader:
                lines.append(Line(start, cells))
                start = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"The quotes in or after line {start} do not pair up ({error}); correct them.") from None
    return lines


def _guess_separator(text: str) -> str:
    """The one that splits most lines into the same number of cells. A tab leaves a lone column whole."""
    few_lines = _FEW_LINES.match(text)
    assert few_lines is not None
    start = text[: max(100_000, few_lines.end())]
    agreement = {separator: _agreement(_first_rows(start, separator), separator) for separator in _SEPARATORS}
    best = max(_SEPARATORS, key=agreement.__getitem__)
    if agreement[best]:
        return best
    rows = _first_rows(_tidied(start, " "), " ")
    equally_wide = len({len(row) for row in rows}) == 1
    return " " if equally_wide and _agreement(rows, " ") else "\t"


def _first_rows(text: str, separator: str) -> list[list[str]]:
    """The cells of the first lines that are not blank."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    with _cells_of_any_length():
        return [row for row in islice(reader, 200) if row]


def _agreement(rows: list[list[str]], separator: str) -> int:
    """How many rows have the commonest number of cells; 0 if the separator does not seem to split the table."""
    if not rows:
        return 0
    header, *body = rows
    width, count = Counter(map(len, body or rows)).most_common(1)[0]
    if width == 1:
        return 0
    # In one column of decimal commas, the header alone is not split.
    starts_with_words = any(len(row) == width and not re.fullmatch(r"[-\d]*", row[0]) for row in body)
    if separator == "," and len(header) == 1 and not starts_with_words:
        return 0
    return count + (len(header) == width)
