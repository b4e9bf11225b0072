"""Hotelling's canonical correlation analysis, and the closed form of probabilistic CCA."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from lrbayes._core.arguments import as_blocks, require_columns
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, ModelError, check_choice, check_integer, check_number, listing
from lrbayes._core.types import Floats, Label, LabelKey
from lrbayes._data.containers import UserTable, as_table
from lrbayes._data.detect import as_floats

_FOLDS = 10


class _Canonical(NamedTuple):
    """The analysis of p columns in two blocks, with as many components as the smaller block has columns."""

    covariance: Floats  # (p, p) with the divisor n
    correlations: Floats  # (components,) from the largest down
    directions: Floats  # (p, components) the first block's, above the second's


def _canonical(values: Floats, split: int) -> _Canonical:
    """Analyse rows (n, p) whose first `split` columns are one block.

    With the blocks' covariances L1 L1' and L2 L2', the correlations are the singular values of L1^-1 S12 L2'^-1 = URV'.
    The directions are L1'^-1 U and L2'^-1 V, signed so that the largest entry in each column of U is positive.
    """
    covariance = np.cov(values.T, bias=True)
    first_root = np.linalg.cholesky(covariance[:split, :split])
    second_root = np.linalg.cholesky(covariance[split:, split:])
    half_whitened = np.linalg.solve(first_root, covariance[:split, split:])
    whitened = np.linalg.solve(second_root, half_whitened.T).T
    u, correlations, vt = np.linalg.svd(whitened, full_matrices=False)
    directions = np.vstack([np.linalg.solve(first_root.T, u), np.linalg.solve(second_root.T, vt.T)])
    largest_entries = u[np.abs(u).argmax(axis=0), np.arange(len(correlations))]
    return _Canonical(covariance, correlations.clip(max=1 - 1e-15), directions * np.sign(largest_entries))


def _probabilistic_cca(values: Floats, split: int, rank: int) -> tuple[Floats, Floats]:
    """The maximum-likelihood loadings W (p, rank) and noise covariance (p, p) of Bach and Jordan (2005).

    A block with the covariance S and the leading directions D has W = S D R^(1/2), and the noise S - WW'.
    """
    covariance, correlations, directions = _canonical(values, split)
    in_first = np.arange(len(covariance)) < split
    same_block = in_first[:, None] == in_first
    loadings = (covariance * same_block) @ directions[:, :rank] * np.sqrt(correlations[:rank])
    return loadings, (covariance - loadings @ loadings.T) * same_block


def _wilks_tests(correlations: Floats, n: int, n_first: int, n_second: int) -> pd.DataFrame:
    """For each component, Rao's F test that its correlation and all later ones are zero.

    Let the blocks have a and b columns, less one for each earlier component, and let lambda = prod(1 - r^2) over
    those tested. With t^2 = (a^2 b^2 - 4) / (a^2 + b^2 - 5), F = (lambda^(-1 / t) - 1) df2 / df1.
    """
    n_earlier = np.arange(len(correlations))
    a = n_first - n_earlier
    b = n_second - n_earlier
    log_lambda = np.log1p(-(correlations[::-1] ** 2)).cumsum()[::-1]
    t = np.sqrt(np.where(a * b > 2, ((a * b) ** 2 - 4) / (a * a + b * b - 5).clip(1), 1))
    df1 = a * b
    df2 = (n - (n_first + n_second + 3) / 2) * t - a * b / 2 + 1
    statistic = np.expm1(-log_lambda / t) * df2 / df1
    columns = {
        "correlation": correlations,
        "wilks_lambda": np.exp(log_lambda),
        "statistic": statistic,
        "df1": df1,
        "df2": df2,
        "p_value": fdtrc(df1, df2, statistic),
    }
    return pd.DataFrame(columns).rename_axis("component")


def _held_out_log_likelihood(values: Floats, split: int, rank: int) -> float:
    """That of probabilistic CCA over fixed folds of the rows (n, p), up to a constant."""
    folds = np.random.default_rng(0).permutation(len(values)) % _FOLDS
    total = 0.0
    for fold in np.unique(folds):
        training = values[folds != fold]
        residuals = values[folds == fold] - training.mean(axis=0)
        loadings, noise = _probabilistic_cca(training, split, rank)
        root = np.linalg.cholesky(loadings @ loadings.T + noise)
        whitened = np.linalg.solve(root, residuals.T)
        total -= 0.5 * (whitened**2).sum() + len(residuals) * np.log(root.diagonal()).sum()
    return total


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

    def __init__(self, values: Floats, blocks: Mapping[Label, list[Label]]) -> None:
        first_name, second_name = blocks
        first, second = blocks.values()
        self._values = values
        self._split = len(first)
        self._labels = pd.Index([*first, *second], tupleize_cols=False)
        canonical = _canonical(values, self._split)
        directions = pd.DataFrame(canonical.directions, self._labels)
        self.correlations = canonical.correlations
        self.directions = {first_name: directions.iloc[: self._split], second_name: directions.iloc[self._split :]}
        self.table = _wilks_tests(self.correlations, len(values), len(first), len(second))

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
        n, p = self._values.shape
        ranks = np.arange(len(self.correlations) + 1)
        if rule == "wilks":
            rejected_so_far = np.cumprod(self.table["p_value"] < alpha)
            return int(rejected_so_far.sum())
        if rule == "threshold":
            return int((self.correlations > threshold).sum())
        if rule == "cv":
            if 0.9 * n - 1 <= p:
                raise DataError(f"{n} rows are too few to cross-validate {p} columns; use rule='bic'.")
            scores = [_held_out_log_likelihood(self._values, self._split, rank) for rank in ranks.tolist()]
            return int(np.argmax(scores))
        deviance = n * np.append(0, np.log1p(-(self.correlations**2)).cumsum())
        n_parameters = ranks * (p - ranks)
        cost_of_one = 2 if rule == "aic" else np.log(n)
        return int((deviance + cost_of_one * n_parameters).argmin())

    def pcca(self, rank: int) -> dict[str, pd.Series | pd.DataFrame]:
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
        loadings, noise = _probabilistic_cca(self._values, self._split, rank)
        return {
            "mean": pd.Series(self._values.mean(axis=0), self._labels),
            "loadings": pd.DataFrame(loadings, self._labels),
            "noise": pd.DataFrame(noise, self._labels, self._labels),
            "covariance": pd.DataFrame(loadings @ loadings.T + noise, self._labels, self._labels),
        }

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        return f"Canonical correlations of {listing(self.directions)}, on {len(self._values)} rows", [], self.table


def _require_full_rank(values: Floats, labels: list[Label]) -> None:
    """Refuse a block (n, columns) in which a column is constant, or is linear in those before it."""
    centred = values - values.mean(axis=0)
    of_unit_length = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    residual_lengths = np.abs(np.diagonal(np.linalg.qr(of_unit_length, mode="r")))
    redundant = [labels[j] for j in np.flatnonzero(residual_lengths < 1e-7)]
    if redundant:
        raise DataError(f"{listing(redundant)} is constant, or follows from others in its block; leave it out.")


def cca(data: UserTable, blocks: Mapping[LabelKey, object] | None = None) -> CCA:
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
    first, second = named.values()
    labels = first + second
    require_columns(labels, table.frame.columns, "blocks")
    values = np.column_stack([as_floats(table.frame[label]) for label in labels])
    incomplete = [labels[j] for j in np.flatnonzero(np.isnan(values).any(axis=0))]
    if incomplete:
        raise DataError(f"CCA needs complete data, and {listing(incomplete)} has holes. Use lb.PCCA, or impute first.")
    if len(values) <= len(labels):
        raise DataError(f"CCA of {len(labels)} columns needs more than {len(values)} rows; use lb.PCCA.")
    _require_full_rank(values[:, : len(first)], first)
    _require_full_rank(values[:, len(first) :], second)
    return CCA(values, named)
