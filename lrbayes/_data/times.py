"""Dates and durations as numbers of days, and back."""

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError
from lrbayes._core.types import Floats, Vector

_DAY = 86_400_000_000  # microseconds
_TICKS = (_DAY, 3_600_000_000, 60_000_000, 1_000_000, 1_000, 1)
_FORMS = {"date": "date", "datetime": "moment", "datetime64": "moment", "period": "period"}
_FORMS |= {"timedelta": "duration", "timedelta64": "duration"}
_EPOCH = pd.Timestamp(0, unit="us")


def time_form(column: pd.Series) -> str | None:
    """Whether the cells are each a "date", a "moment", a "duration" or a "period"; or else None."""
    if column.dtype.kind in "fiubc" or isinstance(column.dtype, pd.CategoricalDtype | pd.StringDtype):
        return None
    if not column.count():
        return {"M": "moment", "m": "duration"}.get(column.dtype.kind)
    return _FORMS.get(pd.api.types.infer_dtype(column.dropna().iloc[:100].to_numpy(object)))


@dataclass(frozen=True)
class Clock:
    """A column's codes are days, since 1970 unless they are durations. A period's code is its ordinal."""

    form: str  # see `time_form`
    tick: int = _DAY  # in microseconds; all observed values are multiples of it, and so are the imputations
    like: object = None  # an observed value, which has the time zone or the periods' frequency
    by_wall: bool = False  # whether days are those of the time zone, some of which have 23 or 25 hours

    @classmethod
    def of(cls, column: pd.Series) -> "Clock | None":
        """The clock of a column of dates or durations; None for any other."""
        form = time_form(column)
        if form is None or not column.count():
            return None
        like = column.dropna().iloc[0]
        if form == "period":
            return cls(form, like=like)
        like = pd.Timestamp(like) if form == "moment" else None
        if not (cls(form, like=like, by_wall=True)._microseconds(column.dropna()) % _DAY).any():
            return cls(form, like=like, by_wall=True)
        counts = cls(form, like=like)._microseconds(column.dropna())
        return cls(form, next(tick for tick in _TICKS if not (counts % tick).any()), like)

    @property
    def has_whole_days(self) -> bool:
        return self.tick == _DAY

    @property
    def _zone(self) -> datetime.tzinfo | None:
        return getattr(self.like, "tzinfo", None)

    def _microseconds(self, seen: pd.Series) -> np.ndarray:
        """Of cells without holes."""
        cells = seen if isinstance(seen.dtype, np.dtype | pd.DatetimeTZDtype) else seen.to_numpy(object)
        if self.form == "duration":
            return pd.TimedeltaIndex(cells).as_unit("us").asi8
        moments = pd.DatetimeIndex(pd.to_datetime(cells, utc=self._zone is not None))
        if self.by_wall and self._zone is not None:
            moments = moments.tz_convert(self._zone).tz_localize(None)
        return moments.as_unit("us").asi8

    def codes(self, column: pd.Series) -> Vector:
        """The column as days (n,), with NaN in its holes."""
        codes = np.full(len(column), np.nan)
        seen = column.dropna()
        if not len(seen):
            return codes
        alike = ("date", "moment") if self.form in ("date", "moment") else (self.form,)
        has_zone = getattr(seen.iloc[0], "tzinfo", None) is not None
        if time_form(column) not in alike or has_zone != (self._zone is not None):
            zone = "with" if self._zone is not None else "without"
            raise DataError(
                f"Column {column.name!r} must hold {self.form}s {zone} a time zone, but its dtype is {column.dtype}. "
                "Convert it with pd.to_datetime or pd.to_timedelta."
            )
        if self.form == "period":
            codes[column.notna().to_numpy()] = pd.PeriodIndex(seen).asfreq(pd.Period(self.like).freq).asi8
        else:
            codes[column.notna().to_numpy()] = self._microseconds(seen) / _DAY
        return codes

    def rounded(self, codes: Floats) -> Floats:
        """The nearest whole ticks, in days."""
        return np.rint(codes * (_DAY / self.tick)) / (_DAY / self.tick)

    def span(self, days: Vector) -> np.ndarray:
        """Differences of codes, as durations; those of periods stay numbers."""
        return days if self.form == "period" else pd.to_timedelta(days, "D").round("s").to_numpy(object)

    def values(self, codes: Vector) -> np.ndarray:
        """The dates or durations that finite codes stand for, as objects."""
        ticks = np.rint(codes * (_DAY / self.tick)).astype(np.int64)
        if self.form == "period":
            return pd.PeriodIndex.from_ordinals(ticks, freq=pd.Period(self.like).freq).to_numpy(object)
        durations = pd.TimedeltaIndex((ticks * self.tick).astype("m8[us]"))
        if self.form == "duration":
            return durations.to_numpy(object)
        moments = _EPOCH + durations
        if self.form == "date":
            return moments.date
        if self._zone is None:
            return moments.to_numpy(object)
        if not self.by_wall:
            return moments.tz_localize("UTC").tz_convert(self._zone).to_numpy(object)
        first = np.ones(len(moments), bool)
        return moments.tz_localize(self._zone, ambiguous=first, nonexistent="shift_forward").to_numpy(object)
