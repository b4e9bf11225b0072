"""The one or two grids that `Imputations.sensitivity` is asked for."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.arguments import require_columns
from lrbayes._core.errors import ModelError, check_number, listing
from lrbayes._core.types import Label, Mask
from lrbayes._data.marks import row_mask
from lrbayes._sensitivity.departures import DoubtedCells, checked_grid, multiples_of, origin_of
from lrbayes._tables import Cells

Point: TypeAlias = tuple[float, ...]
"""A value of each grid."""


class Axis(NamedTuple):
    """One grid, and the holes that move along it."""

    key: Label  # its name in the user's dict, or None
    values: list[float]
    doubted: DoubtedCells


class Plan(NamedTuple):
    """All the departures to try."""

    parameter: str  # "slope", "delta" or "factor"
    axes: list[Axis]

    @property
    def names(self) -> list[str]:
        """The grids' columns in the result."""
        if len(self.axes) == 1:
            return [self.parameter]
        return [f"{self.parameter}[{axis.key}]" for axis in self.axes]

    @property
    def labels(self) -> list[Label]:
        """The columns that move."""
        return list(self.multiples)

    @property
    def multiples(self) -> dict[Label, float]:
        """Each column's multiple of its grid's value."""
        return {label: multiple for axis in self.axes for label, multiple in axis.doubted.multiples.items()}

    @property
    def origin(self) -> Point:
        """No departure."""
        return (origin_of(self.parameter),) * len(self.axes)

    @property
    def points(self) -> list[Point]:
        """Every combination of the grids' values."""
        return list(itertools.product(*(axis.values for axis in self.axes)))

    def rows_of(self, label: Label) -> Mask:
        """The rows in which a column moves along any grid."""
        return np.logical_or.reduce([axis.doubted.rows for axis in self.axes if label in axis.doubted.multiples])


def _the_one_given(slopes: object, deltas: object, factors: object) -> tuple[str, object]:
    """The kind of departure and its grids; by default slopes from -2 to 2."""
    each = {"slope": slopes, "delta": deltas, "factor": factors}
    given = [(parameter, grids) for parameter, grids in each.items() if grids is not None]
    if len(given) > 1:
        raise ModelError("Give only one of slopes= (a selection model), deltas= (added) and factors= (multiplied).")
    return given[0] if given else ("slope", np.linspace(-2, 2, 9))


def _named_grids(parameter: str, grids: object, where: object, labels: list[Label]) -> dict[Label, object]:
    """The grids by name. A name is a column, or a key of `where`."""
    if not isinstance(grids, Mapping):
        grids = dict.fromkeys(where if isinstance(where, Mapping) else [None], grids)
    elif not isinstance(where, Mapping) and set(grids) != set(labels):
        raise ModelError(
            f"The names of {parameter}s= ({listing(grids)}) must be the columns of column= ({listing(labels)}), or "
            "else the keys of a dict where=, which gives each name its rows."
        )
    if isinstance(where, Mapping) and set(where) != set(grids):
        raise ModelError(f"where= names {listing(where)} and {parameter}s= names {listing(grids)}; use the same names.")
    if len(grids) not in (1, 2):
        raise ModelError(f"Give one grid for a curve or two for a map, not {len(grids)}.")
    return dict(grids)


def _doubted(
    frame: pd.DataFrame, filled: Cells, multiples: dict[Label, float], mark: object, role: str
) -> DoubtedCells:
    """The cells of one grid, of which each column must have some."""
    rows = np.ones(len(frame), bool) if mark is None else row_mask(frame, mark, role)
    for label, multiple in multiples.items():
        check_number(f"The multiple for {label!r}", multiple)
        if label not in filled or not rows[filled[label]].any():
            among = "" if mark is None else f" in the rows of {role}"
            raise ModelError(f"Column {label!r} has no imputed cell{among} to vary.")
    return DoubtedCells(multiples, rows)


def read_plan(
    frame: pd.DataFrame, filled: Cells, column: object, where: object, slopes: object, deltas: object, factors: object
) -> Plan:
    """Read the user's arguments. `frame` is the data with its holes, and `filled` their positions."""
    parameter, given = _the_one_given(slopes, deltas, factors)
    multiples = multiples_of(column, frame.columns)
    require_columns(list(multiples) or [None], frame.columns, "column")
    grids = _named_grids(parameter, given, where, list(multiples))
    by_column = isinstance(given, Mapping) and set(grids) == set(multiples)
    axes = []
    for key, grid in grids.items():
        own = {key: multiples[key]} if by_column else multiples
        if isinstance(where, Mapping):
            doubted = _doubted(frame, filled, own, where[key], f"where[{key!r}]")
        else:
            doubted = _doubted(frame, filled, own, where, "where")
        axes.append(Axis(key, checked_grid(parameter, grid).values, doubted))
    if parameter == "factor" and min(axis.values[0] for axis in axes) < 0:
        raise ModelError("Each factor must be 0 or more; 1 leaves the imputations as they are.")
    if parameter == "factor" and set(multiples.values()) != {1}:
        raise ModelError("Multiples in column= go with deltas= or slopes=; for factors=, give each column a grid.")
    return Plan(parameter, axes)
