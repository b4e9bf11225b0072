"""Imputers that look at one column, or at a row's neighbours."""

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError, check_integer
from lrbayes._core.types import Floats
from lrbayes.classical._matrix import Task


def _modes(known: Floats) -> Floats:
    """Each column's commonest value (p,), and the least of them in a tie."""
    modes = []
    for column in known.T:
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        modes.append(values[counts.argmax()])
    return np.array(modes)


def _fill(task: Task, numbers: Floats) -> Floats:
    """Fill each numeric column with its entry of `numbers` (p,), and each category with its commonest level."""
    fills = numbers.copy()
    categorical = task.levels > 0
    fills[categorical] = _modes(task.known[:, categorical])
    return np.where(np.isnan(task.x), fills, task.x)


def mean(task: Task) -> Floats:
    """Fill with each column's mean."""
    return _fill(task, np.nanmean(task.known, axis=0))


def median(task: Task) -> Floats:
    """Fill with each column's median."""
    return _fill(task, np.nanmedian(task.known, axis=0))


def most_frequent(task: Task) -> Floats:
    """Fill with each column's mode."""
    return _fill(task, _modes(task.known))


def locf(task: Task) -> Floats:
    """The last observation carried forward. Holes before the first observation take that one."""
    if task.n_known < len(task.x):
        raise ModelError("'locf' depends on the order of the rows, so it cannot be bootstrapped.")
    return pd.DataFrame(task.x).ffill().bfill().to_numpy()


def knn(task: Task, k: int = 5, scale: bool = True) -> Floats:
    """Fill with the mean of the k nearest rows that have the cell."""
    from sklearn.impute import KNNImputer

    check_integer("k", k)
    standardisation = task.standardisation(scale)
    z = standardisation.apply(task.x)
    imputer = KNNImputer(n_neighbors=k).fit(z[: task.n_known])
    return standardisation.undo(imputer.transform(z))


def local_least_squares(task: Task, k: int = 20, scale: bool = True) -> Floats:
    """Regress a row's observed cells on those of its k neighbours, and fill with the same combination of theirs.

    This is the method of Kim, Golub and Park (2005). The neighbours' own holes count as their columns' means.
    """
    check_integer("k", k)
    standardisation = task.standardisation(scale)
    z = standardisation.apply(task.x)
    missing = np.isnan(z)
    donors = np.nan_to_num(z[: task.n_known])
    filled = np.nan_to_num(z)
    for row in np.flatnonzero(missing.any(axis=1) & ~missing.all(axis=1)):
        holes = missing[row]
        observed = z[row, ~holes]
        n_lacking = missing[: task.n_known, holes].sum(axis=1)
        distances = ((donors[:, ~holes] - observed) ** 2).sum(axis=1)
        # Rows that have more of the wanted cells come first, and a row is never its own neighbour.
        nearest = np.lexsort((distances, n_lacking))[:k]
        neighbours = donors[nearest[n_lacking[nearest] < holes.sum()]]
        weights = np.linalg.lstsq(neighbours[:, ~holes].T, observed, rcond=1e-2)[0]
        filled[row, holes] = weights @ neighbours[:, holes]
    return standardisation.undo(filled)
