"""An ordinary slip in a call raises one of the library's own errors, with the remedy."""

from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import BLOCKS, correlated, holed, quick, unwarned

import lrbayes as lb

COMPLETE = correlated(40)
DATA = holed(COMPLETE)
MODEL = lb.PPCA(2)
SHORT = {"draws": 8, "tune": 4, "chains": 1, "m": 2}


@pytest.fixture(scope="module")
def made():
    fit = quick(MODEL, DATA)
    with unwarned():
        sensitivity = lb.sensitivity(MODEL, DATA, "a ~ b", column="a", deltas=[0, 1], **SHORT)
        yield SimpleNamespace(fit=fit, imputations=fit.imputations(2), sensitivity=sensitivity)
    plt.close("all")


# The call, and words that its error must have.
SLIPS = [
    (lambda _: lb.fit(lb.PPCA, DATA), "without brackets"),
    (lambda _: lb.fit(MODEL, DATA["a"]), "to_frame"),
    (lambda _: lb.fit(MODEL, pl.from_pandas(DATA).lazy()), "collect"),
    (lambda _: lb.fit(MODEL, DATA, exclude=[["a"]]), "flat list"),
    (lambda _: lb.fit(MODEL, DATA, exclude="A"), "Did you mean 'a'"),
    (lambda _: lb.fit(MODEL, DATA.to_numpy(), exclude=DATA.columns == "e"), "names, not True or False"),
    (lambda _: lb.fit(MODEL, DATA, random_state=1), "Did you mean 'random_seed'"),
    (lambda _: lb.fit(MODEL, DATA, progressbar="False"), "True or False"),
    (lambda _: lb.fit(MODEL, DATA, not_applicable={"a": lambda table: table["z"] > 0}), "The columns are"),
    (lambda _: lb.impute(DATA, columns=DATA.columns), "exclude="),
    (lambda _: lb.impute(DATA, columns={"a": lb.Positive}), "without brackets"),
    (lambda _: lb.compare({"one": MODEL}, DATA, exclude=[DATA.columns[:2]]), "flat list"),
    (lambda _: lb.sensitivity(MODEL, DATA, "a ~ 1", column=[["a"]]), "flat list"),
    (lambda _: lb.sensitivity(MODEL, DATA, "a ~ 1", column="a", where="b.high"), "where cannot be evaluated"),
    (lambda _: lb.sensitivity(MODEL, DATA, "a ~ 1", column="a", level=["x"]), "one name"),
    (lambda _: lb.ampute(COMPLETE, "blocks", blocks=[["a"], ["b"]]), "must be a dict"),
    (lambda _: lb.ampute(COMPLETE, "cluster", clusters=COMPLETE[["a"]]), "one label for each"),
    (lambda _: lb.ampute(COMPLETE, "cluster", clusters=COMPLETE["a"] > 0, rates="high"), "rates must give"),
    (lambda _: lb.PPCA(np.arange(1, 4)), "whole number"),
    (lambda _: lb.PCCA({"x": [["a", "b"]], "y": "c"}), "flat list"),
    (lambda _: lb.SelfMasking([["a"]]), "flat list"),
    (lambda _: lb.Ordinal(2.5), "two or more"),
    (lambda _: lb.Ordinal([["low", "high"]]), "flat list"),
    (lambda _: lb.Continuous("log"), "True or False"),
    (lambda _: lb.Censored(1, positive="no"), "True or False"),
    (lambda made: made.fit.impute(DATA.iloc[0]), r"iloc\[\[0\]\]"),
    (lambda made: made.fit.moments([["a", "b"]]), "flat list"),
    (lambda made: made.fit.save(None), "file's name"),
    (lambda made: lb.load(made.fit), "file's name"),
    (lambda made: made.sensitivity.tipping_point("b", "sign"), "null must be"),
    (lambda made: lb.plots.distributions(made.fit), r"fit\.imputations"),
    (lambda made: lb.plots.traces(made.imputations), r"lb\.fit"),
    (lambda made: lb.plots.overimputation(made.fit), "overimpute"),
    (lambda made: lb.plots.predictive_check(made.fit), "predictive_check"),
    (lambda made: lb.plots.comparison(DATA), "lb.compare"),
    (lambda made: lb.plots.pooled(made.imputations), "pool"),
    (lambda made: lb.plots.scatter(made.imputations, DATA["a"], "b"), "one name"),
    (lambda made: lb.plots.scatter(made.imputations, "a", "b", tables=0), "at least 1"),
    (lambda made: lb.plots.loadings(made.fit, [1, 2]), "from 0 to 1"),
    (lambda made: lb.plots.loadings(made.fit, prob=90), "below 1"),
    (lambda made: lb.plots.scores(made.fit, 0), "two numbers"),
    (lambda made: lb.plots.intervals(made.fit, ax=plt.subplots()), "matplotlib axes"),
    (lambda made: lb.plots.pattern(DATA, plt.subplots(2)[1]), "one panel"),
    (lambda _: lb.classical.impute(DATA, "knn", scale="yes"), "True or False"),
    (lambda _: lb.classical.impute(DATA, "iterative_pca", start="mean"), "finite number"),
    (lambda _: lb.classical.impute(DATA, lb.sklearn.Imputer), "must be one of"),
    (lambda _: lb.classical.cca(COMPLETE, [["a"], ["b"]]), "must be a dict"),
    (lambda _: lb.classical.cca(COMPLETE, BLOCKS).rank(alpha=5), "below 1"),
    (lambda _: lb.classical.moments(DATA, exclude=DATA.columns), "all are excluded"),
    (lambda made: lb.classical.pcr(made.imputations, ["a"]), "one name"),
]


@pytest.mark.parametrize(("slip", "remedy"), SLIPS, ids=[remedy for _, remedy in SLIPS])
def test_a_slip_is_explained(made, slip, remedy):
    with pytest.raises((lb.DataError, lb.ModelError), match=remedy):
        slip(made)


@pytest.mark.parametrize("container", [list, tuple, pd.Index, pd.Series, np.array, iter])
def test_names_may_come_in_any_container(made, container):
    assert list(made.fit.moments(container(["a", "c"]))["column"]) == ["a", "c"]
    assert len(lb.plots.distributions(made.imputations, container(["a", "c"]))) == 2


def test_a_column_of_arrow_lists_is_passed_through():
    lists = pl.Series([[1], [2, 3]] * 20).to_pandas(use_pyarrow_extension_array=True)
    with pytest.warns(lb.DataWarning, match="nested values"):
        assert lb.fit(MODEL, DATA.assign(tags=lists), "map").impute()["tags"].equals(lists)
