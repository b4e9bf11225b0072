"""A Markov step for a log-concave posterior that is nearly normal, as a regression's coefficients have."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from lrbayes._core.types import Matrix, Rng, Vector

_DF = 8.0
_LEAST_GAIN = 1e-4
_MOST_STEPS = 50
_MOST_HALVINGS = 40


class Concave(NamedTuple):
    """A log density of d numbers. Outside its support, it is -inf or NaN."""

    log_density: Callable[[Vector], float]
    derivatives: Callable[[Vector], tuple[Vector, Matrix]]  # the gradient, and minus the Hessian


def mode(target: Concave, start: Vector) -> tuple[Vector, Matrix]:
    """The maximum by Newton's method, and the lower Cholesky factor of the information there."""
    point = start
    height = target.log_density(point)
    for _ in range(_MOST_STEPS):
        gradient, information = target.derivatives(point)
        step = np.linalg.solve(information, gradient)
        if gradient @ step < _LEAST_GAIN:
            point = point + step
            break
        for _ in range(_MOST_HALVINGS):
            higher = target.log_density(point + step)
            if higher >= height:
                point = point + step
                height = higher
                break
            step /= 2
    return point, np.linalg.cholesky(information).astype(float)


@np.errstate(all="ignore")
def step(target: Concave, current: Vector, rng: Rng, guide: Concave | None = None) -> Vector:
    """Move by a Student t about the mode: as an independence proposal, which leaves a far start at once, and then by
    generalised elliptical slice sampling (Nishihara, Murray and Adams 2014), which always moves.

    The t must not depend on the current point. So if the target may peak at the edge of its support, where Newton's
    method stalls, give a like density that does not as the `guide`.
    """
    centre, root = mode(guide or target, current)
    d = len(centre)
    spread = solve_triangular(root, np.eye(d), lower=True, check_finite=False)

    def log_ratio(white: Vector) -> float:
        """That of the target's density to the t's."""
        ratio = target.log_density(centre + white @ spread) + (_DF + d) / 2 * math.log1p(white @ white / _DF)
        return -math.inf if math.isnan(ratio) else ratio

    white = (current - centre) @ root
    ratio = log_ratio(white)
    proposal = rng.standard_normal(d) * math.sqrt(_DF / rng.chisquare(_DF))
    proposed_ratio = log_ratio(proposal)
    if proposed_ratio > ratio - rng.standard_exponential():
        white = proposal
        ratio = proposed_ratio

    other = rng.standard_normal(d) * math.sqrt((_DF + white @ white) / rng.chisquare(_DF + d))
    level = ratio - rng.standard_exponential()
    angle = rng.uniform(0, 2 * math.pi)
    bracket = [angle - 2 * math.pi, angle]
    for _ in range(_MOST_HALVINGS):
        proposal = white * math.cos(angle) + other * math.sin(angle)
        if log_ratio(proposal) > level:
            return centre + proposal @ spread
        bracket[angle > 0] = angle
        angle = rng.uniform(bracket[0], bracket[1])
    return centre + white @ spread
