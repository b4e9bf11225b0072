"""Sparse factors against their graph, a known structure, and the other parts."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, correlated, holed, moment_draws, quick, unwarned

import lrbayes as lb
from inference.blocks import ACTIVE, simulate
from inference.outcome_calibration import p_values, prior_draws
from lrbayes._core.progress import Progress
from lrbayes._engines.gibbs import GibbsState, sweep
from lrbayes._engines.shards import Shards
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._parts.rows import Rows

BLOCKS = {"left": ["a", "b"], "right": ["c", "d", "e"]}


def _tested(model, parameters, values):
    found = {}
    for name, array in model.to_variables(parameters).items():
        found |= {f"{name} {at}": value for at, value in enumerate(np.ravel(array))}
    own = parameters[model.covariance]
    found["loadings' fit"] = (own.loadings**2 / own.block_variances[list(model.covariance.block_of)]).sum()
    found["overlap"] = own.loadings[:, 0] @ own.loadings[:, 1]
    return found | {"rows' fit": model.components(parameters).log_density(values, Rows(values).holes).max(1).sum()}


@pytest.mark.long
@pytest.mark.parametrize(("sparsity", "n_clusters"), [("blocks", 1), ("features", 1), ("blocks", 2)])
def test_a_sweep_keeps_the_joint_distribution(sparsity, n_clusters):
    # At the usual scale, most factors of the prior are switched off, and would test little.
    spec = lb.GPCCA(BLOCKS, 2, sparsity=sparsity, n_clusters=n_clusters, priors={"loading_scale": 30})
    prepared = prepare(spec, as_incomplete(correlated()), (), Progress(False))
    model = prepared.joint
    rng = np.random.default_rng(0)
    before = []
    after = []
    for truth in prior_draws(prepared, 400):
        gaussians = model.components(truth)
        labels = rng.choice(n_clusters, 8, p=model.weights(truth))
        noise = np.linalg.cholesky(gaussians.matrices()[0]) @ rng.standard_normal((5, 8))
        values = np.where(rng.random((8, 5)) < 0.2, np.nan, gaussians.mean[labels] + noise.T)
        state = GibbsState(truth)
        source = Shards(model, Rows(values))
        for _ in range(5):
            state = sweep(model, state, source, rng)[0]
        before.append(_tested(model, truth, values))
        after.append(_tested(model, state.parameters, values))
    each = p_values(pd.DataFrame(before), pd.DataFrame(after))
    assert each.min() * len(each) > 0.001, each.idxmin()


@pytest.mark.nuts
@pytest.mark.long
def test_gibbs_agrees_with_nuts():
    model = lb.GPCCA(BLOCKS, 1, sparsity="features")
    data = holed(correlated(60, rank=1))
    with unwarned():
        by_gibbs = lb.fit(model, data, draws=1000, chains=2, random_seed=1)
        by_nuts = lb.fit(model, data, "nuts", draws=600, tune=300, chains=1, random_seed=1)
    assert_same_posterior(moment_draws(by_gibbs), moment_draws(by_nuts))


@pytest.mark.parametrize("method", ["map", "gibbs"])
@pytest.mark.parametrize("sparsity", ["blocks", "features"])
def test_it_finds_which_factor_is_in_which_block(sparsity, method):
    blocks = simulate(0)
    fit = quick(lb.GPCCA(rank=8, sparsity=sparsity), blocks, method)
    shares = fit.variance_explained()
    assert list(shares.columns) == list(blocks)
    assert shares.index.tolist() == list(range(8))
    assert sorted((shares[:5] > 0.02).to_numpy().tolist()) == sorted(ACTIVE.tolist())
    assert (shares[5:] < 0.02).all(axis=None)
    private = shares.index[(shares > 0.02).apply(list, axis=1).map([True, False, False].__eq__)][0]
    assert set(fit.top_features(private, 5)["block"]) == {"rna"}


def test_shares_add_up_to_the_r_squared_of_the_reconstruction():
    table = pd.concat(simulate(1).values(), axis=1)
    fit = quick(lb.FactorAnalysis(5, sparsity="blocks"), table, "map")
    fitted = fit.scores().to_numpy()[0, 0] @ fit.loadings(standardized=True).to_numpy()[0, 0].T
    standardised = ((table - table.mean()) / table.std()).to_numpy()
    r_squared = 1 - ((standardised - fitted) ** 2).sum() / (standardised**2).sum()
    assert fit.variance_explained()["all"].sum() == pytest.approx(r_squared)
    largest = np.abs(fit.loadings(standardized=True).to_numpy()[0, 0, :, 2]).argmax()
    assert fit.top_features(2, 1).index[0] == table.columns[largest]


def test_map_keeps_the_variance_of_a_block_that_some_rows_lack_and_warns_of_it():
    # Each block has more factors of its own than the rank can hold.
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(80, 1))
    blocks = {}
    for name in ("a", "b", "c"):
        scores = np.hstack([shared, rng.normal(size=(80, 20)) / np.arange(1, 21) ** 0.3])
        blocks[name] = pd.DataFrame(scores @ rng.normal(size=(21, 100)) + rng.normal(size=(80, 100))).add_prefix(name)
    with pytest.warns(lb.ConvergenceWarning, match="lack a whole block"):
        fit = lb.fit(lb.GPCCA(rank=10, sparsity="blocks"), blocks | {"c": blocks["c"][20:]}, "map", random_seed=0)
    modelled = fit.moments(list(blocks["c"]))["covariance"].to_numpy()[0, 0].trace()
    assert 0.8 < modelled / blocks["c"].var().sum() < 1.25


def test_a_missing_block_is_no_worry_while_factors_are_spare():
    blocks = simulate(0)
    fit = lb.fit(lb.GPCCA(sparsity="blocks"), blocks | {"rna": blocks["rna"][20:]}, "map", random_seed=0)
    assert not any("whole block" in message for message in fit.diagnostics.messages)


def _assays():
    table = correlated(90, 8, gap=4)
    counts = np.exp(table[["f", "g"]] / table[["f", "g"]].std() / 2).round()
    return holed(table.assign(**counts, h=table["h"] > table["h"].median()), 0.1).assign(batch=list("xyz") * 30)


@pytest.mark.parametrize(
    ("arguments", "method"),
    [
        ({"columns": {"f": lb.Count(), "g": lb.Count()}}, "gibbs"),
        ({"n_clusters": 2, "missingness": lb.SelfMasking("a", slope=-1)}, "gibbs"),
        ({"columns": {"f": lb.Count()}, "missingness": lb.SelfMasking("a", slope=-1)}, "map"),
        ({"n_clusters": 2}, "map"),
    ],
)
def test_it_combines_with_kinds_covariates_clusters_and_masking(arguments, method, tmp_path):
    data = _assays().astype({"h": "boolean"})
    blocks = {"numbers": list("abcde"), "counts": list("fg"), "marks": ["h"]}
    if method == "map":
        data = data.drop(columns=blocks.pop("marks"))
    fit = quick(lb.GPCCA(blocks, 3, sparsity="features", covariates="batch", **arguments), data, method)
    assert fit.impute().notna().all(axis=None)
    assert fit.variance_explained().sum().between(0.1, 1).all()
    fit.save(tmp_path / "fit.nc")
    assert lb.load(tmp_path / "fit.nc").variance_explained().equals(fit.variance_explained())


@pytest.mark.parametrize(
    "make",
    [
        lambda: lb.PPCA(sparsity="blocks"),
        lambda: lb.GPCCA(sparsity="yes"),
        lambda: lb.GPCCA(sparsity="blocks", ridge=0.5),
    ],
)
def test_what_cannot_be_sparse_is_refused(make):
    with pytest.raises(lb.ModelError, match="sparsity"):
        make()


@pytest.mark.parametrize(
    ("lacks_block", "chosen"), [(False, ["sparse factors"]), (True, ["sparse factors", "factors"])]
)
def test_impute_takes_factor_models_for_wide_blocks(lacks_block, chosen):
    blocks = simulate(0, n=24, sizes=(90, 80, 40))
    blocks["protein"] = blocks["protein"][4:] if lacks_block else holed(blocks["protein"])
    with unwarned():
        assert lb.impute(blocks, 2, random_seed=0).choices.index.tolist() == chosen
