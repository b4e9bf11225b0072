"""Rubin's rules and the joint tests."""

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


def test_terms_are_matched_by_name():
    estimates = [pd.Series({"x": 1.0, "y": 10.0}), pd.Series({"y": 12.0, "x": 3.0})]
    assert lb.pool(estimates, [{"x": 1, "y": 2}] * 2).table["estimate"].to_dict() == {"x": 2, "y": 11}


def test_more_missing_information_asks_for_more_tables():
    little, much = (lb.pool(np.linspace(0, width, 20), np.ones(20)).suggested_m() for width in (0.3, 5))
    assert little < 5 and much > 100


def test_formulas_functions_and_arrays_agree(imputations):
    fits = [smf.ols("a ~ b + c", table).fit() for table in imputations]
    expected = lb.pool([one.params for one in fits], [one.cov_params() for one in fits], 117)
    for analysis in ("a ~ b + c", lambda table: smf.ols("a ~ b + c", table).fit()):
        pd.testing.assert_frame_equal(imputations.pool(analysis).table, expected.table)
    assert imputations.pool("a ~ b + c").test(["b", "c"]).p_value == pytest.approx(expected.test(["b", "c"]).p_value)


def test_without_holes_the_joint_tests_are_the_usual_ones():
    table = correlated(40)
    pooled, usual = lb.Imputations.from_tables([table] * 3).pool("a ~ b + c + d"), smf.ols("a ~ b + c + d", table).fit()
    for method in ("D1", "D2"):
        assert pooled.test(["c", "d"], method).statistic == pytest.approx(float(usual.f_test("c = 0, d = 0").fvalue))
    assert 2 * pooled.test(["c", "d"], "D3").statistic == pytest.approx(
        usual.compare_lr_test(smf.ols("a ~ b", table).fit())[0]
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lb.pool(["a", "b"], [1, 1]), "must be numbers"),
        (lambda: lb.pool([1j, 2j], [1, 1]), "must be numbers"),
        (lambda: lb.pool(1.0, 1.0), "one entry per"),
        (lambda: lb.pool([1, None], [1, 1]), "table 1"),
        (lambda: lb.pool(pd.array([1, None]), [1, 1]), "must be numbers"),
        (lambda: lb.pool([[], []], [[], []]), "no estimate"),
        (lambda: lb.pool([[1, 2], [1]], [[1, 1], [1]]), "differ in the terms"),
        (lambda: lb.pool([[1, 2]] * 2, [[[1, 0.5], [0, 1]]] * 2), "not symmetric"),
        (lambda: lb.pool([{"a": 1, "b": 2}] * 2, [{"b": 1, "c": 2}] * 2), "name them alike"),
        (lambda: lb.pool([1, 2], [1, 1], df_complete=0), "df_complete"),
        (lambda: lb.pool([1, 2], [1, 1], df_complete=[3, 4]), "df_complete"),
        (lambda: lb.pool([1, 2], [1, 1], prob=95), "prob"),
        (lambda: lb.pool([[1, 2], [2, 3]], np.ones((2, 2, 2))).test([0, 1]), "singular"),
        (lambda: lb.pool([[1, 2], [2, 3]], np.ones((2, 2, 2))).test([0, 1], "D2"), "singular"),
        (lambda: lb.pool([[1, 2], [2, 3]], np.ones((2, 2))).test([0, 1]), "covariance matrix"),
        (lambda: lb.pool([1, 2], [1, 1]).test([]), "at least one"),
        (lambda: lb.pool([1, 2], [1, 1]).test("x"), "no term"),
        (lambda: lb.pool([1, 2], [1, 1]).test(0, "D3"), "likelihoods"),
        (lambda: lb.pool([1, 2], [1, 1]).r_squared(), "least-squares"),
    ],
)
def test_a_slip_with_plain_numbers_is_explained(call, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        call()


def test_named_numbers_are_read_from_dicts_and_frames():
    estimates = {"x": [1.0, 3.0], "y": [10.0, 10.0]}
    variances = {"y": [4.0, 4.0], "x": [1.0, 1.0]}
    for wrap in (dict, pd.DataFrame):
        assert lb.pool(wrap(estimates), wrap(variances)).table["std_error"].to_dict() == {"x": 2, "y": 2}


LEVELS = ["a", "high [>10 mg]", "low]:[x", "T.b"]


@pytest.mark.parametrize("by_function", [False, True])
@pytest.mark.parametrize(
    ("terms", "name", "count"),
    [
        ("b + g", "g", 3),
        ("b * g", "g", 3),
        ("b * g", "b:g", 3),
        ("b * g", "g:b", 3),
        ("b * g", ["g", "b:g", "b"], 7),
        ("C(g, Treatment('a'))", "g", 3),
        ("C(g, Sum)", "C(g,Sum)", 3),
        ("C(g, Poly) + gg", "g", 3),
        ("C(Q('g'))", "g", 3),
        ("bs(k, knots=[4]) + b", "k", 4),
        ("bs(k, knots=[4]) + b", "bs(k, knots=[4])", 4),
        ("b + I(b**2)", "b", 1),
        ("b + I(b**2)", "I(b**2)", 1),
    ],
)
@pytest.mark.filterwarnings("ignore:.*product or curve")
def test_a_terms_name_stands_for_all_its_coefficients(imputations, terms, name, count, by_function):
    tables = imputations.assign(g=LEVELS * 30, gg=np.arange(120) % 7 == 0, k=np.arange(120) % 11)
    formula = f"a ~ {terms}"
    pooled = tables.pool((lambda table: smf.ols(formula, table).fit()) if by_function else formula)
    assert pooled.test(name).df1 == count


def test_levels_are_found_among_plain_names_too():
    names = [
        "Intercept",
        "g[T.high [>10 mg]]",
        "g[T.b]",
        "x",
        "g[T.high [>10 mg]]:x",
        "g[T.b]:x",
        "C(k, levels=[1, 2])[T.2]",
    ]
    pooled = lb.pool([pd.Series(1.0, names), pd.Series(2.0, names)], [np.eye(7)] * 2)
    assert [pooled.test(name).df1 for name in ("g", "g:x", "x", "k")] == [2, 2, 1, 1]


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial", "gamma"])
def test_without_holes_d3_is_the_likelihood_ratio_at_the_fitted_dispersion(family):
    table = correlated(60).assign(n=np.arange(60) % 5, rest=3, positive=lambda t: np.exp(t["a"] / 3))
    outcome = {"gaussian": "a", "poisson": "n", "binomial": "n + rest", "gamma": "positive"}[family]
    own = sm.families.Gamma(sm.families.links.Log()) if family == "gamma" else getattr(sm.families, family.title())()
    tables = lb.Imputations.from_tables([table] * 3)

    def log_likelihood(terms):
        fit = smf.glm(f"{outcome} ~ {terms}", table, family=own).fit()
        return fit.model.loglike(fit.params, fit.deviance / 60 if family in ("gaussian", "gamma") else 1)

    expected = log_likelihood("b + c + d") - log_likelihood("b")
    assert tables.pool(f"{outcome} ~ b + c + d", family).test(["c", "d"], "D3").statistic == pytest.approx(
        expected, 1e-4
    )
    by_function = tables.pool(lambda t: smf.glm(f"{outcome} ~ b + c + d", t, family=own).fit())
    assert by_function.test(["c", "d"], "D3").statistic == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"scale": "X2"}])
def test_d3_does_not_ignore_robust_errors_or_a_dispersion(imputations, options):
    tables = imputations.assign(n=np.arange(120) % 9)
    pooled = tables.pool(lambda t: smf.glm("n ~ b", t, family=sm.families.Poisson()).fit(**options))
    with pytest.raises(lb.ModelError, match="use D1"):
        pooled.test("b", "D3")
