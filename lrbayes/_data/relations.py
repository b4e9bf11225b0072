"""What ties a row's cells together whatever the model: dependent columns, and skip rules."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Label, Mask
from lrbayes._data.dependents import Dependent
from lrbayes._data.expressions import Expression
from lrbayes._data.solving import Equation, Values, has_two_roots, is_invertible, jacobian, slope
from lrbayes._data.sources import Source


@dataclass(frozen=True)
class Skip:
    """Columns that are empty where a condition holds."""

    labels: tuple[Label, ...]
    text: str
    condition: Expression
    # Whether the fitted table has values in rows that lack the answer. If so, an empty cell hints at a skip.
    informative: bool = False


@dataclass(frozen=True)
class Relations:
    """A table's dependent columns and skip rules, with the modelled columns that they read."""

    sources: tuple[Source, ...] = ()
    dependents: tuple[Dependent, ...] = ()  # each after those that it reads
    skips: tuple[Skip, ...] = ()

    @cached_property
    def source_of(self) -> dict[Label, Source]:
        return {source.label: source for source in self.sources}

    @cached_property
    def dependent_of(self) -> dict[Label, Dependent]:
        return {dependent.label: dependent for dependent in self.dependents}

    @cached_property
    def skip_of(self) -> dict[Label, Skip]:
        return {label: skip for skip in self.skips for label in skip.labels}

    @cached_property
    def labels(self) -> list[Label]:
        """All the columns that are involved."""
        return list({**self.source_of, **self.dependent_of, **self.skip_of})

    @cached_property
    def inlined(self) -> dict[Label, Expression]:
        """Each dependent column in terms of sources alone."""
        found: dict[Label, Expression] = {}
        for dependent in self.dependents:
            found[dependent.label] = dependent.expression.substituted(found)
        return found

    @cached_property
    def typical(self) -> dict[Label, Floats]:
        """A row at which to take derivatives. It is off the observed values, at which one may vanish by chance."""
        return {source.label: np.array(source.typical + 0.0137 * source.spread) for source in self.sources}

    def equation(self, label: Label, pivot: Label) -> Equation:
        """That of a dependent column, solved for one source."""
        return Equation(self.dependent_of[label], self.inlined[label], self.source_of[pivot])

    @np.errstate(all="ignore")
    def has_two_roots(self, equation: Equation) -> bool:
        return has_two_roots(equation, self.typical)

    def _awkwardness(self, equation: Equation, earlier: list[Equation]) -> tuple[object, ...]:
        """Low for a good pivot: one that can take any value, is easy to solve for, and has room to absorb the rest."""
        pivot = equation.pivot
        is_shared = any(pivot.label in other.expression.uses for other in earlier)
        has_atoms = pivot.codec.cuts != [None]
        leverage = np.nan_to_num(abs(slope(equation.expression, pivot, self.typical))) * pivot.spread
        return pivot.is_discrete, is_shared, not is_invertible(equation.expression, pivot.label), has_atoms, -leverage

    @np.errstate(all="ignore")
    def with_pivots(self, labels: Collection[Label], unknown: Collection[Label]) -> list[Equation]:
        """Choose a pivot for each of some observed dependent columns, unless it follows from the others."""
        chosen: list[Equation] = []
        for label in sorted(labels, key=lambda label: len(self.inlined[label].labels)):
            taken = [equation.pivot.label for equation in chosen]
            inputs = [own for own in self.inlined[label].labels if own in unknown and own not in taken]
            options = [self.equation(label, own) for own in inputs if len(self.source_of[own].codec.cuts) == 1]
            options = [option for option in options if not chosen or self._are_independent([*chosen, option])]
            if options:
                chosen.append(min(options, key=lambda option: self._awkwardness(option, chosen)))
        return chosen

    def _are_independent(self, equations: list[Equation]) -> bool:
        matrix = jacobian(equations, self.typical) * [equation.pivot.spread for equation in equations]
        return bool(abs(np.linalg.det(matrix / np.linalg.norm(matrix, axis=1, keepdims=True))) > 1e-4)


class Observed(NamedTuple):
    """What is known of the related columns before any draw, each (n,)."""

    numbers: Mapping[Label, Floats]  # NaN where unknown or empty
    void: Mapping[Label, Mask]  # the cells that stay empty in every table


class CompletedCells:
    """The related columns of completed rows. Each is computed when it is first asked for."""

    def __init__(self, relations: Relations, observed: Observed, sources: Values) -> None:
        self.relations = relations
        self.observed = observed
        self._numbers = dict(sources)

    def computed(self, dependent: Dependent) -> Floats:
        """A dependent column's expression, whatever is observed of the column."""
        with np.errstate(all="ignore"):
            return dependent.expression.evaluate({label: self.number(label) for label in dependent.expression.labels})

    def number(self, label: Label) -> Floats:
        """A column as it is where it applies."""
        if label not in self._numbers:
            dependent = self.relations.dependent_of[label]
            seen = self.observed.numbers[label]
            computed = self.computed(dependent)
            if dependent.has_limits:
                # Rounded inputs can put it just outside.
                computed = np.clip(computed, dependent.lower, dependent.upper)
            self._numbers[label] = np.where(np.isnan(seen), computed, seen)
        return self._numbers[label]

    def is_empty(self, label: Label) -> Mask:
        """Where a column does not apply. A dependent one does not where one of its inputs does not."""
        empty = self.observed.void[label]
        if label in self.relations.skip_of:
            empty = empty | self.holds(self.relations.skip_of[label])
        if label in self.relations.dependent_of:
            for other in self.relations.dependent_of[label].expression.labels:
                empty = empty | self.is_empty(other)
        return empty & np.isnan(self.observed.numbers[label])

    def holds(self, skip: Skip) -> Mask:
        """A skip rule's condition. As in pandas, a cell that does not apply equals nothing."""
        shown = {label: np.where(self.is_empty(label), np.nan, self.number(label)) for label in skip.condition.labels}
        with np.errstate(all="ignore"):
            return skip.condition.evaluate(shown) > 0


class Reach:
    """On which unknown cells something depends, as masks (n, sources)."""

    def __init__(self, relations: Relations, observed: Observed, n_rows: int) -> None:
        self.relations = relations
        self.observed = observed
        self.none = np.zeros((n_rows, len(relations.sources)), bool)

    def _where_unknown(self, label: Label, reach: Mask) -> Mask:
        return reach & (np.isnan(self.observed.numbers[label]) & ~self.observed.void[label])[:, None]

    def of_expression(self, expression: Expression) -> Mask:
        return np.any([self.of_number(label) for label in expression.labels], 0)

    def of_number(self, label: Label) -> Mask:
        if label in self.relations.dependent_of:
            return self._where_unknown(label, self.of_expression(self.relations.dependent_of[label].expression))
        return self._where_unknown(label, np.array([source.label == label for source in self.relations.sources]))

    def of_emptiness(self, label: Label) -> Mask:
        reach = self.none
        if label in self.relations.skip_of:
            reach = self.of_rule(self.relations.skip_of[label])
        if label in self.relations.dependent_of:
            for other in self.relations.dependent_of[label].expression.labels:
                reach = reach | self.of_emptiness(other)
        return self._where_unknown(label, reach)

    def of_rule(self, skip: Skip) -> Mask:
        of_emptiness = np.any([self.of_emptiness(label) for label in skip.condition.labels], 0)
        return self.of_expression(skip.condition) | of_emptiness
