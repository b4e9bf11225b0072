"""What an engine keeps of its run."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.records import map_arrays
from lrbayes._core.types import Floats
from lrbayes._parts.part import Parameters

_NUMBERS_IN_A_CHUNK = 2_000_000


class Trace(NamedTuple):
    """What a Gibbs chain met at each draw. Other engines leave it empty."""

    log_likelihood: Floats | None = None  # (...)
    cluster_sizes: Floats | None = None  # (..., k)
    cells: Floats | None = None  # (..., a few) missing latent cells
    watched: Floats | None = None  # (..., any) statistics of the completed table that the caller asked for


class Draws(NamedTuple):
    """Parameters and their trace. Every array has the same leading axes: (chain, draw), unless it says otherwise."""

    parameters: Parameters
    trace: Trace = Trace()

    @classmethod
    def stacked(cls, each: Sequence["Draws"]) -> "Draws":
        """Join draws along a new first axis."""
        return each[0].map(lambda *arrays: np.stack(arrays), *each[1:])

    @property
    def shape(self) -> tuple[int, int]:
        chains, length = self.parameters.arrays()[0].shape[:2]
        return chains, length

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def map(self, function: Callable[..., Any], *others: "Draws") -> "Draws":
        """Apply a function to each array, and to the corresponding arrays of `others`."""
        parameters = self.parameters.map(function, *(other.parameters for other in others))
        return Draws(parameters, map_arrays(function, self.trace, *(other.trace for other in others)))

    def at(self, index: int) -> Parameters:
        """One draw, counting through the chains in turn."""
        position = divmod(int(index), self.shape[1])
        return self.parameters.map(lambda array: np.array(array[position], order="C"))

    def chunks(self, numbers_per_draw: int) -> Iterator[Parameters]:
        """Runs of draws with one leading axis, so short that a result of that many numbers per draw stays small."""
        total = self.size
        flat = self.parameters.map(lambda array: array.reshape(total, *array.shape[2:]))
        length = max(1, _NUMBERS_IN_A_CHUNK // max(numbers_per_draw, 1))
        for start in range(0, total, length):
            yield flat.map(lambda array, start=start: array[start : start + length])
