"""The covariance of random effects between groups, full or of low rank.

Each effect has a scale a = xi^2, with xi ~ N(0, scale^2), and the rest of the prior is in units of xi. Its standard
deviation is then half-t (Huang and Wand 2013), which suits both few groups and none at all that differ. The
covariance can be drawn given the effects, and xi given the effects over xi. Either form alone can mix slowly, so a
sweep interweaves them (Yu and Meng 2011).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Indices, Matrices, Matrix, Rng, Tensor, Vector
from lrbayes._kernels.groups import draw_inverse_wishart_root, draw_normal
from lrbayes._kernels.linalg import cholesky, invert
from lrbayes._parts.part import Variables

DEGREES_OF_FREEDOM = 3.0
# A factor's variance, relative to the independent parts', is InverseGamma(shape, rate).
STRENGTH_SHAPE = 1.0
STRENGTH_RATE = 0.1

_MOST_EFFECTS_IN_FULL = 20
_HIGHEST_RANK = 10


class SpreadParameters(NamedTuple):
    scales: Floats  # (D,)
    covariance: Floats  # (D, D); of a low rank, the independent variances (D,)
    loadings: Floats | None = None  # (D, r)
    strengths: Floats | None = None  # (r,)


class Information(NamedTuple):
    """The log likelihood of each of m vectors u of length s is u'score - u'matrix u / 2."""

    matrices: Matrices  # (m, s, s)
    scores: Matrix  # (m, s)

    def draw_factors(self, values: Matrix, prior_precision: Vector, rng: Rng) -> Vector:
        """The factors (s,) by which all the `values` (m, s) are multiplied. They are normal about zero a priori."""
        precision = np.einsum("gij,gi,gj->ij", self.matrices, values, values) + np.diag(prior_precision)
        return draw_normal(precision, (values * self.scores).sum(0), rng)


@dataclass(frozen=True)
class Spread(ABC):
    """The prior of the covariance of D effects."""

    size: int
    scale: float

    @abstractmethod
    def initial(self) -> SpreadParameters: ...

    @abstractmethod
    def variable_names(self, name: str) -> list[str]: ...

    @abstractmethod
    def matrix(self, own: SpreadParameters) -> Matrix:
        """The covariance (D, D)."""

    @abstractmethod
    def entries(self, own: SpreadParameters, i: Indices, j: Indices) -> Floats:
        """The covariances of effects i and j, (..., len(i)). The parameters may have leading axes of draws."""

    @abstractmethod
    def draw(self, own: SpreadParameters, effects: Matrix, rng: Rng) -> SpreadParameters:
        """Given the effects (groups, D)."""

    @abstractmethod
    def rescaled(self, own: SpreadParameters, factors: Vector) -> SpreadParameters:
        """The parameters when each effect's xi is multiplied by a factor (D,)."""

    @abstractmethod
    def add_prior(self, name: str) -> Tensor:
        """Add the parameters to the PyMC model in context. Return the covariance's lower Cholesky factor."""

    @abstractmethod
    def graph_point(self, name: str, own: SpreadParameters) -> Variables: ...

    def precision(self, own: SpreadParameters) -> Matrix:
        return invert(self.matrix(own))[0]

    def factor_precision(self, own: SpreadParameters) -> Vector:
        """The prior precision (D,) of the factors of `rescaled`."""
        return own.scales / self.scale**2

    def simulate(self, own: SpreadParameters, count: int, rng: Rng) -> Matrix:
        """The effects (count, D) of new groups."""
        return rng.standard_normal((count, self.size)) @ cholesky(self.matrix(own)).T

    def _draw_scales(self, df: float, precisions: Vector, rng: Rng) -> Vector:
        """Given the diagonal of a Wishart precision on `df` degrees of freedom."""
        rate = (self.scale**-2 + DEGREES_OF_FREEDOM * precisions) / 2
        return rng.standard_gamma((1 + df) / 2, self.size) / rate

    def _add_scales(self, name: str) -> Tensor:
        import pymc as pm

        return pm.Gamma(f"{name}_scales", 0.5, 0.5 * self.scale**-2, shape=self.size)


@dataclass(frozen=True)
class FullSpread(Spread):
    """covariance ~ InverseWishart(nu + D - 1, nu diag(scales)), for nu degrees of freedom."""

    @property
    def _df(self) -> float:
        return DEGREES_OF_FREEDOM + self.size - 1

    def initial(self) -> SpreadParameters:
        return SpreadParameters(np.full(self.size, self.scale**2), self.scale**2 * np.eye(self.size))

    def variable_names(self, name: str) -> list[str]:
        return [f"{name}_scales", f"{name}_covariance"]

    def matrix(self, own: SpreadParameters) -> Matrix:
        return own.covariance

    def entries(self, own: SpreadParameters, i: Indices, j: Indices) -> Floats:
        return own.covariance[..., i, j]

    def draw(self, own: SpreadParameters, effects: Matrix, rng: Rng) -> SpreadParameters:
        scatter = effects.T @ effects + np.diag(DEGREES_OF_FREEDOM * own.scales)
        root = draw_inverse_wishart_root(self._df + len(effects), scatter, rng)
        covariance = root @ root.T
        return SpreadParameters(self._draw_scales(self._df, invert(covariance)[0].diagonal(), rng), covariance)

    def rescaled(self, own: SpreadParameters, factors: Vector) -> SpreadParameters:
        return SpreadParameters(own.scales * factors**2, own.covariance * factors * factors[:, None])

    def add_prior(self, name: str) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        from lrbayes._parts.symbolic.distributions import wishart
        from lrbayes._parts.symbolic.records import PositiveDefinite

        xi = pt.sqrt(self._add_scales(name))
        log_det = np.array(self.size * np.log(DEGREES_OF_FREEDOM))
        rate = PositiveDefinite(DEGREES_OF_FREEDOM * np.eye(self.size), log_det)
        relative = pt.linalg.inv(wishart(f"{name}_precision", self._df, rate, self.size).value)
        return pt.linalg.cholesky(pm.Deterministic(f"{name}_covariance", xi[:, None] * relative * xi))

    def graph_point(self, name: str, own: SpreadParameters) -> Variables:
        from lrbayes._parts.symbolic.distributions import log_cholesky

        xi = np.sqrt(own.scales)
        return {f"{name}_precision_root": log_cholesky(xi[:, None] * self.precision(own) * xi)}


