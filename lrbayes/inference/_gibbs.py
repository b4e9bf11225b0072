"""The data-augmentation sampler: one sweep, and one chain of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes.inference._completion import Completer, Completion, working_rows
from lrbayes.inference._gaussians import Statistics
from lrbayes.inference._joint import Joint, Totals
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shard, Source
from lrbayes.inference._split_merge import split_or_merge
from lrbayes.inference._start import START_ROWS, explore, plain

_WATCHED_CELLS, _MOVE_EVERY = 8, 2
_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2^128 over the golden ratio


class Chain(NamedTuple):
    """All that a chain needs to go on. Each sweep's random stream follows from `seed` and `sweeps` alone."""

    params: Params
    seed: tuple[int, ...]
    sweeps: int = 0
    filled: Array = None  # kept only where the rows' draw is iterative


def _summarise(joint: Joint, params: Params, rows: Rows, done: Completion, rng: Rng, move: bool) -> Totals:
    """Draw the scores, try a split or a merge if asked, and sum up the completed rows."""
    filled, labels = done.filled, done.labels
    scores = np.empty((len(filled), 0))
    if done.scores is not None:
        scores = done.scores + params["centres"][labels] if "centres" in params else done.scores
    elif joint.structure.needs_scores:
        scores = joint.structure.draw_scores(params, filled, labels, rng)
    if move:
        # Clusters of latent scores show in the scores alone.
        points = scores if joint.layout.family == "factors" else filled

        def log_target(candidate: Array) -> float:
            stats = joint.statistics(filled, scores, candidate)
            return joint.log_evidence(params, stats, joint.mask_counts(rows, candidate))

        labels = split_or_merge(points, labels, joint.k, log_target, rng)
    return Totals(joint.statistics(filled, scores, labels), joint.mask_counts(rows, labels), done.log_density.sum())


def pass_over(shard: Shard, joint: Joint, params: Params, rng: Rng) -> Totals:
    """The row work of a sweep on one of several shards. It keeps no state, so it can be redone anywhere."""
    done = Completer(joint, shard).begin(params, joint.components(params), rng)
    return _summarise(joint, params, shard.rows, done, rng, move=False)


def watched_cells(joint: Joint, rows: Rows) -> tuple[Array, Array]:
    """A few missing cells, spread over the table, whose draws are kept for the diagnostics."""
    missing = np.isnan(rows.values)
    missing[:, [bounded.column for bounded in joint.layout.categorical]] = False
    at = np.flatnonzero(missing)
    return np.divmod(at[:: max(1, -(-len(at) // _WATCHED_CELLS))], missing.shape[1])


def advance(
    joint: Joint,
    source: Source,
    chain: Chain,
    skip: int,
    draws: int,
    thin: int,
    watch: Callable[[Array, Params], Array] | None = None,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Chain, Params]:
    """Make `skip` sweeps, then keep every `thin`-th of `draws * thin` more. Return the chain and its draws.

    If the rows are in one shard, `watch` of the completed rows and the parameters is kept too.
    """
    params, filled, shard = chain.params, chain.filled, source.whole
    if shard:
        completer, watched = Completer(joint, shard), watched_cells(joint, shard.rows)
    kept: Params = {}
    # Jumping one generator is many times faster than making one for each sweep.
    rng = np.random.Generator(bits := np.random.PCG64DXSM(chain.seed))
    origin = bits.state
    end = chain.sweeps + skip + draws * thin
    for sweep in range(chain.sweeps, end):
        tick()
        new: Params = {}
        bits.state, extra = origin, {}
        bits.advance(sweep * _STRIDE % 2**128)
        if shard:
            gaussians = joint.components(params)
            if filled is None:
                filled = completer.begin(params, gaussians, rng).filled
            done, new = completer.step(params, gaussians, filled, rng, learn=True)
            filled, extra["cells"] = done.filled, done.filled[watched]
            totals = _summarise(joint, params, shard.rows, done, rng, joint.k > 1 and sweep % _MOVE_EVERY == 0)
            if joint.self_masks:
                new |= joint.self_masks.update(params | new, shard.rows, filled, rng)
        else:
            totals = source.total(pass_over, joint, params, rng=rng)
        draw, rest = divmod(sweep - chain.sweeps - skip + 1, thin)
        if draw > 0 and not rest:
            extra |= {"log_likelihood": totals.log_likelihood, "sizes": totals.stats.counts}
            extra |= {"watched": watch(filled, params)} if watch and shard else {}
            for name, value in (params | extra).items():
                if name not in kept:
                    kept[name] = np.empty((draws, *np.shape(value)))
                kept[name][draw - 1] = value
        params = joint.draw(params, totals, rng) | new
    return Chain(params, chain.seed, end, filled if joint.layout.iterative else None), kept


def _disperse(joint: Joint, params: Params, shard: Shard, n_rows: int, rng: Rng) -> Params:
    """Draw parameters from about twice the posterior's spread, by counting the rows at a quarter of their worth."""
    simple = plain(joint)
    totals = pass_over(shard, simple, params, rng)
    worth = max(0.25 * n_rows, min(n_rows, 20)) / len(shard.rows)
    totals = Totals(Statistics(*(part * worth for part in totals.stats)), totals.mask_counts * worth, 0.0)
    params = joint.draw(params, totals, rng)
    if joint.self_masks:
        masks = joint.layout.self_masks
        params["mask_slope"] = np.array([m.slope_mu + 0.25 * m.slope_sigma * rng.standard_normal() for m in masks])
    return params


def _first_clusters(joint: Joint, rows: Rows, chain: int, rng: Rng, tick: Callable[[], None]) -> Params:
    """Each chain of a mixture finds its own start. Those of a Dirichlet process differ in how many clusters."""
    if not joint.layout.stick_breaking:
        return explore(joint, rows, rng, 3, 1e-3, tick)[0].params
    k = max(1, min(joint.k, (6, 3, 8, 4)[chain % 4], len(rows) // 10))
    few = Joint(replace(joint.layout, n_clusters=k, n_mask_rates=joint.layout.n_mask_rates * (k > 1)))
    params, found = joint.blank(), explore(few, rows, rng, 1, 1e-2, tick)[0].params
    params["weights"] = np.where(np.arange(joint.k) < k, 1 / k, 1e-300)
    for name, value in found.items():
        params[name][(...,) if value.shape == params[name].shape else slice(k)] = value
    return params


def begin(
    joint: Joint, sample: Rows, n_rows: int, chains: int, seed: int, tick: Callable[[], None] = lambda: None
) -> list[Chain]:
    """Start the chains near the posterior's mode, and apart from each other."""
    rng = np.random.default_rng([seed, 0])
    sample = sample.sample(START_ROWS, rng)
    if joint.k == 1:
        # A low rank can have several modes; the runs are cheap unless the table is large.
        restarts = 3 if joint.layout.rank and sample.values.size < 20_000 else 1
        starts = [explore(joint, sample, rng, restarts, 1e-3, tick)[0].params] * chains
    else:
        starts = [_first_clusters(joint, sample, chain, rng, tick) for chain in range(chains)]
    shard = Shard.of(working_rows(joint, sample, rng))
    return [Chain(_disperse(joint, start, shard, n_rows, rng), (seed, 1, c)) for c, start in enumerate(starts)]
