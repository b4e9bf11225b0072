"""`Model.to_pymc`: from a model and the user's table to a PyMC graph."""

from typing import TYPE_CHECKING

from lrbayes._core.errors import check_choice
from lrbayes._core.progress import Progress
from lrbayes._fitting.preparing import as_incomplete, prepare
from lrbayes._models.specs import Model

if TYPE_CHECKING:
    import pymc as pm


def build_graph(model: Model, data: object, missing: str, exclude: object, not_applicable: object) -> "pm.Model":
    """The graph of a model on a table. Rows keep their labels, if those can be a coordinate."""
    check_choice("missing", missing, ("latent", "marginal"))
    prepared = prepare(model, as_incomplete(data, not_applicable), exclude, Progress(False))
    from lrbayes._graph.labelled import labelled_graph

    index = prepared.data.frame.index
    row_labels = index if index.is_unique and index.nlevels == 1 else None
    return labelled_graph(prepared.bound, prepared.rows, missing == "marginal", row_labels).model
