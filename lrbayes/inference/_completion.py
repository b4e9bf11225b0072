"""Draw the rows' clusters and unknown cells, given the parameters."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes._kernels.small import choose
from lrbayes.inference._gaussians import Gaussians, Holes
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shard


class Completion(NamedTuple):
    filled: Array  # (n, p)
    labels: Array  # (n,)
    log_density: Array  # (n,) of the cells that were held fixed
    scores: Array = None  # (n, q) about their cluster's centre, if they came with the cells


def _draw_jointly(gaussians: Gaussians, offset: Array, values: Array, holes: Holes, rng: Rng) -> Completion:
    """Draw each row's cluster with its holes integrated out, then all its holes at once."""
    if offset.shape[1] == 1:
        labels = np.zeros(len(values), np.int64)
        filled, logp, scores = gaussians.draw(values, holes, labels, rng)
        return Completion(filled, labels, logp[:, 0], scores)
    labels, total = choose(gaussians.log_density(values, holes), offset, rng.random(len(values)))
    filled, _, scores = gaussians.draw(values, holes, labels, rng)
    return Completion(filled, labels, total, scores)


def memberships(gaussians: Gaussians, offset: Array, values: Array) -> Array:
    """The clusters' probabilities (n, k) given the cells of `values` that are not NaN."""
    return log_sum_exp(gaussians.log_density(values, Holes.of(values)) + offset)[1]


class Completer:
    """A Markov kernel on the unknown cells. Without intervals and self-masking, one step is an exact draw."""

    def __init__(self, joint: Joint, shard: Shard) -> None:
        self.joint, self.rows, self.exact_holes, self.holes = joint, shard.rows, shard.holes, shard.holes
        if joint.intervals:
            self.holes = Holes.of(joint.intervals.place(self.rows, 0.0))

    def begin(self, params: Params, gaussians: Gaussians, rng: Rng, particles: int = 8) -> Completion:
        """A draw that ignores self-masking, and meets the intervals by importance resampling."""
        joint, rows = self.joint, self.rows
        offset = joint.log_prior_of_labels(params, rows)
        if not joint.intervals:
            return _draw_jointly(gaussians, offset, rows.values, self.holes, rng)
        exact = gaussians.log_density(rows.values, self.exact_holes) + offset
        log_mass, cells = joint.intervals.simulate(params, gaussians, rows, log_sum_exp(exact)[1], particles, rng)
        labels, total = choose(exact, log_mass, rng.random(len(rows)))
        values = joint.intervals.place(rows, cells[np.arange(len(rows)), labels])
        return Completion(gaussians.draw(values, self.holes, labels, rng)[0], labels, total)

    def step(
        self, params: Params, gaussians: Gaussians, previous: Array, rng: Rng, learn: bool = False
    ) -> tuple[Completion, Params]:
        """Move on from the completed rows `previous`. With `learn`, thresholds move too and are returned."""
        joint, rows = self.joint, self.rows
        offset = joint.log_prior_of_labels(params, rows)
        values = joint.intervals.place(rows, previous[:, joint.intervals.columns]) if joint.intervals else rows.values
        filled, labels, _, _ = done = _draw_jointly(gaussians, offset, values, self.holes, rng)
        if masks := joint.self_masks:
            # The joint draw ignored the mechanism, so it is only a proposal.
            gain = masks.log_probability(params, rows, filled) - masks.log_probability(params, rows, previous)
            stay = np.flatnonzero(gain < -rng.standard_exponential(len(rows)))
            filled[stay] = previous[stay]
            if joint.weights:
                logp = gaussians.log_density(filled[stay], Holes(np.arange(len(stay)), 0, 0))
                labels[stay] = choose(logp, offset[stay], rng.random(len(rows))[stay])[0]
            masks.refresh(params, gaussians, rows, filled, labels, rng)
        cuts = joint.intervals.refresh(params, gaussians, rows, filled, labels, rng, learn) if joint.intervals else {}
        return done._replace(scores=None) if joint.layout.iterative else done, cuts

    def chain(self, params: Params, rng: Rng) -> Iterator[Completion]:
        """Successive draws at fixed parameters, after as many steps as the start needs to be forgotten."""
        gaussians = self.joint.components(params)
        done = self.begin(params, gaussians, rng)
        for _ in range(25 if self.joint.self_masks else 4 if self.joint.intervals else 0):
            done = self.step(params, gaussians, done.filled, rng)[0]
        while True:
            yield done
            done = self.step(params, gaussians, done.filled, rng)[0]


def log_joint(joint: Joint, params: Params, shard: Shard, rng: Rng, particles: int = 32) -> Array:
    """The log probability of each cluster and the row's observed cells, (n, k). Self-masking is left out."""
    gaussians, rows = joint.components(params), shard.rows
    exact = gaussians.log_density(rows.values, shard.holes) + joint.log_prior_of_labels(params, rows)
    if not joint.intervals:
        return exact
    return exact + joint.intervals.simulate(params, gaussians, rows, log_sum_exp(exact)[1], particles, rng)[0]


def working_rows(joint: Joint, rows: Rows, rng: Rng | None) -> Rows:
    """Stand-in rows without intervals or self-masking, on which plain EM can find a start or a rank."""
    values = rows.values
    if joint.intervals:
        values = joint.intervals.guess(rows, 0.5 if rng is None else rng.uniform(0.2, 0.8, rows.lower.shape))
    return Rows(values, rows.weights, mask_counts=rows.mask_counts)
