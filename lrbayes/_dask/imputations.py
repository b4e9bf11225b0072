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
from lrbayes.analysis._imputations import Imputations
from lrbayes.results._cells import Drawn, best_table
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Posterior, Subject


class _Filler(NamedTuple):
    """What a worker needs to fill a partition."""

    posterior: Posterior
    fitted: Mapping[Label, FittedColumn]
    seed: tuple[int, int] | None = None  # of a table that is drawn; None gives posterior means
    new_rows: bool = False  # whether the table is another than the fitted one


def _fill(frame: pd.DataFrame, number: int, filler: _Filler) -> pd.DataFrame:
    """Partition `number`, filled. Its place in the table enters the seed, so equal partitions get other noise."""
    if not len(frame):
        return _widened(frame, filler.fitted)
    table = Table(frame)
    table.wider = wider_dtypes(filler.fitted, frame, lazy=True)
    if filler.seed is None:
        return best_table(filler.posterior, Subject(table))
    batch = (fingerprint(filler.posterior.encoding, frame),) if filler.new_rows else ()
    seed = int(np.random.default_rng([*filler.seed, number]).integers(2**63))
    drawn = Drawn(filler.posterior, Subject(table, batch=batch), 1, seed)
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


def _pieces_of(fit: Fit, data: dd.DataFrame) -> Pieces:
    """The partitions of a frame that has the fit's columns."""
    if data.ndim != 2:
        raise DataError("The data is a Dask Series; pass a Dask DataFrame with the fitted columns.")
    absent = [label for label in fit._posterior.encoding.spans if label not in data.columns]
    if absent:
        raise DataError(f"The table lacks {listing(absent)}. Add each as a column, empty if it is unknown.")
    return Pieces.of(data)


def lazy_best(fit: Fit, data: dd.DataFrame) -> dd.DataFrame:
    """The frame, to be filled with posterior means or modes when it is computed."""
    posterior = fit._posterior.only(fit._posterior.spread(100))
    return _filled(_pieces_of(fit, data), _Filler(posterior, fit._fitted_columns)).frame()


@dataclass(frozen=True, eq=False)
class LazyTables:
    """`Tables` that are Dask frames. Each draws a partition's cells when it is computed, the same ones every time."""

    fit: Fit
    pieces: Pieces
    new_rows: bool  # whether the table is another than the fitted one
    seeds: Sequence[tuple[int, int]]  # for each table, its seed and the parameter draw that it uses
    derived: tuple[tuple[str, object], ...] = ()

    def __len__(self) -> int:
        return len(self.seeds)

    def container(self, at: int) -> dd.DataFrame:
        """A table as a Dask frame."""
        seed = self.seeds[at]
        posterior = self.fit._posterior.only([seed[1]])
        table = _filled(self.pieces, _Filler(posterior, self.fit._fitted_columns, seed, self.new_rows))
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


class LazyImputations(Imputations):
    """Imputations of a Dask frame."""

    fit: Fit
    _tables: LazyTables

    @classmethod
    def of(cls, fit: Fit, data: dd.DataFrame, m: int, seed: int) -> "LazyImputations":
        """m tables, each from its own parameter draw."""
        pieces = _pieces_of(fit, data)
        new_rows = fit._partitions is None or fit._partitions._name != data._name
        seeds = [(seed, int(draw)) for draw in fit._posterior.for_tables(m, seed)]
        return cls(LazyTables(fit, pieces, new_rows, seeds), fit)

    def _executor(self, executor: object) -> None:
        """None: the analysis's own computations run on the cluster."""

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        title = f"{len(self)} lazy imputations of a Dask DataFrame in {len(self._tables.pieces.parts)} partitions"
        return title, [f"From {self.fit.model!r}.", *self.fit.diagnostics.messages], None
