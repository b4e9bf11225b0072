"""The order of a trial's visits."""

import re

import pandas as pd

from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Label
from lrbayes._data.detect import holds_numbers

_NUMBERED = re.compile(r"(?P<before>\D*?)(?P<number>(?:(?<![\w-])-)?\d+(?:\.\d+)?)(?P<after>\D*)")


def _by_their_numbers(labels: list[Label]) -> list[Label] | None:
    """Labels such as "Week 2" and "Week 10" in order, if they differ in one number alone."""
    matches = [_NUMBERED.fullmatch(str(label).strip().lower()) for label in labels]
    found = [match for match in matches if match is not None]
    numbers = [float(match["number"]) for match in found]
    wordings = {(match["before"].strip(), match["after"].strip().removesuffix("s")) for match in found}
    if len(set(numbers)) < len(labels) or len(wordings) > 1:
        return None
    return [label for _, label in sorted(zip(numbers, labels, strict=True), key=lambda pair: pair[0])]


def ordered_visits(column: pd.Series, given: object) -> list[Label]:
    """The visits from first to last: as `given`, or as the complete column's own values tell."""
    seen: list[Label] = column.drop_duplicates().tolist()
    if given is not None:
        visits = as_labels(given)
        if len(set(visits)) < len(visits) or set(visits) != set(seen):
            raise DataError(
                f"visits= must list each value of {column.name!r} once, in order; they are {listing(seen, 20)}."
            )
        return visits
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if is_ordered or holds_numbers(column) or column.dtype.kind in "mM":
        return list(column.drop_duplicates().sort_values().tolist())
    numbered = seen if len(seen) == 1 else _by_their_numbers(seen)
    if numbered is None:
        raise DataError(
            f"The order of the visits in {column.name!r} cannot be told from their labels {listing(seen, 20)}. "
            "List them from first to last in visits=."
        )
    return numbered
