"""`lb.load`."""

import os

from lrbayes._api.fit import Fit
from lrbayes._api.imputations import Imputations
from lrbayes._storage import netcdf
from lrbayes._storage.imputed import NO_FIT


def load(path: str | os.PathLike[str]) -> Fit | Imputations:
    """Read what `Fit.save` or `Imputations.save` wrote, in this release or an earlier one. No code in it is run.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Fit or Imputations
        Whichever was saved: a fit with the same draws, or the same tables with the fits behind them.

    Examples
    --------
    >>> fit.save("airquality.nc")
    >>> lb.load("airquality.nc").model
    PPCA(rank=2)
    """
    contents = netcdf.load(path)
    imputed = contents.imputed
    if imputed is None:
        (record,) = contents.fits
        return Fit(record)
    fits: dict[int, Fit | None] = {NO_FIT: None}
    for position, record in enumerate(contents.fits):
        fits[position] = Fit(record)
    imputations = Imputations(imputed.tables, fits[imputed.fit])
    if imputed.choices is not None:
        imputations.choices = imputed.choices.assign(fit=[fits[position] for position in imputed.choices["fit"]])
    return imputations
