"""The plot of each column's observed values against its imputed ones."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Indices, Label
from lrbayes._data.detect import holds_numbers
from lrbayes._data.times import time_form
from lrbayes._tables import CompletedTables
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasTables, tables_of
from lrbayes.plots._axes import mark_times, positions
from lrbayes.plots._style import IMPUTED, MOST_PANELS, OBSERVED, Panels, Selection, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TABLES = 20
_MOST_BARS = 12  # numbers with more distinct values than this are drawn as densities


def _robust_spread(values: Floats) -> float:
    """min(sd, IQR / 1.35), as in Silverman's rule of thumb; the sd alone if the quartiles coincide."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    if lower == upper:
        return values.std()
    return min(values.std(), (upper - lower) / 1.35)


def _density(values: Floats, grid: Floats, spread: float) -> Floats:
    """A Gaussian kernel estimate of bandwidth spread * n^(-1/5), by smoothing a fine histogram."""
    from scipy.ndimage import gaussian_filter1d

    bandwidth = spread * len(values) ** -0.2
    step = grid[1] - grid[0]
    edges = np.append(grid, grid[-1] + step) - step / 2
    counts, _ = np.histogram(values, edges)
    heights = counts / (len(values) * step)
    return gaussian_filter1d(heights, bandwidth / step, mode="reflect")


def _draw_densities(ax: "Axes", observed: Floats, imputed: list[Floats]) -> None:
    """A thin curve for each table's imputed values, and a thick one for the observed."""
    all_values = np.concatenate([observed, *imputed])
    lowest, highest = np.quantile(all_values, [0.0005, 0.9995])
    grid = np.linspace(lowest, highest, 256)
    # A column that is known only by its limits, or is derived, may have no two observed values.
    has_curve = len(np.unique(observed)) > 1
    spread = _robust_spread(observed if has_curve else all_values)
    for number, values in enumerate(imputed):
        name = "imputed, by table" if number == 0 else None
        ax.plot(grid, _density(values, grid, spread), color=IMPUTED, lw=0.7, alpha=0.45, label=name)
    if has_curve:
        ax.plot(grid, _density(observed, grid, spread), color=OBSERVED, lw=2.5, label="observed")
    ax.set(yticks=[], ylim=(0, None))


def _shares(values: pd.Series) -> pd.Series:
    """The share of each level that occurs. As objects, categories that do not occur are left out."""
    return pd.Series(values.to_numpy(object)).value_counts(normalize=True)


def _level_name(level: object) -> str:
    if isinstance(level, float):
        return f"{level:g}"
    return str(level)


def _name_levels(ax: "Axes", levels: list[object]) -> None:
    names = [_level_name(level) for level in levels]
    if sum(len(name) for name in names) > 28:
        _style.label_ticks(ax.xaxis, names, rotation=45, ha="right")
    else:
        _style.label_ticks(ax.xaxis, names)


def _draw_shares(ax: "Axes", observed: pd.Series, imputed: list[pd.Series]) -> None:
    """Two bars for each level: its observed share, and its mean imputed share with the range over the tables."""
    observed_shares = dict(observed.value_counts(normalize=True, sort=False))
    imputed_shares = pd.DataFrame([_shares(values) for values in imputed])  # (tables, levels)
    levels = list(dict.fromkeys([*observed_shares, *imputed_shares.columns]))
    if holds_numbers(observed):
        levels.sort()
    observed_heights = [observed_shares.get(level, 0) for level in levels]
    by_table = imputed_shares.T.reindex(levels).fillna(0)  # (levels, tables)

    left = np.arange(len(levels)) - 0.2
    right = np.arange(len(levels)) + 0.2
    ax.bar(left, observed_heights, 0.4, color=OBSERVED, label="observed")
    ax.bar(right, by_table.mean(axis=1), 0.4, color="white", edgecolor=IMPUTED, hatch="////", label="imputed")
    ax.vlines(right, by_table.min(axis=1), by_table.max(axis=1), color="black", lw=0.8)
    _name_levels(ax, levels)
    ax.set_ylabel("share")


def _draw_column(ax: "Axes", frames: list[pd.DataFrame], label: Label, filled: Indices) -> None:
    """One panel. `filled` holds the positions of the column's imputed cells."""
    by_position = frames[0][label].reset_index(drop=True)
    observed = by_position.drop(filled).dropna()
    # A skip rule may leave some of the cells empty, or all.
    imputed = [frame[label].iloc[filled].dropna() for frame in frames]
    imputed = [values for values in imputed if len(values)]
    every = pd.concat([observed, *imputed])
    if (holds_numbers(every) or time_form(every)) and every.nunique() > _MOST_BARS:
        _draw_densities(ax, positions(observed), [positions(values) for values in imputed])
        mark_times(ax.xaxis, every)
    else:
        _draw_shares(ax, observed, imputed)
    ax.set_title(f"{text(label, 22)} ({len(filled):,} filled)", fontsize=10)


def _choose_columns(requested: list[Label], filled_rows: dict[Label, Indices]) -> list[Label]:
    """The requested columns, or else those with the most holes."""
    most_holes_first = sorted(filled_rows, key=lambda label: -len(filled_rows[label]))
    labels = requested or most_holes_first[:MOST_PANELS]
    if not labels or any(label not in filled_rows for label in labels):
        choices = ", ".join(map(repr, filled_rows)) or "none"
        raise ModelError(f"Choose among the columns that have filled cells; this table has {choices}.")
    return labels


def distributions(
    imputations: HasTables | CompletedTables, columns: Selection = None, ax: Panels | None = None
) -> Panels:
    """Observed against imputed values: densities for numbers, bars for categories.

    They may rightly differ, unless cells are missing completely at random. Look for the implausible.

    Parameters
    ----------
    imputations : Imputations
    columns : list of labels, optional
        By default the 12 with the most holes.
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (columns,)

    Examples
    --------
    >>> lb.plots.distributions(fit.imputations(10)).shape
    (2,)
    """
    store = tables_of(imputations)
    filled_rows = store.filled_rows()
    requested = as_labels(columns, filled_rows)
    labels = _choose_columns(requested, filled_rows)
    axes = _style.panels(ax, len(labels))
    n_tables = min(len(store), _MOST_TABLES)
    frames = [store.frame(number) for number in range(n_tables)]
    for panel, label in zip(axes, labels, strict=True):
        _draw_column(panel, frames, label, filled_rows[label])
    axes[0].legend(frameon=False, fontsize=8)
    if not requested:
        _style.note_cut(axes, len(filled_rows), "the columns with the most holes")
    return _style.returned(axes)
