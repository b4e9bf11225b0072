"""The quantities on which convergence is judged: none depends on rotation, labels or an arbitrary latent scale."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrbayes._core.convergence import MAX_RHAT, MIN_ESS, rhat_and_ess
from lrbayes._core.types import Floats, Indices
from lrbayes._engines.draws import Draws
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Quantity

# A wide table is represented by a fixed sample of its columns and of their pairs.
_MOST_COLUMNS = 100
_MOST_PAIRS = 120


class Monitor(NamedTuple):
    """How well the chains have mixed in one quantity."""

    kind: str
    columns: tuple[int, ...]  # the latent columns that it is about
    rhat: float
    ess: float


class LatentMoments(NamedTuple):
    """Of the mixture over the clusters, on the latent scale."""

    mean: Floats  # (chain, draw, p)
    covariance: Floats  # (chain, draw, pairs)


def latent_moments(model: JointModel, draws: Draws, i: Indices, j: Indices) -> LatentMoments:
    """The means of all the columns, and the covariances of columns i and j, by the law of total covariance."""
    numbers = model.n_clusters * len(i) * (model.rank + 1)
    if model.covariance.dense:
        numbers = max(numbers, model.n_columns**2)
    means = []
    covariances = []
    for parameters in draws.chunks(numbers):
        gaussians = model.components(parameters)
        mean = gaussians.mean[:, 0]
        covariance = model.covariances(parameters, gaussians, i, j)
        if model.n_clusters > 1:
            weights = model.weights(parameters)[:, None, :]
            mean = (weights @ gaussians.mean)[:, 0]
            gap = gaussians.mean - mean[:, None]
            covariance = weights @ (covariance + gap[..., i] * gap[..., j])
        means.append(mean)
        covariances.append(covariance[:, 0])
    mean = np.concatenate(means).reshape(*draws.shape, -1)
    return LatentMoments(mean, np.concatenate(covariances).reshape(*draws.shape, len(i)))


def _some_pairs(columns: Indices) -> tuple[Indices, Indices]:
    i, j = np.tril_indices(len(columns), -1)
    some = np.random.default_rng(0).permutation(len(i))[:_MOST_PAIRS]
    return columns[i[some]], columns[j[some]]


def _of_moments(model: JointModel, draws: Draws) -> list[Quantity]:
    """Means, variances and covariances. A column without a scale of its own is standardised."""
    every = np.arange(model.n_columns)
    columns = every[:: -(-model.n_columns // _MOST_COLUMNS)]
    i, j = _some_pairs(columns)
    mean, entries = latent_moments(model, draws, np.append(every, i), np.append(every, j))
    variance, covariance = np.split(entries, [model.n_columns], axis=-1)
    unscaled = model.unscaled_columns
    unit = np.ones_like(mean)
    unit[..., unscaled] = np.sqrt(variance[..., unscaled])

    scaled = np.setdiff1d(columns, unscaled)
    singles = [(column,) for column in scaled.tolist()]
    pairs = list(zip(i.tolist(), j.tolist(), strict=True))
    found = [
        Quantity("mean", singles, mean[..., scaled]),
        Quantity("variance", singles, variance[..., scaled]),
        Quantity("covariance", pairs, covariance / unit[..., i] / unit[..., j]),
    ]
    if len(pairs) < _MOST_PAIRS and not unscaled:
        found.append(Quantity("correlation", pairs, covariance / np.sqrt(variance[..., i] * variance[..., j])))
    for part in model.latent_maps:
        standardised = part.standardised(draws.parameters[part], mean, unit)
        found += [quantity for quantity in standardised if quantity.columns[0][0] in columns]
    for grouping in model.groupings:
        found += grouping.standardised(draws.parameters[grouping], unit)
    if model.mean_shift is not None:
        weights = model.weights(draws.parameters)
        found += model.mean_shift.standardised(draws.parameters[model.mean_shift], weights, unit)
    return found


def quantities(model: JointModel, draws: Draws) -> list[Quantity]:
    """All that is monitored."""
    found = _of_moments(model, draws)
    for part in model.parts:
        found += part.monitored(draws.parameters[part])
    trace = draws.trace
    # The sweep's log likelihood is that of latent values, whose scale is free to drift in some columns.
    if trace.log_likelihood is not None and not model.unscaled_columns:
        found.append(Quantity("log likelihood", [()], trace.log_likelihood[..., None]))
    if trace.cells is not None:
        found.append(Quantity("filled cell", [()] * trace.cells.shape[-1], trace.cells))
    return found


def monitor(model: JointModel, draws: Draws) -> list[Monitor]:
    """R-hat and bulk ESS of each quantity that varies."""
    found = quantities(model, draws)
    names = []
    for quantity in found:
        names += [(quantity.kind, columns) for columns in quantity.columns]
    rhats, sizes = rhat_and_ess(np.concatenate([quantity.draws for quantity in found], -1))
    each = zip(names, rhats.tolist(), sizes.tolist(), strict=True)
    return [Monitor(kind, columns, rhat, ess) for (kind, columns), rhat, ess in each if not np.isnan(ess)]


def have_mixed(monitors: Sequence[Monitor]) -> bool:
    """Whether the chains are good for precise posterior summaries."""
    return bool(monitors) and all(one.rhat <= MAX_RHAT and one.ess >= MIN_ESS for one in monitors)
