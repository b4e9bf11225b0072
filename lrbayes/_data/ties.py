"""The constraints that a table's relations put on the holes of each of its rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from lrbayes._core.types import Floats, Indices, Label, Mask, Vector
from lrbayes._data.limits import Limits
from lrbayes._data.relations import CompletedCells, Observed, Relations
from lrbayes._data.solving import Equation, Values, in_steps, jacobian, solve

NO_PIVOT = -1
_Array = TypeVar("_Array", bound=np.ndarray)


class Group(NamedTuple):
    """Rows whose equations are solved alike."""

    rows: Indices
    ties: "Ties"
    steps: list[list[Equation]]

    @property
    def equations(self) -> list[Equation]:
        return [equation for step in self.steps for equation in step]


def are_within(numbers: Floats, limits: Limits) -> Mask:
    """A lower limit above the upper one stands for the two tails outside them."""
    above = numbers >= limits.lower
    below = numbers <= limits.upper
    return np.where(limits.lower > limits.upper, above | below, above & below)


@dataclass(frozen=True, eq=False)
class Ties:
    """A row's unknown cells may have to solve equations, and to pass tests. Indexing takes some of the rows."""

    relations: Relations
    observed: Observed  # with the cells that the relations alone determine
    limits: Mapping[Label, Limits]  # of the holes of censored sources
    pivots: Indices  # (n, dependents) the position of the source for which each equation is solved
    tested: Mask  # (n, dependents) where one must come out as observed or, in its holes, within its limits
    answered: Mask  # (n, skips) where a value tells that a rule on unknown cells does not hold
    unanswered: Mask  # (n, skips) where such a rule's columns are all empty
    held: Mask  # (n, sources) the unknown cells that any of this bears on
    start: Floats  # (n, sources) numbers for them that meet all of it

    def __len__(self) -> int:
        return len(self.held)

    def __getitem__(self, rows: Indices | Mask | slice) -> "Ties":
        def some(columns: Mapping[Label, _Array]) -> dict[Label, np.ndarray]:
            return {label: column[rows] for label, column in columns.items()}

        observed = Observed(some(self.observed.numbers), some(self.observed.void))
        limits = {label: Limits(own.lower[rows], own.upper[rows]) for label, own in self.limits.items()}
        marks = (self.pivots[rows], self.tested[rows], self.answered[rows], self.unanswered[rows])
        return Ties(self.relations, observed, limits, *marks, self.held[rows], self.start[rows])

    def grouped(self, chosen: Mask) -> list[Group]:
        """Some of the rows, by their pivots."""
        rows = np.flatnonzero(chosen)
        relations = self.relations
        groups = []
        for pivots in np.unique(self.pivots[rows], axis=0) if relations.dependents else np.empty((1, 0), int):
            own = rows[(self.pivots[rows] == pivots).all(1)]
            equations = []
            for dependent, pivot in zip(relations.dependents, pivots.tolist(), strict=True):
                if pivot != NO_PIVOT:
                    equations.append(relations.equation(dependent.label, relations.sources[pivot].label))
            groups.append(Group(own, self[own], in_steps(equations)))
        return groups if len(rows) else []

    @cached_property
    def solved_groups(self) -> list[Group]:
        """The rows that have equations."""
        return self.grouped(np.asarray((self.pivots != NO_PIVOT).any(1)))

    @cached_property
    def latent_groups(self) -> list[Group]:
        """The rows in which latent cells are held."""
        is_latent = [bool(source.codec.cuts) for source in self.relations.sources]
        return self.grouped(np.asarray(self.held[:, is_latent].any(1)))

    @cached_property
    def covariate_groups(self) -> dict[Label, Group]:
        """The rows in which each categorical covariate is held."""
        groups = {}
        for source, held in zip(self.relations.sources, self.held.T, strict=True):
            if held.any() and not source.codec.cuts:
                groups[source.label] = Group(np.flatnonzero(held), self[held], [])
        return groups

    @cached_property
    def unanswered_group(self) -> Group:
        """The rows that count against the chance of a value."""
        rows = np.flatnonzero(self.unanswered.any(1))
        return Group(rows, self[rows], [])

    @cached_property
    def unknown(self) -> dict[Label, Mask]:
        """The cells that are drawn, of each source that has any."""
        each = {label: np.isnan(self.observed.numbers[label]) for label in self.relations.source_of}
        return {label: mask for label, mask in each.items() if mask.any()}

    def cells(self, sources: Values) -> CompletedCells:
        """The completed rows, given numbers for the sources."""
        return CompletedCells(self.relations, self.observed, sources)

    def with_known(self, drawn: Values) -> dict[Label, Floats]:
        """Every source's numbers, given some for the unknown cells."""
        known = self.observed.numbers
        numbers = {label: known[label] for label in self.relations.source_of}
        for label, own in drawn.items():
            numbers[label] = np.where(np.isnan(known[label]), own, known[label])
        return numbers

    @np.errstate(all="ignore")
    def solved(self, sources: Values, steps: list[list[Equation]]) -> dict[Label, Floats]:
        """The sources, with pivots that solve the equations; NaN where none can. Discrete ones do so to rounding."""
        values = dict(sources)
        for step in steps:
            sides = {equation.dependent.label: self.observed.numbers[equation.dependent.label] for equation in step}
            values |= solve(step, values | sides)
            for dependent, expression, pivot in step:
                if pivot.is_discrete:
                    values[pivot.label] = pivot.nearest(values[pivot.label])
                    gap = np.abs(expression.evaluate(values) - sides[dependent.label])
                    values[pivot.label] = np.where(gap <= dependent.rounding, values[pivot.label], np.nan)
        return values

    @np.errstate(all="ignore")
    def log_jacobian(self, sources: Values, steps: list[list[Equation]]) -> Floats:
        """What turns the pivots' density into that of the observed dependent cells."""
        total = np.zeros(())
        for step in steps:
            if not all(equation.pivot.is_discrete for equation in step):
                matrix = jacobian(step, sources)
                total = total - np.log(np.abs(matrix[..., 0, 0] if len(step) == 1 else np.linalg.det(matrix)))
        return total

    def passes(self, cells: CompletedCells) -> Mask:
        """Whether completed rows meet all but the equations."""
        passed = np.ones(len(self), bool)
        for at in np.flatnonzero(self.tested.any(0)).tolist():
            dependent = self.relations.dependents[at]
            seen = self.observed.numbers[dependent.label]
            computed = cells.computed(dependent)
            is_within = (computed >= dependent.lower - 1e-9) & (computed <= dependent.upper + 1e-9)
            agrees = np.where(np.isnan(seen), is_within, np.abs(computed - seen) <= dependent.rounding)
            passed = passed & (agrees | ~self.tested[:, at])
        for at in np.flatnonzero(self.answered.any(0)).tolist():
            passed = passed & ~(cells.holds(self.relations.skips[at]) & self.answered[:, at])
        for label, limits in self.limits.items():
            is_held = self.held[:, list(self.relations.source_of).index(label)]
            passed = passed & (are_within(cells.number(label), limits) | ~is_held)
        return passed

    def log_factor(self, sources: Values, value_rates: Vector) -> Floats:
        """That of the tests, and of empty cells that apply. `value_rates` (skips,) are the chances of a value there."""
        cells = self.cells(sources)
        total = np.where(self.passes(cells), 0.0, -np.inf)
        for at in np.flatnonzero(self.unanswered.any(0)).tolist():
            applies = self.unanswered[:, at] & ~cells.holds(self.relations.skips[at])
            total = total + applies * np.log1p(-value_rates[at])
        return total
