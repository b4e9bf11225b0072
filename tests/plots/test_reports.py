"""The verdict on imputations, and what reports say of their models."""

import html
import re
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, holed, mixed_table, quick

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning", "ignore::lrbayes.DataWarning")
MARKUP = "<script>$x$"
DATA = holed(mixed_table(60))[["x", "income", "region"]].rename(columns={"region": MARKUP})


@pytest.fixture(scope="module")
def regression():
    model = lb.FactorAnalysis(1, covariates=[MARKUP], columns={"income": lb.Empirical()})
    return quick(model, DATA, draws=15, tune=10)


@pytest.fixture(scope="module")
def mixture():
    return quick(lb.GaussianMixture(2, columns={"income": lb.Positive()}), DATA, draws=12, tune=10, chains=1)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def judged(fit, *verdict):
    """The fit with other diagnostics."""
    return lb.Fit(replace(fit._record, diagnostics=lb.Diagnostics(*verdict)))


def stacked(main, other, energy=(0.5, 0.6, 0.9)):
    """Imputations with the choices that `lb.impute` gives: 3 tables from one fit, 2 from another, none from a third."""
    imputations = main.imputations(5)
    columns = {"model": "", "crps": 0.4, "energy": energy, "weight": [0.4, 0.6, 0.0], "tables": [2, 3, 0]}
    imputations.choices = pd.DataFrame(columns | {"fit": [other, main, None]}, ["other", "main", "unused"])
    return imputations


def page_of(subject, folder, checks=False):
    subject.report(folder / "page.html", checks=checks)
    return (folder / "page.html").read_text()


def methods_of(page):
    return html.unescape(re.search("<h2>Methods</h2><p[^>]*>(.*?)</p>", page)[1])


def test_one_model_that_has_not_mixed_decides_the_verdict(regression, mixture, tmp_path):
    main = judged(regression, True, 1.02, 30.0, ["Shared."])
    imputations = stacked(main, judged(mixture, False, 1.4, 50.0, ["Shared.", "Slow."]))
    diagnostics = imputations.diagnostics
    assert (diagnostics.converged, diagnostics.max_rhat, diagnostics.min_ess) == (False, 1.4, 30.0)
    assert diagnostics.messages[:2] == ["Shared.", 'In "other": Slow.']
    assert "2 of the 5 tables: other" in diagnostics.messages[2]
    assert "Not converged" in repr(imputations)
    page = page_of(imputations, tmp_path)
    assert "Converged" not in page
    assert "did not meet the convergence criteria" in methods_of(page)
    assert stacked(main, judged(mixture, True, 1.0, 50.0, [])).diagnostics.converged


def test_the_methods_paragraph_tells_each_model_with_its_own_columns(regression, mixture, tmp_path):
    page = page_of(stacked(regression, mixture).assign(total="x + income"), tmp_path)
    methods = methods_of(page)
    assert f"filled {DATA.isna().sum().sum()} missing values" in methods
    assert "Of 3 candidate models, which were weighed by the energy score" in methods
    assert re.search('"main", which gave 3 tables, was factor analysis of rank 1[^"]*2 chains of 15 draws', methods)
    assert re.search('"other", which gave 2 tables, was a mixture of Gaussians[^"]*1 chain of 12 draws', methods)
    assert f"In \"main\", the covariates were '{MARKUP}'" in methods
    assert re.search(r'In "main", variables[^.]*ranks \(\'income\'\)', methods)
    assert re.search(r'In "other", variables[^.]*positive \(\'income\'\)', methods)
    assert "compute 'total'" in methods
    assert "unused" not in methods
    assert "<script" not in page
    assert "<h2>Effects of the covariates: main</h2>" in page
    assert "<h2>Effects of the covariates: other</h2>" not in page


def test_it_claims_no_weighing_and_no_tables_that_there_were_not(regression, mixture, tmp_path):
    methods = methods_of(page_of(stacked(regression, mixture, energy=np.nan)[:2], tmp_path))
    assert "giving 2 completed tables. That is a selection from the 5 tables" in methods
    assert "not weighed" in methods
    assert "energy" not in methods


def test_the_report_of_impute_names_every_model_that_gave_tables(tmp_path):
    imputations = lb.impute(DATA, m=6, random_seed=1)
    used = imputations.choices.query("tables > 0")
    page = page_of(imputations, tmp_path)
    assert methods_of(page).count("fitted by") == len(used)
    assert imputations.diagnostics.max_rhat == max(fit.diagnostics.max_rhat for fit in used["fit"])
    assert f"R-hat at most {imputations.diagnostics.max_rhat:.3f}" in page


