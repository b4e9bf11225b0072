"""Little's (1988) test of "missing completely at random"."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtrc

from lrbayes._errors import DataError, listing, warn
from lrbayes._fitting import as_subject, prepare, solve
from lrbayes._progress import Progress
from lrbayes.data._containers import as_labels
from lrbayes.data._detect import holds_numbers
from lrbayes.models._specs import MultivariateNormal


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


def mcar_test(data: Any, *, exclude: Any = ()) -> MCARTest:
    """Test whether the numeric columns' means differ between patterns of holes.

    A small p-value is evidence against "missing completely at random". A large one does not prove it, and
    no test can tell "missing at random" from "not at random".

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
    subject, progress = as_subject(data, None), Progress(False)
    exclude = as_labels(exclude, subject.table.frame.columns)
    if others := [x for x, column in subject.table.frame.items() if x not in exclude and not holds_numbers(column)]:
        warn(
            f"The test is of numeric columns, and leaves out {listing(others)}. Name them in exclude= to silence this."
        )
    problem = prepare(MultivariateNormal(), subject, exclude + others, progress)
    values = problem.rows.values
    patterns, which, counts = np.unique(~np.isnan(values), axis=0, return_inverse=True, return_counts=True)
    if (df := int(patterns.sum()) - values.shape[1]) <= 0:
        raise DataError("There is nothing to test: no numeric column is observed in more than one pattern of holes.")
    fit, doubts = solve(problem, "em", 0, progress)
    if doubts:
        raise DataError("The rows are too few for so many columns to estimate their covariance; exclude= some columns.")
    gaussians, sums, statistic = fit._posterior.joint.components(fit._posterior.at(0)), np.zeros(patterns.shape), 0.0
    np.add.at(sums, which.ravel(), np.nan_to_num(values - gaussians.mean[0]))
    covariance = gaussians.covariance[0]  # type: ignore[attr-defined]
    for seen, total, count in zip(patterns, sums, counts, strict=True):
        statistic += total[seen] @ np.linalg.solve(covariance[np.ix_(seen, seen)], total[seen]) / count
    return MCARTest(float(statistic), df, float(chdtrc(df, statistic)), len(patterns))
