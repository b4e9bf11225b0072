"""Tables simulated from a model's own prior. Parameters come from the PyMC graph, and rows from plain NumPy."""

import warnings
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import expit, softmax

from lrbayes._core.types import Floats, Indices, Mask, Matrix, Rng, Vector
from lrbayes._data.codecs import IntervalCells
from lrbayes._parts.covariance.factors import Factors
from lrbayes._parts.intervals import IntervalColumn, Intervals
from lrbayes._parts.joint import JointModel
from lrbayes._parts.means.categories import Associations, Categories
from lrbayes._parts.means.design import Design
from lrbayes._parts.means.regression import Regression
from lrbayes._parts.mechanisms.cluster_masking import ClusterRates, MaskCounts
from lrbayes._parts.mechanisms.self_masking import MaskedCells, SelfMasks
from lrbayes._parts.part import Parameters, Variables
from lrbayes._parts.rows import Rows


@dataclass(frozen=True)
class RankedColumn(IntervalColumn):
    """An `Empirical` column. Its thresholds are the knots, with which its many other boundaries move."""

    boundaries: tuple[float, ...] = ()


def covariances(model: JointModel, variables: Variables) -> tuple[Floats, Floats]:
    """The clusters' means (k, p) and covariances (k, p, p), written out in full from the graph's variables."""
    p = model.n_columns
    shape = (model.n_clusters, p, p)
    if "covariance" in variables:
        return variables["mean"], np.broadcast_to(variables["covariance"], shape)
    loadings = variables["loadings"]
    covariance = loadings @ loadings.mT
    if not isinstance(model.covariance, Factors):
        return variables["mean"], covariance + variables["noise"][..., None] * np.eye(p)
    independent = sorted(set(range(p)).difference(*model.covariance.blocks))
    covariance[independent, independent] += variables.get("noise", 0.0)
    for at, block in enumerate(model.covariance.blocks):
        covariance[np.ix_(block, block)] += variables[f"noise_{at}"]
    centres = variables.get("centres", np.zeros((1, model.rank)))
    return variables["mean"] + centres @ loadings.T, np.broadcast_to(covariance, shape)


def level_probabilities(part: Categories, own: Associations, row: Vector, cluster: int) -> list[Vector]:
    """Those of each category given the ones before it in a row of covariates (c,): a product of shares, normalised."""
    sizes = [len(shares) for shares in part.design.shares]
    # Each predictor's number of values, its value in this row, and the first category that it predicts.
    predictors = [(size, row[at], at + 1) for at, size in enumerate(sizes)]
    for edges, number in zip(part.design.bin_edges, row[len(sizes) :], strict=True):
        predictors.append((len(edges) + 1, sum(edge < number for edge in edges), 0))
    predictors.append((1, 0, 0))
    if part.n_clusters > 1:
        predictors.append((part.n_clusters, cluster, 0))
    logits = [np.zeros(size) for size in sizes]
    start = 0
    for n_values, value, first in predictors:
        for line, category in product(range(n_values), range(first, len(sizes))):
            if line == value:
                logits[category] += own.log_shares[start : start + sizes[category]]
            start += sizes[category]
    return [softmax(own_logits) for own_logits in logits]


def shift(design: Design, variables: Variables, row: Vector, cluster: int) -> Vector:
    """What a complete row of covariates (c,) adds to a cluster's mean, (p,)."""
    effects = variables["effects"]
    if "effect_deviations" in variables:
        effects = effects + variables["effect_deviations"][cluster]
    terms = design.contrasts[design.first_levels[:-1] + row[: design.n_categories].astype(int)].sum(0)
    terms[design.n_contrasts :] = row[design.n_categories :]
    return terms @ effects


def _covariates(model: JointModel, parameters: Parameters, design: Design, labels: Indices, rng: Rng) -> Matrix:
    """Standard normal numbers, and categories that follow from them; (n, c)."""
    covariates = rng.standard_normal((len(labels), design.n_categories + len(design.bin_edges)))
    for part in model.parts_of(Categories):
        for (row, cluster), at in product(zip(covariates, labels, strict=True), range(design.n_categories)):
            chances = level_probabilities(part, parameters[part], row, cluster)[at]
            row[at] = rng.choice(len(chances), p=chances)
    return covariates


def _mask_by_cluster(rates: Floats, labels: Indices, missing: Mask, rng: Rng) -> MaskCounts:
    """Redraw the holes of one column per rate, from column 1 on."""
    columns = np.arange(1, 1 + rates.shape[1])
    missing[:, columns] = rng.random((len(labels), len(columns))) < rates[labels]
    return MaskCounts(missing[:, columns].astype(float), (~missing[:, columns]).astype(float))


