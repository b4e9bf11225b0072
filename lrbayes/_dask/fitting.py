"""`lb.fit` on a Dask DataFrame."""

from dataclasses import replace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.memory import check_size
from lrbayes._core.progress import Progress
from lrbayes._core.types import Label, Vector
from lrbayes._dask.source import Partitions
from lrbayes._dask.survey import Survey, survey
from lrbayes._data.codecs import Numbers
from lrbayes._data.containers import Table
from lrbayes._data.dummies import warn_of_dummies
from lrbayes._data.encoding import Encoding
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._engines.job import Options
from lrbayes._fitting.preparing import PreparedModel, with_chosen_rank
from lrbayes._fitting.running import Fitted, run
from lrbayes._models.binding import bind
from lrbayes._models.specs import Model

_BYTES_PER_CELL = 8.0


def _refuse_unsupported(model: Model, method: str, not_applicable: object) -> None:
    """Name every argument that needs the rows in memory."""
    refused = [
        f"{name}="
        for name in ("missingness", "columns", "covariates", "outcome", "groups")
        if getattr(model, name, None) is not None
    ]
    if not_applicable is not None:
        refused.append("not_applicable=")
    if method in ("nuts", "bootstrap"):
        refused.append(f"method={method!r}")
    if refused:
        raise ModelError(
            f"A Dask DataFrame cannot be fitted with {' or '.join(refused)}. Fit Gaussian columns by 'gibbs', 'em' or "
            "'map'; or fit a pandas sample of the rows, and pass the Dask frame to Fit.imputations as data=."
        )


def _is_real(dtype: np.dtype) -> bool:
    """Whether the dtype holds real numbers. pandas counts truth values and complex numbers as numeric too."""
    return pd.api.types.is_numeric_dtype(dtype) and dtype.kind not in "bc"


def _modelled_columns(data: dd.DataFrame, exclude: list[Label]) -> list[Label]:
    """The columns that are not excluded, all of which must be numeric."""
    if data.ndim != 2:
        raise DataError("The data is a Dask Series; call .to_frame() on it.")
    if data.columns.has_duplicates:
        repeated = data.columns[data.columns.duplicated()]
        raise DataError(f"Column names must be unique; rename {listing(repeated)}.")
    require_columns(exclude, data.columns, "exclude")
    dtypes = {label: dtype for label, dtype in data.dtypes.items() if label not in exclude}
    others = [label for label, dtype in dtypes.items() if not _is_real(dtype)]
    if others:
        raise DataError(
            f"Only numeric columns of a Dask DataFrame can be modelled; name {listing(others)} in exclude=."
        )
    if not dtypes:
        raise DataError("No column is left to model: all are excluded.")
    return list(dtypes)


def _on_a_cluster(scheduler: object) -> bool:
    """Whether Dask will compute through a client, whose workers have memory of their own."""
    compute = dask.base.get_scheduler(scheduler=scheduler)
    owner = getattr(compute, "__self__", None)
    return hasattr(owner, "get_executor")


def _log_jacobian(encoding: Encoding, labels: list[Label], counts: Vector) -> float:
    """-sum(n_j log s_j), for n_j observed cells of spread s_j: it puts the log likelihood in the table's units."""
    codecs = [encoding.by_label[label] for label in labels]
    spreads = [codec.scale.spread if isinstance(codec, Numbers) else 1.0 for codec in codecs]
    return -float(counts @ np.log(spreads))


def _prepare(
    model: Model, found: Survey, labels: list[Label], exclude: list[Label], progress: Progress
) -> PreparedModel:
    """The model with the whole table's scales, and with the sample for its rows."""
    n_clusters = getattr(model, "_n_clusters", 1)
    # Binding asks for a row for each cluster, and a deviation takes two. The stand-in may add one more.
    rows = max(2, min(found.n_rows - 1, n_clusters))
    stand_in = IncompleteTable(Table(found.stand_in(labels, rows)))
    bound = bind(model, stand_in, exclude)
    warn_of_missing_codes(found.sample, exclude)
    warn_of_dummies(found.sample, labels)
    sample = IncompleteTable(Table(found.sample))
    prepared = with_chosen_rank(PreparedModel.of(bound, sample), progress)
    return replace(prepared, log_jacobian=_log_jacobian(bound.encoding, labels, found.moments.counts))


def fit_partitions(
    model: Model,
    data: dd.DataFrame,
    method: str,
    seed: int,
    progress: Progress,
    exclude: object,
    not_applicable: object,
    options: Options,
) -> Fitted:
    """Starts and ranks come from a sample of the rows, and all else from passes over the partitions."""
    _refuse_unsupported(model, method, not_applicable)
    excluded = as_labels(exclude, data.columns)
    labels = _modelled_columns(data, excluded)
    scheduler = options.executor

    progress.stage("Reading the partitions")
    partitions = data.to_delayed()
    found = survey(partitions, labels, scheduler)
    if not _on_a_cluster(scheduler):
        check_size(_BYTES_PER_CELL * found.n_rows * len(labels), "This table", "Pass a Dask client as executor=")

    prepared = _prepare(model, found, labels, excluded, progress)
    remote = Partitions(partitions, prepared.bound, found.n_rows, scheduler)
    record, doubts = run(prepared, method, seed, progress, replace(options, executor=None), remote)
    return Fitted(replace(record, n_partitions=len(partitions)), doubts)
