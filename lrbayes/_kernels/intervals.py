"""Kernels for latent cells that are known only to lie in an interval.

`lower` and `upper` (n, intervals) hold the ends for the latent columns `columns` (intervals,). NaN marks a cell that
has no interval. A lower end above the upper one stands for the two tails outside them.
"""

import math
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Indices, Matrices, Matrix, Rng, Vector
from lrbayes._kernels.jit import helper, inlined, kernel, loop

_ROOT_HALF = math.sqrt(0.5)
_ROOT_2PI = math.sqrt(2 * math.pi)
# Beyond this many standard deviations the tail's probability nears underflow, and its shape is exponential.
_FAR_TAIL = 30
_STEPS_PER_THRESHOLD = 6


# The truncated normal


@loop
def _survival(x: float) -> float:
    """P(Z > x) for a standard normal Z."""
    return 0.5 * math.erfc(x * _ROOT_HALF)


@loop
def _inverse_survival(probability: float) -> float:
    """The x with P(Z > x) = probability: Abramowitz and Stegun's 26.2.23, polished to about 1e-9 by a Halley step."""
    tail = max(min(probability, 1 - probability), 1e-300)
    t = math.sqrt(-2 * math.log(tail))
    numerator = 2.515517 + t * (0.802853 + t * 0.010328)
    denominator = 1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    x = t - numerator / denominator
    newton_step = (_survival(x) - tail) * _ROOT_2PI * math.exp(0.5 * x * x)
    x += newton_step / (1 - 0.5 * x * newton_step)
    return x if probability <= 0.5 else -x


@loop
def _in_both_tails(lower: float, upper: float, u: float) -> tuple[float, float]:
    """`truncated` for the set of x below `upper` or above `lower`."""
    left = _survival(-upper)
    mass = left + _survival(lower)
    if u * mass < left:
        return min(-_inverse_survival(u * mass), upper), mass
    return max(_inverse_survival((1 - u) * mass), lower), mass


@loop
def _on_the_right(lower: float, upper: float, u: float) -> tuple[float, float]:
    """`truncated` for an interval whose middle is not negative, where small probabilities keep their digits."""
    if lower > _FAR_TAIL:
        excess = -math.log1p(u * math.expm1(-lower * (upper - lower))) / lower
        # A token probability: it does not underflow, and it still favours the nearer of two such intervals.
        return lower + excess, 1e-200 / lower**8
    beyond_lower = _survival(lower)
    mass = beyond_lower - _survival(upper)
    x = _inverse_survival(beyond_lower - u * mass)
    return min(max(x, lower), upper), mass


@kernel
def truncated(lower: float, upper: float, u: float) -> tuple[float, float]:
    """The u-quantile of a standard normal within the interval, and the interval's probability."""
    if lower > upper:
        return _in_both_tails(lower, upper, u)
    if lower < -upper:
        x, mass = _on_the_right(-upper, -lower, 1 - u)
        return -x, mass
    return _on_the_right(lower, upper, u)


# An ordinal column's thresholds


class _Position(NamedTuple):
    """A latent value as (1 - share) cuts[below] + share cuts[above] + excess.

    When the thresholds move, a value between two of them is stretched, and one beyond them all is shifted.
    """

    below: int
    above: int  # below + 1 between two thresholds, and equal to below beyond them
    share: float
    excess: float


class _ThresholdDensity(NamedTuple):
    """The log density of m thresholds t, for cells that keep their positions among them.

    It is -t'Qt / 2 + h't + sum_c n_between[c] log(t[c + 1] - t[c]). The sum is the Jacobian of the stretching.
    """

    quadratic: Matrix  # (m, m) the upper triangle of the tridiagonal Q
    linear: Vector  # (m,) h
    n_between: Vector  # (m,) the cells between each threshold and the next


@loop
def _position(y: float, cuts: Vector) -> _Position:
    """Where y lies among the increasing thresholds `cuts` (m,)."""
    level = 0
    for c in range(len(cuts)):
        level += y > cuts[c]
    below = max(level - 1, 0)
    above = min(level, len(cuts) - 1)
    if below == above:
        return _Position(below, above, 0.0, y - cuts[below])
    return _Position(below, above, (y - cuts[below]) / (cuts[above] - cuts[below]), 0.0)


