"""Operators with R's meaning, on arrays.

NumPy's differ without a word: True + True is True, whole numbers wrap around, and NaN > 0 is False. Here a
condition on an empty cell is itself empty, and is held in pandas's nullable booleans.
"""

import functools
import operator
from collections.abc import Callable

import numpy as np
import pandas as pd

from lrbayes._formulas.columns import Value

_LARGEST_WHOLE = 2.0**62


def _kind(value: Value) -> str:
    """NumPy's letter for the value's dtype; "O" for anything but arrays and numbers."""
    if isinstance(value, bool | int | float):
        return np.asarray(value).dtype.kind
    return getattr(getattr(value, "dtype", None), "kind", "O")


def as_floats(value: Value) -> np.ndarray:
    """Numbers or conditions as floats, with NaN where they are empty."""
    if isinstance(value, pd.Series):
        value = value.array
    if isinstance(value, pd.Categorical):
        raise TypeError("a category is used as a number")
    if isinstance(value, pd.api.extensions.ExtensionArray) and _kind(value) in "biuf":
        return value.to_numpy(float, na_value=np.nan)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError("text, a category or a date is used as a number")
    return array.astype(float, copy=False)


def countable(value: Value) -> Value:
    """A condition as 0 and 1; any other value as it is."""
    if _kind(value) != "b":
        return value
    numbers = as_floats(value)
    return numbers if np.isnan(numbers).any() else numbers.astype(np.int64)


def _without_overflow(operation: Callable[[Value, Value], Value], left: Value, right: Value) -> Value:
    """The operation on two numbers. Whole ones stay whole where the result is and fits in 64 bits."""
    left = countable(left)
    right = countable(right)
    if _kind(left) not in "iu" or _kind(right) not in "iu":
        return operation(left, right)
    result = operation(as_floats(left), as_floats(right))
    fits = np.all(np.abs(result) < _LARGEST_WHOLE)
    if fits and (operation is operator.mul or np.all(np.asarray(right) >= 0)):
        return operation(left, right)
    return result


def product(left: Value, right: Value) -> Value:
    """``left * right``. That of two conditions is a condition."""
    if _kind(left) == _kind(right) == "b":
        return logical_and(left, right)
    return _without_overflow(operator.mul, left, right)


def power(base: Value, exponent: Value) -> Value:
    """``base ^ exponent``. Between two conditions it can only be Python's exclusive or."""
    if _kind(base) == _kind(exponent) == "b":
        return truth(base) ^ truth(exponent)
    return _without_overflow(operator.pow, base, exponent)


def _with_gaps(condition: Value, empty: Value) -> Value:
    """A condition that is empty in some rows, or in none."""
    if np.ndim(condition) != 1 or not np.any(empty):
        return condition
    return pd.arrays.BooleanArray(condition, np.broadcast_to(empty, condition.shape).copy())


def truth(value: Value) -> Value:
    """A condition, or zeros and ones, as booleans. Other numbers would mean one thing in R and another in Python."""
    numbers = as_floats(value)
    empty = np.isnan(numbers)
    if not np.all(empty | (numbers == 0) | (numbers == 1)):
        raise TypeError("&, | and ! take conditions, such as (x > 0), or columns of 0 and 1")
    return _with_gaps(numbers == 1, empty)


def _combined(operation: Callable[[Value, Value], Value], values: tuple[Value, ...]) -> Value:
    """Conditions joined in three-valued logic. Columns of 0 and 1 give another."""
    result = functools.reduce(operation, map(truth, values))
    if all(_kind(value) in "iu" for value in values):
        return countable(result)
    return result


def logical_and(*values: Value) -> Value:
    """``a & b``."""
    return _combined(operator.and_, values)


def logical_or(*values: Value) -> Value:
    """``a | b``."""
    return _combined(operator.or_, values)


def logical_not(value: Value) -> Value:
    """``!a``."""
    return ~truth(value)


def compare(relation: str, left: Value, right: Value) -> Value:
    """``left < right`` and its kin, by their names in `operator`; empty where either side is."""
    left = countable(left)
    right = countable(right)
    result = np.asarray(getattr(operator, relation)(left, right), bool)
    return _with_gaps(result, np.asarray(pd.isna(left)) | np.asarray(pd.isna(right)))


def is_in(value: Value, choices: Value) -> Value:
    """``value %in% choices``; empty where the value is."""
    column = pd.Series(value)
    among = list(choices) if pd.api.types.is_list_like(choices) else [choices]
    return _with_gaps(column.isin(among).to_numpy(bool, copy=True), column.isna().to_numpy())


def whole_range(first: int, last: int) -> np.ndarray:
    """R's ``first:last``, which includes both and may count down."""
    step = 1 if first <= last else -1
    return np.arange(first, last + step, step)


def as_series(value: Value) -> Value:
    """A column's values as a series, for the sake of its methods; any other value as it is."""
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray) and value.ndim == 1:
        return pd.Series(value)
    return value


OPERATORS: dict[str, Callable[..., Value]] = {
    "_and": logical_and,
    "_compare": compare,
    "_countable": countable,
    "_is_in": is_in,
    "_not": logical_not,
    "_or": logical_or,
    "_power": power,
    "_product": product,
    "_quotient": operator.floordiv,
    "_range": whole_range,
    "_remainder": operator.mod,
    "_series": as_series,
}
