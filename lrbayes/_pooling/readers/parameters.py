"""Statsmodels's parameters where they are not what their names say, or not in their covariance's order."""

from dataclasses import replace

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Label
from lrbayes._pooling.estimates import Estimates, Foreign, Meaning
from lrbayes._pooling.families import class_names
from lrbayes._pooling.readers.designs import term_groups
from lrbayes._pooling.terms import groups_from_names


def covariance_of(result: Foreign) -> Floats:
    """The covariance of a fit's parameters."""
    try:
        return np.asarray(result.cov_params(), float)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise ModelError(
            f"This {type(result).__name__} has no covariance of its parameters. If the fit failed or has several "
            "outcomes, simplify it; otherwise return (estimates, variances)."
        ) from error


def fits_errors(result: Foreign, covariance: Floats) -> bool:
    """Whether a covariance has the fit's standard errors on its diagonal, outcome by outcome."""
    if not hasattr(result, "bse"):
        return True
    variances = np.ravel(result.bse, order="F") ** 2
    diagonal = covariance if covariance.ndim == 1 else covariance.diagonal()
    return variances.shape == diagonal.shape and not np.any(np.abs(variances - diagonal) > 1e-6 * np.abs(variances))


def of_each_outcome(result: Foreign) -> Estimates:
    """A matrix of coefficients (terms, outcomes), as one vector under the names "outcome: term".

    MNLogit labels its columns 0, 1, ... for the second, third, ... level. VAR's covariance runs term by term, and
    that of the others outcome by outcome.
    """
    model: Foreign = getattr(result, "model", None)
    values = np.asarray(result.params, float)
    k, count = values.shape
    covariance = covariance_of(result)
    if "VAR" in class_names(model):
        order = np.arange(k * count).reshape(k, count).ravel(order="F")
        covariance = covariance[np.ix_(order, order)]
    if covariance.shape != (k * count, k * count) or not fits_errors(result, covariance):
        raise ModelError(f"The layout of this {type(result).__name__} is unknown; return (estimates, variances).")
    terms = _labels(k, getattr(result.params, "index", None), getattr(model, "exog_names", None))
    outcomes = _labels(count, getattr(model, "endog_names", None), getattr(result.params, "columns", None))
    notes: tuple[str, ...] = ()
    if "MNLogit" in class_names(model):
        reference, *outcomes = (_level_name(model._ynames_map[at]) for at in range(count + 1))
        notes = (f"Each level of the outcome is compared with {reference!r}.",)
    groups = []
    for group in term_groups(model, terms) or groups_from_names(terms):
        groups.append(group._replace(coefficients=tuple(_crossed(outcomes, list(group.coefficients)))))
    meaning = Meaning(notes=notes, groups=tuple(groups))
    return Estimates(_crossed(outcomes, terms), values.ravel(order="F"), covariance, meaning=meaning)


def _labels(count: int, *candidates: Foreign) -> list[Label]:
    """The first list of names that has the right length, or else positions."""
    for names in candidates:
        if names is not None and not isinstance(names, str) and len(names) == count:
            return list(names)
    return list(range(count))


def _level_name(level: object) -> Label:
    """An outcome's level as text. Statsmodels has made whole numbers floats, or text such as "1.0"."""
    text = str(level)
    return text.removesuffix(".0") if text.lstrip("-").removesuffix(".0").isdecimal() else text


def _crossed(outcomes: list[Label], terms: list[Label]) -> list[Label]:
    """The names "outcome: term", outcome by outcome."""
    names: list[Label] = []
    for outcome in outcomes:
        names.extend(f"{outcome}: {term}" for term in terms)
    return names


def with_thresholds(found: Estimates, result: Foreign) -> Estimates:
    """OrderedModel's estimates with its thresholds. It reports the first, and then the logarithms of their steps."""
    start = len(found.terms) - (result.model.k_levels - 1)
    steps = np.concatenate([found.values[start : start + 1], np.exp(found.values[start + 1 :])])
    jacobian = np.eye(len(found.terms))
    jacobian[start:, start:] = np.tril(np.broadcast_to(np.append(1.0, steps[1:]), (len(steps), len(steps))))
    return replace(
        found,
        values=np.concatenate([found.values[:start], np.cumsum(steps)]),
        covariance=jacobian @ found.covariance @ jacobian.T,
        meaning=found.meaning._replace(auxiliary=frozenset(found.terms[start:])),
    )


def with_variance_components(found: Estimates, result: Foreign) -> Estimates:
    """MixedLM's estimates with its variances. It reports their ratios t to the residual variance s.

    The variances are v = t s(t), where s(t) is the estimate of s given t and has variance 2 s^2 / df. So by the delta
    method cov(v) = J cov(t) J' + 2 v v' / df, with J = s I + t (ds/dt)'. On a boundary cov(t) need not exist, and
    the variances then have no errors.
    """
    k = result.k_fe
    ratios = found.values[k:]
    variances = result.scale * ratios
    df = result.nobs - k if result.reml else result.nobs
    of_ratios = found.covariance[k:, k:]
    covariance = found.covariance.copy()
    if np.isfinite(of_ratios).all() and np.linalg.eigvalsh(of_ratios).min() >= 0:
        jacobian = np.eye(len(found.terms))
        jacobian[k:, k:] = result.scale * np.eye(len(ratios)) + np.outer(ratios, _scale_gradient(result, of_ratios))
        covariance = jacobian @ covariance @ jacobian.T
        covariance[k:, k:] += 2 * np.outer(variances, variances) / df
    else:
        covariance[k:, :] = np.nan
        covariance[:, k:] = np.nan
    return replace(found, values=np.concatenate([found.values[:k], variances]), covariance=covariance)


def _scale_gradient(result: Foreign, covariance: Floats) -> Floats:
    """ds/dt by forward differences, in steps of a small part of each ratio's standard error."""
    from statsmodels.regression.mixed_linear_model import MixedLMParams

    model = result.model
    ratios = np.asarray(result.params)[result.k_fe :]

    def scale_at(packed: Floats) -> float:
        unpacked = MixedLMParams.from_packed(packed, result.k_fe, result.k_re, use_sqrt=False, has_fe=False)
        return model.get_scale(np.asarray(result.fe_params), unpacked.cov_re, unpacked.vcomp)

    steps = 1e-5 * np.sqrt(covariance.diagonal())
    gradient = np.zeros(len(ratios))
    start = scale_at(ratios)
    for at in np.flatnonzero(steps):
        moved = ratios.copy()
        moved[at] += steps[at]
        gradient[at] = (scale_at(moved) - start) / steps[at]
    return gradient
