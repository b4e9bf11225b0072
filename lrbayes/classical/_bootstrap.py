"""Multiple imputation around a single imputer."""

from collections.abc import Callable, Iterator

import numpy as np

from lrbayes._core.errors import DataError
from lrbayes._core.types import Array
from lrbayes.classical._matrix import Task


def _resample(task: Task) -> Array:
    for _ in range(100):
        rows = task.rng.integers(len(task.x), size=len(task.x))
        if (~np.isnan(task.x[np.unique(rows)])).sum(0).min() > 1 and len(set(rows)) < len(rows):
            return rows
    raise DataError("Some column has too few observed cells to resample; leave it out with exclude=.")


def bootstrap(task: Task, imputer: Callable[[Task], Array], add_errors: bool) -> Iterator[Array]:
    """Learn from a resample, and fill the original rows.

    That alone would leave out the cells' own noise. So the imputer also predicts observed cells of the
    rows that it did not see, and its errors there are added to the fills.
    """
    (n, p), rng, missing = task.x.shape, task.rng, np.isnan(task.x)
    while True:
        rows = _resample(task)
        unseen, probes = np.setdiff1d(np.arange(n), rows), []
        for j in np.flatnonzero(missing.any(0)) if add_errors else ():
            candidates = unseen[~missing[unseen, j]]
            candidates = candidates if len(candidates) > 1 else np.flatnonzero(~missing[:, j])
            probes += [(row, j) for row in rng.permutation(candidates)[:100]]
        i, at = np.array(probes, int).reshape(-1, 2).T
        hidden = np.where(np.arange(p) == at[:, None], np.nan, task.x[i])
        result = imputer(task._replace(x=np.vstack([task.x[rows], task.x, hidden]), n_known=n))
        filled, guesses = result[n : 2 * n].copy(), result[2 * n + np.arange(len(at)), at]
        for j in np.unique(at):
            chosen = rng.choice(np.flatnonzero(at == j), n)
            truth, guess = task.x[i[chosen], j], guesses[chosen]
            filled[:, j] = (
                np.where(truth == guess, filled[:, j], truth) if task.levels[j] else filled[:, j] + truth - guess
            )
        yield filled
