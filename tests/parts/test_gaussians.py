"""Gaussian rows conditioned on their observed cells, against plain linear algebra and SciPy."""

import numpy as np
from helpers import scipy_log_likelihood
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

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
