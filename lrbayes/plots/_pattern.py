"""The plot of where a table's cells are missing."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.types import Indices, Mask
from lrbayes._data.containers import UserTable, as_table
from lrbayes.plots import _style
from lrbayes.plots._style import IMPUTED, PALE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_SORTING_COLUMNS = 60
_MOST_ROWS = 3000


def _rows_by_pattern(missing: Mask) -> Indices:
    """The rows to draw, sorted by the column with the most holes, then by the next, and so on."""
    fewest_holes_first = np.argsort(missing.mean(axis=0), kind="stable")
    keys = missing[:, fewest_holes_first[-_MOST_SORTING_COLUMNS:]]
    order = np.lexsort(keys.T)  # by the last key first
    return order[_style.thinning(len(order), _MOST_ROWS)]


def _name_columns(ax: "Axes", labels: pd.Index, missing: Mask) -> None:
    """Label each column with its name and its share of missing cells."""
    shares = missing.mean(axis=0)
    names = [f"{str(label)[:18]} ({share:.0%})" for label, share in zip(labels, shares, strict=True)]
    if len(names) > 20:
        _style.label_ticks(ax.xaxis, names, 100, rotation=90)
    else:
        _style.label_ticks(ax.xaxis, names, 100, rotation=35, ha="right")


def pattern(data: UserTable, ax: "Axes | None" = None) -> "Axes":
    """The table's holes, with rows of the same pattern together.

    Parameters
    ----------
    data : table of shape (rows, columns)
    ax : Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> ax = lb.plots.pattern(lb.datasets.airquality())
    """
    from matplotlib.colors import LinearSegmentedColormap

    frame = as_table(data).frame
    n_rows, n_columns = frame.shape
    missing = frame.isna().to_numpy()
    image = missing[_rows_by_pattern(missing)]

    width = float(np.clip(0.13 * n_columns, 6.4, 13))
    ax = _style.one_axes(ax, width=width, height=4.8)
    shades = LinearSegmentedColormap.from_list("holes", [PALE, IMPUTED])
    extent = (-0.5, n_columns - 0.5, n_rows, 0)
    ax.imshow(image, shades, aspect="auto", interpolation="nearest", vmin=0, vmax=1, extent=extent)
    _name_columns(ax, frame.columns, missing)
    if n_columns <= 40:
        borders = np.arange(1, n_columns) - 0.5
        ax.vlines(borders, 0, n_rows, color="white")

    complete = ~missing.any(axis=1)
    title = f"Missing cells (dark): {missing.mean():.1%}; complete rows: {complete.mean():.0%}"
    ax.set(ylabel="rows, sorted by pattern", title=title)
    return ax
