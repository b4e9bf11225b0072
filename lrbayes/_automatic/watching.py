"""The statistics on which `lb.impute` judges mixing: means and covariances of the completed table.

Parameters that no imputation depends on, such as those of a rare level's latent column, may mix far more slowly.
"""

import numpy as np

from lrbayes._core.types import Matrix, Vector
from lrbayes._data.codecs import Levels
from lrbayes._fitting.preparing import PreparedModel
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import CompletedRows
from lrbayes._posterior.cells import WantedCells

_MOST_PAIRS = 150


class CompletedMoments:
    """Unordered levels count as indicators. Only what a hole can change is returned."""

    def __init__(self, prepared: PreparedModel) -> None:
        encoded = prepared.bound.encode(prepared.data)
        self.wanted = WantedCells(prepared.bound, encoded)
        self.levels, self.spans = {}, {}
        columns: list[Vector] = []
        for codec in (codec for codec in prepared.encoding.codecs if codec.cuts):
            self.levels[codec.label] = len(codec.levels) if isinstance(codec, Levels) and not codec.ordered else 0
            own = self._numbers(codec.label, encoded.coded.codes[codec.label]).T
            self.spans[codec.label] = slice(len(columns), len(columns) + len(own))
            columns += list(np.where(np.isnan(own), np.nanmean(own, 1, keepdims=True), own))
        self.table = np.column_stack(columns)
        every, rng = np.arange(len(columns)), np.random.default_rng(0)
        self.holed = np.concatenate([every[:0], *(every[self.spans[x]] for x in self.wanted.rows if x in self.spans)])
        self.pairs = [rng.choice(part, _MOST_PAIRS if len(self.holed) else 0) for part in (self.holed, every)]

    def _numbers(self, label: object, codes: Vector) -> Matrix:
        return 1.0 * (codes[:, None] == np.arange(self.levels[label])) if self.levels[label] else codes[:, None]

    def __call__(self, completed: CompletedRows, parameters: Parameters) -> Vector:
        for label, codes in self.wanted.decode(completed, parameters).items():
            if label in self.spans:
                self.table[self.wanted.rows[label], self.spans[label]] = self._numbers(label, codes)
        mean = self.table.mean(0)
        first, second = (self.table[:2000, columns] - mean[columns] for columns in self.pairs)
        return np.append(mean[self.holed[:_MOST_PAIRS]], np.einsum("ij,ij->j", first, second))
