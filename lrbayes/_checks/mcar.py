"""Little's (1988) test of "missing completely at random"."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from lrbayes._checks.redundancy import redundant_columns
from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import DataError, DataWarning, listing, warn
from lrbayes._core.progress import Progress
from lrbayes._core.types import Matrix, Vector
from lrbayes._data.detect import holds_numbers
from lrbayes._engines.job import Options
from lrbayes._fitting.preparing import PreparedModel, as_incomplete
from lrbayes._fitting.running import run
from lrbayes._models.binding import bind
from lrbayes._models.factor_models import MultivariateNormal
from lrbayes._parts.rows import Rows


@dataclass(frozen=True)
class MCARTest:
    """The result of `mcar_test`.

    Attributes
    ----------
    statistic, df, p_value
        Of the chi-squared test.
    n_patterns : int

    Examples
    --------
    >>> lb.mcar_test(lb.datasets.airquality()).n_patterns
    4
    """

    statistic: float
    df: int
    p_value: float
    n_patterns: int


def mcar_test(data: object, *, exclude: object = ()) -> MCARTest:
    """Test whether the numeric columns' means differ between patterns of holes.

    A small p-value is evidence against "missing completely at random". A large one does not prove it, and
    no test can tell "missing at random" from "not at random". A column that earlier ones determine, such as
    a total or a copy in other units, is left out with a warning.

    Parameters
    ----------
    data : table of shape (rows, columns)
    exclude : label or list of labels

    Returns
    -------
    MCARTest

    Examples
    --------
    >>> test = lb.mcar_test(lb.datasets.airquality())
    >>> round(test.statistic, 1), test.df
    (35.1, 14)
    """
    table = as_incomplete(data)
    exclude = as_labels(exclude, table.frame.columns)
    others = [label for label, column in table.frame.items() if label not in exclude and not holds_numbers(column)]
    if others:
        warn(
            f"The test is of numeric columns, and leaves out {listing(others)}. Name them in exclude= to silence this."
        )
    bound = bind(MultivariateNormal(), table, exclude + others)
    values = bound.encode(table).rows.values
    _degrees_of_freedom(values)
    estimate = _estimate(values)
    redundant = _redundant(values, estimate.covariance)
    if redundant:
        labels = listing(bound.encoding.latent_labels[column] for column in redundant)
        warn(f"The test leaves out {labels}, which other columns determine. Name them in exclude= to silence this.")
        values = np.delete(values, redundant, axis=1)
        estimate = _estimate(values)
    if not estimate.sound:
        raise DataError("The rows are too few for so many columns to estimate their covariance; exclude= some columns.")
    return _littles_test(values, estimate)


class _Estimate(NamedTuple):
    """The maximum likelihood estimate of a normal distribution."""

    mean: Vector
    covariance: Matrix
    sound: bool  # whether the likelihood has a maximum, and EM reached it


def _estimate(values: Matrix) -> _Estimate:
    """By EM, from standardised values (n, p) with NaN in the holes."""
    table = as_incomplete(values)
    with warnings.catch_warnings():
        # The columns have been warned of under their own names.
        warnings.simplefilter("ignore", DataWarning)
        bound = bind(MultivariateNormal(), table)
    prepared = PreparedModel(bound, table, Rows(values))
    record, doubts = run(prepared, "em", 0, Progress(False), Options())
    gaussians = bound.joint.components(record.posterior.at(0))
    return _Estimate(gaussians.mean[0], gaussians.matrices()[0], not doubts)


def _redundant(values: Matrix, covariance: Matrix) -> list[int]:
    """The columns that earlier ones determine; but if only those have holes, complete ones go in their place."""
    redundant = redundant_columns(values, covariance, list(range(values.shape[1])))
    if np.isnan(np.delete(values, redundant, axis=1)).any():
        return redundant
    complete = ~np.isnan(values).any(axis=0)
    holes_first = np.argsort(complete, kind="stable")
    return redundant_columns(values, covariance, holes_first.tolist())


def _degrees_of_freedom(values: Matrix) -> int:
    """The number of columns that each pattern of holes observes, summed, less the number of columns."""
    patterns = np.unique(~np.isnan(values), axis=0)
    df = int(patterns.sum()) - values.shape[1]
    if df <= 0:
        raise DataError("There is nothing to test: no numeric column is observed in more than one pattern of holes.")
    return df


def _littles_test(values: Matrix, estimate: _Estimate) -> MCARTest:
    """The sum over patterns of n (ybar - mu)' inverse(Sigma) (ybar - mu), each on the columns that it observes."""
    df = _degrees_of_freedom(values)
    observed = ~np.isnan(values)
    patterns, pattern_of_row, counts = np.unique(observed, axis=0, return_inverse=True, return_counts=True)
    deviations = np.nan_to_num(values - estimate.mean)
    sums = np.zeros(patterns.shape)  # n (ybar - mu), for each pattern
    np.add.at(sums, pattern_of_row.ravel(), deviations)
    statistic = 0.0
    for seen, total, count in zip(patterns, sums, counts, strict=True):
        covariance = estimate.covariance[np.ix_(seen, seen)]
        statistic += total[seen] @ np.linalg.solve(covariance, total[seen]) / count
    p_value = chdtrc(df, statistic)
    return MCARTest(float(statistic), df, float(p_value), len(patterns))
