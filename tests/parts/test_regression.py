"""The regression on covariates, against least squares."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from covariate_tables import COVARIATES, NUMBERS, study, with_holes
from helpers import limit, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lrbayes as lb
from lrbayes._parts.gaussians import LowRank
from lrbayes._parts.means import shared_effects
from lrbayes._parts.means.design import Design

NORMAL = lb.MultivariateNormal(covariates=COVARIATES)
TERMS = ["age", "site[T.north]", "site[T.west]", "sex[T.m]"]


def ols(outcome, data, more=""):
    return smf.ols(f"{outcome} ~ age + site + sex {more}", data).fit()


@pytest.mark.parametrize("model", [NORMAL, lb.PPCA(1, covariates=COVARIATES)], ids=["normal", "PPCA"])
def test_em_is_least_squares_on_a_complete_table(model):
    data = study()
    found = quick(model, data, "em").coefficients()
    assert found.index.names == ["column", "term"]
    assert list(found.index) == [(column, term) for column in NUMBERS for term in TERMS]
    assert found[["std_error", "lower", "upper"]].isna().all(axis=None)
    for column in NUMBERS:
        np.testing.assert_allclose(found.loc[column, "estimate"], ols(column, data).params[TERMS], atol=1e-4)


def test_em_is_the_factored_estimate_on_a_monotone_pattern():
    data = study().drop(columns="c")
    data.loc[data["a"] > 6, "b"] = np.nan
    first = ols("a", data)
    second = ols("b", data, "+ a")
    found = quick(NORMAL, data, "em")
    expected = second.params[TERMS] + second.params["a"] * first.params[TERMS]
    np.testing.assert_allclose(found.coefficients().loc["b", "estimate"], expected, atol=1e-3)
    assert float(found.log_likelihood().sum()) == pytest.approx(first.llf + second.llf, abs=1e-5)


def test_the_posterior_has_least_squares_estimates_and_errors():
    data = study(600)
    found = quick(NORMAL, data, draws=1000).coefficients(0.9)
    for column in NUMBERS:
        theirs = ols(column, data)
        own = found.loc[column]
        # These draws are all but independent, so the errors are those of 2,000 normal draws.
        tolerance = limit(36) / np.sqrt(2000)
        assert (abs(own["estimate"] - theirs.params[TERMS]) < tolerance * theirs.bse[TERMS]).all()
        np.testing.assert_allclose(own["std_error"], theirs.bse[TERMS], rtol=tolerance / np.sqrt(2))
        assert (abs(own["lower"] - theirs.conf_int(0.1)[0][TERMS]) < 2.12 * tolerance * theirs.bse[TERMS]).all()


def test_effects_are_on_the_links_scale_and_against_the_first_category():
    data = study().assign(a=lambda table: np.exp(table["a"]))
    data["site"] = pd.Categorical(data["site"], ["west", "east", "north"])
    model = lb.MultivariateNormal(covariates=COVARIATES, columns={"a": lb.Positive("log")})
    found = quick(model, data, "em").coefficients().loc["a", "estimate"]
    assert list(found.index) == ["age", "site[T.east]", "site[T.north]", "sex[T.m]"]
    np.testing.assert_allclose(found, ols("np.log(a)", data).params[found.index], atol=1e-4)


def test_a_binary_columns_effects_are_a_probits():
    data = study(1500).assign(a=lambda table: table["a"] > 5)[[*COVARIATES, "a"]]
    theirs = smf.probit("I(1 * a) ~ age + site + sex", data).fit(disp=False)
    found = quick(NORMAL, data, draws=400).coefficients().loc["a"]
    # The two differ by terms of order 1 / n, and by the error of about 100 effective draws.
    assert (abs(found["estimate"] - theirs.params[TERMS]) < limit(4) / 10 * theirs.bse[TERMS]).all()


def test_collinear_covariates_leave_the_fitted_means_as_they_are():
    data = with_holes(study(), columns=NUMBERS)
    twice = lb.MultivariateNormal(covariates=[*COVARIATES, "months"])
    found = quick(twice, data.assign(months=12 * data["age"]), "em").impute()
    np.testing.assert_allclose(found[NUMBERS], quick(NORMAL, data, "em").impute()[NUMBERS], atol=1e-3)


def test_clusters_get_slopes_of_their_own_where_the_data_ask():
    rng = np.random.default_rng(0)
    side = np.tile([-1, 1], 200)
    x = rng.normal(size=400)
    complete = pd.DataFrame(
        {"x": x, "marker": 5 * side + rng.normal(size=400), "y": side * x + rng.normal(0, 0.3, 400)}
    )
    hidden = np.arange(400) < 100
    data = complete.assign(y=complete["y"].mask(hidden))
    filled = quick(lb.GaussianMixture(2, covariates="x"), data).impute()
    assert (filled["y"] - side * x)[hidden].std() < 0.1


@pytest.mark.parametrize("wide", [False, True])
def test_shared_effects_are_drawn_from_their_conditional(wide, monkeypatch):
    monkeypatch.setattr(LowRank, "is_wide", wide)
    rng = np.random.default_rng(0)
    k, d, p = 2, 2, 3
    gaussians = LowRank(np.zeros((k, p)), rng.normal(size=(k, p, 1)), rng.uniform(0.3, 2, (k, p)))
    x = rng.normal(size=(k, 4, d))
    xx = x.mT @ x
    xy = x.mT @ rng.normal(size=(k, 4, p))
    precisions = np.linalg.inv(gaussians.matrices())
    precision = 0.5 * np.eye(d * p) + sum(map(np.kron, xx, precisions))
    exact = stats.multivariate_normal(
        np.linalg.solve(precision, (xy @ precisions).sum(0).ravel()), np.linalg.inv(precision)
    )
    # One update must leave independent draws from the conditional as they were.
    moved = []
    for effects in exact.rvs(1500, rng).reshape(-1, d, p):
        residuals = shared_effects.Residuals(xx, xy - xx @ effects)
        moved.append(shared_effects.updated(effects, residuals, gaussians, 0.5, rng).ravel())
    white = (moved - exact.mean) @ np.linalg.cholesky(precision)
    assert np.abs(white.mean(0)).max() < limit(27) / np.sqrt(1500)
    assert np.abs(np.cov(white.T) - np.eye(d * p)).max() < limit(27) * np.sqrt(2 / 1500)


@given(st.lists(st.lists(st.integers(1, 9), min_size=2, max_size=6), min_size=1, max_size=3))
def test_a_design_is_centred_and_has_every_two_levels_equally_far_apart(counts):
    design = Design(tuple(tuple(np.divide(own, sum(own))) for own in counts), ((0.0,),))
    for at, own in enumerate(counts):
        covariates = np.full((len(own), len(counts) + 1), np.nan)
        covariates[:, at] = range(len(own))
        covariates[:, -1] = 2.5
        matrix = design.matrix(covariates)
        np.testing.assert_allclose(np.average(matrix, 0, own), [0] * design.n_contrasts + [2.5], atol=1e-12)
        np.testing.assert_allclose(((matrix[:, None] - matrix) ** 2).sum(2), 2 - 2 * np.eye(len(own)), atol=1e-12)


@given(st.floats(1e-4, 1e4), st.floats(-1e4, 1e4), st.permutations(COVARIATES))
def test_effects_follow_the_units_and_not_the_order_of_the_covariates(unit, origin, order):
    data = with_holes(study(40), columns=NUMBERS)
    before = quick(NORMAL, data, "em").coefficients()["estimate"]
    changed = data.assign(age=origin + unit * data["age"])
    after = quick(lb.MultivariateNormal(covariates=order), changed, "em").coefficients()["estimate"]
    np.testing.assert_allclose(after * np.tile([unit, 1, 1, 1], 3), before, atol=1e-3)
