"""Average marginal effects: how the mean outcome moves with a column, through every term that it enters."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, suggestion
from lrbayes._core.errors import DataError, ModelError, listing, warn
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._formulas import Columns, Design
from lrbayes._formulas.factors import Factor
from lrbayes._pooling.estimates import Estimates
from lrbayes._pooling.fitters import Fitter
from lrbayes._pooling.formula_fits import Analysed
from lrbayes._pooling.predictions import by_level, delta_method, predictor_labels
from lrbayes._pooling.rubin import rubin_by_line
from lrbayes._pooling.table_one import MOST_LEVELS, levels_of
from lrbayes._tables import CompletedTables

_STEP = 1e-5  # in standard deviations of the column


class Scenario(NamedTuple):
    """The analysed rows, with one column set to other values."""

    x: Floats  # (n, p)
    offset: Floats  # (n,)

    @classmethod
    def of(cls, design: Design, columns: Columns, used: Mask, label: Label, values: pd.Series) -> "Scenario":
        changed = {**columns, label: values}
        return cls(design.matrix(changed, used), design.offset(changed, used))


class Comparison(NamedTuple):
    """Two scenarios, and how far apart the column is between them."""

    high: Scenario
    low: Scenario
    distance: Floats  # (n,)

    def average(self, fitter: Fitter, shares: Floats, values: Floats) -> Floats:
        """The weighted mean of the change in the response, per unit: (1,) or (levels,)."""
        change = fitter.mean(*self.high, values) - fitter.mean(*self.low, values)
        return np.atleast_1d((shares / self.distance) @ change)

    @property
    def term_slopes(self) -> Floats:
        """The mean absolute change (p,) of the design's columns, per unit."""
        slopes: Floats = (1 / self.distance) @ np.abs(self.high.x - self.low.x) / len(self.distance)
        return slopes


class Slope(NamedTuple):
    """The derivative in a column of numbers."""

    name: Label
    label: Label

    def comparison(self, design: Design, columns: Columns, used: Mask) -> Comparison:
        narrow = self._across(_STEP, design, columns, used)
        wide = self._across(4 * _STEP, design, columns, used)
        if not np.allclose(narrow.term_slopes, wide.term_slopes, rtol=0.02, atol=0):
            raise _no_slope(self.label)
        return narrow

    def _across(self, size: float, design: Design, columns: Columns, used: Mask) -> Comparison:
        """A small step to either side, which stays within the data, where splines and logarithms are defined."""
        values = np.asarray(columns[self.label], float)
        seen = values[used]
        if not np.ptp(seen) > 0:
            raise DataError(f"{self.label!r} is constant or empty in the analysed rows; leave it out of columns=.")
        step = np.full(len(values), size * seen.std())
        if seen.min() > 0:
            step = np.minimum(step, 100 * size * values)
        high = np.where(used, np.minimum(values + step, seen.max()), values)
        low = np.where(used, np.maximum(values - step, seen.min()), values)
        scenario = partial(Scenario.of, design, columns, used, self.label)
        return Comparison(scenario(pd.Series(high)), scenario(pd.Series(low)), (high - low)[used])


class Difference(NamedTuple):
    """Every row at one level of a column, against every row at the reference."""

    name: Label
    label: Label
    level: Label
    reference: Label

    def comparison(self, design: Design, columns: Columns, used: Mask) -> Comparison:
        scenario = partial(Scenario.of, design, columns, used, self.label)
        constant = partial(pd.Series, index=range(len(used)), dtype=columns[self.label].dtype)
        return Comparison(scenario(constant(self.level)), scenario(constant(self.reference)), np.ones(used.sum()))


def _no_slope(label: Label) -> ModelError:
    return ModelError(
        f"The formula is not smooth in {label!r}, so that column has no average slope. Leave it out of columns=, make "
        "its bands a column of their own with assign, or compare chosen values with predict."
    )


def _reference(design: Design, factor: Factor) -> Label:
    """The level that the coefficients compare the others with, or else the first."""
    codings = [coding for term in design.terms for block in term.blocks for coding in block]
    for coding in codings:
        if coding.factor is factor and coding.contrasts is not None:
            for level, line in zip(factor.levels, coding.contrasts[:-1], strict=True):
                if not line.any():
                    return level
    return factor.levels[0]


