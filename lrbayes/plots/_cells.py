"""Plots of holes and of what fills them."""

from typing import Any

import numpy as np
import pandas as pd

from lrbayes._checks.overimputation import Overimputation
from lrbayes._core.arguments import as_labels, check_label, require_columns
from lrbayes._core.errors import ModelError, check_integer, check_number
from lrbayes._core.types import Array, Label
from lrbayes._data.containers import as_table
from lrbayes._data.detect import as_floats, holds_numbers
from lrbayes._posterior.cell_summaries import interval_table
from lrbayes.plots import _style
from lrbayes.plots._arguments import check_result, record_of, tables_of
from lrbayes.plots._style import GREY, IMPUTED, MOST_PANELS, OBSERVED, PALE, text


def pattern(data: Any, ax: Any = None) -> Any:
    """The table's holes, with rows of the same pattern together.

    Parameters
    ----------
    data : table of shape (rows, columns)
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.pattern(lb.datasets.airquality())
    """
    from matplotlib.colors import LinearSegmentedColormap

    frame = as_table(data).frame
    missing, (n, p) = frame.isna().to_numpy(), frame.shape
    shares = missing.mean(0)
    order = np.lexsort(missing[:, np.argsort(shares, kind="stable")[-60:]].T)[:: -(-n // 3000)]
    ax = _style.one_axes(ax, width=min(max(6.4, 0.13 * p), 13), height=4.8)
    shades = LinearSegmentedColormap.from_list("holes", [PALE, IMPUTED])
    ax.imshow(
        missing[order], shades, aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=(-0.5, p - 0.5, n, 0)
    )
    names = [f"{str(label)[:18]} ({share:.0%})" for label, share in zip(frame.columns, shares, strict=True)]
    _style.label_ticks(ax.xaxis, names, 100, **({"rotation": 90} if p > 20 else {"rotation": 35, "ha": "right"}))
    if p <= 40:
        ax.vlines(np.arange(1, p) - 0.5, 0, n, color="white")
    ax.set(
        ylabel="rows, sorted by pattern",
        title=f"Missing cells (dark): {missing.mean():.1%}; complete rows: {(~missing.any(1)).mean():.0%}",
    )
    return ax


def _density(values: Array, grid: Array, width: float) -> Array:
    """A Gaussian kernel estimate, by smoothing a fine histogram."""
    from scipy.ndimage import gaussian_filter1d

    step = grid[1] - grid[0]
    counts = np.histogram(values, np.append(grid, grid[-1] + step) - step / 2)[0]
    return gaussian_filter1d(counts / (len(values) * step), width / step, mode="reflect")


def _draw_densities(ax: Any, observed: Array, imputed: list[Array]) -> None:
    every = np.concatenate([observed, *imputed])
    grid = np.linspace(np.quantile(every, 0.0005), np.quantile(every, 0.9995), 256)
    spread = min(observed.std(), np.ptp(np.quantile(observed, [0.25, 0.75])) / 1.35 or np.inf)
    for at, values in enumerate(imputed):
        density = _density(values, grid, spread * len(values) ** -0.2)
        ax.plot(grid, density, color=IMPUTED, lw=0.7, alpha=0.45, label=None if at else "imputed, by table")
    ax.plot(grid, _density(observed, grid, spread * len(observed) ** -0.2), color=OBSERVED, lw=2.5, label="observed")
    ax.set(yticks=[], ylim=(0, None))


def _draw_shares(ax: Any, observed: pd.Series, imputed: list[Array]) -> None:
    each = pd.DataFrame([pd.Series(values).value_counts(normalize=True) for values in imputed])
    seen = observed.value_counts(normalize=True, sort=False)
    levels = list(dict.fromkeys([*seen.index, *each.columns]))
    levels = sorted(levels) if holds_numbers(observed) else levels
    seen, each, at = (
        [dict(seen).get(level, 0) for level in levels],
        each.T.reindex(levels).fillna(0),
        np.arange(len(levels)),
    )
    ax.bar(at - 0.2, seen, 0.4, color=OBSERVED, label="observed")
    ax.bar(at + 0.2, each.mean(axis=1), 0.4, color="white", edgecolor=IMPUTED, hatch="////", label="imputed")
    ax.vlines(at + 0.2, each.min(axis=1), each.max(axis=1), color="black", lw=0.8)
    names = [f"{level:g}" if isinstance(level, float) else level for level in levels]
    slanted: Any = {"rotation": 45, "ha": "right"} if len("".join(map(str, names))) > 28 else {}
    _style.label_ticks(ax.xaxis, names, **slanted)
    ax.set_ylabel("share")


def distributions(imputations: Any, columns: Any = None, ax: Any = None) -> Any:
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
    rows = store.filled_rows()
    labels = as_labels(columns, rows) or sorted(rows, key=lambda label: -len(rows[label]))[:MOST_PANELS]
    if not labels or any(label not in rows for label in labels):
        raise ModelError(
            "Choose among the columns that have filled cells; this table has "
            + (", ".join(map(repr, rows)) or "none")
            + "."
        )
    axes, tables = _style.panels(ax, len(labels)), [store.frame(at) for at in range(min(len(store), 20))]
    for own, label in zip(axes, labels, strict=True):
        observed = tables[0][label].reset_index(drop=True).drop(rows[label]).dropna()
        imputed = [table[label].iloc[rows[label]] for table in tables]
        if holds_numbers(observed) and pd.concat([observed, *imputed]).nunique() > 12:
            _draw_densities(own, as_floats(observed), [as_floats(values) for values in imputed])
        else:
            _draw_shares(own, observed, [values.to_numpy(object) for values in imputed])
        own.set_title(f"{text(label, 22)} ({len(rows[label]):,} filled)", fontsize=10)
    axes[0].legend(frameon=False, fontsize=8)
    _style.note_cut(axes, len(labels), len(labels if as_labels(columns) else rows), "the columns with the most holes")
    return _style.returned(axes)


def scatter(imputations: Any, x: Label, y: Label, ax: Any = None, tables: int = 3) -> Any:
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
    frames = [store.frame(at) for at in range(min(tables, len(store)))]
    require_columns([x, y], frames[0].columns, "The plot")
    rows = store.filled_rows()
    filled = np.isin(np.arange(len(frames[0])), [*rows.get(x, ()), *rows.get(y, ())])
    ax = _style.one_axes(ax)
    size = float(np.clip(4000 / len(filled), 2, 22))
    ax.scatter(
        *(as_floats(frames[0][label])[~filled] for label in (x, y)), size, OBSERVED, alpha=0.7, lw=0, label="observed"
    )
    points = (np.concatenate([as_floats(frame[label])[filled] for frame in frames]) for label in (x, y))
    ax.scatter(*points, size, IMPUTED, marker="x", alpha=0.7, lw=0.9, label=f"imputed, {len(frames)} tables")
    ax.set(xlabel=text(x), ylabel=text(y))
    ax.legend(frameon=False)
    return ax


def intervals(fit: Any, column: Label | None = None, prob: float = 0.9, ax: Any = None) -> Any:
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
    cells = interval_table(record.posterior, record.rows(), prob)
    column = cells["column"].value_counts().index[0] if column is None and len(cells) else column
    cells = cells[np.array([label == column for label in cells["column"]], bool)].sort_values("mean")
    if not len(cells):
        raise ModelError(f"Column {column!r} has no missing numeric cell to show; choose another.")
    total, cells = len(cells), cells.iloc[:: -(-len(cells) // 300)]
    ax, at = _style.one_axes(ax), np.arange(len(cells))
    observed = np.nanquantile(as_floats(record.data.frame[column]), [0.5 - prob / 2, 0.5 + prob / 2])
    ax.axhspan(*observed, color=PALE, label=f"middle {prob:.0%} of the observed values")
    ax.vlines(at, cells["lower"], cells["upper"], color=IMPUTED, lw=1.2 if len(at) < 100 else 0.5)
    ax.plot(
        at,
        cells["mean"],
        "o",
        color="black",
        markersize=3 if len(at) < 100 else 1.5,
        label=f"mean and {prob:.0%} interval",
    )
    named, shown = len(at) <= 40, f"{len(at)} of the " * (len(at) < total)
    _style.label_ticks(ax.xaxis, list(cells["row"]), rotation=90) if named else ax.set_xticks([])
    ax.set(ylabel=text(column), xlabel="row" if named else f"{shown}{total:,} missing cells, by their means")
    ax.legend(frameon=False, fontsize=8, loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


def overimputation(result: Any, columns: Any = None, ax: Any = None) -> Any:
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
    worst = sorted(coverage, key=coverage.get)[:MOST_PANELS]
    if not (labels := as_labels(columns, coverage) or [label for label in coverage if label in worst]):
        raise ModelError("No numeric column was overimputed; see the result's table for the categories.")
    require_columns(labels, coverage, "columns")
    axes = _style.panels(ax, len(labels), height=2.8)
    for own, label in zip(axes, labels, strict=True):
        cells = result.cells[[one == label for one in result.cells["column"]]].iloc[:300]
        for covered, colour, marker, name in ((1, OBSERVED, "o", "covered"), (0, IMPUTED, "x", "missed")):
            part = cells[cells["covered"] == covered]
            own.vlines(part["observed"], part["lower"], part["upper"], color=colour, lw=0.7, alpha=0.5)
            own.plot(part["observed"], part["mean"], marker, color=colour, markersize=3 if covered else 5, label=name)
        own.axline((cells["observed"].mean(),) * 2, slope=1, color=GREY, lw=1)
        own.set(xlabel="hidden value", ylabel=f"{result.prob:.0%} interval")
        own.set_title(f"{text(label, 20)}: {coverage[label]:.0%} covered", fontsize=10)
    axes[0].legend(frameon=False, fontsize=8)
    _style.note_cut(
        axes, len(labels), len(labels if as_labels(columns) else coverage), "the columns with the lowest coverage"
    )
    return _style.returned(axes)
