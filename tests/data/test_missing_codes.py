"""The warning of an undeclared code for "missing"."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, correlated, holed, needs_shared, quick, unwarned

import lrbayes as lb
from lrbayes._data.missing_codes import suspected_codes

RNG = np.random.default_rng(0)
AGES = RNG.integers(18, 80, 200).tolist()
INCOMES = RNG.lognormal(10, 1, 200).round().tolist()
RATINGS = RNG.integers(1, 6, 200).tolist()
SCORES = RNG.normal(size=200).tolist()


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([*AGES, -99], ["-99"]),
        ([*AGES, 999, -99, np.nan], ["-99", "999"]),
        ([*AGES, 997, 998, 999], ["997", "998", "999"]),
        ([*AGES, *[99] * 12], ["99"]),
        ([*AGES, *[-1] * 5], ["-1"]),
        ([*INCOMES, -99], ["-99"]),
        ([*INCOMES, 9_999_999], ["9999999"]),
        ([*RATINGS, *[9] * 4], ["9"]),
        ([*RATINGS, *[77, 88] * 3], ["77", "88"]),
        ([*SCORES, -999], ["-999"]),
        (np.float32([*SCORES, -99.9]), ["-99.9"]),
        (pd.array([*AGES, 999, None], "Int64"), ["999"]),
        (pd.Categorical([*RATINGS, 99]), ["99"]),
        (["yes", "no", "-99", None], ["-99"]),
    ],
)
def test_a_code_is_found(values, expected):
    assert suspected_codes(pd.Series(values)) == expected


@pytest.mark.parametrize(
    "values",
    [
        [*range(100), *[99] * 30],
        [*range(1, 1000)],
        [*AGES, 1000],
        [-1, 0, 1] * 20,
        [-1, 1] * 20,
        [*range(1, 10)] * 20,
        [0, 1, 2, 3] * 20 + [9],
        [1, 3, 9] * 20,
        [199, 299, 399, 999] * 20,
        [-99] * 5,
        ["98", "99", "A1"],
        [np.nan],
    ],
)
def test_ordinary_values_are_not_suspected(values):
    assert suspected_codes(pd.Series(values)) == []


def test_false_alarms_are_rare_in_columns_with_heavy_tails():
    rng = np.random.default_rng(1)
    columns = [np.rint(scale * rng.standard_t(3, 100)) for scale in rng.lognormal(2, 1.5, 1000)]
    columns += [np.rint(rng.lognormal(centre, 1, 100)) for centre in rng.uniform(-1, 6, 1000)]
    assert sum(bool(suspected_codes(pd.Series(column))) for column in columns) <= 0.005 * len(columns)


@needs_shared
def test_no_real_table_raises_an_alarm():
    paths = sorted(SHARED.glob("data/*/*.csv"))
    found = []
    for path in paths:
        found += [(path.name, name) for name, column in pd.read_csv(path).items() if suspected_codes(column)]
    assert paths and not found


def from_file(frame, folder):
    frame.to_csv(folder / "table.csv", index=False)
    return lb.read_table(folder / "table.csv")


CALLS = {
    "fit": lambda frame, folder: quick(lb.MultivariateNormal(), frame),
    "impute": lambda frame, folder: lb.impute(frame, 2, random_seed=0),
    "read_table": from_file,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_the_user_is_warned_once(call, tmp_path):
    frame = holed(correlated(40, 3), 0.1)
    frame.loc[0, ["a", "c"]] = [-99, 999]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with unwarned():
            call(frame, tmp_path)
    (message,) = (str(one.message) for one in caught if one.category is lb.DataWarning)
    assert "-99 in column 'a'; 999 in column 'c'" in message and "na_values" in message


def test_an_excluded_column_draws_no_warning():
    frame = holed(correlated(40, 3))
    frame.loc[0, "a"] = -99
    assert quick(lb.MultivariateNormal(), frame, exclude="a").impute()["a"][0] == -99
