"""Clustering after multiple imputation."""

import tracemalloc

import numpy as np
import pytest
from helpers import blobs, holed, quick
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cluster import AgglomerativeClustering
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


def relabelled(noise, rng):
    """The true partition under other names, with about this share of its labels drawn at random."""
    return rng.permutation(3)[np.where(rng.random(190) < noise, rng.integers(3, size=190), LABELS)]


@given(seed=st.integers(0, 1000), weighted=st.booleans())
def test_the_consensus_beats_noisy_relabelled_partitions(seed, weighted):
    rng = np.random.default_rng(seed)
    noisy = [relabelled(0.25, rng) for _ in range(9)]
    partitions = np.array([*noisy, rng.integers(3, size=190)])
    labels, weights = _partitions.consensus(partitions, 3, weighted, _partitions.products(partitions))
    each = [adjusted_rand_score(LABELS, one) for one in noisy]
    assert adjusted_rand_score(LABELS, labels) >= max(*each, 0.9)
    assert weights[-1] <= 0.1 and weights.sum() == pytest.approx(1)


@given(seed=st.integers(0, 1000))
def test_the_weighted_consensus_of_a_few_partitions_follows_none_alone(seed):
    rng = np.random.default_rng(seed)
    partitions = np.array([relabelled(0.25, rng) for _ in range(5)])
    labels, weights = _partitions.consensus(partitions, 3, True, _partitions.products(partitions))
    assert adjusted_rand_score(LABELS, labels) > max(adjusted_rand_score(LABELS, one) for one in partitions)
    assert weights.max() < 0.5


@given(seed=st.integers(0, 1000))
def test_noisier_partitions_get_less_weight(seed):
    rng = np.random.default_rng(seed)
    partitions = np.array([relabelled(noise, rng) for noise in [0.15] * 3 + [0.7] * 7])
    labels, weights = _partitions.consensus(partitions, 3, True, _partitions.products(partitions))
    assert weights[:3].min() > weights[3:].max()
    assert adjusted_rand_score(LABELS, labels) > max(adjusted_rand_score(LABELS, one) for one in partitions)


def test_a_lone_dissenter_gets_least_weight_even_if_it_is_right():
    wrong = np.random.default_rng(0).permutation(LABELS)
    partitions = np.array([wrong] * 4 + [LABELS])
    labels, weights = _partitions.consensus(partitions, 3, True, _partitions.products(partitions))
    assert weights.argmin() == 4 and adjusted_rand_score(wrong, labels) == 1


def test_the_consensus_needs_memory_linear_in_the_rows():
    partitions = np.random.default_rng(0).integers(3, size=(10, 10_000))
    tracemalloc.start()
    try:
        _partitions.consensus(partitions, 3, False, _partitions.products(partitions))
        assert tracemalloc.get_traced_memory()[1] < 10_000**2 / 4
    finally:
        tracemalloc.stop()
