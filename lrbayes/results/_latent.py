"""The methods of a `Fit` that show its factors and clusters."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._core.arguments import check_flag
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.errors import ConvergenceWarning, ModelError, check_integer, check_number, listing, warn
from lrbayes._core.types import Label
from lrbayes._data.codecs import Numbers
from lrbayes._data.containers import as_table
from lrbayes._data.dtypes import FittedColumn, fitted_columns, wider_dtypes
from lrbayes._data.encoding import void_cells
from lrbayes._models.specs import Model
from lrbayes.results import _embedding, _labels
from lrbayes.results._diagnostics import Diagnostics
from lrbayes.results._posterior import Posterior, Subject, labels_index

_COMFORTABLE_NUMBERS, _MOST_RHAT_OF_LOADINGS = 2.5e7, 1.1


class LatentViews:
    model: Model
    rank: int | None
    diagnostics: Diagnostics
    _posterior: Posterior
    _subject: Subject
    _schedule: dict[str, int]

    def _require_rows(self, what: str, remedy: str = "Fit a pandas sample of the rows for that") -> None:
        if "partitions" in self._schedule:
            raise ModelError(f"{what} needs the rows in memory, and this fit is of a Dask DataFrame. {remedy}.")

    def _rows(self, data: Any, not_applicable: Any = None) -> Subject:
        if data is None:
            self._require_rows("This method", "Pass the rows that you want as data=")
        if data is None and not_applicable is None:
            return self._subject
        table = self._subject.table
        if data is not None:
            table = table.conform(as_table(data))
            table.wider = wider_dtypes(self._fitted_columns, table.frame)
        return Subject(table, void_cells(table.frame, not_applicable))

    @cached_property
    def _fitted_columns(self) -> dict[Label, FittedColumn]:
        return fitted_columns(self._posterior.encoding, self._subject.table.frame)

    def _array(self, values: Any, name: str, **coords: Any) -> Any:
        import xarray as xr

        coords = self._posterior.coords() | coords
        return xr.DataArray(values, {dim: (dim, labels) for dim, labels in coords.items()}, list(coords), name)

    @cached_property
    def _relabelling(self) -> _labels.Relabelling:
        return _labels.relabel(self._posterior, self._subject)

    def loadings(self, standardized: bool = False) -> Any:
        """The loadings, rotated so that all draws agree, along principal axes in falling order.

        In PCCA and GPCCA the full noise can stand in for part of the loadings, so only their products
        across blocks are identified by the data; the rest reflects the prior. Loadings can mix far more
        slowly than the covariance, on which the fit is judged; a warning says if they have not mixed.

        Parameters
        ----------
        standardized : bool
            In standard deviations of each column, rather than in its units (on its link's scale).

        Returns
        -------
        xarray.DataArray of shape (chain, draw, column, factor)

        Examples
        --------
        >>> fit.loadings().mean(["chain", "draw"]).shape
        (6, 2)
        """
        check_flag("standardized", standardized)
        loadings, encoding = _embedding.standard_loadings(self._posterior), self._posterior.encoding
        slow = np.flatnonzero(rhat_and_ess((loadings**2).sum(-1))[0] > _MOST_RHAT_OF_LOADINGS)
        if len(slow) and self.diagnostics.converged:
            warn(
                f"The loadings of {listing(encoding.latent_labels[at] for at in slow)} have not mixed, so their "
                "intervals may be too narrow: the data say little about what is factor and what is noise. "
                f"Imputations are not affected. Lower the rank, or refit with thin={10 * self._schedule['thin']}.",
                ConvergenceWarning,
            )
        units = np.array([codec.scale.spread if isinstance(codec, Numbers) else 1.0 for codec in encoding.owners])
        if standardized:
            units = 1 / np.sqrt(encoding.variances or np.ones(len(units)))
        aligned = loadings @ _embedding.rotations(loadings) * units[:, None]
        factors = np.arange(aligned.shape[-1])
        return self._array(aligned, "loadings", column=labels_index(encoding.latent_labels), factor=factors)

    def scores(self, data: Any = None, *, draws: int | None = None) -> Any:
        """Draws of the rows' scores, aligned with `loadings`. A point estimate gives their conditional means.

        Parameters
        ----------
        data : table of shape (rows, columns), optional
        draws : int, optional
            How many to make per chain. By default all, or as many as take 200 MB.

        Returns
        -------
        xarray.DataArray of shape (chain, draw, row, factor)

        Examples
        --------
        >>> fit.scores(draws=50).mean(["chain", "draw"]).shape
        (153, 2)
        """
        subject, (chains, length), rank = self._rows(data), self._posterior.shape, self.rank or 1
        if draws is None:
            each = chains * len(subject) * rank * (1 + 20 * self._posterior.layout.iterative)
            draws = max(1, int(_COMFORTABLE_NUMBERS / each))
        check_integer("draws", draws)
        chosen = np.unique(np.linspace(0, length - 1, min(draws, length)).astype(int))
        values, rows = _embedding.scores(self._posterior, subject, chosen), labels_index(subject.table.frame.index)
        return self._array(values, "scores", draw=chosen, row=rows, factor=np.arange(rank))

    def canonical_correlations(self) -> Any:
        """The canonical correlations between blocks, from the covariance that each draw implies.

        Returns
        -------
        xarray.DataArray of shape (chain, draw, component)
            With more than two blocks, (chain, draw, pair, component); a pair with fewer components is
            padded with zeros.

        Examples
        --------
        >>> model = lb.PCCA({"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp", "Month", "Day"]}, rank=1)
        >>> lb.fit(model, lb.datasets.airquality(), method="em").canonical_correlations().round(2).item()
        0.76
        """
        pairs = list(combinations([block for block in self._posterior.design.blocks if block[1]], 2))
        if not pairs:
            raise ModelError("Canonical correlations need blocks: use PCCA or GPCCA, or pass a dict of tables.")
        each = [
            _embedding.canonical_correlations(self._posterior, np.array(a), np.array(b)) for (_, a), (_, b) in pairs
        ]
        count, name = max(one.shape[-1] for one in each), "canonical_correlation"
        if len(pairs) == 1:
            return self._array(each[0], name, component=np.arange(count))
        padded = np.stack([np.pad(one, ((0, 0), (0, 0), (0, count - one.shape[-1]))) for one in each], 2)
        return self._array(padded, name, pair=[f"{a}, {b}" for (a, _), (b, _) in pairs], component=np.arange(count))

    def _require_clusters(self) -> None:
        if self.model._n_clusters == 1 and self._posterior.layout.family == "factors":
            raise ModelError(
                "This model has no clusters. Set n_clusters= on a factor model, use lb.GaussianMixture or "
                "lb.DPMixture, or cluster the completed tables with .imputations().cluster(n_clusters)."
            )

    def cluster_probabilities(self, data: Any = None) -> pd.DataFrame:
        """Each row's probability of each cluster, averaged over draws after matching their labels.

        Clusters are numbered from the largest down. A Dirichlet process reports its likeliest number of
        them, and counts a draw's further clusters towards those that they overlap most.

        Parameters
        ----------
        data : table of shape (rows, columns), optional

        Returns
        -------
        DataFrame of shape (rows, clusters)

        Examples
        --------
        >>> birds = lb.datasets.penguins().select_dtypes("number")
        >>> lb.fit(lb.GaussianMixture(3), birds, method="map", random_seed=1).cluster_probabilities().shape
        (333, 3)
        """
        self._require_clusters()
        subject = self._rows(data)
        shares = _labels.probabilities(self._posterior, subject, self._relabelling)
        return pd.DataFrame(shares, subject.table.frame.index).rename_axis(columns="cluster")

    def clusters(self, data: Any = None) -> pd.Series:
        """Each row's likeliest cluster; see `cluster_probabilities`.

        Parameters
        ----------
        data : table of shape (rows, columns), optional

        Returns
        -------
        Series of shape (rows,)

        Examples
        --------
        >>> birds = lb.datasets.penguins().select_dtypes("number")
        >>> lb.fit(lb.GaussianMixture(3), birds, method="map", random_seed=1).clusters().nunique()
        3
        """
        shares = self.cluster_probabilities(data)
        return pd.Series(shares.to_numpy().argmax(1), shares.index, name="cluster")

    def n_clusters(self, data: Any = None, *, least_share: float = _labels.LEAST_SHARE) -> pd.Series:
        """The posterior of how many clusters the rows occupy.

        Parameters
        ----------
        data : table of shape (rows, columns), optional
        least_share : float
            Smaller clusters are not counted: a Dirichlet process always keeps a few stray ones. 0 counts all.

        Returns
        -------
        Series
            Probabilities, indexed by the number of clusters.

        Examples
        --------
        >>> birds = lb.datasets.penguins().select_dtypes("number")
        >>> int(lb.fit(lb.DPMixture(), birds, method="map", random_seed=1).n_clusters().idxmax())
        3
        """
        self._require_clusters()
        check_number("least_share", least_share, above=-1e-300, below=1)
        sizes = self._posterior.draws.get("sizes") if data is None else None
        sizes = _labels.sizes(self._posterior, self._rows(data)) if sizes is None else sizes
        counts = pd.Series(_labels.count_clusters(sizes, least_share).ravel(), name="n_clusters")
        return counts.value_counts(normalize=True).sort_index().rename("probability")
