"""Intercurrent events, and the strategy for each."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, check_choice, listing
from lrbayes._core.types import Indices, Mask
from lrbayes._trials.reading import TrialData

_UNSAID = -1


class Strategy(IntEnum):
    MAR = 0
    JUMP_TO_REFERENCE = 1
    COPY_REFERENCE = 2
    COPY_INCREMENTS = 3
    LAST_MEAN = 4

    @classmethod
    def of(cls, name: object) -> "Strategy":
        """From the user's word."""
        check_choice("strategy", name, STRATEGIES)
        return cls[str(name).upper()]


STRATEGIES = tuple(strategy.name.lower() for strategy in Strategy)


class Events(NamedTuple):
    first_affected: Indices  # (n,) the position of that visit, or the number of visits if there is no event
    strategies: Indices  # (n,) each a `Strategy`, or -1 where the call decides

    def under(self, strategy: Strategy, data: TrialData) -> "Events":
        """With a strategy for every subject. One who has no event is missing at random."""
        strategies = np.where(self.strategies == _UNSAID, strategy, self.strategies)
        strategies[self.first_affected == len(data.visits)] = Strategy.MAR
        undefined = data.subjects[(strategies == Strategy.LAST_MEAN) & (self.first_affected == 0)]
        if len(undefined):
            raise DataError(
                f"Subject {listing(undefined)} has an event before the first visit, so has no last mean to carry "
                "forward. Give them another strategy in events=."
            )
        return Events(self.first_affected, strategies)

    def left_out(self, n_visits: int) -> Mask:
        """The cells (n, T) that do not follow their own arm's model, and so must not inform it."""
        return (np.arange(n_visits) >= self.first_affected[:, None]) & (self.strategies != Strategy.MAR)[:, None]


def dropouts(data: TrialData) -> Events:
    """An event after each subject's last observed visit."""
    after_last = (~data.missing * np.arange(1, len(data.visits) + 1)).max(1)
    return Events(after_last, np.full(len(after_last), _UNSAID))


def _event_columns(frame: pd.DataFrame, data: TrialData) -> list[pd.Series]:
    """The subjects, the visits and any strategies: under the trial's own names, or else in that order."""
    names = [data.columns.subject, data.columns.visit]
    if all(name in frame.columns for name in names):
        names += [label for label in frame.columns if str(label).lower() == "strategy"][:1]
        others = [label for label in frame.columns if label not in names]
        if len(names) == 2:
            names += [label for label in others if frame[label].isin(STRATEGIES).any()][:1]
        return [frame[name] for name in names]
    if frame.shape[1] not in (2, 3):
        raise DataError(
            f"events needs the columns {listing(names)} and, optionally, 'strategy'; it has {listing(frame.columns)}."
        )
    return [column for _, column in frame.items()]


def read_events(frame: pd.DataFrame, data: TrialData) -> Events:
    """The user's events. A subject whom they do not list has none."""
    subjects, visits, *strategies = _event_columns(frame, data)
    rows = data.subjects.get_indexer(subjects.astype(object))
    if (rows < 0).any():
        raise DataError(
            f"events names subject {listing(subjects[rows < 0])}, whom the trial lacks. Spell them as it does: "
            f"{listing(data.subjects, 3)}."
        )
    if subjects.duplicated().any():
        twice = listing(subjects[subjects.duplicated()])
        raise DataError(f"events names subject {twice} twice. Keep the event that decides the strategy.")
    positions = pd.Index(data.visits, dtype=object).get_indexer(visits.astype(object))
    if (positions < 0).any():
        unknown = listing(visits[positions < 0].unique())
        raise DataError(f"events names the visit {unknown}, but the visits are {listing(data.visits, 20)}.")
    events = Events(np.full(len(data.subjects), len(data.visits)), np.full(len(data.subjects), _UNSAID))
    events.first_affected[rows] = positions
    for column in strategies:
        events.strategies[rows] = [_UNSAID if pd.isna(name) else Strategy.of(name) for name in column]
    return events
