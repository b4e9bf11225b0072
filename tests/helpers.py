"""Tables and shortcuts that several test modules use."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lrbayes as lb
from lrbayes._core.convergence import rhat_and_ess

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the shared material beside the project")

BLOCKS = {"left": ["a", "b"], "right": ["c", "d", "e"]}
FACTOR_MODELS = {
    "PPCA": lb.PPCA(2),
    "FactorAnalysis": lb.FactorAnalysis(1),
    "PCCA": lb.PCCA(BLOCKS, rank=1),
    "GPCCA": lb.GPCCA({"x": ["a", "d"], "y": ["b", "c"], "z": ["e"]}, rank=2, noise=["full", "full", "diag"]),
    "MultivariateNormal": lb.MultivariateNormal(),
}
MIXTURES = {
    "full": lb.GaussianMixture(2),
    "tied": lb.GaussianMixture(2, "tied"),
    "diag": lb.GaussianMixture(2, "diag"),
    "low rank": lb.GaussianMixture(2, rank=1),
    "DP": lb.DPMixture(3),
    "scores": lb.PPCA(1, n_clusters=2),
    "scores and blocks": lb.PCCA(BLOCKS, rank=1, n_clusters=2),
}


def each(models):
    return pytest.mark.parametrize("model", models.values(), ids=models)


def correlated(n=80, p=5, seed=0, rank=2, gap=0.0):
    """A complete table on assorted scales; `gap` splits its rows into two clusters, in turn."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n, rank))
    scores[::2, 0] += gap
    values = scores @ rng.uniform(0.5, 1.2, (rank, p)) * rng.choice([-1, 1], p) + 0.7 * rng.normal(size=(n, p))
    return pd.DataFrame(
        values * np.linspace(1, 4, p) + np.arange(p), columns=list("abcdefghijklmnop"[:p]) if p < 17 else None
    )


def holed(table, share=0.2, seed=1):
    return table.mask(np.random.default_rng(seed).random(table.shape) < share)


@contextlib.contextmanager
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.ConvergenceWarning)
        yield


def quick(model, data, method="gibbs", **options):
    """A short run, of which no convergence is expected."""
    short = {"gibbs": {"draws": 60, "tune": 60, "chains": 2}, "bootstrap": {"draws": 20}}.get(method, {})
    with unwarned():
        return lb.fit(model, data, method, **(short | {"random_seed": 0} | options))


def point_moments(fit):
    moments = fit.moments()
    return moments["mean"].to_numpy()[0, 0], moments["covariance"].to_numpy()[0, 0]


def scipy_log_likelihood(values, mean, covariance):
    """Each row's log density of its observed cells."""
    return np.array(
        [
            stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)]).logpdf(row[seen]) if seen.any() else 0
            for row, seen in zip(values, ~np.isnan(values), strict=True)
        ]
    )


def limit(tests):
    """The z value that this many right results would pass together 999 times in 1,000."""
    return stats.norm.isf(0.0005 / tests)


def assert_same_posterior(first, second):
    """Means and spreads of draws (chain, draw, quantity) agree within Monte Carlo error."""
    centre = np.median(np.concatenate([first.reshape(-1, first.shape[2]), second.reshape(-1, first.shape[2])]), 0)
    both = [np.concatenate([draws, np.abs(draws - centre)], 2) for draws in (first, second)]
    errors = [draws.var((0, 1)) / rhat_and_ess(draws)[1] for draws in both]
    z = (both[0].mean((0, 1)) - both[1].mean((0, 1))) / np.sqrt(sum(errors))
    assert min(np.nanmin(rhat_and_ess(draws)[1]) for draws in both) > 40, "too few effective draws to compare"
    assert np.nanmax(np.abs(z)) < limit(len(z))


def moment_draws(fit):
    moments = fit.moments()
    i, j = np.tril_indices(moments.sizes["column"])
    return np.concatenate([moments["mean"].to_numpy(), moments["covariance"].to_numpy()[..., i, j]], 2)


def blobs(sizes=(90, 60, 40), p=5, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(len(sizes)).repeat(sizes)
    centres = 5.0 * np.array([[0, 0, 0, 0, 0], [1, 1, -1, 1, 1], [-1, 2, 1, 2, -1]])[:, :p]
    return pd.DataFrame(centres[labels] + rng.normal(size=(len(labels), p)) - 5, columns=list("abcde"[:p])), labels


def mixed_table(n=150, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, 8))
    columns = {
        "x": z[:, 0],
        "income": np.exp(z[:, 1] + 3),
        "share": special.expit(z[:, 2]),
        "visits": rng.poisson(np.exp(0.5 * z[:, 3])) * 1.0,
        "smoker": pd.array(z[:, 4] > 0.5, "boolean"),
        "pain": pd.cut(z[:, 5], [-9, -0.5, 0.7, 9], labels=["none", "mild", "severe"]),
        "region": np.array(["north", "east", "west"], object)[np.digitize(z[:, 6], [-0.2, 1.2])],
        "rain": np.maximum(z[:, 7], 0),
    }
    return pd.DataFrame(columns)


def assert_possible(table, data):
    assert table.notna().all(axis=None) and table.dtypes.equals(data.dtypes)
    assert table.mask(data.isna()).equals(data)
    assert (table["income"] > 0).all() and table["share"].between(0, 1, "neither").all()
    assert (table[["visits", "rain"]] >= 0).all(axis=None) and not (table["visits"] % 1).any()
    assert set(table["region"]) <= {"north", "east", "west"}
