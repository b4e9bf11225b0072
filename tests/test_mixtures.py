"""Clustering after imputation, and despite holes."""

import tracemalloc

import numpy as np
import pytest
from helpers import blobs, holed, quick
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import AgglomerativeClustering, KMeans
from sklearn.metrics import adjusted_rand_score, rand_score
from sklearn.mixture import GaussianMixture

import lrbayes as lb
from lrbayes._clustering import partitions as _partitions

COMPLETE, LABELS = blobs()
DATA = holed(COMPLETE, 0.15)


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
