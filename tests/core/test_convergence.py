"""R-hat and effective sample sizes, against ArviZ."""

import arviz as az
import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from lrbayes._core.convergence import rhat_and_ess, tail_ess


@given(chains=st.integers(2, 4), draws=st.integers(100, 400), rho=st.floats(-0.3, 0.95), ties=st.booleans())
def test_rhat_and_ess_equal_arvizs(chains, draws, rho, ties):
    values = signal.lfilter([1], [1, -rho], np.random.default_rng(draws).normal(size=(chains, draws, 3)), axis=1)
    values = np.rint(3 * values) if ties else values
    data = xr.Dataset({"x": (("chain", "draw", "k"), values)})
    rhat, ess = rhat_and_ess(values)
    np.testing.assert_allclose(rhat, az.rhat(data)["x"], rtol=1e-8)
    np.testing.assert_allclose(ess, az.ess(data, method="bulk")["x"], rtol=1e-6)
    np.testing.assert_allclose(tail_ess(values), az.ess(data, method="tail", prob=(0.05, 0.95))["x"], rtol=1e-6)
