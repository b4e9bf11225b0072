"""Clustering that fills the holes as it goes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import check_flag
from lrbayes._core.display import Displayed
from lrbayes._core.errors import ModelError, check_integer, check_number, listing
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Seed
from lrbayes._kernels.k_means import k_means
from lrbayes.classical._matrix import Matrix, Task


class _Solution(NamedTuple):
    objective: float
    memberships: Array
    centres: Array
    filled: Array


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
    completed: Any
    objective: float

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Clusters of sizes {listing(np.bincount(self.labels), 20)}", [], self.centers


def _distances(z: Array, centres: Array) -> Array:
    """Squared distances (n, k) over the cells that are not NaN."""
    return np.column_stack([np.nansum((z - centre) ** 2, 1) for centre in centres])


def _climb(task: Task, z: Array, k: int, power: float) -> _Solution:
    """Alternate memberships, centres and fills. A power of 1 makes the memberships hard, which is k-POD."""
    known, missing = slice(task.n_known), np.isnan(z)
    weights = 1.0 * (k_means(z[known], k, task.rng, 3)[:, None] == np.arange(k))
    centres = weights.T @ np.nan_to_num(z[known]) / (weights.T @ ~missing[known]).clip(1)
    # The first distances are partial ones, since nothing is filled yet.
    filled = z
    for _ in range(1000):
        distances = _distances(filled, centres)
        if power == 1:
            memberships = np.eye(k)[_distances(z, centres).argmin(1)]
        else:
            memberships = ((distances.min(1, keepdims=True) + 1e-300) / (distances + 1e-300)) ** (1 / (power - 1))
            memberships /= memberships.sum(1, keepdims=True)
        weights, old = memberships**power, centres
        filled = np.where(missing, weights @ centres / weights.sum(1, keepdims=True), z)
        totals = weights[known].sum(0)[:, None]
        centres = np.where(totals > 0, weights[known].T @ filled[known] / totals.clip(1e-300), centres)
        if np.abs(centres - old).max() < 1e-7 * np.abs(filled).max():
            break
    return _Solution(float((weights * _distances(filled, centres))[known].sum()), memberships, centres, filled)


def _best(task: Task, k: int, power: float, scale: bool, restarts: int) -> _Solution:
    check_flag("scale", scale)
    check_integer("n_clusters", k)
    check_integer("restarts", restarts)
    if k > task.n_known:
        raise ModelError(f"n_clusters={k} is more than the table's {task.n_known} rows; lower it.")
    z, centre, unit = task.standardised(scale)
    best = min((_climb(task, z, k, power) for _ in range(restarts)), key=lambda one: one.objective)
    order = np.argsort(-best.memberships.sum(0), kind="stable")
    return _Solution(
        best.objective, best.memberships[:, order], centre + unit * best.centres[order], centre + unit * best.filled
    )


def kpod_fill(task: Task, n_clusters: int, scale: bool = True, restarts: int = 10) -> Array:
    return _best(task, n_clusters, 1, scale, restarts).filled


def fuzzy_fill(task: Task, n_clusters: int, fuzziness: float = 2.0, scale: bool = True, restarts: int = 3) -> Array:
    check_number("fuzziness", fuzziness, above=1)
    return _best(task, n_clusters, fuzziness, scale, restarts).filled


def _cluster(name: str, data: Any, exclude: Any, random_seed: Seed, solve: Callable[[Task], _Solution]) -> Clustering:
    matrix = Matrix(data, exclude)
    matrix.require_numbers(name)
    found, index = solve(matrix.task(np.random.default_rng(as_seed(random_seed)))), matrix.table.frame.index
    return Clustering(
        pd.Series(found.memberships.argmax(1), index, name="cluster"), pd.DataFrame(found.memberships, index),
        pd.DataFrame(found.centres, columns=matrix.labels), matrix.finish(found.filled), found.objective,
    )  # fmt: skip


def kpod(
    data: Any, n_clusters: int, *, scale: bool = True, restarts: int = 10, exclude: Any = (), random_seed: Seed = None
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
    return _cluster("k-POD", data, exclude, random_seed, lambda task: _best(task, n_clusters, 1, scale, restarts))


def fuzzy_cmeans(
    data: Any,
    n_clusters: int,
    *,
    fuzziness: float = 2.0,
    scale: bool = True,
    restarts: int = 3,
    exclude: Any = (),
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
    return _cluster(
        "Fuzzy c-means", data, exclude, random_seed, lambda task: _best(task, n_clusters, fuzziness, scale, restarts)
    )
