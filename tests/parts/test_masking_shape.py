"""The doubt about a self-masking slope that rests on the wrong shape."""

import numpy as np
import pandas as pd
import pytest
from helpers import quick
from scipy import stats
from scipy.special import expit

import lrbayes as lb
from lrbayes._parts.mechanisms.shape import misfit


def test_the_statistics_of_a_masking_shape_are_standard_normal_under_the_model():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(300):
        values = rng.normal(size=(200, 1)) + rng.normal(size=(200, 3))
        chances = expit(values[:, 0] - 1)
        found.append(misfit(values[:, 0], values[:, 1:], rng.random(200) < chances, chances))
    for statistic in np.transpose(found):
        assert stats.kstest(statistic, "norm").pvalue > 0.001


def doubts_of_shape(transform, slope, model=lb.MultivariateNormal, masking=None, method="gibbs", **arguments):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(400, 1)) + rng.normal(size=(400, 3)), columns=list("abc"))
    data["a"] = transform(data["a"]).mask(rng.random(400) < expit(slope * data["a"] - 1))
    fit = quick(model(missingness=lb.SelfMasking("a", masking), **arguments), data, method, draws=150, tune=200)
    return [message for message in fit.diagnostics.messages if "Gaussian shape" in message]


def skewed(values):
    return np.exp(0.4 * values)


@pytest.mark.parametrize("transform", [skewed, lambda x: -skewed(x), lambda x: x**3, np.tanh])
def test_a_slope_that_rests_on_the_wrong_shape_is_doubted(transform):
    (doubt,) = doubts_of_shape(transform, 0)
    assert "'a'" in doubt


def test_the_right_shape_or_a_given_slope_raises_no_doubt():
    assert not doubts_of_shape(lambda x: x, 1.5)
    assert not doubts_of_shape(lambda x: x, 1.5, lb.GaussianMixture, n_clusters=2)
    assert not doubts_of_shape(skewed, 0, columns={"a": lb.Positive("log")})
    assert not doubts_of_shape(skewed, 0, masking=1.0)
    assert not doubts_of_shape(skewed, 0, masking=lb.Normal(0, 0.01))
