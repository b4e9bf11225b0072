"""The command line."""

import io
import shutil
import subprocess
import sys
import warnings

import openpyxl
import pandas as pd
import pytest

import lrbayes as lb
from lrbayes.cli import main

SHORT = ["--model", "normal", "--draws", "40", "--tune", "20", "--chains", "1", "-m", "3", "--seed", "1"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = lb.datasets.airquality().iloc[:60, :4]
    frame.insert(0, "id", [f"{at:04}" for at in range(60)])
    frame["sky"] = ["=1+1", "clear", None, "clear"] * 15
    frame.to_csv("air.csv", index=False, float_format="%.2f")
    return frame


def test_impute_writes_the_long_form_with_observed_cells_as_they_were(capsys):
    assert main(["impute", "air.csv", *SHORT, "-o", "-"]) == 0
    output = capsys.readouterr()
    long, source = (pd.read_csv(file, dtype=str) for file in (io.StringIO(output.out), "air.csv"))
    assert list(long.columns) == [".imp", ".id", *source] and list(long[".imp"].unique()) == list("0123")
    for number, table in long.groupby(".imp"):
        table = table[source.columns].reset_index(drop=True)
        assert table.mask(source.isna()).equals(source) and table.notna().all(axis=None) == (number != "0")
    assert "lrbayes: warning: Passed through" in output.err and "Sampling" in output.err


def test_pooling_the_written_file_equals_the_functions(data):
    assert main(["impute", "air.csv", *SHORT, "-o", "out.csv", "--save", "fit.nc"]) == 0
    assert main(["pool", "out.csv", "--formula", "Ozone ~ Wind + sky", "-o", "pooled.csv"]) == 0
    with pytest.warns((lb.DataWarning, lb.ConvergenceWarning)):
        expected = lb.load("fit.nc").imputations(3).pool("Ozone ~ Wind + sky").table
    pd.testing.assert_frame_equal(pd.read_csv("pooled.csv", index_col=0), expected, check_index_type=False)


def test_impute_takes_covariates_and_writes_a_report(tmp_path):
    model = ["--covariates", "sky,Temp", "--kind", "Ozone=empirical"]
    assert main(["impute", "air.csv", *SHORT, *model, "-o", "out.csv", "--save", "fit.nc", "--report", "r.html"]) == 0
    assert lb.load("fit.nc").model == lb.MultivariateNormal(
        covariates=["sky", "Temp"], columns={"Ozone": lb.Empirical()}
    )
    page = (tmp_path / "r.html").read_text()
    assert "giving 3 completed tables" in page
    assert "Effects of the covariates" in page


def test_text_stays_text_in_a_workbook(data):
    assert main(["impute", "air.csv", *SHORT, "-o", "out.xlsx"]) == 0
    cells = [cell for row in openpyxl.load_workbook("out.xlsx").active.rows for cell in row]
    assert {cell.data_type for cell in cells if cell.value in ("=1+1", "0007")} == {"s"}
    assert lb.read_table("out.xlsx")[:60].drop(columns=[".imp", ".id"]).equals(data)


def test_the_default_model_inspect_and_sensitivity(capsys, tmp_path):
    assert main(["impute", "air.csv", "-m", "2", "--seed", "1", "--exclude", "id,sky", "-q", "-o", "out.parquet"]) == 0
    assert pd.read_parquet("out.parquet")["Ozone"].min() > 0 and not capsys.readouterr().err
    assert main(["inspect", "air.csv"]) == 0
    assert "Little's MCAR test: chi-squared" in capsys.readouterr().out
    options = ["--formula", "Ozone ~ 1", "--column", "Ozone", "--deltas", "-80,0", "--plot", "plot.png"]
    assert main(["sensitivity", "air.csv", *SHORT, *options]) == 0
    assert "tips at delta" in capsys.readouterr().out and (tmp_path / "plot.png").stat().st_size > 5000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["impute", "nowhere.csv"], "nowhere.csv"),
        (["impute", "air.csv", "-o", "air.csv"], "input file"),
        (["impute", "air.csv", "--report", "air.csv"], "input file"),
        (["impute", "air.csv", "-o", "out.csv", "--report", "out.csv"], "would both write"),
        (["impute", "air.csv", "-o", "out.csv", "--report", "no/page.html"], "folder does not exist"),
        (["impute", "air.csv", "--covariates", "Ozone"], "numeric covariate 'Ozone' has holes"),
        (["impute", "air.csv", "--model", "normal", "--covariates", "skies"], "--covariates"),
        (["impute", "air.csv", "-o", "no/out.csv"], "folder does not exist"),
        (["impute", "air.csv", "--exclude", "wind"], "'wind'"),
        (["impute", "air.csv", "--rank", "2"], "--model"),
        (["impute", "air.csv", "-m", "0"], "at least 1"),
        (["impute", "air.csv", "--kind", "Wind=count", "-o", "out.csv"], "'Wind' is declared Count"),
        (["pool", "air.csv", *SHORT, "--formula", "Ozone ~ Rain"], "Rain"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(arguments, message, capsys, tmp_path):
    assert main([*arguments, "-q"]) == 1
    output = capsys.readouterr()
    (line,) = (line for line in output.err.splitlines() if not line.startswith("lrbayes: warning"))
    assert line.startswith("lrbayes: error: ") and message in line and not output.out
    assert [path.name for path in tmp_path.iterdir()] == ["air.csv"]


def test_a_name_that_the_terminal_cannot_show(data, monkeypatch):
    data.rename(columns={"Wind": "Böen"}).to_csv("air.csv", index=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "ascii"))
    assert main(["inspect", "air.csv"]) == 0 and rb"B\xf6en" in written.getvalue()


