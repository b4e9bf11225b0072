"""Groups' series over time, with their imputed cells."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, check_label, described, require_columns
from lrbayes._core.errors import DataError, ModelError, check_number, listing
from lrbayes._core.types import Indices, Label, Vector
from lrbayes._data.detect import holds_numbers
from lrbayes._data.groups import GroupIndex
from lrbayes._data.times import time_form
from lrbayes._models.groups import as_groups
from lrbayes._parts.groups.effects import GroupEffects
from lrbayes._posterior.cell_summaries import column_intervals
from lrbayes._posterior.record import FitRecord
from lrbayes._tables import CompletedTables
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, HasTables, record_of, tables_of
from lrbayes.plots._axes import mark_times, positions
from lrbayes.plots._style import GREY, IMPUTED, OBSERVED, Panels, Selection, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GROUPS_SHOWN = 6


class _Layout(NamedTuple):
    """The columns that make series of the rows."""

    by: list[Label]  # none for one series
    time: Label | None


class _Bands(NamedTuple):
    """The imputed cells of a column, as positions along an axis. Other rows have NaN."""

    mean: Vector  # (n,)
    lower: Vector
    upper: Vector
    meaning: str


def _layouts(record: FitRecord) -> list[_Layout]:
    """A model's groupings. Those that have a time come first, and among equals the one with most groups."""
    specs = as_groups(record.posterior.bound.spec.groups)
    times = {frozenset(spec._labels): spec.time for spec in specs}
    indices = [part.index for part in reversed(record.posterior.joint.parts_of(GroupEffects))]
    layouts = [_Layout(list(index.labels), times.get(frozenset(index.labels))) for index in indices]
    return sorted(layouts, key=lambda layout: layout.time is None)


def _layout(record: FitRecord | None, frame: pd.DataFrame, by: Selection, time: Label | None) -> _Layout:
    """What the user named, and otherwise what the model has."""
    layout = _Layout([], None)
    if record is not None:
        layout = next(iter(_layouts(record)), layout)
    if by is not None:
        layout = layout._replace(by=as_labels(by, frame.columns))
    if time is not None:
        layout = layout._replace(time=time)
    if layout.time is None:
        raise ModelError("No lb.Groups(time=) says which column is the time; name it, as in time='year'.")
    require_columns([*layout.by, layout.time], frame.columns, "The plot")
    return layout


def _numbers(column: pd.Series) -> Vector:
    """A column's positions along an axis, if it can have any."""
    if not holds_numbers(column) and time_form(column) is None:
        raise ModelError(f"Column {column.name!r} holds neither numbers nor dates; choose another.")
    return positions(column)


def _bands_of_fit(record: FitRecord, column: Label, prob: float) -> _Bands:
    rows, cells = column_intervals(record.posterior, record.rows(), column, prob)
    mean, lower, upper = np.full((3, len(record.data)), np.nan)
    mean[rows] = positions(cells["mean"])
    lower[rows] = positions(cells["lower"])
    upper[rows] = positions(cells["upper"])
    return _Bands(mean, lower, upper, f"mean and {prob:.0%} interval")


def _bands_of_tables(tables: CompletedTables, column: Label, prob: float) -> _Bands:
    """Weibull's quantiles hold a further draw with the stated probability. Too few tables give only their range."""
    m = len(tables)
    rows = tables.filled_rows().get(column, np.empty(0, int))
    values = np.array([positions(tables.frame(at)[column])[rows] for at in range(m)])
    # A skip rule can leave a cell empty in every table.
    is_filled = ~np.isnan(values).all(0)
    rows = rows[is_filled]
    values = values[:, is_filled]
    mean, lower, upper = np.full((3, len(tables.table.frame)), np.nan)
    if len(rows):
        mean[rows] = np.nanmean(values, 0)
        lower[rows], upper[rows] = np.nanquantile(values, _style.central_levels(prob), 0, method="weibull")
    extent = f"{prob:.0%} interval" if (m - 1) / (m + 1) >= prob else "range"
    return _Bands(mean, lower, upper, f"mean and {extent} of {m} tables")


def _group_names(index: GroupIndex) -> list[Label]:
    """Each group's label, or its tuple of labels if several columns name it."""
    if len(index.labels) == 1:
        return index.known[0].tolist()
    return [tuple(line) for line in index.known.to_numpy(object)]


def _named_groups(groups: Selection, index: GroupIndex) -> list[int]:
    """The numbers of the groups that the user asked for."""
    if not index.labels:
        raise ModelError("The rows are one series, so there are no groups to choose; name their column in by=.")
    names = _group_names(index)
    numbers = {name: number for number, name in enumerate(names)}
    asked = as_labels(groups, names)
    if not asked:
        raise ModelError("groups names no group; leave it out to see those with most holes.")
    for name in asked:
        if name not in names:
            raise ModelError(f"There is no group {described(name)} of {index.name!r}; it has {listing(names)}.")
    return [numbers[name] for name in asked]


