"""What a mixture's fit says of its clusters."""

import numpy as np
import pandas as pd
import pytest
from helpers import MIXTURES, blobs, each, holed, quick
from scipy import stats

import lrbayes as lb
from lrbayes._engines import monitors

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