def test_new_rows_and_foreign_tables_are_told_as_such(tmp_path):
    imputations = quick(lb.PPCA(1), correlated(40, 3), draws=5, tune=5).imputations(2, holed(correlated(9, 3, seed=1)))
    methods = methods_of(page_of(imputations, tmp_path))
    assert methods.startswith("In 9 rows")
    assert "another table, of 40 rows" in methods
    page = page_of(lb.Imputations.from_tables(list(imputations)), tmp_path, checks=True)
    assert "Convergence is unknown" in page
    assert "at random" not in methods_of(page)


def test_a_fit_with_covariates_reports_their_effects_and_its_checks(regression, tmp_path):
    page = page_of(regression, tmp_path, checks=True)
    effects = re.search("(?s)<h2>Effects of the covariates</h2>(.*?)<h2>", page)[1]
    assert all(f"<td>{value:.4g}</td>" in effects for value in regression.coefficients().to_numpy().flat)
    assert "<h2>Posterior predictive check</h2>" in page
    assert "<script" not in page


def survey():
    """A table with a total, limits, a skip rule, dummy columns and dates, and the kinds that it needs."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(10, 1, (80, 4)), columns=["a", "b", "lead", "packs"])
    table["total"] = table["a"] + table["b"]
    table["smoker"] = rng.choice(["no", "yes"], 80)
    table["packs"] = table["packs"].where(table["smoker"] == "yes")
    table["seen"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 400, 80), "D")
    table = holed(table, 0.15).assign(lod=9.0)
    dummies = pd.get_dummies(rng.choice(["east", "north", "west"], 80), prefix="site", dtype=float)
    dummies.iloc[::9] = np.nan
    kinds = {"total": lb.Derived("a + b"), "lead": lb.Interval(upper="lod"), "seen": lb.Continuous()}
    return table.join(dummies), kinds | dict.fromkeys(dummies, "auto")


def test_related_columns_and_dates_are_told_and_drawn(tmp_path):
    table, kinds = survey()
    model = lb.FactorAnalysis(1, columns=kinds, covariates=["site_east"])
    fit = quick(model, table, draws=10, tune=10, not_applicable={"packs": "smoker == 'no'"})
    imputations = fit.imputations(6)
    methods = methods_of(page_of(imputations, tmp_path))
    n_filled = [(table.isna() & completed.notna()).sum().sum() for completed in imputations]
    assert f"filled {min(n_filled)} to {max(n_filled)} missing values" in methods
    assert "'total' were computed as a + b" in methods
    assert "'packs' stayed empty wherever a completed table had smoker == 'no'" in methods
    assert "'site_east', 'site_north', 'site_west' were imputed as one category" in methods
    assert "Incomplete categories among the covariates ('site_east..site_west')" in methods
    assert "'lead' were taken to lie within their cells' limits" in methods
    assert "dates or durations, on a numeric scale ('seen')" in methods
    assert "left out" not in methods
    for label in ("seen", "total"):
        lb.plots.intervals(fit, label).figure.canvas.draw()
    lb.plots.scatter(imputations, "seen", "packs").figure.canvas.draw()
    imputations.save(tmp_path / "tables.nc")
    assert all(map(pd.DataFrame.equals, lb.load(tmp_path / "tables.nc"), imputations))


def test_a_column_with_no_observed_cell_is_drawn():
    model = lb.PPCA(1, columns={"total": lb.Derived("a + b")})
    fit = quick(model, holed(correlated(40, 3)).assign(total=np.nan), draws=5, tune=5)
    assert len(lb.plots.distributions(fit.imputations(3), "total").lines) == 3
    assert len(lb.plots.intervals(fit, "total").collections[0].get_segments()) > 0


def test_the_plot_of_coefficients_shows_their_intervals(regression, mixture):
    ax = lb.plots.coefficients(regression, "income", prob=0.8)
    segments = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(segments[..., 0], regression.coefficients(0.8).loc["income"][["lower", "upper"]])
    with pytest.raises(lb.ModelError, match="no effects on 'age'"):
        lb.plots.coefficients(regression, "age")
    with pytest.raises(lb.ModelError, match="no covariates"):
        lb.plots.coefficients(mixture)


def test_factors_that_count_from_the_end_are_labelled_by_their_numbers():
    fit = quick(lb.PPCA(3), holed(correlated()), draws=5, tune=5)
    ax = lb.plots.scores(fit, factors=(-1, 0))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("factor 2", "factor 0")
    assert lb.plots.loadings(fit, [-2]).get_title() == "factor 1"
