"""The two entry points, and the methods behind them."""

import inspect
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from lrbayes._api.imputations import Imputations
from lrbayes._core.arguments import check_flag, is_word
from lrbayes._core.errors import ModelError, check_choice, check_integer, listing
from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Seed
from lrbayes._tables import CompletedTables
from lrbayes.classical import _chained, _clustering, _pca, _simple
from lrbayes.classical._bootstrap import bootstrap
from lrbayes.classical._matrix import Matrix, Task

_SINGLE: dict[str, Callable[..., Any]] = {
    "mean": _simple.mean,
    "median": _simple.median,
    "most_frequent": _simple.most_frequent,
    "locf": _simple.locf,
    "regression": _chained.regression,
    "stochastic_regression": _chained.stochastic_regression,
    "missforest": _chained.missforest,
    "knn": _simple.knn,
    "local_least_squares": _simple.local_least_squares,
    "nipals": _pca.nipals,
    "svd": _pca.svd,
    "iterative_pca": _pca.iterative_pca,
    "kpod": _clustering.kpod_fill,
    "fuzzy_cmeans": _clustering.fuzzy_fill,
}
_MULTIPLE: dict[str, Callable[..., Any]] = {
    "pmm": _chained.pmm,
    "bayesian_regression": _chained.bayesian_regression,
    "mipca": _pca.mipca,
}
METHODS, MULTIPLE_METHODS = tuple(_SINGLE), tuple(_MULTIPLE)
_TAKE_CATEGORIES = (*METHODS[:7], "pmm", "bayesian_regression")


def _transformer(task: Task, template: Any) -> Array:
    from sklearn.base import clone

    filled = np.asarray(clone(template).fit(task.known).transform(task.x), float)
    if filled.shape != task.x.shape or np.isnan(filled).any():
        raise ModelError("The transformer must return the same columns, without holes.")
    return filled


def _bound(method: Any, known: dict[str, Any], matrix: Matrix, options: dict[str, Any]) -> Callable[[Task], Any]:
    if hasattr(method, "transform") and hasattr(method, "fit") and not isinstance(method, type):
        function: Any = partial(_transformer, template=method)
    else:
        check_choice("method", method, known)
        function = known[method]
    if method not in _TAKE_CATEGORIES:
        matrix.require_numbers(repr(method), ", or use 'missforest', 'regression' or 'pmm'")
    try:
        inspect.signature(function).bind(None, **options)
    except TypeError as error:
        own = list(inspect.signature(function).parameters)[1:]
        raise ModelError(f"{method!r} {error}; its options are {listing(own) or 'none'}.") from None
    for name in ("scale", "regularized", "iterate"):
        check_flag(name, options.get(name))
    return partial(function, **options)


@one_blas_thread
def impute(
    data: Any, method: Any, *, exclude: Any = (), not_applicable: Any = None, random_seed: Seed = None, **options: Any
) -> Any:
    """Fill a table once. Analyses of the result understate their uncertainty.

    Parameters
    ----------
    data : table of shape (rows, columns)
    method : str, or a scikit-learn imputer
        For any columns: "mean", "median", "most_frequent", "locf", "regression" and "stochastic_regression"
        (``iterations``), "missforest" (``trees``, ``iterations``).
        For numeric ones, each with ``scale``: "knn" and "local_least_squares" (``k``), "nipals" (``rank``),
        "svd" (``rank``, ``iterate``), "iterative_pca" (``rank``, by default cross-validated;
        ``regularized``, ``tolerance``, ``max_iterations``, a first fill ``start``), "kpod" and "fuzzy_cmeans"
        (``n_clusters``).
    exclude, not_applicable, random_seed
        As for `lb.fit`.
    **options
        The method's own.

    Returns
    -------
    table of shape (rows, columns)

    Examples
    --------
    >>> filled = lb.classical.impute(lb.datasets.airquality(), "iterative_pca", rank=2, regularized=True, scale=True)
    >>> int(filled.isna().sum().sum())
    0
    """
    if is_word(method, *MULTIPLE_METHODS):
        raise ModelError(f"{method!r} makes several tables; call lb.classical.multiple_impute.")
    matrix = Matrix(data, exclude, not_applicable)
    imputer = _bound(method, _SINGLE, matrix, options)
    return matrix.finish(imputer(matrix.task(np.random.default_rng(as_seed(random_seed)))))


@one_blas_thread
def multiple_impute(
    data: Any,
    method: Any,
    m: int = 20,
    *,
    exclude: Any = (),
    not_applicable: Any = None,
    random_seed: Seed = None,
    **options: Any,
) -> Imputations:
    """Fill a table m times.

    Parameters
    ----------
    data : table of shape (rows, columns)
    method : str, or a scikit-learn imputer
        Chained equations, for any columns: "pmm" (``iterations``, ``donors``) or "bayesian_regression"
        (``iterations``). For numeric ones, "mipca" (``rank``, ``scale``). Any method of `impute` is
        bootstrapped: it learns from a resample, and its errors on the rows left out are added to its fills.
    m : int
    exclude, not_applicable, random_seed
        As for `lb.fit`.
    **options
        The method's own.

    Returns
    -------
    Imputations
        m tables of shape (rows, columns).

    Examples
    --------
    >>> len(lb.classical.multiple_impute(lb.datasets.airquality(), "pmm", m=5, random_seed=1))
    5
    """
    check_integer("m", m)
    matrix = Matrix(data, exclude, not_applicable)
    imputer = _bound(method, _MULTIPLE | _SINGLE, matrix, options)
    task = matrix.task(np.random.default_rng(as_seed(random_seed)))
    tables = (
        imputer(task) if method in MULTIPLE_METHODS else bootstrap(task, imputer, method != "stochastic_regression")
    )
    cells = [matrix.cells(filled) for filled in islice(tables, m)]
    return Imputations(CompletedTables(matrix.table, matrix.rows, cells))
