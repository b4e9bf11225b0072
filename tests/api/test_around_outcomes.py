"""What surrounds an outcome model: pooling by default, the command, ArviZ's data, plots and reports."""

import html

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import quick, unwarned
from scipy.special import expit

import lrbayes as lb
from lrbayes.cli import main

FORMULA = "y ~ x * z + I(x**2)"
SHORT = ["--model", "normal", "--draws", "40", "--tune", "40", "--chains", "1", "-m", "3", "--seed", "1", "-q"]


def table(n=300):
    """The auxiliary column `after` follows from the outcome."""
    rng = np.random.default_rng(0)
    x, z, w = rng.normal(size=(3, n))
    y = 10 + x + z + 2 * x * z + 0.5 * rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "after": y + rng.normal(size=n)})
    data["x"] = data["x"].mask(rng.random(n) < 0.3)
    data["y"] = data["y"].mask(rng.random(n) < 0.1)
    return data


def binary_table(n=300):
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=(2, n))
    ill = np.where(rng.random(n) < expit(x + x * z), "yes", "no")
    return pd.DataFrame({"ill": ill, "x": np.where(rng.random(n) < 0.3, np.nan, x), "z": z})


@pytest.fixture(scope="module")
def fit():
    yield quick(lb.MultivariateNormal(outcome=lb.Outcome(FORMULA)), table())
    plt.close("all")


@pytest.fixture(scope="module")
def imputations(fit):
    with unwarned():
        return fit.imputations(5)


def test_pool_remembers_the_formula_and_the_family(tmp_path):
    model = lb.MultivariateNormal(outcome=lb.Outcome("ill ~ x * z", "binomial"))
    with unwarned():
        tables = quick(model, binary_table()).imputations(5)
    tables.save(tmp_path / "tables.nc")
    for kept in (tables, tables[:3], tables.assign(u="2 * x"), lb.load(tmp_path / "tables.nc")):
        pd.testing.assert_frame_equal(kept.pool().table, kept.pool("ill ~ x * z", "binomial").table)
    pd.testing.assert_frame_equal(tables.pool(family="gaussian").table, tables.pool("ill ~ x * z").table)


@pytest.mark.parametrize("formula", ["y ~ z * x", "y ~ center(x) * z", "y ~ poly(x, 2) + I(x * z) + w"])
def test_held_terms_pass_however_they_are_spelt(imputations, formula):
    assert imputations.pool(formula).table["std_error"].notna().all()


@pytest.mark.parametrize(("formula", "named"), [("y ~ x * z + x * w", "in 'x:w',"), ("after ~ x * w", "in 'x:w',")])
def test_other_terms_are_warned_of(imputations, formula, named):
    with pytest.warns(lb.DataWarning, match=named):
        imputations.pool(formula)


def test_the_outcomes_replicates_follow_its_regression(fit):
    data = table()
    idata = fit.to_idata()
    assert set(idata.posterior_predictive.data_vars) == set(data)
    np.testing.assert_allclose(idata.observed_data["y"], data["y"].dropna())
    known = data.dropna()
    replicated = idata.posterior_predictive["y"].sel(y_row=known.index.to_numpy())
    errors = replicated - (10 + known["x"] + known["z"] + 2 * known["x"] * known["z"]).to_numpy()
    # The noise's sd is 0.5, and is estimated with a standard error of about 0.025.
    assert abs(errors.std() - 0.5) < 0.1


def test_the_likelihood_is_refused_and_left_out(fit):
    with pytest.raises(lb.ModelError, match="outcome="):
        fit.log_likelihood()
    assert not hasattr(fit.idata, "log_likelihood")
    assert not hasattr(fit.to_idata(posterior_predictive=False), "log_likelihood")


def test_the_predictive_check_keeps_what_the_outcome_gives_an_auxiliary_column(fit):
    check = fit.predictive_check(50)
    assert "y" not in check.index.get_level_values("column")
    # The model is right, and x and z are related to `after` through the outcome alone.
    lines = [("after", "mean"), ("after", "sd"), ("x", "with after"), ("z", "with after")]
    assert check.loc[lines, "z"].abs().max() < 3 and check.loc[("z", "with after"), "replicated"] > 0.2


def test_a_binary_outcome_is_replicated_as_levels_and_a_survival_time_is_not():
    data = binary_table()
    idata = quick(lb.MultivariateNormal(outcome=lb.Outcome("ill ~ x * z", "binomial")), data).to_idata(
        predictive_draws=9
    )
    observed = idata.observed_data["ill"]
    assert np.array(observed.attrs["levels"])[observed].tolist() == data["ill"].tolist()
    assert np.unique(idata.posterior_predictive["ill"]).tolist() == [0, 1]
    followed = data.assign(time=np.random.default_rng(0).exponential(size=len(data)), ill=data["ill"] == "yes")
    idata = quick(lb.MultivariateNormal(outcome=lb.Outcome("Surv(time, ill) ~ x")), followed).to_idata(
        predictive_draws=2
    )
    assert set(idata.posterior_predictive.data_vars) == {"x", "z"}


def test_the_plot_and_the_reports_show_the_outcome(fit, imputations, tmp_path):
    ax = lb.plots.coefficients(fit, ["x:z", "x"])
    np.testing.assert_allclose(ax.lines[0].get_xdata(), fit.coefficients().loc[["x:z", "x"], "estimate"])
    with pytest.raises(lb.ModelError, match="no term 'w'"):
        lb.plots.coefficients(fit, "w")
    for subject in (fit, imputations):
        subject.report(tmp_path / "page.html", checks=False)
        page = html.unescape((tmp_path / "page.html").read_text())
        assert f"linear regression {FORMULA} was a factor" in page and "Outcome model" in page and "x:z" in page


def test_the_command_imputes_jointly(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    binary_table().to_csv("table.csv", index=False)
    analysis = ["--analysis", "ill ~ x * z", "--family", "binomial"]
    assert main(["impute", "table.csv", *SHORT, *analysis, "-o", "long.csv", "--save", "fit.nc"]) == 0
    assert main(["pool", "table.csv", *SHORT, *analysis, "-o", "pooled.csv"]) == 0
    assert "product or curve" not in capsys.readouterr().err
    with unwarned():
        expected = lb.load("fit.nc").imputations(3).pool().table
    np.testing.assert_allclose(pd.read_csv("pooled.csv")["estimate"], expected["estimate"])

    assert main(["pool", "table.csv", *SHORT, "--formula", *analysis[1:]]) == 0
    assert "with this formula as --analysis." in capsys.readouterr().err
    assert main(["pool", "long.csv", *analysis]) == 0
    assert "it imputes nothing" in capsys.readouterr().err
    assert main(["impute", "table.csv", "--family", "binomial"]) == 1
    assert "--analysis" in capsys.readouterr().err
