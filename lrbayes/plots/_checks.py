"""Plots of the checks of a model against its table."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._checks.overimputation import Overimputation
from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes.plots import _style
from lrbayes.plots._arguments import check_result, check_table
from lrbayes.plots._style import GREY, IMPUTED, MOST_PANELS, OBSERVED, PALE, Panels, Selection, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CELLS = 300
_MOST_STATISTICS = 25


class _Mark(NamedTuple):
    """How to draw the intervals that cover their hidden value, or those that miss it."""

    name: str
    covered: bool
    colour: str
    marker: str
    size: int


_MARKS = (
    _Mark("covered", covered=True, colour=OBSERVED, marker="o", size=3),
    _Mark("missed", covered=False, colour=IMPUTED, marker="x", size=5),
)


def _worst_covered(coverage: dict[Label, float]) -> list[Label]:
    """The columns of lowest coverage, in the table's order."""
    lowest_first = sorted(coverage, key=lambda label: coverage[label])
    worst = lowest_first[:MOST_PANELS]
    return [label for label in coverage if label in worst]


def _draw_hidden_cells(ax: "Axes", result: Overimputation, label: Label) -> None:
    """One column's predictions and intervals against its hidden values, with the diagonal."""
    in_column = [column == label for column in result.cells["column"]]
    cells = result.cells[in_column].iloc[:_MOST_CELLS]
    for mark in _MARKS:
        marked = cells[cells["covered"] == mark.covered]
        hidden = marked["observed"]
        ax.vlines(hidden, marked["lower"], marked["upper"], color=mark.colour, lw=0.7, alpha=0.5)
        ax.plot(hidden, marked["mean"], mark.marker, color=mark.colour, markersize=mark.size, label=mark.name)
    centre = cells["observed"].mean()
    ax.axline((centre, centre), slope=1, color=GREY, lw=1)
    ax.set(xlabel="hidden value", ylabel=f"{result.prob:.0%} interval")


def overimputation(result: Overimputation, columns: Selection = None, ax: Panels | None = None) -> Panels:
    """Hidden values against their predictions. Intervals should cross the diagonal as often as they claim.

    Parameters
    ----------
    result : Overimputation
    columns : list of labels, optional
        By default the 12 numeric columns whose coverage is worst.
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (columns,)

    Examples
    --------
    >>> ax = lb.plots.overimputation(fit.overimpute(folds=2), "Ozone")
    """
    check_result(result, Overimputation, "fit.overimpute()")
    coverage = result.table["coverage"].dropna().to_dict()
    requested = as_labels(columns, coverage)
    labels = requested or _worst_covered(coverage)
    if not labels:
        raise ModelError("No numeric column was overimputed; see the result's table for the categories.")
    require_columns(labels, coverage, "columns")

    axes = _style.panels(ax, len(labels), height=2.8)
    for panel, label in zip(axes, labels, strict=True):
        _draw_hidden_cells(panel, result, label)
        panel.set_title(f"{text(label, 20)}: {coverage[label]:.0%} covered", fontsize=10)
    axes[0].legend(frameon=False, fontsize=8)
    if not requested:
        _style.note_cut(axes, len(coverage), "the columns with the lowest coverage")
    return _style.returned(axes)


def predictive_check(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """The 25 statistics that the model reproduces worst, in standard deviations of their replicates.

    Parameters
    ----------
    table : DataFrame
        From `Fit.predictive_check`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.predictive_check(fit.predictive_check(50))
    """
    check_table(table, ["z"], "fit.predictive_check()")
    worst_first = table.dropna(subset="z").sort_values("z", key=abs, ascending=False)
    worst = worst_first.iloc[:_MOST_STATISTICS]
    names = [f"{str(column)[:18]}: {statistic}" for column, statistic in worst.index]
    z = worst["z"].to_numpy()
    outside = np.flatnonzero(np.abs(z) > 2)

    ax = _style.forest(ax, names, centre=z, lower=0, upper=z)
    ax.plot(z[outside], outside, "X", color=IMPUTED, markersize=8)
    ax.axvspan(-2, 2, color=PALE, zorder=0)
    ax.set_xlabel("the table less its replicates, in standard deviations")
    return ax
