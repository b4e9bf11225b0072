"""K-means on the observed cells alone."""

import numpy as np

from lrbayes._core.types import Indices, Matrix, Rng


def k_means(values: Matrix, k: int, rng: Rng, iterations: int = 10) -> Indices:
    """Labels (n,) for rows (n, p) with NaN in their holes, by Lloyd's iterations from a greedy k-means++ start."""
    seen = 1.0 * ~np.isnan(values)
    zeroed = np.nan_to_num(values)
    squares = (zeroed**2).sum(1, keepdims=True)

    def distances(centres: Matrix) -> Matrix:
        return (squares - 2 * zeroed @ centres.T + seen @ (centres**2).T).clip(0)

    centres = zeroed[rng.integers(len(values), size=1)]
    for _ in range(k - 1):
        nearest = distances(centres).min(1) + 1e-12
        candidates = zeroed[rng.choice(len(values), 4, p=nearest / nearest.sum())]
        remaining = np.minimum(distances(candidates), nearest[:, None]).sum(0)
        centres = np.vstack([centres, candidates[remaining.argmin()]])
    for _ in range(iterations):
        members = distances(centres).argmin(1) == np.arange(k)[:, None]
        counts = members @ seen
        centres = np.where(counts > 0, members @ zeroed / counts.clip(1), centres)
    return distances(centres).argmin(1)
