"""Tables simulated from a model's own prior. Parameters come from the PyMC graph, and rows from plain NumPy."""

import warnings
from typing import Any

import numpy as np
from scipy.special import expit

from lrbayes._core.types import Array, Params, Rng
from lrbayes.inference._rows import Rows
from lrbayes.models._layout import Layout


def covariances(layout: Layout, params: Params) -> tuple[Array, Array]:
    """The clusters' means (k, p) and covariances (k, p, p), written out in full."""
    k, p = layout.n_clusters, layout.n_columns
    w = params.get("loadings", np.zeros((p, 0)))
    if layout.family in ("full", "tied"):
        return params["mean"], np.broadcast_to(params["covariance"], (k, p, p))
    if layout.family == "low_rank":
        return params["mean"], w @ w.mT + params["noise"][..., None] * np.eye(p)
    covariance = w @ w.T
    covariance[layout.diagonal, layout.diagonal] += params.get("noise", 0.0)
    for b, block in enumerate(layout.blocks):
        covariance[np.ix_(block, block)] += params[f"noise_{b}"]
    centres = params.get("centres", np.zeros((1, layout.rank)))
    return params["mean"] + centres @ w.T, np.broadcast_to(covariance, (k, p, p))


def simulate(layout: Layout, params: Params, n: int, rng: Rng) -> tuple[Rows, Array]:
    """Rows with holes, and the complete latent table. Column 0 is always observed, and the others MAR on it."""
    (mean, covariance), p = covariances(layout, params), layout.n_columns
    labels = rng.choice(layout.n_clusters, n, p=params.get("weights"))
    full = mean[labels] + (np.linalg.cholesky(covariance)[labels] @ rng.standard_normal((n, p, 1)))[..., 0]
    missing, extra = rng.random((n, p)) < np.where(full[:, :1] > np.median(full[:, 0]), 0.4, 0.15), {}
    missing[:, 0] = False
    if layout.n_mask_rates:
        own = np.arange(1, 1 + layout.n_mask_rates)
        missing[:, own] = rng.random((n, len(own))) < params["mask_rate"][labels]
        extra["mask_counts"] = 1.0 * np.hstack([missing[:, own], ~missing[:, own]])
    if layout.self_masks:
        columns, extra["covariates"] = [mask.column for mask in layout.self_masks], rng.standard_normal((n, 1))
        values = np.column_stack([m.value(full[:, m.column], layout.cuts(params, m.column)) for m in layout.self_masks])
        logit = params["mask_intercept"] + params["mask_slope"] * values
        if layout.self_masks[0].covariates:
            logit[:, 0] += extra["covariates"] @ params["mask_coefficient"]
        missing[:, columns] = hidden = rng.random(logit.shape) < expit(logit)
        extra |= {"mask_signs": np.where(hidden, 1.0, -1.0), "mask_values": np.where(hidden, 0.0, values)}
    values = np.where(missing, np.nan, full)
    if layout.bounded:
        (lower, upper), levels = np.full((2, n, len(layout.bounded)), np.nan), np.full((n, len(layout.bounded)), -1)
        for c, bounded in enumerate(layout.bounded):
            column, seen = full[:, bounded.column], ~missing[:, bounded.column]
            if bounded.cuts:
                level, edges = np.searchsorted(layout.cuts(params, bounded.column), column), (*bounded.cuts,)
                lower[seen, c], upper[seen, c] = np.array([(-np.inf, *edges), (*edges, np.inf)])[:, level[seen]]
                levels[seen, c] = level[seen] if len(edges) > 1 else -1
            else:
                seen &= column < 0  # censored below zero
                lower[seen, c], upper[seen, c] = -np.inf, 0.0
            values[seen, bounded.column] = np.nan
        extra |= {"lower": lower, "upper": upper, "levels": levels}
    return Rows(values, **extra), full


def prior_draws(layout: Layout, count: int, seed: int) -> list[Params]:
    import pymc as pm

    from lrbayes.inference._joint import Joint
    from lrbayes.models import _graph

    blank = Joint(layout).blank()
    graph: Any = _graph.build(layout, simulate(layout, blank, 8, np.random.default_rng(seed))[0], latent=False)
    names = [name for name in blank if name in graph.named_vars]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = pm.draw([graph[name] for name in names], count, random_seed=seed, mode="FAST_COMPILE")
    empty = {name: value for name, value in blank.items() if not value.size}
    return [
        empty | {name: np.array(values[d]) for name, values in zip(names, drawn, strict=True)} for d in range(count)
    ]
