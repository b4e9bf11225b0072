"""Point estimates, by maximum likelihood or MAP, and their bootstrap."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbayes._core.types import Params, Rng
from lrbayes.inference import _em, _stochastic_em
from lrbayes.inference._em import Optimum
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shards, Source
from lrbayes.inference._start import START_ROWS, explore
from lrbayes.inference._structure import Penalty


def has_maximum(joint: Joint, rows_per_cluster: float) -> bool:
    """Whether so many distinct rows keep every covariance of a maximum-likelihood fit regular."""
    return joint.layout.ridge is not None or rows_per_cluster >= joint.structure.rows_needed()


def _degenerate(joint: Joint, optimum: Optimum) -> bool:
    if joint.k == 1 or joint.layout.family == "factors":
        return False
    columns = np.arange(joint.layout.n_columns)
    narrowest = (joint.components(optimum.params).entries(columns, columns) / joint.layout.floor).min()
    return bool(narrowest < 100 or (joint.layout.family != "tied" and not has_maximum(joint, optimum.counts.min())))


def climb(
    joint: Joint,
    source: Source,
    start: Params,
    priors: bool,
    rng: Rng,
    tolerance: float,
    max_iterations: int,
    tick: Callable[[], None],
) -> tuple[Optimum, bool]:
    """Run EM from one start. If the likelihood has no proper maximum there, use the priors. Say if they were used."""
    penalty = Penalty(priors, source.n_rows)
    try:
        if joint.layout.iterative:
            assert source.whole
            optimum = _stochastic_em.maximize(joint, source.whole, start, penalty, rng, max_iterations, tick)
        else:
            optimum = _em.maximize(joint, source, start, penalty, tolerance, max_iterations, tick)
        if priors or (np.isfinite(optimum.objective[-1]) and not _degenerate(joint, optimum)):
            return optimum, priors
    except np.linalg.LinAlgError:
        if priors:
            raise
    return climb(joint, source, start, True, rng, tolerance, max_iterations, tick)


def estimate(
    joint: Joint,
    source: Source,
    sample: Rows,
    priors: bool,
    rng: Rng,
    restarts: int,
    tolerance: float = _em.TOLERANCE,
    max_iterations: int = _em.MAX_ITERATIONS,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Optimum, bool]:
    """The best optimum from several starts, and whether it rests on the priors."""
    priors = priors or not has_maximum(joint, source.n_rows / (1 if joint.layout.family == "factors" else joint.k))
    explored = explore(joint, sample, rng, restarts, 1e-5, tick)
    # Short runs can misorder close rivals, so the best few distinct ones all go the distance if that is cheap.
    rivals, most = explored[:1], 3 if source.n_rows <= START_ROWS and not joint.layout.iterative else 1
    for other in explored[1:]:
        if len(rivals) < most and other.objective[-1] < rivals[-1].objective[-1] - 0.5:
            rivals.append(other)
    found = [climb(joint, source, rival.params, priors, rng, tolerance, max_iterations, tick) for rival in rivals]
    return max(found, key=lambda pair: (not pair[1], pair[0].objective[-1]))


def resample(
    joint: Joint,
    rows: Rows,
    start: Params,
    priors: bool,
    seed: tuple[int, ...],
    tolerance: float,
    max_iterations: int,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Optimum, bool]:
    """The estimate from one resample of the rows, in which repeated rows are weights."""
    rng, n = np.random.default_rng(seed), len(rows)
    known = ~np.isnan(rows.values)
    if joint.intervals:
        known[:, joint.intervals.columns] |= ~np.isnan(rows.lower)
    counts = np.bincount(rng.integers(n, size=n), minlength=n).astype(float)
    # A resample that has lost nearly all of a column's observed cells cannot estimate it without the priors.
    priors = priors or known[counts > 0].sum(0).min() < joint.structure.rows_needed()
    source = Shards(replace(rows, weights=counts).take(np.flatnonzero(counts)), joint.layout)
    source.n_rows = n
    return climb(joint, source, start, priors, rng, tolerance, max_iterations, tick)
