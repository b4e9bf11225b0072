"""Posteriors of a Bayesian analysis, mixed over the tables."""

import numpy as np
import pytest
import xarray as xr
from helpers import correlated, holed, quick

import lrbayes as lb
from lrbayes._core.arviz import container

DATA = holed(correlated(120)) - 5


@pytest.fixture(scope="module")
def imputations():
    return quick(lb.MultivariateNormal(), DATA).imputations(6)


def test_stacked_posteriors_judge_each_table_apart(imputations):
    rng = np.random.default_rng(0)
    stacked = imputations.pool_posteriors(lambda table: {"mu": rng.normal(100 * table["a"].mean(), 1, (4, 2000))})
    means = [100 * table["a"].mean() for table in imputations]
    assert stacked.converged and stacked.idata.posterior.sizes["chain"] == 24
    assert stacked.summary().loc["mu", "sd"] == pytest.approx(np.sqrt(1 + np.var(means)), rel=0.01)
    with pytest.warns(lb.ConvergenceWarning, match="tables 0, 1"):
        imputations.pool_posteriors(lambda table: {"mu": rng.normal([[0], [3]], 1, (2, 200))})


def sampled(rng, diverging=0, first_draw=0, levels="ab"):
    """ArviZ's container of two chains, in which `effect` is near 0 for level a and near 100 for b."""
    coords = {"chain": [0, 1], "draw": first_draw + np.arange(2000)}
    effects = rng.normal([100 * (level == "b") for level in levels], 1, (2, 2000, 2))
    posterior = xr.Dataset({"effect": (("chain", "draw", "level"), effects)}, coords | {"level": list(levels)})
    flags = np.arange(4000).reshape(2, -1) < diverging
    statistics = xr.Dataset(
        {"diverging": (("chain", "draw"), flags), "lp": (("chain", "draw"), effects[..., 0])}, coords
    )
    return container({"posterior": posterior, "sample_stats": statistics})


def stack(imputations, results):
    remaining = iter(results)
    return imputations[: len(results)].pool_posteriors(lambda table: next(remaining))


def test_sampler_statistics_are_kept_beside_their_draws_and_divergences_are_told(imputations):
    rng = np.random.default_rng(0)
    with pytest.warns(lb.ConvergenceWarning, match="7 draws are divergent, in the tables 1"):
        stacked = stack(imputations, [sampled(rng), sampled(rng, diverging=7)])
    statistics = stacked.idata.sample_stats
    assert not stacked.converged and stacked.divergences.tolist() == [0, 7] and "divergent" in repr(stacked)
    assert statistics["diverging"].dtype == bool and statistics["imputation"].to_numpy().tolist() == [0, 0, 1, 1]
    np.testing.assert_array_equal(statistics["lp"], stacked.idata.posterior["effect"][..., 0])


def test_elements_are_matched_by_label_and_draws_by_position(imputations):
    rng = np.random.default_rng(0)
    stacked = stack(imputations, [sampled(rng), sampled(rng, first_draw=500, levels="ba")])
    assert stacked.converged and stacked.idata.posterior.sizes["draw"] == 2000
    np.testing.assert_allclose(stacked.summary().loc[["effect[a]", "effect[b]"], "mean"], [0, 100], atol=0.05)


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (None, "NoneType"),
        ({}, "no variable"),
        ({"mu": np.zeros(100)}, "one chain"),
        ({"beta": np.zeros((1000, 5))}, "one chain"),
        ({"mu": np.zeros((2, 100)), "sd": np.zeros((2, 50))}, "differ"),
        ({"mu": np.full((2, 100), "a")}, "not numbers"),
    ],
)
def test_what_is_no_posterior_is_refused(imputations, result, message):
    with pytest.raises(lb.ModelError, match=message):
        imputations.pool_posteriors(lambda table: result)
