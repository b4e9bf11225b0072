"""Plots of single imputed cells."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.arguments import check_label, require_columns
from lrbayes._core.errors import ModelError, check_integer, check_number
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._posterior.cell_summaries import interval_table
from lrbayes._posterior.record import FitRecord
from lrbayes._tables import CompletedTables
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, HasTables, record_of, tables_of
from lrbayes.plots._axes import mark_times, positions
from lrbayes.plots._style import IMPUTED, OBSERVED, PALE, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_INTERVALS = 300


def _stacked(frames: list[pd.DataFrame], label: Label, rows: Mask) -> Floats:
    """A column's values in some rows, table after table."""
    return np.concatenate([positions(frame[label])[rows] for frame in frames])


def scatter(
    imputations: HasTables | CompletedTables, x: Label, y: Label, ax: "Axes | None" = None, tables: int = 3
) -> "Axes":
    """Two numeric columns, with the rows in which either was imputed marked.

    Parameters
    ----------
    imputations : Imputations
    x, y : label
    ax : Axes, optional
    tables : int
        How many tables' imputations to overlay.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.scatter(fit.imputations(5), "Temp", "Ozone")
    """
    check_integer("tables", tables)
    store = tables_of(imputations)
    n_tables = min(tables, len(store))
    frames = [store.frame(number) for number in range(n_tables)]
    first = frames[0]
    require_columns([x, y], first.columns, "The plot")
    filled_rows = store.filled_rows()
    filled_in_either = [*filled_rows.get(x, ()), *filled_rows.get(y, ())]
    filled = np.isin(np.arange(len(first)), filled_in_either)

    ax = _style.one_axes(ax)
    area = _style.point_area(len(first))
    observed_x = positions(first[x])[~filled]
    observed_y = positions(first[y])[~filled]
    ax.scatter(observed_x, observed_y, area, OBSERVED, alpha=0.7, lw=0, label="observed")
    imputed_x = _stacked(frames, x, filled)
    imputed_y = _stacked(frames, y, filled)
    ax.scatter(imputed_x, imputed_y, area, IMPUTED, marker="x", alpha=0.7, lw=0.9, label=f"imputed, {n_tables} tables")
    ax.set(xlabel=text(x), ylabel=text(y))
    mark_times(ax.xaxis, first[x])
    mark_times(ax.yaxis, first[y])
    ax.legend(frameon=False)
    return ax


def _cells_by_mean(table: pd.DataFrame, column: Label) -> pd.DataFrame:
    """One column's part of a table of intervals, from the least mean to the greatest."""
    in_column = np.array([label == column for label in table["column"]], bool)
    if not in_column.any():
        raise ModelError(f"Column {column!r} has no missing numeric cell to show; choose another.")
    return table[in_column].sort_values("mean")


def _draw_intervals(ax: "Axes", cells: pd.DataFrame, prob: float) -> None:
    places = np.arange(len(cells))
    line_width = 1.2
    marker_size = 3.0
    if len(cells) >= 100:
        line_width = 0.5
        marker_size = 1.5
    ax.vlines(places, positions(cells["lower"]), positions(cells["upper"]), color=IMPUTED, lw=line_width)
    name = f"mean and {prob:.0%} interval"
    ax.plot(places, positions(cells["mean"]), "o", color="black", markersize=marker_size, label=name)


def _name_cells(ax: "Axes", shown: pd.DataFrame, total: int) -> None:
    """Name the cells' rows if they are few, and otherwise count them."""
    if len(shown) <= 40:
        _style.label_ticks(ax.xaxis, list(shown["row"]), rotation=90)
        ax.set_xlabel("row")
        return
    count = f"{total:,}"
    if len(shown) < total:
        count = f"{len(shown)} of the {count}"
    ax.set_xticks([])
    ax.set_xlabel(f"{count} missing cells, by their means")


def intervals(
    fit: HasRecord | FitRecord, column: Label | None = None, prob: float = 0.9, ax: "Axes | None" = None
) -> "Axes":
    """Each missing cell of a column with its interval, in order of their means.

    Parameters
    ----------
    fit : Fit
    column : label, optional
        By default the numeric column with the most holes.
    prob : float
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.intervals(fit, "Ozone")
    """
    record = record_of(fit)
    check_label("column", column)
    check_number("prob", prob, above=0, below=1)
    table = interval_table(record.posterior, record.rows(), prob)
    if column is None and len(table):
        column = table["column"].value_counts().index[0]
    cells = _cells_by_mean(table, column)
    shown = cells.iloc[_style.thinning(len(cells), _MOST_INTERVALS)]

    ax = _style.one_axes(ax)
    observed = record.data.frame[column].dropna()
    if len(observed):
        lower, upper = np.quantile(positions(observed), _style.central_levels(prob))
        ax.axhspan(lower, upper, color=PALE, label=f"middle {prob:.0%} of the observed values")
    _draw_intervals(ax, shown, prob)
    mark_times(ax.yaxis, shown["mean"])
    _name_cells(ax, shown, len(cells))
    ax.set_ylabel(text(column))
    ax.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax
