"""Records of tensors that parts hand to the graph builder. This module alone does not load PyMC."""

from typing import NamedTuple

from lrbayes._core.types import Tensor, Vector


class PositiveDefinite(NamedTuple):
    """Matrices with their log determinants, which are cheaper to carry along than to compute."""

    value: Tensor  # (..., p, p)
    log_det: Tensor  # (...)


class SymbolicGaussians(NamedTuple):
    """The clusters' Gaussians: dense if they have a precision, and otherwise of low rank."""

    mean: Tensor  # (k, p)
    precision: PositiveDefinite | None = None  # (k or 1, p, p)
    loadings: Tensor = None  # (k or 1, p, q)
    noise: Tensor = None  # (k or 1, p) variances


class LatentScores(NamedTuple):
    """A factor model whose scores are free variables. Given them, a row is its mean plus noise."""

    row_means: Tensor  # (n, p)
    noise: SymbolicGaussians  # one component of mean zero
    log_joint: Tensor  # (n, k) of each cluster and the row's scores


class CellBounds(NamedTuple):
    """The ends between which each free cell lies. A lower end above the upper one means "outside"."""

    lower: Tensor  # (cells,) any finite number where that side is open
    upper: Tensor
    nominal_lower: Vector  # (cells,) where the ends start; infinite or NaN where a side is open
    nominal_upper: Vector
