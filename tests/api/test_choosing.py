"""Comparing models, checking a fit, and `lb.impute`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, assert_possible, correlated, holed, limit, mixed_table, needs_shared, quick
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._checks.holdout import crps


@given(st.integers(0, 10**6), st.integers(2, 9), st.booleans())
def test_crps_equals_its_definition(seed, m, numeric):
    rng = np.random.default_rng(seed)
    draws, truth = rng.integers(4, size=(m, 6)) * 1.0, rng.integers(4, size=6) * 1.0
    distance = (lambda a, b: np.abs(a - b)) if numeric else np.not_equal
    expected = distance(draws, truth).mean(0) - distance(draws[:, None], draws).sum((0, 1)) / (2 * m * (m - 1))
    np.testing.assert_allclose(crps(draws, truth, numeric), expected, atol=1e-12)


def test_compare_finds_the_model_that_made_the_table():
    data = holed(correlated(200, 8, rank=3), 0.1)
    models = {"too few": lb.GaussianMixture(1, "diag"), "right": lb.FactorAnalysis(3)}
    table = lb.compare(models, data, folds=2, random_seed=0, draws=50, tune=30, chains=1)
    assert list(table.index) == ["right", "too few"]
    assert table["difference"].iloc[1] > 3 * table["se_difference"].iloc[1] > 0 == table["difference"].iloc[0]


def test_arviz_loo_takes_the_fit():
    import arviz as az

    data = holed(correlated(100, 5))
    found = [
        az.loo(quick(model, data, draws=300).idata) for model in (lb.GaussianMixture(1, "diag"), lb.FactorAnalysis(2))
    ]
    worse, better = (getattr(one, "elpd_loo", None) or one.elpd for one in found)
    assert better > worse + 30


def test_overimputation_covers_when_the_model_is_right():
    result = quick(lb.FactorAnalysis(2), holed(correlated(300))).overimpute(0.8, folds=3)
    assert abs(result.cells["covered"].mean() - 0.8) < limit(1) * np.sqrt(0.16 / len(result.cells))
    assert list(result.table.index) == list("abcde") and (result.table["nrmse"] < 1).all()


def test_a_predictive_check_flags_the_skewed_column_alone():
    data = holed(correlated(300).assign(a=lambda table: np.exp(table["a"] / 2)), 0.1)
    z = quick(lb.MultivariateNormal(), data).predictive_check(100)["z"].xs("skewness", level="statistic")
    assert z["a"] > 5 and (z.drop("a").abs() < limit(4)).all()


def test_impute_takes_a_mixed_table_and_says_what_it_did():
    data = holed(mixed_table(80))
    imputations = lb.impute(data, m=6, random_seed=0)
    assert len(imputations) == imputations.choices["tables"].sum() == 6
    for table in imputations:
        assert_possible(table, data)
    assert "Weighed" in repr(imputations) and imputations.fit.diagnostics.converged


def test_impute_finds_clusters():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.choice([-4, 4], (120, 1)) * [1, 1, 0] + rng.normal(size=(120, 3)), columns=list("abc"))
    data.iloc[:20, :2] = np.nan
    drawn = np.array([table["a"][:20] for table in lb.impute(data, m=10, random_seed=0)])
    # One Gaussian would put 37% of these in the gap between the clusters, and the truth 2%.
    assert (np.abs(drawn) < 2).mean() < 0.2


@pytest.mark.parametrize("seed", range(3))
def test_impute_keeps_a_total_of_skewed_parts(seed):
    parts = pd.DataFrame(np.random.default_rng(seed).lognormal(2, 0.5, (100, 2)), columns=["a", "b"])
    tables = pd.concat(lb.impute(holed(parts.assign(total=parts.sum(axis=1))), m=10, random_seed=0))
    assert (tables["a"] + tables["b"] - tables["total"]).abs().quantile(0.99) < 0.05 * tables["total"].std()


@pytest.mark.parametrize("shape", [(6, 2), (30, 200), (25, 1)])
def test_impute_takes_tiny_wide_and_narrow_tables(shape):
    data = correlated(*shape)
    data.iloc[::5, 0] = np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.ConvergenceWarning)
        table = lb.impute(data, m=2, random_seed=0)[1]
    assert table.shape == shape and np.isfinite(table).all(axis=None)


@needs_shared
@pytest.mark.long
@pytest.mark.parametrize("name", ["airquality", "boys", "mammalsleep", "nhanes2"])
def test_real_tables_impute_with_no_argument_and_no_impossible_value(name):
    data = pd.read_csv(SHARED / f"data/incomplete/{name}.csv")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Passed through.*'species'")
        # Its stages of puberty are never observed in young boys, so the chain crawls there, and says so.
        if name == "boys":
            warnings.filterwarnings("ignore", "The chain of .* mixed slowly")
        tables = pd.concat(lb.impute(data, random_seed=0))
    assert tables.notna().all(axis=None)
    for label, column in data.items():
        if pd.api.types.is_numeric_dtype(column):
            assert tables[label].min() > 0 or tables[label].min() == column.min() == 0, label
            assert tables[label].max() < 10 * column.max(), label
        else:
            assert set(tables[label]) == set(column.dropna()), label
