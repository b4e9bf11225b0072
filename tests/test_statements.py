"""What the library says of a table or a fit is true, and it keeps quiet when there is nothing to say."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, correlated, holed, needs_shared, quick, unwarned

import lrbayes as lb
from lrbayes._data.dummies import DummySet, find_dummy_sets

SHORT = {"draws": 100, "tune": 100, "chains": 2, "random_seed": 0}


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(one.message) for one in caught]


def mostly_missing():
    data = correlated(100, 3)
    return data.assign(a=data["a"].where(data.index < 15))


def test_tables_beyond_the_effective_draws_are_warned_of(tmp_path):
    fit = quick(lb.MultivariateNormal(), mostly_missing(), draws=40)
    ess = int(fit.diagnostics.min_ess)
    assert 1 <= ess < 10
    assert not warnings_of(lambda: fit.imputations(ess))
    with pytest.warns(lb.ConvergenceWarning, match=f"only {ess} effective draws.*{ess + 1} tables"):
        fit.imputations(ess + 1)
    fit.report(tmp_path / "report.html", checks=False)
    assert "10 tables" not in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("grid", [{"deltas": [1]}, {"slopes": [1]}])
def test_a_sensitivity_analysis_warns_of_them_once(grid):
    model = lb.MultivariateNormal()
    said = warnings_of(lambda: lb.sensitivity(model, mostly_missing(), "a ~ 1", column="a", m=60, **grid, **SHORT))
    assert sum("for 60 tables" in text for text in said) == 1


@pytest.mark.parametrize(
    ("arguments", "unit"),
    [
        ({"column": "a", "deltas": [1]}, "the units of 'a'"),
        ({"column": "n", "deltas": [1]}, "latent standard deviations of 'n'"),
        (
            {"column": {"a": 2, "n": 1}, "deltas": [1]},
            "the units of 'a' (times 2) and latent standard deviations of 'n'",
        ),
        ({"column": "a", "slopes": [1]}, "log odds of a hole per standard deviation of 'a'"),
    ],
)
def test_a_sensitivity_result_names_its_unit(arguments, unit):
    data = holed(correlated(60, 2).assign(n=np.arange(60) % 4))
    with unwarned():
        result = lb.sensitivity(lb.PPCA(1, columns={"n": lb.Count()}), data, "a ~ 1", m=2, **arguments, **SHORT)
    assert result.unit == unit
    assert unit in " ".join(repr(result).split())
    assert unit in result.plot().get_xlabel().replace("\n", " ")


COMPLETE = correlated(150, 4)
HOLED = holed(COMPLETE)
REDUNDANT = {
    "the same holes": 2.54 * HOLED["b"],
    "no holes": 32 + 1.8 * COMPLETE["b"],
    "holes of its own": holed(-COMPLETE["b"], 0.5, seed=2),
    "a total": holed(COMPLETE["a"] + COMPLETE["c"] + 0.01 * COMPLETE["d"], seed=3),
}


@pytest.mark.parametrize("column", REDUNDANT.values(), ids=REDUNDANT)
def test_a_redundant_column_leaves_littles_test_as_it_is(column):
    with pytest.warns(lb.DataWarning, match="leaves out 'extra'"):
        found = lb.mcar_test(HOLED.assign(extra=column))
    expected = lb.mcar_test(HOLED)
    assert found.df == expected.df
    assert found.statistic == pytest.approx(expected.statistic)


def test_a_redundant_column_stays_if_no_other_has_holes_and_so_does_a_close_one():
    with pytest.warns(lb.DataWarning, match="leaves out 'b'"):
        assert lb.mcar_test(COMPLETE.assign(extra=2 * HOLED["b"])).df == 3
    noise = np.random.default_rng(0).normal(0, 0.05, 150)
    assert lb.mcar_test(COMPLETE.assign(extra=HOLED["b"] + noise)).df == 4


def dummies(levels="abcd", seed=0, rows=200, **options):
    rng = np.random.default_rng(seed)
    table = pd.get_dummies(rng.choice(list(levels), rows), **({"dtype": float} | options))
    return table.mask(np.tile(rng.random((rows, 1)) < 0.2, table.shape[1]))


DUMMIES = {
    "a stem": (dummies(prefix="mode"), False),
    "two levels": (dummies("mf"), False),
    "nullable booleans": (dummies(dtype="boolean"), False),
    "objects": (dummies(dtype=bool), False),
    "holes in single cells": (holed(dummies()), False),
    "an unused level": (holed(dummies(prefix="mode").assign(mode_e=0.0)), False),
    "no reference": (dummies("abc", drop_first=True), True),
    "no reference, and single holes": (holed(dummies("abc", prefix="mode", drop_first=True)), True),
    "no reference, and nothing else in common": (holed(dummies(rows=600, drop_first=True)), True),
}


@pytest.mark.parametrize(("columns", "dropped"), DUMMIES.values(), ids=DUMMIES)
def test_the_dummies_of_a_category_are_found_among_other_columns(columns, dropped):
    rng = np.random.default_rng(1)
    table = columns.assign(flag=rng.random(len(columns)) < 0.3, x=rng.normal(size=len(columns)))
    assert find_dummy_sets(table, table.columns) == [DummySet(tuple(columns), dropped)]


def test_two_categories_stay_apart():
    first = dummies("abcdefghijkl", prefix="is_town")
    second = dummies("xyz", seed=1, prefix="is_job", drop_first=True)
    table = first.join(second)
    assert find_dummy_sets(table, table.columns) == [DummySet(tuple(first), False), DummySet(tuple(second), True)]
    (text,) = [text for text in warnings_of(lambda: lb.classical.impute(first, "mean")) if "dummies" in text]
    assert all(name in text for name in first)


@pytest.mark.parametrize("rate", [0.01, 0.05, 0.3])
def test_independent_flags_are_no_category(rate):
    rng = np.random.default_rng(0)
    flags = holed(pd.DataFrame(1.0 * (rng.random((200, 60)) < rate)).add_prefix("has_"))
    male = rng.random(200) < 0.5
    table = flags.assign(male=male, pregnant=~male & (rng.random(200) < 0.4))
    assert find_dummy_sets(table, table.columns) == []


def test_dummies_are_warned_of_only_if_they_will_be_filled():
    table = correlated(200, 2).join(dummies(prefix="mode"))
    said = warnings_of(lambda: lb.fit(lb.PPCA(1), table, "map"))
    assert sum("'mode_a', 'mode_b', 'mode_c', 'mode_d' look like" in text for text in said) == 1
    lb.fit(lb.PPCA(1), table.dropna(), "map")
    lb.fit(lb.PPCA(1), table, "map", exclude=list(table.filter(like="mode")))


@needs_shared
def test_real_tables_raise_no_false_alarm_of_dummies():
    paths = sorted((SHARED / "data").rglob("*.csv"))
    assert paths
    for path in paths:
        table = pd.read_csv(path)
        for own in (table, holed(table)):
            assert find_dummy_sets(own, own.columns) == [], path.name
