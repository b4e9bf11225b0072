"""What a fit must know of a partitioned table beforehand: its columns' moments, and a sample of its rows."""

from collections.abc import Sequence
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from lrbayes._core.errors import DataError
from lrbayes._core.types import Indices, Label, Matrix, Vector
from lrbayes._dask.pieces import in_a_tree
from lrbayes._data.detect import as_floats

_SAMPLE_ROWS = 5000


class ColumnMoments(NamedTuple):
    """Of the observed cells of each modelled column. All are (p,)."""

    counts: Vector
    means: Vector  # zero where nothing is observed
    squares: Vector  # summed about the means
    least: Vector
    most: Vector


class Survey(NamedTuple):
    """A summary of one partition, or of several."""

    n_rows: int
    moments: ColumnMoments
    sample: pd.DataFrame  # with the excluded columns too
    keys: Vector  # a random one per sampled row; keeping the lowest keeps the sample uniform

    def stand_in(self, labels: list[Label], rows: int) -> pd.DataFrame:
        """A few rows with the whole table's means and deviations, so that a model binds to them as it would to it.

        If the table has holes, one more row says so. It is empty but for the columns that are complete and constant.
        """
        moments = self.moments
        values = _rows_with(moments, rows)
        complete = moments.counts == self.n_rows
        if not complete.all():
            constant = moments.least == moments.most
            last_row = np.where(constant & complete, moments.least, np.nan)
            values = np.vstack([values, last_row])
        modelled = pd.DataFrame(values, columns=pd.Index(labels, tupleize_cols=False))
        return modelled.reindex(columns=self.sample.columns)


def _rows_with(moments: ColumnMoments, rows: int) -> Matrix:
    """The values mean + sd z, (rows, p), where the z are evenly spaced with mean 0 and standard deviation 1.

    A constant column keeps its exact value, and one with fewer than two observed cells keeps their number.
    """
    positions = np.arange(rows)
    centred = positions - (rows - 1) / 2
    z = centred / centred.std(ddof=1)
    variances = moments.squares / (moments.counts - 1).clip(1)
    values = moments.means + np.outer(z, np.sqrt(variances))
    constant = moments.least == moments.most
    values[:, constant] = moments.least[constant]
    n_observed = np.where(moments.counts < 2, moments.counts, rows)
    values[positions[:, None] >= n_observed] = np.nan
    return values


def _moments_of(frame: pd.DataFrame, labels: list[Label]) -> ColumnMoments:
    """The count, mean, sum of (x - mean)^2, minimum and maximum of the observed cells x of each column."""
    lines = []
    for label in labels:
        values = as_floats(frame[label])
        observed = values[~np.isnan(values)]
        mean = observed.mean() if len(observed) else 0.0
        squares = ((observed - mean) ** 2).sum()
        least = observed.min(initial=np.inf)
        most = observed.max(initial=-np.inf)
        lines.append((len(observed), mean, squares, least, most))
    return ColumnMoments(*np.transpose(lines))


def _combined(parts: Sequence[ColumnMoments]) -> ColumnMoments:
    """The moments of all the rows, from those of parts with counts n_i, means m_i and sums of squares S_i.

    The mean is m = sum(n_i m_i) / sum(n_i), and the sum of squares is sum(S_i + n_i (m_i - m)^2).
    """
    counts = np.array([part.counts for part in parts])  # (parts, p), as are the next two
    means = np.array([part.means for part in parts])
    within = np.array([part.squares for part in parts])
    total_counts = counts.sum(axis=0)
    grand_means = (counts * means).sum(axis=0) / total_counts.clip(1)
    between = counts * (means - grand_means) ** 2
    return ColumnMoments(
        counts=total_counts,
        means=grand_means,
        squares=(within + between).sum(axis=0),
        least=np.min([part.least for part in parts], axis=0),
        most=np.max([part.most for part in parts], axis=0),
    )


def _sampled_rows(keys: Vector) -> Indices:
    """The positions of the lowest keys, in the table's order."""
    return np.sort(keys.argsort()[:_SAMPLE_ROWS])


def _of_partition(frame: pd.DataFrame, labels: list[Label], number: int) -> Survey:
    """The survey of partition `number`, whose place in the table seeds its keys."""
    keys = np.random.default_rng([12, number]).random(len(frame))
    rows = _sampled_rows(keys)
    return Survey(len(frame), _moments_of(frame, labels), frame.iloc[rows], keys[rows])


def _merged(*parts: Survey) -> Survey:
    """One survey of the rows of several."""
    candidates = pd.concat([part.sample for part in parts])
    keys = np.concatenate([part.keys for part in parts])
    rows = _sampled_rows(keys)
    return Survey(
        n_rows=sum(part.n_rows for part in parts),
        moments=_combined([part.moments for part in parts]),
        sample=candidates.iloc[rows],
        keys=keys[rows],
    )


def survey(partitions: list[Delayed], labels: list[Label], scheduler: object) -> Survey:
    """Survey the columns `labels` in one pass over the partitions."""
    each = [dask.delayed(_of_partition)(part, labels, number) for number, part in enumerate(partitions)]
    found = in_a_tree(_merged, each).compute(scheduler=scheduler)
    if not found.n_rows:
        raise DataError("The table is empty: it has 0 rows.")
    return found
