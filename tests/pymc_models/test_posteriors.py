"""Posteriors of users' models, against tables imputed without the likelihood and then weighted by it."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from pytensor.compile.mode import Mode
from scipy import stats

import lrbayes as lb
from lrbayes._core.progress import Progress
from lrbayes._engines.gibbs import GibbsState, sweep
from lrbayes._engines.shards import Shards
from lrbayes._engines.starts import chain_starts
from lrbayes._fitting.preparing import as_incomplete, prepare

pytestmark = pytest.mark.nuts

QUIET = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 1}


def imputed_holes(model, data, count):
    """Draws (count,) of each hole under the table's model alone, by the names of ``table::holes``."""
    prepared = prepare(model, as_incomplete(data), (), Progress(False))
    source = Shards(prepared.joint, prepared.rows)
    state = GibbsState(*chain_starts(prepared.joint, prepared.rows, len(data), 1, seed=2))
    rng = np.random.default_rng(3)
    tables = []
    for _ in range(200 + count):
        state, _ = sweep(prepared.joint, state, source, rng)
        tables.append([prepared.bound.codes(column, state.completed, state.parameters, slice(None)) for column in data])
    tables = np.array(tables[200:]).swapaxes(1, 2)
    rows, columns = data.isna().to_numpy().nonzero()
    return tables, {f"{data.columns[j]}[{i}]": tables[:, i, j] for i, j in zip(rows, columns, strict=True)}


def z_score(draws, reference, weights):
    """The difference of a chain's mean from a weighted one, in Monte Carlo errors."""
    mean = np.average(reference, weights=weights)
    influence = weights / weights.mean() * (reference - mean)
    variance = sum(chain.var() / float(az.ess(np.atleast_2d(chain), method="mean")) for chain in (draws, influence))
    return (draws.mean() - mean) / np.sqrt(variance)


def correlated(n_rows, names):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.normal(size=(n_rows, 1)) + rng.normal(size=(n_rows, len(names))), columns=names)


@pytest.fixture(scope="module")
def every_kind():
    data = correlated(80, ["x", "masked", "censored", "grade", "group"])
    data["censored"] = data["censored"].where(data["censored"] > -1)
    data["grade"] = np.digitize(data["grade"], [-0.7, 0.7]).astype(float)
    # The commoner level is coded 0, so that the model's codes are the values.
    data["group"] = 1.0 * (data["group"] > 0.5)
    data.loc[:2, ["x", "grade"]] = np.nan
    data.loc[2:12, "masked"] = np.nan
    data.loc[[1, 3], "group"] = np.nan
    data.loc[[0, 3], "censored"] = np.nan
    model = lb.FactorAnalysis(
        1,
        n_clusters=2,
        columns={"censored": lb.Censored(lower=-1), "grade": lb.Ordinal()},
        covariates=["group"],
        missingness=lb.SelfMasking(["masked"], slope=1.0),
    )
    return model, data, *imputed_holes(model, data, 4000)


def tilt(x, coupled):
    """A log likelihood of the first four rows, which are separate or are coupled by their sum."""
    score = 0.3 * x["x"] - 0.4 * x["masked"] + 0.7 * x["censored"] + 0.5 * x["grade"] + 1.2 * x["group"]
    if coupled:
        return -0.5 * (score[..., :4].sum(-1) - 1) ** 2
    return (-0.8 * x["group"][..., :4] - 0.25 * (score[..., :4] - 1) ** 2).sum(-1)


@pytest.mark.parametrize("coupled", [False, True])
def test_the_likelihood_informs_every_kind_of_hole(every_kind, coupled, caplog):
    model, data, tables, reference = every_kind
    with pm.Model(), caplog.at_level("INFO", "pymc"):
        pm.Potential("tilt", tilt(lb.pymc.completed(model, data), coupled))
        idata = lb.pymc.sample(800, tune=100, chains=2, cores=1, **QUIET)
    assert ("may couple" in caplog.text) == coupled
    weights = np.exp(tilt(dict(zip(data, np.moveaxis(tables, 2, 0), strict=True)), coupled))
    holes = idata.posterior["table::holes"]
    for column in data:
        names = [f"{column}[{row}]" for row in range(4) if np.isnan(data[column][row])]
        draws = holes.sel({"table::hole": names}).sum("table::hole").to_numpy()
        total = sum(reference[name] for name in names)
        assert abs(z_score(draws, total, weights)) < 4, column
        assert abs(z_score(draws**2, total**2, weights)) < 4, column
        if not coupled and column in ("censored", "group"):
            # The check has the power to see that these holes' own moves ignore the likelihood.
            assert abs(z_score(draws, total, np.ones(len(total)))) > 4, column


