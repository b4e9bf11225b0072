"""The references that impute nothing."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, check_choice, listing, warn
from lrbayes._data.containers import as_labels, as_table, require_columns
from lrbayes._data.detect import as_floats, holds_numbers


class Moments(NamedTuple):
    """Means (columns,), covariances (columns, columns), and the rows behind each covariance.

    Examples
    --------
    >>> int(lb.classical.moments(lb.datasets.airquality()).n_rows.loc["Wind", "Temp"])
    111
    """

    mean: pd.Series
    covariance: pd.DataFrame
    n_rows: pd.DataFrame


def moments(data: Any, method: str = "complete_case", *, exclude: Any = ()) -> Moments:
    """Means and covariances from the observed cells alone. They are biased unless holes are completely at random.

    Parameters
    ----------
    data : numeric table of shape (rows, columns)
    method : {"complete_case", "pairwise"}
        Use the complete rows, or for each pair of columns the rows that have both.
    exclude : label or list of labels

    Returns
    -------
    Moments

    Examples
    --------
    >>> round(float(lb.classical.moments(lb.datasets.airquality(), "pairwise").mean["Ozone"]), 1)
    42.1
    """
    check_choice("method", method, ("complete_case", "pairwise"))
    frame = as_table(data).frame
    require_columns(exclude := as_labels(exclude, frame.columns), frame.columns, "exclude")
    frame = frame.drop(columns=exclude)
    if frame.empty:
        raise DataError("No column is left: all are excluded.")
    if others := [label for label, column in frame.items() if not holds_numbers(column)]:
        raise DataError(f"Moments are of numeric columns; name {listing(others)} in exclude=.")
    frame = pd.DataFrame(np.column_stack([as_floats(column) for _, column in frame.items()]), columns=frame.columns)
    frame = frame.dropna() if method == "complete_case" else frame
    if len(frame) < 2:
        raise DataError(f"The table has {len(frame)} complete rows; use method='pairwise', or impute.")
    seen, covariance = frame.notna().astype(int), frame.cov()
    if covariance.isna().any(axis=None) or np.linalg.eigvalsh(covariance)[0] < -1e-9 * np.trace(covariance):
        warn("The pairwise covariances are incomplete or contradict each other, so they are no covariance matrix.")
    return Moments(frame.mean(), covariance, seen.T @ seen)
