"""The plot of pooled Kaplan-Meier curves."""

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import pandas as pd

from lrbayes._core.types import Label
from lrbayes.plots import _style
from lrbayes.plots._arguments import check_result
from lrbayes.plots._style import LINES, PALETTE, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@runtime_checkable
class HasCurves(Protocol):
    """Some `SurvivalCurves`, as the plot knows them."""

    _curves: dict[Label, pd.DataFrame]
    _time: Label
    _by: Label | None
    _prob: float


def survival(result: HasCurves, ax: "Axes | None" = None) -> "Axes":
    """Pooled Kaplan-Meier curves, with their pointwise intervals.

    Parameters
    ----------
    result : SurvivalCurves
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.survival(fit.imputations(5).assign(seen="Temp > 70").survival("Wind", "seen"))
    """
    check_result(result, HasCurves, "imputations.survival(...)")
    ax = _style.one_axes(ax)
    lines = []
    for number, curve in enumerate(result._curves.values()):
        colour = cycled(PALETTE, number)
        # A curve that has reached zero has no interval, which would erase the step before it too.
        band = curve[["lower", "upper"]].fillna(0)
        ax.fill_between(curve["time"], band["lower"], band["upper"], step="post", color=colour, alpha=0.18, lw=0)
        lines += ax.step(curve["time"], curve["estimate"], where="post", color=colour, ls=cycled(LINES, number))
    ax.set(xlabel=text(result._time, 60), ylabel=f"survival and {100 * result._prob:g}% interval", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    if result._by is not None:
        ax.legend(lines, [text(group) for group in result._curves], title=text(result._by), frameon=False)
    return ax
