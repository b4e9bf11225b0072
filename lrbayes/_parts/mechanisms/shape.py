"""Whether a self-masked column has the shape from which its slope was learned.

A selection model learns its slope from how the observed values depart from the model's shape, so a wrong shape gives
a confident, wrong slope. The check uses pivotal quantities: if the model is right, a table that is completed under a
posterior draw is distributed as one simulated from that draw. Three statistics of it are then about standard normal:

1. the skewness of the completed column's normal scores;
2. their kurtosis;
3. the score for adding the other columns to the logistic model of the holes. A slope that only mimics skew puts low
   values in rows whose other cells are ordinary.

Their means over the draws vary less than any one draw's, so comparing the sum of their squares with a chi-squared
distribution errs on the side of silence.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from lrbayes._core.types import Floats, Mask, Matrix, Vector
from lrbayes._parts.gaussians import Gaussians
from lrbayes._parts.mechanisms.masked_column import MaskedColumn

LEAST_ROWS = 20
_LIMIT = 7.81  # the 95% point of chi-squared with 3 degrees of freedom


class Misfit(NamedTuple):
    """Three z statistics, each about standard normal if the model is right."""

    skewness: float
    kurtosis: float
    other_columns: float

    @classmethod
    def mean_of(cls, draws: Sequence["Misfit"]) -> "Misfit":
        """The mean of each statistic over posterior draws."""
        return cls(*np.mean(draws, axis=0).tolist())

    @property
    def plain(self) -> bool:
        """Whether the misfit is beyond chance."""
        return sum(z**2 for z in self) > _LIMIT

    @property
    def symptom(self) -> str:
        """The largest departure, in words."""
        largest = max(self, key=abs)
        if largest == self.skewness:
            return f"it stays skewed to the {'right' if largest > 0 else 'left'} when its holes are filled"
        if largest == self.kurtosis:
            return f"its tails are too {'heavy' if largest > 0 else 'light'}"
        return "its holes do not follow the other columns as that slope implies, which a cause left out can also do"

    def doubt(self, member: MaskedColumn) -> str:
        """The warning, with its remedies."""
        return (
            f"The self-masking slope of {member.label!r} is learned from a Gaussian shape (on its link's scale) that "
            f"the column lacks: {self.symptom}. Do not rely on it. Give the column a kind that suits it, such as "
            "lb.Positive('log'), or fix the slope at several values with lb.sensitivity."
        )


def rests_on_shape(member: MaskedColumn, slopes: Floats) -> bool:
    """Whether the column is numeric, and the data have moved or narrowed the prior of its slope (chain, draw)."""
    if member.has_thresholds or not member.learned:
        return False
    standardised = (slopes - member.slope_mean) / member.slope_sd
    narrowed = standardised.size > 1 and standardised.std() < 0.7
    return bool(narrowed or abs(standardised.mean()) > 0.5)


def normal_scores(gaussians: Gaussians, weights: Floats, column: int, values: Vector) -> Vector:
    """The normal quantiles of a latent column's values (n,) under its marginal mixture of normals."""
    at = np.array([column])
    standardised = (values[:, None] - gaussians.mean[:, column]) / np.sqrt(gaussians.entries(at, at)[:, 0])
    probabilities = ndtr(standardised) @ weights
    return ndtri(probabilities.clip(1e-15, 1 - 1e-15))


def misfit(scores: Vector, others: Matrix, missing: Mask, chances: Vector) -> Misfit:
    """The statistics of one completed table, of at least `LEAST_ROWS` rows.

    `scores` (n,) is the completed column, transformed so that the model makes it normal, and `others` (n, p) are the
    other completed columns. `missing` (n,) marks the column's holes, and `chances` (n,) is the model's probability
    that each of its cells is one.
    """
    from scipy import stats

    skewness = stats.skewtest(scores).statistic
    kurtosis = stats.kurtosistest(scores).statistic
    return Misfit(float(skewness), float(kurtosis), _score_of_others(scores, others, missing, chances))


def _score_of_others(scores: Vector, others: Matrix, missing: Mask, chances: Vector) -> float:
    """z = sum((missing - chance) * r) / sqrt(sum(chance * (1 - chance) * r**2)).

    r is what the other columns predict of the column, less its weighted regression on the column itself.
    """
    if not others.shape[1]:
        return 0.0
    centred = others - others.mean(0)
    slopes = centred.T @ scores / (centred**2).sum(0)
    prediction = centred @ slopes
    variances = chances * (1 - chances)
    design = np.column_stack([np.ones(len(scores)), scores])
    roots = np.sqrt(variances)
    coefficients = np.linalg.lstsq(design * roots[:, None], prediction * roots)[0]
    residuals = prediction - design @ coefficients
    variance = variances @ residuals**2
    return float((missing - chances) @ residuals / np.sqrt(variance)) if variance > 0 else 0.0
