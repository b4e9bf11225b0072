"""Stochastic EM (Celeux and Diebolt 1985), for models whose E step has no closed form.

Each iteration completes the rows by one Markov step and maximises given them. The iterates wander about
the maximum, and their average is the estimate.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes.inference._completion import Completer
from lrbayes.inference._em import Optimum, expect, m_step
from lrbayes.inference._joint import Joint
from lrbayes.inference._shards import Shard
from lrbayes.inference._structure import Penalty


def _objective(completer: Completer, params: Params, counts: Array, penalty: Penalty, seed: int) -> float:
    """A simulation estimate of the log probability of the observed cells and of the mask, plus the penalty."""
    joint, rows, rng = completer.joint, completer.rows, np.random.default_rng(seed)
    gaussians, terms = joint.components(params), []
    for _ in range(24 if joint.self_masks else 2):
        done = completer.begin(params, gaussians, rng)
        mask = joint.self_masks.log_probability(params, rows, done.filled, observed=True) if joint.self_masks else 0
        terms.append(done.log_density + mask)
    top = np.max(terms, 0)
    each = top + np.log(np.exp(terms - top).mean(0))
    return (each.sum() if rows.weights is None else rows.weights @ each) + joint.log_penalty(params, counts, penalty)


def _profile(joint: Joint, params: Params) -> Array:
    """A few identified quantities, on which to judge whether the iterates still drift."""
    weights = params.get("weights", np.ones(1))
    return np.concatenate([weights @ joint.components(params).mean, 0.2 * params.get("mask_slope", np.empty(0))])


def maximize(
    joint: Joint,
    shard: Shard,
    start: Params,
    penalty: Penalty,
    rng: Rng,
    max_iterations: int = 3200,
    tick: Callable[[], None] = lambda: None,
) -> Optimum:
    """Average over windows of growing length, until two in a row agree to within a standard error or so."""
    completer, rows, params = Completer(joint, shard), shard.rows, start
    filled = next(completer.chain(params, rng)).filled
    complete = Shard.of(replace(rows, values=filled))
    seed, history, last, done, window = int(rng.integers(2**63)), [], None, 0, 50
    while True:
        total: Params = {}
        for _ in range(window):
            tick()
            filled = completer.step(params, joint.components(params), filled, rng)[0].filled
            totals = expect(complete._replace(rows=replace(rows, values=filled)), joint, params)
            new = m_step(joint, params, totals, penalty)
            if joint.self_masks:
                new |= joint.self_masks.update(params, rows, filled, None, penalty.active)
            params, total = params | new, {name: total.get(name, 0.0) + value for name, value in new.items()}
        average, done = params | {name: value / window for name, value in total.items()}, done + window
        history.append(_objective(completer, average, totals.stats.counts, penalty, seed))
        profile = _profile(joint, average)
        settled = last is not None and done > 150 and np.abs(profile - last).max() < 1.0 / np.sqrt(penalty.n_rows)
        if settled or done >= max_iterations:
            return Optimum(average, np.array(history), bool(settled), totals.stats.counts)
        last, window = profile, min(done, max_iterations - done)
