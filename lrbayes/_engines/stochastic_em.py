"""Stochastic EM (Celeux and Diebolt 1985), for models whose E step has no closed form.

Each iteration completes the rows by one Markov step and maximises given them. The iterates wander about the
maximum, and their average is the estimate.
"""

from typing import NamedTuple

import numpy as np

from lrbayes._core.progress import Tick, no_tick
from lrbayes._core.types import Rng, Vector
from lrbayes._engines.em import Optimum, e_step, log_penalty, m_step
from lrbayes._engines.imputation import RowSampler, log_joint
from lrbayes._kernels.linalg import log_sum_exp
from lrbayes._parts.estimated import EstimatedWithRows
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters, Penalty
from lrbayes._parts.roles import CovariateModel, Given, Refreshing
from lrbayes._parts.rows import CompletedRows
from lrbayes._parts.statistics import Statistics

_FIRST_WINDOW = 50
_FEWEST_ITERATIONS = 150


class StochasticState(NamedTuple):
    parameters: Parameters
    completed: CompletedRows


def stochastic_em_step(
    sampler: RowSampler, state: StochasticState, penalty: Penalty, rng: Rng
) -> tuple[StochasticState, Statistics]:
    """Move the unknown cells once, and take an EM step on the completed rows."""
    model = sampler.model
    given = model.given(state.parameters, sampler.rows)
    completed = sampler.step(given, state.completed, rng)
    for part in model.parts_of(EstimatedWithRows):
        given = model.following(given, completed.covariates)
        own, completed = part.estimate_with_rows(given, completed, rng)
        given = Given(given.parameters.updated(part, own), given.gaussians, given.rows)
    parameters = given.parameters
    rows = sampler.rows.with_values(completed.latent).with_covariates(completed.covariates)
    statistics = e_step(model, parameters, rows)
    by_part = dict(statistics.by_part)
    for part in model.parts_of((Refreshing, CovariateModel)):
        by_part[part.name] = part.statistics(parameters, sampler.rows, completed)
    statistics = statistics._replace(by_part=by_part)
    return StochasticState(m_step(model, parameters, statistics, penalty), completed), statistics


def _log_likelihood(sampler: RowSampler, parameters: Parameters, seed: int) -> float:
    """An importance-sampling estimate of the log probability of all that is observed."""
    model = sampler.model
    rows = sampler.rows
    rng = np.random.default_rng(seed)
    if rows.lacks_covariates and not model.row_factors:
        by_row, _ = log_sum_exp(log_joint(model, parameters, rows, rng))
        return float(by_row.sum() if rows.weights is None else rows.weights @ by_row)
    given = model.given(parameters, rows)
    log_weights = []
    for _ in range(24 if model.row_factors else 2):
        completed = sampler.start(given, rng)
        log_weights.append(completed.log_density + sampler.log_factors(parameters, completed))
    top = np.max(log_weights, 0)
    by_row = top + np.log(np.exp(log_weights - top).mean(0))
    for part in model.row_factors:
        by_row += part.log_fixed_factor(parameters, rows)
    return by_row.sum() if rows.weights is None else rows.weights @ by_row


def _drifting(model: JointModel, parameters: Parameters) -> Vector:
    """A few identified quantities, on which to judge whether the iterates still drift."""
    mean = model.weights(parameters) @ model.components(parameters).mean
    return np.concatenate([mean, *(part.drifting(parameters[part]) for part in model.row_factors)])


def maximize(
    sampler: RowSampler, start: Parameters, penalty: Penalty, max_iterations: int, rng: Rng, tick: Tick = no_tick
) -> Optimum:
    """Average over windows of growing length, until two in a row agree to within a standard error or so."""
    model = sampler.model
    state = StochasticState(start, next(sampler.chain(start, rng)))
    seed = int(rng.integers(2**63))
    history = []
    earlier = np.full_like(_drifting(model, start), np.inf)
    iterations = 0
    window = _FIRST_WINDOW
    while True:
        total = start.map(np.zeros_like)
        for _ in range(window):
            tick()
            state, statistics = stochastic_em_step(sampler, state, penalty, rng)
            total = total.map(np.add, state.parameters)
        average = total.map(lambda array, count=window: array / count)
        iterations += window
        history.append(_log_likelihood(sampler, average, seed) + log_penalty(model, average, statistics, penalty))
        latest = _drifting(model, average)
        agree = np.abs(latest - earlier).max() < 1.0 / np.sqrt(penalty.n_rows)
        settled = bool(agree and iterations > _FEWEST_ITERATIONS)
        if settled or iterations >= max_iterations:
            return Optimum(average, np.array(history), settled, statistics.cluster_sizes)
        earlier = latest
        window = min(iterations, max_iterations - iterations)
