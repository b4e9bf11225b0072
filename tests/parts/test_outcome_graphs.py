"""An outcome model's PyMC graph: against SciPy, and against the Gibbs sampler."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, unwarned
from scipy import special, stats

import lrbayes as lb
from inference.outcome_calibration import calibrate
from lrbayes._core.progress import Progress
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._parts.outcomes.outcome import OutcomeFactor

FAMILIES = ["gaussian", "binomial", "poisson", "negative_binomial", "ordinal", "cox"]


def table(family, n=40, auxiliary=False, lacking_outcomes=0):
    """The first eight rows lack x, and the last ones may lack y."""
    rng = np.random.default_rng(3)
    z = rng.normal(size=n)
    x = 0.5 * z + rng.normal(size=n)
    predictor = 0.3 + 0.5 * x - 0.3 * z + 0.4 * x * z
    outcomes = {
        "gaussian": rng.normal(predictor, 0.8),
        "binomial": rng.random(n) < special.expit(predictor),
        "poisson": rng.poisson(np.exp(predictor)),
        "negative_binomial": rng.poisson(np.exp(predictor) * rng.gamma(2, 0.5, n)),
        "ordinal": np.digitize(rng.logistic(predictor), [-0.5, 1]),
        "cox": rng.exponential(np.exp(-predictor)).clip(max=2),
    }
    data = pd.DataFrame({"x": x, "z": z, "y": 1.0 * outcomes[family]})
    if family == "cox":
        data["event"] = 1.0 * (data["y"] < 2)
    if auxiliary:
        data["a"] = data["y"] + 0.5 * x + rng.normal(size=n)
    data.loc[:7, "x"] = np.nan
    data.loc[n - lacking_outcomes :, "y"] = np.nan
    return data


def model_of(family, terms="x * z", **options):
    left = "Surv(y, event)" if family == "cox" else "y"
    return lb.MultivariateNormal(outcome=lb.Outcome(f"{left} ~ {terms}", family=family), **options)


def part_of(model, data):
    (part,) = prepare(model, as_incomplete(data), (), Progress(False)).joint.parts_of(OutcomeFactor)
    return part


def scattered(graph):
    """A point of the graph away from its start."""
    rng = np.random.default_rng(0)
    point = {}
    for variable in graph.value_vars:
        shape = tuple(graph.values_to_rvs[variable].shape.eval(mode="FAST_COMPILE"))
        is_whole = variable.dtype.startswith("int")
        point[variable.name] = rng.integers(2, size=shape) if is_whole else rng.normal(0, 0.4, shape)
    return point


def at(graph, tensor, point):
    (tensor,) = graph.replace_rvs_by_values([tensor])
    return graph.compile_fn(tensor, inputs=graph.value_vars, on_unused_input="ignore", mode="FAST_COMPILE")(point)


def log_density_of_outcome(graph):
    variables = [*graph.basic_RVs, *graph.potentials]
    return graph.logp([one for one in variables if one.name.startswith("outcome_")], jacobian=False)


def by_scipy(name, family, data, predictor, auxiliary):
    """The log likelihood plus the auxiliary parameters' log prior."""
    y = data["y"].to_numpy().round(12)
    if name == "gaussian":
        prior = stats.invgamma(1, scale=0.005 * family.unit**2).logpdf(auxiliary[0] ** 2)
        return prior + stats.norm(predictor, auxiliary[0]).logpdf(y).sum()
    if name == "binomial":
        return stats.bernoulli(special.expit(predictor)).logpmf(y).sum()
    if name == "poisson":
        return stats.poisson(np.exp(predictor)).logpmf(y).sum()
    if name == "negative_binomial":
        (size,) = auxiliary
        prior = stats.lognorm(2, scale=np.e).logpdf(size)
        return prior + stats.nbinom(size, size / (size + np.exp(predictor))).logpmf(y).sum()
    if name == "ordinal":
        edges = np.array([-np.inf, *auxiliary, np.inf])
        logistic = stats.logistic(predictor)
        chances = logistic.cdf(edges[y.astype(int) + 1]) - logistic.cdf(edges[y.astype(int)])
        return np.log(2) + stats.norm(0, 5).logpdf(auxiliary).sum() + np.log(chances).sum()
    total = stats.gamma(0.1, scale=10).logpdf(auxiliary).sum()
    for start, stop, ratio in zip([0, *family.breaks], [*family.breaks, np.inf], auxiliary, strict=True):
        waiting = stats.expon(scale=np.exp(-predictor) / (ratio * family.crude_hazard))
        time = np.minimum(y, stop) - start
        ends_here = (data["event"] == 1) & (y <= stop)
        total += np.where(ends_here, waiting.logpdf(time), waiting.logsf(time))[y > start].sum()
    return total


@pytest.mark.parametrize("family", FAMILIES)
def test_the_density_is_scipys(family):
    data = table(family, lacking_outcomes=0 if family == "cox" else 4)
    model = model_of(family)
    part = part_of(model, data)
    graph = model.to_pymc(data)
    point = scattered(graph)
    filled = pd.DataFrame(at(graph, graph["x"], point), columns=graph.coords["column"])
    np.testing.assert_allclose(filled[data.columns].mask(data.isna()), data, atol=1e-9)
    if family != "cox":
        np.testing.assert_allclose(filled["y"][-4:], point["outcome_missing"], atol=1e-9)

    columns = {"Intercept": np.ones(len(data)), "x": filled["x"], "z": filled["z"], "x:z": filled["x"] * filled["z"]}
    design = np.column_stack([columns[name] for name in graph.coords["outcome_term"]])
    predictor = (design - part.terms.whitening.centre) @ at(graph, graph["coefficient"], point)
    auxiliary = at(graph, graph["outcome_auxiliary"], point) if "outcome_auxiliary" in graph.named_vars else None
    expected = stats.norm(part.prior_mean, part.prior_sd).logpdf(point["outcome_coefficients"]).sum()
    expected += by_scipy(family, part.family, filled, predictor, auxiliary)
    assert at(graph, log_density_of_outcome(graph), point) == pytest.approx(expected, rel=1e-7)


