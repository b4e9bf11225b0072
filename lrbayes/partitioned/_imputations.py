"""Completed tables as lazy Dask frames."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from lrbayes._errors import DataError, ModelError, listing
from lrbayes.analysis._estimates import Formula
from lrbayes.analysis._imputations import Imputations
from lrbayes.data._containers import Table
from lrbayes.results._cells import Drawn, best_table
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Posterior, Subject


def _draw(posterior: Posterior, seed: tuple[int, ...], subject: Subject, number: int) -> pd.DataFrame:
    drawn = Drawn(posterior, subject, 1, int(np.random.default_rng([*seed, number]).integers(2**63)))
    return subject.table.filled(drawn.rows, drawn[0])


def _best(posterior: Posterior, subject: Subject, number: int) -> pd.DataFrame:
    return best_table(posterior, subject)


def _fill(
    frame: pd.DataFrame, fill: Callable[[Subject, int], pd.DataFrame], partition_info: Any = None
) -> pd.DataFrame:
    return fill(Subject(Table(frame)), partition_info["number"]) if len(frame) else frame


def _check_columns(posterior: Posterior, data: Any) -> None:
    if absent := [label for label in posterior.encoding.spans if label not in data.columns]:
        raise DataError(f"The table lacks {listing(absent)}. Add each as a column, empty if it is unknown.")


def lazy_best(posterior: Posterior, data: Any) -> Any:
    _check_columns(posterior, data)
    return data.map_partitions(_fill, partial(_best, posterior.only(posterior.spread(100))), meta=data._meta)


class LazyImputations(Imputations):
    """Each table is a Dask frame that draws a partition's cells when it is computed, the same ones every time."""

    def __init__(self, fit: Fit, data: Any, seeds: Sequence[tuple[int, int]], derived: tuple[Any, ...] = ()) -> None:
        """Each table has a pair in `seeds`: its seed, and the parameter draw that it uses."""
        _check_columns(fit._posterior, data)
        self.fit: Fit = fit
        self._data, self._seeds, self._derived, self.choices = data, seeds, derived, None

    @classmethod
    def of(cls, fit: Fit, data: Any, m: int, seed: int) -> "LazyImputations":
        return cls(fit, data, [(seed, int(draw)) for draw in fit._posterior.for_tables(m, seed)])

    def __len__(self) -> int:
        return len(self._seeds)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return LazyImputations(self.fit, self._data, self._seeds[at], self._derived)
        fill = partial(_draw, self.fit._posterior.only([self._seeds[at][1]]), self._seeds[at])
        table = self._data.map_partitions(_fill, fill, meta=self._data._meta)
        for name, rule in self._derived:
            table = table.assign(**{name: table.eval(rule) if isinstance(rule, str) else rule})
        return table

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

    def assign(self, **derived: Any) -> "LazyImputations":
        return LazyImputations(self.fit, self._data, self._seeds, (*self._derived, *derived.items()))

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        title = f"{len(self)} lazy imputations of a Dask DataFrame in {self._data.npartitions} partitions"
        return title, [f"From {self.fit.model!r}.", *self.fit.diagnostics.messages], None
