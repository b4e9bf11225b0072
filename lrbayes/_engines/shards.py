"""Rows cut into shards, whose statistics threads or workers compute one at a time."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import reduce
from typing import Any, Protocol

import numpy as np

from lrbayes._core.types import Rng
from lrbayes._engines.imputation import RowSampler
from lrbayes._parts.joint import JointModel
from lrbayes._parts.rows import Rows
from lrbayes._parts.statistics import Statistics

Pass = Callable[[Rows, Any], Statistics]
"""The statistics of some rows, given a random stream or None."""


class RowSource(Protocol):
    """Rows that can be passed over, wherever they are kept."""

    @property
    def n_rows(self) -> int: ...

    @property
    def whole(self) -> RowSampler | None:
        """A sampler for all the rows, if they are one shard in this process."""

    def total(self, function: Pass, rng: Rng | None = None) -> Statistics:
        """Add up a pass over the shards, in order. Each gets its own random stream."""


def streams(rng: Rng | None, count: int) -> list[Rng | None]:
    """Independent random streams that follow from `rng`."""
    if rng is None:
        return [None] * count
    return [np.random.default_rng(seed) for seed in rng.integers(2**63, size=count)]


def add_up(each: Iterable[Statistics]) -> Statistics:
    return reduce(Statistics.plus, each)


def shard_size(model: JointModel, n_rows: int) -> int:
    """Rows per shard. It depends on shapes alone, so that the number of cores changes no result."""
    if model.iterative or model.covariate_model is not None:
        return n_rows
    if model.n_clusters > 1:
        # Split-merge moves need all the rows in one shard.
        return max(2**21 // model.n_columns, 4096)
    if model.covariance.dense and model.n_columns >= 500:
        # With so wide a covariance, even a few rows are worth a thread.
        return int(np.clip(n_rows / 4, 100, 1024))
    # This stays in the cache.
    return max(2**17 // model.n_columns, 1024)


class Shards:
    """Rows in this process, treated by the threads of `pool` if there is one. Unless `split`, they are one shard."""

    def __init__(self, model: JointModel, rows: Rows, pool: Executor | None = None, split: bool = True) -> None:
        count = -(-len(rows) // shard_size(model, len(rows))) if split else 1
        size = -(-len(rows) // count)
        self.shards = [rows.take(slice(start, start + size)) for start in range(0, len(rows), size)]
        self.n_rows = len(rows)
        self.pool = pool
        self.whole = RowSampler(model, self.shards[0]) if count == 1 else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"pool": None}

    def __sizeof__(self) -> int:
        # Dask reads this to decide when to spill to disk.
        return sum(shard.values.nbytes + 8 * len(shard) for shard in self.shards)

    def total(self, function: Pass, rng: Rng | None = None) -> Statistics:
        if self.whole is not None:
            return function(self.shards[0], rng)
        run: Any = map if self.pool is None else self.pool.map
        return add_up(run(function, self.shards, streams(rng, len(self.shards))))