def _mask_by_value(part: SelfMasks, parameters: Parameters, complete: Matrix, missing: Mask, rng: Rng) -> MaskedCells:
    """Redraw the holes of the self-masked columns. Only the first may have a predictor."""
    own = parameters[part]
    predictors = rng.standard_normal((len(complete), 1))
    values = np.empty((len(complete), len(part.members)))
    for at, member in enumerate(part.members):
        thresholds = np.empty(0)
        if part.intervals is not None:
            thresholds = part.intervals.thresholds(parameters[part.intervals], member.column)
        values[:, at] = member.value(complete[:, member.column], thresholds)
    logits = own.intercept + own.slope * values
    if part.members[0].predictors:
        logits[:, 0] += predictors @ own.coefficients
    hidden = rng.random(logits.shape) < expit(logits)
    missing[:, [member.column for member in part.members]] = hidden
    return MaskedCells(np.where(hidden, 1.0, -1.0), np.where(hidden, 0.0, values), predictors)


def _coarsen(part: Intervals, parameters: Parameters, values: Matrix) -> IntervalCells:
    """Replace observed cells of `values` by intervals: their levels or, without thresholds, "below zero"."""
    shape = (len(values), len(part.members))
    cells = IntervalCells(np.full(shape, np.nan), np.full(shape, np.nan))
    for at, member in enumerate(part.members):
        column = values[:, member.column]
        rows = ~np.isnan(column) if member.thresholds else column < 0
        at_start = np.array(member.thresholds or [0.0])
        current = part.thresholds(parameters[part], member.column)
        if isinstance(member, RankedColumn):
            knots = at_start
            at_start = np.array(member.boundaries)
            current = np.interp(at_start, knots, current) + at_start - at_start.clip(knots[0], knots[-1])
        edges = np.array([-np.inf, *at_start, np.inf])
        levels = np.searchsorted(current, column[rows])
        cells.lower[rows, at] = edges[levels]
        cells.upper[rows, at] = edges[levels + 1]
        values[rows, member.column] = np.nan
    return cells


def simulate(model: JointModel, parameters: Parameters, n: int, rng: Rng) -> tuple[Rows, Matrix]:
    """Rows with holes, and the complete latent table. Column 0 is always observed, and the others MAR on it."""
    variables = model.to_variables(parameters)
    mean, covariance = covariances(model, variables)
    labels = rng.choice(model.n_clusters, n, p=variables.get("weights"))
    noise = np.linalg.cholesky(covariance)[labels] @ rng.standard_normal((n, model.n_columns, 1))
    complete = mean[labels] + noise[..., 0]
    covariates = None
    for part in model.parts_of(Regression):
        covariates = _covariates(model, parameters, part.design, labels, rng)
        complete += [shift(part.design, variables, *row) for row in zip(covariates, labels, strict=True)]

    chance_of_hole = np.where(complete[:, :1] > np.median(complete[:, 0]), 0.4, 0.15)
    missing = rng.random(complete.shape) < chance_of_hole
    missing[:, 0] = False
    for part in model.parts_of(Categories):
        assert covariates is not None
        categories = covariates[:, : part.design.n_categories]
        categories[rng.random(categories.shape) < chance_of_hole] = np.nan

    inputs: dict[str, object] = {}
    for part in model.parts_of(ClusterRates):
        inputs[part.name] = _mask_by_cluster(variables["mask_rate"], labels, missing, rng)
    for part in model.parts_of(SelfMasks):
        inputs[part.name] = _mask_by_value(part, parameters, complete, missing, rng)
    values = np.where(missing, np.nan, complete)
    for part in model.parts_of(Intervals):
        inputs[part.name] = _coarsen(part, parameters, values)
    return Rows(values, inputs, covariates=covariates), complete


def prior_draws(model: JointModel, n: int, count: int, seed: int) -> list[Parameters]:
    """Independent draws from the graph's prior for n rows. What the graph integrates out keeps its initial value."""
    import pymc as pm

    from lrbayes._graph.build import build

    rows, _ = simulate(model, model.initial(), n, np.random.default_rng(seed))
    graph = build(model, rows, marginal=True).model
    names = [name for name in model.to_variables(model.initial()) if name in graph.named_vars]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        drawn = pm.draw([graph[name] for name in names], count, random_seed=seed, mode="FAST_COMPILE")
    parameters = model.from_variables(dict(zip(names, drawn, strict=True)), leading=(count,))
    return [parameters.map(lambda array, at=at: np.array(array[at])) for at in range(count)]
