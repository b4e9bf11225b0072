"""Results of statsmodels and SciPy are pooled as what they are, or refused."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tsa.api import ARIMA, VAR, AutoReg, MarkovRegression

import lrbayes as lb

N = 150


def simulated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    group = np.arange(N) // 6
    rank = np.digitize(x + rng.logistic(size=N), [-1, 0.3, 1.5])
    return pd.DataFrame({"x": x, "z": rng.normal(size=N), "group": group}).assign(
        y=x + 3 * rng.normal(size=N) + 4 * rng.normal(size=25)[group],
        event=1 * (x + rng.logistic(size=N) > 1),
        n=rng.negative_binomial(2, 2 / (2 + np.exp(1 + 0.5 * x))) * (rng.random(N) < 0.8),
        grade=pd.Categorical.from_codes(rank, ["none", "mild", "bad", "worst"], ordered=True),
        time=rng.exponential(size=N),
    )


TABLE = simulated()
X = sm.add_constant(TABLE[["x", "z"]])
BINOMIAL = sm.families.Binomial()
CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": TABLE["group"]}}


def pooled(result):
    """The pooling of tables that all give this result, which must repeat its estimates and errors."""
    return lb.Imputations.from_tables([TABLE] * 2).pool(lambda table: result)


FITS = {
    "HC3": (lambda: smf.ols("y ~ x", TABLE).fit(cov_type="HC3"), 148, None),
    "clustered": (lambda: smf.ols("y ~ x", TABLE).fit(**CLUSTERED), 24, None),
    "made robust": (lambda: smf.ols("y ~ x", TABLE).fit().get_robustcov_results("HC1"), 148, None),
    "WLS": (lambda: smf.wls("y ~ x", TABLE, weights=TABLE["time"]).fit(), 148, None),
    "GLSAR": (lambda: sm.GLSAR(TABLE["y"], X, 1).iterative_fit(), 146, None),
    "RLM": (lambda: smf.rlm("y ~ x", TABLE).fit(cov="H2"), 148, None),
    "QuantReg": (lambda: smf.quantreg("y ~ x", TABLE).fit(), 148, None),
    "GLM": (lambda: smf.glm("event ~ x", TABLE, family=BINOMIAL).fit(**CLUSTERED), 24, "odds_ratio"),
    "GEE": (
        lambda: smf.gee("event ~ x", "group", TABLE, family=BINOMIAL).fit(cov_type="bias_reduced"),
        24,
        "odds_ratio",
    ),
    "Logit": (lambda: smf.logit("event ~ x", TABLE).fit(disp=0), 148, "odds_ratio"),
    "Probit": (lambda: smf.probit("event ~ x", TABLE).fit(disp=0), 148, None),
    "NegativeBinomial": (lambda: smf.negativebinomial("n ~ x", TABLE).fit(disp=0), 148, "rate_ratio"),
    "zero-inflated": (lambda: sm.ZeroInflatedPoisson(TABLE["n"], X).fit(disp=0), 147, "rate_ratio"),
    "Cox": (lambda: smf.phreg("time ~ x + z", TABLE, status="event").fit(), TABLE["event"].sum() - 2, "hazard_ratio"),
    "clustered Cox": (lambda: smf.phreg("time ~ x", TABLE).fit(groups=TABLE["group"]), 24, "hazard_ratio"),
    "AutoReg": (lambda: AutoReg(TABLE["y"], 1).fit(), 147, None),
}


@pytest.mark.parametrize(("fit", "df", "ratio"), FITS.values(), ids=FITS)
def test_a_fit_keeps_its_errors_and_gets_its_df_and_its_kind_of_ratio(fit, df, ratio):
    result = fit()
    found = pooled(result)
    np.testing.assert_allclose(found.table[["estimate", "std_error"]].T, [result.params, result.bse])
    assert found.df_complete == df and list(found.table.index) == result.model.exog_names
    if ratio is None:
        with pytest.raises(lb.ModelError, match="no odds ratios"):
            found.odds_ratios()
    else:
        assert found.ratios().columns[0] == ratio and "x" in found.ratios().index
        assert not {"alpha", "inflate_const"} & set(found.ratios().index)


def test_a_fit_without_its_data_is_pooled():
    result = smf.ols("y ~ x", TABLE).fit()
    expected = pooled(result).table
    result.remove_data()
    pd.testing.assert_frame_equal(pooled(result).table, expected)


@pytest.mark.parametrize("unit", [1, 100])
def test_a_mixed_models_variance_has_the_estimate_and_error_of_balanced_anova(unit):
    table = TABLE.assign(y=unit * TABLE["y"])
    groups = table.groupby("group")["y"]
    between = 6 * groups.mean().var()
    within = groups.var().mean()
    line = pooled(smf.mixedlm("y ~ 1", table, groups="group").fit()).table.loc["group Var"]
    assert line["estimate"] == pytest.approx((between - within) / 6, rel=1e-3)
    assert line["std_error"] == pytest.approx(np.sqrt(2 * between**2 / 24 + 2 * within**2 / 125) / 6, rel=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_a_mixed_model_on_a_boundary_keeps_its_fixed_effects_and_all_its_variances():
    result = smf.mixedlm("z ~ x", TABLE, groups="group", re_formula="~ time").fit()
    table = pooled(result).table
    np.testing.assert_allclose(table["std_error"][:2], result.bse_fe)
    np.testing.assert_allclose(table["estimate"][2:], result.cov_re.to_numpy()[np.tril_indices(2)])


def test_multinomial_coefficients_are_named_by_their_levels():
    result = sm.MNLogit(TABLE["grade"], X).fit(disp=0)
    found = pooled(result)
    assert found.table.loc["worst: x", ["estimate", "std_error"]].tolist() == [
        result.params[2]["x"],
        result.bse[2]["x"],
    ]
    assert "compared with 'none'" in repr(found) and found.test("x").df1 == 3
    coded = pooled(smf.mnlogit("k ~ x", TABLE.assign(k=TABLE["grade"].cat.codes)).fit(disp=0))
    assert list(coded.table.index[::2]) == ["1: Intercept", "2: Intercept", "3: Intercept"]


def test_an_ordered_models_thresholds_are_thresholds():
    result = OrderedModel(TABLE["grade"], TABLE[["x"]], distr="logit").fit(disp=0, method="newton")
    mirrored = OrderedModel(-TABLE["grade"].cat.codes, TABLE[["x"]], distr="logit").fit(disp=0, method="newton")
    found = pooled(result)
    np.testing.assert_allclose(
        found.table["estimate"][1:], result.model.transform_threshold_params(result.params)[1:-1]
    )
    # With the levels reversed, the last threshold is the first, whose error statsmodels gives directly.
    assert found.table.loc["bad/worst", "std_error"] == pytest.approx(mirrored.bse.iloc[1], rel=1e-3)
    assert list(found.odds_ratios().index) == ["x"]


def test_a_vector_autoregressions_errors_belong_to_their_terms():
    result = VAR(TABLE[["y", "x"]]).fit(1)
    for own in (result, (result.params, result.cov_params()), (result.params, result.stderr**2)):
        np.testing.assert_allclose(pooled(own).table["std_error"], result.stderr.to_numpy().T.ravel())
        assert pooled(own).table.index[1] == "y: L1.y"


def test_a_time_series_of_arrays_has_names():
    result = ARIMA(TABLE["y"].to_numpy(), order=(1, 0, 0)).fit()
    assert list(pooled(result).table.index) == ["const", "ar.L1", "sigma2"]


def test_contrasts_are_tested_against_their_right_sides():
    result = smf.ols("y ~ x + z", TABLE).fit().t_test("x - z = 1, x = 0")
    found = pooled(result)
    np.testing.assert_allclose(found.table[["estimate", "statistic"]].T, [result.effect, result.tvalue])
    assert found.df_complete == 147 and "against 1, 0" in repr(found)
    assert found.test("c0").statistic == pytest.approx(result.tvalue[0] ** 2)


def test_marginal_effects_and_predictions_are_those_that_statsmodels_prints():
    logit = sm.Logit(TABLE["event"], X).fit(disp=0)
    for result in (
        logit.get_margeff(),
        sm.MNLogit(TABLE["grade"], X).fit(disp=0).get_margeff(),
        logit.get_prediction(X[:3]),
        sm.OLS(TABLE["y"], X).fit().get_prediction(X[:3]),
        sm.GLM(TABLE["event"], X, BINOMIAL).fit().get_prediction(X[:3]),
    ):
        np.testing.assert_allclose(pooled(result).table.iloc[:, :2], result.summary_frame().iloc[:, :2])


def test_t_tests_are_pooled_as_their_means():
    x, y = TABLE["x"], TABLE["y"]
    for result, mean, error in (
        (stats.ttest_1samp(y, 3), y.mean(), y.sem()),
        (stats.ttest_rel(x, y), (x - y).mean(), (x - y).sem()),
        (stats.ttest_ind(x, y, equal_var=False), (x - y).mean(), np.hypot(x.sem(), y.sem())),
    ):
        found = pooled(result)
        np.testing.assert_allclose(found.table.iloc[0, :3], [mean, error, result.statistic])
        assert found.df_complete == result.df


def test_linregress_is_pooled_as_its_regression():
    found = pooled(stats.linregress(TABLE["x"], TABLE["y"]))
    expected = pooled(smf.ols("y ~ x", TABLE).fit())
    np.testing.assert_allclose(found.table.loc[["intercept", "slope"]], expected.table, atol=1e-12)
    np.testing.assert_allclose(found.r_squared(), expected.r_squared(), atol=1e-12)


def test_a_correlation_is_pooled_on_fishers_scale():
    tables = lb.Imputations.from_tables([TABLE.assign(y=TABLE["y"] + slope * TABLE["x"]) for slope in (0, 2, 9)])
    line = tables.pool(lambda t: stats.pearsonr(t["x"], t["y"])).table.loc["correlation"]
    expected = lb.pool(np.arctanh([t["x"].corr(t["y"]) for t in tables]), [1 / (N - 3)] * 3).table.iloc[0]
    ends = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(line[[*ends, "p_value"]], [*np.tanh(expected[ends]), expected["p_value"]])


REFUSED = {
    "spearmanr": (lambda: stats.spearmanr(TABLE["x"], TABLE["y"]), "pvalue"),
    "mannwhitneyu": (lambda: stats.mannwhitneyu(TABLE["x"], TABLE["y"]), "pvalue"),
    "an interval": (lambda: stats.ttest_1samp(TABLE["x"], 0).confidence_interval(), "low"),
    "a one-sided t": (lambda: stats.ttest_1samp(TABLE["x"], 0, alternative="less"), "two-sided"),
    "a one-sided r": (lambda: stats.pearsonr(TABLE["x"], TABLE["y"], alternative="greater"), "two-sided"),
    "ztest": (lambda: sm.stats.ztest(TABLE["x"], TABLE["y"]), "p-value"),
    "a standard error": (lambda: namedtuple("Found", "estimate se")(1, 2), "squared standard error"),
    "f_test": (lambda: smf.ols("y ~ x", TABLE).fit().f_test("x = 0"), "use test"),
    "lasso": (lambda: smf.ols("y ~ x", TABLE).fit_regularized(alpha=0.1), "regularized"),
    "a refitted lasso": (lambda: smf.ols("y ~ x", TABLE).fit_regularized(alpha=0.1, refit=True), "regularized"),
    "a logistic lasso": (lambda: smf.logit("event ~ x", TABLE).fit_regularized(alpha=1, disp=0), "regularized"),
    "a penalised GEE": (lambda: smf.gee("y ~ x", "group", TABLE).fit_regularized(0.1), "regularized"),
    "regimes": (lambda: MarkovRegression(TABLE["y"], 2).smooth([0.5, 0.5, 0, 1, 9]), "regimes"),
    "two outcomes": (lambda: sm.OLS(TABLE[["y", "time"]], X).fit(), "several outcomes"),
    "collinear terms": (lambda: smf.ols("y ~ x + I(2 * x)", TABLE).fit(), "combination"),
    "extreme units": (lambda: smf.ols("y ~ I(1e9 * x) + I(1e-8 * z)", TABLE).fit(), "Rescale"),
    "an unfitted model": (lambda: smf.ols("y ~ x", TABLE), "Call .fit"),
    "parameters alone": (lambda: smf.ols("y ~ x", TABLE).fit().params, "variances"),
    "nothing": (lambda: None, "NoneType"),
}


@pytest.mark.filterwarnings("ignore:The design matrix")
@pytest.mark.parametrize(("result", "message"), REFUSED.values(), ids=REFUSED)
def test_what_rubins_rules_do_not_fit_is_refused(result, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        pooled(result())


@pytest.mark.parametrize("pair", [(0, 1), (0.0, 0.5), (50.0, 0.0), namedtuple("Found", "mean variance")(10, 1)])
def test_a_plain_pair_is_never_taken_for_a_test(pair):
    assert pooled(pair).table.iloc[0, :2].tolist() == [pair[0], np.sqrt(pair[1])]


def test_the_event_of_a_statsmodels_glm_is_printed():
    table = TABLE.assign(answer=np.where(TABLE["event"], "yes", "no"))
    found = pooled(smf.glm("answer ~ x", table, family=BINOMIAL).fit())
    assert "The event is answer[no]" in repr(found) and found.table.loc["x", "estimate"] < 0


@pytest.mark.filterwarnings("ignore:Maximum Likelihood")
def test_a_fit_that_did_not_converge_is_named():
    with pytest.warns(lb.ConvergenceWarning, match="tables 0, 1"):
        pooled(smf.logit("event ~ x", TABLE).fit(disp=0, maxiter=1))


def test_a_basis_that_a_function_learns_in_each_table_is_warned_of():
    tables = lb.Imputations.from_tables([TABLE, TABLE.assign(x=TABLE["x"].clip(-1, 1))])
    assert len(tables.pool(lambda t: smf.ols("y ~ x + bs(z, df=4)", t).fit()).table) == 6
    with pytest.warns(lb.DataWarning, match="anew in each table"):
        tables.pool(lambda t: smf.ols("y ~ bs(x, df=4)", t).fit())


def test_an_error_in_the_users_function_stays_theirs_and_names_the_table():
    with pytest.raises(KeyError, match="table 0"):
        lb.Imputations.from_tables([TABLE] * 2).pool(lambda table: table["absent"])
