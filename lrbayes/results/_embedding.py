"""Loadings, scores and canonical correlations. The factors' rotation is not identified, so draws are aligned."""

from itertools import islice
from typing import Any

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.types import Array, Params, Rng
from lrbayes.inference._completion import Completer, memberships
from lrbayes.inference._monitors import latent_moments
from lrbayes.inference._shards import Shard
from lrbayes.results._posterior import Posterior, Subject


def standard_loadings(posterior: Posterior) -> Array:
    """Unaligned loadings (chain, draw, p, q), with each categorical latent column at unit variance."""
    layout = posterior.layout
    if layout.family != "factors" or not layout.rank:
        raise ModelError("Only PPCA, FactorAnalysis, PCCA and GPCCA have loadings and scores that all rows share.")
    loadings = posterior.draws["loadings"].copy()
    if len(free := np.array([bounded.column for bounded in layout.categorical], int)):
        loadings[..., free, :] /= np.sqrt(latent_moments(posterior.joint, posterior.draws, free, free)[1])[..., None]
    return loadings


def rotations(loadings: Array) -> Array:
    """For each draw, the rotation (q, q) onto the principal axes of the aligned mean (generalised Procrustes)."""
    target = loadings[0, -1]
    for _ in range(4):
        left, _, right = np.linalg.svd(loadings.mT @ target)
        turn = left @ right
        target = (loadings @ turn).mean((0, 1))
    axes = np.linalg.svd(target, full_matrices=target.shape[0] < target.shape[1])[2].T
    principal = target @ axes
    largest = principal[np.abs(principal).argmax(0), np.arange(len(axes))]
    return turn @ (axes * np.where(largest < 0, -1, 1))


def _expected_scores(posterior: Posterior, params: Params, shard: Shard, rng: Rng) -> Array:
    joint, (rows, holes) = posterior.joint, shard
    structure: Any = joint.structure
    zeros = np.zeros((len(rows), posterior.layout.rank))
    if posterior.layout.iterative:
        chain = islice(Completer(joint, shard).chain(params, rng), 100)
        return sum(structure.scores(params, done.filled, done.labels, zeros) for done in chain) / 100
    gaussians = joint.components(params)
    shares = memberships(gaussians, joint.log_prior_of_labels(params, rows), rows.values)
    filled = sum(shares[:, [k]] * gaussians.predict(rows.values, holes, k)[0] for k in range(joint.k))
    return structure.scores(params, filled, shares, zeros)


@one_blas_thread
def scores(posterior: Posterior, subject: Subject, draws: Array) -> Array:
    """Aligned scores (chain, len(draws), n, q): posterior draws, or a point estimate's conditional means."""
    turn, joint, (chains, length) = rotations(standard_loadings(posterior)), posterior.joint, posterior.shape
    found = np.empty((chains, len(draws), len(subject), posterior.layout.rank))
    for start, encoded in posterior.chunks(subject, 2**15):
        shard, rng = Shard.of(encoded.rows), posterior.rng(1, start)
        completer = Completer(joint, shard)
        for chain, at in np.ndindex(chains, len(draws)):
            params = posterior.at(chain * length + draws[at])
            if posterior.size == 1:
                own = _expected_scores(posterior, params, shard, rng)
            else:
                done = next(completer.chain(params, rng))
                own = joint.structure.draw_scores(params, done.filled, done.labels, rng)
            if joint.k > 1:
                own -= params["weights"] @ params["centres"]
            found[chain, at, start : start + len(own)] = own @ turn[chain, draws[at]]
    return found


@one_blas_thread
def canonical_correlations(posterior: Posterior, first: Array, second: Array) -> Array:
    """Those of two sets of latent columns, (chain, draw, component), from the covariance that each draw implies."""
    layout, both, size = posterior.layout, np.concatenate([first, second]), len(first)
    i, j = (grid.ravel() for grid in np.meshgrid(both, both, indexing="ij"))
    count = min(len(first), len(second), layout.rank if layout.family == "factors" and layout.rank else len(both))
    found, step = np.empty((*posterior.shape, count)), max(1, 500_000 // len(i))
    for start in range(0, posterior.shape[1], step):
        some = {name: value[:, start : start + step] for name, value in posterior.draws.items()}
        covariance = latent_moments(posterior.joint, some, i, j)[1].reshape(
            posterior.shape[0], -1, len(both), len(both)
        )
        half = np.linalg.solve(np.linalg.cholesky(covariance[..., :size, :size]), covariance[..., :size, size:])
        whole = np.linalg.solve(np.linalg.cholesky(covariance[..., size:, size:]), half.mT)
        found[:, start : start + step] = np.linalg.svd(whole, compute_uv=False)[..., :count]
    return found