@kernel
def stretch(ends: Matrix, old_cuts: Vector, cuts: Vector, spans: Indices) -> Matrix:
    """The ends (n, intervals) that have the same positions among `cuts` as `ends` have among `old_cuts`.

    Column c has the thresholds ``spans[c, 0]:spans[c, 1]`` of both. Open ends, and columns with none, stay as they are.
    """
    moved = ends.copy()
    for c in range(len(spans)):
        old = old_cuts[spans[c, 0] : spans[c, 1]]
        new = cuts[spans[c, 0] : spans[c, 1]]
        for i in range(len(ends) if len(old) else 0):
            if math.isfinite(ends[i, c]):
                below, above, share, excess = _position(ends[i, c], old)
                moved[i, c] = (1 - share) * new[below] + share * new[above] + excess
    return moved


@helper
def _threshold_density(y: Vector, mean: Vector, precision: Vector, counts: Vector, cuts: Vector) -> _ThresholdDensity:
    """Collect the terms of the cells y ~ N(mean, 1 / precision), each of which `counts` so often; all are (n,)."""
    m = len(cuts)
    quadratic = np.zeros((m, m))
    linear = np.zeros(m)
    n_between = np.zeros(m)
    for i in range(len(y)):
        below, above, share, excess = _position(y[i], cuts)
        weight = counts[i] * precision[i]
        quadratic[below, below] += weight * (1 - share) ** 2
        quadratic[above, above] += weight * share**2
        quadratic[below, above] += weight * share * (1 - share)
        linear[below] += weight * (1 - share) * (mean[i] - excess)
        linear[above] += weight * share * (mean[i] - excess)
        n_between[below] += counts[i] * (below != above)
    return _ThresholdDensity(quadratic, linear, n_between)


@loop
def _proposal_sd(density: _ThresholdDensity, cuts: Vector, c: int, prior_sd: float) -> float:
    """About the conditional standard deviation of cuts[c]. It may depend on anything but that threshold."""
    curvature = density.quadratic[c, c] + prior_sd**-2
    if 0 < c < len(cuts) - 1:
        n_beside = density.n_between[c - 1] + density.n_between[c]
        curvature += 4 * n_beside / (cuts[c + 1] - cuts[c - 1]) ** 2
    return 1 / math.sqrt(curvature)


@loop
def _threshold_log_ratio(density: _ThresholdDensity, cuts: Vector, c: int, proposal: float, prior_sd: float) -> float:
    """The change in the log posterior if cuts[c] moves to `proposal`, under a N(0, prior_sd^2) prior."""
    current = cuts[c]
    slope = density.linear[c]
    log_jacobian = 0.0
    if c > 0:
        if proposal <= cuts[c - 1]:
            return -np.inf
        slope -= density.quadratic[c - 1, c] * cuts[c - 1]
        log_jacobian += density.n_between[c - 1] * math.log((proposal - cuts[c - 1]) / (current - cuts[c - 1]))
    if c < len(cuts) - 1:
        if proposal >= cuts[c + 1]:
            return -np.inf
        slope -= density.quadratic[c, c + 1] * cuts[c + 1]
        log_jacobian += density.n_between[c] * math.log((cuts[c + 1] - proposal) / (cuts[c + 1] - current))
    curvature = density.quadratic[c, c] + prior_sd**-2
    return log_jacobian + (proposal - current) * (slope - 0.5 * curvature * (proposal + current))


@inlined
def _move_thresholds(
    y: Vector, density: _ThresholdDensity, cuts: Vector, n_pinned: int, prior_sd: float, rng: Rng
) -> None:
    """Metropolis steps on `cuts` (m,) that carry the cells y (n,) along, so that each keeps its level. In place."""
    old_cuts = cuts.copy()
    for turn in range(_STEPS_PER_THRESHOLD):
        stride = 2.4 if turn % 2 else 0.8
        for c in range(n_pinned, len(cuts) - n_pinned):
            proposal = cuts[c] + rng.standard_normal() * stride * _proposal_sd(density, cuts, c, prior_sd)
            log_uniform = math.log(rng.random() + 1e-300)
            if _threshold_log_ratio(density, cuts, c, proposal, prior_sd) > log_uniform:
                cuts[c] = proposal
    for i in range(len(y)):
        below, above, share, excess = _position(y[i], old_cuts)
        y[i] = (1 - share) * cuts[below] + share * cuts[above] + excess


