"""The plot of a low-rank model's loadings."""

from typing import TYPE_CHECKING

import numpy as np

from lrbayes._core.errors import check_number
from lrbayes._core.types import Floats
from lrbayes._models.bound import Block
from lrbayes._posterior import latent_views
from lrbayes._posterior.factor_tables import blocks_of
from lrbayes._posterior.record import FitRecord
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, as_factors, record_of
from lrbayes.plots._style import GREY, MARKERS, PALETTE, Panels, Selection, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FACTORS = 4
_MOST_NAMES = 100


def _draw_loadings(ax: "Axes", draws: Floats, blocks: list[Block], prob: float) -> None:
    """One factor's loadings, block after block from the top, from draws of shape (chains, draws, columns)."""
    mean = draws.mean(axis=(0, 1))
    lower, upper = np.quantile(draws, _style.central_levels(prob), axis=(0, 1))
    n_lines = sum(len(block.columns) for block in blocks)
    marker_size = 5 if n_lines < 40 else 2.5
    first_line = 0
    for number, block in enumerate(blocks):
        columns = list(block.columns)
        lines = first_line + np.arange(len(columns))
        colour = cycled(PALETTE, number)
        marker = cycled(MARKERS, number)
        # The space keeps a name that starts with an underscore in the legend.
        name = f" {text(block.name)}"
        ax.hlines(lines, lower[columns], upper[columns], color=colour, lw=1)
        ax.plot(mean[columns], lines, marker, color=colour, markersize=marker_size, label=name)
        first_line += len(columns)
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set(ylim=(n_lines - 0.5, -0.5), yticks=[], xlabel="loading")
    if draws[..., 0].size > 1:
        ax.set_xlabel(f"loading, {prob:.0%} interval")


def _name_lines(ax: "Axes", names: list[object], blocks: list[Block]) -> None:
    """Name the columns or, if they are too many to read, the blocks."""
    if len(names) <= _MOST_NAMES:
        _style.label_ticks(ax.yaxis, names, _MOST_NAMES)
        return
    sizes = np.array([len(block.columns) for block in blocks])
    middles = sizes.cumsum() - (sizes + 1) / 2
    ax.set_yticks(middles, [f"{text(block.name)}\n({len(block.columns):,})" for block in blocks])
    ax.tick_params(axis="y", length=0)


def _starts_a_row(ax: "Axes") -> bool:
    place = ax.get_subplotspec()
    return place is not None and place.is_first_col()


def loadings(
    fit: HasRecord | FitRecord, factors: Selection = None, prob: float = 0.9, ax: Panels | None = None
) -> Panels:
    """Standardised loadings with their intervals, a panel per factor, marked by block.

    Beyond 100 columns only the blocks are named; `top_features` names the columns that matter.

    Parameters
    ----------
    fit : Fit
    factors : list of int, optional
        By default the first four.
    prob : float
    ax : Axes or array of Axes, optional

    Returns
    -------
    Axes, or an array of shape (factors,)

    Examples
    --------
    >>> lb.plots.loadings(fit).shape
    (2,)
    """
    record = record_of(fit)
    check_number("prob", prob, above=0, below=1)
    labelled = latent_views.loadings(record, standardized=True)
    labels = labelled["column"].to_numpy()
    draws = labelled.to_numpy()  # (chains, draws, columns, factors)
    rank = draws.shape[-1]
    chosen = as_factors(factors, rank) or list(range(min(rank, _MOST_FACTORS)))
    blocks = blocks_of(record.posterior)
    names = [labels[column] for block in blocks for column in block.columns]

    height = min(1.2 + 0.22 * len(names), 11) if len(names) <= _MOST_NAMES else 4.0
    axes = _style.panels(ax, len(chosen), across=4, height=height)
    for panel, factor in zip(axes, chosen, strict=True):
        _draw_loadings(panel, draws[..., factor], blocks, prob)
        panel.set_title(f"factor {factor}")
        if panel is axes[0] or _starts_a_row(panel):
            _name_lines(panel, names, blocks)
    if factors is None and ax is None:
        _style.note_cut(axes, rank, "the first factors")
    if len(blocks) > 1:
        axes[-1].legend(frameon=False, fontsize=8, title="block", loc="upper left", bbox_to_anchor=(1, 1))
    return _style.returned(axes)
