"""K-means on the observed cells alone."""

from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Indices, Matrix, Rng

_CANDIDATES_PER_CENTRE = 4


class _Points(NamedTuple):
    """Rows with holes, in the form that matrix products can use."""

    cells: Matrix  # (n, p) with zero in the holes
    observed: Matrix  # (n, p) 1 for an observed cell, 0 for a hole
    squared_norms: Matrix  # (n, 1)

    def squared_distances(self, centres: Matrix) -> Matrix:
        """The sum of (cell - centre)^2 over each row's observed cells, (n, k) for centres (k, p)."""
        distances = self.squared_norms - 2 * self.cells @ centres.T + self.observed @ (centres**2).T
        return distances.clip(0)

    def nearest(self, centres: Matrix) -> Indices:
        """The label (n,) of each row's nearest centre."""
        return self.squared_distances(centres).argmin(axis=1)


def _starting_centres(points: _Points, k: int, rng: Rng) -> Matrix:
    """Centres (k, p) by greedy k-means++: of a few rows drawn by squared distance, add the one that helps most."""
    n = len(points.cells)
    centres = points.cells[rng.integers(n, size=1)]
    for _ in range(k - 1):
        distances = points.squared_distances(centres).min(axis=1) + 1e-12
        candidates = points.cells[rng.choice(n, _CANDIDATES_PER_CENTRE, p=distances / distances.sum())]
        inertia = np.minimum(points.squared_distances(candidates), distances[:, None]).sum(axis=0)
        centres = np.vstack([centres, candidates[inertia.argmin()]])
    return centres


def k_means(values: Matrix, k: int, rng: Rng, iterations: int = 10) -> Indices:
    """Labels (n,) for rows (n, p) with NaN in their holes, by Lloyd's iterations."""
    cells = np.nan_to_num(values)
    observed = (~np.isnan(values)).astype(float)
    points = _Points(cells, observed, (cells**2).sum(axis=1, keepdims=True))
    centres = _starting_centres(points, k, rng)
    for _ in range(iterations):
        members = points.nearest(centres) == np.arange(k)[:, None]
        counts = members @ observed
        centres = np.where(counts > 0, members @ cells / counts.clip(1), centres)
    return points.nearest(centres)
