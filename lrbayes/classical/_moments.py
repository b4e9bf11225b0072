"""The references that impute nothing."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import DataError, check_choice, listing, warn
from lrbayes._data.containers import UserTable, as_table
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


def _numeric_columns(frame: pd.DataFrame, exclude: object) -> pd.DataFrame:
    """The columns that are not excluded, as floats."""
    excluded = as_labels(exclude, frame.columns)
    require_columns(excluded, frame.columns, "exclude")
    frame = frame.drop(columns=excluded)
    if frame.empty:
        raise DataError("No column is left: all are excluded.")
    others = [label for label, column in frame.items() if not holds_numbers(column)]
    if others:
        raise DataError(f"Moments are of numeric columns; name {listing(others)} in exclude=.")
    values = np.column_stack([as_floats(column) for _, column in frame.items()])
    return pd.DataFrame(values, columns=frame.columns)


def _is_covariance_matrix(matrix: pd.DataFrame) -> bool:
    """Whether it is complete, and positive semidefinite up to rounding."""
    if matrix.isna().any(axis=None):
        return False
    return bool(np.linalg.eigvalsh(matrix)[0] >= -1e-9 * np.trace(matrix))


def moments(data: UserTable, method: str = "complete_case", *, exclude: object = ()) -> Moments:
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
    frame = _numeric_columns(as_table(data).frame, exclude)
    if method == "complete_case":
        frame = frame.dropna()
    if len(frame) < 2:
        raise DataError(f"The table has {len(frame)} complete rows; use method='pairwise', or impute.")
    covariance = frame.cov()
    if not _is_covariance_matrix(covariance):
        warn("The pairwise covariances are incomplete or contradict each other, so they are no covariance matrix.")
    observed = frame.notna().astype(int)
    return Moments(frame.mean(), covariance, observed.T @ observed)
