"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's. Every fit is judged as it is made, and ArviZ takes seconds to import and treats
one quantity at a time. Draws are (chain, draw, quantity); a constant quantity gets NaN.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from lrbayes._core.types import Array

# Chains that meet these are good for precise posterior summaries.
MAX_RHAT = 1.01
MIN_ESS = 400


def _split(draws: Array) -> Array:
    """Halve the chains, and put the quantity first: (quantity, 2 * chain, draw / 2)."""
    half = draws.shape[1] // 2
    return np.ascontiguousarray(np.concatenate([draws[:, :half], draws[:, -half:]]).transpose(2, 0, 1))


def _normal_scores(split: Array) -> Array:
    flat = split.reshape(len(split), -1)
    size, order = flat.shape[1], flat.argsort(1)
    ranked, steps = np.take_along_axis(flat, order, 1), np.arange(size)
    rises = ranked[:, 1:] != ranked[:, :-1]
    first = np.maximum.accumulate(np.where(np.pad(rises, ((0, 0), (1, 0))), steps, 0), 1)
    last = np.minimum.accumulate(np.where(np.pad(rises, ((0, 0), (0, 1))), steps, size - 1)[:, ::-1], 1)[:, ::-1]
    scores = np.empty_like(flat, float)
    np.put_along_axis(scores, order, ndtri((np.arange(2 * size) / 2 + 0.625) / (size + 0.25))[first + last], 1)
    return scores.reshape(split.shape)


def _rhat(split: Array) -> Array:
    n, within = split.shape[2], split.var(2, ddof=1).mean(1)
    return np.sqrt((n - 1) / n + split.mean(2).var(1, ddof=1) / within)


def _ess(split: Array) -> Array:
    _, chains, n = split.shape
    length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(split - split.mean(2, keepdims=True), length)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), length)[:, :n] / n
    within = covariance[:, :1] * n / (n - 1)
    rho = 1 - (within - covariance) / (covariance[:, :1] + split.mean(2).var(1, ddof=1)[:, None])
    rho[:, 0] = 1
    # Geyer's rule: sum pairs of lags while they are positive, forcing them to decrease.
    count = max((n - 1) // 2, 1)
    pairs = rho[:, : 2 * count].reshape(len(rho), count, 2).sum(2)
    stop = np.logical_and.accumulate(pairs > 0, 1).sum(1).clip(max=count - 1)
    total = (np.minimum.accumulate(pairs, 1) * (np.arange(count) < stop[:, None])).sum(1)
    time = 2 * total - 1 + rho[np.arange(len(rho)), 2 * stop].clip(0)
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))


def rhat_and_ess(draws: Array) -> tuple[Array, Array]:
    """R-hat and bulk ESS of each quantity."""
    if draws.shape[1] < 4 or not draws.size:
        return np.full(draws.shape[2], np.nan), np.full(draws.shape[2], np.nan)
    split = _split(draws)
    varies = np.ptp(split, (1, 2)) > 1e-12 * np.abs(split).max((1, 2))
    scores, folded = _normal_scores(split), np.abs(split - np.median(split, (1, 2), keepdims=True))
    with np.errstate(divide="ignore", invalid="ignore"):
        rhat, ess = np.fmax(_rhat(scores), _rhat(_normal_scores(folded))), _ess(scores)
    return np.where(varies, rhat, np.nan), np.where(varies, ess, np.nan)


def tail_ess(draws: Array) -> Array:
    """The lesser ESS of the 5% and 95% quantiles."""
    if draws.shape[1] < 4 or not draws.size:
        return np.full(draws.shape[2], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.fmin(*(_ess(_split(1.0 * (draws <= edge))) for edge in np.quantile(draws, [0.05, 0.95], (0, 1))))
