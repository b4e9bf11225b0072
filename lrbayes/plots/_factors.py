"""Plots of a low-rank model's loadings and scores."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lrbayes._core.errors import ModelError, check_number
from lrbayes._core.types import Floats, Indices
from lrbayes._models.bound import Block
from lrbayes._posterior import latent_views
from lrbayes._posterior.record import FitRecord
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, as_factors, record_of
from lrbayes.plots._style import GREY, MARKERS, PALETTE, Panels, Selection, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_FACTORS = 4
_MOST_ERROR_BARS = 300
_SCORE_DRAWS = 25


class _Coordinate(NamedTuple):
    """Where the rows lie along one axis of the plot of scores."""

    name: str
    mean: Floats  # (rows,)
    sd: Floats | None  # (rows,); None if the values are known

    def error_bars(self, rows: slice) -> Floats | None:
        if self.sd is None:
            return None
        return self.sd[rows]


def _blocks(record: FitRecord, n_columns: int) -> list[Block]:
    """The blocks that have columns. A model without any counts as one block."""
    blocks = [block for block in record.posterior.bound.blocks if block.columns]
    return blocks or [Block(None, tuple(range(n_columns)))]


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
    ax.set(ylim=(n_lines - 0.5, -0.5), yticks=[], xlabel=f"loading, {prob:.0%} interval")


def loadings(
    fit: HasRecord | FitRecord, factors: Selection = None, prob: float = 0.9, ax: Panels | None = None
) -> Panels:
    """Standardised loadings with their intervals, a panel per factor, marked by block.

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
    blocks = _blocks(record, len(labels))
    names = [labels[column] for block in blocks for column in block.columns]

    height = min(1.2 + 0.22 * len(names), 11)
    axes = _style.panels(ax, len(chosen), across=4, height=height)
    for panel, factor in zip(axes, chosen, strict=True):
        _draw_loadings(panel, draws[..., factor], blocks, prob)
        panel.set_title(f"factor {factor}")
    _style.label_ticks(axes[0].yaxis, names, 100)
    if len(blocks) > 1:
        axes[-1].legend(frameon=False, fontsize=8, title="block", loc="upper left", bbox_to_anchor=(1, 1))
    return _style.returned(axes)


def _coordinates(record: FitRecord, factors: tuple[int, int]) -> list[_Coordinate]:
    """The plot's x and y: two factors' scores, or the row's position and the only factor's."""
    draws = latent_views.scores(record, None, _SCORE_DRAWS).to_numpy()  # (chains, draws, rows, factors)
    mean = draws.mean(axis=(0, 1))
    sd = draws.std(axis=(0, 1))
    rank = record.posterior.joint.rank
    if rank == 1:
        positions = np.arange(len(mean), dtype=float)
        return [_Coordinate("row", positions, None), _Coordinate("factor 0", mean[:, 0], sd[:, 0])]
    pair = as_factors(factors, rank)
    if len(pair) != 2:
        raise ModelError("factors must be two numbers, such as (0, 1): one for each axis.")
    return [_Coordinate(f"factor {factor}", mean[:, factor], sd[:, factor]) for factor in pair]


def _clusters(record: FitRecord, n_rows: int) -> Indices:
    """Each row's likeliest cluster, which is 0 if the model is no mixture."""
    if record.posterior.joint.n_clusters > 1:
        return latent_views.likeliest_clusters(record, None).to_numpy()
    return np.zeros(n_rows, int)


def _draw_error_bars(ax: "Axes", x: _Coordinate, y: _Coordinate) -> None:
    rows = _style.thinning(len(x.mean), _MOST_ERROR_BARS)
    across = x.error_bars(rows)
    up = y.error_bars(rows)
    ax.errorbar(
        x.mean[rows], y.mean[rows], xerr=across, yerr=up, fmt="none", ecolor="#BBBBBB", elinewidth=0.6, zorder=1
    )


def scores(fit: HasRecord | FitRecord, factors: tuple[int, int] = (0, 1), ax: "Axes | None" = None) -> "Axes":
    """The rows on two factors, with one posterior standard deviation each way, marked by cluster.

    Parameters
    ----------
    fit : Fit
    factors : pair of int
        With one factor, it is drawn against the row's position.
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.scores(fit)
    """
    record = record_of(fit)
    x, y = _coordinates(record, factors)
    n_rows = len(x.mean)
    clusters = _clusters(record, n_rows)

    ax = _style.one_axes(ax, width=6.0, height=5.0)
    _draw_error_bars(ax, x, y)
    area = _style.point_area(n_rows)
    for cluster in np.unique(clusters):
        rows = clusters == cluster
        colour = cycled(PALETTE, cluster)
        marker = cycled(MARKERS, cluster)
        ax.scatter(x.mean[rows], y.mean[rows], area, colour, marker=marker, lw=0, zorder=2, label=f"cluster {cluster}")
    ax.set(xlabel=x.name, ylabel=y.name)
    if clusters.any():
        magnification = 1.5 if n_rows < 500 else 3
        ax.legend(frameon=False, markerscale=magnification)
    return ax
