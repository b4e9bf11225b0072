"""Finding a table's `Ties`: first the cells that its relations determine, and then what they ask of the others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Indices, Label, Mask
from lrbayes._data.codecs import Constant, Numbers
from lrbayes._data.limits import Limits
from lrbayes._data.relations import Observed, Reach, Relations
from lrbayes._data.solving import Equation, solve
from lrbayes._data.ties import NO_PIVOT, Group, Ties, are_within

_SEARCHES = ((8, 1.0), (64, 1.5), (512, 2.0), (4096, 3.0), (4096, 6.0))  # tries per row, and their width
_MOST_TRIES_AT_ONCE = 2**18


class Deduction(NamedTuple):
    ties: Ties
    tied: dict[Label, Mask]  # the holes of each source of which an observed cell tells something
    undecided: dict[Label, Mask]  # the holes that apply in some completed tables only
    conflicts: dict[Label, Mask]  # for a dependent or skipped column, the rows in which its relation cannot hold


class _Deducer:
    """Holds what is known so far. A relation that a row cannot meet is dropped there, and noted."""

    def __init__(self, relations: Relations, observed: Observed, limits: Mapping[Label, Limits]) -> None:
        self.relations = relations
        self.limits = {label: own for label, own in limits.items() if label in relations.source_of}
        self.numbers = {label: own.copy() for label, own in observed.numbers.items()}
        self.void = dict(observed.void)
        self.n_rows = len(next(iter(self.void.values())))
        self.observed = Observed(self.numbers, self.void)
        self.reach = Reach(relations, self.observed, self.n_rows)
        self.conflicts = {label: np.zeros(self.n_rows, bool) for label in relations.labels}
        smooth = [label for label, expression in relations.inlined.items() if not expression.is_stepwise]
        # For each column that makes an equation, the rows in which any value of its one unknown input solves it.
        self.silent = {label: np.zeros(self.n_rows, bool) for label in smooth}
        for source in relations.sources:
            if isinstance(source.codec, Constant):
                self.numbers[source.label][~self.void[source.label]] = source.typical

    def _with_stand_ins(self, rows: Indices | slice = slice(None)) -> dict[Label, Floats]:
        """The sources, with any possible number in their unknown cells."""
        sources = self.relations.sources
        return {one.label: np.nan_to_num(self.numbers[one.label][rows], nan=one.typical) for one in sources}

    def _inputs_apply(self, label: Label) -> Mask:
        return ~np.any([self.void[own] for own in self.relations.inlined[label].labels], 0)

    def _is_binding(self, label: Label) -> Mask:
        """Where a dependent column is observed, and can tell of its inputs."""
        return ~np.isnan(self.numbers[label]) & self._inputs_apply(label) & ~self.conflicts[label]

    def mark_void(self) -> None:
        """Add the cells that the known ones show not to apply."""
        ties = self.ties()
        cells = ties.cells(self._with_stand_ins())
        for label in [*self.relations.skip_of, *self.relations.dependent_of]:
            is_decided = ~self.reach.of_emptiness(label).any(1)
            self.void[label] = self.void[label] | (is_decided & cells.is_empty(label))

    @np.errstate(all="ignore")
    def _solve(self, equation: Equation, rows: Indices) -> None:
        """Fill the one unknown input of some rows. A root that rounding has put outside its limits is brought back."""
        dependent, expression, pivot = equation
        side = self.numbers[dependent.label][rows]
        values = self._with_stand_ins(rows) | {dependent.label: side}
        root = solve([equation], values)[pivot.label]

        def gap(numbers: Floats) -> Floats:
            return np.abs(expression.evaluate(values | {pivot.label: numbers}) - side)

        # As in 0 = price * 0, any value may do.
        says_nothing = ~np.isfinite(root) & (gap(values[pivot.label]) <= dependent.rounding)
        root = pivot.nearest(np.round(root, 12 - int(np.log10(pivot.spread))))
        if isinstance(pivot.codec, Numbers):
            root = np.where(gap(pivot.numbers(root)) <= dependent.rounding, pivot.numbers(root), root)
        holds = np.isfinite(root) & (gap(root) <= dependent.tolerance)
        if pivot.label in self.limits:
            limits = self.limits[pivot.label]
            holds &= are_within(root, Limits(limits.lower[rows], limits.upper[rows]))
        self.numbers[pivot.label][rows[holds]] = root[holds]
        self.conflicts[dependent.label][rows[~holds & ~says_nothing]] = True
        self.silent[dependent.label][rows[says_nothing]] = True

    def solve_single_inputs(self) -> None:
        """Solve each equation that has one unknown input, until none is left."""
        for _ in self.silent:
            for label, silent in self.silent.items():
                unknown = self.reach.of_expression(self.relations.inlined[label])
                is_single = self._is_binding(label) & ~silent & (unknown.sum(1) == 1)
                for at in np.flatnonzero(unknown[is_single].any(0)).tolist():
                    equation = self.relations.equation(label, self.relations.sources[at].label)
                    if not equation.pivot.has_text and not self.relations.has_two_roots(equation):
                        self._solve(equation, np.flatnonzero(is_single & unknown[:, at]))

    def _pivots(self) -> tuple[Indices, Mask]:
        """`Ties.pivots`, and where an equation has no input that can be one, so that it must be a test."""
        relations = self.relations
        labels = list(relations.dependent_of)
        is_covariate = np.array([not source.codec.cuts for source in relations.sources])
        can_pivot = np.array([len(source.codec.cuts) == 1 for source in relations.sources])
        active = np.zeros((self.n_rows, len(labels)), bool)
        as_test = active.copy()
        unknown = self.reach.none.copy()
        for label, silent in self.silent.items():
            own = self.reach.of_expression(relations.inlined[label]) & (self._is_binding(label) & ~silent)[:, None]
            has_pivot = own[:, can_pivot].any(1)
            # A covariate cannot move together with a pivot.
            self.conflicts[label] |= has_pivot & own[:, is_covariate].any(1)
            active[:, labels.index(label)] = has_pivot & ~self.conflicts[label]
            as_test[:, labels.index(label)] = own.any(1) & ~has_pivot
            unknown |= own
        pivots = np.full(active.shape, NO_PIVOT)
        rows = np.flatnonzero(active.any(1))
        patterns, pattern_of_row = np.unique(np.hstack([active, unknown])[rows], axis=0, return_inverse=True)
        for at, pattern in enumerate(patterns):
            binding = [label for label, is_active in zip(labels, pattern, strict=False) if is_active]
            free = [label for label, own in zip(relations.source_of, pattern[len(labels) :], strict=True) if own]
            for dependent, _, pivot in relations.with_pivots(binding, free):
                pivots[rows[pattern_of_row == at], labels.index(dependent.label)] = relations.sources.index(pivot)
        return pivots, as_test

    def ties(self) -> Ties:
        """Ties that ask nothing yet."""
        by_dependent = np.zeros((self.n_rows, len(self.relations.dependents)), bool)
        by_skip = np.zeros((self.n_rows, len(self.relations.skips)), bool)
        marks = (np.full(by_dependent.shape, NO_PIVOT), by_dependent, by_skip, by_skip.copy())
        start = np.full(self.reach.none.shape, np.nan)
        return Ties(self.relations, self.observed, self.limits, *marks, self.reach.none.copy(), start)

    def constraints(self, hidden: Mapping[Label, Mask]) -> Ties:
        """The equations and tests of each row. An empty cell that was `hidden` from the model tells nothing."""
        ties = self.ties()
        ties.pivots[:], ties.tested[:] = self._pivots()
        for at, dependent in enumerate(self.relations.dependents):
            label = dependent.label
            has_unknown = self.reach.of_expression(dependent.expression).any(1)
            if label not in self.silent:
                ties.tested[:, at] = has_unknown & self._is_binding(label)
            if dependent.has_limits:
                ties.tested[:, at] |= self.reach.of_number(label).any(1) & self._inputs_apply(label)
        for at, skip in enumerate(self.relations.skips):
            is_undecided = self.reach.of_rule(skip).any(1)
            has_value = ~np.isnan([self.numbers[label] for label in skip.labels]).all(0)
            was_hidden = np.any([hidden.get(label, np.zeros(self.n_rows, bool)) for label in skip.labels], 0)
            ties.answered[:, at] = is_undecided & has_value
            ties.unanswered[:, at] = is_undecided & ~has_value & ~was_hidden & skip.informative
        return ties

    def bearing(self, ties: Ties, by_observed_cells: bool = False) -> Mask:
        """The unknown cells (n, sources) on which the constraints bear, or those that rest on an observed cell do."""
        held = self.reach.none.copy()
        for at, dependent in enumerate(self.relations.dependents):
            tested = ties.tested[:, at]
            if by_observed_cells:
                tested = tested & ~np.isnan(self.numbers[dependent.label])
            is_solved = ties.pivots[:, at] != NO_PIVOT
            held |= self.reach.of_expression(dependent.expression) & tested[:, None]
            held |= self.reach.of_expression(self.relations.inlined[dependent.label]) & is_solved[:, None]
        for at, skip in enumerate(self.relations.skips):
            applies = ties.answered[:, at] | (ties.unanswered[:, at] & (not by_observed_cells))
            held |= self.reach.of_rule(skip) & applies[:, None]
        return held

    def deduce_levels(self, ties: Ties) -> None:
        """Fill each category that is its row's one constrained cell, and of which only one level passes the tests."""
        held = self.bearing(ties)
        is_alone = (held.sum(1) == 1) & (ties.pivots == NO_PIVOT).all(1)
        for at, source in enumerate(self.relations.sources):
            rows = np.flatnonzero(is_alone & held[:, at])
            if len(rows) and source.levels:
                own = ties[rows]
                levels = source.level_numbers[:, None] + np.zeros(len(rows))
                passed = own.passes(own.cells(self._with_stand_ins(rows) | {source.label: levels}))
                passed = np.broadcast_to(passed, levels.shape)
                is_forced = passed.sum(0) == 1
                self.numbers[source.label][rows[is_forced]] = source.level_numbers[passed.argmax(0)[is_forced]]

    def _try(self, group: Group, tries: int, width: float, rng: np.random.Generator) -> Floats:
        """Numbers (rows, sources) that meet a group's constraints, from random tries; NaN in rows where none does."""
        ties = group.ties
        shape = (tries, len(ties))
        drawn = {label: self.relations.source_of[label].random(shape, width, rng) for label in ties.unknown}
        for label in [label for label in ties.limits if label in drawn]:
            lower, upper = ties.limits[label]
            with np.errstate(invalid="ignore"):
                inside = lower + (upper - lower) * rng.random(shape)
            drawn[label] = np.where(np.isfinite(inside) & (lower < upper), inside, drawn[label])
        numbers = ties.solved(ties.with_known(drawn), group.steps)
        passed = ties.passes(ties.cells(numbers)) & np.isfinite(ties.log_jacobian(numbers, group.steps))
        for source, held in zip(self.relations.sources, ties.held.T, strict=True):
            passed = passed & (source.has_latent(numbers[source.label]) | ~held)
        passed = np.broadcast_to(passed, shape)
        first = (passed.argmax(0), np.arange(len(ties)))
        found = np.column_stack([np.broadcast_to(numbers[label], shape)[first] for label in self.relations.source_of])
        return np.where(np.expand_dims(passed.any(0), 1), np.nan_to_num(found), np.nan)

    def find_starts(self, ties: Ties) -> None:
        """Search ever more widely for a start. Rows that have none lose their constraints."""
        rng = np.random.default_rng(0)
        unmet = np.asarray(ties.held.any(1))
        for tries, width in _SEARCHES:
            batch_of_row = np.cumsum(unmet) // max(1, _MOST_TRIES_AT_ONCE // tries)
            for batch in np.unique(batch_of_row[unmet]):
                for group in ties.grouped(unmet & (batch_of_row == batch)):
                    ties.start[group.rows] = self._try(group, tries, width, rng)
            unmet &= np.isnan(ties.start[:, 0])
        for at, label in enumerate(self.relations.dependent_of):
            self.conflicts[label] |= unmet & (ties.tested[:, at] | (ties.pivots[:, at] != NO_PIVOT))
        for at, skip in enumerate(self.relations.skips):
            self.conflicts[skip.labels[0]] |= unmet & ties.answered[:, at]
        ties.pivots[unmet] = NO_PIVOT
        for marks in (ties.tested, ties.answered, ties.unanswered, ties.held):
            marks[unmet] = False

    def check_known_rows(self, ties: Ties) -> None:
        """Note where cells that are all known break a relation."""
        cells = ties.cells(self._with_stand_ins())
        for label, dependent in self.relations.dependent_of.items():
            is_known = self._is_binding(label) & ~self.reach.of_expression(dependent.expression).any(1)
            agrees = np.abs(cells.computed(dependent) - self.numbers[label]) <= dependent.tolerance
            self.conflicts[label] |= is_known & ~agrees
        for label, skip in self.relations.skip_of.items():
            is_known = ~np.isnan(self.numbers[label]) & ~self.reach.of_rule(skip).any(1)
            self.conflicts[label] |= is_known & cells.holds(skip)


def deduce(
    relations: Relations, observed: Observed, limits: Mapping[Label, Limits], hidden: Mapping[Label, Mask]
) -> Deduction:
    """All that follows from a table's relations without a model."""
    deducer = _Deducer(relations, observed, limits)
    deducer.mark_void()
    deducer.solve_single_inputs()
    ties = deducer.constraints(hidden)
    deducer.deduce_levels(ties)
    deducer.mark_void()
    ties = replace(ties, held=deducer.bearing(ties))
    deducer.find_starts(ties)
    deducer.check_known_rows(ties)

    tied = {}
    for label, own in zip(relations.source_of, deducer.bearing(ties, by_observed_cells=True).T, strict=True):
        tied[label] = own | (np.isnan(observed.numbers[label]) & ~np.isnan(deducer.numbers[label]))
    undecided = {label: np.asarray(deducer.reach.of_emptiness(label).any(1)) for label in relations.labels}
    conflicts = {label: rows for label, rows in deducer.conflicts.items() if rows.any()}
    return Deduction(ties, tied, undecided, conflicts)
