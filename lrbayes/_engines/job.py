"""What every engine takes, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lrbayes._core.progress import Progress
from lrbayes._core.types import Vector
from lrbayes._engines.draws import Draws
from lrbayes._engines.monitors import Monitor
from lrbayes._engines.shards import RowSource
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import Rows


@dataclass(frozen=True)
class Options:
    """How to run. None leaves a choice to the engine. Those that `lb.fit` takes mean what it says."""

    cores: int = 1
    executor: Any = None
    draws: int | None = None
    tune: int | None = None
    chains: int | None = None
    thin: int | None = None
    restarts: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    nuts_sampler: str | None = None
    backend: str | None = None
    target_accept: float | None = None
    starts: Sequence[Parameters] | None = None  # one per chain


@dataclass(frozen=True)
class Job:
    """What to fit, and how."""

    model: JointModel
    rows: Rows  # all of them, or a sample if `remote` holds them
    seed: int
    progress: Progress
    options: Options = field(default_factory=Options)
    remote: RowSource | None = None

    @property
    def n_rows(self) -> int:
        return len(self.rows) if self.remote is None else self.remote.n_rows


@dataclass(frozen=True)
class Run:
    """The draws, and what is known of their quality. A point estimate is one chain of one draw."""

    draws: Draws
    monitors: Sequence[Monitor] = ()
    objective: Vector | None = None  # of EM, by iteration
    unfinished: float = 0.0  # the share of the EM runs that did not converge
    regularised: float = 0.0  # the share of the maximum-likelihood runs that needed the priors
    divergences: int = 0
    tune: int = 0
    thin: int = 1
