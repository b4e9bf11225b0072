"""Tests that several terms are all zero, across imputations. Below, k terms are tested on m tables."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats
from lrbayes._pooling.regression import Likelihood
from lrbayes._pooling.rubin import NORMAL_DF, observed_data_df

_NO_INCREASE = 1e-100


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


def _f_test(statistic: float, k: int, df2: float, riv: float, method: str) -> JointTest:
    """The test that refers a statistic to F(k, df2)."""
    statistic = max(statistic, 0.0)
    p_value = chdtrc(k, k * statistic) if df2 > NORMAL_DF else fdtrc(k, df2, statistic)
    return JointTest(float(statistic), k, float(df2), float(p_value), float(riv), method)


def _large_sample_df(k: int, m: int, riv: float) -> float:
    """The denominator's degrees of freedom of Li, Raghunathan and Rubin (1991)."""
    if riv < _NO_INCREASE:
        return math.inf
    t = k * (m - 1)
    if t > 4:
        return 4 + (t - 4) * (1 + (1 - 2 / t) / riv) ** 2
    return t * (1 + 1 / k) * (1 + 1 / riv) ** 2 / 2


def _small_sample_df(k: int, m: int, riv: float, df_complete: float) -> float:
    """Reiter (2007). Where his expansion is undefined, the large-sample df is capped as by Barnard and Rubin."""
    t = k * (m - 1)
    observed = observed_data_df(df_complete)
    a = riv * t / max(t - 2, 1)
    c1 = observed - 2 * (1 + a)
    c2 = observed - 4 * (1 + a)
    if t <= 4 or c2 <= 0:
        return 1 / (1 / _large_sample_df(k, m, riv) + (1 + riv) / observed)
    expansion = c1 / ((1 + a) ** 2 * c2) + 8 * c1 / ((1 + a) * c2**2) + 4 / ((1 + a) * c2)
    expansion += 4 / (c1 * c2) + 16 * c1 / c2**3 + 8 / c2**2
    return 4 + 1 / (1 / c2 + a**2 * expansion / (t - 4))


def _standardised(values: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Estimates (m, k) and covariances (m, k, k) in units of the standard errors. Refuses a singular covariance."""
    errors = np.sqrt(covariances.mean(axis=0).diagonal())
    if np.all(errors > 0) and np.isfinite(covariances).all():
        correlations = covariances / np.outer(errors, errors)
        if np.linalg.eigvalsh(correlations).min() > 1e-13:
            return values / errors, correlations
    raise ModelError(
        "The covariance of these terms is singular: one is fixed or follows from the others, or there are fewer "
        "clusters than terms. Test fewer terms."
    )


def d1(values: Floats, covariances: Floats, df_complete: float) -> JointTest:
    """The Wald test on the mean Q of the estimates (m, k) and the mean U of their covariances (m, k, k).

    With the estimates' covariance B, riv = (1 + 1/m) tr(U^-1 B) / k and F = Q' U^-1 Q / (k (1 + riv)).
    """
    values, covariances = _standardised(values, covariances)
    m, k = values.shape
    mean = values.mean(axis=0)
    within = covariances.mean(axis=0)
    between = np.atleast_2d(np.cov(values - values[0], rowvar=False))
    riv = (1 + 1 / m) * np.trace(np.linalg.solve(within, between)) / k
    statistic = mean @ np.linalg.solve(within, mean) / (k * (1 + riv))
    df2 = _large_sample_df(k, m, riv) if math.isinf(df_complete) else _small_sample_df(k, m, riv, df_complete)
    return _f_test(statistic, k, df2, riv, "D1")


def d2(values: Floats, covariances: Floats) -> JointTest:
    """The tables' own Wald statistics W, combined (Li, Meng, Raghunathan and Rubin 1991).

    riv = (1 + 1/m) var(sqrt(W)), and F = (mean(W) / k - riv (m + 1) / (m - 1)) / (1 + riv).
    """
    values, covariances = _standardised(values, covariances)
    m, k = values.shape
    solved = np.linalg.solve(covariances, values[..., None])[..., 0]
    wald = np.sum(values * solved, axis=1)
    riv = (1 + 1 / m) * np.sqrt(wald).var(ddof=1)
    statistic = (wald.mean() / k - (m + 1) / (m - 1) * riv) / (1 + riv)
    df2 = k ** (-3 / m) * (m - 1) * (1 + 1 / riv) ** 2 if riv > _NO_INCREASE else math.inf
    return _f_test(statistic, k, df2, riv, "D2")


def d3(likelihoods: Callable[[], Iterable[Likelihood]], values: Floats, dropped: Sequence[int]) -> JointTest:
    """The likelihood-ratio test of Meng and Rubin (1992), from the full model's estimates (m, terms).

    Let d be the mean deviance between the models at each table's own estimates, and D that at the pooled ones. Then
    riv = (d - D) (m + 1) / (k (m - 1)), and F = D / (k (1 + riv)). The tables are gone through twice, and none is kept.
    """
    m = len(values)
    k = len(dropped)
    nested_values = []
    own_deviances = []
    for full, coefficients in zip(likelihoods(), values, strict=True):
        nested = full.without(dropped)
        nested_values.append(nested.maximiser())
        own_deviances.append(2 * (full.at(coefficients) - nested.at(nested_values[-1])))
    full_mean = values.mean(axis=0)
    nested_mean = np.mean(nested_values, axis=0)
    pooled_deviances = []
    for full in likelihoods():
        pooled_deviances.append(2 * (full.at_slopes(full_mean) - full.without(dropped).at_slopes(nested_mean)))
    deviance = float(np.mean(pooled_deviances))
    riv = max((m + 1) / (k * (m - 1)) * (float(np.mean(own_deviances)) - deviance), 0.0)
    return _f_test(deviance / (k * (1 + riv)), k, _large_sample_df(k, m, riv), riv, "D3")
