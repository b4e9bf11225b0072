"""EM, MAP and the bootstrap, against closed forms, SciPy and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    BLOCKS,
    FACTOR_MODELS,
    MIXTURES,
    correlated,
    each,
    holed,
    limit,
    point_moments,
    quick,
    scipy_log_likelihood,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

import lrbayes as lb
from inference.prior_tables import covariances
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.covariance.low_rank import LowRankClusters


@pytest.mark.parametrize("rank", [1, 2, 4, 5])
def test_ppca_has_tipping_and_bishops_solution(rank):
    data = correlated()
    values, vectors = np.linalg.eigh(data.cov(ddof=0))
    values[: 5 - rank] = values[: max(5 - rank, 1)].mean()
    mean, covariance = point_moments(lb.fit(lb.PPCA(rank, standardize=False), data, "em", random_seed=0))
    np.testing.assert_allclose(mean, data.mean(), atol=1e-6)
    np.testing.assert_allclose(covariance, vectors * values @ vectors.T, atol=1e-3)


@pytest.mark.parametrize("rank", [1, 2])
def test_pcca_has_bach_and_jordans_solution(rank):
    data = correlated(200)
    expected = data.cov(ddof=0).to_numpy(copy=True)
    left, right = linalg.sqrtm(expected[:2, :2]), linalg.sqrtm(expected[2:, 2:])
    u, d, vt = np.linalg.svd(np.linalg.solve(left, expected[:2, 2:]) @ np.linalg.inv(right))
    expected[:2, 2:] = left @ (u[:, :rank] * d[:rank]) @ vt[:rank] @ right
    expected[2:, :2] = expected[:2, 2:].T
    fit = lb.fit(lb.PCCA(BLOCKS, rank), data, "em", random_seed=0)
    np.testing.assert_allclose(point_moments(fit)[1], expected, atol=1e-3)
    np.testing.assert_allclose(fit.canonical_correlations()[0, 0], d[:rank], atol=1e-5)


def test_two_columns_with_one_incomplete_have_andersons_solution():
    data = correlated(100, 2)
    data.loc[data["a"] > 0.5, "b"] = np.nan
    seen = data.dropna()
    slope, intercept = np.polyfit(seen["a"], seen["b"], 1)
    rest, mean_a, var_a = (seen["b"] - slope * seen["a"]).var(ddof=0), data["a"].mean(), data["a"].var(ddof=0)
    fit = lb.fit(lb.MultivariateNormal(), data, "em")
    mean, covariance = point_moments(fit)
    np.testing.assert_allclose(mean, [mean_a, intercept + slope * mean_a], rtol=1e-5)
    np.testing.assert_allclose(
        covariance.ravel()[[0, 1, 3]], [var_a, slope * var_a, rest + slope**2 * var_a], rtol=1e-5
    )
    cells = fit.intervals(0.9)
    np.testing.assert_allclose(cells["mean"], intercept + slope * data["a"][cells["row"]], rtol=1e-4)
    np.testing.assert_allclose(cells["upper"] - cells["mean"], 1.644854 * np.sqrt(rest), rtol=1e-4)


@each(FACTOR_MODELS | {name: model for name, model in MIXTURES.items() if name != "DP"})
@given(seed=st.integers(0, 1000), share=st.floats(0, 0.4), method=st.sampled_from(["em", "map"]))
def test_the_objective_never_falls(model, seed, share, method):
    fit = quick(model, holed(correlated(seed=seed, gap=3), share), method, restarts=1, max_iterations=15)
    assert np.diff(fit.diagnostics.objective).min() > -1e-6


@each(FACTOR_MODELS)
def test_the_objective_is_the_observed_data_log_likelihood(model):
    data = holed(correlated())
    fit = lb.fit(model, data, "em", random_seed=0)
    expected = scipy_log_likelihood(data.to_numpy(), *point_moments(fit))
    np.testing.assert_allclose(fit.log_likelihood()[0, 0], expected, atol=1e-8)
    assert fit.diagnostics.objective[-1] == pytest.approx(expected.sum(), abs=0.01)


def stated_objective(model, params, values, penalised):
    """The objective as models/priors.md states it, from SciPy's densities."""
    (means, matrices), n = covariances(model, params), len(values)
    weights = params.get("weights", np.ones(1)) / params.get("weights", np.ones(1)).sum()
    each = [scipy_log_likelihood(values, mean, matrix) for mean, matrix in zip(means, matrices, strict=True)]
    total = logsumexp(each, b=weights[:, None], axis=0).sum()
    if not penalised:
        return total
    factors = isinstance(model.covariance, Factors)
    centre = (0.5 if model.rank else 1.0) if factors else 0.25
    noises = [params[f"noise_{b}"] for b in range(len(model.covariance.blocks))] if factors else []
    noises += list(np.reshape(params.get("noise", []), (-1, 1, 1)))
    for noise in noises + list(np.reshape(params.get("covariance", []), (-1, 5, 5))):
        rows = max(2, min(len(noise), len(noise) ** 2 / n))
        total -= rows / 2 * (np.linalg.slogdet(noise)[1] + centre * np.trace(np.linalg.inv(noise)))
    if factors:
        total -= (params["mean"] ** 2).sum() / 18 + model.rank * (params["loadings"] ** 2).sum() / 2
        total -= (params.get("centres", np.zeros(1)) ** 2).sum() / 18
    elif isinstance(model.covariance, LowRankClusters):
        total -= ((params["mean"] ** 2 + (params["loadings"] ** 2).sum(2)) / params["noise"]).sum() / 18
    else:
        total -= sum(mean @ np.linalg.solve(matrix, mean) for mean, matrix in zip(means, matrices, strict=True)) / 18
    return total + np.log(weights).sum()


