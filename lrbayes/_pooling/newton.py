"""Maximum likelihood by Newton's method, for the families whose statsmodels models take no case weights."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Label
from lrbayes._pooling.estimates import Checks, Estimates, Meaning
from lrbayes._pooling.fitters import Arrays, Fitter, Scores
from lrbayes._pooling.regression import Likelihood

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_LEAST_GAIN = 1e-10  # of twice the log likelihood: the estimates are then within 1e-5 standard errors
_ROUNDING = 1e-12
_RUNAWAY_STEP = 0.05  # on the scale of the linear predictor


class Derivatives(NamedTuple):
    """A log likelihood with its derivatives in the k terms."""

    log_likelihood: float
    contributions: Floats  # (n, k) each row's weighted score
    information: Floats  # (k, k)


class Basis(NamedTuple):
    """The same model on a well-conditioned design. Its terms c are T c of the user's design."""

    arrays: Arrays
    transform: Floats  # T, (k, k)


class _Maximum(NamedTuple):
    """Where Newton's method stopped."""

    values: Floats
    information: Floats
    next_step: Floats  # stays long where an estimate runs to infinity, though the likelihood no longer rises
    converged: bool


class NewtonFitter(Fitter):
    """A family that gives its log likelihood with two derivatives."""

    @abstractmethod
    def derivatives(self, arrays: Arrays, values: Floats) -> Derivatives:
        """The log likelihood and its derivatives at some values (k,)."""

    def objective(self, arrays: Arrays) -> Callable[[Floats], Derivatives]:
        """As `derivatives`, for many calls that need only the sum of the contributions."""
        return partial(self.derivatives, arrays)

    @abstractmethod
    def basis(self, arrays: Arrays) -> Basis:
        """The model on an orthogonal design."""

    @abstractmethod
    def start(self, arrays: Arrays) -> Floats:
        """The first values (k,), on that design."""

    def auxiliary_names(self) -> list[Label]:
        """The terms that follow the coefficients."""
        return []

    def degrees_of_freedom(self, arrays: Arrays, k: int) -> float:
        """Those of the complete data."""
        return len(arrays.x) - k

    def fit(self, arrays: Arrays) -> Estimates:
        """The maximum, with the inverse of the observed information."""
        coefficients = self.coefficient_names(arrays.names)
        terms = [*coefficients, *self.auxiliary_names()]
        df = self.degrees_of_freedom(arrays, len(terms))
        if df <= 0:
            raise ModelError(f"The {len(terms)} terms leave this {self.name} model no degree of freedom; use fewer.")
        orthogonal, transform = self.basis(arrays)
        try:
            with np.errstate(all="ignore"):
                maximum = self._maximise(orthogonal)
                covariance = transform @ np.linalg.solve(maximum.information, transform.T)
        except np.linalg.LinAlgError:
            raise ModelError(
                f"The {self.name} model cannot be fitted: the data say nothing of some term, or it predicts the "
                "outcome perfectly. Merge rare levels, or use fewer terms."
            ) from None
        # A column's range makes its coefficient's step one of the linear predictor.
        ranges = np.resize(np.ptp(arrays.x, axis=0), len(coefficients))
        moves = np.abs(transform @ maximum.next_step)[: len(coefficients)] * ranges
        separating = tuple(compress(coefficients, (moves > _RUNAWAY_STEP) & maximum.converged))
        return Estimates(
            terms,
            transform @ maximum.values,
            covariance,
            df,
            meaning=Meaning(auxiliary=frozenset(self.auxiliary_names())),
            checks=Checks(maximum.converged, separating=separating),
        )

    def _maximise(self, arrays: Arrays) -> _Maximum:
        """Newton's steps, each halved until the likelihood does not fall."""
        values = self.start(arrays)
        objective = self.objective(arrays)
        current = objective(values)
        for _ in range(_MOST_STEPS):
            gradient = current.contributions.sum(axis=0)
            step = np.linalg.solve(current.information, gradient)
            if abs(gradient @ step) < _LEAST_GAIN * arrays.weights.mean():
                return _Maximum(values, current.information, step, converged=True)
            floor = current.log_likelihood - _ROUNDING * abs(current.log_likelihood)
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                proposed = objective(values + length * step)
                if proposed.log_likelihood >= floor and np.isfinite(proposed.information).all():
                    break
            else:
                break
            values = values + length * step
            current = proposed
        return _Maximum(values, current.information, step, converged=False)

    def scores(self, arrays: Arrays, values: Floats) -> Scores:
        """Computed on the orthogonal design, and mapped back."""
        orthogonal, transform = self.basis(arrays)
        inverse = np.linalg.inv(transform)
        found = self.derivatives(orthogonal, inverse @ values)
        return Scores(found.contributions @ inverse, transform @ np.linalg.solve(found.information, transform.T))

    def likelihood(self, arrays: Arrays) -> Likelihood:
        """The family's own."""
        return FamilyLikelihood(self, arrays)


@dataclass(frozen=True)
class FamilyLikelihood:
    """The `Likelihood` of one of these families on one table."""

    fitter: NewtonFitter
    arrays: Arrays

    def without(self, dropped: Sequence[int]) -> "FamilyLikelihood":
        """The nested model that lacks some columns of the design."""
        names = self.arrays.names
        terms = [*self.fitter.coefficient_names(names), *self.fitter.auxiliary_names()]
        tested = {terms[at] for at in dropped}
        kept = [not tested.issuperset(self.fitter.coefficient_names([name])) for name in names]
        kept_names = list(compress(names, kept))
        nested_terms = len(self.fitter.coefficient_names(kept_names)) + len(self.fitter.auxiliary_names())
        if nested_terms != len(terms) - len(tested):
            raise ModelError(
                "D3 tests whole terms of the formula, not a threshold, a dispersion or one level's coefficient; use D1."
            )
        return replace(self, arrays=replace(self.arrays, x=self.arrays.x[:, kept], names=kept_names))

    def maximiser(self) -> Floats:
        """The maximum likelihood estimates."""
        return self.fitter.fit(self.arrays).values

    def at(self, coefficients: Floats) -> float:
        """The log likelihood of some estimates."""
        return self.fitter.derivatives(self.arrays, coefficients).log_likelihood

    def at_slopes(self, coefficients: Floats) -> float:
        """The same: as in Meng and Rubin (1992), every term is held at its pooled value."""
        return self.at(coefficients)
