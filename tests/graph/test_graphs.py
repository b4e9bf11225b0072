"""The engines are held to the PyMC graphs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from graph_density import density
from helpers import FACTOR_MODELS, MIXTURES, correlated, each, holed, limit, quick
from scipy import stats
from scipy.special import logsumexp

import lrbayes as lb
from lrbayes._engines.imputation import log_joint
from lrbayes._graph import build as _graph
from lrbayes._graph import density as _density

pytestmark = pytest.mark.filterwarnings("ignore:The effect of Potentials")
MASKED = {
    "cluster masking": lb.GaussianMixture(2, missingness=lb.ClusterMasking("column")),
    "cluster masking of scores": lb.PPCA(1, n_clusters=2, missingness=lb.ClusterMasking()),
}


def drawn(model, data):
    record = quick(model, data, draws=5, tune=20, chains=1)._record
    return record.posterior, record.posterior.at(4), record.posterior.bound.encode(record.data).rows


@each(FACTOR_MODELS | MIXTURES | MASKED)
def test_the_kernels_log_density_is_the_graphs(model):
    data = holed(correlated(30, gap=4), 0.3)
    data.iloc[3], data.iloc[4, :2] = np.nan, np.nan
    posterior, params, rows = drawn(model, data)
    graph = model.to_pymc(data, missing="marginal")
    ours = logsumexp(log_joint(posterior.joint, params, rows, None), 1).sum()
    theirs = density(graph, ["x_observed", "cluster_masking"])(_graph.point(graph, posterior.joint, params))
    assert ours == pytest.approx(theirs, rel=1e-9)


@each({name: FACTOR_MODELS[name] for name in ("PPCA", "MultivariateNormal")})
def test_the_graph_is_the_same_when_too_large_to_unroll(model, monkeypatch):
    data = holed(correlated(20), 0.3)
    posterior, params, _ = drawn(model, data)
    values = []
    for most in (10, 0):
        monkeypatch.setattr(_density, "_MOST_PIVOTS_TO_UNROLL", most)
        graph = model.to_pymc(data, missing="marginal")
        values.append(density(graph, ["x_observed"])(_graph.point(graph, posterior.joint, params)))
    assert values[0] == pytest.approx(values[1], rel=1e-10)


def integrate_quadratic(function, size):
    """log of the integral of exp(function), for a function that is exactly quadratic."""
    eye, origin = np.eye(size), function(np.zeros(size))
    up, down = (np.array([function(sign * step) for step in eye]) for sign in (1, -1))
    curvature = -np.array([[function(a + b) for a in eye] for b in eye]) + up + up[:, None] - origin
    slope = (up - down) / 2
    return origin + 0.5 * (slope @ np.linalg.solve(curvature, slope) - np.linalg.slogdet(curvature / (2 * np.pi))[1])


@each(FACTOR_MODELS)
def test_the_latent_graph_integrates_to_the_marginal_one(model):
    data = correlated(4)
    data.iloc[0, 1], data.iloc[1, 2:] = np.nan, np.nan
    posterior, params, _ = drawn(model, data)
    latent, marginal = (model.to_pymc(data, missing) for missing in ("latent", "marginal"))
    point, rank = _graph.point(marginal, posterior.joint, params), posterior.joint.rank
    joint = density(latent, ["x_observed", "x_missing", "scores"])

    def at(free):
        return joint(point | {"x_missing": free[:4]} | ({"scores": free[4:].reshape(4, rank)} if rank else {}))

    assert integrate_quadratic(at, 4 + 4 * rank) == pytest.approx(density(marginal, ["x_observed"])(point), abs=1e-6)


@each({name: MIXTURES[name] for name in ("full", "low rank")} | {"masked": MASKED["cluster masking"]})
def test_a_mixtures_latent_graph_integrates_to_the_marginal_one(model):
    data = correlated(20, gap=3)
    data.iloc[0, 1] = np.nan
    posterior, params, _ = drawn(model, data)
    latent, marginal = (model.to_pymc(data, missing) for missing in ("latent", "marginal"))
    point, names, grid = (
        _graph.point(marginal, posterior.joint, params),
        ["x_observed", "cluster_masking"],
        np.arange(-8, 8, 0.1),
    )
    joint = density(latent, names)
    total = logsumexp([joint(point | {"x_missing": np.array([x])}) for x in grid]) + np.log(0.1)
    assert total == pytest.approx(density(marginal, names)(point), abs=1e-5)


def test_the_priors_densities_are_those_that_the_docs_state():
    data = holed(correlated(8, 3))
    posterior, params, _ = drawn(lb.MultivariateNormal(), data)
    graph = lb.MultivariateNormal().to_pymc(data, "marginal")
    point = _graph.point(graph, posterior.joint, params)
    variables = posterior.joint.to_variables(params)
    strength = variables["noise_0_strength"]
    precision = np.linalg.inv(variables["noise_0"])
    wishart = stats.wishart(2 + strength, np.diag(1 / (strength * variables["noise_0_centre"]))).logpdf(precision)
    jacobian = 3 * np.log(2) + np.log(np.linalg.cholesky(precision).diagonal()) @ [4, 3, 2]
    assert density(graph, ["noise_0_precision_root"])(point) == pytest.approx(wishart + jacobian)

    posterior, params, _ = drawn(lb.PPCA(1), data)
    graph = lb.PPCA(1).to_pymc(data, "marginal")
    student = stats.multivariate_t(shape=np.eye(3) / 3, df=3).logpdf(params[posterior.joint.covariance].loadings[:, 0])
    assert density(graph, ["loadings"])(_graph.point(graph, posterior.joint, params)) == pytest.approx(student)


def test_with_rows_enough_one_gaussians_prior_has_a_full_centre():
    data = holed(correlated(9, 3))
    posterior, params, _ = drawn(lb.MultivariateNormal(), data)
    graph = lb.MultivariateNormal().to_pymc(data, "marginal")
    variables = posterior.joint.to_variables(params)
    # The graph's point has the covariance itself for the centre.
    covariance = variables["noise_0"]
    precision = np.linalg.inv(covariance)
    expected = stats.wishart(22, precision / 20).logpdf(precision)
    expected += stats.wishart(4, np.diag(variables["noise_0_centre"]) / 4).logpdf(covariance)
    for matrix in (precision, covariance):
        expected += 3 * np.log(2) + np.log(np.linalg.cholesky(matrix).diagonal()) @ [4, 3, 2]
    found = density(graph, ["noise_0_precision_root", "noise_0_full_centre_root"])
    assert found(_graph.point(graph, posterior.joint, params)) == pytest.approx(expected)


@each({"PPCA": lb.PPCA(1), "normal": lb.MultivariateNormal(), "mixture": lb.GaussianMixture(2)})
def test_prior_predictive_tables_follow_the_datas_scale_and_the_priors(model):
    data = holed(correlated(12, 3)) * [1, 1e6, 1e-4]
    spreads = []
    for scale in (0.1, 30.0):
        graph = replace(model, priors={"mean_scale": scale}).to_pymc(data)
        prior = pm.sample_prior_predictive(100, graph, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}).prior
        assert prior["x"].dims == ("chain", "draw", "row", "column")
        means = (prior["x"].mean("row").to_numpy()[0] - data.mean().to_numpy()) / data.std().to_numpy()
        spreads.append(stats.iqr(means, axis=0) / 1.349)
    assert (spreads[0] < 2.5).all()
    # The interquartile range of 100 normal draws has a relative error of 0.117.
    np.testing.assert_allclose(spreads[1], 30, rtol=0.117 * limit(9))


def test_the_graph_of_a_mixed_table_gives_back_its_observed_cells():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.lognormal(size=30),
            "n": rng.poisson(2, 30),
            "o": rng.choice([1, 3, 7], 30),
            "b": rng.integers(2, size=30),
        }
    )
    data = holed(data.astype(float))
    graph = lb.PPCA(1, columns={"x": lb.Positive(), "n": lb.Count(), "o": lb.Ordinal(), "b": lb.Binary()}).to_pymc(data)
    (table,) = graph.replace_rvs_by_values([graph["x"]])
    function = pytensor.function(graph.value_vars, table, mode="FAST_COMPILE", on_unused_input="ignore")
    start = pm.initial_point.make_initial_point_fn(model=graph)(0)
    found = function(**{name: value + rng.normal(size=value.shape) for name, value in start.items()})
    np.testing.assert_allclose(found[data.notna()], data.to_numpy()[data.notna()])
