"""The REML fit against closed forms and dense linear algebra."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrbayes._pooling.random_effects import Bar, absorber
from lrbayes._pooling.reml import fit_reml


def bar_of(codes, *slopes):
    design = np.column_stack([np.ones(len(codes)), *slopes])
    return Bar("g", pd.factorize(codes)[0], design, ("Intercept", "a", "b")[: design.shape[1]])


@pytest.mark.parametrize(("groups", "spread"), [(8, 1.0), (8, 1e5), (50_000, 1.0)])
def test_a_balanced_design_gives_the_analysis_of_variance(groups, spread):
    rng = np.random.default_rng(1)
    y = spread * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, 4))
    between = 4 * y.mean(axis=1).var(ddof=1)
    within = y.var(axis=1, ddof=1).mean()
    fit = fit_reml(np.ones((y.size, 1)), y.ravel(), [bar_of(np.repeat(np.arange(groups), 4))])
    assert fit.converged
    assert not fit.singular
    assert fit.residual_variance == pytest.approx(within, rel=1e-4)
    assert fit.effect_covariances[0].item() == pytest.approx((between - within) / 4, rel=1e-4)
    assert fit.covariance.item() == pytest.approx(between / y.size, rel=1e-4)
    assert fit.df.item() == pytest.approx(groups - 1, rel=5e-3)


def test_a_split_plot_has_the_degrees_of_freedom_of_its_strata():
    rng = np.random.default_rng(2)
    codes = np.repeat(np.arange(10), 4)
    x = np.column_stack([np.ones(40), codes % 2, np.tile([-3, -1, 1, 3], 10)])
    y = 2 * rng.normal(size=10)[codes] + rng.normal(size=40)
    np.testing.assert_allclose(fit_reml(x, y, [bar_of(codes)]).df, [8, 8, 29], rtol=1e-3)
    # An imputed column of the groups is not quite constant within them.
    x[0, 1] += 0.01
    assert fit_reml(x, y, [bar_of(codes)]).df[1] == pytest.approx(8, rel=0.01)


def test_a_singular_fit_is_least_squares_and_counts_groups():
    rng = np.random.default_rng(3)
    y = rng.normal(size=(6, 10))
    y -= 0.9 * y.mean(axis=1, keepdims=True)
    fit = fit_reml(np.ones((60, 1)), y.ravel(), [bar_of(np.repeat(np.arange(6), 10))])
    assert fit.singular
    assert fit.converged
    assert fit.effect_covariances[0].item() == 0
    assert fit.covariance.item() == pytest.approx(y.var(ddof=1) / 60)
    assert fit.df.item() == 5


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(0, 2), st.booleans())
def test_absorbing_agrees_with_the_dense_covariance(seed, n_slopes, crossed):
    rng = np.random.default_rng(seed)
    bars = [bar_of(rng.integers(12, size=30), *rng.normal(size=(n_slopes, 30)))]
    if crossed:
        bars.insert(0, bar_of(rng.integers(4, size=30)))
    factors = [np.tril(rng.normal(size=(len(bar.names),) * 2)) for bar in bars]
    columns = rng.normal(size=(30, 3))
    covariance = np.eye(30)
    for bar, factor in zip(bars, factors, strict=True):
        covariance += (bar.codes[:, None] == bar.codes) * (bar.design @ factor @ factor.T @ bar.design.T)
    products, log_determinant = absorber(bars, columns)(factors)
    np.testing.assert_allclose(products, columns.T @ np.linalg.solve(covariance, columns), atol=1e-7)
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_units_and_origins_do_not_matter():
    rng = np.random.default_rng(4)
    codes = np.repeat(np.arange(20), 6)
    time = rng.normal(size=120)
    y = rng.normal(size=20)[codes] + rng.normal(size=20)[codes] * time + rng.normal(size=120)
    plain = bar_of(codes, time)
    moved = bar_of(codes, 1e9 + 1e4 * time)
    expected = fit_reml(plain.design, y, [plain])
    found = fit_reml(moved.design, 1e3 + 1e-3 * y, [moved])
    assert 1e7 * found.coefficients[1] == pytest.approx(expected.coefficients[1], rel=1e-5)
    assert 1e14 * found.covariance[1, 1] == pytest.approx(expected.covariance[1, 1], rel=1e-4)
