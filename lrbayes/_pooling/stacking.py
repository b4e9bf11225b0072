"""Mixing the posteriors of a Bayesian analysis that was run on each completed table."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from lrbayes._core import arviz as _arviz
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.display import Displayed
from lrbayes._core.draws import MAX_RHAT, Dataset, describe, flatten
from lrbayes._core.errors import ConvergenceWarning, DataError, ModelError, check_number, listing, warn

_EXPECTED = "The analysis must return ArviZ's container, or a dict of arrays of shape (chain, draw, ...)."


class StackedPosterior(Displayed):
    """The tables' posteriors, mixed with equal weights.

    Chains from different tables are meant to differ, so R-hat is judged within each table. R-hat of
    `idata` as a whole would raise a false alarm.

    Attributes
    ----------
    idata
        ArviZ's container, with ``posterior`` and any ``sample_stats``. It has every table's chains; their
        coordinate ``imputation`` tells the table.
    rhat : DataFrame of shape (m, quantities)
    divergences : Series of shape (m,)
        How many of each table's draws the sampler marked as divergent.
    converged : bool
        Whether every R-hat is at most 1.01, and no draw is divergent.

    Examples
    --------
    >>> import numpy as np
    >>> draws = np.random.default_rng(0).normal(size=(4, 1000))
    >>> fit.imputations(5).pool_posteriors(lambda table: {"mu": table["Ozone"].mean() + draws}).rhat.shape
    (5, 1)
    """

    def __init__(self, results: Sequence[object]) -> None:
        posteriors = [_posterior_of(result) for result in results]
        self.rhat, self._ess = _judge_each(posteriors)
        self._posterior = _stacked(posteriors)
        statistics = [_arviz.group_of(result, "sample_stats") for result in results]
        self.divergences = pd.Series([_count_divergences(own) for own in statistics], name="divergences")
        groups = {"posterior": self._posterior}
        if all(own is not None and "chain" in own.dims for own in statistics):
            groups["sample_stats"] = _stacked(statistics)
        self.idata = _arviz.container(groups)
        self._doubts = self._find_doubts()
        self.converged = not self._doubts
        for doubt in self._doubts:
            warn(doubt, ConvergenceWarning)

    def _find_doubts(self) -> list[str]:
        """What speaks against the draws, with the remedy."""
        doubts = []
        unmixed = (self.rhat > MAX_RHAT).any(axis=1) | self.rhat.isna().all(axis=1)
        if unmixed.any():
            tables = listing(self.rhat.index[unmixed])
            doubts.append(f"R-hat is above {MAX_RHAT} or unknown in the tables {tables}; sample them longer.")
        if self.divergences.any():
            tables = listing(self.divergences.index[self.divergences > 0])
            doubts.append(
                f"{self.divergences.sum():,} draws are divergent, in the tables {tables}, so the posterior may be "
                "biased. Raise target_accept, or reparameterise the model."
            )
        return doubts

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
        names, draws = flatten(self._posterior)
        table = describe(names, draws, prob, chains=False)[["mean", "sd", "lower", "upper"]]
        return table.assign(max_r_hat=self.rhat.max(), min_ess=self._ess.min())

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Posterior mixed over {len(self.rhat)} imputations", self._doubts, self.summary()


def _posterior_of(result: object) -> Dataset:
    """The draws that an analysis returned, as a dataset of numbers over chain and draw."""
    posterior = _arviz.posterior_of(result)
    if posterior is None:
        posterior = _from_arrays(result)
    if not posterior.data_vars:
        raise ModelError(f"{_EXPECTED} Its posterior has no variable.")
    for name, variable in posterior.data_vars.items():
        if not {"chain", "draw"}.issubset(variable.dims) or variable.dtype.kind not in "biuf" or not variable.size:
            raise ModelError(f"{_EXPECTED} {name!r} is not numbers over chains and draws.")
    return posterior


def _from_arrays(result: object) -> Dataset:
    """The dataset of a dict of arrays (chain, draw, ...)."""
    import xarray as xr

    if not isinstance(result, Mapping):
        raise ModelError(f"{_EXPECTED} It returned a {type(result).__name__}; for estimates, use pool().")
    arrays = {name: np.asarray(value) for name, value in result.items()}
    variables = {}
    for name, array in arrays.items():
        # More chains than draws means (draw, element), as many samplers return it.
        if array.ndim < 2 or array.shape[0] > array.shape[1]:
            raise ModelError(f"{_EXPECTED} {name!r} has the shape {array.shape}; for one chain, return draws[None].")
        variables[name] = (["chain", "draw", *(f"{name}_dim_{axis}" for axis in range(array.ndim - 2))], array)
    if len({array.shape[:2] for array in arrays.values()}) > 1:
        raise ModelError(f"{_EXPECTED} {listing(arrays)} differ in their numbers of chains or draws.")
    return xr.Dataset(variables)


def _judge_each(posteriors: Sequence[Dataset]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """R-hat and ESS (m, quantities) within each table. Refuses posteriors that cannot be mixed evenly."""
    first_names, first_draws = flatten(posteriors[0])
    rhats = []
    sizes = []
    for table, posterior in enumerate(posteriors):
        names, draws = flatten(posterior)
        unshared = set(names) ^ set(first_names)
        if unshared:
            raise DataError(
                f"The posteriors of tables 0 and {table} differ in {listing(sorted(unshared, key=str))}. "
                "A level is probably absent from one table: merge it with another."
            )
        if draws.shape != first_draws.shape:
            raise DataError(f"Tables 0 and {table} have different numbers of chains or draws; make them equal.")
        broken = [names[at] for at in np.flatnonzero(~np.isfinite(draws).all(axis=(0, 1)))]
        if broken:
            warn(f"In table {table}, some draws of {listing(broken)} are missing or infinite; check the model.")
        rhat, ess = rhat_and_ess(draws)
        rhats.append(pd.Series(rhat, names))
        sizes.append(pd.Series(ess, names))
    return pd.DataFrame(rhats), pd.DataFrame(sizes)


def _stacked(datasets: Sequence[Dataset]) -> Dataset:
    """The tables' chains side by side, for the variables that all have. Draws are numbered anew, others matched."""
    import xarray as xr

    shared = [name for name in datasets[0].data_vars if all(name in one for one in datasets)]
    parts = [one[shared].drop_vars(["chain", "draw"], errors="ignore") for one in datasets]
    stacked = xr.concat(parts, "chain", data_vars="all", coords="minimal", compat="override", join="outer")
    tables = np.repeat(np.arange(len(datasets)), [one.sizes["chain"] for one in datasets])
    return stacked.assign_coords(
        chain=np.arange(len(tables)), draw=np.arange(datasets[0].sizes["draw"]), imputation=("chain", tables)
    )


def _count_divergences(statistics: Dataset | None) -> int:
    """How many draws one table's sampler marked as divergent."""
    if statistics is None or "diverging" not in statistics:
        return 0
    return int(statistics["diverging"].sum())
