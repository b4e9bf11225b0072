"""Clustering despite holes."""

import numpy as np
import pytest
from helpers import blobs, holed
from sklearn.cluster import KMeans

import lrbayes as lb

COMPLETE, LABELS = blobs()
DATA = holed(COMPLETE, 0.15)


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
