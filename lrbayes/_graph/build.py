"""Building the graph of a joint model, part by part."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.types import Mask, Matrix, Tensor
from lrbayes._graph.cells import GraphCells, RowDistribution
from lrbayes._graph.covariates import Cases, add_cases
from lrbayes._parts.joint import JointModel
from lrbayes._parts.part import Parameters, Variables
from lrbayes._parts.rows import Rows
from lrbayes._parts.symbolic.distributions import log_mixture
from lrbayes._parts.symbolic.records import CellBounds


class Graph(NamedTuple):
    model: pm.Model
    priors: Parameters  # each part's tensors
    latent: Tensor  # (n, p) the table on its latent scale; zero where a cell is integrated out
    free: Mask  # (n, p) the cells of ``x_missing``
    covariates: Tensor = None  # (n, c) of a latent graph


def _free_cells(model: JointModel, rows: Rows, marginal: bool) -> Mask:
    """Which latent cells (n, p) are free variables: all unknown ones, or those that cannot be integrated out."""
    if not marginal:
        return np.isnan(rows.values)
    free = np.zeros(rows.values.shape, bool)
    for part in model.refreshing:
        free |= part.free_cells(rows)
    return free


def _coords(model: JointModel, rows: Rows, free: Mask, columns: Sequence[Any], index: Any) -> dict[str, Any]:
    coords = {
        "row": index,
        "variable": columns,
        "variable_2": columns,
        "factor": range(model.rank),
        "cluster": range(model.n_clusters),
        "missing_cell": range(free.sum()),
        "observed_cell": range((~np.isnan(rows.values)).sum()),
    }
    for part in model.parts:
        coords |= part.graph_coords(columns)
    return {dim: labels for dim, labels in coords.items() if len(labels)}


def _bounds(model: JointModel, priors: Parameters, rows: Rows, free: Mask) -> CellBounds:
    zeros = pt.constant(np.zeros(free.sum()))
    unbounded = np.full(free.sum(), np.nan)
    bounds = CellBounds(zeros, zeros, unbounded, unbounded)
    for part in model.latent_maps:
        bounds = part.graph_bounds(priors[part], rows, free, bounds)
    return bounds


def _add_cluster_terms(model: JointModel, priors: Parameters, rows: Rows, log_joint: Tensor) -> None:
    """Add a potential for each term on the clusters but their weights: what it changes in the mixture's density."""
    for part in model.cluster_terms:
        if part is model.cluster_weights:
            continue
        before = log_mixture(log_joint, model.n_clusters)
        log_joint = log_joint + part.graph_cluster_weights(priors[part], rows)
        pm.Potential(part.name, log_mixture(log_joint, model.n_clusters) - before)


def _add_rows(model: JointModel, priors: Parameters, rows: Rows, cases: Cases, free: Mask, marginal: bool) -> Tensor:
    """Add the scores and the cells, and return the latent table (n, p)."""
    covariance = model.covariance
    weights = np.ones(1) if model.cluster_weights is None else priors[model.cluster_weights]
    bounds = _bounds(model, priors, rows, free)
    scores = None if marginal else covariance.add_scores(priors[covariance], weights, len(rows))
    if scores is None:
        log_weights = pt.log(weights)[None] + cases.log_probability
        distribution = RowDistribution(log_weights, cases.shift, covariance.graph_components(priors[covariance]))
        cells = GraphCells(rows.values, free, model.n_clusters, model.rank, cases.rows).add(distribution, bounds)
        _add_cluster_terms(model, priors, rows, cells.log_joint)
    else:
        distribution = RowDistribution(cases.log_probability, scores.row_means + cases.shift, scores.noise)
        cells = GraphCells(rows.values, free, 1, model.rank, cases.rows).add(distribution, bounds)
        _add_cluster_terms(model, priors, rows, scores.log_joint)
    return cells.latent


def build(
    model: JointModel, rows: Rows, marginal: bool, columns: Sequence[Any] | None = None, index: Any = None
) -> Graph:
    """The graph of a model on its rows. If `marginal`, holes and scores are integrated out where they can be."""
    free = _free_cells(model, rows, marginal)
    columns = range(model.n_columns) if columns is None else columns
    index = range(len(rows)) if index is None else index
    with pm.Model(coords=_coords(model, rows, free, columns, index)) as graph:
        priors = Parameters({part.name: part.add_priors() for part in model.parts})
        cases = add_cases(model, priors, rows, marginal)
        latent = _add_rows(model, priors, rows, cases, free, marginal)
        for part in model.row_factors:
            part.add_likelihood(priors, rows, latent, cases.covariates_by_row)
    return Graph(graph, priors, latent, free, cases.covariates)


def point(graph: pm.Model, model: JointModel, parameters: Parameters, missing: Matrix | None = None) -> Variables:
    """The values of a graph's free variables, less any scores, at the engines' parameters and free cells."""
    values = model.to_variables(parameters)
    for part in model.parts:
        values |= part.graph_point(parameters[part])
    if missing is not None:
        values["x_missing"] = missing
    return {variable.name: np.asarray(values[variable.name]) for variable in graph.free_RVs if variable.name in values}
