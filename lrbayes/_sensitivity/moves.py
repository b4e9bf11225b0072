"""How one column's imputed cells move: numbers by an amount or a factor, and categories by log odds.

Each move is a function of a cell's stored value and of uniforms that are drawn once, so it grows steadily with the
departure. All arrays have one entry for each cell.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from lrbayes._core.types import Floats, Matrix, Vector
from lrbayes._data.limits import Limits


class Departure(NamedTuple):
    """What is done to each cell. Only one of the two departs from its neutral value."""

    delta: Vector
    factor: Vector

    def scaled(self, share: Vector) -> "Departure":
        """A part of the way."""
        return Departure(share * self.delta, 1 + share * (self.factor - 1))


@dataclass(frozen=True)
class NumberMove:
    """value * factor + delta, kept within limits, and whole if the column is."""

    limits: Limits
    uniforms: Vector | None  # for rounding, if the values are whole
    floor: float | None = None  # where a delta stops, in a column that is never zero

    def moved(self, values: Vector, departure: Departure) -> Vector:
        """The values after the departure."""
        moved = values * departure.factor + departure.delta
        if self.uniforms is not None:
            # Rounding up with the chance of the fraction keeps the mean, where rounding to the nearest would not.
            moved = np.floor(moved + self.uniforms)
        if self.floor is not None:
            # A factor keeps a value positive by itself.
            is_stopped = (departure.delta < 0) | (moved <= 0)
            moved = np.where(is_stopped, np.maximum(moved, np.minimum(values, self.floor)), moved)
        moved = np.clip(moved, np.minimum(self.limits.lower, values), np.maximum(self.limits.upper, values))
        return np.where((departure.delta == 0) & (departure.factor == 1), values, moved)


@dataclass(frozen=True)
class OrderedMove:
    """The delta is added to the log odds of lying above each cut between two levels."""

    cuts: Matrix  # (cells, levels - 1) logit P(level <= k)
    places: Vector  # the logit of a uniform within the stored level's interval

    @classmethod
    def of(cls, codes: Vector, probabilities: Matrix, uniforms: Vector) -> Self:
        """If the codes are draws from `probabilities` (cells, levels), the places are standard logistic."""
        cells = np.arange(len(codes))
        stored = np.nan_to_num(codes).astype(int)
        cumulative = probabilities.cumsum(1)
        within = cumulative[cells, stored] - uniforms * probabilities[cells, stored]
        return cls(logit(cumulative[:, :-1]), logit(np.clip(within, expit(-30), expit(30))))

    def moved(self, codes: Vector, departure: Departure) -> Vector:
        """The codes after the departure."""
        moved = ((self.places + departure.delta)[:, None] > self.cuts).sum(1)
        return np.where((departure.delta == 0) | np.isnan(codes), codes, moved)


@dataclass(frozen=True)
class LevelMove:
    """The delta is added to the log odds of one level. The others keep their odds against each other."""

    level: int
    has_level: OrderedMove
    others: Vector  # the code that a cell has if it is not the level

    @classmethod
    def of(cls, codes: Vector, probabilities: Matrix, level: int, uniforms: Floats) -> Self:
        """`uniforms` are (2, cells)."""
        chance = probabilities[:, level]
        has_level = OrderedMove.of(1.0 * (codes == level), np.column_stack([1 - chance, chance]), uniforms[0])
        cumulative = np.delete(probabilities, level, axis=1).cumsum(1)
        drawn = ((uniforms[1] * cumulative[:, -1])[:, None] > cumulative).sum(1)
        drawn += drawn >= level
        return cls(level, has_level, np.where(codes == level, drawn, codes))

    def moved(self, codes: Vector, departure: Departure) -> Vector:
        """The codes after the departure."""
        has_level = self.has_level.moved(1.0 * (codes == self.level), departure)
        return np.where((has_level > 0) & ~np.isnan(codes), self.level, self.others)


Move = NumberMove | OrderedMove | LevelMove
