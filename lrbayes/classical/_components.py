"""Principal component regression and partial least squares, across imputed tables."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._api.imputations import Imputations
from lrbayes._core.arguments import check_label, is_word
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, ModelError, check_integer, listing
from lrbayes._core.parallel import one_blas_thread
from lrbayes._core.seeds import as_seed
from lrbayes._core.types import Array, Label, Seed
from lrbayes._data.containers import as_labels, as_table, require_columns
from lrbayes._data.detect import as_floats
from lrbayes._pooling import pool

# (standardised predictors, centred outcome, most components) -> what each component adds to the slopes (p, most)
Steps = Callable[[Array, Array, int], Array]


def _pcr_steps(z: Array, y: Array, most: int) -> Array:
    u, s, vt = np.linalg.svd(z, full_matrices=False)
    return (vt.T * np.where(s > 1e-9 * s[0], y @ u / s.clip(1e-300), 0.0))[:, :most]


def _pls_steps(z: Array, y: Array, most: int) -> Array:
    from sklearn.cross_decomposition import PLSRegression

    with warnings.catch_warnings():
        # Once the outcome is fitted exactly, further components add nothing, which is no fault.
        warnings.filterwarnings("ignore", "y residual is constant")
        model = PLSRegression(min(most, np.linalg.matrix_rank(z)), scale=False).fit(z, y)
    return model.x_rotations_ * model.y_loadings_


def _path(steps: Steps, x: Array, y: Array, most: int) -> Array:
    """The intercept and slopes (1 + p, most) in the data's units, with 1, 2, ... components."""
    mean, sd = x.mean(0), np.where(np.ptp(x, axis=0) > 0, x.std(0), 1.0)
    added = steps((x - mean) / sd, y - y.mean(), most)
    slopes = np.pad(added, ((0, 0), (0, most - added.shape[1]))).cumsum(1) / sd[:, None]
    return np.vstack([y.mean() - mean @ slopes, slopes])


def _numbers(frame: pd.DataFrame, labels: list[Label]) -> Array:
    require_columns(labels, frame.columns, "The regression")
    if holed := [label for label in labels if frame[label].hasnans]:
        raise DataError(f"{listing(holed)} has holes; impute it first, or leave it out of the predictors.")
    return np.column_stack([as_floats(frame[label]) for label in labels])


class ComponentRegression(Displayed):
    """The result of `pcr` or `pls`.

    Attributes
    ----------
    pooled : Pooled
        The coefficients in the data's units, with bootstrap variances within each table. They are shrunk
        towards zero, and their intervals do not allow for that bias.
    table : DataFrame of shape (1 + predictors, 10)
        The same as ``pooled.table``.
    n_components : int
    press : Series
        The cross-validated sum of squared errors for each number of components, averaged over the tables.

    Examples
    --------
    >>> lb.classical.pls(fit.imputations(3), "Ozone", n_components=2, random_seed=1).table.shape
    (6, 10)
    """

    @one_blas_thread
    def __init__(
        self,
        steps: Steps,
        imputations: Any,
        outcome: Label,
        predictors: Any,
        n_components: int | str,
        resamples: int,
        seed: Seed,
    ) -> None:
        check_label("outcome", outcome)
        imputations = imputations if isinstance(imputations, Imputations) else Imputations.from_tables(imputations)
        columns, rng = imputations._tables.frame(0).columns, np.random.default_rng(as_seed(seed))
        self._predictors = as_labels(predictors, columns) or [label for label in columns if label != outcome]
        frames = map(imputations._tables.frame, range(len(imputations)))
        tables = [_numbers(frame, [outcome, *self._predictors]) for frame in frames]
        n, most = len(tables[0]), min(len(self._predictors), int(0.9 * len(tables[0])) - 1)
        check_integer("resamples", resamples, least=2)
        if not is_word(n_components, "auto"):
            check_integer("n_components, unless 'auto',", n_components)
        if (wanted := 1 if n_components == "auto" else int(n_components)) > most:
            raise ModelError(f"{n} rows and {len(self._predictors)} predictors allow at most {most} components.")
        # The folds and the resamples are the same in every table, so that they add nothing between tables.
        folds, most, samples = rng.permutation(n) % 10, min(most, max(wanted, 20)), rng.integers(n, size=(resamples, n))
        press = np.zeros(most)
        for table, fold in ((table, fold) for table in tables for fold in np.unique(folds)):
            path, test = _path(steps, table[folds != fold, 1:], table[folds != fold, 0], most), table[folds == fold]
            press += ((test[:, :1] - path[0] - test[:, 1:] @ path[1:]) ** 2).sum(0) / len(tables)
        self.press = pd.Series(press, pd.RangeIndex(1, most + 1, name="n_components"), name="press")
        self.n_components = int(self.press.idxmin()) if n_components == "auto" else wanted

        def coefficients(table: Array) -> Array:
            return _path(steps, table[:, 1:], table[:, 0], self.n_components)[:, -1]

        estimates = [pd.Series(coefficients(table), ["Intercept", *self._predictors]) for table in tables]
        variances = [np.var([coefficients(table[rows]) for rows in samples], 0, ddof=1) for table in tables]
        self.pooled = pool(estimates, variances, n - 1 - self.n_components)
        self.table = self.pooled.table

    def predict(self, data: Any) -> pd.Series:
        """The pooled prediction (rows,) for a table (rows, predictors) without holes.

        Examples
        --------
        >>> lb.classical.pcr(fit.imputations(3), "Ozone", random_seed=1).predict(fit.impute()).shape
        (153,)
        """
        frame, estimate = as_table(data).frame, self.table["estimate"].to_numpy()
        return pd.Series(estimate[0] + _numbers(frame, self._predictors) @ estimate[1:], frame.index)

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Regression on {self.n_components} components, pooled over {self.pooled.m} imputations", [], self.table


def pcr(
    imputations: Any,
    outcome: Label,
    predictors: Any = None,
    *,
    n_components: int | str = "auto",
    resamples: int = 100,
    random_seed: Seed = None,
) -> ComponentRegression:
    """Regress on the standardised predictors' principal components in every table, and pool.

    Parameters
    ----------
    imputations : Imputations, or a list of m tables of shape (rows, columns)
    outcome : label
    predictors : list of labels, optional
        By default all other columns.
    n_components : int or "auto"
        One number serves all tables. "auto" takes the least PRESS over ten folds, up to 20 components.
    resamples : int
        Bootstrap samples for the variance within each table.
    random_seed : int or Generator, optional

    Returns
    -------
    ComponentRegression

    Examples
    --------
    >>> lb.classical.pcr(fit.imputations(3), "Ozone", ["Wind", "Temp"], n_components=1).n_components
    1
    """
    return ComponentRegression(_pcr_steps, imputations, outcome, predictors, n_components, resamples, random_seed)


def pls(
    imputations: Any,
    outcome: Label,
    predictors: Any = None,
    *,
    n_components: int | str = "auto",
    resamples: int = 100,
    random_seed: Seed = None,
) -> ComponentRegression:
    """Partial least squares on the standardised predictors in every table, pooled.

    Parameters
    ----------
    imputations : Imputations, or a list of m tables of shape (rows, columns)
    outcome, predictors, n_components, resamples, random_seed
        As for `pcr`.

    Returns
    -------
    ComponentRegression

    Examples
    --------
    >>> lb.classical.pls(fit.imputations(3), "Ozone", ["Wind", "Temp"], n_components=1).n_components
    1
    """
    return ComponentRegression(_pls_steps, imputations, outcome, predictors, n_components, resamples, random_seed)
