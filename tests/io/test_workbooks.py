"""Workbooks as people lay them out."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pytest

import lrbayes as lb


@pytest.fixture
def workbook(tmp_path):
    def write(rows, merged=()):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return write


def test_a_merged_range_fills_all_its_cells(workbook):
    rows = [["site", "x", "y"], ["north", 1.5, 1], [None, None, 2], ["south", 2.5, None], [None, None, 4]]
    frame = lb.read_table(workbook(rows, ["A2:A3", "B2:B3", "A4:A5", "B4:C4"]))
    assert frame.fillna(0).to_numpy().tolist() == [
        ["north", 1.5, 1],
        ["north", 1.5, 2],
        ["south", 2.5, 2.5],
        ["south", 0, 4],
    ]


def test_a_merged_title_and_footnote_are_no_rows(workbook):
    rows = [["Trial 7"], ["a", "b", "c"], [1, 2, 3], [4, 5, 6], ["Source: the clinic"]]
    with pytest.warns(lb.DataWarning, match="skipped") as caught:
        frame = lb.read_table(workbook(rows, ["A1:C1", "A5:C5"]))
    assert len(caught) == 2 and frame.to_dict("list") == {"a": [1, 4], "b": [2, 5], "c": [3, 6]}


@pytest.mark.parametrize("header", [None, 1, 2])
def test_a_header_that_is_merged_over_two_rows(workbook, header):
    rows = [
        ["id", "before", None, "after"],
        [None, "kg", "cm", "kg", "cm"],
        [1, 70, 170, 72, 171],
        [2, 60, 160, 61, 160],
    ]
    frame = lb.read_table(workbook(rows, ["A1:A2", "B1:C1", "D1:E1"]), header=header)
    assert list(frame) == ["id", "before kg", "before cm", "after kg", "after cm"] and len(frame) == 2


def test_a_stored_number_has_no_doubtful_decimal_mark(workbook):
    path = workbook([["code", 1.125, "typed"], [1.234, 1.234, "1,5"], [2.125, 2.125, 2.125]])
    for options in ({}, {"decimal": ","}):
        frame = lb.read_table(path, text=["code"], **options)
        assert frame.to_dict("list") == {"code": ["1.234", "2.125"], "1.125": [1.234, 2.125], "typed": [1.5, 2.125]}
    assert lb.read_table(path, text=[1.125])["1.125"].tolist() == ["1.234", "2.125"]


def test_numbers_and_dates_among_words_keep_their_spelling(workbook):
    cells = ["low", 1.125, "high", datetime.datetime(2020, 1, 5), "a_x000D_b"]
    frame = lb.read_table(workbook([["note", "n"], *([cell, 1] for cell in cells)]))
    assert frame["note"].tolist() == ["low", "1.125", "high", "2020-01-05", "a\rb"]


def test_text_that_changes_as_a_number_is_pointed_out(workbook):
    path = workbook([["version", "typed"], ["1.10", "1.5"], ["1.1", "2"]])
    with pytest.warns(lb.DataWarning, match="'version' is text in the workbook, such as '1.10'"):
        assert lb.read_table(path)["typed"].tolist() == [1.5, 2]
    assert lb.read_table(path, text="version")["version"].tolist() == ["1.10", "1.1"]


def test_a_formula_without_a_result_is_no_hole(workbook):
    with pytest.raises(lb.DataError, match="B3 has no stored result"):
        lb.read_table(workbook([["a", "b"], [1, 2], [3, "=A3*2"]]))


def test_sheets_are_chosen_by_name_and_a_hidden_one_is_passed_over(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"lookup": [1]}).to_excel(book, sheet_name="2019", index=False)
        pd.DataFrame({"data": [2]}).to_excel(book, sheet_name="2020", index=False)
        book.sheets["2019"].sheet_state = "hidden"
    assert list(lb.read_table(tmp_path / "book.xlsx")) == ["data"]
    assert list(lb.read_table(tmp_path / "book.xlsx", sheet=2019)) == ["lookup"]
    with pytest.raises(lb.DataError, match="no sheet named 0"):
        lb.read_table(tmp_path / "book.xlsx", sheet=0)


def test_an_old_workbook():
    """The file has a hidden first sheet, a merged title, merged sites and identifiers in the format 000."""
    with pytest.warns(lb.DataWarning, match="Line 1 was skipped as a title"):
        frame = lb.read_table(Path(__file__).with_name("visits.xls"), na_values=["-99.0"])
    expected = {
        "site": ["north", "north", "south", "south"],
        "id": ["007", "008", "009", "010"],
        "dose": [1.125, None, 2.5, 3.25],
        "seen": [True, False, True, True],
        "day": ["2020-01-05", "2020-01-06", "2020-01-07", "2020-01-08"],
    }
    pd.testing.assert_frame_equal(frame, pd.DataFrame(expected))


def test_another_zip_archive_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", "a,b\n1,2\n")
    with pytest.raises(lb.DataError, match=r"zip archive of 'table\.csv'"):
        lb.read_table(tmp_path / "table.zip")
