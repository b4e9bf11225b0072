"""What a fit offers, for every method."""

import subprocess
import sys

import arviz as az
import numpy as np
import pandas as pd
import pytest
from helpers import (
    BLOCKS,
    FACTOR_MODELS,
    MIXTURES,
    correlated,
    each,
    holed,
    limit,
    quick,
)

import lrbayes as lb

DATA = holed(correlated(150)) - 5


@pytest.fixture(scope="module")
def fit():
    return lb.fit(lb.FactorAnalysis(1), DATA, random_seed=0)


@each(FACTOR_MODELS | MIXTURES)
@pytest.mark.parametrize("method", ["gibbs", "bootstrap", "em", "map"])
def test_every_model_and_method_gives_the_same_interface(model, method):
    fit = quick(
        model, DATA, method, **({"draws": 10} if method == "gibbs" else {"draws": 3, "restarts": 1, "tolerance": 1e-5})
    )
    shape = {"gibbs": (2, 10), "bootstrap": (1, 3)}.get(method, (1, 1))
    assert fit.moments()["covariance"].shape == (*shape, 5, 5)
    assert fit.log_likelihood().shape == (*shape, 150)
    assert np.isfinite(fit.summary()["mean"]).all()
    cells, filled = fit.intervals(), fit.impute()
    assert ((cells["lower"] < cells["mean"]) & (cells["mean"] < cells["upper"])).all()
    np.testing.assert_allclose(filled.to_numpy()[DATA.isna()], cells["mean"])
    pd.testing.assert_frame_equal(filled.mask(DATA.isna()), DATA)


def test_defaults_converge_and_arviz_agrees(fit):
    assert fit.diagnostics.converged and not fit.diagnostics.messages
    assert float(az.rhat(fit.idata)["covariance"].max()) <= fit.diagnostics.max_rhat + 1e-9 <= 1.01 + 1e-9
    assert len(az.summary(fit.idata)) == 5 + 25
    loo = az.loo(fit.idata)
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    # Leaving a row out costs about one unit per parameter, of which there are 15.
    assert 5 < float(fit.log_likelihood().sum("row").mean()) - elpd + 7.5 < 25


def test_a_short_run_warns_and_says_what_to_do():
    with pytest.warns(lb.ConvergenceWarning, match=r"ESS is \d+ for (the |a filled cell).*draws="):
        assert not lb.fit(lb.PPCA(1), DATA, draws=30, random_seed=0).diagnostics.converged


def test_intervals_cover_hidden_cells():
    complete = correlated(1500, 3)
    data = complete.mask(np.eye(3, dtype=bool)[np.arange(1500) % 3])
    cells = quick(lb.MultivariateNormal(), data).intervals(0.8)
    truth = complete.to_numpy()[data.isna()]
    assert ((cells["lower"] < truth) & (truth < cells["upper"])).mean() == pytest.approx(
        0.8, abs=limit(1) * np.sqrt(0.16 / 1500)
    )


def test_intervals_are_the_quantiles_of_imputations(fit):
    cells, draws = fit.intervals(0.8), np.array([table.to_numpy()[DATA.isna()] for table in fit.imputations(300)])
    for name, tail in (("lower", 0.1), ("upper", 0.9)):
        assert np.abs((draws < cells[name].to_numpy()).mean(0) - tail).max() < (limit(len(cells)) + 0.5) * np.sqrt(
            0.09 / 300
        )


def test_loadings_and_scores_are_aligned():
    rng = np.random.default_rng(0)
    w = np.linalg.qr(rng.normal(size=(8, 2)))[0] * [4, 2]
    z = rng.normal(size=(500, 2))
    fit = quick(
        lb.PPCA(2, standardize=False), holed(pd.DataFrame(z @ w.T + 0.3 * rng.normal(size=(500, 8)))), draws=200
    )
    loadings, scores = fit.loadings(), fit.scores().mean(["chain", "draw"]).to_numpy()
    mean = loadings.mean(["chain", "draw"]).to_numpy()
    assert np.nanmax(az.rhat(loadings.to_dataset())["loadings"]) < 1.05
    np.testing.assert_allclose(mean @ mean.T, w @ np.cov(z.T) @ w.T, atol=0.25)
    assert np.corrcoef((scores @ mean.T).ravel(), (z @ w.T).ravel())[0, 1] > 0.98


def test_loadings_that_the_covariance_does_not_pin_down_are_named():
    # Only the product of the last two columns' loadings on their own factor is identified.
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 2))[:, [0, 0, 0, 0, 1, 1]] + 0.6 * rng.normal(size=(4000, 6))
    fit = lb.fit(lb.FactorAnalysis(2), pd.DataFrame(values, columns=list("abcdyz")), random_seed=0)
    assert fit.diagnostics.converged
    with pytest.warns(lb.ConvergenceWarning, match="loadings of 'y', 'z' have not mixed"):
        fit.loadings()


def test_a_point_estimates_scores_are_the_conditional_means():
    fit = lb.fit(lb.PCCA(BLOCKS, 2), DATA, "map", random_seed=0)
    w, moments, row = fit.loadings()[0, 0].to_numpy(), fit.moments().isel(chain=0, draw=0), DATA.iloc[0]
    seen = row.notna().to_numpy()
    gap = np.linalg.solve(
        moments["covariance"].to_numpy()[np.ix_(seen, seen)], (row - moments["mean"].to_numpy())[seen]
    )
    np.testing.assert_allclose(fit.scores()[0, 0, 0], w[seen].T @ gap, atol=1e-8)


def test_three_blocks_have_canonical_correlations_by_pair():
    found = lb.fit(FACTOR_MODELS["GPCCA"], DATA, "map").canonical_correlations()
    assert found["pair"].to_numpy().tolist() == ["x, y", "x, z", "y, z"]
    assert found.shape == (1, 1, 3, 2) and (found[..., 0] > 0.5).all()


def test_new_rows_are_matched_by_label_and_need_no_refit(fit):
    row = DATA.dropna().iloc[[0]].assign(a=np.nan, note="kept")[["e", "note", "c", "a", "d", "b"]]
    filled = fit.impute(row)
    assert list(filled.columns) == list(row.columns) and filled["note"].item() == "kept"
    assert filled["a"].item() == pytest.approx(fit.impute(row[list("abcde")])["a"].item())
    assert len(fit.imputations(3, row)[0]) == len(fit.intervals(data=row)) == fit.scores(row).sizes["row"] == 1
    with pytest.raises(lb.DataError, match="lacks 'd'"):
        fit.impute(row.drop(columns="d"))


@pytest.mark.parametrize("method", ["em", "map"])
def test_a_point_estimate_refuses_imputations(method):
    with pytest.raises(lb.ModelError, match="'gibbs', 'bootstrap' or 'nuts'"):
        lb.fit(lb.PPCA(1), DATA, method).imputations()


def test_the_progress_bar_goes_to_standard_error_only_when_wanted(capsys):
    quick(lb.PPCA(1), DATA)
    assert capsys.readouterr() == ("", "")
    quick(lb.PPCA(1), DATA, progressbar=True)
    out, err = capsys.readouterr()
    assert not out and "Sampling" in err


def test_a_fit_does_not_import_pymc():
    code = "import sys, lrbayes as lb; lb.fit(lb.PPCA(1), lb.datasets.airquality(), 'em'); print('pymc' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