# The Gibbs step


@kernel
def refresh(
    filled: Matrix,
    labels: Indices,
    columns: Indices,
    offset: Matrix,
    slopes: Matrices,
    precision: Matrix,
    lower: Matrix,
    upper: Matrix,
    cuts: Vector,
    spans: Indices,
    n_pinned: int,
    counts: Vector,
    prior_sd: float,
    rng: Rng,
) -> None:
    """Redraw each interval cell of `filled` (n, p) given the rest of its row, and move the thresholds. In place.

    Before truncation, cell (i, columns[c]) of a row in the cluster l = labels[i] is normal, with the mean
    offset[i, c] + slopes[l, c] . filled[i] and the precision precision[l, c]. `offset` is (n, intervals) and
    `precision` is (k, intervals). `slopes` is (k, intervals, p), or (k, intervals, 0) if the offsets hold all.

    The column's thresholds are ``cuts[spans[c, 0]:spans[c, 1]]``, each with a N(0, prior_sd^2) prior. At either end,
    `n_pinned` of them stay in place. For the others, each row `counts` (n,) so often.
    """
    n = len(filled)
    cells = np.empty(n)
    cell_means = np.empty(n)
    cell_precisions = np.empty(n)
    for c in range(len(columns)):
        for i in range(n):
            cluster = labels[i]
            mean = offset[i, c]
            for j in range(slopes.shape[2]):
                mean += slopes[cluster, c, j] * filled[i, j]
            cell_means[i] = mean
            cell_precisions[i] = precision[cluster, c]
            cells[i] = filled[i, columns[c]]
            if not math.isnan(lower[i, c]):
                inverse_sd = math.sqrt(precision[cluster, c])
                z, _ = truncated((lower[i, c] - mean) * inverse_sd, (upper[i, c] - mean) * inverse_sd, rng.random())
                cells[i] = mean + z / inverse_sd
        if spans[c, 1] > spans[c, 0]:
            own_cuts = cuts[spans[c, 0] : spans[c, 1]]
            density = _threshold_density(cells, cell_means, cell_precisions, counts, own_cuts)
            _move_thresholds(cells, density, own_cuts, n_pinned, prior_sd, rng)
        for i in range(n):
            filled[i, columns[c]] = cells[i]


# The GHK simulator


class _Component(NamedTuple):
    """One cluster's rows are mean + loadings @ scores + noise, with standard normal scores."""

    mean: Vector  # (p,)
    loadings: Matrix  # (p, q)
    noise: Vector  # (p,) variances


class _Row(NamedTuple):
    """What is known of one row."""

    values: Vector  # (p,) the exact cells, and NaN elsewhere
    columns: Indices  # (intervals,)
    lower: Vector  # (intervals,)
    upper: Vector  # (intervals,)


class _Filter(NamedTuple):
    """A Kalman filter for one row's scores, which meets the exact cells first and then the interval cells in turn."""

    mean: Vector  # (q,) of the scores, given the exact cells
    covariance: Matrix  # (q, q) of the scores, given the cells met so far
    gain: Vector  # (q,) scratch for an exact cell's gain
    gains: Matrix  # (intervals, q) the change in the scores' mean for each unit of an interval cell's innovation
    sd: Vector  # (intervals,) of each interval cell, given the cells before it


class _Particle(NamedTuple):
    """One draw of a row's interval cells."""

    cells: Vector  # (intervals,)
    scores: Vector  # (q,) their mean, given the exact cells and those drawn so far


@loop
def _observe(covariance: Matrix, loadings: Vector, noise: float, gain: Vector) -> float:
    """Condition the scores' covariance C (q, q) on a cell with the loadings w (q,), in place.

    Return the cell's variance v = w'Cw + noise. Write Cw / v to `gain` (q,), and replace C by C - Cww'C / v.
    """
    q = len(loadings)
    variance = noise
    for f in range(q):
        with_cell = 0.0
        for g in range(q):
            with_cell += covariance[f, g] * loadings[g]
        gain[f] = with_cell
        variance += with_cell * loadings[f]
    variance = max(variance, 1e-14)
    for f in range(q):
        slope = gain[f] / variance
        for g in range(q):
            covariance[f, g] -= slope * gain[g]
    for f in range(q):
        gain[f] /= variance
    return variance


