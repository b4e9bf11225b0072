"""Cluster memberships that are safe from label switching.

Each draw's clusters are matched to a reference by how many rows they share (as in Stephens 2000).
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels.linalg import categorical, log_sum_exp
from lrbayes.inference._completion import Completer, log_joint, memberships
from lrbayes.inference._shards import Shard
from lrbayes.results._posterior import Posterior, Subject

LEAST_SHARE = 0.02


class Relabelling(NamedTuple):
    target: Array  # (draws, k): the reported cluster that each of a draw's clusters counts towards
    main: Array  # (draws, reported): the cluster of each draw that stands for each reported one


def _shares(posterior: Posterior, params: Params, shard: Shard, rng: Rng, exact: bool = True) -> Array:
    """The clusters' probabilities (n, k) under one draw. Unless `exact`, self-masking is ignored."""
    joint = posterior.joint
    if not (exact and joint.self_masks):
        return log_sum_exp(log_joint(joint, params, shard, rng, 8 if posterior.size > 1 else 500))[1]
    gaussians, offset = joint.components(params), joint.log_prior_of_labels(params, shard.rows)
    count = 5 if posterior.size > 1 else 300
    chain = islice(Completer(joint, shard).chain(params, rng), count)
    return sum(memberships(gaussians, offset, done.filled) for done in chain) / count


def _reference(shares: Array, open_ended: bool) -> Array:
    """The memberships (n, reported) of a typical draw. If their number is open, it has the likeliest number."""
    large = (
        shares.mean(1) >= min(LEAST_SHARE, 0.5 / shares.shape[2]) if open_ended else np.ones(shares.shape[::2], bool)
    )
    counts = large.sum(1)
    typical = np.flatnonzero(counts == np.bincount(counts).argmax())
    some = shares[typical[:: -(-len(typical) // 24)]]
    # The least-squares draw of Dahl (2006), by inner products of co-clustering matrices.
    products = np.array([((one.T @ some) ** 2).sum((1, 2)) for one in some])
    best = typical[:: -(-len(typical) // 24)][(2 * products.mean(1) - products.diagonal()).argmax()]
    return shares[best][:, large[best]]


@one_blas_thread
def relabel(posterior: Posterior, subject: Subject) -> Relabelling:
    from scipy.optimize import linear_sum_assignment

    rng = posterior.rng(2)
    shard = Shard.of(subject.encode(posterior.design, np.sort(rng.permutation(len(subject))[:400])).rows)
    shares = np.array([_shares(posterior, posterior.at(d), shard, rng, False) for d in range(posterior.size)], "f4")
    reference = _reference(shares, posterior.layout.stick_breaking)
    for _ in range(3):
        reference = reference[:, np.argsort(-reference.sum(0), kind="stable")]
        overlap = shares.mT @ reference
        main = np.array([linear_sum_assignment(one.T, maximize=True)[1] for one in overlap])
        target = overlap.argmax(2)
        np.put_along_axis(target, main, np.arange(main.shape[1]), 1)
        reference = (shares @ np.eye(main.shape[1], dtype="f4")[target]).mean(0)
    return Relabelling(target, main)


@one_blas_thread
def probabilities(posterior: Posterior, subject: Subject, relabelling: Relabelling) -> Array:
    chosen, eye = posterior.spread(int(np.clip(2e6 / len(subject), 20, 200))), np.eye(relabelling.main.shape[1])
    parts = []
    for start, encoded in posterior.chunks(subject, 2**15):
        shard, rng = Shard.of(encoded.rows), posterior.rng(3, start)
        each = (_shares(posterior, posterior.at(d), shard, rng) @ eye[relabelling.target[d]] for d in chosen)
        parts.append(sum(each) / len(chosen))
    return np.concatenate(parts)


@one_blas_thread
def sizes(posterior: Posterior, subject: Subject) -> Array:
    """Draws of how many of the rows each cluster holds, (draws, k)."""
    chosen = posterior.spread(int(np.clip(2e6 / len(subject), 20, 400)))
    counts = np.zeros((len(chosen), posterior.joint.k))
    for start, encoded in posterior.chunks(subject, 2**15):
        shard, rng = Shard.of(encoded.rows), posterior.rng(4, start)
        for line, d in zip(counts, chosen, strict=True):
            line += np.bincount(categorical(_shares(posterior, posterior.at(d), shard, rng), rng), minlength=len(line))
    return counts


def count_clusters(sizes: Array, least_share: float) -> Array:
    return ((sizes > 0) & (sizes >= least_share * sizes.sum(-1, keepdims=True))).sum(-1).clip(1)
