"""A fit's factors and clusters under the user's labels, as `Fit` returns them and the plots draw them."""

from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrbayes._core.convergence import rhat_and_ess
from lrbayes._core.errors import ConvergenceWarning, ModelError, listing, warn
from lrbayes._core.types import Floats, Vector
from lrbayes._data.codecs import Numbers
from lrbayes._data.encoding import Encoding
from lrbayes._parts.roles import SharedFactors
from lrbayes._posterior import clusters, factors
from lrbayes._posterior.factor_tables import blocks_of
from lrbayes._posterior.posterior import labels_index
from lrbayes._posterior.record import FitRecord

if TYPE_CHECKING:
    import xarray as xr

_MOST_RHAT_OF_LOADINGS = 1.1
_COMFORTABLE_NUMBERS = 2.5e7
# How many times the work of an exact draw of the rows their Markov chain is.
_WORK_OF_A_CHAIN = 21


def _warn_of_slow_loadings(record: FitRecord, loadings: Floats) -> None:
    """Warn if the fit has converged, and yet some column's communality has not."""
    rhats, _ = rhat_and_ess((loadings**2).sum(-1))
    slow = [record.posterior.encoding.latent_labels[at] for at in np.flatnonzero(rhats > _MOST_RHAT_OF_LOADINGS)]
    if slow and record.diagnostics.converged:
        warn(
            f"The loadings of {listing(slow)} have not mixed, so their "
            "intervals may be too narrow: the data say little about what is factor and what is noise. "
            f"Imputations are not affected. Lower the rank, or refit with thin={10 * record.thin}.",
            ConvergenceWarning,
        )


def _units(encoding: Encoding, standardized: bool) -> Vector:
    """What one latent unit is in each column's standard deviations, or in its own units; (p,)."""
    if standardized:
        return 1 / np.sqrt(encoding.variances or np.ones(len(encoding.owners)))
    return np.array([codec.scale.spread if isinstance(codec, Numbers) else 1.0 for codec in encoding.owners])


def loadings(record: FitRecord, standardized: bool) -> "xr.DataArray":
    """The aligned loadings (chain, draw, column, factor)."""
    posterior = record.posterior
    unaligned = factors.standard_loadings(posterior)
    _warn_of_slow_loadings(record, unaligned)
    aligned = (
        unaligned
        @ factors.rotations(posterior, unaligned)[..., record.factor_order]
        * _units(posterior.encoding, standardized)[:, None]
    )
    columns = labels_index(posterior.encoding.latent_labels)
    return posterior.labelled(aligned, "loadings", column=columns, factor=np.arange(posterior.joint.rank))


def scores(record: FitRecord, data: object, draws: int | None) -> "xr.DataArray":
    """The aligned scores (chain, draw, row, factor), under so many draws of each chain or as many as come easily."""
    posterior = record.posterior
    joint = posterior.joint
    table = record.rows(data)
    chains, length = posterior.shape
    if draws is None:
        work_per_draw = chains * len(table) * max(joint.rank, 1) * (_WORK_OF_A_CHAIN if joint.iterative else 1)
        draws = max(1, int(_COMFORTABLE_NUMBERS / work_per_draw))
    chosen = np.unique(np.linspace(0, length - 1, min(draws, length)).astype(int))
    values = factors.scores(posterior, table, chosen)[..., record.factor_order]
    rows = labels_index(table.frame.index)
    return posterior.labelled(values, "scores", draw=chosen, row=rows, factor=np.arange(joint.rank))


def canonical_correlations(record: FitRecord) -> "xr.DataArray":
    """Those of two blocks (chain, draw, component), or of each pair of more (chain, draw, pair, component)."""
    posterior = record.posterior
    pairs = list(combinations(blocks_of(posterior), 2))
    if not pairs:
        raise ModelError("Canonical correlations need blocks: use PCCA or GPCCA, or pass a dict of tables.")
    by_pair = [factors.canonical_correlations(posterior, first.columns, second.columns) for first, second in pairs]
    components = np.arange(max(found.shape[-1] for found in by_pair))
    if len(pairs) == 1:
        return posterior.labelled(by_pair[0], "canonical_correlation", component=components)
    padded = np.zeros((*posterior.shape, len(pairs), len(components)))
    for at, found in enumerate(by_pair):
        padded[:, :, at, : found.shape[-1]] = found
    names = [f"{first.name}, {second.name}" for first, second in pairs]
    return posterior.labelled(padded, "canonical_correlation", pair=names, component=components)


def _require_clusters(record: FitRecord) -> None:
    """Refuse a factor model without clusters. A mixture may have just one."""
    joint = record.posterior.joint
    if joint.n_clusters == 1 and isinstance(joint.covariance, SharedFactors):
        raise ModelError(
            "This model has no clusters. Set n_clusters= on a factor model, use lb.GaussianMixture or "
            "lb.DPMixture, or cluster the completed tables with .imputations().cluster(n_clusters)."
        )


def cluster_probabilities(record: FitRecord, data: object) -> pd.DataFrame:
    """Each row's probability of each reported cluster."""
    _require_clusters(record)
    table = record.rows(data)
    probabilities = clusters.probabilities(record.posterior, table, record.relabelling)
    return pd.DataFrame(probabilities, table.frame.index).rename_axis(columns="cluster")


def likeliest_clusters(record: FitRecord, data: object) -> pd.Series:
    """Each row's likeliest reported cluster."""
    probabilities = cluster_probabilities(record, data)
    return pd.Series(probabilities.to_numpy().argmax(1), probabilities.index, name="cluster")


def n_clusters(record: FitRecord, data: object, least_share: float) -> pd.Series:
    """The posterior of how many clusters hold at least that share of the rows."""
    _require_clusters(record)
    sizes = record.posterior.draws.trace.cluster_sizes
    if sizes is None or data is not None:
        sizes = clusters.draw_sizes(record.posterior, record.rows(data))
    counts = pd.Series(clusters.count_clusters(sizes, least_share).ravel(), name="n_clusters")
    return counts.value_counts(normalize=True).sort_index().rename("probability")
