"""The outcome of a formula: the event of a binary one, and whether its values suit the family."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from lrbayes._core.errors import DataError, ModelError, listing, warn
from lrbayes._core.types import Floats, Label, Mask
from lrbayes._formulas.columns import ALL_ROWS, Columns, Rows
from lrbayes._formulas.design import Design
from lrbayes._formulas.factors import Factor


class Support(Enum):
    """The values that a family allows."""

    REAL = "any number"
    BINARY = "two values"
    COUNT = "whole numbers from 0 up"
    POSITIVE = "numbers above 0"
    NON_NEGATIVE = "numbers from 0 up"

    def holds(self, values: Floats) -> Mask:
        """Whether each value is allowed."""
        if self is Support.BINARY:
            return (values == 0) | (values == 1)
        if self is Support.COUNT:
            return (values >= 0) & np.isclose(values, np.rint(values), rtol=0, atol=1e-8)
        if self is Support.POSITIVE:
            return values > 0
        if self is Support.NON_NEGATIVE:
            return values >= 0
        return np.isfinite(values)


_REMEDIES = {
    Support.BINARY: "If they are imputed, give the column the kind lb.Binary(). Otherwise name the event, as in "
    "I(y > 0), or write a proportion as cbind(successes, failures).",
    Support.COUNT: "If they are imputed, give the column the kind lb.Count(). Otherwise choose another family, or "
    "pool a function that fits a GLM with an exposure or with robust errors.",
    Support.POSITIVE: "If they are imputed, give the column the kind lb.Positive(). Otherwise choose another family.",
    Support.NON_NEGATIVE: "If they are imputed, give the column the kind lb.Positive().",
}


@dataclass(frozen=True)
class Outcome:
    """An outcome whose coding is fixed."""

    factor: Factor
    support: Support
    classes: tuple[Label, ...] = ()  # of a binary outcome: the value that is coded 0, and the event

    @property
    def event(self) -> str | None:
        """The event in words, such as ``status = 'ill'``."""
        if not self.classes:
            return None
        return f"{self.factor.name} = {self.classes[1]!r}"

    @property
    def description(self) -> str | None:
        """A sentence on what is modelled, where the formula leaves that open."""
        if self.classes and isinstance(self.classes[1], bool):
            return f"The event is {self.factor.name} being {self.classes[1]}."
        if self.classes:
            return f"The event is {self.event}, against {self.classes[0]!r}."
        if self.factor.width == 2:
            return f"The first column of {self.factor.name} counts the events, and the second the other trials."
        return None

    def values(self, columns: Columns, rows: Rows = ALL_ROWS) -> Floats:
        """The outcome (rows,), with 1 for the event; or successes and failures (rows, 2). Empty cells are NaN."""
        if self.factor.levels:
            return np.array([0.0, 1.0, np.nan])[self.factor.codes(columns, rows)]
        numbers = self.factor.numbers(columns, rows)
        if self.factor.width == 2:
            return numbers
        if not self.classes:
            return numbers[:, 0]
        coded = np.select([numbers == value for value in self.classes], [0.0, 1.0], np.nan)
        return coded[:, 0]

    def check(self, values: Floats) -> None:
        """Refuse values, from complete rows, that the family does not allow."""
        support = Support.COUNT if values.ndim == 2 else self.support
        outside = values[~support.holds(values)]
        if len(outside):
            examples = ", ".join(f"{value:.4g}" for value in np.unique(outside)[:3])
            raise DataError(
                f"The outcome {self.factor.name!r} has values such as {examples}, where its family takes "
                f"{support.value}. {_REMEDIES[support]}"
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
    if factor.levels:
        if factor.width > 2:
            raise ModelError(
                f"The outcome {factor.name!r} has {factor.width} levels, and a formula needs two. Name the event, as "
                f"in I({factor.name} == {factor.levels[-1]!r}), or pool a function that fits smf.mnlogit."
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
