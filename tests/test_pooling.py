"""Rubin's rules, joint tests and the `Imputations` container."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import SHARED, correlated, holed, needs_shared, quick
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb

DATA = holed(correlated(120)) - 5


@pytest.fixture(scope="module")
def imputations():
    return quick(lb.MultivariateNormal(), DATA).imputations(6)


@needs_shared
def test_pooling_equals_mice():
    reference = json.loads((SHARED / "reference/mice_pooling.json").read_text())
    pooled = lb.Imputations.from_long(pd.read_csv(SHARED / "reference/airquality_imputed.csv")).pool(
        reference["formula"][0]
    )
    expected = pd.DataFrame(reference["pooled"]).rename(columns=lambda name: name.replace(".", "_"))
    names = ["estimate", "std_error", "df", "p_value", "lower", "upper", "riv", "fmi"]
    np.testing.assert_allclose(pooled.table[names], expected[names], rtol=1e-8)
    assert list(pooled.table.index) == ["Intercept", "Solar.R", "Wind", "Temp"]
    for method in ("D1", "D2", "D3"):
        theirs, ours = reference[method], pooled.test(["Solar.R", "Wind"], method)
        theirs = np.ravel(list((theirs if method == "D3" else theirs[0]).values()))
        np.testing.assert_allclose([ours.statistic, ours.df1, ours.df2, ours.p_value, ours.riv], theirs, rtol=1e-7)
    np.testing.assert_allclose(pooled.r_squared(), list(reference["r_squared"][0].values())[:4], rtol=1e-4)


def test_the_worked_cases():
    same, apart = lb.pool([2, 2, 2], [1, 1, 1], 10).table.iloc[0], lb.pool([1, 2, 3], [1, 1, 1]).table.iloc[0]
    assert (same["std_error"] ** 2, same["df"]) == pytest.approx((1, 110 / 13))
    assert (apart["std_error"] ** 2, apart["df"], apart["mc_error"]) == pytest.approx((7 / 3, 6.125, 3**-0.5))
    assert lb.pool([2, 2], [1, 1]).table["upper"].item() == pytest.approx(3.959964)


@given(seed=st.integers(0, 99), m=st.integers(2, 30), scale=st.floats(1e-6, 1e6), df=st.floats(2, 1e4))
def test_pooling_respects_units_order_and_bounds(seed, m, scale, df):
    rng = np.random.default_rng(seed)
    estimates, variances = rng.normal(size=(m, 2)), rng.exponential(size=(m, 2))
    plain, scaled = (
        lb.pool(estimates, variances, df).table,
        lb.pool(scale * estimates[::-1], scale**2 * variances[::-1], df).table,
    )
    np.testing.assert_allclose(scaled[["lower", "upper"]] / scale, plain[["lower", "upper"]], rtol=1e-7)
    assert (plain["df"] < df).all() and plain["fmi"].between(0, 1).all()
    assert (plain["std_error"] ** 2 >= variances.mean(0)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1], [1]), "at least 2"),
        (([1, 2], [1]), "one per"),
        (([1, 2], [1, -1]), "negative"),
        (([1, np.nan], [1, 1]), "table 1"),
    ],
)
def test_what_cannot_be_pooled_is_refused(arguments, message):
    with pytest.raises(lb.DataError, match=message):
        lb.pool(*arguments)


def test_formulas_functions_and_arrays_agree(imputations):
    fits = [smf.ols("a ~ b + c", table).fit() for table in imputations]
    expected = lb.pool([one.params for one in fits], [one.cov_params() for one in fits], 117)
    for analysis in ("a ~ b + c", lambda table: smf.ols("a ~ b + c", table).fit()):
        pd.testing.assert_frame_equal(imputations.pool(analysis).table, expected.table)
    assert imputations.pool("a ~ b + c").test(["b", "c"]).p_value == pytest.approx(expected.test(["b", "c"]).p_value)


@pytest.mark.parametrize("outcome", [lambda t: t["a"] > -5, lambda t: np.where(t["a"] > -5, "yes", "no")])
def test_a_logistic_formula_models_the_second_level(imputations, outcome):
    pooled = imputations.assign(y=outcome).pool("y ~ b", family="binomial")
    theirs = imputations.pool(lambda t: sm.Logit(1.0 * (t["a"] > -5), sm.add_constant(t["b"])).fit(disp=0))
    np.testing.assert_allclose(pooled.table, theirs.table, rtol=1e-4)
    assert pooled.odds_ratios().loc["b", "lower"] == pytest.approx(np.exp(pooled.table.loc["b", "lower"]))
    assert pooled.test("b", "D3").statistic == pytest.approx(theirs.test("b", "D3").statistic, rel=1e-5)


def test_other_statsmodels_results_pool(imputations):
    grouped = imputations.assign(g=np.arange(120) % 3)
    assert len(grouped.pool(lambda t: smf.mnlogit("g ~ b", t).fit(disp=0)).table) == 4
    assert list(grouped.pool(lambda t: smf.phreg("np.exp(a / 3) ~ b + c", t).fit()).table.index) == ["b", "c"]
    assert grouped.pool("a ~ C(g) + b").test("g").df1 == 2


def test_without_holes_the_joint_tests_are_the_usual_ones():
    table = correlated(40)
    pooled, usual = lb.Imputations.from_tables([table] * 3).pool("a ~ b + c + d"), smf.ols("a ~ b + c + d", table).fit()
    for method in ("D1", "D2"):
        assert pooled.test(["c", "d"], method).statistic == pytest.approx(float(usual.f_test("c = 0, d = 0").fvalue))
    assert 2 * pooled.test(["c", "d"], "D3").statistic == pytest.approx(
        usual.compare_lr_test(smf.ols("a ~ b", table).fit())[0]
    )


def test_names_in_backticks_are_never_evaluated(imputations):
    name = "b') + print('ran"
    pooled = imputations.assign(**{name: lambda table: table["b"]}).pool(f"a ~ `{name}`")
    assert pooled.table.loc[name, "estimate"] == imputations.pool("a ~ b").table.loc["b", "estimate"]


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("a ~ nope", "nope"),
        ("a ~ `no pe`", "no pe"),
        ("np.log(a + 5) ~ b", "undefined"),
        ("a ~ b + I(2 * b)", "combination"),
    ],
)
def test_a_faulty_formula_is_explained(imputations, formula, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        imputations.pool(formula)


@pytest.mark.parametrize("analysis", ["y ~ g", lambda table: smf.ols("y ~ g", table).fit()])
@pytest.mark.filterwarnings("ignore:The design matrix")
def test_a_level_absent_from_one_table_is_an_error(analysis):
    tables = [
        pd.DataFrame({"y": np.sin(range(9)), "g": pd.Categorical(list("aaaabbbb" + x), list("abc"))}) for x in "ca"
    ]
    with pytest.raises(lb.DataError, match=r"g\[T.c\]"):
        lb.Imputations.from_tables(tables).pool(analysis)


def test_terms_are_matched_by_name():
    estimates = [pd.Series({"x": 1.0, "y": 10.0}), pd.Series({"y": 12.0, "x": 3.0})]
    assert lb.pool(estimates, [{"x": 1, "y": 2}] * 2).table["estimate"].to_dict() == {"x": 2, "y": 11}


def test_the_long_form_and_other_tools_tables_round_trip(imputations):
    long = imputations.to_long(include_original=True)
    pd.testing.assert_frame_equal(long.query("`.imp` == 0").drop(columns=[".imp", ".id"]), DATA)
    for again in (lb.Imputations.from_long(long), lb.Imputations.from_tables(imputations), imputations[:]):
        pd.testing.assert_frame_equal(again.to_long(include_original=True), long)
    assert imputations[-1].equals(imputations[5])
    with pytest.raises(lb.DataError, match="Table 1"):
        lb.Imputations.from_tables([DATA, DATA.iloc[1:]])


def test_derived_columns_are_recomputed_on_each_table(imputations):
    derived = imputations.assign(total=lambda table: table["a"] + table["b"], half="total / 2")
    assert all(np.allclose(table["half"], (table["a"] + table["b"]) / 2) for table in derived)
    assert "total" not in imputations[0] and not derived[0]["total"].equals(derived[1]["total"])


def test_more_missing_information_asks_for_more_tables():
    little, much = (lb.pool(np.linspace(0, width, 20), np.ones(20)).suggested_m() for width in (0.3, 5))
    assert little < 5 and much > 100


def test_stacked_posteriors_judge_each_table_apart(imputations):
    rng = np.random.default_rng(0)
    stacked = imputations.pool_posteriors(lambda table: {"mu": rng.normal(100 * table["a"].mean(), 1, (4, 2000))})
    means = [100 * table["a"].mean() for table in imputations]
    assert stacked.converged and stacked.idata.posterior.sizes["chain"] == 24
    assert stacked.summary().loc["mu", "sd"] == pytest.approx(np.sqrt(1 + np.var(means)), rel=0.01)
    with pytest.warns(lb.ConvergenceWarning, match="tables 0, 1"):
        imputations.pool_posteriors(lambda table: {"mu": rng.normal([[0], [3]], 1, (2, 200))})
