"""Plots, displays and the report."""

import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import correlated, holed, mixed_table, quick

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning", "ignore::lrbayes.DataWarning")
MARKUP, DOLLARS = "<script>alert(1)</script>", r"$\oops$ & cost"


@pytest.fixture(scope="module")
def fit():
    data = holed(mixed_table(80))[["x", "income", "region"]].set_axis([MARKUP, DOLLARS, "region"], axis=1)
    data["region"] = data["region"].replace("north", "<img src=x>")
    return quick(lb.FactorAnalysis(2, n_clusters=2), data, draws=20, tune=20)


@pytest.fixture(autouse=True)
def _close_figures():
    plt.close("all")
    yield
    plt.close("all")


def tags_of(page):
    found, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: found.append((tag, dict(attributes)))
    parser.feed(page)
    return found


def pooled(fit):
    return fit.imputations(3).pool(f"`{DOLLARS}` ~ `{MARKUP}` + region")


def sensitivity(fit):
    data, formula = fit._record.data.frame, f"`{DOLLARS}` ~ `{MARKUP}`"
    return lb.sensitivity(lb.PPCA(1), data, formula, column=DOLLARS, deltas=[0, 9], m=3, draws=9, tune=9, random_seed=0)


PLOTS = {
    "pattern": lambda fit, ax: lb.plots.pattern(fit._record.data.frame, ax=ax),
    "densities": lambda fit, ax: lb.plots.distributions(fit.imputations(3), DOLLARS, ax=ax),
    "bars": lambda fit, ax: lb.plots.distributions(fit.imputations(3), "region", ax=ax),
    "scatter": lambda fit, ax: lb.plots.scatter(fit.imputations(3), MARKUP, DOLLARS, ax=ax),
    "intervals": lambda fit, ax: lb.plots.intervals(fit, DOLLARS, ax=ax),
    "overimputation": lambda fit, ax: lb.plots.overimputation(fit.overimpute(folds=1), DOLLARS, ax=ax),
    "traces": lambda fit, ax: lb.plots.traces(fit, f"mean[{DOLLARS}]", ax=ax),
    "loadings": lambda fit, ax: lb.plots.loadings(fit, [0], ax=ax),
    "scores": lambda fit, ax: lb.plots.scores(fit, ax=ax),
    "check": lambda fit, ax: lb.plots.predictive_check(fit.predictive_check(10), ax=ax),
    "pooled": lambda fit, ax: lb.plots.pooled(pooled(fit), ax=ax),
    "sensitivity": lambda fit, ax: sensitivity(fit).plot(ax=ax),
    "comparison": lambda fit, ax: lb.plots.comparison(
        lb.compare({DOLLARS: lb.PPCA(1), "two": lb.PPCA(2)}, correlated(), folds=1, method="map"), ax=ax
    ),
}


@pytest.mark.parametrize("plot", PLOTS.values(), ids=PLOTS)
def test_a_plot_draws_on_the_axes_given_whatever_the_labels(plot, fit):
    figure, ax = plt.subplots()
    assert plot(fit, ax) is ax and ax.has_data() and plt.get_fignums() == [figure.number]
    figure.canvas.draw()


def test_the_interval_plot_shows_the_intervals():
    fit = quick(lb.PPCA(1), holed(correlated()))
    cells = fit.intervals(0.8).query("column == 'b'").sort_values("mean")
    segments = np.array(lb.plots.intervals(fit, "b", 0.8).collections[0].get_segments())
    np.testing.assert_allclose(segments[..., 1], cells[["lower", "upper"]])


def test_displays_are_short_and_keep_markup_as_text(fit):
    model = lb.PPCA(1, missingness=lb.SelfMasking(MARKUP))
    for thing in (
        model,
        fit,
        fit.diagnostics,
        fit.imputations(2),
        pooled(fit),
        sensitivity(fit),
        fit.overimpute(folds=1),
    ):
        assert not {"script", "img"} & {tag for tag, _ in tags_of(thing._repr_html_())}
        assert 0 < len(repr(thing).splitlines()) < 15
    assert "&lt;script&gt;" in pooled(fit)._repr_html_()


def test_the_report_is_one_page_with_no_script_and_no_link(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    tags = tags_of(page)
    sources = [own["src"] for _, own in tags if "src" in own]
    assert not {"script", "link", "a"} & {tag for tag, _ in tags} and "&lt;script&gt;" in page
    assert len(sources) == 5 and all(source.startswith("data:image/png") for source in sources)
    assert {"Methods", "Model", "Overimputation"} <= set(re.findall("<h2>(.*?)</h2>", page))
    assert len(list(tmp_path.iterdir())) == 1 and not plt.get_fignums()


def test_a_point_estimate_has_a_report_too(tmp_path):
    quick(lb.PPCA(1), holed(correlated()), "em").report(tmp_path / "report.html", checks=False)
    assert "maximum likelihood" in (tmp_path / "report.html").read_text()
