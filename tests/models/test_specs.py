"""Specifications, their priors, and the errors of binding them to a table."""

import numpy as np
import pytest
from helpers import (
    BLOCKS,
    correlated,
    holed,
    quick,
)
from scipy import stats

import lrbayes as lb

DATA = holed(correlated(150)) - 5


def test_priors_can_be_changed():
    data = holed(correlated(15))
    tight, usual = (quick(lb.PPCA(1, priors=priors), data).summary() for priors in ({"mean_scale": 0.01}, None))
    assert (
        tight.loc["mean[a]", "sd"]
        < 0.012 * data["a"].std() * stats.chi(40).isf(0.001) / np.sqrt(40)
        < usual.loc["mean[a]", "sd"]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.PPCA(0), "rank"),
        (lambda: lb.PPCA(1.5), "rank"),
        (lambda: lb.PPCA(priors={"nope": 1}), "mean_scale"),
        (lambda: lb.Priors(noise_scale=0), "noise_scale"),
        (lambda: lb.PCCA({"x": ["a"]}), "two blocks"),
        (lambda: lb.GPCCA({"x": ["a"], "y": ["a"]}), "more than once"),
        (lambda: lb.GPCCA(BLOCKS, noise=["full"]), "each of the blocks"),
        (lambda: lb.GPCCA(BLOCKS, ridge=2), "ridge"),
        (lambda: lb.fit(lb.PPCA(6), DATA), "more than the 5"),
        (lambda: lb.fit(lb.PCCA(), DATA), "needs blocks"),
        (lambda: lb.fit(lb.PCCA({"x": ["a"], "y": ["b", "c", "d"]}), DATA), "'e' is in no block"),
        (lambda: lb.fit(lb.PPCA, DATA), "must be a model"),
        (lambda: lb.fit(lb.PPCA(1), DATA, "mcmc"), "'gibbs'"),
        (lambda: lb.fit(lb.PPCA(1), DATA, drawz=3), "drawz"),
        (lambda: lb.fit(lb.PPCA(1), DATA, draws=0), "draws"),
        (lambda: lb.fit(lb.PPCA(1), DATA, "em").intervals(90), "prob"),
        (lambda: lb.fit(lb.MultivariateNormal(), DATA, "em").loadings(), "loadings"),
        (lambda: lb.fit(lb.PPCA(1), DATA, "em").canonical_correlations(), "blocks"),
        (lambda: quick(lb.PPCA(1), DATA).imputations(500), "raise draws"),
    ],
)
def test_wrong_options_are_named(call, message):
    with pytest.raises(lb.ModelError, match=message):
        call()


def test_models_are_immutable_values():
    blocks = {"x": ["a"], "y": ["b"]}
    model = lb.GPCCA(blocks, columns={"a": lb.Positive()})
    twin = lb.GPCCA(dict(blocks), columns={"a": lb.Positive()})
    blocks["x"].append("c")
    assert model == twin and hash(model) == hash(twin) and model.blocks["x"] == ("a",)
    with pytest.raises(AttributeError):
        model.rank = 2
