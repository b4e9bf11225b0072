"""Multiple imputation around a single imputer."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lrbayes._core.errors import DataError
from lrbayes._core.types import Floats, Indices
from lrbayes.classical._matrix import Task

_MOST_ATTEMPTS = 100
_MOST_PROBES_PER_COLUMN = 100


class _Probes(NamedTuple):
    """Observed cells that the imputer is asked to predict, one at a time."""

    rows: Indices  # (probes,)
    columns: Indices  # (probes,)


_NO_PROBES = _Probes(np.empty(0, int), np.empty(0, int))


def _resample(task: Task) -> Indices:
    """A bootstrap sample (n,) of the rows that leaves some out, and has two observed cells in every column."""
    n = len(task.x)
    for _ in range(_MOST_ATTEMPTS):
        rows = task.rng.integers(n, size=n)
        distinct = np.unique(rows)
        n_observed = (~np.isnan(task.x[distinct])).sum(axis=0)
        if n_observed.min() > 1 and len(distinct) < n:
            return rows
    raise DataError("Some column has too few observed cells to resample; leave it out with exclude=.")


def _choose_probes(task: Task, resample: Indices) -> _Probes:
    """For each column with holes, some observed cells of the rows out of the bag, or of any rows if those are few."""
    missing = np.isnan(task.x)
    out_of_bag = np.setdiff1d(np.arange(len(task.x)), resample)
    rows = []
    columns = []
    for column in np.flatnonzero(missing.any(axis=0)):
        candidates = out_of_bag[~missing[out_of_bag, column]]
        if len(candidates) < 2:
            candidates = np.flatnonzero(~missing[:, column])
        chosen = task.rng.permutation(candidates)[:_MOST_PROBES_PER_COLUMN]
        rows += list(chosen)
        columns += [column] * len(chosen)
    return _Probes(np.array(rows, int), np.array(columns, int))


def _add_errors(filled: Floats, task: Task, probes: _Probes, predictions: Floats) -> None:
    """Give each cell of `filled` (n, p) the error of a random probe in its column, from `predictions` (probes,).

    A number gains truth - prediction. A category takes the probe's true level if the prediction was wrong.
    """
    for column in np.unique(probes.columns):
        chosen = task.rng.choice(np.flatnonzero(probes.columns == column), len(filled))
        truth = task.x[probes.rows[chosen], column]
        if task.levels[column]:
            filled[:, column] = np.where(truth == predictions[chosen], filled[:, column], truth)
        else:
            filled[:, column] = filled[:, column] + truth - predictions[chosen]


def bootstrap(task: Task, imputer: Callable[[Task], Floats], add_errors: bool) -> Iterator[Floats]:
    """Without end: learn from a resample, and fill the original rows (n, p).

    That alone would leave out the cells' own noise. So with `add_errors` the imputer also predicts observed cells of
    the rows that it did not see, and its errors there are added to the fills.
    """
    n = len(task.x)
    while True:
        resample = _resample(task)
        probes = _choose_probes(task, resample) if add_errors else _NO_PROBES
        probed_cells = (np.arange(len(probes.rows)), probes.columns)
        probe_rows = task.x[probes.rows]
        probe_rows[probed_cells] = np.nan

        stacked = np.vstack([task.x[resample], task.x, probe_rows])
        result = imputer(task._replace(x=stacked, n_known=n))
        filled = result[n : 2 * n].copy()
        _add_errors(filled, task, probes, result[2 * n :][probed_cells])
        yield filled
