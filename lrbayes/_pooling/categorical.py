"""Outcomes with several levels: the proportional odds model, and the multinomial logit.

They are written here because statsmodels's OrderedModel and MNLogit take no weights, and the first differentiates
numerically. The outcome is the position of each row's level.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit, log_softmax, logit, softmax

from lrbayes._core.errors import ModelError
from lrbayes._core.types import Floats, Label
from lrbayes._formulas import Design, Outcome, Support
from lrbayes._pooling.estimates import Ratio
from lrbayes._pooling.fitters import Arrays, Fitter
from lrbayes._pooling.newton import Basis, Derivatives, NewtonFitter
from lrbayes._pooling.regression import Orthogonal, check_full_rank


@dataclass(frozen=True)
class Ordinal(NewtonFitter):
    """logit P(y <= j) = threshold_j - x'b, so that exp(b) is the odds ratio of a higher level."""

    levels: tuple[Label, ...] = ()
    name = "ordinal"
    support = Support.ORDERED
    ratio = Ratio.ODDS

    def adapted(self, design: Design) -> Design:
        """The thresholds take the intercept's place."""
        if () not in design.formula.terms:
            raise ModelError("An ordinal model's thresholds are its intercepts; leave '- 1' or '0 +' out.")
        return design.without_intercept()

    def for_outcome(self, outcome: Outcome) -> Fitter:
        """With the levels, from lowest to highest."""
        return replace(self, levels=outcome.classes)

    def auxiliary_names(self) -> list[Label]:
        """The thresholds."""
        return [f"{lower}|{upper}" for lower, upper in itertools.pairwise(self.levels)]

    def check(self, arrays: Arrays) -> None:
        """The terms must not span a constant either."""
        check_full_rank(np.column_stack([np.ones(len(arrays.x)), arrays.x]), ["the thresholds", *arrays.names])

    def basis(self, arrays: Arrays) -> Basis:
        """Centring the design and the offset moves the thresholds; the offset's part is left to `start`."""
        p = arrays.x.shape[1]
        centre = arrays.x.mean(axis=0)
        orthogonal = Orthogonal.of(arrays.x - centre)
        transform = np.eye(p + len(self.levels) - 1)
        transform[:p, :p] = orthogonal.transform
        transform[p:, :p] = centre @ orthogonal.transform
        return Basis(replace(arrays, x=orthogonal.design), transform)

    def start(self, arrays: Arrays) -> Floats:
        """No effect, and thresholds that give the levels their shares."""
        shares = np.bincount(arrays.y.astype(int), arrays.weights, len(self.levels)) / arrays.weights.sum()
        return np.r_[np.zeros(arrays.x.shape[1]), logit(np.cumsum(shares)[:-1]) + arrays.offset.mean()]

    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The levels' probabilities (n, levels)."""
        thresholds = values[1 - len(self.levels) :]
        return np.diff(expit(thresholds - predictor[:, None]), axis=1, prepend=0.0, append=1.0)

    def derivatives(self, arrays: Arrays, values: Floats) -> Derivatives:
        """A row's probability is F(upper) - F(lower) = F(upper) F(-lower) (1 - exp(lower - upper))."""
        level = arrays.y.astype(int)
        weights = arrays.weights
        edges = np.r_[-np.inf, values[arrays.x.shape[1] :], np.inf]
        predictor = self.linear_predictor(arrays.x, arrays.offset, values)
        upper = edges[level + 1] - predictor
        lower = edges[level] - predictor
        gap = np.diff(edges)[level]
        log_probabilities = log_expit(upper) + log_expit(-lower) + np.log(-np.expm1(-gap))

        # The derivatives of upper, lower and their gap in the terms.
        indicators = np.eye(len(edges))[:, 1:-1]
        of_upper = np.hstack([-arrays.x, indicators[level + 1]])
        of_lower = np.hstack([-arrays.x, indicators[level]])
        of_gap = of_upper - of_lower
        gap_slope = np.exp(-gap) / -np.expm1(-gap)
        scores = expit(-upper)[:, None] * of_upper - expit(lower)[:, None] * of_lower + gap_slope[:, None] * of_gap
        information = (weights * expit(upper) * expit(-upper) * of_upper.T) @ of_upper
        information += (weights * expit(lower) * expit(-lower) * of_lower.T) @ of_lower
        information += (weights * gap_slope * (1 + gap_slope) * of_gap.T) @ of_gap
        return Derivatives(float(weights @ log_probabilities), weights[:, None] * scores, information)


@dataclass(frozen=True)
class Multinomial(NewtonFitter):
    """log P(y = j) / P(y = first) = x'b_j. The terms are the b_j, level by level."""

    levels: tuple[Label, ...] = ()
    name = "multinomial"
    support = Support.UNORDERED
    ratio = Ratio.ODDS

    def adapted(self, design: Design) -> Design:
        """One offset cannot serve several linear predictors."""
        if design.offsets:
            raise ModelError("A multinomial model takes no offset(); make the column a term.")
        return design

    def for_outcome(self, outcome: Outcome) -> Fitter:
        """With the levels, the reference first."""
        return replace(self, levels=outcome.classes)

    def coefficient_names(self, names: Sequence[Label]) -> list[Label]:
        """One for each column, in each level but the first."""
        return [f"{level}: {name}" for level, name in itertools.product(self.levels[1:], names)]

    def basis(self, arrays: Arrays) -> Basis:
        """The same orthogonal design serves each level."""
        orthogonal = Orthogonal.of(arrays.x)
        transform = np.kron(np.eye(len(self.levels) - 1), orthogonal.transform)
        return Basis(replace(arrays, x=orthogonal.design), np.asarray(transform, float))

    def start(self, arrays: Arrays) -> Floats:
        """Equal probabilities."""
        return np.zeros((len(self.levels) - 1) * arrays.x.shape[1])

    def linear_predictor(self, x: Floats, offset: Floats, values: Floats) -> Floats:
        """The log odds (n, levels - 1) against the first level."""
        return x @ values.reshape(len(self.levels) - 1, x.shape[1]).T

    def inverse_link(self, predictor: Floats, values: Floats) -> Floats:
        """The levels' probabilities (n, levels)."""
        return np.asarray(softmax(np.pad(predictor, ((0, 0), (1, 0))), axis=1))

    def derivatives(self, arrays: Arrays, values: Floats) -> Derivatives:
        """The score of b_j is (1[y = j] - p_j) x, and the information of b_j and b_l is p_j (1[j = l] - p_l) x x'."""
        x = arrays.x
        weights = arrays.weights
        predictor = self.linear_predictor(x, arrays.offset, values)
        log_probabilities = log_softmax(np.pad(predictor, ((0, 0), (1, 0))), axis=1)
        observed = np.eye(len(self.levels))[arrays.y.astype(int)]
        probabilities = np.exp(log_probabilities)
        residuals = weights[:, None] * (observed - probabilities)
        others = range(1, len(self.levels))
        blocks = []
        for level in others:
            curvatures = [probabilities[:, level] * ((level == other) - probabilities[:, other]) for other in others]
            blocks.append([(weights * curvature * x.T) @ x for curvature in curvatures])
        contributions = np.hstack([residuals[:, [level]] * x for level in others])
        log_likelihood = weights @ np.sum(observed * log_probabilities, axis=1)
        return Derivatives(float(log_likelihood), contributions, np.block(blocks))
