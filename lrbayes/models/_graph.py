"""The PyMC graph: the definition of every model. The engines are held to it by the tests."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.types import Array, Params
from lrbayes._priors import STRENGTH_LEAST
from lrbayes.inference._rows import Rows
from lrbayes.models import _graph_priors as priors
from lrbayes.models._design import Design
from lrbayes.models._graph_priors import Components, Matrix, Tensor, custom
from lrbayes.models._graph_rows import WithinEnds, log_density, simulate
from lrbayes.models._layout import Layout


def free_cells(layout: Layout, rows: Rows, latent: bool) -> Array:
    """Which latent cells (n, p) are free variables: all unknown ones, or those that cannot be integrated out."""
    free = np.isnan(rows.values) & latent
    for c, bounded in enumerate(layout.bounded):
        free[:, bounded.column] |= ~np.isnan(rows.lower[:, c])
    for s, mask in enumerate(layout.self_masks):
        free[:, mask.column] |= rows.mask_signs[:, s] > 0
    return free


def _flatten(parts: Components) -> tuple[list[Tensor], Callable[..., Components]]:
    """The components' tensors, and a function that rebuilds components from their stand-ins."""
    if parts.precision is not None:
        return [parts.mean, *parts.precision], lambda mean, *precision: Components(mean, Matrix(*precision))
    loadings = [] if parts.loadings is None else [parts.loadings]
    return [parts.mean, parts.noise, *loadings], lambda mean, noise, w=None: Components(mean, None, w, noise)


def _mix(log_weights: Tensor, density: Tensor, k: int) -> Tensor:
    return pm.math.logsumexp(log_weights + density, axis=1, keepdims=False) if k > 1 else density[:, 0]


def _mask_term(layout: Layout, rows: Rows) -> Tensor:
    """Each cluster's log probability of each row's pattern of holes, (n, k)."""
    rate = pm.Beta("mask_rate", 1, 1, dims=("cluster", "mask_group"))
    return rows.mask_counts @ pt.log(pt.concatenate([rate, 1 - rate], axis=1)).T


