"""The plot of groups' series, and what reports say of groups."""

import html
import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import holed, quick
from matplotlib.dates import date2num

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
MARKUP = r"<script>$\oops$"


def panel():
    """Eight patients' visits, unsorted and under one row label. Patient k lacks y at k of the ten."""
    rng = np.random.default_rng(0)
    patient = np.arange(8).repeat(10)
    visit = np.tile(np.arange(10), 8)
    table = pd.DataFrame({MARKUP: [f"{MARKUP}{number}" for number in patient], "arm": patient % 2})
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * visit, "D")
    table["y"] = np.where((3 * visit) % 10 < patient, np.nan, patient + rng.normal(size=80))
    table["x"] = holed(pd.Series(rng.normal(size=80)))
    table["height"] = rng.normal(170, 8, 8)[patient]
    return table.sample(frac=1, random_state=0).set_axis([0] * 80)


DATA = panel()


def short(model, data=DATA):
    return quick(model, data, draws=20, tune=10)


@pytest.fixture(scope="module")
def fit():
    return short(lb.MultivariateNormal(groups=lb.Groups(MARKUP, time="day")))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def drawn(ax):
    """The observed points, the imputed means, and their intervals (cells, 2)."""
    observed, imputed = ax.lines[-2:]
    return observed.get_xydata(), imputed.get_xydata(), np.array(ax.collections[-1].get_segments())[:, :, 1]


def methods_of(subject, folder):
    subject.report(folder / "page.html", checks=False)
    page = (folder / "page.html").read_text()
    assert "<script>" not in page
    assert "<h2>Variance components</h2>" in page
    assert "<th>icc_lower</th>" in page
    return html.unescape(re.search("<h2>Methods</h2><p[^>]*>(.*?)</p>", page)[1])


def test_a_fit_shows_the_groups_with_most_holes_and_their_intervals(fit):
    axes = lb.plots.series(fit, "y", prob=0.8)
    axes[0].figure.canvas.draw()
    assert [ax.get_title()[-1] for ax in axes] == list("765432")
    holes = DATA[DATA["y"].isna()].reset_index(drop=True)
    cells = holes.join(fit.intervals(0.8).query("column == 'y'").reset_index())
    cells = cells[cells[MARKUP] == f"{MARKUP}7"].sort_values("day")
    seen = DATA[DATA[MARKUP] == f"{MARKUP}7"].dropna(subset="y").sort_values("day")
    observed, means, limits = drawn(axes[0])
    np.testing.assert_allclose(observed, np.column_stack([date2num(seen["day"]), seen["y"]]))
    np.testing.assert_allclose(means, np.column_stack([date2num(cells["day"]), cells["mean"]]))
    np.testing.assert_allclose(limits, cells[["lower", "upper"]])


@pytest.mark.parametrize(("m", "words", "rank"), [(5, "range of 5 tables", 0), (39, "90% interval of 39 tables", 1)])
def test_imputations_show_their_order_statistics(fit, m, words, rank):
    imputations = fit.imputations(m)
    ax = lb.plots.series(imputations, "y", f"{MARKUP}1")
    is_hole = (DATA["y"].isna() & (DATA[MARKUP] == f"{MARKUP}1")).to_numpy()
    values = np.sort([table["y"][is_hole].item() for table in imputations])
    observed, means, limits = drawn(ax)
    assert len(observed) == 9
    np.testing.assert_allclose([means[0, 1], *limits[0]], [values.mean(), values[rank], values[-1 - rank]])
    assert words in ax.lines[-1].get_label()


def test_tables_without_a_model_take_their_groups_and_time_as_arguments(fit):
    foreign = lb.Imputations.from_tables(list(fit.imputations(3)))
    _, given = plt.subplots()
    ax = lb.plots.series(foreign, "y", (1, f"{MARKUP}3"), time="day", by=["arm", MARKUP], ax=given)
    assert ax is given
    assert len(drawn(ax)[1]) == 3
    assert len(drawn(lb.plots.series(foreign, "y", time="day"))[1]) == DATA["y"].isna().sum()
    with pytest.raises(lb.ModelError, match="time="):
        lb.plots.series(foreign, "y")


def test_one_series_alone(tmp_path):
    data = DATA.loc[DATA[MARKUP] == f"{MARKUP}3", ["day", "y"]]
    alone = short(lb.MultivariateNormal(groups=lb.Groups(time="day")), data)
    assert len(drawn(lb.plots.series(alone, "y"))[1]) == 3
    assert "All the rows formed one series" in methods_of(alone, tmp_path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"column": "z"}, "'z'"),
        ({"column": MARKUP}, "neither numbers nor dates"),
        ({"column": "y", "groups": "nobody"}, "no group .*'nobody'"),
        ({"column": "y", "groups": []}, "no group"),
        ({"column": "y", "time": "x"}, "'x' has holes"),
        ({"column": "y", "by": "ward"}, "'ward'"),
    ],
)
def test_refusals(fit, arguments, words):
    with pytest.raises((lb.ModelError, lb.DataError), match=words):
        lb.plots.series(fit, **arguments)


def test_the_report_tells_of_paths_and_of_the_groups_columns(fit, tmp_path):
    methods = methods_of(fit, tmp_path)
    assert f"8 groups by {MARKUP!r}" in methods
    assert "a random intercept, a random slope on 'day' and a path over 'day'" in methods
    assert re.search(r"one value in each group \([^)]*'height'", methods)
    assert "independent given the random effects" in methods
    assert "left out" not in methods


def test_the_report_tells_of_an_outcomes_random_effects(tmp_path):
    model = lb.MultivariateNormal(outcome=lb.Outcome("y ~ x + (1 + x | patient)"))
    data = DATA.rename(columns={MARKUP: "patient"})[["patient", "x", "y"]]
    methods = methods_of(short(model, data).imputations(2), tmp_path)
    assert "but the outcome had a random intercept." in methods
    assert "regression had a random intercept and 1 random slope by 'patient'" in methods
    assert "path" not in methods
