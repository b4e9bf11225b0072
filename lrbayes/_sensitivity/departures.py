"""The departures from "missing at random" that the user asks for."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import ModelError, check_number, listing
from lrbayes._core.types import Label, Mask
from lrbayes._data.encoding import row_mask
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._models.mechanisms import Mechanism, SelfMasking
from lrbayes._models.specs import Model


class Grid(NamedTuple):
    """The sizes of departure to try."""

    parameter: str  # "slope" of a selection model, or "delta" of a pattern mixture
    values: list[float]  # in rising order


class DoubtedCells(NamedTuple):
    """The holes that depart from "missing at random"."""

    multiples: dict[Label, float]  # of the grid's value, for each of their columns
    rows: Mask  # (n,)

    @property
    def labels(self) -> list[Label]:
        """The columns."""
        return list(self.multiples)

    def at(self, value: float) -> dict[Label, float]:
        """Each column's slope or delta at one value of the grid."""
        return {label: value * multiple for label, multiple in self.multiples.items()}


def origin_of(parameter: str) -> float:
    """The value that is no departure."""
    return 1.0 if parameter == "factor" else 0.0


def as_grid(slopes: object, deltas: object) -> Grid:
    """The one of the two that was given, or slopes from -2 to 2."""
    if slopes is not None and deltas is not None:
        raise ModelError("Give slopes= (a selection model) or deltas= (a pattern mixture), not both.")
    if deltas is not None:
        return checked_grid("delta", deltas)
    if slopes is None:
        slopes = np.linspace(-2, 2, 9)
    return checked_grid("slope", slopes)


def checked_grid(parameter: str, given: object) -> Grid:
    """One number or several, sorted and without repeats."""
    values = as_labels(given)
    # An empty list is refused in the same words as a value that is no number.
    for value in values or [None]:
        check_number(f"Each {parameter}", value)
    distinct = set(np.array(values, float).tolist())
    return Grid(parameter, sorted(distinct))


def multiples_of(column: object, known: Collection[Label]) -> dict[Label, float]:
    """Each column's multiple of the grid's value, which is 1 unless a dict gives it."""
    if isinstance(column, Mapping):
        return dict(column)
    return dict.fromkeys(as_labels(column, known), 1.0)


def doubted_cells(data: IncompleteTable, column: object, where: object) -> DoubtedCells:
    """Read the user's `column` and `where`."""
    frame = data.frame
    multiples = multiples_of(column, frame.columns)
    # Naming no column is refused in the same words as naming one that the table lacks.
    require_columns(list(multiples) or [None], frame.columns, "column")
    if where is None:
        rows = np.ones(len(frame), bool)
        among = ""
    else:
        rows = row_mask(frame, where, "where")
        among = " in these rows"
    for label, multiple in multiples.items():
        check_number(f"The multiple for {label!r}", multiple)
        holes = frame[label].isna().to_numpy() & data.applies(label)
        if not (holes & rows).any():
            raise ModelError(f"Column {label!r} has no missing cell{among} to vary.")
    return DoubtedCells(multiples, rows)


def with_selection(model: Model, labels: list[Label], depends_on: object, level: object) -> Model:
    """The model with these columns self-masked last, in place of any mechanism that it had for them."""
    kept: list[Mechanism] = []
    for mechanism in model._mechanisms:
        if not isinstance(mechanism, SelfMasking):
            kept.append(mechanism)
            continue
        others = [label for label in mechanism._columns if label not in labels]
        if others:
            kept.append(replace(mechanism, columns=others))
    return replace(model, missingness=[*kept, SelfMasking(labels, 0.0, depends_on=depends_on, level=level)])


def unit_of(parameter: str, multiples: Mapping[Label, float], latent: Collection[Label]) -> str:
    """The unit of the grid, in words. `latent` are the columns whose deltas act on their latent values."""
    names_by_unit = defaultdict(list)
    for label, multiple in multiples.items():
        if parameter == "slope":
            unit = "log odds of a hole per standard deviation"
        elif parameter == "factor":
            unit = "multiples"
        elif label in latent:
            unit = "latent standard deviations"
        else:
            unit = "the units"
        name = listing([label])
        if multiple != 1:
            name += f" (times {multiple:g})"
        names_by_unit[unit].append(name)
    phrases = [f"{unit} of {', '.join(names)}" for unit, names in names_by_unit.items()]
    return " and ".join(phrases)
