"""A model resolved against a table: all that a graph or an engine needs, in positions rather than names."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lrbayes._core.types import Array
from lrbayes._data.scale import Scale
from lrbayes._priors import VARIANCE_FLOOR, Priors


@dataclass(frozen=True)
class Bounded:
    """A latent column some of whose cells are known only to lie in an interval."""

    column: int
    cuts: tuple[float, ...] = ()  # of a categorical column; if there are several, they are learned from this start


@dataclass(frozen=True)
class SelfMask:
    """A column whose chance of being missing is logistic in its standardised value."""

    column: int
    slope_mu: float
    slope_sigma: float  # 0 fixes the slope
    covariates: tuple[int, ...] = ()  # positions among the rows' covariates
    scale: Scale = field(default_factory=Scale)
    steps: tuple[float, ...] = ()  # the levels' values, if the column is categorical
    centre: float = 0.0
    spread: float = 1.0

    def value(self, latent: Array, cuts: Array, xp: Any = np) -> Array:
        if not self.steps and self.scale.linear:
            return latent * (self.scale.spread / self.spread) + (self.scale.centre - self.centre) / self.spread
        if self.steps:
            value = self.steps[0] + sum(jump * (latent > cuts[c]) for c, jump in enumerate(np.diff(self.steps)))
        else:
            value = self.scale.value(latent, xp)
        return (value - self.centre) / self.spread


@dataclass(frozen=True)
class Layout:
    """Sizes and choices of a model on `n_columns` latent columns.

    Every factor model is of the family "factors". So is the unrestricted normal: one block, and no factor.
    """

    family: str
    n_columns: int
    rank: int = 0
    blocks: tuple[tuple[int, ...], ...] = ()  # columns that share a full noise covariance
    isotropic: bool = False
    ridge: float | None = None
    n_clusters: int = 1
    stick_breaking: bool = False
    priors: Priors = field(default_factory=Priors)
    variances: tuple[float, ...] | None = None  # of the columns, if they are not standardised one by one
    bounded: tuple[Bounded, ...] = ()
    self_masks: tuple[SelfMask, ...] = ()
    n_mask_rates: int = 0  # per cluster

    @property
    def iterative(self) -> bool:
        """Whether a row's unknown cells can only be drawn by a Markov chain."""
        return bool(self.bounded or self.self_masks)

    @property
    def categorical(self) -> list[Bounded]:
        """The latent columns whose location and scale mean nothing."""
        return [bounded for bounded in self.bounded if bounded.cuts]

    @property
    def learned_cuts(self) -> dict[int, slice]:
        """Where each ordinal column's thresholds lie in the parameter "cuts"."""
        spans, start = {}, 0
        for bounded in self.bounded:
            if len(bounded.cuts) > 1:
                spans[bounded.column] = slice(start, start := start + len(bounded.cuts))
        return spans

    def cuts(self, params: dict[str, Any], column: int) -> Array:
        """A latent column's thresholds, learned or fixed; none unless it is categorical."""
        if span := self.learned_cuts.get(column):
            return params["cuts"][..., span]
        return np.array(next((bounded.cuts for bounded in self.bounded if bounded.column == column), ()))

    @property
    def diagonal(self) -> tuple[int, ...]:
        """The columns whose noise is independent of all others'."""
        taken = {j for block in self.blocks for j in block}
        return tuple(j for j in range(self.n_columns) if j not in taken)

    @property
    def floor(self) -> Array:
        return VARIANCE_FLOOR * (np.ones(self.n_columns) if self.variances is None else np.array(self.variances))

    @property
    def loading_variance(self) -> float:
        """The prior variance of one loading."""
        return self.priors.loading_scale**2 / max(self.rank, 1)

    @property
    def loading_df(self) -> float:
        """Degrees of freedom of the loadings' learned covariance: the fewest that give it a mean."""
        return self.rank + 2.0

    @property
    def typical_noise(self) -> float:
        """The noise variance towards which MAP shrinks."""
        share = 0.25 if self.family != "factors" else 0.5 if self.rank else 1.0
        return share * self.priors.noise_scale**2
