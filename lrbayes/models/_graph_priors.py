"""The parameters of the PyMC graph, with their priors. Names and shapes are those of the engines."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from lrbayes import _priors
from lrbayes._core.types import Array
from lrbayes.models._layout import Layout

Tensor = Any


def custom(
    name: str, parents: Sequence[Tensor], start: Tensor, logp: Callable[..., Any], random: Callable[..., Any], **kw: Any
) -> Tensor:
    """A variable of the shape of `start`, with `logp(value, *parents)` and `random(rng, *parents)`."""
    inputs = [pt.as_tensor_variable(one) for one in (*parents, start)]
    axes = ["(" + ",".join(f"d{i}x{axis}" for axis in range(one.ndim)) + ")" for i, one in enumerate(inputs)]
    return pm.CustomDist(
        name,
        *inputs,
        logp=lambda value, *given: logp(value, *given[:-1]),
        random=lambda *given, rng=None, size=None: random(rng, *given[:-1]),
        support_point=lambda rv, size, *given: given[-1],
        signature=f"{','.join(axes)}->{axes[-1]}",
        **kw,
    )


class Matrix(NamedTuple):
    """Positive definite matrices (..., p, p) and their log determinants."""

    value: Tensor
    log_det: Tensor


def pack(matrix: Array) -> Array:
    """The free coordinates of positive definite matrices: their Cholesky factors, with the diagonal in logs."""
    i, j = np.tril_indices(matrix.shape[-1])
    packed = np.linalg.cholesky(matrix)[..., i, j]
    packed[..., i == j] = np.log(packed[..., i == j])
    return packed


def _unpack(packed: Tensor, p: int) -> tuple[Matrix, Tensor]:
    i, j = np.tril_indices(p)
    position = np.zeros((p, p), int)
    position[i, j] = np.arange(len(i))
    log_diagonal = packed[..., np.flatnonzero(i == j)]
    root = packed[..., position] * np.tri(p, k=-1) + pt.exp(log_diagonal)[..., None] * np.eye(p)
    return Matrix(root @ root.mT, 2 * log_diagonal.sum(-1)), log_diagonal


def _wishart(name: str, df: Tensor, rate: Matrix, p: int, batch: tuple[int, ...] = ()) -> Matrix:
    """Wishart(df, rate^-1) matrices. Sampled through their own Cholesky factors, which suits informative data."""

    def logp(packed: Tensor, df: Tensor, rate: Tensor, rate_log_det: Tensor) -> Tensor:
        matrix, log_diagonal = _unpack(packed, p)
        gammas = pt.gammaln(0.5 * (df - np.arange(p))).sum() + 0.25 * p * (p - 1) * math.log(math.pi)
        constant = 0.5 * df * (rate_log_det - p * math.log(2)) - gammas + p * math.log(2)
        each = (log_diagonal * (df - np.arange(p))).sum(-1) - 0.5 * (matrix.value * rate).sum((-2, -1))
        return (each + constant).sum()

    def random(rng: Any, df: Array, rate: Array, _: Array) -> Array:
        draws = stats.wishart(float(df), np.linalg.inv(rate)).rvs(math.prod(batch), random_state=rng)
        return pack(np.reshape(draws, (*batch, p, p)))

    return _unpack(custom(f"{name}_root", [df, *rate], np.zeros((*batch, p * (p + 1) // 2)), logp, random), p)[0]


def _covariance(name: str, strength: Tensor, centre: Matrix, p: int, dims: Any, batch: tuple[int, ...] = ()) -> Matrix:
    """Inverse-Wishart(p - 1 + strength, strength x centre) covariances. Returns their inverses."""
    rate = Matrix(strength * centre.value, p * pt.log(strength) + centre.log_det)
    precision = _wishart(f"{name}_precision", p - 1 + strength, rate, p, batch)
    pm.Deterministic(name, pt.linalg.inv(precision.value), dims=dims)
    return precision


def _strength(name: str) -> Tensor:
    return _priors.STRENGTH_LEAST + pm.LogNormal(f"{name}_excess", _priors.STRENGTH_MU, _priors.STRENGTH_SIGMA)


def _centre(name: str, layout: Layout, **shape: Any) -> Tensor:
    return pm.Exponential(name, layout.priors.noise_scale**-2, **shape)


def _full_noise(name: str, layout: Layout, p: int, dims: tuple[str, str]) -> Matrix:
    centre = _centre(f"{name}_centre", layout, dims=dims[0])
    return _covariance(name, _strength(f"{name}_strength"), Matrix(centre * np.eye(p), pt.log(centre).sum()), p, dims)


def _loadings(layout: Layout) -> Tensor:
    """Rows N(0, T) with T ~ inverse Wishart integrated out: it shrinks unneeded factors, in any rotation."""
    p, q, df, scale = layout.n_columns, layout.rank, layout.loading_df, layout.loading_variance

    def logp(w: Tensor) -> Tensor:
        gammas = sum(math.lgamma(0.5 * (df + p - f)) - math.lgamma(0.5 * (df - f)) for f in range(q))
        log_det = 2 * pt.log(pt.diagonal(pt.linalg.cholesky(np.eye(q) + w.T @ w / scale))).sum()
        return gammas - 0.5 * p * q * math.log(math.pi * scale) - 0.5 * (df + p) * log_det

    def random(rng: Any) -> Array:
        covariance = np.reshape(stats.invwishart(df, scale * np.eye(q)).rvs(random_state=rng), (q, q))
        return rng.multivariate_normal(np.zeros(q), covariance, p)

    return custom("loadings", [], 0.5 * np.eye(p, q), logp, random, dims=("variable", "factor"))


class Components(NamedTuple):
    """Gaussians with means (k, p): dense if they have a `precision` (k or 1, p, p), and otherwise of low rank."""

    mean: Tensor
    precision: Matrix | None = None
    loadings: Tensor = None  # (k or 1, p, q)
    noise: Tensor = None  # (k or 1, p)


def factor_noise(layout: Layout) -> Components:
    """The noise of a factor model, as one component of mean zero."""
    p, strength, zero = layout.n_columns, _priors.DIAGONAL_STRENGTH, np.zeros((1, layout.n_columns))
    eye, precision, log_det = np.eye(p if layout.blocks else 0), 0.0, 0.0
    if layout.diagonal:
        shape: dict[str, Any] = {"shape": 1} if layout.isotropic else {"dims": "independent"}
        noise = pm.InverseGamma("noise", strength / 2, strength / 2 * _centre("noise_centre", layout, **shape), **shape)
        if not layout.blocks:
            return Components(zero, noise=noise * np.ones((1, p)))
        place = eye[list(layout.diagonal)]
        precision, log_det = (place.T / noise) @ place, -pt.log(noise).sum()
    for b, block in enumerate(layout.blocks):
        own, place = _full_noise(f"noise_{b}", layout, len(block), (f"block_{b}", f"block_{b}_2")), eye[list(block)]
        precision, log_det = precision + place.T @ own.value @ place, log_det + own.log_det
    return Components(zero, Matrix(precision[None], log_det[None]))  # type: ignore[index]


class FactorParts(NamedTuple):
    mean: Tensor
    loadings: Tensor
    centres: Tensor
    noise: Components

    def marginal(self, rank: int) -> Components:
        """With the scores integrated out."""
        if not rank:
            return self.noise._replace(mean=self.mean[None])
        w, mean = self.loadings, self.mean + self.centres @ self.loadings.T
        if self.noise.precision is None:
            return Components(mean, loadings=w[None], noise=self.noise.noise)
        inner, log_det = self.noise.precision.value[0], self.noise.precision.log_det
        root = pt.linalg.cholesky(np.eye(rank) + w.T @ inner @ w)
        half = pt.linalg.solve_triangular(root, w.T @ inner, lower=True)
        return Components(mean, Matrix((inner - half.T @ half)[None], log_det - 2 * pt.log(pt.diagonal(root)).sum()))


def factor_parts(layout: Layout) -> FactorParts:
    mean = pm.Normal("mean", 0, layout.priors.mean_scale, dims="variable")
    centres = pt.zeros((1, layout.rank))
    if layout.n_clusters > 1:
        centres = pm.Normal("centres", 0, layout.priors.cluster_scale, dims=("cluster", "factor"))
    return FactorParts(mean, _loadings(layout) if layout.rank else None, centres, factor_noise(layout))


def _pull(name: str) -> Tensor:
    return pm.Gamma(name, _priors.PULL_SHAPE, _priors.PULL_RATE)


def _dense_clusters(layout: Layout, centre: Tensor, pull: Tensor) -> Components:
    k, p, square = layout.n_clusters, layout.n_columns, ("variable", "variable_2")
    if layout.family == "tied":
        shared = _full_noise("covariance", layout, p, square)
        precision = Matrix(shared.value[None], shared.log_det[None])
    else:
        rate = (p + 1) * layout.priors.noise_scale**-2
        middle = _wishart("covariance_centre", p + 1.0, Matrix(rate * np.eye(p), np.array(p * math.log(rate))), p)
        precision = _covariance("covariance", _strength("strength"), middle, p, ("cluster", *square), (k,))

    def logp(mean: Tensor, centre: Tensor, pull: Tensor, precision: Tensor, log_det: Tensor) -> Tensor:
        gap = mean - centre
        squares = (gap[:, :, None] * gap[:, None, :] * precision).sum((1, 2))
        return 0.5 * (log_det + p * pt.log(pull / (2 * math.pi)) - pull * squares).sum()

    def random(rng: Any, centre: Array, pull: Array, precision: Array, _: Array) -> Array:
        roots = np.linalg.cholesky(np.linalg.inv(pull * precision))
        return centre + (roots @ rng.standard_normal((k, p, 1)))[..., 0]

    start = np.linspace(-1, 1, k)[:, None].repeat(p, 1)
    return Components(
        custom("mean", [centre, pull, *precision], start, logp, random, dims=("cluster", "variable")), precision
    )


def cluster_components(layout: Layout) -> Components:
    centre, pull = pm.Normal("centre", 0, layout.priors.mean_scale, dims="variable"), _pull("pull")
    if layout.family != "low_rank":
        return _dense_clusters(layout, centre, pull)
    dims, half = ("cluster", "variable"), _strength("strength") / 2
    noise = pm.InverseGamma("noise", half, half * _centre("noise_centre", layout, dims="variable"), dims=dims)
    mean, loadings = pm.Normal("mean", centre, pt.sqrt(noise / pull), dims=dims), None
    if layout.rank:
        shared = pm.Normal("loading_centre", 0, math.sqrt(layout.loading_variance), dims=("variable", "factor"))
        sd = pt.sqrt(noise / _pull("loading_pull"))[..., None]
        loadings = pm.Normal("loadings", shared, sd, dims=(*dims, "factor"))
    return Components(mean, loadings=loadings, noise=noise)


def cluster_weights(layout: Layout) -> Tensor:
    k, concentration = layout.n_clusters, layout.priors.concentration
    if k == 1:
        return pt.ones(1)
    if not layout.stick_breaking:
        return pm.Dirichlet("weights", np.full(k, concentration), dims="cluster")
    sticks = pm.Beta("sticks", 1, pm.Gamma("concentration", 2, 2 / concentration), shape=k - 1)
    left = pt.concatenate([[1.0], pt.exp(pt.cumsum(pt.log1p(-sticks)))])
    return pm.Deterministic("weights", pt.concatenate([sticks, [1.0]]) * left, dims="cluster")


def _sorted_normals(name: str, start: Array) -> Tensor:
    m, sd = len(start), _priors.CUT_SD
    return custom(
        name, [], start, lambda cuts: pm.logp(pm.Normal.dist(0, sd), cuts).sum() + math.lgamma(m + 1),
        lambda rng: np.sort(rng.normal(0, sd, m)), default_transform=pm.distributions.transforms.ordered,
    )  # fmt: skip


def thresholds(layout: Layout) -> dict[str, Tensor]:
    """Each ordinal column's thresholds are sorted normal draws."""
    each = [_sorted_normals(f"cuts_{one.column}", np.array(one.cuts)) for one in layout.bounded if len(one.cuts) > 1]
    return {"cuts": pm.Deterministic("cuts", pt.concatenate(each))} if each else {}


def self_masking(layout: Layout) -> tuple[Tensor, Tensor, Tensor]:
    """The intercepts, the slopes, and the covariates' coefficients."""
    masks, sd = layout.self_masks, _priors.MASK_COEFFICIENT_SD
    slopes = [
        pm.Normal(f"mask_slope_{s}", mask.slope_mu, mask.slope_sigma) if mask.slope_sigma else np.float64(mask.slope_mu)
        for s, mask in enumerate(masks)
    ]
    count = sum(len(mask.covariates) for mask in masks)
    return (
        pm.Normal("mask_intercept", 0, sd, dims="masked"),
        pm.Deterministic("mask_slope", pt.stack(slopes), dims="masked"),
        pm.Normal("mask_coefficient", 0, sd, shape=count) if count else None,
    )
