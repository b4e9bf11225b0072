"""The classical methods, against their references."""

import numpy as np
import pandas as pd
import pytest
from helpers import BLOCKS, SHARED, correlated, holed, limit, mixed_table, needs_shared, point_moments, unwarned
from sklearn.cross_decomposition import PLSRegression
from sklearn.decomposition import PCA
from sklearn.impute import KNNImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.multivariate.cancorr import CanCorr
from statsmodels.multivariate.manova import MANOVA

import lrbayes as lb
from lrbayes.classical._pca import nipals_components

OPTIONS = {"kpod": {"n_clusters": 4}, "fuzzy_cmeans": {"n_clusters": 4}, "missforest": {"trees": 10, "iterations": 3}}


@pytest.mark.parametrize(("steps", "fill"), [(1, 0.57), (2, 0.90), (3, 1.10), (2000, 1.48)])
def test_iterative_pca_gives_the_worked_case(steps, fill):
    data = np.array([[-2, -1.5, 0, 1.5, 2], [-2.01, -1.48, -0.01, np.nan, 1.98]]).T
    with unwarned():
        options = {"rank": 1, "regularized": False, "scale": False, "max_iterations": steps, "start": 0.0}
        assert lb.classical.impute(data, "iterative_pca", **options)[3, 1] == pytest.approx(fill, abs=0.006)


@needs_shared
def test_iterative_pca_equals_missmda():
    expected = pd.read_csv(SHARED / "reference/airquality_missmda_rank2.csv")
    filled = lb.classical.impute(lb.datasets.airquality()[expected.columns], "iterative_pca", rank=2)
    assert ((filled - expected).abs() / expected.std()).max(axis=None) < 2e-3


def test_cross_validation_finds_the_rank():
    rng = np.random.default_rng(0)
    data = holed(pd.DataFrame(rng.normal(size=(80, 2)) @ rng.normal(size=(2, 12)) + 0.5 * rng.normal(size=(80, 12))))
    chosen = lb.classical.impute(data, "iterative_pca", scale=False, regularized=False, random_seed=0)
    assert chosen.equals(lb.classical.impute(data, "iterative_pca", rank=2, scale=False, regularized=False))


def test_nipals_on_complete_data_is_pca():
    values = correlated().to_numpy() - correlated().to_numpy().mean(0)
    scores, loadings = nipals_components(values, len(values), 3)
    pca = PCA(3).fit(values)
    np.testing.assert_allclose(np.abs(loadings), np.abs(pca.components_.T), atol=1e-6)
    np.testing.assert_allclose(scores @ loadings.T, pca.inverse_transform(pca.transform(values)), atol=1e-6)


def test_the_simple_methods_equal_pandas():
    data = holed(correlated().round())
    fills = {
        "mean": data.mean(),
        "median": data.median(),
        "most_frequent": data.mode().iloc[0],
        "locf": data.ffill().bfill(),
    }
    for method, fill in fills.items():
        pd.testing.assert_frame_equal(lb.classical.impute(data, method), data.fillna(fill))


def test_regression_on_complete_columns_is_least_squares():
    data = correlated()
    expected = LinearRegression().fit(data.iloc[20:, 1:], data["a"][20:]).predict(data.iloc[:20, 1:])
    data.iloc[:20, 0] = np.nan
    np.testing.assert_allclose(lb.classical.impute(data, "regression")["a"][:20], expected, atol=1e-3)


@pytest.mark.parametrize("method", [*lb.classical.METHODS[4:5], *lb.classical.METHODS[6:]])
def test_a_method_that_uses_other_columns_beats_the_mean(method):
    complete = correlated(200, 8)
    data = holed(complete, 0.1)
    filled = lb.classical.impute(data, method, random_seed=0, **OPTIONS.get(method, {}))
    errors = [(((one - complete) / complete.std()) ** 2).sum().sum() for one in (filled, data.fillna(data.mean()))]
    assert errors[0] < 0.8 * errors[1] and filled.mask(data.isna()).equals(data)


