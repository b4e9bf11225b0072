"""Estimates and variances that the user computed."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Floats, Label
from lrbayes._pooling.estimates import Estimates, Foreign

# The second field of a named pair that is plainly no variance.
_NO_VARIANCE = re.compile(r"p|p_?val(ue)?s?|b?se|sem|sd|std.*|standard_.*|high|upper|upp", re.IGNORECASE)


def check_is_pair(result: Sequence[object]) -> None:
    """Refuse two things that are not an estimate and its variance, such as a statistic and its p-value."""
    fields = getattr(result, "_fields", ())
    is_from_a_library = type(result).__module__.partition(".")[0] in ("scipy", "statsmodels")
    if is_from_a_library or (fields and _NO_VARIANCE.fullmatch(fields[-1])):
        what = f"a {type(result).__name__} of {listing(fields)}"
    elif _is_z_test(*result):
        what = "a z statistic and its p-value"
    else:
        return
    raise ModelError(
        f"The analysis returned {what}, which Rubin's rules cannot pool. Return (estimate, variance), where the "
        "variance is the squared standard error; or fit a regression, and use test() on the pooled result."
    )


def _is_z_test(first: object, second: object) -> bool:
    """Whether the second is the first's normal p-value. Statsmodels's z tests return them as a plain tuple."""
    if not isinstance(first, Real) or not isinstance(second, Real) or first == 0 or not 0 < float(second) < 1:
        return False
    tail = ndtr(-abs(float(first)))
    return any(math.isclose(second, p_value, rel_tol=1e-11) for p_value in (tail, 2 * tail, 1 - tail))


def read_pair(estimates: Foreign, variances: Foreign) -> Estimates:
    """Read k estimates, and their k variances or k x k covariance. Where both have names, they are matched by them."""
    estimates = _as_series(estimates)
    variances = _as_series(variances)
    if isinstance(estimates, pd.DataFrame):
        variances = _named_by_column(variances, estimates)
        estimates = _by_column(estimates)
    values = _numbers(estimates, "estimates")
    terms: list[Label] = list(range(len(values)))
    if isinstance(estimates, pd.Series):
        terms = list(estimates.index)
        variances = _in_order_of(terms, variances)
    covariance = _numbers(variances, "variances")
    if values.ndim != 1 or covariance.shape not in (values.shape, values.shape * 2):
        raise DataError(
            f"Estimates of shape {values.shape} do not go with variances of shape {covariance.shape}. "
            "Give k estimates, with k variances or their k x k covariance."
        )
    if covariance.ndim == 2 and not _is_symmetric(covariance):
        raise DataError("The covariance of the estimates is not symmetric; give their covariance matrix or variances.")
    return Estimates(terms, values, covariance)


def _as_series(values: Foreign) -> Foreign:
    """A dict as a series; anything else as it is."""
    if isinstance(values, Mapping):
        return pd.Series(list(values.values()), pd.Index(list(values), tupleize_cols=False))
    return values


def _by_column(frame: pd.DataFrame) -> pd.Series:
    """A frame's cells, column after column, under the names "column: row"."""
    names: list[str] = []
    for column in frame.columns:
        names.extend(f"{column}: {row}" for row in frame.index)
    return pd.Series(frame.to_numpy().ravel(order="F"), names)


def _named_by_column(variances: Foreign, estimates: pd.DataFrame) -> Foreign:
    """The variances of a frame of estimates, under the names of `_by_column` where their labels tell them."""
    if not isinstance(variances, pd.DataFrame):
        return variances
    if set(variances.columns) == set(estimates.columns):
        return _by_column(variances)
    if variances.index.nlevels == 2 and set(variances.index.get_level_values(0)) == set(estimates.index):
        # The covariance runs row by row, as a VAR's does.
        names = [f"{column}: {row}" for row, column in variances.index]
        return pd.DataFrame(variances.to_numpy(), names, names)
    return variances


def _numbers(values: Foreign, role: str) -> Floats:
    """An array of at least one axis."""
    try:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = values.to_numpy(object, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.atleast_1d(np.ma.filled(np.ma.asarray(values, float), np.nan))
    except (TypeError, ValueError) as error:
        raise DataError(f"The {role} must be numbers, one for each term: {error}.") from None


def _in_order_of(terms: list[Label], variances: Foreign) -> Foreign:
    """Variances or a covariance in the order of the terms, unless they have no names of their own."""
    if not isinstance(variances, pd.Series | pd.DataFrame) or len(set(terms)) < len(terms):
        return variances
    for axis, labels in enumerate(variances.axes):
        position = {label: at for at, label in enumerate(labels)}
        if len(labels) == len(terms) and set(position) == set(terms):
            variances = variances.take([position[term] for term in terms], axis=axis)
        elif len(terms) > 1 and set(position) & set(terms) and not isinstance(labels, pd.RangeIndex):
            raise DataError(
                f"The estimates are of {listing(terms)}, but the variances of {listing(labels)}; name them alike."
            )
    return variances


def _is_symmetric(covariance: Floats) -> bool:
    """Whether a matrix equals its transpose, as nearly as a numerical inverse does."""
    errors = np.sqrt(np.abs(covariance.diagonal()))
    return not np.any(np.abs(covariance - covariance.T) > 1e-3 * np.outer(errors, errors) + 1e-12 * errors.max() ** 2)
