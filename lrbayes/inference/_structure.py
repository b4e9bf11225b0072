"""The interface between the drivers and a covariance structure."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes.inference._gaussians import Gaussians, Statistics
from lrbayes.models._layout import Layout


class Penalty(NamedTuple):
    """What EM adds to the likelihood of a table of `n_rows`: the priors (MAP), or nothing."""

    active: bool
    n_rows: float

    def rows(self, width: int) -> float:
        """How many rows the prior on a covariance of this width is worth. Wide ones need more."""
        return max(2.0, min(width, width**2 / self.n_rows)) if self.active else 0.0


class Structure(ABC):
    """How the parameters make Gaussian components, and how sufficient statistics update them."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.priors, self.floor = layout, layout.priors, layout.floor

    @property
    @abstractmethod
    def dense(self) -> bool:
        """Whether the statistics need the full p x p sums of squares."""

    @abstractmethod
    def blank(self) -> Params:
        """Valid parameters that know nothing of the data, with hyperparameters at their priors' centres."""

    @abstractmethod
    def components(self, params: Params) -> Gaussians:
        """The components; the parameters may have leading axes of draws."""

    @property
    def needs_scores(self) -> bool:
        """Whether `draw` must be given statistics of the scores, or can draw those itself."""
        return True

    def draw_scores(self, params: Params, filled: Array, labels: Array, rng: Rng) -> Array:
        """Draw the scores (n, q) of complete rows."""
        return np.empty((len(filled), 0))

    @abstractmethod
    def draw(self, params: Params, stats: Statistics, rng: Rng) -> Params:
        """One Gibbs update. It does not read the clusters' own parameters, so labels may have moved."""

    @abstractmethod
    def log_evidence(self, params: Params, stats: Statistics) -> float:
        """The log density of the rows given their labels, up to terms that no relabelling changes.

        Integrated out are the parameters that `draw` updates first.
        """

    def lift(self, params: Params, stats: Statistics) -> Statistics:
        """Turn the components' expected statistics into those that `maximize` takes."""
        return stats

    @abstractmethod
    def maximize(self, params: Params, stats: Statistics, penalty: Penalty) -> Params:
        """One M step. Returns only the parameters that EM estimates."""

    @abstractmethod
    def log_penalty(self, params: Params, counts: Array, penalty: Penalty) -> float:
        """What EM's objective adds to the log likelihood."""

    @abstractmethod
    def rows_needed(self) -> int:
        """How many distinct rows a cluster needs for the likelihood to have a maximum."""
