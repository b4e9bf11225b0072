"""The update of the categories' own model."""

import numpy as np
import pytest
from helpers import limit

from lrbayes._parts.means.categories import Associations, Categories, CategoryRows
from lrbayes._parts.means.design import Design
from lrbayes._parts.part import Parameters
from lrbayes._parts.statistics import Statistics

DESIGN = Design(shares=((0.5, 0.5), (0.2, 0.3, 0.5)), bin_edges=((0.0,),))


def from_the_prior(n_clusters, rng):
    """The predictors are the first category, the number's bin, a constant and any cluster."""
    predictors = [(2, [3]), (2, [2, 3]), (1, [2, 3]), *[(n_clusters, [2, 3])] * (n_clusters > 1)]
    log_shares = []
    shapes = []
    for n_values, sizes in predictors:
        own = rng.lognormal(np.log(3), 1.2, len(sizes))
        shapes += list(own)
        for _ in range(n_values):
            log_shares += [
                np.log(rng.dirichlet([shape] * size) + 1e-12) for shape, size in zip(own, sizes, strict=True)
            ]
    return Associations(np.concatenate(log_shares), np.array(shapes))


@pytest.mark.parametrize("n_clusters", [1, 3])
def test_updates_keep_the_joint_distribution_of_parameters_and_rows(n_clusters):
    """The truth is a draw from the posterior, and so must be what some updates make of it (Geweke 2004)."""
    part = Categories(DESIGN, n_clusters)
    rng = np.random.default_rng(0)
    changes = []
    for _ in range(1000):
        truth = from_the_prior(n_clusters, rng)
        # The last cluster is often empty.
        labels = rng.geometric(0.7, 12).clip(max=n_clusters) - 1
        blank = np.column_stack([np.full((12, 2), np.nan), rng.normal(size=12)])
        covariates = part.simulate(truth, blank, labels, rng)
        statistics = Statistics(None, {part.name: CategoryRows(covariates, labels, None)})
        moved = truth
        for _ in range(8):
            moved = part.draw(Parameters({part.name: moved}), statistics, rng)
        tested = []
        for own in (truth, moved):
            log_likelihood = part.log_probability(own, covariates)[range(12), labels].sum()
            tested.append([log_likelihood, *np.log(own.shapes), *np.log(own.shapes) ** 2, *np.exp(2 * own.log_shares)])
        changes.append(np.subtract(*tested))
    z = np.mean(changes, 0) / np.std(changes, 0) * np.sqrt(len(changes))
    assert np.abs(z).max() < limit(len(z))
