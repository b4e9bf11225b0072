"""Containers, labels, dtypes and awkward numeric tables."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from helpers import BLOCKS, FACTOR_MODELS, correlated, each, holed, quick
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb

DATA = holed(correlated(60)) - 5
MODEL = lb.PPCA(1)
EXPECTED = pytest.fixture(name="expected", scope="module")(lambda: quick(MODEL, DATA).imputations(2)[1].to_numpy())


def second(data, model=MODEL, **options):
    return quick(model, data, **options).imputations(2)[1]


def test_arrays(expected):
    np.testing.assert_array_equal(second(DATA.to_numpy()), expected)
    masked = second(np.ma.masked_array(DATA.fillna(-99).to_numpy(), DATA.isna()))
    assert np.ma.isMaskedArray(masked) and not masked.mask.any()
    np.testing.assert_array_equal(masked, expected)
    assert second(DATA.to_numpy("float32")).dtype == np.float32
    assert second(np.ma.masked_array(DATA.fillna(0).to_numpy("int16"), DATA.isna())).dtype == np.int16


def test_xarray(expected):
    array = xr.DataArray(DATA, dims=("site", "gene"), name="level", attrs={"unit": "mM"})
    xr.testing.assert_identical(second(array), array.copy(data=expected))


def test_polars(expected):
    frame = pl.from_pandas(DATA).with_columns(pl.col("a").fill_null(np.nan), day=pl.date(2020, 1, 1))
    filled = second(frame, exclude="day")
    assert filled.schema == frame.schema
    np.testing.assert_array_equal(filled.drop("day").to_numpy(), expected)
    mixed = frame.with_columns(
        pl.col("b").cast(pl.Int16), pl.col("c").cast(pl.Float32), d=pl.col("d") > -2,
        e=(pl.col("e") > -1).cast(pl.String).cast(pl.Enum(["true", "false"])),
    )  # fmt: skip
    filled = second(mixed, exclude="day")
    assert filled.schema == mixed.schema and not any(filled.null_count().row(0))


def test_blocks_are_joined_by_label():
    complete = correlated(60).assign(a=lambda table: (table["a"] * 100).astype("int32")).rename(index="r{}".format)
    left, right = complete[BLOCKS["left"]].iloc[10:], complete[BLOCKS["right"]].iloc[:50].sample(frac=1, random_state=0)
    filled = quick(lb.PCCA(rank=1), {"left": left, "right": right}).impute()
    assert list(filled) == ["left", "right"] and set(filled["left"].index) == set(complete.index)
    for name, given_ in (("left", left), ("right", right)):
        pd.testing.assert_frame_equal(filled[name].loc[given_.index], given_)
    assert np.corrcoef(filled["left"].loc[complete.index[:10], "b"], complete["b"][:10])[0, 1] > 0.5


def test_blocks_may_share_column_names_but_not_repeat_row_labels():
    blocks = {"x": DATA.to_numpy()[:, :2], "y": DATA.to_numpy()[:, 2:]}
    assert {name: block.shape for name, block in second(blocks, lb.PCCA(rank=1)).items()} == {
        "x": (60, 2),
        "y": (60, 3),
    }
    with pytest.raises(lb.DataError, match="'x' repeats"):
        quick(lb.PCCA(), {"x": DATA.iloc[[0, 0, 1], :2], "y": DATA.iloc[:, 2:]})


INDEXES = [
    pd.Index(np.random.default_rng(0).permutation(60), name="id"),
    pd.Index(["x", "y"] * 30),
    pd.MultiIndex.from_product([range(6), list("abcdefghij")], names=["g", "h"]),
]
COLUMNS = [pd.Index([0, "body mass", "a/b", 2.5, ""]), pd.MultiIndex.from_tuples([(j // 2, j) for j in range(5)])]


@given(index=st.sampled_from(INDEXES), columns=st.sampled_from(COLUMNS))
def test_labels_are_restored_exactly(index, columns, expected):
    data = DATA.set_axis(index).set_axis(columns, axis=1)
    fit = quick(MODEL, data)
    pd.testing.assert_frame_equal(fit.imputations(2)[1], pd.DataFrame(expected, index, columns))
    assert set(fit.intervals()["column"]) == set(columns) and set(fit.intervals()["row"]) <= set(index)
    assert list(fit.moments()["column"].to_numpy()) == list(columns)
    assert len(fit.summary()) == 20 and fit.scores().sizes["row"] == 60 and len(fit.imputations(2).to_long()) == 120


@pytest.mark.filterwarnings("ignore::lrbayes.DataWarning")
@pytest.mark.parametrize("dtype", ["Int64", "UInt8", "Float32", "float32", "int64[pyarrow]", "double[pyarrow]", object])
def test_dtypes_are_kept(dtype):
    data = DATA.assign(a=(DATA["a"] + 6).abs().round().astype(dtype))
    for filled in (second(data), quick(MODEL, data).impute()):
        assert filled.dtypes.equals(data.dtypes) and filled.notna().all(axis=None)
        assert filled["a"][data["a"].notna()].equals(data["a"].dropna()) and filled["a"].max() < 20


def test_none_and_na_are_holes_too(expected):
    data = DATA.astype(object)
    data["a"], data["b"] = data["a"].where(DATA["a"].notna(), None), data["b"].where(DATA["b"].notna(), pd.NA)
    np.testing.assert_array_equal(second(data).to_numpy(float), expected)


def test_nothing_is_shared_between_tables_or_with_the_input():
    data = DATA.assign(kept=1.0 * np.arange(60))
    before, imputations = data.copy(), quick(MODEL, data, exclude="kept").imputations(2)
    first, other = imputations[0].copy(), imputations[1].copy()
    edited = imputations[0]
    edited.iloc[:, :] = 0.0
    pd.testing.assert_frame_equal(data, before)
    data.iloc[:, :] = 1.0
    pd.testing.assert_frame_equal(imputations[0], first)
    pd.testing.assert_frame_equal(imputations[1], other)


@each(
    {
        "FactorAnalysis": lb.FactorAnalysis(2),
        "normal": lb.MultivariateNormal(),
        "PCCA": lb.PCCA(BLOCKS, 1),
        "DP": lb.DPMixture(4),
    }
)
@pytest.mark.parametrize("noise", [0, 1e-3])
def test_an_exact_relation_is_kept(model, noise):
    complete = correlated(100) - 5
    data = holed(complete.assign(b=3 * complete["a"] + noise * np.random.default_rng(0).normal(size=100)))
    filled = second(data, model, tune=200)
    assert (filled["b"] - 3 * filled["a"]).abs().max() < 0.01 * data["b"].std()
    assert filled["a"][data["a"].isna() & data["b"].isna()].std() > 0.1


def test_a_constant_column_is_filled_with_a_warning():
    with pytest.warns(lb.DataWarning, match="'c' is constant"):
        fit = quick(MODEL, DATA.assign(c=DATA["c"] * 0 + 7))
    assert (fit.impute()["c"] == 7).all() and (fit.imputations(2)[0]["c"] == 7).all()
    assert (fit.intervals().query("column == 'c'")[["lower", "upper"]] == 7).all(axis=None)
    assert (fit.moments()["mean"].sel(column="c") == 7).all()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(c=np.nan), r"'c' has no observed.*exclude"),
        (DATA.assign(c=[1.0] + [np.nan] * 59), r"'c' has only one.*exclude"),
        (DATA.assign(c=DATA["c"].mask(DATA.index == 7, np.inf)), "'c' is infinite in row 7"),
        (DATA.set_axis(list("abcda"), axis=1), "unique.*'a'"),
        (DATA.iloc[:0], "empty"),
        (DATA["a"].to_numpy(), "dimensions"),
        ("table.csv", "read_table"),
        ({"a": [1.0, 2.0]}, "pd.DataFrame"),
    ],
)
def test_unusable_tables_are_refused_by_name(data, message):
    with pytest.raises(lb.DataError, match=message):
        lb.fit(MODEL, data)


def test_an_empty_row_is_drawn_from_the_predictive_distribution():
    data = correlated(300).reindex(range(301))
    cells = quick(lb.MultivariateNormal(), data).intervals()
    np.testing.assert_allclose(cells["sd"], data.std(), rtol=0.03)
    assert (np.abs(cells["mean"].to_numpy() - data.mean()) < data.sem()).all()


def test_cells_that_do_not_apply_stay_empty():
    void = DATA["a"].isna() & (DATA.index < 30)
    fit = quick(MODEL, DATA, not_applicable={"a": void})
    for filled in (fit.impute(), fit.imputations(2)[0]):
        assert filled["a"].isna().equals(void.rename("a")) and filled.drop(columns="a").notna().all(axis=None)
    assert len(fit.intervals()) == DATA.isna().sum().sum() - void.sum()
    with pytest.warns(lb.DataWarning, match=f"leaves out {void.sum()} rows"):
        fit.imputations(2).pool("a ~ b")
    with pytest.raises(lb.DataError, match="has a value"):
        quick(MODEL, DATA, not_applicable={"a": lambda table: table.index < 30})


@each({"PPCA": lb.PPCA(), "FactorAnalysis": lb.FactorAnalysis(2), "normal": lb.MultivariateNormal()})
def test_thirty_rows_and_two_hundred_columns(model):
    complete = correlated(30, 200)
    data = holed(complete, 0.1)
    errors = (quick(model, data, draws=15, tune=25, chains=1).impute() - complete) / complete.std()
    assert np.sqrt(np.mean(errors.to_numpy()[data.isna()] ** 2)) < 0.7


@each(FACTOR_MODELS)
def test_units_do_not_matter(model):
    scale, shift = np.array([1e9, 1, 1e-8, 1, 1e150]), np.array([0, 0, 0, 1e9, 0])
    plain, odd = (lb.fit(model, data, "map", random_seed=0).impute() for data in (DATA, DATA * scale + shift))
    np.testing.assert_allclose((odd - shift) / scale, plain, atol=1e-3)


@pytest.mark.parametrize("method", ["gibbs", "em", "bootstrap"])
@each({"PPCA": lb.PPCA(), "normal": lb.MultivariateNormal(), "DP": lb.DPMixture(3)})
def test_no_holes_one_column_and_no_complete_row(model, method):
    complete = correlated(40, 3)
    fit = quick(model, complete, method)
    pd.testing.assert_frame_equal(fit.impute(), complete)
    assert fit.intervals().shape == (0, 6)
    for data in (DATA[["a"]], complete.mask(np.eye(3, dtype=bool)[np.arange(40) % 3])):
        assert np.isfinite(quick(model, data, method).impute()).all(axis=None)


@each({"PPCA": lb.PPCA(9), "FactorAnalysis": lb.FactorAnalysis(10), "auto": lb.FactorAnalysis()})
def test_pure_noise_is_not_overfitted(model):
    complete = pd.DataFrame(np.random.default_rng(0).normal(size=(100, 10)))
    data = holed(complete)
    errors = [
        np.sqrt(((x - complete) ** 2).sum().sum()) for x in (quick(model, data).impute(), data.fillna(data.mean()))
    ]
    assert errors[0] < 1.03 * errors[1]


def test_stacked_imputations_are_not_fitted_as_one_table_unremarked():
    long = quick(lb.PPCA(1), holed(correlated())).imputations(2).to_long(include_original=True)
    with pytest.warns(lb.DataWarning, match="from_long"):
        lb.fit(lb.PPCA(1), long, "map", exclude=".id")
