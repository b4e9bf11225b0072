"""Maximum likelihood without each subject in turn, for the jackknife.

The subjects with one pattern of holes collapse to the cross products of their design and outcomes, from which leaving
one out is a subtraction. So EM runs for many such fits at once, at a cost that does not grow with the subjects.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lrbayes._core.errors import ConvergenceWarning, DataError, warn
from lrbayes._core.types import Indices, Mask, Matrices, Matrix, Vector
from lrbayes._trials.regressions import TrialRegression
from lrbayes._trials.strategies import Normal

_TOLERANCE = 1e-7  # in standard deviations
_MOST_STEPS = 2000


@dataclass(frozen=True, eq=False)
class Refits:
    """The fits of one regression."""

    regression: TrialRegression

    @cached_property
    def _units(self) -> Vector:
        """Those of the design's terms and of the outcomes."""
        of_design = np.sqrt((self.regression.design**2).mean(0))
        return np.append(of_design, np.nanstd(self.regression.outcomes, 0))

    @cached_property
    def _centres(self) -> Vector:
        return np.nanmean(self.regression.outcomes, 0)

    @cached_property
    def _lines(self) -> Matrix:
        """Each subject's design and outcomes in those units, with zeros in the holes."""
        centred = np.nan_to_num(self.regression.outcomes - self._centres)
        return np.hstack([self.regression.design, centred]) / self._units

    @cached_property
    def _patterns(self) -> tuple[Mask, Indices]:
        """The distinct patterns of holes (patterns, T), and each subject's."""
        patterns, pattern_of = np.unique(np.isnan(self.regression.outcomes), axis=0, return_inverse=True)
        return patterns, pattern_of.ravel()

    def _products(self, without: Indices) -> list[Matrices]:
        """Each pattern's cross products in m fits, each of which lacks one row, or none if that is -1."""
        patterns, pattern_of = self._patterns
        left_out = self._lines[without, :, None] * self._lines[without, None]
        each = []
        for at in range(len(patterns)):
            lines = self._lines[pattern_of == at]
            is_in_pattern = (without >= 0) & (pattern_of[without] == at)
            each.append(lines.T @ lines - is_in_pattern[:, None, None] * left_out)
        return each

    def _em_step(self, fitted: Normal, products: list[Matrices]) -> Normal:
        """A completed line is linear in the observed one, so its expected cross products follow from theirs."""
        coefficients, covariance = fitted
        m, d, _ = coefficients.shape
        expected = np.zeros_like(products[0])
        for is_hole, own in zip(self._patterns[0], products, strict=True):
            holes = np.flatnonzero(is_hole)
            seen = np.flatnonzero(~is_hole)
            crossed = covariance[:, seen[:, None], holes]
            slopes = np.linalg.solve(covariance[:, seen[:, None], seen], crossed)
            filling = np.tile(np.eye(own.shape[1]), (m, 1, 1))
            filling[:, :d, d + holes] = coefficients[..., holes] - coefficients[..., seen] @ slopes
            filling[:, d + seen[:, None], d + holes] = slopes
            expected += filling.mT @ own @ filling
            spread = covariance[:, holes[:, None], holes] - crossed.mT @ slopes
            expected[:, d + holes[:, None], d + holes] += own[:, :1, :1] * spread
        new: np.ndarray = np.linalg.solve(expected[:, :d, :d], expected[:, :d, d:])
        return Normal(new, (expected[:, d:, d:] - expected[:, d:, :d] @ new) / expected[:, :1, :1])

    def _maximum(self, start: Normal, without: Indices) -> Normal:
        products = self._products(without)
        fitted = Normal(*(array.repeat(len(without), 0) for array in start))
        for _ in range(_MOST_STEPS):
            previous = fitted
            fitted = self._em_step(previous, products)
            if max(np.abs(new - old).max() for new, old in zip(fitted, previous, strict=True)) < _TOLERANCE:
                return fitted
        warn(
            "The imputation model's maximum likelihood was not reached, as when few subjects are observed at some "
            "visit. Use method='rubin', or leave that visit out.",
            ConvergenceWarning,
        )
        return fitted

    @cached_property
    def _whole(self) -> Normal:
        n_visits = self.regression.outcomes.shape[1]
        start = Normal(np.zeros((1, self.regression.design.shape[1], n_visits)), np.eye(n_visits)[None])
        return self._maximum(start, np.array([-1]))

    def without(self, subjects: Indices) -> Normal:
        """The fit without each of some subjects of the trial (m,). One of another regression changes nothing."""
        rows = self.regression.rows
        positions = np.searchsorted(rows, subjects).clip(max=len(rows) - 1)
        try:
            coefficients, covariance = self._maximum(self._whole, np.where(rows[positions] == subjects, positions, -1))
        except np.linalg.LinAlgError:
            raise DataError(
                "The imputation model cannot be fitted without some subject, who may be alone at a covariate's level. "
                "Merge its rare levels, or use method='rubin'."
            ) from None
        of_design, units = np.split(self._units, [coefficients.shape[1]])
        coefficients = coefficients * units / of_design[:, None]
        coefficients[:, 0] += self._centres
        return Normal(coefficients, covariance * units * units[:, None])
