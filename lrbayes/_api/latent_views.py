"""The methods of a `Fit` that show its factors and clusters."""

from typing import TYPE_CHECKING

import pandas as pd

from lrbayes._api.imputations import UserTable
from lrbayes._core.arguments import check_flag, check_label
from lrbayes._core.errors import ModelError, check_integer, check_number
from lrbayes._core.types import Label
from lrbayes._posterior import factor_tables, latent_views
from lrbayes._posterior.clusters import LEAST_SHARE
from lrbayes._posterior.record import FitRecord

if TYPE_CHECKING:
    import xarray as xr


class LatentViews:
    """A base of `Fit`."""

    _record: FitRecord

    def loadings(self, standardized: bool = False) -> "xr.DataArray":
        """The loadings, rotated so that all draws agree, along principal axes in falling order.

        With ``sparsity=`` the axes are the model's own, in the order of `variance_explained`.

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
        return latent_views.loadings(self._record, standardized)

    def scores(self, data: UserTable = None, *, draws: int | None = None) -> "xr.DataArray":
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
        if draws is not None:
            check_integer("draws", draws)
        return latent_views.scores(self._record, data, draws)

    def score_intervals(self, prob: float = 0.95, data: UserTable = None) -> pd.DataFrame:
        """Each row's score on each factor, with its uncertainty. A point estimate gives no interval.

        Parameters
        ----------
        prob : float
            The probability within each equal-tailed interval.
        data : table of shape (rows, columns), optional
            New rows, which may lack whole blocks.

        Returns
        -------
        DataFrame of shape (rows * factors, 4)
            By row and factor: ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit.score_intervals()["estimate"].unstack().shape
        (153, 2)
        """
        check_number("prob", prob, above=0, below=1)
        return factor_tables.score_intervals(self.scores(data), prob)

    def variance_explained(self) -> pd.DataFrame:
        """The share of each block's variance that each factor explains, net of any covariates.

        As in MOFA, it is that of the observed cells, at the posterior means of the aligned loadings and scores; here on
        the latent scale. A block's shares add up to its R squared. With ``sparsity=``, a factor
        that is absent from a block has a share near zero there, and a spare one everywhere. Without it, the factors are
        principal axes, which mix what the blocks share with what they do not.

        Returns
        -------
        DataFrame of shape (factors, blocks)
            Indexed by the factors' numbers in `loadings` and `scores`, in falling order of their total. A table without
            blocks has the one column ``"all"``.

        Examples
        --------
        >>> fit.variance_explained().shape
        (2, 1)
        """
        record = self._record
        return factor_tables.variance_explained(record.posterior, record.shares_explained[record.factor_order])

    def top_features(self, factor: int, n: int = 10, *, block: Label = None, prob: float = 0.95) -> pd.DataFrame:
        """The columns with the largest loadings on a factor, in their own standard deviations.

        Parameters
        ----------
        factor : int
            Counted from 0.
        n : int
        block : label, optional
            Only this block's columns.
        prob : float
            The probability within each equal-tailed interval. A point estimate gives none.

        Returns
        -------
        DataFrame of shape (n, 5)
            By feature: ``block``, ``estimate``, ``std_error``, ``lower`` and ``upper``.

        Examples
        --------
        >>> sorted(fit.top_features(0, n=2).index)
        ['Ozone', 'Temp']
        """
        check_integer("factor", factor, least=0)
        check_integer("n", n)
        check_label("block", block)
        check_number("prob", prob, above=0, below=1)
        order = self._record.factor_order
        if factor >= len(order):
            raise ModelError(f"There is no factor {factor}; the {len(order)} factors are numbered from 0.")
        return factor_tables.top_features(self._record.posterior, int(order[factor]), n, block, prob)

    def canonical_correlations(self) -> "xr.DataArray":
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
        return latent_views.canonical_correlations(self._record)

    def cluster_probabilities(self, data: UserTable = None) -> pd.DataFrame:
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
        return latent_views.cluster_probabilities(self._record, data)

    def clusters(self, data: UserTable = None) -> pd.Series:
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
        return latent_views.likeliest_clusters(self._record, data)

    def n_clusters(self, data: UserTable = None, *, least_share: float = LEAST_SHARE) -> pd.Series:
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
        check_number("least_share", least_share, above=-1e-300, below=1)
        return latent_views.n_clusters(self._record, data, least_share)
