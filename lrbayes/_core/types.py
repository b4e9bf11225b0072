"""Type aliases shared by every stage."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = np.ndarray[tuple[int], np.dtype[np.float64]]
Matrix: TypeAlias = np.ndarray[tuple[int, int], np.dtype[np.float64]]
Matrices: TypeAlias = np.ndarray[tuple[int, int, int], np.dtype[np.float64]]
Floats: TypeAlias = NDArray[np.float64]  # of any number of axes
Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]

Tensor: TypeAlias = Any
"""A PyTensor variable, or an array that stands for one."""

Label: TypeAlias = Hashable
LabelKey: TypeAlias = Any
"""A label as the key of a user's mapping. Type checkers refuse a `dict[str, ...]` for a `Mapping[Label, ...]`."""

Rng: TypeAlias = np.random.Generator
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
