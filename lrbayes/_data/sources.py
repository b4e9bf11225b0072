"""A modelled column as expressions read it: one number for each cell."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from lrbayes._core.types import Floats, Label, Mask, Vector
from lrbayes._data.codecs import Constant, Levels, Numbers
from lrbayes._data.kinds import Count, Positive
from lrbayes._data.ranks import Ranks
from lrbayes._data.stretching import Places

_MOST_DECIMALS = 8


class LatentCell(NamedTuple):
    """Where some values lie on a column's latent scale. The density of a value is exp(log_slope) times that there."""

    exact: Floats  # NaN where the value stands for an interval
    lower: Floats
    upper: Floats
    log_slope: Floats  # minus infinity where the column cannot take the value


def resolution(values: Vector) -> float:
    """The unit of the last decimal place in which finite values are written; 0 if they have very many."""
    for decimals in range(_MOST_DECIMALS if len(values) else 0):
        scaled = values * 10.0**decimals
        if np.abs(scaled - np.rint(scaled)).max() < 1e-6 and scaled.any():
            return 10.0**-decimals if np.rint(scaled).any() else 0.0
    return 0.0


@dataclass(frozen=True)
class Source:
    """A level's number is the level itself if that is a number or a truth value, and otherwise its position."""

    codec: Numbers | Levels | Constant
    least: float  # of the observed numbers
    typical: float
    most: float
    resolution: float

    @classmethod
    def of(cls, codec: Numbers | Levels | Constant, codes: Vector) -> "Source":
        """Describe a column by its codes (n,)."""
        numbers = cls(codec, 0.0, 0.0, 0.0, 0.0).numbers(codes[~np.isnan(codes)])
        if not len(numbers):
            assert isinstance(codec, Numbers)
            numbers = codec.scale.smooth(np.array([-2.0, 0.0, 2.0]))
        least, typical, most = np.quantile(numbers, [0, 0.5, 1], method="nearest").tolist()
        return cls(codec, least, typical, most, resolution(numbers) if isinstance(codec, Numbers) else 0.0)

    @property
    def label(self) -> Label:
        return self.codec.label

    @cached_property
    def levels(self) -> tuple[object, ...]:
        """None if the column is numeric."""
        if isinstance(self.codec, Constant):
            return (self.codec.value,)
        return self.codec.levels if isinstance(self.codec, Levels) else ()

    @cached_property
    def has_text(self) -> bool:
        """Whether its numbers are only positions, on which arithmetic means nothing."""
        return not self.codec.numeric and not all(isinstance(level, bool) for level in self.levels)

    @cached_property
    def level_numbers(self) -> Vector:
        return np.arange(len(self.levels), dtype=float) if self.has_text else np.array(self.levels, float)

    @property
    def is_discrete(self) -> bool:
        return not isinstance(self.codec, Numbers) or self.codec.scale.coarse

    @property
    def spread(self) -> float:
        """The size of a usual difference between two cells."""
        return (self.most - self.least) / 4 or 1.0

    @cached_property
    def limits(self) -> tuple[float, float]:
        """The least and the greatest number that its kind allows."""
        kind = self.codec.kind
        is_amount = isinstance(kind, Positive | Count) or getattr(kind, "positive", False)
        if is_amount or (isinstance(self.codec, Ranks) and self.least >= 0):
            return 0.0, np.inf
        if not hasattr(kind, "link"):
            return -np.inf, np.inf
        lower = getattr(kind, "lower", None)
        upper = getattr(kind, "upper", None)
        return -np.inf if lower is None else lower, np.inf if upper is None else upper

    def numbers(self, codes: Floats) -> Floats:
        """The numbers that the cells of a completed table have, given drawn codes."""
        if isinstance(self.codec, Numbers):
            return self.codec.rounded(codes)
        if isinstance(self.codec, Constant):
            return codes * 0 + self.level_numbers[0]
        return np.where(np.isnan(codes), np.nan, self.level_numbers[np.nan_to_num(codes).astype(int)])

    def codes(self, numbers: Floats) -> Floats:
        """The inverse of `numbers`. A category takes the nearest level."""
        if isinstance(self.codec, Numbers):
            return numbers
        if isinstance(self.codec, Constant):
            return numbers * 0 + self.codec.code
        return np.abs(numbers[..., None] - self.level_numbers).argmin(-1) + numbers * 0

    def nearest(self, numbers: Floats) -> Floats:
        """The nearest numbers that the column can hold."""
        if not isinstance(self.codec, Numbers):
            return self.numbers(self.codes(numbers))
        return np.clip(np.rint(numbers) if self.is_discrete else numbers, *self.limits) + 0.0

    def from_scores(self, scores: Floats) -> Floats:
        """A smooth increasing map from the real line onto the column's numbers, in about standard deviations."""
        if isinstance(self.codec, Numbers):
            return self.codec.scale.smooth(scores)
        return self.typical + self.spread * scores

    def random(self, shape: tuple[int, ...], width: float, rng: np.random.Generator) -> Floats:
        """Any numbers that the column can be given, over `width` times its usual spread."""
        if not isinstance(self.codec, Numbers):
            return rng.choice(self.level_numbers, shape)
        latent = width * rng.standard_normal((*shape, 1))
        return self.numbers(self.codec.decode(latent, np.array(getattr(self.codec, "knots", ()))))

    # The latent scale

    def has_latent(self, numbers: Floats) -> Mask:
        """Whether the model can give the column these numbers."""
        lower, upper = self.limits
        possible = np.isfinite(numbers) & (numbers >= lower) & (numbers <= upper)
        if isinstance(self.codec, Numbers) and self.codec.scale.link not in ("identity", "asinh"):
            scale = self.codec.scale
            possible &= (numbers > scale.lower) & (numbers < scale.upper) & (numbers >= scale.least)
        return possible

    def _moved(self, points: Floats, thresholds: Vector | None) -> Floats:
        """Latent points under the starting thresholds, as they lie under the current ones."""
        start = self.codec.cuts[0] or ()
        if thresholds is None or len(start) < 2:
            return points
        finite = np.isfinite(points)
        return np.where(finite, Places.of(np.where(finite, points, 0.0), np.array(start)).among(thresholds), points)

    def latent_cell(self, numbers: Floats, thresholds: Vector) -> LatentCell:
        """For a column that has one latent column."""
        possible = self.has_latent(numbers)
        flat = np.where(possible, numbers, self.typical).ravel()
        ((exact, intervals),) = self.codec.encode(self.codes(flat), np.zeros(len(flat), bool))
        lower, upper = intervals or (exact, exact)
        fields = (exact, self._moved(lower, thresholds), self._moved(upper, thresholds), self._log_slope(flat, exact))
        cell = LatentCell(*(field.reshape(numbers.shape) for field in fields))
        return cell._replace(log_slope=np.where(possible, cell.log_slope, -np.inf))

    def _log_slope(self, numbers: Vector, exact: Vector) -> Vector:
        if isinstance(self.codec, Ranks):
            # A value shares the probability of the nearest observed one, which fades beyond their range.
            position = np.searchsorted(self._bin_edges[1:-1], numbers)
            width = np.diff(self._bin_edges)[position]
            beyond = np.abs(numbers - numbers.clip(self._bin_edges[0], self._bin_edges[-1]))
            return -np.log(width) - 4 * beyond / np.maximum(width, 0.1 * self.spread)
        if isinstance(self.codec, Numbers):
            return np.where(np.isnan(exact), 0.0, self.codec.scale.log_slope(numbers))
        return np.zeros(len(numbers))

    @cached_property
    def _bin_edges(self) -> Vector:
        """Between the values of an empirical margin, and as far again beyond its ends."""
        assert isinstance(self.codec, Ranks)
        support = np.array(self.codec.support)
        middles = (support[1:] + support[:-1]) / 2
        return np.array([2 * support[0] - middles[0], *middles, 2 * support[-1] - middles[-1]])

    def central_latent(self, numbers: Vector, thresholds: Vector | None) -> Floats:
        """Latent values (n, width) that stand for possible numbers (n,)."""
        columns = []
        for exact, intervals in self.codec.encode(self.codes(numbers), np.zeros(len(numbers), bool)):
            if intervals is not None:
                middle = ndtri(((ndtr(intervals.lower) + ndtr(intervals.upper)) / 2).clip(1e-15, 1 - 1e-15))
                exact = np.where(np.isnan(exact), np.clip(middle, intervals.lower + 1e-9, intervals.upper), exact)
            columns.append(self._moved(np.nan_to_num(exact), thresholds))
        return np.column_stack(columns)
