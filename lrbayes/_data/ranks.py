"""The codec of an `Empirical` column, of whose values only the order counts (Hoff 2007).

Each distinct value stands for an interval of latent values. The observed shares give the intervals a start, which is
biased if cells are missing at random but not completely at random. So a few of their boundaries, the knots, are
learned like an ordinal column's thresholds, and the others are stretched along between them.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lrbayes._core.types import Floats, Mask, Vector
from lrbayes._data.codecs import Codec, Cuts, IntervalCells, LatentColumn, Numbers, fit_codec
from lrbayes._data.kinds import Binary, Continuous, Empirical
from lrbayes._data.stretching import Places

_KNOT_SCORES = np.linspace(-1.8, 1.8, 7)
_MOST_VALUES = 1000


@dataclass(frozen=True)
class Ranks(Numbers):
    """Its codes are its values. Its scale only says what their centre and spread are."""

    support: tuple[float, ...]  # the values that it takes, in order
    boundaries: tuple[float, ...]  # between their latent intervals, at the start
    knots: tuple[float, ...]  # those of the boundaries that are learned

    @property
    def cuts(self) -> Cuts:
        """One latent column, with the knots for its thresholds."""
        return [self.knots]

    @property
    def linear(self) -> bool:
        return False

    @property
    def treatment(self) -> str:
        """The map in words."""
        return f"a margin learned from the ranks, on {len(self.support)} observed values"

    @cached_property
    def _support(self) -> Vector:
        return np.array(self.support)

    @cached_property
    def _places(self) -> Places:
        return Places.of(np.array(self.boundaries), np.array(self.knots))

    def encode(self, codes: Vector, applies: Mask) -> list[LatentColumn]:
        """The latent column, in which each observed cell has the interval of the nearest known value."""
        position = _nearest(self._support, codes)
        edges = np.array([-np.inf, *self.boundaries, np.inf])
        lower = np.where(np.isnan(codes), np.nan, edges[position])
        upper = np.where(np.isnan(codes), np.nan, edges[position + 1])
        return [LatentColumn(np.full(len(codes), np.nan), IntervalCells(lower, upper))]

    def decode(self, latent: Floats, thresholds: Floats, xp: ModuleType = np) -> Floats:
        """Values (...) from latent values (..., 1), under the current knots."""
        position = xp.searchsorted(self._places.among(thresholds), latent[..., 0])
        return xp.take(self._support, position)


def _nearest(support: Vector, values: Vector) -> np.ndarray:
    """The position in `support` of the value that is nearest to each of `values`."""
    return np.searchsorted(support[:-1] + np.diff(support) / 2, values)


def _thinned_support(observed: Vector) -> Vector:
    """The distinct values or, if they are very many, those at evenly spaced ranks."""
    support = np.unique(observed)
    if len(support) <= _MOST_VALUES:
        return support
    return np.unique(np.quantile(observed, np.linspace(0, 1, _MOST_VALUES), method="nearest"))


def _knots(boundaries: Vector) -> Vector:
    """All of a few boundaries; of many, those that are nearest to evenly spaced normal scores. At least two."""
    if len(boundaries) <= len(_KNOT_SCORES):
        return boundaries
    knots = np.unique(boundaries[_nearest(boundaries, _KNOT_SCORES)])
    return knots if len(knots) > 1 else boundaries[[0, -1]]


def fit_ranks(column: pd.Series, kind: Empirical) -> Codec:
    """The codec of an `Empirical` column. One with under three distinct values is constant or binary."""
    plain = fit_codec(column, Continuous())
    if not isinstance(plain, Numbers):
        return plain
    values = plain.codes(column)
    observed = values[~np.isnan(values)]
    support = _thinned_support(observed)
    if len(support) < 3:
        return fit_codec(column, Binary())
    counts = np.bincount(_nearest(support, observed), minlength=len(support))
    # Half a row at each end keeps the extremes' share from being understated.
    boundaries = ndtri((counts.cumsum()[:-1] + 0.5) / (len(observed) + 1))
    as_tuples = (tuple(array.tolist()) for array in (support, boundaries, _knots(boundaries)))
    return Ranks(column.name, kind, plain.scale, *as_tuples)
