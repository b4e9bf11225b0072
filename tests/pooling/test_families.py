"""Cox, negative binomial, ordinal and multinomial models, and offsets. R's figures come from reference/families.R."""

import json
import pickle
import threading
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes import cli
from lrbayes._formulas import columns_of, learn_design, parse
from lrbayes._pooling import newton

REFERENCE = Path(__file__).parent / "reference"
R = json.loads((REFERENCE / "families.json").read_text())
TABLES = [
    table.drop(columns="table").reset_index(drop=True)
    for _, table in pd.read_csv(REFERENCE / "families_tables.csv").groupby("table")
]
FIRST = TABLES[0]
IMPUTATIONS = lb.Imputations.from_tables(TABLES)
N = len(FIRST)
EVENTS = FIRST["event"].sum()
OFFSET = "g + x + offset(log(exposure))"
# The formula, the family, the complete-data df and the ratio.
CASES = {
    "cox": ("Surv(time, event) ~ g + x", None, EVENTS - 3, "hazard_ratio"),
    "cox_strata": (f"Surv(time, event + 1) ~ strata(site) + {OFFSET}", "cox", EVENTS - 3, "hazard_ratio"),
    "gaussian": ("time ~ g + x + offset(exposure)", None, N - 4, None),
    "binomial": (f"event ~ {OFFSET}", "binomial", N - 4, "odds_ratio"),
    "poisson": (f"count ~ {OFFSET}", "poisson", N - 4, "rate_ratio"),
    "negative_binomial": (f"count ~ {OFFSET}", "negative_binomial", N - 4, "rate_ratio"),
    "ordinal": (f"grade ~ {OFFSET}", "ordinal", N - 6, "odds_ratio"),
    "multinomial": ("grade ~ g + x", "multinomial", N - 12, "odds_ratio"),
}


def twice(table):
    return lb.Imputations.from_tables([table, table])


def assert_agrees(table, name):
    errors = np.array(R[name]["std_error"])
    assert np.abs((table["estimate"] - R[name]["estimate"]) / errors).max() < 0.01
    np.testing.assert_allclose(table["std_error"], errors, rtol=0.02)


def fitter_and_arrays(formula, family):
    model = IMPUTATIONS.pool(formula, family)._analysed.model
    each = [model.arrays(columns_of(table, model.labels))[0] for table in TABLES]
    return model.fitter, [replace(arrays, weights=FIRST["w"].to_numpy()) for arrays in each]


@pytest.mark.parametrize("name", CASES)
def test_families_agree_with_r(name):
    formula, family, df, ratio = CASES[name]
    pooled = IMPUTATIONS.pool(formula, family)
    assert_agrees(pooled.table, name)
    assert pooled.df_complete == df
    if ratio:
        assert pooled.ratios().columns[0] == ratio
        assert not any("|" in term or "theta" in term for term in pooled.ratios().index)
    tested = 6 if name == "multinomial" else 2
    assert {pooled.test("g", method).df1 for method in ("D1", "D2", "D3")} == {tested}


@pytest.mark.parametrize("name", CASES)
def test_d3_of_equal_tables_is_r_s_likelihood_ratio(name):
    test = twice(FIRST).pool(*CASES[name][:2]).test("g", "D3")
    assert test.statistic * test.df1 == pytest.approx(R[name]["deviance_of_g"], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "formula", "family"),
    [
        ("cox_weights", "Surv(time, event) ~ g + x + strata(site)", None),
        ("cox_robust", "Surv(time, event) ~ g + x + strata(site)", None),
        ("negative_binomial_weights", "count ~ g + x", "negative_binomial"),
        ("ordinal_weights", "grade ~ g + x", "ordinal"),
        ("multinomial_weights", "grade ~ g + x", "multinomial"),
    ],
)
def test_case_weights_agree_with_r(name, formula, family):
    fitter, each = fitter_and_arrays(formula, family)
    fits = [fitter.fit(arrays) for arrays in each]
    covariances = [fit.covariance for fit in fits]
    if name == "cox_robust":
        scores = [fitter.scores(arrays, fit.values) for arrays, fit in zip(each, fits, strict=True)]
        covariances = [bread @ rows.T @ rows @ bread for rows, bread in scores]
    assert_agrees(lb.pool([fit.values for fit in fits], covariances).table, name)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "poisson", "ordinal", "multinomial"])
