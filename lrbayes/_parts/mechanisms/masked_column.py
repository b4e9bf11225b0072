"""One self-masked column: its value as the mechanism sees it, and the columns that enter its logit besides."""

from dataclasses import dataclass, field
from types import ModuleType

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._core.types import Floats, Label, Matrix, Vector
from lrbayes._data.codecs import Codec, Levels, Numbers
from lrbayes._data.ranks import Ranks
from lrbayes._data.scale import Scale


@dataclass(frozen=True)
class MaskedColumn:
    """A column whose chance of being missing is logistic in its standardised value."""

    label: Label
    column: int  # its first latent column
    slope_mean: float
    slope_sd: float  # 0 fixes the slope
    predictors: tuple[int, ...] = ()  # positions among the columns of the mechanism's design
    scale: Scale = field(default_factory=Scale)  # of a numeric column
    level_values: tuple[float, ...] = ()  # of a category: the values below, between and above its thresholds
    centre: float = 0.0  # of the observed values
    spread: float = 1.0
    margin: Ranks | None = None  # of an empirical column

    @property
    def has_thresholds(self) -> bool:
        return bool(self.level_values) or self.margin is not None

    @property
    def learned(self) -> bool:
        return self.slope_sd > 0

    def value(self, latent: Floats, thresholds: Floats, xp: ModuleType = np) -> Floats:
        """The standardised value of latent cells. `xp` is NumPy, or PyTensor's tensor module."""
        if self.level_values:
            steps = [jump * (latent > thresholds[at]) for at, jump in enumerate(np.diff(self.level_values))]
            value = self.level_values[0] + sum(steps[1:], steps[0])
        elif self.margin is not None:
            value = self.margin.decode(latent[..., None], thresholds, xp)
        elif self.scale.linear:
            return latent * (self.scale.spread / self.spread) + (self.scale.centre - self.centre) / self.spread
        else:
            value = self.scale.value(latent, xp)
        return (value - self.centre) / self.spread


def masked_values(codec: Codec, codes: Vector) -> Vector:
    """A column's codes (n,) as numbers. Of unordered levels, the first counts as 1 and the others as 0."""
    if not isinstance(codec, Levels):
        return codes
    numbers = np.array(codec.steps) if codec.ordered else np.eye(1, len(codec.levels))[0]
    return np.append(numbers, np.nan)[np.nan_to_num(codes, nan=-1).astype(int)]


def predictor_names(codec: Numbers | Levels) -> list[str]:
    """The names of the columns of `predictor_design`."""
    if isinstance(codec, Numbers):
        return [str(codec.label)]
    return [f"{codec.label}[{level}]" for level in codec.levels[1:]]


def predictor_design(codec: Numbers | Levels, column: pd.Series) -> Matrix:
    """A complete column, standardised or as dummies for all levels but the first; (n, any)."""
    codes = codec.codes(column)
    if np.isnan(codes).any():
        raise DataError(f"Column {codec.label!r} is in depends_on but has holes; choose a column without any.")
    if isinstance(codec, Numbers):
        return codec.scale.latent(codes)[:, None]
    return 1.0 * (codes[:, None] == np.arange(1, len(codec.levels)))
