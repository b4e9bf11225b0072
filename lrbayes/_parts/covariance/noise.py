"""The noise covariance of a set of columns: independent, or full.

Each has an inverse-Wishart prior about a diagonal centre that is itself learned (Huang and Wand 2013), so that a
column which others determine almost exactly can have almost no noise. Such a prior is a ridge on each
column's regression on the others. Where one Gaussian has rows enough to do without that, a full Wishart matrix comes
between the diagonal and the covariance, which makes the prior a matrix F distribution (Mulder and Pericchi 2018).
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Matrix, Tensor, Vector
from lrbayes._kernels.linalg import invert
from lrbayes._parts.part import Penalty, Variables
from lrbayes._parts.symbolic.records import PositiveDefinite
from lrbayes._priors import (
    DIAGONAL_STRENGTH,
    FULL_CENTRE_MOST_COLUMNS,
    FULL_CENTRE_ROWS_PER_COLUMN,
    FULL_CENTRE_STRENGTH,
    STRENGTH_LEAST,
    STRENGTH_MU,
)

USUAL_STRENGTH = STRENGTH_LEAST + math.exp(STRENGTH_MU)


class NoiseParameters(NamedTuple):
    """Of d columns."""

    covariance: Floats  # (d, d); if the columns are independent, their variances (d,) or their one variance (1,)
    centre: Floats  # the diagonal about which the prior lies
    strength: Floats | None = None  # () how many rows a full covariance's prior is worth


@dataclass(frozen=True, kw_only=True, eq=False)
class Noise(ABC):
    """What both forms share."""

    name: str
    positions: tuple[int, ...]  # of its d columns
    floor: Vector  # (d,) added to the variances
    typical: float  # the variance towards which MAP shrinks
    scale: float  # the prior mean of the centre is its square

    @property
    def width(self) -> int:
        return len(self.positions)

    @cached_property
    def columns(self) -> Any:
        """An index for its columns: a slice where they are adjacent, since that spares a copy."""
        first = self.positions[0]
        if self.positions == tuple(range(first, first + self.width)):
            return slice(first, first + self.width)
        return np.array(self.positions)

    @abstractmethod
    def initial(self) -> NoiseParameters: ...

    @abstractmethod
    def variable_names(self) -> list[str]: ...

    @abstractmethod
    def add_to(self, covariance: Floats, own: NoiseParameters) -> None:
        """Add the noise to covariances (..., p, p) of all the columns."""

    @abstractmethod
    def solve(self, own: NoiseParameters, matrix: Matrix) -> Matrix:
        """noise^-1 matrix, for a matrix (d, any)."""

    @abstractmethod
    def divide(self, own: NoiseParameters, matrix: Matrix, added: Matrix) -> Matrix:
        """Each line f of a matrix (any, d) times (added[f] I + noise)^-1, where `added` is (any, 1)."""

    @abstractmethod
    def residual_scatter(self, xx: Matrix, xy: Matrix, yy: Floats, slopes: Matrix) -> Floats:
        """The sum of squares of y - x slopes in its columns. `xy` and `slopes` hold those alone, and `yy` all."""

    @abstractmethod
    def maximize(self, own: NoiseParameters, scatter: Floats, n: float, penalty: Penalty) -> NoiseParameters:
        """The M step, given the residual scatter of n rows."""

    @abstractmethod
    def log_penalty(self, own: NoiseParameters, n: float, penalty: Penalty) -> float:
        """-(r log|noise| + tr((r typical I + n floor) noise^-1)) / 2, where the prior is worth r rows."""


@dataclass(frozen=True, kw_only=True, eq=False)
class IndependentNoise(Noise):
    """A variance per column or, if isotropic, one for all of them."""

    isotropic: bool = False

    def initial(self) -> NoiseParameters:
        size = 1 if self.isotropic else self.width
        return NoiseParameters(np.full(size, self.typical), np.full(size, self.typical))

    def variable_names(self) -> list[str]:
        return [self.name, f"{self.name}_centre"]

    def add_prior(self, dims: str) -> Tensor:
        """Add the variances to the PyMC graph."""
        import pymc as pm

        shape: dict[str, Any] = {"shape": 1} if self.isotropic else {"dims": dims}
        centre = pm.Exponential(f"{self.name}_centre", self.scale**-2, **shape)
        return pm.InverseGamma(self.name, DIAGONAL_STRENGTH / 2, DIAGONAL_STRENGTH / 2 * centre, **shape)

    def variances(self, own: NoiseParameters) -> Floats:
        """One for each column, (..., d)."""
        return own.covariance.repeat(self.width, -1) if self.isotropic else own.covariance

    def add_to(self, covariance: Floats, own: NoiseParameters) -> None:
        covariance[..., self.positions, self.positions] += own.covariance

    def solve(self, own: NoiseParameters, matrix: Matrix) -> Matrix:
        return matrix / own.covariance[:, None]

    def divide(self, own: NoiseParameters, matrix: Matrix, added: Matrix) -> Matrix:
        return matrix / (added + self.variances(own))

    def residual_scatter(self, xx: Matrix, xy: Matrix, yy: Floats, slopes: Matrix) -> Floats:
        squares = yy if yy.ndim == 1 else yy.diagonal()
        return np.maximum(squares[self.columns] + (slopes * (xx @ slopes - 2 * xy)).sum(0), 0.0)

    def maximize(self, own: NoiseParameters, scatter: Floats, n: float, penalty: Penalty) -> NoiseParameters:
        scatter = scatter + n * self.floor
        if self.isotropic:
            scatter = scatter.sum(keepdims=True)
            n = n * self.width
        prior_rows = penalty.prior_rows(1)
        return own._replace(covariance=(scatter + prior_rows * self.typical) / (n + prior_rows))

    def log_penalty(self, own: NoiseParameters, n: float, penalty: Penalty) -> float:
        prior = penalty.prior_rows(1) * (np.log(own.covariance) + self.typical / own.covariance).sum()
        return -0.5 * (prior + n * (self.floor / own.covariance).sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class FullNoise(Noise):
    """A full covariance, whose prior's strength is learned too: it shrinks correlations where rows are few."""

    ridge: float | None = None  # maximum likelihood divides the diagonal by it (Yang and Li 2025)
    is_whole: bool = False  # whether it is the whole covariance of one Gaussian

    def has_full_centre(self, n_rows: float) -> bool:
        """Whether, on a table of so many rows, the prior lies about a full matrix and has a fixed strength."""
        return self.is_whole and self.width <= min(n_rows / FULL_CENTRE_ROWS_PER_COLUMN, FULL_CENTRE_MOST_COLUMNS)

    @cached_property
    def square(self) -> Any:
        """An index for its block of a matrix (p, p)."""
        if isinstance(self.columns, slice):
            return self.columns, self.columns
        return np.ix_(self.positions, self.positions)

    def initial(self) -> NoiseParameters:
        centre = np.full(self.width, self.typical)
        return NoiseParameters(np.diag(centre), centre, np.array(USUAL_STRENGTH))

    def variable_names(self) -> list[str]:
        return [self.name, f"{self.name}_centre", f"{self.name}_strength"]

    def add_prior(self, dims: tuple[str, str]) -> PositiveDefinite:
        """Add the covariance to the PyMC graph, and return its inverse."""
        import pymc as pm
        import pytensor.tensor as pt

        from lrbayes._parts.symbolic.distributions import inverse_wishart, prior_strength, wishart

        centre = pm.Exponential(f"{self.name}_centre", self.scale**-2, dims=dims[0])
        if self.has_full_centre(len(pm.modelcontext(None).coords["row"])):
            df = self.width + 1.0
            rate = PositiveDefinite(df / centre * np.eye(self.width), pt.log(df / centre).sum())
            matrix = wishart(f"{self.name}_full_centre", df, rate, self.width)
            strength = pm.Deterministic(f"{self.name}_strength", pt.as_tensor(np.float64(FULL_CENTRE_STRENGTH)))
            return inverse_wishart(self.name, strength, matrix, self.width, dims)
        diagonal = PositiveDefinite(centre * np.eye(self.width), pt.log(centre).sum())
        return inverse_wishart(self.name, prior_strength(f"{self.name}_strength"), diagonal, self.width, dims)

    def graph_point(self, own: NoiseParameters) -> Variables:
        from lrbayes._parts.symbolic.distributions import log_cholesky

        return {
            f"{self.name}_precision_root": log_cholesky(np.linalg.inv(own.covariance)),
            f"{self.name}_strength_excess": np.array(strength_of(own) - STRENGTH_LEAST),
            # The sampler does not keep the full centre, which lies near the covariance.
            f"{self.name}_full_centre_root": log_cholesky(own.covariance),
        }

    def add_to(self, covariance: Floats, own: NoiseParameters) -> None:
        covariance[(..., *self.square)] += own.covariance

    def solve(self, own: NoiseParameters, matrix: Matrix) -> Matrix:
        return invert(own.covariance)[0] @ matrix

    def divide(self, own: NoiseParameters, matrix: Matrix, added: Matrix) -> Matrix:
        values, vectors = np.linalg.eigh(own.covariance)
        values = np.maximum(values, 1e-16 * values[-1])
        return (matrix @ vectors / (added + values)) @ vectors.T

    def residual_scatter(self, xx: Matrix, xy: Matrix, yy: Floats, slopes: Matrix) -> Floats:
        half = slopes.T @ (0.5 * (xx @ slopes) - xy)
        return yy[self.square] + (half + half.T)

    def maximize(self, own: NoiseParameters, scatter: Floats, n: float, penalty: Penalty) -> NoiseParameters:
        prior_rows = penalty.prior_rows(self.width)
        covariance = (scatter + np.diag(prior_rows * self.typical + n * self.floor)) / (n + prior_rows)
        if self.ridge is not None and not penalty.active:
            covariance += (1 / self.ridge - 1) * np.diag(covariance.diagonal())
        return own._replace(covariance=covariance)

    def log_penalty(self, own: NoiseParameters, n: float, penalty: Penalty) -> float:
        precision, log_det = invert(own.covariance)
        prior_rows = penalty.prior_rows(self.width)
        trace = precision.diagonal() @ (prior_rows * self.typical + n * self.floor)
        return -0.5 * float(prior_rows * log_det + trace)


def strength_of(own: NoiseParameters) -> float:
    """That of a full covariance's prior."""
    assert own.strength is not None
    return float(own.strength)