@dataclass(frozen=True)
class LowRankSpread(Spread):
    """LL' + diag(v), with v ~ InverseGamma(nu / 2, nu scales / 2) and L[c, f] ~ N(0, v[c] strengths[f])."""

    rank: int

    def initial(self) -> SpreadParameters:
        variances = np.full(self.size, self.scale**2)
        return SpreadParameters(variances.copy(), variances, np.zeros((self.size, self.rank)), np.ones(self.rank))

    def variable_names(self, name: str) -> list[str]:
        return [f"{name}_{field}" for field in ("scales", "variances", "loadings", "strengths")]

    def matrix(self, own: SpreadParameters) -> Matrix:
        assert own.loadings is not None
        return own.loadings @ own.loadings.T + np.diag(own.covariance)

    def entries(self, own: SpreadParameters, i: Indices, j: Indices) -> Floats:
        assert own.loadings is not None
        return (own.loadings[..., i, :] * own.loadings[..., j, :]).sum(-1) + own.covariance[..., i] * (i == j)

    def draw(self, own: SpreadParameters, effects: Matrix, rng: Rng) -> SpreadParameters:
        """The groups' scores, and then each effect's conjugate regression on them."""
        assert own.loadings is not None
        assert own.strengths is not None
        weighted = own.loadings / own.covariance[:, None]
        of_scores, _ = invert(np.eye(self.rank) + own.loadings.T @ weighted)
        scores = effects @ weighted @ of_scores + rng.standard_normal((len(effects), self.rank)) @ cholesky(of_scores).T

        of_loadings, _ = invert(scores.T @ scores + np.diag(1 / own.strengths))
        fitted = effects.T @ scores @ of_loadings
        squares = ((effects - scores @ fitted.T) ** 2).sum(0) + (fitted**2 / own.strengths).sum(1)
        shape = (DEGREES_OF_FREEDOM + len(effects)) / 2
        variances = (DEGREES_OF_FREEDOM * own.scales + squares) / 2 / rng.standard_gamma(shape, self.size)
        loadings = fitted + np.sqrt(variances)[:, None] * rng.standard_normal(fitted.shape) @ cholesky(of_loadings).T

        rate = STRENGTH_RATE + (loadings**2 / variances[:, None]).sum(0) / 2
        strengths = rate / rng.standard_gamma(STRENGTH_SHAPE + self.size / 2, self.rank)
        return SpreadParameters(
            self._draw_scales(DEGREES_OF_FREEDOM, 1 / variances, rng), variances, loadings, strengths
        )

    def rescaled(self, own: SpreadParameters, factors: Vector) -> SpreadParameters:
        assert own.loadings is not None
        squares = factors**2
        return SpreadParameters(
            own.scales * squares, own.covariance * squares, own.loadings * factors[:, None], own.strengths
        )

    def add_prior(self, name: str) -> Tensor:
        import pymc as pm
        import pytensor.tensor as pt

        half = DEGREES_OF_FREEDOM / 2
        relative = pm.InverseGamma(f"{name}_relative_variances", half, half, shape=self.size)
        variances = pm.Deterministic(f"{name}_variances", self._add_scales(name) * relative)
        strengths = pm.InverseGamma(f"{name}_strengths", STRENGTH_SHAPE, STRENGTH_RATE, shape=self.rank)
        white = pm.Normal(f"{name}_white_loadings", shape=(self.size, self.rank))
        loadings = pm.Deterministic(f"{name}_loadings", white * pt.sqrt(variances[:, None] * strengths))
        return pt.linalg.cholesky(loadings @ loadings.T + pt.diag(variances))

    def graph_point(self, name: str, own: SpreadParameters) -> Variables:
        assert own.loadings is not None
        assert own.strengths is not None
        return {
            f"{name}_relative_variances": own.covariance / own.scales,
            f"{name}_white_loadings": own.loadings / np.sqrt(own.covariance[:, None] * own.strengths),
        }


def spread_for(size: int, n_groups: int, scale: float) -> Spread:
    """A full covariance for a few effects, and a low rank for many."""
    if size <= _MOST_EFFECTS_IN_FULL:
        return FullSpread(size, scale)
    return LowRankSpread(size, scale, int(np.clip(min(size, n_groups) // 3, 1, _HIGHEST_RANK)))
