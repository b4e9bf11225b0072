"""What saves also loads, and a damaged file never gives other numbers."""

import datetime
import decimal
import fractions
import re
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from dateutil import relativedelta, tz
from helpers import correlated, holed, quick
from pandas.tseries.holiday import USFederalHolidayCalendar

import lrbayes as lb

DATA = holed(correlated(12, 3))
UNSEALED = Path(__file__).parents[1] / "saved" / "format_1.nc"


def saved_and_loaded(data, folder, **options):
    fit = quick(lb.PPCA(1), data, "map", **options)
    fit.save(folder / "fit.nc")
    return fit.impute(), lb.load(folder / "fit.nc").impute()


def times(freq="MS", **options):
    return pd.date_range("2020-01-15", periods=12, freq=freq, **options)


HOUR = datetime.timedelta(hours=1)
LABELS = {
    "holidays": times(pd.offsets.CustomBusinessDay(holidays=["2020-01-20"], weekmask="Mon Tue Sat")),
    "a calendar": times(pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())),
    "opening hours": times(pd.offsets.BusinessHour(start="08:00", end="12:00")),
    "mid-month": times(pd.DateOffset(months=1)),
    "Mondays": pd.date_range("2020-01-13", periods=12, freq=pd.DateOffset(weeks=1, weekday=relativedelta.MO)),
    "Easter": times(pd.offsets.Easter()),
    "seconds": times(unit="s"),
    "named zone": times(tz="Europe/Oslo"),
    "dateutil zone": times(tz=tz.gettz("Europe/Oslo")),
    "dateutil offset": times(tz=tz.tzoffset("east", 3600)),
    "dateutil UTC": times(tz=tz.tzutc()),
    "local zone": times(tz=tz.tzlocal()),
    "negative offset": times(tz=datetime.timezone(-3.5 * HOUR)),
    "durations": pd.timedelta_range("1h", periods=12, freq="90min"),
    "periods": pd.period_range("2020", periods=12, freq="Q-MAR"),
    "intervals": pd.interval_range(0.5, periods=12, closed="left"),
    "zoned intervals": pd.IntervalIndex.from_arrays(times(tz=tz.tzutc()), times(tz=tz.tzutc()) + HOUR),
    "bins": pd.CategoricalIndex(pd.cut(np.arange(12), 3)),
    "levels": pd.MultiIndex.from_arrays([times(tz=tz.tzoffset(None, 60)), ["b", "a"] * 6], names=[("x", 1), None]),
    "mixed": pd.Index([None, np.nan, (1, "a"), decimal.Decimal("1.5"), fractions.Fraction(1, 3), b"\0"] * 2),
    "nullable": pd.Index([2**63 + 1, None] * 6, dtype="UInt64"),
    "arrow": pd.Index([datetime.date(2020, 1, 1), None] * 6, dtype="date32[pyarrow]"),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_an_index_and_a_column_come_back_exactly(labels, tmp_path):
    data = DATA.set_axis(labels).assign(extra=labels.to_flat_index())
    before, after = saved_and_loaded(data, tmp_path, exclude="extra")
    pd.testing.assert_frame_equal(after, before, check_exact=True)
    assert getattr(after.index, "freq", None) == getattr(labels, "freq", None)


def test_a_fixed_offset_gains_no_summer_time_from_its_name(tmp_path):
    index = times(tz=datetime.timezone(HOUR, "CET"))
    after = saved_and_loaded(DATA.set_axis(index), tmp_path)[1]
    assert {time.utcoffset() for time in after.index} == {HOUR}


def test_attrs_and_nested_cells_come_back(tmp_path):
    data = DATA.assign(nested=[[1, np.nan], {"a": None}, np.arange(2), {1, 2}] * 3)
    data.attrs = {"source": Path("a.csv"), 1: {"codes": {-9, -8}, "waves": range(3)}, "weight": np.float32(2)}
    before, after = saved_and_loaded(data, tmp_path, exclude="nested")
    assert after.attrs == data.attrs
    assert repr(after["nested"]) == repr(before["nested"])


@pytest.mark.parametrize("name", ["named zone", "periods", "bins", "mid-month"])
def test_the_coordinates_of_a_data_array_come_back(name, tmp_path):
    before, after = saved_and_loaded(xr.DataArray(DATA.set_axis(LABELS[name]), dims=["row", "item"]), tmp_path)
    xr.testing.assert_identical(after, before)


def test_an_arrow_table_comes_back(tmp_path):
    before, after = saved_and_loaded(pa.table(DATA), tmp_path)
    assert after.equals(before)


def with_attrs(attrs):
    data = DATA.assign(extra=0)
    data.attrs = attrs
    return data


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_attrs({"reader": print}), "attrs"),
        (with_attrs({"record": np.zeros(1, [("x", float)])}), "attrs"),
        (DATA.assign(extra=times(tz=tz.tzoffset("it's", 60))), "would not load"),
        (pl.from_pandas(DATA).with_columns(extra=pl.Series([object()] * 12, dtype=pl.Object)), "'extra'"),
    ],
)
def test_what_would_not_load_is_refused_and_leaves_the_old_file(data, message, tmp_path):
    (tmp_path / "fit.nc").write_text("old")
    with pytest.raises(lb.DataError, match=message):
        saved_and_loaded(data, tmp_path, exclude="extra")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def test_damage_anywhere_is_an_error(tmp_path):
    saved_and_loaded(DATA, tmp_path)
    path = tmp_path / "fit.nc"
    whole = path.read_bytes()
    ending = range(len(whole) - 64, len(whole))
    damaged = [flipped(whole, at) for at in [*range(0, len(whole), 97), *ending]]
    damaged += [whole[:at] for at in ending]
    damaged += [whole + b"\n", whole[:-512] + bytes(512), flipped(flipped(whole, len(whole) - 40), len(whole) // 2)]
    for content in damaged:
        path.write_bytes(content)
        with pytest.raises(lb.DataError, match="truncated or damaged"):
            lb.load(path)


def test_a_sealed_file_is_netcdf_and_an_edit_shows(tmp_path):
    saved_and_loaded(DATA, tmp_path)
    with xr.open_dataset(tmp_path / "fit.nc", group="draws", engine="h5netcdf") as draws:
        assert draws["mean"].shape == (1, 1, 3)
    with h5py.File(tmp_path / "fit.nc", "a") as file:
        file["draws/mean"][0, 0, 0] = 5.0
    with pytest.raises(lb.DataError, match="damaged"):
        lb.load(tmp_path / "fit.nc")


def all_draws(path):
    posterior = lb.load(path)._posterior
    return posterior.variables() | posterior.draws.trace._asdict()


def test_damage_to_the_index_of_a_file_without_a_seal_gives_no_other_numbers(tmp_path):
    whole = UNSEALED.read_bytes()
    expected = all_draws(UNSEALED)
    refused = 0
    for node in re.finditer(b"TREE", whole):
        # The count of entries; then the first entry's size, its filters, and its place in the variable.
        for offset in (6, 24, 28, 32, 40):
            (tmp_path / "fit.nc").write_bytes(flipped(whole, node.start() + offset))
            try:
                np.testing.assert_equal(all_draws(tmp_path / "fit.nc"), expected)
            except lb.DataError:
                refused += 1
    assert refused > 20
