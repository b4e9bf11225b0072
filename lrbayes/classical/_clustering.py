"""Clustering that fills the holes as it goes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import check_flag
from lrbayes._core.display import Displayed
from lrbayes._core.errors import ModelError, check_integer, check_number, listing
from lrbayes._core.types import Floats, Seed
from lrbayes._data.containers import UserTable
from lrbayes._kernels.k_means import k_means
from lrbayes.classical._matrix import CodedMatrix, Task

_MOST_STEPS = 1000
_HARD = 1  # the fuzziness of k-POD


class _Solution(NamedTuple):
    """A local minimum of the sum over rows i and clusters c of membership[i, c]^fuzziness |row i - centre c|^2."""

    objective: float
    memberships: Floats  # (n, k)
    centres: Floats  # (k, p)
    filled: Floats  # (n, p)


@dataclass(frozen=True, repr=False, eq=False)
class Clustering(Displayed):
    """The result of `kpod` or `fuzzy_cmeans`.

    Attributes
    ----------
    labels : Series of shape (rows,)
    memberships : DataFrame of shape (rows, clusters)
    centers : DataFrame of shape (clusters, columns)
    completed : table of shape (rows, columns)
    objective : float
        The weighted sum of squared distances, on the scale that was clustered.

    Examples
    --------
    >>> lb.classical.kpod(lb.datasets.airquality(), 2).centers.shape
    (2, 6)
    """

    labels: pd.Series
    memberships: pd.DataFrame
    centers: pd.DataFrame
    completed: UserTable
    objective: float

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Clusters of sizes {listing(np.bincount(self.labels), 20)}", [], self.centers


def _squared_distances(z: Floats, centres: Floats) -> Floats:
    """From rows (n, p) to centres (k, p), over the cells that are not NaN: (n, k)."""
    return np.column_stack([np.nansum((z - centre) ** 2, axis=1) for centre in centres])


def _starting_centres(task: Task, z: Floats, k: int) -> Floats:
    """The means (k, p) of the observed cells in the clusters of a short run of k-means."""
    known = z[: task.n_known]
    members = np.eye(k)[k_means(known, k, task.rng, iterations=3)]
    n_observed = members.T @ ~np.isnan(known)
    return members.T @ np.nan_to_num(known) / n_observed.clip(1)


def _fuzzy_memberships(squared_distances: Floats, fuzziness: float) -> Floats:
    """Memberships (n, k) in proportion to squared distance^(-1 / (fuzziness - 1))."""
    least = squared_distances.min(axis=1, keepdims=True)
    memberships = ((least + 1e-300) / (squared_distances + 1e-300)) ** (1 / (fuzziness - 1))
    return memberships / memberships.sum(axis=1, keepdims=True)


def _descend(task: Task, z: Floats, k: int, fuzziness: float) -> _Solution:
    """From a random start, update the memberships, the holes and the centres in turn until the centres rest.

    With the weights membership^fuzziness, a hole is the weighted mean of the centres, and a centre that of the rows.
    """
    n = task.n_known
    missing = np.isnan(z)
    centres = _starting_centres(task, z, k)
    # The first distances are partial ones, since nothing is filled yet.
    filled = z
    for _ in range(_MOST_STEPS):
        if fuzziness == _HARD:
            memberships = np.eye(k)[_squared_distances(z, centres).argmin(axis=1)]
        else:
            memberships = _fuzzy_memberships(_squared_distances(filled, centres), fuzziness)
        weights = memberships**fuzziness
        filled = np.where(missing, weights @ centres / weights.sum(axis=1, keepdims=True), z)
        totals = weights[:n].sum(axis=0)[:, None]
        previous = centres
        centres = np.where(totals > 0, weights[:n].T @ filled[:n] / totals.clip(1e-300), centres)
        if np.abs(centres - previous).max() < 1e-7 * np.abs(filled).max():
            break
    objective = (weights * _squared_distances(filled, centres))[:n].sum()
    return _Solution(float(objective), memberships, centres, filled)


def _best(task: Task, k: int, fuzziness: float, scale: bool, restarts: int) -> _Solution:
    """The best solution from several starts, in the table's units and with the largest cluster first."""
    check_flag("scale", scale)
    check_integer("n_clusters", k)
    check_integer("restarts", restarts)
    if k > task.n_known:
        raise ModelError(f"n_clusters={k} is more than the table's {task.n_known} rows; lower it.")
    standardisation = task.standardisation(scale)
    z = standardisation.apply(task.x)
    solutions = (_descend(task, z, k, fuzziness) for _ in range(restarts))
    best = min(solutions, key=lambda solution: solution.objective)
    order = np.argsort(-best.memberships.sum(axis=0), kind="stable")
    return _Solution(
        objective=best.objective,
        memberships=best.memberships[:, order],
        centres=standardisation.undo(best.centres[order]),
        filled=standardisation.undo(best.filled),
    )


