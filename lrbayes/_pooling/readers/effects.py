"""What statsmodels derives from a fit: contrasts, marginal effects and predictions."""

import math

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Label
from lrbayes._pooling.estimates import Estimates, Foreign, Meaning, Ratio
from lrbayes._pooling.readers.fitted_models import read_fitted_model
from lrbayes._pooling.readers.scipy_tests import tested_value


def read_contrasts(result: Foreign) -> Estimates:
    """``t_test``. Its effect is the left side of each constraint, and the right side is what that is tested against."""
    if result.effect is None or getattr(result, "sd", None) is None:
        raise ModelError(
            "An F or Wald test has no estimate to pool. Return the fitted model, and use test() on the pooled result."
        )
    effects = np.ravel(result.effect)
    errors = np.ravel(result.sd)
    null = tested_value(effects, errors, np.ravel(result.tvalue))
    df = getattr(result, "df_denom", None) or math.inf
    return Estimates(list(result.c_names), effects, errors**2, df, null)


def read_margins(result: Foreign) -> Estimates:
    """``get_margeff``. With several outcomes, the effects and their covariance run outcome by outcome."""
    if getattr(result, "margeff_cov", None) is None:
        raise ModelError("Marginal effects in every row have no variances; use at='overall' or at='mean'.")
    fitted = read_fitted_model(result.results)
    labels = result.summary_frame().index
    terms: list[Label] = list(labels)
    if isinstance(labels, pd.MultiIndex):
        terms = [f"{outcome}: {term}" for outcome, term in labels]
    values = np.ravel(result.margeff, order="F")
    notes = fitted.meaning.notes if np.ndim(result.margeff) == 1 else ()
    meaning = Meaning(Ratio.NONE, notes)
    return Estimates(terms, values, np.atleast_2d(result.margeff_cov), fitted.df, meaning=meaning, checks=fitted.checks)


def read_predictions(result: Foreign) -> Estimates:
    """``get_prediction`` or ``get_forecast``: the predicted mean of each row, on the outcome's scale."""
    if hasattr(result, "se_mean"):
        means = result.predicted_mean
        errors = result.se_mean
    else:
        means = result.predicted
        errors = result.se
    values = np.asarray(means, float)
    if values.ndim != 1:
        raise ModelError("Pool the predictions of one outcome at a time, as (estimates, variances).")
    labels = getattr(result, "row_labels", None)
    terms = list(range(len(values)) if labels is None else labels)
    df = getattr(result, "df", None) or math.inf
    return Estimates(terms, values, np.asarray(errors, float) ** 2, df, meaning=Meaning(Ratio.NONE))