def test_scores_give_each_row_s_influence(name):
    fitter, (arrays, *_) = fitter_and_arrays(*CASES[name][:2])
    values = fitter.fit(arrays).values
    contributions, bread = fitter.scores(arrays, values)
    weights = arrays.weights.copy()
    weights[0] *= 1.01
    moved = fitter.fit(replace(arrays, weights=weights)).values
    np.testing.assert_allclose((moved - values) / 0.01, bread @ contributions[0], rtol=0.02, atol=1e-3)


@pytest.mark.parametrize("name", ["ordinal", "multinomial"])
def test_probabilities_are_those_of_the_likelihood(name):
    fitter, (arrays, *_) = fitter_and_arrays(*CASES[name][:2])
    values = fitter.fit(arrays).values
    own = fitter.mean(arrays.x, arrays.offset, values)[np.arange(N), arrays.y.astype(int)]
    assert arrays.weights @ np.log(own) == pytest.approx(fitter.likelihood(arrays).at(values))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.sampled_from(["cox_strata", "ordinal", "multinomial", "negative_binomial"]), st.integers(-8, 8))
def test_units_and_row_order_do_not_matter(name, power):
    formula, family, *_ = CASES[name]
    changed = FIRST.assign(x=(FIRST["x"] + 1e4) * 10.0**power).sample(frac=1, random_state=abs(power))
    before = twice(FIRST).pool(formula, family).table["statistic"]
    after = twice(changed).pool(formula, family).table["statistic"]
    slopes = [term for term in before.index if term.endswith("x")]
    np.testing.assert_allclose(after[slopes], before[slopes], atol=1e-4)


def test_d3_can_test_all_of_a_cox_model():
    pooled = twice(FIRST).pool("Surv(time, event) ~ x + strata(site)")
    assert pooled.test("x", "D3").statistic == pytest.approx(pooled.test("x").statistic, rel=0.1)


def test_counts_without_overdispersion_give_poisson_s_fit():
    imputations = twice(FIRST)
    table = imputations.pool("site ~ x", "negative_binomial").table
    poisson = imputations.pool("site ~ x", "poisson").table
    np.testing.assert_allclose(table.iloc[:2, :2], poisson.iloc[:, :2], rtol=1e-3)
    assert np.isnan(table.loc["log(theta)", "std_error"])


@pytest.mark.parametrize(
    ("formula", "family", "rows"),
    [
        ("Surv(time, event) ~ x + rare", None, "event == 0"),
        ("grade ~ x + rare", "ordinal", "grade == 4"),
        ("grade ~ x + rare", "multinomial", "grade == 4"),
        ("count ~ x + rare", "negative_binomial", "count == 0"),
    ],
)
def test_infinite_estimates_are_named_with_their_table(formula, family, rows):
    sound = FIRST.assign(rare=np.arange(N) % 2)
    separated = FIRST.assign(rare=sound["rare"] * FIRST.eval(rows))
    with pytest.warns(lb.DataWarning, match=r"In 1 of 2 tables.*rare.*tables are 1\."):
        lb.Imputations.from_tables([sound, separated]).pool(formula, family)


