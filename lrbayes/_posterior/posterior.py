"""Parameter draws, with the model that gives them meaning."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Indices, Label, Rng
from lrbayes._data.encoding import Encoding
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._engines.draws import Draws
from lrbayes._models.bound import BoundModel, EncodedTable
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters, Variables

if TYPE_CHECKING:
    import xarray as xr

ROWS_IN_A_CHUNK = 2**15


def labels_index(labels: Iterable[Label]) -> np.ndarray:
    """Labels as a coordinate. Tuples stay single labels."""
    return pd.Index(list(labels), tupleize_cols=False).to_numpy()


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws (chain, draw) of a bound model's parameters. A point estimate is one chain of one draw."""

    bound: BoundModel
    draws: Draws
    seed: int  # of the fit; whatever is simulated from the draws follows from it

    @property
    def joint(self) -> JointModel:
        """The model's parts."""
        return self.bound.joint

    @property
    def encoding(self) -> Encoding:
        """The model's maps of the columns."""
        return self.bound.encoding

    @property
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""
        return self.draws.shape

    @property
    def size(self) -> int:
        """The number of draws in all."""
        return self.draws.size

    def variables(self) -> Variables:
        """The draws under their names in the PyMC graph."""
        return self.joint.to_variables(self.draws.parameters)

    def at(self, index: int) -> Parameters:
        """One draw, counting through the chains in turn."""
        return self.draws.at(index)

    def spread(self, count: int, offset: float = 0.5) -> Indices:
        """The indices of at most `count` draws, as far apart as they can be."""
        count = min(count, self.size)
        return ((np.arange(count) + offset) * self.size / count).astype(int)

    def cycled(self, count: int) -> Indices:
        """The indices of exactly `count` draws, which repeat if there are fewer."""
        return np.resize(self.spread(count), count)

    def for_tables(self, m: int, seed: int) -> Indices:
        """The indices of the draws behind m imputations."""
        if m > self.size:
            raise ModelError(f"m={m} needs as many draws, and the fit has {self.size}; raise draws=.")
        return self.spread(m, np.random.default_rng([seed, 4]).random())

    def only(self, indices: Indices | Sequence[int]) -> "Posterior":
        """Some of the draws, as one chain."""
        positions = np.divmod(indices, self.shape[1])
        return replace(self, draws=self.draws.map(lambda array: array[positions][None]))

    def rng(self, *purpose: int) -> Rng:
        """A random stream that follows from the fit's seed, and is another for each purpose."""
        return np.random.default_rng([self.seed, 3, *purpose])

    def chunks(self, data: IncompleteTable, size: int = ROWS_IN_A_CHUNK) -> Iterator[tuple[int, EncodedTable]]:
        """A table in encoded pieces of `size` rows, each with the position of its first. Groups are not cut."""
        if self.joint.groupings:
            size = max(1, len(data))
        for start in range(0, len(data), size):
            yield start, self.bound.encode(data.take(slice(start, start + size)))

    def coords(self) -> dict[str, object]:
        """The coordinates of the chains and the draws."""
        chains, length = self.shape
        return {"chain": np.arange(chains), "draw": np.arange(length)}

    def labelled(self, values: Floats, name: str, **coords: object) -> "xr.DataArray":
        """Values (chain, draw, ...) with the labels of each further axis, in their order."""
        import xarray as xr

        coords = self.coords() | coords
        return xr.DataArray(values, {dim: (dim, labels) for dim, labels in coords.items()}, list(coords), name)
