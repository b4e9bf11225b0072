"""Finding totals and other linear relations that hold, to rounding, wherever their columns are all observed."""

from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Label, Matrix, Vector
from lrbayes._data.detect import as_floats, holds_numbers
from lrbayes._data.expressions import quoted
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.kinds import Derived
from lrbayes._data.sources import resolution

_MOST_COLUMNS = 150
_MOST_ROWS_TO_SEARCH = 400
_MOST_STEPS = 20
_SPARE_ROWS = 8  # beyond those that any columns would fit exactly
_TIGHT = 0.06  # the largest residual standard deviation, in those of the relation's least varying term


class _Fit(NamedTuple):
    """A least-squares regression on the rows that have all its columns."""

    intercept: float
    slopes: Vector
    sd: float  # of the residuals; infinite if the rows are too few


def _complete(values: Matrix) -> Matrix:
    return values[~np.isnan(values).any(1)]


def _regress(values: Matrix) -> _Fit:
    """The first column on the others."""
    rows = _complete(values)
    spare = len(rows) - rows.shape[1]
    if spare < _SPARE_ROWS:
        return _Fit(0.0, np.zeros(rows.shape[1] - 1), np.inf)
    mean = rows.mean(0)
    unit = np.where(np.ptp(rows, axis=0) > 0, rows.std(0), 1.0)
    scaled = (rows - mean) / unit
    weights = np.linalg.lstsq(scaled[:, 1:], scaled[:, 0], rcond=1e-9)[0]
    residuals = scaled[:, 0] - scaled[:, 1:] @ weights
    slopes = weights * unit[0] / unit[1:]
    return _Fit(mean[0] - mean[1:] @ slopes, slopes, unit[0] * np.sqrt(residuals @ residuals / spare))


def _forward(scores: Matrix, target: int, others: list[int]) -> list[int]:
    """Predictors that all but determine a standardised column, added by their partial correlations; or none."""
    chosen: list[int] = []
    weak_steps = 0
    for _ in range(min(len(others) + 1, _MOST_STEPS)):
        rows = scores[~np.isnan(scores[:, [target, *chosen]]).any(1)]
        spare = len(rows) - len(chosen) - 1
        if spare < _SPARE_ROWS:
            break
        basis = np.linalg.qr(np.column_stack([np.ones(len(rows)), rows[:, chosen]]))[0]
        seen = ~np.isnan(rows)
        fitted = np.zeros_like(rows)
        # A few steps of EM regress each column on the rows that have it.
        for _ in range(4):
            fitted = basis @ (basis.T @ np.where(seen, rows, fitted))
        residuals = np.where(seen, rows - fitted, 0.0)
        own = residuals[:, target]
        if chosen and own @ own < spare * (_TIGHT / 2) ** 2:
            return chosen
        correlation = np.abs(own @ residuals) / np.sqrt((own**2 @ seen) * (residuals**2).sum(0) + 1e-30)
        left = [other for other in others if other not in chosen]
        best = max(left, key=lambda other: correlation[other], default=target)
        weak_steps += correlation[best] ** 2 * spare < 2 * np.log(len(others)) + 2
        if not left or weak_steps > 2:
            break
        chosen.append(best)
    return []


def _pruned(scores: Matrix, target: int, chosen: list[int]) -> list[int]:
    """The predictors without those that add nothing, on the rows that have them all."""
    rows = scores[~np.isnan(scores[:, [target, *chosen]]).any(1)]
    fit = _regress(rows[:, [target, *chosen]])
    kept = list(chosen)
    for at in np.argsort(np.abs(fit.slopes)):
        fewer = [other for other in kept if other != chosen[at]]
        if fewer and _regress(rows[:, [target, *fewer]]).sd <= 2 * fit.sd + 1e-9:
            kept = fewer
    return kept


def _total_first(values: Matrix, members: list[int]) -> list[int]:
    """Lead with the one column on its side of the equation or, if there is none, with the one that varies most."""
    signs = np.sign([-1.0, *_regress(values[:, members]).slopes])
    alone = [member for member, sign in zip(members, signs, strict=True) if (signs == sign).sum() == 1]
    total = max(sorted(alone or members, reverse=True), key=lambda member: np.nanstd(values[:, member]))
    return [total, *sorted(set(members) - {total})]


def _simplified(slopes: Vector) -> list[Vector]:
    """The slopes as small fractions, then to ever more digits, and last as they are."""
    fractions = [Fraction(slope).limit_denominator(12) for slope in slopes.tolist()]
    rounded = [np.array([float(f"{slope:.{digits}g}") for slope in slopes]) for digits in range(1, 10)]
    return [np.rint(slopes), np.array(fractions, float), *rounded, slopes]


