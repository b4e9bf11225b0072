"""Completed tables, stored as the data once plus the filled cells."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._display import Displayed
from lrbayes._errors import DataError, ModelError, listing, warn
from lrbayes._parallel import run_all
from lrbayes._random import as_seed
from lrbayes._types import Label, Seed
from lrbayes.analysis._consensus import Consensus, Features, find_consensus
from lrbayes.analysis._estimates import Estimates, Formula, as_analysis, read
from lrbayes.analysis._pooling import Pooled
from lrbayes.analysis._stacking import StackedPosterior
from lrbayes.data._codecs import Numbers
from lrbayes.data._containers import Table, as_table
from lrbayes.results._cells import Cells, Drawn, Shift
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Subject


class Imputations(Displayed, Sequence[Any]):
    """A sequence of m completed tables. Each is made when asked for, and is the caller's to edit.

    Attributes
    ----------
    fit : Fit or None
        The fit that they were drawn from.
    choices : DataFrame or None
        From `impute`: each model that was tried, its held-out ``crps``, ``weight``, ``tables`` and ``fit``.

    Examples
    --------
    >>> imputations = fit.imputations(5)
    >>> len(imputations), imputations[0].shape
    (5, (153, 6))
    """

    def __init__(
        self,
        table: Table,
        rows: Cells,
        cells: Sequence[Cells],
        fit: Fit | None = None,
        derived: tuple[tuple[str, Any], ...] = (),
    ) -> None:
        self._table, self._rows, self._cells, self._derived, self.fit = table, rows, cells, derived, fit
        self.choices: pd.DataFrame | None = None

    @classmethod
    def from_tables(cls, tables: Any, data: Any = None) -> "Imputations":
        """Wrap the completed tables of another tool.

        Parameters
        ----------
        tables : sequence of m tables of shape (rows, columns)
        data : table of shape (rows, columns), optional
            The table with its holes. Without it, the cells in which the tables differ count as filled.

        Examples
        --------
        >>> len(lb.Imputations.from_tables(list(fit.imputations(3))))
        3
        """
        if isinstance(tables, pd.DataFrame) or not (wrapped := [as_table(table) for table in tables]):
            raise DataError("Pass a list of completed tables; for mice's long form, use Imputations.from_long.")
        first, original = wrapped[0].frame, [] if data is None else [as_table(data).frame]
        for at, frame in enumerate([table.frame for table in wrapped] + original):
            if len(frame) != len(first) or set(frame.columns) != set(first.columns):
                name = f"Table {at}" if at < len(wrapped) else "data"
                raise DataError(f"{name} differs from table 0 in its rows or columns; all must have the same.")
        frames = [table.frame for table in wrapped]
        # Rows are matched by label where the labels are the same ones in another order.
        if first.index.is_unique:
            frames, original = ([_in_order_of(first.index, one) for one in part] for part in (frames, original))
        base, rows, values = first.copy(), {}, {}
        for label in first.columns:
            stacked = pd.concat([frame[label] for frame in frames], ignore_index=True)
            codes = pd.factorize(stacked)[0].reshape(len(frames), -1)
            varies = (codes != codes[0]).any(0)
            if original:
                varies |= original[0][label].isna().to_numpy() & (codes[0] >= 0)
            if varies.any():
                base[label], rows[label] = stacked.array[: len(first)], np.flatnonzero(varies)
                kind = None if isinstance(stacked.dtype, np.dtype) else object
                values[label] = stacked.to_numpy(kind).reshape(len(frames), -1)[:, varies]
        wrapped[0].frame = base
        return cls(wrapped[0], rows, [{label: own[at] for label, own in values.items()} for at in range(len(frames))])

    @classmethod
    def from_long(cls, long: Any) -> "Imputations":
        """Read mice's long form: the tables stacked, with the columns ``.imp`` and ``.id``.

        Parameters
        ----------
        long : frame of shape (m * rows, 2 + columns)
            Lines with ``.imp`` 0, if any, are the table with its holes.

        Examples
        --------
        >>> len(lb.Imputations.from_long(fit.imputations(3).to_long()))
        3
        """
        frame = as_table(long).frame
        if ".imp" not in frame or frame[".imp"].hasnans:
            raise DataError("The long form needs a column '.imp' that numbers the table of every line.")
        frame = frame.set_index(".id").rename_axis(None) if ".id" in frame else frame
        tables = {number: part.drop(columns=".imp") for number, part in frame.groupby(".imp", observed=True)}
        if ".id" not in as_table(long).frame:
            tables = {number: part.reset_index(drop=True) for number, part in tables.items()}
        data = tables.pop(0, None)
        return cls.from_tables(list(tables.values()), data)

    def __len__(self) -> int:
        return len(self._cells)

    def _frame(self, at: int) -> pd.DataFrame:
        frame = self._table.filled(self._rows, self._cells[at])
        for name, rule in self._derived:
            value = frame.eval(rule) if isinstance(rule, str) else rule(frame) if callable(rule) else rule
            frame[name] = value
        return frame

    def _restore(self, frame: pd.DataFrame) -> Any:
        return self._table.restore(frame, list(dict.fromkeys([*self._rows, *dict(self._derived)])))

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            cells = [self._cells[one] for one in range(len(self))[at]]
            return Imputations(self._table, self._rows, cells, self.fit, self._derived)
        return self._restore(self._frame(range(len(self))[at]))

    def __iter__(self) -> Iterator[Any]:
        return (self[at] for at in range(len(self)))

    def _original(self) -> pd.DataFrame:
        """The data, with the filled cells empty."""
        frame = self._table.frame.copy()
        for label, rows in self._rows.items():
            if frame[label].iloc[rows].notna().any():
                frame[label] = frame[label].mask(np.isin(np.arange(len(frame)), rows))
        return frame

    def to_long(self, include_original: bool = False) -> pd.DataFrame:
        """All the tables stacked in one pandas frame, in mice's long form.

        Parameters
        ----------
        include_original : bool
            Whether the table with its holes comes first, as ``.imp`` 0. R's ``mice::as.mids`` needs it.

        Returns
        -------
        DataFrame of shape (m * rows, 2 + columns)
            ``.imp`` counts the tables from 1, and ``.id`` is the row's label.

        Examples
        --------
        >>> fit.imputations(2).to_long().shape
        (306, 8)
        """
        if clash := [name for name in (".imp", ".id") if name in list(self._table.frame.columns)]:
            raise DataError(f"The long form adds the column {listing(clash)}, which the table has; rename it.")
        frames = [self._original()] * include_original + [self._frame(at) for at in range(len(self))]
        long, index = pd.concat(frames, ignore_index=True), self._table.frame.index.to_flat_index()
        ids = index[np.tile(np.arange(len(index)), len(frames))]
        numbers = np.arange(1 - include_original, len(self) + 1).repeat(len(index))
        return pd.concat([pd.DataFrame({".imp": numbers, ".id": ids}), long], axis=1)

    def assign(self, **derived: Any) -> "Imputations":
        """Add or replace columns, computed on each completed table: totals, ratios, indicators.

        Parameters
        ----------
        **derived
            A function of the table as a pandas frame, an expression for `DataFrame.eval`, or values.

        Returns
        -------
        Imputations
            New ones; these are unchanged.

        Examples
        --------
        >>> fit.imputations(5).assign(high=lambda table: table["Ozone"] > 60)[0].shape
        (153, 7)
        """
        result = Imputations(self._table, self._rows, self._cells, self.fit, (*self._derived, *derived.items()))
        result.choices = self.choices
        # A faulty rule should fail here rather than at first use.
        result._frame(0)
        return result

    def _input(self, analysis: Any, at: int) -> Any:
        return self._frame(at) if isinstance(analysis, Formula) else self[at]

    def _map(self, function: Callable[[Any], Any], analysis: Any, executor: Any) -> list[Any]:
        """Apply a function to each table, holding one at a time unless an executor takes them."""
        if executor is None:
            return [function(self._input(analysis, at)) for at in range(len(self))]
        return run_all(function, [(self._input(analysis, at),) for at in range(len(self))], executor=executor)

    def _results(self, analysis: Any) -> Iterator[Any]:
        return (analysis(self._input(analysis, at)) for at in range(len(self)))

    def pool(
        self,
        analysis: Any,
        family: Any = None,
        *,
        df_complete: float | None = None,
        prob: float = 0.95,
        executor: Any = None,
    ) -> Pooled:
        """Run an analysis on every table, and pool it by Rubin's rules.

        Parameters
        ----------
        analysis : str or callable
            A formula, or a function of one table that returns a fitted statsmodels result or
            ``(estimates, variances_or_covariance)``. In a formula, put awkward names in backticks; an
            array's columns are ``x0``, ``x1``, ...; ``np`` is NumPy; and of an outcome's two levels the
            second is the event.
        family : {"gaussian", "binomial", "poisson", "gamma"} or a statsmodels family, optional
            Makes a formula a GLM. "gamma" has the log link.
        df_complete : float, optional
            By default the analysis's residual degrees of freedom, if it has any.
        prob : float
            The intervals' level.
        executor : Executor or Dask client, optional

        Returns
        -------
        Pooled

        Examples
        --------
        >>> pooled = fit.imputations(20).pool("Ozone ~ Solar.R + Temp")
        >>> pooled = fit.imputations(20).pool(lambda table: (table["Ozone"].mean(), table["Ozone"].sem() ** 2))
        """
        analysis = as_analysis(analysis, family)
        found = self._map(partial(_analyse, analysis), analysis, executor)
        if left_out := max((count for _, count in found), default=0):
            warn(
                f"The analysis leaves out {left_out} rows whose cells are still empty, being excluded, passed "
                "through or not applicable."
            )
        return Pooled([estimates for estimates, _ in found], df_complete, prob, partial(self._results, analysis))

    def cluster(
        self,
        n_clusters: Any,
        clusterer: Any = None,
        *,
        consensus: str = "nmf",
        columns: Any = None,
        standardize: bool = True,
        resamples: int = 3,
        random_seed: Seed = 0,
    ) -> Consensus:
        """Cluster every table, and find the partition that agrees best with them all (Audigier and Niang 2022).

        Parameters
        ----------
        n_clusters : int, or several
            Of several, the one with the least total instability is chosen.
        clusterer : scikit-learn clusterer, optional
            By default k-means. A copy is fitted to each table, with its ``n_clusters`` or ``n_components`` set.
        consensus : {"nmf", "weighted_nmf"}
            Factorise the tables' mean connectivity, or also learn a weight for each table.
        columns : list of labels, optional
            By default all that are complete and are numbers or categories; categories become indicators.
        standardize : bool
            Whether numbers are scaled to unit variance first.
        resamples : int
            Pairs of bootstrap samples per table, for the instability within tables.
        random_seed : int or Generator

        Returns
        -------
        Consensus
            With ``labels`` of shape (rows,), and ``instability``.

        Examples
        --------
        >>> fit.imputations(5).cluster(2).labels.nunique()
        2
        """
        passed = [label for label, _ in self.fit._posterior.encoding.passed] if self.fit else []
        features = Features(self._frame, len(self), columns, passed, standardize)
        return find_consensus(features, n_clusters, clusterer, consensus, resamples, as_seed(random_seed))

    def pool_posteriors(self, analysis: Callable[[Any], Any], *, executor: Any = None) -> StackedPosterior:
        """Run a Bayesian analysis on every table, and mix the posteriors. Rubin's rules are not needed.

        Parameters
        ----------
        analysis : callable
            A function of one table that returns ArviZ's container (as ``pymc.sample`` does), or a dict of
            arrays of shape (chain, draw, ...).
        executor : Executor or Dask client, optional

        Returns
        -------
        StackedPosterior

        Examples
        --------
        >>> import numpy as np
        >>> def mean_of_ozone(table, rng=np.random.default_rng(0)):
        ...     return {"mu": rng.normal(table["Ozone"].mean(), table["Ozone"].sem(), (4, 1000))}
        >>> fit.imputations(20).pool_posteriors(mean_of_ozone).converged
        True
        """
        if not callable(analysis):
            raise ModelError("analysis must be a function of one table that returns posterior draws.")
        return StackedPosterior(self._map(analysis, analysis, executor))

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        (n, p), cells = self._table.frame.shape, sum(map(len, self._rows.values()))
        lines = [f"{cells:,} filled cells" + (f", in {listing(self._rows)}." if cells else ".")]
        if self._derived:
            lines.append(f"Derived: {listing(dict(self._derived))}.")
        if self.fit:
            lines += [f"From {self.fit.model!r}."] * (self.choices is None) + self.fit.diagnostics.messages
        return f"{len(self)} imputations of a table of {n:,} rows x {p:,} columns", lines, None


def _in_order_of(index: pd.Index, frame: pd.DataFrame) -> pd.DataFrame:
    return frame.loc[index] if frame.index.is_unique and frame.index.isin(index).all() else frame


def _analyse(analysis: Callable[[Any], Any], table: Any) -> tuple[Estimates, int]:
    result = analysis(table)
    return read(result), getattr(result, "rows_left_out", 0)


def _warn_of_negatives(fit: Fit, cells: Sequence[Cells]) -> None:
    frame, codecs = fit._subject.table.frame, fit._posterior.encoding.by_label
    plain = [label for label in cells[0] if isinstance(codecs[label], Numbers) and codecs[label].linear]
    negative = [label for label in plain if any(one[label].min() < 0 for one in cells) and frame[label].min() >= 0]
    if negative:
        remedy = "positive=True" if hasattr(codecs[negative[0]].kind, "positive") else ""
        remedy = (
            f"Censored(..., {remedy})" if remedy else f"columns={{{negative[0]!r}: lb.Positive()}} or columns='auto'"
        )
        warn(
            f"Some imputations of {listing(negative)} are negative, though no observed value is. "
            f"If that is impossible, give the model {remedy}."
        )


def from_fit(fit: Fit, subject: Subject, m: int, seed: int, shifts: Mapping[Label, Shift] | None = None) -> Imputations:
    drawn = Drawn(fit._posterior, subject, m, seed, shifts)
    cells = drawn.settled()
    if shifts is None:
        _warn_of_negatives(fit, [cells[0]] if cells is drawn else cells)
    return Imputations(subject.table, drawn.rows, cells, fit)
