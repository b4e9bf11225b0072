"""Plots of comparisons and of sensitivity analyses."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.types import Label
from lrbayes.plots import _style
from lrbayes.plots._arguments import Curves, check_result, check_table
from lrbayes.plots._style import GREY, IMPUTED, OBSERVED, text
from lrbayes.plots._tipping_map import tipping_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def without_intercept(terms: list[Label]) -> list[Label]:
    """The terms other than the intercept, unless there are no others."""
    slopes = [term for term in terms if term != "const" and str(term).rpartition(": ")[2] != "Intercept"]
    return slopes or terms


def comparison(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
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
    difference = table["difference"]
    margin = 2 * table["se_difference"]
    ax = _style.forest(ax, list(table.index), difference, difference - margin, difference + margin)
    ax.axvline(0, color=GREY, lw=0.8, ls="--")
    ax.set_xlabel(f"CRPS above the best model's {table['crps'].min():.3f}, ± 2 standard errors")
    return ax


def _draw_curve(ax: "Axes", result: Curves, curve: pd.DataFrame) -> None:
    """The estimate and its band, with a mark where the grid passes through "missing at random"."""
    grid = curve[result.parameter]
    band = f"{100 * result._prob:g}% interval"
    ax.fill_between(grid, curve["lower"], curve["upper"], color=OBSERVED, alpha=0.2, lw=0, label=band)
    ax.plot(grid, curve["estimate"], "o-", color=OBSERVED, markersize=4, label="pooled estimate")
    at_random = grid == result._origin
    if at_random.any():
        ax.plot(result._origin, curve["estimate"][at_random], "D", color="black", label=result._origin_name)


def _is_near(curve: pd.DataFrame, null: float) -> bool:
    """Whether the null is closer to the band's top or bottom than the band is high."""
    height = np.ptp(curve[["lower", "upper"]].to_numpy())
    from_bottom = abs(curve["lower"].min() - null)
    from_top = abs(curve["upper"].max() - null)
    return min(from_bottom, from_top) < height


def sensitivity(result: Curves, term: Label | None = None, ax: "Axes | None" = None, null: float = 0.0) -> "Axes":
    """A term's estimate and interval along the grid, with its tipping point.

    Two grids give a map: the estimate is the colour, and the tipping boundary a line.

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
    if term is None:
        term = without_intercept(result.terms)[0]
    if result.second is not None:
        return tipping_map(result, result.second, term, ax, null)
    curve = result._curve(term)
    tipping_point = result.tipping_point(term, null)

    ax = _style.one_axes(ax)
    _draw_curve(ax, result, curve)
    # A distant null would flatten the curve.
    if _is_near(curve, null):
        ax.axhline(null, color=GREY, lw=0.8)
    if tipping_point is None:
        verdict = "The grid holds no tipping point"
    else:
        verdict = f"The conclusion tips at {result.parameter} {tipping_point:.3g}"
        ax.axvline(tipping_point, color=IMPUTED, ls="--")
    meaning = text(f"{result.parameter}, in {result.unit}", 200)
    ax.set(xlabel=textwrap.fill(meaning, 70), ylabel=f"estimate for {text(term)}", title=verdict)
    ax.legend(frameon=False, fontsize=8)
    return ax
