"""The automatic rank."""

import numpy as np
import pandas as pd
import pytest

import lrbayes as lb
from inference.ranks import Design

pytestmark = pytest.mark.filterwarnings("ignore::lrbayes.ConvergenceWarning")


def chosen(model, table):
    return lb.fit(model, table, "map", restarts=1, max_iterations=1, random_seed=0).rank


@pytest.mark.parametrize("make", [lb.PPCA, lb.FactorAnalysis])
@pytest.mark.parametrize(
    "design",
    [
        Design(rows=300, columns=12, rank=3, noise=0.5, holes=0.15),
        Design(rows=2000, columns=20, rank=3, noise=1.0, holes=0.3),
        Design(rows=60, columns=80, rank=2, noise=0.5, holes=0.1),
        Design(rows=200, columns=12, rank=3, noise=0.0, holes=0.15),
        Design(rows=300, columns=12, rank=0, noise=1.0, holes=0.15),
    ],
)
def test_the_true_rank_is_found_on_standardised_columns(make, design):
    assert chosen(make(), design.table(np.random.default_rng(0))) == max(design.rank, 1)


def test_ppca_keeps_its_one_noise_variance():
    table = Design(rows=300, columns=12, rank=3, noise=0.5, holes=0.15).table(np.random.default_rng(0))
    automatic = lb.fit(lb.PPCA(), table, "map", random_seed=0)
    given = lb.fit(lb.PPCA(3), table, "map", random_seed=0)
    np.testing.assert_allclose(automatic.moments()["covariance"], given.moments()["covariance"])


@pytest.mark.parametrize("n_pairs", [1, 2])
def test_a_table_too_narrow_to_count_factors_keeps_its_correlations(n_pairs):
    # Factor analysis needs a factor for each pair, and PPCA one more for the lone column.
    rng = np.random.default_rng(0)
    pairs = rng.normal(size=(500, n_pairs)).repeat(2, axis=1) + 0.3 * rng.normal(size=(500, 2 * n_pairs))
    table = pd.DataFrame(np.column_stack([pairs, rng.normal(size=500)]))
    assert chosen(lb.PPCA(), table) >= n_pairs + 1
