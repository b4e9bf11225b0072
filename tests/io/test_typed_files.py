"""Files that bring their own types: SPSS, Stata, SAS and Parquet."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import lrbayes as lb


@pytest.fixture
def spss(tmp_path):
    def write(values, labels=None, **options):
        path = str(tmp_path / "table.sav")
        pyreadstat.write_sav(
            pd.DataFrame({"x": values}), path, variable_value_labels=labels and {"x": labels}, **options
        )
        return path

    return write


def levels(column):
    return list(column.cat.categories), column.cat.codes.tolist()


def test_spss_user_missing_values_are_holes_and_no_levels(spss):
    path = spss([1, 2, 8, 97], {1: "yes", 2: "no", 8: "refused"}, missing_ranges={"x": [8, {"lo": 90, "hi": 99}]})
    assert levels(lb.read_table(path)["x"]) == (["yes", "no"], [0, 1, -1, -1])


def test_statas_extended_missing_values_are_holes_among_numbers(tmp_path):
    path = str(tmp_path / "table.dta")
    frame = pd.DataFrame({"age": [31, "a", 45, "b"]})
    labels = {"age": {"a": "refused"}}
    pyreadstat.write_dta(frame, path, missing_user_values={"age": ["a", "b"]}, variable_value_labels=labels)
    pd.testing.assert_frame_equal(lb.read_table(path), pd.DataFrame({"age": [31, np.nan, 45, np.nan]}))


def test_a_code_matches_in_single_precision(tmp_path):
    pd.DataFrame({"x": np.float32([1.5, -99.9, -99.8])}).to_stata(tmp_path / "table.dta", write_index=False)
    assert lb.read_table(tmp_path / "table.dta", na_values=[-99.9])["x"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize("code", [3, "3", "Don't know"])
def test_a_labelled_value_is_missing_by_its_code_or_its_label(spss, code):
    path = spss([2, 1, 3], {1: "yes", 2: "no", 3: "Don't know"})
    with pytest.warns(lb.DataWarning, match=r"'x', \"Don't know\" \(code '3'\) counts as observed.*na_values"):
        lb.read_table(path)
    assert levels(lb.read_table(path, na_values=[code])["x"]) == (["yes", "no"], [1, 0, -1])


def test_an_unlabelled_code_is_all_that_keeps_a_column_from_being_a_category(spss):
    path = spss([1, 2, 3, 4], {1: "north", 2: "south", 3: "east"})
    with pytest.warns(lb.DataWarning, match="'x' was read as numbers, because 4 has no label"):
        assert lb.read_table(path)["x"].tolist() == [1, 2, 3, 4]
    assert levels(lb.read_table(path, na_values=4)["x"]) == (["north", "south", "east"], [0, 1, 2, -1])
    assert lb.read_table(path, text="x")["x"].tolist() == ["north", "south", "east", "4"]


def test_a_scale_with_labelled_ends_stays_numbers(spss):
    assert lb.read_table(spss([1, 2, 3, 4, 5], {1: "never", 5: "always"}))["x"].tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize("code", [0, 999])
def test_a_labelled_code_among_numbers_draws_one_warning(spss, code):
    with pytest.warns(lb.DataWarning, match=f"{code}.*na_values") as caught:
        lb.read_table(spss([31, 45, 52, code], {code: "Refused"}))
    assert len(caught) == 1


def test_values_that_share_a_label_stay_apart(spss):
    path = spss([1, 2, 3], {1: "car", 2: "other", 3: "other"})
    assert levels(lb.read_table(path)["x"]) == (["car", "other (2)", "other (3)"], [0, 1, 2])


def test_labelled_text_with_a_hole(spss):
    assert levels(lb.read_table(spss(["m", "", "f"], {"f": "female", "m": "male"}))["x"]) == (
        ["female", "male"],
        [1, -1, 0],
    )


@pytest.mark.parametrize(
    ("shown_as", "stored", "expected"),
    [
        ("%td", 21919, datetime.date(2020, 1, 5)),
        ("%tdDD/NN/CCYY", 21919, datetime.date(2020, 1, 5)),
        ("%-td", 21919, datetime.date(2020, 1, 5)),
        ("%tcCCYY-NN-DD_HH:MM", 21919.5 * 86_400_000, datetime.datetime(2020, 1, 5, 12)),
    ],
)
def test_a_stata_date_in_any_display_format(shown_as, stored, expected, tmp_path):
    path = str(tmp_path / "table.dta")
    pyreadstat.write_dta(pd.DataFrame({"day": [float(stored), np.nan]}), path, variable_format={"day": shown_as})
    assert lb.read_table(path)["day"][0] == expected
    assert lb.read_table(path, na_values=[expected])["day"].isna().all()


def test_a_duration_does_not_wrap_at_midnight(spss):
    path = spss([3600.0, 25 * 3600.0], variable_format={"x": "TIME8"})
    assert lb.read_table(path)["x"].tolist() == [pd.Timedelta(hours=1), pd.Timedelta(hours=25)]


def test_parquet_keeps_dtypes_and_index(tmp_path):
    frame = pd.DataFrame(
        {
            "stage": pd.Categorical([3, 1, None], ordered=True),
            "arm": pd.Categorical(["b", "a", "b"], ["b", "a"]),
            "count": pd.array([1, None, 3], "Int8"),
            "seen": pd.array([True, None, False]),
            "share": np.float32([0.1, 0.2, np.nan]),
            "word": ["NA", " 1", None],
            "day": pd.to_datetime(["2020-01-05", None, "2021-01-05"], utc=True),
        },
        pd.Index(["p", "q", "r"], name="patient"),
    )
    frame.to_parquet(tmp_path / "table.parquet")
    pd.testing.assert_frame_equal(lb.read_table(tmp_path / "table.parquet"), frame)
    read = lb.read_table(tmp_path / "table.parquet", na_values=[1, "a", 0.2], text=["share"])
    assert read.isna().sum().tolist() == [2, 1, 2, 1, 1, 2, 1]
    assert list(read["arm"].cat.categories) == ["b"] and read["share"].tolist()[:2] == ["0.1", "0.2"]


def test_parquet_from_another_program_loses_no_digit(tmp_path):
    columns = {
        "id": [2**60 + 1, None, 2**60 + 3],
        "small": [1, None, 3],
        "price": [Decimal("1.50"), Decimal("-99.00"), None],
        "tags": [[1], [], None],
    }
    pq.write_table(pa.table(columns), tmp_path / "table.parquet")
    frame = lb.read_table(tmp_path / "table.parquet", na_values=[-99, 2**60 + 3])
    assert frame["id"].dropna().tolist() == [2**60 + 1] and frame["small"].dtype == float
    assert frame["price"].isna().tolist() == [False, True, True]


def test_a_folder_of_parquet_files(tmp_path):
    (tmp_path / "table.parquet").mkdir()
    for part in range(2):
        pq.write_table(pa.table({"x": [part + 0.5]}), tmp_path / "table.parquet" / f"part.{part}.parquet")
    assert lb.read_table(tmp_path / "table.parquet")["x"].tolist() == [0.5, 1.5]
