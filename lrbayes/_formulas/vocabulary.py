"""The functions and constants that a formula may name. A dot in an R name is an underscore here."""

import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from lrbayes._formulas import categories
from lrbayes._formulas.columns import Value
from lrbayes._formulas.operators import OPERATORS, as_floats, countable, truth
from lrbayes._formulas.transforms import TRANSFORMS

_SPLINES = "For a smooth curve write ns(x, df=4), bs(x, df=4) or cr(x, df=4)."

SPECIALS = ("Surv", "offset", "strata")
"""The calls that have a place of their own in a formula, and are no terms."""

UNSUPPORTED = {
    "cluster": "For robust errors, name the column in cluster=.",
    "frailty": "For errors that allow for the groups, name their column in cluster=.",
    "s": _SPLINES,
    "rcs": _SPLINES,
    "interaction": "Write a:b.",
    "ordered": "Write factor(x), or C(x, Poly) for R's polynomial contrasts.",
    "as.ordered": "Write factor(x), or C(x, Poly) for R's polynomial contrasts.",
}
"""What to do in place of some of R's functions."""


def _identity(x: Value) -> Value:
    """``I(x)``, which only shields its arithmetic from the algebra of terms."""
    return x


def _log(x: Value, base: float = np.e) -> Value:
    """The logarithm, by default the natural one."""
    return np.log(as_floats(x)) / np.log(base)


def _round(x: Value, digits: int = 0) -> Value:
    """To some decimal places, with halves to even."""
    return np.round(countable(x), digits)


def _as_integer(x: Value) -> Value:
    """Rounded towards zero."""
    return np.trunc(as_floats(x))


def _concatenate(*values: Value) -> np.ndarray:
    """R's ``c(...)``."""
    return np.concatenate([np.atleast_1d(value) for value in values])


def _bind_columns(*values: Value) -> np.ndarray:
    """R's ``cbind(...)``, of shape (rows, values)."""
    return np.column_stack([as_floats(value) for value in values])


def _survival(time: Value, time2: Value = None, event: Value = None, type: str = "right") -> np.ndarray:
    """R's ``Surv(time, event)``, of shape (rows, 2). Without an event, no time is censored."""
    if type != "right" or (time2 is not None and event is not None):
        raise ValueError(
            "only right-censored times are supported, as Surv(time, event). For delayed entry, pool a function that "
            "fits smf.phreg with entry="
        )
    status = time2 if event is None else event
    if status is None:
        status = np.ones(len(time))
    try:
        status = as_floats(status)
    except TypeError:
        raise ValueError("name the event, as in Surv(time, status == 'dead')") from None
    return _bind_columns(time, status)


def _ifelse(test: Value, yes: Value, no: Value) -> Value:
    """`yes` where the test holds and `no` elsewhere; empty where the test is."""
    numbers = as_floats(test)
    chosen = np.asarray(np.where(numbers != 0, _unmasked(yes), _unmasked(no)))
    empty = np.isnan(numbers)
    if not empty.any():
        return chosen
    if chosen.dtype.kind in "biuf":
        return np.where(empty, np.nan, chosen)
    return np.where(empty, np.array(None), chosen)


def _unmasked(value: Value) -> Value:
    """A branch of ifelse as NumPy needs it: text as objects, lest NaN beside it become "nan"."""
    if isinstance(value, str):
        return np.array(value, object)
    if isinstance(getattr(value, "dtype", None), pd.BooleanDtype):
        return as_floats(value)
    return value


def _xor(x: Value, y: Value) -> Value:
    """One of two conditions, but not both."""
    return truth(x) ^ truth(y)


def _parallel(extreme: np.ufunc) -> Callable[..., Value]:
    """R's pmin or pmax, of any number of arguments."""

    def of_each_row(*values: Value) -> Value:
        return functools.reduce(extreme, map(as_floats, values))

    return of_each_row


