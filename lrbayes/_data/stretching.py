"""Points that keep their places among thresholds while the thresholds move."""

from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Indices, Vector


class Places(NamedTuple):
    """Each point as (1 - share) t[below] + share t[above] + excess, for thresholds t.

    A point between two thresholds is stretched with them, and one beyond them all is shifted.
    """

    below: Indices
    above: Indices
    share: Floats
    excess: Floats

    @classmethod
    def of(cls, points: Floats, thresholds: Vector) -> "Places":
        """Where finite points lie among increasing thresholds."""
        level = np.searchsorted(thresholds, points)
        below = (level - 1).clip(0)
        above = level.clip(max=len(thresholds) - 1)
        is_between = below < above
        gap = points - thresholds[below]
        width = np.where(is_between, thresholds[above] - thresholds[below], np.inf)
        return cls(below, above, gap / width, np.where(is_between, 0.0, gap))

    def among(self, thresholds: Floats) -> Floats:
        """The points, given other thresholds. These may be a tensor."""
        return (1 - self.share) * thresholds[self.below] + self.share * thresholds[self.above] + self.excess
