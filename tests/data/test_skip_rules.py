"""Skip rules on answers that have holes themselves, and categories given as 0/1 columns."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
SHORT = {"chains": 1, "tune": 60, "draws": 60, "random_seed": 1, "progressbar": False}
RULE = {"packs": "smoker == 'no'"}


def survey(n=300, answers=("no", "yes"), together=False):
    """The complete table, and the one with holes. If `together`, a row without the answer has no amount either."""
    rng = np.random.default_rng(0)
    age = 45 + 12 * rng.standard_normal(n)
    smokes = (age - 45) / 24 + rng.standard_normal(n) > 0.4
    smoker = np.where(smokes, rng.choice(answers[1:], n), "no")
    packs = np.where(smokes, np.ceil(rng.gamma(4, 3, n)), np.nan)
    full = pd.DataFrame({"age": age, "smoker": smoker, "packs": packs, "y": smokes + rng.standard_normal(n)})
    full = full.astype({"packs": "Int64"})
    holes = pd.DataFrame(rng.random(full.shape) < [0, 0.4, 0.2, 0.1], columns=full.columns)
    holes["packs"] |= holes["smoker"] & together
    return full, full.mask(holes)


def assert_rule_holds(table, data):
    assert (table["packs"].isna() == (table["smoker"] == "no")).all()
    assert not table.drop(columns="packs").isna().any(axis=None)
    pd.testing.assert_frame_equal(table.mask(data.isna()), data.mask(data.isna()))


def exact_share_of_smokers(data):
    """The posterior mean and standard deviation of their share among the rows that lack both cells.

    It is summed on a grid, under flat priors for the chance of smoking and for that of an amount without an answer.
    """
    unanswered = data["smoker"].isna()
    n_no = (data["smoker"] == "no").sum()
    n_with_amount = (unanswered & data["packs"].notna()).sum()
    n_yes = (~unanswered).sum() - n_no + n_with_amount
    n_empty = unanswered.sum() - n_with_amount
    smokes, gives = np.meshgrid(*[np.linspace(0.001, 0.999, 500)] * 2)
    log_density = n_yes * np.log(smokes) + n_no * np.log1p(-smokes) + n_with_amount * np.log(gives)
    log_density += n_empty * np.log1p(-smokes * gives)
    weights = softmax(log_density)
    share = smokes * (1 - gives) / (1 - smokes * gives)
    mean = (weights * share).sum()
    return mean, np.sqrt((weights * ((share - mean) ** 2 + share * (1 - share) / n_empty)).sum())


@pytest.mark.parametrize(
    ("covariates", "answers", "together"),
    [
        (None, ("no", "yes"), False),
        (None, ("no", "daily", "weekly"), True),
        (["smoker"], ("no", "daily", "weekly"), False),
        (["smoker"], ("no", "yes"), True),
    ],
)
def test_the_rule_holds_and_the_share_of_smokers_is_right(covariates, answers, together):
    data = survey(600, answers, together)[1][["smoker", "packs"]]
    model = lb.MultivariateNormal(columns={"packs": lb.Positive()}, covariates=covariates)
    fit = lb.fit(model, data, not_applicable=RULE, **SHORT | {"tune": 100, "draws": 40, "thin": 25})
    tables = list(fit.imputations(40, random_seed=1))
    assert_rule_holds(tables[0], data)
    undecided = data["smoker"].isna() & data["packs"].isna()
    share = np.mean([(table["smoker"] != "no")[undecided] for table in tables])
    mean, sd = exact_share_of_smokers(data)
    # Three Monte Carlo errors, if the 40 tables are worth 16 independent ones.
    assert share == pytest.approx(mean, abs=3 * sd / 4)


def test_tables_whose_empty_cells_differ_are_stacked_pooled_and_saved(tmp_path):
    _, data = survey()
    model = lb.DPMixture(3, columns="auto", covariates="smoker")
    fit = lb.fit(model, data, not_applicable=RULE, **SHORT | {"draws": 20})
    imputations = fit.imputations(5, random_seed=1)
    assert len({table["packs"].count() for table in imputations}) > 1
    imputations.save(tmp_path / "tables.nc")
    loaded = lb.load(tmp_path / "tables.nc")
    restacked = lb.Imputations.from_long(imputations.to_long(include_original=True))
    for other in (loaded, restacked):
        pd.testing.assert_frame_equal(other[3], imputations[3], check_index_type=False)
    assert np.isfinite(loaded.pool("y ~ smoker + age").table["std_error"]).all()
    assert_rule_holds(fit.impute(), data)
    assert fit.intervals().query("column == 'packs'")["lower"].min() >= 1
    new = survey(40)[1]
    for table in (loaded.fit.imputations(2, new)[0], loaded.fit.imputations(2, new, not_applicable=RULE)[0]):
        assert_rule_holds(table, new)
    assert "packs" in fit.overimpute(folds=1, random_seed=1).table.index


def test_rules_on_numbers_derived_columns_and_skipped_answers():
    rng = np.random.default_rng(0)
    full = pd.DataFrame(rng.standard_normal((200, 4)), columns=["a", "b", "amount", "detail"])
    full["sum"] = full["a"] + full["b"]
    full["more"] = pd.Series(rng.choice(["yes", "no"], 200)).mask(full["sum"] < 0)
    rules = {"amount": "sum < 0", "more": "sum < 0", "detail": "more != 'yes'"}
    for label, rule in rules.items():
        full[label] = full[label].mask(full.eval(rule))
    data = full.mask(rng.random(full.shape) < 0.35)
    model = lb.MultivariateNormal(columns={"sum": lb.Derived("a + b")})
    fit = lb.fit(model, data, not_applicable=rules, **SHORT | {"tune": 10, "draws": 10})
    for table in [*fit.imputations(4), fit.impute()]:
        np.testing.assert_allclose(table["sum"], table["a"] + table["b"], atol=1e-9)
        for label, rule in rules.items():
            assert (table[label].isna() == table.eval(rule)).all()


def test_mistakes_in_a_rule_are_named():
    _, data = survey(60)
    with pytest.warns(lb.DataWarning, match="names 'No', but column 'smoker' holds only"):
        lb.fit(lb.PPCA(1), data, not_applicable={"packs": "smoker == 'No'"}, **SHORT)
    with pytest.raises(lb.DataError, match="has a value there"):
        lb.fit(lb.PPCA(1), data, not_applicable={"packs": "smoker == 'yes'"}, **SHORT)


def commuters(n, drop_first, dtype=float):
    rng = np.random.default_rng(0)
    mode = rng.choice(4, n, p=[0.4, 0.3, 0.2, 0.1])
    dummies = pd.get_dummies(pd.Series(mode), prefix="mode", drop_first=drop_first).astype(dtype)
    dummies = dummies.mask(rng.random(dummies.shape) < 0.25).mask(pd.Series(rng.random(n) < 0.1), axis=0)
    return dummies.assign(time=np.array([0, 2, 1, 3])[mode] + rng.standard_normal(n), x=rng.standard_normal(n))


@pytest.mark.parametrize("as_covariates", [False, True])
@pytest.mark.parametrize(("drop_first", "dtype"), [(False, float), (True, "boolean"), (False, "Int64")])
def test_each_row_gets_one_level(as_covariates, drop_first, dtype, tmp_path):
    data = commuters(200, drop_first, dtype)
    members = list(data.columns[:-2])
    model = lb.MultivariateNormal(covariates=members) if as_covariates else lb.FactorAnalysis(1, columns="auto")
    lb.fit(model, data, **SHORT | {"tune": 10, "draws": 10}).save(tmp_path / "fit.nc")
    fit = lb.load(tmp_path / "fit.nc")
    for table in [*fit.imputations(3), fit.impute()]:
        pd.testing.assert_frame_equal(table.mask(data.isna()), data)
        assert not table.isna().any(axis=None)
        assert set(table[members].sum(axis=1)) == ({0, 1} if drop_first else {1})


@pytest.mark.parametrize("as_covariates", [False, True])
def test_a_zero_rules_out_its_level_and_leaves_the_odds_of_the_others(as_covariates):
    data = commuters(400, False)
    members = list(data.columns[:-2])
    model = lb.MultivariateNormal(columns="auto", covariates=members if as_covariates else None)
    fit = lb.fit(model, data, **SHORT)
    new = pd.DataFrame(np.nan, range(4000), data.columns).assign(time=1.0, x=0.0)
    new.loc[:1999, "mode_0"] = 0
    table = fit.imputations(2, new, random_seed=1)[0]
    counts = table[members[1:]].groupby(new["mode_0"].isna()).sum()
    assert counts.loc[False].sum() == 2000
    assert stats.chi2_contingency(counts).pvalue > 0.001


@pytest.mark.long
def test_the_default_call_keeps_rules_and_dummies():
    _, data = survey(150)
    data = pd.concat([data, commuters(150, False)], axis=1)
    table = lb.impute(data, m=3, not_applicable=RULE, random_seed=1, progressbar=False)[0]
    assert_rule_holds(table, data)
    assert (table.filter(like="mode").sum(axis=1) == 1).all()
