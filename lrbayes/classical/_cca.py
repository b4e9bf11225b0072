"""Hotelling's canonical correlation analysis, and the closed form of probabilistic CCA."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from lrbayes._core.arguments import as_blocks
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, ModelError, check_choice, check_integer, check_number, listing
from lrbayes._core.types import Array, Label
from lrbayes._data.containers import as_table, require_columns
from lrbayes._data.detect import as_floats


def _decompose(values: Array, split: int) -> tuple[Array, Array, Array]:
    """The covariance (over n), the correlations, and both blocks' directions stacked (columns, components)."""
    covariance = np.cov(values.T, bias=True)
    first, second = np.linalg.cholesky(covariance[:split, :split]), np.linalg.cholesky(covariance[split:, split:])
    between = np.linalg.solve(second, np.linalg.solve(first, covariance[:split, split:]).T).T
    u, correlations, vt = np.linalg.svd(between, full_matrices=False)
    directions = np.vstack([np.linalg.solve(first.T, u), np.linalg.solve(second.T, vt.T)])
    return (
        covariance,
        correlations.clip(max=1 - 1e-15),
        directions * np.where(u[np.abs(u).argmax(0), range(len(vt))] < 0, -1, 1),
    )


def _closed_form(values: Array, split: int, rank: int) -> tuple[Array, Array]:
    """Bach and Jordan's loadings and noise covariance."""
    covariance, correlations, directions = _decompose(values, split)
    first = np.arange(len(covariance)) < split
    within = first[:, None] == first
    loadings = (covariance * within) @ directions[:, :rank] * np.sqrt(correlations[:rank])
    return loadings, (covariance - loadings @ loadings.T) * within


class CCA(Displayed):
    """The result of `cca`.

    Attributes
    ----------
    correlations : ndarray of shape (components,)
    directions : dict from a block's name to a DataFrame of shape (its columns, components)
        The weights that give variates of unit variance.
    table : DataFrame of shape (components, 6)
        Each ``correlation``, and Wilks' test that it and all later ones are zero, by Rao's F approximation.

    Examples
    --------
    >>> blocks = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}
    >>> lb.classical.cca(lb.datasets.airquality().dropna(), blocks).correlations.round(2)
    array([0.76, 0.15])
    """

    def __init__(self, values: Array, blocks: Mapping[Label, list[Label]]) -> None:
        first, second = blocks.values()
        self._values, self._split, self._labels = values, len(first), pd.Index([*first, *second], tupleize_cols=False)
        _, self.correlations, directions = _decompose(values, self._split)
        whole = pd.DataFrame(directions, self._labels)
        self.directions = dict(zip(blocks, (whole.iloc[: len(first)], whole.iloc[len(first) :]), strict=True))
        steps, log_lambda = np.arange(len(self.correlations)), np.log1p(-(self.correlations[::-1] ** 2)).cumsum()[::-1]
        a, b = len(first) - steps, len(second) - steps
        power = np.sqrt(np.where(a * b > 2, ((a * b) ** 2 - 4) / (a * a + b * b - 5).clip(1), 1))
        df1, df2 = a * b, (len(values) - (values.shape[1] + 3) / 2) * power - a * b / 2 + 1
        statistic = np.expm1(-log_lambda / power) * df2 / df1
        columns = {"correlation": self.correlations, "wilks_lambda": np.exp(log_lambda), "statistic": statistic}
        columns |= {"df1": df1, "df2": df2, "p_value": fdtrc(df1, df2, statistic)}
        self.table = pd.DataFrame(columns).rename_axis("component")

    def _held_out(self, rank: int) -> float:
        total, folds = 0.0, np.random.default_rng(0).permutation(len(self._values)) % 10
        for fold in np.unique(folds):
            train = self._values[folds != fold]
            loadings, noise = _closed_form(train, self._split, rank)
            root = np.linalg.cholesky(loadings @ loadings.T + noise)
            white = np.linalg.solve(root, (self._values[folds == fold] - train.mean(0)).T)
            total -= 0.5 * (white**2).sum() + white.shape[1] * np.log(root.diagonal()).sum()
        return total

    def rank(self, rule: str = "wilks", *, alpha: float = 0.05, threshold: float = 0.3) -> int:
        """How many components to keep.

        Parameters
        ----------
        rule : {"wilks", "threshold", "aic", "bic", "cv"}
            Test in turn at level `alpha`; count correlations above `threshold`; an information criterion;
            or the held-out likelihood of probabilistic CCA over ten folds.
        alpha, threshold : float

        Examples
        --------
        >>> blocks = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}
        >>> lb.classical.cca(lb.datasets.airquality().dropna(), blocks).rank("bic")
        1
        """
        check_number("alpha", alpha, above=0, below=1)
        check_number("threshold", threshold)
        check_choice("rule", rule, ("wilks", "threshold", "aic", "bic", "cv"))
        (n, p), ranks = self._values.shape, np.arange(len(self.correlations) + 1)
        if rule == "wilks":
            return int(np.cumprod(self.table["p_value"] < alpha).sum())
        if rule == "threshold":
            return int((self.correlations > threshold).sum())
        if rule == "cv":
            if 0.9 * n - 1 <= p:
                raise DataError(f"{n} rows are too few to cross-validate {p} columns; use rule='bic'.")
            return int(np.argmax([self._held_out(rank) for rank in ranks.tolist()]))
        deviance = n * np.append(0, np.log1p(-(self.correlations**2)).cumsum())
        return int((deviance + (2 if rule == "aic" else np.log(n)) * ranks * (p - ranks)).argmin())

    def pcca(self, rank: int) -> dict[str, Any]:
        """The maximum-likelihood solution of probabilistic CCA (Bach and Jordan 2005).

        Parameters
        ----------
        rank : int

        Returns
        -------
        dict
            ``mean`` (columns,), ``loadings`` (columns, rank), ``noise`` and the implied ``covariance``
            (columns, columns). Only the mean and the covariance are unique.

        Examples
        --------
        >>> blocks = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}
        >>> lb.classical.cca(lb.datasets.airquality().dropna(), blocks).pcca(1)["loadings"].shape
        (4, 1)
        """
        check_integer("rank", rank, least=0)
        if rank > len(self.correlations):
            raise ModelError(f"rank={rank} is more than the smaller block's {len(self.correlations)} columns.")
        (loadings, noise), labels = _closed_form(self._values, self._split, rank), self._labels
        squares = {"noise": noise, "covariance": loadings @ loadings.T + noise}
        found = {"mean": pd.Series(self._values.mean(0), labels), "loadings": pd.DataFrame(loadings, labels)}
        return found | {name: pd.DataFrame(matrix, labels, labels) for name, matrix in squares.items()}

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Canonical correlations of {listing(self.directions)}, on {len(self._values)} rows", [], self.table


