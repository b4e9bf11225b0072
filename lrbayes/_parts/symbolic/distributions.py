"""Distributions that PyMC lacks, or has in a form that samples badly here."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from lrbayes import _priors
from lrbayes._core.types import Floats, Rng, Tensor, Vector
from lrbayes._parts.symbolic.records import PositiveDefinite


def custom(
    name: str,
    parents: Sequence[Tensor],
    start: Tensor,
    logp: Callable[..., Tensor],
    random: Callable[..., Floats],
    **options: Any,
) -> Tensor:
    """A variable of the shape of `start`, with the density `logp(value, *parents)` and `random(rng, *parents)`."""
    inputs = [pt.as_tensor_variable(parent) for parent in (*parents, start)]
    cores = []
    for position, tensor in enumerate(inputs):
        axes = ",".join(f"d{position}x{axis}" for axis in range(tensor.ndim))
        cores.append(f"({axes})")
    return pm.CustomDist(
        name,
        *inputs,
        logp=lambda value, *given: logp(value, *given[:-1]),
        random=lambda *given, rng=None, size=None: random(rng, *given[:-1]),
        support_point=lambda rv, size, *given: given[-1],
        signature=f"{','.join(cores)}->{cores[-1]}",
        **options,
    )


def log_mixture(log_joint: Tensor, n_clusters: int) -> Tensor:
    """Sum the clusters out of log densities (n, k)."""
    if n_clusters == 1:
        return log_joint[:, 0]
    return pm.math.logsumexp(log_joint, axis=1, keepdims=False)


def log_cholesky(matrix: np.ndarray) -> Floats:
    """The free coordinates of positive definite matrices (..., p, p): their Cholesky factors, the diagonal in logs."""
    i, j = np.tril_indices(matrix.shape[-1])
    packed = np.linalg.cholesky(matrix)[..., i, j]
    packed[..., i == j] = np.log(packed[..., i == j])
    return packed.astype(float)


def _from_log_cholesky(packed: Tensor, p: int) -> tuple[PositiveDefinite, Tensor]:
    """The inverse of `log_cholesky`, and the logs of the factor's diagonal (..., p)."""
    i, j = np.tril_indices(p)
    position = np.zeros((p, p), int)
    position[i, j] = np.arange(len(i))
    log_diagonal = packed[..., np.flatnonzero(i == j)]
    root = packed[..., position] * np.tri(p, k=-1) + pt.exp(log_diagonal)[..., None] * np.eye(p)
    return PositiveDefinite(root @ root.mT, 2 * log_diagonal.sum(-1)), log_diagonal


def wishart(name: str, df: Tensor, rate: PositiveDefinite, p: int, batch: tuple[int, ...] = ()) -> PositiveDefinite:
    """Wishart(df, rate^-1) matrices (*batch, p, p).

    The free variable ``<name>_root`` is their own `log_cholesky`, which suits informative data.
    """

    def logp(packed: Tensor, df: Tensor, rate: Tensor, rate_log_det: Tensor) -> Tensor:
        matrix, log_diagonal = _from_log_cholesky(packed, p)
        log_gamma = pt.gammaln(0.5 * (df - np.arange(p))).sum() + 0.25 * p * (p - 1) * math.log(math.pi)
        constant = 0.5 * df * (rate_log_det - p * math.log(2)) - log_gamma + p * math.log(2)
        determinant_and_jacobian = (log_diagonal * (df - np.arange(p))).sum(-1)
        trace = (matrix.value * rate).sum((-2, -1))
        return (determinant_and_jacobian - 0.5 * trace + constant).sum()

    def random(rng: Rng, df: Floats, rate: Floats, rate_log_det: Floats) -> Floats:
        draws = stats.wishart(float(df), np.linalg.inv(rate)).rvs(math.prod(batch), random_state=rng)
        return log_cholesky(np.reshape(draws, (*batch, p, p)))

    start = np.zeros((*batch, p * (p + 1) // 2))
    packed = custom(f"{name}_root", [df, *rate], start, logp, random)
    return _from_log_cholesky(packed, p)[0]


def inverse_wishart(
    name: str, strength: Tensor, centre: PositiveDefinite, p: int, dims: Sequence[str], batch: tuple[int, ...] = ()
) -> PositiveDefinite:
    """Add inverse-Wishart(p - 1 + strength, strength x centre) covariances (*batch, p, p). Return their inverses."""
    rate = PositiveDefinite(strength * centre.value, p * pt.log(strength) + centre.log_det)
    precision = wishart(f"{name}_precision", p - 1 + strength, rate, p, batch)
    pm.Deterministic(name, pt.linalg.inv(precision.value), dims=dims)
    return precision


def prior_strength(name: str) -> Tensor:
    """How many rows a covariance's prior is worth: a least number, plus the log-normal ``<name>_excess``."""
    return _priors.STRENGTH_LEAST + pm.LogNormal(f"{name}_excess", _priors.STRENGTH_MU, _priors.STRENGTH_SIGMA)


def pull(name: str) -> Tensor:
    """How many rows the pull of the clusters towards their common centre is worth."""
    return pm.Gamma(name, _priors.PULL_SHAPE, _priors.PULL_RATE)


def sorted_normals(name: str, start: Vector, sd: float) -> Tensor:
    """The order statistics of as many N(0, sd^2) draws as `start` has entries."""
    count = len(start)

    def logp(values: Tensor) -> Tensor:
        return pm.logp(pm.Normal.dist(0, sd), values).sum() + math.lgamma(count + 1)

    def random(rng: Rng) -> Floats:
        return np.sort(rng.normal(0, sd, count))

    return custom(name, [], start, logp, random, default_transform=pm.distributions.transforms.ordered)
