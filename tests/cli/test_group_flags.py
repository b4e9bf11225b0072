"""--groups, --time and --random-slopes."""

import numpy as np
import pandas as pd
import pytest

import lrbayes as lb
from lrbayes.cli import main

RUN = ["-m", "2", "--seed", "1", "-q"]
SHORT = ["--model", "normal", "--draws", "10", "--tune", "10", "--chains", "1", *RUN]
LABELS = ["006", "06", "6", "1.10", "1.1", "1e3", *map(str, range(10, 24))]


@pytest.fixture(autouse=True)
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    site = np.arange(20).repeat(4)
    w = rng.normal(size=20)[site]
    columns = {
        "site": np.array(LABELS)[site],
        "ward": [1, 1, 2, 2] * 20,
        "date": ["2024-01-05", "2024-01-20", "2024-03-01", "2024-03-02 14:30"] * 20,
        "x": rng.normal(size=80),
        "y": np.where(rng.random(80) < 0.2, np.nan, 2 * w + rng.normal(size=80)),
        "w": np.where(site % 6 == 0, np.nan, w),
    }
    frame = pd.DataFrame(columns).round(3)
    frame.to_csv("visits.csv", index=False)
    return frame


@pytest.mark.parametrize(
    ("flags", "groups"),
    [
        ("--groups site", [lb.Groups("site")]),
        ("--groups site,ward", [lb.Groups("site"), lb.Groups("ward")]),
        ("--groups site --groups site/ward", [lb.Groups("site"), lb.Groups("ward", within="site")]),
        ("--groups site --time date --slopes x", [lb.Groups("site", slopes="x", time="date")]),
        ("--time x --exclude site", [lb.Groups(time="x")]),
    ],
)
def test_the_flags_make_the_groupings_and_labels_come_back_unchanged(flags, groups, visits):
    assert main(["impute", "visits.csv", *flags.split(), *SHORT, "-o", "out.csv", "--save", "fit.nc"]) == 0
    assert lb.load("fit.nc").model == lb.MultivariateNormal(groups=groups)
    long = pd.read_csv("out.csv", dtype=str)
    for name in ("site", "date"):
        assert long[name].tolist() == visits[name].tolist() * 3


def test_labels_that_are_equal_as_numbers_stay_apart_without_a_model(visits):
    visits[12:].to_csv("some.csv", index=False)
    assert main(["impute", "some.csv", "--groups", "site", "--exclude", "date,ward", *RUN, "-o", "out.xlsx"]) == 0
    table = lb.read_table("out.xlsx", text="site").query("`.imp` == 1")
    assert table["site"].tolist() == visits["site"][12:].tolist()
    assert table.groupby("site")["w"].nunique().tolist() == [1] * 17


def test_pool_and_sensitivity_impute_by_groups(capsys):
    analysis = ["visits.csv", "--formula", "y ~ x", *SHORT, "--exclude", "date"]
    for command in (["pool", "--cluster", "site"], ["sensitivity", "--column", "y", "--deltas=0,1"]):
        assert main([*command, *analysis, "--groups", "site", "--random-slopes", "x"]) == 0
        grouped = capsys.readouterr().out
        assert main([*command, *analysis, "--exclude", "site", "--covariates", "x"]) == 0
        assert capsys.readouterr().out != grouped


@pytest.mark.parametrize(("label", "flags"), [("NA", []), ("-99", ["--na-values", "-99"])])
def test_a_label_that_is_spelt_as_a_hole_is_one_unless_it_is_text(label, flags, visits, capsys):
    visits.replace({"site": {"06": label}}).to_csv("coded.csv", index=False)
    command = ["impute", "coded.csv", "--groups", "site", *flags, *SHORT, "-o", "out.csv"]
    assert main(command) == 1
    assert "missing in row 5, 6, 7, 8" in capsys.readouterr().err
    assert main([*command, "--text", "site"]) == 0


def test_the_labels_of_an_analysis_keep_their_spelling_too(visits):
    assert main(["impute", "visits.csv", "--analysis", "y ~ x + (1 | site)", *SHORT, "-o", "out.csv"]) == 0
    table = pd.read_csv("out.csv", dtype=str).query("`.imp` == '1'")
    assert table.groupby("site")["w"].nunique().to_dict() == dict.fromkeys(LABELS, 1)


def test_the_warning_names_the_flag(capsys):
    assert main(["impute", "visits.csv", "--exclude", "site,date,ward", *RUN, "-o", "out.csv"]) == 0
    assert "Give --groups 'site'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--groups sight", "--groups names 'sight'"),
        ("--groups site --time day", "--time names 'day'"),
        ("--slopes x", "with --groups"),
        ("--groups site,ward --time date", "one grouping"),
        ("--groups ward --time site --text site", "'006' in row 1"),
        ("--groups w", "missing in row 1, 2"),
    ],
)
def test_slips_are_explained(flags, message, capsys):
    assert main(["impute", "visits.csv", *flags.split(), *SHORT]) == 1
    assert message in capsys.readouterr().err
