"""Cluster masking: a row's cluster sets its cells' chance of being missing, so holes are evidence of the cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import betaln

from lrbayes._core.types import Floats, Label, Matrix, Rng, Tensor
from lrbayes._data.encoding import CodedTable
from lrbayes._parts.part import Parameters, Penalty, Reported
from lrbayes._parts.roles import ClusterTerm
from lrbayes._parts.rows import CompletedRows, Rows
from lrbayes._parts.statistics import Statistics


@dataclass(frozen=True)
class RateGroup:
    """Columns that share a cluster's rate of missingness."""

    name: Label
    labels: tuple[Label, ...]


class MaskRates(NamedTuple):
    rates: Floats  # (k, groups)


class MaskCounts(NamedTuple):
    """How many of each group's cells are missing and observed, in each row or in each cluster."""

    missing: Matrix  # (n or k, groups)
    observed: Matrix


@dataclass(frozen=True)
class ClusterRates(ClusterTerm[MaskRates]):
    """A cell is missing with the rate of its row's cluster and its column's group. Rates are uniform a priori."""

    n_clusters: int
    groups: tuple[RateGroup, ...]

    @property
    def name(self) -> str:
        return "cluster_masking"

    def initial(self) -> MaskRates:
        return MaskRates(np.full((self.n_clusters, len(self.groups)), 0.5))

    def variable_names(self) -> list[str]:
        return ["mask_rate"]

    def with_clusters(self, n_clusters: int) -> Self | None:
        return replace(self, n_clusters=n_clusters) if n_clusters > 1 else None

    def encode(self, table: CodedTable) -> MaskCounts:
        missing = []
        observed = []
        for group in self.groups:
            missing.append(np.sum([table.holes(label) for label in group.labels], 0, float))
            observed.append(np.sum([table.observed(label) for label in group.labels], 0, float))
        return MaskCounts(np.column_stack(missing), np.column_stack(observed))

    def graph_coords(self, columns: Sequence[Any]) -> dict[str, Sequence[Any]]:
        return {"mask_group": range(len(self.groups))}

    def add_priors(self) -> Tensor:
        import pymc as pm

        return pm.Beta("mask_rate", 1, 1, dims=("cluster", "mask_group"))

    def graph_cluster_weights(self, priors: Tensor, rows: Rows) -> Tensor:
        import pytensor.tensor as pt

        counts = rows.inputs[self.name]
        return counts.missing @ pt.log(priors).T + counts.observed @ pt.log(1 - priors).T

    def log_cluster_weights(self, own: MaskRates, rows: Rows) -> Matrix:
        counts = rows.inputs[self.name]
        return counts.missing @ np.log(own.rates).T + counts.observed @ np.log(1 - own.rates).T

    def statistics(self, parameters: Parameters, rows: Rows, completed: CompletedRows) -> MaskCounts:
        members = completed.labels == np.arange(self.n_clusters)[:, None]
        return self.expected_statistics(rows, members)

    def expected_statistics(self, rows: Rows, responsibilities: Matrix) -> MaskCounts:
        counts = rows.inputs[self.name]
        return MaskCounts(responsibilities @ counts.missing, responsibilities @ counts.observed)

    def log_evidence(self, own: MaskRates, statistics: Statistics) -> float:
        counts = statistics.by_part[self.name]
        return betaln(counts.missing + 1, counts.observed + 1).sum()

    def draw(self, parameters: Parameters, statistics: Statistics, rng: Rng) -> MaskRates:
        counts = statistics.by_part[self.name]
        return MaskRates(rng.beta(counts.missing + 1, counts.observed + 1).clip(1e-12, 1 - 1e-12))

    def maximize(self, parameters: Parameters, statistics: Statistics, penalty: Penalty) -> MaskRates:
        counts = statistics.by_part[self.name]
        return MaskRates(_share_missing(counts.missing, counts.observed))

    def parameters_per_cluster(self) -> float:
        return len(self.groups)

    def log_likelihood_of_one_cluster(self, rows: Rows) -> float:
        counts = rows.inputs[self.name]
        missing = counts.missing.sum(0)
        observed = counts.observed.sum(0)
        rates = _share_missing(missing, observed)
        return float(missing @ np.log(rates) + observed @ np.log1p(-rates))

    def reported(self, draws: MaskRates) -> list[Reported]:
        names = [str(group.name) for group in self.groups]
        return [Reported("mask_rate", draws.rates, {"mask_group": names}, by_cluster=True)]

    def dependence(self) -> str:
        return "on the row's cluster"


def _share_missing(missing: Floats, observed: Floats) -> Floats:
    """The maximum-likelihood rate, kept off 0 and 1."""
    return (missing + 1e-8) / (missing + observed + 2e-8)