def test_the_module_runs_as_a_program():
    done = subprocess.run([sys.executable, "-m", "lrbayes", "impute"], capture_output=True, text=True, check=False)
    assert done.returncode == 2 and done.stderr.count("\n") == 1 and "FILE" in done.stderr


def test_mice_reads_the_output():
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mice)"], capture_output=True).returncode
    ):
        pytest.skip("needs R with mice")
    assert main(["impute", "air.csv", *SHORT, "-o", "out.csv"]) == 0
    script = """m <- mice::as.mids(read.csv("out.csv", stringsAsFactors = TRUE))
    cat(mice::pool(with(m, lm(Ozone ~ Wind)))$pooled$t)"""
    theirs = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True).stdout.split()
    ours = lb.Imputations.from_long(lb.read_table("out.csv")).pool("Ozone ~ Wind").table["std_error"] ** 2
    assert list(map(float, theirs)) == pytest.approx(list(ours), rel=1e-5)


@pytest.mark.parametrize("ending", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("separator", [",", ";"])
def test_an_excluded_column_reads_back_as_the_inputs_would(data, ending, separator):
    data["dose"] = [1.5, 2.25, None] * 20
    data.to_csv("air.csv", index=False, na_rep="NA", float_format="%.2f", sep=separator, decimal=".,"[separator == ";"])
    assert main(["impute", "air.csv", *SHORT, "--exclude", "id,sky,dose", "-o", f"out.{ending}"]) == 0
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Column 'dose' is text in the workbook")
        first = lb.read_table(f"out.{ending}")[:60]
    pd.testing.assert_frame_equal(first[data.columns], lb.read_table("air.csv"))


def test_a_workbooks_dates_and_numbers_stay_what_they_are(data):
    data = data.assign(day=pd.date_range("2020-01-01", periods=60), dose=1.125, sky="clear")
    data.to_excel("air.xlsx", index=False)
    assert main(["impute", "air.xlsx", *SHORT, "--exclude", "dose,sky", "-o", "out.xlsx"]) == 0
    last = list(openpyxl.load_workbook("out.xlsx").active.values)[-1]
    assert last[-2:] == (data["day"].iloc[-1], 1.125)


@pytest.mark.parametrize(
    ("reshape", "name", "expected"),
    [
        (lambda frame: frame.set_index("id"), "id", "0059"),
        (lambda frame: frame.set_index("id", drop=False), "id", "0059"),
        (lambda frame: frame.set_index("id").rename_axis(None), ".id", "0059"),
        (lambda frame: frame.set_axis([0, 1] * 30), ".id", 60),
        (lambda frame: pd.concat({"day": frame}, axis=1), "day_id", "0059"),
    ],
)
def test_a_parquet_files_labels_are_kept(data, reshape, name, expected):
    reshape(data).to_parquet("air.parquet")
    assert main(["impute", "air.parquet", *SHORT, "-o", "out.csv"]) == 0
    assert lb.read_table("out.csv")[name].iloc[-1] == expected


def test_levels_on_the_command_line_find_their_values(data):
    data["site"] = [1, 2, 3, None] * 15
    data["age"] = ["<65", ">=65", None] * 20
    data.to_csv("air.csv", index=False)
    kinds = ["--kind", "site=nominal", "--kind", "age=ordinal:<65,>=65"]
    options = ["--formula", "Ozone ~ site", "--column", "site", "--level", "2", "--deltas", "0", "--deltas", "1"]
    assert main(["sensitivity", "air.csv", *SHORT, *kinds, *options, "-o", "out.csv"]) == 0
    table = pd.read_csv("out.csv")
    assert set(table["delta"]) == {0, 1} and table["shift"].iloc[-1] > 0