@loop
def _filter_exact_cells(state: _Filter, component: _Component, row: _Row) -> None:
    """Start the scores at N(0, I), and condition them on the row's exact cells."""
    q = len(state.mean)
    for f in range(q):
        state.mean[f] = 0.0
        for g in range(q):
            state.covariance[f, g] = f == g
    for j in range(len(row.values)):
        innovation = row.values[j] - component.mean[j]
        if math.isnan(innovation):
            continue
        _observe(state.covariance, component.loadings[j], component.noise[j], state.gain)
        for f in range(q):
            innovation -= component.loadings[j, f] * state.mean[f]
        for f in range(q):
            state.mean[f] += state.gain[f] * innovation


@loop
def _filter_interval_cells(state: _Filter, component: _Component, row: _Row) -> None:
    """Find the gain and the standard deviation of each interval cell. They are the same for every particle."""
    for c in range(len(row.columns)):
        if not math.isnan(row.lower[c]):
            j = row.columns[c]
            variance = _observe(state.covariance, component.loadings[j], component.noise[j], state.gains[c])
            state.sd[c] = math.sqrt(variance)


@loop
def _draw_particle(particle: _Particle, state: _Filter, component: _Component, row: _Row, rng: Rng) -> float:
    """Draw each interval cell given those before it. Return the log weight: the sum of their log probabilities."""
    q = len(state.mean)
    for f in range(q):
        particle.scores[f] = state.mean[f]
    log_weight = 0.0
    for c in range(len(row.columns)):
        if math.isnan(row.lower[c]):
            continue
        mean = component.mean[row.columns[c]]
        for f in range(q):
            mean += component.loadings[row.columns[c], f] * particle.scores[f]
        sd = state.sd[c]
        z, mass = truncated((row.lower[c] - mean) / sd, (row.upper[c] - mean) / sd, rng.random())
        log_weight += math.log(max(mass, 1e-300))
        particle.cells[c] = mean + z * sd
        for f in range(q):
            particle.scores[f] += state.gains[c, f] * z * sd
    return log_weight


@loop
def _choose_particle(
    chosen: Vector, particle: _Particle, n_particles: int, state: _Filter, component: _Component, row: _Row, rng: Rng
) -> float:
    """Draw particles, and write one to `chosen` (intervals,), picked by its weight. Return their log mean weight."""
    log_total = -np.inf
    for _ in range(n_particles):
        log_weight = _draw_particle(particle, state, component, row, rng)
        log_total = max(log_total, log_weight) + math.log1p(math.exp(-abs(log_total - log_weight)))
        # Each particle takes the place of the chosen one by its share of the weight so far.
        if rng.random() <= math.exp(log_weight - log_total):
            for c in range(len(chosen)):
                chosen[c] = particle.cells[c]
    return log_total - math.log(n_particles)


@kernel
def simulate(
    values: Matrix,
    columns: Indices,
    lower: Matrix,
    upper: Matrix,
    mean: Matrix,
    loadings: Matrices,
    noise: Matrix,
    particles: Indices,
    rng: Rng,
    log_mass: Matrix,
    chosen: Matrices,
) -> None:
    """Draw each row's interval cells one after another (the GHK simulator), `particles` (n, k) times per cluster.

    `values` (n, p) holds the exact cells, and NaN elsewhere. The clusters have means (k, p), loadings (k, p, q) and
    noise variances (k, p).

    `log_mass` (n, k) gets the log of the particles' mean weight, which estimates without bias the probability of the
    intervals given the exact cells. `chosen` (n, k, intervals) gets one particle, picked by its weight. Both are left
    as they are where there are no particles.
    """
    k, _, q = loadings.shape
    n_intervals = len(columns)
    state = _Filter(np.empty(q), np.empty((q, q)), np.empty(q), np.empty((n_intervals, q)), np.empty(n_intervals))
    particle = _Particle(np.zeros(n_intervals), np.empty(q))
    for i in range(len(values)):
        row = _Row(values[i], columns, lower[i], upper[i])
        for cluster in range(k):
            if particles[i, cluster] > 0:
                component = _Component(mean[cluster], loadings[cluster], noise[cluster])
                _filter_exact_cells(state, component, row)
                _filter_interval_cells(state, component, row)
                log_mass[i, cluster] = _choose_particle(
                    chosen[i, cluster], particle, particles[i, cluster], state, component, row, rng
                )
