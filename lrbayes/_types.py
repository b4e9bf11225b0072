"""Type aliases shared by every stage."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array. Shapes are given in docstrings: n rows, p latent columns, q factors, k clusters."""

Params: TypeAlias = dict[str, Array]
"""One value of a model's parameters, or many with leading (chain, draw) axes."""

Label: TypeAlias = Hashable
Rng: TypeAlias = np.random.Generator
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
