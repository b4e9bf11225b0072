"""`lb.Empirical`."""

import numpy as np
import pandas as pd
import pytest
from helpers import limit, quick
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import lrbayes as lb
from lrbayes._data.ranks import fit_ranks

MODEL = lb.MultivariateNormal(columns={"y": lb.Empirical()})
MARGINS = {
    "skewed": np.exp,
    "spiked and heaped": lambda z: np.ceil(3 * z.clip(-0.3, 1.6) + 0.9) ** 2,
    "two humps": lambda z: z + 4 * (z > 0.2),
}


def tables(margin, n, seed=0):
    """A complete table, and the same with the large values of y mostly hidden, at random given x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    complete = pd.DataFrame({"x": x, "y": margin(0.8 * x + 0.6 * rng.normal(size=n))})
    return complete, complete.assign(y=complete["y"].mask(rng.random(n) < expit(1.5 * x - 0.3)))


@pytest.mark.parametrize(("name", "method"), [*((name, "gibbs") for name in MARGINS), ("skewed", "bootstrap")])
def test_the_margin_is_right_where_the_observed_one_is_biased(name, method):
    complete, data = tables(MARGINS[name], 3000)
    options = {"draws": 12, "max_iterations": 100} if method == "bootstrap" else {"draws": 300, "tune": 200}
    imputations = quick(MODEL, data, method, **options).imputations(12)
    filled = np.array([table["y"] for table in imputations])
    assert set(filled.ravel()) <= set(data["y"])
    points = complete["y"].quantile([0.3, 0.5, 0.7, 0.9]).to_numpy()
    truth = (complete[["y"]].to_numpy() <= points).mean(0)
    shares = (filled[..., None] <= points).mean(1)
    # The complete table is one more draw from the tables' distribution.
    z = (shares.mean(0) - truth) / (shares.std(0, ddof=1) * np.sqrt(1 + 1 / 12))
    assert np.abs(z).max() < stats.t.isf(0.0005 / 16, 11)
    observed = (data[["y"]].dropna().to_numpy() <= points).mean(0)
    assert (observed - truth).max() > 0.12


def test_em_learns_the_margin_as_gibbs_does():
    complete, data = tables(MARGINS["two humps"], 3000)
    data["y"] = complete["y"].mask((data["x"] > -0.3) & (np.arange(3000) % 5 > 0))
    by_gibbs = quick(MODEL, data, draws=300, tune=200).moments("y")["mean"]
    by_em = quick(MODEL, data, "em").moments("y")["mean"]
    assert abs(float(by_em.mean() - by_gibbs.mean())) < 0.5 * float(by_gibbs.std())


def test_only_the_order_of_the_values_counts():
    _, data = tables(MARGINS["skewed"], 80)
    first = quick(MODEL, data).imputations(3)
    second = quick(MODEL, data.assign(y=np.log(data["y"]))).imputations(3)
    for one, other in zip(first, second, strict=True):
        np.testing.assert_allclose(np.log(one["y"]), other["y"])


def test_effects_are_in_residual_standard_deviations():
    complete, _ = tables(MARGINS["skewed"], 1000)
    model = lb.MultivariateNormal(columns={"y": lb.Empirical()}, covariates="x")
    found = quick(model, complete, draws=300).coefficients().iloc[0]
    assert abs(found["estimate"] - 0.8 / 0.6) < limit(1) * found["std_error"] < 0.2


def test_new_rows_may_have_values_that_the_fit_never_saw(tmp_path):
    _, data = tables(MARGINS["spiked and heaped"], 200)
    fit = quick(MODEL, data)
    new = pd.DataFrame({"x": [np.nan, np.nan, 1.0], "y": [-5.0, 1e6, np.nan]})
    filled = fit.impute(new)
    assert filled["x"][0] < 0 < filled["x"][1] and filled["y"][:2].tolist() == [-5, 1e6]
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(lb.load(tmp_path / "fit.nc").imputations(2, new)[1], fit.imputations(2, new)[1])


@given(st.lists(st.integers(-30, 30), min_size=3, max_size=60).filter(lambda own: len(set(own)) > 2), st.randoms())
def test_a_value_comes_back_from_its_interval_wherever_the_knots_move(values, random):
    codec = fit_ranks(pd.Series(values, name="y", dtype=float), lb.Empirical())
    (column,) = codec.encode(np.array(values, float), np.ones(len(values), bool))
    inside = (column.intervals.lower.clip(-9) + column.intervals.upper.clip(max=9)) / 2
    knots = np.array(codec.knots)
    moved = np.cumsum([random.uniform(0.01, 2) for _ in knots])
    carried = np.interp(inside, knots, moved) + inside - inside.clip(knots[0], knots[-1])
    np.testing.assert_array_equal(codec.decode(carried[:, None], moved), values)
