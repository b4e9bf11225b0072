"""Starting values: principal components and k-means on the mean-filled table, improved by a little EM."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lrbayes._core.types import Array, Params, Rng
from lrbayes._kernels.k_means import k_means
from lrbayes.inference._completion import working_rows
from lrbayes.inference._em import Optimum, maximize
from lrbayes.inference._joint import Joint, Totals
from lrbayes.inference._rows import Rows
from lrbayes.inference._shards import Shards
from lrbayes.inference._structure import Penalty

START_ROWS = 4000


def plain(joint: Joint) -> Joint:
    """The same model without what exact EM cannot do."""
    return Joint(replace(joint.layout, bounded=(), self_masks=(), stick_breaking=False))


def _principal_scores(centred: Array, rank: int, rng: Rng) -> Array:
    """The leading components (n, rank) at unit variance, by subspace iteration; zeros where none is left."""
    basis = rng.standard_normal((len(centred), min(rank + 4, *centred.shape)))
    for _ in range(3):
        basis = np.linalg.qr(centred @ (centred.T @ basis))[0]
    leading = (basis @ np.linalg.svd(basis.T @ centred, full_matrices=False)[0])[:, :rank]
    return np.pad(leading * np.sqrt(len(centred)), ((0, 0), (0, rank - leading.shape[1])))


def guess(joint: Joint, rows: Rows, rng: Rng, wild: bool = False) -> Params:
    """Parameters from one M step on crude labels and scores. A wild guess looks for another mode."""
    seen, zeroed, rank = ~np.isnan(rows.values), np.nan_to_num(rows.values), joint.layout.rank
    means = zeroed.sum(0) / seen.sum(0).clip(1)
    labels, filled = np.zeros(len(rows), np.int64), np.where(seen, zeroed, means)
    if joint.k > 1:
        # K-means finds much the same partition from any seed, unless the columns are weighted at random.
        labels = k_means((rows.values - means) * (rng.exponential(size=len(means)) if wild else 1), joint.k, rng)
        members = 1.0 * (labels == np.arange(joint.k)[:, None])
        filled = np.where(seen, zeroed, ((members @ zeroed + means) / (members @ seen + 1))[labels])
    scores = rng.standard_normal((len(rows), rank))
    if rank:
        scatter = 0.97 if wild and joint.k == 1 else 0.3
        scores = scatter * scores + np.sqrt(1 - scatter**2) * _principal_scores(filled - means, rank, rng)
    totals = Totals(joint.statistics(filled, scores, labels), joint.mask_counts(rows, labels), 0.0)
    blank = joint.blank()
    return blank | joint.maximize(blank, totals, Penalty(True, len(rows)))


def explore(
    joint: Joint, rows: Rows, rng: Rng, restarts: int, tolerance: float = 1e-4, tick: Callable[[], None] = lambda: None
) -> list[Optimum]:
    """Short MAP runs from different starts on a sample of the rows, best first."""
    simple, sample = plain(joint), working_rows(joint, rows.sample(START_ROWS, rng), rng)
    source, penalty, found = Shards(sample, simple.layout), Penalty(True, len(sample)), []
    for restart in range(restarts):
        start = guess(simple, sample, rng, wild=restart % 3 > 0)
        optimum = maximize(simple, source, start, penalty, tolerance, 60, tick)
        found.append(optimum._replace(params=joint.blank() | optimum.params))
    return sorted(found, key=lambda optimum: -optimum.objective[-1])
