"""Reference-based estimates against published ones, statsmodels, and refitting by hand."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SHARED, limit, needs_shared
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._trials.events import STRATEGIES, Strategy
from lrbayes._trials.refitting import Refits
from lrbayes._trials.regressions import regressions
from lrbayes._trials.strategies import Normal, after_event

COLUMNS = {"subject": "patient", "visit": "week", "outcome": "change", "arm": "arm", "reference": "placebo"}
PUBLISHED = dict(zip(STRATEGIES, ["MAR", "JR", "CR", "CIR", "LMCF"], strict=True))


def trial_of(data, **arguments):
    return lb.Trial(data, **(COLUMNS | {"covariates": ["baseline"], "random_seed": 1} | arguments))


def three_arms(n=120):
    data = lb.datasets.trial(n)
    return data.assign(arm=data["arm"].mask(data["patient"].astype(int) % 3 == 0, "other"))


def antidepressant(**arguments):
    data = pd.read_csv(SHARED / "data/trial/antidepressant.csv")
    columns = {"subject": "PATIENT", "visit": "VISIT", "outcome": "CHANGE", "arm": "THERAPY", "reference": "PLACEBO"}
    recorded = json.loads((SHARED / "reference/peers_beyond_flat_tables.json").read_text())["antidepressant"]
    return lb.Trial(data, **columns, covariates=["BASVAL"], random_seed=1, **arguments), recorded


@needs_shared
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_the_antidepressant_trial_gives_the_published_effects(strategy):
    trial, recorded = antidepressant()
    found = trial.effects(strategy, method="jackknife").iloc[-1]
    expected = recorded["conditional_mean_jackknife"]["results"][PUBLISHED[strategy]]
    assert found["estimate"] == pytest.approx(expected["estimate"], abs=0.001)
    assert found["std_error"] == pytest.approx(expected["std_error"], abs=0.001)

    found = trial.effects(strategy, m=2000).iloc[-1]
    expected = recorded["bayesian_rubin"]["recomputed"]["results"][PUBLISHED[strategy]]
    assert abs(found["estimate"] - expected["estimate"]) < limit(10) * np.sqrt(2) * found["mc_error"]
    # The variance between m tables has a relative error of sqrt(2 / m), on each side.
    error = np.sqrt(2 * 2 / 2000) * expected["between_sd"] ** 2 / (2 * expected["std_error"])
    assert abs(found["std_error"] - expected["std_error"]) < limit(10) * error


@needs_shared
def test_each_patient_may_have_a_strategy():
    trial, recorded = antidepressant()
    last = trial._data.long.dropna(subset="CHANGE").groupby("PATIENT").last()
    dropouts = last[last["VISIT"] < 7].reset_index()
    strategy = dropouts["THERAPY"].map({"PLACEBO": "mar"})
    events = dropouts[["PATIENT"]].assign(VISIT=dropouts["VISIT"] + 1, strategy=strategy)
    found = antidepressant(events=events)[0].effects("last_mean", method="jackknife").iloc[-1]
    expected = recorded["conditional_mean_jackknife"]["results"]["LMCF_drug_arm_only"]
    assert np.allclose(
        [found["estimate"], found["std_error"]], [expected["estimate"], expected["std_error"]], atol=1e-3
    )


@given(st.integers(0, 1000), st.integers(1, 3))
def test_after_a_jump_the_future_follows_the_past_as_in_the_reference_arm(seed, first):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(2, 1, 4, 6))
    own, reference = (Normal(rng.normal(size=(1, 2, 4)), root @ root.mT) for root in roots)
    covariance = after_event(own, reference, Strategy.JUMP_TO_REFERENCE, first).covariance[0]
    assert np.allclose(covariance[:first, :first], own.covariance[0, :first, :first])
    assert np.allclose(np.linalg.inv(covariance)[first:], np.linalg.inv(reference.covariance[0])[first:])


def test_a_refit_is_the_maximum_that_the_em_engine_finds_without_that_subject():
    data = trial_of(three_arms())._data
    (regression,) = regressions(data, np.zeros_like(data.missing), True)
    table = pd.DataFrame(np.hstack([regression.design[:, 1:], regression.outcomes]), columns=regression.names)
    model = lb.MultivariateNormal(covariates=regression.names[:3], columns=dict.fromkeys(table, lb.Continuous()))
    by_engine = lb.fit(model, table.drop(index=5), "em").coefficients()["estimate"].to_numpy().reshape(4, 3)
    assert np.allclose(Refits(regression).without(np.array([5])).coefficients[0, 1:], by_engine.T, atol=1e-4)


@pytest.mark.parametrize("covariance", ["shared", "by_arm"])
def test_the_jackknife_repeats_every_step_without_each_subject(covariance):
    data = lb.datasets.trial(44).query("week < 12")

    def effects(rows):
        trial = trial_of(rows, covariance=covariance)
        return trial.effects("copy_increments", method="jackknife", deltas={"drug": [0, 1, 3]})

    each = np.array([effects(data[data["patient"] != one])["estimate"] for one in data["patient"].unique()])
    assert np.allclose(effects(data)["std_error"], np.sqrt(43 * each.var(0)), atol=1e-4)


def test_effects_are_those_of_pooling_an_ancova_on_the_imputations():
    trial = trial_of(three_arms())
    deltas = {"drug": {12: 2.0}, "placebo": -1}
    tables = trial.imputations("jump_to_reference", m=10, deltas=deltas)
    formula = "change ~ baseline + C(arm, Treatment('placebo'))"
    pooled = tables.pool(lambda table: smf.ols(formula, table[table["week"] == 12]).fit()).table.filter(
        like="arm", axis=0
    )
    found = trial.effects("jump_to_reference", m=10, deltas=deltas).query("visit == 12")
    assert found["arm"].tolist() == ["drug", "other"]
    assert np.allclose(found[list(pooled.columns)], pooled)


@pytest.mark.parametrize("method", ["rubin", "jackknife"])
def test_a_point_of_the_map_is_the_analysis_with_those_deltas(method):
    trial = trial_of(lb.datasets.trial())
    grid = trial.tipping("copy_reference", m=20, method=method, deltas={"drug": [0, 2, 4], "placebo": [-2, 0]}).table
    point = grid[(grid["delta[drug]"] == 4) & (grid["delta[placebo]"] == -2)].iloc[0]
    direct = trial.effects("copy_reference", m=20, method=method, deltas={"drug": 4, "placebo": -2}).iloc[-1]
    assert np.allclose(*(line[["estimate", "std_error", "p_value"]].astype(float) for line in (point, direct)))


def test_outcomes_after_an_event_are_analysed_but_do_not_inform_the_model():
    data = lb.datasets.trial()
    completers = data.query("week == 12 and arm == 'drug'")["patient"][:20]
    events = pd.DataFrame({"patient": completers, "week": 12})
    is_after = data["patient"].isin(completers) & (data["week"] == 12)
    moved = data.assign(change=data["change"] + 50 * is_after)
    for strategy, informs in (("jump_to_reference", False), ("mar", True)):
        first, second = (trial_of(one, events=events).imputations(strategy, m=2)[0] for one in (data, moved))
        changed = (first["change"] - second["change"]).abs() > 1e-9
        has_event = first["patient"].isin(completers)
        assert changed[has_event].sum() >= 20
        assert changed[~has_event].any() == informs
