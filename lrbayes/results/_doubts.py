"""Doubts that need more than a run's draws: its rows, or the number of tables that is asked of it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.types import Matrix, Params, Vector
from lrbayes.inference._completion import Completer
from lrbayes.inference._joint import Joint
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shard
from lrbayes.results._masking_shape import LEAST_ROWS, Misfit, misfit
from lrbayes.results._posterior import Posterior

_CHECKED_ROWS = 5000
_CHECKED_DRAWS = 10


def too_few_draws(ess: float, m: int, where: str = "The fit") -> list[str]:
    """The doubt about m tables from a chain with this effective sample size, if there is one."""
    if not ess < m or m == 1:
        return []
    return [
        f"{where} has only {int(ess)} effective draws (its least ESS) for {m} tables, so they may be too alike and "
        "intervals too narrow. Run longer, with more draws= or thin=."
    ]


@one_blas_thread
def shape_doubts(posterior: Posterior, rows: Rows) -> list[str]:
    """A doubt for each learned self-masking slope whose column plainly lacks the model's shape."""
    learned = [at for at in range(len(posterior.layout.self_masks)) if _learned_from_shape(posterior, at)]
    if not learned:
        return []
    rng = posterior.rng(8)
    rows = rows.sample(_CHECKED_ROWS, rng)
    completer = Completer(posterior.joint, Shard.of(rows))
    found: dict[int, list[Misfit]] = {
        at: [] for at in learned if np.count_nonzero(rows.mask_signs[:, at]) >= LEAST_ROWS
    }
    # A point estimate makes up for its one draw by repeating it.
    for index in np.resize(posterior.spread(_CHECKED_DRAWS), _CHECKED_DRAWS):
        params = posterior.at(index)
        filled = next(completer.chain(params, rng)).filled
        for at, draws in found.items():
            draws.append(_misfit_of(posterior.joint, params, rows, filled, at))
    means = {posterior.design.masked_labels[at]: Misfit.mean_of(draws) for at, draws in found.items()}
    return [
        f"The self-masking slope of {label!r} is learned from a Gaussian shape (on its link's scale) that the column "
        f"lacks: {mean.symptom}. Do not rely on it. Give the column a kind that suits it, such as "
        "lb.Positive('log'), or fix the slope at several values with lb.sensitivity."
        for label, mean in means.items()
        if mean.plain
    ]


def _learned_from_shape(posterior: Posterior, at: int) -> bool:
    """Whether the column is numeric, and the data have moved or narrowed its slope's prior."""
    mask = posterior.layout.self_masks[at]
    if mask.steps or not mask.slope_sigma:
        return False
    standardised = (posterior.draws["mask_slope"][..., at] - mask.slope_mu) / mask.slope_sigma
    narrowed = standardised.size > 1 and standardised.std() < 0.7
    return bool(narrowed or abs(standardised.mean()) > 0.5)


def _misfit_of(joint: Joint, params: Params, rows: Rows, filled: Matrix, at: int) -> Misfit:
    """That of self-masked column number `at`, in the rows where its mechanism applies."""
    assert joint.self_masks is not None
    column = joint.layout.self_masks[at].column
    all_missing = np.zeros_like(rows.mask_signs)
    all_missing[:, at] = 1
    chances = np.exp(joint.self_masks.log_probability(params, replace(rows, mask_signs=all_missing), filled))
    applies = rows.mask_signs[:, at] != 0
    scores = _normal_scores(joint, params, filled[applies, column], column)
    others = np.delete(filled[applies], column, axis=1)
    return misfit(scores, others, rows.mask_signs[applies, at] > 0, chances[applies])


def _normal_scores(joint: Joint, params: Params, values: Vector, column: int) -> Vector:
    """The normal quantiles of a latent column's values under its marginal mixture of normals."""
    gaussians = joint.components(params)
    at = np.array([column])
    standardised = (values[:, None] - gaussians.mean[:, column]) / np.sqrt(gaussians.entries(at, at)[:, 0])
    probabilities = ndtr(standardised) @ params.get("weights", np.ones(1))
    return ndtri(probabilities.clip(1e-15, 1 - 1e-15))
