"""A quick fit of two clusters, from which a split is proposed."""

import math

import numpy as np

from lrbayes._core.types import Array
from lrbayes._kernels.jit import kernel
from lrbayes._kernels.small import blend, gram, invert_lower, root_of, times, transposed


@kernel
def two_clusters(points: Array, first: int, second: int, axis: int) -> Array:
    """Fit two clusters with a common covariance to points (n, d); return each point's log odds of the first.

    The first cut is across `axis` or, if that is negative, across the line between two points.
    """
    (n, d), z = points.shape, transposed(points)
    gap = np.zeros((1, d))
    for j in range(d):
        mean, square = 0.0, 0.0
        for i in range(n):
            mean += z[j, i] / n
        for i in range(n):
            square += (z[j, i] - mean) ** 2 / n
        for i in range(n):
            z[j, i] = (z[j, i] - mean) / (math.sqrt(square) + 1e-12)
        gap[0, j] = z[j, first] - z[j, second] if axis < 0 else j == axis
    odds, share, whitened = times(gap, z), np.empty((n, 1)), d <= 100 and n > 3 * d
    if whitened:
        scatter = gram(transposed(z))
        z = times(invert_lower(root_of(blend(scatter, 1 / n - 1, scatter, 1e-6))), z)
    for turn in range(6):
        weight, between, offset = 0.5 / (n + 1), 0.0, 0.0
        for i in range(n):
            share[i, 0] = 1 / (1 + math.exp(-odds[0, i])) if turn else odds[0, i] > 0
            weight += share[i, 0] / (n + 1)
        sums, variance = times(z, share), weight * (1 - weight)
        for j in range(d):
            between += (sums[j, 0] / n) ** 2 / variance
        for j in range(d):
            own = sums[j, 0] / (n * variance)
            gap[0, j] = own / max(1 - (between if whitened else variance * own**2), 1 / (n + 1))
            offset += (weight - 0.5) * own * gap[0, j]
        odds, offset = times(gap, z), offset + math.log(weight / (1 - weight))
        for i in range(n):
            odds[0, i] = min(max(odds[0, i] + offset, -10.0), 10.0)
    return odds[0]
