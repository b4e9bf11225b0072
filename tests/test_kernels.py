"""The compiled kernels and the convergence statistics, against plain linear algebra, SciPy and ArviZ."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from helpers import limit, scipy_log_likelihood
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, stats

from lrbayes._core.convergence import rhat_and_ess, tail_ess
from lrbayes._kernels import small as _small
from lrbayes._kernels.intervals import truncated
from lrbayes._kernels.normals import standard_normals
from lrbayes._parts.gaussians import Dense, LowRank
from lrbayes._parts.rows import Holes


def both_forms(p, q, rng):
    mean, w, noise = rng.normal(size=(2, p)), rng.normal(size=(2, p, q)), rng.uniform(0.1, 2, (2, p))
    covariance = w @ w.mT + noise[..., None] * np.eye(p)
    return covariance, [Dense(mean, covariance), LowRank(mean, w, noise)]


def conditional(row, mean, covariance):
    seen = ~np.isnan(row)
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
    return mean + gain @ (row - mean)[seen], covariance - gain @ covariance[seen]


@given(n=st.integers(1, 140), p=st.sampled_from([1, 2, 5, 13, 70]), q=st.integers(0, 4), share=st.floats(0, 1))
def test_conditioning_equals_the_textbook_formulas(n, p, q, share):
    rng = np.random.default_rng(n)
    values = np.where(rng.random((n, p)) < share, np.nan, rng.normal(size=(n, p)))
    (covariance, forms), holes, weights = both_forms(p, q, rng), Holes.of(values), rng.random(n)
    means, spreads = map(
        np.array, zip(*(conditional(row, forms[0].mean[1], covariance[1]) for row in values), strict=True)
    )
    square = np.einsum("i,ijk->jk", weights, spreads + means[:, :, None] * means[:, None])
    expected = scipy_log_likelihood(values[:8], forms[0].mean[1], covariance[1])
    for form in forms:
        np.testing.assert_allclose(form.log_density(values, holes)[:8, 1], expected, atol=1e-8)
        np.testing.assert_allclose(form.predict(values, holes, 1), [means, spreads.diagonal(0, 1, 2)], atol=1e-8)
        found = form.expect(values, holes, 1, weights).products
        np.testing.assert_allclose(found.xy[0], weights @ means, atol=1e-7)
        np.testing.assert_allclose(found.yy, square if found.yy.ndim == 2 else square.diagonal(), atol=1e-7)


def test_draws_have_the_conditional_distribution():
    rng, n = np.random.default_rng(0), 4000
    row = np.array([0.3, np.nan, -1.0, np.nan, np.nan])
    values, labels = np.tile(row, (n, 1)), rng.integers(2, size=n)
    covariance, forms = both_forms(5, 2, rng)
    for form in forms:
        filled = form.draw(values, Holes.of(values), labels, rng)[0]
        for k in (0, 1):
            mean, spread = conditional(row, form.mean[k], covariance[k])
            gaps = (filled[labels == k] - mean)[:, [1, 3, 4]]
            distances = (gaps * np.linalg.solve(spread[np.ix_([1, 3, 4], [1, 3, 4])], gaps.T).T).sum(1)
            assert stats.kstest(distances, stats.chi2(3).cdf).pvalue > 0.001 / 4


def test_bulk_normal_draws_are_normal_into_the_tails_and_independent():
    x, tails = standard_normals(4_000_000, np.random.default_rng(0)), np.geomspace(1e-5, 1e-3, 8)
    edges = np.concatenate([[0], tails, np.linspace(0.002, 0.998, 499), 1 - tails[::-1], [1]])
    assert stats.chisquare(np.histogram(x, stats.norm.ppf(edges))[0], np.diff(edges) * len(x)).pvalue > 0.001
    for values in (x, x**2):
        assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < limit(2) / np.sqrt(len(x))


@pytest.mark.parametrize("shape", [0.05, 0.7, 1.0, 2.5, 400.0])
def test_gamma_draws(shape):
    rng = np.random.default_rng(0)
    assert stats.kstest([_small.gamma(shape, rng) for _ in range(5000)], stats.gamma(shape).cdf).pvalue > 0.001 / 5


def test_inverse_wishart_draws_have_their_mean():
    rng, scale = np.random.default_rng(0), np.array([[2.0, 1, 0], [1, 3, -1], [0, -1, 1]])
    roots = np.array([_small.inverse_wishart_root(12.0, scale, rng) for _ in range(4000)])
    known = stats.invwishart(12, scale)
    assert (np.abs((roots @ roots.mT).mean(0) - known.mean()) < limit(6) * np.sqrt(known.var() / 4000)).all()


@given(lower=st.floats(-25, 25), width=st.floats(1e-3, 50), u=st.floats(0.001, 0.999))
def test_truncated_normal_quantiles(lower, width, u):
    for a, b in ((lower, lower + width), (lower, np.inf), (-np.inf, lower)):
        x, mass = truncated(a, b, u)
        assert x == pytest.approx(stats.truncnorm(a, b).ppf(u), abs=1e-6)
        assert np.log(mass) == pytest.approx(stats.norm.logpdf(x) - stats.truncnorm(a, b).logpdf(x), abs=1e-6)


@given(chains=st.integers(2, 4), draws=st.integers(100, 400), rho=st.floats(-0.3, 0.95), ties=st.booleans())
def test_rhat_and_ess_equal_arvizs(chains, draws, rho, ties):
    values = signal.lfilter([1], [1, -rho], np.random.default_rng(draws).normal(size=(chains, draws, 3)), axis=1)
    values = np.rint(3 * values) if ties else values
    data = xr.Dataset({"x": (("chain", "draw", "k"), values)})
    rhat, ess = rhat_and_ess(values)
    np.testing.assert_allclose(rhat, az.rhat(data)["x"], rtol=1e-8)
    np.testing.assert_allclose(ess, az.ess(data, method="bulk")["x"], rtol=1e-6)
    np.testing.assert_allclose(tail_ess(values), az.ess(data, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-6)
