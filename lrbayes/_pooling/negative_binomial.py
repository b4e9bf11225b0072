"""Negative binomial regression with the log link, whose variance is mean + mean^2 / theta.

It is written here because statsmodels's NegativeBinomial takes no weights, and its GLM family does not estimate theta.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import betaln, digamma, polygamma

from lrbayes._core.types import Floats, Label
from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Estimates, Ratio
from lrbayes._pooling.fitters import Arrays
from lrbayes._pooling.newton import Basis, Derivatives, NewtonFitter
from lrbayes._pooling.regression import Orthogonal

# Bounds of theta. The upper is in multiples of the mean count; there the variance is Poisson's to 5 digits.
_LEAST_THETA = 1e-6
_POISSON_THETA = 1e5
_MOST_ROUNDS = 50
_SETTLED = 1e-5  # of log(theta)


class _GivenTheta(NewtonFitter):
    """The coefficients' model at a known theta."""

    name = "negative_binomial"
    support = Support.COUNT
    ratio = Ratio.RATE

    def __init__(self, theta: float = 1.0) -> None:
        self.theta = theta

    def basis(self, arrays: Arrays) -> Basis:
        """The orthogonal design."""
        orthogonal = Orthogonal.of(arrays.x)
        return Basis(replace(arrays, x=orthogonal.design), orthogonal.transform)

    def start(self, arrays: Arrays) -> Floats:
        """Least squares on the logarithms of the counts, moved halfway to their mean."""
        return arrays.x.T @ (np.log((arrays.y + arrays.y.mean()) / 2 + 0.01) - arrays.offset) / len(arrays.x)

    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The mean count."""
        return np.exp(predictor)

    def derivatives(self, arrays: Arrays, values: Floats) -> Derivatives:
        """With the observed information, on which Newton's steps converge fastest."""
        mean = self.mean(arrays.x, arrays.offset, values)
        shrinkage = self.theta / (self.theta + mean)
        residuals = arrays.weights * (arrays.y - mean) * shrinkage
        curvatures = arrays.weights * mean * shrinkage * (self.theta + arrays.y) / (self.theta + mean)
        log_likelihood = _log_likelihood(arrays, mean, self.theta)
        return Derivatives(log_likelihood, residuals[:, None] * arrays.x, (curvatures * arrays.x.T) @ arrays.x)


class NegativeBinomial(_GivenTheta):
    """The coefficients and log(theta), maximised in turn. As in R's glm.nb, the information is the expected one."""

    def auxiliary_names(self) -> list[Label]:
        """The dispersion, on the scale on which it is nearest to normal."""
        return ["log(theta)"]

    def basis(self, arrays: Arrays) -> Basis:
        """The orthogonal design, with log(theta) as it is."""
        orthogonal, of_coefficients = super().basis(arrays)
        transform = np.eye(len(of_coefficients) + 1)
        transform[:-1, :-1] = of_coefficients
        return Basis(orthogonal, transform)

    def fit(self, arrays: Arrays) -> Estimates:
        """Counts that vary no more than Poisson's put theta at its bound, where it has no standard error."""
        log_theta = 0.0
        for _ in range(_MOST_ROUNDS):
            found = _GivenTheta(math.exp(log_theta)).fit(arrays)
            previous = log_theta
            log_theta = _best_log_theta(arrays, self.mean(arrays.x, arrays.offset, found.values))
            if abs(log_theta - previous) < _SETTLED:
                break
        values = np.append(found.values, log_theta)
        covariance = self.scores(arrays, values).bread
        if log_theta >= _largest_log_theta(arrays):
            covariance[-1, -1] = math.nan
        return replace(
            found,
            terms=[*found.terms, *self.auxiliary_names()],
            values=values,
            covariance=covariance,
            meaning=found.meaning._replace(auxiliary=frozenset(self.auxiliary_names())),
            checks=found.checks._replace(converged=found.checks.converged and abs(log_theta - previous) < _SETTLED),
        )

    def derivatives(self, arrays: Arrays, values: Floats) -> Derivatives:
        """In expectation, the coefficients and theta share no information."""
        y = arrays.y
        theta = math.exp(values[-1])
        mean = self.mean(arrays.x, arrays.offset, values)
        shrinkage = theta / (theta + mean)
        scores = np.column_stack([((y - mean) * shrinkage)[:, None] * arrays.x, _theta_scores(y, mean, theta)])
        curvatures = polygamma(1, theta) - polygamma(1, theta + y) - 1 / theta
        curvatures += 2 / (theta + mean) - (theta + y) / (theta + mean) ** 2
        information = np.zeros((len(values), len(values)))
        information[:-1, :-1] = (arrays.weights * mean * shrinkage * arrays.x.T) @ arrays.x
        # At the bound the likelihood is flat in theta, and rounding may give its curvature either sign.
        information[-1, -1] = max(theta**2 * (arrays.weights @ curvatures), np.finfo(float).eps)
        return Derivatives(_log_likelihood(arrays, mean, theta), arrays.weights[:, None] * scores, information)


def _log_likelihood(arrays: Arrays, mean: Floats, theta: float) -> float:
    """The weighted log likelihood, in a form that keeps its digits as theta grows."""
    y = arrays.y
    choices = -betaln(y + 1, theta) - np.log(y + theta)
    return float(arrays.weights @ (choices - theta * np.log1p(mean / theta) - y * np.log1p(theta / mean)))


def _theta_scores(y: Floats, mean: Floats, theta: float) -> Floats:
    """Each row's derivative in log(theta)."""
    return theta * (digamma(y + theta) - digamma(theta) - np.log1p(mean / theta) + (mean - y) / (theta + mean))


def _largest_log_theta(arrays: Arrays) -> float:
    """The bound that stands for Poisson's variance."""
    return math.log(_POISSON_THETA * max(float(arrays.y.mean()), 1.0))


def _best_log_theta(arrays: Arrays, mean: Floats) -> float:
    """The root of the score in log(theta), for given means; or the bound that the likelihood rises towards."""
    from scipy.optimize import brentq

    def score(log_theta: float) -> float:
        return float(arrays.weights @ _theta_scores(arrays.y, mean, math.exp(log_theta)))

    lowest = math.log(_LEAST_THETA)
    highest = _largest_log_theta(arrays)
    if score(highest) >= 0:
        return highest
    if score(lowest) <= 0:
        return lowest
    return float(brentq(score, lowest, highest, xtol=1e-8))
