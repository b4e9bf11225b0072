"""Fitting a regression so that its columns' units do not matter.

Statsmodels inverts the design as it is, and drops a column that is small beside another. So it is given an
orthogonal design of the same span, and its coefficients are mapped back.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple, Protocol

import numpy as np

from lrbayes._core.errors import DataError, ModelError, listing
from lrbayes._core.types import Floats, Label
from lrbayes._pooling.estimates import Foreign

# Of a design whose columns have length 1. An exact relation leaves about 1e-16, and a column of 1e9 +- 1 leaves 1e-9.
_LEAST_SINGULAR_VALUE = 1e-13


class Orthogonal(NamedTuple):
    """A design X (n, p) as Z = X T, with Z'Z = n I. Coefficients c of Z are T c of X."""

    design: Floats  # Z
    transform: Floats  # T

    @classmethod
    def of(cls, design: Floats) -> "Orthogonal":
        """By the QR decomposition of a design of full rank."""
        from scipy.linalg import solve_triangular

        n, p = design.shape
        lengths = np.linalg.norm(design, axis=0)
        q, r = np.linalg.qr(design / lengths)
        return cls(np.sqrt(n) * q, np.sqrt(n) * solve_triangular(r, np.eye(p)) / lengths[:, None])

    def restore(self, coefficients: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """Coefficients (p,) and their covariance (p, p) in the units of X."""
        return self.transform @ coefficients, self.transform @ covariance @ self.transform.T


def _triangle(design: Floats) -> Floats:
    """R of the QR decomposition, once the columns have length 1."""
    lengths = np.linalg.norm(design, axis=0)
    return np.asarray(np.linalg.qr(design / np.where(lengths > 0, lengths, 1.0), mode="r"))


def _is_regular(triangle: Floats) -> bool:
    """Whether the columns behind an R are independent."""
    rows, columns = triangle.shape
    return rows >= columns and np.linalg.svd(triangle, compute_uv=False)[-1] > _LEAST_SINGULAR_VALUE


def has_full_rank(design: Floats) -> bool:
    """Whether no column of a design (n, p) is a combination of the others, in any units."""
    return len(design) > 0 and _is_regular(_triangle(design))


def check_full_rank(design: Floats, names: Sequence[Label]) -> None:
    """Refuse collinear terms, among which statsmodels would split an effect."""
    empty = list(compress(names, np.count_nonzero(design, axis=0) == 0))
    if empty:
        raise DataError(
            f"{listing(empty)} has no row in one completed table, so it cannot be estimated there. "
            "Merge the rare level with another, or drop unused categories."
        )
    triangle = _triangle(design)
    if _is_regular(triangle):
        return
    weights = np.abs(np.linalg.svd(triangle).Vh[-1])
    involved = list(compress(names, weights > 1e-6 * weights.max()))
    raise DataError(
        f"In a completed table, {listing(involved[-1:])} is a combination of other terms, such as "
        f"{listing(involved[:-1])}. Drop a redundant term, or merge a level that has no row there."
    )


class Likelihood(Protocol):
    """A model of one table, as a likelihood-ratio test needs it."""

    def without(self, dropped: Sequence[int]) -> "Likelihood":
        """The nested model that lacks some terms."""

    def maximiser(self) -> Floats:
        """The maximum likelihood estimates (terms,)."""

    def at(self, coefficients: Floats, /) -> float:
        """The log likelihood of some estimates."""

    def at_slopes(self, coefficients: Floats, /) -> float:
        """The log likelihood of pooled estimates. A model may fit its intercept again for it."""


@dataclass(frozen=True)
class RegressionLikelihood:
    """The `Likelihood` of a regression of statsmodels."""

    design: Floats  # (n, p)
    model_of: Callable[[Floats], Foreign]  # the statsmodels model of the same outcome on any design

    def without(self, dropped: Sequence[int]) -> "RegressionLikelihood":
        """The nested model that lacks some columns."""
        if len(dropped) == self.design.shape[1]:
            raise ModelError("D3 needs a term that is not tested, such as the intercept; use D1.")
        return RegressionLikelihood(np.delete(self.design, dropped, axis=1), self.model_of)

    def maximiser(self) -> Floats:
        """The maximum likelihood coefficients (p,)."""
        orthogonal = Orthogonal.of(self.design)
        model = self.model_of(orthogonal.design)
        is_discrete = hasattr(model, "cdf")
        result = model.fit(disp=0) if is_discrete else model.fit()
        return orthogonal.transform @ np.asarray(result.params)

    def at(self, coefficients: Floats) -> float:
        """The log likelihood of some coefficients."""
        return _log_likelihood(self.model_of(self.design), coefficients)

    def at_slopes(self, coefficients: Floats) -> float:
        """The same with the intercept fitted again, as in mice."""
        from scipy.optimize import minimize_scalar

        model = self.model_of(self.design)
        is_constant = np.ptp(self.design, axis=0) == 0
        if not is_constant.any():
            return _log_likelihood(model, coefficients)
        intercept = is_constant / self.design[0, is_constant.argmax()]
        # The first step must be large enough to change the likelihood, even if only the intercept is left.
        size = max(np.abs(self.design @ coefficients).mean(), min(np.std(model.endog), 1.0))
        step = 1e-3 * (size or 1.0)
        best = minimize_scalar(lambda shift: -_log_likelihood(model, coefficients + shift * intercept), (0, step))
        return -best.fun


def _log_likelihood(model: Foreign, coefficients: Floats) -> float:
    """A model's log likelihood. As in R, a GLM's free dispersion is deviance / n, whatever the number of terms."""
    family: Foreign = getattr(model, "family", None)
    if type(family).__name__ not in ("Gaussian", "Gamma", "InverseGaussian"):
        return model.loglike(coefficients)
    mean = model.predict(coefficients)
    deviance = family.deviance(model.endog, mean, model.var_weights, model.freq_weights)
    return model.loglike(coefficients, scale=deviance / model.wnobs)
