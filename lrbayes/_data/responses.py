"""The codecs of an outcome's columns. They have no latent column: the outcome model draws their holes."""

from dataclasses import dataclass
from typing import TypeAlias

from lrbayes._core.types import Vector
from lrbayes._data.codecs import Levels, Numbers, WithoutLatent


@dataclass(frozen=True)
class NumericResponse(WithoutLatent, Numbers):
    """It is kept beside the covariates, on its scale."""

    typical: float  # an observed value, at which holes start

    @property
    def linear(self) -> bool:
        return False

    @property
    def treatment(self) -> str:
        """The map in words."""
        return "outcome"

    def stored(self, codes: Vector) -> Vector:
        """Codes as they are kept beside the covariates."""
        return self.scale.latent(codes)


@dataclass(frozen=True)
class LevelResponse(WithoutLatent, Levels):
    """It is kept beside the covariates, as its code."""

    typical: float  # the commonest code, at which holes start

    @property
    def treatment(self) -> str:
        """The map in words."""
        return "outcome"

    def stored(self, codes: Vector) -> Vector:
        """Codes as they are kept beside the covariates."""
        return codes


ResponseCodec: TypeAlias = NumericResponse | LevelResponse
