"""Imputations come back from a file as they were."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import correlated, holed, mixed_table, quick, unwarned
from hypothesis import given, settings
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._storage import netcdf

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning", "ignore::lrbayes.DataWarning")
NUMBERS = holed(correlated(30))
MIXED = holed(mixed_table(60))[["x", "visits", "smoker", "pain", "region"]]


@pytest.fixture(scope="module")
def automatic():
    with unwarned():
        return lb.impute(MIXED, m=6, random_seed=1)


@pytest.fixture(scope="module")
def fit():
    return quick(lb.PPCA(1), NUMBERS, draws=10, tune=5)


def reloaded(imputations, folder):
    """The imputations from a file, once their tables are known to be the same."""
    imputations.save(folder / "tables.nc")
    loaded = lb.load(folder / "tables.nc")
    for before, after in zip(imputations, loaded, strict=True):
        assert type(after) is type(before)
        pd.testing.assert_frame_equal(pd.DataFrame(after), pd.DataFrame(before), check_exact=True)
    pd.testing.assert_frame_equal(loaded.to_long(True), imputations.to_long(True), check_exact=True)
    return loaded


def test_the_tables_choices_and_fits_of_impute_come_back(automatic, tmp_path):
    loaded = reloaded(reloaded(automatic, tmp_path), tmp_path)
    pd.testing.assert_frame_equal(loaded.choices.drop(columns="fit"), automatic.choices.drop(columns="fit"))
    for before, after in zip(automatic.choices["fit"], loaded.choices["fit"], strict=True):
        assert (after is None) == (before is None)
        assert (after is loaded.fit) == (before is automatic.fit)
        if before is not None:
            assert after.model == before.model
            assert after.imputations(2)[1].equals(before.imputations(2)[1])
    assert repr(loaded) == repr(automatic)
    assert loaded.pool("x ~ region").table.equals(automatic.pool("x ~ region").table)
    assert len({id(record.data.table) for record in netcdf.load(tmp_path / "tables.nc").fits}) == 1


def test_a_further_table_takes_the_room_of_its_filled_cells(tmp_path):
    imputations = quick(lb.PPCA(1), holed(correlated(2000), 0.02), draws=10, tune=2).imputations(12)
    imputations.fit.save(tmp_path / "fit.nc")
    imputations.save(tmp_path / "tables.nc")
    added = (tmp_path / "tables.nc").stat().st_size - (tmp_path / "fit.nc").stat().st_size
    assert added < imputations[0].to_numpy().nbytes / 2


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.slices(5).filter(lambda which: len(range(5)[which])), st.slices(5))
def test_assigned_columns_follow_their_tables_through_slices(fit, tmp_path_factory, first, second):
    assigned = fit.imputations(5).assign(total="a + b", a=lambda table: table["a"] > 0, group=["x", "y"] * 15)[first]
    loaded = reloaded(assigned, tmp_path_factory.mktemp("slices"))
    for before, after in zip(assigned[second], loaded[second], strict=True):
        assert after.equals(before)
    assert loaded.assign(twice="2 * total")[-1]["twice"].equals(2 * assigned[-1]["total"].rename("twice"))


def test_new_rows_and_skipped_cells_come_back(fit, tmp_path):
    rows = holed(correlated(12, seed=3), 0.4)
    skipped = rows["a"].isna().to_numpy()
    loaded = reloaded(fit.imputations(3, rows, not_applicable={"a": skipped}), tmp_path)
    assert skipped.any()
    assert loaded[0]["a"].isna().equals(rows["a"].isna())
    assert loaded.fit.impute().equals(fit.impute())


@pytest.mark.parametrize("contain", [pd.DataFrame.to_numpy, pl.from_pandas])
def test_the_container_comes_back(contain, tmp_path):
    reloaded(quick(lb.PPCA(1), contain(NUMBERS), draws=3, tune=2).imputations(2), tmp_path)


def test_the_tables_of_another_tool_come_back_without_a_fit(automatic, tmp_path):
    long = automatic.to_long(include_original=True)
    for foreign in (lb.Imputations.from_tables(list(automatic)), lb.Imputations.from_long(long)):
        loaded = reloaded(foreign, tmp_path)
        assert (loaded.fit, loaded.choices, loaded.diagnostics) == (None, None, None)


def test_what_cannot_be_saved_is_refused_and_leaves_the_old_file(fit, tmp_path):
    path = tmp_path / "tables.nc"
    path.write_text("old")
    with pytest.raises(lb.DataError, match="'odd' from assign"):
        fit.imputations(2).assign(odd=np.array([object()] * 30)).save(path)
    with pytest.raises(lb.DataError, match="empty slice"):
        fit.imputations(2)[:0].save(path)
    lazy = fit.imputations(2, dd.from_pandas(NUMBERS, npartitions=2))
    for write in (lazy.save, lazy.report):
        with pytest.raises(lb.ModelError, match=r"Dask DataFrame.*to_parquet"):
            write(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
