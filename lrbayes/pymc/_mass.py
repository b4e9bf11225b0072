"""A mass matrix for NUTS on the user's parameters, whose target moves with the holes.

PyMC's own learns the variances of the draws. But NUTS here moves within the narrower posterior given the holes, whose
precision is the covariance of the gradients. This one uses both, and their correlations.
Far from a Gaussian, as in a funnel, its long steps would diverge, so there it keeps to the variances as PyMC's does.
"""

from collections import deque
from typing import Any

import numpy as np
from pymc.step_methods.hmc.quadpotential import PotentialState, QuadPotential

from lrbayes._core.types import Floats, Matrix, Vector

_SHORTEST_WINDOW = 5
_LONGEST_WINDOW = 500
_DRAWS_PER_DENSE_DIMENSION = 10
_WINDOW_FOR_VARIANCES = 50
_MOST_EXCESS = 5.0  # a Gaussian has this if the holes take 80% of the information
_CHOOSING_SHARE = 0.6  # of the tuning; a later change of form would leave the step size unfit
_ADAPTING_SHARE = 0.85  # of the tuning; in the rest the step size settles


def _power(matrix: Matrix, exponent: float) -> Matrix:
    """Of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def _covariance(draws: Matrix) -> Matrix:
    """Of draws (m, d), with a ridge that keeps it regular."""
    covariance = np.atleast_2d(np.cov(draws.T))
    return covariance + np.diag(np.diag(covariance)) / len(draws) ** 2


class Window:
    """Some draws (m, d) of the tuning, and their gradients. Its methods give roots of the inverse mass matrix."""

    def __init__(self, draws: Matrix, gradients: Matrix) -> None:
        self.draws = draws
        self.gradients = gradients
        self.spread = draws.std(0)
        self.steepness = gradients.std(0)
        # A density that is flat or log-linear in a parameter has gradients that say nothing of its scale.
        self.is_curved = self.spread * self.steepness > 1e-3

    @property
    def has_moved(self) -> bool:
        """Whether the chain moved enough to say anything."""
        is_finite = np.isfinite(self.spread + self.steepness).all()
        return bool(is_finite and self.spread.all() and len(np.unique(self.draws[:, 0])) >= _SHORTEST_WINDOW)

    def scales(self) -> Vector:
        """A diagonal root (d,) from draws and gradients alike, which needs few of either."""
        return np.sqrt(self.spread / np.where(self.is_curved, self.steepness, 1 / self.spread))

    def dense_root(self, most_excess: float) -> Matrix | None:
        """A root (d, d) of the geometric mean of the draws' covariance and the inverse of the gradients'.

        The product of the two covariances is the identity for a fixed Gaussian, and larger otherwise. None if it has
        an eigenvalue above `most_excess`, or if the draws are too few.
        """
        n_draws, size = self.draws.shape
        if n_draws < _DRAWS_PER_DENSE_DIMENSION * size or not self.is_curved.all():
            return None
        scales = self.scales()
        root_precision = _power(_covariance(self.gradients * scales), 0.5)
        product = root_precision @ _covariance(self.draws / scales) @ root_precision
        excess = np.linalg.eigvalsh(product)
        if excess[0] <= 0 or excess[-1] > most_excess:
            return None
        return scales[:, None] * np.linalg.solve(root_precision, _power(product, 0.25))


class ConditionalMass(QuadPotential):
    """The kinetic energy of NUTS. It is fitted to the later half of the draws, and fixed before tuning ends."""

    _state_class = PotentialState

    def __init__(self, size: int, n_tune: int, dtype: str) -> None:
        super().__init__(rng=np.random.default_rng(0))
        self.size = size
        self.n_tune = n_tune
        self.dtype = np.dtype(dtype)
        self.reset()

    def reset(self) -> None:
        """PyMC calls this at the start of each chain."""
        self.history: deque[Matrix] = deque(maxlen=_LONGEST_WINDOW)
        self.iteration = 0
        self.next_fit = 2 * _SHORTEST_WINDOW
        self._adopt(np.ones(self.size))

    def _adopt(self, root: Floats) -> None:
        if root.ndim == 1:
            self.apply: Any = np.multiply
            self.covariance = (root**2).astype(self.dtype)
            self.momentum_root: Any = 1 / root
        else:
            self.apply = np.dot
            self.covariance = (root @ root.T).astype(self.dtype)
            self.momentum_root = np.linalg.inv(root).T

    def update(self, sample: Vector, grad: Vector, tune: bool) -> None:
        """Note a draw of the tuning, and refit whenever their number has grown by a tenth."""
        if not tune or self.iteration >= _ADAPTING_SHARE * self.n_tune:
            return
        self.history.append(np.array([sample, grad], np.float64))
        self.iteration += 1
        if self.iteration < self.next_fit:
            return
        self.next_fit += max(_SHORTEST_WINDOW, self.iteration // 10)
        recent = np.array(self.history)[-(self.iteration // 2) :]
        window = Window(recent[:, 0], recent[:, 1])
        if window.has_moved:
            self._fit(window)

    def _fit(self, window: Window) -> None:
        root = None
        if self.iteration <= _CHOOSING_SHARE * self.n_tune:
            root = window.dense_root(_MOST_EXCESS)
        elif self.covariance.ndim == 2:
            root = window.dense_root(np.inf)
        if root is not None:
            self._adopt(root)
        elif len(window.draws) < _WINDOW_FOR_VARIANCES:
            self._adopt(window.scales())
        else:
            self._adopt(window.spread)

    def random(self) -> Vector:
        """A fresh momentum."""
        return self.apply(self.momentum_root, self.rng.standard_normal(self.size)).astype(self.dtype)

    def velocity(self, x: Vector, out: Vector | None = None) -> Vector:
        return self.apply(self.covariance, x, out=out)

    def energy(self, x: Vector, velocity: Vector | None = None) -> float:
        return 0.5 * x.dot(self.velocity(x) if velocity is None else velocity)

    def velocity_energy(self, x: Vector, v_out: Vector) -> float:
        return 0.5 * x.dot(self.velocity(x, v_out))
