"""The user's table as a matrix of codes, and the way back."""

from typing import NamedTuple

import numpy as np

from lrbayes._core.arguments import as_labels
from lrbayes._core.errors import DataError, listing
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Floats, Indices, Label, Rng, Seed
from lrbayes._data.codecs import Constant, Levels
from lrbayes._data.containers import UserTable, as_table
from lrbayes._data.dummies import warn_of_dummies
from lrbayes._data.encoding import fit_encoding, void_cells
from lrbayes._tables import Cells


class Standardisation(NamedTuple):
    """The map z = (x - centre) / unit."""

    centre: Floats  # (p,)
    unit: Floats  # (p,)

    def apply(self, x: Floats) -> Floats:
        """z (n, p)."""
        return (x - self.centre) / self.unit

    def undo(self, z: Floats) -> Floats:
        """x (n, p)."""
        return self.centre + self.unit * z


class Task(NamedTuple):
    """What an imputer is given. It learns from the first `n_known` rows, and returns an array (n, p) without NaN.

    Of that array, only the cells that are holes in x are read.
    """

    x: Floats  # (n, p) numbers, or a category's codes, with NaN in the holes
    levels: Indices  # (p,) how many each column has; 0 for numbers
    n_known: int
    rng: Rng

    @property
    def known(self) -> Floats:
        """The rows to learn from."""
        return self.x[: self.n_known]

    def standardisation(self, scale: bool = True) -> Standardisation:
        """About the known rows' means and, with `scale`, in their standard deviations."""
        centre = np.nanmean(self.known, axis=0)
        if not scale:
            return Standardisation(centre, np.ones(len(centre)))
        sd = np.nanstd(self.known, axis=0)
        return Standardisation(centre, np.where(sd > 0, sd, 1.0))


class CodedMatrix:
    """The columns of a table that vary and can be modelled, as one matrix."""

    def __init__(self, data: UserTable, exclude: object = (), not_applicable: object = None) -> None:
        self.table = as_table(data)
        frame = self.table.frame
        excluded = as_labels(exclude, frame.columns)
        self.encoding = fit_encoding(frame, kinds=None, exclude=excluded, standardize=True, first_levels={})
        warn_of_dummies(frame, self.encoding.spans)

        codes = self.encoding.codes(frame)
        varying = [codec for codec in self.encoding.codecs if not isinstance(codec, Constant)]
        self.labels = [codec.label for codec in varying]
        self.x = np.column_stack([codes[label] for label in self.labels])
        self.levels = np.array([len(codec.levels) if isinstance(codec, Levels) else 0 for codec in varying])

        void = void_cells(frame, not_applicable)
        self.rows: dict[Label, Indices] = {}  # to be filled, in each column that has any
        for label, column in codes.items():
            holes = np.isnan(column)
            if label in void:
                holes &= ~void[label]
            if holes.any():
                self.rows[label] = np.flatnonzero(holes)

    def task(self, random_seed: Seed) -> Task:
        """The task of learning from all the rows."""
        return Task(self.x, self.levels, len(self.x), np.random.default_rng(as_seed(random_seed)))

    def require_numbers(self, method: str, instead: str = "") -> None:
        """Refuse a table with categories. `instead` ends the message."""
        categorical = [label for label, count in zip(self.labels, self.levels, strict=True) if count]
        if categorical:
            raise DataError(f"{method} takes numeric columns only. Name {listing(categorical)} in exclude={instead}.")

    def cells(self, filled: Floats) -> Cells:
        """The values of the holes, from an imputer's result (n, p)."""
        columns = dict(zip(self.labels, filled.T, strict=True))
        cells = {}
        for label, rows in self.rows.items():
            # A constant column is not in the matrix, and any code gives its value.
            codes = columns[label][rows] if label in columns else np.zeros(len(rows))
            cells[label] = self.encoding.by_label[label].values(codes)
        return cells

    def completed(self, filled: Floats) -> UserTable:
        """The user's table with its holes filled from an imputer's result (n, p)."""
        frame = self.table.filled(self.rows, self.cells(filled))
        return self.table.restore(frame, self.rows)
