"""The graph as the user sees it: with the table's labels, and the completed table ``x`` in the data's units."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.types import Label, Tensor
from lrbayes._data.codecs import Codec, Levels, Numbers
from lrbayes._data.dependents import Dependent
from lrbayes._data.ties import Ties
from lrbayes._graph.build import Graph, build
from lrbayes._models.bound import BoundModel
from lrbayes._parts import constraints
from lrbayes._parts.rows import Rows


def _codes(bound: BoundModel, graph: Graph, codec: Codec) -> Tensor:
    """One column's codes (n,), whether it is a covariate or not."""
    position = bound.encoding.covariate_positions.get(codec.label)
    if position is None:
        span = bound.encoding.variable_spans[codec.label]
        return bound.decode(codec.label, graph.latent[:, span.start : span.stop], graph.priors, pt)
    column = graph.covariates[:, position]
    return codec.scale.value(column, pt) if isinstance(codec, Numbers) else column


def _dependent_columns(bound: BoundModel, graph: Graph, ties: Ties) -> dict[Label, Tensor]:
    """The dependent columns (n,) and their inputs, as numbers. An observed cell stays as it is."""
    numbers = {}
    for source in ties.relations.sources:
        numbers[source.label] = _codes(bound, graph, source.codec)
        if isinstance(source.codec, Levels):
            numbers[source.label] = pt.constant(source.level_numbers)[numbers[source.label].astype("int64")]
    for dependent in ties.relations.dependents:
        seen = ties.observed.numbers[dependent.label]
        computed = dependent.expression.evaluate(numbers, pt)
        numbers[dependent.label] = pt.where(np.isnan(seen), computed, np.nan_to_num(seen))
    return numbers


def in_data_units(bound: BoundModel, graph: Graph, ties: Ties | None = None) -> Tensor:
    """The completed table (n, columns) of a latent graph. A category counts as the number that stands for it."""
    codecs = bound.encoding.codecs
    linear = [codec.scale for codec in codecs if isinstance(codec, Numbers) and codec.linear]
    if len(linear) == len(codecs) and graph.covariates is None:
        # One operation on the whole table compiles much faster than one for each column.
        centre = np.array([scale.centre for scale in linear])
        spread = np.array([scale.spread for scale in linear])
        return centre + spread * graph.latent
    dependent = {} if ties is None else _dependent_columns(bound, graph, ties)
    columns = []
    for codec in codecs:
        column = dependent[codec.label] if isinstance(codec, Dependent) else _codes(bound, graph, codec)
        if isinstance(codec, Levels):
            column = pt.constant(np.array(codec.steps))[column.astype("int64")]
        columns.append(column)
    return pt.stack(columns, axis=1)


def labelled_graph(bound: BoundModel, rows: Rows, marginal: bool, index: pd.Index | None = None) -> Graph:
    """As `build`. Unless it is `marginal`, the graph also has ``x`` (row, column)."""
    encoding = bound.encoding
    graph = build(bound.joint, rows, marginal, [str(label) for label in encoding.latent_labels], index)
    if not marginal:
        with graph.model:
            graph.model.add_coord("column", [str(label) for label in encoding.spans])
            pm.Deterministic(
                "x", in_data_units(bound, graph, rows.inputs.get(constraints.NAME)), dims=("row", "column")
            )
    return graph
