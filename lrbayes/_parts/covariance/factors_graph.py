"""The factor models' term in the PyMC graph. Importing this module loads PyMC."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from lrbayes._core.types import Floats, Indices, Rng, Tensor
from lrbayes._parts.covariance.noise import FullNoise, IndependentNoise
from lrbayes._parts.symbolic.distributions import custom, log_mixture
from lrbayes._parts.symbolic.records import LatentScores, PositiveDefinite, SymbolicGaussians


class FactorTensors(NamedTuple):
    mean: Tensor  # (p,)
    loadings: Tensor  # (p, q), or None without factors
    centres: Tensor  # (k, q)
    noise: SymbolicGaussians  # one component of mean zero


def add_loadings(p: int, q: int, df: float, variance: float) -> Tensor:
    """Rows N(0, T) with T ~ inverse Wishart(df, variance I) integrated out: a matrix t distribution (p, q)."""

    def logp(loadings: Tensor) -> Tensor:
        log_gammas = sum(math.lgamma(0.5 * (df + p - f)) - math.lgamma(0.5 * (df - f)) for f in range(q))
        root = pt.linalg.cholesky(np.eye(q) + loadings.T @ loadings / variance)
        log_det = 2 * pt.log(pt.diagonal(root)).sum()
        return log_gammas - 0.5 * p * q * math.log(math.pi * variance) - 0.5 * (df + p) * log_det

    def random(rng: Rng) -> Floats:
        covariance = np.reshape(stats.invwishart(df, variance * np.eye(q)).rvs(random_state=rng), (q, q))
        return rng.multivariate_normal(np.zeros(q), covariance, p)

    return custom("loadings", [], 0.5 * np.eye(p, q), logp, random, dims=("variable", "factor"))


class SparsePrior(NamedTuple):
    shape: float  # of each block's inverse gamma variance for each factor
    rate: float
    spike: float | None  # its variance as a share of the slab's, if single loadings are sparse too


def add_sparse_loadings(block_of: Indices, q: int, prior: SparsePrior) -> Tensor:
    """Loadings (p, q) whose variance depends on the block of their column. Spike and slab are summed over."""
    shape = (block_of.max() + 1, q)
    sd = pt.sqrt(pm.InverseGamma("block_variances", prior.shape, prior.rate, shape=shape))[block_of]
    if prior.spike is None:
        return pm.Normal("loadings", 0, sd, dims=("variable", "factor"))
    inclusion = pm.Uniform("inclusion", shape=shape)[block_of]
    weights = pt.stack([inclusion, 1 - inclusion], -1)
    sds = sd[..., None] * np.sqrt([1, prior.spike])
    return pm.NormalMixture("loadings", weights, np.zeros(2), sds, dims=("variable", "factor"))


def add_noise(p: int, blocks: Sequence[FullNoise], independent: IndependentNoise | None) -> SymbolicGaussians:
    """The noise of all p columns, as one component of mean zero."""
    zero = np.zeros((1, p))
    if independent is not None and not blocks:
        return SymbolicGaussians(zero, noise=independent.add_prior("independent") * np.ones((1, p)))
    precision: Tensor = 0.0
    log_det: Tensor = 0.0
    if independent is not None:
        variances = independent.add_prior("independent")
        place = np.eye(p)[independent.columns]
        precision = (place.T / variances) @ place
        log_det = -pt.log(variances).sum()
    for at, block in enumerate(blocks):
        own = block.add_prior((f"block_{at}", f"block_{at}_2"))
        place = np.eye(p)[block.columns]
        precision = precision + place.T @ own.value @ place
        log_det = log_det + own.log_det
    return SymbolicGaussians(zero, PositiveDefinite(precision[None], log_det[None]))


def marginal_components(tensors: FactorTensors, rank: int) -> SymbolicGaussians:
    """The clusters' Gaussians with the scores integrated out. A dense precision follows by Woodbury's identity."""
    if not rank:
        return tensors.noise._replace(mean=tensors.mean[None])
    loadings = tensors.loadings
    means = tensors.mean + tensors.centres @ loadings.T
    if tensors.noise.precision is None:
        return SymbolicGaussians(means, loadings=loadings[None], noise=tensors.noise.noise)
    noise_precision = tensors.noise.precision.value[0]
    root = pt.linalg.cholesky(np.eye(rank) + loadings.T @ noise_precision @ loadings)
    half = pt.linalg.solve_triangular(root, loadings.T @ noise_precision, lower=True)
    log_det = tensors.noise.precision.log_det - 2 * pt.log(pt.diagonal(root)).sum()
    return SymbolicGaussians(means, PositiveDefinite((noise_precision - half.T @ half)[None], log_det))


def add_scores(tensors: FactorTensors, weights: Tensor, n: int, q: int, k: int) -> LatentScores:
    """Add the scores (n, q): standard normal about the centre of one of k clusters."""

    def log_joint(scores: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
        squares = ((scores[:, None] - centres) ** 2).sum(2)
        return pt.log(weights) - 0.5 * (squares + q * math.log(2 * math.pi))

    def logp(scores: Tensor, weights: Tensor, centres: Tensor) -> Tensor:
        return log_mixture(log_joint(scores, weights, centres), k).sum()

    def random(rng: Rng, weights: Floats, centres: Floats) -> Floats:
        return rng.normal(centres[rng.choice(k, n, p=weights)])

    if k == 1:
        scores = pm.Normal("scores", 0, 1, dims=("row", "factor"))
    else:
        scores = custom("scores", [weights, tensors.centres], np.zeros((n, q)), logp, random, dims=("row", "factor"))
    row_means = tensors.mean + scores @ tensors.loadings.T
    return LatentScores(row_means, tensors.noise, log_joint(scores, weights, tensors.centres))
