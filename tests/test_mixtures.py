"""Cluster mixtures, and clustering after imputation."""

import tracemalloc
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import MIXTURES, each, holed, limit, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.metrics import adjusted_rand_score, rand_score
from sklearn.mixture import GaussianMixture

import lrbayes as lb
from lrbayes._clustering import partitions as _partitions
from lrbayes._core.convergence import rhat_and_ess
from lrbayes._engines import gibbs, monitors, sampling, split_merge
from lrbayes._engines.shards import Shards


def blobs(sizes=(90, 60, 40), p=5, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(len(sizes)).repeat(sizes)
    centres = 5.0 * np.array([[0, 0, 0, 0, 0], [1, 1, -1, 1, 1], [-1, 2, 1, 2, -1]])[:, :p]
    return pd.DataFrame(centres[labels] + rng.normal(size=(len(labels), p)) - 5, columns=list("abcde"[:p])), labels


COMPLETE, LABELS = blobs()
DATA = holed(COMPLETE, 0.15)
MODELS = {
    "full": lb.GaussianMixture(3),
    "DP": lb.DPMixture(),
    "DP tied": lb.DPMixture(covariance="tied"),
    "DP diag": lb.DPMixture(covariance="diag"),
    "DP low rank": lb.DPMixture(rank=1),
    "scores": lb.GPCCA({"x": ["a", "b"], "y": ["c", "d", "e"]}, 2, n_clusters=3),
}


@each(MODELS)
@pytest.mark.parametrize("method", ["gibbs", "map"])
def test_clusters_are_found_and_numbered_by_size(model, method):
    fit = quick(model, DATA, method)
    assert (fit.clusters() == LABELS).mean() > 0.97 and fit.n_clusters().idxmax() == 3
    new, labels = blobs((5, 5), seed=1)
    np.testing.assert_array_equal(fit.clusters(new), labels)
    np.testing.assert_allclose(fit.cluster_probabilities(new).sum(axis=1), 1)
    assert fit.n_clusters(new).idxmax() == 2


def test_an_empty_row_has_the_clusters_weights():
    fit = quick(lb.GaussianMixture(3), DATA)
    weights = fit.summary().filter(like="weight", axis=0)["mean"]
    np.testing.assert_allclose(fit.cluster_probabilities(DATA.iloc[:1] * np.nan).iloc[0], weights)


def test_results_and_diagnostics_are_blind_to_label_switching():
    fit, switched = (quick(lb.GaussianMixture(3), DATA) for _ in range(2))
    rng = np.random.default_rng(0)
    draws = switched._posterior.variables() | {"sizes": switched._posterior.draws.trace.cluster_sizes}
    for at in np.ndindex(2, 60):
        order = rng.permutation(3)
        for name in ("mean", "covariance", "weights", "sizes"):
            draws[name][at] = draws[name][at][order]
    pd.testing.assert_frame_equal(switched.cluster_probabilities(), fit.cluster_probabilities())
    pd.testing.assert_frame_equal(switched.summary(), fit.summary(), rtol=1e-3)
    assert max(one.rhat for one in monitors.monitor(fit._posterior.joint, switched._posterior.draws)) == pytest.approx(
        fit.diagnostics.max_rhat, rel=1e-3
    )


def test_chains_in_different_modes_are_caught(monkeypatch):
    monkeypatch.setattr(gibbs, "split_or_merge", lambda points, labels, *rest: labels)
    with pytest.warns(lb.ConvergenceWarning, match="different modes"):
        assert not lb.fit(
            lb.DPMixture(covariance="tied"), COMPLETE, draws=100, tune=0, random_seed=0
        ).diagnostics.converged


@each({name: MODELS[name] for name in ("DP", "DP diag", "DP tied")})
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


def test_a_binding_truncation_warns():
    with pytest.warns(lb.ConvergenceWarning) as caught:
        lb.fit(lb.DPMixture(2), DATA, draws=40, tune=40, random_seed=0)
    assert any("Raise max_clusters" in str(one.message) for one in caught)
    assert not any("max_clusters" in message for message in quick(lb.DPMixture(), DATA).diagnostics.messages)


@each(MIXTURES | {"many": lb.GaussianMixture(6), "DP 20": lb.DPMixture()})
@pytest.mark.parametrize("method", ["gibbs", "em", "bootstrap"])
def test_repeated_rows_and_tiny_tables_give_sound_results(model, method):
    short = {"draws": 20, "tune": 40} if method == "gibbs" else {"draws": 3, "restarts": 2, "max_iterations": 50}
    for table in (pd.concat([COMPLETE.iloc[[0, 100, 180]]] * 10, ignore_index=True), COMPLETE.iloc[::27]):
        fit = quick(model, holed(table, 0.1), method, **short)
        assert ((fit.impute() - table).abs() < 50).all(axis=None)
        assert np.isfinite(fit.cluster_probabilities()).all(axis=None)


def test_too_many_clusters_or_none_is_a_clear_error():
    with pytest.raises(lb.ModelError, match="more than the table's 4 rows"):
        lb.fit(lb.GaussianMixture(5), COMPLETE.iloc[:4])
    with pytest.raises(lb.ModelError, match="no clusters"):
        lb.fit(lb.PPCA(1), DATA, "em").clusters()


def test_a_mixtures_intervals_follow_its_two_modes():
    fit = lb.fit(lb.GaussianMixture(2, "diag"), COMPLETE.iloc[:150], "em", random_seed=0)
    cell, groups = fit.intervals(0.9, DATA.iloc[:1] * np.nan).iloc[0], COMPLETE["a"][:150].groupby(LABELS[:150])
    below = [
        groups.size() / 150 @ stats.norm(groups.mean(), groups.std(ddof=0)).cdf(cell[end]) for end in ("lower", "upper")
    ]
    np.testing.assert_allclose(below, [0.05, 0.95], atol=1e-3)


@pytest.fixture(scope="module")
def imputations():
    return quick(lb.GaussianMixture(3), DATA).imputations(4)


@pytest.mark.parametrize("consensus", ["nmf", "weighted_nmf"])
@pytest.mark.parametrize("clusterer", [None, AgglomerativeClustering(), GaussianMixture(n_init=3)])
def test_the_consensus_recovers_the_clusters(imputations, clusterer, consensus):
    found = imputations.cluster(3, clusterer, consensus=consensus, resamples=1)
    assert (found.labels == LABELS).mean() > 0.97 and found.weights.sum() == pytest.approx(1)
    between = np.mean([1 - rand_score(a, b) for a in found.partitions for b in found.partitions]) * 189 / 190
    assert found.instability["between"] == pytest.approx(between, abs=1e-12)
    assert found.instability["total"] == pytest.approx(found.instability["within"] + between)


def test_instability_chooses_the_number_of_clusters(imputations):
    found = imputations.cluster([3, 4, 5])
    assert found.n_clusters == 3 and list(found.selection.index) == [3, 4, 5]


@given(seed=st.integers(0, 1000), weighted=st.booleans())
def test_the_consensus_beats_noisy_relabelled_partitions(seed, weighted):
    rng = np.random.default_rng(seed)
    noisy = [rng.permutation(3)[np.where(rng.random(190) < 0.25, rng.integers(3, size=190), LABELS)] for _ in range(9)]
    partitions = np.array([*noisy, rng.integers(3, size=190)])
    labels, weights = _partitions.consensus(partitions, 3, weighted, _partitions.products(partitions))
    each = [adjusted_rand_score(LABELS, one) for one in noisy]
    # Learned weights can all fall on one partition, so the weighted form is only sure to shun the useless one.
    assert adjusted_rand_score(LABELS, labels) >= (min(each) if weighted else max(*each, 0.9))
    assert weights[-1] <= 0.1 and weights.sum() == pytest.approx(1)


def test_the_consensus_needs_memory_linear_in_the_rows():
    partitions = np.random.default_rng(0).integers(3, size=(10, 10_000))
    tracemalloc.start()
    try:
        _partitions.consensus(partitions, 3, False, _partitions.products(partitions))
        assert tracemalloc.get_traced_memory()[1] < 10_000**2 / 4
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", [lb.classical.kpod, lb.classical.fuzzy_cmeans])
def test_direct_methods_recover_the_clusters(method):
    found = method(DATA, 3, random_seed=0)
    assert (found.labels == LABELS).mean() > 0.97
    weights = found.memberships.to_numpy() ** 2
    expected = weights @ found.centers.to_numpy() / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(found.completed.to_numpy()[DATA.isna()], expected[DATA.isna()], atol=1e-4)


def test_kpod_without_holes_is_k_means():
    found = lb.classical.kpod(COMPLETE, 3, scale=False, random_seed=0)
    assert found.objective == pytest.approx(KMeans(3, n_init=5, random_state=0).fit(COMPLETE).inertia_)