def _effects_of(label: Label, design: Design, seen: Sequence[pd.Series]) -> Iterator[Slope | Difference]:
    """What is reported for a column, given its analysed cells in each table."""
    categories = [factor for factor in design.factors if factor.levels and label in factor.expression.labels]
    is_numeric = seen[0].dtype.kind in "iuf"
    if is_numeric and not categories:
        if all(column.isin([0, 1]).all() for column in seen):
            yield Difference(label, label, 1, 0)
        else:
            yield Slope(label, label)
        return
    levels = levels_of(seen)
    names = levels
    reference = levels[0]
    own = [factor for factor in categories if set(factor.levels) == set(levels)]
    if own:
        levels = list(own[0].levels)
        names = list(own[0].level_names)
        reference = _reference(design, own[0])
    elif len(levels) > MOST_LEVELS:
        raise _no_slope(label)
    for level, name in zip(levels, names, strict=True):
        if level != reference:
            yield Difference(f"{label}[T.{name}]", label, level, reference)


def _chosen(wanted: object, known: list[Label]) -> list[Label]:
    """The columns that the user asks for."""
    labels = known if wanted is None else as_labels(wanted, known)
    for label in labels:
        if label not in known:
            raise ModelError(
                f"{label!r} is no predictor of the formula; those are {listing(known, 20)}." + suggestion(label, known)
            )
    if not labels:
        raise ModelError("Marginal effects need at least one predictor, in the formula and in columns=.")
    return list(dict.fromkeys(labels))


def _warn_of_assigned_columns(analysed: Analysed, labels: list[Label]) -> None:
    """The formula cannot see that one of its columns was computed from another."""
    tables = analysed.tables
    if not isinstance(tables, CompletedTables) or not tables.derived:
        return
    frame = tables.frame(0)
    for derived in tables.derived:
        if derived.name in predictor_labels(analysed.model):
            sources = derived.inputs(frame, [label for label in labels if label != derived.name])
            if sources:
                warn(
                    f"{derived.name!r} was assigned from {listing(sources)}, but is held fixed in that marginal "
                    "effect. Write it as a term of the formula, such as I(x**2), so that it moves too."
                )


def _terms_that_move(function: Callable[[Floats], Floats], fit: Estimates) -> list[int]:
    """The positions of the terms on which a function of the estimates depends, beyond rounding."""
    steps = np.diag(np.sqrt(np.nan_to_num(fit.covariance.diagonal())))
    value = function(fit.values)
    moves = np.array([np.abs(function(fit.values + step) - value).max() for step in steps])
    return np.flatnonzero(moves > 1e-5 * moves.max()).tolist()


def pooled_marginal_effects(
    analysed: Analysed, each: Sequence[Estimates], wanted: object, df_of: Callable[[list[int]], float], prob: float
) -> pd.DataFrame:
    """The table of `Pooled.marginal_effects`."""
    model = analysed.model
    if model.design.formula.is_survival:
        raise ModelError(
            "A Cox model has no mean outcome, so it has no marginal effects. Use ratios() or contrast() for hazard "
            "ratios, or imputations.survival() for risks."
        )
    labels = _chosen(wanted, predictor_labels(model))
    _warn_of_assigned_columns(analysed, labels)
    tables = [analysed.columns(at) for at in range(len(each))]
    used_rows = [model.arrays(columns)[1] for columns in tables]
    effects: list[Slope | Difference] = []
    for label in labels:
        seen = [columns[label][used] for columns, used in zip(tables, used_rows, strict=True)]
        effects.extend(_effects_of(label, model.design, seen))

    results: list[Floats] = []
    dfs = []
    for fit, columns, used in zip(each, tables, used_rows, strict=True):
        weights = model.weights(columns)[used]
        own = []
        for effect in effects:
            comparison = effect.comparison(model.design, columns, used)
            average = partial(comparison.average, model.fitter, weights / weights.sum())
            own.append(delta_method(average, fit))
            if not results:
                dfs += [df_of(_terms_that_move(average, fit))] * len(own[-1][0])
            if not np.isfinite(own[-1]).all():
                raise DataError(f"A term is undefined when {effect.label!r} is changed; leave it out of columns=.")
        results.append(np.concatenate(own, axis=1))
    values, variances = np.stack(results, axis=1)
    index = pd.Index([effect.name for effect in effects], name="term", tupleize_cols=False)
    return rubin_by_line(values, variances, np.array(dfs), prob).set_axis(by_level(index, model.fitter.levels))