@pytest.fixture(scope="module")
def regression():
    """A slope with a normal prior, whose posterior given a completed table has a closed form."""
    data = correlated(25, ["x", "z", "w"])
    y = data["x"].to_numpy() + np.random.default_rng(1).normal(size=25)
    data.loc[:3, "x"] = np.nan
    data.loc[3:6, "z"] = np.nan
    with pm.Model() as model:
        table = lb.pymc.completed(lb.FactorAnalysis(1), data)
        slope = pm.Normal("slope", 0, 1, initval=0.5)
        pm.Normal("y", slope * table["x"], pm.Data("sigma", 1.0), observed=y)
    tables, holes = imputed_holes(lb.FactorAnalysis(1), data, 4000)
    x = tables[:, :, 0]
    precision = 1 + (x**2).sum(1)
    mean = x @ y / precision
    log_weights = 0.5 * (precision * mean**2 - np.log(precision))
    return model, holes, stats.norm(mean, precision**-0.5), np.exp(log_weights - log_weights.max())


@pytest.fixture(scope="module")
def by_gibbs(regression):
    return lb.pymc.sample(1000, tune=200, chains=2, cores=1, model=regression[0], **QUIET)


def test_gibbs_beside_nuts_gives_the_posterior(by_gibbs, regression):
    _, holes, slope, weights = regression
    draws = by_gibbs.posterior["slope"].to_numpy()
    assert abs(z_score(draws, slope.mean(), weights)) < 4
    assert abs(z_score(draws**2, slope.mean() ** 2 + slope.var(), weights)) < 4
    for name, reference in holes.items():
        draws = by_gibbs.posterior["table::holes"].sel({"table::hole": name}).to_numpy()
        assert abs(z_score(draws, reference, weights)) < 4, name
        assert abs(z_score(draws**2, reference**2, weights)) < 4, name


def test_the_graph_that_pymc_samples_is_the_tables_density_times_the_users(every_kind):
    model, data, _, _ = every_kind
    with pm.Model() as joint:
        pm.Potential("tilt", tilt(lb.pymc.completed(model, data), coupled=True))
    alone = model.to_pymc(data)
    rng = np.random.default_rng(0)
    point = alone.initial_point()
    for name, value in point.items():
        if value.dtype.kind == "f":
            point[name] = np.asarray(value + rng.normal(0, 0.2, value.shape))
    options = {"mode": Mode("py", None), "on_unused_input": "ignore"}
    outputs = [alone.logp(), *alone.replace_rvs_by_values([alone["x"]])]
    density, x = pytensor.function(alone.value_vars, outputs, **options)(**point)
    whole = pytensor.function(joint.value_vars, joint.logp(), **options)(*point.values())
    assert whole == pytest.approx(density + tilt(dict(zip(data, x.T, strict=True)), coupled=True))


def test_predictive_draws_rest_on_the_drawn_holes(by_gibbs, regression):
    predictive = pm.sample_posterior_predictive(
        by_gibbs, regression[0], var_names=["y"], random_seed=1, progressbar=False
    )
    x = by_gibbs.posterior["table::holes"].to_numpy()[..., :4]
    noise = (
        predictive.posterior_predictive["y"].to_numpy()[..., :4] - by_gibbs.posterior["slope"].to_numpy()[..., None] * x
    )
    assert abs(noise.var() - 1) < 4 * np.sqrt(2 / noise.size)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_processes_give_the_same_draws_as_one(by_gibbs, regression):
    parallel = lb.pymc.sample(20, tune=200, chains=2, cores=2, model=regression[0], **QUIET)
    np.testing.assert_allclose(parallel.posterior["table::holes"], by_gibbs.posterior["table::holes"][:, :20])


def test_a_sharp_likelihood_with_a_limited_range_is_met():
    """Each hole is measured again almost exactly, and the logarithm rules out half of the table's proposals."""
    data = correlated(30, ["x", "z"])
    data.loc[:4, "x"] = np.nan
    measured = np.array([0.2, 0.5, 1.0, 1.5, 2.0])
    with pm.Model():
        x = lb.pymc.completed(lb.MultivariateNormal(), data)["x"]
        pm.Normal("again", pm.math.log(x[:5]), 0.005, observed=np.log(measured))
        idata = lb.pymc.sample(600, tune=400, chains=1, **QUIET)
    errors = np.log(idata.posterior["table::holes"].to_numpy() / measured) / 0.005
    for error in np.moveaxis(errors, 2, 0):
        assert az.ess(error) > 40
        assert abs((error**2).mean() - 1) < 4 * np.sqrt(2 / az.ess(error**2, method="mean"))


def test_a_table_without_holes_is_sampled():
    data = correlated(30, ["x", "z"])
    with pm.Model():
        lb.pymc.completed(lb.MultivariateNormal(), data)
        idata = lb.pymc.sample(200, tune=20, chains=1, **QUIET)
    assert idata.posterior["table::holes"].shape == (1, 200, 0)
    # On the standardised scale, a column's mean is about 0 with a standard error of 30^-1/2.
    mean = idata.posterior["table::mean"].to_numpy()[..., 0]
    assert abs(mean.mean()) < 4 * np.sqrt(1 / 30 / az.ess(mean))
    assert mean.var() == pytest.approx(1 / 30, rel=4 * np.sqrt(2 / az.ess(mean)))