def test_a_fit_that_stops_early_is_named(monkeypatch):
    monkeypatch.setattr(newton, "_MOST_STEPS", 1)
    with pytest.warns(lb.ConvergenceWarning, match="tables 0, 1, 2"):
        IMPUTATIONS.pool("grade ~ x", "ordinal")


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("Surv(exposure, time, event) ~ x", None, "right-censored"),
        ("Surv(time, grade) ~ x", None, "0 and 1, or 1 and 2"),
        ("Surv(time, g) ~ x", None, "name the event"),
        ("Surv(x, event) ~ g", None, "Positive"),
        ("Surv(time, 0 * event) ~ x", None, "0 events"),
        ("Surv(time, event) ~ 1", None, "survival curves"),
        ("Surv(time, event) ~ site + strata(site)", None, "within each stratum"),
        ("Surv(time, event) ~ x * strata(site)", None, "no interaction"),
        ("Surv(time, event) ~ x", "poisson", "Cox model"),
        ("time ~ x", "cox", r"Surv\(time, event\)"),
        ("time ~ x + strata(site)", None, "strata="),
        ("time ~ x - offset(w)", None, "added"),
        ("time ~ I(x + offset(w))", None, "out of place"),
        ("time ~ x + offset(g)", None, "numbers"),
        ("event ~ x + (1 | site)", "binomial", "cluster="),
        ("g ~ x", "ordinal", "no declared order"),
        ("grade ~ x - 1", "ordinal", "thresholds"),
        ("x ~ g", "ordinal", "distinct values"),
        ("g ~ x + offset(w)", "multinomial", "no offset"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises((lb.ModelError, lb.DataError), match=message):
        IMPUTATIONS.pool(formula, family)


@pytest.mark.parametrize(
    ("bar", "expected"),
    [
        ("(x | site)", [("site", ("Intercept", "x"), 3)]),
        ("(0 + x | site) + (1 | g)", [("site", ("x",), 3), ("g", ("Intercept",), 3)]),
        ("(1 + x || site)", [("site", ("Intercept",), 3), ("site", ("x",), 3)]),
        ("(1 | site/g)", [("site", ("Intercept",), 3), ("site:g", ("Intercept",), 9)]),
    ],
)
def test_bars_on_plain_arrays(bar, expected):
    arrays = {label: FIRST[label].to_numpy() for label in FIRST}
    design = pickle.loads(pickle.dumps(learn_design(parse(f"time ~ w + {bar}", arrays), [arrays])))
    assert design.names == ["Intercept", "w"]
    assert [(one.group, one.names, one.n_groups) for one in design.random_effects(arrays)] == expected


def test_rows_without_a_stratum_are_left_out_with_a_warning():
    formula = "Surv(time, event) ~ x + strata(site, g)"
    with pytest.warns(lb.DataWarning, match="leaves out 5 rows"):
        pooled = twice(FIRST.assign(site=FIRST["site"].where(FIRST.index >= 5))).pool(formula)
    pd.testing.assert_frame_equal(pooled.table, twice(FIRST[5:]).pool(formula).table)


@pytest.mark.parametrize("name", ["cox_strata", "poisson"])
def test_cores_do_not_change_the_results(name, capsys):
    alone = IMPUTATIONS.pool(*CASES[name][:2], cores=1)
    assert not capsys.readouterr().err
    assert IMPUTATIONS.pool(*CASES[name][:2], cores=3, progressbar=True).table.equals(alone.table)
    assert "Analysing" in capsys.readouterr().err


def test_a_function_runs_on_threads_only_if_asked():
    threads = set()

    def mean(table):
        threads.add(threading.get_ident())
        return table["x"].mean(), 1.0

    IMPUTATIONS.pool(mean)
    assert threads == {threading.get_ident()}
    IMPUTATIONS.pool(mean, cores=2)
    assert len(threads) > 1


def test_a_failure_names_its_table(tmp_path, capsys):
    imputations = lb.Imputations.from_tables([FIRST, FIRST, FIRST.assign(grade=FIRST["grade"].clip(2))])
    with pytest.raises(lb.DataError, match="has no row") as caught:
        imputations.pool("grade ~ x", "ordinal", cores=2)
    assert "table 2" in caught.value.__notes__[0]
    imputations.to_long().to_csv(tmp_path / "long.csv", index=False)
    assert cli.main(["pool", str(tmp_path / "long.csv"), "--formula", "grade ~ x", "--family", "ordinal"])
    assert "table 2" in capsys.readouterr().err


def test_the_command_takes_families_and_a_design(tmp_path):
    IMPUTATIONS.to_long().to_csv(tmp_path / "long.csv", index=False)
    flags = ["--family", "ordinal", "--weights", "w", "--cluster", "exposure", "--strata", "g"]
    output = tmp_path / "pooled.csv"
    assert not cli.main(["pool", str(tmp_path / "long.csv"), "--formula", "grade ~ x", *flags, "-o", str(output)])
    expected = IMPUTATIONS.pool("grade ~ x", "ordinal", weights="w", cluster="exposure", strata="g").table
    np.testing.assert_allclose(pd.read_csv(output)["std_error"], expected["std_error"])
