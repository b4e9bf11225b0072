"""The codec of a column that is a function of others. It has no latent column."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.types import Label, Mask, Vector
from lrbayes._data.detect import as_floats, as_numbers
from lrbayes._data.expressions import Expression
from lrbayes._data.kinds import Kind
from lrbayes._data.times import Clock

if TYPE_CHECKING:
    from lrbayes._data.codecs import Cuts, LatentColumn


@dataclass(frozen=True)
class Dependent:
    """A `Derived` column, or one of a category's 0/1 columns. Its codes are its values as numbers."""

    label: Label
    kind: Kind
    expression: Expression  # of other columns' numbers; see `Source`
    treatment: str
    rounding: float = 0.0  # how far rounding may have moved an observed value
    tolerance: float = 0.0  # how far from the expression it may lie, since its inputs are rounded too
    levels: tuple[object, object] | None = None  # what 0 and 1 stand for, if the expression is a condition
    clock: Clock | None = None
    lower: float = -np.inf
    upper: float = np.inf
    numeric = False  # its moments do not follow from a latent column
    linear = False

    @property
    def cuts(self) -> "Cuts":
        """No latent column."""
        return []

    @property
    def has_limits(self) -> bool:
        """Whether its holes restrict those of its inputs."""
        return self.lower > -np.inf or self.upper < np.inf

    def codes(self, column: pd.Series) -> Vector:
        """The column as floats, (n,)."""
        return as_floats(as_numbers(column)) if self.clock is None else self.clock.codes(column)

    def encode(self, codes: Vector, applies: Mask) -> list["LatentColumn"]:
        """No latent column."""
        return []

    def values(self, codes: np.ndarray) -> np.ndarray:
        """What finite codes stand for."""
        if self.levels is not None:
            return np.fromiter(self.levels, object)[codes.astype(int)]
        return codes if self.clock is None else self.clock.values(codes)
