"""The posterior predictive draws of `Fit.to_idata`."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quick
from scipy import stats

import lrbayes as lb
from lrbayes._posterior import replicates


def table(n=200):
    rng = np.random.default_rng(0)
    g = rng.choice(["low", "high"], n, p=[0.7, 0.3])
    a = 50 + 10 * rng.normal(size=n) + 40 * (g == "high")
    data = pd.DataFrame({"a": a, "b": a + 5 * rng.normal(size=n), "g": g}, index=np.arange(n)[::-1] + 1000)
    return data.mask(rng.random(data.shape) < 0.15)


def plot(idata):
    (getattr(az, "plot_ppc", None) or az.plot_ppc_dist)(idata)
    plt.close("all")


def test_each_replicate_is_normal_about_its_own_draw():
    data = table()[["a", "b"]].iloc[:25]
    idata = quick(lb.MultivariateNormal(), data).to_idata()
    for name in data:
        np.testing.assert_array_equal(idata.observed_data[name], data[name].dropna())
        np.testing.assert_array_equal(idata.observed_data[f"{name}_row"], np.flatnonzero(data[name].notna()))
    both = np.flatnonzero(data.notna().all(axis=1))
    cells = np.stack([idata.posterior_predictive[name].sel({f"{name}_row": both}) for name in data], -2)
    root = np.linalg.cholesky(idata.posterior["covariance"].to_numpy())
    white = np.linalg.solve(root, cells - idata.posterior["mean"].to_numpy()[..., None])
    assert stats.kstest(white.ravel(), "norm").pvalue > 0.001
    assert abs(white.var() - 1) < 4 * np.sqrt(2 / white.size)
    plot(idata)


def test_levels_are_counted_and_covariates_are_given():
    data = table()
    idata = quick(lb.MultivariateNormal(), data).to_idata(log_likelihood=False)
    observed = idata.observed_data["g"]
    assert np.array(observed.attrs["levels"])[observed].tolist() == data["g"].dropna().tolist()
    assert abs(idata.posterior_predictive["g"].mean() - observed.mean()) < 2 * np.sqrt(0.21 / observed.size)

    given = quick(lb.MultivariateNormal(covariates="g"), data).to_idata(False, predictive_draws=20)
    assert set(given.posterior_predictive.data_vars) == {"a", "b"}
    means = given.posterior_predictive["a"].mean(["chain", "draw"]).to_series()
    by_level = means.groupby(data["g"].to_numpy()[means.index]).mean()
    np.testing.assert_allclose(by_level, data.groupby("g")["a"].mean(), atol=3)


def test_a_censored_column_is_replicated_within_its_limits():
    data = table().dropna()[["a", "b"]]
    data["a"] = data["a"].mask(data["a"] < 45)
    idata = quick(lb.MultivariateNormal(columns={"a": lb.Censored(lower=45)}), data).to_idata(False)
    assert idata.posterior_predictive["a"].min() >= 45 and idata.posterior_predictive["a"].isnull().any()
    plot(idata)


def test_memory_is_bounded_and_draws_keep_their_numbers(monkeypatch):
    fit = quick(lb.PPCA(1), table(400)[["a", "b"]], draws=200)
    monkeypatch.setattr(replicates, "_MOST_VALUES", 30_000)
    idata = fit.to_idata(False)
    assert sum(one.size for one in idata.posterior_predictive.data_vars.values()) <= 30_000
    assert idata.posterior_predictive["draw"].to_numpy().tolist() == list(range(0, 200, 4))
    np.testing.assert_array_equal(idata.observed_data["a"], table(400)["a"].iloc[idata.observed_data["a_row"]])
    assert not hasattr(fit.idata, "posterior_predictive")
    with pytest.raises(lb.ModelError, match="predictive_draws"):
        fit.to_idata(predictive_draws=0)


def test_awkward_names_stay_apart():
    labels = ["chain", "mg/l", "mg_l", 1, "1", "1_row"]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 6)), columns=labels)
    idata = quick(lb.PPCA(1), data).to_idata(False, predictive_draws=2)
    np.testing.assert_array_equal(np.transpose(list(idata.observed_data.data_vars.values())), data)
