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


def as_grid(slopes: object, deltas: object) -> Grid:
    """The one of the two that was given, or slopes from -2 to 2."""
    if slopes is not None and deltas is not None:
        raise ModelError("Give slopes= (a selection model) or deltas= (a pattern mixture), not both.")
    parameter = "slope" if deltas is None else "delta"
    given = slopes if deltas is None else deltas
    values = as_labels(np.linspace(-2, 2, 9) if given is None else given)
    for value in values or [None]:
        check_number(f"Each {parameter}", value)
    return Grid(parameter, sorted(set(np.array(values, float).tolist())))


def doubted_cells(data: IncompleteTable, column: object, where: object) -> DoubtedCells:
    """Read the user's `column` and `where`."""
    frame = data.frame
    multiples = dict(column) if isinstance(column, Mapping) else dict.fromkeys(as_labels(column, frame.columns), 1.0)
    require_columns(list(multiples) or [None], frame.columns, "column")
    rows = np.ones(len(frame), bool) if where is None else row_mask(frame, where, "where")
    for label, multiple in multiples.items():
        check_number(f"The multiple for {label!r}", multiple)
        if not (frame[label].isna().to_numpy() & rows & data.applies(label)).any():
            among = "" if where is None else " in these rows"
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
    names = defaultdict(list)
    for label, multiple in multiples.items():
        if parameter == "slope":
            unit = "log odds of a hole per standard deviation"
        else:
            unit = "latent standard deviations" if label in latent else "the units"
        names[unit].append(listing([label]) if multiple == 1 else f"{listing([label])} (times {multiple:g})")
    return " and ".join(f"{unit} of {', '.join(own)}" for unit, own in names.items())
