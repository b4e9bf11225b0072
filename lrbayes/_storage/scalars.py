"""Single values that JSON lacks, each as simpler values and back. The tags are part of the format."""

import datetime
import decimal
import fractions
import pathlib
import uuid
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from dateutil.relativedelta import weekday

from lrbayes._storage.frames import values_of


class Scalar(NamedTuple):
    """How one type is stored."""

    kind: type
    simplify: Callable[..., object]  # to a value that can be stored already
    rebuild: Callable[..., object]  # from that value


def _period(parts: list[object]) -> pd.Period:
    """From its ordinal and its frequency."""
    ordinal, frequency = parts
    return pd.Period(ordinal=ordinal, freq=frequency)


def _pairs(mapping: Mapping[object, object]) -> list[list[object]]:
    """JSON's own objects take only text as keys."""
    return [[key, value] for key, value in mapping.items()]


# The first that matches is used, so pandas' and NumPy's types come before the standard ones that they extend.
SCALARS = {
    "NA": Scalar(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": Scalar(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "Timestamp": Scalar(pd.Timestamp, lambda time: values_of(pd.Series([time])), lambda one: pd.Timestamp(one[0])),
    "Timedelta": Scalar(pd.Timedelta, pd.Timedelta.to_numpy, pd.Timedelta),
    "Period": Scalar(pd.Period, lambda period: [period.ordinal, period.freqstr], _period),
    "Interval": Scalar(pd.Interval, lambda span: [span.left, span.right, span.closed], lambda ends: pd.Interval(*ends)),
    "datetime": Scalar(datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": Scalar(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": Scalar(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "timedelta": Scalar(
        datetime.timedelta,
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "weekday": Scalar(weekday, lambda day: [day.weekday, day.n], lambda parts: weekday(*parts)),
    "business_days": Scalar(
        np.busdaycalendar,
        lambda calendar: [calendar.weekmask, calendar.holidays],
        lambda parts: np.busdaycalendar(*parts),
    ),
    "Decimal": Scalar(decimal.Decimal, str, decimal.Decimal),
    "Fraction": Scalar(fractions.Fraction, str, fractions.Fraction),
    "UUID": Scalar(uuid.UUID, str, uuid.UUID),
    "Path": Scalar(pathlib.Path, str, pathlib.Path),
    "scalar": Scalar(np.generic, np.array, lambda array: array[()]),
    "complex": Scalar(complex, lambda number: [number.real, number.imag], lambda parts: complex(*parts)),
    "bytes": Scalar(bytes, lambda data: np.frombuffer(data, np.uint8), np.ndarray.tobytes),
    "tuple": Scalar(tuple, list, tuple),
    "range": Scalar(range, lambda steps: [steps.start, steps.stop, steps.step], lambda parts: range(*parts)),
    "set": Scalar(set, list, set),
    "frozenset": Scalar(frozenset, list, frozenset),
    "dict": Scalar(Mapping, _pairs, dict),
}
