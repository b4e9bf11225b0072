"""Comparing models, checking a fit, and `lb.impute`."""

import numpy as np
from helpers import correlated, holed, limit, quick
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
