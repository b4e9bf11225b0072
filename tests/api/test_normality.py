"""How `lb.impute` chooses between one Gaussian and a mixture for an analysis's predictors."""

import numpy as np
import pandas as pd
from helpers import unwarned
from scipy import stats

import lrbayes as lb
from lrbayes._automatic.normality import mardia_p_value


def test_one_column_gives_the_classical_test_of_skewness():
    column = np.random.default_rng(0).beta(2, 3.5, 400)
    of_skewness = stats.chi2.sf(len(column) * stats.skew(column) ** 2 / 6, 1)
    assert np.isclose(mardia_p_value(column[:, None]), 2 * of_skewness)


def test_normal_rows_are_rejected_at_about_the_level():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, 3))
    rejected = sum(mardia_p_value(rng.normal(size=(500, 3)) @ mixing) < 0.1 for _ in range(600))
    assert stats.binomtest(int(rejected), 600, 0.1).pvalue > 0.001


def _choice(x, z, rng):
    y = x * z + rng.normal(size=len(x))
    data = pd.DataFrame({"y": y, "x": np.where((y > 0) & (rng.random(len(x)) < 0.5), np.nan, x), "z": z})
    with unwarned():
        return lb.impute(data, 2, analysis="y ~ x * z", random_seed=0).choices.index.tolist()


def test_a_mixture_is_kept_for_predictors_that_need_it():
    rng = np.random.default_rng(0)
    z, noise = rng.normal(size=(2, 400))
    assert _choice(0.5 * z + noise, z, rng) == ["one Gaussian"]
    assert _choice(np.abs(z) + 0.4 * noise, z, rng) == ["clusters"]