def _draw_series(ax: "Axes", rows: Indices, times: Vector, observed: Vector, bands: _Bands) -> None:
    """One group, whose rows are in order of time."""
    rows = rows[~np.isnan(observed[rows]) | ~np.isnan(bands.mean[rows])]
    is_filled = ~np.isnan(bands.mean[rows])
    filled = rows[is_filled]
    seen = rows[~is_filled]
    # Rows that share a time have no order in which to be joined.
    if (np.diff(times[rows]) > 0).all():
        mean, lower, upper = (np.where(is_filled, edge[rows], observed[rows]) for edge in bands[:3])
        ax.fill_between(times[rows], lower, upper, color=IMPUTED, alpha=0.18, lw=0)
        ax.plot(times[rows], mean, color=GREY, lw=0.6)
    size = 4.0 if len(rows) < 60 else 2.5
    ax.plot(times[seen], observed[seen], "o", color=OBSERVED, markersize=size, label="observed")
    ax.vlines(times[filled], bands.lower[filled], bands.upper[filled], color=IMPUTED, lw=size / 4)
    ax.plot(times[filled], bands.mean[filled], "x", color=IMPUTED, markersize=size + 1, label=bands.meaning)


def series(
    source: HasRecord | HasTables | FitRecord,
    column: Label,
    groups: Selection = None,
    *,
    time: Label | None = None,
    by: Selection = None,
    prob: float = 0.9,
    ax: Panels | None = None,
) -> Panels:
    """A column over time, in a panel for each of some groups: the observed cells, and the imputed ones with bands.

    Parameters
    ----------
    source : Fit or Imputations
        A fit gives each cell's posterior. Imputations give their tables' quantiles, or their range if they are too few.
    column : label
        Of numbers or dates.
    groups : label or list of labels, optional
        The groups to show; by default the six with most holes. One that is ``within=`` another is named by a tuple.
    time : label, optional
        A complete column of numbers or dates. By default the model's ``Groups(time=)``.
    by : label or list of labels, optional
        The columns that name the groups. By default the model's; if it has none, the rows are one series.
    prob : float
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of them

    Examples
    --------
    >>> axes = lb.plots.series(fit, "Ozone", [5, 6], time="Day", by="Month")
    """
    check_label("column", column)
    check_label("time", time)
    check_number("prob", prob, above=0, below=1)
    tables = None
    if isinstance(source, HasTables):
        tables = tables_of(source)
        if not len(tables):
            raise DataError("There is no table to draw; these imputations are an empty slice.")
        fit = getattr(source, "fit", None)
        record = None if fit is None else record_of(fit)
        frame = tables.frame(0)
    else:
        record = record_of(source)
        record.require_rows("A plot")
        frame = record.data.frame
    require_columns([column], frame.columns, "The plot")
    layout = _layout(record, frame, by, time)
    observed = _numbers(frame[column])
    times = _numbers(frame[layout.time])
    if np.isnan(times).any() or (tables is not None and layout.time in tables.filled_rows()):
        raise DataError(f"The time {layout.time!r} has holes, so some rows have no place; choose a complete column.")
    index = GroupIndex.of(frame, layout.by)
    group_of_row = index.groups(frame)
    shown = None if groups is None else _named_groups(groups, index)

    bands = _bands_of_fit(record_of(source), column, prob) if tables is None else _bands_of_tables(tables, column, prob)
    if shown is None:
        n_holes = np.bincount(group_of_row, ~np.isnan(bands.mean))
        shown = np.argsort(-n_holes, kind="stable")[:_GROUPS_SHOWN].tolist()
    axes = _style.panels(ax, len(shown), height=2.5 if len(shown) > 1 else 3.2)
    for panel, number in zip(axes, shown, strict=True):
        rows = np.flatnonzero(group_of_row == number)
        _draw_series(panel, rows[np.argsort(times[rows], kind="stable")], times, observed, bands)
        panel.set_title(", ".join(text(part) for part in index.known.astype(object).iloc[number]), fontsize=10)
        panel.set(xlabel=text(layout.time), ylabel=text(column))
        mark_times(panel.xaxis, frame[layout.time])
        mark_times(panel.yaxis, frame[column])
    if ax is None:
        handles = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(*handles, frameon=False, fontsize=8, loc="outside lower center", ncols=2)
    else:
        axes[0].legend(frameon=False, fontsize=8)
    if groups is None:
        _style.note_cut(axes, len(index), "the groups with most holes")
    return _style.returned(axes)
