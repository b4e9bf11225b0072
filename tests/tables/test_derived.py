"""Columns that `assign` computes on each completed table, and indexing."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, holed, quick

import lrbayes as lb

DATA = holed(correlated(120)) - 5


@pytest.fixture(scope="module")
def imputations():
    return quick(lb.MultivariateNormal(), DATA).imputations(6)


def test_derived_columns_are_recomputed_on_each_table(imputations):
    derived = imputations.assign(total=lambda table: table["a"] + table["b"], half="total / 2")
    assert all(np.allclose(table["half"], (table["a"] + table["b"]) / 2) for table in derived)
    assert "total" not in imputations[0] and not derived[0]["total"].equals(derived[1]["total"])


HOLES = DATA.isna()
NOWHERE = HOLES["a"] & False
DERIVED = {
    "rescaled": ({"a": "a * 100"}, HOLES["a"]),
    "replaced by a function": ({"a": lambda t: np.exp(t["a"])}, HOLES["a"]),
    "replaced by another column": ({"a": "b"}, HOLES["b"]),
    "replaced by values": ({"a": np.arange(120.0)}, NOWHERE),
    "a total": ({"new": lambda t: t[["a", "d"]].sum(axis=1)}, HOLES["a"] | HOLES["d"]),
    "the same in every table": ({"new": "a > -99"}, HOLES["a"]),
    "text": ({"new": lambda t: np.where(t["c"] > -99, "up", "down")}, HOLES["c"]),
    "in two steps": ({"half": "b / 2", "new": "half + c"}, HOLES["b"] | HOLES["c"]),
    "centred": ({"a": "a - a.mean()"}, ~NOWHERE),
}


@pytest.mark.parametrize(("rules", "holes"), DERIVED.values(), ids=DERIVED)
def test_table_0_has_a_derived_column_exactly_where_it_is_observed(imputations, rules, holes):
    name = list(rules)[-1]
    derived = imputations.assign(**rules)
    long = derived.to_long(include_original=True)
    original = long.loc[long[".imp"] == 0, name]
    assert original.isna().tolist() == holes.tolist()
    assert original[~holes].tolist() == derived[-1][name][~holes].tolist()
    assert lb.Imputations.from_long(long)[2][name].tolist() == derived[2][name].tolist()


def test_a_condition_keeps_its_terms_name_through_the_long_form(imputations):
    derived = imputations.assign(high="a > -5")
    again = lb.Imputations.from_long(derived.to_long(include_original=True))
    pd.testing.assert_frame_equal(again.pool("b ~ high").table, derived.pool("b ~ high").table)


def test_plots_show_a_replaced_column_on_one_scale(imputations):
    derived = imputations.assign(a="a + 1000")
    assert lb.plots.distributions(derived, "a").get_xlim()[0] > 900
    observed = lb.plots.scatter(derived.assign(twice="2 * b"), "a", "twice").collections[0].get_offsets()
    assert len(observed) == (~HOLES["a"] & ~HOLES["b"]).sum()
    plt.close("all")


def test_neither_later_edits_nor_the_rule_itself_change_the_tables(imputations):
    values = np.zeros(120)
    derived = imputations.assign(w=values, moved=lambda table: table.pop("b"))
    values[:] = 1
    assert not derived[0]["w"].any() and derived[0]["moved"].equals(derived[0]["b"])


def test_an_expression_does_not_overflow_narrow_integers(imputations):
    assert imputations.assign(age=np.full(120, 90, np.int8), square="age * age")[0]["square"].eq(8100).all()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("weight + 1", "weight"),
        ("a +", "backticks"),
        ("a ^ 2", r"power is \*\*"),
        ("", "cannot be computed"),
        ("w = a + 1", "columns"),
        ("@name", "cannot be computed"),
        ([1, 2], "one value for each row"),
        (lambda table: table["weight"], "no column 'weight'"),
        (lambda table: None, "None"),
        (lambda table: table[["a", "b"]], "2 columns"),
        (lambda table: table.groupby(table["a"] > -5)["b"].mean(), "row labels"),
        (pd.Series(range(120), range(1, 121)), "row labels"),
    ],
)
def test_a_faulty_rule_is_explained(imputations, rule, message):
    with pytest.raises(lb.DataError, match=message):
        imputations.assign(w=rule)


def test_slips_in_indexing_and_pooling_are_explained(imputations):
    with pytest.raises(IndexError, match="numbered from 0"):
        imputations[6]
    for slip in (
        lambda: imputations["a"],
        lambda: imputations[:1].pool("a ~ b"),
        lambda: imputations[:0].to_long(),
        lambda: imputations[:0].pool_posteriors(len),
        lambda: imputations.pool(["a ~ b"]),
        lambda: imputations.pool(len, "binomial"),
        lambda: imputations.pool_posteriors("a ~ b"),
    ):
        with pytest.raises((lb.DataError, lb.ModelError)):
            slip()
