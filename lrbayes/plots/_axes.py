"""Numbers, dates and durations as positions along an axis."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.types import Floats
from lrbayes._data.detect import as_floats
from lrbayes._data.times import Clock, time_form

if TYPE_CHECKING:
    from matplotlib.axis import Axis


def positions(column: pd.Series) -> Floats:
    """The cells as numbers, with NaN in the holes. Dates and durations are in days."""
    from matplotlib.dates import date2num

    if time_form(column) == "period":
        column = pd.to_datetime(column.map(lambda period: period.start_time, na_action="ignore"))
    clock = Clock.of(column)
    if clock is None:
        return as_floats(column)
    if clock.form == "duration":
        return clock.codes(column)
    # Matplotlib counts days from an epoch that the user may have moved.
    return clock.codes(column) + float(date2num(np.datetime64("1970-01-01")))


def mark_times(axis: "Axis", column: pd.Series) -> None:
    """Write the ticks as dates or as days, if that is what the column holds."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    form = time_form(column)
    if form == "duration":
        axis.set_major_formatter("{x:g} d")
    elif form is not None:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator))
