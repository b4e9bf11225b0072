"""Random effects against dense linear algebra, a joint distribution test, and NUTS on the graph."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_posterior, holed, unwarned
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import lrbayes as lb
from inference import group_calibration
from lrbayes._kernels.groups import add_information
from lrbayes._parts.groups.paths import Paths
from lrbayes._parts.groups.spread import Information


@given(st.integers(0, 1000), st.integers(1, 4), st.integers(1, 3))
def test_a_groups_information_is_that_of_its_observed_cells(seed, p, d):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, p, p + 2))
    covariances = roots @ roots.mT
    residuals = np.where(rng.random((5, p)) < 0.3, np.nan, rng.normal(size=(5, p)))
    labels = rng.integers(2, size=5)
    terms = rng.normal(size=(5, d))
    found = Information(np.zeros((1, d * p, d * p)), np.zeros((1, d * p)))
    add_information(residuals, labels, np.linalg.inv(covariances), np.zeros(5, np.int64), terms, *found)

    seen = ~np.isnan(residuals.ravel())
    design = np.kron(terms, np.eye(p))[seen]
    precision = np.linalg.inv(block_diag(*covariances[labels])[np.ix_(seen, seen)])
    assert np.allclose(found.matrices[0], design.T @ precision @ design, atol=1e-7)
    assert np.allclose(found.scores[0], design.T @ precision @ residuals.ravel()[seen], atol=1e-7)


@given(st.integers(0, 1000), st.integers(2, 7))
def test_integrating_out_a_path_adds_its_covariance_to_the_noise(seed, n):
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.05, 1, n).cumsum()
    paths = Paths(np.zeros(n, np.int64), times, 0, 1)
    own = paths.initial()
    y = rng.normal(size=n)
    of_knots = Information(np.full((n, 1, 1), 1 / 0.3), y[:, None] / 0.3)
    found = paths.smoother(own, paths.fitted, of_knots, keep_fitted=False).marginal(of_knots)

    gaps = np.diff(times)
    after = np.tri(n, n - 1, -1)
    # A change of slope acts from the middle of its gap.
    lever = after * (times[:, None] - times[1:] + gaps / 2)
    covariance = own.level_spread.covariance * (after * gaps) @ after.T + 0.3 * np.eye(n)
    precision = np.linalg.inv(covariance + own.slope_spread.covariance * (lever * gaps) @ lever.T)
    assert np.allclose([found.matrices.item(), found.scores.item()], [precision.sum(), (precision @ y).sum()])


@pytest.mark.long
@pytest.mark.parametrize("case", ["slopes, and the group's own columns", "low rank", "paths", "gaussian outcome"])
def test_a_sweep_keeps_the_joint_distribution(case):
    assert group_calibration.calibrate(case, 80)["least p, times tests"] > 0.001


@pytest.mark.long
def test_a_broken_sweep_does_not():
    fault = "scales stretched without their prior"
    assert group_calibration.calibrate("paths", 200, fault)["least p, times tests"] < 0.001


def _table():
    rng = np.random.default_rng(0)
    g = np.arange(12).repeat(4)
    t = rng.uniform(size=48).round(2)
    w, u, v = rng.normal(size=(3, 12))[:, g]
    a = 0.7 * w + 0.6 * u + t * v + rng.normal(size=48)
    y = a + 0.5 * w + v + rng.normal(size=48)
    table = holed(pd.DataFrame({"a": a, "y": y}), 0.15)
    return table.assign(g=g, t=t, w=np.where(g < 2, np.nan, w), k=pd.Series(1.0 * (u > 0)).mask(g == 5))


_GRAPHS = {
    "own columns": (lb.MultivariateNormal(groups="g", columns={"k": lb.Binary()}), "g a y w k"),
    "paths": (lb.MultivariateNormal(groups=lb.Groups("g", time="t")), "g t a"),
    "outcome": (lb.MultivariateNormal(outcome=lb.Outcome("y ~ a + w + (1 + a | g)")), "g a y w"),
}


def _compared(fit):
    """Each parameter's first few elements. Those with heavy tails are bent, so that their means have a normal error."""
    variables = fit._posterior.variables()
    arrays = [draws.reshape(*draws.shape[:2], -1)[..., :8] for draws in variables.values() if draws.size]
    draws = np.arcsinh(np.concatenate(arrays, 2))
    return draws[..., draws.std((0, 1)) > 1e-9]


@pytest.mark.nuts
@pytest.mark.long
@pytest.mark.parametrize(("model", "columns"), _GRAPHS.values(), ids=_GRAPHS)
def test_gibbs_agrees_with_nuts(model, columns):
    data = _table()[columns.split()]
    with unwarned():
        by_gibbs = lb.fit(model, data, draws=1000, chains=2, random_seed=1)
        by_nuts = lb.fit(model, data, "nuts", draws=400, tune=200, chains=1, cores=1, random_seed=1)
    assert_same_posterior(_compared(by_gibbs), _compared(by_nuts))
