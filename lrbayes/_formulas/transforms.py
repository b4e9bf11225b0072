"""Transformations whose basis is learned from the data: centring, scaling, polynomials and splines.

Coefficients can be pooled only if they belong to one basis. So each function here takes a column's values in all m
tables, and returns the one transformation for them all. If the tables agree, it is the one that R or patsy learns.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from lrbayes._core.errors import check_integer
from lrbayes._core.types import Floats, Mask
from lrbayes._formulas.columns import Value
from lrbayes._formulas.operators import as_floats

Samples: TypeAlias = Sequence[Floats]
"""An argument's finite values in each table, of shape (rows,) or (rows, columns)."""


def average(each: Sequence[Value]) -> Value:
    """The mean over the tables of a statistic, with no rounding error where they agree."""
    values = np.array(each)
    if np.all(values == values[0]):
        return each[0]
    return values[0] + np.mean(values - values[0], axis=0)


@dataclass(frozen=True)
class Affine:
    """(x - centre) / spread."""

    centre: Value
    spread: Value

    def __call__(self, x: Value) -> Floats:
        return (as_floats(x) - self.centre) / self.spread


def center(samples: Samples) -> Affine:
    """Patsy's ``center(x)``."""
    return standardize(samples, rescale=False)


def standardize(samples: Samples, center: bool = True, rescale: bool = True, ddof: int = 0) -> Affine:
    """Patsy's ``standardize(x)``, whose variance divides by n."""
    mean = average([sample.mean(axis=0) for sample in samples])
    variance = average([sample.var(axis=0, ddof=ddof) for sample in samples])
    return Affine(mean if center else 0.0, np.sqrt(variance) if rescale else 1.0)


def scale(samples: Samples, center: Value = True, scale: Value = True, ddof: int = 1, rescale: bool = True) -> Affine:
    """R's ``scale(x)``, which divides by sqrt(sum((x - centre)^2) / (n - 1)). Centre and scale may be numbers."""
    centres = [sample.mean(axis=0) if center is True else as_floats(center) for sample in samples]
    if scale is False or not rescale:
        return Affine(average(centres), 1.0)
    if scale is not True:
        return Affine(average(centres), as_floats(scale))
    variances = []
    for sample, centre in zip(samples, centres, strict=True):
        variances.append(np.sum((sample - centre) ** 2, axis=0) / (len(sample) - ddof))
    return Affine(average(centres), np.sqrt(average(variances)))


@dataclass(frozen=True)
class Polynomials:
    """The polynomials p_1, ..., p_d of the recurrence  norm_k p_(k+1) = (x - shift_k) p_k - lag_k p_(k-1)."""

    start: float  # the constant p_0
    steps: tuple[tuple[float, float, float], ...]  # (shift, lag, norm) for each degree

    def __call__(self, x: Value) -> Floats:
        """Their values, of shape (rows, d)."""
        values = as_floats(x)
        columns = [np.zeros_like(values), np.full_like(values, self.start)]
        for shift, lag, norm in self.steps:
            columns.append(((values - shift) * columns[-1] - lag * columns[-2]) / norm)
        return np.column_stack(columns[2:])


def poly(samples: Samples, degree: int = 1, raw: bool = False) -> Polynomials:
    """R's ``poly(x, degree)``: orthogonal polynomials whose squares sum to 1 in a table, or the raw powers."""
    check_integer("The degree", degree)
    if raw:
        return Polynomials(1.0, ((0.0, 0.0, 1.0),) * degree)
    x = _stacked(samples)
    if len(np.unique(x)) <= degree:
        raise ValueError("the degree must be less than the number of distinct values")
    m = len(samples)
    start = np.sqrt(m / len(x))
    previous = np.zeros_like(x)
    current = np.full_like(x, start)
    steps = []
    lag = 0.0
    for _ in range(degree):
        shift = float(x @ current**2 / m)
        following = (x - shift) * current - lag * previous
        norm = float(np.sqrt(following @ following / m))
        steps.append((shift, lag, norm))
        previous = current
        current = following / norm
        lag = norm
    return Polynomials(start, tuple(steps))


@dataclass(frozen=True)
class Splines:
    """Linear combinations of B-splines. Beyond the outer knots they go on as polynomials, or if natural as lines."""

    knots: Floats  # with each outer knot degree + 1 times
    weights: Floats  # (B-splines, columns)
    degree: int
    natural: bool = False

    def __call__(self, x: Value) -> Floats:
        """Their values, of shape (rows, columns)."""
        from scipy.interpolate import BSpline

        values = as_floats(x).ravel()
        splines = BSpline.construct_fast(self.knots, self.weights, self.degree)
        if not self.natural:
            return splines(values)
        inside = values.clip(self.knots[0], self.knots[-1])
        return splines(inside) + (values - inside)[:, None] * splines(inside, nu=1)


def _stacked(samples: Samples) -> Floats:
    """One column's values in all the tables."""
    values = np.concatenate(samples)
    if values.size != len(values):
        raise ValueError("it takes a single column")
    return values.ravel()


