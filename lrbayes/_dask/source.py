"""Encoded partitions, over which the engines pass as over shards in this process."""

from collections.abc import Callable
from typing import Any

import dask
import pandas as pd

from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.types import Rng
from lrbayes._dask.pieces import Sealed, shipped
from lrbayes._dask.survey import in_a_tree
from lrbayes.inference._joint import Totals
from lrbayes.inference._shards import Shards, add_up, streams
from lrbayes.models._design import Design


def _encode(frame: pd.DataFrame, design: Design) -> Shards | None:
    return Shards(design.encode(frame, {}).rows, design.layout) if len(frame) else None


def _total(shards: Shards | None, call: Callable[[], tuple[Any, ...]], rng: Rng | None) -> Totals | None:
    with one_blas_thread:
        return shards.total(*call(), rng=rng) if shards else None


def _add(*parts: Totals | None) -> Totals | None:
    return add_up(present) if (present := [part for part in parts if part]) else None


class Partitions:
    """A pass keeps no state and carries its own seed, so Dask can redo a lost worker's share with the same result."""

    whole = None

    def __init__(self, partitions: list[Any], design: Design, n_rows: int, scheduler: Any) -> None:
        self.n_rows, self.scheduler, sealed = n_rows, scheduler, shipped(design)
        self.parts = dask.persist(*(dask.delayed(_encode)(part, sealed) for part in partitions), scheduler=scheduler)

    def total(self, function: Callable[..., Totals], *args: Any, rng: Rng | None = None) -> Totals:
        call, own = Sealed((function, *args)), streams(rng, len(self.parts))
        each = [dask.delayed(_total)(part, call, stream) for part, stream in zip(self.parts, own, strict=True)]
        return in_a_tree(_add, each).compute(scheduler=self.scheduler, optimize_graph=False)
