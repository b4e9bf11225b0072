"""A table with every kind of column, which several test modules use."""

import numpy as np
import pandas as pd
from scipy import special


def mixed_table(n=150, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 1)) + 0.7 * rng.normal(size=(n, 8))
    columns = {
        "x": z[:, 0],
        "income": np.exp(z[:, 1] + 3),
        "share": special.expit(z[:, 2]),
        "visits": rng.poisson(np.exp(0.5 * z[:, 3])) * 1.0,
        "smoker": pd.array(z[:, 4] > 0.5, "boolean"),
        "pain": pd.cut(z[:, 5], [-9, -0.5, 0.7, 9], labels=["none", "mild", "severe"]),
        "region": np.array(["north", "east", "west"], object)[np.digitize(z[:, 6], [-0.2, 1.2])],
        "rain": np.maximum(z[:, 7], 0),
    }
    return pd.DataFrame(columns)


def assert_possible(table, data):
    assert table.notna().all(axis=None) and table.dtypes.equals(data.dtypes)
    assert table.mask(data.isna()).equals(data)
    assert (table["income"] > 0).all() and table["share"].between(0, 1, "neither").all()
    assert (table[["visits", "rain"]] >= 0).all(axis=None) and not (table["visits"] % 1).any()
    assert set(table["region"]) <= {"north", "east", "west"}
