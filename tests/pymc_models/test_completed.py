"""The columns that `lb.pymc.completed` returns, and what it and `lb.pymc.sample` refuse."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile.mode import Mode

import lrbayes as lb


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(100, 15, 40), "w": rng.lognormal(size=40)})
    frame["town"] = rng.choice(["York", "Bath", "Ely"], 40, p=[0.6, 0.1, 0.3])
    frame["grade"] = pd.Categorical(rng.choice(["low", "mid", "top"], 40), ["top", "mid", "low"], ordered=True)
    frame["dose"] = rng.choice([5.0, 10.0, 40.0], 40)
    for at, column in enumerate(frame):
        frame.loc[[at, at + 10], column] = np.nan
    frame["ratio"] = frame["x"] / frame["w"]
    return frame


@pytest.mark.parametrize("covariates", [[], ["town"]])
def test_columns_are_in_the_users_units_and_codes(data, covariates):
    kinds = {"w": lb.Positive(), "dose": lb.Ordinal(), "ratio": lb.Derived("x / w")}
    with pm.Model():
        table = lb.pymc.completed(lb.FactorAnalysis(1, columns=kinds, covariates=covariates), data)
    tensors = {**table, "is_ely": table.equals("town", "Ely"), "dummies": table.dummies("dose", drop_first=True)}
    drawn = dict(zip(tensors, pm.draw(list(tensors.values()), random_seed=1, mode=Mode("py", None)), strict=True))
    assert table.levels == {"town": ("Bath", "Ely", "York"), "grade": ("top", "mid", "low"), "dose": (5, 10, 40)}
    for column in data:
        values = drawn[column]
        if column in ("town", "grade"):
            values = np.array(table.levels[column])[values]
        seen = data[column].notna().to_numpy()
        assert values[seen].tolist() == data[column][seen].tolist()
    np.testing.assert_allclose(drawn["ratio"], drawn["x"] / drawn["w"])
    np.testing.assert_array_equal(drawn["is_ely"], drawn["town"] == 1)
    np.testing.assert_array_equal(5 + drawn["dummies"] @ [5, 35], drawn["dose"])


def test_a_column_compares_with_a_value_row_by_row(data):
    with pm.Model() as model:
        table = lb.pymc.completed(lb.FactorAnalysis(1, columns={"dose": lb.Ordinal()}), data[["x", "town", "dose"]])
        # PyMC's own comparisons of a column must still work.
        pm.Normal("y", table["x"], table["dose"], observed=np.zeros(40))
        pm.Normal("z", pm.Normal("effect", shape=3)[table["town"]] * (table["town"] == "York"), observed=np.zeros(40))
        model.logp()
    seen = data["x"][1]
    compared = [table["town"] == "York", table["town"] != "Ely", table["dose"] == 10, table["x"] == seen]
    x, town, dose, *drawn = pm.draw([*table.values(), *compared], random_seed=1, mode=Mode("py", None))
    np.testing.assert_array_equal(drawn, [town == 2, town != 1, dose == 10, x == seen])
    assert all(each.any() for each in drawn)
    with pytest.raises(lb.DataError, match="no level 2"):
        _ = table["town"] == 2
    with pytest.raises(lb.DataError, match="'x' holds numbers"):
        _ = table["x"] == "York"


def test_names_and_dims_do_not_clash_with_the_users(data):
    with pm.Model(coords={"row": ["a"], "variable": [1, 2, 3], "factor": range(7)}) as model:
        pm.Normal("mean", dims="variable")
        lb.pymc.completed(lb.FactorAnalysis(1), data[["x", "w"]])
        pm.Normal("scores", dims="factor")
        with pytest.raises(lb.ModelError, match="another name="):
            lb.pymc.completed(lb.FactorAnalysis(1), data[["x", "w"]])
        lb.pymc.completed(lb.FactorAnalysis(1), data[["x", "w"]][:20], name="other")
    assert {"mean", "table::mean", "other::mean"} <= set(model.named_vars)
    assert model.coords["table::hole"] == ("x[0]", "x[10]", "w[1]", "w[11]")


def test_mistakes_are_named(data):
    with pytest.raises(lb.ModelError, match="inside"):
        lb.pymc.completed(lb.FactorAnalysis(1), data)
    with pm.Model() as model:
        with pytest.raises(lb.ModelError, match="no table"):
            lb.pymc.sample()
        table = lb.pymc.completed(lb.FactorAnalysis(1), data[["x", "w", "town", "dose"]], exclude=["dose"])
        with pytest.raises(KeyError, match="'dose' is not modelled"):
            table["dose"]
        with pytest.raises(lb.DataError, match="no level 'Rye'"):
            table.equals("town", "Rye")
        with pytest.raises(lb.DataError, match="'x' is not a category"):
            table.dummies("x")
        with pytest.raises(lb.ModelError, match="nuts_sampler="):
            lb.pymc.sample(nuts_sampler="nutpie")
        pm.Normal("y", model["table::scores"][:, 0], observed=np.zeros(40))
        with pytest.raises(lb.ModelError, match="table::scores"):
            lb.pymc.sample()
