"""A quick fit of two clusters, from which a split is proposed."""

import math

import numpy as np

from lrbayes._core.types import Matrix, Vector
from lrbayes._kernels.jit import kernel, loop
from lrbayes._kernels.matrices import cholesky, invert_lower, outer, ridged, times, transposed

_EM_STEPS = 6
_MOST_COLUMNS_TO_WHITEN = 100
# No point is certain of its side, so that every merge has a split that undoes it.
_LARGEST_LOG_ODDS = 10.0


@loop
def _standardise(z: Matrix) -> None:
    """Give each line of z (d, n) the mean 0 and the variance 1, in place."""
    d, n = z.shape
    for j in range(d):
        mean = 0.0
        for i in range(n):
            mean += z[j, i] / n
        variance = 0.0
        for i in range(n):
            variance += (z[j, i] - mean) ** 2 / n
        for i in range(n):
            z[j, i] = (z[j, i] - mean) / (math.sqrt(variance) + 1e-12)


@loop
def _discriminant(slopes: Vector, sums: Matrix, responsibilities: Matrix, whitened: bool) -> float:
    """The M step: write the slopes (d,) of the first cluster's log odds, and return their intercept.

    `responsibilities` (n, 1) are the first cluster's, and `sums` (d, 1) are the points' sums weighted by them.
    With that cluster's weight w, the means differ by g = sums / (n w (1 - w)). The total covariance is I, so the
    common one is S = I - w (1 - w) gg', of which only the diagonal is used unless the points are whitened.

        log odds = log(w / (1 - w)) + (w - 1/2) g' S^-1 g + g' S^-1 z
    """
    n = len(responsibilities)
    weight = 0.5 / (n + 1)
    for i in range(n):
        weight += responsibilities[i, 0] / (n + 1)
    label_variance = weight * (1 - weight)
    total_between = 0.0
    for j in range(len(slopes)):
        total_between += (sums[j, 0] / n) ** 2 / label_variance

    intercept = math.log(weight / (1 - weight))
    for j in range(len(slopes)):
        gap = sums[j, 0] / (n * label_variance)
        between = total_between if whitened else label_variance * gap**2
        slopes[j] = gap / max(1 - between, 1 / (n + 1))
        intercept += (weight - 0.5) * gap * slopes[j]
    return intercept


@kernel
def two_clusters(points: Matrix, first: int, second: int, axis: int) -> Vector:
    """Fit two normal clusters with a common covariance to points (n, d) by EM. Return the first's log odds (n,).

    EM starts from a cut across `axis` or, if that is negative, across the line between the points `first` and `second`.
    """
    n, d = points.shape
    z = transposed(points)
    _standardise(z)
    slopes = np.zeros((1, d))
    if axis < 0:
        for j in range(d):
            slopes[0, j] = z[j, first] - z[j, second]
    elif axis < d:
        slopes[0, axis] = 1.0
    log_odds = times(slopes, z)[0]

    whitened = d <= _MOST_COLUMNS_TO_WHITEN and n > 3 * d
    if whitened:
        correlation = ridged(1 / n, outer(z), 1e-6)
        z = times(invert_lower(cholesky(correlation)), z)

    responsibilities = np.empty((n, 1))
    for step in range(_EM_STEPS):
        for i in range(n):
            if step == 0:
                responsibilities[i, 0] = log_odds[i] > 0
            else:
                responsibilities[i, 0] = 1 / (1 + math.exp(-log_odds[i]))
        intercept = _discriminant(slopes[0], times(z, responsibilities), responsibilities, whitened)
        log_odds = times(slopes, z)[0]
        for i in range(n):
            log_odds[i] = min(max(log_odds[i] + intercept, -_LARGEST_LOG_ODDS), _LARGEST_LOG_ODDS)
    return log_odds
