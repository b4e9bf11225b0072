"""The columns that belong to the group. Their latent values are jointly normal with its random effects."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Floats, Indices, Matrix, Rng, Tensor
from lrbayes._data.encoding import CodedTable
from lrbayes._data.groups import GroupColumn, disagreeing_rows
from lrbayes._parts.resampling import truncated_normals


class GroupCells(NamedTuple):
    """What is observed of them, in any row of a group. It has a line for each row, or for each group."""

    codes: Matrix  # (m, columns) NaN if unknown
    exact: Matrix  # (m, latent columns) NaN unless known exactly
    lower: Matrix  # (m, latent columns) NaN unless known to lie in an interval
    upper: Matrix

    def by_group(self, groups: Indices, n_groups: int) -> "GroupCells":
        """From a line for each row. Nothing is known of a group that has none."""
        lines = np.full(n_groups, -1)
        lines[groups] = np.arange(len(groups))
        return GroupCells(*(np.where(lines[:, None] < 0, np.nan, cells[lines]) for cells in self))


@dataclass(frozen=True)
class GroupColumns:
    codecs: tuple[GroupColumn, ...] = ()
    positions: tuple[int, ...] = ()  # where each is kept beside the covariates

    @cached_property
    def starts(self) -> list[int]:
        """The first latent column of each, and last their number."""
        return np.cumsum([0, *(len(codec.plain.cuts) for codec in self.codecs)]).tolist()

    @property
    def width(self) -> int:
        return self.starts[-1]

    def encode(self, table: CodedTable, groups: Indices) -> GroupCells:
        """Give each row what is observed in any row of its group."""
        codes = np.empty((len(groups), len(self.codecs)))
        exact, lower, upper = np.full((3, len(groups), self.width), np.nan)
        for at, codec in enumerate(self.codecs):
            wrong = disagreeing_rows(table.frame[codec.label], groups)
            if len(wrong):
                raise DataError(
                    f"Column {codec.label!r} has one value in each group, but row {listing(table.frame.index[wrong])} "
                    "differs from the rest of its group. Correct or empty the cells that are wrong."
                )
            of_groups = np.full(groups.max(initial=0) + 1, np.nan)
            np.fmax.at(of_groups, groups, table.codes[codec.label])
            codes[:, at] = of_groups[groups]
            latent_columns = codec.plain.encode(codes[:, at], np.ones(len(groups), bool))
            for column, cells in enumerate(latent_columns, self.starts[at]):
                exact[:, column] = cells.exact
                if cells.intervals is not None:
                    lower[:, column], upper[:, column] = cells.intervals
        return GroupCells(codes, exact, lower, upper)

    def decode(self, at: int, latent: Floats, xp: ModuleType = np) -> Floats:
        """One column's codes (groups,), from the latent values of all (groups, width or more)."""
        codec = self.codecs[at].plain
        return codec.decode(latent[:, self.starts[at] : self.starts[at + 1]], np.array(codec.cuts[0] or ()), xp)

    def redraw_intervals(
        self, deviations: Matrix, mean: Floats, precision: Matrix, cells: GroupCells, rng: Rng
    ) -> None:
        """Draw each interval cell in place from its truncated normal, given the rest of its group (groups, D)."""
        for column in np.flatnonzero(~np.isnan(cells.lower).all(0)):
            groups = np.flatnonzero(~np.isnan(cells.lower[:, column]))
            sd = precision[column, column] ** -0.5
            centre = deviations[groups, column] - deviations[groups] @ precision[column] * sd**2
            lower = (cells.lower[groups, column] - mean[column] - centre) / sd
            upper = (cells.upper[groups, column] - mean[column] - centre) / sd
            with np.errstate(all="ignore"):
                deviations[groups, column] = centre + sd * truncated_normals(lower, upper, rng)[0]

    def add_cells(self, name: str, cells: GroupCells) -> Tensor:
        """Add the unknown latent cells to the PyMC model in context, with a flat density. Return all (groups, width).

        A standard normal variable stands for each. One in an interval is mapped to the same quantile within it.
        """
        import pymc as pm
        import pytensor.tensor as pt

        table = pt.constant(np.nan_to_num(cells.exact))
        is_free = np.isnan(cells.exact)
        if not is_free.any():
            return table
        values = pm.Normal(f"{name}_cells", shape=int(is_free.sum()))
        bounded = np.flatnonzero(~np.isnan(cells.lower[is_free]))
        if len(bounded):
            below = ndtr(cells.lower[is_free][bounded])
            mass = ndtr(cells.upper[is_free][bounded]) - below
            values = pt.set_subtensor(
                values[bounded], pm.math.probit(below + mass * pm.math.invprobit(values[bounded]))
            )
        pm.Potential(f"{name}_cells_start", 0.5 * (values**2).sum())
        return pt.set_subtensor(table[is_free.nonzero()], values)
