"""The plot of a low-rank model's scores, marked by cluster or by a label of the rows."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from lrbayes._core.arguments import check_flag, described, is_label, require_columns
from lrbayes._core.errors import ModelError, check_number, listing
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._data.detect import holds_numbers
from lrbayes._data.times import time_form
from lrbayes._posterior import latent_views
from lrbayes._posterior.record import FitRecord
from lrbayes.plots import _style
from lrbayes.plots._arguments import HasRecord, as_factors, record_of
from lrbayes.plots._axes import mark_times, positions
from lrbayes.plots._style import GREY, MARKERS, PALETTE, cycled, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ERROR_BARS = 300
_SCORE_DRAWS = 25
_MOST_CATEGORIES = 40
_LINES_OF_LEGEND = 20


class _Coordinate(NamedTuple):
    """Where the rows lie along one axis of the plot of scores."""

    name: str
    mean: Floats  # (rows,)
    bars: Floats | None  # (2, rows), their ends; None if the values are known


class _Points(NamedTuple):
    """The rows, on the axes where they are drawn."""

    ax: "Axes"
    x: Floats  # (rows,)
    y: Floats  # (rows,)

    @property
    def area(self) -> float:
        return _style.point_area(len(self.x))

    def mark(self, rows: Mask, number: int, name: str) -> None:
        """Draw some rows as the series of this number."""
        colour = cycled(PALETTE, number)
        marker = cycled(MARKERS, number)
        self.ax.scatter(self.x[rows], self.y[rows], self.area, colour, marker=marker, lw=0, zorder=2, label=name)

    @property
    def magnification(self) -> float:
        """Of the markers in a legend."""
        return 1.5 if len(self.x) < 500 else 3


def _coordinate(draws: Floats, factor: int, prob: float | None) -> _Coordinate:
    """One factor's scores, from draws of shape (chains, draws, rows, factors)."""
    own = draws[..., factor].reshape(-1, draws.shape[2])
    mean = own.mean(0)
    if prob is None:
        bars = mean + np.outer([-1, 1], own.std(0))
    else:
        bars = np.quantile(own, _style.central_levels(prob), axis=0)
    return _Coordinate(f"factor {factor}", mean, bars)


def _coordinates(record: FitRecord, data: object, factors: tuple[int, int], prob: float | None) -> list[_Coordinate]:
    """The plot's x and y: two factors' scores, or the row's position and the only factor's."""
    # The ends of an interval take more draws than a standard deviation does.
    n_draws = _SCORE_DRAWS if prob is None else None
    draws = latent_views.scores(record, data, n_draws).to_numpy()
    _, _, n_rows, rank = draws.shape
    if rank == 1:
        return [_Coordinate("row", np.arange(n_rows, dtype=float), None), _coordinate(draws, 0, prob)]
    pair = as_factors(factors, rank)
    if len(pair) != 2:
        raise ModelError("factors must be two numbers, such as (0, 1): one for each axis.")
    return [_coordinate(draws, factor, prob) for factor in pair]


def _draw_bars(ax: "Axes", x: _Coordinate, y: _Coordinate) -> None:
    rows = _style.thinning(len(x.mean), _MOST_ERROR_BARS)
    if x.bars is not None:
        ax.hlines(y.mean[rows], x.bars[0, rows], x.bars[1, rows], color="#BBBBBB", lw=0.6, zorder=1)
    if y.bars is not None:
        ax.vlines(x.mean[rows], y.bars[0, rows], y.bars[1, rows], color="#BBBBBB", lw=0.6, zorder=1)


def _matched(labels: pd.Series, rows: pd.Index) -> pd.Series:
    """The labels of the rows of these names, with a hole for a row that has none."""
    if labels.index.equals(rows):
        return labels
    if not labels.index.is_unique:
        repeated = labels.index[labels.index.duplicated()].unique()
        raise ModelError(f"by is matched to the rows by name, and it repeats {listing(repeated)}; keep one of each.")
    if not rows.isin(labels.index).any():
        raise ModelError(
            f"by is matched to the rows by name, and it has none of theirs, which are {listing(rows)}. "
            "To match by position, pass by.to_numpy()."
        )
    return labels.reindex(rows)


def _row_labels(by: Any, frame: pd.DataFrame) -> pd.Series:
    """A label for each row of the frame, in its order."""
    if isinstance(by, pd.Series):
        return _matched(by, frame.index)
    if is_label(by) and (pd.api.types.is_scalar(by) or by in frame.columns):
        require_columns([by], frame.columns, "by")
        return frame.iloc[:, list(frame.columns).index(by)]
    if np.asarray(by, dtype=object).shape != (len(frame),):
        raise ModelError(
            f"by must be a column's name, a Series, or a label for each of the {len(frame)} rows; not {described(by)}."
        )
    return pd.Series(by)


