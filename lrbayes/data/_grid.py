"""From lines of cells, as people lay them out, to named columns of text."""

import re
from collections import Counter

import pandas as pd

from lrbayes._errors import DataError, listing, warn
from lrbayes.data._text_files import Lines

_PADDING = " \t\r\n\xa0\u202f\u2009\u200b\ufeff\u3000"
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


def _filled(cells: list[str]) -> int:
    return len(cells) - cells.count("")


def _is_comment(cells: list[str]) -> bool:
    return bool(cells) and bool(re.match(r"#(\s|#|$)|//", cells[0])) and not any(map(_NUMBER.fullmatch, cells[1:]))


def _find_header(lines: Lines) -> int:
    """The first line that is about as full as the table's lines get. Those above it are a title."""
    width = Counter(len(cells) for _, cells in lines[:500] if any(cells)).most_common(1)[0][0]
    used = sum(any(len(cells) > j and cells[j] for _, cells in lines[:500]) for j in range(width))
    for at, (number, cells) in enumerate(lines[:50]):
        own = [cell for cell in cells if cell]
        if len(own) < (max(2, 0.7 * (used - 1)) if used > 1 else 1) or (_is_comment(cells) and len(cells) != width):
            continue
        following = next((other for _, other in lines[at + 1 :] if any(other)), [])
        # Two cells above a fuller line of names are a note, such as "Exported:, today".
        if (
            len(own) < _filled(following)
            and cells[0]
            and not any(map(_NUMBER.fullmatch, following))
            and len(own) < used - 1
        ):
            continue
        counting = own in ([str(j + first) for j in range(len(own))] for first in (0, 1))
        if all(map(_NUMBER.fullmatch, own)) and not counting and not all(re.fullmatch(r"(19|20)\d\d", x) for x in own):
            if at and len(lines[at - 1][1]) == width and any(lines[at - 1][1]):
                return at - 1
            raise DataError(
                f"Line {number} holds numbers where the columns' names should be. Add a line of names, or set the "
                f"option header: 0 if there is none, or {number} if these are the names."
            )
        if all(map(_NUMBER.fullmatch, own)):
            warn(f"The numbers on line {number} were read as names. If they are a row, set the option header to 0.")
        return at
    return next(at for at, (_, cells) in enumerate(lines) if any(cells))


def _body(lines: Lines, width: int) -> Lines:
    """Leave out what is no row. A line of separators alone is a row with every cell missing, unless it trails."""
    notes = []
    while lines and (not any(cells := lines[-1][1]) or _is_comment(cells) or _is_footnote(lines, width)):
        notes += [lines[-1][0]] * any(cells)
        lines.pop()
    notes += [number for number, cells in lines if _is_comment(cells) and len(cells) < width]
    if notes:
        warn(f"Line {listing(sorted(notes))} is a note rather than a row, and was skipped.")
    lines = [line for line in lines if line[0] not in notes and (width == 1 or len(line[1]) > 1 or any(line[1]))]
    if empty := [number for number, cells in lines if width > 1 and not any(cells)]:
        warn(f"Line {listing(empty)} has only empty cells, and is kept as a row of holes. Delete it if it is no row.")
    if lines and _SUMMARY.fullmatch(next(filter(None, lines[-1][1]))):
        raise DataError(
            f"Line {lines[-1][0]} looks like a summary of the others, and would be read as a row; delete it."
        )
    return lines


def _is_footnote(lines: Lines, width: int) -> bool:
    """A last line of one phrase, that is short of cells or follows a gap."""
    cells = lines[-1][1]
    apart = len(cells) < width or (len(lines) > 1 and _filled(lines[-2][1]) == 0)
    return width > 1 and _filled(cells) == 1 and " " in cells[0] and apart


def columns_of(lines: Lines, header: int | None) -> pd.DataFrame:
    """A frame of trimmed text, indexed by line number. `header` is the number of the line of names, or 0."""
    lines = [(number, [cell.strip(_PADDING) for cell in cells]) for number, cells in lines]
    if not any(any(cells) for _, cells in lines):
        raise DataError("The file is empty.")
    if header == 0:
        lines.insert(0, (0, [f"x{j}" for j in range(max(len(cells) for _, cells in lines))]))
    at = _find_header(lines) if header is None else next((i for i, line in enumerate(lines) if line[0] == header), None)
    if at is None:
        raise DataError(f"No row starts on line {header}; correct the option header.")
    if header is None and (title := [number for number, cells in lines[:at] if any(cells)]):
        warn(f"Line {listing(title)} was skipped as a title. If it is none, set the option header.")
    names = lines[at][1]
    if not (body := _body(lines[at + 1 :], len(names))):
        raise DataError("The file has a line of names, but no rows.")
    # R leaves the column of row names out of the header.
    if (
        len(names) > 1
        and all(len(cells) == len(names) + 1 for _, cells in body)
        and any(cells[-1] for _, cells in body)
    ):
        names = ["", *names]
    named = max(j + 1 for j, name in enumerate(names) if name) if any(names) else 1
    for number, cells in body:
        if any(cells[len(names) :]) or (len(cells) < named and len(names) > 1):
            raise DataError(
                f"Line {number} has {len(cells)} cells, and the header {len(names)}. Write a separator for every "
                "empty cell, put quotes around a cell that holds one, or name the right one with the option sep."
            )
        if cells == names:
            raise DataError(f"Line {number} repeats the header; delete it.")
    rows = [cells[: len(names)] + [""] * (len(names) - len(cells)) for _, cells in body]
    frame = pd.DataFrame(rows, [number for number, _ in body], dtype=object)
    kept = [j for j, name in enumerate(names) if name or (frame[j] != "").any()]
    return frame[kept].set_axis([names[j] or f"Unnamed: {j}" for j in kept], axis=1)
