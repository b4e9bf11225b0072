"""Simulating rows afresh under one draw of the parameters.

With an outcome, the model is p(predictors) p(outcome | predictors) p(auxiliary | both). New predictors beside the old
outcomes have lost their relation to them, so auxiliary columns are simulated apart, given the rows' own values of both.
"""

import numpy as np

from lrbayes._core.types import Label, Rng
from lrbayes._engines.imputation import RowSampler
from lrbayes._models.bound import BoundModel
from lrbayes._parts.outcomes.consequences import Consequences
from lrbayes._parts.part import Parameters
from lrbayes._parts.roles import LatentMap, RowFactor
from lrbayes._parts.rows import CompletedRows, Rows


def _auxiliary_columns(bound: BoundModel) -> list[int]:
    """The latent columns that may follow from an outcome."""
    return [column for part in bound.joint.parts_of(Consequences) for column in part.columns]


def auxiliary_labels(bound: BoundModel) -> set[Label]:
    """The columns that an outcome's formula lacks; none if there is no outcome."""
    return {bound.encoding.owners[column].label for column in _auxiliary_columns(bound)}


def _filled(bound: BoundModel, parameters: Parameters, rows: Rows, rng: Rng) -> CompletedRows:
    """Draw the rows' NaN cells, knowing nothing of limits, masks or an outcome's factor."""
    unmasked = bound.joint.without((RowFactor, LatentMap)).with_weights_alone()
    return next(RowSampler(unmasked, rows).chain(parameters, rng))


def simulate_rows(
    bound: BoundModel, parameters: Parameters, rows: Rows, like: CompletedRows, rng: Rng
) -> CompletedRows:
    """New rows in the same groups, with the covariates of `like`. For auxiliary columns, see `simulate_auxiliary`."""
    return _filled(
        bound, parameters, Rows(np.full_like(like.latent, np.nan), rows.inputs, covariates=like.covariates), rng
    )


def simulate_auxiliary(
    bound: BoundModel, parameters: Parameters, rows: Rows, completed: CompletedRows, rng: Rng
) -> CompletedRows:
    """The completed rows with new auxiliary columns."""
    values = completed.latent.copy()
    values[:, _auxiliary_columns(bound)] = np.nan
    return _filled(bound, parameters, Rows(values, rows.inputs, covariates=completed.covariates), rng)
