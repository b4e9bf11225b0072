"""The warning of a grouping that `lb.impute` was not told of."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, needs_shared
from hypothesis import given, settings
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._automatic.candidates import Request
from lrbayes._automatic.evident_groups import clear_correlation, evident_grouping, warn_of_evident_grouping
from lrbayes._models.groups import as_groups

seeds = given(st.integers(0, 2**32 - 1))
briefly = settings(max_examples=15, derandomize=True, deadline=None)


def nested(seed=0, n_groups=60, size=12, share=0.3):
    rng = np.random.default_rng(seed)
    unit = np.arange(n_groups).repeat(size)
    y = share**0.5 * rng.normal(size=n_groups)[unit] + (1 - share) ** 0.5 * rng.normal(size=len(unit))
    return pd.DataFrame(
        {"unit": unit, "y": np.where(rng.random(len(y)) < 0.2, np.nan, y), "z": rng.normal(size=len(y))}
    )


@briefly
@seeds
def test_labels_are_found_in_any_order_and_spelling(seed):
    table = nested(seed)
    shuffled = table.sample(frac=1, random_state=seed)
    text = shuffled["unit"].map("s{}".format)
    for frame in (
        table,
        shuffled,
        table.assign(unit=table["unit"] * 37 + 1000),
        shuffled.assign(unit=text),
        shuffled.assign(unit=text.astype("category")),
        shuffled.assign(unit=shuffled["unit"] * 37).rename(columns={"unit": "patient_id"}),
    ):
        found = evident_grouping(frame)
        assert (found.label, found.n_groups, list(found.correlations)) == (frame.columns[0], 60, ["y"])


@briefly
@seeds
def test_measurements_categories_and_idle_labels_are_no_grouping(seed):
    rng = np.random.default_rng(seed)
    age = np.sort(rng.integers(18, 80, 3000))
    school = rng.integers(0, 21, 3000)
    region = rng.integers(8, size=3000)
    table = pd.DataFrame({"age": age, "school": school, "region": np.array(list("abcdefgh"))[region]})
    table["income"] = np.sin(age / 8) + school / 4 + rng.normal(size=8)[region] + 0.2 * rng.normal(size=3000)
    table["retired"] = (age >= 65) * 1.0
    table["months"] = 12 * school
    table["site"] = rng.integers(50, size=3000)
    assert evident_grouping(table) is None


def test_a_row_counter_is_no_evidence():
    table = nested(share=0)
    names = np.random.default_rng(0).permutation(60).astype(str)
    assert evident_grouping(table.assign(unit=names[table["unit"]], row=range(len(table)))) is None


def test_the_correlation_is_the_simulated_one():
    table = nested(n_groups=4000, size=6)
    # The standard error is under 0.01.
    assert clear_correlation(table["y"].to_numpy(), table["unit"].to_numpy(), 1e-4) == pytest.approx(0.3, abs=0.03)


def test_odd_columns_do_no_harm():
    table = nested()
    odd = {"lists": [[1]] * 720, "mixed": [1, "a", 2.5] * 240, "empty": np.nan, "same": 1, "far": np.inf}
    assert evident_grouping(table.assign(**odd), exclude=["far"]).label == "unit"
    assert evident_grouping(table[:0]) is None


@pytest.mark.parametrize(
    "said",
    [
        {"covariates": ["unit"]},
        {"columns": {"unit": lb.Continuous()}},
        {"groups": as_groups("unit")},
        {"outcome": lb.Outcome("y ~ z + (1 | unit)")},
        {"outcome": lb.Outcome("y ~ z + C(unit)")},
    ],
)
def test_a_column_with_a_role_draws_no_warning(said):
    request = Request({}, [], [], None, ())
    with pytest.warns(lb.DataWarning, match="60 groups by 'unit'"):
        warn_of_evident_grouping(nested(), request)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warn_of_evident_grouping(nested(), request._replace(**said))


@pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")
def test_impute_names_the_grouping_and_the_remedy_even_if_it_is_excluded():
    with pytest.warns(lb.DataWarning, match="alike in 'y'.*groups='unit'"):
        lb.impute(nested(n_groups=25, size=5, share=0.8), m=2, exclude="unit", random_seed=0)


def test_the_bundled_tables_have_none():
    assert evident_grouping(lb.datasets.airquality()) is None
    assert evident_grouping(lb.datasets.penguins()) is None


@needs_shared
def test_real_tables():
    expected = {"brandsma": "sch", "studentratings": "ID", "gapminder": "country", "antidepressant": "PATIENT"}
    found = {}
    for folder in ("grouped", "trial", "incomplete", "complete", "analyses"):
        for path in (SHARED / "data" / folder).glob("*.csv"):
            grouping = evident_grouping(pd.read_csv(path))
            if grouping is not None:
                found[path.stem] = grouping.label
    assert found == expected
