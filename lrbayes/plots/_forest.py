"""The forest plot of pooled terms, beside the complete-case fit."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, check_flag
from lrbayes._core.errors import DataError, ModelError, warn
from lrbayes._pooling import Pooled
from lrbayes._pooling.complete_cases import CompleteCases, complete_cases
from lrbayes._tables import CompletedTables
from lrbayes.plots import _style
from lrbayes.plots._arguments import check_result
from lrbayes.plots._estimates import without_intercept
from lrbayes.plots._style import GREY, IMPUTED, OBSERVED, Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIMITS = ["estimate", "lower", "upper"]
# Separation gives limits whose exponentials no axis can hold.
_LARGEST_LOG = 50


def _complete_cases(result: Pooled, is_wanted: bool | None) -> CompleteCases | None:
    """The fit to compare with. Unless it was asked for, the plot does without one that cannot be had."""
    if is_wanted is not None:
        return complete_cases(result._formula("A complete-case fit"), result._prob) if is_wanted else None
    if result._analysed is None or not isinstance(result._analysed.tables, CompletedTables):
        return None
    try:
        found = complete_cases(result._analysed, result._prob)
    except (DataError, ModelError) as error:
        warn(f"The complete cases cannot be fitted, and are not drawn; complete_case=False omits them. {error}")
        return None
    return found if found.n_rows < found.n_pooled_rows else None


def _draw(ax: "Axes", table: pd.DataFrame, shift: float, colour: str, marker: str, label: str) -> None:
    """One fit's points and intervals, moved a little off the terms' lines."""
    lines = np.arange(len(table)) + shift
    ax.hlines(lines, table["lower"], table["upper"], color=colour)
    ax.plot(table["estimate"], lines, marker, color=colour, markersize=5 if len(table) < 40 else 3, label=label)


def _use_log_axis(ax: "Axes") -> None:
    """A log axis whose ticks read 0.5, 1, 2 rather than as powers of ten."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    if high / low < 8:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]))
    elif high / low < 1000:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_locator(ticker.NullLocator())


def pooled(
    result: Pooled,
    terms: Selection = None,
    ax: "Axes | None" = None,
    *,
    complete_case: bool | None = None,
    ratios: bool | None = None,
) -> "Axes":
    """A forest plot: pooled estimates with their intervals, beside those of the complete cases.

    Parameters
    ----------
    result : Pooled
    terms : list of labels, optional
        By default all but the intercept, and for ratios all but thresholds and dispersions too.
    ax : Axes, optional
    complete_case : bool, optional
        Whether to fit and draw the rows without holes. By default, if the analysis is a formula and they are fewer.
    ratios : bool, optional
        Whether to draw odds, rate or hazard ratios on a log axis. By default, if the family has them.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.pooled(fit.imputations(10).pool("Ozone ~ Wind + Temp"))
    """
    check_result(result, Pooled, "imputations.pool(...)")
    check_flag("complete_case", complete_case)
    check_flag("ratios", ratios)
    named = as_labels(terms)
    if ratios is None:
        has_auxiliary = named and result._meaning.auxiliary & set(result.table.index[result._positions(named)])
        ratios = result._has_ratios and not has_auxiliary
    offered = result.ratios() if ratios else result.table
    table = result.table.iloc[result._positions(named or without_intercept(list(offered.index)))][_LIMITS]
    if not table.index.isin(offered.index).all():
        raise ModelError("Thresholds and dispersions have no ratios; leave them out of terms, or pass ratios=False.")

    def shown(limits: pd.DataFrame) -> pd.DataFrame:
        return limits.clip(-_LARGEST_LOG, _LARGEST_LOG).apply(np.exp) if ratios else limits

    cases = _complete_cases(result, complete_case)
    line_height = 0.28 if cases is None else 0.42
    ax = _style.one_axes(ax, height=min(1.5 + line_height * len(table), 14))
    if cases is None:
        _draw(ax, shown(table), 0, OBSERVED, "o", "pooled")
    else:
        _draw(ax, shown(table), -0.15, OBSERVED, "o", f"pooled, {cases.n_pooled_rows:,} rows")
        _draw(ax, shown(cases.table.reindex(table.index)), 0.15, IMPUTED, "s", f"complete cases, {cases.n_rows:,} rows")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, fontsize=9)
    _style.label_ticks(ax.yaxis, list(table.index), 100)
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.axvline(1 if ratios else 0, color=GREY, lw=0.8, ls="--")
    quantity = "pooled estimate" if cases is None else "estimate"
    if ratios:
        quantity = result._meaning.ratio.value.replace("_", " ")
        _use_log_axis(ax)
    ax.set_xlabel(f"{quantity} and {100 * result._prob:g}% interval")
    return ax
