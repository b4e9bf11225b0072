"""Fits and imputations of rows in groups come back as they were saved."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
SCHOOL = np.arange(24).repeat(4)
LABELS = {
    "text": [f"{school:03}" for school in SCHOOL],
    "integers": SCHOOL + 2**60,
    "fractions": SCHOOL / 4,
    "dates": pd.Timestamp("2020-01-01") + pd.to_timedelta(SCHOOL, "D"),
    "zoned dates": pd.Timestamp("2020-01-01", tz="Europe/Oslo") + pd.to_timedelta(SCHOOL, "D"),
    "categorical": pd.Categorical.from_codes(SCHOOL, [f"s{at}" for at in range(30, 0, -1)]),
    "mixed": [school if school % 2 else f"s{school}" for school in SCHOOL.tolist()],
}
MODELS = {
    "within": lb.FactorAnalysis(1, groups=["school", lb.Groups("class", within="school")]),
    "slopes": lb.GaussianMixture(2, groups=lb.Groups("school", slopes="x", columns=["w", "kind"])),
    "time": lb.MultivariateNormal(groups=lb.Groups("school", time="day")),
    "series": lb.MultivariateNormal(groups=lb.Groups(time="x")),
    "ranks": lb.MultivariateNormal(groups="school", columns={"w": lb.Empirical()}),
    "bars": lb.MultivariateNormal(outcome=lb.Outcome("y ~ x + w + (1 + x | school)")),
}


def pupils():
    rng = np.random.default_rng(0)
    w = rng.normal(size=24)[SCHOOL]
    columns = {
        "school": SCHOOL,
        "class": [1, 1, 2, 2] * 24,
        "day": pd.Timestamp("2021-03-01") + pd.to_timedelta(np.tile([0, 3, 10, 30], 24) + SCHOOL, "D"),
        "x": rng.normal(size=96),
        "y": np.where(rng.random(96) < 0.2, np.nan, w + rng.normal(size=96)),
        "w": np.where(SCHOOL % 6 == 0, np.nan, w),
        "kind": pd.Categorical.from_codes(np.where(SCHOOL % 7 == 1, -1, SCHOOL % 3), ["a", "b", "c"]),
    }
    return pd.DataFrame(columns)


def assert_same_fit(loaded, fit, table):
    assert loaded.model == fit.model
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.variance_components(), fit.variance_components())
    pd.testing.assert_frame_equal(loaded.imputations(2).to_long(), fit.imputations(2).to_long())
    # New rows find their groups by the saved labels.
    new = table[::-5].assign(y=np.nan)
    pd.testing.assert_frame_equal(loaded.impute(new), fit.impute(new))


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_of_any_type(labels, tmp_path):
    table = pupils()[["x", "y", "w"]].assign(school=labels)
    fit = quick(lb.MultivariateNormal(groups="school"), table, draws=4, tune=4)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(lb.load(tmp_path / "fit.nc"), fit, table)


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_grouping(name, tmp_path):
    table = pupils() if name == "time" else pupils().drop(columns="day")
    fit = quick(MODELS[name], table, draws=4, tune=4)
    fit.save(tmp_path / "fit.nc")
    assert_same_fit(lb.load(tmp_path / "fit.nc"), fit, table)


def test_imputations_keep_their_tables_and_their_fit(tmp_path):
    table = pupils().drop(columns=["day", "class"]).assign(school=LABELS["text"])
    imputations = lb.impute(table, m=2, groups="school", random_seed=0)
    imputations.save(tmp_path / "tables.nc")
    loaded = lb.load(tmp_path / "tables.nc")
    pd.testing.assert_frame_equal(loaded.to_long(), imputations.to_long())
    assert (loaded[1].groupby("school")[["w", "kind"]].nunique() == 1).all(axis=None)
    assert_same_fit(loaded.fit, imputations.fit, table)
