"""Cluster each completed table, and combine the partitions (Audigier and Niang 2022)."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from lrbayes._clustering import partitions
from lrbayes._core.arguments import as_labels, check_flag, require_columns
from lrbayes._core.display import Displayed
from lrbayes._core.errors import DataError, ModelError, check_choice, check_integer, listing, warn
from lrbayes._core.types import Floats, Indices, Label
from lrbayes._data.detect import as_floats, detect, holds_numbers
from lrbayes._data.kinds import Kind

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator


def _named_columns(frame: pd.DataFrame, columns: object) -> list[Label]:
    """The user's choice of columns, if they are all complete."""
    labels = as_labels(columns, frame.columns)
    require_columns(labels, frame.columns, "columns")
    incomplete = [label for label in labels if frame[label].hasnans]
    if incomplete:
        raise DataError(f"{listing(incomplete)} still has empty cells, so it cannot be clustered on; leave it out.")
    return labels


def _usable_columns(frame: pd.DataFrame, passed: Collection[Label]) -> list[Label]:
    """The complete numbers and categories, less those that the imputation passed through. Warn of the rest."""
    usable = []
    unusable = []
    for label, column in frame.items():
        if label in passed:
            continue
        if not column.hasnans and isinstance(detect(column, by_values=False), Kind):
            usable.append(label)
        else:
            unusable.append(label)
    if unusable:
        warn(f"Not clustered on, being text, dates or incomplete: {listing(unusable)}. Choose with columns=.")
    return usable


class Features:
    """The m completed tables as numeric matrices (n, features), one at a time."""

    def __init__(
        self,
        frame_at: Callable[[int], pd.DataFrame],
        m: int,
        columns: object,
        passed: Collection[Label],
        standardize: bool,
    ) -> None:
        check_flag("standardize", standardize)
        first = frame_at(0)
        self.frame_at = frame_at
        self.m = m
        self.index = first.index
        self.standardize = standardize
        self.labels = _usable_columns(first, passed) if columns is None else _named_columns(first, columns)
        if not self.labels:
            raise DataError("No column is left to cluster on; name some with columns=.")

    def _column(self, column: pd.Series) -> Floats:
        """A category's indicators (n, levels), or centred numbers (n,)."""
        if not holds_numbers(column):
            codes, levels = pd.factorize(column)
            return (codes[:, None] == np.arange(len(levels))).astype(float)
        values = as_floats(column)
        centred = values - values.mean()
        if self.standardize:
            return centred / (values.std() or 1.0)
        return centred

    def __iter__(self) -> Iterator[Floats]:
        for table in range(self.m):
            frame = self.frame_at(table)
            yield np.column_stack([self._column(frame[label]) for label in self.labels])


