"""The quantities on which convergence is judged: none depends on rotation, labels or an arbitrary latent scale."""

from typing import Any, NamedTuple

import numpy as np

from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.types import Array, Params
from lrbayes.inference._joint import Joint

MAX_RHAT, MIN_ESS = 1.01, 400
WATCHED = "completed table"
_MOST_COLUMNS, _MOST_PAIRS = 100, 120


class Monitor(NamedTuple):
    kind: str
    columns: tuple[int, ...]  # latent
    rhat: float
    ess: float


def by_chunk(draws: Params, cost: int) -> list[Params]:
    """Cut (chain, draw, ...) arrays into flat runs of draws, so that `cost` numbers per draw stay small in all."""
    chains, length = draws["mean"].shape[:2]
    flat = {name: value.reshape(chains * length, *value.shape[2:]) for name, value in draws.items()}
    size = max(1, 2_000_000 // max(cost, 1))
    return [{name: value[at : at + size] for name, value in flat.items()} for at in range(0, chains * length, size)]


def latent_moments(joint: Joint, draws: Params, i: Array, j: Array) -> tuple[Array, Array]:
    """The mixture's means (chain, draw, p) and its covariances of columns i and j (chain, draw, pairs)."""
    layout, means, entries = joint.layout, [], []
    cost = max(joint.k * len(i) * (layout.rank + 1), layout.n_columns**2 * joint.structure.dense)
    for params in by_chunk(draws, cost):
        gaussians = joint.components(params)
        mean, covariance = gaussians.mean[:, 0], gaussians.entries(i, j)
        if joint.k > 1:
            weights = params["weights"][:, None, :]
            mean = (weights @ gaussians.mean)[:, 0]
            gap = gaussians.mean - mean[:, None]
            covariance = weights @ (covariance + gap[..., i] * gap[..., j])
        means.append(mean)
        entries.append(covariance[:, 0])
    shape = draws["mean"].shape[:2]
    return np.concatenate(means).reshape(*shape, -1), np.concatenate(entries).reshape(*shape, len(i))


def _pairs(columns: Array) -> tuple[Array, Array]:
    i, j = np.tril_indices(len(columns), -1)
    some = np.random.default_rng(0).permutation(len(i))[:_MOST_PAIRS]
    return columns[i[some]], columns[j[some]]


def quantities(joint: Joint, draws: Params) -> list[tuple[str, list[tuple[int, ...]], Array]]:
    """Groups of (kind, the columns of each quantity, draws). A wide table is represented by a fixed sample."""
    layout, p = joint.layout, joint.layout.n_columns
    every = np.arange(p)
    columns = every[:: -(-p // _MOST_COLUMNS)]
    i, j = _pairs(columns)
    mean, entries = latent_moments(joint, draws, np.append(every, i), np.append(every, j))
    unit = np.ones_like(mean)
    free = [bounded.column for bounded in layout.categorical]
    unit[..., free] = np.sqrt(entries[..., free])
    fixed = np.setdiff1d(columns, free)
    singles, pairs = [(int(c),) for c in fixed], list(zip(i.tolist(), j.tolist(), strict=True))
    groups: list[Any] = [("mean", singles, mean[..., fixed]), ("variance", singles, entries[..., fixed])]
    groups.append(("covariance", pairs, entries[..., p:] / unit[..., i] / unit[..., j]))
    if len(i) < _MOST_PAIRS and not free:
        groups.append(("correlation", pairs, entries[..., p:] / np.sqrt(entries[..., i] * entries[..., j])))
    for c in np.intersect1d(columns, free).tolist():
        cuts = (layout.cuts(draws, c) - mean[..., [c]]) / unit[..., [c]]
        groups.append(("threshold", [(c,)] * cuts.shape[-1], cuts))
    if layout.self_masks:
        masked = [(mask.column,) for mask in layout.self_masks]
        groups += [(name, masked, draws[name]) for name in ("mask_slope", "mask_intercept")]
    if joint.k > 1:
        groups.append(("evenness of the clusters", [()], (draws["weights"] ** 2).sum(-1, keepdims=True)))
    # With intervals, the sweep's log likelihood is that of latent values, on a scale that is free to drift.
    if "log_likelihood" in draws and not free:
        groups.append(("log likelihood", [()], draws["log_likelihood"][..., None]))
    if "cells" in draws:
        groups.append(("filled cell", [()] * draws["cells"].shape[-1], draws["cells"]))
    if "watched" in draws:
        groups.append((WATCHED, [()] * draws["watched"].shape[-1], draws["watched"]))
    return groups


def monitor(joint: Joint, draws: Params) -> list[Monitor]:
    groups = quantities(joint, draws)
    names = [(kind, columns) for kind, each, _ in groups for columns in each]
    rhat, ess = rhat_and_ess(np.concatenate([values for _, _, values in groups], -1))
    return [Monitor(*name, r, e) for name, r, e in zip(names, rhat.tolist(), ess.tolist(), strict=True) if e == e]


def mixed(monitors: list[Monitor]) -> bool:
    return bool(monitors) and all(one.rhat <= MAX_RHAT and one.ess >= MIN_ESS for one in monitors)
