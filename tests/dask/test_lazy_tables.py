"""A lazy table has the values of the whole, whatever is selected from it or derived in it."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import correlated, holed, quick

import lrbayes as lb

DATA = holed(correlated(90, 3)).assign(group=np.arange(90) % 4)


@pytest.fixture(scope="module")
def fit():
    return quick(lb.MultivariateNormal(), DATA, exclude="group")


@pytest.fixture(scope="module")
def lazy(fit):
    return fit.imputations(2, dd.from_pandas(DATA, npartitions=3))


def dask_only(table):
    return table.map_partitions(lambda part: part["a"] * 2)


SELECTIONS = {
    "partition": lambda frame: frame.partitions[1].compute(),
    "partitions reversed": lambda frame: frame.partitions[[2, 0]].compute(),
    "loc": lambda frame: frame.loc[35:70].compute(),
    "loc of a list": lambda frame: frame.loc[[40, 80]].compute(),
    "head": lambda frame: frame.head(40, npartitions=2),
    "tail": lambda frame: frame.tail(10),
    "columns": lambda frame: frame[["b"]].partitions[2].compute(),
    "filter": lambda frame: frame[frame["a"] > 0][["c", "a"]].compute(),
    "repartition": lambda frame: frame.repartition(npartitions=6).partitions[4].compute(),
    "delayed": lambda frame: frame.to_delayed()[2].compute(),
    "persisted": lambda frame: frame.partitions[1:].persist().compute(),
}


@pytest.mark.parametrize("select", SELECTIONS.values(), ids=SELECTIONS)
def test_a_selection_has_the_values_of_the_whole(lazy, select):
    derived = lazy.assign(centred="a - a.mean()", scaled=lambda table: table["a"] / table["a"].std())
    for table in (lazy[1], derived[1]):
        part = select(table)
        assert len(part) > 0
        pd.testing.assert_frame_equal(part, table.compute().loc[part.index, part.columns])


def test_a_projection_does_not_change_how_files_are_merged(fit, tmp_path):
    dd.from_pandas(DATA, npartitions=9).to_parquet(tmp_path)
    table = fit.imputations(2, dd.read_parquet(tmp_path)[["a", "b", "c"]])[0]
    whole = table.compute()
    pd.testing.assert_series_equal(table["a"].compute(), whole["a"])
    pd.testing.assert_frame_equal(table.tail(3), whole.tail(3))


def test_equal_partitions_and_other_frames_get_other_noise(fit):
    part = DATA[:30].assign(a=np.nan)
    table = fit.imputations(2, dd.from_map(lambda _: part, [0, 1], meta=part[:0]))[0]
    first, second = (table.partitions[at].compute()["a"] for at in (0, 1))
    relabelled = fit.imputations(2, dd.from_pandas(part.set_axis(part.index + 100), npartitions=1))[0].compute()
    assert (first != second).all()
    assert (first.to_numpy() != relabelled["a"].to_numpy()).all()


RULES = {
    "rows": "log(abs(a) + 1) * `b`",
    "conditions": "0 < a < 2 and group in [1, 2]",
    "mean": "b - b.mean()",
    "median": "b > b.median()",
    "rank": "a.rank()",
    "lag": "a - a.shift(1)",
    "membership": "index in group",
    "function": lambda table: (table["a"] - table["a"].mean()) / table["a"].std(),
    "quantile": lambda table: table["a"] - table["a"].quantile(0.3),
    "groups": lambda table: table.groupby("group")["a"].transform("mean"),
    "cumulative": lambda table: table["a"].cumsum(),
    "window": lambda table: table["a"].rolling(40).mean(),
    "bins": lambda table: pd.qcut(table["a"], 3, labels=["low", "middle", "high"]),
    "numpy": lambda table: np.where(table["a"] > 0, 1, 0),
    "values": np.arange(90.0),
    "series": pd.Series(np.arange(90.0))[::-1],
    "scalar": 3,
}


@pytest.mark.filterwarnings("ignore:.*meta.* is not specified:UserWarning")
@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_a_derived_column_is_that_of_the_whole_table(lazy, rule):
    whole = lazy[1].compute()
    expected = whole.assign(new=whole.eval(rule) if isinstance(rule, str) else rule)
    table = lazy.assign(new=rule)[1]
    pd.testing.assert_frame_equal(table.compute(), expected)
    assert table.dtypes.equals(expected.dtypes)


def test_repeated_labels_and_empty_partitions_keep_their_rows(fit):
    parts = [DATA[:40].reset_index(drop=True), DATA[:0], DATA[40:].reset_index(drop=True)]
    lazy = fit.imputations(2, dd.from_map(lambda at: parts[at], range(3), meta=DATA[:0]))
    table = lazy.assign(rank="a.rank()", centred=lambda one: one["a"] - one["a"].mean(), twice=dask_only)[0].compute()
    np.testing.assert_array_equal(table["rank"], table["a"].rank())
    np.testing.assert_allclose(table["centred"], table["a"] - table["a"].mean())
    np.testing.assert_array_equal(table["twice"], 2 * table["a"])


@pytest.mark.parametrize("rule", ["weight + 1", "a +", "a.nothing()", [1, 2], lambda table: table["weight"]])
def test_a_faulty_rule_is_refused_at_once(lazy, rule):
    with pytest.raises((lb.DataError, lb.ModelError), match="'new'"):
        lazy.assign(new=rule)
