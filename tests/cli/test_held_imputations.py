"""Files that already hold imputations are pooled over them, and never taken for one large table."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.formula.api as smf

from lrbayes.cli import main

FORMULA = "y ~ x + arm"
ROWS = 30


def imputed():
    rng = np.random.default_rng(0)
    x = rng.normal(size=ROWS)
    arm = pd.Categorical(rng.choice(["placebo", "drug"], ROWS), ["placebo", "drug"])
    data = pd.DataFrame({"x": x, "y": x + rng.normal(size=ROWS), "arm": arm})
    data.loc[3:9, "x"] = np.nan
    data.loc[8:11, "arm"] = np.nan
    tables = [data]
    for _ in range(3):
        tables.append(data.fillna({"x": pd.Series(rng.normal(size=ROWS)), "arm": rng.choice(["placebo", "drug"])}))
    return tables


TABLES = imputed()
INCOMPLETE = TABLES[0].isna().any(axis=1).astype(float)


def stacked(number, row=None):
    parts = [table.assign(**{number: at}) for at, table in enumerate(TABLES)]
    frame = pd.concat(parts)
    return frame.assign(**{row: frame.index + 1}) if row else frame


def flong():
    frame = stacked("_mi_m", "_mi_id")
    marks = np.where(frame["_mi_m"] == 0, np.tile(INCOMPLETE, len(TABLES)), np.nan)
    return frame.assign(_mi_miss=marks)


def mlong():
    frame = flong()
    return frame[(frame["_mi_m"] == 0) | (np.tile(INCOMPLETE, len(TABLES)) == 1)]


def wide():
    copies = [table[["x", "arm"]].add_prefix(f"_{at}_") for at, table in enumerate(TABLES)]
    return pd.concat([TABLES[0], *copies[1:]], axis=1).assign(_mi_miss=INCOMPLETE)


def named():
    frame = stacked(".imp", ".id")
    frame[".imp"] = "imp" + frame[".imp"].astype(str)
    return frame


STYLES = {
    "flong": flong,
    "flong, shuffled": lambda: flong().sample(frac=1, random_state=0),
    "mlong": mlong,
    "mlong without its mark": lambda: mlong().drop(columns="_mi_miss"),
    "wide": wide,
    "ice": lambda: stacked("_mj", "_mi"),
    "SPSS": lambda: stacked("Imputation_"),
    "SAS": lambda: stacked("_Imputation_")[ROWS:],
    "SAS, in capitals": lambda: stacked("_IMPUTATION_")[ROWS:],
    "mice": lambda: stacked(".imp", ".id"),
    "mice, with names": named,
}


def save(frame):
    """As Stata would, unless it forbids the names."""
    if ".imp" in frame:
        frame.to_parquet("held", index=False)
    else:
        frame.to_stata("held", write_index=False, version=118)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_pool_gives_rubins_rules_over_the_files_tables(style):
    save(style())
    assert main(["pool", "held", "--formula", FORMULA, "-o", "pooled.csv"]) == 0
    fits = [smf.ols(FORMULA, table).fit() for table in TABLES[1:]]
    estimates = pd.DataFrame([fit.params for fit in fits])
    variance = pd.DataFrame([fit.bse**2 for fit in fits]).mean() + (1 + 1 / 3) * estimates.var()
    pooled = pd.read_csv("pooled.csv", index_col="term").loc[estimates.columns]
    np.testing.assert_allclose(pooled[["estimate", "std_error"]].T, [estimates.mean(), variance**0.5])


@pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)
def test_the_other_subcommands_see_one_table_or_refuse(style, capsys):
    save(style())
    assert main(["inspect", "held"]) == 0
    assert f"{ROWS} rows x 3 columns" in capsys.readouterr().out
    for command in (["impute"], ["sensitivity", "--formula", FORMULA, "--column", "x"]):
        assert main([*command, "held"]) == 1
        assert "holds imputations already" in capsys.readouterr().err


def test_spss_labels_its_original_table():
    frame = stacked("Imputation_").drop(columns="arm")
    pyreadstat.write_sav(frame, "held.sav", variable_value_labels={"Imputation_": {0: "Original data"}})
    frame.astype({"Imputation_": object}).replace({"Imputation_": {0: "Original data"}}).to_csv("held.csv", index=False)
    for ending in ("sav", "csv"):
        assert main(["pool", f"held.{ending}", "--formula", "y ~ x", "-o", f"{ending}.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("sav.csv"), pd.read_csv("csv.csv"))


@pytest.mark.parametrize(
    "damaged",
    [
        lambda: mlong().query("_mi_m == 0 or _mi_id != 5"),
        lambda: mlong().query("_mi_m != 2 or _mi_id != 5"),
        lambda: wide().drop(columns="_2_x"),
    ],
)
def test_imputations_that_lack_a_part_are_refused(damaged, capsys):
    save(damaged())
    assert main(["pool", "held", "--formula", FORMULA]) == 1
    assert "Unexpected" not in capsys.readouterr().err


def test_a_table_that_is_only_mi_set_is_imputed_without_statas_columns(capsys):
    save(flong()[:ROWS])
    options = ["--model", "normal", "--draws", "40", "--tune", "20", "-m", "2", "--seed", "1", "-q"]
    assert main(["impute", "held", *options, "-o", "long.csv"]) == 0
    assert main(["impute", "held", *options, "--exclude", "_mi_m,_mi_id,_mi_miss", "-o", "same.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("long.csv"), pd.read_csv("same.csv"))
    assert main(["pool", "long.csv", "--formula", FORMULA]) == 0
    assert "over 2 imputations" in capsys.readouterr().out


def test_flags_for_imputing_are_not_ignored_in_silence(capsys):
    save(flong())
    assert main(["pool", "held", "--formula", FORMULA, "-m", "2", "--kind", "x=positive"]) == 0
    assert "-m, --kind has no effect" in capsys.readouterr().err
    assert main(["pool", "held", "--formula", FORMULA, "--model", "normal"]) == 1


def test_a_row_that_no_imputation_fills_is_not_left_out_in_silence(capsys):
    save(mlong().query("_mi_m == 0 or _mi_id != 5").drop(columns="_mi_miss"))
    main(["pool", "held", "--formula", FORMULA])
    assert "leaves out 1 row" in capsys.readouterr().err
