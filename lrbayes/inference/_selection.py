"""Choosing the rank by held-out prediction, and a point estimate's number of clusters by BIC."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes.inference._completion import log_joint, working_rows
from lrbayes.inference._em import expect, maximize
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shard, Shards
from lrbayes.inference._start import explore, guess, plain
from lrbayes.inference._structure import Penalty
from lrbayes.models._layout import Layout

_FOLDS, _ROWS, _PATIENCE = 5, 5000, 2


def _held_out(joint: Joint, rows: Rows, folds: Array, seed: int, tick: Callable[[], None]) -> Array:
    """Each row's log density under a MAP fit that did not see it."""
    scores = []
    # Two folds of a long table hold out enough rows.
    for fold in range(min(_FOLDS if len(rows) < 2000 else 2, len(rows))):
        rng, train = np.random.default_rng([seed, fold]), rows.take(folds != fold)
        source, penalty = Shards(train, joint.layout), Penalty(True, len(train))
        params = maximize(joint, source, guess(joint, train, rng), penalty, 1e-4, 45, tick).params
        scores.append(log_sum_exp(log_joint(joint, params, Shard.of(rows.take(folds == fold)), rng))[0])
    return np.concatenate(scores)


def choose_rank(layout: Layout, rows: Rows, tick: Callable[[], None] = lambda: None) -> tuple[int, dict[int, float]]:
    """Climb a ladder of ranks while held-out rows are predicted better. Return the rank, and each one's score.

    The folds are fixed, so the choice depends on the table and not on the seed of the fit.
    """
    rng = np.random.default_rng(0)
    sample = working_rows(Joint(layout), rows.sample(_ROWS, rng), None)
    folds, layout = rng.permutation(len(sample)) % _FOLDS, replace(layout, ridge=None)
    if layout.stick_breaking:
        layout = replace(layout, n_clusters=min(layout.n_clusters, 3))
    most = min(layout.n_columns - min(map(len, layout.blocks), default=1), len(sample) - 2)
    scores, best, rank, misses = {}, 1, 1, 0
    while rank <= most and misses < _PATIENCE:
        scores[rank] = _held_out(plain(Joint(replace(layout, rank=rank))), sample, folds, rank, tick)
        gain = scores[rank] - scores[best]
        # Too low a rank biases inference and too high a one does not, so half a standard error is enough.
        if rank == 1 or gain.sum() > max(1.0, 0.5 * gain.std() * np.sqrt(len(gain))):
            best, misses = rank, 0
        else:
            misses += 1
        rank += max(1, rank // 4 if rank >= 12 else 1)
    return best, {rank: float(score.mean()) for rank, score in scores.items()}


def _free_parameters(layout: Layout) -> float:
    """How many parameters each further cluster costs."""
    p, q = layout.n_columns, layout.rank
    own = {"factors": q, "tied": p, "full": p * (p + 3) / 2, "low_rank": p * (q + 2) - q * (q - 1) / 2}
    return 1 + own[layout.family] + layout.n_mask_rates


def choose_clusters(layout: Layout, rows: Rows, rng: Rng, tick: Callable[[], None] = lambda: None) -> int:
    """The number of clusters, up to the layout's, with the best BIC."""
    sample = working_rows(Joint(layout), rows.sample(_ROWS, rng), rng)
    best, best_score = 1, -np.inf
    for k in range(1, min(layout.n_clusters, len(sample)) + 1):
        joint = plain(Joint(replace(layout, n_clusters=k, n_mask_rates=layout.n_mask_rates * (k > 1))))
        params = explore(joint, sample, rng, 1 if k == 1 else 3, tick=tick)[0].params
        score = expect(Shard.of(sample), joint, params).log_likelihood
        if k == 1 and layout.n_mask_rates:
            counts = sample.mask_counts.sum(0).reshape(2, -1) + 1e-8
            score += (counts * np.log(counts / counts.sum(0))).sum()
        score -= 0.5 * k * _free_parameters(layout) * np.log(len(sample))
        if score > best_score:
            best, best_score = k, score
        elif k >= best + _PATIENCE:
            break
    return best
