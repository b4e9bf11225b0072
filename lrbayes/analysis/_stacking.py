"""Mixing the posteriors of a Bayesian analysis that was run on each completed table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lrbayes import _arviz
from lrbayes._display import Displayed
from lrbayes._errors import ConvergenceWarning, DataError, ModelError, check_number, listing, warn
from lrbayes.inference._convergence import rhat_and_ess
from lrbayes.inference._monitors import MAX_RHAT
from lrbayes.results._summary import describe, flatten


def _as_dataset(result: Any) -> Any:
    import xarray as xr

    if (found := _arviz.posterior_of(result)) is not None:
        return found
    if not isinstance(result, Mapping) or not result or any(np.ndim(value) < 2 for value in result.values()):
        raise ModelError("The analysis must return ArviZ's container, or a dict of arrays of shape (chain, draw, ...).")
    axes = {name: [f"{name}_dim_{axis}" for axis in range(np.ndim(value) - 2)] for name, value in result.items()}
    return xr.Dataset({name: (["chain", "draw", *axes[name]], np.asarray(value)) for name, value in result.items()})


class StackedPosterior(Displayed):
    """The tables' posteriors, mixed with equal weights.

    Chains from different tables are meant to differ, so R-hat is judged within each table. R-hat of
    `idata` as a whole would raise a false alarm.

    Attributes
    ----------
    idata
        ArviZ's container. It has every table's chains; their coordinate ``imputation`` tells the table.
    rhat : DataFrame of shape (m, quantities)
    converged : bool
        Whether every R-hat is at most 1.01.

    Examples
    --------
    >>> import numpy as np
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> fit.imputations(5).pool_posteriors(lambda table: {"mu": table["Ozone"].mean() + draws}).rhat.shape
    (5, 1)
    """

    def __init__(self, results: Sequence[Any]) -> None:
        import xarray as xr

        each = [_as_dataset(result) for result in results]
        flat = [flatten(one) for one in each]
        for table, (names, draws) in enumerate(flat):
            if odd := set(names) ^ set(flat[0][0]):
                raise DataError(
                    f"The posteriors of tables 0 and {table} differ in {listing(sorted(odd))}. "
                    "A level is probably absent from one table: merge it with another."
                )
            if draws.shape != flat[0][1].shape:
                raise DataError(f"Tables 0 and {table} have different numbers of chains or draws; make them equal.")
        stacked, chains = xr.concat(each, "chain", join="outer"), each[0].sizes["chain"]
        tables = np.arange(len(each)).repeat(chains)
        self._posterior = stacked.assign_coords(chain=np.arange(len(tables)), imputation=("chain", tables))
        self.idata = _arviz.container({"posterior": self._posterior})
        judged = [pd.DataFrame(rhat_and_ess(draws.astype(float)), columns=names) for names, draws in flat]
        self.rhat, self._ess = (pd.DataFrame([one.iloc[at] for one in judged], range(len(each))) for at in (0, 1))
        poor = self.rhat.index[(self.rhat > MAX_RHAT).any(axis=1) | self.rhat.isna().all(axis=1)]
        self.converged = not len(poor)
        if len(poor):
            warn(f"R-hat is above {MAX_RHAT} in the tables {listing(poor)}; sample them longer.", ConvergenceWarning)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The mixed posterior's means and equal-tailed intervals, with the worst table's R-hat and ESS.

        Parameters
        ----------
        prob : float

        Returns
        -------
        DataFrame of shape (quantities, 6)

        Examples
        --------
        >>> import numpy as np
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
        >>> fit.imputations(5).pool_posteriors(lambda table: {"mu": draws}).summary().shape
        (1, 6)
        """
        check_number("prob", prob, above=0, below=1)
        table = describe(*flatten(self._posterior), prob, chains=False)[["mean", "sd", "lower", "upper"]]
        return table.assign(max_r_hat=self.rhat.max(), min_ess=self._ess.min())

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Posterior mixed over {len(self.rhat)} imputations", [], self.summary()
