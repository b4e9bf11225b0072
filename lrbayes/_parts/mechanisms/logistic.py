"""A Bayesian logistic regression, with its mode and a Metropolis update."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lrbayes._core.types import Floats, Matrix, Rng, Vector
from lrbayes._kernels.linalg import cholesky, invert_lower

_PROPOSAL_DF = 8.0


def log_logistic(x: Floats) -> Floats:
    """log(1 / (1 + exp(-x))). Several times faster than np.logaddexp, which is not vectorised."""
    return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x)))


class Laplace(NamedTuple):
    """A normal approximation at the posterior's mode."""

    mode: Vector
    root: Matrix  # R such that R'R is the inverse of the curvature


@dataclass(frozen=True)
class LogisticPosterior:
    """The posterior of coefficients with independent normal priors.

    The design and the offset carry each row's sign, 1 for an event and -1 for none.
    """

    design: Matrix  # (coefficients, n)
    offset: Vector | float
    weights: Vector  # (n,)
    prior_mean: Vector
    prior_precision: Vector

    def log_density(self, beta: Vector) -> float:
        """Up to a constant."""
        prior = self.prior_precision @ (beta - self.prior_mean) ** 2
        return float(self.weights @ log_logistic(beta @ self.design + self.offset) - 0.5 * prior)

    def laplace(self, beta: Vector) -> Laplace:
        """Climb from `beta` by Newton's method, halving long steps that overshoot."""
        for _ in range(100):
            miss = 0.5 - 0.5 * np.tanh(0.5 * (beta @ self.design + self.offset))
            residual = self.weights * miss
            curvature = (self.design * (residual * (1 - miss))) @ self.design.T + np.diag(self.prior_precision)
            root = invert_lower(cholesky(curvature))
            white_gradient = root @ (self.design @ residual - self.prior_precision * (beta - self.prior_mean))
            step = white_gradient @ root
            decrement = white_gradient @ white_gradient
            if decrement > 4:
                current = self.log_density(beta)
                while self.log_density(beta + step) < current:
                    step = step / 2
            beta = beta + step
            if decrement < 1e-7:
                break
        return Laplace(beta, root)

    def draw(self, beta: Vector, rng: Rng) -> Vector:
        """An independence Metropolis step from `beta`, whose proposal is a Student t about the mode."""
        mode, root = self.laplace(beta)
        white = rng.standard_normal(len(beta)) / math.sqrt(rng.chisquare(_PROPOSAL_DF) / _PROPOSAL_DF)
        proposal = mode + white @ root
        old_white = np.linalg.solve(root.T, beta - mode)
        distance_ratio = (_PROPOSAL_DF + white @ white) / (_PROPOSAL_DF + old_white @ old_white)
        log_hastings = 0.5 * (_PROPOSAL_DF + len(beta)) * math.log(distance_ratio)
        gain = self.log_density(proposal) - self.log_density(beta) + log_hastings
        return proposal if gain > -rng.standard_exponential() else beta