def _filled_values(x: Value) -> np.ndarray:
    """The numbers that are not empty."""
    numbers = as_floats(x).ravel()
    return numbers[~np.isnan(numbers)]


def _summary(statistic: Callable[..., Value], **options: int) -> Callable[..., Value]:
    """A statistic of one column's filled cells. It takes R's ``na.rm``, which is always in force."""

    def of_column(x: Value, *, na_rm: bool = True) -> Value:
        return statistic(_filled_values(x), **options)

    return of_column


def _quantile(x: Value, probs: Value = (0, 0.25, 0.5, 0.75, 1), na_rm: bool = True) -> Value:
    """R's default quantiles, which are NumPy's."""
    return np.quantile(_filled_values(x), probs)


def _interquartile_range(x: np.ndarray) -> Value:
    """The upper quartile less the lower."""
    return np.ptp(np.quantile(x, [0.25, 0.75]))


def _of_numbers(function: Callable[[np.ndarray], Value]) -> Callable[[Value], Value]:
    """A function of one argument. A ufunc would take a second for the place of its result, and overwrite a column."""

    def of_each_cell(x: Value) -> Value:
        return function(countable(x))

    return of_each_cell


_ELEMENTWISE: dict[str, Callable[[np.ndarray], Value]] = {
    "abs": np.abs,
    "acos": np.arccos,
    "asin": np.arcsin,
    "asinh": np.arcsinh,
    "atan": np.arctan,
    "atanh": np.arctanh,
    "ceiling": np.ceil,
    "cos": np.cos,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "plogis": expit,
    "pnorm": ndtr,
    "qlogis": logit,
    "qnorm": ndtri,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "tan": np.tan,
    "tanh": np.tanh,
    "trunc": np.trunc,
}

_FUNCTIONS: dict[str, Callable[..., Value]] = {
    **{name: _of_numbers(function) for name, function in _ELEMENTWISE.items()},
    "I": _identity,
    "log": _log,
    "pow": OPERATORS["_power"],
    "round": _round,
    "as_numeric": as_floats,
    "as_integer": _as_integer,
    "c": _concatenate,
    "cbind": _bind_columns,
    "Surv": _survival,
    "ifelse": _ifelse,
    "is_na": pd.isna,
    "xor": _xor,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    # Categories
    "C": categories.patsy_category,
    "factor": categories.factor,
    "as_factor": categories.as_category,
    "relevel": categories.relevel,
    "cut": categories.cut,
    # Summaries of a column
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sd": _summary(np.std, ddof=1),
    "var": _summary(np.var, ddof=1),
    "min": _summary(np.min),
    "max": _summary(np.max),
    "sum": _summary(np.sum),
    "IQR": _summary(_interquartile_range),
    "quantile": _quantile,
    # Python's own, for the arguments of the above
    **{function.__name__: function for function in (dict, len, list, range, reversed, set, sorted, tuple)},
}

_CONSTANTS = {"TRUE": True, "T": True, "FALSE": False, "F": False, "NULL": None, "NA": np.nan, "Inf": np.inf}


@functools.cache
def _classes() -> dict[str, type]:
    """Patsy's contrasts and Python's types, which are named both with and without a call."""
    import patsy

    contrasts = (patsy.ContrastMatrix, patsy.Diff, patsy.Helmert, patsy.Poly, patsy.Sum, patsy.Treatment)
    return {one.__name__: one for one in (*contrasts, bool, float, int, object, str)}


def constants() -> dict[str, object]:
    """What a name that is neither called nor a column may stand for."""
    return {**_CONSTANTS, **_classes(), "pi": np.pi}


def function_names() -> set[str]:
    """The names that may be called."""
    return {*_FUNCTIONS, *SPECIALS, *TRANSFORMS, *_classes()}


@functools.cache
def namespace() -> dict[str, object]:
    """The globals of a formula's code."""
    return {**constants(), **_FUNCTIONS, **OPERATORS, "np": np}
