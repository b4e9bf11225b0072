"""Clustering after multiple imputation."""

from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lrbayes._clustering import partitions as _partitions
from lrbayes._core.arguments import check_flag
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, ModelError, check_choice, check_integer, listing, warn
from lrbayes._core.types import Array, Label
from lrbayes._data.containers import as_labels, require_columns
from lrbayes._data.detect import as_floats, detect, holds_numbers


class Features:
    """The completed tables as numeric matrices, one at a time."""

    def __init__(
        self,
        frame_at: Callable[[int], pd.DataFrame],
        m: int,
        columns: Any,
        passed: Collection[Label],
        standardize: bool,
    ) -> None:
        check_flag("standardize", standardize)
        first = frame_at(0)
        self.frame_at, self.m, self.index, self.standardize = frame_at, m, first.index, standardize
        self.labels = as_labels(columns, first.columns)
        require_columns(self.labels, first.columns, "columns")
        if empty := [label for label in self.labels if first[label].hasnans]:
            raise DataError(f"{listing(empty)} still has empty cells, so it cannot be clustered on; leave it out.")
        if columns is None:
            own = [label for label in first.columns if label not in passed]
            self.labels = [x for x in own if not first[x].hasnans and not isinstance(detect(first[x], False), str)]
            if unusable := [label for label in own if label not in self.labels]:
                warn(f"Not clustered on, being text, dates or incomplete: {listing(unusable)}. Choose with columns=.")
        if not self.labels:
            raise DataError("No column is left to cluster on; name some with columns=.")

    def _column(self, column: pd.Series) -> Array:
        if not holds_numbers(column):
            codes = pd.factorize(column)[0]
            return 1.0 * (codes[:, None] == np.arange(codes.max() + 1))
        values = as_floats(column)
        return (values - values.mean()) / ((values.std() or 1.0) if self.standardize else 1.0)

    def __iter__(self) -> Iterator[Array]:
        for frame in map(self.frame_at, range(self.m)):
            yield np.column_stack([self._column(frame[label]) for label in self.labels])


class _Clusterer:
    def __init__(self, template: Any, k: int, seed: int) -> None:
        self.template, self.k, self.seed = template, k, seed

    def _new(self, *purpose: int) -> Any:
        from sklearn.base import clone
        from sklearn.cluster import KMeans

        model = KMeans(n_init=5) if self.template is None else clone(self.template)
        # In a pipeline, the last step is the clusterer.
        last = model.steps[-1][1] if hasattr(model, "steps") else model
        known = last.get_params(deep=False)
        if size := next((name for name in ("n_clusters", "n_components") if known.get(name, None) is not None), None):
            last.set_params(**{size: self.k})
        if known.get("random_state", 0) is None:
            last.set_params(random_state=int(np.random.default_rng([self.seed, *purpose]).integers(2**31)))
        return model

    def partition(self, points: Array, table: int) -> Array:
        labels = np.asarray(self._new(table).fit_predict(points))
        return pd.factorize(labels)[0].astype(np.int32)

    def instability(self, points: Array, table: int, resamples: int) -> float:
        """How much two bootstrap samples' clusterings disagree about the table's rows (Fang and Wang 2012)."""
        from sklearn.neighbors import KNeighborsClassifier

        rng, found = np.random.default_rng([self.seed, table]), []
        for turn in range(2 * resamples):
            sample, model = points[rng.integers(len(points), size=len(points))], self._new(table, turn + 1)
            labels = model.fit_predict(sample)
            rule = model if hasattr(model, "predict") else KNeighborsClassifier(1).fit(sample, labels)
            found.append(pd.factorize(np.asarray(rule.predict(points)))[0])
        return float(np.mean(list(map(_partitions.disagreement, found[::2], found[1::2]))))


class Consensus(Displayed):
    """One partition for all the imputed tables.

    Attributes
    ----------
    labels : Series of shape (rows,)
        Clusters are numbered from the largest down.
    n_clusters : int
    partitions : ndarray of shape (m, rows)
        Each table's own labels.
    weights : ndarray of shape (m,)
    selection : DataFrame or None
        The instability of each number of clusters, if several were tried.

    Examples
    --------
    >>> fit.imputations(5).cluster(2).instability.index.tolist()
    ['within', 'between', 'total']
    """

    def __init__(self, features: Features, clusterer: _Clusterer, weighted: bool, resamples: int) -> None:
        self._features, self._clusterer, self._resamples, self.n_clusters = features, clusterer, resamples, clusterer.k
        self.partitions = np.array([clusterer.partition(points, table) for table, points in enumerate(features)])
        inner = _partitions.products(self.partitions)
        labels, self.weights = _partitions.consensus(self.partitions, clusterer.k, weighted, inner)
        self.labels, self.selection = pd.Series(labels, features.index, name="cluster"), None
        self._between = 2 * (inner.diagonal().mean() - inner.mean()) / len(labels) ** 2

    @cached_property
    def instability(self) -> pd.Series:
        """The share of pairs of rows on which two partitions disagree.

        ``within`` compares bootstrap samples of one table, ``between`` compares tables, and ``total`` is their sum.
        """
        each = [self._clusterer.instability(x, table, self._resamples) for table, x in enumerate(self._features)]
        within, between = float(np.mean(each)), max(self._between, 0.0)
        return pd.Series({"within": within, "between": between, "total": within + between}, name="instability")

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        lines = [
            f"Sizes: {listing(np.bincount(self.labels), 20)}.",
            f"Instability between tables: {self._between:.3g}.",
        ]
        return f"Consensus of {len(self.partitions)} partitions into {self.n_clusters} clusters", lines, self.selection


def find_consensus(
    features: Features, n_clusters: Any, clusterer: Any, consensus: str, resamples: int, seed: int
) -> Consensus:
    check_choice("consensus", consensus, ("nmf", "weighted_nmf"))
    check_integer("resamples", resamples)
    if clusterer is not None and not (hasattr(clusterer, "fit_predict") and hasattr(clusterer, "get_params")):
        raise ModelError(f"clusterer must be a scikit-learn clusterer, such as KMeans(); not {clusterer!r}.")
    options: Any = as_labels(n_clusters)
    for k in options or [None]:
        # One cluster is perfectly stable, and would win every choice.
        check_integer("n_clusters", k, least=1 if len(options) == 1 else 2)
        if k > len(features.index):
            raise ModelError(f"n_clusters={k} is more than the table's {len(features.index)} rows; lower it.")
    found = [Consensus(features, _Clusterer(clusterer, int(k), seed), consensus != "nmf", resamples) for k in options]
    if len(found) == 1:
        return found[0]
    selection = pd.DataFrame([one.instability for one in found], pd.Index(options, name="n_clusters"))
    best = found[int(selection["total"].to_numpy().argmin())]
    best.selection = selection
    return best
