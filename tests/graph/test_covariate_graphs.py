"""With covariates, the graph and the engines are both held to SciPy."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from covariate_tables import COVARIATES, NUMBERS, by_hand, study, with_holes
from graph_density import density
from helpers import each, limit, quick, scipy_log_likelihood
from scipy import stats
from scipy.special import logsumexp, softmax

import lrbayes as lb
from inference.prior_tables import covariances
from lrbayes._engines.imputation import RowSampler, log_joint
from lrbayes._graph.build import point

pytestmark = pytest.mark.filterwarnings("ignore:The effect of Potentials")
MODELS = {
    "normal": lb.MultivariateNormal(covariates=COVARIATES),
    "PPCA": lb.PPCA(1, covariates=COVARIATES),
    "scores": lb.FactorAnalysis(1, n_clusters=2, covariates=COVARIATES),
    "tied": lb.GaussianMixture(2, "tied", covariates=COVARIATES),
    "DP": lb.DPMixture(3, covariates=COVARIATES),
    "DP, low rank": lb.DPMixture(2, rank=1, covariates=COVARIATES),
}


def drawn(model, data):
    record = quick(model, data, draws=5, tune=20, chains=1)._record
    return record.posterior.joint, record.posterior.at(4), record.posterior.bound.encode(record.data).rows


def table():
    data = with_holes(study(24, gap=3), 0.2)
    data.loc[0, ["site", "sex", "a"]] = np.nan
    data.loc[1, ["site", *NUMBERS]] = np.nan
    return data


def each_row(joint, parameters, rows):
    return [by_hand(joint, parameters, *row) for row in zip(rows.covariates, rows.values, strict=True)]


@each(MODELS)
def test_the_marginal_graph_sums_out_missing_categories(model):
    joint, parameters, rows = drawn(model, table())
    expected = sum(logsumexp(prior + cells) for _, prior, cells in each_row(joint, parameters, rows))
    graph = model.to_pymc(table(), "marginal")
    assert density(graph, ["x_observed"])(point(graph, joint, parameters)) == pytest.approx(expected, rel=1e-9)


@each(MODELS)
def test_the_engines_density_is_that_of_the_cells_given_the_observed_covariates(model):
    joint, parameters, rows = drawn(model, table())
    each_case = each_row(joint, parameters, rows)
    expected = np.array([logsumexp(prior + cells) - logsumexp(prior) for _, prior, cells in each_case])
    rng = np.random.default_rng(0)
    found = np.array([logsumexp(log_joint(joint, parameters, rows, rng, 100), 1) for _ in range(8)])
    exact = ~np.isnan(rows.covariates).any(1)
    np.testing.assert_allclose(found[0, exact], expected[exact], atol=1e-9)
    totals = np.exp(found - expected)[:, ~exact].mean(1)
    assert stats.ttest_1samp(totals, 1).pvalue > 0.001 / len(MODELS)


@each({name: MODELS[name] for name in ("normal", "PPCA", "DP")})
def test_the_latent_graph_is_the_density_of_the_completed_table(model):
    joint, parameters, rows = drawn(model, table())
    rng = np.random.default_rng(0)
    completed = next(RowSampler(joint, rows).chain(parameters, rng))
    graph = model.to_pymc(table())
    values = point(graph, joint, parameters, completed.latent[np.isnan(rows.values)])
    for at in range(2):
        values[f"category_{at}"] = completed.covariates[np.isnan(rows.covariates[:, at]), at].astype(int)
    each_case = each_row(joint, parameters, rows.with_values(completed.latent).with_covariates(completed.covariates))
    expected = sum(logsumexp(prior + cells) for _, prior, cells in each_case)
    if joint.rank:
        # p(cells, scores) = p(cells) p(scores | cells), here at the scores' conditional mean.
        variables = joint.to_variables(parameters)
        slopes = np.linalg.solve(covariances(joint, variables)[1][0], variables["loadings"])
        shifts = joint.mean_shift.shift(parameters[joint.mean_shift], completed.covariates).in_cluster(0)
        values["scores"] = (completed.latent - shifts - variables["mean"]) @ slopes
        spread = 1 - variables["loadings"].T @ slopes
        expected += scipy_log_likelihood(np.zeros((len(rows), 1)), np.zeros(1), spread).sum()
    names = ["x_observed", "x_missing", "scores", "category_0", "category_1", "category_0_start", "category_1_start"]
    assert density(graph, names)(values) == pytest.approx(expected, rel=1e-9)


@each(MODELS)
def test_missing_categories_and_clusters_are_drawn_from_their_enumerated_conditional(model):
    joint, parameters, rows = drawn(model, table())
    copies = 3000
    for row in range(3):
        alike = rows.take(np.full(copies, np.flatnonzero(np.isnan(rows.covariates).any(1))[row]))
        completed = next(RowSampler(joint, alike).chain(parameters, np.random.default_rng(row)))
        cases, prior, cells = by_hand(joint, parameters, alike.covariates[0], alike.values[0])
        is_case = (completed.covariates[:, None] == cases).all(2)
        counts = 1 * is_case.T @ (completed.labels[:, None] == np.arange(joint.n_clusters))
        chances = softmax(prior + cells)
        least = np.minimum(stats.binom.cdf(counts, copies, chances), stats.binom.sf(counts - 1, copies, chances)).min()
        assert least > 0.0005 / (counts.size * 3 * len(MODELS))


def test_the_graph_gives_the_table_in_the_datas_units():
    data = table().assign(c=lambda frame: frame["c"].round())
    graph = lb.MultivariateNormal(covariates=COVARIATES, columns={"c": lb.Empirical()}).to_pymc(data)
    (completed,) = graph.replace_rvs_by_values([graph["x"]])
    function = pytensor.function(graph.value_vars, completed, mode="FAST_COMPILE", on_unused_input="ignore")
    start = pm.initial_point.make_initial_point_fn(model=graph)(0)
    start["cuts_2_ordered__"] += 0.3
    found = dict(zip(graph.coords["column"], function(**start).T, strict=True))
    codes = data.assign(
        site=data["site"].map({"east": 0, "north": 1, "west": 2}), sex=data["sex"].map({"f": 0, "m": 1})
    )
    for label, column in codes.items():
        np.testing.assert_allclose(found[label][column.notna()], column.dropna())
    assert set(found["c"]) <= set(data["c"])


def test_prior_predictive_tables_have_the_effects_prior():
    data = table()
    graph = lb.MultivariateNormal(covariates=COVARIATES, priors={"effect_scale": 40}).to_pymc(data)
    prior = pm.sample_prior_predictive(100, graph, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}).prior
    tables = prior["x"].sel(column=NUMBERS).to_numpy()[0] / data[NUMBERS].std().to_numpy()
    known = data[COVARIATES].notna().all(axis=1).to_numpy()
    design = np.column_stack(
        [
            stats.zscore(data["age"]),
            data["sex"] == "m",
            data["site"] == "east",
            data["site"] == "north",
            np.ones(len(data)),
        ]
    )
    slopes = (np.linalg.pinv(design[known]) @ tables[:, known])[:, 0]
    assert abs(slopes.std() / 40 - 1) < limit(1) / np.sqrt(2 * slopes.size)


def test_too_many_combinations_are_not_summed_out():
    data = study(60).assign(site=np.arange(60) % 15, sex=np.arange(60) // 4).astype({"site": str, "sex": str})
    data.loc[5, ["site", "sex"]] = np.nan
    with pytest.raises(lb.ModelError, match=r"position 5 .* method='gibbs'"):
        MODELS["normal"].to_pymc(data, "marginal")
