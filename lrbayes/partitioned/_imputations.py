"""Completed tables as lazy Dask frames."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.dataframe.utils import has_known_categories

from lrbayes._errors import DataError, ModelError, listing
from lrbayes._types import Label
from lrbayes.analysis._estimates import Formula
from lrbayes.analysis._imputations import Imputations
from lrbayes.data._containers import Table, converted
from lrbayes.data._dtypes import FittedColumn, wider_dtypes
from lrbayes.data._fingerprint import fingerprint
from lrbayes.partitioned._derived import with_derived
from lrbayes.partitioned._pieces import Pieces, shipped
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


class LazyImputations(Imputations):
    """Each table is a Dask frame that draws a partition's cells when it is computed, the same ones every time."""

    def __init__(
        self, fit: Fit, data: dd.DataFrame, seeds: Sequence[tuple[int, int]], derived: tuple[Any, ...] = ()
    ) -> None:
        """Each table has a pair in `seeds`: its seed, and the parameter draw that it uses."""
        self.fit: Fit = fit
        self.choices = None
        self._data = data
        self._pieces = _pieces_of(fit, data)
        self._seeds = seeds
        self._derived = derived

    @classmethod
    def of(cls, fit: Fit, data: dd.DataFrame, m: int, seed: int) -> "LazyImputations":
        """m tables, each from its own parameter draw."""
        return cls(fit, data, [(seed, int(draw)) for draw in fit._posterior.for_tables(m, seed)])

    def __len__(self) -> int:
        return len(self._seeds)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return LazyImputations(self.fit, self._data, self._seeds[at], self._derived)
        seed = self._seeds[at]
        posterior = self.fit._posterior.only([seed[1]])
        new_rows = self.fit._partitions is None or self.fit._partitions._name != self._data._name
        table = _filled(self._pieces, _Filler(posterior, self.fit._fitted_columns, seed, new_rows))
        for name, rule in self._derived:
            table = with_derived(table, name, rule)
        return table.frame()

    def _refuse(self, what: str) -> NoReturn:
        raise ModelError(
            f"{what} is not supported for imputations of a Dask DataFrame. Pool a function that computes "
            "(estimates, variances) from each lazy table, or pass a pandas frame to Fit.imputations as data=."
        )

    def _frame(self, at: int) -> NoReturn:
        self._refuse("An analysis of whole tables in memory (a formula, cluster, pcr, pls or a plot)")

    def _original(self) -> NoReturn:
        self._frame(0)

    def _map(self, function: Callable[[Any], Any], analysis: Any, executor: Any) -> list[Any]:
        if isinstance(analysis, Formula):
            self._refuse("A formula")
        # The analysis's own computations run on the cluster.
        return [function(table) for table in self]

    def to_long(self, include_original: bool = False) -> NoReturn:
        self._refuse("to_long")

    def assign(self, **derived: object) -> "LazyImputations":
        result = LazyImputations(self.fit, self._data, self._seeds, (*self._derived, *derived.items()))
        # A faulty rule should fail here rather than at first use.
        result[0]
        return result

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        title = f"{len(self)} lazy imputations of a Dask DataFrame in {self._data.npartitions} partitions"
        return title, [f"From {self.fit.model!r}.", *self.fit.diagnostics.messages], None
