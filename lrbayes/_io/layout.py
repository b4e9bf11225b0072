"""From lines of cells, as people lay them out, to named columns of text."""

import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from lrbayes._core.errors import DataError, listing, warn
from lrbayes._io.cells import Covered, Line, Verbatim, uncovered

_PADDING = " \t\r\n\xa0\u202f\u2009\u200b\ufeff\u3000"
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_YEAR = re.compile(r"(19|20)\d\d")
_COMMENT = re.compile(r"#(\s|#|$)|//")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def columns_of(lines: list[Line], header: int | None) -> pd.DataFrame:
    """A frame of trimmed cells, indexed by line number. `header` is the number of the line of names, or 0."""
    lines = [Line(line.number, list(map(trimmed, line.cells))) for line in lines]
    if not any(any(line.cells) for line in lines):
        raise DataError("The file is empty.")
    if header == 0:
        width = max(len(line.cells) for line in lines)
        lines.insert(0, Line(0, [f"x{position}" for position in range(width)]))
    first, last = _header_rows(lines, _header_position(lines, header))
    title = [line.number for line in lines[:first] if any(line.cells)]
    if title and header is None:
        warn(f"Line {listing(title)} was skipped as a title. If it is none, set the option header.")
    names = _names(lines[first : last + 1])
    body = _body(lines[last + 1 :], len(names))
    if not body:
        raise DataError("The file has a line of names, but no rows.")
    if _has_row_names(names, body):
        names = ["", *names]
    _check_rows(names, body)
    return _frame(names, body)


def trimmed(cell: str) -> str:
    """A plain cell without its padding. The other kinds of cell are exact."""
    return cell.strip(_PADDING) if type(cell) is str else cell


def _filled(cells: list[str]) -> list[str]:
    """The cells that are not empty."""
    return [cell for cell in cells if cell]


def _is_comment(cells: list[str]) -> bool:
    """Whether the line starts with "# " or "//", and has no number that would make it a row."""
    if not cells or isinstance(cells[0], Verbatim) or not _COMMENT.match(cells[0]):
        return False
    return not any(map(_NUMBER.fullmatch, cells[1:]))


# The header


def _header_position(lines: list[Line], header: int | None) -> int:
    """Where the line of names is among the lines."""
    if header is None:
        return _find_header(lines)
    for position, line in enumerate(lines):
        if line.number == header and any(line.cells):
            return position
    raise DataError(f"No line of names starts on line {header}; correct the option header.")


def _find_header(lines: list[Line]) -> int:
    """The first line that is about as full as the table's lines get. Those above it are a title."""
    sample = [line.cells for line in lines if any(line.cells)][:500]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    used = sum(_is_used(column, sample) for column in range(width))
    written = [position for position, line in enumerate(lines) if any(line.cells)][:50]
    for position, following in zip(written, [*sample[1:], []], strict=False):
        cells = lines[position].cells
        if _is_title(cells, following, used) or (_is_comment(cells) and len(cells) != width):
            continue
        if all(map(_NUMBER.fullmatch, _filled(cells))):
            return _header_at_numbers(lines, position, width)
        return position
    return written[0]


def _is_used(column: int, rows: list[list[str]]) -> bool:
    """Whether any of the rows has something in this column."""
    return any(column < len(cells) and cells[column] for cells in rows)


def _is_title(cells: list[str], following: list[str], used: int) -> bool:
    """Whether a line is too empty to name the `used` columns."""
    count = len(_filled(cells))
    if used > 1 and count < max(2, 0.7 * (used - 1)):
        return True
    # Two cells above a fuller line of names are a note, such as "Exported:, today".
    above_names = count < len(_filled(following)) and not any(map(_NUMBER.fullmatch, following))
    return bool(cells[0]) and above_names and count < used - 1


def _header_at_numbers(lines: list[Line], position: int, width: int) -> int:
    """The header's position, when the first full line holds only numbers. Years and 1, 2, 3 may be names."""
    number, cells = lines[position]
    filled = _filled(cells)
    counting = [str(count) for count in range(len(filled) + 1)]
    if filled in (counting[:-1], counting[1:]) or all(map(_YEAR.fullmatch, filled)):
        warn(f"The numbers on line {number} were read as names. If they are a row, set the option header to 0.")
        return position
    above = lines[position - 1].cells if position else []
    if len(above) == width and any(above):
        return position - 1
    raise DataError(
        f"Line {number} holds numbers where the columns' names should be. Add a line of names, or set the "
        f"option header: 0 if there is none, or {number} if these are the names."
    )


def _header_rows(lines: list[Line], position: int) -> tuple[int, int]:
    """The positions of the header's first and last rows. They differ if a name is merged down several rows."""
    first = position
    while first > 0 and _is_merged_upwards(lines[first]):
        first -= 1
    last = position
    while last + 1 < len(lines) and _is_merged_upwards(lines[last + 1]):
        last += 1
    return first, last


