"""Each subject's distribution after an event, and their holes given what is observed (Carpenter et al. 2013)."""

from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Matrices, Rng
from lrbayes._trials.events import Events, Strategy
from lrbayes._trials.reading import TrialData


class Normal(NamedTuple):
    """The outcomes' distribution, under each of m values of the parameters. The mean is design @ coefficients."""

    coefficients: Matrices  # (m, c, T)
    covariance: Matrices  # (m, T, T)


def _switching(own: Matrices, reference: Matrices, first: int) -> Matrices:
    """The covariance that is `own` before the visit `first`, and the reference's from there on given the past."""
    past = slice(first)
    later = slice(first, None)
    slopes = np.linalg.solve(reference[:, past, past], reference[:, past, later]).mT
    covariance = own.copy()
    covariance[:, later, past] = slopes @ own[:, past, past]
    covariance[:, past, later] = covariance[:, later, past].mT
    covariance[:, later, later] = reference[:, later, later] - slopes @ (reference - own)[:, past, past] @ slopes.mT
    return covariance


def after_event(own: Normal, reference: Normal, strategy: Strategy, first: int) -> Normal:
    """The distribution at all visits of a subject whose event affects those from position `first` on."""
    if strategy is Strategy.MAR:
        return own
    if strategy is Strategy.COPY_REFERENCE or not first:
        return reference
    coefficients = own.coefficients.copy()
    last = own.coefficients[..., first - 1 : first]
    if strategy is Strategy.LAST_MEAN:
        coefficients[..., first:] = last
        return Normal(coefficients, own.covariance)
    coefficients[..., first:] = reference.coefficients[..., first:]
    if strategy is Strategy.COPY_INCREMENTS:
        coefficients[..., first:] += last - reference.coefficients[..., first - 1 : first]
    return Normal(coefficients, _switching(own.covariance, reference.covariance, first))


def completed(data: TrialData, events: Events, arms: list[Normal], rng: Rng | None) -> Floats:
    """The outcomes (m, n, T), with draws in the holes or, without `rng`, conditional means.

    Each hole has its own random numbers, so that strategies can be compared without Monte Carlo noise between them.
    """
    m = len(arms[0].covariance)
    outcomes = np.tile(data.outcomes, (m, 1, 1))
    outcomes[:, data.missing] = 0.0 if rng is None else rng.standard_normal((m, data.missing.sum()))
    lines = np.column_stack([data.arm_of, events.strategies, events.first_affected, data.missing])
    incomplete = np.flatnonzero(data.missing.any(1))
    kinds, kind_of = np.unique(lines[incomplete], axis=0, return_inverse=True)
    for at, (arm, strategy, first, *is_hole) in enumerate(kinds.tolist()):
        rows = incomplete[kind_of.ravel() == at]
        holes = np.flatnonzero(is_hole)
        seen = np.flatnonzero(np.logical_not(is_hole))
        coefficients, covariance = after_event(arms[arm], arms[0], Strategy(strategy), first)
        mean = data.design[rows] @ coefficients
        crossed = covariance[:, seen[:, None], holes]
        slopes = np.linalg.solve(covariance[:, seen[:, None], seen], crossed)
        filled = mean[..., holes] + (data.outcomes[rows][:, seen] - mean[..., seen]) @ slopes
        if rng is not None:
            root = np.linalg.cholesky(covariance[:, holes[:, None], holes] - crossed.mT @ slopes)
            filled += outcomes[:, rows[:, None], holes] @ root.mT
        outcomes[:, rows[:, None], holes] = filled
    return outcomes
