"""Marking values as categories: patsy's C(), and R's factor(), relevel() and cut()."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import NoReturn

import numpy as np
import pandas as pd

from lrbayes._core.errors import listing
from lrbayes._core.types import Label
from lrbayes._formulas.columns import Value
from lrbayes._formulas.operators import as_floats


@dataclass(frozen=True, eq=False)
class Category:
    """Values that are to be coded as levels, and what the formula says of the coding."""

    values: Value  # (rows,)
    order: tuple[Label, ...] | None = None  # all the levels that may occur
    labels: tuple[Label, ...] | None = None  # names to show for the levels, in their order
    reference: Label = None  # the level to put first
    contrast: object = None  # anything that patsy takes

    def __eq__(self, other: object) -> NoReturn:
        raise TypeError("compare the column itself, outside C(), factor() or cut()")


def as_category(value: Value) -> Category:
    """Any values as a category, in their declared order if they have one."""
    if isinstance(value, Category):
        return value
    if np.ndim(value) != 1:
        raise TypeError("a category needs one value for each row")
    if isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        return Category(value, tuple(value.dtype.categories))
    return Category(value)


def _as_tuple(values: Value) -> tuple[Label, ...]:
    """Levels as Python's own scalars, which print plainly."""
    return tuple(value.item() if isinstance(value, np.generic) else value for value in values)


def patsy_category(data: Value, contrast: object = None, levels: Value = None) -> Category:
    """Patsy's ``C(data, contrast, levels)``."""
    category = as_category(data)
    if contrast is not None:
        category = replace(category, contrast=contrast)
    if levels is not None:
        category = replace(category, order=_as_tuple(levels))
    return category


def factor(x: Value, levels: Value = None, labels: Value = None) -> Category:
    """R's ``factor(x, levels, labels)``."""
    category = patsy_category(x, levels=levels)
    if labels is not None:
        category = replace(category, labels=_as_tuple(labels))
    return category


def relevel(x: Value, ref: Label) -> Category:
    """R's ``relevel(x, ref)``."""
    return replace(as_category(x), reference=ref)


def cut(x: Value, breaks: Value, labels: Value = None, include_lowest: bool = False, right: bool = True) -> Category:
    """R's ``cut(x, breaks)``: the interval (a, b] of each value, or [a, b) unless `right`."""
    if np.size(breaks) < 2:
        raise ValueError("give cut() its breaks, as in cut(x, c(0, 18, 65, Inf))")
    values = as_floats(x)
    edges = np.sort(as_floats(breaks))
    count = len(edges) - 1
    codes = np.searchsorted(edges, values, "left" if right else "right") - 1
    opening = ["(" if right else "["] * count
    closing = ["]" if right else ")"] * count
    if include_lowest and right:
        codes[values == edges[0]] = 0
        opening[0] = "["
    elif include_lowest:
        codes[values == edges[-1]] = count - 1
        closing[-1] = "]"
    codes[codes >= count] = -1
    names = [f"{opening[at]}{edges[at]:.6g},{edges[at + 1]:.6g}{closing[at]}" for at in range(count)]
    return factor(pd.Categorical.from_codes(codes, names), labels=labels)


def arrange_levels(category: Category, seen: Collection[Label]) -> dict[Label, Label]:
    """The levels that have rows, with the reference first, and the name to show for each."""
    order = _sorted(seen) if category.order is None else list(category.order)
    unlisted = set(seen).difference(order)
    if unlisted:
        raise ValueError(f"its levels lack {listing(_sorted(unlisted))}")
    labels = order if category.labels is None else category.labels
    if len(labels) != len(order):
        raise ValueError(f"it has {len(labels)} labels for {len(order)} levels")
    shown = {level: label for level, label in zip(order, labels, strict=True) if level in seen}
    if category.reference is None:
        return shown
    first = order[_position(category.reference, labels)]
    if first not in shown:
        raise ValueError(f"its reference level {category.reference!r} has no row")
    return {first: shown[first], **shown}


def _sorted(levels: Collection[Value]) -> list[Label]:
    """Levels in their natural order; those of mixed types by type first."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def _position(reference: Label, levels: Sequence[Label]) -> int:
    """Where relevel's `ref` is among the levels. In R a text names a level, and a number counts them from 1."""
    texts = [_as_r_text(level) for level in levels]
    text = _as_r_text(reference)
    named = texts.index(text) if text in texts else None
    counted = None
    if isinstance(reference, int) and not isinstance(reference, bool) and 1 <= reference <= len(levels):
        counted = reference - 1
    positions = {position for position in (named, counted) if position is not None}
    if not positions:
        raise ValueError(f"{reference!r} is none of the levels {listing(levels)}")
    if len(positions) > 1:
        raise ValueError(f"ref={reference} could be a level or its position; put the level in quotes")
    return positions.pop()


def _as_r_text(level: Label) -> str:
    """A level as R prints it: 2.0 is "2", and True is "TRUE"."""
    if isinstance(level, bool):
        return str(level).upper()
    if isinstance(level, Real):
        return f"{float(level):.15g}"
    return str(level)
