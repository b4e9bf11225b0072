"""Linear mixed models as analyses: one table's estimates, and the variance components of all the tables."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError, warn
from lrbayes._core.types import Floats
from lrbayes._pooling.estimates import Checks, Estimates
from lrbayes._pooling.fitters import Arrays
from lrbayes._pooling.random_effects import Bar
from lrbayes._pooling.regression import Likelihood
from lrbayes._pooling.reml import RemlFit, fit_reml


@dataclass(frozen=True)
class MixedEstimates(Estimates):
    """A mixed model's fixed effects. Their degrees of freedom differ, and `df` is the least."""

    term_df: tuple[float, ...] = ()
    singular: bool = False  # whether a variance is 0 or a correlation is 1 or -1


def fit_mixed(arrays: Arrays) -> MixedEstimates:
    """One table's fit by REML."""
    bars = [Bar(bar.group, pd.factorize(bar.codes)[0], bar.matrix, bar.names) for bar in arrays.random]
    fit = fit_reml(arrays.x, arrays.y - arrays.offset, bars)
    return MixedEstimates(
        list(arrays.names),
        fit.coefficients,
        fit.covariance,
        float(fit.df.min()),
        n_rows=len(arrays.y),
        checks=Checks(fit.converged),
        variance_components=_components(bars, fit),
        term_df=tuple(fit.df.tolist()),
        singular=fit.singular,
    )


def mixed_likelihood(arrays: Arrays) -> Likelihood:
    """Refuse a likelihood-ratio test."""
    raise ModelError(
        f"The model with groups of {arrays.random[0].group!r} is fitted by REML, whose likelihoods cannot be compared "
        "between fixed effects. Use the Wald test, method='D1'."
    )


def _components(bars: Sequence[Bar], fit: RemlFit) -> dict[str, float]:
    """The variances and covariances by name. The intraclass correlation is the share of all the random intercepts."""
    components = {}
    intercepts = []
    for bar, covariance in zip(bars, fit.effect_covariances, strict=True):
        for at, name in enumerate(bar.names):
            label = f"{bar.group}: var({name})"
            if name == "Intercept":
                intercepts.append(float(covariance[at, at]))
                if bar.group not in ("residual", "icc"):
                    label = bar.group
            components[label] = float(covariance[at, at])
        for i, j in combinations(range(len(bar.names)), 2):
            components[f"{bar.group}: cov({bar.names[i]}, {bar.names[j]})"] = float(covariance[i, j])
    components["residual"] = float(fit.residual_variance)
    components["icc"] = math.nan
    if intercepts:
        components["icc"] = sum(intercepts) / (sum(intercepts) + components["residual"])
    return components


def df_by_term(each: Sequence[Estimates]) -> Floats | None:
    """The complete-data degrees of freedom (k,) of a mixed model's terms; None for another analysis.

    They are averaged as reciprocals, which are proportional to the variances' own variances. So a few singular fits,
    which count many, do not outweigh the others.
    """
    by_table = [one.term_df for one in each if isinstance(one, MixedEstimates)]
    if len(by_table) < len(each):
        return None
    return np.asarray(1 / np.mean(1 / np.array(by_table), axis=0))


def pooled_variance_components(each: Sequence[Estimates]) -> pd.Series:
    """The tables' mean variances and covariances, and the intraclass correlation of those means."""
    if any(one.variance_components is None for one in each):
        raise ModelError("Only a mixed model has variance components; pool a formula such as 'y ~ x + (1 | group)'.")
    singular = [table for table, one in enumerate(each) if isinstance(one, MixedEstimates) and one.singular]
    if singular:
        warn(
            f"The fit is singular in {len(singular)} of {len(each)} tables, first in table {singular[0]}: a variance "
            "is 0, or a correlation is 1 or -1. These fits are pooled with the rest. Consider fewer random effects."
        )
    by_table = pd.DataFrame([dict(one.variance_components or {}) for one in each])
    pooled = by_table.mean()
    totals = by_table["residual"] / (1 - by_table["icc"])
    pooled["icc"] = 1 - pooled["residual"] / totals.mean()
    return pooled.rename("variance_components")
