"""Imputers that look at one column, or at a row's neighbours."""

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError, check_integer
from lrbayes._core.types import Array
from lrbayes.classical._matrix import Task


def _modes(known: Array) -> Array:
    each = (np.unique(column[~np.isnan(column)], return_counts=True) for column in known.T)
    return np.array([values[counts.argmax()] for values, counts in each])


def _fill(task: Task, numbers: Array) -> Array:
    """Categories always get their commonest level."""
    values, categorical = numbers.copy(), task.levels > 0
    values[categorical] = _modes(task.known[:, categorical])
    return np.where(np.isnan(task.x), values, task.x)


def mean(task: Task) -> Array:
    return _fill(task, np.nanmean(task.known, 0))


def median(task: Task) -> Array:
    return _fill(task, np.nanmedian(task.known, 0))


def most_frequent(task: Task) -> Array:
    return _fill(task, _modes(task.known))


def locf(task: Task) -> Array:
    """The last observation carried forward. Holes before the first observation take that one."""
    if task.n_known < len(task.x):
        raise ModelError("'locf' depends on the order of the rows, so it cannot be bootstrapped.")
    return pd.DataFrame(task.x).ffill().bfill().to_numpy()


def knn(task: Task, k: int = 5, scale: bool = True) -> Array:
    from sklearn.impute import KNNImputer

    check_integer("k", k)
    z, centre, unit = task.standardised(scale)
    return centre + unit * KNNImputer(n_neighbors=k).fit(z[: task.n_known]).transform(z)


def local_least_squares(task: Task, k: int = 20, scale: bool = True) -> Array:
    """Kim, Golub and Park (2005). The neighbours' own holes count as their columns' means."""
    check_integer("k", k)
    z, centre, unit = task.standardised(scale)
    donors, missing, filled = np.nan_to_num(z[: task.n_known]), np.isnan(z), np.nan_to_num(z)
    for row in np.flatnonzero(missing.any(1) & ~missing.all(1)):
        holes = missing[row]
        # Rows that have more of the wanted cells come first, so a row is never its own neighbour.
        lacking, distance = missing[: task.n_known, holes].sum(1), ((donors[:, ~holes] - z[row, ~holes]) ** 2).sum(1)
        near = np.lexsort((distance, lacking))[:k]
        near = near[lacking[near] < holes.sum()]
        weights = np.linalg.lstsq(donors[near][:, ~holes].T, z[row, ~holes], rcond=1e-2)[0]
        filled[row, holes] = weights @ donors[near][:, holes]
    return centre + unit * filled
