"""Time zones and frequencies, as plain values and back."""

import contextlib
import datetime
import re
from typing import Any

import pandas as pd
from dateutil import tz
from pandas.tseries.frequencies import to_offset

Frequency = str | list[Any] | None  # pandas' abbreviation, or [class name, multiple, normalize, keywords]

_CLOCK_OFFSET = re.compile(r"UTC([+-])([\d:.]+)")
_DATEUTIL_OFFSET = re.compile(r"tzoffset\((?:None|'(.*)'), (-?\d+)\)")
_DATEUTIL_FILE = re.compile(r"tzfile\('(?:.*zoneinfo/)?([\w/+-]+)'\)")
_PYTZ_OFFSET = re.compile(r"pytz\.FixedOffset\((-?\d+)\)")


def zone_name(zone: datetime.tzinfo) -> str:
    """The text from which `zone_from` builds the zone."""
    if isinstance(zone, datetime.timezone):
        # A fixed offset may carry any name, even that of a zone with summer time.
        return str(datetime.timezone(zone.utcoffset(None)))
    return str(zone)


def zone_from(name: str) -> datetime.tzinfo | str:
    """A zone, or the name by which pandas knows it."""
    if name == "tzutc()":
        return tz.tzutc()
    match = _CLOCK_OFFSET.fullmatch(name)
    if match:
        return datetime.time.fromisoformat(f"00:00{match[1]}{match[2]}").tzinfo or name
    match = _DATEUTIL_OFFSET.fullmatch(name)
    if match:
        return tz.tzoffset(match[1], int(match[2]))
    match = _PYTZ_OFFSET.fullmatch(name)
    if match:
        return datetime.timezone(datetime.timedelta(minutes=int(match[1])))
    match = _DATEUTIL_FILE.fullmatch(name)
    return f"dateutil/{match[1]}" if match else name


def frequency_of(index: pd.Index) -> Frequency:
    """An index's frequency: its abbreviation, unless that leaves out holidays, opening hours or the like."""
    if not isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.freq is None:
        return None
    offset = index.freq
    with contextlib.suppress(ValueError):
        if to_offset(index.freqstr) == offset:
            return index.freqstr
    name = type(offset).__name__
    if getattr(pd.offsets, name, None) is not type(offset):
        return None
    return [name, offset.n, offset.normalize, offset.kwds]


def with_frequency(index: pd.Index, frequency: Frequency) -> pd.Index:
    """The index with its frequency. One that this release of pandas rejects is left off, which changes no label."""
    if frequency is None:
        return index
    try:
        return type(index)(index, freq=_offset_from(frequency))
    except (TypeError, ValueError):
        return index


def _offset_from(frequency: str | list[Any]) -> pd.offsets.BaseOffset:
    """One of pandas' own offsets."""
    if isinstance(frequency, str):
        return to_offset(frequency)
    name, multiple, normalize, keywords = frequency
    kind = getattr(pd.offsets, name, None)
    if not (isinstance(kind, type) and issubclass(kind, pd.offsets.BaseOffset)):
        raise ValueError(f"{name} is no frequency")
    return kind(n=multiple, normalize=normalize, **keywords)