@dataclass(frozen=True)
class _Clusterer:
    """Fits seeded copies of a scikit-learn clusterer with k clusters."""

    template: "BaseEstimator | None"  # None for k-means
    k: int
    seed: int

    def _new(self, *purpose: int) -> "BaseEstimator":
        """A copy to fit. Unless the user gave it a seed, it gets one from ours and the purpose."""
        from sklearn.base import clone
        from sklearn.cluster import KMeans

        model = KMeans(n_init=5) if self.template is None else clone(self.template)
        # In a pipeline, the last step is the clusterer.
        clusterer = model.steps[-1][1] if hasattr(model, "steps") else model
        settings = clusterer.get_params(deep=False)
        if settings.get("n_clusters") is not None:
            clusterer.set_params(n_clusters=self.k)
        elif settings.get("n_components") is not None:
            clusterer.set_params(n_components=self.k)
        if "random_state" in settings and settings["random_state"] is None:
            rng = np.random.default_rng([self.seed, *purpose])
            clusterer.set_params(random_state=int(rng.integers(2**31)))
        return model

    def partition(self, points: Floats, table: int) -> Indices:
        """Labels (n,) from 0 for the points (n, features) of the table with this number."""
        codes, _ = pd.factorize(np.asarray(self._new(table).fit_predict(points)))
        return codes.astype(np.int32)

    def _partition_by_sample(self, points: Floats, sample: Floats, *purpose: int) -> Indices:
        """Cluster the sample, and label the points (n,) by the model or, if it cannot, by their nearest neighbours."""
        from sklearn.neighbors import KNeighborsClassifier

        model = self._new(*purpose)
        labels = model.fit_predict(sample)
        classifier = model if hasattr(model, "predict") else KNeighborsClassifier(1).fit(sample, labels)
        codes, _ = pd.factorize(np.asarray(classifier.predict(points)))
        return codes

    def instability(self, points: Floats, table: int, resamples: int) -> float:
        """How much two bootstrap samples' clusterings disagree about the table's rows (Fang and Wang 2012)."""
        rng = np.random.default_rng([self.seed, table])
        found = []
        for turn in range(2 * resamples):
            sample = points[rng.integers(len(points), size=len(points))]
            found.append(self._partition_by_sample(points, sample, table, turn + 1))
        pairs = zip(found[::2], found[1::2], strict=True)
        return float(np.mean([partitions.disagreement(first, second) for first, second in pairs]))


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
        Each table's say. They are equal, except that "weighted_nmf" gives less to a partition that is far from the
        consensus of equal weights. It judges by agreement alone, so it cannot tell that a lone dissenter is right.
    selection : DataFrame or None
        The instability of each number of clusters, if several were tried.

    Examples
    --------
    >>> fit.imputations(5).cluster(2).instability.index.tolist()
    ['within', 'between', 'total']
    """

    def __init__(self, features: Features, clusterer: _Clusterer, weighted: bool, resamples: int) -> None:
        self._features = features
        self._clusterer = clusterer
        self._resamples = resamples
        self.n_clusters = clusterer.k
        self.partitions = np.array([clusterer.partition(points, table) for table, points in enumerate(features)])
        inner = partitions.products(self.partitions)
        labels, self.weights = partitions.consensus(self.partitions, clusterer.k, weighted, inner)
        self.labels = pd.Series(labels, features.index, name="cluster")
        self.selection: pd.DataFrame | None = None
        # The mean disagreement over all m^2 pairs of partitions.
        self._between = 2 * (inner.diagonal().mean() - inner.mean()) / len(labels) ** 2

    @cached_property
    def instability(self) -> pd.Series:
        """The share of pairs of rows on which two partitions disagree.

        ``within`` compares bootstrap samples of one table, ``between`` compares tables, and ``total`` is their sum.
        """
        each = [self._clusterer.instability(x, table, self._resamples) for table, x in enumerate(self._features)]
        within = float(np.mean(each))
        between = max(self._between, 0.0)
        return pd.Series({"within": within, "between": between, "total": within + between}, name="instability")

    def _describe(self) -> tuple[str, Sequence[str], pd.DataFrame | None]:
        lines = [
            f"Sizes: {listing(np.bincount(self.labels), 20)}.",
            f"Instability between tables: {self._between:.3g}.",
        ]
        return f"Consensus of {len(self.partitions)} partitions into {self.n_clusters} clusters", lines, self.selection


def _numbers_of_clusters(n_clusters: object, n_rows: int) -> list[int]:
    """The one number or the several that the user gave."""
    candidates = cast(list[int], as_labels(n_clusters))
    if not candidates:
        check_integer("n_clusters", None, least=2)
    # One cluster is perfectly stable, and would win every choice.
    least = 1 if len(candidates) == 1 else 2
    for k in candidates:
        check_integer("n_clusters", k, least)
        if k > n_rows:
            raise ModelError(f"n_clusters={k} is more than the table's {n_rows} rows; lower it.")
    return candidates


def find_consensus(
    features: Features, n_clusters: object, clusterer: object, consensus: str, resamples: int, seed: int
) -> Consensus:
    """The consensus for one number of clusters, or for the most stable of several. See `Imputations.cluster`."""
    check_choice("consensus", consensus, ("nmf", "weighted_nmf"))
    check_integer("resamples", resamples)
    if clusterer is not None and not (hasattr(clusterer, "fit_predict") and hasattr(clusterer, "get_params")):
        raise ModelError(f"clusterer must be a scikit-learn clusterer, such as KMeans(); not {clusterer!r}.")
    candidates = _numbers_of_clusters(n_clusters, len(features.index))
    weighted = consensus == "weighted_nmf"
    found = [Consensus(features, _Clusterer(clusterer, int(k), seed), weighted, resamples) for k in candidates]
    if len(found) == 1:
        return found[0]
    selection = pd.DataFrame([one.instability for one in found], pd.Index(candidates, name="n_clusters"))
    best = found[int(selection["total"].to_numpy().argmin())]
    best.selection = selection
    return best