def test_the_gradient_passes_through_a_spline_and_a_derived_column():
    import pytensor

    data = table("gaussian").eval("w = x * z")
    graph = model_of("gaussian", "bs(x, df=4) + w", columns={"w": lb.Derived("x * z")}).to_pymc(data)
    point = scattered(graph)
    density = log_density_of_outcome(graph)
    gradient = at(graph, pytensor.grad(density, graph.rvs_to_values[graph["x_missing"]]), point)
    change = 1e-4 * np.random.default_rng(1).normal(size=8)
    above, below = (at(graph, density, point | {"x_missing": point["x_missing"] + s * change}) for s in (1, -1))
    assert np.abs(gradient).min() > 0
    assert gradient @ change == pytest.approx((above - below) / 2, rel=1e-4)


def test_a_hole_cannot_make_a_term_undefined():
    data = table("gaussian")
    graph = model_of("gaussian", "log(x + 5)").to_pymc(data)
    point = scattered(graph)
    assert np.isfinite(at(graph, log_density_of_outcome(graph), point))
    point["x_missing"][0] = -20
    assert at(graph, log_density_of_outcome(graph), point) == -np.inf


@pytest.mark.parametrize("auxiliary", [False, True])
def test_missing_outcomes_are_free_only_if_other_columns_tell_of_them(auxiliary):
    data = table("poisson", auxiliary=auxiliary, lacking_outcomes=4)
    graph = model_of("poisson").to_pymc(data, missing="marginal")
    assert ("outcome_missing" in graph.named_vars) == auxiliary


def with_group(data):
    return data.assign(g=pd.Series(np.where(data["z"] > 0, "high", "low")).mask(data.index % 9 == 0))


@pytest.mark.parametrize("covariates", [[], ["g"]])
def test_a_missing_category_enters_the_latent_graph(covariates):
    data = with_group(table("gaussian"))
    model = model_of("gaussian", "x + z + g", covariates=covariates)
    part = part_of(model, data)
    graph = model.to_pymc(data)
    point = scattered(graph)
    filled = pd.DataFrame(at(graph, graph["x"], point), columns=graph.coords["column"])
    is_low = filled["g"] == filled["g"][data["g"] == "low"].iloc[0]
    columns = {"Intercept": np.ones(len(data)), "x": filled["x"], "z": filled["z"], "g[T.low]": is_low}
    design = np.column_stack([columns[name] for name in part.terms.design.names])
    normal = stats.norm(design @ at(graph, graph["coefficient"], point), at(graph, graph["outcome_auxiliary"], point))
    assert at(graph, graph.logp(graph["outcome_observed"]), point) == pytest.approx(normal.logpdf(data["y"]).sum())


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (model_of("gaussian", "x * g"), with_group(table("gaussian"))),
        (model_of("gaussian", "x * g", covariates=["g"]), with_group(table("gaussian"))),
        (model_of("gaussian", "I(x > 0) + z"), table("gaussian")),
        (model_of("binomial"), table("binomial", auxiliary=True, lacking_outcomes=4)),
    ],
)
def test_nuts_refuses_jumps(model, data):
    with pytest.raises(lb.ModelError, match=r"jumps.*gibbs"):
        lb.fit(model, data, "nuts")


def test_what_the_graph_cannot_hold_is_refused():
    with pytest.raises(lb.ModelError, match="cannot sum out"):
        model_of("gaussian", "x * g", covariates=["g"]).to_pymc(with_group(table("gaussian")), missing="marginal")
    with pytest.raises(lb.ModelError, match="JAX"):
        lb.fit(model_of("gaussian"), table("gaussian"), "nuts", backend="jax")


def compared(fit):
    """The draws (chain, draw, quantity) of the outcome's parameters, and of the predictors' distribution."""
    posterior = fit._posterior
    variables = posterior.joint.to_variables(posterior.draws.parameters)
    names = ["outcome_coefficients", "outcome_auxiliary", "outcome_effects", "mean", "noise_0"]
    arrays = [variables[name] for name in names if name in variables and variables[name].size]
    return np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays], 2)


@pytest.mark.nuts
@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_gibbs_agrees_with_nuts(family):
    is_gaussian = family == "gaussian"
    data = table(family, auxiliary=is_gaussian, lacking_outcomes=5 * is_gaussian)
    options = {"chains": 2, "cores": 1, "random_seed": 0}
    with unwarned():
        gibbs = lb.fit(model_of(family), data, "gibbs", draws=600, tune=100, **options)
        nuts = lb.fit(model_of(family), data, "nuts", draws=250, tune=150, target_accept=0.8, **options)
    assert_same_posterior(compared(gibbs), compared(nuts))


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::lrbayes.DataWarning")
def test_a_sweep_keeps_the_joint_distribution_and_a_broken_one_does_not():
    fault = "outcomes drawn without the auxiliary"
    assert calibrate("ordinal", 80)["least p, times tests"] > 0.001
    assert calibrate("poisson", 75, fault)["least p, times tests"] < 0.001
