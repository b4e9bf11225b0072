"""Short text and HTML displays. Whatever came from the user is escaped here."""

from __future__ import annotations

import html
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

# The command's parser uses this module, and must start quickly.
if TYPE_CHECKING:
    import pandas as pd

# What moves a terminal's cursor, starts its escape sequences, breaks a line or reverses the direction of text.
_CONTROL_CHARACTER = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_MOST_ROWS = 40


def number(value: float) -> str:
    """Four significant digits, and no exponent for thousands and millions."""
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def printable(text: str) -> str:
    r"""One line that is safe to show in a terminal: control characters are spelt out, as in \x1b."""
    return _CONTROL_CHARACTER.sub(lambda found: ascii(found[0])[1:-1], text)


def _printable_label(label: object) -> object:
    """A label that is text as `printable`, and any other as it is."""
    return printable(label) if isinstance(label, str) else label


def text_table(frame: pd.DataFrame, most: int | None = _MOST_ROWS, hole: str = "NaN") -> str:
    """A frame for a terminal, of at most so many rows."""
    # Labels are escaped before the layout, which keeps the columns aligned.
    labelled = frame.rename(index=_printable_label, columns=_printable_label)
    table = labelled.to_string(float_format=number, max_rows=most, na_rep=hole)
    return "\n".join(map(printable, table.split("\n")))


def html_table(frame: pd.DataFrame, most: int | None = _MOST_ROWS) -> str:
    """A frame for a page or a notebook, of at most so many rows."""
    table = frame.to_html(escape=True, border=0, float_format=number, max_rows=most, na_rep="")
    # The classes stop notebooks from reading a dollar sign in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


class Displayed:
    """Gives a result both displays from one description."""

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        """A title, lines of text, and perhaps a table."""
        raise NotImplementedError

    def _as_text(self, most_rows: int | None, indent: str) -> str:
        """The description for a terminal."""
        title, lines, frame = self._describe()
        parts = [printable(title)]
        parts += [indent + printable(line) for line in lines]
        if frame is not None:
            parts.append(text_table(frame, most_rows))
        return "\n".join(parts)

    def __repr__(self) -> str:
        return self._as_text(_MOST_ROWS, indent="  ")

    def _repr_html_(self) -> str:
        title, lines, frame = self._describe()
        heading = f"<strong>{html.escape(title)}</strong>"
        text = "<br>".join([heading, *map(html.escape, lines)])
        table = "" if frame is None else html_table(frame)
        return f'<p class="tex2jax_ignore mathjax_ignore">{text}</p>{table}'
