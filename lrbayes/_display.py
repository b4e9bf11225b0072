"""Short text and HTML displays. Whatever came from the user is escaped here."""

import html
from collections.abc import Sequence
from typing import Any

import pandas as pd


def number(value: Any) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e7 else f"{value:.4g}"


def html_table(frame: pd.DataFrame, most: int | None = 40) -> str:
    table = frame.to_html(escape=True, border=0, float_format=number, max_rows=most, na_rep="")
    # The classes stop notebooks from reading a dollar sign in a label as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}</div>'


class Displayed:
    """Gives a result both displays from one description."""

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        """A title, lines of text, and perhaps a table."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, lines, frame = self._describe()
        table = [] if frame is None else [frame.to_string(float_format=number, max_rows=40)]
        return "\n".join([title, *(f"  {line}" for line in lines), *table])

    def _repr_html_(self) -> str:
        title, lines, frame = self._describe()
        text = f"<strong>{html.escape(title)}</strong>" + "".join(f"<br>{html.escape(line)}" for line in lines)
        return f'<p class="tex2jax_ignore mathjax_ignore">{text}</p>' + ("" if frame is None else html_table(frame))