def _is_quantity(labels: pd.Series) -> bool:
    """Whether the labels call for a colour scale. A few whole numbers are codes for categories."""
    if labels.isna().all() or isinstance(labels.dtype, pd.CategoricalDtype):
        return False
    if not holds_numbers(labels):
        return time_form(labels) is not None
    values = np.unique(positions(labels.dropna()))
    return len(values) > len(PALETTE) or bool((values != values.round()).any())


def _mark_quantity(points: _Points, labels: pd.Series, title: str) -> None:
    """Colour the rows that have a value along a scale."""
    values = positions(labels)
    known = np.isfinite(values)
    ax = points.ax
    drawn = ax.scatter(points.x[known], points.y[known], points.area, values[known], cmap="viridis", lw=0, zorder=2)
    scale = ax.figure.colorbar(drawn, ax=ax, label=title)
    mark_times(scale.ax.yaxis, labels)
    if not known.all():
        _mark_unlabelled(points, ~known)
        ax.legend(frameon=False, fontsize=8)


def _mark_categories(points: _Points, labels: pd.Series, title: str) -> None:
    """Give each category its own colour and marker."""
    categories = pd.Categorical(labels)
    present = np.unique(categories.codes[categories.codes >= 0])
    if len(present) > _MOST_CATEGORIES:
        raise ModelError(f"by has {len(present)} categories; merge them into at most {_MOST_CATEGORIES}.")
    for code in present:
        level = categories.categories[code]
        if isinstance(level, float) and level.is_integer():
            level = int(level)
        # The space keeps a name that starts with an underscore in the legend.
        points.mark(categories.codes == code, int(code), f" {text(level)}")
    if labels.hasnans:
        _mark_unlabelled(points, categories.codes < 0)
    points.ax.legend(
        title=title,
        frameon=False,
        fontsize=8,
        markerscale=points.magnification,
        ncols=1 + len(present) // (_LINES_OF_LEGEND + 1),
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )


def _mark_unlabelled(points: _Points, rows: Mask) -> None:
    points.ax.scatter(points.x[rows], points.y[rows], points.area, GREY, marker="x", lw=0.7, label=" no label")


def _mark_clusters(points: _Points, record: FitRecord, data: object) -> None:
    """Mark each row by its likeliest cluster, which is 0 if the model is no mixture."""
    clusters = np.zeros(len(points.x), int)
    if record.posterior.joint.n_clusters > 1:
        clusters = latent_views.likeliest_clusters(record, data).to_numpy()
    for cluster in np.unique(clusters):
        points.mark(clusters == cluster, cluster, f"cluster {cluster}")
    if clusters.any():
        points.ax.legend(frameon=False, markerscale=points.magnification)


def scores(
    fit: HasRecord | FitRecord,
    factors: tuple[int, int] = (0, 1),
    ax: "Axes | None" = None,
    *,
    by: Label | ArrayLike = None,
    data: object = None,
    bars: bool = True,
    prob: float | None = None,
) -> "Axes":
    """The rows on two factors, with bars for their uncertainty, marked by a label or else by cluster.

    Parameters
    ----------
    fit : Fit
    factors : pair of int
        With one factor, it is drawn against the row's position.
    ax : Axes, optional
    by : column name, Series or array of shape (rows,), optional
        A Series is matched to the rows by name, and an array by position. Numbers and dates get a colour scale,
        unless they are at most seven whole numbers. A row without a label is a grey cross.
    data : table of shape (rows, columns), optional
        New rows, which may lack whole blocks, in place of the fitted ones.
    bars : bool
        Whether to draw them, for at most 300 evenly spaced rows. A point estimate has none.
    prob : float, optional
        The probability within each bar. By default a bar reaches one posterior standard deviation each way.

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.scores(fit)
    >>> ax = lb.plots.scores(fit, by="Month", prob=0.9)
    """
    record = record_of(fit)
    check_flag("bars", bars)
    if prob is not None:
        check_number("prob", prob, above=0, below=1)
    labels = None if by is None else _row_labels(by, record.rows(data).frame)
    x, y = _coordinates(record, data, factors, prob)

    ax = _style.one_axes(ax, width=6.0 if labels is None else 7.0, height=5.0)
    ax.set(xlabel=x.name, ylabel=y.name)
    if bars and not record.is_point_estimate:
        _draw_bars(ax, x, y)
    points = _Points(ax, x.mean, y.mean)
    if labels is None:
        _mark_clusters(points, record, data)
        return ax
    title = "" if labels.name is None else text(labels.name)
    if _is_quantity(labels):
        _mark_quantity(points, labels, title)
    else:
        _mark_categories(points, labels, title)
    return ax
