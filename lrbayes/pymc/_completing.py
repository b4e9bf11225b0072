"""Adding a table's model to the user's PyMC model."""

from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from lrbayes._core.errors import ModelError
from lrbayes._core.progress import Progress
from lrbayes._core.types import Mask, Tensor
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._graph.build import Graph, build
from lrbayes._graph.labelled import LatentTable
from lrbayes._models.specs import Model
from lrbayes._parts.rows import Rows
from lrbayes.pymc._columns import Columns
from lrbayes.pymc._copying import copy_variables, variables_of
from lrbayes.pymc._table import CompletedTable

_TAG = "lrbayes_table"


@dataclass(frozen=True, eq=False)
class AddedTable:
    """What `sample` must know of a table. It travels on the variable ``holes``, and so with copies of the model."""

    name: str
    columns: Columns
    rows: Rows
    free: Mask  # (n, p) the cells of ``x_missing``
    free_names: tuple[str, ...]  # of its free variables, without the table's name
    other_names: tuple[str, ...]  # of its other variables

    def named(self, own_name: str) -> str:
        """What a variable or a dim of the table is called in the user's model."""
        return f"{self.name}::{own_name}"


def tables_of(model: pm.Model) -> list[AddedTable]:
    """The tables that `completed` has added to a model."""
    return [getattr(variable.tag, _TAG) for variable in model.deterministics if hasattr(variable.tag, _TAG)]


def _holes(columns: Columns, graph: Graph) -> Tensor:
    """The holes' values. They rest on the data, and not on its variable, which predictive sampling would redraw."""
    holes = columns.holes(LatentTable(graph.latent, graph.covariates, graph.priors))
    data = {
        variable: variable.type.filter_variable(graph.model.rvs_to_values[variable])
        for variable in graph.model.observed_RVs
    }
    return graph_replace(holes, data, strict=False)


def _merge(table: AddedTable, graph: Graph, target: pm.Model) -> Tensor:
    """Copy a table's graph into the user's model under the table's name, and return the holes' values."""
    source = graph.model
    lengths = {}
    for dim, labels in source.coords.items():
        target.add_coord(table.named(dim), labels)
        lengths[source.dim_lengths[dim]] = pt.constant(len(labels), dtype=source.dim_lengths[dim].dtype)
    (values,) = copy_variables(
        source, target, variables_of(source), lengths, table.named, [_holes(table.columns, graph)]
    )
    target.add_coord(table.named("hole"), table.columns.hole_names())
    holes = pt.specify_shape(values, len(table.columns.hole_rows)).copy(table.named("holes"))
    setattr(holes.tag, _TAG, table)
    target.deterministics.append(holes)
    target.add_named_variable(holes, (table.named("hole"),))
    return holes


def completed(
    model: Model, data: object, *, name: str = "table", exclude: object = (), not_applicable: object = None
) -> CompletedTable:
    """Add a table's model to the PyMC model in context, and return the table's columns without holes.

    Write your likelihood on these columns, and call `sample` or ``pm.sample``. Leave the outcome out of the table,
    or it counts twice.

    Parameters
    ----------
    model : Model
        The model of the predictors.
    data : table of shape (rows, columns)
    name : str
        The table's variables and dims are called ``<name>::mean`` and so on. ``<name>::holes`` has every missing
        cell in the data's units, under labels such as ``"bmi[7]"`` for the row at position 7.
    exclude, not_applicable
        As for `fit`. A tensor cannot be empty, so a cell that does not apply has the value that it would have had.

    Returns
    -------
    CompletedTable
        Maps each column's name to a tensor of shape (rows,).

    Examples
    --------
    >>> import pymc as pm
    >>> data = lb.datasets.airquality()
    >>> with pm.Model():
    ...     table = lb.pymc.completed(lb.FactorAnalysis(1), data[["Ozone", "Solar.R", "Wind"]])
    ...     b = pm.Normal("b", 0, 100, shape=2)
    ...     y = pm.Normal("y", b[0] + b[1] * table["Ozone"], 7, observed=data["Temp"])
    >>> list(table)
    ['Ozone', 'Solar.R', 'Wind']
    """
    context = pm.Model.get_context(error_if_none=False)
    if context is None:
        raise ModelError("Call lb.pymc.completed inside `with pm.Model():`.")
    if not isinstance(model, Model):
        raise ModelError(f"The first argument is the table's model, such as lb.FactorAnalysis(2), not {type(model)}.")
    if getattr(model, "outcome", None) is not None:
        raise ModelError("In lb.pymc.completed your own likelihood is the outcome model; leave out outcome=.")
    if not isinstance(name, str) or not name or "/" in name:
        raise ModelError(f"name= must be some text without a slash, not {name!r}.")
    prefix = context.name_for(name)
    if any(taken.startswith(f"{prefix}::") for taken in context.root.named_vars):
        raise ModelError(f"The model already has variables under {prefix!r}; give this table another name=.")

    prepared = prepare(model, as_incomplete(data, not_applicable), exclude, Progress(False))
    coded, rows = prepared.bound.encode(prepared.data)
    with pm.Model(model=None):
        graph = build(prepared.joint, rows, False, [str(label) for label in prepared.encoding.latent_labels])
    free_names = tuple(variable.name for variable in graph.model.free_RVs)
    other_names = tuple(own for own in graph.model.named_vars if own not in free_names)
    table = AddedTable(prefix, Columns(prepared.bound, coded), rows, graph.free, free_names, other_names)
    return CompletedTable(table.columns, _merge(table, graph, context.root))
