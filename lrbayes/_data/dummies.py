"""Finding 0/1 columns that together stand for one category.

No row has a 1 in two of them. Rare flags can avoid each other by chance, so a set counts only if independent columns
would have broken the rule often: with E such rows expected, seeing none has a probability of about exp(-E).
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lrbayes._core.errors import listing, warn
from lrbayes._core.types import Indices, Label, Mask, Vector
from lrbayes._data.detect import holds_numbers

# The least E for columns that also share a stem or their holes, and for any others before allowing for the search.
_EVIDENCE_IN_A_FAMILY = 3.0
_EVIDENCE_OTHERWISE = 5.0
_SEPARATOR = re.compile(r"[\W_]+")


class DummySet(NamedTuple):
    """The columns of one category."""

    labels: tuple[Label, ...]  # in the table's order
    # True if a row of zeros stands for a level with no column; False if each row has one 1; None if no row shows.
    reference_dropped: bool | None


class _Indicators:
    """A table's 0/1 columns, and how each pair of them relates."""

    def __init__(self, columns: dict[Label, Vector]) -> None:
        values = np.column_stack(list(columns.values()))
        self.labels = list(columns)
        self.ones: Mask = values == 1
        self.seen: Mask = ~np.isnan(values)
        self.rates = self.ones.sum(0) / self.seen.sum(0)
        self.exclusive: Mask = _both(self.ones) == 0
        # How many rows would have a 1 in both columns, were they independent.
        self.expected = _both(self.seen) * np.outer(self.rates, self.rates)
        np.fill_diagonal(self.exclusive, True)
        np.fill_diagonal(self.expected, 0)

    def totals(self, members: list[int]) -> Indices:
        """The number of ones in each row that has all the members."""
        return self.ones[:, members][self.seen[:, members].all(1)].sum(1)

    def reference_dropped(self, members: list[int]) -> bool | None:
        """See `DummySet`."""
        totals = self.totals(members)
        return bool((totals == 0).any()) if len(totals) else None

    def evidence(self, members: list[int]) -> float:
        """E: the clashes expected of independent columns, and their rows of zeros too if none is seen."""
        clashes = self.expected[np.ix_(members, members)].sum() / 2
        if self.reference_dropped(members):
            return clashes
        return clashes + len(self.totals(members)) * np.prod(1 - self.rates[members])


def _both(marks: Mask) -> NDArray[np.float32]:
    """For each pair (b, b) of the columns of `marks` (n, b), the number of rows that are marked in both."""
    numbers = marks.astype(np.float32)
    return numbers.T @ numbers


def _as_indicator(column: pd.Series) -> Vector | None:
    """The column as 0, 1 and NaN, or None if it holds anything else, or no 0."""
    if isinstance(column.dtype, pd.CategoricalDtype) and len(column.dtype.categories) <= 2:
        column = column.astype(object)
    if not holds_numbers(column) and pd.api.types.infer_dtype(column, skipna=True) != "boolean":
        return None
    values = column.to_numpy(float, na_value=np.nan)
    zeros = values == 0
    allowed = zeros | (values == 1) | np.isnan(values)
    return values if zeros.any() and allowed.all() else None


def _families(indicators: _Indicators) -> list[list[int]]:
    """The columns that share a stem, as `mode_bus` and `mode_car` do, or share their holes. Larger ones come first."""
    by_stem = defaultdict(list)
    by_holes = defaultdict(list)
    for at, label in enumerate(indicators.labels):
        for separator in _SEPARATOR.finditer(str(label)):
            by_stem[str(label)[: separator.start()]].append(at)
        if not indicators.seen[:, at].all():
            by_holes[indicators.seen[:, at].tobytes()].append(at)
    return sorted([*by_stem.values(), *by_holes.values()], key=len, reverse=True)


def _exclusive_with(indicators: _Indicators, first: int, free: Mask) -> list[int]:
    """Grow a set from one column, adding the commonest free column that clashes with no member."""
    members = [first]
    candidates = free & indicators.exclusive[first] & (indicators.rates > 0)
    candidates[first] = False
    while candidates.any():
        commonest = int(np.argmax(indicators.rates * candidates))
        members.append(commonest)
        candidates &= indicators.exclusive[commonest]
        candidates[commonest] = False
    return sorted(members)


def _convincing(indicators: _Indicators, members: list[int]) -> list[int]:
    """The members that the values alone show to be one category, or none."""
    # About b**2 pairs were searched among b columns.
    least = _EVIDENCE_OTHERWISE + 2 * math.log(len(indicators.labels))
    if indicators.reference_dropped(members) is False:
        return members if indicators.evidence(members) >= least else []
    clashes = indicators.expected[np.ix_(members, members)].sum(1)
    kept = [member for member, own in zip(members, clashes, strict=True) if own >= least]
    # Two columns may exclude each other and still be two things, as "male" and "pregnant" are.
    return kept if len(kept) > 2 else []


def _sets(indicators: _Indicators) -> Iterator[list[int]]:
    """Disjoint sets: those in which each row has one 1, then whole families, then what the values alone show."""
    free = np.ones(len(indicators.labels), bool)
    families = _families(indicators)
    for with_reference in (False, True):
        for members in families:
            if len(members) < 2 or not free[members].all() or not indicators.exclusive[np.ix_(members, members)].all():
                continue
            in_turn = with_reference or indicators.reference_dropped(members) is False
            if in_turn and indicators.evidence(members) >= _EVIDENCE_IN_A_FAMILY:
                free[members] = False
                yield members
        for first in np.flatnonzero(indicators.rates > 0).tolist():
            if not free[first]:
                continue
            members = _convincing(indicators, _exclusive_with(indicators, first, free))
            if members and (with_reference or indicators.reference_dropped(members) is False):
                free[members] = False
                yield members


def find_dummy_sets(frame: pd.DataFrame, labels: Collection[Label]) -> list[DummySet]:
    """The sets of dummy columns among `labels`, with or without holes. No column is in two."""
    wanted = set(labels)
    columns = {}
    for label, column in frame.items():
        values = _as_indicator(column) if label in wanted else None
        if values is not None:
            columns[label] = values
    if len(columns) < 2:
        return []
    indicators = _Indicators(columns)
    found = []
    for members in sorted(_sets(indicators)):
        own = tuple(indicators.labels[member] for member in members)
        found.append(DummySet(own, indicators.reference_dropped(members)))
    return found


def warn_of_dummies(frame: pd.DataFrame, labels: Collection[Label]) -> None:
    """Warn of each set that has holes, since its columns are filled one by one."""
    for dummies in find_dummy_sets(frame, labels):
        if any(frame[label].hasnans for label in dummies.labels):
            wrong = "several levels" if dummies.reference_dropped else "no level or several"
            warn(
                f"Columns {listing(dummies.labels, len(dummies.labels))} look like the 0/1 dummies of one category. "
                f"They are filled as separate columns, so a row may get {wrong}. Join them into one categorical "
                "column, impute that, and make the dummies afterwards."
            )
