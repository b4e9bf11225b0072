"""An outcome model in the PyMC graph. The likelihoods are PyMC's own, and share no code with the Gibbs sampler's."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Indices, Tensor
from lrbayes._data.codecs import Constant
from lrbayes._data.responses import LevelResponse
from lrbayes._parts.outcomes import families
from lrbayes._parts.outcomes.design_op import DesignLines, design_lines
from lrbayes._parts.outcomes.families import Family, OutcomeParameters, Response
from lrbayes._parts.outcomes.reading import OutcomeRows, ResponseMap
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import Rows
from lrbayes._parts.symbolic.distributions import sorted_normals

if TYPE_CHECKING:
    from lrbayes._parts.outcomes.outcome import OutcomeFactor

_MISSING = "outcome_missing"
_AUXILIARY = "outcome_auxiliary"


# The priors


def _add_auxiliary(family: Family) -> Tensor:
    start = family.initial_auxiliary()
    if isinstance(family, families.Gaussian):
        rate = families.VARIANCE_RATE * family.unit**2
        variance = pm.InverseGamma("outcome_variance", families.VARIANCE_SHAPE, rate, shape=1)
        return pm.Deterministic(_AUXILIARY, pt.sqrt(variance))
    if isinstance(family, families.NegativeBinomial):
        return pm.LogNormal(_AUXILIARY, families.SIZE_MU, families.SIZE_SIGMA, shape=1)
    if isinstance(family, families.ProportionalOdds):
        return sorted_normals(_AUXILIARY, start, families.THRESHOLD_SD)
    if isinstance(family, families.ProportionalHazards):
        return pm.Gamma(_AUXILIARY, families.HAZARD_SHAPE, families.HAZARD_SHAPE, shape=len(start))
    return start


def add_priors(part: "OutcomeFactor") -> OutcomeParameters:
    """Add the parameters, and ``coefficient``, which has those of the formula's own terms."""
    coefficients = pm.Normal("outcome_coefficients", np.array(part.prior_mean), part.prior_sd)
    pm.Deterministic("coefficient", coefficients @ part.terms.whitening.basis.T, dims="outcome_term")
    return OutcomeParameters(coefficients, _add_auxiliary(part.family), tuple(bar.add_priors() for bar in part.bars))


# The outcome's holes


def _add_missing(family: Family, response_map: ResponseMap, count: int) -> Tensor:
    """The missing responses. This distribution only starts them: their density stands with the likelihood."""
    codec = response_map.codec
    if isinstance(codec, LevelResponse):
        missing = pm.Categorical(_MISSING, p=np.full(len(codec.levels), 1 / len(codec.levels)), shape=count)
    elif isinstance(family, families.Gaussian):
        missing = pm.Normal(_MISSING, codec.scale.centre, codec.scale.spread, shape=count)
    else:
        missing = pm.NegativeBinomial(_MISSING, mu=codec.typical + 1, alpha=1, shape=count)
    pm.Potential(f"{_MISSING}_start", -pm.logp(missing, missing).sum())
    return missing


def _stored(response_map: ResponseMap, responses: Tensor) -> Tensor:
    """As `ResponseMap.stored`."""
    if isinstance(response_map.codec, LevelResponse):
        return pt.take(np.argsort(response_map.of_levels), responses, mode="clip")
    scale = response_map.codec.scale
    linked = pt.log(responses - scale.lower) if scale.step and scale.link == "log" else responses
    return (linked - scale.centre) / scale.spread


def with_missing_outcomes(part: "OutcomeFactor", rows: Rows, covariates: Tensor, case_rows: Indices) -> Tensor:
    """The covariates (m, c) of some rows, with the variable ``outcome_missing`` in the outcome's holes."""
    is_missing = np.isnan(rows.inputs[part.name].response)
    if not is_missing.any():
        return covariates
    assert part.response_map is not None
    stored = _stored(part.response_map, _add_missing(part.family, part.response_map, int(is_missing.sum())))
    cases = np.flatnonzero(is_missing[case_rows])
    among_missing = (is_missing.cumsum() - 1)[case_rows[cases]]
    return pt.set_subtensor(covariates[cases, part.response_map.place], stored[among_missing])


# The likelihood


