"""The graph as the user sees it: with the table's labels, and the completed table ``x`` in the data's units."""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from lrbayes._core.types import Indices, Label, Tensor
from lrbayes._data.codecs import Codec, Levels, Numbers
from lrbayes._data.dependents import Dependent
from lrbayes._data.ties import Ties
from lrbayes._graph.build import Graph, build
from lrbayes._models.bound import BoundModel, stored_codes
from lrbayes._parts import constraints
from lrbayes._parts.part import Parameters
from lrbayes._parts.rows import Rows


class LatentTable(NamedTuple):
    """A completed table on its latent scale, as tensors or as arrays."""

    latent: Tensor  # (n, p)
    covariates: Tensor  # (n, c), or None
    parameters: Parameters
    xp: ModuleType = pt  # or NumPy


def column_codes(bound: BoundModel, table: LatentTable, codec: Codec, rows: Indices | slice = slice(None)) -> Tensor:
    """One column's codes in some rows, whether it is a covariate or not."""
    position = bound.encoding.positions.get(codec.label)
    if position is None:
        span = bound.encoding.variable_spans[codec.label]
        return bound.decode(codec.label, table.latent[:, span.start : span.stop][rows], table.parameters, table.xp)
    return stored_codes(codec, table.covariates[:, position][rows], table.xp)


def dependent_columns(ties: Ties, codes_of: Callable[[Codec], Tensor], xp: ModuleType = pt) -> dict[Label, Tensor]:
    """The dependent columns (n,) and their inputs, as numbers. An observed cell stays as it is."""
    numbers = {}
    for source in ties.relations.sources:
        numbers[source.label] = codes_of(source.codec)
        if isinstance(source.codec, Levels):
            numbers[source.label] = xp.take(source.level_numbers, numbers[source.label].astype("int64"))
    for dependent in ties.relations.dependents:
        seen = ties.observed.numbers[dependent.label]
        computed = dependent.expression.evaluate(numbers, xp)
        numbers[dependent.label] = xp.where(np.isnan(seen), computed, np.nan_to_num(seen))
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
    codes_of = partial(column_codes, bound, LatentTable(graph.latent, graph.covariates, graph.priors))
    dependent = {} if ties is None else dependent_columns(ties, codes_of)
    columns = []
    for codec in codecs:
        column = dependent[codec.label] if isinstance(codec, Dependent) else codes_of(codec)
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
