"""Noise covariances of a group of columns: independent, or full.

Each has an inverse-Wishart prior about a diagonal centre that is itself learned (Huang and Wand 2013),
so that a column which others determine almost exactly can have almost no noise.
"""

import math
from collections.abc import Sequence

import numpy as np

from lrbayes._core.types import Array, Params
from lrbayes._kernels.linalg import invert
from lrbayes._priors import STRENGTH_LEAST, STRENGTH_MU
from lrbayes.inference._structure import Penalty
from lrbayes.models._layout import Layout

USUAL_STRENGTH = STRENGTH_LEAST + math.exp(STRENGTH_MU)


def _selector(columns: Sequence[int]) -> Array:
    """A slice where the columns are adjacent, since that spares a copy."""
    adjacent = list(columns) == list(range(columns[0], columns[0] + len(columns)))
    return slice(columns[0], columns[0] + len(columns)) if adjacent else np.array(columns)


class DiagonalNoise:
    """A variance per column, or one for all of them."""

    name, centre = "noise", "noise_centre"

    def __init__(self, layout: Layout, columns: Sequence[int]) -> None:
        self.layout, self.columns, self.width = layout, _selector(columns), len(columns)
        self.positions, self.floor = np.array(columns), layout.floor[self.columns]

    def blank(self) -> Params:
        size = 1 if self.layout.isotropic else self.width
        return {name: np.full(size, self.layout.typical_noise) for name in ("noise", "noise_centre")}

    def variances(self, params: Params) -> Array:
        return params["noise"].repeat(self.width, -1) if self.layout.isotropic else params["noise"]

    def add_to(self, covariance: Array, params: Params) -> None:
        covariance[..., self.positions, self.positions] += params["noise"]

    def eigen(self, params: Params) -> tuple[Array, Array | None]:
        return self.variances(params), None

    def solve(self, params: Params, matrix: Array) -> Array:
        return matrix / params["noise"][:, None]

    def residual(self, xx: Array, xy: Array, yy: Array, slopes: Array) -> Array:
        squares = (yy if yy.ndim == 1 else yy.diagonal())[self.columns]
        return np.maximum(squares + (slopes * (xx @ slopes - 2 * xy)).sum(0), 0.0)

    def maximize(self, residual: Array, n: float, penalty: Penalty) -> Params:
        residual, rows = residual + n * self.floor, penalty.rows(1)
        if self.layout.isotropic:
            residual, n = residual.sum(keepdims=True), n * self.width
        return {"noise": (residual + rows * self.layout.typical_noise) / (n + rows)}

    def log_penalty(self, params: Params, n: float, penalty: Penalty) -> float:
        noise = params["noise"]
        prior = penalty.rows(1) * (np.log(noise) + self.layout.typical_noise / noise).sum()
        return -0.5 * (prior + n * (self.floor / noise).sum())


class FullNoise:
    """A full covariance, whose prior's strength is learned too: it shrinks correlations where rows are few."""

    def __init__(self, layout: Layout, columns: Sequence[int], name: str) -> None:
        self.layout, self.columns, self.width, self.name = layout, _selector(columns), len(columns), name
        self.square = (self.columns,) * 2 if isinstance(self.columns, slice) else np.ix_(columns, columns)
        self.floor = layout.floor[self.columns]
        self.centre, self.strength = f"{name}_centre", f"{name}_strength"

    def blank(self) -> Params:
        centre = np.full(self.width, self.layout.typical_noise)
        return {self.name: np.diag(centre), self.centre: centre, self.strength: np.array(USUAL_STRENGTH)}

    def add_to(self, covariance: Array, params: Params) -> None:
        covariance[(..., *self.square)] += params[self.name]

    def eigen(self, params: Params) -> tuple[Array, Array | None]:
        values, vectors = np.linalg.eigh(params[self.name])
        return np.maximum(values, 1e-16 * values[-1]), vectors

    def solve(self, params: Params, matrix: Array) -> Array:
        return invert(params[self.name])[0] @ matrix

    def residual(self, xx: Array, xy: Array, yy: Array, slopes: Array) -> Array:
        half = slopes.T @ (0.5 * (xx @ slopes) - xy)
        return yy[self.square] + (half + half.T)

    def posterior_scale(self, residual: Array, n: float, prior: Array) -> Array:
        return residual + np.diag(prior + n * self.floor)

    def maximize(self, residual: Array, n: float, penalty: Penalty) -> Params:
        rows = penalty.rows(self.width)
        noise = self.posterior_scale(residual, n, rows * self.layout.typical_noise) / (n + rows)
        if self.layout.ridge is not None and not penalty.active:
            noise += (1 / self.layout.ridge - 1) * np.diag(noise.diagonal())
        return {self.name: noise}

    def log_penalty(self, params: Params, n: float, penalty: Penalty) -> float:
        (precision, log_det), rows = invert(params[self.name]), penalty.rows(self.width)
        return -0.5 * (rows * log_det + precision.diagonal() @ (rows * self.layout.typical_noise + n * self.floor))
