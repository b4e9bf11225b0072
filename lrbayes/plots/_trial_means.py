"""The plot of a trial's mean paths."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label, Vector
from lrbayes._trials.analysis import TrialAnalysis
from lrbayes.plots import _style
from lrbayes.plots._arguments import check_result
from lrbayes.plots._style import LINES, MARKERS, PALETTE, Panels, Selection, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 10
_LETTERS_ACROSS = 32  # that fit side by side under a panel


@runtime_checkable
class HasMeans(Protocol):
    """A `Trial`, as the plot knows it."""

    _analysis: TrialAnalysis

    def _defined_strategies(self) -> list[str]: ...

    def means(
        self, strategy: str, m: int, *, method: str, deltas: Mapping[Label, object] | None, prob: float
    ) -> pd.DataFrame: ...


def _places(visits: Sequence[Label]) -> Vector:
    """Numbers stand at their values, and any other visits at equal steps."""
    if all(isinstance(visit, Real) for visit in visits):
        values = np.array(visits, float)
        if (np.diff(values) > 0).all():
            return values
    return np.arange(len(visits), dtype=float)


def _draw_paths(ax: "Axes", means: pd.DataFrame, places: Vector, n_arms: int) -> None:
    """The arms are a little apart, so that no interval hides another."""
    gap = 0.015 * np.ptp(places) if len(places) > 1 else 0.1
    for arm in range(n_arms):
        own = means.iloc[arm::n_arms]
        moved = places + gap * (arm - (n_arms - 1) / 2)
        colour = cycled(PALETTE, arm)
        ax.vlines(moved, own["lower"], own["upper"], color=colour, lw=1)
        ax.plot(moved, own["estimate"], color=colour, ls=cycled(LINES, arm), marker=cycled(MARKERS, arm), markersize=4)


def _mark_visits(ax: "Axes", places: Vector, visits: Sequence[Label]) -> None:
    shown = _style.thinning(len(visits), _MOST_TICKS)
    names = [text(name, 16) for name in pd.Index(visits[shown]).astype(str)]
    ax.set_xticks(places[shown], names)
    if len(names) * max(map(len, names)) > _LETTERS_ACROSS:
        ax.set_xticks(places[shown], names, rotation=40, ha="right")


def trial_means(
    trial: HasMeans,
    strategies: Selection = None,
    ax: Panels | None = None,
    *,
    m: int = 500,
    method: str = "rubin",
    deltas: Mapping[Label, object] | None = None,
    prob: float = 0.95,
) -> Panels:
    """Each arm's mean at each visit with its interval, in a panel for each strategy. The panels have one scale.

    Parameters
    ----------
    trial : Trial
    strategies : str or list of str, optional
        By default all that are defined for the trial.
    ax : Axes or array of Axes, optional
    m, method, deltas, prob
        As for `Trial.means`.

    Returns
    -------
    Axes, or array of Axes of shape (strategies,)

    Examples
    --------
    >>> lb.plots.trial_means(trial, ["mar", "jump_to_reference"]).shape
    (2,)
    """
    check_result(trial, HasMeans, "lb.Trial(...)")
    names = trial._defined_strategies() if strategies is None else [str(name) for name in as_labels(strategies)]
    if not names:
        raise ModelError("strategies is empty; name one such as 'mar', or leave it out for all.")
    tables = [trial.means(name, m, method=method, deltas=deltas, prob=prob) for name in names]
    data = trial._analysis.data
    places = _places(data.visits)
    ends = pd.concat(tables)[["lower", "upper"]].to_numpy()
    margin = 0.05 * np.ptp(ends)

    axes = _style.panels(ax, len(names), height=2.8)
    for panel, name, means in zip(axes, names, tables, strict=True):
        _draw_paths(panel, means, places, len(data.arms))
        _mark_visits(panel, places, data.visits)
        panel.set_title("missing at random" if name == "mar" else name.replace("_", " "), fontsize=10)
        panel.set_xlabel(text(data.columns.visit))
        panel.set_ylabel(f"mean {text(data.columns.outcome, 18)}, {100 * prob:g}% interval")
        panel.set_ylim(ends.min() - margin, ends.max() + margin)
    paths = axes[0].lines[-len(data.arms) :]
    axes[0].legend(paths, [text(arm) for arm in data.arms], frameon=False, fontsize=8)
    return _style.returned(axes)
