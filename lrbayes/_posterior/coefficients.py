"""The covariates' effects, as a regression would report them."""

import numpy as np
import pandas as pd

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Matrix, Vector
from lrbayes._data.codecs import Numbers
from lrbayes._data.encoding import Encoding
from lrbayes._engines.monitors import latent_moments
from lrbayes._parts.means.design import Design
from lrbayes._parts.means.regression import Regression
from lrbayes._parts.outcomes.outcome import OutcomeFactor
from lrbayes._posterior.posterior import Posterior, labels_index


def _terms(encoding: Encoding, design: Design) -> tuple[list[str], Matrix]:
    """The terms' names in the table's order, and what turns the design's effects into theirs, (terms, d)."""
    names = []
    contrasts = []
    for label in filter(encoding.covariate_positions.__contains__, encoding.by_label):
        at = encoding.covariate_positions[label]
        if at < design.n_categories:
            start, stop = design.first_levels[at : at + 2]
            names += [f"{label}[T.{level}]" for level in encoding.categories[at].levels[1:]]
            contrasts += list(design.contrasts[start + 1 : stop] - design.contrasts[start])
        else:
            among_numbers = at - design.n_categories
            names.append(str(label))
            one_sd = np.eye(design.n_terms)[design.n_contrasts + among_numbers]
            contrasts.append(one_sd / encoding.regressors[among_numbers].scale.spread)
    return names, np.array(contrasts)


def _units(posterior: Posterior) -> Floats:
    """What a latent unit of each column is reported as, (chain, draw, p)."""
    owners = posterior.encoding.owners
    spreads: Vector = np.array([codec.scale.spread if isinstance(codec, Numbers) else 1.0 for codec in owners])
    units = np.tile(spreads, (*posterior.shape, 1))
    unscaled = np.array(posterior.joint.unscaled_columns, int)
    if len(unscaled):
        units[..., unscaled] = latent_moments(posterior.joint, posterior.draws, unscaled, unscaled).covariance ** -0.5
    return units


def coefficient_table(posterior: Posterior, prob: float) -> pd.DataFrame:
    """A line for each term of the outcome, or else for each latent column and term."""
    joint = posterior.joint
    for outcome in joint.parts_of(OutcomeFactor):
        slopes = outcome.slopes(posterior.draws.parameters[outcome]).reshape(posterior.size, -1)
        return described(slopes, pd.Index(outcome.terms.design.names, name="term"), prob)
    part = joint.mean_shift
    if not isinstance(part, Regression):
        raise ModelError("This model has no covariates; name some, as in lb.MultivariateNormal(covariates=['sex']).")
    parameters = posterior.draws.parameters
    names, contrasts = _terms(posterior.encoding, part.design)
    effects = contrasts @ part.average_effects(parameters[part], joint.weights(parameters))
    draws = (effects * _units(posterior)[..., None, :]).mT.reshape(posterior.size, -1)

    columns = labels_index(posterior.encoding.latent_labels)
    index = pd.MultiIndex.from_arrays([columns.repeat(len(names)), names * len(columns)], names=["column", "term"])
    return described(draws, index, prob)


def described(draws: Matrix, index: pd.Index, prob: float) -> pd.DataFrame:
    """A line for each column of the draws."""
    table = pd.DataFrame({"estimate": draws.mean(0), "std_error": np.nan, "lower": np.nan, "upper": np.nan}, index)
    if len(draws) > 1:
        table["std_error"] = draws.std(0, ddof=1)
        table["lower"], table["upper"] = np.quantile(draws, [0.5 - prob / 2, 0.5 + prob / 2], axis=0)
    return table
