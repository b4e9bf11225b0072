"""Plots of what each factor does: the blocks in which it acts, and the columns that load on it most."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.arguments import check_label
from lrbayes._core.errors import ModelError, check_integer, check_number
from lrbayes._core.types import Label, Matrix
from lrbayes._posterior import factor_tables
from lrbayes._posterior.record import FitRecord
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, record_of
from lrbayes.plots._style import GREY, MARKERS, PALETTE, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Black and white text are about equally legible this far along the colour map.
_DARK = 0.65


def _draw_shares(ax: "Axes", shares: Matrix, totals: Matrix) -> None:
    """A shaded cell for each factor and block with its percentage, and the blocks' totals on a last line."""
    largest = max(shares.max(), 0.01)
    ax.imshow(shares, cmap="Blues", vmin=0, vmax=largest, aspect="auto")
    for (line, block), share in np.ndenumerate(shares):
        colour = "white" if share > _DARK * largest else "black"
        ax.text(block, line, f"{share:.1%}", ha="center", va="center", color=colour, fontsize=9)
    last_line = len(shares)
    for block, total in enumerate(totals):
        ax.text(block, last_line, f"{total:.1%}", ha="center", va="center", fontsize=9, fontweight="bold")
    ax.axhline(last_line - 0.5, color=GREY, lw=0.8)
    ax.set_ylim(last_line + 0.5, -0.5)


def _note_on_spare(spare: pd.DataFrame, least_share: float) -> str:
    """What is not drawn, but counts towards the totals."""
    n_spare = len(spare)
    factors = "factor" if n_spare == 1 else "factors"
    return f"The totals include {n_spare} more {factors}, below {100 * least_share:g}% in every block."


def variance_explained(fit: HasRecord | FitRecord, ax: "Axes | None" = None, *, least_share: float = 0.01) -> "Axes":
    """The percentage of each block's variance that each factor explains, and that all explain together.

    Parameters
    ----------
    fit : Fit
    ax : Axes, optional
    least_share : float
        A factor that explains less of every block is left out, and counted in a note. The first is always drawn,
        and 0 draws all.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.variance_explained(fit)
    """
    record = record_of(fit)
    check_number("least_share", least_share, above=-1e-300, below=1)
    table = factor_tables.variance_explained(record.posterior, record.shares_explained[record.factor_order])
    is_shown = (table.to_numpy() >= least_share).any(axis=1)
    is_shown[0] = True
    shown = table[is_shown]
    n_factors, n_blocks = shown.shape

    ax = _style.one_axes(ax, width=max(5.5, 1.5 + 0.7 * n_blocks), height=1.6 + 0.26 * n_factors)
    _draw_shares(ax, shown.to_numpy(), table.to_numpy().sum(0))
    names = [text(name, 20) for name in table.columns]
    ax.set_xticks(range(n_blocks), names)
    ax.set_yticks(range(n_factors + 1), [*(f"factor {factor}" for factor in shown.index), "total"])
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    if n_blocks * max(map(len, names)) > 45:
        ax.tick_params(axis="x", labelrotation=90)
    ax.spines[:].set_visible(False)
    ax.set_title("variance explained")
    if not is_shown.all():
        ax.set_xlabel(_note_on_spare(table[~is_shown], least_share), fontsize=8, color=GREY)
    return ax


def top_features(
    fit: HasRecord | FitRecord,
    factor: int,
    n: int = 10,
    block: Label = None,
    ax: "Axes | None" = None,
    *,
    prob: float = 0.95,
) -> "Axes":
    """A factor's largest standardised loadings with their intervals, marked by block. A point estimate has none.

    Parameters
    ----------
    fit : Fit
    factor : int
        Counted from 0.
    n : int
    block : label, optional
        Only this block's columns.
    ax : Axes, optional
    prob : float

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.top_features(fit, 0, n=4)
    """
    record = record_of(fit)
    check_integer("factor", factor, least=0)
    check_integer("n", n)
    check_label("block", block)
    check_number("prob", prob, above=0, below=1)
    order = record.factor_order
    if factor >= len(order):
        raise ModelError(f"There is no factor {factor}; the {len(order)} factors are numbered from 0.")
    table = factor_tables.top_features(record.posterior, int(order[factor]), n, block, prob)
    blocks = factor_tables.blocks_of(record.posterior)

    ax = _style.one_axes(ax, height=min(1.4 + 0.26 * len(table), 14))
    # A block has the same colour and marker for every factor, and in the plot of all loadings.
    for number, own in enumerate(blocks):
        lines = np.flatnonzero([name == own.name for name in table["block"]])
        if not len(lines):
            continue
        features = table.iloc[lines]
        colour = cycled(PALETTE, number)
        if not record.is_point_estimate:
            ax.hlines(lines, features["lower"], features["upper"], color=colour)
        # The space keeps a name that starts with an underscore in the legend.
        name = f" {text(own.name)}"
        ax.plot(features["estimate"], lines, cycled(MARKERS, number), color=colour, markersize=5, label=name)
    ax.axvline(0, color=GREY, lw=0.8)
    _style.label_ticks(ax.yaxis, list(table.index), 100)
    ax.set(ylim=(len(table) - 0.5, -0.5), title=f"factor {factor}", xlabel="standardised loading")
    if not record.is_point_estimate:
        ax.set_xlabel(f"standardised loading, {100 * prob:g}% interval")
    if len(blocks) > 1:
        ax.legend(frameon=False, fontsize=8, title="block", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
