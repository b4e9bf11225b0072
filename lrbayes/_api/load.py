"""`lb.load`."""

import os

from lrbayes._api.fit import Fit
from lrbayes._storage import netcdf


def load(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote, in this release or an earlier one. No code in the file is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit
        With the same draws, and so the same imputations.

    Examples
    --------
    >>> fit.save("airquality.nc")
    >>> lb.load("airquality.nc").model
    PPCA(rank=2)
    """
    (record,) = netcdf.load(path).fits
    return Fit(record)