@pytest.mark.parametrize("method", ["pmm", "bayesian_regression", "mipca", "regression", "knn", KNNImputer()], ids=str)
def test_multiple_imputations_cover_hidden_cells(method):
    complete = correlated(150, 6)
    data = holed(complete, 0.15)
    options = {"rank": 2} if method == "mipca" else {"iterations": 3} if "knn" not in str(method).lower() else {}
    tables = np.array(list(lb.classical.multiple_impute(data, method, 9, random_seed=0, **options)))
    inside = ((tables.min(0) <= complete) & (complete <= tables.max(0))).to_numpy()[data.isna()]
    # A tenth exchangeable draw falls within the range of nine with probability 0.8.
    assert abs(inside.mean() - 0.8) < limit(6) * np.sqrt(0.16 / len(inside))


@pytest.mark.parametrize("method", ["pmm", "bayesian_regression", "missforest", "most_frequent"])
def test_mixed_tables(method):
    data = holed(mixed_table(60))[["income", "smoker", "pain", "region"]]
    table = lb.classical.multiple_impute(data, method, 2, random_seed=0, **OPTIONS.get(method, {}))[1]
    assert table.notna().all(axis=None) and table.mask(data.isna()).equals(data)
    assert table["income"].isin(data["income"]).all() or method != "pmm"


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("nipals", {}, "numeric columns only.*'smoker'"),
        ("mean", {"rank": 2}, "its options are none"),
        ("pmm", {}, "multiple_impute"),
        ("magic", {}, "'mean'"),
    ],
)
def test_misuse_is_explained(method, options, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        lb.classical.impute(holed(mixed_table()), method, **options)


def test_cca_equals_statsmodels():
    data = correlated(60)
    ours, theirs = lb.classical.cca(data, BLOCKS), CanCorr(data[BLOCKS["left"]], data[BLOCKS["right"]])
    np.testing.assert_allclose(ours.correlations, theirs.cancorr)
    np.testing.assert_allclose(ours.directions["left"].abs(), np.abs(theirs.y_cancoef) * np.sqrt(60))
    tests = theirs.corr_test().stats
    np.testing.assert_allclose(ours.table["wilks_lambda"], tests["Wilks' lambda"].astype(float))
    # That no correlation exists is also the hypothesis of a multivariate regression.
    regression = MANOVA(data[BLOCKS["left"]], data[BLOCKS["right"]].assign(one=1.0))
    wilks = regression.mv_test([("all", np.eye(3, 4))]).results["all"]["stat"].loc["Wilks' lambda"]
    np.testing.assert_allclose(
        ours.table.loc[0, ["statistic", "df2", "p_value"]], list(wilks[["F Value", "Den DF", "Pr > F"]])
    )


@pytest.mark.parametrize("rule", ["wilks", "threshold", "aic", "bic", "cv"])
def test_every_rank_rule_finds_one_shared_factor(rule):
    assert lb.classical.cca(correlated(500, rank=1), BLOCKS).rank(rule) == 1


def test_pccas_closed_form_equals_em():
    data = correlated()
    closed = lb.classical.cca(data, BLOCKS).pcca(1)["covariance"]
    np.testing.assert_allclose(
        point_moments(lb.fit(lb.PCCA(BLOCKS, 1), data, "em", random_seed=0))[1], closed, rtol=1e-3
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lb.classical.pcr, make_pipeline(StandardScaler(), PCA(2), LinearRegression())),
        (lb.classical.pls, PLSRegression(2)),
    ],
)
def test_component_regressions_average_scikit_learns(ours, theirs):
    tables = [correlated(seed=0) + 0.2 * correlated(seed=at) for at in (1, 2)]
    result, new = ours(tables, "a", n_components=2, resamples=10, random_seed=0), correlated(seed=3).iloc[:, 1:]
    expected = np.mean([theirs.fit(table.iloc[:, 1:], table["a"]).predict(new) for table in tables], 0)
    np.testing.assert_allclose(result.predict(new), expected)
    wide = [correlated(20, 60, seed=at) for at in (1, 1)]
    assert (found := ours(wide, 0, resamples=5, random_seed=0)).n_components == found.press.idxmin()


def test_moments_without_imputation():
    data = holed(correlated())
    assert np.allclose(lb.classical.moments(data).covariance, data.dropna().cov())
    pairwise = lb.classical.moments(data, "pairwise")
    assert pairwise.covariance.loc["a", "b"] == pytest.approx(np.cov(data[["a", "b"]].dropna().T)[0, 1])
