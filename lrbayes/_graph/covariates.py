"""The covariates in the graph. A missing category is a discrete variable, or else is summed out."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Indices, Matrix, Tensor
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import Rows

_MOST_CASES_OF_A_ROW = 200


class Cases(NamedTuple):
    """The m ways to complete the rows' covariates. A row has one, unless its missing categories are summed out."""

    rows: Indices  # (m,) the row of each, in order
    covariates: Tensor  # (m, c), or None without covariates
    shift: Tensor  # (k or 1, m or 1, p or 1)
    log_probability: Tensor  # (m or 1, k or 1) of the categories

    @property
    def covariates_by_row(self) -> Tensor:
        """Those of each row's first case (n, c), or None. A row's cases differ only in what is summed out."""
        if self.covariates is None:
            return None
        return self.covariates[np.unique(self.rows, return_index=True)[1]]


def _enumerated(covariates: Matrix, n_levels: list[int]) -> tuple[Indices, Matrix]:
    """Each row with each combination of levels in its holes: the rows (m,), and their covariates (m, c)."""
    rows = []
    cases = []
    for at, row in enumerate(covariates):
        holes = np.flatnonzero(np.isnan(row))
        if math.prod(n_levels[hole] for hole in holes) > _MOST_CASES_OF_A_ROW:
            raise ModelError(
                f"The missing covariates of the row at position {at} have over {_MOST_CASES_OF_A_ROW} combinations of "
                "levels, too many to sum out. Use method='gibbs', or the latent graph."
            )
        for levels in product(*(range(n_levels[hole]) for hole in holes)):
            case = row.copy()
            case[holes] = levels
            rows.append(at)
            cases.append(case)
    return np.array(rows), np.array(cases)


def _with_variables(covariates: Matrix, shares: tuple[tuple[float, ...], ...]) -> Tensor:
    """The covariates (n, c), with the variable ``category_<j>`` in the holes of category j."""
    table = pt.constant(np.nan_to_num(covariates))
    for at, own_shares in enumerate(shares):
        holes = np.flatnonzero(np.isnan(covariates[:, at]))
        if len(holes):
            codes = pm.Categorical(f"category_{at}", p=np.array(own_shares), shape=len(holes))
            # The observed shares only start the codes. Their density stands with the cells'.
            pm.Potential(f"category_{at}_start", -pt.constant(np.log(own_shares))[codes].sum())
            table = pt.set_subtensor(table[holes, at], codes)
    return table


def _check_summable(model: JointModel, covariates: Matrix) -> None:
    """A row's factor stands outside the sum over its missing categories, so it must not read them."""
    if any(np.isnan(covariates[:, list(part.covariates_read)]).any() for part in model.row_factors):
        raise ModelError(
            "The analysis reads a categorical covariate with holes, which the marginal graph cannot sum out. "
            "Use method='gibbs', or the latent graph."
        )


def add_cases(model: JointModel, priors: Parameters, rows: Rows, marginal: bool) -> Cases:
    """Add the groups' effects to the PyMC model in context, and the missing categories unless it is `marginal`."""
    cases = _add_covariates(model, priors, rows, marginal)
    for part in model.groupings:
        shift, covariates = part.add_effects(priors[part], rows, cases.covariates, cases.rows)
        cases = cases._replace(covariates=covariates, shift=cases.shift + shift[None])
    return cases


def _add_covariates(model: JointModel, priors: Parameters, rows: Rows, marginal: bool) -> Cases:
    every_row = np.arange(len(rows))
    if rows.covariates is None:
        return Cases(every_row, None, np.zeros((1, 1, 1)), np.zeros((1, 1)))
    part = model.covariate_model
    shares = () if part is None else part.level_shares
    if marginal:
        _check_summable(model, rows.covariates)
        case_rows, known = _enumerated(rows.covariates, [len(own) for own in shares])
        covariates = pt.constant(known)
    else:
        case_rows = every_row
        known = rows.covariates
        covariates = _with_variables(known, shares)
    for factor in model.row_factors:
        covariates = factor.graph_covariates(rows, covariates, case_rows, marginal)
    shifts = [shifting.graph_shift(priors[shifting], covariates) for shifting in model.shifting]
    shift = sum(shifts[1:], shifts[0]) if shifts else np.zeros((1, 1, 1))
    if part is None:
        return Cases(case_rows, covariates, shift, np.zeros((1, 1)))
    return Cases(case_rows, covariates, shift, part.graph_log_probability(priors[part], covariates, known))
