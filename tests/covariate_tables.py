"""Tables with covariates, and their models' densities written out by hand."""

from itertools import product

import numpy as np
import pandas as pd
from helpers import holed, scipy_log_likelihood

from inference.prior_tables import covariances, level_probabilities, shift

COVARIATES = ["age", "site", "sex"]
NUMBERS = ["a", "b", "c"]


def study(n=120, seed=0, gap=0.0):
    """A complete table, whose numbers follow from an age and two related categories, and from two clusters."""
    rng = np.random.default_rng(seed)
    age = rng.normal(50, 10, n)
    site = rng.permutation(n) % 3
    male = rng.random(n) < np.array([0.25, 0.5, 0.75])[site]
    shared = rng.normal(size=n) + gap * (np.arange(n) % 2)
    columns = {
        "age": age,
        "site": np.array(["east", "north", "west"], object)[site],
        "sex": np.array(["f", "m"], object)[1 * male],
        "a": 0.1 * age + np.array([0, 2, -1])[site] + shared + rng.normal(size=n),
        "b": 10 * (1.5 * male + shared + rng.normal(size=n)),
        "c": -0.05 * age + 1.0 * (site == 2) + 0.5 * shared + rng.normal(size=n),
    }
    return pd.DataFrame(columns)


def with_holes(table, share=0.15, columns=("site", "sex", *NUMBERS)):
    return table.assign(**holed(table[list(columns)], share))


def by_hand(joint, parameters, covariates, values):
    """For one row: each way to complete its covariates (cases, c), and two log densities (cases, k).

    The first is that of the cluster and the categories, and the second that of the cells given them.
    """
    variables = joint.to_variables(parameters)
    means, covariance = covariances(joint, variables)
    design = joint.mean_shift.design
    choices = [range(len(design.shares[at])) if np.isnan(code) else [code] for at, code in enumerate(covariates)]
    cases = np.array(list(product(*choices)), float)
    of_categories = np.tile(np.log(variables.get("weights", [1.0])), (len(cases), 1))
    of_cells = np.empty_like(of_categories)
    for (at, case), cluster in product(enumerate(cases), range(joint.n_clusters)):
        mean = means[cluster] + shift(design, variables, case, cluster)
        of_cells[at, cluster] = scipy_log_likelihood(values[None], mean, covariance[cluster])[0]
        if joint.covariate_model is not None:
            part = joint.covariate_model
            for category, chances in enumerate(level_probabilities(part, parameters[part], case, cluster)):
                of_categories[at, cluster] += np.log(chances[int(case[category])])
    return cases, of_categories, of_cells
