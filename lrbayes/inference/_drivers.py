"""One driver per method. Each takes a `Job` and returns a `Run`."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.parallel import run_all, thread_pool
from lrbayes._core.progress import Progress
from lrbayes._core.types import Array, Params
from lrbayes.inference import _budget, _em, _gibbs, _point
from lrbayes.inference._joint import Joint
from lrbayes.inference._monitors import Monitor, mixed, monitor
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shards, Source


@dataclass(frozen=True)
class Job:
    """What to fit, and how. None leaves an option to the driver."""

    joint: Joint
    rows: Rows  # all of them, or a sample if `remote` holds them
    seed: int
    progress: Progress
    cores: int = 1
    executor: Any = None
    remote: Source | None = None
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
    starts: list[Params] | None = None  # one per chain
    enough: Callable[[list[Monitor]], bool] | None = None  # a rule of its own for when to stop running longer
    watch: Callable[[Array, Params], Array] | None = None  # further quantities to monitor
    longest: float = _budget.LONGEST_RUN

    @property
    def n_rows(self) -> int:
        return self.remote.n_rows if self.remote else len(self.rows)


@dataclass
class Run:
    """Parameters with leading (chain, draw) axes, and what is known of their quality."""

    draws: Params
    monitors: list[Monitor] = field(default_factory=list)
    objective: Array = None
    unfinished: float = 0.0  # share of the EM runs that did not converge
    regularised: float = 0.0  # share of the maximum-likelihood runs that needed the priors
    divergences: int = 0
    tune: int = 0
    thin: int = 1
    sufficient: bool = False  # by the job's own rule


def _stack(parts: list[Params]) -> Params:
    """Stack along a new first axis, letting go of the parts one name at a time to spare memory."""
    return {name: np.stack([part.pop(name) for part in parts]) for name in list(parts[0])}


def gibbs(job: Job) -> Run:
    """Without a number of draws, double the run, thinning it to the same size, until the chains have mixed."""
    joint, progress, chains = job.joint, job.progress, job.chains or 4
    cost = _budget.sweep_cost(joint.layout, job.rows, job.n_rows)
    cost = cost._replace(interpreted=_budget.REMOTE_PASS) if job.remote else cost
    draws, thin = job.draws or _budget.default_draws(joint, cost, chains), job.thin or 1
    tune = job.tune if job.tune is not None else _budget.default_tune(joint.layout, cost, chains)
    _budget.check_memory(joint.layout, chains * draws)
    progress.stage("Finding a start")
    if job.starts:
        state = [_gibbs.Chain(start, (job.seed, 1, c)) for c, start in enumerate(job.starts)]
    else:
        state = _gibbs.begin(joint, job.rows, job.n_rows, chains, job.seed, progress.tick)
    # Cores that the chains leave idle go to the shards.
    with thread_pool(job.cores if chains % job.cores and job.executor is None else 1) as pool:
        source = job.remote or Shards(job.rows, joint.layout, pool)
        threads = chains if job.remote or (pool and not source.whole) else job.cores if cost.parallel else 1

        def advance(label: str, skip: int, count: int) -> Params:
            progress.stage(label, chains * (skip + count * thin))
            tasks = [(joint, source, chain, skip, count, thin, job.watch) for chain in state]
            results = run_all(_gibbs.advance, tasks, threads, job.executor, progress)
            state[:] = [chain for chain, _ in results]
            return _stack([kept for _, kept in results])

        kept = advance("Sampling", tune, draws)
        while not (done := (job.enough or mixed)(monitors := monitor(joint, kept))) and (job.enough or not job.draws):
            if chains * (tune + 2 * draws * thin) * cost.total > job.longest:
                break
            thin *= 2
            more = advance("Sampling longer, to mix", 0, draws // 2)
            kept = {name: np.concatenate([kept.pop(name)[:, 1::2], more.pop(name)], 1) for name in list(kept)}
    kept.pop("watched", None)
    return Run(kept, monitors, tune=tune, thin=thin, sufficient=bool(done and job.enough))


def _estimate(job: Job, priors: bool, tolerance: float) -> tuple[_em.Optimum, bool]:
    joint = job.joint
    restarts = job.restarts or (10 if joint.k > 1 else 4 if joint.layout.rank and job.rows.values.size < 1e5 else 1)
    job.progress.stage("Maximising")
    with thread_pool(job.cores) as pool:
        source = job.remote or Shards(job.rows, joint.layout, pool)
        return _point.estimate(
            joint, source, job.rows, priors, np.random.default_rng(job.seed),
            restarts, job.tolerance or tolerance, job.max_iterations or _em.MAX_ITERATIONS, job.progress.tick,
        )  # fmt: skip


def _point_run(job: Job, priors: bool) -> Run:
    optimum, used = _estimate(job, priors, _em.TOLERANCE)
    draws = {name: np.asarray(value)[None, None] for name, value in optimum.params.items()}
    return Run(draws, [], optimum.objective, float(not optimum.converged), float(used and not priors))


def em(job: Job) -> Run:
    return _point_run(job, priors=False)


def map_(job: Job) -> Run:
    return _point_run(job, priors=True)


def bootstrap(job: Job) -> Run:
    joint, n = job.joint, len(job.rows)
    draws = job.draws or (40 if joint.layout.iterative else 200)
    _budget.check_memory(joint.layout, draws)
    if job.chains not in (None, 1):
        raise ModelError("The bootstrap has one chain; set the number of resamples with draws=.")
    # A resample holds 63% of the rows, and its error dwarfs what a tighter tolerance would gain.
    priors = not _point.has_maximum(joint, 0.5 * n / (1 if joint.layout.family == "factors" else joint.k))
    tolerance = job.tolerance or 1e-3 / n
    optimum, _ = _estimate(replace(job, tolerance=tolerance), priors, tolerance)
    job.progress.stage("Resampling", draws if job.executor else 0)
    limit = job.max_iterations or (400 if joint.layout.iterative else 1000)
    tasks = [(joint, job.rows, optimum.params, priors, (job.seed, 2, d), tolerance, limit) for d in range(draws)]
    threads = job.cores if _budget.sweep_cost(joint.layout, job.rows, n).parallel else 1
    found = run_all(_point.resample, tasks, threads, job.executor, job.progress)
    stacked = {name: value[None] for name, value in _stack([dict(one.params) for one, _ in found]).items()}
    unfinished, regularised = np.mean([(not one.converged, used) for one, used in found], 0)
    return Run(stacked, [], optimum.objective, float(unfinished), float(regularised))
