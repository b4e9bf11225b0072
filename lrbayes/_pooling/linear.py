"""Least squares, and the generalised linear models of statsmodels."""

import copy
import math
from functools import partial

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Label
from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Checks, Estimates, Foreign, Ratio
from lrbayes._pooling.families import ratio_of, support_of
from lrbayes._pooling.fitters import Arrays, Fitter, Scores
from lrbayes._pooling.regression import Likelihood, Orthogonal, RegressionLikelihood
from lrbayes._pooling.separation import separating_terms


def _inverse_information(x: Floats, weights: Floats) -> Floats:
    """(X'WX)^-1, whatever the units of X's columns."""
    transform = Orthogonal.of(np.sqrt(weights)[:, None] * x).transform
    return transform @ transform.T / len(x)


class LeastSquares(Fitter):
    """The linear model."""

    name = "gaussian"
    support = Support.REAL
    ratio = Ratio.NONE

    def fit(self, arrays: Arrays) -> Estimates:
        """On the orthogonal design Z, the coefficients are Z'y / n, with covariance s^2 I / n."""
        n, p = arrays.x.shape
        roots = np.sqrt(arrays.weights)
        y = roots * (arrays.y - arrays.offset)
        orthogonal = Orthogonal.of(roots[:, None] * arrays.x)
        z = orthogonal.design
        coefficients = z.T @ y / n
        residual_squares = np.sum((y - z @ coefficients) ** 2)
        values, covariance = orthogonal.restore(coefficients, residual_squares / (n - p) / n * np.eye(p))
        spans_a_constant = np.allclose(z @ (z.T @ roots) / n, roots)
        centre = np.average(arrays.y - arrays.offset, weights=arrays.weights) if spans_a_constant else 0.0
        total_squares = np.sum((y - roots * centre) ** 2)
        r_squared = 1 - residual_squares / total_squares if total_squares else math.nan
        return Estimates(list(arrays.names), values, covariance, n - p, r_squared=r_squared, n_rows=n)

    def scores(self, arrays: Arrays, values: Floats) -> Scores:
        """A row's score is w (y - mean) x."""
        residuals = arrays.y - self.mean(arrays.x, arrays.offset, values)
        return Scores((arrays.weights * residuals)[:, None] * arrays.x, _inverse_information(arrays.x, arrays.weights))

    def likelihood(self, arrays: Arrays) -> Likelihood:
        """That of statsmodels's OLS."""
        from statsmodels.regression.linear_model import OLS

        return RegressionLikelihood(arrays.x, partial(OLS, arrays.y - arrays.offset))

    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The identity."""
        return predictor


class Glm(Fitter):
    """A generalised linear model in a family of statsmodels."""

    def __init__(self, family: Foreign) -> None:
        self.family = family
        self.name = type(family).__name__.lower()
        self.support = support_of(family)
        self.ratio = ratio_of(family.link, self.support)

    def fit(self, arrays: Arrays) -> Estimates:
        """By statsmodels's iteratively reweighted least squares, on the orthogonal design."""
        n, p = arrays.x.shape
        orthogonal = Orthogonal.of(arrays.x)
        model = self._model(arrays, orthogonal.design)
        try:
            # Separation overflows on the way, and is named below.
            with np.errstate(all="ignore"):
                result = model.fit(atol=1e-10, rtol=1e-12)
                fitted = result.fittedvalues
        except (ValueError, np.linalg.LinAlgError) as error:
            raise ModelError(
                "The formula cannot be fitted in this family. Check that the link suits the outcome's range, or use "
                "fewer terms."
            ) from error
        separating: tuple[Label, ...] = ()
        if self.support in (Support.BINARY, Support.COUNT):
            separating = separating_terms(arrays.x, arrays.names, model.endog, fitted, self.support is Support.BINARY)
        values, covariance = orthogonal.restore(result.params, result.cov_params())
        checks = Checks(result.converged, separating=separating)
        return Estimates(list(arrays.names), values, covariance, n - p, checks=checks)

    def scores(self, arrays: Arrays, values: Floats) -> Scores:
        """A row's score is w (y - mean) x / (V g'), and the information is the expected one, as in R."""
        y = arrays.y
        weights = arrays.weights
        if y.ndim == 2:
            weights = weights * y.sum(axis=1)
            y = y[:, 0] / y.sum(axis=1)
        mean = self.mean(arrays.x, arrays.offset, values)
        working_weights = weights * self.family.weights(mean)
        working_residuals = (y - mean) * self.family.link.deriv(mean)
        contributions = (working_weights * working_residuals)[:, None] * arrays.x
        return Scores(contributions, _inverse_information(arrays.x, working_weights))

    def likelihood(self, arrays: Arrays) -> Likelihood:
        """That of statsmodels's GLM."""
        return RegressionLikelihood(arrays.x, partial(self._model, arrays))

    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The family's own."""
        return np.asarray(self.family.link.inverse(predictor))

    def _model(self, arrays: Arrays, design: Floats) -> Foreign:
        """The model of this outcome on any design."""
        from statsmodels.genmod.generalized_linear_model import GLM

        # A binomial family remembers the numbers of trials, so tables must not share one.
        return GLM(arrays.y, design, copy.copy(self.family), offset=arrays.offset, var_weights=arrays.weights)