def _all_knots(samples: Samples, count: int | None, knots: Value, bounds: Sequence[Value], degree: int) -> Floats:
    """The knot sequence. By default `count` inner knots are at the tables' mean quantiles, within the whole range."""
    values = _stacked(samples)
    lower = values.min() if bounds[0] is None else bounds[0]
    upper = values.max() if bounds[1] is None else bounds[1]
    if count is not None and count < 0:
        raise ValueError(f"df is too small by {-count}")
    if knots is None:
        levels = np.linspace(0, 1, (count or 0) + 2)[1:-1]
        knots = average([np.quantile(x[(lower <= x) & (x <= upper)], levels) for x in samples])
    inner = np.sort(as_floats(knots), axis=None)
    if count is not None and count != len(inner):
        raise ValueError(f"this df needs {count} knots, not {len(inner)}")
    if not lower < upper or np.any(inner < lower) or np.any(inner > upper):
        raise ValueError(f"the knots must lie between the bounds, {lower:g} and {upper:g}")
    return np.concatenate([np.full(degree + 1, lower), inner, np.full(degree + 1, upper)])


def bs(
    samples: Samples,
    df: int | None = None,
    knots: Value = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Value = None,
) -> Splines:
    """The B-splines of ``bs(x, df)``, with the arguments of both patsy and R."""
    check_integer("The degree", degree, least=0)
    skipped = 0 if include_intercept or intercept else 1
    bounds = (lower_bound, upper_bound) if Boundary_knots is None else sorted(Boundary_knots)
    count = None if df is None else df + skipped - degree - 1
    sequence = _all_knots(samples, count, knots, bounds, degree)
    identity = np.eye(len(sequence) - degree - 1)
    return Splines(sequence, np.ascontiguousarray(identity[:, skipped:]), degree)


def ns(
    samples: Samples, df: int | None = None, knots: Value = None, intercept: bool = False, Boundary_knots: Value = None
) -> Splines:
    """R's ``ns(x, df)``: an orthonormal basis of the cubic B-splines' weights that leave no curvature at the bounds."""
    from scipy.interpolate import BSpline

    skipped = 0 if intercept else 1
    bounds = (None, None) if Boundary_knots is None else sorted(Boundary_knots)
    count = None if df is None else df + skipped - 2
    sequence = _all_knots(samples, count, knots, bounds, 3)
    kept = np.eye(len(sequence) - 4)[:, skipped:]
    curvature = BSpline(sequence, kept, 3)(sequence[[0, -1]], nu=2)
    rotation = np.linalg.qr(curvature.T, mode="complete").Q
    return Splines(sequence, kept @ rotation[:, 2:], 3, natural=True)


@dataclass(frozen=True)
class PatsySplines:
    """Patsy's cr, cc or te. Its objects refuse to be pickled, so what one has learned is kept in its place."""

    name: str
    state: dict[str, object]

    def __call__(self, *arguments: Value) -> Floats:
        """Their values, of shape (rows, columns); NaN in the rows where an argument is not finite."""
        arrays = [as_floats(argument) for argument in arguments]
        finite = finite_rows(arrays)
        transform = _patsy_transform(self.name)
        transform.__dict__.update(self.state)
        basis = transform.transform(*(array[finite] for array in arrays))
        values = np.full((len(finite), basis.shape[1]), np.nan)
        values[finite] = basis
        return values


def _patsy_transform(name: str) -> Value:
    """A new object of patsy's protocol for stateful transforms."""
    import patsy

    return getattr(patsy, name).__patsy_stateful_transform__()


def _learn_by_patsy(name: str, samples: Samples, *options: Value, **named: Value) -> PatsySplines:
    """``cr(x, df)`` or ``cc(x, df)``, learned on the stacked tables."""
    transform = _patsy_transform(name)
    transform.memorize_chunk(np.concatenate(samples), *options, **named)
    transform.memorize_finish()
    return PatsySplines(name, dict(vars(transform)))


def te(first: Samples, *others: Samples, **named: Value) -> PatsySplines:
    """Patsy's tensor product of spline bases, ``te(cr(x, 3), cr(z, 3))``."""
    return _learn_by_patsy("te", first, *(np.concatenate(samples) for samples in others), **named)


def finite_rows(arrays: Sequence[Floats]) -> Mask:
    """Whether all the arrays, each (rows,) or (rows, columns), are finite in a row."""
    return np.asarray(np.isfinite(np.column_stack(arrays)).all(axis=1))


TRANSFORMS: dict[str, Callable[..., Callable[..., Floats]]] = {
    "bs": bs,
    "cc": functools.partial(_learn_by_patsy, "cc"),
    "center": center,
    "cr": functools.partial(_learn_by_patsy, "cr"),
    "ns": ns,
    "poly": poly,
    "scale": scale,
    "standardize": standardize,
    "te": te,
}
"""The first argument of each is data, and the rest are options. Only all of te's are data."""
