"""What the command says: one line for each trouble, and nothing that a terminal would obey."""

import re
import subprocess
import sys

import numpy as np
import pytest
from helpers import correlated, holed

import lrbayes as lb
from lrbayes.cli import main

SHORT = ["--model", "normal", "--draws", "40", "--tune", "20", "--chains", "1", "-m", "3", "--seed", "1"]
SENSITIVITY = ["sensitivity", "table.csv", *SHORT, "--formula", "a ~ b", "--column", "a", "--deltas", "0,1"]
HOSTILE = "\x1b[2J\x07\x08\x9b\u202e"
CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = holed(correlated(40, 3), 0.1)
    frame.to_csv("table.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["inspect", "."], "directory"),
        (["inspect", "table.csv", "--sheet", "one"], "--sheet has no meaning"),
        (["inspect", "table.csv", "--header", "-1"], "at least 0"),
        (["inspect", "table.csv", "--na-values", "z=1"], "--na-values names 'z'"),
        (["inspect", "table.csv", "--text", "z"], "--text names 'z'"),
        (["inspect", "table.csv", "--sep", '"'], "separator"),
        (["impute", "table.csv", "-o", "out.sav"], "Cannot write .sav"),
        (["impute", "table.csv", "-o", "out/"], "folder"),
        (["impute", "table.csv", "-o", ""], "folder"),
        (["impute", "table.csv", "-o", "out.csv", "--save", "out.csv"], "would both write"),
        (["impute", "table.csv", "--report", "-"], "--report cannot go to standard output"),
        (["impute", "table.csv", "-m", "30000", "-o", "out.xlsx"], "A sheet cannot hold"),
        (["impute", "table.csv", "--seed", "-1"], "--seed"),
        (["impute", "table.csv", "--draws", "0"], "--model"),
        (["impute", "table.csv", "--kind", "positive"], "COLUMN=KIND"),
        (["impute", "table.csv", "--kind", "z=positive"], "--kind names 'z'"),
        (["impute", "table.csv", "--kind", "a=bounded"], "bounded:LO,HI"),
        (["impute", "table.csv", "--kind", "a=bounded:0,x"], "'x' is not a number"),
        (["impute", "table.csv", "--kind", "a=count:1"], "too much"),
        (["impute", "table.csv", "--kind", "a=ordinal:1,,2"], "empty"),
        (["impute", "table.csv", "--model", "pcca"], "--block NAME=A,B"),
        (["impute", "table.csv", "--model", "gpcca", "--block", "a,b"], "NAME=A,B"),
        (["impute", "table.csv", "--model", "normal", "--clusters", "2"], "does not take --clusters"),
        (["impute", "table.csv", "--model", "ppca", "--rank", "two"], "'two'"),
        (["impute", "table.csv", *SHORT, "--self-masking", "z"], "'z'"),
        (["pool", "table.csv", "--formula", "a ~ b", "-m", "1"], "-m must be a whole number of at least 2"),
        (["pool", "table.csv", *SHORT, "--formula", "a"], "formula"),
        (["pool", "table.csv", *SHORT, "--formula", "a ~ (b"], "formula"),
        ([*SENSITIVITY, "--plot", "plot.bmp2"], "Cannot draw"),
        ([*SENSITIVITY, "--column", "z"], "--column names 'z'"),
        ([*SENSITIVITY, "--where", "b >"], "--where"),
        ([*SENSITIVITY, "--deltas", "nan"], "finite"),
    ],
)
def test_a_slip_is_one_line_that_names_it(arguments, message, capsys, tmp_path):
    assert main(arguments if arguments[0] == "inspect" else [*arguments, "-q"]) == 1
    output = capsys.readouterr()
    (line,) = (line for line in output.err.splitlines() if not line.startswith("lrbayes: warning"))
    assert line.startswith("lrbayes: error: ") and message in line and "Unexpected" not in line
    assert not output.out and [path.name for path in tmp_path.iterdir()] == ["table.csv"]


@pytest.mark.parametrize(("error", "message"), [(MemoryError, "not enough memory"), (KeyError, "--traceback")])
def test_any_other_failure_is_one_line(error, message, capsys, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("lrbayes._io.reading.decode" if error is MemoryError else "lrbayes.patterns", fail)
    assert main(["inspect", "table.csv"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    with pytest.raises(error):
        main(["inspect", "table.csv", "--traceback"])


@pytest.mark.parametrize(
    "arguments",
    [
        ["inspect"],
        ["inspect", "--exclude", "z" + HOSTILE],
        ["impute", *SHORT, "-o", "long.csv"],
        ["impute", "-o", HOSTILE + "/long.csv"],
        ["pool", *SHORT, "--formula", "b ~ group"],
        ["pool", *SHORT, "--formula", "b ~ " + HOSTILE],
        ["sensitivity", *SHORT, "--formula", "b ~ group", "--column", "b", "--deltas", "0,1"],
        ["sensitivity", *SHORT, "--formula", "b ~ group", "--column", "b", "--deltas", "0,1", "-o", "out.csv"],
    ],
)
def test_no_control_character_is_printed(arguments, table, capsys):
    table["group"] = np.resize(["one", "two" + HOSTILE], len(table))
    table.rename(columns={"a": "a" + HOSTILE}).to_csv("table.csv", index=False)
    main([arguments[0], "table.csv", *arguments[1:]])
    output = "".join(capsys.readouterr())
    assert r"\x1b[2J" in output and not CONTROL.search(output)


def test_a_wrong_flag_is_not_echoed_raw(capsys):
    with pytest.raises(SystemExit):
        main(["inspect", "table.csv", "--x" + HOSTILE])
    assert not CONTROL.search(capsys.readouterr().err)


def test_a_results_repr_has_no_control_character():
    estimates = [{"a" + HOSTILE + "\nb": value} for value in (1.0, 2.0)]
    shown = repr(lb.pool(estimates, [1.0, 1.0]))
    assert r"a\x1b[2J\x07\x08\x9b\u202e\nb" in shown and not CONTROL.search(shown)


@pytest.mark.parametrize(
    "arguments", [["inspect"], ["impute", *SHORT, "-o", "long.csv"], ["pool", *SHORT, "--formula", "a ~ b"]]
)
def test_an_undeclared_code_is_pointed_out_once(arguments, table, capsys):
    table.loc[0, ["a", "c"]] = -99
    table.to_csv("table.csv", index=False)
    assert main([*arguments, "table.csv", "--exclude", "c"]) == 0
    (line,) = (line for line in capsys.readouterr().err.splitlines() if "-99" in line)
    assert "'a'" in line and "'c'" not in line and "--na-values" in line
    assert main([*arguments, "table.csv", "--na-values", "a=-99", "--na-values", "c=-98,-99"]) == 0
    assert "-99" not in capsys.readouterr().err


def test_help_loads_nothing_heavy():
    script = "import sys, lrbayes.cli; lrbayes.cli.parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
