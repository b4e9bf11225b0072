"""Trace plots, for judging convergence."""

from typing import TYPE_CHECKING

import numpy as np

from lrbayes._core.arguments import as_labels
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Floats, Label
from lrbayes._posterior.record import FitRecord
from lrbayes._posterior.summary import readable
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, record_of
from lrbayes.plots._style import LINES, OBSERVED, PALETTE, Panels, Selection, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TRACES = 6


def _draw_objective(ax: "Axes | None", objective: Floats) -> "Axes":
    """A point estimate has no chains; its trace is the objective that EM climbed."""
    ax = _style.one_axes(ax)
    ax.plot(objective, ".-", color=OBSERVED)
    ax.set(xlabel="EM iteration", ylabel="objective")
    return ax


def _positions(requested: list[Label], names: list[str]) -> list[int]:
    """Where the requested quantities are among those of the summary."""
    unknown = [name for name in requested if name not in names]
    if unknown:
        raise ModelError(f"There is no quantity {listing(unknown)}; choose from the index of fit.summary().")
    return [names.index(str(name)) for name in requested]


def _draw_chains(ax: "Axes", draws: Floats, name: str, rhat: float, ess: float) -> None:
    """One quantity's draws, of shape (chains, draws)."""
    for chain, values in enumerate(draws):
        ax.plot(values, cycled(LINES, chain), color=cycled(PALETTE, chain), lw=0.6, alpha=0.8)
    short_name = text(name.replace("correlation[", "cor["), 42)
    ax.set_title(f"{short_name}\nR-hat {rhat:.3f}, ESS {ess:.0f}", fontsize=9)
    ax.set_xlabel("draw")


def traces(fit: HasRecord | FitRecord, quantities: Selection = None, ax: Panels | None = None) -> Panels:
    """Each chain's draws in order. Chains that have mixed overlap, and show no trend.

    Parameters
    ----------
    fit : Fit
    quantities : list of str, optional
        Names from the index of ``fit.summary()``. By default the six with the least ESS.
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (quantities,)

    Examples
    --------
    >>> ax = lb.plots.traces(fit, "mean[Ozone]")
    """
    record = record_of(fit)
    objective = record.diagnostics.objective
    if record.posterior.size == 1 and objective is not None:
        return _draw_objective(ax, objective)
    names, draws = readable(record.identified)
    requested = _positions(as_labels(quantities), names)
    if not names:
        raise ModelError("This fit has no numeric summary to trace; see fit.diagnostics.")
    rhat, ess = rhat_and_ess(draws)
    slowest = np.argsort(ess)[:_MOST_TRACES]
    chosen = requested or list(slowest)

    axes = _style.panels(ax, len(chosen), across=3, height=2.2)
    for panel, position in zip(axes, chosen, strict=True):
        _draw_chains(panel, draws[..., position], names[position], rhat[position], ess[position])
    if not requested:
        _style.note_cut(axes, len(names), "the quantities that mix most slowly")
    return _style.returned(axes)
