"""Plots of pooled estimates and of comparisons."""

import textwrap
from typing import Any

import numpy as np

from lrbayes._core.arguments import as_labels
from lrbayes._pooling import Pooled
from lrbayes.plots import _style
from lrbayes.plots._arguments import Curves, check_result, check_table
from lrbayes.plots._style import GREY, IMPUTED, OBSERVED, text


def _without_intercept(terms: list[Any]) -> list[Any]:
    return [term for term in terms if term not in ("Intercept", "const")] or terms


def pooled(result: Any, terms: Any = None, ax: Any = None) -> Any:
    """Pooled estimates with their intervals.

    Parameters
    ----------
    result : Pooled
    terms : list of labels, optional
        By default all but the intercept.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.pooled(fit.imputations(10).pool("Ozone ~ Wind + Temp"))
    """
    check_result(result, Pooled, "imputations.pool(...)")
    table = result.table.iloc[result._positions(as_labels(terms) or _without_intercept(list(result.table.index)))]
    ax = _style.forest(ax, list(table.index), table["estimate"], table["lower"], table["upper"])
    ax.axvline(0, color=GREY, lw=0.8, ls="--")
    ax.set_xlabel(f"pooled estimate and {result._prob:.0%} interval")
    return ax


def comparison(table: Any, ax: Any = None) -> Any:
    """How much worse than the best each model predicts, with two paired standard errors.

    Parameters
    ----------
    table : DataFrame
        From `lb.compare`.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> table = lb.compare({"PPCA": lb.PPCA(1), "normal": lb.MultivariateNormal()}, lb.datasets.airquality(), folds=1)
    >>> ax = lb.plots.comparison(table)
    """
    check_table(table, ["crps", "difference", "se_difference"], "lb.compare")
    gap, reach = table["difference"], 2 * table["se_difference"]
    ax = _style.forest(ax, list(table.index), gap, gap - reach, gap + reach)
    ax.axvline(0, color=GREY, lw=0.8, ls="--")
    ax.set_xlabel(f"CRPS above the best model's {table['crps'].min():.3f}, ± 2 standard errors")
    return ax


def sensitivity(result: Any, term: Any = None, ax: Any = None, null: float = 0.0) -> Any:
    """A term's estimate and interval along the grid, with its tipping point.

    Parameters
    ----------
    result : Sensitivity
    term : label, optional
        By default the first that is not the intercept.
    ax : Axes, optional
    null : float
        The value that the term is compared with.

    Returns
    -------
    Axes

    Examples
    --------
    >>> result = lb.sensitivity(lb.PPCA(2), lb.datasets.airquality(), "Ozone ~ Wind", column="Ozone", deltas=[0, 20])
    >>> ax = lb.plots.sensitivity(result, "Wind")
    """
    check_result(result, Curves, "lb.sensitivity(...)")
    term = _without_intercept(result.terms)[0] if term is None else term
    curve, point, ax = result._curve(term), result.tipping_point(term, null), _style.one_axes(ax)
    grid = curve[result.parameter]
    ax.fill_between(grid, curve["lower"], curve["upper"], color=OBSERVED, alpha=0.2, lw=0, label="95% interval")
    ax.plot(grid, curve["estimate"], "o-", color=OBSERVED, markersize=4, label="pooled estimate")
    if (grid == 0).any():
        ax.plot(0, curve["estimate"][grid == 0], "D", color="black", label="missing at random")
    # A distant null would flatten the curve.
    if min(abs(curve["lower"].min() - null), abs(curve["upper"].max() - null)) < np.ptp(
        curve[["lower", "upper"]].to_numpy()
    ):
        ax.axhline(null, color=GREY, lw=0.8)
    if point is not None:
        ax.axvline(point, color=IMPUTED, ls="--")
    meaning = textwrap.fill(text(f"{result.parameter}, in {result.unit}", 200), 70)
    verdict = (
        "The grid holds no tipping point" if point is None else f"The conclusion tips at {result.parameter} {point:.3g}"
    )
    ax.set(xlabel=meaning, ylabel=f"estimate for {text(term)}", title=verdict)
    ax.legend(frameon=False, fontsize=8)
    return ax
