"""The codec of an `Interval` column, each of whose holes has limits of its own."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Mask, Vector
from lrbayes._data.codecs import Cuts, IntervalCells, LatentColumn, Numbers
from lrbayes._data.kinds import Interval
from lrbayes._data.links import moments
from lrbayes._data.scale import Scale
from lrbayes._data.times import Clock


class Limits(NamedTuple):
    """Of a column's cells, in its own units; each (n,), and infinite where there is none."""

    lower: Vector
    upper: Vector


@dataclass(frozen=True)
class Bracketed(Numbers):
    """A numeric column whose holes lie within limits. Its codes are its values."""

    kind: Interval

    @property
    def cuts(self) -> Cuts:
        """One latent column, without thresholds."""
        return [()]

    @property
    def treatment(self) -> str:
        """The map in words."""
        ends = (("at least", self.kind.lower), ("at most", self.kind.upper))
        limits = " and ".join(f"{words} {end!r}" for words, end in ends if end is not None)
        return f"{super().treatment}; a hole is {limits}"

    def _end(self, frame: pd.DataFrame, end: object, default: float) -> Vector:
        """One limit of each row. An empty cell leaves that side open."""
        if end is None:
            return np.full(len(frame), default)
        if end not in self.kind.limit_columns:
            return np.full(len(frame), end, float)
        if end not in frame.columns:
            raise DataError(f"The table lacks {end!r}, which has the limits of {self.label!r}. Add it as a column.")
        column = frame[end]
        # Unlike a value, a limit may be infinite.
        is_plain = column.dtype.kind == "f" and self.clock is None
        codes = column.to_numpy(float, na_value=np.nan) if is_plain else self.codes(column)
        return np.where(np.isnan(codes), default, codes)

    def limits(self, frame: pd.DataFrame, holes: Mask) -> Limits:
        """Those of some cells. The others have none."""
        lower = np.where(holes, self._end(frame, self.kind.lower, -np.inf), -np.inf)
        upper = np.where(holes, self._end(frame, self.kind.upper, np.inf), np.inf)
        if self.scale.step:
            lower = np.ceil(np.where(holes & self.kind.positive, np.maximum(lower, 1), lower))
            upper = np.floor(upper)
        impossible = (lower > upper) | (upper <= self.scale.lower) | (lower == np.inf)
        if impossible.any():
            raise DataError(
                f"No value of column {self.label!r} lies within its limits in row {listing(frame.index[impossible])}. "
                "Correct the limits, or empty them."
            )
        return Limits(lower, upper)

    def encode_within(self, codes: Vector, limits: Limits, applies: Mask) -> LatentColumn:
        """The latent column, in which a hole that has a limit is an interval."""
        self._check_support(codes)
        half_step = 0.5 * self.scale.step
        lower = self.scale.latent(np.maximum(limits.lower - half_step, self.scale.lower))
        upper = self.scale.latent(limits.upper + half_step)
        exact = self.scale.latent(codes)
        is_interval = applies & np.isnan(exact) & (np.isfinite(lower) | np.isfinite(upper))
        cells = IntervalCells(np.where(is_interval, lower, np.nan), np.where(is_interval, upper, np.nan))
        return LatentColumn(exact, cells)


def fit_bracketed(frame: pd.DataFrame, column: pd.Series, kind: Interval) -> Bracketed:
    """The codec of an `Interval` column. The limits help to set its scale, since no cell need be observed."""
    clocks = (Clock.of(own) for own in [column, *(frame[label] for label in kind.limit_columns)])
    clock = next(filter(None, clocks), None)
    scale = Scale("log", lower=0.0) if kind.positive else Scale()
    codec = Bracketed(column.name, kind, scale, clock=clock)
    codes = codec.codes(column)
    codec._check_support(codes)
    ends = np.concatenate(codec.limits(frame, np.isnan(codes)))
    # Each of a hole's two limits counts half as much as an observed value.
    linked = scale.latent(np.concatenate([codes, codes, ends]))
    linked = linked[np.isfinite(linked)]
    if len(np.unique(linked)) < 2:
        raise DataError(
            f"Column {column.name!r} has under two distinct values and limits, so nothing can be learned of it. "
            f"Leave it out with exclude=[{column.name!r}]."
        )
    centre, spread = moments(linked)
    is_whole = pd.api.types.is_integer_dtype(column.dtype) or (clock is not None and clock.has_whole_days)
    return replace(codec, scale=replace(scale, centre=centre, spread=spread, step=float(is_whole)))
