"""The mean and covariance that each draw implies, in the data's units.

A column is a function f of its latent value, which is normal within a cluster. With f_r the coefficients of f in the
orthonormal Hermite polynomials, its mean is f_0, and by Mehler's formula

    cov(f(x), g(y)) = sum over r >= 1 of f_r g_r correlation(x, y)^r.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import ndtr

from lrbayes._core.arguments import as_labels, require_columns
from lrbayes._core.errors import ModelError, listing
from lrbayes._core.memory import check_size
from lrbayes._core.types import Floats, Indices, Label
from lrbayes._data.codecs import Codec, Constant, Levels, Numbers
from lrbayes._data.incomplete import IncompleteTable
from lrbayes._engines.monitors import latent_moments
from lrbayes._models.bound import BoundModel
from lrbayes._parts.part import Parameters
from lrbayes._posterior.completed_moments import completed_moments, lacks_closed_form
from lrbayes._posterior.posterior import Posterior, labels_index

if TYPE_CHECKING:
    import xarray as xr

_TERMS = 40
_GRID = np.linspace(-8, 8, 321)


class Moments(NamedTuple):
    """Of some columns, with leading axes of draws."""

    mean: Floats  # (..., columns)
    covariance: Floats  # (..., pairs), or (..., columns, columns)


class _Expansion(NamedTuple):
    """Of one column, within each cluster."""

    coefficients: Floats  # (draw, k, 1 + terms)
    variance: Floats  # (draw, k), which the series would reach only slowly


def has_moments(codec: Codec) -> bool:
    """Whether a column is, or can be read as, one number."""
    if isinstance(codec, Levels):
        return codec.ordered or len(codec.levels) == 2
    return codec.numeric


def _hermite(x: Floats) -> Floats:
    """The orthonormal Hermite polynomials at x, times the normal density, along a new last axis."""
    terms = [np.zeros_like(x), np.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)]
    for degree in range(_TERMS):
        terms.append((x * terms[-1] - math.sqrt(degree) * terms[-2]) / math.sqrt(degree + 1))
    return np.stack(terms[1:], -1)


def _expand_numbers(codec: Numbers, mean: Floats, sd: Floats) -> _Expansion:
    """By quadrature, for a latent N(mean, sd^2) of shape (draw, k)."""
    # Taking off a typical value keeps the variance from drowning in rounding.
    origin = codec.scale.value(np.zeros(1))
    values = codec.scale.value(mean[..., None] + sd[..., None] * _GRID) - origin
    basis = _hermite(_GRID) * (_GRID[1] - _GRID[0])
    coefficients = values @ basis
    variance = values**2 @ basis[:, 0] - coefficients[..., 0] ** 2
    coefficients[..., 0] += origin
    return _Expansion(coefficients, variance)


def _expand_levels(codec: Levels, thresholds: Floats, mean: Floats, sd: Floats) -> _Expansion:
    """In closed form: a unit step at z has f_0 = Phi(-z), and f_r = H_(r-1)(z) phi(z) / sqrt(r)."""
    # Of two unordered levels, the first is the one above the threshold.
    steps = np.array(codec.steps if codec.ordered else codec.steps[::-1])
    jumps = np.diff(steps)
    z = (thresholds[..., None, :] - mean[..., None]) / sd[..., None]
    above = ndtr(-z)
    rise = above @ jumps
    higher_terms = jumps @ _hermite(z)[..., :-1] / np.sqrt(np.arange(1, _TERMS + 1))
    variance = above @ np.diff((steps - steps[0]) ** 2) - rise**2
    return _Expansion(np.concatenate([steps[0] + rise[..., None], higher_terms], -1), variance)


def _by_expansion(
    bound: BoundModel, parameters: Parameters, codecs: Sequence[Numbers | Levels], i: Indices, j: Indices
) -> Moments:
    """The moments of any columns, under parameters with one leading axis."""
    columns = np.array([bound.encoding.spans[codec.label].start for codec in codecs])
    gaussians = bound.joint.components(parameters)
    means = gaussians.mean[..., columns]
    sds = np.sqrt(bound.joint.covariances(parameters, gaussians, columns, columns))
    expansions = []
    for at, codec in enumerate(codecs):
        if isinstance(codec, Numbers):
            expansions.append(_expand_numbers(codec, means[..., at], sds[..., at]))
        else:
            thresholds = bound.thresholds(parameters, codec.label)
            expansions.append(_expand_levels(codec, thresholds, means[..., at], sds[..., at]))
    coefficients = np.stack([expansion.coefficients for expansion in expansions], 2)
    variances = np.stack([expansion.variance for expansion in expansions], 2)

    correlation = bound.joint.covariances(parameters, gaussians, columns[i], columns[j]) / sds[..., i] / sds[..., j]
    series = np.zeros_like(correlation)
    for degree in range(_TERMS, 0, -1):
        series = (series + coefficients[..., i, degree] * coefficients[..., j, degree]) * correlation
    within = np.where(i == j, variances[..., i], series)

    weights = bound.joint.weights(parameters)[..., None, :]
    mean = weights @ coefficients[..., 0]
    gap = coefficients[..., 0] - mean
    return Moments(mean[:, 0], (weights @ (within + gap[..., i] * gap[..., j]))[:, 0])


def _of_varying(posterior: Posterior, codecs: Sequence[Numbers | Levels], i: Indices, j: Indices) -> Moments:
    """The moments (chain, draw, ...) of columns that are not constant."""
    linear = [codec.scale for codec in codecs if isinstance(codec, Numbers) and codec.scale.linear]
    if len(linear) == len(codecs):
        columns = np.array([posterior.encoding.spans[codec.label].start for codec in codecs], int)
        centre = np.array([scale.centre for scale in linear])
        spread = np.array([scale.spread for scale in linear])
        latent = latent_moments(posterior.joint, posterior.draws, columns[i], columns[j])
        return Moments(centre + spread * latent.mean[..., columns], latent.covariance * (spread[i] * spread[j]))
    numbers_per_draw = posterior.joint.n_clusters * max(len(_GRID), _TERMS * (len(i) + len(codecs)))
    chunks = [_by_expansion(posterior.bound, some, codecs, i, j) for some in posterior.draws.chunks(numbers_per_draw)]
    mean = np.concatenate([chunk.mean for chunk in chunks])
    covariance = np.concatenate([chunk.covariance for chunk in chunks])
    return Moments(mean.reshape(*posterior.shape, -1), covariance.reshape(*posterior.shape, -1))


def moments(posterior: Posterior, data: IncompleteTable, labels: Sequence[Label], i: Indices, j: Indices) -> Moments:
    """The means of `labels` (chain, draw, label), and the covariances of labels i and j (chain, draw, pair)."""
    if lacks_closed_form(posterior):
        return Moments(*completed_moments(posterior, data, labels, i, j))
    codecs = [posterior.encoding.by_label[label] for label in labels]
    varying = [codec for codec in codecs if isinstance(codec, Numbers | Levels)]
    varies = np.array([not isinstance(codec, Constant) for codec in codecs])
    both_vary = varies[i] & varies[j]
    among_varying = varies.cumsum() - 1
    found = _of_varying(posterior, varying, among_varying[i[both_vary]], among_varying[j[both_vary]])

    mean = np.empty((*posterior.shape, len(labels)))
    mean[..., ~varies] = [codec.code for codec in codecs if isinstance(codec, Constant)]
    mean[..., varies] = found.mean
    covariance = np.zeros((*posterior.shape, len(i)))
    covariance[..., both_vary] = found.covariance
    return Moments(mean, covariance)


def full_moments(posterior: Posterior, data: IncompleteTable, labels: Sequence[Label]) -> Moments:
    """The means of `labels`, and their covariance matrices (chain, draw, label, label)."""
    i, j = np.tril_indices(len(labels))
    mean, lower_triangle = moments(posterior, data, labels, i, j)
    covariance = np.empty((*posterior.shape, len(labels), len(labels)))
    covariance[..., i, j] = lower_triangle
    covariance[..., j, i] = lower_triangle
    return Moments(mean, covariance)


def labelled_moments(posterior: Posterior, data: IncompleteTable, columns: object) -> "xr.Dataset":
    """The moments of the user's choice among a table's columns; by default of all that have any."""
    import xarray as xr

    known = [codec.label for codec in posterior.encoding.codecs if has_moments(codec)]
    labels = known if columns is None else as_labels(columns, known)
    require_columns(labels, data.frame.columns, "columns")
    wrong = [label for label in labels if label not in known]
    if wrong or not labels:
        refused = f", not {listing(wrong)}" if wrong else ""
        raise ModelError(f"Moments exist only for {listing(known) or 'no column'}{refused}.")
    check_size(16.0 * posterior.size * len(labels) ** 2, "These covariances", "Name fewer columns=")

    mean, covariance = full_moments(posterior, data, labels)
    dims = ("chain", "draw", "column")
    variables = {"mean": (dims, mean), "covariance": ((*dims, "column_2"), covariance)}
    index = labels_index(labels)
    return xr.Dataset(variables, posterior.coords() | {"column": index, "column_2": index})
