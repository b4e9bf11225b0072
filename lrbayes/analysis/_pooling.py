"""Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from lrbayes._display import Displayed
from lrbayes._errors import DataError, ModelError, check_choice, check_number, listing
from lrbayes._types import Array
from lrbayes.analysis import _joint_tests
from lrbayes.analysis._estimates import Estimates, from_pair
from lrbayes.analysis._joint_tests import JointTest
from lrbayes.data._containers import as_labels


def rubin(values: Array, variances: Array, df_complete: float, prob: float) -> pd.DataFrame:
    """Pool estimates and variances, both (m, terms)."""
    m, estimate, within, between = len(values), values.mean(0), variances.mean(0), (values - values[0]).var(0, ddof=1)
    added = (1 + 1 / m) * between
    with np.errstate(divide="ignore", invalid="ignore"):
        share, error = np.nan_to_num(added / (within + added)), np.sqrt(within + added)
        observed = df_complete * (df_complete + 1) / (df_complete + 3) * (1 - share) if df_complete < np.inf else np.inf
        df, statistic = 1 / (share**2 / (m - 1) + 1 / observed), estimate / error
        reach = error * np.where(df > 1e9, ndtri(0.5 + prob / 2), stdtrit(df.clip(1e-3, 1e10), 0.5 + prob / 2))
        columns = {"estimate": estimate, "std_error": error, "statistic": statistic, "df": df}
        columns |= {"p_value": 2 * stdtr(df.clip(1e-3, 1e10), -np.abs(statistic))}
        columns |= {"lower": estimate - reach, "upper": estimate + reach, "riv": share / (1 - share)}
    return pd.DataFrame(columns | {"fmi": share + (1 - share) * 2 / (df + 3), "mc_error": np.sqrt(between / m)})


def _aligned(each: Sequence[Estimates]) -> tuple[Array, Array]:
    """The tables' estimates and covariances, matched by name to the first table's terms."""
    terms, values, covariances = each[0].terms, [], []
    if len(set(terms)) < len(terms):
        raise DataError(f"The analysis repeats a term's name ({listing(terms)}); make the names unique.")
    for table, one in enumerate(each):
        if odd := set(terms) ^ set(one.terms):
            raise DataError(
                f"The analyses of tables 0 and {table} differ in the terms {listing(sorted(odd, key=str))}. "
                "A level is probably absent from one table: merge it with another."
            )
        position = {term: at for at, term in enumerate(one.terms)}
        order = [position[term] for term in terms]
        values.append(one.values[order])
        covariances.append(one.covariance[order] if one.covariance.ndim == 1 else one.covariance[np.ix_(order, order)])
        variances = covariances[-1] if one.covariance.ndim == 1 else covariances[-1].diagonal()
        if (bad := ~(np.isfinite(values[-1]) & np.isfinite(variances) & (variances >= 0))).any():
            raise DataError(
                f"In table {table}, the estimate or variance of {listing(np.fromiter(terms, object)[bad])} is missing, "
                "infinite or negative. Check that the analysis can be fitted on that table."
            )
    return np.array(values), np.array(covariances)


class Pooled(Displayed):
    """Estimates pooled over imputations.

    Attributes
    ----------
    table : DataFrame of shape (terms, 10)
        ``estimate``, ``std_error``, ``statistic``, ``df``, ``p_value``, ``lower`` and ``upper``; ``riv``, the
        relative increase in variance from the holes; ``fmi``, the fraction of missing information; and
        ``mc_error``, the estimate's Monte Carlo error from using only m tables.
    m : int
    df_complete : float

    Examples
    --------
    >>> fit.imputations(20).pool("Ozone ~ Wind + Temp").table.index.tolist()
    ['Intercept', 'Wind', 'Temp']
    """

    def __init__(
        self,
        each: Sequence[Estimates],
        df_complete: float | None = None,
        prob: float = 0.95,
        results: Callable[[], Iterable[Any]] | None = None,
    ) -> None:
        if len(each) < 2:
            raise DataError(f"Pooling needs at least 2 imputations, not {len(each)}; use m=20 or so.")
        check_number("prob", prob, above=0, below=1)
        self.m, self.df_complete = len(each), min(one.df for one in each) if df_complete is None else df_complete
        if self.df_complete != math.inf:
            check_number("df_complete, unless infinite,", self.df_complete, above=0)
        self._each, self._prob, self._results = each, prob, results
        self._values, self._covariances = _aligned(each)
        variances = self._covariances if self._covariances.ndim == 2 else self._covariances.diagonal(0, 1, 2)
        self.table = rubin(self._values, variances, self.df_complete, prob)
        self.table.index = pd.Index(each[0].terms, name="term", tupleize_cols=False)

    def _positions(self, terms: Any) -> list[int]:
        known, found = self._each[0].terms, []
        for term in as_labels(terms, known):
            # A category's name stands for all its levels.
            levels = [
                at for at, name in enumerate(known) if re.sub(r"\[[^]]*\]", "", str(name)) in (term, f"C({term})")
            ]
            if not (own := [known.index(term)] if term in known else levels):
                raise ModelError(f"There is no term {term!r}; the terms are {listing(known, 20)}.")
            found += own
        if not found:
            raise ModelError("Name at least one term to test.")
        return sorted(set(found))

    def test(self, terms: Any, method: str = "D1") -> JointTest:
        """Test that several terms are all zero.

        Parameters
        ----------
        terms : label or list of labels
            The name of a categorical predictor stands for all its levels.
        method : {"D1", "D2", "D3"}
            The pooled Wald test; the tables' Wald statistics combined; or the pooled likelihood ratio.

        Returns
        -------
        JointTest

        Examples
        --------
        >>> fit.imputations(20).pool("Ozone ~ Wind + Temp").test(["Wind", "Temp"], "D3").p_value < 0.001
        True
        """
        check_choice("method", method, ("D1", "D2", "D3"))
        at = self._positions(terms)
        if method == "D3":
            if self._results is None or any(one.terms != self._each[0].terms for one in self._each):
                raise ModelError("D3 needs the likelihoods: pool a formula or statsmodels results, or use D1.")
            return _joint_tests.d3(self._results, self._values, at)
        if self._covariances.ndim == 2 and len(at) > 1:
            raise ModelError("A test of several terms needs their covariance matrix; give that, not only variances.")
        chosen = self._covariances[:, at]
        covariances = chosen[..., None] if chosen.ndim == 2 else chosen[..., at]
        if method == "D1":
            return _joint_tests.d1(self._values[:, at], covariances, self.df_complete)
        return _joint_tests.d2(self._values[:, at], covariances)

    def r_squared(self) -> pd.Series:
        """R-squared of a least-squares analysis, pooled on Fisher's z scale (Harel 2009).

        Returns
        -------
        Series of shape (4,)
            ``estimate``, ``lower``, ``upper`` and ``fmi``.

        Examples
        --------
        >>> round(float(fit.imputations(20).pool("Ozone ~ Wind + Temp").r_squared()["estimate"]), 1)
        0.5
        """
        squares, rows = np.array([(one.r_squared, one.n_rows) for one in self._each]).T[..., None]
        if np.isnan(squares).any():
            raise ModelError("R-squared needs a least-squares analysis: a formula without a family, or an OLS result.")
        line = rubin(np.arctanh(np.sqrt(squares.clip(0, 1 - 1e-15))), 1 / (rows - 3), math.inf, self._prob).iloc[0]
        ends = line["estimate"] + ndtri(0.5 + self._prob / 2) * line["std_error"] * np.array([0, -1, 1])
        return pd.Series([*np.tanh(ends.clip(0)) ** 2, line["fmi"]], ["estimate", "lower", "upper", "fmi"], name="R2")

    def odds_ratios(self) -> pd.DataFrame:
        """The exponentials of the estimates and their limits: odds ratios of a logit, rate ratios of a log link.

        Returns
        -------
        DataFrame of shape (terms, 4)
            ``odds_ratio``, ``lower``, ``upper`` and ``p_value``.

        Examples
        --------
        >>> fit.imputations(20).pool("I(Ozone > 60) ~ Wind", family="binomial").odds_ratios().shape
        (2, 4)
        """
        ratios = np.exp(self.table[["estimate", "lower", "upper"]]).rename(columns={"estimate": "odds_ratio"})
        return ratios.assign(p_value=self.table["p_value"])

    def suggested_m(self, cv: float = 0.05) -> int:
        """How many imputations would make the standard errors reproducible (von Hippel 2020).

        Parameters
        ----------
        cv : float
            The wanted coefficient of variation of a standard error between reruns.

        Examples
        --------
        >>> lb.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).suggested_m() > 100
        True
        """
        check_number("cv", cv, above=0, below=1)
        # The missing information is itself uncertain, so its upper 95% limit is used.
        odds = float(self.table["riv"].max()) * math.exp(1.96 * math.sqrt(2 / self.m))
        return max(2, math.ceil(1 + 0.5 * ((1 - 1 / (1 + odds)) / cv) ** 2))

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Pooled over {self.m} imputations, with {100 * self._prob:g}% intervals", [], self.table


def pool(estimates: Any, variances: Any, df_complete: float = math.inf, *, prob: float = 0.95) -> Pooled:
    """Pool the estimates from m completed tables by Rubin's rules.

    Parameters
    ----------
    estimates : array of shape (m,) or (m, terms), or a frame or list of series with named terms
    variances : array of shape (m,), (m, terms) or (m, terms, terms)
        Squared standard errors, or covariance matrices.
    df_complete : float
        The degrees of freedom that the analysis would have without holes.
    prob : float
        The intervals' level.

    Returns
    -------
    Pooled

    Examples
    --------
    >>> float(lb.pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0]).table["df"].iloc[0].round(3))
    6.125
    """
    try:
        lines = [
            [line for _, line in x.iterrows()] if isinstance(x, pd.DataFrame) else list(x)
            for x in (estimates, variances)
        ]
    except TypeError:
        raise DataError("estimates and variances each need one entry per imputation.") from None
    if len(lines[0]) != len(lines[1]):
        raise DataError(f"There are {len(lines[0])} estimates but {len(lines[1])} variances; give one per imputation.")
    return Pooled([from_pair(*pair) for pair in zip(*lines, strict=True)], df_complete, prob)
