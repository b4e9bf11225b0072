"""Kernels for latent cells that are known only to lie in an interval."""

import math

import numpy as np

from lrbayes._core.types import Array, Rng
from lrbayes._kernels.jit import kernel

_ROOT_HALF, _ROOT_2PI = math.sqrt(0.5), math.sqrt(2 * math.pi)


@kernel
def _tail(x: float) -> float:
    return 0.5 * math.erfc(x * _ROOT_HALF)


@kernel
def _tail_inverse(probability: float) -> float:
    """Abramowitz and Stegun's approximation 26.2.23, polished to about 1e-9 by one Halley step."""
    small = max(min(probability, 1 - probability), 1e-300)
    t = math.sqrt(-2 * math.log(small))
    x = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    step = (_tail(x) - small) * _ROOT_2PI * math.exp(0.5 * x * x)
    x += step / (1 - 0.5 * x * step)
    return x if probability <= 0.5 else -x


@kernel
def truncated(lower: float, upper: float, u: float) -> tuple[float, float]:
    """Return the u-quantile of a standard normal within the interval, and the interval's probability."""
    if lower > upper:
        below, above = _tail(-upper), _tail(lower)
        mass = below + above
        x = min(-_tail_inverse(u * mass), upper) if u * mass < below else max(_tail_inverse((1 - u) * mass), lower)
        return x, mass
    # Work in the right tail, where small probabilities keep their digits.
    sign = -1.0 if lower < -upper else 1.0
    if sign < 0:
        lower, upper, u = -upper, -lower, 1 - u
    if lower > 30:
        return sign * (lower - math.log1p(u * math.expm1(-lower * (upper - lower))) / lower), 1e-200 / lower**8
    near, far = _tail(lower), _tail(upper)
    return sign * min(max(_tail_inverse(near - u * (near - far)), lower), upper), near - far


@kernel
def _place(y: float, cuts: Array) -> tuple[int, int, float, float]:
    """Write y as (1 - share) cuts[a] + share cuts[b] + rest: stretched between thresholds, shifted beyond them."""
    level = 0
    for cut in cuts:
        level += y > cut
    a, b = max(level - 1, 0), min(level, len(cuts) - 1)
    return (a, b, 0.0, y - cuts[a]) if a == b else (a, b, (y - cuts[a]) / (cuts[b] - cuts[a]), 0.0)


