"""Files as people save them."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb

CLEAN = "id,größe,dose,group\n007,1.5,10,a\n012,,20,b\n013,2.25,,a\n020,-3.5,40,\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "012", "013", "020"],
        "größe": [1.5, np.nan, 2.25, -3.5],
        "dose": [10, 20, np.nan, 40],
        "group": ["a", "b", "a", np.nan],
    }
)
VARIANTS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "separator hint": ("sep=|\n" + CLEAN.replace(",", "|")).encode(),
    "title": ("Trial 7,,,\n\n" + CLEAN).encode(),
    "blank lines": (CLEAN.replace("\n", "\n\n") + ",,,\n").encode(),
    "footnote": (CLEAN + "\nSource: the clinic\n").encode(),
    "padded": CLEAN.replace(",", " , ").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
} | {word: CLEAN.replace(",,", f",{word},").encode() for word in ("NA", "#N/A", ".", "null", "-")}


def read(content, folder, **options):
    (folder / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lb.DataWarning)
        return lb.read_table(folder / "table.csv", **options)


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_a_variant_reads_as_the_clean_file(content, tmp_path):
    pd.testing.assert_frame_equal(read(content, tmp_path), EXPECTED)


@pytest.mark.parametrize(
    ("ending", "write"),
    [
        (".xlsx", lambda frame, path: frame.to_excel(path, index=False, startrow=2)),
        (".parquet", pd.DataFrame.to_parquet),
        (".sav", lambda frame, path: pyreadstat.write_sav(frame.fillna({"group": ""}), str(path))),
        (".dta", lambda frame, path: pyreadstat.write_dta(frame.fillna({"group": ""}), str(path))),
        (".xpt", lambda frame, path: pyreadstat.write_xport(frame.fillna({"group": ""}), str(path))),
    ],
)
def test_other_formats(ending, write, tmp_path):
    expected, path = EXPECTED.rename(columns={"größe": "size"}), tmp_path / f"table{ending}"
    write(expected, path)
    pd.testing.assert_frame_equal(lb.read_table(path), expected, check_dtype=False)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(lb.DataError, match="damaged"):
        lb.read_table(path)


def test_value_labels_become_categories(tmp_path):
    path = str(tmp_path / "table.sav")
    labels, measures = {"pain": {1: "none", 2: "some"}}, {"pain": "ordinal"}
    pyreadstat.write_sav(
        pd.DataFrame({"pain": [2, 1, np.nan]}), path, variable_value_labels=labels, variable_measure=measures
    )
    assert lb.read_table(path)["pain"].dtype == pd.CategoricalDtype(["none", "some"], ordered=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,2\n2,3\n3,oops\n4,5\n5,6\n", r"'b'.*'oops' on line 4"),
        ('a,b\n"1,234",x\n"2,500",y\n', r"'1,234' on line 2.*decimal"),
        ("a;b\n1,5;2\n2.5;3\n", r"'a'.*line \d.*decimal mark"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 cells"),
        ("5,2\n3,4\n", "option header"),
        ("a,a\n1,2\n", "unique"),
        ("a,b\n1,2\nTotal,2\n", "Line 3.*summary"),
        ('a,b\n1,"2\n3,4\n', "quotes"),
        ("имя,b\nЮлия,2\n".encode("cp1251"), "code page"),
        ("", "empty"),
        ("a,b\n", "no rows"),
    ],
)
def test_what_is_ambiguous_names_its_cause(content, message, tmp_path):
    with pytest.raises(lb.DataError, match=message):
        read(content, tmp_path)


def test_a_line_of_units_is_pointed_out(tmp_path):
    (tmp_path / "table.csv").write_text("a,b\n-,-\n1,2\n3,4\n")
    with pytest.warns(lb.DataWarning, match="Line 2 has no value"):
        assert len(lb.read_table(tmp_path / "table.csv")) == 3


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read('a,b\n"1,234",x\n"2,500",y\n', tmp_path, decimal=".")["a"].tolist() == [1234, 2500]
    assert read("1,2\n3,-99\n", tmp_path, header=0, na_values=[-99])["x1"].isna().tolist() == [False, True]
    assert read("имя,b\nЮлия,2\n".encode("cp1251"), tmp_path, encoding="cp1251")["имя"][0] == "Юлия"


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=8), st.booleans())
def test_numbers_are_read_exactly(tmp_path_factory, values, european):
    frame = pd.DataFrame({"value": values, "half": 0.5})
    text = frame.to_csv(index=False, **({"sep": ";", "decimal": ","} if european else {}))
    assert read(text, tmp_path_factory.mktemp("numbers")).equals(frame)


@pytest.mark.parametrize(
    ("cells", "code", "expected"),
    [
        (["1,5", "-99,00", "2,5"], -99, [1.5, None, 2.5]),
        (["1,5", "-99.0", "2,5"], -99, [1.5, None, 2.5]),
        (["1,5", "999.000", "999,000"], 999, [1.5, 999_000, None]),
        (["1.5", "-9,999", "-9.999e3"], -9999, [1.5, None, None]),
        (["5%", "-99%", "7%"], -99, [5, None, 7]),
        (["099", "100", "99"], 99, ["099", "100", None]),
        (["true", "false", "-1"], -1, [True, False, None]),
    ],
)
def test_a_code_matches_the_value_that_its_column_gives_a_cell(cells, code, expected, tmp_path):
    column = read("x;y\n" + "".join(f"{cell};1\n" for cell in cells), tmp_path, na_values=[code])["x"]
    assert column.astype(object).where(column.notna(), None).tolist() == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("rating,n\naverage,1\ngood,2\naverage,3\n", ["average", "good", "average"]),
        ("PAR1,n\n1.5,1\n2.5,2\n", [1.5, 2.5]),
        ('size,n\n5" disk,1\n"a, b" ,2\n', ['5" disk', "a, b"]),
        ("id,n\n-1234567890123456789,1\n-1234567890123456788,2\n", ["-1234567890123456789", "-1234567890123456788"]),
        ("note,n\n" + "a" * 200_000 + ",1\nb,2\n", ["a" * 200_000, "b"]),
        ('"x","n"\n"1.5","1"\n"2","NA"\n', [1.5, 2]),
        ("x n\n 1.5  1\n2.5 2 \n", [1.5, 2.5]),
        ("x\n1,5\n2,5\n", [1.5, 2.5]),
    ],
    ids=["a rating", "a gene", "inches", "long numbers", "a long cell", "all quoted", "spaces", "one column"],
)
def test_an_ordinary_first_column_is_not_taken_for_something_else(content, expected, tmp_path):
    assert read(content, tmp_path).iloc[:, 0].tolist() == expected