def kpod_fill(task: Task, n_clusters: int, scale: bool = True, restarts: int = 10) -> Floats:
    """Fill each row from its cluster's centre."""
    return _best(task, n_clusters, _HARD, scale, restarts).filled


def fuzzy_fill(task: Task, n_clusters: int, fuzziness: float = 2.0, scale: bool = True, restarts: int = 3) -> Floats:
    """Fill each row from the centres, weighted by its memberships."""
    check_number("fuzziness", fuzziness, above=1)
    return _best(task, n_clusters, fuzziness, scale, restarts).filled


def _labelled(solution: _Solution, matrix: CodedMatrix) -> Clustering:
    """The solution with the table's labels."""
    index = matrix.table.frame.index
    return Clustering(
        labels=pd.Series(solution.memberships.argmax(axis=1), index, name="cluster"),
        memberships=pd.DataFrame(solution.memberships, index),
        centers=pd.DataFrame(solution.centres, columns=matrix.labels),
        completed=matrix.completed(solution.filled),
        objective=solution.objective,
    )


def kpod(
    data: UserTable,
    n_clusters: int,
    *,
    scale: bool = True,
    restarts: int = 10,
    exclude: object = (),
    random_seed: Seed = None,
) -> Clustering:
    """k-POD (Chi, Chi and Baraniuk 2016): k-means on the observed cells, the holes being filled from the centres.

    Parameters
    ----------
    data : numeric table of shape (rows, columns)
    n_clusters : int
    scale : bool
        Whether columns are scaled to unit variance first.
    restarts : int
    exclude, random_seed
        As for `lb.fit`.

    Returns
    -------
    Clustering

    Examples
    --------
    >>> lb.classical.kpod(lb.datasets.airquality(), 3, random_seed=1).labels.nunique()
    3
    """
    matrix = CodedMatrix(data, exclude)
    matrix.require_numbers("k-POD")
    return _labelled(_best(matrix.task(random_seed), n_clusters, _HARD, scale, restarts), matrix)


def fuzzy_cmeans(
    data: UserTable,
    n_clusters: int,
    *,
    fuzziness: float = 2.0,
    scale: bool = True,
    restarts: int = 3,
    exclude: object = (),
    random_seed: Seed = None,
) -> Clustering:
    """Fuzzy c-means with optimal completion (Hathaway and Bezdek 2001).

    Parameters
    ----------
    data : numeric table of shape (rows, columns)
    n_clusters : int
    fuzziness : float
        The memberships' exponent, above 1.
    scale, restarts, exclude, random_seed
        As for `kpod`.

    Returns
    -------
    Clustering

    Examples
    --------
    >>> lb.classical.fuzzy_cmeans(lb.datasets.airquality(), 2, random_seed=1).memberships.shape
    (153, 2)
    """
    check_number("fuzziness", fuzziness, above=1)
    matrix = CodedMatrix(data, exclude)
    matrix.require_numbers("Fuzzy c-means")
    return _labelled(_best(matrix.task(random_seed), n_clusters, fuzziness, scale, restarts), matrix)
