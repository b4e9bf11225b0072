"""Expectation maximisation on the observed-data likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Params
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes.inference._gaussians import Statistics
from lrbayes.inference._joint import Joint, Totals
from lrbayes.inference._shards import Shard, Source
from lrbayes.inference._structure import Penalty

TOLERANCE, MAX_ITERATIONS = 1e-11, 3000


class Optimum(NamedTuple):
    params: Params
    objective: Array  # by iteration
    converged: bool
    counts: Array  # expected rows per cluster


def expect(shard: Shard, joint: Joint, params: Params, _: None = None) -> Totals:
    """The E step on one shard."""
    (rows, holes), gaussians = shard, joint.components(params)
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    logp, mask_counts = np.empty((len(rows), joint.k)), np.zeros((joint.k, 0))
    total, shares = logp[:, 0], weights[None]
    if joint.k > 1:
        total, shares = log_sum_exp(gaussians.log_density(rows.values, holes) + joint.log_prior_of_labels(params, rows))
        shares = np.ascontiguousarray(shares.T) * weights
        mask_counts = shares @ rows.mask_counts if joint.rates else mask_counts
    each = [gaussians.expect(rows.values, holes, k, shares[k], logp) for k in range(joint.k)]
    return Totals(Statistics(*map(np.array, zip(*each, strict=True))), mask_counts, float(weights @ total))


def m_step(joint: Joint, params: Params, totals: Totals, penalty: Penalty) -> Params:
    return joint.maximize(params, totals._replace(stats=joint.structure.lift(params, totals.stats)), penalty)


def maximize(
    joint: Joint,
    source: Source,
    start: Params,
    penalty: Penalty,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    tick: Callable[[], None] = lambda: None,
) -> Optimum:
    """Climb until an iteration gains less than `tolerance` per row.

    Every two EM steps are extrapolated (SQUAREM; Varadhan and Roland 2008), and the jump is kept only
    if it does not lower the objective. A ridge has no objective of its own, so it takes plain steps.
    """

    def iterate(params: Params) -> tuple[float, Params, Array]:
        tick()
        totals = source.total(expect, joint, params)
        objective = totals.log_likelihood + joint.log_penalty(params, totals.stats.counts, penalty)
        return objective, m_step(joint, params, totals, penalty), totals.stats.counts

    accelerate = joint.layout.ridge is None or penalty.active
    params, history, longest, gain = start, [], 4.0, np.inf
    while True:
        objective, first, counts = iterate(params)
        history.append(objective)
        if len(history) > 3:
            gain = np.ptp(history[-4:]) / 3 / source.n_rows
        if not gain >= tolerance or len(history) >= max_iterations:
            # A maximum on the boundary, such as a noise variance of zero, is approached ever more slowly.
            return Optimum(params, np.array(history), bool(gain < max(tolerance, 1e-7)), counts)
        if not accelerate:
            params = params | first
            continue
        objective, second, _ = iterate(params | first)
        history.append(objective)
        step = {name: first[name] - params[name] for name in first}
        bend = {name: second[name] - first[name] - step[name] for name in first}
        squares = [sum(np.vdot(part, part) for part in parts.values()) for parts in (step, bend)]
        reach = min(max(np.sqrt(squares[0] / (squares[1] + 1e-300)), 1.0), longest)
        jump = params | {name: params[name] + 2 * reach * step[name] + reach**2 * bend[name] for name in first}
        try:
            with np.errstate(all="ignore"):
                jumped, third, _ = iterate(_normalised(jump))
        except np.linalg.LinAlgError:
            jumped, third = -np.inf, second
        if jumped >= objective and all(np.isfinite(part).all() for part in third.values()):
            history.append(jumped)
            params, longest = params | third, longest * 4 if reach == longest else longest
        else:
            params, longest = params | second, max(reach / 4, 2.0)


def _normalised(params: Params) -> Params:
    # A long jump magnifies rounding, and weights that sum to more than 1 would flatter the objective.
    return params | {"weights": params["weights"] / params["weights"].sum()} if "weights" in params else params
