"""Keeping a table's derived columns, totals and skip rules true while some of its cells move."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Label, Mask, Vector
from lrbayes._data.codecs import Numbers
from lrbayes._data.solving import Equation
from lrbayes._data.ties import NO_PIVOT, Ties


class Followed(NamedTuple):
    """Completed rows after a move."""

    codes: dict[Label, Vector]  # NaN where a cell does not apply
    possible: Mask  # the rows that agree with all that is observed of them


def _pivot_positions(ties: Ties, equations: list[Equation]) -> list[int]:
    """A row of `Ties.pivots`."""
    sources = list(ties.relations.source_of)
    pivot_of = {equation.dependent.label: sources.index(equation.pivot.label) for equation in equations}
    return [pivot_of.get(label, NO_PIVOT) for label in ties.relations.dependent_of]


class Followers:
    """The relations of some rows. Where a total is observed, another of its missing parts makes up for a move."""

    def __init__(self, ties: Ties, moving: Collection[Label]) -> None:
        relations = ties.relations
        pivots = ties.pivots.copy()
        self._is_stuck = np.zeros(len(ties), bool)
        others = {label: rows for label, rows in ties.unknown.items() if label not in moving}
        for group in ties.solved_groups:
            totals = [equation.dependent.label for equation in group.equations]
            patterns = np.column_stack([np.zeros(len(ties), bool), *others.values()])[group.rows]
            for pattern in np.unique(patterns, axis=0):
                rows = group.rows[(patterns == pattern).all(1)]
                free = [label for label, unknown in others.items() if unknown[rows[0]]]
                equations = relations.with_pivots(totals, free)
                pivots[rows] = _pivot_positions(ties, equations)
                self._is_stuck[rows] = len(equations) < len(totals)
        self._ties = replace(ties, pivots=pivots)

    def _solved(self, numbers: dict[Label, Vector]) -> Mask:
        """Solve the observed totals in place, and tell in which rows that gives possible values."""
        possible = ~self._is_stuck
        for group in self._ties.solved_groups:
            roots = group.ties.solved({label: own[group.rows] for label, own in numbers.items()}, group.steps)
            for equation in group.equations:
                pivot = equation.pivot
                has_root = np.isfinite(roots[pivot.label]) & pivot.has_latent(roots[pivot.label])
                numbers[pivot.label][group.rows[has_root]] = roots[pivot.label][has_root]
                possible[group.rows] &= has_root
        return possible

    def after(self, codes: Mapping[Label, Vector]) -> Followed:
        """All that follows from the variables' codes, which are as they would be where they apply."""
        relations = self._ties.relations
        numbers = {}
        for label, source in relations.source_of.items():
            numbers[label] = codes[label].copy() if isinstance(source.codec, Numbers) else source.numbers(codes[label])
        possible = self._solved(numbers)
        cells = self._ties.cells(numbers)
        followed = dict(codes)
        for label in relations.labels:
            if label in relations.source_of:
                followed[label] = relations.source_of[label].codes(numbers[label])
            elif label in relations.dependent_of:
                followed[label] = cells.number(label)
            is_shown = np.isfinite(followed[label]) & ~cells.is_empty(label)
            followed[label] = np.where(is_shown, followed[label], np.nan)
        return Followed(followed, possible & self._ties.passes(cells))
