"""Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

import math

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtr, stdtrit

from lrbayes._core.types import Floats

# Beyond these degrees of freedom, Student's t is computed poorly, and is the normal or has no use.
_LEAST_DF = 1e-3
NORMAL_DF = 1e9


def observed_data_df(df_complete: float) -> float:
    """nu (nu + 1) / (nu + 3): the pooled degrees of freedom if no information is missing."""
    if math.isinf(df_complete):
        return math.inf
    return df_complete * (df_complete + 1) / (df_complete + 3)


def rubin(values: Floats, variances: Floats, df_complete: float, prob: float, null: Floats | float = 0) -> pd.DataFrame:
    """The table of `Pooled` from estimates and variances, both (m, terms).

    With the mean variance U and the estimates' variance B, the total variance is T = U + (1 + 1/m) B. The share of
    it that is due to the holes is s = 1 - U / T, and 1 / df = s^2 / (m - 1) + 1 / ((1 - s) observed_data_df).
    """
    m = len(values)
    estimate = values.mean(axis=0)
    # Subtracting a table first leaves exactly zero where the tables agree.
    between = (values - values[0]).var(axis=0, ddof=1)
    added = (1 + 1 / m) * between
    total = variances.mean(axis=0) + added
    std_error = np.sqrt(total)
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(total == 0, 0.0, added / total)
        inverse_df = share**2 / (m - 1)
        if math.isfinite(df_complete):
            inverse_df = inverse_df + 1 / ((1 - share) * observed_data_df(df_complete))
        df = 1 / inverse_df
        statistic = (estimate - null) / std_error
        riv = share / (1 - share)
    usable_df = df.clip(_LEAST_DF, 10 * NORMAL_DF)
    upper_tail = 0.5 + prob / 2
    half_width = std_error * np.where(df > NORMAL_DF, ndtri(upper_tail), stdtrit(usable_df, upper_tail))
    return pd.DataFrame(
        {
            "estimate": estimate,
            "std_error": std_error,
            "statistic": statistic,
            "df": df,
            "p_value": 2 * stdtr(usable_df, -np.abs(statistic)),
            "lower": estimate - half_width,
            "upper": estimate + half_width,
            "riv": riv,
            "fmi": share + (1 - share) * 2 / (df + 3),
            "mc_error": np.sqrt(between / m),
        }
    )


def as_correlations(table: pd.DataFrame) -> pd.DataFrame:
    """A table pooled on Fisher's z, back on the scale r = tanh(z). Errors shrink by dr/dz = 1 - r^2."""
    correlation = np.tanh(table["estimate"])
    slope = 1 - correlation**2
    return table.assign(
        estimate=correlation,
        std_error=slope * table["std_error"],
        lower=np.tanh(table["lower"]),
        upper=np.tanh(table["upper"]),
        mc_error=slope * table["mc_error"],
    )


def rubin_by_line(
    values: Floats, variances: Floats, dfs: Floats, prob: float, null: Floats | float = 0
) -> pd.DataFrame:
    """As `rubin`, where each line has complete-data degrees of freedom of its own, (terms,)."""
    nulls = np.broadcast_to(null, len(dfs))
    return pd.concat(rubin(values[:, [at]], variances[:, [at]], df, prob, nulls[[at]]) for at, df in enumerate(dfs))