@kernel
def _move_cuts(y: Array, mean: Array, precision: Array, cuts: Array, prior_sd: float, rng: Rng) -> None:
    """Move the thresholds together with the cells between them, so that every cell keeps its level.

    The cells' log density is quadratic in the thresholds, so one pass over the rows pays for many steps.
    """
    m = len(cuts)
    square, linear, inside, old = np.zeros((m, m)), np.zeros(m), np.zeros(m), cuts.copy()
    for i in range(len(y)):
        a, b, share, rest = _place(y[i], old)
        square[a, a] += precision[i] * (1 - share) ** 2
        square[b, b] += precision[i] * share**2
        square[a, b] += precision[i] * share * (1 - share)
        linear[a] += precision[i] * (1 - share) * (mean[i] - rest)
        linear[b] += precision[i] * share * (mean[i] - rest)
        inside[a] += a != b
    for step in range(6 * m):
        c = step % m
        curvature, slope = square[c, c] + prior_sd**-2, linear[c]
        # The size of the step may depend on anything but the threshold that it moves.
        stiffness = curvature
        if 0 < c < m - 1:
            stiffness += 4 * (inside[c - 1] + inside[c]) / (cuts[c + 1] - cuts[c - 1]) ** 2
        new = cuts[c] + rng.standard_normal() * (2.4 if step // m % 2 else 0.8) / math.sqrt(stiffness)
        gain = -math.log(rng.random() + 1e-300)
        if (c > 0 and new <= cuts[c - 1]) or (c < m - 1 and new >= cuts[c + 1]):
            continue
        if c > 0:
            slope -= square[c - 1, c] * cuts[c - 1]
            gain += inside[c - 1] * math.log((new - cuts[c - 1]) / (cuts[c] - cuts[c - 1]))
        if c < m - 1:
            slope -= square[c, c + 1] * cuts[c + 1]
            gain += inside[c] * math.log((cuts[c + 1] - new) / (cuts[c + 1] - cuts[c]))
        if gain + (new - cuts[c]) * (slope - 0.5 * curvature * (new + cuts[c])) > 0:
            cuts[c] = new
    for i in range(len(y)):
        a, b, share, rest = _place(y[i], old)
        y[i] = (1 - share) * cuts[a] + share * cuts[b] + rest


@kernel
def refresh(
    filled: Array, labels: Array, columns: Array, offset: Array, slopes: Array, precision: Array,
    lower: Array, upper: Array, cuts: Array, spans: Array, prior_sd: float, rng: Rng,
) -> None:  # fmt: skip
    """Redraw each interval cell given the rest of its row, and move the thresholds `cuts[spans[c, 0]:spans[c, 1]]`.

    Cell (i, columns[c]) has the mean offset[i, c] + slopes[k, c] . row and the precision precision[k, c].
    """
    n = len(filled)
    y, mean, tightness = np.empty(n), np.empty(n), np.empty(n)
    for c in range(len(columns)):
        for i in range(n):
            k, centre = labels[i], offset[i, c]
            for j in range(slopes.shape[2]):
                centre += slopes[k, c, j] * filled[i, j]
            y[i], mean[i], tightness[i] = filled[i, columns[c]], centre, precision[k, c]
            if lower[i, c] == lower[i, c]:
                root = math.sqrt(precision[k, c])
                x, _ = truncated((lower[i, c] - centre) * root, (upper[i, c] - centre) * root, rng.random())
                y[i] = centre + x / root
        if spans[c, 1] > spans[c, 0]:
            _move_cuts(y, mean, tightness, cuts[spans[c, 0] : spans[c, 1]], prior_sd, rng)
        for i in range(n):
            filled[i, columns[c]] = y[i]


@kernel
def _observe(spread: Array, loadings: Array, noise: float, gain: Array) -> float:
    """Condition the scores' covariance on one cell. Write the Kalman gain and return the cell's variance."""
    q, variance = len(loadings), noise
    for f in range(q):
        total = 0.0
        for g in range(q):
            total += spread[f, g] * loadings[g]
        gain[f] = total
        variance += total * loadings[f]
    variance = max(variance, 1e-14)
    for f in range(q):
        share = gain[f] / variance
        for g in range(q):
            spread[f, g] -= share * gain[g]
    for f in range(q):
        gain[f] /= variance
    return variance


@kernel
def simulate(
    values: Array, columns: Array, lower: Array, upper: Array, mean: Array, loadings: Array, noise: Array,
    particles: Array, rng: Rng, log_mass: Array, chosen: Array,
) -> None:  # fmt: skip
    """Draw a row's interval cells one after another (the GHK simulator), `particles[i, k]` times per cluster.

    `log_mass` (n, k) gets the log of an unbiased estimate of the intervals' probability given the exact
    cells, and `chosen` (n, k, intervals) one of the particles, picked by its weight.
    """
    p, q = loadings.shape[1:]
    spread, start, scores = np.empty((q, q)), np.empty(q), np.empty(q)
    gains, sd, cells = np.empty((len(columns), q)), np.empty(len(columns)), np.zeros(len(columns))
    for i in range(len(values)):
        for k in range(len(mean)):
            if particles[i, k] == 0:
                continue
            w = loadings[k]
            for f in range(q):
                start[f] = 0.0
                for g in range(q):
                    spread[f, g] = f == g
            for j in range(p):
                surprise = values[i, j] - mean[k, j]
                if surprise == surprise:
                    _observe(spread, w[j], noise[k, j], scores)
                    for f in range(q):
                        surprise -= w[j, f] * start[f]
                    for f in range(q):
                        start[f] += scores[f] * surprise
            for c in range(len(columns)):
                if lower[i, c] == lower[i, c]:
                    sd[c] = math.sqrt(_observe(spread, w[columns[c]], noise[k, columns[c]], gains[c]))
            total = -np.inf
            for _ in range(particles[i, k]):
                weight = 0.0
                for f in range(q):
                    scores[f] = start[f]
                for c in range(len(columns)):
                    if lower[i, c] == lower[i, c]:
                        centre = mean[k, columns[c]]
                        for f in range(q):
                            centre += w[columns[c], f] * scores[f]
                        x, mass = truncated(
                            (lower[i, c] - centre) / sd[c], (upper[i, c] - centre) / sd[c], rng.random()
                        )
                        weight += math.log(max(mass, 1e-300))
                        cells[c] = centre + x * sd[c]
                        for f in range(q):
                            scores[f] += gains[c, f] * x * sd[c]
                total = max(total, weight) + math.log1p(math.exp(-abs(total - weight)))
                if rng.random() <= math.exp(weight - total):
                    for c in range(len(columns)):
                        chosen[i, k, c] = cells[c]
            log_mass[i, k] = total - math.log(particles[i, k])