@each(FACTOR_MODELS | {name: model for name, model in MIXTURES.items() if name != "DP"})
def test_map_is_a_stationary_point_of_the_stated_objective(model):
    data = holed(correlated(40, gap=4))
    posterior = lb.fit(model, data, "map", random_seed=0, tolerance=1e-14)._posterior
    params = posterior.joint.to_variables(posterior.at(0))
    values, rng = ((data - data.mean()) / data.std()).to_numpy(), np.random.default_rng(0)
    slopes = {}
    for name in params.keys() & {"mean", "loadings", "centres", "weights", "covariance", "noise", "noise_0", "noise_1"}:
        step = 1e-5 * rng.normal(size=params[name].shape)
        step = step + step.mT if name in ("covariance", "noise_0", "noise_1") else step
        for penalised in (True, False):
            up, down = (
                stated_objective(posterior.joint, params | {name: params[name] + sign * step}, values, penalised)
                for sign in (1, -1)
            )
            slopes[name, penalised] = abs(up - down) / 2e-5
    assert max(slope for (_, penalised), slope in slopes.items() if penalised) < 2e-3
    assert max(slope for (_, penalised), slope in slopes.items() if not penalised) > 0.2


def test_a_general_optimiser_finds_nothing_better_than_em():
    data = holed(correlated(40, 3))
    fit = lb.fit(lb.PPCA(1, standardize=False), data, "em", random_seed=0)

    def loss(x):
        return -scipy_log_likelihood(data.to_numpy(), x[:3], np.outer(x[3:6], x[3:6]) + np.exp(x[6]) * np.eye(3)).sum()

    best = optimize.minimize(loss, [0, 1, 2, 1, 1, 1, 0], method="L-BFGS-B")
    assert fit.diagnostics.objective[-1] == pytest.approx(-best.fun, abs=1e-3)


def test_the_ridge_is_the_papers_fixed_point():
    data = correlated(200)
    posterior = lb.fit(lb.GPCCA(BLOCKS, 1, ridge=0.5), data, "em", random_seed=0)._posterior
    params, scatter = posterior.joint.to_variables(posterior.at(0)), data.corr().to_numpy() * 199 / 200
    w, covariance = params["loadings"], covariances(posterior.joint, params)[1][0]
    residual = (scatter - w @ w.T @ np.linalg.solve(covariance, scatter))[:2, :2]
    np.testing.assert_allclose(params["noise_0"], residual + np.diag(residual.diagonal()), atol=1e-4)


@pytest.mark.parametrize("covariance", ["full", "tied", "diag"])
def test_mixtures_reach_scikit_learns_likelihood(covariance):
    data = lb.datasets.penguins().select_dtypes("number")
    theirs = GaussianMixture(3, covariance_type=covariance, n_init=3, tol=1e-6, max_iter=500, random_state=0).fit(data)
    fit = lb.fit(lb.GaussianMixture(3, covariance), data, "em", random_seed=0)
    assert float(fit.log_likelihood().sum()) >= theirs.score(data) * len(data) - 0.01


def test_the_bootstraps_spread_is_the_sampling_error():
    data = correlated(300, 3)
    means = lb.fit(lb.MultivariateNormal(), data, "bootstrap", draws=400, random_seed=0).moments()["mean"][0]
    np.testing.assert_allclose(means.std("draw"), data.sem(), rtol=limit(3) / np.sqrt(2 * 400))


@pytest.mark.parametrize("method", ["em", "bootstrap"])
def test_without_a_maximum_the_priors_are_used_and_said_to_be(method):
    with pytest.warns(lb.ConvergenceWarning, match="no proper maximum"):
        fit = lb.fit(lb.MultivariateNormal(), holed(correlated(12, 20)), method, draws=5, random_seed=0)
    assert np.linalg.eigvalsh(point_moments(fit)[1]).min() > 0.01


def test_an_unfinished_run_warns():
    with pytest.warns(lb.ConvergenceWarning, match="max_iterations"):
        assert not lb.fit(lb.PPCA(3), holed(correlated(), 0.5), "em", max_iterations=1).diagnostics.converged


@pytest.mark.parametrize("rank", [1, 3])
@pytest.mark.parametrize("make", [lb.PPCA, lb.FactorAnalysis])
def test_auto_finds_the_rank_and_says_so(make, rank):
    rng = np.random.default_rng(rank)
    values = rng.normal(size=(300, rank)) @ rng.normal(size=(rank, 12)) + 0.7 * rng.normal(size=(300, 12))
    fit = lb.fit(make(standardize=False), holed(pd.DataFrame(values)), "map")
    assert fit.rank == rank
    assert f"Chose rank {rank}" in repr(fit)
