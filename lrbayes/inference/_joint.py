"""A model's four independent choices, put together: structure, clusters, intervals and mechanisms."""

from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes.inference._clusters import FullClusters, TiedClusters
from lrbayes.inference._factors import Factors
from lrbayes.inference._gaussians import Gaussians, Statistics
from lrbayes.inference._intervals import Intervals
from lrbayes.inference._low_rank_clusters import LowRankClusters
from lrbayes.inference._masking import ClusterRates, SelfMasks
from lrbayes.inference._rows import Rows
from lrbayes.inference._structure import Penalty, Structure
from lrbayes.inference._weights import Dirichlet, StickBreaking
from lrbayes.models._layout import Layout

_STRUCTURES: dict[str, type[Structure]] = {
    "factors": Factors,
    "full": FullClusters,
    "tied": TiedClusters,
    "low_rank": LowRankClusters,
}


class Totals(NamedTuple):
    """All that a pass over some rows tells the parameters. Totals of disjoint rows add."""

    stats: Statistics
    mask_counts: Array  # (k, 2 * n_mask_rates)
    log_likelihood: float

    def plus(self, other: "Totals") -> "Totals":
        stats = Statistics(*(a + b for a, b in zip(self.stats, other.stats, strict=True)))
        return Totals(stats, self.mask_counts + other.mask_counts, self.log_likelihood + other.log_likelihood)


class Joint:
    """The engines' view of the model that `lrbayes.models._graph` defines."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.k = layout, layout.n_clusters
        self.structure = _STRUCTURES[layout.family](layout)
        self.weights = (StickBreaking if layout.stick_breaking else Dirichlet)(layout) if self.k > 1 else None
        self.intervals = Intervals(layout) if layout.bounded else None
        self.self_masks = SelfMasks(layout) if layout.self_masks else None
        self.rates = ClusterRates(layout) if layout.n_mask_rates else None

    def blank(self) -> Params:
        parts = (self.structure, self.weights, self.intervals, self.self_masks, self.rates)
        return {name: value for part in parts if part for name, value in part.blank().items()}

    def components(self, params: Params) -> Gaussians:
        return self.structure.components(params)

    def log_prior_of_labels(self, params: Params, rows: Rows) -> Array:
        """What each cluster adds to a row's log density besides its cells', (n, k)."""
        if not self.weights:
            return np.zeros((len(rows), 1))
        offset = np.log(params["weights"])[None].repeat(len(rows), 0)
        return offset + self.rates.log_probability(params, rows) if self.rates else offset

    def statistics(self, filled: Array, scores: Array, labels: Array) -> Statistics:
        return Statistics.of(filled, scores, labels, self.k, self.structure.dense)

    def mask_counts(self, rows: Rows, labels: Array) -> Array:
        return (labels == np.arange(self.k)[:, None]) @ rows.mask_counts if self.rates else np.zeros((self.k, 0))

    def log_evidence(self, params: Params, stats: Statistics, mask_counts: Array) -> float:
        """The target of moves on the labels, with the clusters' own parameters integrated out."""
        assert self.weights
        evidence = self.structure.log_evidence(params, stats) + self.weights.log_partition_prior(params, stats.counts)
        return evidence + self.rates.log_evidence(mask_counts) if self.rates else evidence

    def draw(self, params: Params, totals: Totals, rng: Rng) -> Params:
        stats, new = totals.stats, dict(params)
        if self.weights:
            order = self.weights.reorder(params, stats.counts, rng)
            stats = stats.take(order)
            new |= self.weights.draw(params, stats.counts, rng)
            if self.rates:
                new |= self.rates.draw(totals.mask_counts[order], rng)
        return new | self.structure.draw(params, stats, rng)

    def maximize(self, params: Params, totals: Totals, penalty: Penalty) -> Params:
        new = self.structure.maximize(params, totals.stats, penalty)
        if self.weights:
            counts = totals.stats.counts + (1.0 if penalty.active else 1e-10)
            new["weights"] = counts / counts.sum()
        return new | self.rates.maximize(totals.mask_counts) if self.rates else new

    def log_penalty(self, params: Params, counts: Array, penalty: Penalty) -> float:
        total = self.structure.log_penalty(params, counts, penalty)
        return total + np.log(params["weights"]).sum() if self.weights and penalty.active else total
