"""The priors, stated once. The graphs and the engines both read them from here."""

import math
from dataclasses import dataclass, fields

from lrbayes._core.errors import check_number

# A noise variance is inverse gamma, worth this many rows, about a centre that is itself learned.
DIAGONAL_STRENGTH = 4.0

# The inverse-Wishart prior of a covariance matrix is worth STRENGTH_LEAST + LogNormal(mu, sigma) rows.
STRENGTH_LEAST = 2.0
STRENGTH_MU = math.log(5.0)
STRENGTH_SIGMA = 1.5

# One Gaussian with this many rows for each column, and at most so many columns, has a full matrix for its prior's
# centre. That spares its slopes the ridge that a diagonal centre puts on them. The prior then has a fixed strength.
FULL_CENTRE_ROWS_PER_COLUMN = 3
FULL_CENTRE_MOST_COLUMNS = 30
FULL_CENTRE_STRENGTH = 20.0

# The pull of cluster means towards their common centre, in rows, is Gamma(shape, rate).
PULL_SHAPE = 2.0
PULL_RATE = 4.0

# Standard deviations of the normal priors on a self-masking model's slope, and on its other coefficients.
MASK_SLOPE_SD = 2.0
MASK_COEFFICIENT_SD = 3.0

# The standard deviation of the normal prior on each threshold of an ordinal column.
CUT_SD = 1.5

# A cluster's regression deviates from the shared one by about this much, until the data say otherwise.
DEVIATION_SCALE = 0.15

# The Dirichlet shape of one categorical covariate's shares given another is LogNormal(mu, sigma).
ASSOCIATION_MU = math.log(3.0)
ASSOCIATION_SIGMA = 1.2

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
    effect_scale : float
        Standard deviation of a covariate's effect: that of one of its standard deviations, or of one of its levels.

    Examples
    --------
    >>> model = lb.PPCA(rank=2, priors=lb.Priors(noise_scale=0.5))
    """

    mean_scale: float = 3.0
    loading_scale: float = 1.0
    noise_scale: float = 1.0
    cluster_scale: float = 3.0
    concentration: float = 1.0
    effect_scale: float = 3.0

    def __post_init__(self) -> None:
        for field in fields(self):
            check_number(field.name, getattr(self, field.name), above=0)

    def __repr__(self) -> str:
        changed = []
        for field in fields(self):
            value = getattr(self, field.name)
            if value != field.default:
                changed.append(f"{field.name}={value!r}")
        return f"Priors({', '.join(changed)})"
