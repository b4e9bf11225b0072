"""Tables for a paper, as CSV, HTML or LaTeX. Whatever came from the user stays text in each."""

import csv
import html
import io
import math
import os
import re
from typing import NamedTuple, TypeAlias

import pandas as pd

from lrbayes._core.display import printable
from lrbayes._core.errors import check_integer
from lrbayes._core.files import replacing

Destination: TypeAlias = str | os.PathLike[str] | None

_PLAIN_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # At the start of a line, these would be read as arguments of the line break before it.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
    }
)


class PaperTable(NamedTuple):
    """A table whose numbers are rounded already. The first cell of a line names it."""

    header: list[str]
    lines: list[list[str]]
    notes: list[str]


def rounded(value: float, digits: int) -> str:
    """A number with so many decimals. One that would show as zero keeps two significant digits."""
    if math.isnan(value):
        return ""
    if 0 < abs(value) < 10**-digits or abs(value) >= 1e9:
        return f"{value:.2g}"
    return f"{value:.{digits}f}"


def p_value_text(p_value: float) -> str:
    """Three decimals, as journals ask."""
    return "<0.001" if p_value < 0.001 else rounded(p_value, 3)


def terms_for_paper(table: pd.DataFrame, prob: float, digits: int, notes: list[str]) -> PaperTable:
    """The printed form of a frame of an estimate or a ratio, its two limits and its p-value."""
    quantity = str(table.columns[0]).replace("_", " ").capitalize()
    header = ["Term", quantity, f"{100 * prob:g}% CI", "p"]
    lines = []
    for term, (estimate, lower, upper, p_value) in zip(table.index, table.to_numpy(), strict=True):
        interval = "" if math.isnan(lower) else f"({rounded(lower, digits)}, {rounded(upper, digits)})"
        lines.append([str(term), rounded(estimate, digits), interval, p_value_text(p_value)])
    return PaperTable(header, lines, notes)


def _spreadsheet_text(cell: str) -> str:
    """A cell that no spreadsheet runs as a formula: an apostrophe goes before one that starts like it."""
    cell = printable(cell)
    if cell.lstrip().startswith(("=", "+", "-", "@")) and not _PLAIN_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def _as_csv(table: PaperTable) -> str:
    text = io.StringIO()
    # Quotes keep a label whole where the spreadsheet splits at semicolons.
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for line in [table.header, *table.lines]:
        writer.writerow(map(_spreadsheet_text, line))
    return text.getvalue()


def _html_text(cell: str) -> str:
    """Plain ASCII, since a fragment cannot declare its encoding."""
    return html.escape(printable(cell)).encode("ascii", "xmlcharrefreplace").decode()


def _as_html(table: PaperTable) -> str:
    header = "".join(f'<th scope="col">{_html_text(cell)}</th>' for cell in table.header)
    parts = ['<table class="tex2jax_ignore mathjax_ignore">', f"<thead><tr>{header}</tr></thead>", "<tbody>"]
    for name, *cells in table.lines:
        numbers = "".join(f'<td style="text-align: right">{_html_text(cell)}</td>' for cell in cells)
        parts.append(f'<tr><th scope="row" style="text-align: left">{_html_text(name)}</th>{numbers}</tr>')
    notes = _html_text(" ".join(table.notes))
    parts += ["</tbody>", f'<tfoot><tr><td colspan="{len(table.header)}">{notes}</td></tr></tfoot>', "</table>"]
    return "\n".join(parts) + "\n"


def _latex_text(cell: str) -> str:
    if _PLAIN_NUMBER.fullmatch(cell):
        return cell.replace("-", "$-$")
    return printable(cell).translate(_LATEX)


def _as_latex(table: PaperTable) -> str:
    header, *lines = [" & ".join(map(_latex_text, line)) + r" \\" for line in [table.header, *table.lines]]
    alignment = "l" + "r" * (len(table.header) - 1)
    parts = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *lines, r"\hline", r"\end{tabular}"]
    parts += ["", rf"{{\footnotesize {_latex_text(' '.join(table.notes))}\par}}"]
    return "\n".join(parts) + "\n"


def _delivered(text: str, path: Destination) -> str | None:
    """The text itself, or None once it is in the file."""
    if path is None:
        return text
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
    return None


class Publishable:
    """Gives a result three formats from one rounded table."""

    def _paper_table(self, digits: int) -> PaperTable:
        """The result as a journal would print it."""
        raise NotImplementedError

    def _checked_paper_table(self, digits: int) -> PaperTable:
        check_integer("digits", digits, least=0)
        return self._paper_table(digits)

    def to_csv(self, path: Destination = None, *, digits: int = 2) -> str | None:
        """The rounded table as CSV. A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        path : str or Path, optional
            The file, which is written whole or not at all. Without it, the text is returned.
        digits : int
            The decimals. The attribute ``table`` has the unrounded numbers.

        Examples
        --------
        >>> fit.imputations(5).pool("Ozone ~ Wind").to_csv("ozone.csv")
        """
        return _delivered(_as_csv(self._checked_paper_table(digits)), path)

    def to_html(self, path: Destination = None, *, digits: int = 2) -> str | None:
        """The rounded table and its notes as an HTML ``table``, which word processors open too.

        Parameters
        ----------
        path : str or Path, optional
            The file, which is written whole or not at all. Without it, the text is returned.
        digits : int
            The decimals.

        Examples
        --------
        >>> fit.imputations(5).pool("Ozone ~ Wind").to_html().startswith("<table")
        True
        """
        return _delivered(_as_html(self._checked_paper_table(digits)), path)

    def to_latex(self, path: Destination = None, *, digits: int = 2) -> str | None:
        """The rounded table and its notes as a LaTeX ``tabular``, which needs no package.

        Parameters
        ----------
        path : str or Path, optional
            The file, which is written whole or not at all. Without it, the text is returned.
        digits : int
            The decimals.

        Examples
        --------
        >>> fit.imputations(5).pool("Ozone ~ Wind").to_latex("ozone.tex")
        """
        return _delivered(_as_latex(self._checked_paper_table(digits)), path)
