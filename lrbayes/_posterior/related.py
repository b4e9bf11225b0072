"""The cells of a completed table that follow from others: solved inputs, dependent columns and skipped cells."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Indices, Label, Mask, Vector
from lrbayes._data.ties import Ties
from lrbayes._tables import Cells


class Settled(NamedTuple):
    """The wanted cells of the related columns."""

    codes: Cells  # as they are where they apply; NaN where an expression is undefined
    empty: dict[Label, Mask]  # where they do not apply, for the columns that have such cells


class RelatedCells:
    """The rows in which a cell of a related column is wanted."""

    def __init__(self, ties: Ties, wanted: Cells, undecided: Mapping[Label, Mask]) -> None:
        self.relations = ties.relations
        own = {label: wanted[label] for label in self.relations.labels if label in wanted}
        self.rows: Indices = np.unique(np.concatenate([np.empty(0, int), *own.values()]))
        self.places = {label: np.searchsorted(self.rows, rows) for label, rows in own.items()}
        self.ties = ties[self.rows]
        self.skippable = [label for label, rows in own.items() if undecided[label][rows].any()]

    def numbers(self, codes: Cells) -> dict[Label, Floats]:
        """Each source's numbers (rows,), given drawn codes for those that are unknown. The equations hold in them."""
        drawn = {label: self.relations.source_of[label].numbers(own) for label, own in codes.items()}
        return self.solved(drawn)

    def solved(self, drawn: Mapping[Label, Vector]) -> dict[Label, Floats]:
        """The same, given numbers."""
        numbers = self.ties.with_known(drawn)
        for group in self.ties.solved_groups:
            roots = group.ties.solved({label: own[group.rows] for label, own in numbers.items()}, group.steps)
            for equation in group.equations:
                label = equation.pivot.label
                has_root = np.isfinite(roots[label])
                numbers[label][group.rows[has_root]] = roots[label][has_root]
        return numbers

    def settled(self, numbers: Mapping[Label, Floats]) -> Settled:
        """All that follows from the sources' numbers."""
        cells = self.ties.cells(numbers)
        codes = {}
        for label, places in self.places.items():
            if label in self.relations.source_of:
                codes[label] = self.relations.source_of[label].codes(numbers[label][places])
            elif label in self.relations.dependent_of:
                own = cells.number(label)[places]
                codes[label] = np.where(np.isfinite(own), own, np.nan)
        return Settled(codes, {label: cells.is_empty(label)[self.places[label]] for label in self.skippable})

    def best(self, samples: list[dict[Label, Floats]]) -> Settled:
        """One guess in which the relations hold: means and modes or, where those break one, the nearest sample."""
        each = {label: np.array([sample[label] for sample in samples]) for label in self.ties.unknown}
        guess = {}
        distance = np.zeros((len(samples), len(self.rows)))
        for label, own in each.items():
            source = self.relations.source_of[label]
            if source.levels:
                guess[label] = source.level_numbers[(own[..., None] == source.level_numbers).sum(0).argmax(1)]
            else:
                guess[label] = source.numbers(own.mean(0))
            distance += np.nan_to_num(np.abs(own - guess[label]) / source.spread)
        numbers = self.solved(guess)
        holds = self.ties.passes(self.ties.cells(numbers))
        for group in self.ties.solved_groups:
            own_numbers = {label: own[group.rows] for label, own in numbers.items()}
            roots = group.ties.solved(own_numbers, group.steps)
            for equation in group.equations:
                holds[group.rows] &= equation.pivot.has_latent(roots[equation.pivot.label])
        nearest = (distance.argmin(0), np.arange(len(self.rows)))
        return self.settled(numbers | {label: np.where(holds, numbers[label], each[label][nearest]) for label in each})
