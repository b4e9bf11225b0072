"""Derived columns: the relation holds in every completed row, and constrained cells have the right distribution."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lrbayes as lb
from lrbayes._automatic.relations import find_exact_relations
from lrbayes._data.expressions import parse
from lrbayes._fitting.preparing import as_incomplete
from lrbayes._posterior.tables import draw_tables

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
SHORT = {"chains": 1, "tune": 60, "draws": 60, "random_seed": 1, "progressbar": False}
BMI = lb.Derived("weight / height**2")


def with_holes(frame, share, seed=0):
    return frame.mask(np.random.default_rng(seed).random(frame.shape) < share)


def bodies(n=200):
    rng = np.random.default_rng(1)
    sex = rng.random(n) < 0.5
    height = np.exp(0.5 + 0.06 * sex + 0.05 * rng.standard_normal(n))
    weight = height**2 * np.exp(3.2 + 0.15 * rng.standard_normal(n))
    frame = pd.DataFrame({"height": height, "weight": weight, "bmi": weight / height**2})
    return frame.assign(waist=weight + 5 * rng.standard_normal(n), sex=np.where(sex, "m", "f"))


def assert_filled(table, data):
    assert not table.isna().any(axis=None)
    pd.testing.assert_frame_equal(table.mask(data.isna()), data.mask(data.isna()))


@pytest.mark.parametrize(
    ("model", "kind"),
    [
        (lambda **options: lb.MultivariateNormal(**options), lb.Positive()),
        (lambda **options: lb.FactorAnalysis(1, covariates=["sex"], **options), lb.Empirical()),
        (lambda **options: lb.DPMixture(3, covariates=["sex"], **options), lb.Continuous()),
        (lambda **options: lb.PPCA(1, missingness=lb.SelfMasking("weight", 1.0), **options), lb.Positive()),
    ],
)
def test_the_relation_holds_in_every_table(model, kind, tmp_path):
    data = with_holes(bodies(), 0.25)
    fit = lb.fit(model(columns={"bmi": BMI, "height": kind, "weight": kind}), data, **SHORT)
    fit.save(tmp_path / "fit.nc")
    loaded = lb.load(tmp_path / "fit.nc")
    tables = fit.imputations(3, random_seed=2)
    pd.testing.assert_frame_equal(tables[0], loaded.imputations(3, random_seed=2)[0])
    new = with_holes(bodies(), 0.5, seed=3)
    for table, own in [(tables[0], data), (tables[2], data), (loaded.imputations(2, new)[1], new)]:
        assert_filled(table, own)
        np.testing.assert_allclose(table["bmi"], table["weight"] / table["height"] ** 2, rtol=1e-6)


def test_the_other_methods_of_a_fit():
    data = with_holes(bodies(80).drop(columns="sex"), 0.2)
    model = lb.MultivariateNormal(columns={"bmi": BMI})
    fit = lb.fit(model, data, **SHORT | {"draws": 10})
    for best in (fit.impute(), lb.fit(model, data, "em", random_seed=1, max_iterations=50).impute()):
        assert_filled(best, data)
        np.testing.assert_allclose(best["bmi"], best["weight"] / best["height"] ** 2, rtol=1e-6)
    assert (fit.intervals()["column"] == "bmi").sum() == data["bmi"].isna().sum()
    # An observed BMI would give a hidden weight away.
    assert fit.overimpute(folds=1, random_seed=1).table.loc["weight", "nrmse"] > 0.1
    assert len(fit.summary())
    with pytest.raises(lb.ModelError, match="method='gibbs'"):
        model.to_pymc(data)


def test_a_shift_moves_the_derived_holes_and_keeps_the_relation():
    from lrbayes._posterior.cells import Shift

    data = with_holes(bodies(), 0.25)
    record = lb.fit(lb.MultivariateNormal(columns={"bmi": BMI}), data, **SHORT)._record
    everywhere = np.ones(len(data), bool)
    plain = draw_tables(record.posterior, record.data, 2, 1).frame(0)
    shifted = draw_tables(record.posterior, record.data, 2, 1, {"weight": Shift(5.0, everywhere)}).frame(0)
    np.testing.assert_allclose(shifted["weight"] - plain["weight"], 5 * (data["weight"].isna() & data["bmi"].isna()))
    np.testing.assert_allclose(shifted["bmi"], shifted["weight"] / shifted["height"] ** 2, rtol=1e-6)
    with pytest.raises(lb.ModelError, match="name an input"):
        draw_tables(record.posterior, record.data, 2, 1, {"bmi": Shift(1.0, everywhere)})


def draws_given(expression, value, kind, a, b, method="em"):
    """Independent draws of a and b in new rows that have only the derived column, under the fit to many rows."""
    data = pd.DataFrame({"a": a, "b": b, "d": np.nan})
    model = lb.MultivariateNormal(columns={"a": kind, "b": kind, "d": lb.Derived(expression)})
    fit = lb.fit(model, data, method, **(SHORT if method == "gibbs" else {}))
    new = pd.DataFrame({"a": np.nan, "b": np.nan, "d": np.full(1500, value)})
    return draw_tables(fit._posterior, fit._record.rows(new), 1, 1).frame(0)


def gaussian_pair(n=400):
    rng = np.random.default_rng(2)
    a = rng.standard_normal(n)
    return a, 0.6 * a + 0.8 * rng.standard_normal(n)


@pytest.mark.parametrize("expression", ["a * b", "a / (a + b)", "a + b"])
def test_draws_on_the_constraint_follow_the_conditional_of_a_lognormal(expression):
    """The reference keeps the simulated rows whose derived value is near the observed one, and uses no Jacobian."""
    logs = np.column_stack(gaussian_pair()) * [0.9, 0.5]
    value = {"a * b": 2.0, "a / (a + b)": 0.7, "a + b": 4.0}[expression]
    drawn = draws_given(expression, value, lb.Positive("log"), *np.exp(logs).T)
    simulated = np.exp(np.random.default_rng(3).multivariate_normal(logs.mean(0), np.cov(logs.T, ddof=0), 10**6))
    simulated = pd.DataFrame(simulated, columns=["a", "b"])
    near = simulated[np.abs(simulated.eval(expression) / value - 1) < 0.005]
    np.testing.assert_allclose(drawn.eval(expression), value, rtol=1e-7)
    for label in "ab":
        assert stats.ks_2samp(drawn[label], near[label]).pvalue > 0.001


def test_a_sum_of_counts_is_drawn_like_the_simulated_rows_that_have_it():
    a, b = np.rint(np.exp(0.7 + 0.6 * np.array(gaussian_pair())))
    data = pd.DataFrame({"a": a, "b": b, "d": np.nan})
    fit = lb.fit(
        lb.MultivariateNormal(columns={"a": lb.Count(), "b": lb.Count(), "d": lb.Derived("a + b")}), data, "em"
    )
    new = pd.DataFrame({"a": np.nan, "b": np.nan, "d": np.r_[np.full(1500, 6.0), np.full(30000, np.nan)]})
    table = draw_tables(fit._posterior, fit._record.rows(new), 1, 1).frame(0)
    assert (table["a"] + table["b"] == table["d"]).all()
    counts = pd.crosstab(new["d"].isna()[table["d"] == 6], table["a"].clip(2, 4)[table["d"] == 6])
    assert stats.chi2_contingency(counts).pvalue > 0.001


def test_a_square_has_two_roots():
    a, b = gaussian_pair()
    drawn = draws_given("a**2", 1.0, lb.Continuous(), a + 0.5, b)
    density = stats.norm(a.mean() + 0.5, a.std()).pdf([1, -1])
    assert set(drawn["a"].round(6)) == {-1, 1}
    assert stats.binomtest((drawn["a"] > 0).sum(), len(drawn), density[0] / density.sum()).pvalue > 0.001


def test_a_condition_restricts_its_input():
    a, b = gaussian_pair()
    drawn = draws_given("a > 1", 1.0, lb.Continuous(), a, b)
    reference = stats.truncnorm((1 - a.mean()) / a.std(), np.inf, a.mean(), a.std())
    assert stats.kstest(drawn["a"], reference.cdf).pvalue > 0.001


def test_relations_that_share_inputs_all_hold():
    full = pd.DataFrame(np.random.default_rng(0).gamma(4, size=(120, 3)), columns=["a", "b", "c"])
    expressions = {"sub": "a + b", "total": "sub + c", "ratio": "a / b", "twice": "2 * total"}
    for label, expression in expressions.items():
        full[label] = full.eval(expression)
    kinds = dict.fromkeys("abc", lb.Positive()) | {label: lb.Derived(text) for label, text in expressions.items()}
    data = with_holes(full, 0.4)
    table = lb.fit(lb.MultivariateNormal(columns=kinds), data, **SHORT | {"tune": 5, "draws": 5}).imputations(2)[0]
    assert_filled(table, data)
    assert (table > 0).all(axis=None)
    for label, expression in expressions.items():
        np.testing.assert_allclose(table[label], table.eval(expression), rtol=1e-6)


def test_rounded_and_contradictory_rows_keep_their_cells():
    data = pd.DataFrame(np.random.default_rng(0).gamma(4, size=(60, 2)), columns=["a", "b"])
    data = data.assign(total=data["a"] + data["b"]).round(1)
    data.loc[:3] = [[5.1, np.nan, 5.0], [9.0, np.nan, 2.0], [1.0, 1.0, 7.0], [np.nan, np.nan, -1.0]]
    kinds = {"a": lb.Positive(), "b": lb.Positive(), "total": lb.Derived("a + b")}
    with pytest.warns(lb.DataWarning, match="'total' in row 1, 2(,| and) 3"):
        table = lb.fit(lb.MultivariateNormal(columns=kinds), data, **SHORT).imputations(2)[0]
    assert_filled(table, data)
    assert table.loc[0, "b"] == 0
    assert (table.loc[1:, ["a", "b"]] > 0).all(axis=None)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("weight / hieght", "no column 'hieght'"),
        ("__import__('os').getcwd()", "cannot be read"),
        ("weight.to_csv('x')", "cannot be read"),
        ("weight +", "cannot be read"),
        ("bmi * 2", "circle"),
        ("sex * 2", "computes with text"),
        ("3", "uses no column"),
    ],
)
def test_bad_expressions_are_refused(expression, message):
    with pytest.raises(lb.ModelError, match=message):
        lb.fit(lb.PPCA(1, columns={"bmi": lb.Derived(expression)}), bodies(30), **SHORT)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.recursive(
        st.sampled_from(["a", "`b c`", "2.5"]),
        lambda inner: st.tuples(inner, st.sampled_from("+-*/"), inner).map(lambda parts: f"({' '.join(parts)})"),
        max_leaves=6,
    )
)
def test_expressions_agree_with_pandas(text):
    frame = pd.DataFrame({"a": [0.3, 1.7], "b c": [2.9, -4.1]})
    text = f"a + {text.replace('2.5', '(2.5 * a)')}"
    with np.errstate(all="ignore"):
        found = parse(text, frame.columns).evaluate({label: frame[label].to_numpy() for label in frame})
    np.testing.assert_allclose(found, frame.eval(text))


@pytest.mark.nuts
def test_the_graph_computes_the_column():
    import pymc as pm

    data = bodies(30).drop(columns="sex")
    data.loc[:4, ["weight", "bmi"]] = np.nan
    data.loc[5:9, "height"] = np.nan
    graph = lb.PPCA(1, columns={"bmi": BMI}).to_pymc(data)
    x = pm.draw(graph["x"], random_seed=1, mode="FAST_COMPILE")
    np.testing.assert_allclose(x[:5, 2], x[:5, 1] / x[:5, 0] ** 2)
    np.testing.assert_allclose(x[5:, 2], data["bmi"][5:])


# Relations that nobody declared


def found_in(frame):
    return find_exact_relations(as_incomplete(frame), list(frame.columns))


@pytest.mark.parametrize(("n_others", "share"), [(2, 0.1), (25, 0.2)])
def test_totals_multiples_and_shares_are_found(n_others, share):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.gamma(3, size=(200, 1)) + rng.gamma(3, size=(200, n_others + 3)))
    frame["body mass"] = frame[0] + frame[1]
    frame["thrice"] = 3 * frame[2]
    frame[["p", "q", "r"]] = (100 * rng.dirichlet([1, 2, 6], 200)).round(1)
    assert found_in(with_holes(frame, share)) == {
        "body mass": lb.Derived("`0` + `1`"),
        "thrice": lb.Derived("3 * `2`"),
        "r": lb.Derived("100 - p - q", lower=0),
    }


def test_what_is_only_close_or_rests_on_few_rows_is_no_relation():
    rng = np.random.default_rng(0)
    a = rng.standard_normal(300)
    assert not found_in(pd.DataFrame({"a": a, "b": 3 * a + 0.01 * rng.standard_normal(300)}))
    assert not found_in(pd.DataFrame({"a": a, "b": np.where(np.arange(300) < 5, 3 * a, np.nan)}))
    assert not found_in(pd.DataFrame({"a": a, "b": 3 * a + (np.arange(300) == 7)}))
    assert not found_in(pd.DataFrame(np.rint(a[:, None] + 0.2 * rng.standard_normal((300, 6)))))
    assert not found_in(pd.DataFrame(rng.standard_normal((15, 60)).round(1)))


def test_shares_stay_positive_and_sum_to_100():
    full = pd.DataFrame(100 * np.random.default_rng(0).dirichlet([1, 1, 1], 150), columns=["p", "q", "r"])
    data = with_holes(full, 0.3)
    kinds = dict.fromkeys(full, lb.Empirical()) | found_in(data)
    for table in lb.fit(lb.MultivariateNormal(columns=kinds), data, **SHORT).imputations(5):
        assert (table >= 0).all(axis=None)
        np.testing.assert_allclose(table.sum(axis=1), 100)


def test_total_sleep_is_found():
    path = Path(__file__).parents[3] / "shared/data/incomplete/mammalsleep.csv"
    if not path.exists():
        pytest.skip("needs ../shared")
    assert found_in(pd.read_csv(path)) == {"ts": lb.Derived("sws + ps")}


@pytest.mark.parametrize("model", [lb.MultivariateNormal, lambda **options: lb.FactorAnalysis(3, **options)])
def test_a_hole_that_is_nearly_an_input_does_not_hold_it_at_its_start(model):
    rng = np.random.default_rng(0)
    x, u, v, w = rng.standard_normal((4, 500))
    a = x + 0.3 * u
    data = pd.DataFrame({"x": x, "a": a, "b": v, "twin": a + 0.03 * w, "d": np.nan})
    fit = lb.fit(model(columns={"d": lb.Derived("a + b")}), data, "map", random_seed=1)
    new = pd.DataFrame(np.nan, range(1000), data.columns).assign(x=1.5, d=3.0)
    drawn = draw_tables(fit._posterior, fit._record.rows(new), 1, 1).frame(0)
    moments = fit.moments(["a", "x", "b"]).squeeze()
    to_sum = np.array([[1, 0, 0], [0, 1, 0], [1, 0, 1]])
    mean = to_sum @ moments["mean"].to_numpy()
    covariance = to_sum @ moments["covariance"].to_numpy() @ to_sum.T
    slopes = np.linalg.solve(covariance[1:, 1:], covariance[1:, 0])
    sd = np.sqrt(covariance[0, 0] - slopes @ covariance[1:, 0])
    assert stats.kstest(drawn["a"], stats.norm(mean[0] + slopes @ ([1.5, 3.0] - mean[1:]), sd).cdf).pvalue > 0.001
