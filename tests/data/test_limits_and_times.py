"""Limits that differ by row, and dates and durations that are given a kind."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
SHORT = {"chains": 1, "tune": 60, "draws": 60, "random_seed": 1, "progressbar": False}
KIND = lb.Interval(lower="low", upper="top")


def bracketed(n=400):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(n)
    y = 10 + x + rng.standard_normal(n)
    limit = rng.choice([9.5, 10.5], n)
    low = np.where(y < limit, np.where(y > 8, 8, np.nan), np.nan)
    return pd.DataFrame({"x": x, "y": np.where(y < limit, np.nan, y), "low": low, "top": np.where(y > 8, limit, 8)})


def test_the_maximum_likelihood_is_scipys():
    data = bracketed().assign(x=np.random.default_rng(1).standard_normal(400))
    holes = data[data["y"].isna()]
    ends = np.column_stack([holes["low"].fillna(-np.inf), holes["top"]])
    mean, sd = stats.norm.fit(stats.CensoredData(data["y"].dropna(), interval=ends))
    fit = lb.fit(lb.MultivariateNormal(columns={"y": KIND}), data, "em", random_seed=1)
    moments = fit.moments(["y"])
    # Stochastic EM stops within about a standard error.
    assert moments["mean"].item() == pytest.approx(mean, abs=sd / 20)
    assert moments["covariance"].item() ** 0.5 == pytest.approx(sd, abs=sd / 20)


@pytest.mark.parametrize(
    "model", [lb.PPCA(1, columns={"y": KIND}), lb.DPMixture(3, columns={"y": KIND}, covariates="x")]
)
def test_holes_are_drawn_within_their_limits(model, tmp_path):
    data = bracketed(120)
    data.loc[0, ["y", "low", "top"]] = [np.nan, 9.1, 9.1]
    lb.fit(model, data, **SHORT).save(tmp_path / "fit.nc")
    fit = lb.load(tmp_path / "fit.nc")
    for table in (fit.imputations(2)[0], fit.impute(), fit.imputations(2, data.iloc[::-1])[0].sort_index()):
        filled = table[data["y"].isna()]
        assert filled["y"].between(filled["low"].fillna(-np.inf), filled["top"]).all()
        pd.testing.assert_frame_equal(table[["low", "top"]], data[["low", "top"]])
    with pytest.raises(lb.DataError, match="lacks 'top'"):
        fit.impute(data.drop(columns="top"))
    with pytest.raises(lb.DataError, match="within its limits in row"):
        fit.impute(data.assign(low=20.0))


def test_a_column_known_only_by_brackets():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(500)
    edges = np.array([0, 10, 20, 40, 80, np.inf])
    at = np.searchsorted(edges, np.exp(3.2 + 0.5 * x + 0.4 * rng.standard_normal(500)))
    data = pd.DataFrame({"x": x, "income": np.nan, "low": edges[at - 1], "top": edges[at]})
    model = lb.MultivariateNormal(columns={"income": lb.Interval("low", "top", positive=True)})
    imputations = lb.fit(model, data, **SHORT).imputations(10)
    assert imputations[0]["income"].between(data["low"], data["top"]).all()
    slope = imputations.pool("np.log(income) ~ x").table.loc["x"]
    assert abs(slope["estimate"] - 0.5) < 3 * slope["std_error"]


def test_a_limited_input_of_a_total_keeps_its_limits():
    data = bracketed(100).assign(z=np.random.default_rng(1).standard_normal(100))
    data["total"] = data["y"].fillna(7.9) + data["z"]
    data["z"] = data["z"].mask(data["y"].isna())
    model = lb.MultivariateNormal(columns={"y": KIND, "total": lb.Derived("y + z")})
    table = lb.fit(model, data, **SHORT).imputations(2)[0][data["y"].isna()]
    assert table["y"].between(table["low"].fillna(-np.inf), table["top"]).all()
    np.testing.assert_allclose(table["y"] + table["z"], table["total"])


@pytest.mark.parametrize("arguments", [{}, {"lower": 2, "upper": 1}, {"lower": [1]}, {"upper": np.nan}])
def test_bad_limits_are_refused(arguments):
    with pytest.raises(lb.ModelError, match="Interval"):
        lb.Interval(**arguments)


DAYS = pd.Series(np.random.default_rng(0).integers(1, 500, 60))
DATES = pd.Timestamp("2021-01-01") + pd.to_timedelta(DAYS, "D")
TIMES = {
    "days": DATES.astype("datetime64[s]"),
    "local days": DATES.dt.tz_localize("Europe/Berlin"),
    "zoned minutes": (DATES + pd.to_timedelta(DAYS, "min")).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
    "objects": DATES.dt.date,
    "arrow": DATES.dt.date.astype("date32[pyarrow]"),
    "months": DATES.dt.to_period("M"),
    "durations": pd.to_timedelta(DAYS, "h"),
}


@pytest.mark.parametrize("kind", [lb.Continuous(), lb.Empirical()])
@pytest.mark.parametrize("name", TIMES)
def test_times_are_filled_in_their_own_dtype(name, kind, tmp_path):
    full = TIMES[name]
    noise = np.random.default_rng(1).standard_normal(60)
    data = pd.DataFrame({"when": full.mask(full.index % 4 == 0), "x": DAYS + 5 * noise})
    fit = lb.fit(lb.MultivariateNormal(columns={"when": kind}), data, **SHORT | {"draws": 10})
    fit.imputations(2).save(tmp_path / "tables.nc")
    loaded = lb.load(tmp_path / "tables.nc")
    for table in (loaded[0], loaded.fit.impute(data.assign(when=np.nan))):
        assert table["when"].dtype == full.dtype
        assert table["when"].notna().all()
        assert table["when"].astype(object).rank().corr(DAYS.rank()) > 0.95
        if "days" in name:
            assert (table["when"] == table["when"].dt.normalize()).all()
    lines = fit.intervals()
    assert (lines["lower"] <= lines["upper"]).all()
    assert type(lines["mean"][0]) is type(full[0])


def test_a_duration_is_derived_from_dates():
    stay = pd.to_timedelta(np.random.default_rng(1).integers(3, 20, 60), "D")
    full = pd.DataFrame({"start": DATES, "stay": stay, "end": DATES + stay})
    data = full.mask(np.random.default_rng(2).random(full.shape) < 0.3)
    kinds = {"start": lb.Continuous(), "stay": lb.Positive(), "end": lb.Derived("start + stay")}
    table = lb.fit(lb.MultivariateNormal(columns=kinds), data, **SHORT).imputations(2)[0]
    assert (table["start"] + table["stay"] == table["end"]).all()
    assert (table["stay"] > pd.Timedelta(0)).all()


def test_dates_without_a_kind_are_passed_through():
    data = pd.DataFrame({"when": DATES.mask(DAYS < 100), "x": DAYS / 7, "y": np.sqrt(DAYS)})
    with pytest.warns(lb.DataWarning, match="'when' \\(dates or times\\)"):
        table = lb.fit(lb.PPCA(1, columns="auto"), data, "map").impute()
    pd.testing.assert_series_equal(table["when"], data["when"])
