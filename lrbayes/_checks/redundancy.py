"""Columns that others determine linearly, as parts do their total, in a table with holes."""

import numpy as np

from lrbayes._core.types import Matrix, Vector

_SEARCHED_ROWS = 5000
# Shares of a column's variance that the others leave unexplained.
_WORTH_A_LOOK = 0.2
_EXACT = 1e-6


def redundant_columns(values: Matrix, covariance: Matrix, order: list[int]) -> list[int]:
    """The columns that are linear functions of those before them in `order`, wherever all of them are observed.

    `values` (n, p) are standardised, with NaN in the holes. Their estimated `covariance` (p, p) only suggests where to
    look, since EM nears a singular one slowly; the rows decide.
    """
    kept = order[:1]
    redundant = []
    for column in order[1:]:
        among_kept = covariance[np.ix_(kept, kept)]
        with_kept = covariance[kept, column]
        slopes = np.linalg.lstsq(among_kept, with_kept)[0]
        unexplained = 1 - slopes @ with_kept / covariance[column, column]
        strongest_first = [kept[at] for at in np.argsort(-np.abs(slopes))]
        if unexplained < _WORTH_A_LOOK and _is_determined(values, column, strongest_first):
            redundant.append(column)
        else:
            kept.append(column)
    return redundant


def _is_determined(values: Matrix, column: int, predictors: list[int]) -> bool:
    """Whether the first few predictors fit the column exactly. More of them leave fewer complete rows to show it."""
    counts = np.unique(np.geomspace(1, len(predictors), 16).round().astype(int))
    for count in counts:
        slopes = _exact_slopes(values[:, [column, *predictors[:count]]], _SEARCHED_ROWS)
        if slopes is not None:
            # A few rows of discrete values can fit by chance, so try all the rows that have the columns involved.
            involved = np.array(predictors[:count])[np.abs(slopes) > _EXACT]
            if _exact_slopes(values[:, [column, *involved]], len(values)) is not None:
                return True
    return False


def _exact_slopes(values: Matrix, most_rows: int) -> Vector | None:
    """The slopes of the first column on the others if they fit its complete rows exactly, or else None."""
    complete = ~np.isnan(values).any(axis=1)
    rows = values[complete][:most_rows]
    # Any columns fit as many rows as there are coefficients.
    if len(rows) < values.shape[1] + 3 or not np.ptp(rows[:, 0]):
        return None
    centred = rows - rows.mean(axis=0)
    target = centred[:, 0]
    predictors = centred[:, 1:]
    slopes = np.linalg.lstsq(predictors, target)[0]
    residuals = target - predictors @ slopes
    is_exact = residuals @ residuals < _EXACT * (target @ target)
    return slopes if is_exact else None
