"""What is written reads back whole: by our reader, and by others."""

import csv
import datetime
import io
import json
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._core.files import replacing
from lrbayes._io.writing import write_table

each_format = pytest.mark.parametrize("ending", [".csv", ".tsv", ".xlsx", ".parquet"])
pytestmark = pytest.mark.filterwarnings("ignore:These values look like codes")

LOOKALIKES = ["", "NA", "null", ".", "007", "1.10", "1,5", "1e5", "TRUE", "=1+1", "#N/A", "Total", "# note", "5%"]
PIECES = [*"\r\n\t ,;|\"'\\#é\xa0\ufeff\u2028\x85😀a1", "\r\n", "_x000D_", "_x005F_", "sep=;"]
TEXT = st.sampled_from(LOOKALIKES) | st.lists(st.sampled_from(PIECES), max_size=4).map("".join)
CELLS = {
    "object": TEXT,
    "category": TEXT,
    "float64": st.floats(allow_nan=False),
    "Int64": st.integers(-(10**18) + 1, 10**18 - 1),
    "boolean": st.booleans(),
}


@st.composite
def long_forms(draw):
    rows = draw(st.integers(1, 5))
    frame = pd.DataFrame({".imp": 1, ".id": range(rows)})
    for name in draw(st.lists(TEXT, min_size=1, max_size=4, unique=True)):
        dtype = draw(st.sampled_from(list(CELLS)))
        cells = draw(st.lists(CELLS[dtype] | st.none(), min_size=rows, max_size=rows))
        frame[name] = pd.Series(cells, dtype=dtype)
    return frame


def contents(frame):
    return frame.astype(object).where(frame.notna(), None).to_dict("list")


@each_format
@given(long_forms())
def test_a_table_reads_back_whole(tmp_path_factory, ending, frame):
    path = str(tmp_path_factory.mktemp("written") / f"long{ending}")
    write_table(frame, path)
    assert contents(lb.read_table(path)) == contents(frame)


@given(long_forms())
def test_other_readers_find_the_same_text(tmp_path_factory, frame):
    frame = frame.select_dtypes(exclude=["float", "boolean"]).astype(object).fillna("gap").map(str)
    expected = [list(frame), *frame.to_numpy().tolist()]
    folder = tmp_path_factory.mktemp("written")
    for ending, separator in ((".csv", ","), (".tsv", "\t")):
        write_table(frame, str(folder / f"long{ending}"))
        with open(folder / f"long{ending}", encoding="utf-8", newline="") as file:
            assert list(csv.reader(file, delimiter=separator)) == expected
    write_table(frame, str(folder / "long.xlsx"))
    for row, wanted in zip(openpyxl.load_workbook(folder / "long.xlsx").active.values, expected, strict=True):
        assert [openpyxl.utils.escape.unescape(cell or "") for cell in row] == wanted


@each_format
def test_a_table_of_results_reads_back(ending, tmp_path):
    frame = pd.DataFrame({"term": ["NA", "a;b", "total"], "estimate": [1.234, 2.125, 3.375]})
    write_table(frame, str(tmp_path / f"pooled{ending}"))
    assert contents(lb.read_table(tmp_path / f"pooled{ending}")) == contents(frame)


@each_format
def test_rarer_dtypes_keep_their_values(ending, tmp_path):
    moments = [datetime.datetime(1850, 1, 5), datetime.datetime(2020, 1, 5, 1, 2, 3, 456789)]
    frame = pd.DataFrame(
        {
            ".imp": 1,
            ".id": ["007", "NA"],
            "single": np.float32([0.1, 2.5]),
            "price": [Decimal("1.50"), 2.25],
            "moment": moments,
            "zoned": pd.to_datetime(["2020-01-05 12:00+01:00"] * 2),
            "wait": pd.to_timedelta([1, 25], unit="h"),
            "list": [np.arange(2000) / 3, np.arange(2.0)],
            "map": [[("k", 1)], None],
        }
    )
    write_table(frame, str(tmp_path / f"long{ending}"))
    read = lb.read_table(tmp_path / f"long{ending}")
    assert read[".id"].tolist() == ["007", "NA"] and read["price"].tolist() == [1.5, 2.25]
    assert read["single"].astype(np.float32).equals(frame["single"])
    for name, parse in {"moment": pd.Timestamp, "zoned": pd.Timestamp, "wait": pd.Timedelta}.items():
        assert list(map(parse, read[name])) == frame[name].tolist()
    assert json.loads(read["map"][0]) == [["k", 1]]
    first = read["list"][0]
    assert list(first if ending == ".parquet" else json.loads(first)) == list(frame["list"][0])


@pytest.mark.parametrize(("ending", "text"), [(".csv", "a\0b"), (".xlsx", "a\x1bb"), (".xlsx", "a" * 40_000)], ids=len)
def test_text_that_a_format_cannot_hold_is_refused(ending, text, tmp_path):
    with pytest.raises(lb.DataError, match=r"Column 'note'.*\.parquet"):
        write_table(pd.DataFrame({"note": [text]}), str(tmp_path / f"long{ending}"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("is_terminal", "expected"), [(False, b'"a\x1b[2J\r"'), (True, rb'"a\x1b[2J\r"')])
def test_standard_output_is_exact_unless_it_is_a_terminal(is_terminal, expected, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), write_through=True)
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stdout", stream)
    write_table(pd.DataFrame({"note": ["a\x1b[2J\r"]}), "-")
    assert stream.buffer.getvalue() == b'"note"\n' + expected + b"\n"


def test_a_failed_write_names_the_file_and_leaves_the_old_one(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(OSError, match=r"table\.csv"), replacing(path) as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@each_format
def test_a_category_of_numbers_does_not_come_back_as_an_amount(ending, tmp_path):
    frame = pd.DataFrame({".imp": 1, ".id": range(3), "site": pd.Categorical([3, None, 10])})
    write_table(frame, str(tmp_path / f"long{ending}"))
    site = lb.read_table(tmp_path / f"long{ending}")["site"]
    assert not pd.api.types.is_numeric_dtype(site) and [str(level) for level in site.dropna()] == ["3", "10"]
