"""What a fit must know of a partitioned table beforehand: its columns' moments, and a sample of its rows."""

from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._core.types import Array, Label
from lrbayes._data.detect import as_floats

_SAMPLE_ROWS = 5000


class Survey(NamedTuple):
    """Arrays have an entry per modelled column."""

    n_rows: int
    counts: Array  # of observed cells
    means: Array
    squares: Array  # about the means
    least: Array
    most: Array
    sample: pd.DataFrame
    keys: Array  # a random one per sampled row; keeping the lowest keeps the sample uniform

    def stand_in(self, labels: list[Label], rows: int) -> pd.DataFrame:
        """A few rows with the whole table's means and deviations, so that a model binds to them as it would to it."""
        steps = np.arange(rows) - (rows - 1) / 2
        values = self.means + np.outer(steps / steps.std(ddof=1), np.sqrt(self.squares / (self.counts - 1).clip(1)))
        values = np.where(self.least == self.most, self.least, values)
        values[np.arange(rows)[:, None] >= np.where(self.counts < 2, self.counts, rows)] = np.nan
        if (self.counts < self.n_rows).any():
            values = np.vstack(
                [values, np.where((self.least == self.most) & (self.counts == self.n_rows), self.least, np.nan)]
            )
        return pd.DataFrame(values, columns=pd.Index(labels, tupleize_cols=False)).reindex(columns=self.sample.columns)


def _of_partition(frame: pd.DataFrame, labels: list[Label], number: int) -> Survey:
    lines = []
    for label in labels:
        x = as_floats(frame[label])
        mean = x.mean() if len(x := x[~np.isnan(x)]) else 0.0
        lines.append((len(x), mean, ((x - mean) ** 2).sum(), x.min(initial=np.inf), x.max(initial=-np.inf)))
    keys = np.random.default_rng([12, number]).random(len(frame))
    rows = np.sort(keys.argsort()[:_SAMPLE_ROWS])
    counts, means, squares, least, most = np.transpose(lines)
    return Survey(len(frame), counts, means, squares, least, most, frame.iloc[rows], keys[rows])


def _merged(*parts: Survey) -> Survey:
    counts, means, squares, least, most = (np.array([part[at] for part in parts]) for at in range(1, 6))
    mean, keys = (counts * means).sum(0) / counts.sum(0).clip(1), np.concatenate([part.keys for part in parts])
    rows = np.sort(keys.argsort()[:_SAMPLE_ROWS])
    return Survey(
        sum(part.n_rows for part in parts), counts.sum(0), mean, (squares + counts * (means - mean) ** 2).sum(0),
        least.min(0), most.max(0), pd.concat([part.sample for part in parts]).iloc[rows], keys[rows],
    )  # fmt: skip


def in_a_tree(merge: Any, parts: list[Any]) -> Any:
    """Merge delayed values on the workers. The order is fixed, so rounding does not depend on who ran what."""
    while len(parts) > 1:
        parts = [dask.delayed(merge)(*parts[at : at + 16]) for at in range(0, len(parts), 16)]
    return parts[0]


def survey(partitions: list[Any], labels: list[Label], scheduler: Any) -> Survey:
    each = [dask.delayed(_of_partition)(part, labels, number) for number, part in enumerate(partitions)]
    found = in_a_tree(_merged, each).compute(scheduler=scheduler)
    if not found.n_rows:
        raise DataError("The table is empty: it has 0 rows.")
    return found
