"""Rows cut into shards, which threads or workers treat one at a time."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import reduce
from typing import Any, NamedTuple, Protocol

import numpy as np

from lrbayes._core.types import Rng
from lrbayes.inference._gaussians import Holes
from lrbayes.inference._joint import Totals
from lrbayes.inference._rows import Rows
from lrbayes.models._layout import Layout


class Shard(NamedTuple):
    rows: Rows
    holes: Holes

    @classmethod
    def of(cls, rows: Rows) -> "Shard":
        return cls(rows, Holes.of(rows.values))


class Source(Protocol):
    """Rows that can be passed over, wherever they are kept."""

    @property
    def n_rows(self) -> int: ...

    @property
    def whole(self) -> Shard | None:
        """All the rows, if they are one shard in this process."""

    def total(self, function: Callable[..., Totals], *args: Any, rng: Rng | None = None) -> Totals:
        """Add up `function(shard, *args, stream)` over the shards, in order. Each gets its own random stream."""


def streams(rng: Rng | None, count: int) -> list[Any]:
    return [None] * count if rng is None else [np.random.default_rng(seed) for seed in rng.integers(2**63, size=count)]


def add_up(parts: Iterable[Totals]) -> Totals:
    return reduce(Totals.plus, parts)


def shard_size(layout: Layout, n_rows: int) -> int:
    """Rows per shard. It depends on shapes alone, so that the number of cores changes no result."""
    if layout.iterative:
        return n_rows
    if layout.n_clusters > 1:
        # Split-merge moves need all the rows in one shard.
        return max(2**21 // layout.n_columns, 4096)
    # Stay in the cache. With wide full blocks, even a few rows are worth a thread.
    wide = bool(layout.blocks) and layout.n_columns >= 500
    return int(np.clip(n_rows / 4, 100, 1024)) if wide else max(2**17 // layout.n_columns, 1024)


class Shards:
    """Rows in this process, treated by the threads of `pool` if there is one."""

    def __init__(self, rows: Rows, layout: Layout, pool: Executor | None = None) -> None:
        count = -(-len(rows) // shard_size(layout, len(rows)))
        size = -(-len(rows) // count)
        self.shards = [Shard.of(rows.take(slice(start, start + size))) for start in range(0, len(rows), size)]
        self.n_rows, self.pool = len(rows), pool
        self.whole = self.shards[0] if count == 1 else None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"pool": None}

    def __sizeof__(self) -> int:
        # Dask reads this to decide when to spill to disk.
        return sum(shard.rows.values.nbytes + shard.holes.order.nbytes for shard in self.shards)

    def total(self, function: Callable[..., Totals], *args: Any, rng: Rng | None = None) -> Totals:
        if self.whole:
            return function(self.whole, *args, rng)
        run: Any = self.pool.map if self.pool else map
        return add_up(run(lambda shard, own: function(shard, *args, own), self.shards, streams(rng, len(self.shards))))
