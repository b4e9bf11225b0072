"""A grouping's effects in the PyMC graph. They are non-centred, given the columns that belong to the group."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.types import Indices, Tensor
from lrbayes._parts.groups.effects import COLUMN_MEAN_SD, GroupEffects, GroupRows


class GroupTensors(NamedTuple):
    root: Tensor  # (D, D) of the covariance
    white: Tensor  # (groups, d p)
    mean: Tensor  # of the groups' own latent columns, or None
    levels: Tensor  # (knots, p), or None


def add_priors(part: GroupEffects) -> GroupTensors:
    width = part.columns.width
    return GroupTensors(
        root=part.spread.add_prior(part.name),
        white=pm.Normal(f"{part.name}_white", shape=(len(part.index), part.spread.size - width)),
        mean=pm.Normal(f"{part.name}_mean", 0, COLUMN_MEAN_SD, shape=width) if width else None,
        levels=None if part.paths is None else part.paths.add_prior(part.name),
    )


def _with_own_columns(part: GroupEffects, priors: GroupTensors, inputs: GroupRows) -> Tensor:
    """Add the density of the groups' own columns. Return all their entries (groups, D)."""
    width = part.columns.width
    latent = part.columns.add_cells(part.name, inputs.cells.by_group(inputs.groups, len(part.index)))
    root = priors.root[:width, :width]
    white = pt.linalg.solve_triangular(root, (latent - priors.mean).T, lower=True).T
    pm.Potential(f"{part.name}_density", -0.5 * (white**2).sum() - len(part.index) * pt.log(pt.diagonal(root)).sum())
    return pt.concatenate([latent, pt.concatenate([white, priors.white], 1) @ priors.root[width:].T], 1)


def add_effects(
    part: GroupEffects, priors: GroupTensors, inputs: GroupRows, covariates: Tensor, case_rows: Indices
) -> tuple[Tensor, Tensor]:
    """See `GroupTerm.add_effects`."""
    width = part.columns.width
    effects = _with_own_columns(part, priors, inputs) if width else priors.white @ priors.root.T
    pm.Deterministic(f"{part.name}_effects", effects)
    groups = inputs.groups[case_rows]
    by_term = effects[:, width:][groups].reshape((len(groups), -1, part.n_columns))
    shifts = (by_term * inputs.terms[case_rows, :, None]).sum(1)
    if inputs.knots is not None:
        shifts = shifts + priors.levels[inputs.knots[case_rows]]
    for at, position in enumerate(part.columns.positions):
        observed = inputs.cells.codes[case_rows, at]
        codes = pt.where(np.isnan(observed), part.columns.decode(at, effects, pt)[groups], np.nan_to_num(observed))
        covariates = pt.set_subtensor(covariates[:, position], codes)
    return shifts, covariates
