"""The methods of a `Fit` that show its factors and clusters."""

from typing import TYPE_CHECKING

import pandas as pd

from lrbayes._api.imputations import UserTable
from lrbayes._core.arguments import check_flag
from lrbayes._core.errors import check_integer, check_number
from lrbayes._posterior import latent_views
from lrbayes._posterior.clusters import LEAST_SHARE
from lrbayes._posterior.record import FitRecord

if TYPE_CHECKING:
    import xarray as xr


class LatentViews:
    """A base of `Fit`."""

    _record: FitRecord

    def loadings(self, standardized: bool = False) -> "xr.DataArray":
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
