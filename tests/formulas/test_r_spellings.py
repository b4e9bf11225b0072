"""R's spellings give R's fits, as recorded by r_fits.R, or are refused."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import lrbayes as lb

HERE = Path(__file__).parent
TABLE = pd.read_csv(HERE / "r_table.csv")
FITS = pd.read_csv(HERE / "r_fits.csv", dtype={"estimates": str, "errors": str})
IMPUTATIONS = lb.Imputations.from_tables([TABLE] * 3)


@pytest.mark.parametrize("recorded", list(FITS.itertuples()), ids=list(FITS["formula"]))
def test_a_formula_gives_the_fit_that_r_gives(recorded):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pooled = IMPUTATIONS.pool(recorded.formula, recorded.family)
    expected = np.array([recorded.estimates.split(), recorded.errors.split()], float).T
    ours = pooled.table[["estimate", "std_error"]].to_numpy()
    # Patsy puts categories before numbers, so the terms are compared in the order of their estimates.
    np.testing.assert_allclose(ours[ours[:, 0].argsort()], expected[expected[:, 0].argsort()], rtol=1e-5)
    assert pooled.df_complete == recorded.rows - len(expected)
    assert len(caught) == (recorded.rows < len(TABLE))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + x^2", r"I\(x\^2\)"),
        ("y ~ x + x**2", r"I\(x\^2\)"),
        ("y ~ x + x*x", r"I\(x\^2\)"),
        ("y ~ log(pos.x)^2", r"I\(log\(pos.x\)\^2\)"),
        ("y ~ (x > 0 | flag)", "random effects"),
        ("y ~ hits | dose", "random effects"),
        ("y ~ I(1 | dose)", "conditions"),
        ("y ~ I(hits & dose)", "conditions"),
        ("y ~ I(~dose)", "conditions"),
        ("y ~ s(x)", r"ns\(x"),
        ("y ~ ordered(dose)", "Poly"),
        ("y ~ I(2 * dose %% 3)", "brackets"),
        ("y ~ relevel(factor(dose), ref=2)", "in quotes"),
        ("y ~ relevel(factor(class), ref='z')", "none of the levels"),
        ("y ~ as.numeric(class)", "used as a number"),
        ("y ~ as.numeric(factor(dose))", "used as a number"),
        ("y ~ cut(x, 3)", "breaks"),
        ("y ~ cut(x, c(0, 1, 2))", "undefined"),
        ("y ~ poly(x, dose, degree=2)", "cannot be evaluated"),
        ("y ~ poly(flag, 2)", "distinct values"),
        ("y ~ I(factor(dose) == 1)", "column itself"),
        ("cbind(y, x) ~ dose", "2 outcomes"),
        ("y + x ~ dose", r"I\(y \+ z\)"),
        ("y ~ d$x", "backticks"),
    ],
)
def test_what_has_no_one_meaning_is_refused(formula, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        IMPUTATIONS.pool(formula)


def test_terms_are_named_as_they_were_written():
    pooled = IMPUTATIONS.pool("y ~ I(!flag) + I(dose%in%c(1,2)) + I(x^2) + log(pos.x) + relevel(class, ref='b')")
    assert list(pooled.table.index[1:]) == [
        "I(!flag)[T.True]",
        "I(dose %in% c(1, 2))[T.True]",
        "relevel(class, ref='b')[T.a]",
        "relevel(class, ref='b')[T.c]",
        "I(x ^ 2)",
        "log(pos.x)",
    ]
