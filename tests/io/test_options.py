"""Each option of `read_table` works for each format, or is refused by name."""

import gzip
import io
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import lrbayes as lb

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "por": lambda frame, path: pyreadstat.write_por(frame, str(path)),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
}
TABLE = pd.DataFrame(
    {
        "AGE": [31.5, -99.0, 45.0, 52.0],
        "VISITS": [1, 2, -99, 4],
        "DOSE": [1.125, 2.0, 4.0, np.nan],
        "SITE": ["north", "-99.0", "refused", "south"],
    }
)
pytestmark = pytest.mark.filterwarnings("ignore:These values look like codes")


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    path = tmp_path / f"table.{request.param}"
    WRITERS[request.param](TABLE.assign(SITE=TABLE["SITE"].replace("-99.0", "east")), path)
    return path


def holes(frame):
    return {name: np.flatnonzero(column.isna()).tolist() for name, column in frame.items()}


@pytest.mark.parametrize("code", [-99, -99.0, "-99", "-99.00", "-99,0", np.int16(-99), np.float32(-99)])
def test_codes_match_by_value(path, code):
    WRITERS[path.suffix[1:]](TABLE, path)
    frame = lb.read_table(path, na_values=[code, "refused"])
    assert holes(frame) == {"AGE": [1], "VISITS": [2], "DOSE": [3], "SITE": [1, 2]}
    assert frame["VISITS"].dropna().tolist() == [1, 2, 4]


def test_a_column_has_codes_of_its_own(path):
    frame = lb.read_table(path, na_values={"AGE": -99, "DOSE": [2, 4]})
    assert holes(frame) == {"AGE": [1], "VISITS": [], "DOSE": [1, 2, 3], "SITE": []}


def test_text_is_as_written(path):
    frame = lb.read_table(path, text=["VISITS", "DOSE"], na_values=[-99])
    assert frame["VISITS"].tolist() == ["1", "2", "-99", "4"]
    assert frame["DOSE"][0] == "1.125" and holes(frame)["DOSE"] == [3]
    assert holes(lb.read_table(path, text="VISITS", na_values={"VISITS": [-99]}))["VISITS"] == [2]


@pytest.mark.parametrize("options", [{"text": ["age"]}, {"na_values": {"age": [1]}}])
def test_an_absent_column_is_named(path, options):
    with pytest.raises(lb.DataError, match=f"option {next(iter(options))} names 'age'"):
        lb.read_table(path, **options)


@pytest.mark.parametrize(
    ("option", "value", "applies_to"),
    [
        ("sep", ",", "csv"),
        ("decimal", ".", "csv xlsx"),
        ("encoding", "latin-1", "csv sav dta xpt"),
        ("header", 1, "csv xlsx"),
        ("sheet", "Sheet1", "xlsx"),
    ],
)
def test_an_option_applies_or_is_refused(path, option, value, applies_to):
    if path.suffix[1:] in applies_to.split():
        pd.testing.assert_frame_equal(lb.read_table(path, **{option: value}), lb.read_table(path))
    else:
        with pytest.raises(lb.DataError, match=f"option {option} has no meaning"):
            lb.read_table(path, **{option: value})


def test_any_format_may_be_gzipped(path):
    packed = path.with_name(path.name + ".gz")
    packed.write_bytes(gzip.compress(path.read_bytes()))
    pd.testing.assert_frame_equal(lb.read_table(packed), lb.read_table(path))


@pytest.mark.parametrize("ending", ["csv", "xlsx", "parquet", "sav", "dta", "xpt"])
def test_standard_input_is_known_by_its_first_bytes(ending, tmp_path, monkeypatch):
    path = tmp_path / f"table.{ending}"
    WRITERS[ending](TABLE[["AGE", "DOSE"]], path)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    pd.testing.assert_frame_equal(lb.read_table("-"), TABLE[["AGE", "DOSE"]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"header": -1}, "header must be a whole number"),
        ({"header": True}, "header must be a whole number"),
        ({"header": 99}, "line 99"),
        ({"sep": 1}, "one character"),
        ({"sep": r"\s+"}, "one character"),
        ({"decimal": ";"}, "decimal must be one of"),
        ({"encoding": "utf-9"}, "no encoding 'utf-9'"),
    ],
)
def test_a_wrong_option_is_our_error(options, message, tmp_path):
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        lb.read_table(tmp_path / "table.csv", **options)


def test_only_a_path_is_read():
    with pytest.raises(lb.DataError, match="path of a file, not a DataFrame"):
        lb.read_table(TABLE)
