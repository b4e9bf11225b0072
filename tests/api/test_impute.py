"""The default call."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SHARED, assert_possible, correlated, holed, limit, mixed_table, needs_shared
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lrbayes as lb
from lrbayes._automatic import chains
from lrbayes._automatic.columns import is_heaped
from lrbayes._automatic.weighing import Distances, best_weights, energy_distances
from lrbayes._core.convergence import rhat_and_ess, rhat_within_chains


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


def test_impute_keeps_a_total_of_skewed_parts():
    parts = pd.DataFrame(np.random.default_rng(0).lognormal(2, 0.5, (100, 2)), columns=["a", "b"])
    tables = pd.concat(lb.impute(holed(parts.assign(total=parts.sum(axis=1))), m=10, random_seed=0))
    assert (tables["a"] + tables["b"] - tables["total"]).abs().max() < 1e-6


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
        tables = pd.concat(lb.impute(data, random_seed=0))
    assert tables.notna().all(axis=None)
    for label, column in data.items():
        if pd.api.types.is_numeric_dtype(column):
            assert tables[label].min() > 0 or tables[label].min() == column.min() == 0, label
            assert tables[label].max() < 10 * column.max(), label
        else:
            assert set(tables[label]) == set(column.dropna()), label


def test_the_effects_of_levels_come_back_as_in_the_complete_table():
    rng = np.random.default_rng(0)
    level = rng.integers(6, size=300)
    x = rng.normal(size=300)
    y = x + np.array([0, 2, -1, 3, 1, -2])[level] + 0.3 * rng.normal(size=300)
    truth = pd.DataFrame({"g": np.array(list("abcdef"))[level], "x": x, "y": y})
    data = truth.assign(g=truth["g"].mask(rng.random(300) < 0.3), x=truth["x"].mask(rng.random(300) < 0.3))
    imputations = lb.impute(data, random_seed=0)
    assert imputations.fit.model.covariates == ("g",)
    pooled = imputations.pool("y ~ x + g").table
    complete = smf.ols("y ~ x + g", truth).fit()
    assert ((pooled["estimate"] - complete.params).abs() < limit(7) * pooled["std_error"]).all()
    assert (pooled["std_error"] < 2 * complete.bse).all()


def test_a_category_of_fifty_levels_is_filled():
    rng = np.random.default_rng(0)
    site = rng.integers(50, size=600)
    data = pd.DataFrame({"site": [f"s{at}" for at in site], "y": rng.normal(size=50)[site] + rng.normal(size=600)})
    table = lb.impute(holed(data), m=2, random_seed=0)[0]
    assert set(table["site"]) == set(data["site"])


def test_a_table_of_categories_alone_keeps_their_associations():
    rng = np.random.default_rng(0)
    first = rng.integers(3, size=200)
    second = np.where(rng.random(200) < 0.9, first, rng.integers(3, size=200))
    data = pd.DataFrame({"a": first, "b": second, "c": rng.integers(2, size=200)}).map("abc".__getitem__)
    data.loc[:49, "b"] = None
    tables = pd.concat(table[:50] for table in lb.impute(data, m=4, random_seed=0))
    assert (tables["a"] == tables["b"]).mean() > 0.75  # the truth is 0.93, and independence gives 0.33


def test_stages_that_the_young_lack_follow_their_trend():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 20, 400)
    stage = np.array(["none", "early", "late"])[np.digitize(age + rng.normal(0, 1.5, 400), [11, 15])]
    data = pd.DataFrame({"age": age, "height": 50 + 28 * np.sqrt(age) + rng.normal(0, 5, 400), "stage": stage})
    data.loc[age < 8, "stage"] = None
    imputations = lb.impute(data, m=5, random_seed=0)
    assert (pd.concat(table[age < 3] for table in imputations)["stage"] == "none").mean() > 0.98
    assert "extrapolated" in repr(imputations)


def test_a_heaped_column_gets_only_values_that_occur():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    exact = np.exp(2.3 + 0.5 * x + 0.3 * rng.normal(size=300))
    data = pd.DataFrame({"x": x, "daily": np.where(rng.random(300) < 0.7, np.ceil(exact / 5) * 5, exact.round())})
    data.loc[:59, "daily"] = np.nan
    assert set(pd.concat(lb.impute(data, m=4, random_seed=0))["daily"]) == set(data["daily"].dropna())


@given(st.integers(0, 2**16), st.integers(20, 3000), st.sampled_from([0.01, 0.1, 0.3]))
def test_rounding_alone_makes_no_heaps(seed, n, step):
    assert not is_heaped(np.rint(np.random.default_rng(seed).normal(size=n) / step))


def one_column_seldom_seen():
    values = np.random.default_rng(0).normal(size=(1500, 2))
    values[8:, 0] = np.nan
    return pd.DataFrame(values, columns=["rare", "other"])


def test_chains_that_cannot_mix_are_named_with_advice_that_the_caller_can_take(monkeypatch):
    monkeypatch.setattr(chains, "_PATIENCE_PER_TABLE", 0)
    monkeypatch.setattr(chains, "_LONGEST_MULTIPLE", 0)
    with pytest.warns(lb.ConvergenceWarning, match="'rare'.*exclude="):
        imputations = lb.impute(one_column_seldom_seen(), m=4, random_seed=0)
    assert not imputations.diagnostics.converged and imputations.diagnostics.max_rhat >= 1.1


def test_within_chain_rhat_passes_settled_chains_and_fails_drifting_ones():
    rng = np.random.default_rng(0)
    settled = rng.normal(size=(10, 64, 50)) + rng.normal(size=(10, 1, 50))
    assert rhat_within_chains(settled).max() < 1.1 < np.median(rhat_and_ess(settled)[0])
    assert rhat_within_chains(rng.normal(size=(10, 64, 50)).cumsum(1)).min() > 1.1
    one = rng.normal(size=(1, 64, 50)).cumsum(1)
    assert (rhat_within_chains(one) <= rhat_and_ess(one)[0] + 1e-12).all()


def test_the_energy_score_of_one_normal_cell_is_its_crps():
    draws = np.random.default_rng(0).normal(size=(1, 40_000, 1))
    to_truth, between = energy_distances(np.array([0.7]), draws, np.eye(1))
    exact = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - 1 / np.sqrt(np.pi)
    assert abs(to_truth[0] - between[0, 0] / 2 - exact) < limit(1) * 1 / np.sqrt(40_000)


def test_a_model_with_the_right_margins_and_a_broken_relation_gets_little_weight():
    rng = np.random.default_rng(0)
    covariance = np.array([[1, 0.95], [0.95, 1]])
    precision = np.linalg.inv(covariance + 0.1 * np.eye(2))
    each = []
    for truth in rng.multivariate_normal([0, 0], covariance, 200):
        draws = np.array([rng.multivariate_normal([0, 0], own, 30) for own in (covariance, np.eye(2))])
        each.append(energy_distances(truth, draws, precision))
    assert best_weights(Distances(*map(np.array, zip(*each, strict=True))), rng)[1] < 0.25


def test_the_tables_do_not_depend_on_the_number_of_cores():
    data = holed(mixed_table(60))
    first, second = (lb.impute(data, m=3, random_seed=0, cores=cores).to_long() for cores in (1, 2))
    pd.testing.assert_frame_equal(first, second)


def test_named_covariates_join_the_automatic_ones():
    data = correlated(60, 3).assign(group=list("abc") * 20)
    data.iloc[::5, 0] = np.nan
    named = data.columns[1]
    assert lb.impute(data, m=2, covariates=named, random_seed=0).fit.model.covariates == (named, "group")
    with pytest.raises(lb.DataError, match="numeric covariate"):
        lb.impute(data, covariates=data.columns[0])