def _is_merged_upwards(line: Line) -> bool:
    """Whether a merged range joins this row to the one above."""
    return any(isinstance(cell, Covered) and cell.content and cell.first_line < line.number for cell in line.cells)


def _names(header: list[Line]) -> list[str]:
    """The columns' names. "Baseline" above "weight" gives "Baseline weight"."""
    rows = [line.cells for line in header if any(line.cells)]
    if len(rows) == 1:
        return rows[0]
    names = []
    for column in zip(*rows, strict=True):
        parts = dict.fromkeys(map(uncovered, column))
        names.append(" ".join(_filled(list(parts))))
    return names


# The rows


def _body(lines: list[Line], width: int) -> list[Line]:
    """Leave out what is no row. A line of separators alone is a row with every cell missing, unless it trails."""
    end = len(lines)
    while end and _is_afterword(lines, end - 1, width):
        end -= 1
    notes = {line.number for line in lines[end:] if any(line.cells)}
    notes |= {line.number for line in lines[:end] if len(line.cells) < width and _is_comment(line.cells)}
    if notes:
        warn(f"Line {listing(sorted(notes))} is a note rather than a row, and was skipped.")
    rows = [line for line in lines[:end] if line.number not in notes]
    if width > 1:
        rows = [line for line in rows if len(line.cells) > 1 or any(line.cells)]
        empty = [line.number for line in rows if not any(line.cells)]
        if empty:
            warn(
                f"Line {listing(empty)} has only empty cells, and is kept as a row of holes. Delete it if it is no row."
            )
    if rows:
        _check_for_summary(rows)
    return rows


def _is_afterword(lines: list[Line], position: int, width: int) -> bool:
    """Whether a line at the table's end is blank, a comment, or a footnote: one phrase that is set apart."""
    cells = lines[position].cells
    if not any(cells) or _is_comment(cells):
        return True
    is_phrase = width > 1 and len(_filled(cells)) == 1 and " " in cells[0] and not isinstance(cells[0], Verbatim)
    follows_gap = position > 0 and not any(lines[position - 1].cells)
    is_merged_across = len(cells) > 1 and isinstance(cells[1], Covered) and cells[1].content == cells[0]
    return is_phrase and (len(cells) < width or follows_gap or is_merged_across)


def _check_for_summary(rows: list[Line]) -> None:
    """Refuse a last line such as "Total". But "average" is a rating, if it is one of a few that rows above have."""
    number, cells = rows[-1]
    word = _filled(cells)[0]
    if isinstance(word, Verbatim) or not _SUMMARY.fullmatch(word):
        return
    column = cells.index(word)
    is_level = any(line.cells[column : column + 1] == [word] for line in rows[:-1])
    if not is_level or "total" in word.lower():
        raise DataError(f"Line {number} looks like a summary of the others, and would be read as a row; delete it.")


def _has_row_names(names: list[str], body: list[Line]) -> bool:
    """R leaves the column of row names out of the header."""
    one_longer = all(len(line.cells) == len(names) + 1 for line in body)
    return len(names) > 1 and one_longer and any(line.cells[-1] for line in body)


def _check_rows(names: list[str], body: list[Line]) -> None:
    """Refuse a line whose cells cannot be matched to the names, or that repeats them."""
    named = max((position + 1 for position, name in enumerate(names) if name), default=1)
    for number, cells in body:
        too_long = any(cells[len(names) :])
        too_short = len(cells) < named and len(names) > 1
        if too_long or too_short:
            raise DataError(
                f"Line {number} has {len(cells)} cells, and the header {len(names)}. Write a separator for every "
                "empty cell, put quotes around a cell that holds one, or name the right one with the option sep."
            )
        if cells == names:
            raise DataError(f"Line {number} repeats the header; delete it.")


def _contents(cells: Sequence[str], name: str) -> list[str]:
    """What a column's cells hold. Under a name without quotes, theirs only protect a separator, as in "1,5"."""
    if isinstance(name, Verbatim):
        return list(map(uncovered, cells))
    return [trimmed(str(cell)) if isinstance(cell, Verbatim) else uncovered(cell) for cell in cells]


def _frame(names: list[str], body: list[Line]) -> pd.DataFrame:
    """The cells under their names. A column with neither a name nor a cell is a margin, and is left out."""
    width = len(names)
    rows = [line.cells[:width] + [""] * (width - len(line.cells)) for line in body]
    labels = []
    columns = []
    for position, cells in enumerate(zip(*rows, strict=True)):
        name = names[position]
        is_named = bool(name) or isinstance(name, Verbatim)
        if is_named or any(cells):
            labels.append(str(name) if is_named else f"Unnamed: {position}")
            columns.append(_contents(cells, name))
    numbers = [line.number for line in body]
    return pd.DataFrame(dict(enumerate(columns)), index=numbers, dtype=object).set_axis(labels, axis=1)