def _lines(
    part: "OutcomeFactor", priors: Parameters, rows: Rows, cells: tuple[Tensor, Tensor], which: Indices
) -> Tensor:
    """The `design_lines` of some rows, given the latent table and the covariates. Only rows with holes are redone."""
    latent, covariates = cells
    codes = rows.inputs[part.name].codes[which]
    for at, one in part.predictors.items():
        if isinstance(one.codec, Constant):
            codes[np.isnan(codes[:, at]), at] = one.codec.code
    holes = np.isnan(codes)
    moving = [at for at in part.predictors if holes[:, at].any()]
    codes[:, moving] = np.where(holes, part.terms.reference[0], codes)[:, moving]
    lines = pt.constant(design_lines(part.terms, codes))
    if not moving:
        return lines
    redone = np.flatnonzero(holes[:, moving].any(1))
    columns = []
    for at in moving:
        one = part.predictors[at]
        if one.codec.cuts:
            drawn = part.decode(one, latent[:, one.span][which[redone]], priors, pt)
        else:
            drawn = covariates[which[redone], one.place]
        columns.append(pt.where(holes[redone, at], drawn, codes[redone, at]))
    smooth = [at for at in moving if part.is_smooth(part.predictors[at])]
    new_lines = DesignLines(part.terms, codes[redone], moving, smooth)(pt.stack(columns, axis=1), return_list=True)
    return pt.set_subtensor(lines[redone], new_lines[0])


def _distribution(
    family: Family, predictor: Tensor, response: Response, auxiliary: Tensor
) -> tuple[Any, dict[str, Any]]:
    """PyMC's distribution of some responses, and its arguments."""
    if isinstance(family, families.Gaussian):
        return pm.Normal, {"mu": predictor, "sigma": auxiliary[0]}
    if isinstance(family, families.Binomial):
        return pm.Binomial, {"n": response.exposure[:, 0].astype(np.int64), "logit_p": predictor}
    if isinstance(family, families.NegativeBinomial):
        return pm.NegativeBinomial, {"mu": pt.exp(predictor), "alpha": auxiliary[0]}
    if isinstance(family, families.Poisson):
        return pm.Poisson, {"mu": pt.exp(predictor)}
    if isinstance(family, families.ProportionalOdds):
        below = pt.sigmoid(auxiliary[None] - predictor[:, None])
        ones = pt.ones_like(below[:, :1])
        return pm.Categorical, {"p": pt.concatenate([below, ones], 1) - pt.concatenate([0 * ones, below], 1)}
    raise ModelError(f"The PyMC graph lacks the family {type(family).__name__}. Use method='gibbs'.")


def _add_observed(family: Family, predictor: Tensor, response: Response, auxiliary: Tensor) -> None:
    if isinstance(family, families.ProportionalHazards):
        log_hazard = np.log(family.crude_hazard) + pt.log(auxiliary)[response.ending] + predictor
        cumulative_hazard = pt.exp(predictor) * pt.dot(response.exposure, auxiliary)
        pm.Potential("outcome_observed", (response.values * log_hazard - cumulative_hazard).sum())
        return
    distribution, arguments = _distribution(family, predictor, response, auxiliary)
    distribution("outcome_observed", **arguments, observed=response.values)


def add_likelihood(part: "OutcomeFactor", priors: Parameters, rows: Rows, latent: Tensor, covariates: Tensor) -> None:
    """Add ``outcome_observed``, and the density of ``outcome_missing`` if the graph has that."""
    own: OutcomeRows = rows.inputs[part.name]
    coefficients, auxiliary, random = priors[part]
    missing = pm.modelcontext(None).named_vars.get(_MISSING)
    is_missing = np.isnan(own.response)
    counted = part.counted(rows)
    which = np.flatnonzero(counted if missing is None else counted | is_missing)
    lines = _lines(part, priors, rows, (latent, covariates), which)
    first = len(part.prior_mean)
    predictor = lines[:, :first] @ coefficients + lines[:, -2]
    for bar, effects in zip(part.bars, random, strict=True):
        predictor = predictor + (lines[:, first : first + bar.width] * effects[own.groups[which, bar.number]]).sum(1)
        first += bar.width
    if part.graph_calls_numpy(rows):
        # As under Gibbs, a hole cannot take a value at which a term is undefined.
        pm.Potential("outcome_defined", pt.where(lines[:, -1] @ (1.0 * counted[which]) > 0, -np.inf, 0.0))

    response = Response(own.response, own.exposure, own.ending).take(which)
    seen = np.flatnonzero(~is_missing[which])
    _add_observed(part.family, predictor[seen], response.take(seen), auxiliary)
    if missing is not None:
        unseen = np.flatnonzero(is_missing[which])
        distribution, arguments = _distribution(part.family, predictor[unseen], response.take(unseen), auxiliary)
        pm.Potential(f"{_MISSING}_density", pm.logp(distribution.dist(**arguments), missing).sum())
