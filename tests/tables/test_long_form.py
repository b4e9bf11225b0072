"""The long form, and the tables of other tools."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import correlated, holed, quick
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb

DATA = holed(correlated(120)) - 5


@pytest.fixture(scope="module")
def imputations():
    return quick(lb.MultivariateNormal(), DATA).imputations(6)


def test_the_long_form_and_other_tools_tables_round_trip(imputations):
    long = imputations.to_long(include_original=True)
    pd.testing.assert_frame_equal(long.query("`.imp` == 0").drop(columns=[".imp", ".id"]), DATA)
    for again in (lb.Imputations.from_long(long), lb.Imputations.from_tables(imputations), imputations[:]):
        pd.testing.assert_frame_equal(again.to_long(include_original=True), long)
    assert imputations[-1].equals(imputations[5])
    with pytest.raises(lb.DataError, match="Table 1"):
        lb.Imputations.from_tables([DATA, DATA.iloc[1:]])


def example(m=11):
    """A table with holes in its last rows, and m completed ones."""
    rng = np.random.default_rng(0)
    whole = correlated(24, 2).assign(flag=rng.random(24) < 0.5, g=pd.Categorical(["lo", "hi"] * 12, ["lo", "hi"]))
    data = whole.assign(a=whole["a"].mask(whole.index >= 18))
    return data, [whole.assign(a=data["a"].fillna(pd.Series(rng.normal(size=24)))) for _ in range(m)]


ORIGINAL, TABLES = example()
LONG = lb.Imputations.from_tables(TABLES, ORIGINAL).to_long(include_original=True)


def assert_is_the_example(found):
    pd.testing.assert_frame_equal(found.to_long(include_original=True).drop(columns=".id"), LONG.drop(columns=".id"))


NUMBERS = {
    "floats": lambda imp: imp.astype(float),
    "nullable": lambda imp: imp.astype("Int8"),
    "Arrow": lambda imp: imp.astype("int16[pyarrow]"),
    "text": lambda imp: imp.astype(str),
    "objects": lambda imp: imp.astype(str).astype(object),
    "floats as text": lambda imp: " " + imp.astype(float).astype(str),
    "bytes": lambda imp: imp.map(lambda number: b"%d" % number),
    "a factor": lambda imp: imp.astype(str).astype("category"),
    "unused levels": lambda imp: pd.Categorical(imp, range(20, -1, -1)),
    "a factor's codes": lambda imp: imp + 1,
    "names": lambda imp: ("imp" + imp.astype(str)).replace("imp0", "original"),
    "SPSS's label": lambda imp: imp.astype(object).replace(0, "Original data"),
}


@pytest.mark.parametrize("numbers", NUMBERS.values(), ids=NUMBERS)
def test_the_tables_may_be_numbered_in_any_dtype(numbers):
    assert_is_the_example(lb.Imputations.from_long(LONG.assign(**{".imp": numbers(LONG[".imp"])})))


@given(seed=st.integers(0, 999))
def test_the_lines_may_be_in_any_order(seed):
    assert_is_the_example(lb.Imputations.from_long(LONG.sample(frac=1, random_state=seed)))


def stata():
    long = LONG.rename(columns={".imp": "_mi_m", ".id": "_mi_id"})
    return long.assign(_mi_id=long["_mi_id"] + 1, _mi_miss=(1.0 * long["a"].isna()).where(long["_mi_m"] == 0))


def test_statas_styles_are_read(tmp_path):
    flong = stata().sort_values(["_mi_id", "_mi_m"])
    mlong = stata().query("_mi_m == 0 or _mi_id > 18")
    for long in (flong, mlong, mlong.drop(columns="_mi_miss")):
        assert_is_the_example(lb.Imputations.from_long(long))
    mlong.to_stata(tmp_path / "mlong.dta", write_index=False)
    again = lb.Imputations.from_long(pd.read_stata(tmp_path / "mlong.dta"))
    np.testing.assert_allclose(again.pool("a ~ b + g").table, lb.Imputations.from_long(LONG).pool("a ~ b + g").table)


def test_other_layouts_are_read():
    assert_is_the_example(lb.Imputations.from_long(LONG.set_index([".imp", ".id"])))
    assert_is_the_example(lb.Imputations.from_long(LONG.drop(columns=".id").rename(columns={".imp": "Imputation_"})))
    assert_is_the_example(lb.Imputations.from_long(LONG.assign(**{".id": range(len(LONG))})))
    assert_is_the_example(lb.Imputations.from_long(LONG.rename(columns={".imp": "m", ".id": "i"}), imp="m", id="i"))
    assert len(lb.Imputations.from_long(pl.from_pandas(LONG))) == 11


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(np.arange(24)[::-1]),
        pd.Index(list("abcdefghijkl") * 2),
        pd.MultiIndex.from_product([["x", "y"], range(12)]),
    ],
    ids=["reversed", "repeated", "two levels"],
)
def test_any_index_comes_back_in_its_order(index):
    tables = [table.set_axis(index) for table in TABLES]
    again = lb.Imputations.from_long(lb.Imputations.from_tables(tables).to_long(include_original=True))
    assert list(again[3].index) == list(index)
    pd.testing.assert_frame_equal(again[3].reset_index(drop=True), TABLES[3])


def test_tables_counted_from_zero_lose_none():
    with pytest.warns(lb.DataWarning, match="one more imputation"):
        found = lb.Imputations.from_long(LONG[LONG[".imp"] > 0].assign(**{".imp": lambda t: t[".imp"] - 1}))
    assert_is_the_example(found)


def test_shuffled_rows_without_labels_are_warned_of():
    with pytest.warns(lb.DataWarning, match="'b' in other orders"):
        lb.Imputations.from_long(LONG.drop(columns=".id").sample(frac=1, random_state=0))


@pytest.mark.parametrize(
    ("long", "message"),
    [
        (ORIGINAL, "'.imp'"),
        (LONG[LONG[".imp"] == 0], "only the data"),
        (LONG.assign(**{".imp": LONG[".imp"].mask(LONG.index == 40)}), "empty cells"),
        (LONG.drop(index=50), "tables 0 and 2 has the rows whose '.id' is 2"),
        (LONG.drop(index=50, columns=".id"), "0 in 24 lines but 2 in 23"),
        (pd.concat([LONG, LONG.iloc[[50]]]), "but 2 in 25"),
        (stata().query("_mi_m == 0 or _mi_id > 19"), "incomplete"),
    ],
)
def test_a_faulty_long_form_is_explained(long, message):
    with pytest.raises(lb.DataError, match=message):
        lb.Imputations.from_long(long)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (LONG, "from_long"),
        (3, "list of"),
        ([], "list of"),
        (dict(enumerate(TABLES)), "list of"),
        ([ORIGINAL, *TABLES], "Table 0 .* no imputation"),
        ([TABLES[0], TABLES[1].drop(columns="b")], "columns 'b'"),
    ],
)
def test_faulty_tables_are_explained(tables, message):
    with pytest.raises(lb.DataError, match=message):
        lb.Imputations.from_tables(tables)


def test_a_declared_order_survives_a_table_that_lacks_a_level():
    columns = [
        pd.Categorical(["lo", "hi", last], ["lo", "mid", "hi"]).remove_unused_categories() for last in ("hi", "mid")
    ]
    found = lb.Imputations.from_tables([pd.DataFrame({"g": column, "list": [[1], [2], [3]]}) for column in columns])
    assert list(found[0]["g"].cat.categories) == ["lo", "mid", "hi"] and found[1]["g"].tolist() == ["lo", "hi", "mid"]
