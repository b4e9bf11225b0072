"""Checks that hide cells, on rows in groups."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick

import lrbayes as lb
from lrbayes._checks import predictive
from lrbayes._core.progress import Progress
from lrbayes._fitting.hiding import folds_of, units_of
from lrbayes._fitting.preparing import as_incomplete, prepare

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
GROUPS = 40
SIZE = 6


def pupils():
    """`w` and `kind` belong to the school, and whole schools lack `test`. All the columns are independent."""
    rng = np.random.default_rng(0)
    school = np.arange(GROUPS).repeat(SIZE)
    w, of_test, of_y = rng.normal(size=(3, GROUPS))[:, school]
    noise = rng.normal(size=(2, len(school)))
    columns = {
        "school": school,
        "week": np.tile(np.arange(SIZE), GROUPS) + rng.random(len(school)),
        "w": np.where(school % 10 == 0, np.nan, w),
        "kind": rng.choice(["a", "b", "c"], GROUPS)[school],
        "test": np.where(school % 5 == 1, np.nan, of_test + 0.2 * noise[0]),
        "y": np.where(rng.random(len(school)) < 0.15, np.nan, of_y + 0.2 * noise[1]),
    }
    return pd.DataFrame(columns)


def test_folds_hide_each_observed_cell_once_and_whole_groups_where_they_should():
    table = pupils()
    prepared = prepare(lb.MultivariateNormal(groups="school"), as_incomplete(table), (), Progress(False))
    labels = ["w", "kind", "test", "y", "week"]
    folds = list(folds_of(table, units_of([prepared], labels), 10, np.random.default_rng(0)))
    for label in labels:
        assert sorted(np.concatenate([fold[label] for fold in folds])) == list(np.flatnonzero(table[label].notna()))
        left = [table.drop(fold[label]).dropna(subset=label)["school"] for fold in folds]
        shares_groups = [table["school"][fold[label]].isin(rest).any() for fold, rest in zip(folds, left, strict=True)]
        assert any(shares_groups) == (label in ("y", "week"))


def test_group_mates_help_only_where_they_help_the_real_holes():
    result = quick(lb.MultivariateNormal(groups="school"), pupils()).overimpute(folds=5)
    table = result.table
    assert table.loc["kind", "cells"] == GROUPS / 2
    assert table.loc["kind", "mismatch"] > 0.3
    # Nothing predicts a school's level, so its error is about 1; a pupil's about that level is 0.2.
    assert table.loc[["w", "test"], "nrmse"].min() > 0.6
    assert table.loc["y", "nrmse"] < 0.35
    assert result.cells.shape[1] == 10
    assert "too narrow" not in repr(result)


def test_compare_hides_the_same_groups_from_a_flat_model():
    models = {"flat": lb.MultivariateNormal(), "grouped": lb.MultivariateNormal(groups="school")}
    ranking = lb.compare(models, pupils()[["school", "w", "y"]], folds=2, random_seed=0, draws=40, tune=40)
    assert list(ranking.index) == ["grouped", "flat"]
    assert ranking.loc["flat", "difference"] > 2 * ranking.loc["flat", "se_difference"] > 0


def test_covariates_that_a_grouping_needs_complete_are_not_hidden():
    table = pupils()[["school", "kind", "y", "test"]].assign(sex=["f", "m"] * 120, hand=["l", "r", "r"] * 80)
    model = lb.MultivariateNormal(groups=lb.Groups("school", slopes="sex"), covariates=["kind", "hand"])
    scores = quick(model, table, draws=10, tune=10).overimpute(folds=1).table
    assert list(scores.index) == ["y", "test", "hand"]
    assert scores["crps"].notna().all()


@pytest.mark.parametrize("groups", [lb.Groups("school", time="week"), lb.Groups(time="week")], ids=["panel", "series"])
def test_checks_of_paths_work_on_a_sample_of_the_rows(groups, monkeypatch):
    monkeypatch.setattr(predictive, "_MOST_ROWS", 100)
    fit = quick(lb.MultivariateNormal(groups=groups), pupils()[["school", "week", "w", "y"]], draws=20, tune=30)
    assert 0.7 < fit.overimpute(folds=1).table.loc["y", "coverage"] <= 1
    check = fit.predictive_check(20)
    assert abs(check.loc[("y", "mean"), "z"]) < 3
