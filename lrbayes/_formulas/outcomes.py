"""The outcome of a formula: the event of a binary one, and whether its values suit the family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, ModelError, listing, warn
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._formulas.categories import Category
from lrbayes._formulas.columns import ALL_ROWS, Columns, Rows
from lrbayes._formulas.design import Design
from lrbayes._formulas.factors import Factor

_MOST_LEVELS = 50


class Support(Enum):
    """The values that a family allows."""

    REAL = "any number"
    BINARY = "two values"
    COUNT = "whole numbers from 0 up"
    POSITIVE = "numbers above 0"
    NON_NEGATIVE = "numbers from 0 up"
    ORDERED = "ordered levels"
    UNORDERED = "levels"
    SURVIVAL = "times from 0 up"

    @property
    def has_levels(self) -> bool:
        """Whether the outcome is coded as the position of its level."""
        return self in (Support.ORDERED, Support.UNORDERED)

    def holds(self, values: Floats) -> Mask:
        """Whether each value is allowed."""
        if self is Support.BINARY:
            return (values == 0) | (values == 1)
        if self is Support.COUNT:
            return (values >= 0) & np.isclose(values, np.rint(values), rtol=0, atol=1e-8)
        if self is Support.POSITIVE:
            return values > 0
        if self in (Support.NON_NEGATIVE, Support.SURVIVAL):
            return values >= 0
        return np.isfinite(values)


_REMEDIES = {
    Support.BINARY: "If they are imputed, give the column the kind lb.Binary(). Otherwise name the event, as in "
    "I(y > 0), or write a proportion as cbind(successes, failures).",
    Support.COUNT: "If they are imputed, give the column the kind lb.Count(). Otherwise choose another family, or "
    "for a rate, model the count with offset(log(time)).",
    Support.SURVIVAL: "If the times are imputed, give their column the kind lb.Positive().",
    Support.POSITIVE: "If they are imputed, give the column the kind lb.Positive(). Otherwise choose another family.",
    Support.NON_NEGATIVE: "If they are imputed, give the column the kind lb.Positive().",
}


@dataclass(frozen=True)
class Outcome:
    """An outcome whose coding is fixed."""

    factor: Factor
    support: Support
    classes: tuple[Label, ...] = ()  # the values that are coded 0, 1, ...; of two, the second is the event

    @property
    def event(self) -> str | None:
        """The event in words, such as ``status = 'ill'``."""
        if not self.classes or self.support.has_levels or self.support is Support.SURVIVAL:
            return None
        return f"{self.factor.name} = {self.classes[1]!r}"

    @property
    def description(self) -> str | None:
        """A sentence on what is modelled, where the formula leaves that open."""
        if self.support is Support.ORDERED:
            order = " < ".join(map(repr, self.classes))
            return f"The order of {self.factor.name} is {order}; a positive coefficient favours the higher levels."
        if self.support is Support.UNORDERED:
            return f"Each level of {self.factor.name} is compared with {self.classes[0]!r}."
        if self.support is Support.SURVIVAL:
            return None if self.classes == (0, 1) else f"In {self.factor.name}, 2 is the event and 1 is censored."
        if self.classes and isinstance(self.classes[1], bool):
            return f"The event is {self.factor.name} being {self.classes[1]}."
        if self.classes:
            return f"The event is {self.event}, against {self.classes[0]!r}."
        if self.factor.width == 2:
            return f"The first column of {self.factor.name} counts the events, and the second the other trials."
        return None

    def values(self, columns: Columns, rows: Rows = ALL_ROWS) -> Floats:
        """The outcome (rows,), with 1 for the event, or the position of its level. Empty cells are NaN.

        Successes and failures are (rows, 2), and so are times and their events.
        """
        if self.factor.levels:
            return np.append(np.arange(self.factor.width), np.nan)[self.factor.codes(columns, rows)]
        numbers = self.factor.numbers(columns, rows)
        if self.support is Support.SURVIVAL:
            return np.column_stack([numbers[:, 0], self._coded(numbers[:, 1])])
        if self.factor.width == 2:
            return numbers
        if not self.classes:
            return numbers[:, 0]
        return self._coded(numbers[:, 0])

    def _coded(self, numbers: Floats) -> Floats:
        """The position of each number among the classes."""
        positions = [float(at) for at in range(len(self.classes))]
        return np.select([numbers == value for value in self.classes], positions, np.nan)

    def check(self, values: Floats) -> None:
        """Refuse values, from complete rows, that the family does not allow."""
        if self.support.has_levels:
            self._check_levels(values)
            return
        if self.support is Support.SURVIVAL:
            values = values[:, 0]
        support = Support.COUNT if values.ndim == 2 else self.support
        outside = values[~support.holds(values)]
        if len(outside):
            examples = ", ".join(f"{value:.4g}" for value in np.unique(outside)[:3])
            raise DataError(
                f"The outcome {self.factor.name!r} has values such as {examples}, where its family takes "
                f"{support.value}. {_REMEDIES[support]}"
            )

    def _check_levels(self, values: Floats) -> None:
        """Refuse a table that lacks a level, or has one that was not learned."""
        if np.isnan(values).any():
            raise DataError(f"The outcome {self.factor.name!r} has values other than {listing(self.classes)}.")
        absent = [level for at, level in enumerate(self.classes) if at not in values]
        if absent:
            raise DataError(
                f"The level {listing(absent)} of the outcome {self.factor.name!r} has no row in one completed table. "
                "Merge it with another."
            )


def learn_outcome(design: Design, tables: Sequence[Columns], support: Support) -> Outcome:
    """Fix the outcome's coding for all tables. The event is the second of two levels, or the higher of two numbers.

    Examples
    --------
    >>> from lrbayes._formulas import learn_design, parse
    >>> table = {"status": np.array(["yes", "no", "no"])}
    >>> outcome = learn_outcome(learn_design(parse("status ~ 1", table), [table]), [table], Support.BINARY)
    >>> outcome.event, outcome.values(table)
    ("status = 'yes'", array([1., 0., 0.]))
    """
    factor = design.outcome
    outcome = Outcome(factor, support)
    if support is Support.SURVIVAL:
        return replace(outcome, classes=_event_coding(design, tables))
    if support.has_levels and (factor.levels or factor.width == 1):
        if support is Support.ORDERED:
            _check_order(factor, tables[0])
        return replace(outcome, classes=_levels(design, tables))
    if factor.levels:
        if factor.width > 2:
            raise ModelError(
                f"The outcome {factor.name!r} has {factor.width} levels, and this family needs two. Name the event, as "
                f"in I({factor.name} == {factor.levels[-1]!r}), or use family='ordinal' or family='multinomial'."
            )
        return replace(outcome, classes=factor.level_names)
    if factor.width > (2 if support is Support.BINARY else 1):
        raise ModelError(
            f"The formula {design.formula.text!r} has {factor.width} outcomes. Pool each on its own, or write I(y + z) "
            "for a sum. Successes and failures go with family='binomial'."
        )
    if support is Support.BINARY and factor.width == 1:
        return replace(outcome, classes=_two_values(design, tables))
    return outcome


def _distinct(design: Design, tables: Sequence[Columns]) -> Floats:
    """The sorted values of a numeric outcome's last column, in all the tables."""
    seen = [np.unique(design.outcome.numbers(table, design.complete_rows(table))[:, -1]) for table in tables]
    return np.unique(np.concatenate(seen))


