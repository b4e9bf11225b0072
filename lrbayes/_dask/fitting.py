"""`lb.fit` on a Dask DataFrame."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import pandas as pd

from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.memory import check_size
from lrbayes._core.progress import Progress
from lrbayes._dask.source import Partitions
from lrbayes._dask.survey import survey
from lrbayes._data.codecs import Numbers
from lrbayes._data.containers import Table
from lrbayes._data.dummies import warn_of_dummies
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._engines.job import Options
from lrbayes._fitting.preparing import PreparedModel, with_chosen_rank
from lrbayes._fitting.running import Fitted, run
from lrbayes._models.binding import bind
from lrbayes._models.specs import Model


def _refuse_unsupported(model: Model, method: str, not_applicable: Any) -> None:
    given = {name: getattr(model, name, None) for name in ("missingness", "columns")} | {
        "not_applicable": not_applicable
    }
    names = [f"{name}=" for name, value in given.items() if value is not None]
    if names := names + [f"method={method!r}"] * (method in ("nuts", "bootstrap")):
        raise ModelError(
            f"A Dask DataFrame cannot be fitted with {' or '.join(names)}. Fit Gaussian columns by 'gibbs', 'em' or "
            "'map'; or fit a pandas sample of the rows, and pass the Dask frame to Fit.imputations as data=."
        )


def _modelled(data: Any, exclude: list[Any]) -> list[Any]:
    if data.ndim != 2:
        raise DataError("The data is a Dask Series; call .to_frame() on it.")
    if data.columns.has_duplicates:
        raise DataError(f"Column names must be unique; rename {listing(data.columns[data.columns.duplicated()])}.")
    require_columns(exclude, data.columns, "exclude")
    dtypes = {label: dtype for label, dtype in data.dtypes.items() if label not in exclude}
    if others := [x for x, dtype in dtypes.items() if not pd.api.types.is_numeric_dtype(dtype) or dtype.kind in "bc"]:
        raise DataError(
            f"Only numeric columns of a Dask DataFrame can be modelled; name {listing(others)} in exclude=."
        )
    if not dtypes:
        raise DataError("No column is left to model: all are excluded.")
    return list(dtypes)


def _on_a_cluster(scheduler: Any) -> bool:
    return hasattr(getattr(dask.base.get_scheduler(scheduler=scheduler), "__self__", None), "get_executor")


def fit_partitions(
    model: Model,
    data: Any,
    method: str,
    seed: int,
    progress: Progress,
    exclude: Any,
    not_applicable: Any,
    options: Options,
) -> Fitted:
    """Starts and ranks come from a sample of the rows, and all else from passes over the partitions."""
    _refuse_unsupported(model, method, not_applicable)
    exclude = as_labels(exclude, data.columns)
    labels = _modelled(data, exclude)
    scheduler = options.executor
    progress.stage("Reading the partitions")
    partitions = data.to_delayed()
    found = survey(partitions, labels, scheduler)
    if not _on_a_cluster(scheduler):
        check_size(8.0 * found.n_rows * len(labels), "This table", "Pass a Dask client as executor=")
    rows = max(2, min(found.n_rows - 1, getattr(model, "_n_clusters", 1)))
    bound = bind(model, IncompleteTable(Table(found.stand_in(labels, rows))), exclude)
    warn_of_missing_codes(found.sample, exclude)
    warn_of_dummies(found.sample, labels)
    prepared = with_chosen_rank(PreparedModel.of(bound, IncompleteTable(Table(found.sample))), progress)
    codecs = (bound.encoding.by_label[label] for label in labels)
    spreads = [codec.scale.spread if isinstance(codec, Numbers) else 1.0 for codec in codecs]
    prepared = replace(prepared, log_jacobian=-float(found.counts @ np.log(spreads)))
    remote = Partitions(partitions, prepared.bound, found.n_rows, scheduler)
    record, doubts = run(prepared, method, seed, progress, replace(options, executor=None), remote)
    return Fitted(replace(record, n_partitions=len(partitions)), doubts)
