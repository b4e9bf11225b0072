"""Missing not at random: mechanisms, sensitivity, and the tools that simulate and describe holes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    FACTOR_MODELS,
    MIXTURES,
    assert_same_posterior,
    correlated,
    each,
    holed,
    limit,
    moment_draws,
    point_moments,
    quick,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.special import expit
from sklearn.metrics import adjusted_rand_score

import lrbayes as lb

COMPLETE = correlated(1500, 4, rank=1) - 5
MASKED = lb.ampute(COMPLETE, lb.SelfMasking("a", 2.0), 0.3, random_seed=0)
SMALL = holed(correlated(100, 3)) - 5
NORMAL = lb.MultivariateNormal()


@pytest.mark.parametrize("method", ["gibbs", "em", "map", "bootstrap"])
def test_a_learned_slope_removes_the_bias(method):
    options = {"gibbs": {"draws": 300}, "bootstrap": {"draws": 3}}.get(method, {})
    fit = quick(lb.FactorAnalysis(1, missingness=lb.SelfMasking("a")), MASKED, method, **options)
    ignoring = lb.fit(lb.FactorAnalysis(1), MASKED, "em").impute()["a"].mean() - COMPLETE["a"].mean()
    assert abs(fit.impute()["a"].mean() - COMPLETE["a"].mean()) < 0.4 * abs(ignoring)
    assert 1 < fit.summary().loc["mask_slope[a]", "mean"] < 2.6
    assert fit.idata.posterior["mask_intercept"].dims == ("chain", "draw", "masked")


def test_slope_zero_gives_the_posterior_under_mar():
    fits = [
        quick(lb.MultivariateNormal(missingness=one), SMALL, draws=600) for one in (None, lb.SelfMasking(["a", "b"], 0))
    ]
    assert_same_posterior(*map(moment_draws, fits))


def test_stochastic_em_finds_the_maximum_that_quadrature_finds():
    values = MASKED[["a"]].iloc[:600]
    seen, grid = values["a"].dropna().to_numpy(), np.linspace(-7, 7, 141)
    centre, unit = seen.mean(), seen.std(ddof=1)

    def loss(x):
        hole = stats.norm.pdf(grid) @ expit(x[2] + 1.5 * (x[0] + x[1] * grid - centre) / unit) * 0.1
        each = stats.norm(x[0], x[1]).logpdf(seen) + np.log(expit(-x[2] - 1.5 * (seen - centre) / unit))
        return -each.sum() - (600 - len(seen)) * np.log(hole)

    best = optimize.minimize(loss, [centre, unit, -1])
    mean, covariance = point_moments(
        lb.fit(lb.MultivariateNormal(missingness=lb.SelfMasking("a", 1.5)), values, "em", random_seed=0)
    )
    assert (
        np.abs([mean[0] - best.x[0], covariance[0, 0] ** 0.5 - best.x[1]]) < 0.5 * np.sqrt(best.hess_inv.diagonal()[:2])
    ).all()


@pytest.mark.parametrize("shift", [0, -3], ids=["typical row", "surprising holes"])
def test_a_new_row_with_two_self_masked_cells_is_drawn_exactly(shift):
    data = holed(COMPLETE.iloc[:300, :3], 0.2)
    fit = quick(lb.MultivariateNormal(missingness=lb.SelfMasking(["a", "b"], 3.0)), data, "map", max_iterations=100)
    (mean, covariance), intercepts = point_moments(fit), fit.idata.posterior["mask_intercept"].to_numpy()[0, 0]
    given_ = mean[2] + shift * np.sign(covariance[0, 2]) * covariance[2, 2] ** 0.5
    gain = covariance[:2, 2] / covariance[2, 2]
    prior = stats.multivariate_normal(
        mean[:2] + gain * (given_ - mean[2]), covariance[:2, :2] - np.outer(gain, covariance[2, :2])
    )
    grid = np.dstack(
        np.meshgrid(*(mean[j] + np.linspace(-8, 8, 200) * covariance[j, j] ** 0.5 for j in (0, 1)))
    ).reshape(-1, 2)
    weights = prior.pdf(grid) * expit(
        intercepts + 3 * (grid - data.mean().to_numpy()[:2]) / data.std().to_numpy()[:2]
    ).prod(1)
    expected = weights @ grid / weights.sum()
    sd = np.sqrt(weights @ (grid - expected) ** 2 / weights.sum())
    fit = lb.Fit(replace(fit._record, method="gibbs"))  # its one draw is then used as known parameters
    draws = fit.imputations(1, pd.DataFrame({"a": np.nan, "b": np.nan, "c": [given_] * 4000}))[0][["a", "b"]]
    assert (np.abs(draws.mean() - expected) < limit(8) * sd / np.sqrt(4000)).all()
    np.testing.assert_allclose(draws.std(), sd, rtol=limit(8) / np.sqrt(8000))


def test_the_mask_may_also_depend_on_an_observed_column():
    rng = np.random.default_rng(0)
    data = COMPLETE.assign(site=rng.choice(["x", "y"], 1500, p=[0.6, 0.4]))
    data["a"] = data["a"].mask(rng.random(1500) < expit(-1.5 + 1.2 * (data["site"] == "y")))
    model = lb.PPCA(1, missingness=lb.SelfMasking("a", 0, depends_on="site"))
    line = quick(model, data, exclude="site", draws=200).summary().loc["mask_coefficient[a: site[y]]"]
    expected = sm.Logit(data["a"].isna(), sm.add_constant(1.0 * (data["site"] == "y"))).fit(disp=0)
    assert abs(line["mean"] - expected.params["site"]) < limit(1) * line["sd"] / np.sqrt(line["ess_bulk"]) + 0.01


def test_a_barely_identified_slope_is_said_to_be():
    with pytest.warns(lb.ConvergenceWarning) as caught:
        fit = lb.fit(
            lb.MultivariateNormal(missingness=lb.SelfMasking("a")), SMALL[["a"]].iloc[:30], draws=200, random_seed=0
        )
    assert "barely identified" in fit.summary().loc["mask_slope[a]", "note"]
    assert any("lb.sensitivity" in str(one.message) for one in caught)


@each(FACTOR_MODELS | MIXTURES)
@pytest.mark.parametrize("method", ["gibbs", "em"])
def test_mechanisms_attach_to_every_model(model, method):
    data = holed(correlated(gap=4))
    extra = [lb.ClusterMasking("column")] * (model._n_clusters > 1)
    options = {"draws": 10} if method == "gibbs" else {"max_iterations": 50, "restarts": 1}
    high, low = (
        quick(replace(model, missingness=[lb.SelfMasking("a", s), *extra]), data, method, **options) for s in (3, -3)
    )
    assert float(high.moments("a")["mean"].mean()) > float(low.moments("a")["mean"].mean())


@pytest.mark.parametrize("method", ["gibbs", "em"])
def test_cluster_masking_nears_the_accuracy_of_the_true_parameters(method):
    rng = np.random.default_rng(0)
    labels, rates = rng.integers(2, size=800), np.array([0.05, 0.6])
    data = pd.DataFrame(labels[:, None] + rng.normal(size=(800, 5))).mask(rng.random((800, 5)) < rates[labels, None])
    oracle = [
        np.where(data.isna(), np.log(rate), np.log1p(-rate) + stats.norm(k).logpdf(data)).sum(1)
        for k, rate in enumerate(rates)
    ]
    aware, blind = (
        quick(lb.GaussianMixture(2, "diag", missingness=one), data, method) for one in (lb.ClusterMasking(), None)
    )
    scores = [adjusted_rand_score(labels, one) for one in (np.argmax(oracle, 0), aware.clusters(), blind.clusters())]
    assert scores[0] - 0.05 < scores[1] > scores[2] + 0.15
    np.testing.assert_allclose(
        np.sort(aware.idata.posterior["mask_rate"].mean(["chain", "draw"])[:, 0]), rates, atol=0.04
    )


def test_a_block_that_vanishes_whole_is_one_event():
    complete = correlated(200, gap=6)
    blocks = {"x": complete[["a", "b"]], "y": complete[["c", "d", "e"]][(np.arange(200) % 4) > 0]}
    rate = quick(lb.PCCA(rank=1, n_clusters=2, missingness=lb.ClusterMasking("block")), blocks, draws=200).summary()
    rate = rate.filter(like="mask_rate", axis=0).sort_values("mean").iloc[-1]
    assert rate["mean"] == pytest.approx(0.5, abs=0.05) and rate["sd"] == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.PPCA(missingness=lb.ClusterMasking()), "n_clusters=2"),
        (lambda: lb.PPCA(missingness=[lb.SelfMasking("a"), lb.SelfMasking("a")]), "twice"),
        (lambda: lb.SelfMasking("a", "steep"), "slope"),
        (lambda: quick(lb.PPCA(1, missingness=lb.SelfMasking("z")), SMALL), "'z'"),
        (lambda: quick(lb.PPCA(1, missingness=lb.SelfMasking("b")), MASKED), "no missing cell"),
        (lambda: quick(lb.PPCA(1, missingness=lb.SelfMasking("a", depends_on="b")), SMALL), "has holes"),
        (lambda: quick(lb.GaussianMixture(2, missingness=lb.ClusterMasking("block")), SMALL), "needs blocks"),
        (lambda: lb.sensitivity(NORMAL, SMALL, "a ~ 1", column="a", slopes=[1], deltas=[1]), "not both"),
        (lambda: lb.sensitivity(NORMAL, MASKED, "a ~ 1", column="b"), "no missing cell"),
        (lambda: lb.ampute(COMPLETE, "mar", share=1.5), "share"),
        (lambda: lb.ampute(COMPLETE, "blocks"), "needs blocks"),
        (lambda: lb.mcar_test(COMPLETE), "nothing to test"),
    ],
)
def test_misuse_is_explained(call, message):
    with pytest.raises((lb.ModelError, lb.DataError), match=message):
        call()


def test_deltas_shift_the_mar_result_exactly():
    group = SMALL.index < 50
    result = lb.sensitivity(NORMAL, SMALL, "a ~ 1", column="a", deltas=[0, 5, 100], where=group, m=5, random_seed=3)
    usual = lb.fit(NORMAL, SMALL, random_seed=3).imputations(5, random_seed=3).pool("a ~ 1").table
    assert (result.table.loc[0, usual.columns] == usual.iloc[0]).all()
    share = (SMALL["a"].isna() & group).mean()
    np.testing.assert_allclose(result.table["estimate"], usual["estimate"].item() + share * np.array([0, 5, 100]))
    np.testing.assert_allclose(result.table["shift"], [0, 5, 100])
    assert result.tipping_point("Intercept", criterion="sign") == pytest.approx(-usual["estimate"].item() / share)
    assert 5 < result.tipping_point("Intercept") < -usual["estimate"].item() / share
    assert result.tipping_point("Intercept", null=-100) is None


def test_slopes_give_a_smooth_curve_through_the_truth():
    slope = 2 * MASKED["a"].std() / COMPLETE["a"].std()
    grid = slope * np.array([0, 0.5, 0.98, 1, 1.02])
    table = lb.sensitivity(NORMAL, MASKED, "a ~ 1", column="a", slopes=grid, m=10, random_seed=0).table
    assert table["estimate"].is_monotonic_increasing and table["shift"].is_monotonic_increasing
    assert (
        table.loc[3, "lower"] < COMPLETE["a"].mean() < table.loc[3, "upper"]
        and table.loc[0, "upper"] < COMPLETE["a"].mean()
    )
    assert abs(np.diff(table["estimate"][2:], 2).item()) < 0.3 * table.loc[3, "mc_error"]
    np.testing.assert_allclose(table["odds_ratio"], np.exp(grid))


def test_slopes_on_several_columns_in_a_subgroup():
    def means(table):
        return table[["a", "b"]].groupby(table.index < 50).mean().unstack().set_axis(
            ["a out", "a in", "b out", "b in"]
        ), np.ones(4)

    result = lb.sensitivity(
        NORMAL, SMALL, means, column={"a": 1, "b": -1}, slopes=[0, 3], where=SMALL.index < 50, random_seed=0
    )
    moved = result.table.pivot(index="slope", columns="term", values="estimate").diff().iloc[1]
    assert moved["a in"] > 2 * abs(moved["a out"]) and moved["b in"] < -2 * abs(moved["b out"])
    assert result.table["shift[a]"].iloc[-1] > 0 > result.table["shift[b]"].iloc[-1]


AMPUTATIONS = {
    "mcar": {}, "mar": {"link": "probit"}, "self_masking": {"slope": -2}, "monotone": {},
    "mar_per_block": {"blocks": {"x": ["a", "b"], "y": ["c", "d"]}},
    "blocks": {"blocks": {"x": ["a", "b"], "y": ["c", "d"]}},
    "cluster": {"clusters": np.arange(1500) % 3},
}  # fmt: skip


@pytest.mark.parametrize("mechanism", AMPUTATIONS)
@given(share=st.floats(0.05, 0.8), seed=st.integers(0, 100))
def test_ampute_hits_the_share(mechanism, share, seed):
    data = lb.ampute(COMPLETE, mechanism, share, seed, keep=["a", "c"], **AMPUTATIONS[mechanism])
    assert data[["a", "c"]].notna().all(axis=None) and data.fillna(COMPLETE).equals(COMPLETE)
    assert abs(data[["b", "d"]].isna().mean(axis=None) - share) < limit(175) * np.sqrt(share * (1 - share) / 1500)


def test_ampute_follows_its_mechanism():
    def slope(data, column, driver):
        fit = sm.Logit(data[column].isna(), sm.add_constant(stats.zscore(COMPLETE[driver]))).fit(disp=0)
        return pytest.approx(fit.params.iloc[1], abs=limit(3) * fit.bse.iloc[1])

    assert slope(MASKED, "a", "a") == 2 and slope(lb.ampute(COMPLETE, "mar", on="b", random_seed=0), "d", "b") == 1
    assert slope(lb.ampute(COMPLETE, "mar_per_block", random_seed=0, **AMPUTATIONS["blocks"]), "d", "c") == 1
    assert (np.diff(1 * lb.ampute(COMPLETE, "monotone", random_seed=0).isna()) >= 0).all()
    whole = lb.ampute(COMPLETE, "blocks", random_seed=0, **AMPUTATIONS["blocks"]).isna()
    assert whole["a"].equals(whole["b"]) and not whole["a"].equals(whole["c"])
    rates = (
        lb.ampute(COMPLETE, "cluster", 0.3, 0, **AMPUTATIONS["cluster"])
        .isna()
        .mean(axis=1)
        .groupby(np.arange(1500) % 3)
        .mean()
    )
    np.testing.assert_allclose(rates, [0.15, 0.3, 0.45], atol=limit(3) * 0.5 / np.sqrt(2000))


def test_patterns_count_every_row():
    found = lb.patterns(SMALL)
    assert (
        dict(zip(found[list("abc")].itertuples(index=False), found["n_rows"], strict=True))
        == SMALL.isna().value_counts().to_dict()
    )
    assert list(lb.patterns(SMALL.rename(columns={"a": "n_rows"})).columns[-2:]) == ["n_rows_", "n_missing_"]


def test_littles_test_is_uniform_under_mcar_and_rejects_mar():
    values = [lb.mcar_test(holed(correlated(200, 3, seed), seed=seed + 999)).p_value for seed in range(100)]
    assert stats.kstest(values, "uniform").pvalue > 0.001
    assert lb.mcar_test(lb.ampute(COMPLETE, "mar", random_seed=0)).p_value < 1e-10
