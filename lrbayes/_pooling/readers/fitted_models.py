"""Fitted statsmodels results, and any other that has ``params`` and ``cov_params()``."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, ModelError
from lrbayes._core.types import Floats, Label
from lrbayes._formulas import Support
from lrbayes._pooling.estimates import Checks, Estimates, Foreign, Ratio
from lrbayes._pooling.families import class_names, ratio_of, support_of
from lrbayes._pooling.readers import designs, parameters
from lrbayes._pooling.readers.pairs import read_pair
from lrbayes._pooling.regression import Likelihood, RegressionLikelihood

_REFUSED = {
    "MarkovSwitching": "The regimes of a switching model are numbered anyhow in each table.",
    "RollingWLS": "A rolling regression has other estimates in every window.",
}
_RATIOS = {
    "Logit": Ratio.ODDS,
    "MNLogit": Ratio.ODDS,
    "ConditionalLogit": Ratio.ODDS,
    "ConditionalPoisson": Ratio.RATE,
    "CountModel": Ratio.RATE,
    "PHReg": Ratio.HAZARD,
    "TLinearModel": Ratio.NONE,
    "GenericLikelihoodModel": Ratio.UNKNOWN,
}
_OWN_READINGS = {
    "MixedLM": parameters.with_variance_components,
    "OrderedModel": parameters.with_thresholds,
}


def read_fitted_model(result: Foreign) -> Estimates:
    """A fit's coefficients and covariance, its complete-data degrees of freedom, and what they mean."""
    model: Foreign = getattr(result, "model", None)
    kinds = class_names(model)
    _check_poolable(result, kinds)
    if "_BayesMixedGLM" in kinds:
        found = Estimates(list(model.exog_names), result.fe_mean, result.fe_sd**2)
        return replace(found, meaning=found.meaning._replace(ratio=_ratio(model)))
    designs.check_design(result)
    found = parameters.of_each_outcome(result) if np.ndim(result.params) == 2 else _coefficients(result)
    meaning = found.meaning._replace(
        ratio=_ratio(model),
        notes=found.meaning.notes + designs.event_notes(model),
        groups=found.meaning.groups or designs.term_groups(model, found.terms),
        auxiliary=_auxiliary(model, found.terms) if np.ndim(result.params) == 1 else frozenset(),
    )
    found = replace(
        found,
        df=_complete_df(result, kinds),
        r_squared=_optional_number(result, "rsquared"),
        n_rows=_optional_number(result, "nobs"),
        meaning=meaning,
        checks=Checks(
            _converged(result, kinds), designs.rows_left_out(model), designs.separating(result), designs.basis(model)
        ),
    )
    for kind, reading in _OWN_READINGS.items():
        if kind in kinds:
            return reading(found, result)
    return found


def _optional_number(result: Foreign, name: str) -> float:
    """A statistic, or NaN if the result has none, or cannot compute it after ``remove_data``."""
    try:
        return float(getattr(result, name))
    except (AttributeError, TypeError, ValueError):
        return math.nan


def _check_poolable(result: Foreign, model_kinds: set[str]) -> None:
    """Refuse the fits whose estimates or covariance do not meet the premises of Rubin's rules."""
    if _is_regularized(result, model_kinds):
        raise ModelError(
            "A regularized fit cannot be pooled by Rubin's rules: its estimates are shrunk, its terms are selected in "
            "each table, and its variances allow for neither. Choose the terms once, and pool an ordinary fit."
        )
    for kind, reason in _REFUSED.items():
        if kind in model_kinds:
            raise ModelError(f"{reason} Return (estimates, variances) of quantities that mean the same in all tables.")


def _is_regularized(result: Foreign, model_kinds: set[str]) -> bool:
    """Whether ``fit_regularized`` made the result. That of MixedLM or GEE shows it only by what it lacks."""
    if "MixedLM" in model_kinds:
        return not hasattr(result, "reml")
    if "GEE" in model_kinds:
        return not hasattr(result, "cov_naive")
    kind = type(result).__name__
    return kind.startswith(("Regularized", "L1")) or getattr(result, "regularized", False)