def _verified(values: Matrix) -> _Fit | None:
    """The first column's simplest relation to the others that holds in all of enough rows, if there is one."""
    rows = _complete(values)
    fit = _regress(np.unique(rows, axis=0))
    # One odd row can be fitted by any column that is odd there too.
    usual = np.median(rows, axis=0)
    if np.isinf(fit.sd) or len(rows) < 2 * rows.shape[1] or (rows != usual).sum(0).min() < 3:
        return None
    units = np.array([resolution(column) for column in rows.T])
    for slopes in _simplified(fit.slopes):
        weights = np.abs([1.0, *slopes])
        residuals = rows[:, 0] - rows[:, 1:] @ slopes
        # Numbers may have passed through single precision.
        noise = 2e-7 * weights @ np.abs(rows).max(0)
        if residuals.std() > min(_TIGHT * (weights * rows.std(0)).min(), 1.5 * fit.sd + noise):
            continue
        centre = float(residuals.mean())
        for intercept in [0.0, *(float(f"{centre:.{digits}g}") for digits in range(1, 16))]:
            gaps = residuals - intercept
            is_centred = abs(gaps.mean()) <= 4 * residuals.std() / np.sqrt(len(rows)) + 1e-5 * noise
            if is_centred and np.abs(gaps).max() <= 0.51 * weights @ units + noise:
                return _Fit(intercept, slopes, float(residuals.std()))
    return None


def _as_derived(fit: _Fit, inputs: Sequence[Label], total: Vector) -> Derived:
    """The relation in words. A total that is never negative stays so, where its inputs would not see to that."""
    terms = [f"{fit.intercept:+.15g}"] if fit.intercept else []
    for slope, label in zip(fit.slopes.tolist(), inputs, strict=True):
        factor = "" if abs(slope) == 1 else f"{abs(slope):.16g} * "
        terms.append(f"{'-' if slope < 0 else '+'} {factor}{quoted(label)}")
    may_be_negative = min(fit.intercept, *fit.slopes) < 0 <= np.nanmin(total) < 2 * np.nanstd(total)
    return Derived(" ".join(terms).removeprefix("+").strip(), lower=0 if may_be_negative else None)


def _numeric_columns(data: IncompleteTable, labels: Sequence[Label]) -> dict[Label, Vector]:
    """Those that vary and apply in every row, and whose names are unambiguous."""
    names = [str(label) for label in data.frame.columns]
    columns = {}
    for label in labels:
        if holds_numbers(data.frame[label]) and data.applies(label).all() and names.count(str(label)) == 1:
            values = as_floats(data.frame[label])
            seen = values[~np.isnan(values)]
            if len(seen) > _SPARE_ROWS and 0 < np.ptp(seen) < 1e150:
                columns[label] = values
    return columns


def _determined(scores: Matrix, free: list[int]) -> list[int] | None:
    """The columns that the others all but determine in the complete rows; None if those are too few to tell."""
    rows = _complete(scores[:, free])
    if len(rows) < 1.5 * len(free) + _SPARE_ROWS:
        return None
    rows = rows - rows.mean(0)
    precision = np.linalg.inv(rows.T @ rows / (len(rows) - len(free)) + 1e-10 * np.eye(len(free)))
    return [column for column, own in zip(free, precision.diagonal(), strict=True) if own > (1.5 * _TIGHT) ** -2]


def find_exact_relations(data: IncompleteTable, labels: Sequence[Label]) -> dict[Label, Derived]:
    """For each linear relation among the numeric `labels`, one of its columns as a function of the others.

    No relation is sought among over 150 columns.
    """
    columns = _numeric_columns(data, labels) if len(labels) <= _MOST_COLUMNS else {}
    if len(columns) < 2:
        return {}
    names = list(columns)
    values = np.column_stack(list(columns.values()))
    fullest = np.argsort(np.isnan(values).sum(1), kind="stable")[: 10 * _MOST_ROWS_TO_SEARCH]
    some = values[fullest[:: 1 + len(fullest) // _MOST_ROWS_TO_SEARCH]]
    scores = (some - np.nanmean(values, 0)) / np.nanstd(values, 0)

    found = {}
    free = list(range(len(names)))
    determined = _determined(scores, free)
    targets = list(free if determined is None else determined)
    while targets:
        target = targets.pop()
        others = [other for other in free if other != target]
        chosen = _forward(scores, target, others) if determined is None else others
        if not chosen or _regress(scores[:, [target, *chosen]]).sd > 1.5 * _TIGHT:
            continue
        members = _total_first(values, [target, *_pruned(scores, target, chosen)])
        fit = _verified(values[:, members])
        if fit is not None:
            total = members[0]
            found[names[total]] = _as_derived(fit, [names[member] for member in members[1:]], values[:, total])
            free.remove(total)
            # The same column may be in a further relation.
            targets = [other for other in [*targets, target] if other != total]
    return found
