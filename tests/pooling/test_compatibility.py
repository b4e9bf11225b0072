"""Pooling warns of the products and curves that the imputation model lacked, and of nothing else."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import quick, unwarned
from hypothesis import given, settings
from hypothesis import strategies as st

import lrbayes as lb


def table(share=0.3, n=300):
    """Only x and the positive size have holes, in the same rows."""
    rng = np.random.default_rng(0)
    x, z, w = rng.normal(size=(3, n))
    size, height = rng.lognormal(4, 0.15, n), rng.lognormal(0.5, 0.05, n)
    y = x + z + x * z + rng.normal(size=n)
    data = pd.DataFrame({"y": y, "x": x, "z": z, "w": w, "size": size, "height": height})
    data.loc[: round(share * n) - 1, ["x", "size"]] = np.nan
    return data.assign(g=rng.choice(["a", "b", "c"], n))


def imputed(model, data):
    with unwarned():
        return quick(model, data).imputations(4)


def warnings_of(imputations, *arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        imputations.pool(*arguments)
    return [str(one.message) for one in caught if one.category is lb.DataWarning]


@pytest.fixture(scope="module")
def plain():
    return imputed(lb.MultivariateNormal(covariates="g"), table())


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("y ~ x * z", "'x:z'"),
        ("y ~ x * g", "'x:g'"),
        ("y ~ I(x * z)", "x * z"),
        ("y ~ x + I(x**2)", "2)'"),
        ("y ~ abs(x)", "abs(x)"),
        ("y ~ ns(x, df=3)", "ns(x"),
        ("y ~ size + I(size**2)", "I(size"),
        ("y ~ size + height + I(size * height)", "size * height"),
        ("x ~ y + z * w", "'z:w'"),
    ],
)
def test_a_product_or_a_curve_is_named(plain, formula, term):
    (message,) = warnings_of(plain, formula)
    assert term in message and "analysis=" in message and "30% of the rows" in message
    assert "'x'" not in message and "'size'" not in message


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + z + g",
        "y ~ log(size) + scale(x)",
        "y ~ I(size**2)",
        "y ~ I(x + 2 * z)",
        "y ~ I(size / height**2)",
        "y ~ I(x > 0) + pmax(size, 50)",
        "y ~ x + z * w + poly(height, 2)",
        "log(size) ~ scale(z) + I(g == 'a')",
    ],
)
def test_what_is_straight_or_complete_passes(plain, formula):
    assert warnings_of(plain, formula) == []


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.01, 100), st.integers(-1000, 1000))
def test_units_do_not_matter_and_assigned_columns_inherit_their_holes(plain, unit, origin):
    moved = plain.assign(u=lambda table: origin + unit * table["x"])
    assert len(warnings_of(moved, "y ~ center(u) * z")) == 1
    assert warnings_of(moved, "y ~ center(u) + z") == []


def test_foreign_tables_and_functions_pass(plain):
    assert warnings_of(lb.Imputations.from_tables(list(plain), table()), "y ~ x * z") == []
    assert warnings_of(plain, lambda table: (table["x"].mean(), table["x"].sem() ** 2)) == []


@pytest.mark.parametrize(
    ("model", "share", "words"),
    [
        (lb.MultivariateNormal(), 0.03, None),
        (lb.MultivariateNormal(), 0.1, "does not hold"),
        (lb.GaussianMixture(2), 0.1, None),
        (lb.GaussianMixture(2), 0.3, "only approximates"),
    ],
)
def test_few_filled_rows_pass_and_a_mixture_is_allowed_more(model, share, words):
    said = warnings_of(imputed(model, table(share).drop(columns="g")), "y ~ x * z")
    assert [words in message for message in said] == ([True] if words else [])


def test_pool_needs_an_analysis_if_the_tables_had_none(plain):
    for imputations in (plain, lb.Imputations.from_tables(list(plain))):
        with pytest.raises(lb.ModelError, match="analysis="):
            imputations.pool()
