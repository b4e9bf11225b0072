"""Sets of dummy columns are found, and independent flags are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, correlated, holed, needs_shared

import lrbayes as lb
from lrbayes._data.dummies import DummySet, find_dummy_sets


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(one.message) for one in caught]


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
