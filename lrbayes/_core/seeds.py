"""Seeds. Every stream is derived from one integer, and NumPy's global state is never used."""

import numpy as np

from lrbayes._core.errors import check_integer
from lrbayes._core.types import Seed


def as_seed(random_seed: Seed) -> int:
    """The user's seed as an integer. A generator is advanced to give one, and None takes fresh entropy."""
    if random_seed is None:
        random_seed = np.random.default_rng()
    if isinstance(random_seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_seed.bytes(6))
    check_integer("random_seed, unless None or a NumPy generator,", random_seed, least=0)
    return int(random_seed)
