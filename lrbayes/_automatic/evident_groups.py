"""Noticing that rows come in groups: a repeated identifier on which other columns clearly depend.

A measurement such as age repeats too, but rows of neighbouring ages are alike. So the variance between groups is
estimated from the differences between neighbouring labels (as by von Neumann's ratio), to which a trend adds little.
"""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from lrbayes._automatic.candidates import Request
from lrbayes._core.errors import listing, warn
from lrbayes._core.types import Indices, Label, Vector
from lrbayes._data.detect import as_floats, detect, holds_numbers
from lrbayes._models.binding_outcome import bar_labels, formula_of

_FEWEST_GROUPS = 20  # fewer are an ordinary category
_FEWEST_NAMED_GROUPS = 10  # under an identifier's name
_LEAST_LABELLED_SHARE = 0.9
_LEAST_ROWS_PER_GROUP = 1.5
_LEAST_DENSITY = 0.9  # the share of the whole numbers in their range that labels take
_MOST_RUNS_PER_GROUP = 1.2

_LEAST_CORRELATION = 0.05
_LEAST_ROUGH_SHARE = 0.4  # of the variance between groups
_FALSE_ALARMS = 1e-4  # for each column that may hold labels
_MOST_COLUMNS = 30

_LABEL_NAME = re.compile(
    r"(?i:(^|[\W_])(id|code|sch|school|class|classroom|teacher|pupil|student|patient|subject|participant|person|family"
    r"|household|cluster|group|psu|site|cent(re|er)|clinic|hospital|study|cohort|country|firm|batch|litter)"
    r"[\W_]?(id|no|nr|number)?$|^id[\W_])|[a-z](Id|ID)$"
)


class EvidentGrouping(NamedTuple):
    label: Label
    n_groups: int
    correlations: dict[Label, float]  # intraclass, of the columns that clearly depend on it


def _are_numbered_like_groups(numbers: Vector, n_groups: int) -> bool:
    """Whether whole numbers (n,) leave hardly a gap, or each stand in one run of rows."""
    n_runs = 1 + np.count_nonzero(np.diff(numbers))
    is_dense = n_groups >= _LEAST_DENSITY * (np.ptp(numbers) + 1)
    return bool(is_dense or n_runs <= _MOST_RUNS_PER_GROUP * n_groups)


def _groups_of(column: pd.Series) -> Indices | None:
    """Each row's group (n,) in the order of the labels, or -1 for a hole; None unless the column may hold labels."""
    if column.dtype.kind in "bcmM" or column.count() < _LEAST_LABELLED_SHARE * len(column):
        return None
    numbers = None
    if holds_numbers(column):
        numbers = column.dropna().to_numpy(float)
        if not np.isfinite(numbers).all() or (numbers != np.rint(numbers)).any():
            return None
    try:
        groups, labels = pd.factorize(column, sort=True)
    except (TypeError, NotImplementedError):  # nested values
        return None
    is_named = bool(_LABEL_NAME.search(str(column.name)))
    fewest = _FEWEST_NAMED_GROUPS if is_named else _FEWEST_GROUPS
    if not fewest <= len(labels) <= column.count() / _LEAST_ROWS_PER_GROUP:
        return None
    if numbers is not None and not is_named and not _are_numbered_like_groups(numbers, len(labels)):
        return None
    return groups


def clear_correlation(values: Vector, groups: Indices, level: float) -> float:
    """The intraclass correlation of values (n,), or 0 if it is small, a trend, or not significant at this level."""
    seen = ~np.isnan(values) & (groups >= 0)
    values = values[seen]
    is_present = np.bincount(groups[seen]) > 0
    groups = (is_present.cumsum() - 1)[groups[seen]]
    sizes = np.bincount(groups)
    df_between = len(sizes) - 1
    df_within = len(values) - len(sizes)
    if min(len(sizes), df_within) < _FEWEST_NAMED_GROUPS or np.ptp(values) == 0:
        return 0.0

    means = np.bincount(groups, values) / sizes
    within = max(((values - means[groups]) ** 2).sum() / df_within, 1e-12 * values.var())
    mean_square = sizes @ (means - values.mean()) ** 2 / df_between
    usual_size = (len(values) - sizes @ sizes / len(values)) / df_between
    between = (mean_square - within) / usual_size

    weights = 1 / (1 / sizes[1:] + 1 / sizes[:-1])
    mean_square_of_steps = weights @ np.diff(means) ** 2 / df_between
    rough = (mean_square_of_steps - within) / (2 * weights.mean())
    # Successive steps share a mean, which costs a third of their degrees of freedom.
    p_value = fdtrc(2 * df_between / 3, df_within, mean_square_of_steps / within)

    is_large = min(between, rough) >= _LEAST_CORRELATION * (between + within)
    if p_value < level and is_large and rough >= _LEAST_ROUGH_SHARE * between:
        return float(between / (between + within))
    return 0.0


def _ranks(frame: pd.DataFrame, exclude: Collection[Label]) -> dict[Label, Vector]:
    """Those of the numeric columns, or of the ones with most holes. Ranks keep an outlier from making a group."""
    ranks: dict[Label, Vector] = {}
    for at in np.argsort(frame.count().to_numpy(), kind="stable"):
        label = frame.columns[at]
        column = frame.iloc[:, at]
        if label not in exclude and holds_numbers(column) and detect(column, by_values=True) != "identifiers":
            ranks[label] = pd.Series(as_floats(column)).rank().to_numpy()
        if len(ranks) == _MOST_COLUMNS:
            break
    return ranks


def evident_grouping(
    frame: pd.DataFrame, exclude: Collection[Label] = (), explained: Collection[Label] = ()
) -> EvidentGrouping | None:
    """The grouping that tells most of the other columns, if any is evident.

    An excluded column may name the groups. One whose role the user has `explained` may not.
    """
    found = []
    ranks = None
    for label, column in frame.items():
        groups = None if label in explained else _groups_of(column)
        if groups is None:
            continue
        if ranks is None:
            ranks = _ranks(frame, exclude)
        others = [other for other in ranks if other != label]
        correlations = {other: clear_correlation(ranks[other], groups, _FALSE_ALARMS / len(others)) for other in others}
        clear = {other: correlation for other, correlation in correlations.items() if correlation}
        if clear:
            found.append(EvidentGrouping(label, int(groups.max()) + 1, clear))
    return max(found, key=lambda grouping: sum(grouping.correlations.values()), default=None)


def warn_of_evident_grouping(frame: pd.DataFrame, request: Request) -> None:
    """Warn if the rows come in groups, and the request says nothing of any."""
    if request.groups:
        return
    explained = [*request.covariates, *(label for label, kind in request.columns.items() if kind != "auto")]
    if request.outcome is not None:
        formula = formula_of(request.outcome, frame)
        if bar_labels(formula):
            return
        explained += formula.labels
    grouping = evident_grouping(frame, request.exclude, explained)
    if grouping is None:
        return
    name = listing([grouping.label])
    dependent = sorted(grouping.correlations, key=lambda label: -grouping.correlations[label])
    warn(
        f"The rows seem to come in {grouping.n_groups:,} groups by {name}, within which they are alike in "
        f"{listing(dependent, 3)}. They are imputed as independent rows, which distorts the differences between "
        f"groups and the intervals of an analysis. Give groups={name}; or, if it is an ordinary predictor, name it in "
        "covariates=."
    )
