"""From --groups, --time and --random-slopes to a model's groupings."""

from argparse import Namespace

import pandas as pd

import lrbayes as lb
from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._data.containers import require_columns
from lrbayes._data.detect import holds_numbers
from lrbayes.cli._input import split_names


def groupings(args: Namespace, frame: pd.DataFrame) -> "list[lb.Groups]":
    """One for each name in --groups. In school/class, the classes' labels start afresh in each school."""
    nests = []
    for name in split_names(args.groups, frame.columns):
        labels = [name] if name in frame else [part.strip() for part in name.split("/")]
        require_columns(labels, frame.columns, "--groups")
        nests += [tuple(labels[: depth + 1]) for depth in range(len(labels))]
    nests = list(dict.fromkeys(nests))
    slopes = split_names(args.random_slopes, frame.columns)
    require_columns(slopes, frame.columns, "--random-slopes")
    if args.time is not None:
        require_columns([args.time], frame.columns, "--time")

    if slopes and not nests:
        raise ModelError("Random slopes are those of groups; name the column of their labels with --groups.")
    if len(nests) > 1 and (slopes or args.time is not None):
        raise ModelError(
            f"--time and --random-slopes go with one grouping, and --groups gives {len(nests)}. "
            "Name one, or use lb.Groups in Python."
        )
    if args.time is not None and not nests:
        return [lb.Groups(time=args.time)]
    return [lb.Groups(labels[-1], within=labels[:-1], slopes=slopes, time=args.time) for labels in nests]


def with_dates(args: Namespace, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with dates in the column of --time, if the reader has left them as text."""
    if args.time not in frame:
        return frame
    column = frame[args.time]
    if holds_numbers(column) or column.dtype.kind in "mM":
        return frame
    dates = pd.to_datetime(column.astype(object), format="ISO8601", errors="coerce", utc=True)
    unread = column[dates.isna() & column.notna()]
    if len(unread):
        raise DataError(
            f"--time needs numbers, or dates such as 2024-03-31, but {args.time!r} has {listing(unread.iloc[:1])} "
            f"in row {listing(unread.index[:1])}."
        )
    frame = frame.copy()
    frame[args.time] = dates.dt.tz_localize(None)
    return frame
