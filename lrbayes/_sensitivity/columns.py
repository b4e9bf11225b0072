"""What a departure means for each kind of column."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError, listing
from lrbayes._core.types import Label, Vector
from lrbayes._data.codecs import Constant, Levels, Numbers
from lrbayes._data.dependents import Dependent
from lrbayes._data.detect import as_floats, holds_numbers
from lrbayes._data.encoding import Encoding
from lrbayes._data.kinds import Continuous
from lrbayes._data.scale import Scale
from lrbayes._sensitivity.departures import unit_of
from lrbayes._sensitivity.plans import Plan
from lrbayes._tables import CompletedTables


class Target(NamedTuple):
    """The variable that moves for a column: the column itself, or the category of which it is a 0/1 column."""

    codec: Numbers | Levels
    level: int | None = None  # the code whose odds change, unless all the levels move up in their order

    def scores(self, codes: Vector) -> Vector:
        """The numbers whose mean tells how far the cells have moved."""
        if not isinstance(self.codec, Levels):
            return codes
        steps = np.array(self.codec.steps) if self.level is None else np.eye(len(self.codec.levels))[self.level]
        return np.where(np.isnan(codes), np.nan, steps[np.nan_to_num(codes).astype(int)])


def _without_fit(tables: CompletedTables, label: Label) -> Target:
    """Tables alone tell nothing of a category's odds, nor of a number's bounds."""
    column = tables.as_imputed().frame(0)[label]
    is_number = holds_numbers(column) and column.dtype.kind != "b" and not isinstance(column.dtype, pd.CategoricalDtype)
    if not is_number or set(column.dropna()) == {0, 1}:
        raise ModelError(
            f"Column {label!r} is not numeric, or holds only 0 and 1, and these tables have no fit to tell the odds of "
            "its levels. Impute with lb.impute or lb.fit, or name a numeric column."
        )
    return Target(Numbers(label, Continuous(), Scale()))


def _second_level(codec: Levels, column: pd.Series) -> object:
    """Of two levels without an order, the one that a regression takes for the event."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return max(codec.levels, key=list(column.dtype.categories).index)
    return max(codec.levels, key=lambda level: level if codec.numeric else str(level))  # type: ignore[arg-type,return-value]


def _of_levels(codec: Levels, column: pd.Series, level: object) -> Target:
    """A category moves towards `level`, or else upwards."""
    if level is None and codec.ordered:
        return Target(codec)
    if level is None and len(codec.levels) > 2:
        raise ModelError(
            f"The levels of {codec.label!r} have no order. Say with level= which one becomes more or less likely: "
            f"{listing(codec.levels)}."
        )
    if level is None:
        level = _second_level(codec, column)
    if level not in codec.levels:
        raise ModelError(f"Column {codec.label!r} has no level {level!r}; it holds {listing(codec.levels)}.")
    return Target(codec, codec.levels.index(level))


def _with_fit(encoding: Encoding, column: pd.Series, level: object) -> Target:
    label = column.name
    for dummies in encoding.joined:
        if label in dummies.members:
            row = {member: np.array([float(member == label)]) for member in dummies.members}
            return Target(dummies.codec, int(dummies.codes(row)[0]))
    codec = encoding.by_label[label]
    if isinstance(codec, Constant):
        raise ModelError(f"Column {label!r} has one observed value only, so it cannot be varied; choose another.")
    if isinstance(codec, Dependent):
        inputs = listing(codec.expression.labels)
        raise ModelError(f"Column {label!r} is computed from {inputs}, so it cannot be varied; name an input.")
    return _of_levels(codec, column, level) if isinstance(codec, Levels) else Target(codec)


def targets_of(plan: Plan, tables: CompletedTables, encoding: Encoding | None, level: object) -> dict[Label, Target]:
    """What moves for each column of the plan."""
    if encoding is None:
        targets = {label: _without_fit(tables, label) for label in plan.labels}
    else:
        targets = {label: _with_fit(encoding, tables.table.frame[label], level) for label in plan.labels}
    if level is not None and not any(isinstance(target.codec, Levels) for target in targets.values()):
        raise ModelError(f"level= is for categories, and {listing(targets)} is numeric.")
    if len({target.codec.label for target in targets.values()}) < len(targets):
        raise ModelError(f"Some of {listing(targets)} are 0/1 columns of the same category; name only one of those.")
    for label, target in targets.items():
        if plan.parameter == "factor" and (isinstance(target.codec, Levels) or target.codec.clock is not None):
            raise ModelError(f"Column {label!r} holds categories or times, which cannot be multiplied; give deltas=.")
    return targets


def codes_in(frame: pd.DataFrame, targets: Mapping[Label, Target], encoding: Encoding | None) -> dict[Label, Vector]:
    """Completed rows as codes, by variable."""
    if encoding is None:
        return {label: as_floats(frame[label]) for label in targets}
    return encoding.variable_codes(frame)


def _meaning(parameter: str, label: Label, target: Target) -> str:
    """The unit of one column's departure."""
    codec = target.codec
    if isinstance(codec, Numbers):
        is_time = parameter == "delta" and codec.clock is not None
        return f"days of {label!r}" if is_time else unit_of(parameter, {label: 1.0}, [])
    if codec.label != label:
        subject = f"{label!r} being 1"
    elif target.level is not None:
        subject = f"{label!r} being {codec.levels[target.level]!r}"
    elif len(codec.levels) == 2:
        subject = f"{label!r} being {codec.levels[1]!r}"
    else:
        subject = f"a higher {label!r} (in the order {listing(codec.levels)})"
    if parameter == "slope":
        return f"log odds of a hole per standard deviation of {subject}"
    return f"log odds of {subject}"


def unit_of_plan(plan: Plan, targets: Mapping[Label, Target]) -> str:
    """The unit of the grids, in words."""
    phrases = []
    for label, multiple in plan.multiples.items():
        times = "" if multiple == 1 else f" (times {multiple:g})"
        phrases.append(_meaning(plan.parameter, label, targets[label]) + times)
    return " and ".join(phrases)
