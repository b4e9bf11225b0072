"""`Imputations.sensitivity`, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import expit, logit

import lrbayes as lb

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
N = 300


def _hidden(frame, labels, rng, share=0.3):
    return frame.assign(**{label: frame[label].mask(rng.random(len(frame)) < share) for label in labels})


def _imputed(data, m=6, not_applicable=None, **model):
    model = lb.MultivariateNormal(**model)
    fit = lb.fit(model, data, draws=60, tune=60, chains=2, random_seed=1, not_applicable=not_applicable)
    return fit.imputations(m, random_seed=1)


def _tables_at(imputations, **arguments):
    """The tables that the analysis is given at a grid of one value."""
    seen = []

    def analysis(table):
        seen.append(table)
        return float(len(seen)), 1.0

    imputations.sensitivity(analysis, **arguments)
    return seen


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    frame = pd.DataFrame({"x": x, "arm": rng.integers(2, size=N), "y": x + rng.normal(size=N)})
    frame["visits"] = rng.poisson(2, N)
    frame["cost"] = rng.lognormal(size=N)
    frame["score"] = rng.uniform(0, 10, N)
    frame["ill"] = rng.choice(["no", "yes"], N, p=[0.4, 0.6])
    frame["colour"] = rng.choice(["red", "green", "blue"], N)
    frame["grade"] = pd.Categorical(rng.choice(list("abc"), N), ordered=True)
    return _hidden(frame, frame.columns[2:], rng)


@pytest.fixture(scope="module")
def imputations(data):
    kinds = {"visits": lb.Count(), "cost": lb.Positive(), "score": lb.Bounded(0, 10)}
    return _imputed(data, 20, columns=kinds, covariates=["colour"])


def test_a_mean_moves_by_delta_times_the_share_missing(data, imputations):
    table = imputations.sensitivity("y ~ 1", column="y", deltas=[-2, 0, 3]).table
    pooled = imputations.pool("y ~ 1").table
    expected = pooled["estimate"].iloc[0] + table["delta"] * data["y"].isna().mean()
    np.testing.assert_allclose(table["estimate"], expected)
    np.testing.assert_allclose(table["shift"], table["delta"], atol=1e-12)
    np.testing.assert_array_equal(table.loc[1, pooled.columns].astype(float), pooled.iloc[0])


def test_factors_multiply_and_assigned_columns_follow(data, imputations):
    result = imputations.assign(twice="2 * cost").sensitivity("twice ~ 1", column="cost", factors=[0.1, 1, 2])
    filled = np.mean([table["cost"][data["cost"].isna()].sum() for table in imputations])
    expected = 2 * (data["cost"].sum() + result.table["factor"] * filled) / N
    np.testing.assert_allclose(result.table["estimate"], expected)
    assert result.tipping_point("Intercept", expected[1], "sign") == pytest.approx(1)
    assert result.plot(ax=Figure().add_subplot()).lines[1].get_xdata() == [1]


def test_a_count_moves_by_a_fraction_on_average(data, imputations):
    shift = imputations.sensitivity("visits ~ 1", column="visits", deltas=[0.3]).table["shift"][0]
    assert shift == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / (20 * data["visits"].isna().sum())))


@settings(max_examples=10, deadline=None, derandomize=True)
@given(delta=st.floats(-30, 30))
def test_values_stay_possible_and_move_one_way(data, imputations, delta):
    labels = ["visits", "cost", "score"]
    some = imputations[:2]
    for before, after in zip(some, _tables_at(some, column=labels, deltas=[delta]), strict=True):
        assert (after["visits"] % 1 == 0).all()
        assert after["visits"].min() >= 0
        assert after["cost"].min() > 0
        assert after["score"].between(0, 10).all()
        assert (np.sign(delta) * (after[labels] - before[labels]) >= 0).all(axis=None)
        pd.testing.assert_frame_equal(after.mask(data.isna()), before.mask(data.isna()))


@pytest.mark.parametrize(
    ("column", "level", "event"),
    [("ill", None, ["yes"]), ("ill", "no", ["no"]), ("colour", "red", ["red"]), ("grade", None, ["b", "c"])],
)
@pytest.mark.parametrize("delta", [-1.0, 1.5])
def test_a_category_moves_in_log_odds(data, imputations, column, level, event, delta):
    holes = data[column].isna()
    before = np.mean([table[column][holes].isin(event) for table in imputations])
    tables = _tables_at(imputations, column=column, level=level, deltas=[delta])
    after = np.mean([table[column][holes].isin(event) for table in tables])
    # The column is independent of the others, so all its holes have about the same chance.
    assert after == pytest.approx(expit(logit(before) + delta), abs=4 * np.sqrt(0.25 / (20 * holes.sum())))


def test_two_grids_make_a_map(data, imputations):
    where = {"drug": "arm == 1", "placebo": data["arm"] == 0}
    grids = {"drug": [-4, 0, 4], "placebo": [-1, 0, 2]}
    some = imputations[:3]
    result = some.sensitivity("y ~ arm", column="y", deltas=grids, where=where)
    shares = data["y"].isna().groupby(data["arm"]).mean()
    start = some.pool("y ~ arm").table["estimate"]["arm"]

    def effect(lines):
        return start + shares[1] * lines["delta[drug]"] - shares[0] * lines["delta[placebo]"]

    lines = result.table.query("term == 'arm'")
    np.testing.assert_allclose(lines["estimate"], effect(lines))
    boundary = result.tipping_boundary("arm", criterion="sign")
    assert len(boundary) >= 3
    np.testing.assert_allclose(effect(boundary), 0, atol=1e-10)
    assert "tips soonest" in repr(result)
    assert result.plot(ax=Figure().add_subplot()).get_ylabel() == "delta[placebo]"
    with pytest.raises(lb.ModelError, match="tipping_boundary"):
        result.tipping_point("arm")


def test_two_columns_have_a_grid_each(imputations):
    table = imputations[:2].sensitivity("y ~ 1", column=["y", "cost"], deltas={"y": [0, 1], "cost": [0, 2]}).table
    np.testing.assert_allclose(table[["shift[y]", "shift[cost]"]], table[["delta[y]", "delta[cost]"]], atol=1e-12)


def test_totals_follow_or_are_kept():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.lognormal(size=(120, 3)), columns=list("abc")).eval("total = a + b")
    data = _hidden(frame, ["a", "b", "total"], rng, 0.4)
    imputations = _imputed(data, 2, columns={"a": lb.Positive(), "b": lb.Positive(), "total": lb.Derived("a + b")})
    for column, other in ["ab", "ba"]:
        for before, after in zip(imputations, _tables_at(imputations, column=column, deltas=[1]), strict=True):
            np.testing.assert_allclose(after["a"] + after["b"], after["total"])
            pd.testing.assert_frame_equal(after.mask(data.isna()), data)
            room = before[other].where(data["total"].notna(), 1).clip(upper=1)
            is_free = data[column].isna() & (data["total"].isna() | data[other].isna())
            np.testing.assert_allclose(after[column] - before[column], room * is_free, atol=1e-3)
            assert after[other].min() > 0


def test_skip_rules_and_dummies_follow():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame({"x": rng.normal(size=150), "smokes": rng.choice(["no", "yes"], 150)})
    frame["packs"] = np.where(frame["smokes"] == "yes", rng.normal(10, 1, 150), np.nan)
    frame.loc[:39, ["smokes", "packs"]] = np.nan
    dummies = pd.get_dummies(rng.choice(list("abc"), 150), prefix="job", dtype=float)
    dummies[30:60] = np.nan
    imputations = _imputed(frame.join(dummies), 2, {"packs": "smokes == 'no'"}, columns="auto")
    for delta, answer in [(30, "yes"), (-30, "no")]:
        for table in _tables_at(imputations, column="smokes", deltas=[delta]):
            assert (table["smokes"][:40] == answer).all()
            assert (table["packs"].notna() == (table["smokes"] == "yes")).all()
            assert table["packs"].dropna().between(4, 16).all()
    for table in _tables_at(imputations, column="job_b", deltas=[30]):
        assert (table["job_b"][30:60] == 1).all()
        assert (table[dummies.columns].sum(axis=1) == 1).all()


def test_groups_and_an_outcome_after_loading(tmp_path):
    rng = np.random.default_rng(3)
    school = np.arange(30).repeat(5)
    frame = pd.DataFrame({"school": school, "x": rng.normal(size=150), "name": "text"})
    frame["size"] = np.where(school < 8, np.nan, rng.poisson(20, 30)[school])
    frame.loc[50, "size"] = np.nan
    frame["y"] = frame["x"] + rng.normal(size=30)[school] + rng.normal(size=150)
    data = _hidden(frame, ["x", "y"], rng, 0.2)
    first = lb.impute(
        data, 4, groups="school", analysis="y ~ x", exclude="name", columns={"size": lb.Count()}, random_seed=1
    )
    first.assign(high="y > 0").save(tmp_path / "tables.nc")
    loaded = lb.load(tmp_path / "tables.nc")
    table = loaded.sensitivity(column="y", deltas=[0, 1]).table
    np.testing.assert_array_equal(table["estimate"][:2], first.pool().table["estimate"])
    with pytest.raises(lb.ModelError, match="rule for 'high'"):
        loaded.sensitivity("high ~ x", column="y", deltas=[1])
    for moved in _tables_at(loaded.assign(high="y > 0"), column="size", deltas=[2.5]):
        assert (moved.groupby("school")["size"].nunique() == 1).all()
    for column in ("y", "size"):
        with pytest.raises(lb.ModelError, match="deltas="):
            loaded.sensitivity(column=column, slopes=[1])
    with pytest.raises(lb.ModelError, match="whole groups"):
        loaded.sensitivity(column="size", deltas=[1], where=np.arange(150) % 2 == 0)
    assert loaded.sensitivity(column="x", slopes=[2], draws=30, tune=30).table["shift"][0] > 0


def test_slopes_agree_with_a_model_made_by_hand(data):
    pair = data[["x", "y"]]
    ours = _imputed(pair, 20).sensitivity("y ~ 1", column="y", slopes=[-1, 1], random_seed=1).table
    theirs = lb.sensitivity(lb.MultivariateNormal(), pair, "y ~ 1", column="y", slopes=[-1, 1], random_seed=1).table
    pd.testing.assert_frame_equal(ours, theirs)


def test_a_covariate_is_refitted_as_a_modelled_column(imputations):
    result = imputations[:4].sensitivity("y ~ x", column="colour", level="red", slopes=[-1, 1], draws=30, tune=30)
    assert (np.sign(result.table["shift"]) == result.table["slope"]).all()


def test_tables_without_a_fit(data, imputations):
    foreign = lb.Imputations.from_tables([table.astype({"visits": "Int64"}) for table in imputations[:3]], data)
    assert foreign.sensitivity("y ~ 1", column="y", deltas=[2]).table["shift"][0] == pytest.approx(2)
    assert foreign.sensitivity("y ~ 1", column="visits", deltas=[2]).table["shift"][0] == pytest.approx(2)
    with pytest.raises(lb.ModelError, match="no fit"):
        foreign.sensitivity("y ~ 1", column="ill", deltas=[1])
    with pytest.raises(lb.ModelError, match="deltas="):
        foreign.sensitivity("y ~ 1", column="y", slopes=[1])


def test_censored_cells_stay_beyond_their_limit():
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(rng.normal(size=(80, 2)), columns=["x", "y"])
    frame["y"] = frame["y"].mask(frame["y"] < -0.5)
    imputations = _imputed(frame, 2, columns={"y": lb.Censored(lower=-0.5)})
    for table in _tables_at(imputations, column="y", deltas=[50]):
        assert (table["y"][frame["y"].isna()] == -0.5).all()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"column": "x", "deltas": [1]}, "no imputed cell"),
        ({"column": "y", "deltas": [1], "factors": [1]}, "only one"),
        ({"column": "y", "factors": [-1]}, "0 or more"),
        ({"column": "ill", "factors": [2]}, "deltas="),
        ({"column": "colour", "deltas": [1]}, "level="),
        ({"column": "colour", "deltas": [1], "level": "pink"}, "no level"),
        ({"column": "y", "deltas": {"a": [1], "b": [1]}}, "where="),
        ({"column": "y", "deltas": [1], "draws": 5}, "slopes="),
    ],
)
def test_bad_arguments_name_the_remedy(imputations, arguments, words):
    with pytest.raises(lb.ModelError, match=words):
        imputations.sensitivity("y ~ 1", **arguments)
