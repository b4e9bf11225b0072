"""`lb.fit` on a Dask DataFrame."""

from typing import Any

import dask
import numpy as np
import pandas as pd

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.progress import Progress
from lrbayes._dask.source import Partitions
from lrbayes._dask.survey import survey
from lrbayes._data.codecs import Numbers
from lrbayes._data.containers import Table, as_labels, require_columns
from lrbayes._data.dummies import warn_of_dummies
from lrbayes._data.missing_codes import warn_of_missing_codes
from lrbayes._fitting import Problem, solve, with_rank
from lrbayes._models.specs import Model
from lrbayes.inference._budget import check_size
from lrbayes.models._design import bind
from lrbayes.results._fit import Fit
from lrbayes.results._posterior import Subject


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
    **options: Any,
) -> tuple[Fit, list[str]]:
    """Starts and ranks come from a sample of the rows, and all else from passes over the partitions."""
    _refuse_unsupported(model, method, not_applicable)
    labels, scheduler = _modelled(data, exclude := as_labels(exclude, data.columns)), options.pop("executor", None)
    progress.stage("Reading the partitions")
    found = survey(partitions := data.to_delayed(), labels, scheduler)
    if not _on_a_cluster(scheduler):
        check_size(8.0 * found.n_rows * len(labels), "This table", "Pass a Dask client as executor=")
    rows = max(2, min(found.n_rows - 1, getattr(model, "_n_clusters", 1)))
    design = bind(model, Table(found.stand_in(labels, rows)), exclude, {})
    warn_of_missing_codes(found.sample, exclude)
    warn_of_dummies(found.sample, labels)
    problem = with_rank(Problem.of(design, Subject(Table(found.sample))), progress)
    codecs = (design.encoding.by_label[label] for label in labels)
    spreads = [codec.scale.spread if isinstance(codec, Numbers) else 1.0 for codec in codecs]
    problem = problem._replace(log_jacobian=-float(found.counts @ np.log(spreads)))
    remote = Partitions(partitions, problem.design, found.n_rows, scheduler)
    fit, doubts = solve(problem, method, seed, progress, remote=remote, **options)
    fit._partitions, fit._schedule["partitions"] = data, len(partitions)
    return fit, doubts
