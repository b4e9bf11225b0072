"""The moves that split and merge clusters."""

from itertools import product

import numpy as np
import pytest
from helpers import blobs, each, limit, quick

import lrbayes as lb
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._engines import gibbs, sampling, split_merge
from lrbayes._engines.shards import Shards

COMPLETE, _ = blobs()


def test_chains_in_different_modes_are_caught(monkeypatch):
    monkeypatch.setattr(gibbs, "split_or_merge", lambda points, labels, *rest: labels)
    with pytest.warns(lb.ConvergenceWarning, match="different modes"):
        assert not lb.fit(
            lb.DPMixture(covariance="tied"), COMPLETE, draws=100, tune=0, random_seed=0
        ).diagnostics.converged


@each({name: lb.DPMixture(covariance=name) for name in ("full", "diag", "tied")})
def test_a_chain_that_starts_with_one_cluster_finds_three(model):
    record = quick(model, COMPLETE, draws=1, tune=0, chains=1)._record
    joint = record.posterior.joint
    source = Shards(joint, record.posterior.bound.encode(record.data).rows)
    start = gibbs.GibbsState(joint.from_variables({"weights": np.eye(20)[0] + 1e-300}))
    _, draws = sampling.advance(joint, source, sampling.Chain(start, (0,)), sampling.Schedule(300, 20))
    sizes = draws.trace.cluster_sizes
    assert np.median((sizes > 20).sum(1)) == 3


def test_split_merge_moves_alone_sample_their_target():
    """On four rows every labelling can be listed, and any positive function of them can be the target."""
    rng = np.random.default_rng(0)
    points, states = rng.normal(size=(4, 2)), list(product(range(3), repeat=4))
    log_weight = dict(zip(states, 0.5 * rng.normal(size=len(states)), strict=True))
    labels, visited = np.zeros(4, int), []
    for _ in range(12_000):
        labels = split_merge.split_or_merge(points, labels, 3, lambda own: log_weight[tuple(own)], rng)
        visited.append(len(set(labels)))
    expected = np.array([sum(np.exp(w) for state, w in log_weight.items() if len(set(state)) == k) for k in (1, 2, 3)])
    shares, expected = 1.0 * (np.array(visited)[None, :, None] == [1, 2, 3]), expected / expected.sum()
    error = np.sqrt(expected * (1 - expected) / rhat_and_ess(shares)[1])
    assert (np.abs(shares.mean((0, 1)) - expected) < limit(3) * error).all()
