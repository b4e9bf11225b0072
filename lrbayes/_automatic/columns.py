"""The kind that `lb.impute` gives each column, and which of them act as causes of the others."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import pdtrc

from lrbayes._core.types import Label, Vector
from lrbayes._data.detect import as_floats, detect, holds_numbers
from lrbayes._data.groups import observed_rows
from lrbayes._data.kinds import Binary, Bounded, Continuous, Count, Empirical, Kind, Nominal, Positive
from lrbayes._models.binding_groups import Groupings
from lrbayes._models.binding_outcome import formula_of
from lrbayes._models.groups import Groups
from lrbayes._models.outcome import Outcome

_MOST_LEVELS = 100
_ROWS_PER_LEVEL = 5
# The model of the covariates costs about the cube of their number. Many binary items suit a factor model better.
_MOST_COVARIATES = 40
_MOST_TERMS = 200
_ROWS_PER_TERM = 3

_NEIGHBOURS = 3  # on each side of a value
_HEAP_OVER_NEIGHBOURS = 2.5
_LEAST_HEAPED_SHARE = 1 / 3


class ColumnRoles(NamedTuple):
    kinds: dict[Label, Kind | str]  # of every column that is not excluded; "auto" for one that is passed through
    covariates: list[Label]
    outcome: Outcome | None = None
    groups: tuple[Groups, ...] = ()


def is_heaped(observed: Vector) -> bool:
    """Whether a third of the values (n,) lie in heaps: values that are far more common than those around them.

    Rounding alone makes none, since it leaves neighbours about equally common.
    """
    _, counts = np.unique(observed, return_counts=True)
    if len(counts) <= 2 * _NEIGHBOURS:
        return False
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS, mode="reflect"), 2 * _NEIGHBOURS + 1)
    usual = np.median(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)
    by_chance = pdtrc(counts - 1, usual)
    is_heap = (counts >= _HEAP_OVER_NEIGHBOURS * usual) & (by_chance < 0.01 / len(counts))
    return bool(counts[is_heap].sum() >= _LEAST_HEAPED_SHARE * len(observed))


def _has_many_levels(column: pd.Series) -> bool:
    """Whether text repeats so much that it is a category, though of more levels than a latent model can take."""
    levels = column.nunique()
    return levels <= _MOST_LEVELS and column.count() >= _ROWS_PER_LEVEL * levels


def _kind(column: pd.Series) -> Kind | str:
    found = detect(column, by_values=True)
    if found == "identifiers or free text" and _has_many_levels(column):
        return Nominal()
    if not isinstance(found, Kind):
        return "auto"
    if isinstance(found, Continuous | Positive | Bounded | Count) and holds_numbers(column):
        values = as_floats(column)
        if is_heaped(values[~np.isnan(values)]):
            return Empirical()
    return found


def _covariates(
    frame: pd.DataFrame, kinds: Mapping[Label, Kind | str], named: Collection[Label], causes: Collection[Label]
) -> list[Label]:
    """Those that were named and then the unordered categories, those of most levels first, as far as rows allow."""
    unordered = [label for label in causes if isinstance(kinds.get(label), Binary | Nominal) and label not in named]
    n_levels = {label: frame[label].nunique() for label in unordered}
    categories = sorted((label for label in unordered if n_levels[label] > 1), key=lambda label: -n_levels[label])
    if len(categories) > _MOST_COVARIATES:
        categories = [label for label in categories if n_levels[label] > 2][:_MOST_COVARIATES]

    chosen = list(named)
    terms_left = min(_MOST_TERMS, len(frame) / _ROWS_PER_TERM)
    for label in categories:
        if n_levels[label] - 1 <= terms_left and 2 * n_levels[label] <= frame[label].count():
            chosen.append(label)
            terms_left -= n_levels[label] - 1
    others = [label for label, kind in kinds.items() if isinstance(kind, Kind) and label not in chosen]
    # A model needs one column that is not a covariate.
    if len(chosen) > len(named) and not any(frame[label].nunique() > 1 for label in others):
        chosen.pop()
    return chosen


def choose_roles(
    frame: pd.DataFrame,
    declared: Mapping[Label, Kind | str],
    exclude: Collection[Label],
    covariates: Collection[Label],
    outcome: Outcome | None = None,
    groups: tuple[Groups, ...] = (),
) -> ColumnRoles:
    """What the user declared, and for the other columns what their values suggest."""
    formula = None if outcome is None else formula_of(outcome, frame)
    responses = () if formula is None else formula.outcome.labels
    groupings = Groupings.of(frame, groups, outcome)
    aside = {*exclude, *responses, *groupings.labels, *groupings.regressors}
    owners = groupings.owners([label for label in frame.columns if label not in aside])
    kinds: dict[Label, Kind | str] = {}
    for label, column in frame.items():
        if label in aside:
            continue
        if label in owners:
            column = column.iloc[observed_rows(column, owners[label].groups)]
        asked = declared.get(label, "auto")
        kinds[label] = _kind(column) if asked == "auto" and label not in covariates else asked
    # A category that the analysis lacks may follow from the outcome, which a covariate cannot.
    causes = list(kinds) if formula is None else formula.labels
    # One that belongs to the group is filled among the groups.
    causes = [label for label in causes if label not in owners or not frame[label].hasnans]
    chosen = _covariates(frame, kinds, covariates, causes)
    for label, kind in kinds.items():
        is_left_over = isinstance(kind, Nominal) and label not in chosen and label not in declared
        if is_left_over and not isinstance(detect(frame[label], by_values=True), Kind):
            kinds[label] = "auto"
    return ColumnRoles(
        kinds | {label: kind for label, kind in declared.items() if label not in kinds}, chosen, outcome, groups
    )
