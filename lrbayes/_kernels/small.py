"""Compiled helpers for small matrices, for which NumPy's call overhead would be nearly all the cost."""

import math

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.jit import kernel
from lrbayes._priors import STRENGTH_LEAST, STRENGTH_MU, STRENGTH_SIGMA


@kernel
def cholesky(matrix: Array, singular: bool) -> Array:
    """The lower factor. A pivot lost in rounding is kept tiny or, if `singular`, its column is left at zero."""
    p = len(matrix)
    root = np.zeros((p, p))
    for i in range(p):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = total / root[j, j] if root[j, j] > 0 else 0.0
            elif not singular or total > 1e-12 * matrix[i, i]:
                root[i, i] = math.sqrt(max(total, 1e-15 * abs(matrix[i, i]), 1e-300))
    return root


@kernel
def root_of(matrix: Array) -> Array:
    return cholesky(matrix, len(matrix) < 0)


@kernel
def invert_lower(root: Array) -> Array:
    p = len(root)
    inverse = np.zeros((p, p))
    for i in range(p):
        inverse[i, i] = 1 / root[i, i]
        for k in range(i):
            share = root[i, k] * inverse[i, i]
            for j in range(k + 1):
                inverse[i, j] -= share * inverse[k, j]
    return inverse


@kernel
def transposed(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            result[j, i] = matrix[i, j]
    return result


@kernel
def times(a: Array, b: Array) -> Array:
    result = np.zeros((a.shape[0], b.shape[1]))
    if a.size and b.size:
        np.dot(a, b, result)
    return result


@kernel
def gram(matrix: Array) -> Array:
    """matrix' matrix."""
    return times(transposed(matrix), matrix)


@kernel
def blend(a: Array, weight: float, b: Array, diagonal: float) -> Array:
    """a + weight b + diagonal I."""
    result = np.empty(a.shape)
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            result[i, j] = a[i, j] + weight * b[i, j] + diagonal * (i == j)
    return result


@kernel
def put(target: Array, source: Array) -> None:
    """target[:] = source, which takes seconds less to compile."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@kernel
def log_det_of_root(root: Array) -> float:
    total = 0.0
    for i in range(len(root)):
        total += 2 * math.log(root[i, i])
    return total


@kernel
def normals(rows: int, columns: int, rng: Rng) -> Array:
    result = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            result[i, j] = rng.standard_normal()
    return result


@kernel
def gamma(shape: float, rng: Rng) -> float:
    """A standard gamma draw (Marsaglia and Tsang 2000) that all but always takes the same amount of randomness.

    That keeps runs with one seed in step when their shapes differ slightly, as along a sensitivity grid.
    """
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    boost, result = rng.random() ** (1 / shape if shape < 1 else 0.0), -1.0
    while result < 0:
        for _ in range(2):
            x, u = rng.standard_normal(), rng.random()
            v = (1 + x / math.sqrt(9 * d)) ** 3
            if result < 0 and v > 0 and math.log(u) < 0.5 * x * x + d * (1 - v + math.log(v)):
                result = d * v
    return max(result * boost, 1e-300)


@kernel
def wishart_root(df: float, p: int, rng: Rng) -> Array:
    """Bartlett's lower factor of a Wishart(df, I) draw; columns beyond df are zero."""
    root = np.zeros((p, p))
    for j in range(p):
        if df - j > 1e-6:
            root[j, j] = math.sqrt(2 * gamma(0.5 * (df - j), rng))
            for i in range(j + 1, p):
                root[i, j] = rng.standard_normal()
    return root


@kernel
def inverse_wishart_root(df: float, scale: Array, rng: Rng) -> Array:
    """The lower Cholesky factor of an inverse-Wishart(df, scale) draw."""
    p = len(scale)
    inverse, flipped = invert_lower(wishart_root(df, p, rng)), np.empty((p, p))
    # Reversing Bartlett's factor makes it upper triangular, and so keeps the result lower triangular.
    for i in range(p):
        for j in range(p):
            flipped[i, j] = inverse[p - 1 - j, p - 1 - i]
    return times(root_of(scale), flipped)


@kernel
def normal_from_precision(precision: Array, shift: Array, rng: Rng) -> Array:
    """A row (1, p) drawn from N(precision^-1 shift, precision^-1); `shift` is a row too."""
    p = len(precision)
    root, result = root_of(precision), np.empty((1, p))
    for i in range(p):
        total = shift[0, i]
        for j in range(i):
            total -= root[i, j] * result[0, j]
        result[0, i] = total / root[i, i]
    for i in range(p):
        result[0, i] += rng.standard_normal()
    for i in range(p - 1, -1, -1):
        result[0, i] /= root[i, i]
        for j in range(i):
            result[0, j] -= root[i, j] * result[0, i]
    return result


@kernel
def wishart_evidence(n: float, scatter: Array, strength: float, centre: Array) -> float:
    """The log density of n rows with this scatter, their covariance being integrated out; less a term in n."""
    p = len(scatter)
    df = p - 1 + strength
    total = df * (log_det_of_root(root_of(centre)) + p * math.log(strength))
    total -= (df + n) * log_det_of_root(root_of(blend(scatter, strength, centre, 0.0)))
    for j in range(p):
        total += 2 * (math.lgamma(0.5 * (df + n - j)) - math.lgamma(0.5 * (df - j)))
    return 0.5 * total


@kernel
def step_on_log(value: float, rng: Rng) -> float:
    """A symmetric proposal for log(value). Posteriors vary a hundredfold in width, so its size is drawn too."""
    return value * math.exp(rng.standard_normal() * math.exp(3.2 * rng.random() - 2.5))


@kernel
def strength_log_prior(strength: float) -> float:
    """With respect to log(strength - STRENGTH_LEAST)."""
    return -0.5 * ((math.log(strength - STRENGTH_LEAST) - STRENGTH_MU) / STRENGTH_SIGMA) ** 2


@kernel
def draw_strength(strength: float, counts: Array, scatters: Array, centre: Array, rng: Rng) -> float:
    """A Metropolis step on an inverse-Wishart prior's strength, with the covariances integrated out."""
    proposal = STRENGTH_LEAST + step_on_log(strength - STRENGTH_LEAST, rng)
    gain = strength_log_prior(proposal) - strength_log_prior(strength)
    for k in range(len(counts)):
        if counts[k] > 0:
            gain += wishart_evidence(counts[k], scatters[k], proposal, centre)
            gain -= wishart_evidence(counts[k], scatters[k], strength, centre)
    return proposal if gain > math.log(rng.random()) else strength


@kernel
def invert_all(matrices: Array) -> tuple[Array, Array]:
    """The inverses of matrices (k, p, p), and their own log determinants. NaN marks one that is not positive."""
    inverses, log_dets = np.empty(matrices.shape), np.empty(len(matrices))
    for k in range(len(matrices)):
        root = root_of(matrices[k])
        put(inverses[k], gram(invert_lower(root)))
        log_dets[k] = log_det_of_root(root)
        for i in range(len(root)):
            if root[i, i] ** 2 < 2e-15 * abs(matrices[k, i, i]):
                log_dets[k] = np.nan
    return inverses, log_dets


@kernel
def choose(logp: Array, offset: Array, uniforms: Array) -> tuple[Array, Array]:
    """Draw each row's cluster with weights exp(logp + offset), both (n, k); also return the log totals."""
    n, k = logp.shape
    labels, totals, running = np.zeros(n, np.int64), np.empty(n), np.empty(k)
    for i in range(n):
        top, total = -np.inf, 0.0
        for c in range(k):
            running[c] = logp[i, c] + offset[i, c]
            top = max(top, running[c])
        for c in range(k):
            if running[c] > top - 30:
                total += math.exp(running[c] - top)
            running[c] = total
        for c in range(k - 1):
            labels[i] += running[c] <= uniforms[i] * total
        totals[i] = top + math.log(total)
    return labels, totals


@kernel
def group(rows: Array, labels: Array, k: int) -> tuple[Array, Array]:
    """Sort rows by label, stably. Return them, and a line (start, stop, label, label + 1) for each label."""
    order, spans, start = np.empty(len(rows), np.int64), np.zeros((k, 4), np.int64), 0
    for row in rows:
        spans[labels[row], 1] += 1
    for c in range(k):
        spans[c, 0], spans[c, 1], spans[c, 2], spans[c, 3], start = start, start, c, c + 1, start + spans[c, 1]
    for row in rows:
        order[spans[labels[row], 1]] = row
        spans[labels[row], 1] += 1
    return order, spans


@kernel
def sum_products(y: Array, scores: Array, labels: Array, xx: Array, xy: Array, yy: Array) -> None:
    """Add up each cluster's products of y and x = (1, scores). `yy` is (k, p, p), or (k, 1, p) for the diagonal."""
    (n, p), d, size = y.shape, scores.shape[1] + 1, 256
    left, right, full = np.empty((size, d)), np.empty((size, p)), yy.shape[1] > 1
    order, spans = group(np.arange(n), labels, len(xx))
    for k in range(len(xx)):
        for start in range(spans[k, 0], spans[k, 1], size):
            count = min(size, spans[k, 1] - start)
            x, rows = left[:count], right[:count]
            for r in range(count):
                row, x[r, 0] = y[order[start + r]], 1.0
                for f in range(d - 1):
                    x[r, f + 1] = scores[order[start + r], f]
                for j in range(p):
                    rows[r, j] = row[j]
                for j in range(0 if full else p):
                    yy[k, 0, j] += row[j] * row[j]
            put(xx[k], blend(xx[k], 1.0, np.dot(x.T, x), 0.0))
            put(xy[k], blend(xy[k], 1.0, np.dot(x.T, rows), 0.0))
            if full:
                put(yy[k], blend(yy[k], 1.0, np.dot(rows.T, rows), 0.0))
