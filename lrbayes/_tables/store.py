"""Completed tables, stored as the data once plus the filled cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeAlias

import numpy as np
import pandas as pd

from lrbayes._core.types import Label, Mask
from lrbayes._data.containers import Table
from lrbayes._tables.derived import Computed, Derived

Cells: TypeAlias = dict[Label, np.ndarray]
"""For each column, an array with one entry per filled cell."""


class Tables(Protocol):
    """m completed tables. Each is made when asked for, and is the caller's to edit."""

    def __len__(self) -> int: ...

    def frame(self, at: int) -> pd.DataFrame:
        """A table as a pandas frame."""

    def container(self, at: int) -> object:
        """A table in the container that the user gave."""

    def select(self, which: slice) -> "Tables":
        """Some of the tables."""

    def assign(self, rules: Mapping[str, object]) -> "Tables":
        """The tables with more derived columns."""

    def in_memory(self, purpose: str) -> "CompletedTables":
        """The store of the cells. Tables that are too large to have one refuse, and name the purpose."""


@dataclass(frozen=True, eq=False)
class CompletedTables:
    """`Tables` whose data and filled cells are in memory."""

    table: Table  # the data, in which the filled cells may hold anything
    rows: Cells  # the positions of the filled cells
    cells: Sequence[Cells]  # their values in each table
    derived: tuple[Derived, ...] = ()
    computed: tuple[Computed, ...] = ()  # derived columns whose rules are gone; they come before the others

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def derived_names(self) -> list[str]:
        """The columns that `assign` added or replaced."""
        names = [column.name for column in self.computed] + [column.name for column in self.derived]
        return list(dict.fromkeys(names))

    def _before_rules(self, at: int) -> pd.DataFrame:
        """A table with all that is stored of it."""
        frame = self.table.filled(self.rows, self.cells[at])
        for column in self.computed:
            frame = column.added_to(frame, at)
        return frame

    def frame(self, at: int) -> pd.DataFrame:
        """A table as a pandas frame."""
        frame = self._before_rules(at)
        for column in self.derived:
            frame = column.added_to(frame)
        return frame

    def container(self, at: int) -> object:
        """A table in the container that the user gave."""
        changed = dict.fromkeys([*self.rows, *self.derived_names])
        return self.table.restore(self.frame(at), list(changed))

    def select(self, which: slice) -> "CompletedTables":
        """Some of the tables."""
        cells = [self.cells[at] for at in range(len(self))[which]]
        computed = tuple(column._replace(values=column.values[which]) for column in self.computed)
        return replace(self, cells=cells, computed=computed)

    def assign(self, rules: Mapping[str, object]) -> "CompletedTables":
        """The tables with more derived columns."""
        added = [Derived.of(name, rule) for name, rule in rules.items()]
        result = replace(self, derived=(*self.derived, *added))
        if len(self):
            # A faulty rule should fail here rather than at first use.
            result.frame(0)
        return result

    def in_memory(self, purpose: str) -> "CompletedTables":
        """These tables themselves."""
        return self

    def as_imputed(self) -> "CompletedTables":
        """The tables without their derived columns."""
        return replace(self, derived=(), computed=())

    def frozen(self) -> "CompletedTables":
        """The same tables, with every cell drawn and every rule run once and for all."""
        drawn = replace(self, cells=[self.cells[at] for at in range(len(self))])
        if not self.derived:
            return drawn
        rows = drawn.filled_rows()
        computed = tuple(Computed(name, [], rows.get(name)) for name in self.derived_names)
        for at in range(len(self)):
            frame = drawn.frame(at)
            for column in computed:
                series = frame[column.name]
                values = series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array
                # A view would keep the whole of each table in memory.
                column.values.append(values.copy())
        return replace(drawn, derived=(), computed=computed)

    def filled_rows(self) -> Cells:
        """The positions of the cells that were filled, or are derived from a filled cell of their row."""
        rows = dict(self.rows)
        for stored in self.computed:
            rows.pop(stored.name, None)
            if stored.rows is not None:
                rows[stored.name] = stored.rows
        if not self.derived:
            return rows
        frame = self._before_rules(0)
        for column in self.derived:
            inherited = [rows[label] for label in column.inputs(frame, list(rows))]
            rows.pop(column.name, None)
            if inherited:
                rows[column.name] = np.unique(np.concatenate(inherited))
            frame = column.added_to(frame)
        return rows

    def with_holes(self, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """The data with its holes, given all the completed frames.

        A derived column is on the scale that it has in them. It is empty where it rests on a filled cell of its
        row, and wherever else the tables disagree, as they do after centring on an imputed mean.
        """
        frame = self.table.frame.copy()
        holes = {label: np.isin(np.arange(len(frame)), rows) for label, rows in self.filled_rows().items()}
        for name in self.derived_names:
            frame[name] = frames[0][name]
            holes[name] = holes.get(name, np.False_) | varying(column_codes(frames, name))
        for label, hole in holes.items():
            if frame[label][hole].notna().any():
                frame[label] = _emptied(frame[label], hole)
        return frame


def column_codes(frames: Sequence[pd.DataFrame], label: Label) -> np.ndarray:
    """One column of m frames as codes (m, rows) that are equal where the cells are, and -1 where they are empty."""
    stacked = pd.concat([frame[label] for frame in frames], ignore_index=True)
    try:
        codes = pd.factorize(stacked)[0]
    except (TypeError, NotImplementedError):
        # Cells that cannot be hashed, such as lists, are compared by their text.
        codes = pd.factorize(stacked.map(repr, na_action="ignore"))[0]
    return codes.reshape(len(frames), -1)


def varying(codes: np.ndarray) -> Mask:
    """The rows (rows,) in which the tables disagree, from `column_codes`."""
    return np.any(codes != codes[0], axis=0)


def _emptied(column: pd.Series, holes: Mask) -> pd.Series:
    """The column with some cells empty. NumPy's booleans cannot be, and would become objects."""
    if column.dtype == np.dtype(bool):
        column = column.astype("boolean")
    return column.mask(holes)
