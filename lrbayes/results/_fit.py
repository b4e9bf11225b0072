"""The result of `lb.fit`, whatever the method."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrbayes._core import arviz as _arviz
from lrbayes._core.arguments import check_flag, check_path
from lrbayes._core.display import Displayed
from lrbayes._core.errors import ConvergenceWarning, ModelError, check_integer, check_number, listing, warn
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Seed
from lrbayes._data.codecs import Numbers
from lrbayes._data.containers import as_labels, is_dask, require_columns
from lrbayes._data.fingerprint import fingerprint
from lrbayes._models.specs import Model
from lrbayes.inference._budget import check_size
from lrbayes.results import _cells, _likelihood, _moments, _summary
from lrbayes.results._diagnostics import Diagnostics
from lrbayes.results._doubts import too_few_draws
from lrbayes.results._latent import LatentViews
from lrbayes.results._posterior import Posterior, Subject, labels_index

if TYPE_CHECKING:
    from lrbayes.analysis._checks import Overimputation
    from lrbayes.analysis._imputations import Imputations


class Fit(LatentViews, Displayed):
    """A fitted model: parameter draws, from which cells, scores and clusters are made on request.

    Methods that take ``data`` work on new rows without a refit; by default they use the fitted table.
    A point estimate is one chain of one draw.

    Attributes
    ----------
    model : Model
    method : str
    diagnostics : Diagnostics
    rank : int or None
        The number of factors, whether given or chosen.

    Examples
    --------
    >>> fit = lb.fit(lb.PPCA(rank=2), lb.datasets.airquality(), random_seed=1)
    >>> fit.intervals(0.9).shape
    (44, 6)
    """

    def __init__(
        self, posterior: Posterior, subject: Subject, method: str, diagnostics: Diagnostics, schedule: dict[str, int]
    ) -> None:
        self._posterior, self._subject, self._schedule = posterior, subject, schedule
        self.model: Model = posterior.design.model
        self.method, self.diagnostics, self.rank = method, diagnostics, posterior.layout.rank or None
        # For a Dask frame, `_subject` is only a sample of the rows.
        self._partitions: Any = None

    def _lazy(self, data: Any, not_applicable: Any) -> Any:
        """The Dask frame that is to be filled, if it is one."""
        data = self._partitions if data is None else data
        if is_dask(data) and not_applicable is not None:
            raise ModelError("not_applicable= is not supported for a Dask DataFrame; empty those cells afterwards.")
        return data if is_dask(data) else None

    @cached_property
    def _identified(self) -> Any:
        relabelling = self._relabelling if self._posterior.joint.k > 1 else None
        return _summary.dataset(self._posterior, relabelling, self._schedule["n_rows"])

    @cached_property
    def idata(self) -> Any:
        """The identified quantities in the installed ArviZ's container; see `to_idata`.

        It has the log likelihood too, where that is exact and small.
        """
        small = "partitions" not in self._schedule and self._posterior.size * self._schedule["n_rows"] <= 5e6
        return self.to_idata(log_likelihood=small and not self._posterior.layout.bounded)

    def to_idata(self, log_likelihood: bool = True) -> Any:
        """The draws as ArviZ's `InferenceData` or `DataTree`.

        The posterior has ``mean`` and ``covariance`` in the data's units (``variance`` beyond 50 columns),
        the mechanisms' parameters, and the clusters' aligned weights.

        Parameters
        ----------
        log_likelihood : bool
            Whether to add the group that ``arviz.loo`` needs.

        Examples
        --------
        >>> fit.to_idata().posterior["covariance"].dims
        ('chain', 'draw', 'column', 'column_2')
        """
        check_flag("log_likelihood", log_likelihood)
        groups = {"posterior": self._identified.copy(deep=True)}
        if log_likelihood:
            groups["log_likelihood"] = self.log_likelihood().drop_vars("row").to_dataset(name="x")
        return _arviz.container(groups)

    @property
    def columns(self) -> pd.DataFrame:
        """How each column was treated: its ``kind``, and the ``link`` to its latent scale or why it was passed."""
        encoding, order = self._posterior.encoding, self._subject.table.frame.columns
        lines = {label: (None, f"passed through: {reason}") for label, reason in encoding.passed}
        lines |= {codec.label: (codec.kind, codec.treatment) for codec in encoding.codecs}  # type: ignore[misc]
        return pd.DataFrame([lines[label] for label in order], order, ["kind", "link"])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Means, standard deviations, correlations (up to 15 columns), and the mechanisms' and clusters' parameters.

        Parameters
        ----------
        prob : float
            The probability within each equal-tailed interval.

        Returns
        -------
        DataFrame of shape (quantities, 7)
            ``mean``, ``sd``, ``lower``, ``upper``, ``r_hat``, ``ess_bulk`` and ``ess_tail``. Under self-masking,
            a ``note`` says how well each slope is identified.

        Examples
        --------
        >>> round(float(fit.summary().loc["mean[Temp]", "mean"]))
        78
        """
        check_number("prob", prob, above=0, below=1)
        return _summary.summary(self._posterior, self._identified, prob, self.method in ("gibbs", "nuts"))

    def moments(self, columns: Any = None) -> Any:
        """The mean and covariance of the complete data that each draw implies, in the data's units.

        Parameters
        ----------
        columns : list of labels, optional
            By default all that have moments: levels count as 0, 1, ... if they are ordered or just two.

        Returns
        -------
        xarray.Dataset
            ``mean`` (chain, draw, column) and ``covariance`` (chain, draw, column, column_2).

        Examples
        --------
        >>> fit.moments(["Ozone", "Temp"])["covariance"].shape[2:]
        (2, 2)
        """
        import xarray as xr

        known = [codec.label for codec in self._posterior.encoding.codecs if _moments.has_moments(codec)]
        labels = known if columns is None else as_labels(columns, known)
        require_columns(labels, self._subject.table.frame.columns, "columns")
        if not labels or (wrong := [label for label in labels if label not in known]):
            raise ModelError(
                f"Moments exist only for {listing(known) or 'no column'}"
                + (f", not {listing(wrong)}." if labels else ".")
            )
        check_size(16.0 * self._posterior.size * len(labels) ** 2, "These covariances", "Name fewer columns=")
        mean, covariance = _moments.full_moments(self._posterior, labels)
        index, dims = labels_index(labels), ("chain", "draw", "column")
        variables = {"mean": (dims, mean), "covariance": ((*dims, "column_2"), covariance)}
        return xr.Dataset(variables, self._posterior.coords() | {"column": index, "column_2": index})

    def impute(self, data: Any = None, *, not_applicable: Any = None) -> Any:
        """One table, filled with posterior means, or modes for categories.

        A single table understates uncertainty: use it to predict or to look, and `imputations` to infer.

        Parameters
        ----------
        data : table of shape (rows, columns), optional
        not_applicable : optional
            Cells of `data` that stay empty, as for `fit`.

        Returns
        -------
        table of shape (rows, columns)
            In the container, labels and dtypes that came in.

        Examples
        --------
        >>> int(fit.impute().isna().sum().sum())
        0
        """
        if (partitions := self._lazy(data, not_applicable)) is not None:
            from lrbayes._dask.imputations import lazy_best

            return lazy_best(self, partitions)
        return _cells.best_table(self._posterior, self._rows(data, not_applicable))

    def imputations(
        self, m: int = 20, data: Any = None, random_seed: Seed = None, *, not_applicable: Any = None
    ) -> "Imputations":
        """Proper multiple imputations: each table from its own parameter draw.

        Parameters
        ----------
        m : int
            The number of tables, at most the number of draws. More than ``diagnostics.min_ess`` draw a warning.
        data : table of shape (rows, columns), optional
        random_seed : int or Generator, optional
            By default the fit's own seed, so that the same fit gives the same tables. Under one seed, all
            batches of new rows share each table's parameter draw, and each has its own noise.
        not_applicable : optional
            Cells of `data` that stay empty, as for `fit`.

        Returns
        -------
        Imputations
            m tables of shape (rows, columns). Those of a Dask DataFrame are lazy Dask frames.

        Examples
        --------
        >>> len(fit.imputations(5))
        5
        """
        from lrbayes.analysis._imputations import from_fit

        check_integer("m", m)
        if self.method in ("em", "map"):
            raise ModelError(
                f"method={self.method!r} gives a point estimate, and imputations from it would understate the "
                "uncertainty. Fit with method='gibbs', 'bootstrap' or 'nuts', or use .impute() for one table."
            )
        # More tables than draws are an error, which says more than this warning.
        if m <= self._posterior.size:
            for doubt in too_few_draws(self.diagnostics.min_ess, m):
                warn(doubt, ConvergenceWarning)
        if (partitions := self._lazy(data, not_applicable)) is not None:
            from lrbayes._dask.imputations import LazyImputations

            return LazyImputations.of(self, partitions, m, self._seed(random_seed))
        return from_fit(self, self._as_batch(self._rows(data, not_applicable)), m, self._seed(random_seed))

    def _as_batch(self, subject: Subject) -> Subject:
        """Mark rows other than the fitted ones, which would otherwise all share one stream of noise."""
        if subject.table is self._subject.table:
            return subject
        own = fingerprint(self._posterior.encoding, subject.table.frame)
        return subject if own == self._fingerprint else replace(subject, batch=(own,))

    @cached_property
    def _fingerprint(self) -> int:
        return fingerprint(self._posterior.encoding, self._subject.table.frame)

    def intervals(self, prob: float = 0.9, data: Any = None, *, not_applicable: Any = None) -> pd.DataFrame:
        """The posterior of every missing numeric cell. Under a point estimate, the parameters count as known.

        Parameters
        ----------
        prob : float
            The probability within each equal-tailed interval.
        data : table of shape (rows, columns), optional
        not_applicable : optional
            Cells of `data` to leave out, as for `fit`.

        Returns
        -------
        DataFrame of shape (missing cells, 6)
            ``row`` and ``column`` (labels), ``mean``, ``sd``, ``lower`` and ``upper``, row by row.

        Examples
        --------
        >>> fit.intervals(0.9).loc[0, ["row", "column"]].tolist()
        [np.int64(4), 'Ozone']
        """
        check_number("prob", prob, above=0, below=1)
        subject, codecs = self._rows(data, not_applicable), self._posterior.encoding.by_label
        rows, lines = _cells.summarise(self._posterior, subject, prob)
        frame = subject.table.frame
        labels = [x for x in frame.columns if x in lines and (isinstance(codecs[x], Numbers) or codecs[x].numeric)]  # type: ignore[union-attr]
        at = np.concatenate([np.empty(0, int), *(rows[label] for label in labels)])
        table = pd.DataFrame(np.hstack([np.empty((4, 0)), *(lines[x][1:] for x in labels)]).T)
        table.columns = ["mean", "sd", "lower", "upper"]
        table.insert(0, "row", frame.index.to_flat_index()[at])
        table.insert(1, "column", labels_index(labels).repeat([len(rows[label]) for label in labels]))
        return table.iloc[np.argsort(at, kind="stable")].reset_index(drop=True)

    def log_likelihood(self, data: Any = None) -> Any:
        """The log density of each row's observed cells, in the data's units; mechanisms' terms are left out.

        Rows with several discrete or censored cells have no closed form, and get a simulation estimate.

        Parameters
        ----------
        data : table of shape (rows, columns), optional

        Returns
        -------
        xarray.DataArray of shape (chain, draw, row)

        Examples
        --------
        >>> fit.log_likelihood().sizes["row"]
        153
        """
        subject = self._rows(data)
        check_size(8.0 * self._posterior.size * len(subject), "The log likelihood", "Pass some of the rows as data=")
        values = _likelihood.log_likelihood(self._posterior, subject)
        return self._array(values, "log_likelihood", row=labels_index(subject.table.frame.index))

    def overimpute(
        self, prob: float = 0.9, *, folds: int = 5, random_seed: Seed = None, progressbar: bool | None = None
    ) -> "Overimputation":
        """Hide observed cells, refit without them, and see how well they are predicted.

        Parameters
        ----------
        prob : float
            The intervals' level.
        folds : int
            Each hides another tenth of the observed cells; 10 hides every cell once.
        random_seed : int or Generator, optional
            By default the fit's own.
        progressbar : bool, optional

        Returns
        -------
        Overimputation
            Its ``table`` has the coverage and the error of each column.

        Examples
        --------
        >>> bool(0.8 < fit.overimpute(0.9).table["coverage"].mean() < 0.97)
        True
        """
        from lrbayes.analysis._checks import overimpute

        self._require_rows("overimpute")
        return overimpute(self, prob, folds, self._seed(random_seed), progressbar)

    def predictive_check(self, draws: int = 200, random_seed: Seed = None) -> pd.DataFrame:
        """Compare statistics of the completed table with those of tables simulated from the model.

        They are each column's mean, sd, skewness and extremes, or its levels' shares, and the correlations
        of the first 15 columns. Filled cells follow the model, so many holes make the check lenient.

        Parameters
        ----------
        draws : int
        random_seed : int or Generator, optional
            By default the fit's own.

        Returns
        -------
        DataFrame of shape (statistics, 6)
            By column and statistic: ``observed``; ``replicated``, with 95% limits ``lower`` and ``upper``;
            their gap ``z`` in standard deviations; and a ``p_value``, where near 0 or 1 means misfit.

        Examples
        --------
        >>> bool(fit.predictive_check().loc[("Ozone", "skewness"), "p_value"] < 0.01)
        True
        """
        from lrbayes.analysis._checks import predictive_check

        return predictive_check(self, draws, self._seed(random_seed))

    def save(self, path: Any) -> None:
        """Write the fit, with its table, to one netCDF file that `lb.load` reads. It is written whole or not at all.

        Parameters
        ----------
        path : str or Path

        Examples
        --------
        >>> fit.save("airquality.nc")
        """
        from lrbayes._storage.netcdf import save

        save(self, path)

    def report(self, path: Any, *, checks: bool = True) -> None:
        """Write one self-contained HTML page: the holes, the model, diagnostics, checks and a methods paragraph.

        Parameters
        ----------
        path : str or Path
        checks : bool
            Whether to run the checks, which refit the model a few times.

        Examples
        --------
        >>> fit.report("airquality.html", checks=False)
        """
        from lrbayes._report import write_report

        check_path("path", path)
        check_flag("checks", checks)
        self._require_rows("report")
        write_report(self, path, checks)

    def _seed(self, random_seed: Seed) -> int:
        return self._posterior.seed if random_seed is None else as_seed(random_seed)

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        (chains, draws), width = self._posterior.shape, self._subject.table.frame.shape[1]
        how = {"em": "maximum likelihood", "map": "MAP", "bootstrap": f"EM on {draws} resamples"}
        method = how.get(self.method, f"{self.method}, {chains} chains of {draws} draws")
        shape = f"{self._schedule['n_rows']:,} rows x {width:,} columns; {method}."
        return f"Fit of {self.model!r}", [shape, self.diagnostics._status(), *self.diagnostics.messages], None
