"""Completed tables as lazy Dask frames."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, NoReturn

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import has_known_categories

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Label
from lrbayes._dask.derived import with_derived
from lrbayes._dask.pieces import Pieces, shipped
from lrbayes._data.containers import Table, converted
from lrbayes._data.dtypes import FittedColumn, wider_dtypes
from lrbayes._data.fingerprint import fingerprint
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._posterior.cell_summaries import best_table
from lrbayes._posterior.cells import DrawnCells
from lrbayes._posterior.posterior import Posterior
from lrbayes._posterior.record import FitRecord


class _TableSeed(NamedTuple):
    """What fixes the cells of one completed table."""

    seed: int
    draw: int  # of the parameters


class _Filler(NamedTuple):
    """What a worker needs to fill a partition."""

    posterior: Posterior
    fitted: Mapping[Label, FittedColumn]
    seed: _TableSeed | None = None  # of a table that is drawn; None gives posterior means
    new_rows: bool = False  # whether the table is another than the fitted one


def _fill(frame: pd.DataFrame, number: int, filler: _Filler) -> pd.DataFrame:
    """Partition `number`, filled. Its place in the table enters the seed, so equal partitions get other noise."""
    if not len(frame):
        return _widened(frame, filler.fitted)
    table = Table(frame)
    table.wider = wider_dtypes(filler.fitted, frame, lazy=True)
    if filler.seed is None:
        return best_table(filler.posterior, IncompleteTable(table))
    batch = (fingerprint(filler.posterior.encoding, frame),) if filler.new_rows else ()
    rng = np.random.default_rng([*filler.seed, number])
    seed = int(rng.integers(2**63))
    drawn = DrawnCells(filler.posterior, IncompleteTable(table, batch=batch), 1, seed)
    return table.filled(drawn.rows, drawn[0])


def _widened(empty: pd.DataFrame, fitted: Mapping[Label, FittedColumn]) -> pd.DataFrame:
    """A frame of no rows, in the dtypes of the filled partitions."""
    result = empty.copy()
    for label, dtype in wider_dtypes(fitted, empty, lazy=True).items():
        # Where Dask does not know the categories, each partition has its own.
        if not isinstance(empty[label].dtype, pd.CategoricalDtype) or has_known_categories(empty[label]):
            result[label] = converted(empty[label], dtype)
    return result


def _filled(table: Pieces, filler: _Filler) -> Pieces:
    """The table with a task that fills each partition."""
    task = shipped(filler)
    parts = [dask.delayed(_fill)(part, number, task) for number, part in enumerate(table.parts)]
    return table._replace(parts=parts, meta=_widened(table.meta, filler.fitted))


def _pieces_of(record: FitRecord, data: dd.DataFrame) -> Pieces:
    """The partitions of a frame that has the fit's columns."""
    if data.ndim != 2:
        raise DataError("The data is a Dask Series; pass a Dask DataFrame with the fitted columns.")
    absent = [label for label in record.posterior.encoding.spans if label not in data.columns]
    if absent:
        raise DataError(f"The table lacks {listing(absent)}. Add each as a column, empty if it is unknown.")
    return Pieces.of(data)


def lazy_best(record: FitRecord, data: dd.DataFrame) -> dd.DataFrame:
    """The frame, to be filled with posterior means or modes when it is computed."""
    posterior = record.posterior.only(record.posterior.spread(100))
    return _filled(_pieces_of(record, data), _Filler(posterior, record.fitted_columns)).frame()


@dataclass(frozen=True, eq=False)
class LazyTables:
    """`Tables` that are Dask frames. Each draws a partition's cells when it is computed, the same ones every time."""

    record: FitRecord
    pieces: Pieces
    new_rows: bool  # whether the table is another than the fitted one
    seeds: Sequence[_TableSeed]  # one for each table
    derived: tuple[tuple[str, object], ...] = ()

    def __len__(self) -> int:
        return len(self.seeds)

    def container(self, at: int) -> dd.DataFrame:
        """A table as a Dask frame."""
        seed = self.seeds[at]
        posterior = self.record.posterior.only([seed.draw])
        table = _filled(self.pieces, _Filler(posterior, self.record.fitted_columns, seed, self.new_rows))
        for name, rule in self.derived:
            table = with_derived(table, name, rule)
        return table.frame()

    def select(self, which: slice) -> "LazyTables":
        """Some of the tables."""
        return replace(self, seeds=self.seeds[which])

    def assign(self, rules: Mapping[str, object]) -> "LazyTables":
        """The tables with more derived columns."""
        result = replace(self, derived=(*self.derived, *rules.items()))
        # A faulty rule should fail here rather than at first use.
        result.container(0)
        return result

    def frame(self, at: int) -> NoReturn:
        """Refused: a whole table may not fit in memory."""
        self.in_memory("A formula, pcr or pls")

    def in_memory(self, purpose: str) -> NoReturn:
        """Refused: the cells are never stored."""
        raise ModelError(
            f"{purpose} is not supported for imputations of a Dask DataFrame. Pool a function that computes "
            "(estimates, variances) from each lazy table, or pass a pandas frame to Fit.imputations as data=."
        )


def lazy_tables(record: FitRecord, fitted: dd.DataFrame | None, data: dd.DataFrame, m: int, seed: int) -> LazyTables:
    """m tables of `data`, each from its own parameter draw. `fitted` is the Dask frame that was fitted, if any."""
    pieces = _pieces_of(record, data)
    new_rows = fitted is None or fitted._name != data._name
    seeds = [_TableSeed(seed, int(draw)) for draw in record.posterior.for_tables(m, seed)]
    return LazyTables(record, pieces, new_rows, seeds)
