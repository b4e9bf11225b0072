"""Tests that several terms are all zero, across imputations."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc, fdtrc

from lrbayes._errors import ModelError
from lrbayes._types import Array


@dataclass(frozen=True)
class JointTest:
    """An F test of several terms at once.

    Attributes
    ----------
    statistic, df1, df2, p_value : float
    riv : float
        The average relative increase in variance that the holes cause.
    method : str

    Examples
    --------
    >>> fit.imputations(5).pool("Ozone ~ Wind + Temp").test(["Wind", "Temp"]).df1
    2
    """

    statistic: float
    df1: int
    df2: float
    p_value: float
    riv: float
    method: str


def _result(statistic: float, k: int, df2: float, riv: float, method: str) -> JointTest:
    statistic = max(statistic, 0.0)
    p_value = chdtrc(k, k * statistic) if df2 > 1e9 else fdtrc(k, df2, statistic)
    return JointTest(float(statistic), k, float(df2), float(p_value), float(riv), method)


def _large_sample_df(k: int, m: int, riv: float) -> float:
    """Li, Raghunathan and Rubin (1991)."""
    t = k * (m - 1)
    if riv < 1e-100:
        return math.inf
    return 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2 if t > 4 else t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2


def _small_sample_df(k: int, m: int, riv: float, df_complete: float) -> float:
    """Reiter (2007). Where his expansion is undefined, the large-sample df is capped as by Barnard and Rubin."""
    t, observed = k * (m - 1), df_complete * (df_complete + 1) / (df_complete + 3)
    a = riv * t / max(t - 2, 1)
    c1, c2 = observed - 2 * (1 + a), observed - 4 * (1 + a)
    if t <= 4 or c2 <= 0:
        return 1 / (1 / _large_sample_df(k, m, riv) + (1 + riv) / observed)
    terms = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    terms += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a * a * terms / (t - 4))


def d1(values: Array, covariances: Array, df_complete: float) -> JointTest:
    """The Wald test on the pooled estimates (m, k) and their covariances (m, k, k)."""
    (m, k), mean, within = values.shape, values.mean(0), covariances.mean(0)
    riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, np.atleast_2d(np.cov(values.T)))) / k
    df2 = _large_sample_df(k, m, riv) if math.isinf(df_complete) else _small_sample_df(k, m, riv, df_complete)
    return _result(mean @ np.linalg.solve(within, mean) / (k * (1 + riv)), k, df2, riv, "D1")


def d2(values: Array, covariances: Array) -> JointTest:
    """The tables' own Wald statistics, combined (Li, Meng, Raghunathan and Rubin 1991)."""
    m, k = values.shape
    wald = (values * np.linalg.solve(covariances, values[..., None])[..., 0]).sum(1)
    riv = (1 + 1 / m) * np.sqrt(wald).var(ddof=1)
    df2 = k ** (-3 / m) * (m - 1) * (1 + 1 / riv) ** 2 if riv > 1e-100 else math.inf
    return _result((wald.mean() / k - (m + 1) / (m - 1) * riv) / (1 + riv), k, df2, riv, "D2")


def _nested(result: Any, dropped: list[int]) -> tuple[Any, Any]:
    """A result's model, and the same without some columns of its design."""
    model = getattr(result, "model", None)
    if type(model).__name__ not in ("OLS", "WLS", "GLM", "Logit", "Probit", "Poisson"):
        raise ModelError("D3 needs a formula, or a statsmodels OLS, WLS, GLM, Logit, Probit or Poisson result; use D1.")
    assert model is not None
    if len(dropped) == model.exog.shape[1]:
        raise ModelError("D3 needs a term that is not tested, such as the intercept; use D1.")
    endog = model.data.orig_endog if type(model).__name__ == "GLM" else model.endog
    return model, type(model)(np.asarray(endog), np.delete(model.exog, dropped, 1), **model._get_init_kwds())


def _log_likelihood_at(model: Any, coefficients: Array) -> float:
    """As in mice, the slopes are held and the intercept is fitted again."""
    from scipy.optimize import minimize_scalar

    constant = 1.0 * (np.ptp(model.exog, axis=0) == 0)
    if not constant.any():
        return model.loglike(coefficients)
    # The first step must be large enough to change the likelihood, even if only the intercept is left.
    step = 1e-3 * max(np.abs(model.exog @ coefficients).mean(), min(np.std(model.endog), 1.0)) or 1e-3
    return -minimize_scalar(lambda shift: -model.loglike(coefficients + shift * constant), (0, step)).fun


def d3(results: Callable[[], Iterable[Any]], values: Array, dropped: list[int]) -> JointTest:
    """The likelihood-ratio test of Meng and Rubin (1992). The analysis runs again, so no table need be kept."""
    (m, _), k, reduced, own = values.shape, len(dropped), [], []
    for result in results():
        full, small = _nested(result, dropped)
        reduced.append(np.asarray((small.fit(disp=0) if hasattr(small, "cdf") else small.fit()).params))
        own.append(2 * (full.loglike(np.asarray(result.params)) - small.loglike(reduced[-1])))
    pairs = (_nested(result, dropped) for result in results())
    pooled = np.mean(
        [
            2 * (_log_likelihood_at(full, values.mean(0)) - _log_likelihood_at(small, np.mean(reduced, 0)))
            for full, small in pairs
        ]
    )
    riv = max((m + 1) / (k * (m - 1)) * (np.mean(own) - pooled), 0.0)
    return _result(pooled / (k * (1 + riv)), k, _large_sample_df(k, m, riv), riv, "D3")
