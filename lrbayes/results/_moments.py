"""The mean and covariance that each draw implies, in the data's units."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import ndtr

from lrbayes._core.types import Array, Label, Params
from lrbayes._data.codecs import Constant, Levels, Numbers
from lrbayes.inference._monitors import by_chunk, latent_moments
from lrbayes.results._posterior import Posterior

_TERMS = 40
_GRID = np.linspace(-8, 8, 321)


def has_moments(codec: Any) -> bool:
    """Whether a column is, or can be read as, one number."""
    if isinstance(codec, Levels):
        return codec.ordered or len(codec.levels) == 2
    return isinstance(codec, Numbers) or codec.numeric


def _hermite(x: Array) -> Array:
    """The orthonormal Hermite polynomials at x, times the normal density, along a new last axis."""
    terms = [np.zeros_like(x), np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)]
    for r in range(_TERMS):
        terms.append((x * terms[-1] - math.sqrt(r) * terms[-2]) / math.sqrt(r + 1))
    return np.stack(terms[1:], -1)


def _expansion(posterior: Posterior, codec: Any, params: Params, mean: Array, sd: Array) -> tuple[Array, Array]:
    """A column's Hermite coefficients (draw, k, terms) and variance (draw, k) within each cluster."""
    if isinstance(codec, Numbers):
        origin = codec.scale.value(np.zeros(1))
        values = codec.scale.value(mean[..., None] + sd[..., None] * _GRID) - origin
        basis = _hermite(_GRID) * (_GRID[1] - _GRID[0])
        terms = values @ basis
        variance = values**2 @ basis[:, 0] - terms[..., 0] ** 2
        terms[..., 0] += origin
        return terms, variance
    cuts = posterior.layout.cuts(params, posterior.encoding.spans[codec.label][0])
    steps = np.array(codec.steps if codec.ordered else codec.steps[::-1])
    z = (cuts[..., None, :] - mean[..., None]) / sd[..., None]
    first = ndtr(-z) @ np.diff(steps)
    rest = np.diff(steps) @ _hermite(z)[..., :-1] / np.sqrt(np.arange(1, _TERMS + 1))
    variance = ndtr(-z) @ np.diff((steps - steps[0]) ** 2) - first**2
    return np.concatenate([steps[0] + first[..., None], rest], -1), variance


def _transformed(posterior: Posterior, codecs: Sequence[Any], at: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Mehler's formula: cov(f(x), g(y)) is the sum over r of f_r g_r correlation^r."""
    means, entries, k = [], [], posterior.joint.k
    for params in by_chunk(posterior.draws, k * max(len(_GRID), _TERMS * (len(a) + len(at)))):
        gaussians = posterior.joint.components(params)
        sd = np.sqrt(gaussians.entries(at, at))
        each = [
            _expansion(posterior, codec, params, gaussians.mean[..., at[c]], sd[..., c])
            for c, codec in enumerate(codecs)
        ]
        terms, variance = (np.stack(part, 2) for part in zip(*each, strict=True))
        correlation, within = gaussians.entries(at[a], at[b]) / sd[..., a] / sd[..., b], 0.0
        for r in range(_TERMS, 0, -1):
            within = (within + terms[..., a, r] * terms[..., b, r]) * correlation
        weights = params["weights"][:, None] if k > 1 else np.ones((1, 1, 1))
        gap = terms[..., 0] - (mean := weights @ terms[..., 0])
        means.append(mean)
        entries.append(weights @ (np.where(a == b, variance[..., a], within) + gap[..., a] * gap[..., b]))
    return np.concatenate(means).reshape(*posterior.shape, -1), np.concatenate(entries).reshape(*posterior.shape, -1)


def moments(posterior: Posterior, labels: Sequence[Label], i: Array, j: Array) -> tuple[Array, Array]:
    """The means of `labels` (chain, draw, label), and the covariances of labels i and j (chain, draw, pair)."""
    codecs: Any = [posterior.encoding.by_label[label] for label in labels]
    varies = np.array([not isinstance(codec, Constant) for codec in codecs])
    mean = np.empty((*posterior.shape, len(labels)))
    mean[..., ~varies] = [codec.value for codec in codecs if isinstance(codec, Constant)]
    entries, live = np.zeros((*posterior.shape, len(i))), varies[i] & varies[j]
    codecs, position = [codec for codec in codecs if not isinstance(codec, Constant)], varies.cumsum() - 1
    at, a, b = (
        np.array([posterior.encoding.spans[codec.label][0] for codec in codecs], int),
        position[i[live]],
        position[j[live]],
    )
    if all(isinstance(codec, Numbers) and codec.scale.linear for codec in codecs):
        centre, spread = (np.array([getattr(codec.scale, name) for codec in codecs]) for name in ("centre", "spread"))
        latent, covariance = latent_moments(posterior.joint, posterior.draws, at[a], at[b])
        mean[..., varies], entries[..., live] = centre + spread * latent[..., at], covariance * (spread[a] * spread[b])
    else:
        mean[..., varies], entries[..., live] = _transformed(posterior, codecs, at, a, b)
    return mean, entries


def full_moments(posterior: Posterior, labels: Sequence[Label]) -> tuple[Array, Array]:
    i, j = np.tril_indices(len(labels))
    mean, entries = moments(posterior, labels, i, j)
    covariance = np.empty((*posterior.shape, len(labels), len(labels)))
    covariance[..., i, j] = covariance[..., j, i] = entries
    return mean, covariance