def cca(data: Any, blocks: Mapping[Label, Any] | None = None) -> CCA:
    """Canonical correlation analysis of two complete blocks. With holes, use `lb.PCCA`.

    Parameters
    ----------
    data : table of shape (rows, columns), or a dict of two
    blocks : dict, optional
        The columns of each of the two blocks.

    Returns
    -------
    CCA

    Examples
    --------
    >>> blocks = {"air": ["Ozone", "Solar.R"], "weather": ["Wind", "Temp"]}
    >>> lb.classical.cca(lb.datasets.airquality().dropna(), blocks).rank("wilks")
    1
    """
    table = as_table(data)
    named = as_blocks(blocks) or table.blocks or {}
    if len(named) != 2 or not all(named.values()):
        raise ModelError("CCA takes two blocks: pass blocks={name: columns, ...}, or a dict of two tables.")
    require_columns(labels := [label for block in named.values() for label in block], table.frame.columns, "blocks")
    values = np.column_stack([as_floats(table.frame[label]) for label in labels])
    if holed := [label for label, column in zip(labels, values.T, strict=True) if np.isnan(column).any()]:
        raise DataError(f"CCA needs complete data, and {listing(holed)} has holes. Use lb.PCCA, or impute first.")
    if len(values) <= len(labels):
        raise DataError(f"CCA of {len(labels)} columns needs more than {len(values)} rows; use lb.PCCA.")
    for own in np.split(np.arange(len(labels)), [len(next(iter(named.values())))]):
        centred = values[:, own] - values[:, own].mean(0)
        steps = np.abs(np.diagonal(np.linalg.qr(centred / (np.linalg.norm(centred, axis=0) + 1e-300), mode="r")))
        if redundant := [labels[j] for j in own[steps < 1e-7]]:
            raise DataError(f"{listing(redundant)} is constant, or follows from others in its block; leave it out.")
    return CCA(values, named)