def _coefficients(result: Foreign) -> Estimates:
    """A vector of parameters with its names, and the covariance that its printed standard errors come from."""
    covariance = parameters.covariance_of(result)
    found = read_pair(result.params, covariance)
    if not parameters.fits_errors(result, found.covariance):
        raise ModelError(
            f"The covariance of this {type(result).__name__} does not match its standard errors. Return (estimates, "
            "variances)."
        )
    if isinstance(result.params, pd.Series):
        return found
    model = getattr(result, "model", None)
    for names in (getattr(getattr(model, "data", None), "param_names", None), getattr(model, "exog_names", None)):
        if names is not None and len(names) == len(found.terms):
            return replace(found, terms=list(names))
    return found


def _ratio(model: Foreign) -> Ratio:
    """What the exponentials of a model's coefficients are."""
    kinds = class_names(model)
    if hasattr(model, "family"):
        return ratio_of(getattr(model.family, "link", None), support_of(model.family))
    if "BetaModel" in kinds:
        return ratio_of(model.link, Support.REAL)
    if "OrderedModel" in kinds:
        return Ratio.ODDS if getattr(model.distr, "name", "") == "logistic" else Ratio.NONE
    for kind, ratio in _RATIOS.items():
        if kind in kinds:
            return ratio
    return Ratio.NONE if type(model).__module__.startswith("statsmodels") else Ratio.UNKNOWN


def _auxiliary(model: Foreign, terms: list[Label]) -> frozenset[Label]:
    """The parameters outside the main linear predictor. A model of the zeros comes before it, and all others after."""
    design = designs.design_of(model)
    if design is None or "TimeSeriesModel" in class_names(model):
        return frozenset()
    start = getattr(model, "k_inflate", 0)
    if "HurdleCountModel" in class_names(model):
        start = sum(str(term).startswith("zm_") for term in terms)
    return frozenset(terms[:start] + terms[start + design.shape[1] :])


def _complete_df(result: Foreign, kinds: set[str]) -> float:
    """The degrees of freedom that the analysis would have without holes.

    That is rows less coefficients, but events less coefficients in a Cox model, as in mice. A covariance that is
    robust to clusters has one less than their number.
    """
    if "PHReg" in kinds:
        model = result.model
        df = np.sum(model.status) - len(result.params)
        if model.groups is not None:
            df = min(df, len(np.unique(model.groups)) - 1)
        return max(float(df), 1.0)
    if "GEE" in kinds and result.cov_type != "naive":
        return max(float(result.model.num_group - 1), 1.0)
    df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", None) or math.inf
    return float(df) if df > 0 else math.inf


def _converged(result: Foreign, kinds: set[str]) -> bool:
    """Whether the optimiser converged, if it tells."""
    report = getattr(result, "mle_retvals", None)
    if isinstance(report, dict) and "converged" in report:
        return bool(np.all(report["converged"]))
    # Others leave the flag unset, as a fit under constraints does.
    if kinds & {"GLM", "MixedLM"} and not designs.is_constrained(result):
        return bool(getattr(result, "converged", True))
    return True


def likelihood_of(result: Foreign) -> Likelihood:
    """A fit's model, for a likelihood-ratio test."""
    model = getattr(result, "model", None)
    kind = type(model).__name__
    if model is None or kind not in ("OLS", "WLS", "GLM", "Logit", "Probit", "Poisson"):
        raise ModelError("D3 needs a formula, or a statsmodels OLS, WLS, GLM, Logit, Probit or Poisson result; use D1.")
    is_discrete = support_of(getattr(model, "family", None)) in (Support.BINARY, Support.COUNT)
    is_quasi = is_discrete and result.scale != 1
    if is_quasi or getattr(result, "cov_type", "nonrobust") != "nonrobust" or designs.is_constrained(result):
        raise ModelError("D3 would ignore this fit's robust errors, dispersion or constraints; use D1.")
    if model.exog is None:
        raise DataError("D3 needs the fit's data; do not call remove_data().")
    outcome = model.data.orig_endog if kind == "GLM" else model.endog
    return RegressionLikelihood(model.exog, partial(_on_design, model, np.asarray(outcome)))


def _on_design(model: Foreign, outcome: Floats, design: Floats) -> Foreign:
    """The same model, with its weights and offsets, on another design."""
    return type(model)(outcome, design, **model._get_init_kwds())
