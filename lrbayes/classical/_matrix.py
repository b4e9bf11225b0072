"""The user's table as a matrix of codes, and the way back."""

from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.errors import DataError, listing
from lrbayes._core.types import Array, Rng
from lrbayes._data.codecs import Constant, Levels
from lrbayes._data.containers import as_labels, as_table
from lrbayes._data.dummies import warn_of_dummies
from lrbayes._data.encoding import fit_encoding, void_cells


class Task(NamedTuple):
    """What an imputer is given. It learns from the first `n_known` rows, and returns x with all rows filled."""

    x: Array  # (n, p) numbers, or a category's codes
    levels: Array  # (p,) how many each column has; 0 for numbers
    n_known: int
    rng: Rng

    @property
    def known(self) -> Array:
        return self.x[: self.n_known]

    def standardised(self, scale: bool = True) -> tuple[Array, Array, Array]:
        """x about the known rows' means and, if asked, in their standard deviations; then those means and units."""
        mean, sd = np.nanmean(self.known, 0), np.nanstd(self.known, 0)
        unit = np.where(bool(scale) & (sd > 0), sd, 1.0)
        return (self.x - mean) / unit, mean, unit


class Matrix:
    def __init__(self, data: Any, exclude: Any = (), not_applicable: Any = None) -> None:
        self.table = as_table(data)
        frame = self.table.frame
        self.encoding = fit_encoding(frame, None, as_labels(exclude, frame.columns), True, {})
        warn_of_dummies(frame, self.encoding.spans)
        self.codecs = [codec for codec in self.encoding.codecs if not isinstance(codec, Constant)]
        self.labels, codes = [codec.label for codec in self.codecs], self.encoding.codes(frame)
        self.x = np.column_stack([codes[label] for label in self.labels])
        self.levels = np.array([len(codec.levels) if isinstance(codec, Levels) else 0 for codec in self.codecs])
        void = void_cells(frame, not_applicable)
        holes = {label: np.isnan(own) & ~void.get(label, np.False_) for label, own in codes.items()}
        self.rows = {label: np.flatnonzero(mask) for label, mask in holes.items() if mask.any()}

    def task(self, rng: Rng) -> Task:
        return Task(self.x, self.levels, len(self.x), rng)

    def require_numbers(self, method: str, instead: str = "") -> None:
        if self.levels.any():
            labels = listing(label for label, count in zip(self.labels, self.levels, strict=True) if count)
            raise DataError(f"{method} takes numeric columns only. Name {labels} in exclude={instead}.")

    def cells(self, filled: Array) -> dict[Any, Array]:
        columns, codecs = dict(zip(self.labels, filled.T, strict=True)), self.encoding.by_label
        return {x: codecs[x].values(columns[x][rows] if x in columns else rows) for x, rows in self.rows.items()}

    def finish(self, filled: Array) -> Any:
        return self.table.restore(self.table.filled(self.rows, self.cells(filled)), self.rows)
