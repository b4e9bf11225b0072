"""The results of scipy.stats that hold an estimate and its error. Each is also a tuple, of other things."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Label
from lrbayes._pooling.estimates import Estimates, Foreign, Meaning, Ratio

ONE_SIDED = "Pooled tests are two-sided; leave out alternative=, and halve the pooled p-value."


def tested_value(estimates: Floats, errors: Floats, statistics: Floats) -> Floats:
    """What a test compares its estimates with, from t = (estimate - null) / error. Rounding is not taken for one."""
    null = estimates - statistics * errors
    return np.where(np.abs(null) > 1e-9 * (np.abs(estimates) + errors), null, 0.0)


def _terms(name: str, count: int) -> list[Label]:
    """The name of a single estimate, or the positions of several."""
    return [name] if count == 1 else list(range(count))


def read_t_test(result: Foreign) -> Estimates:
    """``ttest_1samp``, ``ttest_rel`` or ``ttest_ind``. The mean and its error are public only through the interval."""
    low, high = (np.ravel(end) for end in result.confidence_interval(0.95))
    if np.isinf([low, high]).any():
        raise ModelError(ONE_SIDED)
    df = np.ravel(result.df).astype(float)
    means = (low + high) / 2
    errors = (high - low) / 2 / stdtrit(df, 0.975)
    note = "The estimate is the mean, or the first sample's mean less the second's."
    found = Estimates(_terms("mean", len(means)), means, errors**2, df.min(), meaning=Meaning(Ratio.NONE, (note,)))
    return replace(found, null=tested_value(means, errors, np.ravel(result.statistic)))


def read_pearsonr(result: Foreign) -> Estimates:
    """``pearsonr``, as Fisher's z = arctanh(r), whose variance 1 / (n - 3) is public only through the interval."""
    correlations = np.ravel(result.statistic)
    ends = np.array([np.ravel(end) for end in result.confidence_interval(0.95)])
    if np.any(np.abs(ends) >= 1):
        raise ModelError(f"A correlation is pooled if it has more than 3 rows and is not perfect. {ONE_SIDED}")
    low, high = np.arctanh(ends)
    errors = (high - low) / 2 / ndtri(0.975)
    meaning = Meaning(Ratio.NONE, ("The correlation is pooled and tested on Fisher's z scale.",), fisher_z=True)
    return Estimates(_terms("correlation", len(errors)), np.arctanh(correlations), errors**2, meaning=meaning)


def read_linregress(result: Foreign) -> Estimates:
    """``linregress``. It does not keep n, but t^2 = (n - 2) r^2 / (1 - r^2) for the slope's t."""
    if np.ndim(result.slope):
        raise ModelError("Pool linregress for one pair of columns at a time.")
    r_squared = float(result.rvalue) ** 2
    df = math.inf
    if 0 < r_squared < 1 and result.stderr > 0:
        df = round((result.slope / result.stderr) ** 2 * (1 - r_squared) / r_squared)
    return Estimates(
        ["slope", "intercept"],
        np.array([result.slope, result.intercept]),
        np.array([result.stderr, result.intercept_stderr]) ** 2,
        df,
        r_squared=r_squared,
        n_rows=df + 2,
        meaning=Meaning(Ratio.NONE),
    )
