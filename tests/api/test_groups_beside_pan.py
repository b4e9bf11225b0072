"""Two-level imputations of real tables, against those of R's pan and jomo."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, limit, needs_shared

import lrbayes as lb

pytestmark = [needs_shared, pytest.mark.long, pytest.mark.filterwarnings("ignore::UserWarning")]

_READING = ["ID", "ReadAchiev", "ReadDis", "SES"]
_CASES = {
    "brandsma": ("brandsma", ["sch", "lpo", "iqv", "ses"]),
    "brandsma_with_school_column": ("brandsma", ["sch", "lpo", "iqv", "ses", "ssi"]),
    "studentratings": ("studentratings", _READING),
    "studentratings_incomplete_outcome": ("studentratings", _READING),
}


@pytest.mark.parametrize("case", _CASES)
def test_pooled_mixed_models_agree(case):
    name, columns = _CASES[case]
    recorded = json.loads((SHARED / "reference/peers_beyond_flat_tables.json").read_text())["two_level"][case]
    peer = recorded.get("m100", recorded.get("m20"))
    other_prior = recorded.get("scaled_prior", peer)
    data = pd.read_csv(SHARED / f"data/grouped/{name}.csv")[columns]
    fit = lb.fit(lb.MultivariateNormal(groups=columns[0]), data, draws=250, random_seed=1)
    pooled = fit.imputations(peer["m"]).pool(recorded["analysis"])

    def assert_near(found, one, other, key, error):
        # Both sides have the recorded Monte Carlo error.
        assert abs(found - one[key]) < limit(36) * np.sqrt(2) * one[error] + abs(other[key] - one[key])

    for term, one in peer["fixed"].items():
        line = pooled.table.loc[term.strip("()")]
        for key in ("estimate", "std_error"):
            assert_near(line[key], one, other_prior["fixed"][term], key, f"mc_error_{key}")
    variances = (peer["variance"]["icc"], other_prior["variance"]["icc"])
    assert_near(pooled.variance_components["icc"], *variances, "estimate", "mc_error")