def _scores(layout: Layout, rows: Rows, weights: Tensor, centres: Tensor) -> Tensor:
    n, q, k = len(rows), layout.rank, layout.n_clusters
    if k == 1:
        return pm.Normal("scores", 0, 1, dims=("row", "factor"))

    def each(scores: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
        return pt.log(weights) - 0.5 * (((scores[:, None] - centres) ** 2).sum(2) + q * math.log(2 * math.pi))

    scores = custom(
        "scores", [weights, centres], np.zeros((n, q)), lambda *given: _mix(0.0, each(*given), k).sum(),
        lambda rng, weights, centres: rng.normal(centres[rng.choice(k, n, p=weights)]), dims=("row", "factor"),
    )  # fmt: skip
    if layout.n_mask_rates:
        terms = each(scores, weights, centres)
        pm.Potential("cluster_masking", _mix(_mask_term(layout, rows), terms, k) - _mix(0.0, terms, k))
    return scores


def _ends(layout: Layout, rows: Rows, free: Array, params: dict[str, Tensor]) -> tuple[list[Tensor], WithinEnds]:
    """The free cells' lower and upper ends, and the transform that keeps them between."""
    fixed, slots = np.full((2, *free.shape), np.nan), np.full((2, *free.shape), -1)
    for c, bounded in enumerate(layout.bounded):
        fixed[:, :, bounded.column] = rows.lower[:, c], rows.upper[:, c]
        if span := layout.learned_cuts.get(bounded.column):
            slots[:, :, bounded.column] = span.start + rows.levels[:, c] - np.array([[1], [0]])
    fixed, slots = fixed[:, free], np.where(np.isfinite(fixed), slots, -1)[:, free]
    ends = [pt.constant(end) for end in np.nan_to_num(fixed, posinf=0, neginf=0)]
    if params:
        ends = [pt.where(slot >= 0, params["cuts"][slot.clip(0)], end) for slot, end in zip(slots, ends, strict=True)]
    return ends, WithinEnds(*fixed)


def _cells(
    layout: Layout,
    rows: Rows,
    free: Array,
    weights: Tensor,
    parts: Components,
    shift: Tensor,
    params: dict[str, Tensor],
) -> Tensor:
    """Add `x_missing` and `x_observed`, and return the latent table (n, p). Rows are `shift` plus a mixture draw."""
    exact, k = ~np.isnan(rows.values), layout.n_clusters if shift is None else 1
    tensors, rebuild = _flatten(parts)
    parents = [weights if k > 1 else np.ones(1), np.zeros((1, 1)) if shift is None else shift, *tensors]
    # A row is its observed cells, then its free ones, then zeros, put back in place by one index.
    place = np.full(free.shape, exact.sum() + free.sum())
    place[exact], place[free] = np.arange(exact.sum()), exact.sum() + np.arange(free.sum())

    def table(observed: Tensor, missing: Tensor) -> Tensor:
        return pt.concatenate([observed, missing, [0.0]])[place.ravel()].reshape(free.shape)

    def density(observed: Tensor, missing: Tensor, shift: Tensor, *tensors: Tensor) -> Tensor:
        return log_density(rebuild(*tensors), table(observed, missing) - shift, exact | free, layout.rank)

    def draw(rng: Any, missing: Array, weights: Array, shift: Array, *tensors: Array) -> Array:
        given = np.full(free.shape, np.nan)
        given[free] = missing
        return shift + simulate(rng, weights, rebuild(*tensors), given - shift)

    def logp(observed: Tensor, missing: Tensor, weights: Tensor, *rest: Tensor) -> Tensor:
        return _mix(pt.log(weights), density(observed, missing, *rest), k).sum()

    missing, observed = pt.zeros(0), rows.values[exact]
    if free.any():
        ends, transform = _ends(layout, rows, free, params)
        # The joint density of all cells stands on the observed ones, so that it is computed once.
        missing = custom(
            "x_missing", [*parents, *ends], transform.backward(pt.full(free.sum(), 0.1), *ends, None),
            lambda value, *given: 0.0 * value.sum(), lambda rng, *given: draw(rng, np.nan, *given[:-2])[free],
            dims="missing_cell", default_transform=transform if layout.bounded else None,
        )  # fmt: skip
    if exact.any():
        observed = custom(
            "x_observed", [missing, *parents], np.zeros(exact.sum()), logp, lambda *given: draw(*given)[exact],
            observed=observed, dims="observed_cell",
        )  # fmt: skip
    else:
        pm.Potential("x_density", logp(observed, missing, *map(pt.as_tensor_variable, parents)))
    if layout.n_mask_rates and k > 1:
        terms = pt.log(weights) + density(observed, missing, *parents[1:])
        pm.Potential("cluster_masking", _mix(_mask_term(layout, rows), terms, k) - _mix(0.0, terms, k))
    return table(observed, missing)


def _self_masking(layout: Layout, rows: Rows, table: Tensor, params: dict[str, Tensor]) -> None:
    (intercepts, slopes, coefficients), start, logits, missing = priors.self_masking(layout), 0, [], []
    for s, mask in enumerate(layout.self_masks):
        sign = rows.mask_signs[:, s]
        value = mask.value(table[:, mask.column], layout.cuts(params, mask.column), pt)
        logit = intercepts[s] + slopes[s] * pt.where(sign > 0, value, rows.mask_values[:, s])
        if mask.covariates:
            logit += rows.covariates[:, mask.covariates] @ coefficients[start : (start := start + len(mask.covariates))]
        logits.append(logit[np.flatnonzero(sign)])
        missing.append(sign[sign != 0] > 0)
    pm.Bernoulli("is_missing", logit_p=pt.concatenate(logits), observed=np.concatenate(missing))


def build(layout: Layout, rows: Rows, latent: bool, design: Design | None = None, index: Any = None) -> pm.Model:
    """The graph of a layout on its rows. A design adds labels, and the completed table in the data's units."""
    free = free_cells(layout, rows, latent)
    names = [str(label) for label in design.encoding.latent_labels] if design else list(range(layout.n_columns))
    coords: dict[str, Any] = {
        "row": range(len(rows)) if index is None else index,
        "variable": names,
        "variable_2": names,
    }
    coords |= {"factor": range(layout.rank), "cluster": range(layout.n_clusters)}
    coords |= {"missing_cell": range(free.sum()), "observed_cell": range((~np.isnan(rows.values)).sum())}
    coords |= {"independent": [names[j] for j in layout.diagonal], "mask_group": range(layout.n_mask_rates)}
    coords["masked"] = [names[mask.column] for mask in layout.self_masks]
    for b, block in enumerate(layout.blocks):
        coords[f"block_{b}"] = coords[f"block_{b}_2"] = [names[j] for j in block]
    with pm.Model(coords={dim: values for dim, values in coords.items() if len(values)}) as model:
        weights, params, shift = priors.cluster_weights(layout), priors.thresholds(layout), None
        if layout.family != "factors":
            parts = priors.cluster_components(layout)
        elif latent and layout.rank:
            factors = priors.factor_parts(layout)
            parts = factors.noise
            shift = factors.mean + _scores(layout, rows, weights, factors.centres) @ factors.loadings.T
        else:
            parts = priors.factor_parts(layout).marginal(layout.rank)
        table = _cells(layout, rows, free, weights, parts, shift, params)
        if layout.self_masks:
            _self_masking(layout, rows, table, params)
        if design and latent:
            model.add_coord("column", [str(label) for label in design.encoding.spans])
            pm.Deterministic("x", _in_data_units(design, table, params), dims=("row", "column"))
    return model


def _in_data_units(design: Design, table: Tensor, params: dict[str, Tensor]) -> Tensor:
    codecs: Any = design.encoding.codecs
    if all(codec.linear and codec.cuts for codec in codecs):
        centre, spread = np.transpose([(codec.scale.centre, codec.scale.spread) for codec in codecs])
        return centre + spread * table
    columns = []
    for codec, span in zip(codecs, design.encoding.spans.values(), strict=True):
        codes = design.decode(codec.label, table[:, span.start : span.stop], params, pt)
        columns.append(pt.constant(np.array(codec.steps))[codes.astype("int64")] if hasattr(codec, "steps") else codes)
    return pt.stack(columns, axis=1)


def point(model: pm.Model, layout: Layout, params: Params, missing: Array = None) -> Params:
    """The values of a graph's free variables, less any scores, at the engines' parameters."""
    values = dict(params) | ({} if missing is None else {"x_missing": missing})
    for name, value in params.items():
        if f"{name}_precision_root" in model.named_vars:
            values[f"{name}_precision_root"] = priors.pack(np.linalg.inv(value))
        elif f"{name}_root" in model.named_vars:
            values[f"{name}_root"] = priors.pack(value)
        elif name.endswith("strength"):
            values[f"{name}_excess"] = value - STRENGTH_LEAST
    if layout.stick_breaking:
        values["sticks"] = (params["weights"] / params["weights"][::-1].cumsum()[::-1])[:-1].clip(1e-9, 1 - 1e-9)
    values |= {f"cuts_{column}": params["cuts"][span] for column, span in layout.learned_cuts.items()}
    values |= {f"mask_slope_{s}": slope for s, slope in enumerate(params.get("mask_slope", ()))}
    return {variable.name: np.asarray(values[variable.name]) for variable in model.free_RVs if variable.name in values}
