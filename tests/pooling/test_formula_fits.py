"""Fits of formulas: the event, the outcome's support, units, separation and rows that are left out."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import correlated, holed, quick, unwarned
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb

DATA = holed(correlated(120)) - 5


@pytest.fixture(scope="module")
def imputations():
    return quick(lb.MultivariateNormal(), DATA).imputations(6)


@pytest.mark.parametrize("outcome", [lambda t: t["a"] > -5, lambda t: np.where(t["a"] > -5, "yes", "no")])
def test_a_logistic_formula_models_the_second_level(imputations, outcome):
    pooled = imputations.assign(y=outcome).pool("y ~ b", family="binomial")
    theirs = imputations.pool(lambda t: sm.Logit(1.0 * (t["a"] > -5), sm.add_constant(t["b"])).fit(disp=0))
    np.testing.assert_allclose(pooled.table, theirs.table, rtol=1e-4)
    assert pooled.odds_ratios().loc["b", "lower"] == pytest.approx(np.exp(pooled.table.loc["b", "lower"]))
    assert pooled.test("b", "D3").statistic == pytest.approx(theirs.test("b", "D3").statistic, rel=1e-5)


def test_names_in_backticks_are_never_evaluated(imputations):
    name = "b') + print('ran"
    pooled = imputations.assign(**{name: lambda table: table["b"]}).pool(f"a ~ `{name}`")
    assert pooled.table.loc[name, "estimate"] == imputations.pool("a ~ b").table.loc["b", "estimate"]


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


def test_the_event_is_printed_wherever_its_sign_matters(imputations, tmp_path):
    declared = imputations.assign(s=lambda t: pd.Categorical(np.where(t["a"] > -5, "ill", "well"), ["well", "ill"]))
    declared.to_long().to_csv(tmp_path / "long.csv", index=False)
    reread = lb.Imputations.from_long(pd.read_csv(tmp_path / "long.csv"))
    slope = imputations.pool("a > -5 ~ b", "binomial").table.loc["b", "estimate"]
    for tables, event, sign in ((declared, "ill", 1), (reread, "well", -1)):
        pooled = tables.pool("s ~ b", "binomial")
        assert pooled.table.loc["b", "estimate"] == pytest.approx(sign * slope)
        assert f"The event is s = '{event}'" in repr(pooled) and f"s = '{event}'" in repr(pooled.odds_ratios())
        assert tables.pool("s == 'ill' ~ b", "binomial").table.loc["b", "estimate"] == pytest.approx(slope)


@pytest.mark.parametrize(("low", "high"), [(1, 2), (-1, 1), (0, 100)])
def test_two_numbers_are_recoded_with_a_warning(imputations, low, high):
    tables = imputations.assign(y=lambda t: np.where(t["a"] > -5, high, low))
    with pytest.warns(lb.DataWarning, match=f"{high} is taken as the event"):
        pooled = tables.pool("y ~ b", "binomial")
    pd.testing.assert_frame_equal(pooled.table, imputations.pool("a > -5 ~ b", "binomial").table)


@pytest.mark.parametrize(
    ("values", "family", "message"),
    [
        ([0, 1, 2], "binomial", "lb.Binary"),
        ([0, 1, 0.37], "binomial", "0.37"),
        ([1, 1, 1], "binomial", "1 in every row"),
        (["no"] * 3, "binomial", "'no' in every row"),
        ([0, 1, -1], "poisson", "lb.Count"),
        ([0, 1, 2.5], sm.families.Poisson, "lb.Count"),
        ([0, 1, 2], "gamma", "lb.Positive"),
        ([-1, 1, 2], sm.families.InverseGaussian(), "lb.Positive"),
        ([0, 1, 2], 0.9, "prob="),
        ([0, 1, 2], "logit", "binomial"),
        ([0, 1, 2], sm.families.links.Logit(), "statsmodels family"),
    ],
)
def test_an_outcome_that_does_not_suit_the_family_is_refused(imputations, values, family, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        imputations.assign(y=values * 40).pool("y ~ b", family)


def test_counts_of_trials_are_checked_and_may_be_zero(imputations):
    tables = imputations.assign(s=np.arange(120) % 3, f=np.arange(120) % 4)
    kept = lb.Imputations.from_tables([table.query("s + f > 0") for table in tables])
    pd.testing.assert_frame_equal(*(own.pool("cbind(s, f) ~ b", "binomial").table for own in (tables, kept)))
    with pytest.raises(lb.DataError, match="from 0 up"):
        tables.pool("cbind(s, f - 1) ~ b", "binomial")


@given(
    exponents=st.tuples(*[st.integers(-12, 12)] * 3),
    offset=st.sampled_from([0, 1e8]),
    family=st.sampled_from([None, "binomial", "poisson", "gamma"]),
)
def test_units_never_matter(imputations, exponents, offset, family):
    outcome = {None: "a", "binomial": "I(a > -5)", "poisson": "n", "gamma": "a"}[family]
    plain = imputations[:3].assign(n="abs(a) // 1", a=lambda t: np.exp(t["a"] / 4) if family == "gamma" else t["a"])
    of_a, of_b, of_c = 10.0 ** np.array(exponents)
    scaled = plain.assign(b=lambda t: (t["b"] + offset) * of_b, c=lambda t: t["c"] * of_c)
    if family in (None, "gamma"):
        scaled = scaled.assign(a=lambda t: t["a"] * of_a)
    first, second = (own.pool(f"{outcome} ~ b + c + d", family) for own in (plain, scaled))
    np.testing.assert_allclose(second.table["statistic"][1:], first.table["statistic"][1:], rtol=1e-4)
    for method in ("D1", "D2", "D3"):
        assert second.test(["b", "c"], method).statistic == pytest.approx(
            first.test(["b", "c"], method).statistic, 1e-3
        )


@pytest.mark.filterwarnings("ignore:.*product or curve")
def test_a_combination_is_found_among_large_powers(imputations):
    years = imputations.assign(year=1990 + np.arange(120) % 30)
    assert len(years.pool("a ~ year + I(year^2) + I(year^3)").table) == 4
    with pytest.raises(lb.DataError, match="combination"):
        years.pool("a ~ year + I(year^2) + I((year - 2000)^2)")


ROW = np.arange(120)
SEPARATED = {
    "a dummy": ("y ~ b + exposed", "binomial", np.where(ROW < 15, 1, ROW % 2), "by 'exposed':"),
    "two levels": ("y ~ b + g", "binomial", np.where(ROW % 8 >= 6, 0, ROW % 3 == 0), r"by 'g\[T.6\]', 'g\[T.7\]':"),
    "a threshold": ("y ~ b + c + row", "binomial", ROW > 70, "by 'row':"),
    "no counts": ("y ~ b + exposed", "poisson", np.where(ROW < 15, 0, ROW % 4), "by 'exposed':"),
}


@pytest.mark.filterwarnings("ignore:Perfect sep", "ignore:overflow", "ignore:divide")
@pytest.mark.parametrize("by_function", [False, True])
@pytest.mark.parametrize(("formula", "family", "outcome", "message"), SEPARATED.values(), ids=SEPARATED)
def test_the_terms_that_separate_an_outcome_are_named(imputations, formula, family, outcome, message, by_function):
    tables = imputations[:2].assign(y=1 * outcome, exposed=1 * (ROW < 15), g=(ROW % 8).astype(str), row=ROW)
    own = getattr(sm.families, family.title())()
    arguments = [lambda t: smf.glm(formula, t, family=own).fit()] if by_function else [formula, family]
    with pytest.warns(lb.DataWarning, match=message):
        tables.pool(*arguments)


def test_a_strong_predictor_is_no_separation(imputations):
    outcome = (ROW > 60) ^ np.isin(ROW, [57, 59, 60, 61, 62, 64])
    assert imputations.assign(y=outcome, row=ROW).pool("y ~ row", "binomial").table.loc["row", "std_error"] < 10


def test_an_undefined_row_is_an_error_even_beside_empty_ones(imputations):
    tables = imputations.assign(note=np.where(ROW < 60, np.nan, ROW))
    with pytest.raises(lb.DataError, match=r"'log\(b \+ 4\)' is undefined"):
        tables.pool("a ~ log(b + 4) + note")
    with pytest.raises(lb.DataError, match="undefined"):
        tables.pool("a ~ I(log(b + 4) > 0)")


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize("analysis", ["a ~ logged", lambda table: smf.ols("a ~ logged", table).fit()])
def test_rows_that_are_left_out_of_only_some_tables_are_warned_of(imputations, analysis):
    with pytest.warns(lb.DataWarning, match="other rows in each table.*undefined"):
        imputations.assign(logged="log(b + 4)").pool(analysis)


def test_a_level_that_only_empty_rows_have_is_no_term(imputations):
    tables = imputations.assign(
        g=np.where(ROW < 10, "a", np.where(ROW % 2, "b", "c")), w=np.where(ROW < 10, np.nan, ROW)
    )
    with pytest.warns(lb.DataWarning, match="leaves out 10 rows"):
        assert list(tables.pool("a ~ g + w").table.index) == ["Intercept", "g[T.c]", "w"]


def test_a_reference_level_absent_from_one_table_is_an_error():
    tables = [pd.DataFrame({"y": np.sin(range(9)), "g": list("bbbbcccc" + last)}) for last in "ab"]
    with pytest.raises(lb.DataError, match="no row there"):
        lb.Imputations.from_tables(tables).pool("y ~ g")


@pytest.mark.parametrize(
    "term", ["bs(x, df=4)", "ns(x, 3)", "0 + cr(x, df=4)", "poly(x, 2)", "scale(x)", "I(x - x.mean())"]
)
def test_an_exact_line_has_the_same_coefficients_in_every_table(term):
    x = np.linspace(0, 10, 60)
    tables = [pd.DataFrame({"x": np.append(x, [fill] * 20)}).eval("y = 1 + 2 * x") for fill in (-3.0, 5.0, 19.0)]
    assert lb.Imputations.from_tables(tables).pool(f"y ~ {term}").table["mc_error"].max() < 1e-9


def test_a_sensitivity_analysis_keeps_one_centre_along_its_grid():
    options = {"column": "b", "deltas": [0, 5], "m": 3, "draws": 50, "tune": 50, "random_seed": 0, "progressbar": False}
    with unwarned():
        plain, centred = (
            lb.sensitivity(lb.PPCA(1), DATA, formula, **options).table.pivot(
                index="delta", columns="term", values="estimate"
            )
            for formula in ("a ~ b", "a ~ center(b)")
        )
    centres = (centred["Intercept"] - plain["Intercept"]) / plain["b"]
    assert centres[5] == pytest.approx(centres[0])


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("binomial", "odds_ratio"),
        ("poisson", "rate_ratio"),
        (sm.families.Binomial(sm.families.links.CLogLog()), "hazard_ratio"),
        (sm.families.Binomial(sm.families.links.Probit()), None),
        ("gaussian", None),
        (None, None),
    ],
)
def test_the_link_names_the_ratios(imputations, family, name):
    pooled = imputations.pool("a > -5 ~ b", family)
    if name is None:
        with pytest.raises(lb.ModelError, match="no odds ratios"):
            pooled.odds_ratios()
        return
    np.testing.assert_allclose(pooled.ratios()[name], np.exp(pooled.table["estimate"]))
    if name != "odds_ratio":
        with pytest.warns(lb.DataWarning, match=name.replace("_", " ")):
            np.testing.assert_allclose(pooled.odds_ratios()["odds_ratio"], pooled.ratios()[name])


@pytest.mark.filterwarnings("ignore:.*product or curve")
def test_an_executor_and_a_pickle_change_nothing(imputations):
    formula = "a > -5 ~ cr(b, df=3, constraints='center') + ns(c, 2)"
    pooled = imputations.pool(formula, "binomial")
    with ThreadPoolExecutor(2) as executor:
        pd.testing.assert_frame_equal(imputations.pool(formula, "binomial", executor=executor).table, pooled.table)
    assert pickle.loads(pickle.dumps(pooled)).test("c", "D3") == pooled.test("c", "D3")


def test_a_sensitivity_analysis_prints_its_event():
    data = DATA.assign(answer=np.where(ROW % 3, "no", "yes"))
    options = {"column": "b", "deltas": [0, 5], "m": 3, "draws": 50, "tune": 50, "random_seed": 0, "progressbar": False}
    with unwarned():
        result = lb.sensitivity(lb.PPCA(1), data, "answer ~ b", family="binomial", **options)
    assert "The event is answer = 'yes'" in repr(result)