def _event_coding(design: Design, tables: Sequence[Columns]) -> tuple[Label, ...]:
    """The codes of a censored time and of an event. As in R, they are 0 and 1, or 1 and 2."""
    seen = _distinct(design, tables).tolist()
    for coding in ((0, 1), (1, 2)):
        if set(seen).issubset(coding):
            return coding
    raise DataError(
        f"The event of {design.outcome.name!r} has the values {listing(seen, 4)}, where it takes 0 and 1, or 1 and 2. "
        "If it is imputed, give its column the kind lb.Binary(). Otherwise name it, as in Surv(time, status == 1)."
    )


def _levels(design: Design, tables: Sequence[Columns]) -> tuple[Label, ...]:
    """The levels of an ordinal or multinomial outcome: a category's own, or the distinct numbers."""
    factor = design.outcome
    levels = factor.level_names
    if not levels:
        levels = tuple(int(value) if value.is_integer() else value for value in _distinct(design, tables).tolist())
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The outcome {factor.name!r} has {len(levels):,} distinct values, where its family takes 2 to "
            f"{_MOST_LEVELS} levels. If it is imputed, give it the kind lb.Ordinal() or lb.Nominal()."
        )
    return levels


def _check_order(factor: Factor, table: Columns) -> None:
    """Refuse text whose only order is the alphabet's, in which "high" comes before "low"."""
    if factor.width <= 2 or not all(isinstance(level, str) for level in factor.levels):
        return
    value = factor.expression.evaluate(table)
    if isinstance(value, Category):
        is_declared = value.order is not None
    else:
        dtype = getattr(value, "dtype", None)
        is_alphabetical = list(factor.levels) == sorted(factor.levels, key=str)
        is_declared = isinstance(dtype, pd.CategoricalDtype) and (bool(dtype.ordered) or not is_alphabetical)
    if not is_declared:
        raise DataError(
            f"The levels of the outcome {factor.name!r} have no declared order. Make it an ordered category, or list "
            f"them from lowest to highest, as in factor({factor.name}, levels=c({listing(factor.levels)}))."
        )


def _two_values(design: Design, tables: Sequence[Columns]) -> tuple[Label, ...]:
    """The two whole numbers that a binary outcome takes, or nothing if it takes others."""
    factor = design.outcome
    seen = [np.unique(factor.numbers(table, design.complete_rows(table)))[:3] for table in tables]
    distinct = np.unique(np.concatenate(seen))
    if len(distinct) == 1:
        raise DataError(f"The outcome {factor.name!r} is {distinct[0]:g} in every row, so there is nothing to model.")
    if len(distinct) > 2 or np.any(distinct % 1):
        return ()
    low, high = map(int, distinct)
    if (low, high) != (0, 1):
        warn(
            f"The outcome {factor.name!r} is coded {listing([low, high])}, and {high} is taken as the event. To choose "
            f"it yourself, write I({factor.name} == {high}) or I({factor.name} == {low})."
        )
    return low, high
