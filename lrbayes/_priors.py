"""The priors, stated once. The graphs and the engines both read them from here."""

import math
from dataclasses import dataclass, fields

from lrbayes._core.errors import check_number

# A noise variance is inverse gamma, worth this many rows, about a centre that is itself learned.
DIAGONAL_STRENGTH = 4.0
# A covariance matrix's prior is worth 2 + LogNormal(mu, sigma) rows.
STRENGTH_LEAST, STRENGTH_MU, STRENGTH_SIGMA = 2.0, math.log(5.0), 1.5
# The pull of cluster means towards their common centre, in rows, is Gamma(shape, rate).
PULL_SHAPE, PULL_RATE = 2.0, 4.0
# Standard deviations of the normal priors on a self-masking model's coefficients, and on ordinal thresholds.
MASK_SLOPE_SD, MASK_COEFFICIENT_SD, CUT_SD = 2.0, 3.0, 1.5
# Added to each variance, relative to its column's, so that exactly related columns stay computable.
VARIANCE_FLOOR = 1e-8


@dataclass(frozen=True, repr=False)
class Priors:
    """The scales of a model's priors, in standard deviations of the observed columns.

    Parameters
    ----------
    mean_scale : float
        Standard deviation of a column's mean about the mean of its observed cells.
    loading_scale : float
        Typical length of a column's vector of loadings.
    noise_scale : float
        Typical standard deviation of a column's noise, or of a column within a cluster.
    cluster_scale : float
        Standard deviation of the cluster centres in a mixture of latent scores, in within-cluster units.
    concentration : float
        The Dirichlet parameter of a finite mixture's weights, or the prior mean of a Dirichlet
        process's concentration.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, priors=lb.Priors(noise_scale=0.5))
    """

    mean_scale: float = 3.0
    loading_scale: float = 1.0
    noise_scale: float = 1.0
    cluster_scale: float = 3.0
    concentration: float = 1.0

    def __post_init__(self) -> None:
        for field in fields(self):
            check_number(field.name, getattr(self, field.name), above=0)

    def __repr__(self) -> str:
        changed = (field.name for field in fields(self) if getattr(self, field.name) != field.default)
        return f"Priors({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"
