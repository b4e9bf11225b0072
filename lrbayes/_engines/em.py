"""Expectation maximisation (Dempster, Laird and Rubin 1977) on the likelihood of the observed cells."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from lrbayes._core.progress import Tick, no_tick
from lrbayes._core.types import Vector
from lrbayes._engines.shards import RowSource
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters, Penalty
from lrbayes._parts.rows import CompletedRows, Rows
from lrbayes._parts.statistics import CrossProducts, Statistics


class Stopping(NamedTuple):
    tolerance: float = 1e-11  # the gain in the objective per row and iteration
    max_iterations: int = 3000


class StepInfo(NamedTuple):
    """What an EM step met, under the parameters from which it started."""

    objective: float
    cluster_sizes: Vector  # (k,) expected


class Optimum(NamedTuple):
    parameters: Parameters
    objective: Vector  # by iteration
    converged: bool
    cluster_sizes: Vector  # (k,) expected


def e_step(model: JointModel, parameters: Parameters, rows: Rows, rng: None = None) -> Statistics:
    """The expected statistics of some rows, and their log likelihood."""
    gaussians = model.given(parameters, rows).gaussians
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    if model.n_clusters == 1:
        shares = weights[None]
        expectations = [gaussians.expect(rows.values, rows.holes, 0, weights)]
        log_density = expectations[0].log_density
    else:
        log_joint = gaussians.log_density(rows.values, rows.holes) + model.log_cluster_weights(parameters, rows)
        log_density, responsibilities = log_sum_exp(log_joint)
        shares = np.ascontiguousarray(responsibilities.T) * weights
        expectations = [gaussians.expect(rows.values, rows.holes, k, shares[k]) for k in range(model.n_clusters)]
    by_field = zip(*(expectation.products for expectation in expectations), strict=True)
    products = CrossProducts(*map(np.array, by_field))
    by_part = {part.name: part.expected_statistics(rows, shares) for part in model.cluster_terms}
    if model.mean_shift is not None:
        residuals = [expectation.filled for expectation in expectations]
        by_part[model.mean_shift.name] = model.mean_shift.expected_statistics(rows, shares, residuals)
    if model.covariate_model is not None:
        # Categories that depend on the cluster are fitted by stochastic EM, which replaces this.
        unlabelled = CompletedRows(rows.values, np.zeros(len(rows), np.int64), log_density, covariates=rows.covariates)
        by_part[model.covariate_model.name] = model.covariate_model.statistics(parameters, rows, unlabelled)
    return Statistics(products, by_part, float(weights @ log_density))


def maximize_parts(model: JointModel, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> Parameters:
    """Maximise over each part in turn, given the others."""
    for part in model.parts:
        parameters = parameters.updated(part, part.maximize(parameters, statistics, penalty))
    shift = model.mean_shift
    if shift is not None:
        effects = shift.maximize_effects(parameters[shift], statistics, model.components(parameters), penalty)
        parameters = parameters.updated(shift, effects)
    return parameters


def m_step(model: JointModel, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> Parameters:
    """The parameters that maximise the objective's expectation, from the statistics of `e_step`."""
    products = model.covariance.expected_products(parameters[model.covariance], statistics.products)
    return maximize_parts(model, parameters, Statistics(products, statistics.by_part), penalty)


def log_penalty(model: JointModel, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> float:
    """What the objective adds to the log likelihood."""
    return sum(part.log_penalty(parameters[part], statistics, penalty) for part in model.parts)


def em_step(
    model: JointModel, parameters: Parameters, source: RowSource, penalty: Penalty
) -> tuple[Parameters, StepInfo]:
    """One iteration."""
    statistics = source.total(partial(e_step, model, parameters))
    objective = statistics.log_likelihood + log_penalty(model, parameters, statistics, penalty)
    return m_step(model, parameters, statistics, penalty), StepInfo(objective, statistics.cluster_sizes)


class _Extrapolation(NamedTuple):
    parameters: Parameters
    reach: float  # 1 is where two plain steps lead


def _extrapolate(
    model: JointModel, start: Parameters, first: Parameters, second: Parameters, longest: float
) -> _Extrapolation:
    """Jump along the parabola through three successive iterates (SQUAREM; Varadhan and Roland 2008)."""
    origin = start.as_vector()
    middle = first.as_vector()
    step = middle - origin
    bend = second.as_vector() - middle - step
    reach = min(max(math.sqrt(step @ step / (bend @ bend + 1e-300)), 1.0), longest)
    jump = start.from_vector(origin + 2 * reach * step + reach**2 * bend)
    part = model.cluster_weights
    if part is not None:
        # A long jump magnifies rounding, and weights that sum to more than 1 would flatter the objective.
        weights = model.weights(jump)
        jump = jump.updated(part, part.with_weights(jump[part], weights / weights.sum()))
    return _Extrapolation(jump, reach)


def _try_step(
    model: JointModel, parameters: Parameters, source: RowSource, penalty: Penalty
) -> tuple[Parameters, float]:
    """An EM step from parameters that may be invalid, and their objective: minus infinity if they are."""
    try:
        with np.errstate(all="ignore"):
            stepped, info = em_step(model, parameters, source, penalty)
    except np.linalg.LinAlgError:
        return parameters, -np.inf
    if not np.isfinite(stepped.as_vector()).all():
        return parameters, -np.inf
    return stepped, info.objective


def _recent_gain(history: list[float]) -> float:
    """The objective's range per step over the last three steps: infinite before there are so many, NaN if it is."""
    recent = history[-4:]
    if len(recent) < 4:
        return math.inf
    if any(map(math.isnan, recent)):
        return math.nan
    return (max(recent) - min(recent)) / 3


def maximize(
    model: JointModel, source: RowSource, start: Parameters, penalty: Penalty, stopping: Stopping, tick: Tick = no_tick
) -> Optimum:
    """Climb until the objective stops rising.

    Every two steps are extrapolated, and the jump is kept only if it does not lower the objective.
    """
    stopping = stopping._replace(tolerance=max(stopping.tolerance, model.covariance.least_tolerance))
    parameters = start
    history: list[float] = []
    longest = 4.0
    while True:
        tick()
        first, info = em_step(model, parameters, source, penalty)
        history.append(info.objective)
        gain = _recent_gain(history) / source.n_rows
        if not gain >= stopping.tolerance or len(history) >= stopping.max_iterations:
            # A maximum on the boundary, such as a noise variance of zero, is approached ever more slowly.
            converged = bool(gain < max(stopping.tolerance, 1e-7))
            return Optimum(parameters, np.array(history), converged, info.cluster_sizes)
        if not model.covariance.has_objective(penalty):
            parameters = first
            continue
        second, info = em_step(model, first, source, penalty)
        history.append(info.objective)
        jump = _extrapolate(model, parameters, first, second, longest)
        third, objective = _try_step(model, jump.parameters, source, penalty)
        if objective >= info.objective:
            history.append(objective)
            parameters = third
            if jump.reach == longest:
                longest *= 4
        else:
            parameters = second
            longest = max(jump.reach / 4, 2.0)
